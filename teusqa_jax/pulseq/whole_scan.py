"""All that a scanner plays: the noise scan, a reference scan if need be, dummy shots, and the mask."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..models.fingerprinting import MRF
from ..models.timing import is_interleaved, shot_repetitions
from ..sampling.calibration import has_calibration
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.patterns.ordering import counters_of, schedule
from ..sampling.patterns.regions import centre_slices
from .events import Adc, Block, Labels
from .gaps import Playable
from .parts import Parts
from .shots import Lines, ShotMaker

MAX_PULSES = 500_000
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


def whole_scan(model: Playable, mask: AnySampling, parts: Parts) -> WholeScan:
    _require_few_enough(model, mask)
    maker, blocks = ShotMaker(model, parts), list(_noise_scan(parts))
    reference = (
        []
        if parts.spokes is not None or has_calibration(as_sampling(mask))
        else _reference_lines(parts.plane)
    )
    for labels in reference:
        blocks += maker.reference(labels)
    shots, first_shot, dummy_shots = _shots(model, mask), None, 0
    in_turn = (
        [shots]
        if is_interleaved(model)
        else [list(run) for _, run in itertools.groupby(shots, lambda s: s[0])]
    )
    for run in in_turn:
        kinds = range(len(model.shots())) if is_interleaved(model) else [run[0][0]]
        for kind in list(kinds) * _dummy_rounds(model, kinds):
            blocks += maker.shot(kind, {})
            dummy_shots += 1
        for kind, lines in run:
            shot = maker.shot(kind, lines)
            blocks += shot
            first_shot = first_shot or shot
    assert first_shot is not None
    return WholeScan(blocks, first_shot, dummy_shots, len(reference))


def _require_few_enough(model: Playable, mask: AnySampling) -> None:
    per_shot = [len(shot.contrasts) * shot.lines for shot in model.shots()]
    count = np.ceil(shot_repetitions(model, as_sampling(mask).readouts)) @ per_shot
    if count > MAX_PULSES:
        raise InputError(
            f"The scan has {count:.0f} readouts, and the limit for a sequence file is {MAX_PULSES}. Raise "
            "the acceleration, or lower the matrix."
        )


def _noise_scan(parts: Parts) -> Iterator[Block]:
    labels = Labels(parts.plane[0] // 2, parts.plane[1] // 2, is_noise=True)
    for _ in range(min(math.ceil(_NOISE_SAMPLES / parts.readout.samples), _MOST_NOISE_READOUTS)):
        yield Block(parts.readout_us, sampling=Adc(parts.readout, 0.0, labels))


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
    fading, shots = 0.0, model.shots()
    for kind in kinds:
        shot = shots[kind]
        if model.has_refocusing:
            flips_deg = np.array([90.0])
        elif isinstance(model, MRF):
            # What a FISP pulse tips can come back.
            flips_deg = np.zeros(1)
        else:
            flips_deg = np.asarray(model.flip_deg, float)
            flips_deg = (
                flips_deg[[kind]] if shot.ti_ms is None else np.broadcast_to(flips_deg, model.contrasts)
            )
        left = np.maximum(*(np.abs(np.cos(np.deg2rad(flips_deg) * b1)) for b1 in (_WEAK_B1, 1)))
        fading += float(np.asarray(shot.tr_ms)) / _LONGEST_T1_MS - shot.lines * np.log(left).sum()
    return math.ceil(-math.log(_SETTLED) / fading)
