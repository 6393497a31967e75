"""The blocks of one shot, for each family of sequences."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike

from ..models.fingerprinting import MRF
from ..models.prepared import AFTER_T2_PREPARATION_MS, QALAS
from ..models.spgr import SPGR
from ..models.spin_echo import IPFSE
from .events import Block, Labels, Pulse, Timeline
from .gaps import Blocks, Playable, SpinEchoes, after_echo_us, first_echo_us
from .parts import REFERENCE_FLIP_DEG, Parts

# By its place in the shot, the labels of each readout that is sampled. A dummy shot has none.
Lines = Mapping[int, Labels]
# RF spoiling (Zur et al., MRM 1991, doi:10.1002/mrm.1910210210).
_PHASE_INCREMENT_DEG = 117
# Readers of Pulseq files count k-space from the last pulse, so a readout needs one even at an angle of zero.
_SMALLEST_FLIP_DEG = 1e-3
# An echo train leaves stripes in Mz, from which the next would make echoes that no model has. So from train
# to train the crushers get another part along y, in cycles across a voxel.
_CRUSHER_TILTS = (0, 1, -1)


def spoiling_phases() -> Iterator[int]:
    """The phase of each pulse in turn, in degrees."""
    return (_PHASE_INCREMENT_DEG * n * (n + 1) // 2 % 360 for n in itertools.count())


class ShotMaker:
    """Makes the shots of one scan in their order, since the spoiling changes from each to the next."""

    def __init__(self, model: Playable, parts: Parts) -> None:
        self._model, self._parts, self._phases = model, parts, spoiling_phases()
        self._tilts = itertools.cycle(_CRUSHER_TILTS)
        self._flips = np.ravel(np.asarray(model.flip_deg, float))
        self._shots_us = [self._us(shot.tr_ms)[0] for shot in model.shots()]
        self._times_us = {
            name: self._us(value) for name, value in vars(model).items() if name.endswith("_ms")
        }

    def shot(self, kind: int, lines: Lines) -> list[Block]:
        """One repetition of `model.shots()[kind]`."""
        model = self._model
        if isinstance(model, SpinEchoes):
            timeline = self._spin_echoes(model, kind, lines)
        elif isinstance(model, SPGR):
            timeline, te_us = Timeline(self._parts.excitation), self._times_us["te_ms"]
            labels = [lines.get(echo) for echo in range(len(te_us))]
            self._gradient_echoes(timeline, 0, self._flips[kind], next(self._phases), labels, te_us)
        elif isinstance(model, MRF):
            timeline = self._fingerprinting(model, lines)
        else:
            timeline = self._blocks(model, lines)
        return timeline.finished(self._shots_us[kind])

    def reference(self, labels: Labels) -> list[Block]:
        """One line of a quick gradient-echo scan for the coil maps."""
        parts, timeline = self._parts, Timeline(self._parts.excitation)
        self._gradient_echoes(timeline, 0, REFERENCE_FLIP_DEG, next(self._phases), [labels])
        return timeline.finished(first_echo_us(parts) + after_echo_us(parts) + parts.excitation.lead_us)

    def _us(self, times_ms: ArrayLike) -> list[int]:
        step = int(self._parts.scanner.gradient_raster_us)
        return (np.round(np.ravel(np.asarray(times_ms, float)) * 1000 / step).astype(int) * step).tolist()

    def _invert(self, timeline: Timeline, time_us: int) -> None:
        timeline.pulse_at(time_us, Pulse(self._parts.inversion, 180.0))
        timeline.add(self._parts.long_spoiler)

    def _spin_echoes(self, model: SpinEchoes, kind: int, lines: Lines) -> Timeline:
        """A CPMG train: the refocusing pulses are 90° out of phase, and all intervals have equal areas."""
        parts, (esp_us,), start_us = self._parts, self._times_us["esp_ms"], 0
        assert parts.refocusing is not None
        timeline = Timeline(parts.inversion if isinstance(model, IPFSE) else parts.excitation)
        if isinstance(model, IPFSE):
            self._invert(timeline, 0)
            start_us = self._times_us["ti_ms"][kind]
        timeline.pulse_at(start_us, Pulse(parts.excitation, 90.0))
        tilt = next(self._tilts) * parts.y_cycle
        first_z = parts.slice_crusher + parts.excitation.rephasing_area
        timeline.add(parts.lobes(parts.prephase_us, parts.crusher + parts.half_readout, tilt, first_z))
        for echo, flip_deg in enumerate(np.broadcast_to(self._flips, model.etl).tolist()):
            echo_us, (ky, kz) = start_us + (echo + 1) * esp_us, parts.position_of(lines.get(echo))
            timeline.pulse_at(echo_us - esp_us // 2, Pulse(parts.refocusing, flip_deg, 90.0))
            timeline.wait_until(echo_us - parts.readout_us // 2 - parts.crush_us)
            timeline.add(parts.lobes(parts.crush_us, parts.crusher, tilt + ky, parts.slice_crusher + kz))
            timeline.add(parts.read(lines.get(echo)))
            timeline.add(parts.lobes(parts.crush_us, parts.crusher, tilt - ky, parts.slice_crusher - kz))
        timeline.add(parts.long_spoiler)
        return timeline

    def _gradient_echoes(
        self,
        timeline: Timeline,
        time_us: int,
        flip_deg: float,
        phase_deg: float,
        lines: Sequence[Labels | None],
        te_us: Sequence[int] | None = None,
    ) -> None:
        """One pulse, its echoes and its spoiler. All lines are read in one direction, by default at once."""
        parts = self._parts
        timeline.pulse_at(time_us, Pulse(parts.excitation, max(flip_deg, _SMALLEST_FLIP_DEG), phase_deg))
        # Where the last gradient has left the spins, with k = kx + i·ky; and the time for the next.
        k, kz, lobe_us = 0j, -parts.excitation.rephasing_area, parts.encode_us
        for labels, echo_us in zip(lines, te_us or [first_echo_us(parts)], strict=True):
            start, end, to_z = parts.course_of(labels)
            timeline.wait_until(time_us + echo_us - parts.readout_us // 2 - lobe_us)
            timeline.add(parts.lobes(lobe_us, (start - k).real, (start - k).imag, to_z - kz))
            timeline.add(parts.read(labels, phase_deg))
            k, kz, lobe_us = end, to_z, parts.flyback_us
        timeline.add(parts.lobes(parts.spoil_us, parts.crusher + (parts.half_readout - k.real), -k.imag, -kz))

    def _fingerprinting(self, model: MRF, lines: Lines) -> Timeline:
        """FISP: all pulses have one phase, so that their echoes add up."""
        timeline, (time_us,) = Timeline(self._parts.inversion), self._times_us["ti_ms"]
        self._invert(timeline, 0)
        for place, tr_us in enumerate(np.broadcast_to(self._times_us["tr_ms"], model.etl).tolist()):
            self._gradient_echoes(timeline, time_us, self._flips[place], 0.0, [lines.get(place)])
            time_us += tr_us
        return timeline

    def _blocks(self, model: Blocks, lines: Lines) -> Timeline:
        (esp_us,), flips = self._times_us["esp_ms"], np.broadcast_to(self._flips, model.contrasts)
        timeline = Timeline(self._parts.tipping if isinstance(model, QALAS) else self._parts.inversion)

        def play(block: int, start_us: int) -> None:
            for line in range(model.lines):
                labels, phase_deg = [lines.get(block * model.lines + line)], next(self._phases)
                self._gradient_echoes(timeline, start_us + line * esp_us, flips[block], phase_deg, labels)

        inversion_us, first_block = 0, 0
        if isinstance(model, QALAS):
            (end_us,), (delay_us,) = self._times_us["t2_prep_ms"], self._times_us["delay_ms"]
            self._prepare_t2(timeline, end_us)
            play(0, end_us + self._us(AFTER_T2_PREPARATION_MS)[0])
            inversion_us, first_block = end_us + delay_us, 1
        self._invert(timeline, inversion_us)
        for block, ti_us in enumerate(self._times_us["ti_ms"], first_block):
            play(block, inversion_us + ti_us - model.centre * esp_us)
        return timeline

    def _prepare_t2(self, timeline: Timeline, duration_us: int) -> None:
        parts = self._parts
        timeline.pulse_at(0, Pulse(parts.tipping, 90.0))
        for quarter in (1, 3):
            timeline.pulse_at(quarter * duration_us // 4, Pulse(parts.turning, 180.0, 90.0))
        timeline.pulse_at(duration_us, Pulse(parts.tipping, 90.0, 180.0))
        timeline.add(parts.long_spoiler)
