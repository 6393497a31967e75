"""All that a scanner plays: the noise scan, a reference scan if need be, dummy shots, and the mask."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..errors import InputError
from ..models.fingerprinting import MRF
from ..models.interleaving import interleaving
from ..models.timetables import Kind
from ..models.timing import is_interleaved, shot_repetitions
from ..sampling.calibration import has_calibration
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.patterns.ordering import counters_of, schedule
from ..sampling.patterns.regions import centre_slices
from .events import Adc, Block, Course, Labels
from .gaps import Playable
from .parts import Parts
from .setup import Scanner, ScanSetup, on_raster, slice_positions_m
from .shots import Lines, ShotMaker
from .slices import interleaved, margins_of
from .vendors import GE_SETTLING_US

MAX_PULSES = 500_000
# Of all spirals' gradients together, which makes about 100 MB.
_MOST_SHAPE_SAMPLES = 2**23
# So many give each channel's noise level to about 0.4%.
_NOISE_SAMPLES = 16_384
_MOST_NOISE_READOUTS = 256
_REFERENCE_SIZE = 24
# Dummy shots are played until Mz is this near to its steady state, for this T1 and a B1 that is this weak.
_SETTLED, _LONGEST_T1_MS, _WEAK_B1 = 1e-3, 3000.0, 0.9


class WholeScan(NamedTuple):
    """`first_shot` is the first that samples the mask."""

    blocks: list[Block]
    first_shot: list[Block]
    dummy_shots: int
    reference_lines: int
    concatenations: Int[np.ndarray, " shots"]


def whole_scan(model: Playable, mask: AnySampling, parts: Parts, setup: ScanSetup) -> WholeScan:
    _require_few_enough(model, mask, setup.slices)
    if isinstance(parts.readout.gradient, Course):
        angles = len(np.unique(np.round(np.asarray(parts.directions), 6)))
        require_few_angles(angles, parts.readout.samples * parts.readout.dwell_us, parts.scanner)
    makers = [
        ShotMaker(model, parts, index if setup.slices > 1 else None, position)
        for index, position in enumerate(slice_positions_m(setup))
    ]
    blocks, shared = list(_noise_scan(parts)), interleaving(model, setup.slices, margins_of(model, parts))
    reference = (
        []
        if parts.directions is not None or has_calibration(as_sampling(mask))
        else _reference_lines(parts.plane)
    )
    for maker, labels in itertools.product(makers, reference):
        blocks += maker.reference(labels)
    shots, first_shot, dummy_shots = _shots(model, mask), None, 0
    in_turn = (
        [shots]
        if is_interleaved(model)
        else [list(run) for _, run in itertools.groupby(shots, lambda s: s[0])]
    )
    for run in in_turn:
        kinds = range(len(model.shots())) if is_interleaved(model) else [run[0][0]]
        dummies: list[tuple[int, Lines]] = [(kind, {}) for kind in list(kinds) * _dummy_rounds(model, kinds)]
        passes, slots = (int(each[kinds[0]]) for each in shared)
        period_us = 1000 * sum(float(np.asarray(model.shots()[kind].tr_ms)) for kind in kinds)
        for first in range(passes):
            each = [[maker.shot(*shot) for shot in (*dummies, *run)] for maker in makers[first::passes]]
            blocks += interleaved(each, period_us / slots, parts)
            first_shot, dummy_shots = first_shot or each[0][len(dummies)], dummy_shots + len(dummies)
    assert first_shot is not None
    return WholeScan(blocks, first_shot, dummy_shots, len(reference) * len(makers), shared.concatenations)


def _require_few_enough(model: Playable, mask: AnySampling, slices: int) -> None:
    per_shot = [len(shot.contrasts) * shot.lines for shot in model.shots()]
    count = slices * np.ceil(shot_repetitions(model, as_sampling(mask).readouts)) @ per_shot
    if count > MAX_PULSES:
        raise InputError(
            f"The scan has {count:.0f} readouts, and the limit for a sequence file is {MAX_PULSES}. Raise "
            "the acceleration, or lower the matrix."
        )


def require_few_angles(angles: int, spiral_us: float, scanner: Scanner) -> None:
    """A file holds the gradients of each angle in full."""
    most = int(_MOST_SHAPE_SAMPLES * scanner.gradient_raster_us / (2 * spiral_us))
    if angles > most:
        raise InputError(
            f"The spiral has {angles} angles, and at its length the limit for a sequence file is {most}. Use "
            "fewer interleaves or contrasts, or a shorter spiral."
        )


def _noise_scan(parts: Parts) -> Iterator[Block]:
    labels = Labels(parts.plane[0] // 2, parts.plane[1] // 2, is_noise=True)
    for _ in range(min(math.ceil(_NOISE_SAMPLES / parts.readout.samples), _MOST_NOISE_READOUTS)):
        yield Block(parts.readout.duration_us, sampling=Adc(parts.readout, 0.0, labels))
        if parts.gap_us:
            yield from (Block(on_raster(parts.scanner, GE_SETTLING_US)), Block(parts.gap_us, is_gap=True))


def _reference_lines(plane: tuple[int, int]) -> list[Labels]:
    centre = centre_slices(plane, (min(plane[0], _REFERENCE_SIZE), min(plane[1], _REFERENCE_SIZE)))
    lines, partitions = (range(size)[part] for size, part in zip(plane, centre, strict=True))
    return [Labels(line, partition, is_reference=True) for line in lines for partition in partitions]


def _shots(model: Playable, mask: AnySampling) -> list[tuple[int, Lines]]:
    """The kind and the lines of each shot of the schedule."""
    table = schedule(model, mask)
    counters = counters_of(model, table)
    kind_of = {contrast: kind for kind, shot in enumerate(model.shots()) for contrast in shot.contrasts}
    columns = [table[name] for name in ("shot", "echo", "contrast", "k1", "k2")]
    rows = np.column_stack([*columns, counters["set"], counters["echo"], counters["average"]]).tolist()
    shots: dict[int, tuple[int, dict[int, Labels]]] = {}
    for shot, place, contrast, *labels in rows:
        shots.setdefault(shot, (kind_of[contrast], {}))[1][place] = Labels(*labels)
    return list(shots.values())


def _dummy_rounds(model: Playable, kinds: Sequence[int]) -> int:
    """How often these kinds of shot must be played in turn until Mz has forgotten how it began.

    A difference in Mz fades with T1, and each pulse whose transverse part is spoiled leaves cos α of it.
    """
    fading, table = 0.0, model._timetable()
    for shot in (table.shots[kind] for kind in kinds):
        flips = np.deg2rad(np.asarray(table.angles(Kind.EXCITATION), float))
        # What a FISP pulse tips can come back.
        flips = flips[shot.angle[shot.kind == Kind.EXCITATION]] * (not isinstance(model, MRF))
        left = np.maximum(*(np.abs(np.cos(flips * b1)) for b1 in (_WEAK_B1, 1)))
        fading += float(np.asarray(shot.tr_ms)) / _LONGEST_T1_MS - np.log(left).sum()
    return math.ceil(-math.log(_SETTLED) / fading)
