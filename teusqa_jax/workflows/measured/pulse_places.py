"""Which pulse of its block read each line of raw data, from the order in which the lines were recorded."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...errors import Caveat, InputError, Status
from ...models.base import Shot, SignalModel
from ...models.per_pulse import CENTRE, PULSES, has_blocks, per_pulse
from ...sampling.patterns.ordering import numbered_within, schedule
from ...sampling.pulse_order import played_lines
from ...sampling.trajectory import Trajectory
from ..scan.scan import blocks_notes
from .raw import LineOrder, RawData
from .raw_trajectory import TrajectoryData

# The centre of k-space may be read this share of a block away from the protocol's pulse.
_CENTRE_SLACK = 0.05
_GIVEN_ONE_SIGNAL = (
    "So all lines of a block are given the signal of its pulse `centre`, which blurs edges and makes the SDs "
    "too low. If they were played in the order that teusqa exports, give --blocks pulses."
)


class AsRead(NamedTuple):
    """What is fitted: raw data and a model with a contrast for each pulse, or else as they were given.

    Attributes:
        contrast: For each of those, and last for the calibration, the contrast of the given data.
        blocks: As in `Scan`.
    """

    raw: RawData
    model: SignalModel
    contrast: Int[np.ndarray, " n+1"]
    blocks: str | None
    notes: list[str]


def as_read(raw: RawData, model: SignalModel, blocks: str | None) -> AsRead:
    """`reconstruct_volume` describes `blocks`."""
    notes = blocks_notes(model, blocks)
    given = AsRead(raw, model, np.arange(raw.contrasts + 1), CENTRE if has_blocks(model) else None, notes)
    if not has_blocks(model) or blocks == CENTRE or (not blocks and raw._order == LineOrder.ONE_SIGNAL):
        return given
    try:
        place, notes = _recorded_places(raw, model)
    except _NoOrderError as reason:
        if not blocks:
            return given._replace(notes=[Caveat(f"{reason} {_GIVEN_ONE_SIGNAL}", Status.APPROXIMATE)])
        place, notes = _exported_places(raw, model), [f"{reason} The order that teusqa exports is assumed."]
    split, contrast, places = raw._by_pulse(place)
    return AsRead(
        split, per_pulse(model, contrast, places), np.append(contrast, raw.contrasts), PULSES, notes
    )


class _NoOrderError(Exception):
    pass


def _recorded_places(raw: RawData, model: SignalModel) -> tuple[Int[np.ndarray, " lines"], list[str]]:
    """A block is a run of lines with one contrast."""
    if raw._order == LineOrder.UNKNOWN:
        raise _NoOrderError("The data do not tell in which order their lines were read.")
    shot, is_imaging = model.shots()[0], raw.lines[:, 0] < raw.contrasts
    place, rows = np.zeros(len(raw.lines), int), _rows_of_the_blocks(raw)
    contrast = raw.lines[np.maximum.accumulate(np.where(is_imaging[rows], rows, 0)), 0]
    key = np.column_stack([contrast, raw.lines[rows, 2] * raw.is_2d])
    run = np.cumsum(np.append(False, np.diff(key, axis=0).any(1)))
    lengths, place[rows] = np.bincount(run), numbered_within(run)
    if lengths.max() > shot.lines:
        raise _NoOrderError(
            f"The data hold {lengths.max()} lines of one contrast in a row, but a block has {shot.lines}: "
            "either they were sorted, or the protocol's lines are wrong (--set lines=…)."
        )
    if lengths.min() < shot.lines and (exported := _if_exported(raw, model)) is not None:
        return exported, []
    if isinstance(raw, TrajectoryData):
        return place, _short_block_notes(lengths, shot, "to start with its first pulse")
    radius = _radius(raw)[rows]
    innermost = np.lexsort((radius, run))[np.cumsum(lengths) - lengths]
    place[rows] += np.clip(_centre(shot) - place[rows][innermost], 0, shot.lines - lengths)[run]
    notes = _short_block_notes(
        lengths, shot, "to come nearest to the centre of k-space at its pulse `centre`"
    )
    return place, notes + _centre_notes(place[rows][radius == radius.min()], shot)


def _rows_of_the_blocks(raw: RawData) -> Int[np.ndarray, " n"]:
    """The imaging lines, and those for calibration alone that lie within a block, which take a pulse too."""
    lines, index = raw.lines, np.arange(len(raw.lines))
    is_imaging = lines[:, 0] < raw.contrasts
    before = np.maximum.accumulate(np.where(is_imaging, index, 0))
    after = np.minimum.accumulate(np.where(is_imaging, index, index[-1])[::-1])[::-1]
    # A line that serves both purposes is listed twice in a row.
    is_repeat = np.all(lines[:, 1:] == np.roll(lines, 1, 0)[:, 1:], 1)
    is_within = is_imaging[before] & (lines[before, 0] == lines[after, 0]) & ~is_repeat
    return np.flatnonzero(is_imaging | is_within)


def _if_exported(raw: RawData, model: SignalModel) -> Int[np.ndarray, " lines"] | None:
    """The places of our own schedule, if the data follow that."""
    if raw.is_2d and raw.slices > 1:
        return None
    is_imaging = raw.lines[:, 0] < raw.contrasts
    readouts, own = played_lines(model, schedule(model, _counts(raw, 0)))
    # A stack's readouts are numbered by their course, and not as they were played.
    compared = [0, 2] if isinstance(raw, TrajectoryData) else [0, 1, 2]
    if not np.array_equal(readouts[:, compared], raw.lines[is_imaging][:, compared]):
        return None
    place = np.zeros(len(raw.lines), int)
    place[is_imaging] = own
    return place


def _exported_places(raw: RawData, model: SignalModel) -> Int[np.ndarray, " lines"]:
    """Those that the lines have in our own schedule, wherever they stand in the data."""
    if isinstance(raw, TrajectoryData) and not raw.is_2d:
        raise InputError("A stack needs the order in which it was played. Leave out --blocks.")
    place = np.zeros(len(raw.lines), int)
    for index in range(raw.slices if raw.is_2d else 1):
        rows = raw._lines_of(index)
        rows = rows[raw.lines[rows, 0] < raw.contrasts]
        if rows.size:
            readouts, own = played_lines(model, schedule(model, _counts(raw, index)))
            place[rows[np.lexsort(raw.lines[rows].T)]] = own[np.lexsort(readouts.T)]
    return place


def _counts(raw: RawData, index: int) -> np.ndarray | Trajectory:
    return raw.sampling(index) if isinstance(raw, TrajectoryData) else raw.line_counts(index)[:-1]


def _radius(raw: RawData) -> np.ndarray:
    axes = slice(1, 2 if raw.is_2d else 3)
    sizes = np.array(raw.shape[axes])
    return np.linalg.norm((raw.lines[:, axes] - sizes // 2) / sizes, axis=1)


def _centre(shot: Shot) -> int:
    assert shot.centre is not None
    return shot.centre


def _short_block_notes(lengths: Int[np.ndarray, " blocks"], shot: Shot, assumed: str) -> list[str]:
    text = (
        f"{np.sum(lengths < shot.lines)} of the data's {len(lengths)} blocks hold fewer than the protocol's "
        f"{shot.lines} lines; the fullest holds {lengths.max()}. Each is taken to play all pulses, and "
        f"{assumed}."
    )
    return [text] * bool(lengths.min() < shot.lines)


def _centre_notes(places: Int[np.ndarray, " n"], shot: Shot) -> list[str]:
    nearest = places[np.argmin(np.abs(places - _centre(shot)))]
    text = (
        f"The data pass the centre of k-space at pulse {nearest} of a block, but the TIs are taken to count "
        f"to pulse {shot.centre}. If they count to the centre of k-space, give --set centre={nearest}."
    )
    return [text] * bool(abs(nearest - _centre(shot)) > max(1, _CENTRE_SLACK * shot.lines))
