"""The pulses of the built-in sequences, as they are exported and simulated."""

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..checks import namespace
from .parameter import Scalar
from .readout import GAMMA
from .slice_profile import Shape

CAUTIOUS_B1_UT = 15.0
# A shorter pulse would only need more power, as this one already covers ±1 kHz evenly.
SHORTEST_US = 200
# A hyperbolic secant (Silver et al., Phys. Rev. A 1985, doi:10.1103/PhysRevA.31.2753) is
# peak·sech(βt)^(1 + iμ), and sweeps over ±μβ/2π. At 15 µT these values invert ±520 Hz in 9.9 ms, which covers
# fat at 3 T. A wider sweep or a later end would need more than 0.7 of B1.
_MU = 5.0
# βt at its ends, where it has fallen to 3%; and β as a share of 2π·peak.
_SECANT_END, _BETA = 4.1, 0.2062
# This margin is for the area that a shape gains or loses on a raster.
SHAPE_MARGIN = 1.02


def hard_us(flip_deg: ArrayLike, max_b1_ut: float) -> Float[Array, ""]:
    """The duration of a rectangular pulse."""
    return namespace(flip_deg).maximum(_at_full_field_us(flip_deg, max_b1_ut), SHORTEST_US)


def selective_us(flip_deg: ArrayLike, shape: Shape, max_b1_ut: float) -> Float[Array, ""]:
    """That of a shaped one, unless its slice gradient needs longer."""
    for_b1 = _at_full_field_us(flip_deg, max_b1_ut) * np.abs(shape).max() / abs(np.mean(shape))
    return SHAPE_MARGIN * namespace(flip_deg).maximum(for_b1, 4 * SHORTEST_US)


def secant_us(max_b1_ut: float) -> float:
    """That of the adiabatic pulse."""
    return 2e6 * _SECANT_END / (2 * np.pi * _peak_hz(max_b1_ut) * _BETA)


def secant_hz(max_b1_ut: float, count: int) -> Complex[np.ndarray, " count"]:
    """Its field, in so many steps."""
    secant = 1 / np.cosh(_SECANT_END * (2 * ((np.arange(count) + 0.5) / count) - 1))
    return _peak_hz(max_b1_ut) * secant ** (1 + 1j * _MU)


def _peak_hz(max_b1_ut: float) -> float:
    return GAMMA * max_b1_ut / 1e6


def _at_full_field_us(flip_deg: ArrayLike, max_b1_ut: float) -> Scalar:
    return 1e12 * flip_deg / 360 / (GAMMA * max_b1_ut)
