"""Share a scan's lines among its kinds of shot, such as its TIs."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..models.base import SignalModel
from .goal import Exponents
from .quick_eta import quick_log_eta
from .voxel_sample import Voxels

# The design sees a few tissues only. A shot that is useless for them may be needed for others.
_KEPT_SHARE = 0.25
# A move must raise ln η by at least this.
_LEAST_GAIN = 1e-4


class Room(NamedTuple):
    """How many lines of a tile each contrast can give up, and how many more it can take."""

    fewer: Int[np.ndarray, " Q"]
    more: Int[np.ndarray, " Q"]


def room_in_tile(
    tile_lines: Int[np.ndarray, " Q"],
    cells: int,
    spare_lines: np.ndarray,
    free_places: np.ndarray,
    repeats: int,
) -> Room:
    """The room of a tile that has `cells` cells and is repeated `repeats` times over the matrix.

    Args:
        spare_lines: Each contrast's lines on the matrix that no calibration region needs.
        free_places: The lines that each contrast could still take on the matrix.
    """
    fewer = np.minimum(np.maximum(tile_lines - 1, 0), spare_lines // repeats)
    return Room(fewer, np.minimum(cells - tile_lines, free_places // repeats))


def best_shift(
    model: SignalModel,
    subjects: list[Voxels],
    exponents: Exponents,
    density: Float[np.ndarray, " Q"],
    cells: int,
    room: Room,
    concatenations: Int[np.ndarray, " shots"],
) -> tuple[Int[np.ndarray, " Q"], float]:
    """The lines to add to each contrast of a tile with `cells` cells, and the gain in ln η without aliasing.

    Lines move one at a time from a whole shot to another, while neither the scan time nor the number of
    readouts grows.
    """
    shots = model.shots()
    in_shot = np.array([np.isin(np.arange(len(density)), shot.contrasts) for shot in shots], int)
    first_contrast = in_shot.argmax(1)
    ms_per_line = concatenations * np.array([float(np.asarray(shot.tr_ms)) / shot.lines for shot in shots])
    lowest = np.maximum(-room.fewer, np.ceil((_KEPT_SHARE - 1) * density * cells - 1e-9))

    def is_allowed(shift: np.ndarray) -> bool:
        has_room = np.all((lowest <= shift) & (shift <= room.more))
        return bool(has_room and shift.sum() <= 0 and ms_per_line @ shift[first_contrast] <= 1e-9)

    def value(shift: np.ndarray) -> float:
        return float(
            exponents
            @ np.asarray(quick_log_eta(model, subjects, density + shift / cells, None, 1.0 * concatenations))
        )

    shift = np.zeros(len(density), int)
    start = reached = value(shift)
    while True:
        moves = [shift + taker - giver for taker, giver in itertools.permutations(in_shot, 2)]
        values = [value(move) if is_allowed(move) else -np.inf for move in moves]
        if max(values, default=-np.inf) < reached + _LEAST_GAIN:
            return shift, reached - start
        shift, reached = moves[np.argmax(values)], max(values)
