"""Compile a function, and run it over many items in bounded memory or over many devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .devices import working_devices

Result = TypeVar("Result")

# A CPU gains nothing from a batch that outgrows its cache; an accelerator wants all it can hold.
_CPU_BATCH_BYTES = 8 * 2**20
_DEVICE_MEMORY_SHARE = 0.25


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit`, with full-precision matrix products where a GPU would use TF32."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return eqx.filter_jit(precise)


def batch_size(item_bytes: float, count: int) -> int:
    """How many of `count` items to work on at once, when each needs `item_bytes`."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    budget = _DEVICE_MEMORY_SHARE * limit if limit else _CPU_BATCH_BYTES
    return int(max(1, min(count, budget // item_bytes)))


def map_batched(function: Callable[[Any], Result], items: Any, item_bytes: float) -> Result:
    """Map over the leading axis of `items`, vectorising as many as fit in memory."""
    count = len(jax.tree.leaves(items)[0])
    size = batch_size(item_bytes, count)
    # A remainder would compile the function a second time, so take a divisor if one is near.
    size = next((near for near in range(size, size // 2, -1) if count % near == 0), size)
    return jax.lax.map(function, items, batch_size=size if size > 1 else None)


def round_size(item_bytes: float, count: int) -> int:
    """How many items one call of `spread` should take to keep every device busy."""
    devices = len(working_devices())
    return devices * batch_size(item_bytes, -(-count // devices))


def spread(function: Callable[..., Result], items: Any, *shared: Any, size: int | None = None) -> Result:
    """`function(item, *shared)` for each item, over all devices of all hosts, as NumPy arrays.

    Every host passes the same values and receives the whole result. The items are padded to `size`
    (by default the next multiple of the device count), so that a last, short round reuses the
    compiled code. `function` must be defined at module level for the same reason.
    """
    mesh = Mesh(np.array(working_devices()), ("items",))
    count, devices = len(jax.tree.leaves(items)[0]), mesh.size
    order = np.minimum(np.arange(size or -(-count // devices) * devices), count - 1)

    def place(leaf: Any, spec: PartitionSpec) -> jax.Array:
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), lambda index: host[index])

    arrays, static = eqx.partition(shared, eqx.is_array)
    result = _run_sharded(
        function,
        mesh,
        jax.tree.map(lambda leaf: place(np.asarray(leaf)[order], PartitionSpec("items")), items),
        jax.tree.map(lambda leaf: place(leaf, PartitionSpec()), arrays),
        static,
    )
    if jax.process_count() > 1:
        result = multihost_utils.process_allgather(result, tiled=True)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)


@compiled
def _run_sharded(function: Callable[..., Any], mesh: Mesh, items: Any, arrays: Any, static: Any) -> Any:
    def on_device(local: Any, arrays: Any) -> Any:
        def one(item: Any) -> Any:
            return function(item, *eqx.combine(arrays, static))

        # Vectorising turns branches into selects that compute both sides, and makes an item's rounding
        # depend on its batch. Only an accelerator gains enough from it.
        in_turn = mesh.devices.flat[0].platform == "cpu" or len(jax.tree.leaves(local)[0]) == 1
        return jax.lax.map(one, local) if in_turn else jax.vmap(one)(local)

    split = PartitionSpec("items")
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
    )(items, arrays)
