"""Trajectories that repeat one readout at many angles: spokes, and the interleaves of a spiral."""

import math

import numpy as np
from jaxtyping import Complex, Float

from ...models.base import SignalModel
from ..trajectory import Trajectory, require_trajectory_size
from .ordering import schedule
from .spiral import SAMPLE_SPACING

ANGLES = ("golden", "tiny-golden", "uniform")
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The seventh of Wundrak et al., IEEE TMI 2015, doi:10.1109/TMI.2014.2382572: 23.6° between spokes.
_TINY_GOLDEN_SHARE = 1 / (_GOLDEN_RATIO + 6)


def spoke(size: int) -> Float[np.ndarray, " M"]:
    """From one edge of k-space to the other, which are at ±1. Sample M // 2 is the centre."""
    samples = round(size / SAMPLE_SPACING)
    return (np.arange(samples) - samples // 2) / (samples // 2)


def turns_of(angles: str, model: SignalModel, readouts: int) -> Float[np.ndarray, "Q L"]:
    """Each readout's angle, as a share of the turn after which it repeats."""
    contrast, readout = np.indices((model.contrasts, readouts))
    if angles == "golden":
        # Each contrast has a run of the series, and any run covers the circle evenly.
        return (contrast * readouts + readout) / _GOLDEN_RATIO
    if angles == "uniform":
        return (readout + contrast / _GOLDEN_RATIO % 1) / readouts
    # Its point is the small step from each readout to the next, so it follows the order of playing.
    table = schedule(model, Trajectory(np.zeros((*contrast.shape, 1, 2)), (2, 2), zero_fill=False))
    turns = np.zeros(contrast.shape)
    turns[table["contrast"], table["k1"]] = np.arange(contrast.size) * _TINY_GOLDEN_SHARE
    return turns


def repeated(
    readout: Complex[np.ndarray, " M"],
    angles_deg: Float[np.ndarray, "Q L"],
    plane: tuple[int, ...],
    readout_ms: float | None,
) -> Trajectory:
    """`readout` at each angle. Its real part lies along N1, and the edge of k-space is at 1."""
    require_trajectory_size((*angles_deg.shape, len(readout)), plane)
    turned = readout * np.exp(1j * np.deg2rad(angles_deg))[..., None]
    return Trajectory(
        np.stack([turned.real, turned.imag], -1) * np.divide(plane, 2), plane, readout_ms=readout_ms
    )
