"""Map a function over many items, as many at once as the caller's memory budget allows."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

Item = TypeVar("Item")
Result = TypeVar("Result")

# What a batch may keep for its backward pass, however small the budget. With less, the loop's overhead rules.
_LEAST_GRADIENT_BYTES = 2**28
_WIDER = 256


class Batching(NamedTuple):
    """All that the core knows of the machine. The executor sets it, and no result depends on it.

    Attributes:
        budget_bytes: The memory that one batch may take. The default suits a processor's cache.
        is_wide: Whether even small items, such as coils, gain from being taken all at once.
        is_differentiated: Whether a gradient may follow, for which each batch keeps its intermediate values.
    """

    budget_bytes: float = 8 * 2**20
    is_wide: bool = False
    is_differentiated: bool = False

    def size(self, item_bytes: float, count: int) -> int:
        """How many of `count` items to take at once, when each needs `item_bytes`."""
        return int(max(1, min(count, self.budget_bytes // item_bytes)))


_batching = contextvars.ContextVar("batching", default=Batching())  # noqa: B039


def current_batching() -> Batching:
    return _batching.get()


@contextlib.contextmanager
def batched_as(batching: Batching) -> Iterator[None]:
    """Set the batching of what is traced inside."""
    token = _batching.set(batching)
    try:
        yield
    finally:
        _batching.reset(token)


def map_batched(function: Callable[[Item], Result], items: Item, item_bytes: float) -> Result:
    """Map over the leading axis of `items`, vectorising as many as fit in the budget."""
    return _in_batches(function, items, current_batching().size(item_bytes, _count(items)))


def map_small(function: Callable[[Item], Result], items: Item, item_bytes: float) -> Result:
    """`map_batched` if the batching is wide. Else one item at a time, so that no LAPACK call is batched."""
    return (
        map_batched(function, items, item_bytes)
        if current_batching().is_wide
        else _in_batches(function, items, 1)
    )


def map_in_groups(function: Callable[[Item], Result], items: Item, size: int) -> Result:
    """Iterate on about `size` items at once, so that few wait for the slowest."""
    return _in_batches(function, items, group_size(size, _count(items)))


def group_size(size: int, count: int) -> int:
    """How many of `count` items to take at once, where `size` suit a CPU. Wide batching takes more."""
    is_wide = current_batching().is_wide and not current_batching().is_differentiated
    return min(count, size * (_WIDER if is_wide else 1))


def map_for_gradient(function: Callable[[PyTree, Item], Result], shared: PyTree, items: Item) -> Result:
    """Map `function(shared, item)`, in batches that are sized by what one item keeps for its gradient."""
    first = jax.tree.map(lambda leaf: leaf[0], items)
    kept = jax.eval_shape(lambda: eqx.filter_vjp(function, shared, first)[1])
    item_bytes = 1 + sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kept))
    batching = Batching(max(current_batching().budget_bytes, _LEAST_GRADIENT_BYTES))
    return _in_batches(functools.partial(function, shared), items, batching.size(item_bytes, _count(items)))


def _in_batches(function: Callable[[Item], Result], items: Item, size: int) -> Result:
    count = _count(items)
    # A remainder would compile the function a second time, so take a divisor if one is near.
    size = next((near for near in range(size, size // 2, -1) if count % near == 0), size)
    if size < count and current_batching().is_differentiated:
        # The backward pass computes each batch again, so that its memory does not grow with the items.
        function = jax.checkpoint(functools.partial(function), prevent_cse=False)
    return jax.lax.map(function, items, batch_size=size if size > 1 else None)


def _count(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])
