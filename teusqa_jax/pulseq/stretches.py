"""The stretches of a scan that are hardest on nerves and coils, which spare its checks the rest."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from ..models.readout import GAMMA
from .events import Block

# The blocks whose gradients add up in a nerve: one, and those just before it.
RUN = 3
_DIRECTIONS = 256
# A wait counts in these steps, up to a length after which little is left of what came before.
_WAIT_STEP_US, _LONG_WAIT_US = 500, 2000


def hardest_blocks(blocks: list[Block]) -> Int[np.ndarray, " n"]:
    """The indices at which the hardest runs of blocks end.

    Runs of one timing differ only in their amplitudes, in which stimulation and spectrum are convex. So those
    are highest for a run that lies farthest out in some direction.
    """
    amplitudes = np.zeros((len(blocks) + RUN - 1, 3))
    timings, alike = [0] * (RUN - 1), defaultdict(list)
    for index, block in enumerate(blocks):
        if any(block.gradients):
            amplitudes[index + RUN - 1] = [g.area / block.duration_us if g else 0 for g in block.gradients]
            timings.append(block.duration_us)
            alike[tuple(timings[-RUN:])].append(index)
        else:
            timings.append(-(min(block.duration_us, _LONG_WAIT_US) // _WAIT_STEP_US))
    directions, found = np.random.default_rng(0).standard_normal((_DIRECTIONS, 3 * RUN)), set()
    for indices in map(np.array, alike.values()):
        runs = amplitudes[indices[:, None] + np.arange(RUN)].reshape(len(indices), -1)
        found |= {int(indices[np.argmax(runs @ direction)]) for direction in directions}
    return np.array(sorted(found))


def edges_of(blocks: Iterable[Block]) -> Int[np.ndarray, " edges"]:
    """In µs, the start of each block and the end of the last."""
    return np.cumsum([0, *(block.duration_us for block in blocks)])


def gradients_at(blocks: list[Block], times_us: Float[np.ndarray, " n"]) -> Float[np.ndarray, "3 n"]:
    """In T/m, at these times from the start of the first block."""
    axes, edges_us = np.zeros((3, len(times_us))), edges_of(blocks)
    for axis in range(3):
        corners = [
            (start_us, *gradient.corners())
            for block, start_us in zip(blocks, edges_us, strict=False)
            if (gradient := block.gradients[axis])
        ]
        if corners:
            corners_us = np.concatenate([start_us + own_us for start_us, own_us, _ in corners])
            axes[axis] = np.interp(times_us, corners_us, np.concatenate([own for _, _, own in corners]))
    return axes / GAMMA
