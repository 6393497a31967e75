"""Which pulse of a block reads which line, and the sampling that each pulse then has.

A readout is a row (contrast, k1, k2), as in `schedule`. Its *place* is the number of its pulse in the block.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..models.base import SignalModel
from .patterns.ordering import numbered_within, schedule
from .patterns.sizes import check_size
from .trajectory import Trajectory, changed, require_trajectory_size

# More averages of a line than this hardly change the order, and are laid out as if they were so few.
_MOST_AVERAGES = 4


class PulseOrder(NamedTuple):
    """A sampling that is split among the n pulses which read something.

    Attributes:
        contrast: Each pulse's block.
        sampling: With a contrast for each of those pulses.
        readout: For a trajectory, which readout of its block each pulse's readouts are.
    """

    contrast: Int[np.ndarray, " n"]
    place: Int[np.ndarray, " n"]
    sampling: Float[np.ndarray, "n N1 N2"] | Trajectory
    readout: Int[np.ndarray, "n L"] | None = None


def pulse_order(
    model: SignalModel, sampling: np.ndarray | Trajectory, stand_in: np.ndarray | Trajectory | None = None
) -> PulseOrder:
    """In the order of `schedule`, for any weights.

    Args:
        stand_in: The sampling of a smaller grid, to split in place of `sampling`. Each of its readouts gets
            the pulse of its counterpart at full size.
    """
    counts = sampling
    if not isinstance(sampling, Trajectory):
        counts = np.ceil(sampling * min(1.0, _MOST_AVERAGES / np.max(sampling)))
    readouts, place = played_lines(model, schedule(model, counts))
    if stand_in is not None:
        from scipy.spatial import KDTree

        small = _readouts_of(stand_in)
        nearest = KDTree(_as_shares(readouts, sampling)).query(_as_shares(small, stand_in))[1]
        sampling, readouts, place = stand_in, small, place[nearest]
    return split_among_pulses(sampling, readouts, place)[0]


def played_lines(
    model: SignalModel, table: dict[str, np.ndarray]
) -> tuple[Int[np.ndarray, "rows 3"], Int[np.ndarray, " rows"]]:
    """The readouts of a `schedule`, and their places."""
    readouts = np.column_stack([table[name] for name in ("contrast", "k1", "k2")])
    return readouts, table["echo"] % model.shots()[0].lines


def split_among_pulses(
    sampling: np.ndarray | Trajectory, readouts: Int[np.ndarray, "rows 3"], place: Int[np.ndarray, " rows"]
) -> tuple[PulseOrder, Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """The order, and each readout's contrast and k1 in it. Pulses that read one line share its weight."""
    if not isinstance(sampling, Trajectory):
        contrast, places, pulse = pulses_among(readouts[:, 0], place)
        check_size(sampling.shape[1:], len(contrast))
        readings, split = np.zeros(sampling.shape), np.zeros((len(contrast), *sampling.shape[1:]))
        np.add.at(readings, tuple(readouts.T), 1)
        np.add.at(split, (pulse, *readouts.T[1:]), sampling[*readouts.T] / readings[*readouts.T])
        return PulseOrder(contrast, places, split), pulse, readouts[:, 1]

    # Slices are solved apart, so all partitions of a readout take the pulse of the central one.
    is_central = readouts[:, 2] == sampling.partitions // 2
    own = tuple(readouts[is_central, :2].T)
    contrast, places, pulse = pulses_among(own[0], place[is_central])
    number, moved = numbered_within(pulse), np.zeros((*sampling.weights.shape[:2], 2), int)
    moved[own] = np.column_stack([pulse, number])
    layout = len(contrast), number.max() + 1, sampling.weights.shape[2]
    require_trajectory_size(layout, sampling.plane)
    positions, weights = np.zeros((*layout, 2)), np.zeros(layout)
    positions[pulse, number], weights[pulse, number] = sampling.positions[own], sampling.weights[own]
    readout = np.zeros(layout[:2], int)
    readout[pulse, number] = own[1]
    order = PulseOrder(contrast, places, changed(sampling, positions=positions, weights=weights), readout)
    new = moved[*readouts.T[:2]]
    return order, new[:, 0], new[:, 1]


def pulses_among(
    contrast: Int[np.ndarray, " rows"], place: Int[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Int[np.ndarray, " rows"]]:
    """The contrast and the place of each distinct pulse, and which of those each row has."""
    size = place.max() + 1
    distinct, pulse = np.unique(contrast * size + place, return_inverse=True)
    return distinct // size, distinct % size, pulse


def _readouts_of(sampling: np.ndarray | Trajectory) -> Int[np.ndarray, "rows 3"]:
    if not isinstance(sampling, Trajectory):
        return np.argwhere(sampling)
    return np.insert(np.argwhere(np.any(sampling.weights, 2)), 2, sampling.partitions // 2, axis=1)


def _as_shares(
    readouts: Int[np.ndarray, "rows 3"], sampling: np.ndarray | Trajectory
) -> Float[np.ndarray, "rows 3"]:
    """Positions that do not depend on the grid. Those of other contrasts lie farthest away."""
    if isinstance(sampling, Trajectory):
        sizes = np.array([sampling.weights.shape[1], sampling.partitions])
    else:
        sizes = np.array(sampling.shape[1:])
    return np.column_stack([2 * readouts[:, 0], (readouts[:, 1:] - sizes // 2) / sizes])
