"""The tones of a scan's gradients in the bands where a gradient coil resonates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .events import Block
from .setup import BAND_RANGE_HZ
from .stretches import edges_of, gradients_at

# A tone is what lasts for about this long. The window tells tones apart that differ by 20 Hz.
_WINDOW_US, _STEP_US, _PADDED = 100_000, 50, 8000
_MOST_WINDOWS = 400
# Every band holds some harmonic of a repeated readout, and no vendor publishes how much it may. This share of
# the strongest tone is our own choice.
_STRONG = 1 / 3


class Tone(NamedTuple):
    """The strongest in a band, of all axes together. `share` is its amplitude over the strongest of all."""

    band_hz: tuple[float, float]
    frequency_hz: float
    amplitude_mt_m: float
    share: float


def tones_in(
    blocks: list[Block], hardest: Int[np.ndarray, " m"], bands_hz: Sequence[tuple[float, float]]
) -> tuple[Tone, ...]:
    """Over windows at the hardest blocks, and others that are spread over the scan."""
    if not bands_hz:
        return ()
    edges_us, hop_us = edges_of(blocks), _WINDOW_US // 4
    busy = np.unique(edges_us[[i for i, block in enumerate(blocks) if any(block.gradients)]] // hop_us)
    # At random, so as not to fall in step with the shots.
    spread = np.random.default_rng(0).permutation(busy)[:_MOST_WINDOWS]
    times_us, window = np.arange(0, _WINDOW_US, _STEP_US), np.hanning(_WINDOW_US // _STEP_US)
    frequencies = np.fft.rfftfreq(_PADDED, _STEP_US / 1e6)
    amplitudes = np.zeros(len(frequencies))
    for start_us in np.union1d(spread, edges_us[hardest] // hop_us) * hop_us - _WINDOW_US // 2:
        first, last = np.searchsorted(edges_us, [start_us, start_us + _WINDOW_US], side="right")
        first = max(first - 1, 0)
        gradients = gradients_at(blocks[first:last], start_us + times_us - edges_us[first])
        gradients -= np.average(gradients, 1, window)[:, None]
        spectra = np.fft.rfft(gradients * window, _PADDED) * 2000 / window.sum()
        amplitudes = np.maximum(amplitudes, np.linalg.norm(spectra, axis=0))

    def strongest_in(low: float, high: float) -> int:
        return int(
            np.argmax(amplitudes * (np.abs(frequencies - frequencies.clip(low, high)) <= frequencies[1] / 2))
        )

    loudest, places = amplitudes[strongest_in(*BAND_RANGE_HZ)], [strongest_in(*band) for band in bands_hz]
    return tuple(
        Tone(band, float(frequencies[place]), float(amplitudes[place]), float(amplitudes[place] / loudest))
        for band, place in zip(bands_hz, places, strict=True)
    )


def tone_notes(tones: Sequence[Tone], is_spiral: bool) -> list[str]:
    remedy = "Change the spacing of the pulses or echoes, of which the tones are harmonics" + (
        ", or the spiral's length or its gradient limits." if is_spiral else ", or the bandwidth."
    )
    return [
        f"The gradients have a tone of {tone.amplitude_mt_m:.2g} mT/m at {tone.frequency_hz:.0f} Hz, in the "
        f"forbidden band from {tone.band_hz[0]:g} to {tone.band_hz[1]:g} Hz. That is {tone.share:.0%} of "
        f"their strongest, and may harm the coil. {remedy}"
        for tone in tones
        if tone.share >= _STRONG
    ]
