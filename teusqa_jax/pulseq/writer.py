"""A scan as a Pulseq file."""

import functools
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from ..checks import require_choice
from ..errors import InputError
from ..files.atomic import refuse_existing, writing
from ..files.extras import pypulseq
from ..models.base import SignalModel
from ..models.readout import GAMMA
from ..models.registry import settings_of
from ..report import issue_warnings
from ..runtime.progress import progress
from ..sampling.kinds import AnySampling
from .definitions import SEGMENT_GAP, Carried, as_definitions
from .events import Block, Gradient, Labels, Pulse, Readout, Shaped, Waveform
from .layout import layout_of
from .playback import Playback, play
from .segments import segment_ids
from .setup import Scanner, ScanSetup, slice_positions_m

VERSIONS = ("1.4.1", "1.5")
# Pulseq's names for the fields of `Labels`.
LABEL_NAMES = ("LIN", "PAR", "SET", "ECO", "AVG", "NOISE", "REF", "SLC")
_BLOCKS_PER_UPDATE = 2000


def write_pulseq(
    path: str | Path,
    model: SignalModel,
    mask: AnySampling,
    setup: ScanSetup,
    *,
    version: str = VERSIONS[0],
    overwrite: bool = False,
) -> Playback:
    """Write a whole scan as a Pulseq file. It needs the extra `pulseq`.

    The file plays a noise scan, a quick reference scan if the mask has no calibration region, dummy shots,
    and then the lines in the order of `patterns.schedule`. It carries the protocol, for `read_raw(seq=…)`. No
    such file has yet been played on a scanner, whose own checks of SAR and nerve stimulation decide.

    Args:
        path: Ending in .seq.
        model: `IPFSE`, `FSE`, `SPGR`, `LookLocker`, `MP2RAGE`, `QALAS` or `MRF`.
        mask: (Q, N1, N2), of booleans or whole numbers of averages. With N2 = 1 it is that of each 2D slice.
            Or a radial or spiral `Trajectory`, for a model with gradient echoes.
        setup: The field of view, the readout and the scanner's limits.
        version: "1.4.1", which interpreters of either version read, or "1.5".
        overwrite: Replace a file that is there.

    Returns:
        The protocol as it is played, with the true duration, the RMS of B1 and the nerve stimulation.

    Raises:
        InputError: If the model cannot be exported, or a file is in the way. Also if the scanner cannot meet
            a timing; the message then gives the nearest that it can.

    Warns:
        ResultWarning: If timings were rounded to the raster, or a slice profile was added. Evaluate the
            result's `model` then. Also if the nerve stimulation is above 80%, the gradients have a strong
            tone in a forbidden band, or the inversion misses fat.
    """
    path = Path(path)
    require_choice("Pulseq version", version, VERSIONS)
    if path.suffix != ".seq":
        raise InputError(f"A Pulseq file's name must end in .seq, but is {path}.")
    refuse_existing(path, overwrite)
    writer = _Writer(setup.scanner)
    playback, blocks = play(model, mask, setup)
    segments, gaps_us = segment_ids(blocks), [block.duration_us for block in blocks if block.is_gap]
    with progress("Writing the sequence", len(blocks)) as advance:
        for done, block in enumerate(blocks, 1):
            if not block.is_gap:
                writer.add(block, segments.get(done - 1))
            if done % _BLOCKS_PER_UPDATE == 0 or done == len(blocks):
                advance(done, len(blocks))
    matrix = int(setup.readout), *layout_of(mask, setup).plane
    carried = Carried(settings_of(playback.model), matrix, len(blocks) - len(gaps_us), playback.duration_s)
    standard = {"Name": "teusqa", "FOV": [length / 1000 for length in setup.fov_mm]}
    standard |= {SEGMENT_GAP: [gaps_us[0] / 1e6]} if gaps_us else {}
    if setup.slices > 1:
        standard |= {"SlicePositions": slice_positions_m(setup), "SliceGap": [setup.slice_gap_mm / 1000]}
        standard |= {"SliceThickness": [setup.fov_mm[2] / 1000]}
    for name, value in (standard | as_definitions(carried)).items():
        writer.sequence.set_definition(name, value)
    with writing(path, overwrite) as partial:
        # Each event is stored once already, and lies on its raster by construction.
        writer.sequence.write(
            str(partial), remove_duplicates=False, check_timing=False, v141_compat=version != "1.5"
        )
    issue_warnings(playback)
    return playback


