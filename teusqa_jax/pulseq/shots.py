"""The blocks of one shot: the pulses of its timetable, with their gradients and readouts."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike

from ..models.spgr import SPGR
from ..models.timetables import CRUSHER_TILTS, SPOILING_DEG, Kind, ShotTable
from .events import Block, Labels, Pulse, Timeline
from .gaps import Playable, after_echo_us, first_echo_us
from .parts import REFERENCE_FLIP_DEG, Parts

# By its place in the shot, the labels of each readout that is sampled. A dummy shot has none.
Lines = Mapping[int, Labels]
# Readers of Pulseq files count k-space from the last pulse, so a readout needs one even at an angle of zero.
_SMALLEST_FLIP_DEG = 1e-3


def spoiling_phases() -> Iterator[int]:
    """The phase of each pulse in turn, in degrees."""
    return (SPOILING_DEG * n * (n + 1) // 2 % 360 for n in itertools.count())


class ShotMaker:
    """Makes the shots of one slice in their order, since the spoiling changes from each to the next.

    Args:
        label: The slice's number, if there are several.
        slice_m: Its position along z.
    """

    def __init__(self, model: Playable, parts: Parts, label: int | None = None, slice_m: float = 0.0) -> None:
        self._label, self._slice_m = label, slice_m
        self._table, self._parts, self._phases = model._timetable(), parts, spoiling_phases()
        self._tilts = itertools.cycle(CRUSHER_TILTS)
        # Only SPGR states its echo times.
        self._te_us = self._us(model.te_ms) if isinstance(model, SPGR) else [first_echo_us(parts)]
        self._pulses = [self._pulses_of(shot) for shot in self._table.shots]

    def shot(self, kind: int, lines: Lines) -> list[Block]:
        """One repetition of `model.shots()[kind]`."""
        shot, pulses, parts = self._table.shots[kind], self._pulses[kind], self._parts
        timeline, (half_echo_us, *_) = Timeline(pulses[0][1].waveform, parts.gap_us), self._us(shot.echo_ms)
        lines = {place: own._replace(slice=self._label) for place, own in lines.items()}
        labels, tilt = map(lines.get, itertools.count()), next(self._tilts) * parts.y_cycle
        for (time_us, pulse), own, following in zip(pulses, shot.kind, [*shot.kind[1:], None], strict=True):
            if own == Kind.EXCITATION and following != Kind.REFOCUSING:
                phase_deg = next(self._phases) if self._table.is_rf_spoiled else 0.0
                echoes = [next(labels) for _ in self._te_us]
                self._gradient_echoes(timeline, time_us, pulse.flip_deg, phase_deg, echoes, self._te_us)
                continue
            timeline.pulse_at(time_us, pulse)
            if own == Kind.EXCITATION:
                first_z = parts.slice_crusher + parts.excitation.rephasing_area
                timeline.add(parts.lobes(parts.prephase, parts.dephasing, tilt, first_z))
            elif own == Kind.REFOCUSING:
                self._spin_echo(timeline, time_us + half_echo_us, next(labels), tilt)
            if following not in (Kind.REFOCUSING, Kind.TURNING) and own != Kind.TURNING:
                timeline.add(parts.long_spoiler)
        return timeline.finished(self._us(shot.tr_ms)[0])

    def reference(self, labels: Labels) -> list[Block]:
        """One line of a quick gradient-echo scan for the coil maps."""
        parts, timeline = self._parts, Timeline(self._parts.excitation, self._parts.gap_us)
        self._gradient_echoes(
            timeline, 0, REFERENCE_FLIP_DEG, next(self._phases), [labels._replace(slice=self._label)]
        )
        return timeline.finished(first_echo_us(parts) + after_echo_us(parts) + parts.excitation.lead_us)

    def _us(self, times_ms: ArrayLike) -> list[int]:
        step = int(self._parts.scanner.gradient_raster_us)
        return (np.round(np.ravel(np.asarray(times_ms, float)) * 1000 / step).astype(int) * step).tolist()

    def _pulses_of(self, shot: ShotTable) -> list[tuple[int, Pulse]]:
        """Each with its time."""
        waveforms = {kind: getattr(self._parts, kind.name.lower()) for kind in Kind}
        angles = {kind: np.asarray(self._table.angles(kind), float).tolist() for kind in Kind}
        columns = self._us(shot.time_ms), shot.kind, shot.angle, shot.phase_deg.tolist()
        return [
            (time_us, Pulse(waveforms[kind], angles[kind][angle], phase_deg, self._slice_m))
            for time_us, kind, angle, phase_deg in zip(*columns, strict=True)
        ]

    def _spin_echo(self, timeline: Timeline, echo_us: int, labels: Labels | None, tilt: float) -> None:
        """All intervals of a train have equal areas."""
        parts, (ky, kz) = self._parts, self._parts.position_of(labels)
        timeline.wait_until(echo_us - parts.readout.echo_us - parts.crush.duration_us)
        timeline.add(parts.lobes(parts.crush, parts.crusher, tilt + ky, parts.slice_crusher + kz))
        timeline.add(parts.read(labels))
        timeline.add(parts.lobes(parts.crush, parts.crusher, tilt - ky, parts.slice_crusher - kz))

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
        timeline.pulse_at(
            time_us, Pulse(parts.excitation, max(flip_deg, _SMALLEST_FLIP_DEG), phase_deg, self._slice_m)
        )
        # Where the last gradient has left the spins, with k = kx + i·ky; and the timing of the next.
        k, kz, lobes = 0j, -parts.excitation.rephasing_area, parts.encode
        for labels, echo_us in zip(lines, te_us or [first_echo_us(parts)], strict=True):
            start, end, to_z = parts.course_of(labels)
            timeline.wait_until(time_us + echo_us - parts.readout.echo_us - lobes.duration_us)
            timeline.add(parts.lobes(lobes, (start - k).real, (start - k).imag, to_z - kz))
            timeline.add(parts.read(labels, phase_deg))
            k, kz, lobes = end, to_z, parts.flyback
        timeline.add(parts.lobes(parts.spoil, parts.dephasing - k.real, -k.imag, -kz))
