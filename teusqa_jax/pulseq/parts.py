"""The pulses, the readout and the gradient lobes from which all shots of one scan are made."""

import numpy as np

from ..models.interleaving import interleaving
from ..models.pulses import PulsedModel
from ..models.slice_profile import bandwidths_of
from ..models.timetables import DEPHASING_CYCLES, Kind
from ..sampling.patterns.ordering import counter_sizes
from . import readouts, waveforms
from .events import Adc, Block, Course, Labels, Shaped, Trapezoid, Waveform
from .layout import Layout
from .lobes import Lobes, long_lobe, shortest_lobes
from .setup import OVERSAMPLING, ScanSetup, on_raster
from .vendors import GE_SETTLING_US

REFERENCE_FLIP_DEG = 5.0
# In cycles across a 2D slice.
_SLICE_CRUSHER_CYCLES = 2
# Where slices share a TR, an inversion covers so many thicknesses: the tails of its own slice, and none of
# the next but one.
_INVERTED_SLICES = 1.7
# At full strength, after an inversion, a T2 preparation or an echo train.
_LONG_SPOILER_US = 3000
# Of the slew limit, for all axes together. Crushers stimulate less than prephasers, and set the echo spacing.
_CRUSHERS_SLEW = 1.1
# In Hz/m. All instances of a segment need the same events, so on GE this stands in for a gradient of zero.
_TOKEN = 1e-6