class _Writer:
    """Hands blocks to PyPulseq. Each distinct event is registered once, which saves most of the time."""

    def __init__(self, scanner: Scanner) -> None:
        self._pp = pypulseq()
        self._system = self._pp.Opts(
            # The margin is for the last digit of a gradient at the very limit.
            max_grad=(1 + 1e-9) * GAMMA * scanner.max_gradient_mt_m / 1000,
            max_slew=(1 + 1e-9) * GAMMA * scanner.max_slew_t_m_s,
            rf_dead_time=scanner.rf_dead_time_us / 1e6,
            rf_ringdown_time=scanner.rf_ringdown_us / 1e6,
            adc_dead_time=scanner.adc_dead_time_us / 1e6,
            grad_raster_time=scanner.gradient_raster_us / 1e6,
            block_duration_raster=scanner.gradient_raster_us / 1e6,
            rf_raster_time=scanner.rf_raster_us / 1e6,
            adc_raster_time=scanner.adc_raster_us / 1e6,
        )
        self.sequence = self._pp.Sequence(self._system, use_block_cache=False)
        self._labels: Labels | None = None
        self._shape_ids: dict[Waveform, list[int]] = {}
        self._event = functools.cache(lambda make, *arguments: make(*arguments))

    def add(self, block: Block, segment: int | None) -> None:
        events = [self._event(self._pp.make_delay, block.duration_us / 1e6)]
        events += [
            self._event(self._gradient, axis, g) for axis, g in zip("xyz", block.gradients, strict=True) if g
        ]
        if segment:
            events.append(self._event(self._label, "TRID", segment))
        if block.pulse:
            events.append(self._event(self._pulse, block.pulse))
        if block.sampling:
            readout, phase_deg, labels = block.sampling
            events.append(self._event(self._adc, readout, phase_deg))
            # A label holds until it is set again.
            pairs = zip(LABEL_NAMES, labels, self._labels or [None] * len(labels), strict=True)
            events += [self._event(self._label, name, new) for name, new, old in pairs if new != old]
            self._labels = labels
        self.sequence.add_block(*events)

    def _gradient(self, axis: str, gradient: Gradient) -> SimpleNamespace:
        if isinstance(gradient, Shaped):
            delay_s = gradient.course.delay_us / 1e6
            event = self._pp.make_arbitrary_grad(
                axis, gradient.samples, first=0.0, last=0.0, delay=delay_s, system=self._system
            )
            event.id, _ = self.sequence.register_grad_event(event)
            return event
        event = self._pp.make_trapezoid(
            axis,
            amplitude=gradient.amplitude,
            rise_time=gradient.ramp_us / 1e6,
            flat_time=gradient.flat_us / 1e6,
            delay=gradient.delay_us / 1e6,
            system=self._system,
        )
        event.id = self.sequence.register_grad_event(event)
        return event

    def _pulse(self, pulse: Pulse) -> SimpleNamespace:
        waveform = pulse.waveform
        event = self._pp.make_arbitrary_rf(
            pulse.samples,
            np.deg2rad(pulse.flip_deg),
            delay=(waveform.lead_us - waveform.duration_us // 2) / 1e6,
            dwell=waveform.duration_us / len(waveform.samples) / 1e6,
            no_signal_scaling=True,
            freq_offset=pulse.offset_hz,
            # The frequency turns the phase on from the pulse's start.
            phase_offset=np.deg2rad(pulse.phase_deg)
            + 2 * np.pi * (-pulse.offset_hz * waveform.duration_us / 2e6 % 1),
            system=self._system,
            use=waveform.use,
            center=waveform.duration_us / 2e6,
        )
        if waveform in self._shape_ids:
            event.shape_IDs = self._shape_ids[waveform]
        event.id, self._shape_ids[waveform] = self.sequence.register_rf_event(event)
        return event

    def _adc(self, readout: Readout, phase_deg: float) -> SimpleNamespace:
        event = self._pp.make_adc(
            readout.samples,
            delay=readout.delay_us / 1e6,
            dwell=readout.dwell_us / 1e6,
            phase_offset=np.deg2rad(phase_deg),
            system=self._system,
        )
        event.id, _ = self.sequence.register_adc_event(event)
        return event

    def _label(self, name: str, value: int) -> SimpleNamespace:
        event = self._pp.make_label(name, "SET", value)
        event.id = self.sequence.register_label_event(event)
        return event
