"""The pulses and gradients of one shot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..models.readout import GAMMA
from ..pulseq.events import Block
from ..pulseq.playback import Playback
from .canvas import new_axes

_ROWS = ("RF", "Gx", "Gy", "Gz", "ADC")
_READOUTS_IN_DETAIL = 3
# Of the distance between two rows.
_HEIGHT = 0.45

# Times in ms, and values in Hz or Hz/m.
Trace = tuple[np.ndarray, np.ndarray]


def shot_diagram(playback: Playback, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """The RF amplitude, the gradients and the sampling (ADC) of the first shot that reads the mask.

    Args:
        playback: From `io.write_pulseq`.
        axes: Two, for the whole shot and for its first readouts.

    Returns:
        The axes. Each row's label gives its peak.
    """
    whole, detail = new_axes(2) if axes is None else axes
    blocks = playback._first_shot
    edges_ms = np.cumsum([0, *(block.duration_us for block in blocks)]) / 1000
    traces = _traces(blocks, edges_ms)
    peaks = [float(np.abs(values).max()) for _, values in traces]
    labels = [f"RF\n{1e6 * peaks[0] / GAMMA:.3g} µT"]
    labels += [
        f"{name}\n{1e3 * peak / GAMMA:.3g} mT/m" for name, peak in zip(_ROWS[1:4], peaks[1:4], strict=True)
    ]
    for ax, title in (
        (whole, f"One shot of {type(playback.model).__name__}"),
        (detail, "Its first readouts"),
    ):
        for row, ((times, values), peak) in enumerate(zip(traces, peaks, strict=True)):
            heights = _HEIGHT * values / (peak or 1) - row
            ax.plot(times, heights, color=f"C{row}", linewidth=0.8)
            ax.fill_between(times, -row, heights, color=f"C{row}", alpha=0.25, linewidth=0)
        ax.set_yticks(-np.arange(len(_ROWS)), [*labels, _ROWS[-1]])
        ax.set(title=title, xlabel="time (ms)")

    sampled = [index for index, block in enumerate(blocks) if block.sampling][:_READOUTS_IN_DETAIL]
    excited = [
        i
        for i, block in enumerate(blocks[: sampled[0]])
        if block.pulse and block.pulse.waveform.use == "excitation"
    ]
    start, stop = edges_ms[excited[-1]], edges_ms[sampled[-1] + 2]
    detail.set_xlim(start - 0.02 * (stop - start), stop + 0.02 * (stop - start))
    detail.locator_params(axis="x", nbins=5)
    return [whole, detail]


def _traces(blocks: list[Block], edges_ms: np.ndarray) -> list[Trace]:
    pieces: list[list[Trace]] = [[(edges_ms[:1], np.zeros(1))] for _ in _ROWS]
    plateau = np.array([0, 1, 1, 0])
    for block, start_ms in zip(blocks, edges_ms, strict=False):
        if block.pulse:
            waveform, size = block.pulse.waveform, np.abs(block.pulse.samples)
            times_us = waveform.lead_us + waveform.duration_us * np.linspace(-0.5, 0.5, len(size))
            pieces[0].append((start_ms + np.pad(times_us, 1, "edge") / 1000, np.pad(size, 1)))
        for row, gradient in enumerate(block.gradients, 1):
            if gradient:
                times_us, amplitudes = gradient.corners()
                pieces[row].append((start_ms + times_us / 1000, amplitudes))
        if block.sampling:
            readout = block.sampling.readout
            times_us = readout.delay_us + readout.samples * readout.dwell_us * np.array([0, 0, 1, 1])
            pieces[-1].append((start_ms + times_us / 1000, plateau))
    end = edges_ms[-1:], np.zeros(1)
    return [
        (np.concatenate([t for t, _ in [*row, end]]), np.concatenate([v for _, v in [*row, end]]))
        for row in pieces
    ]
