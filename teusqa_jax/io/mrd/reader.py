"""ISMRMRD and Siemens files to `RawData`: first all headers, then the readouts in batches."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int

from ...errors import InputError
from ...files.stored import reading, require_bytes
from ...models.played import recording_in
from ...models.registry import OF_A_FILE, Settings
from ...workflows.measured.raw import LineOrder, LineStore, RawData, require_slice_size
from ..file_order import shell_order_note
from ..trajectories import TrajectoryOptions
from .bipolar import measure_bipolar
from .counters import DEFAULT_COUNTERS, Numbering, number_contrasts, pooling_problem
from .file import MrdFile
from .grid import Grid, grid_of, imaging_positions, reference_positions
from .header import BLOCKS_PARAMETER, field_of_view_mm, own_protocol, text_parameter
from .kinds import Kinds, classify, usable_reference
from .noise import scan_noise
from .non_cartesian import is_cartesian, read_trajectory_scan
from .opening import open_raw
from .phase_correction import PhaseCorrection, measure_phase
from .protocol import Timings, merged, protocol_of, timings_of
from .readout import extents, shared_part, to_image_space
from .with_sequence import SequenceChoice, with_sequence

Found = TypeVar("Found")


@dataclasses.dataclass(frozen=True, eq=False)
class _Lines:
    """The lines that one file adds to the scan, in the file's order.

    A readout that serves both its contrast and the coil maps is listed twice.

    Attributes:
        rows: Each line's readout in the file.
        places: (contrast, k1, k2 or slice).
        extents: Where the line starts and stops along the oversampled readout.
    """

    file: MrdFile
    rows: Int[np.ndarray, " lines"]
    places: Int[np.ndarray, "lines 3"]
    extents: Int[np.ndarray, "lines 2"]


def read_ismrmrd(
    paths: Sequence[Path],
    counters: Sequence[str] | None,
    contrasts: int | None,
    fourier_sign: int | None,
    noise_path: Path | None,
    seq: SequenceChoice | None,
    trajectory: TrajectoryOptions,
) -> RawData:
    """One scan from its files. `io.read_raw` describes the arguments."""
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(open_raw(path, fourier_sign, seq is not None)) for path in paths]
        is_flat = own_protocol(files[0].header) and not text_parameter(files[0].header, BLOCKS_PARAMETER)
        if seq is not None:
            files = [with_sequence(file, seq, contrasts) for file in files]
        noise_files = (
            files if noise_path is None else [stack.enter_context(open_raw(noise_path, fourier_sign))]
        )
        with reading(paths[0] if len(paths) == 1 else f"One of {', '.join(map(str, paths))}"):
            raw = _read(files, noise_files, counters, contrasts, trajectory)
    if noise_path is not None and raw.noise_covariance is None:
        raise InputError(
            f"{noise_path} holds no noise scan of the data's {raw.channels} channels. Give the one that was "
            "made with this coil."
        )
    return dataclasses.replace(raw, _order=LineOrder.ONE_SIGNAL if is_flat else LineOrder.AS_PLAYED)


def _read(
    files: list[MrdFile],
    noise_files: list[MrdFile],
    counters: Sequence[str] | None,
    contrasts: int | None,
    trajectory: TrajectoryOptions,
) -> RawData:
    kinds = _of_each(files, classify)
    scans = [file for file in files if kinds[file].imaging.any()]
    if not scans:
        reasons = "".join(f" {note}" for kind in kinds.values() for note in kind.notes)
        raise InputError(
            f"{files[0].path} holds only noise, calibration or other auxiliary scans. Give the imaging "
            f"measurement.{reasons}"
        )
    if trajectory.source is not None or not all(map(is_cartesian, scans)):
        return _with_trajectory(scans, kinds, noise_files, counters, contrasts, trajectory)
    if any(trajectory):
        raise InputError(f"{scans[0].path} is Cartesian. Leave out --matrix and --trajectory-unit.")
    grid = _shared_grid(scans, kinds)
    imaging = scans[0].heads[kinds[scans[0]].imaging]
    kinds = {file: usable_reference(file, kind, scans[0], imaging) for file, kind in kinds.items()}
    notes = [*grid.notes, *(note for kind in kinds.values() for note in kind.notes)]

    names = DEFAULT_COUNTERS if counters is None else counters
    timings, numberings, sizes, numbering_notes = _contrasts_of(scans, kinds, names, contrasts)
    count = int(np.prod(sizes))
    require_slice_size(count, grid.channels, grid.shape, grid.shape[:2] if grid.is_2d else grid.shape[1:])
    parts, position_notes = _place_all(files, kinds, numberings, grid, count)
    places = np.concatenate([part.places for part in parts])
    ends = np.concatenate([part.extents for part in parts])
    spans, kept = ends / grid.samples, shared_part(ends[places[:, 0] < count], grid.samples)
    covariance, noise_notes = scan_noise(
        noise_files, scans[0], grid.channels, float(imaging["sample_time_us"][0])
    )
    (protocol, doubts, _), facts = protocol_of(timings, sizes)
    corrections, phase_notes = zip(*(_phase_of(part, grid, count, protocol) for part in parts), strict=True)
    raw = RawData(
        grid.shape,
        count,
        grid.is_2d,
        places,
        _store(parts, corrections, grid, kept),
        covariance,
        grid.affine,
        protocol,
        _common_span(spans[places[:, 0] < count]),
        (*notes, *numbering_notes, *position_notes, *noise_notes, *itertools.chain(*phase_notes)),
        doubts=(*doubts, *dict.fromkeys(doubt for file in files for doubt in file.doubts)),
        reference_measured=_common_span(spans[places[:, 0] == count]),
        conjugated=scans[0].conjugate,
        _facts=facts,
        _readout_ms=grid.samples * float(imaging["sample_time_us"][0]) / 1000 or None,
        _thickness_mm=_thickness_mm(scans[0]) if grid.is_2d else None,
    )

    heads = np.concatenate([part.file.heads[part.rows] for part in parts])
    stated = max(timings.contrast_counts(), default=len(timings.ti) * count)
    if problem := pooling_problem(raw, heads, names, stated):
        if counters is None and facts and facts.unmodelled:
            reasons = "".join(f" {doubt.text}" for doubt in scans[0].doubts[:1] if "simulator" in doubt.text)
            raise InputError(
                f"The scan in {facts.source} is {facts.unmodelled}. There is no model for that.{reasons}"
            )
        if counters is None:
            raise InputError(f"{problem}\nTo average them all the same, give --counters {','.join(names)}")
        return dataclasses.replace(raw, notes=(*raw.notes, problem))
    return raw


def _thickness_mm(file: MrdFile) -> float | None:
    thickness = float(field_of_view_mm(file.header.encoding[0])[2])
    return thickness if 0 < thickness < np.inf else None


def _of_each(files: list[MrdFile], find: Callable[[MrdFile], Found]) -> dict[MrdFile, Found]:
    """A failure is then blamed on its own file."""
    found = {}
    for file in files:
        with reading(file.path):
            found[file] = find(file)
    return found


def _with_trajectory(
    scans: list[MrdFile],
    kinds: dict[MrdFile, Kinds],
    noise_files: list[MrdFile],
    counters: Sequence[str] | None,
    contrasts: int | None,
    options: TrajectoryOptions,
) -> RawData:
    """All readouts of a contrast count as they are, so none is averaged."""
    timings, numberings, sizes, numbering_notes = _contrasts_of(
        scans, kinds, DEFAULT_COUNTERS if counters is None else counters, contrasts
    )
    imaging = {file: kinds[file].imaging for file in scans}
    raw = read_trajectory_scan(
        imaging, {file: numberings[file].contrast for file in scans}, int(np.prod(sizes)), options
    )
    dwell_us = float(scans[0].heads["sample_time_us"][imaging[scans[0]]][0])
    covariance, noise_notes = scan_noise(noise_files, scans[0], raw.channels, dwell_us)
    (protocol, doubts, _), facts = protocol_of(timings, sizes)
    return dataclasses.replace(
        raw,
        noise_covariance=covariance,
        protocol=protocol,
        # A sample is worth one voxel's share of a line, in a plane that is as if it had a line for each.
        _readout_ms=raw.shape[0] * dwell_us / 1000 or None,
        _thickness_mm=_thickness_mm(scans[0]) if raw.is_2d else None,
        _facts=facts,
        notes=(
            *raw.notes,
            *(note for kind in kinds.values() for note in kind.notes),
            *numbering_notes,
            *noise_notes,
        ),
        doubts=(*doubts, *dict.fromkeys(doubt for file in kinds for doubt in file.doubts)),
    )


def _shared_grid(scans: list[MrdFile], kinds: dict[MrdFile, Kinds]) -> Grid:
    grids = list(_of_each(scans, lambda file: grid_of(file, kinds[file].imaging)).values())
    for file, grid in zip(scans, grids, strict=True):
        if not grid.matches(grids[0]) or file.conjugate != scans[0].conjugate:
            raise InputError(
                f"{file.path} has another matrix, position, coil or vendor than {scans[0].path}, so they are "
                "not one scan. Give a file that only holds the noise scan with --noise-covariance."
            )
    return grids[0]


def _contrasts_of(
    scans: list[MrdFile], kinds: dict[MrdFile, Kinds], counters: Sequence[str], contrasts: int | None
) -> tuple[Timings, dict[MrdFile, Numbering], tuple[int, ...], list[str]]:
    """The scan's timings, each file's contrasts within the scan, the sizes that make up Q, and notes.

    Files whose headers differ in TI or TE are sorted by it. Files with equal headers are repeats, unless
    the protocol has `contrasts` for them all; they then stay in the order given.
    """
    timings = _of_each(scans, timings_of)
    keys = {file: (timings[file].ti, timings[file].te) for file in scans}
    distinct = sorted(set(keys.values()))
    own = {}
    for file in scans:
        wanted = [contrasts // parts for parts in (len(distinct), len(scans))] if contrasts else []
        own[file] = number_contrasts(
            file, kinds[file].imaging, counters, [*wanted, *timings[file].contrast_counts()]
        )
    first = own[scans[0]]
    notes = [note for numbering in own.values() for note in numbering.notes]
    if other := next((file for file in scans if own[file].count != first.count), None):
        raise InputError(
            f"{other.path} has {own[other].count} contrasts and {scans[0].path} has {first.count}, so they "
            "are not one series. Give only the files of one."
        )
    place_of = {file: distinct.index(keys[file]) for file in scans}
    whole = timings[scans[0]]
    if len(distinct) > 1:
        whole = merged([next(file for file in scans if keys[file] == key) for key in distinct])
    elif len(scans) > 1 and contrasts == len(scans) * first.count:
        place_of = {file: place for place, file in enumerate(scans)}
        notes += shell_order_note([file.path for file in scans])
    shifted = {
        file: dataclasses.replace(own[file], contrast=own[file].contrast + place_of[file] * first.count)
        for file in scans
    }
    return whole, shifted, (len(set(place_of.values())), *first.sizes), notes


def _place_all(
    files: list[MrdFile],
    kinds: dict[MrdFile, Kinds],
    numberings: dict[MrdFile, Numbering],
    grid: Grid,
    contrasts: int,
) -> tuple[list[_Lines], list[str]]:
    """Each file's lines, and notes on their positions. Reference lines get the contrast index Q."""
    # Reference scans of different contrasts cannot be averaged, so the one with most lines is taken.
    source = max(files, key=lambda file: np.count_nonzero(kinds[file].reference_only))
    parts, notes = [], []
    for file in files:
        imaging, positions = kinds[file].imaging, None
        pieces = []
        if imaging.any():
            positions, position_notes = imaging_positions(file, imaging, grid)
            notes += position_notes
            pieces.append(_piece(file, imaging, numberings[file].contrast, positions, grid))
        if file is source and (kinds[file].reference_only.any() or len(file.calibrating)):
            reference = np.isin(np.arange(len(file.heads)), file.calibrating)
            if kinds[file].reference_only.any():
                reference = _fullest_reference(file, kinds[file], numberings.get(file))
            positions = reference_positions(file, reference, grid, positions)
            reference &= np.all((positions >= 0) & (positions < grid.shape[1:]), axis=1)
            if reference.any():
                pieces.append(_piece(file, reference, np.full(len(positions), contrasts), positions, grid))
        if pieces:
            rows, places, spans = (np.concatenate(field) for field in zip(*pieces, strict=True))
            require_bytes(file.path, grid.channels * len(rows) * grid.shape[0], 4 * file.path.stat().st_size)
            order = np.argsort(rows, kind="stable")
            parts.append(_Lines(file, rows[order], places[order], spans[order]))
    return parts, notes


