"""Several slices in one TR: each one's shots are taken apart at their long waits, and merged in time."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from ..models.interleaving import Margins, interleaving
from .events import Block, Timeline
from .gaps import Playable, after_echo_us, first_echo_us, gaps_of
from .parts import Parts
from .setup import on_raster

# For what rounding to the raster moves.
_SLACK_MS = 0.05


def margins_of(model: Playable, parts: Parts) -> Margins:
    """What these pulses and gradients take; and no less than a prediction allows for, so that both agree."""
    before = parts.excitation.lead_us / 1000
    stated_te = np.max(np.asarray(model._timetable().shots[0].offset_ms, float))
    own = Margins(
        before_excitation=before,
        after_gradient_echo=after_echo_us(parts) / 1000 + max(first_echo_us(parts) / 1000 - stated_te, 0),
        after_spin_echo=float(np.asarray(gaps_of(parts).to_excitation)) - before,
        before_inversion=parts.inversion.lead_us / 1000,
        after_inversion=(parts.inversion.trail_us + parts.long_spoiler.duration_us + parts.gap_us) / 1000,
    )
    return Margins(*np.maximum(np.add(own, _SLACK_MS), Margins()).tolist())


def concatenation_notes(model: Playable, slices: int, played: Int[np.ndarray, " shots"]) -> list[str]:
    predicted = interleaving(model, slices).concatenations
    if np.array_equal(played, predicted):
        return []
    return [
        f"This scanner's pulses and gradients need {', '.join(map(str, played))} concatenations, where "
        f"predictions count {', '.join(map(str, predicted))}. Go by this file's time, or lengthen TR."
    ]


def interleaved(slices: Sequence[list[list[Block]]], step_us: float, parts: Parts) -> list[Block]:
    """From each slice's shots. The even slices come first, so that neighbours are far apart in time."""
    if len(slices) == 1:
        return [block for shot in slices[0] for block in shot]
    stretches, end_us = [], 0
    for place, shots in enumerate([*slices[::2], *slices[1::2]]):
        start_us = on_raster(parts.scanner, place * step_us)
        for shot in shots:
            stretches += [(start_us + time_us, blocks) for time_us, blocks in _busy_stretches(shot)]
            start_us += sum(block.duration_us for block in shot)
        end_us = end_us or start_us
    stretches.sort(key=lambda stretch: stretch[0])
    timeline = Timeline(parts.excitation, parts.gap_us)
    for time_us, blocks in stretches:
        timeline.segment_at(time_us - parts.excitation.lead_us, blocks)
    last_us = time_us + sum(block.duration_us for block in blocks) + parts.gap_us
    return timeline.finished(max(end_us, last_us))


def _busy_stretches(shot: list[Block]) -> Iterator[tuple[int, list[Block]]]:
    """Any inversion with its spoiler, and all from the first excitation on; each after its start."""
    first = next(
        i for i, block in enumerate(shot) if block.pulse and block.pulse.waveform.use == "excitation"
    )
    for time_us, blocks in ((0, shot[:first]), (sum(b.duration_us for b in shot[:first]), shot[first:])):
        while blocks and not (blocks[-1].pulse or blocks[-1].sampling or any(blocks[-1].gradients)):
            blocks = blocks[:-1]
        if blocks:
            yield time_us, blocks
