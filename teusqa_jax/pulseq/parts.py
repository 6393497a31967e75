"""The pulses, the readout and the gradient lobes from which all shots of one scan are made."""

import math

import numpy as np

from ..errors import InputError
from ..models.pulses import PulsedModel
from ..models.readout import GAMMA
from ..models.slice_profile import bandwidths_of
from ..models.timetables import DEPHASING_CYCLES
from ..sampling.patterns.ordering import counter_sizes
from . import waveforms
from .events import Adc, Block, Labels, Readout, Trapezoid, Waveform
from .layout import Layout
from .setup import OVERSAMPLING, Scanner, ScanSetup, on_raster

REFERENCE_FLIP_DEG = 5.0
# In cycles across a 2D slice.
_SLICE_CRUSHER_CYCLES = 2
# At full strength, after an inversion, a T2 preparation or an echo train.
_LONG_SPOILER_US = 3000
_SHORTEST_DWELL_US = 1.0


class Parts:
    """Areas are in cycles per metre. Each kind of lobe takes as long for every line as for the outermost.

    Attributes:
        refocusing: None for a gradient echo.
        crusher: The area along x on either side of a spin echo, and after the last gradient echo.
        y_cycle: The area that dephases a voxel by one cycle along y.
        encode_us: The lobes from an excitation to its gradient echo.
        flyback_us: Those between two gradient echoes.
        spoil_us: Those after the last.
        prephase_us: Those from an excitation to its first refocusing pulse.
        crush_us: Those on either side of a spin echo.
    """

    def __init__(self, model: PulsedModel, layout: Layout, setup: ScanSetup, dwell_us: float) -> None:
        self.scanner, plane = setup.scanner, layout.plane
        self.plane, self.spokes, self._echoes = plane, layout.spokes, counter_sizes(model)[1]
        self.fov_m = [length / 1000 for length in setup.fov_mm]
        self.excitation, self.refocusing = _imaging_pulses(model, setup)
        self.inversion = waveforms.adiabatic(self.scanner, "inversion")
        # A T2 preparation. In a pair of adiabatic pulses, the second undoes the phase that the first leaves.
        self.tipping = waveforms.hard(self.scanner, 90.0, "preparation")
        self.turning = waveforms.adiabatic(self.scanner, "preparation")
        self.readout = _readout(setup, dwell_us)
        self.readout_us, self.half_readout = self.readout.gradient.duration_us, self.readout.gradient.area / 2

        self.crusher = DEPHASING_CYCLES * setup.readout / self.fov_m[0] - self.half_readout
        self.y_cycle = plane[0] / self.fov_m[1]
        self.slice_crusher = _SLICE_CRUSHER_CYCLES / self.fov_m[2] if plane[1] == 1 else 0.0
        edge, rephasing = max(map(abs, self.position(0, 0))), self.excitation.rephasing_area
        # A sample lies in the middle of its dwell time. A spoke starts earlier, to have one at k = 0.
        self._early = 0.0 if self.spokes is None else 0.5 / (OVERSAMPLING * self.fov_m[0])
        self.encode_us = self._time_for(self.half_readout + self._early, edge, rephasing)
        self.flyback_us = self._time_for(2 * self.half_readout, 2 * edge)
        # Every spoke is spoiled to the same place in k-space, also one that ends on the other side.
        self.spoil_us = self._time_for(self.crusher + 2 * self.half_readout * (self.spokes is not None), edge)
        self.prephase_us = self._time_for(
            self.half_readout + self.crusher, self.y_cycle, self.slice_crusher + rephasing
        )
        self.crush_us = self._time_for(self.crusher, edge + self.y_cycle, self.slice_crusher)
        long_us = on_raster(self.scanner, _LONG_SPOILER_US)
        area = self._largest_area(long_us)
        # Along y, so that no sum of the spoilers along x brings back what it dephased.
        self.long_spoiler = self.lobes(long_us, y=area // self.y_cycle * self.y_cycle or area)

    def position(self, line: int, partition: int) -> tuple[float, float]:
        """(ky, kz) of these indices of the mask."""
        return (line - self.plane[0] // 2) / self.fov_m[1], (partition - self.plane[1] // 2) / self.fov_m[2]

    def position_of(self, labels: Labels | None) -> tuple[float, float]:
        """A readout that is not sampled stays at the centre."""
        return self.position(labels.line, labels.partition) if labels else (0.0, 0.0)

    def course_of(self, labels: Labels | None) -> tuple[complex, complex, float]:
        """Where a gradient echo's readout starts and ends, as kx + i·ky; and its kz."""
        (ky, kz), direction = self.position_of(labels), self._direction_of(labels)
        middle = 1j * ky if self.spokes is None else -self._early * direction
        return middle - self.half_readout * direction, middle + self.half_readout * direction, kz

    def lobes(self, duration_us: int, x: float = 0.0, y: float = 0.0, z: float = 0.0) -> Block:
        """Gradients with these areas."""
        ramp_us = self._ramp_within(duration_us)
        gx, gy, gz = (
            Trapezoid(1e6 * area / (duration_us - ramp_us), ramp_us, duration_us - 2 * ramp_us)
            if area
            else None
            for area in (x, y, z)
        )
        return Block(duration_us, (gx, gy, gz))

    def read(self, labels: Labels | None, phase_deg: float = 0.0) -> Block:
        """The readout gradient, which is played even where there is no line to sample."""
        sampling = Adc(self.readout, phase_deg, labels) if labels else None
        gradient, direction = self.readout.gradient, self._direction_of(labels)
        gx, gy = (
            gradient._replace(amplitude=share * gradient.amplitude) if share else None
            for share in (direction.real, direction.imag)
        )
        return Block(self.readout_us, (gx, gy, None), sampling=sampling)

    def _direction_of(self, labels: Labels | None) -> complex:
        if self.spokes is None or labels is None:
            return 1 + 0j
        return complex(self.spokes[labels.set * self._echoes + labels.echo, labels.line])

    def _ramp_within(self, duration_us: int) -> int:
        step = int(self.scanner.gradient_raster_us)
        return min(
            waveforms.ramp_time(self.scanner, _strongest(self.scanner)), duration_us // (2 * step) * step
        )

    def _largest_area(self, duration_us: int) -> float:
        ramp_us = self._ramp_within(duration_us)
        amplitude = min(_strongest(self.scanner), GAMMA * self.scanner.max_slew_t_m_s * ramp_us / 1e6)
        return amplitude * (duration_us - ramp_us) / 1e6

    def _time_for(self, *areas: float) -> int:
        """The shortest lobe that can have any of these areas."""
        area = max(map(abs, areas))
        duration_us = on_raster(self.scanner, 1e6 * area / _strongest(self.scanner))
        while self._largest_area(duration_us) < area:
            duration_us += int(self.scanner.gradient_raster_us)
        return duration_us


def dwell_for(setup: ScanSetup, bandwidth_hz: float) -> float:
    """The dwell time in µs, on its raster, that is nearest to this bandwidth per voxel."""
    step = setup.scanner.adc_raster_us
    return round(round(1e6 / (bandwidth_hz * OVERSAMPLING * setup.readout) / step) * step, 3)


def shortest_dwell(setup: ScanSetup) -> float:
    """In µs: that of the strongest readout gradient, on its raster."""
    step, for_gradient = (
        setup.scanner.adc_raster_us,
        1e9 / (OVERSAMPLING * setup.fov_mm[0] * _strongest(setup.scanner)),
    )
    return round(math.ceil(max(for_gradient, _SHORTEST_DWELL_US) / step) * step, 3)


def bandwidth_of(setup: ScanSetup, dwell_us: float) -> float:
    """In Hz per voxel."""
    return 1e6 / (dwell_us * OVERSAMPLING * setup.readout)


def _strongest(scanner: Scanner) -> float:
    return GAMMA * scanner.max_gradient_mt_m / 1000


def _readout(setup: ScanSetup, dwell_us: float) -> Readout:
    scanner, samples = setup.scanner, OVERSAMPLING * setup.readout
    if dwell_us < shortest_dwell(setup):
        raise InputError(
            f"The scanner cannot read {setup.bandwidth_hz:g} Hz per voxel in this field of view. The highest "
            f"bandwidth is {math.floor(bandwidth_of(setup, shortest_dwell(setup)))} Hz."
        )
    amplitude = 1e9 / (OVERSAMPLING * setup.fov_mm[0] * dwell_us)
    ramp_us = max(waveforms.ramp_time(scanner, amplitude), on_raster(scanner, scanner.adc_dead_time_us))
    flat_us, step = on_raster(scanner, samples * dwell_us, 2), int(scanner.rf_raster_us)
    delay_us = ramp_us + round((flat_us - samples * dwell_us) / 2 / step) * step
    return Readout(Trapezoid(amplitude, ramp_us, flat_us), samples, dwell_us, delay_us)


def _imaging_pulses(model: PulsedModel, setup: ScanSetup) -> tuple[Waveform, Waveform | None]:
    """The excitation and the refocusing pulse, each for its largest angle."""
    scanner, largest = setup.scanner, float(np.max(np.asarray(model.flip_deg)))  # type: ignore[attr-defined]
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
