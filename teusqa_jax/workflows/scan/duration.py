"""The densest sampling that fits into a scan time."""

import bisect
import dataclasses
import math

import numpy as np

from ...errors import InputError
from ...models.base import SignalModel
from ...sampling.patterns.recipe import MAX_READOUTS, Pattern
from ...sampling.scan_time import scan_time
from .scan import PatternOrSampling, Scan

_ROUNDS_TO_FIT = 20


def sampling_within(
    seconds: float, model: SignalModel, pattern: Pattern, reference: Scan
) -> PatternOrSampling | None:
    """The densest sampling that takes no longer, or None if even one line of each contrast does."""
    plane, slices = reference._phase_plane, reference.slices or 1
    if pattern.is_trajectory:
        return _readouts_within(seconds, model, pattern, reference._partitions, slices)
    if pattern.name not in ("halton", "random"):
        raise InputError("A lattice has only some accelerations. To fill a scan time, use halton or random.")
    whole = dataclasses.replace(pattern, acceleration=1).mask(plane, model.contrasts)
    if (acceleration := float(scan_time(model, whole, slices)) / seconds) <= 1:
        return whole / acceleration
    for _ in range(_ROUNDS_TO_FIT):
        if acceleration > math.prod(plane):
            break
        recipe = dataclasses.replace(pattern, acceleration=acceleration)
        excess = float(scan_time(model, recipe.mask(plane, model.contrasts), slices)) / seconds
        if excess <= 1:
            return recipe
        # Whole lines and whole shots round the time up.
        acceleration *= max(excess, 1.01)
    return None


def _readouts_within(
    seconds: float, model: SignalModel, pattern: Pattern, partitions: int, slices: int
) -> Pattern | None:
    """The same for a trajectory, which takes any number of readouts."""

    def time_of(readouts: int) -> float:
        return float(scan_time(model, np.full((model.contrasts, 1, 1), readouts * partitions), slices))

    readouts = bisect.bisect_right(range(1, MAX_READOUTS + 1), seconds, key=time_of)
    return dataclasses.replace(pattern, readouts=readouts) if readouts else None
