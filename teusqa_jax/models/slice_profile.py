"""What a slice-selective pulse does to the spins across the slice, worked out once on the host.

A pulse with a real, symmetric shape turns a spin by an angle θ, between two equal turns ψ about z. Both
depend on the spin's position and, not linearly, on the pulse's amplitude. They follow from the pulse's
Cayley–Klein parameters α = cos(θ/2)·exp(−iψ) and β = sin(θ/2) (Pauly et al., IEEE TMI 1991,
doi:10.1109/42.75611), which are smooth in the amplitude and are kept as Chebyshev series.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..checks import require_finite
from ..errors import InputError

Shape = tuple[float, ...]

MAX_SAMPLES = 4096
MAX_TIME_BANDWIDTH = 12
_SINC_SAMPLES = 128
# Across half of the slice, since the other half mirrors it.
_POSITIONS = 24
# Positions reach out to where a small flip has fallen to this share for good, but to so many thicknesses
# only.
_EDGE, _MAX_REACH = 0.01, 2.5
# The series holds for flip angles up to this.
_MAX_FLIP = 2.5 * np.pi
_TERMS = 28
_CYCLES = np.linspace(0, MAX_TIME_BANDWIDTH * 4, 1000)


class Response(NamedTuple):
    """One pulse at one position, or with a leading axis of positions: the series of Re α, Im α and β."""

    series: Float[np.ndarray, "*positions terms 3"]

    def turn(self, flip: Float[Array, "..."]) -> tuple[Float[Array, "..."], Complex[Array, "..."]]:
        """θ and exp(iψ), for a pulse that turns the middle of the slice by `flip`, in radians."""
        x = jnp.clip(flip / _MAX_FLIP, -0.999, 0.999)
        chebyshev = jnp.cos(jnp.arccos(x)[..., None] * np.arange(_TERMS))
        real, imaginary, beta = jnp.moveaxis(jnp.matmul(chebyshev, self.series, precision="highest"), -1, 0)
        size = jnp.hypot(real, imaginary)
        return 2 * jnp.arctan2(beta, size), jax.lax.complex(real / size, -imaginary / size)


class Profile(NamedTuple):
    """Both pulses across the slice. `weight` is the share of its thickness that a position stands for."""

    excitation: Response
    refocusing: Response
    weight: float


def windowed_sinc(time_bandwidth: float) -> Shape:
    """A sinc with so many zero crossings, under a Hann window."""
    time = (np.arange(_SINC_SAMPLES) + 0.5) / _SINC_SAMPLES - 0.5
    return tuple((np.sinc(time_bandwidth * time) * np.cos(np.pi * time) ** 2).tolist())


def as_shape(name: str, samples: object) -> Shape:
    """A user's pulse shape, checked."""
    values = np.asarray(samples)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not 1 <= len(values) <= MAX_SAMPLES:
        raise InputError(
            f"{name} takes up to {MAX_SAMPLES} real samples of the pulse's amplitude, evenly spaced in time. "
            "Give a negative lobe as negative values."
        )
    require_finite(name, values)
    # Files often pad a pulse with zeros on one side.
    values = np.trim_zeros(values.astype(float))
    if not values.size or abs(values.sum()) < 0.3 * np.abs(values).sum():
        raise InputError(f"{name} has next to no area, and so no flip angle. Give the pulse's amplitude.")
    if np.abs(values - values[::-1]).max() > 0.1 * np.abs(values).max():
        raise InputError(f"{name} is not symmetric in time. Only symmetric pulses can be modelled.")
    return tuple(((values + values[::-1]) / 2).tolist())


@functools.lru_cache(32)
def bandwidths_of(excitation: Shape, refocusing: Shape) -> tuple[float, float]:
    """For each pulse, the cycles by which the slice gradient turns the spins across the slice's thickness.

    A slice's thickness is the full width at half maximum of a pulse's effect. That is the signal at a small
    flip angle for the excitation, and the echo at 180° for the refocusing pulse.
    """
    refocused = _cayley_klein(refocusing, np.array([np.pi]), _CYCLES)[0, :, 2] ** 2
    return full_width(_small_tip(excitation), _CYCLES), full_width(refocused, _CYCLES)


@functools.lru_cache(32)
def profile_of(excitation: Shape, refocusing: Shape, refocusing_width: float) -> Profile:
    """`refocusing_width` is the refocused slice's thickness over the excited one's."""
    bandwidth, refocusing_bandwidth = bandwidths_of(excitation, refocusing)
    positions = positions_of(excitation, refocusing)
    return Profile(
        _response(excitation, positions * bandwidth),
        _response(refocusing, positions * refocusing_bandwidth / refocusing_width),
        4 * positions[0],
    )


@functools.lru_cache(32)
def positions_of(excitation: Shape, refocusing: Shape) -> Float[np.ndarray, " positions"]:
    """Across half of the slice, in thicknesses."""
    return layers(_small_tip(excitation), _CYCLES / bandwidths_of(excitation, refocusing)[0])


def layers(
    profile: Float[np.ndarray, " n"], thicknesses: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " positions"]:
    """The middles of equal layers, out to where this profile of a small flip ends."""
    reach = min(float(thicknesses[np.abs(profile) > _EDGE][-1]), _MAX_REACH)
    return (np.arange(_POSITIONS) + 0.5) / _POSITIONS * reach


def _small_tip(shape: Shape) -> Float[np.ndarray, " n"]:
    return _cayley_klein(shape, np.array([1e-3]), _CYCLES)[0, :, 2] / np.sin(1e-3 / 2)


def full_width(profile: Float[np.ndarray, " n"], cycles: Float[np.ndarray, " n"]) -> float:
    """Of a symmetric profile that falls from 1."""
    below = np.argmax(profile < 0.5)
    return 2 * float(np.interp(0.5, profile[[below, below - 1]], cycles[[below, below - 1]]))


def _response(shape: Shape, cycles: Float[np.ndarray, " positions"]) -> Response:
    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    values = _cayley_klein(shape, _MAX_FLIP * nodes, cycles)
    series = np.polynomial.chebyshev.chebfit(nodes, values.reshape(_TERMS, -1), _TERMS - 1)
    return Response(series.reshape(values.shape).swapaxes(0, 1))


def _cayley_klein(
    shape: Shape, flips: Float[np.ndarray, " flips"], cycles: Float[np.ndarray, " positions"]
) -> Float[np.ndarray, "flips positions 3"]:
    """Re α, Im α and β, for spins that the slice gradient turns by `cycles` during the pulse."""
    along_z = 2 * np.pi * cycles / len(shape)
    alpha, beta = np.array(1 + 0j), np.array(0j)
    for share in np.array(shape) / sum(shape):
        along_x = flips[:, None] * share
        angle = np.hypot(along_x, along_z)
        sine = np.sinc(angle / (2 * np.pi)) / 2
        a, b = np.cos(angle / 2) - 1j * along_z * sine, -1j * along_x * sine
        alpha, beta = a * alpha - b.conj() * beta, b * alpha + a.conj() * beta
    # The slice gradient is rewound by half of its area on either side.
    alpha *= np.exp(1j * np.pi * cycles)
    return np.stack([alpha.real, alpha.imag, -beta.imag], -1)
