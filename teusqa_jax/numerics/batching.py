"""Compile a function, and run it over many items in bounded memory or over many devices."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .devices import working_devices

Item = TypeVar("Item")
Result = TypeVar("Result")

# A CPU gains nothing from a batch that outgrows its cache; an accelerator wants all it can hold.
_CPU_BATCH_BYTES = 8 * 2**20
# The sizes of items are estimates, and the caller has arrays of its own.
_DEVICE_MEMORY_SHARE = 0.25


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit`, with full-precision matrix products where a GPU would use TF32."""

    @functools.wraps(function)
    def precise(*args: object, **kwargs: object) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return eqx.filter_jit(precise)


def stacked(items: Sequence[Item]) -> Item:
    """Items of one structure as one, whose arrays have a new first axis. It runs on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def unstacked(batch: Item) -> list[Item]:
    """The reverse of `stacked`."""
    return [jax.tree.map(lambda leaf, at=at: leaf[at], batch) for at in range(_count(batch))]


def batch_size(item_bytes: float, count: int) -> int:
    """How many of `count` items to work on at once, when each needs `item_bytes`."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    budget = _DEVICE_MEMORY_SHARE * limit if limit else _CPU_BATCH_BYTES
    return int(max(1, min(count, budget // item_bytes)))


def map_batched(function: Callable[[Item], Result], items: Item, item_bytes: float) -> Result:
    """Map over the leading axis of `items`, vectorising as many as fit in memory."""
    count = _count(items)
    size = batch_size(item_bytes, count)
    # A remainder would compile the function a second time, so take a divisor if one is near.
    size = next((near for near in range(size, size // 2, -1) if count % near == 0), size)
    return jax.lax.map(function, items, batch_size=size if size > 1 else None)


def items_per_round(item_bytes: float, count: int) -> int:
    """How many items one call of `map_over_devices` should take to keep every device busy."""
    devices = len(working_devices())
    return devices * batch_size(item_bytes, -(-count // devices))


def map_over_devices(
    function: Callable[..., Result], items: Sequence[PyTree], *shared: object, size: int | None = None
) -> list[Result]:
    """`function(item, *shared)` for each item, over all devices of all hosts, with NumPy arrays as results.

    Every host passes the same values and receives all results.

    Args:
        function: It must be defined at module level, so that its compiled code is found again.
        size: The items are padded to this many, so that a last, short round reuses the compiled code. By
            default it is the next multiple of the device count.
    """
    mesh = Mesh(np.array(working_devices()), ("items",))
    size = size or -(-len(items) // mesh.size) * mesh.size
    split = NamedSharding(mesh, PartitionSpec("items"))
    replicated = NamedSharding(mesh, PartitionSpec())

    def placed(tree: PyTree, sharding: NamedSharding) -> PyTree:
        def place(leaf: np.ndarray) -> jax.Array:
            host = np.asarray(leaf)
            return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

        return jax.tree.map(place, tree)

    padded = stacked([*items, *[items[-1]] * (size - len(items))])
    arrays, static = eqx.partition(shared, eqx.is_array)
    results = _run_sharded(function, mesh, placed(padded, split), placed(arrays, replicated), static)
    return unstacked(jax.tree.map(np.asarray, results))[: len(items)]


@compiled
def _run_sharded(
    function: Callable[..., Result], mesh: Mesh, items: PyTree, arrays: PyTree, static: PyTree
) -> Result:
    def on_device(local_items: PyTree, arrays: PyTree) -> Result:
        def one(item: PyTree) -> Result:
            return function(item, *eqx.combine(arrays, static))

        # Vectorising turns branches into selects that compute both sides, and makes an item's rounding
        # depend on its batch. Only an accelerator gains enough from it.
        in_turn = mesh.devices.flat[0].platform == "cpu" or _count(local_items) == 1
        return jax.lax.map(one, local_items) if in_turn else jax.vmap(one)(local_items)

    split, replicated = PartitionSpec("items"), PartitionSpec()
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, replicated), out_specs=split, check_vma=False
    )(items, arrays)
    if jax.process_count() == 1:
        return results
    # A host can read only what lies on its own devices.
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, replicated))


def _count(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])
