"""What a Pulseq file plays: each RF pulse and each readout, with its time and its place in k-space.

PyPulseq decodes the events. Its own k-space calculation takes every sample of the scan at once, and in a file
before version 1.5 it mistakes a refocusing pulse below 90° for an excitation. So the gradients are summed
here.
"""

import dataclasses
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ...files.extras import pypulseq
from ...files.stored import read_text, reading
from ...report import Record
from .roles import EXCITATION, REFOCUSING, Pulses, roles_of
from .tables import ADC, EXTENSION, GRADIENTS, RF, Tables, read_tables

MAX_BYTES = 2**28
_EVENT_NAMES = {RF: "rf", 2: "gx", 3: "gy", 4: "gz", ADC: "adc"}


@dataclasses.dataclass(frozen=True, eq=False)
class Readouts:
    """One entry for each ADC event. k is in cycles per metre, along the file's x, y and z.

    Attributes:
        time_s: That of the first sample.
        first: k of that sample.
        step: From sample to sample.
        bend: How far any sample lies from where those two put it.
        excitation: The index of the last pulse that excited, or −1.
        refocusings: How many refocusing pulses came since.
        labels: The value of each label that the file uses.
    """

    time_s: Float[np.ndarray, " n"]
    samples: Int[np.ndarray, " n"]
    dwell_s: Float[np.ndarray, " n"]
    first: Float[np.ndarray, "n 3"]
    step: Float[np.ndarray, "n 3"]
    bend: Float[np.ndarray, " n"]
    excitation: Int[np.ndarray, " n"]
    refocusings: Int[np.ndarray, " n"]
    labels: dict[str, Int[np.ndarray, " n"]]

    def label(self, name: str) -> Int[np.ndarray, " n"]:
        return self.labels.get(name, np.zeros(len(self.time_s), int))

    @property
    def is_noise(self) -> Bool[np.ndarray, " n"]:
        return (self.label("NOISE") != 0) | (self.excitation < 0)

    @property
    def is_reference_only(self) -> Bool[np.ndarray, " n"]:
        return (self.label("REF") != 0) & (self.label("IMA") == 0) & ~self.is_noise

    @property
    def is_imaging(self) -> Bool[np.ndarray, " n"]:
        return ~self.is_noise & ~self.is_reference_only & (self.label("NAV") == 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Played:
    """A whole file.

    Attributes:
        signature: The hash at its end, which some scanners copy into their raw data; or "".
        waits_for_triggers: Whether it may take longer on a scanner than its blocks say.
    """

    path: Path
    pulses: Pulses
    readouts: Readouts
    definitions: Record
    blocks: int
    duration_s: float
    signature: str
    waits_for_triggers: bool


def read_played(path: Path) -> Played:
    """Parse and follow a sequence file."""
    sequence = pypulseq().Sequence(use_block_cache=False)
    text = read_text(path, MAX_BYTES)
    if "[BLOCKS]" not in text:
        raise InputError(f"{path} is no Pulseq file, as it has no [BLOCKS]. Give the .seq that was played.")
    with reading(path), tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        tables = read_tables(text, path)
        # PyPulseq opens files by name, and knows one encoding.
        short = Path(scratch, "short.seq")
        short.write_text(tables.for_pypulseq, "ascii", "replace")
        sequence.read(str(short), remove_duplicates=False)
        blocks = _Blocks(sequence, tables)
        if not blocks.having(ADC).size or not blocks.having(RF).size:
            raise InputError(f"{path} lacks RF pulses or readouts. Give the .seq that was played.")
        pulses = _pulses(blocks)
        readouts = _readouts(blocks, pulses)
    signature = sequence.signature_value if isinstance(sequence.signature_value, str) else ""
    return Played(
        path,
        pulses,
        readouts,
        sequence.definitions,
        len(blocks.ids),
        blocks.duration_s,
        signature,
        tables.may_wait,
    )


class _Blocks:
    """The table of blocks. Each event is decoded once, however often it is played."""

    def __init__(self, sequence: Any, tables: Tables) -> None:  # noqa: ANN401
        self._sequence, self.tables, self.ids = sequence, tables, tables.ids
        if tables.version >= (1, 4):
            durations = self.ids[:, 0] * sequence.block_duration_raster
        else:
            durations = np.array(list(sequence.block_durations.values()))
        self.start_s, self.duration_s = np.cumsum(durations) - durations, float(durations.sum())
        self._events = {column: self._decoded(column) for column in _EVENT_NAMES}
        areas = np.column_stack(
            [self._each(column, lambda g: _area_until(g, np.inf)) for column in GRADIENTS]
        )
        areas = self.turned(areas, np.arange(len(areas)))
        self._area_before = np.cumsum(areas, 0) - areas

    def having(self, column: int) -> Int[np.ndarray, " n"]:
        return np.flatnonzero(self.ids[:, column])

    def turned(
        self, vectors: Float[np.ndarray, "n 3"], rows: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n 3"]:
        """From the axes of these blocks' gradients to those of the file."""
        if not self.tables.rotations:
            return vectors
        ids, inverse = np.unique(self.ids[rows, EXTENSION], return_inverse=True)
        matrices = np.array([self.tables.rotations.get(id_, np.eye(3)) for id_ in ids.tolist()])
        return np.einsum("nij,nj->ni", matrices[inverse], vectors)

    def _decoded(self, column: int) -> dict[int, SimpleNamespace]:
        """Each event of this column by its id, from the first block that has it."""
        ids, rows = np.unique(self.ids[:, column], return_index=True)
        pairs = zip(ids.tolist(), rows.tolist(), strict=True)
        return {
            id_: getattr(self._sequence.get_block(row + 1), _EVENT_NAMES[column]) for id_, row in pairs if id_
        }

    def values(self, column: int, of: Callable[[SimpleNamespace], Any]) -> np.ndarray:
        """`of(event)` for each block that has an event in this column."""
        by_id = {id_: of(event) for id_, event in self._events[column].items()}
        return np.array([by_id[id_] for id_ in self.ids[self.having(column), column].tolist()])

    def with_gradients(
        self, column: int, of: Callable[[SimpleNamespace, Any], Any]
    ) -> Float[np.ndarray, "n 3 ..."]:
        """Likewise `of(event, gradient)` for each axis. The gradient is None where there is none."""
        rows, by_axis = self.having(column), []
        for axis in GRADIENTS:
            pairs, inverse = np.unique(self.ids[rows][:, [column, axis]], axis=0, return_inverse=True)
            found = [
                of(self._events[column][event], self._events[axis].get(g)) for event, g in pairs.tolist()
            ]
            by_axis.append(np.array(found)[inverse])
        return np.stack(by_axis, 1)

    def area_before(self, column: int) -> Float[np.ndarray, "n 3"]:
        """Of all gradients, up to the start of each block that has an event in this column."""
        return self._area_before[self.having(column)]

    def _each(self, column: int, of: Callable[[SimpleNamespace], Any]) -> Float[np.ndarray, " blocks"]:
        values = np.zeros(len(self.ids))
        values[self.having(column)] = self.values(column, of)
        return values


def _corners(gradient: SimpleNamespace) -> tuple[np.ndarray, np.ndarray]:
    """The times in its block and the amplitudes between which a gradient is linear."""
    if gradient.type == "trap":
        times = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return times, gradient.amplitude * np.array([0, 1, 1, 0])
    if gradient.tt[0] == 0:
        return gradient.delay + gradient.tt, gradient.waveform
    # Samples lie in the middle of their raster steps.
    times = np.concatenate([[0], gradient.tt, [gradient.tt[-1] + gradient.tt[0]]])
    return gradient.delay + times, np.concatenate([[gradient.first], gradient.waveform, [gradient.last]])


def _area_until(gradient: SimpleNamespace | None, time_s: float | np.ndarray) -> np.ndarray:
    if gradient is None:
        return np.zeros(np.shape(time_s))
    times, amplitudes = _corners(gradient)
    so_far = np.cumsum([0, *(np.diff(times) * (amplitudes[1:] + amplitudes[:-1]) / 2)])
    end = np.clip(time_s, times[0], times[-1])
    last = np.searchsorted(times, end, side="right") - 1
    return so_far[last] + (end - times[last]) * (amplitudes[last] + np.interp(end, times, amplitudes)) / 2


def _pulses(blocks: _Blocks) -> Pulses:
    def flip_deg(rf: SimpleNamespace) -> float:
        ends = rf.t[0] * (rf.signal[0] + rf.signal[-1])
        return round(360 * abs(np.trapezoid(rf.signal, rf.t) + ends), 2)

    def is_swept(rf: SimpleNamespace) -> bool:
        return abs(np.sum(rf.signal**2)) < 0.9 * np.sum(np.abs(rf.signal) ** 2)

    def at_centre(rf: SimpleNamespace, gradient: SimpleNamespace | None) -> tuple[np.ndarray, float]:
        centre_s = rf.delay + rf.center
        strength = np.interp(centre_s, *_corners(gradient), 0, 0) if gradient else 0.0
        return _area_until(gradient, centre_s), strength

    along_axes = np.moveaxis(blocks.with_gradients(RF, at_centre), -1, 0)
    area, strength = (blocks.turned(vectors, blocks.having(RF)) for vectors in along_axes)
    selecting = np.take_along_axis(strength, np.argmax(np.abs(strength), 1)[:, None], 1)[:, 0]
    offset_hz = blocks.values(RF, lambda rf: rf.freq_offset)
    pulses = Pulses(
        time_s=blocks.start_s[blocks.having(RF)] + blocks.values(RF, lambda rf: rf.delay + rf.center),
        flip_deg=blocks.values(RF, flip_deg),
        phase_deg=blocks.values(
            RF, lambda rf: np.rad2deg(rf.phase_offset + 2 * np.pi * rf.freq_offset * rf.center)
        ),
        is_swept=blocks.values(RF, is_swept),
        slice_m=np.round(
            np.divide(offset_hz, selecting, np.full(len(area), np.nan), where=selecting != 0), 5
        ),
        area=blocks.area_before(RF) + area,
        role=blocks.values(RF, lambda rf: rf.use).astype(object),
    )
    return pulses._replace(role=roles_of(pulses, blocks.start_s[blocks.having(ADC)]))


def _readouts(blocks: _Blocks, pulses: Pulses) -> Readouts:
    def along_the_samples(
        adc: SimpleNamespace, gradient: SimpleNamespace | None
    ) -> tuple[float, float, float]:
        index = np.arange(adc.num_samples)
        k = _area_until(gradient, adc.delay + (index + 0.5) * adc.dwell)
        step = (k[-1] - k[0]) / max(1, index[-1])
        return k[0], step, np.abs(k - k[0] - step * index).max()

    first, step, bend = np.moveaxis(blocks.with_gradients(ADC, along_the_samples), -1, 0)
    first, step = (blocks.turned(vectors, blocks.having(ADC)) for vectors in (first, step))
    time_s = blocks.start_s[blocks.having(ADC)] + blocks.values(ADC, lambda adc: adc.delay + adc.dwell / 2)
    # Before the first pulse and after each: the area at which k is zero, the last excitation, the
    # refocusings.
    states = [(np.zeros(3), -1, 0)]
    for index, (role, area) in enumerate(zip(pulses.role, pulses.area, strict=True)):
        origin, excitation, refocusings = states[-1]
        if role == EXCITATION:
            states.append((area, index, 0))
        else:
            states.append(
                (2 * area - origin, excitation, refocusings + 1) if role == REFOCUSING else states[-1]
            )
    last = np.searchsorted(pulses.time_s, time_s)
    origins, excitations, counts = (np.array(column)[last] for column in zip(*states, strict=True))
    return Readouts(
        time_s=time_s,
        samples=blocks.values(ADC, lambda adc: adc.num_samples),
        dwell_s=blocks.values(ADC, lambda adc: adc.dwell),
        first=blocks.area_before(ADC) + first - origins,
        step=step,
        bend=bend.max(1),
        excitation=excitations,
        refocusings=counts,
        labels=_labels(blocks),
    )


def _labels(blocks: _Blocks) -> dict[str, Int[np.ndarray, " n"]]:
    changes = blocks.tables.label_changes
    now = {change.label: 0 for some in changes.values() for change in some}
    at_readouts = []
    for extension, adc in blocks.ids[:, [EXTENSION, ADC]].tolist():
        for change in changes.get(extension, ()):
            now[change.label] = change.value + now[change.label] * change.is_increment
        if adc:
            at_readouts.append(list(now.values()))
    return dict(zip(now, np.array(at_readouts, int).T, strict=True))
