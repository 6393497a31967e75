"""What a Pulseq file plays: each RF pulse and each readout, with its time and its place in k-space.

PyPulseq decodes the events. Its own k-space calculation takes every sample of the scan at once, and in a file
before version 1.5 it mistakes a refocusing pulse below 90° for an excitation. So the gradients are summed
here.
"""

import dataclasses
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ...files.extras import pypulseq
from ...files.stored import read_text, reading
from ...report import Record
from .blocks import Blocks, area_until, corners
from .roles import Pulses, echoes_of, roles_of
from .tables import ADC, EXTENSION, RF, read_tables

MAX_BYTES = 2**28


@dataclasses.dataclass(frozen=True, eq=False)
class Readouts:
    """One entry for each ADC event. k is in cycles per metre, along the file's x, y and z.

    Attributes:
        time_s: That of the first sample.
        first: k of that sample.
        step: From sample to sample.
        phase_deg: The receiver's.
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
    phase_deg: Float[np.ndarray, " n"]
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
    blocks: Blocks
    signature: str
    waits_for_triggers: bool


def read_played(path: Path, heartbeat_ms: float | None = None) -> Played:
    """Parse and follow a sequence file. With `heartbeat_ms`, each trigger waits for the next beat."""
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
        blocks = Blocks(sequence, tables, heartbeat_ms and heartbeat_ms / 1000)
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
        blocks,
        signature,
        tables.may_wait,
    )


def _pulses(blocks: Blocks) -> Pulses:
    def flip_deg(rf: SimpleNamespace) -> float:
        ends = rf.t[0] * (rf.signal[0] + rf.signal[-1])
        return round(360 * abs(np.trapezoid(rf.signal, rf.t) + ends), 2)

    def is_swept(rf: SimpleNamespace) -> bool:
        return abs(np.sum(rf.signal**2)) < 0.9 * np.sum(np.abs(rf.signal) ** 2)

    def at_centre(rf: SimpleNamespace, gradient: SimpleNamespace | None) -> tuple[np.ndarray, float]:
        centre_s = rf.delay + rf.center
        strength = np.interp(centre_s, *corners(gradient), 0, 0) if gradient else 0.0
        return area_until(gradient, centre_s), strength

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
        gradient=strength,
        area=blocks.area_before(RF) + area,
        role=blocks.values(RF, lambda rf: rf.use).astype(object),
    )
    return pulses._replace(role=roles_of(pulses, blocks.start_s[blocks.having(ADC)]))


def _readouts(blocks: Blocks, pulses: Pulses) -> Readouts:
    def along_the_samples(
        adc: SimpleNamespace, gradient: SimpleNamespace | None
    ) -> tuple[float, float, float]:
        index = np.arange(adc.num_samples)
        k = area_until(gradient, adc.delay + (index + 0.5) * adc.dwell)
        step = (k[-1] - k[0]) / max(1, index[-1])
        return k[0], step, np.abs(k - k[0] - step * index).max()

    first, step, bend = np.moveaxis(blocks.with_gradients(ADC, along_the_samples), -1, 0)
    first, step = (blocks.turned(vectors, blocks.having(ADC)) for vectors in (first, step))
    time_s = blocks.start_s[blocks.having(ADC)] + blocks.values(ADC, lambda adc: adc.delay + adc.dwell / 2)
    last = np.searchsorted(pulses.time_s, time_s) - 1
    echoes = echoes_of(pulses)
    # Before the first pulse, k counts from the start.
    origins, excitations, counts = (
        np.concatenate([column, np.full_like(column[:1], before)])[last]
        for column, before in ((echoes.origin, 0), (echoes.excitation, -1), (echoes.refocusings, 0))
    )
    return Readouts(
        time_s=time_s,
        samples=blocks.values(ADC, lambda adc: adc.num_samples),
        dwell_s=blocks.values(ADC, lambda adc: adc.dwell),
        first=blocks.area_before(ADC) + first - origins,
        step=step,
        phase_deg=blocks.values(ADC, lambda adc: np.rad2deg(adc.phase_offset)),
        bend=bend.max(1),
        excitation=excitations,
        refocusings=counts,
        labels=_labels(blocks),
    )


def _labels(blocks: Blocks) -> dict[str, Int[np.ndarray, " n"]]:
    changes = blocks.tables.label_changes
    now = {change.label: 0 for some in changes.values() for change in some}
    at_readouts = []
    for extension, adc in blocks.ids[:, [EXTENSION, ADC]].tolist():
        for change in changes.get(extension, ()):
            now[change.label] = change.value + now[change.label] * change.is_increment
        if adc:
            at_readouts.append(list(now.values()))
    return dict(zip(now, np.array(at_readouts, int).T, strict=True))
