"""What an RF pulse does to the spins, from the Bloch–McConnell equations in steps of constant field.

A pulse is taken at its centre: the precession before and after that belongs to the waits around it. Spins
turn anticlockwise about the field. The bound pool is saturated at the rate π·G·ω1², where G is its line shape
(Graham and Henkelman, JMRI 1997, doi:10.1002/jmri.1880070520).
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ...linalg.loops import scan
from ...linalg.voxelwise import sum_of_terms
from ..parameter import Scalar
from .spins import Spins, recovery

# A super-Lorentzian line has no finite value on resonance, so it is capped there.
_ON_RESONANCE_MS, _BOUND_T2_MS = 14e-3, 12.5e-3
_LEAST_STEPS, _MOST_STEPS = 8, 1024
# The error of a resampled pulse's rotation, as a share of that.
_STEP_ERROR = 5e-4


@dataclasses.dataclass(frozen=True, eq=False)
class RfShape:
    """A kind of pulse, which is played at any flip angle.

    Attributes:
        turns: The angle in radians by which each step turns the spins, for a flip angle of 1°. Its phase is
            the axis.
        centre: As a share of the duration.
        slice_cycles: By how many the slice gradient turns the spins across the slice, during the pulse.
        offset_hz: Its frequency, over that of water in the middle of the slice.
        is_adiabatic: Whether it turns Mz over whatever B1 is. An ideal such pulse is one of 180°.
        is_inversion: Whether the efficiency of inversions applies to it.
    """

    turns: Complex[np.ndarray, " steps"]
    duration_ms: Scalar
    centre: float = 0.5
    slice_cycles: float = 0.0
    offset_hz: float = 0.0
    is_adiabatic: bool = False
    is_inversion: bool = False


def in_few_steps(turns: Inexact[np.ndarray, " n"], flip_deg: float, slice_cycles: float = 0.0) -> np.ndarray:
    """`RfShape.turns` on the coarsest raster that gives the same rotation, at angles up to `flip_deg`."""
    positions = np.array([0, 0.3, 0.5, 0.8]) * slice_cycles + np.array([0, 0.2, 0, 0.1])
    wanted, steps = spinor(flip_deg * turns, positions), _LEAST_STEPS
    while True:
        fewer = resampled(turns, steps)
        is_fine = np.abs(fewer).max() * flip_deg < 0.5
        if steps >= _MOST_STEPS or (
            is_fine
            and np.abs(spinor(flip_deg * fewer, positions) - wanted).max()
            < _STEP_ERROR * np.abs(wanted[1]).max()
        ):
            return fewer
        steps *= 2


def resampled(turns: Inexact[np.ndarray, " n"], steps: int) -> Complex[np.ndarray, " steps"]:
    """In so many steps, with the same area."""
    edges = np.linspace(0, len(turns), steps + 1)
    return np.diff(np.interp(edges, np.arange(len(turns) + 1), np.cumsum([0j, *turns])))


def spinor(turns: Inexact[np.ndarray, " n"], cycles: Float[np.ndarray, " m"]) -> Complex[np.ndarray, "2 m"]:
    """The Cayley–Klein α and β on the host, for spins that precess by `cycles` during the pulse."""
    along_z, across = 2 * np.pi * cycles / len(turns), np.asarray(turns)[:, None]
    angle = np.hypot(np.abs(across), along_z)
    sine = np.sinc(angle / (2 * np.pi)) / 2
    a, b = np.cos(angle / 2) - 1j * along_z * sine, -1j * across * sine
    while len(a) > 1:
        if len(a) % 2:
            a, b = np.vstack([a, np.ones_like(a[:1])]), np.vstack([b, np.zeros_like(b[:1])])
        a, b = a[1::2] * a[::2] - b[1::2].conj() * b[::2], b[1::2] * a[::2] + a[1::2].conj() * b[::2]
    return np.concatenate([a, b])


def line_shape_ms(offset_hz: float) -> float:
    """The bound pool's super-Lorentzian G, so far from resonance."""
    cosine = (np.arange(1000) + 0.5) / 1000
    width = _BOUND_T2_MS / np.abs(3 * cosine**2 - 1)
    lines = np.sqrt(2 / np.pi) * width * np.exp(-2 * (2 * np.pi * offset_hz / 1000 * width) ** 2)
    return min(float(lines.mean()), _ON_RESONANCE_MS)


