"""The noise of a trajectory's samples, which follows from how long each is listened to.

A point of a mask is one readout, and has the weight 1. A readout of a trajectory that lasts as long has the
same weight in all, and shares it among its samples. Each slice of a stack gains from all partitions. So on
one `Scan`, equal scan times bring equal weights, whatever the sampling.
"""

import numpy as np

from ...models.base import SignalModel
from ...models.timing import cartesian_readout_ms, shot_repetitions
from ...sampling.kinds import AnySampling, as_sampling
from ...sampling.trajectory import Trajectory, changed, positions_with_gaps, short_reach_notes


def as_played(trajectory: Trajectory, model: SignalModel, partitions: int) -> Trajectory:
    """With the weights of its dwell time. Doing this twice changes nothing."""
    duration = 1.0 if trajectory.readout_ms is None else trajectory.readout_ms / cartesian_readout_ms(model)
    weights = np.asarray(trajectory.weights)
    totals = weights.sum(2, keepdims=True)
    weights = weights * (partitions * duration / np.where(totals > 0, totals, 1))
    return changed(trajectory, weights=weights, partitions=partitions)


def trajectory_notes(trajectory: AnySampling, model: SignalModel) -> list[str]:
    """Warnings if a trajectory's readouts seem too long for the sequence, or too short for the matrix."""
    if not isinstance(trajectory, Trajectory):
        return []
    notes, longest = (
        short_reach_notes(positions_with_gaps(trajectory), trajectory.plane),
        model.longest_readout_ms(),
    )
    if longest is None or trajectory.readout_ms is None or trajectory.readout_ms <= 1.001 * longest:
        return notes
    return [
        f"The readouts last {trajectory.readout_ms:.3g} ms, but this sequence has room for about "
        f"{longest:.3g} ms. η gains by their length, so check that they fit, or lengthen the timing.",
        *notes,
    ]


def readout_lines(sampling: AnySampling, model: SignalModel) -> list[str]:
    """A trajectory in words, for a heading."""
    if not isinstance(sampling, Trajectory):
        return []
    where = "one 2D slice" if sampling.partitions == 1 else f"each of {sampling.partitions} partitions"
    lines = [
        f"{np.mean(sampling.readouts):.4g} readouts of "
        f"{sampling.readout_ms or cartesian_readout_ms(model):.3g} ms per contrast, in {where}. Decay and "
        "off-resonance along them, and gradient delays, are left out."
    ]
    repetitions = shot_repetitions(model, as_sampling(sampling).readouts)
    if (used := np.sum(repetitions) / np.sum(np.ceil(repetitions))) < 1 and sampling.partitions == 1:
        lines.append(f"They fill only {used:.0%} of the sequence's blocks, so more would take no longer.")
    return lines
