"""The RF pulses: hard, slice-selective and adiabatic, each about as short as the scanner allows."""

import functools

import numpy as np
from jaxtyping import Inexact

from ..models.pulse_shapes import SHAPE_MARGIN, hard_us, secant_hz, secant_us, selective_us
from ..models.readout import GAMMA
from ..models.slice_profile import Shape
from .events import Trapezoid, Waveform
from .setup import Scanner, on_raster


@functools.lru_cache(32)
def hard(scanner: Scanner, flip_deg: float, use: str) -> Waveform:
    """A rectangular pulse, for angles up to `flip_deg`."""
    duration_us = on_raster(scanner, float(hard_us(flip_deg, scanner.max_b1_ut)), 2)
    return _padded(scanner, _scaled(scanner, (1.0,), duration_us, flip_deg), flip_deg, use, None)


@functools.lru_cache(32)
def selective(scanner: Scanner, flip_deg: float, use: str, shape: Shape, cycles_per_m: float) -> Waveform:
    """A shaped pulse, during which the slice gradient has the area `cycles_per_m`."""
    for_gradient = 1e9 * cycles_per_m / (GAMMA * scanner.max_gradient_mt_m)
    shortest_us = SHAPE_MARGIN * max(for_gradient, len(shape) * scanner.rf_raster_us / 4)
    duration_us = on_raster(
        scanner, max(shortest_us, float(selective_us(flip_deg, shape, scanner.max_b1_ut))), 2
    )
    amplitude = 1e6 * cycles_per_m / duration_us
    gradient = Trapezoid(amplitude, ramp_time(scanner, amplitude), duration_us)
    return _padded(scanner, _scaled(scanner, shape, duration_us, flip_deg), flip_deg, use, gradient)


@functools.lru_cache(32)
def adiabatic(scanner: Scanner, use: str) -> Waveform:
    """A hyperbolic secant, which turns Mz over whatever B1 is."""
    count = on_raster(scanner, secant_us(scanner.max_b1_ut), 2) // int(scanner.rf_raster_us)
    return _padded(scanner, secant_hz(scanner.max_b1_ut, count), 180.0, use, None)


def ramp_time(scanner: Scanner, amplitude: float) -> int:
    """The shortest, in µs, to a gradient of so many Hz/m."""
    return on_raster(scanner, 1e6 * abs(amplitude) / (GAMMA * scanner.max_slew_t_m_s))


def _scaled(scanner: Scanner, shape: Shape, duration_us: int, flip_deg: float) -> np.ndarray:
    """In steps, as the model of the slice profile takes it."""
    count = duration_us // int(scanner.rf_raster_us)
    area = np.interp(np.linspace(0, len(shape), count + 1), np.arange(len(shape) + 1), np.cumsum([0, *shape]))
    # Rounding keeps a constant pulse constant, which a file stores in a few numbers.
    return np.round(np.diff(area) / area[-1] * count, 9) * flip_deg / 360 * 1e6 / duration_us


def _padded(
    scanner: Scanner,
    samples: Inexact[np.ndarray, " n"],
    flip_deg: float,
    use: str,
    gradient: Trapezoid | None,
) -> Waveform:
    duration_us, ramp_us = len(samples) * int(scanner.rf_raster_us), gradient.ramp_us if gradient else 0
    before, after = (
        on_raster(scanner, max(pause, ramp_us)) for pause in (scanner.rf_dead_time_us, scanner.rf_ringdown_us)
    )
    gradient = gradient and gradient._replace(delay_us=before - ramp_us)
    half = duration_us // 2
    return Waveform(samples, flip_deg, use, duration_us, before + half, half + after, gradient)