class Parts:
    """Areas are in cycles per metre. Each kind of lobe takes as long for every line as for the outermost.

    Attributes:
        refocusing: None for a gradient echo.
        crusher: The area along x on either side of a spin echo.
        dephasing: That from one gradient echo's pulse to the next.
        y_cycle: The area that dephases a voxel by one cycle along y.
        gap_us: The pause that the interpreter adds to a segment, on the raster.
        encode: The lobes from an excitation to its gradient echo.
        flyback: Those between two gradient echoes.
        spoil: Those after the last.
        prephase: Those from an excitation to its first refocusing pulse.
        crush: Those on either side of a spin echo.
    """

    def __init__(self, model: PulsedModel, layout: Layout, setup: ScanSetup, dwell_us: float) -> None:
        self.scanner = scanner = setup.scanner
        self.plane, self.directions, self._echoes = layout.plane, layout.directions, counter_sizes(model)[1]
        self.fov_m = [length / 1000 for length in setup.fov_mm]
        self.gap_us = round(scanner.segment_gap_us / scanner.gradient_raster_us) * int(
            scanner.gradient_raster_us
        )
        self.excitation, self.refocusing = _imaging_pulses(model, setup)
        self.inversion = waveforms.adiabatic(scanner, "inversion")
        if model.has_inversion and interleaving(model, setup.slices).slots.max() > 1:
            self.inversion = waveforms.selective_inversion(scanner, _INVERTED_SLICES * self.fov_m[2])
        # A T2 preparation. In a pair of adiabatic pulses, the second undoes the phase that the first leaves.
        self.tipping = waveforms.hard(scanner, 90.0, "preparation")
        self.turning = waveforms.adiabatic(scanner, "preparation")
        self.readout = readout = (
            readouts.line(setup, dwell_us, is_spoke=layout.directions is not None)
            if layout.spiral is None
            else readouts.spiral(setup, dwell_us, layout.spiral)
        )

        self.dephasing = DEPHASING_CYCLES * setup.readout / self.fov_m[0]
        self.crusher = self.dephasing - readout.reach
        self.y_cycle = self.plane[0] / self.fov_m[1]
        self.slice_crusher = _SLICE_CRUSHER_CYCLES / self.fov_m[2] if self.plane[1] == 1 else 0.0
        (ky, kz), rephasing = np.abs(self.position(0, 0)).tolist(), self.excitation.rephasing_area
        before, across = abs(readout.start), abs(readout.start) + readout.reach
        # What follows a spoiler may be a wait of changing length, or the end of a segment.
        least_us = on_raster(scanner, GE_SETTLING_US * bool(self.gap_us))
        if layout.directions is None:
            self.encode = shortest_lobes(scanner, before, ky, kz + abs(rephasing))
            self.flyback = shortest_lobes(scanner, across, 2 * ky, 2 * kz)
            self.spoil = shortest_lobes(scanner, abs(self.crusher), ky, kz, least_us=least_us)
        else:
            self.encode = shortest_lobes(scanner, before, before, kz + abs(rephasing), is_turned=True)
            self.flyback = shortest_lobes(scanner, across, across, 2 * kz, is_turned=True)
            # Every readout is spoiled to the same place in k-space, also one that ends on the other side.
            farthest = self.dephasing + readout.reach
            self.spoil = shortest_lobes(scanner, farthest, readout.reach, kz, least_us=least_us)
        self.prephase = shortest_lobes(
            scanner, self.dephasing, self.y_cycle, abs(self.slice_crusher + rephasing)
        )
        self.crush = shortest_lobes(
            scanner, abs(self.crusher), ky + self.y_cycle, self.slice_crusher + kz, together=_CRUSHERS_SLEW
        )
        long, area = long_lobe(scanner, on_raster(scanner, _LONG_SPOILER_US))
        # Along y, so that no sum of the spoilers along x brings back what it dephased.
        self.long_spoiler = self.lobes(long, y=area // self.y_cycle * self.y_cycle or area)

    def position(self, line: int, partition: int) -> tuple[float, float]:
        """(ky, kz) of these indices of the mask."""
        return (line - self.plane[0] // 2) / self.fov_m[1], (partition - self.plane[1] // 2) / self.fov_m[2]

    def position_of(self, labels: Labels | None) -> tuple[float, float]:
        """A readout that is not sampled stays at the centre."""
        return self.position(labels.line, labels.partition) if labels else (0.0, 0.0)

    def course_of(self, labels: Labels | None) -> tuple[complex, complex, float]:
        """Where a gradient echo's readout starts and ends, as kx + i·ky; and its kz."""
        (ky, kz), direction = self.position_of(labels), self._direction_of(labels)
        offset = 1j * ky if self.directions is None else 0
        return offset + self.readout.start * direction, offset + self.readout.end * direction, kz

    def lobes(self, timing: Lobes, x: float = 0.0, y: float = 0.0, z: float = 0.0) -> Block:
        """Gradients with these areas."""
        duration_us = timing.duration_us
        gx, gy, gz = (
            self._played(Trapezoid(1e6 * area / (duration_us - ramp_us), ramp_us, duration_us - 2 * ramp_us))
            if ramp_us
            else None
            for area, ramp_us in zip((x, y, z), timing.ramps_us, strict=True)
        )
        return Block(duration_us, (gx, gy, gz))

    def read(self, labels: Labels | None, phase_deg: float = 0.0) -> Block:
        """The readout gradient, which is played even where there is no line to sample."""
        sampling = Adc(self.readout, phase_deg, labels) if labels else None
        gradient, direction = self.readout.gradient, self._direction_of(labels)
        if isinstance(gradient, Course):
            turned = Shaped(gradient, direction), Shaped(gradient, -1j * direction), None
            return Block(self.readout.duration_us, turned, sampling=sampling)
        gx, gy = (
            self._played(gradient._replace(amplitude=share * gradient.amplitude))
            for share in (direction.real, direction.imag)
        )
        return Block(
            self.readout.duration_us, (gx, None if self.directions is None else gy, None), sampling=sampling
        )

    def _played(self, gradient: Trapezoid) -> Trapezoid | None:
        if gradient.amplitude:
            return gradient
        return gradient._replace(amplitude=_TOKEN) if self.gap_us else None

    def _direction_of(self, labels: Labels | None) -> complex:
        if self.directions is None or labels is None:
            return 1 + 0j
        return complex(self.directions[labels.set * self._echoes + labels.echo, labels.line])


def bandwidth_of(setup: ScanSetup, dwell_us: float) -> float:
    """In Hz per voxel."""
    return 1e6 / (dwell_us * OVERSAMPLING * setup.readout)


def _imaging_pulses(model: PulsedModel, setup: ScanSetup) -> tuple[Waveform, Waveform | None]:
    """The excitation and the refocusing pulse, each for its largest angle."""
    kind = Kind.REFOCUSING if model.has_refocusing else Kind.EXCITATION
    scanner, largest = setup.scanner, float(np.max(np.asarray(model._timetable().angles(kind))))
    tip_deg = 90.0 if model.has_refocusing else max(largest, REFERENCE_FLIP_DEG)
    if model.pulses is None or model.pulses.shapes is None:
        excitation = waveforms.hard(scanner, tip_deg, "excitation")
        return excitation, waveforms.hard(scanner, largest, "refocusing") if model.has_refocusing else None
    shapes, thickness_m = model.pulses.shapes, setup.fov_mm[2] / 1000
    cycles = bandwidths_of(*shapes)
    excitation = waveforms.selective(scanner, tip_deg, "excitation", shapes[0], cycles[0] / thickness_m)
    if not model.has_refocusing:
        return excitation, None
    width_m = thickness_m * model.pulses.refocusing_width
    return excitation, waveforms.selective(scanner, largest, "refocusing", shapes[1], cycles[1] / width_m)