def action_of(
    shape: RfShape,
    flip_deg: Float[Array, " n"],
    spins: Spins,
    position: Scalar,
    takes_time: bool,
) -> Float[Array, "n 2+pools 3+pools"]:
    """For each angle, the matrix that acts on Mx, My and each pool's Mz, with a last column that is added.

    Args:
        position: Across the slice, in thicknesses from its middle.
        takes_time: Whether the spins relax during the pulse, and an adiabatic one is played as it is.
    """
    size, step_ms = 2 + spins.pools, shape.duration_ms / len(shape.turns)
    cycles = shape.slice_cycles * position + (spins.b0_hz - shape.offset_hz) * shape.duration_ms / 1000
    precession, flips = 2 * jnp.pi * cycles, flip_deg[:, None]
    energies = np.pi * line_shape_ms(shape.offset_hz) * np.abs(shape.turns) ** 2

    def turned(rows: list[Array], turn: Array | complex, energy: Array | float, steps: int) -> list[Array]:
        saturated = [bound * jnp.exp(-energy * flips**2 / step_ms) for bound in rows[3:]]
        return [*_rotated(rows[:3], turn * flips, precession / steps), *saturated]

    def step(rows: list[Array], field: tuple[Array, Array]) -> tuple[list[Array], None]:
        if not takes_time:
            return turned(rows, *field, len(energies)), None
        return _relaxed(turned(_relaxed(rows, *half_step), *field, len(energies)), *half_step), None

    half_step = recovery(spins, step_ms / 2), jnp.exp(-step_ms / 2 / spins.t2_ms)
    rows = list(jnp.broadcast_to(jnp.eye(size, size + 1)[:, None], (size, len(flips), size + 1)))
    if shape.is_adiabatic and not takes_time:
        return jnp.stack([rows[0], -rows[1], -rows[2], *turned(rows, 0j, energies.sum(), 1)[3:]], 1)
    rows[:2] = _about_z(rows[:2], -precession * shape.centre)
    if not takes_time and np.allclose(shape.turns, shape.turns[0], atol=0):
        rows = turned(rows, shape.turns.sum(), energies.sum(), 1)
    else:
        rows = scan(step, rows, (jnp.array(shape.turns, complex), energies))[0]
    rows[:2] = _about_z(rows[:2], -precession * (1 - shape.centre))
    return jnp.stack(rows, 1)


def _relaxed(rows: list[Array], longitudinal: Float[Array, "pools pools+1"], decay: Array) -> list[Array]:
    added = jnp.zeros(len(rows) + 1).at[-1].set(1)
    pools = [
        sum_of_terms(share * row for share, row in zip(own, [*rows[2:], added], strict=True))
        for own in longitudinal
    ]
    return [decay * rows[0], decay * rows[1], *pools]


def _rotated(rows: list[Array], across: Complex[Array, "n 1"], along_z: Scalar) -> list[Array]:
    """Rodrigues' formula. The tiny angle keeps the derivative finite without a field."""
    axis = across.real, across.imag, along_z
    angle = jnp.sqrt(across.real**2 + across.imag**2 + along_z**2 + 1e-16)

    def cross(vector: list[Array]) -> list[Array]:
        return [axis[i - 2] * vector[i - 1] - axis[i - 1] * vector[i - 2] for i in range(3)]

    once = cross(rows)
    first, second = jnp.sin(angle) / angle, 2 * (jnp.sin(angle / 2) / angle) ** 2
    return [row + first * a + second * b for row, a, b in zip(rows, once, cross(once), strict=True)]


def _about_z(rows: list[Array], angle: Scalar) -> list[Array]:
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return [cosine * rows[0] - sine * rows[1], sine * rows[0] + cosine * rows[1]]
