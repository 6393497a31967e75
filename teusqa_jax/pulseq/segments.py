"""The segments of a file for GE. Its interpreter stores the first of each TRID, and replays that.

From one instance to the next, only amplitudes, phases and the length of plain waits may change. So dummy
shots, echo trains that skip other echoes, and spirals at other angles each get a TRID of their own.
"""

from collections.abc import Hashable

from .events import Block, Gradient, Trapezoid

# A wait that the hardware sets anew for each instance needs some time for that.
_SHORTEST_CHANGING_US = 100
# The interpreter's memory is not published. Its examples have a few segments.
_MANY = 100


def segment_ids(blocks: list[Block]) -> dict[int, int]:
    """The TRID of each segment, from 1 up, by the index of its first block. Empty without gaps."""
    known: dict[Hashable, int] = {}
    ids, start = {}, 0
    for end in (index for index, block in enumerate(blocks) if block.is_gap):
        forms = [_form(block) for block in blocks[start:end]]
        # Only the wait after the spoiler is far enough from pulses and samples to change.
        last = blocks[end - 1]
        if last == Block(last.duration_us) and last.duration_us >= _SHORTEST_CHANGING_US:
            forms[-1] = "wait"
        ids[start], start = known.setdefault(tuple(forms), len(known) + 1), end + 1
    return ids


def segment_notes(count: int, is_spiral: bool) -> list[str]:
    if count <= _MANY:
        return []
    cause, remedy = (
        ("each angle of a spiral is one", "Use fewer interleaves or contrasts, or spokes")
        if is_spiral
        else ("each choice of echoes that a train samples is one", "Give the echoes equally many lines")
    )
    return [
        f"The file has {count} different segments, as {cause}. GE's interpreter holds them all in its "
        f"waveform memory, and may run out of it. {remedy}, if it does."
    ]


def _form(block: Block) -> Hashable:
    """All but what may change."""
    waveform = block.pulse.waveform if block.pulse else None
    return block.duration_us, waveform, block.sampling is None, *map(_shape, block.gradients)


def _shape(gradient: Gradient | None) -> Hashable:
    return gradient[1:] if isinstance(gradient, Trapezoid) else gradient
