"""From a train's gradients to the orders of a phase graph, on the host.

An echo forms where later gradients undo earlier ones. So a run of intervals whose moments are small multiples
of one unit shifts the states by whole orders. A lone moment that suits neither of its neighbours is a
spoiler: what it dephases never comes back.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .trains import Train

# Of the unit. Sequence files hold gradients to six digits, and their rasters move the pulses' centres.
_TOLERANCE = 0.02
_LARGEST_SHIFT = 4
# A train this short with a single moment is a steady state of its own, as in SSFP.
_SHORT_TRAIN = 8


class Orders(NamedTuple):
    """For each interval of a train.

    Attributes:
        unit: The moment of one order.
        is_spoiled: Whether all transverse states are lost in it.
        changes_unit: Whether all orders but 0 are lost at its start.
        read: The order that its readouts see just after the pulse.
    """

    unit: Float[np.ndarray, "n 3"]
    shift: Int[np.ndarray, " n"]
    is_spoiled: Bool[np.ndarray, " n"]
    changes_unit: Bool[np.ndarray, " n"]
    read: Int[np.ndarray, " n"]


@dataclasses.dataclass
class _Run:
    """Moments with one unit, of which `largest` is the highest multiple."""

    unit: Float[np.ndarray, " 3"]
    places: list[int]
    largest: float = 1

    def takes(self, moment: Float[np.ndarray, " 3"], place: int) -> bool:
        for parts in (1, 2):
            unit = self.unit / parts
            multiple = round(moment @ unit / (unit @ unit))
            largest, left = max(abs(multiple), parts * self.largest), moment - multiple * unit
            if largest <= _LARGEST_SHIFT and left @ left <= _TOLERANCE**2 * (unit @ unit):
                self.unit, self.largest = unit, largest
                self.places.append(place)
                return True
        return False


def orders_of(train: Train, has_ideal_spoiling: bool) -> Orders:
    """With ideal spoiling, nothing transverse outlasts an interval with RF spoiling."""
    count, is_spoiled = len(train.pulse), train.is_spoiled | (has_ideal_spoiling & (train.spoiling_deg != 0))
    moments, to_echo = train.intervals.moment * ~is_spoiled[:, None], np.zeros((count, 3))
    to_echo[train.readouts.pulse] = train.readouts.paths.moment
    both = np.stack([to_echo, moments], 1).reshape(-1, 3)
    runs: list[_Run] = []
    for index in np.flatnonzero(both.any(1)).tolist():
        if not (runs and runs[-1].takes(both[index], index // 2)):
            sign = np.sign(both[index, np.argmax(np.abs(both[index]))])
            runs.append(_Run(sign * both[index], [index // 2]))
    if len(runs) > 1 or count > _SHORT_TRAIN or is_spoiled.any():
        for run in runs:
            is_spoiled[run.places] |= len(run.places) == 1
        runs = [run for run in runs if len(run.places) > 1]

    unit, changes_unit = np.tile(runs[-1].unit if runs else np.zeros(3), (count, 1)), np.zeros(count, bool)
    for run in runs:
        first = run.places[0]
        changes_unit[first] = np.linalg.norm(run.unit - unit[first]) > _TOLERANCE * np.linalg.norm(run.unit)
        unit[first:] = run.unit
    per_order = unit / np.maximum(np.sum(unit**2, 1, keepdims=True), 1e-30)
    shift, read = (np.round(np.sum(some * per_order, 1)).astype(int) for some in (moments, -to_echo))
    return Orders(unit, shift * ~is_spoiled, is_spoiled, changes_unit, read)