def _piece(
    file: MrdFile, chosen: np.ndarray, contrast: np.ndarray, positions: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `_Lines` for the chosen readouts."""
    places = np.column_stack([contrast, positions])[chosen]
    return np.flatnonzero(chosen), places, extents(file, chosen, grid.samples)[chosen]


def _fullest_reference(
    file: MrdFile, kinds: Kinds, numbering: Numbering | None
) -> Bool[np.ndarray, " readouts"]:
    counters = file.heads["idx"]
    contrast = numbering.contrast if numbering else counters["set"].astype(int) * 2**16 + counters["contrast"]
    values, counts = np.unique(contrast[kinds.reference_only], return_counts=True)
    return kinds.reference & (contrast == values[np.argmax(counts)])


def _phase_of(
    part: _Lines, grid: Grid, contrasts: int, protocol: Settings
) -> tuple[PhaseCorrection | None, list[str]]:
    """Of odd or reversed echoes: from phase-correction lines, or else from a gradient echo's own lines."""
    correction, te_ms = measure_phase(part.file, grid), np.ravel(protocol.get("te_ms", 0)).tolist()
    if protocol.get("sequence") == OF_A_FILE:
        te_ms = recording_in(protocol["events"]).offset_ms.tolist()
        te_ms = te_ms[: len(set(te_ms))] if len(te_ms) % len(set(te_ms)) == 0 and min(te_ms) > 0 else []
    if correction or protocol.get("sequence") not in ("spgr", OF_A_FILE) or len(te_ms) < 2:
        return correction, []
    is_imaging = part.places[:, 0] < contrasts
    return measure_bipolar(part.file, part.rows[is_imaging], part.places[is_imaging], grid, te_ms)


def _store(
    parts: list[_Lines], corrections: Sequence[PhaseCorrection | None], grid: Grid, kept: slice
) -> LineStore:
    store = LineStore((grid.shape[0], sum(len(part.rows) for part in parts), grid.channels))
    for part, correction in zip(parts, corrections, strict=True):
        done = 0
        for readouts in part.file.batches(part.rows):
            batch = slice(done, done + len(readouts))
            lines = to_image_space(readouts, part.extents[batch, 0], grid, kept)
            if not grid.is_2d and not np.isfinite(lines).all():
                raise InputError(
                    f"A readout in {part.file.path} holds NaN or infinity, which would reach every slice. "
                    "Remove it."
                )
            store.append(correction.apply(lines, part.rows[batch]) if correction else lines)
            done = batch.stop
    return store


def _common_span(spans: np.ndarray) -> tuple[float, float]:
    """The part of the readout that all these lines cover."""
    return float(spans[:, 0].max(initial=0)), float(spans[:, 1].min(initial=1))
