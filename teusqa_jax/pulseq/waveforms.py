"""The RF pulses: hard, slice-selective and adiabatic, each about as short as the scanner allows."""

import functools
import math

import numpy as np
from jaxtyping import Inexact

from ..errors import InputError
from ..models.pulse_shapes import SHAPE_MARGIN, hard_us, secant_hz, secant_us, selective_us
from ..models.simulator.rf import spinor
from ..models.slice_profile import Shape
from .events import Trapezoid, Waveform
from .lobes import ramp_time, strongest
from .setup import Scanner, on_raster
from .vendors import MOST_SAMPLES

# A pulse from this length on is stored in steps of about `_LONG_DWELL_US`, as Pulseq's own examples store
# theirs.
_LONG_US, _LONG_DWELL_US = 4000, 10
# Inverted is an Mz below this.
_INVERTED = -0.9


@functools.lru_cache(32)
def hard(scanner: Scanner, flip_deg: float, use: str) -> Waveform:
    """A rectangular pulse, for angles up to `flip_deg`."""
    duration_us, count = _steps(scanner, float(hard_us(flip_deg, scanner.max_b1_ut)))
    return _padded(scanner, _scaled((1.0,), duration_us, count, flip_deg), duration_us, flip_deg, use)


@functools.lru_cache(32)
def selective(scanner: Scanner, flip_deg: float, use: str, shape: Shape, cycles_per_m: float) -> Waveform:
    """A shaped pulse, during which the slice gradient has the area `cycles_per_m`."""
    for_gradient = 1e6 * cycles_per_m / strongest(scanner)
    shortest_us = SHAPE_MARGIN * max(for_gradient, len(shape) * scanner.rf_raster_us / 4)
    duration_us, count = _steps(
        scanner, max(shortest_us, float(selective_us(flip_deg, shape, scanner.max_b1_ut)))
    )
    amplitude = 1e6 * cycles_per_m / duration_us
    gradient = Trapezoid(amplitude, ramp_time(scanner, amplitude), duration_us)
    samples = _scaled(shape, duration_us, count, flip_deg)
    return _padded(scanner, samples, duration_us, flip_deg, use, gradient)


@functools.lru_cache(32)
def adiabatic(scanner: Scanner, use: str) -> Waveform:
    """A hyperbolic secant, which turns Mz over whatever B1 is."""
    duration_us, count = _steps(scanner, secant_us(scanner.max_b1_ut))
    return _padded(scanner, secant_hz(scanner.max_b1_ut, count), duration_us, 180.0, use)


@functools.lru_cache(32)
def selective_inversion(scanner: Scanner, width_m: float) -> Waveform:
    """The same, with a gradient that confines its band to so wide a slab."""
    plain = adiabatic(scanner, "inversion")
    amplitude = inverted_band_hz(plain) / width_m
    if amplitude > strongest(scanner):
        raise InputError("The gradients are too weak to invert so thin a slice. Make the slices thicker.")
    gradient = Trapezoid(amplitude, ramp_time(scanner, amplitude), plain.duration_us)
    return _padded(scanner, plain.samples, plain.duration_us, 180.0, "inversion", gradient)


@functools.lru_cache(32)
def inverted_band_hz(secant: Waveform) -> float:
    """The full width over which it inverts at the nominal B1, by the Bloch equation."""
    turns = 2 * np.pi * secant.samples * secant.duration_us / 1e6 / len(secant.samples)
    # In cycles during the pulse, whatever its length. It sweeps over ±6.5.
    cycles = np.linspace(0, 8, 161)
    mz = 1 - 2 * np.abs(spinor(turns, cycles)[1]) ** 2
    edge = slice(last := int(np.argmax(mz > _INVERTED)) - 1, last + 2)
    return 2e6 * float(np.interp(_INVERTED, mz[edge], cycles[edge])) / secant.duration_us


def _steps(scanner: Scanner, shortest_us: float) -> tuple[int, int]:
    """A pulse's duration and its number of samples. Its centre lies on the gradients' raster."""
    dwell_us = int(scanner.rf_raster_us)
    if shortest_us >= _LONG_US:
        # The middle of each step must lie on the RF raster.
        dwell_us *= 2 * max(_LONG_DWELL_US // (2 * dwell_us), 1)
        dwell_us *= math.ceil(1.01 * shortest_us / dwell_us / MOST_SAMPLES)
    step_us = math.lcm(dwell_us, 2 * int(scanner.gradient_raster_us))
    duration_us = math.ceil(shortest_us / step_us - 1e-9) * step_us
    return duration_us, duration_us // dwell_us


def _scaled(shape: Shape, duration_us: int, count: int, flip_deg: float) -> np.ndarray:
    """In steps, as the model of the slice profile takes it."""
    area = np.interp(np.linspace(0, len(shape), count + 1), np.arange(len(shape) + 1), np.cumsum([0, *shape]))
    # Rounding keeps a constant pulse constant, which a file stores in a few numbers.
    return np.round(np.diff(area) / area[-1] * count, 9) * flip_deg / 360 * 1e6 / duration_us


def _padded(
    scanner: Scanner,
    samples: Inexact[np.ndarray, " n"],
    duration_us: int,
    flip_deg: float,
    use: str,
    gradient: Trapezoid | None = None,
) -> Waveform:
    ramp_us = gradient.ramp_us if gradient else 0
    before, after = (
        on_raster(scanner, max(pause, ramp_us)) for pause in (scanner.rf_dead_time_us, scanner.rf_ringdown_us)
    )
    gradient = gradient and gradient._replace(delay_us=before - ramp_us)
    half = duration_us // 2
    return Waveform(samples, flip_deg, use, duration_us, before + half, half + after, gradient)
