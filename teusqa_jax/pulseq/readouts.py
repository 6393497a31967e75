"""The gradient and the samples of one readout: a straight line, or a spiral."""

import math

import numpy as np
from jaxtyping import Complex

from ..errors import InputError
from ..models.readout import GAMMA
from ..sampling.patterns.spiral import SAMPLE_STEP
from .events import Course, Readout, Trapezoid
from .lobes import fastest, ramp_time, strongest
from .setup import OVERSAMPLING, ScanSetup, on_raster
from .vendors import MOST_SAMPLES

_SHORTEST_DWELL_US = 1.0


def dwell_for(setup: ScanSetup, bandwidth_hz: float) -> float:
    """The dwell time in µs, on its raster, that is nearest to this bandwidth per voxel."""
    step = setup.scanner.adc_raster_us
    return round(round(1e6 / (bandwidth_hz * OVERSAMPLING * setup.readout) / step) * step, 3)


def shortest_dwell(setup: ScanSetup) -> float:
    """In µs: that of the strongest readout gradient, on its raster."""
    step = setup.scanner.adc_raster_us
    for_gradient = 1e9 / (OVERSAMPLING * setup.fov_mm[0] * strongest(setup.scanner))
    return round(math.ceil(max(for_gradient, _SHORTEST_DWELL_US) / step) * step, 3)


def line(setup: ScanSetup, dwell_us: float, is_spoke: bool) -> Readout:
    """Along x."""
    scanner, samples = setup.scanner, OVERSAMPLING * setup.readout
    if dwell_us < shortest_dwell(setup):
        raise InputError(
            f"The scanner cannot read {setup.bandwidth_hz:g} Hz per voxel in this field of view. The highest "
            f"bandwidth is {math.floor(1e6 / (samples * shortest_dwell(setup)))} Hz."
        )
    amplitude = 1e9 / (OVERSAMPLING * setup.fov_mm[0] * dwell_us)
    ramp_us = max(ramp_time(scanner, amplitude), on_raster(scanner, scanner.adc_dead_time_us))
    flat_us, step = on_raster(scanner, samples * dwell_us, 2), int(scanner.rf_raster_us)
    delay_us = ramp_us + round((flat_us - samples * dwell_us) / 2 / step) * step
    gradient = Trapezoid(amplitude, ramp_us, flat_us)
    duration_us, half = gradient.duration_us, gradient.area / 2
    # A sample lies in the middle of its dwell time. A spoke starts earlier, to have one at k = 0.
    early = is_spoke * amplitude * dwell_us / 2e6
    return Readout(
        gradient,
        samples,
        dwell_us,
        delay_us,
        duration_us,
        duration_us // 2,
        -half - early,
        half - early,
        half,
    )


def spiral(setup: ScanSetup, dwell_us: float, lines: Complex[np.ndarray, " M"]) -> Readout:
    """The gradients that pass through these positions from rest, one in each dwell time, and ramp down."""
    from scipy.interpolate import CubicSpline

    scanner, step, samples = setup.scanner, int(setup.scanner.gradient_raster_us), len(lines)
    _require_samples(samples)
    # The first sample is the echo, and lies as near to the raster as the ADC's delay allows.
    echo_us = on_raster(scanner, max(scanner.adc_dead_time_us + dwell_us / 2, 2 * step))
    delay_us = math.ceil((echo_us - dwell_us / 2) / scanner.rf_raster_us - 1e-9) * int(scanner.rf_raster_us)
    times_us = delay_us + dwell_us * (np.arange(samples) + 0.5)
    k = lines * 1000 / setup.fov_mm[0]
    edges_us = np.arange(echo_us - step, on_raster(scanner, times_us[-1]) + 1, step)
    path = CubicSpline(times_us, k, bc_type=("clamped", "not-a-knot"))(np.maximum(edges_us, times_us[0]))
    gradient = 1e6 * np.diff(path) / step
    _require_within_limits(setup, gradient)

    # It takes as long for every spiral, so that the room for one does not depend on how it ends.
    ramp_us = ramp_time(scanner, strongest(scanner))
    # Readers of version 1.4 extrapolate the last two samples, so both are zero.
    down = gradient[-1] * np.append(np.linspace(1, 0, ramp_us // step + 1)[1:], 0)
    course = Course(np.concatenate([gradient, down]), step, echo_us - step)
    duration_us = max(
        course.delay_us + step * len(course.samples),
        on_raster(scanner, delay_us + samples * dwell_us + scanner.adc_dead_time_us),
    )
    reach = max(abs(k[-1]) + strongest(scanner) * (ramp_us / 2 + step) / 1e6, abs(course.area))
    return Readout(course, samples, dwell_us, delay_us, duration_us, echo_us, 0j, course.area, reach)


def _require_samples(samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"The spiral has {samples} samples, and the limit for a readout is {MOST_SAMPLES}. Use a shorter "
            "one (--interleaf-ms), and more interleaves."
        )
    if samples % SAMPLE_STEP:
        raise InputError(
            f"The spiral has {samples} samples, but some scanners take them only in fours. Leave out the "
            f"last {samples % SAMPLE_STEP}, or make it anew with the pattern spiral."
        )


def _require_within_limits(setup: ScanSetup, gradient: Complex[np.ndarray, " n"]) -> None:
    """Of both axes together, since the spiral is turned."""
    scanner = setup.scanner
    peak, slew = np.abs(gradient).max(), np.abs(np.diff(gradient)).max() / scanner.gradient_raster_us
    if peak > strongest(scanner) or slew > fastest(scanner):
        raise InputError(
            f"The spiral needs {1e3 * peak / GAMMA:.3g} mT/m and {1e6 * slew / GAMMA:.3g} T/m/s, which is "
            f"more than the scanner has. Make it with max_gradient_mt_m = {scanner.max_gradient_mt_m:g} and "
            f"max_slew_t_m_s = {scanner.max_slew_t_m_s:g}, for voxels of "
            f"{setup.fov_mm[0] / setup.readout:.3g} mm; or give it more time (--interleaf-ms)."
        )
