"""Work on many items of one shape, as many at once as the device gains from."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from . import devices

Item = TypeVar("Item")
Result = TypeVar("Result")

# A CPU gains nothing from a batch that outgrows its cache; an accelerator wants all it can hold.
_CPU_BATCH_BYTES = 8 * 2**20


def stacked(items: Sequence[Item]) -> Item:
    """Items of one structure as one, whose arrays have a new first axis. It runs on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def unstacked(batch: Item) -> list[Item]:
    """The reverse of `stacked`."""
    return [jax.tree.map(lambda leaf, at=at: leaf[at], batch) for at in range(_count(batch))]


def batch_size(item_bytes: float, count: int) -> int:
    """How many of `count` items to work on at once, when each needs `item_bytes`."""
    budget = devices.memory_budget() if devices.is_accelerator() else _CPU_BATCH_BYTES
    return int(max(1, min(count, budget // item_bytes)))


def map_batched(function: Callable[[Item], Result], items: Item, item_bytes: float) -> Result:
    """Map over the leading axis of `items`, vectorising as many as fit in memory."""
    count = _count(items)
    size = batch_size(item_bytes, count)
    # A remainder would compile the function a second time, so take a divisor if one is near.
    size = next((near for near in range(size, size // 2, -1) if count % near == 0), size)
    return jax.lax.map(function, items, batch_size=size if size > 1 else None)


def map_small(function: Callable[[Item], Result], items: Item, item_bytes: float) -> Result:
    """`map_batched` on an accelerator. A CPU takes one item at a time, so no LAPACK call is batched."""
    return (
        map_batched(function, items, item_bytes) if devices.is_accelerator() else jax.lax.map(function, items)
    )


def _count(batch: object) -> int:
    return len(jax.tree.leaves(batch)[0])
