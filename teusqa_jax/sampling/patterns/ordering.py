"""The order in which a scanner plays a mask."""

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ...models.base import Shot, SignalModel
from ...models.parameter import Scalar
from ...models.timing import is_interleaved
from ..encoding import Encoding, own_encoding_refusal
from ..kinds import AnySampling, as_sampling
from ..trajectory import Trajectory

# The best pairing takes a time that grows with the cube of the lines.
_ASSIGNMENT_BLOCK = 512


def schedule(model: SignalModel, mask: AnySampling) -> dict[str, np.ndarray]:
    """The order in which a scanner plays a mask.

    Each line occurs once, or as often as its whole-number weight. From one echo to the next, lines are paired
    so that the squared jumps in k-space are least. A block of several lines passes the centre of k-space at
    its shot's `centre`.

    Args:
        model: The sequence.
        mask: (Q, N1, N2), of booleans or of whole numbers of averages. Or a `Trajectory`.

    Returns:
        A table with one row for each readout, as columns by name: "shot" and "echo", counted from 0; "ti_ms"
        (NaN without an inversion); "k1" and "k2", indices whose centre is N // 2; "contrast"; and "tr_ms".
        For a trajectory, "k1" counts the contrast's readouts and "k2" the partitions.
    """
    as_sampling(mask).check(model.contrasts)
    counts, shots, rows = _counts(mask), model.shots(), []
    for kind, shot in enumerate(shots):
        lines = [np.repeat(np.argwhere(counts[q]), counts[q][counts[q] > 0], axis=0) for q in shot.contrasts]
        # A readout of a trajectory keeps its place in all partitions, so that the slices do not mix.
        position = max(lines, key=len).copy()
        if not isinstance(mask, Trajectory):
            position = _by_place(position, shot, counts.shape[1:])
        repetitions = max(1, -(-len(position) // shot.lines))
        for echo, (q, targets) in enumerate(zip(shot.contrasts, lines, strict=True)):
            trains, chosen = _pair_up(position, targets)
            position[trains] = targets[chosen]
            # A shot that reads several lines of each contrast plays so many trains at once.
            place, repetition = np.divmod(
                trains + _unused_places(shot, len(position)) * repetitions, repetitions
            )
            constant = np.ones(len(trains), int)
            rows.append(
                np.column_stack(
                    [kind * constant, repetition, echo * shot.lines + place, q * constant, targets[chosen]]
                )
            )
    kind_of, train, echo_of, contrast, k1, k2 = np.concatenate(rows).T
    cycled = is_interleaved(model)
    played = train * len(shots) + kind_of if cycled else kind_of * (train.max() + 1) + train
    order = np.lexsort((echo_of, played))

    def per_shot(values: list[Scalar | None]) -> np.ndarray:
        return np.array([np.nan if value is None else float(np.asarray(value)) for value in values])[kind_of]

    columns = {
        "shot": np.unique(played, return_inverse=True)[1],
        "echo": echo_of,
        "ti_ms": per_shot([shot.ti_ms for shot in shots]),
        "k1": k1,
        "k2": k2,
        "contrast": contrast,
        "tr_ms": per_shot([shot.tr_ms for shot in shots]),
    }
    return {name: column[order] for name, column in columns.items()}


def _counts(mask: AnySampling) -> np.ndarray:
    """How often each (contrast, k1, k2) is played."""
    if isinstance(mask, Encoding):
        raise own_encoding_refusal("A playing order")
    if isinstance(mask, Trajectory):
        return np.repeat(np.any(mask.weights, 2)[..., None], mask.partitions, 2).astype(int)
    counts = np.asarray(mask).astype(int)
    if np.any(counts != np.asarray(mask)) or not counts.any():
        raise InputError(
            "Only whole lines can be played. Give a mask of 0 and 1, or whole numbers of averages."
        )
    return counts


def counter_sizes(model: SignalModel) -> tuple[int, int]:
    """How many sets and echoes a scanner counts. Sets are the kinds of shot, if the contrasts allow."""
    shots = [list(shot.contrasts) for shot in model.shots()]
    size = len(shots[0])
    regular = all(shot == list(range(index * size, (index + 1) * size)) for index, shot in enumerate(shots))
    return (len(shots), size) if regular else (1, model.contrasts)


def counters_of(model: SignalModel, table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The "set", "echo" and "average" of each row of a schedule."""
    sets, echoes = np.divmod(table["contrast"], counter_sizes(model)[1])
    line = np.unique(
        np.column_stack([table[name] for name in ("contrast", "k1", "k2", "slice") if name in table]),
        axis=0,
        return_inverse=True,
    )[1]
    return {"set": sets, "echo": echoes, "average": numbered_within(line)}


def numbered_within(
    group: Int[np.ndarray, " n"], key: Float[np.ndarray, " n"] | None = None
) -> Int[np.ndarray, " n"]:
    """Counts the members of each group from 0, in the order of `key` or else in their own."""
    order = np.lexsort((np.arange(len(group)) if key is None else key, group))
    number = np.empty_like(order)
    number[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return number


def _centre_of(shot: Shot) -> int:
    return shot.lines // 2 if shot.centre is None else shot.centre


def _unused_places(shot: Shot, lines: int) -> int:
    """Where the lines do not fill all places of a block, how many come before the first that reads."""
    used = -(-lines // -(-lines // shot.lines)) if lines else 0
    return _centre_of(shot) - _centre_of(shot) * used // shot.lines


def _by_place(lines: np.ndarray, shot: Shot, plane: tuple[int, ...]) -> np.ndarray:
    """In the order of their places in a block: inwards through a sector of k-space, and then outwards.

    The signal thus changes smoothly over k-space, and its centre is read at the shot's `centre`.
    """
    if shot.lines == 1 or not len(lines):
        return lines
    k1, k2 = ((lines - np.array(plane) // 2) / plane).T
    radius, repetitions = np.hypot(k1, k2), -(-len(lines) // shot.lines)
    before = (_centre_of(shot) - _unused_places(shot, len(lines))) * repetitions
    # The innermost line starts the way out.
    by_angle = np.argsort(np.where(radius > radius.min(), np.arctan2(k1, k2), np.inf), kind="stable")
    inwards = by_angle[: min(before, len(lines) - 1)]
    radius[inwards] *= -1
    return lines[np.argsort(radius, kind="stable")]


def _pair_up(origins: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each target its own origin. Large sets are halved along their longer side first."""
    from scipy.optimize import linear_sum_assignment

    if len(origins) <= _ASSIGNMENT_BLOCK or not len(targets):
        return linear_sum_assignment(np.sum((origins[:, None] - targets) ** 2, -1))
    axis = np.argmax(np.ptp(origins, axis=0))
    halves = [np.array_split(np.lexsort((p[:, 1 - axis], p[:, axis])), 2) for p in (origins, targets)]
    pairs = []
    for some_origins, some_targets in zip(*halves, strict=True):
        i, j = _pair_up(origins[some_origins], targets[some_targets])
        pairs.append((some_origins[i], some_targets[j]))
    return np.concatenate([i for i, _ in pairs]), np.concatenate([j for _, j in pairs])
