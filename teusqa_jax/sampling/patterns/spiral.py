"""One interleaf of a spiral, played as fast as the gradients allow.

Its angle θ rises with the radius ρ, from 0 at the centre to 1 at the edge of k-space, as
dθ/dρ ∝ 1 / (1 + falloff·ρ). So its turns are 1 + falloff times farther apart at the edge than at the centre.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...errors import InputError
from ...models.readout import GAMMA

# Along the path, in lines: receivers sample twice as densely as the field of view needs.
SAMPLE_SPACING = 0.5
_STEPS = 2000
# The steps in which the path is walked are not quite its curve, and this margin covers that.
_GRADIENT_MARGIN = 0.995
# A spiral slews without a pause. At the whole of the cautious limit, it would stimulate the nerves too much.
_SLEW_SHARE = 0.88
# GE's receiver counts its dwell time in these steps, and Siemens' its samples.
_DWELL_STEP_MS, SAMPLE_STEP = 0.002, 4
_HALVINGS = 14


class Gradients(NamedTuple):
    """The limits, as those of the speed and the acceleration of ρ. Times are in ms."""

    speed: float
    acceleration: float

    @classmethod
    def of(cls, max_gradient_mt_m: float, max_slew_t_m_s: float, voxel_mm: float) -> "Gradients":
        # The edge of k-space is at 500 / voxel_mm cycles per metre. 1 T/m/s is 1 mT/m/ms.
        per_mt_m = GAMMA * 1e-6 * voxel_mm / 500
        return cls(per_mt_m * max_gradient_mt_m * _GRADIENT_MARGIN, per_mt_m * max_slew_t_m_s * _SLEW_SHARE)

    @property
    def straight_ms(self) -> float:
        """The time to the edge of k-space, without any turn."""
        return float(_times(0.0, 0.0, self)[-1])


@functools.lru_cache(32)
def interleaf(
    size: int, interleaves: int, falloff: float, readout_ms: float, limits: Gradients
) -> Complex[np.ndarray, " M"]:
    """ρ·exp(iθ) at even steps of time, from the centre to the edge.

    It has as many turns as fit into the readout; but no more than `interleaves` of them need to sample the
    edge of a matrix of `size` fully. Where that leaves time to spare, it is played more slowly. The samples
    fill the readout as far as a dwell time allows that scanners can take.
    """
    full = size / 2 / interleaves * (1 + falloff)
    turns = _turns_within(readout_ms, full, falloff, limits)
    times = _times(turns, falloff, limits)
    fastest = np.max(np.abs(np.diff(_path(_radii(), turns, falloff))) / np.diff(times))
    samples, dwell_ms = _sampling(fastest * times[-1] * size / 2, readout_ms)
    turns = _turns_within((samples - 1) * dwell_ms, full, falloff, limits)
    from scipy.interpolate import CubicSpline

    times = _times(turns, falloff, limits)
    return _path(CubicSpline(times, _radii())(np.linspace(0, times[-1], samples)), turns, falloff)


def _sampling(lines: float, readout_ms: float) -> tuple[int, float]:
    """The samples and their dwell time, for a path that would be so long at its top speed."""
    needed = SAMPLE_STEP * math.ceil((lines / SAMPLE_SPACING + 2) / SAMPLE_STEP)
    dwell_ms = max(readout_ms / needed // _DWELL_STEP_MS, 1) * _DWELL_STEP_MS
    # The shortest common dwell time will do, as long as it samples the field of view.
    while lines * dwell_ms > readout_ms:
        dwell_ms /= 2
    return max(int(readout_ms / dwell_ms / SAMPLE_STEP + 1e-6), 1) * SAMPLE_STEP, dwell_ms


def _turns_within(readout_ms: float, most: float, falloff: float, limits: Gradients) -> float:
    """Per unit of ρ at the centre."""
    if (shortest_ms := limits.straight_ms) > readout_ms:
        raise InputError(
            f"The gradients need {shortest_ms:.2g} ms to reach the edge of k-space, and the readout lasts "
            f"{readout_ms:.3g} ms. Use larger voxels, a longer readout or the scanner's true limits."
        )
    if _times(most, falloff, limits)[-1] <= readout_ms:
        return most
    fitting, too_many = 0.0, most
    for _ in range(_HALVINGS):
        middle = (fitting + too_many) / 2
        fits = _times(middle, falloff, limits)[-1] <= readout_ms
        fitting, too_many = (middle, too_many) if fits else (fitting, middle)
    return fitting


def _radii() -> Float[np.ndarray, " steps"]:
    """Closer together at the centre, where the path is slow and bends most."""
    return np.linspace(0, 1, _STEPS) ** 2


def _path(radii: Float[np.ndarray, " n"], turns: float, falloff: float) -> Complex[np.ndarray, " n"]:
    return radii * np.exp(2j * np.pi * turns * (np.log1p(falloff * radii) / falloff if falloff else radii))


def _times(turns: float, falloff: float, limits: Gradients) -> Float[np.ndarray, " steps"]:
    """When each of `_radii` is reached from rest. Slew that the bend does not need goes into speed."""
    radii = _radii()
    rate = 2 * np.pi * turns / (1 + falloff * radii)
    # The path's first and second derivative by ρ, less their common factor exp(iθ).
    first = 1 + 1j * radii * rate
    second = 1j * rate * (2 - falloff * radii / (1 + falloff * radii)) - radii * rate**2
    curvatures = np.abs((first.conj() * second).imag) / np.abs(first) ** 3
    lengths = np.diff(radii) * (np.abs(first[1:]) + np.abs(first[:-1])) / 2
    # The curvature only falls on the way out, so there is never a need to brake.
    speeds = [0.0]
    for length, curvature in zip(lengths.tolist(), curvatures[:-1].tolist(), strict=True):
        spare = math.sqrt(max(limits.acceleration**2 - (curvature * speeds[-1] ** 2) ** 2, 0))
        speeds.append(min(math.sqrt(speeds[-1] ** 2 + 2 * spare * length), limits.speed))
    return np.concatenate([[0], np.cumsum(2 * lengths / np.add(speeds[1:], speeds[:-1]))])
