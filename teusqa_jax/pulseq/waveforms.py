"""The RF pulses: hard, slice-selective and adiabatic, each about as short as the scanner allows."""

import functools

import numpy as np
from jaxtyping import Inexact

from ..models.readout import GAMMA
from ..models.slice_profile import Shape
from .events import Trapezoid, Waveform
from .setup import Scanner, on_raster

# A shorter pulse would only need more power, as this one already covers ±1 kHz evenly.
_SHORTEST_US = 200
# A hyperbolic secant (Silver et al., Phys. Rev. A 1985, doi:10.1103/PhysRevA.31.2753) is
# peak·sech(βt)^(1 + iμ). It inverts fully once 2π·peak ≥ μβ, which is made to hold down to this share of B1.
_MU, _WEAKEST_B1 = 3.0, 0.8
# βt at its ends, where it has fallen to 1%.
_SECANT_END = 5.3


@functools.lru_cache(32)
def hard(scanner: Scanner, flip_deg: float, use: str) -> Waveform:
    """A rectangular pulse, for angles up to `flip_deg`."""
    duration_us = on_raster(scanner, max(_time_for(scanner, flip_deg), _SHORTEST_US), 2)
    return _padded(scanner, _scaled(scanner, (1.0,), duration_us, flip_deg), flip_deg, use, None)


@functools.lru_cache(32)
def selective(scanner: Scanner, flip_deg: float, use: str, shape: Shape, cycles_per_m: float) -> Waveform:
    """A shaped pulse, during which the slice gradient has the area `cycles_per_m`."""
    for_b1 = _time_for(scanner, flip_deg) * np.abs(shape).max() / abs(np.mean(shape))
    for_gradient = 1e9 * cycles_per_m / (GAMMA * scanner.max_gradient_mt_m)
    # The margin is for the area that a shape gains or loses on the raster.
    shortest_us = 1.02 * max(for_b1, for_gradient, 4 * _SHORTEST_US, len(shape) * scanner.rf_raster_us / 4)
    duration_us = on_raster(scanner, shortest_us, 2)
    amplitude = 1e6 * cycles_per_m / duration_us
    gradient = Trapezoid(amplitude, ramp_time(scanner, amplitude), duration_us)
    return _padded(scanner, _scaled(scanner, shape, duration_us, flip_deg), flip_deg, use, gradient)


@functools.lru_cache(32)
def adiabatic(scanner: Scanner, use: str) -> Waveform:
    """A hyperbolic secant, which turns Mz over whatever B1 is."""
    peak_hz = GAMMA * scanner.max_b1_ut / 1e6
    beta = 2 * np.pi * peak_hz * _WEAKEST_B1 / _MU
    count = on_raster(scanner, 2e6 * _SECANT_END / beta, 2) // int(scanner.rf_raster_us)
    secant = 1 / np.cosh(_SECANT_END * (2 * _midpoints(count) - 1))
    return _padded(scanner, peak_hz * secant ** (1 + 1j * _MU), 180.0, use, None)


def ramp_time(scanner: Scanner, amplitude: float) -> int:
    """The shortest, in µs, to a gradient of so many Hz/m."""
    return on_raster(scanner, 1e6 * abs(amplitude) / (GAMMA * scanner.max_slew_t_m_s))


def _time_for(scanner: Scanner, flip_deg: float) -> float:
    """The µs that the strongest field needs for this angle."""
    return 1e12 * flip_deg / 360 / (GAMMA * scanner.max_b1_ut)


def _midpoints(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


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
