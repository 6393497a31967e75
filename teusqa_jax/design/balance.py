"""Share a scan's lines among its kinds of shot, such as its TIs."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from ..models.base import SignalModel
from .unaliased import Subjects, log_eta

# The design sees a few tissues only. A shot that is useless for them may be needed for others.
_KEPT_SHARE = 0.25


def best_shift(
    model: SignalModel,
    subjects: Subjects,
    powers: Float[np.ndarray, " P"],
    density: Float[np.ndarray, " Q"],
    cells: int,
    room: tuple[Int[np.ndarray, " Q"], Int[np.ndarray, " Q"]],
) -> tuple[Int[np.ndarray, " Q"], float]:
    """The lines to add to each contrast of a tile with `cells` cells, and the gain in ln η without aliasing.

    Lines move one at a time from a whole shot to another, while neither the scan time nor the number of
    readouts grows. `room` is the least and the most that each contrast can take.
    """
    shots = model.shots()
    members = np.array([np.isin(np.arange(len(density)), shot.contrasts) for shot in shots], int)
    first = members.argmax(1)
    tr_ms = np.array([float(shot.tr_ms) for shot in shots])
    least = np.maximum(room[0], np.ceil((_KEPT_SHARE - 1) * density * cells - 1e-9))

    def allowed(shift: np.ndarray) -> bool:
        within = np.all((least <= shift) & (shift <= room[1]))
        return bool(within and shift.sum() <= 0 and tr_ms @ shift[first] <= 1e-9)

    def value(shift: np.ndarray) -> float:
        return float(powers @ np.asarray(log_eta(model, subjects, density + shift / cells)))

    shift = np.zeros(len(density), int)
    start = reached = value(shift)
    while True:
        moves = [shift + taker - giver for taker, giver in itertools.permutations(members, 2)]
        values = [value(move) if allowed(move) else -np.inf for move in moves]
        if max(values, default=-np.inf) < reached + 1e-4:
            return shift, reached - start
        shift, reached = moves[np.argmax(values)], max(values)
