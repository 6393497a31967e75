"""Run one function on many independent items, such as slices or noisy runs, on all cores or devices.

XLA gains little from splitting our short operations over a CPU's cores. So there, each core runs whole jobs
with a program that is compiled for one thread. An accelerator gets as many jobs at once as its memory holds.
"""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from . import devices
from .batching import batch_size, stacked, unstacked
from .programs import Program, compiled, is_rehearsal, program_for
from .single_precision import narrowed, widened

Result = TypeVar("Result")

# This many jobs for each core are handed out ahead, so that a slow one leaves no core idle.
_JOBS_AHEAD = 2
_one_blas_thread = devices.OneBlasThread()


def run_jobs(
    function: Callable[..., Result],
    items: Iterable[PyTree],
    *shared: object,
    count: int,
    item_bytes: float,
    single_precision: bool = False,
) -> Iterator[Result]:
    """`function(item, *shared)` for each item in turn, with NumPy arrays as results.

    Items are fetched only shortly before they are needed. With several hosts, each passes the same values and
    receives all results.

    Args:
        function: It must be defined at module level, so that its compiled code is found again.
        count: The most items that are worth taking at once. Calls with one count share their compiled code.
        item_bytes: About the memory that one job takes.
        single_precision: Compute in float32. The results come back in the usual precision.
    """
    # JAX keeps this setting for each thread, so the workers have to be told.
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64 and not single_precision
    precision = functools.partial(jax.enable_x64, bool(is_double))
    if single_precision:
        items, shared = map(narrowed, items), narrowed(shared)
    if devices.is_one_cpu():
        workers = int(max(1, min(devices.cores(), devices.memory_budget() // item_bytes)))
        results = _in_threads(function, items, shared, workers, precision)
    else:
        spread = len(devices.working_devices())
        size = spread * batch_size(item_bytes, -(-count // spread))
        results = _in_batches(function, items, shared, size, precision)
    return map(widened, results) if single_precision else results


def _in_threads(
    function: Callable[..., Result],
    items: Iterable[PyTree],
    shared: PyTree,
    workers: int,
    precision: Callable[[], contextlib.AbstractContextManager],
) -> Iterator[Result]:
    def run(program: Program[Result], item: PyTree) -> Result:
        with precision(), _one_blas_thread if program.is_single_threaded else contextlib.nullcontext():
            return jax.tree.map(np.asarray, program(item, *shared))

    waiting: collections.deque[Future[Result]] = collections.deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            with precision():
                program = program_for(function, (item, *shared), for_one_thread=True)
            if is_rehearsal():
                yield program(item, *shared)
                continue
            waiting.append(pool.submit(run, program, item))
            while len(waiting) >= (_JOBS_AHEAD * workers if program.is_single_threaded else 1):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _in_batches(
    function: Callable[..., Result],
    items: Iterable[PyTree],
    shared: PyTree,
    size: int,
    precision: Callable[[], contextlib.AbstractContextManager],
) -> Iterator[Result]:
    mesh, items = Mesh(np.array(devices.working_devices()), ("items",)), iter(items)
    arrays, static = eqx.partition(shared, eqx.is_array)
    # Vectorising turns branches into selects that compute both sides, and makes an item's rounding depend on
    # its batch. Only an accelerator gains enough from it.
    vectorise = devices.is_accelerator() and size > mesh.size
    with precision():
        arrays = _placed(arrays, NamedSharding(mesh, PartitionSpec()))
    while batch := list(itertools.islice(items, size)):
        with precision():
            # A last, short batch is padded, to reuse the compiled code.
            padded = stacked([*batch, *[batch[-1]] * (size - len(batch))])
            split = _placed(padded, NamedSharding(mesh, PartitionSpec("items")))
            results = _run_sharded(function, mesh, vectorise, split, arrays, static)
        yield from unstacked(jax.tree.map(np.asarray, results))[: len(batch)]


def _placed(tree: PyTree, sharding: NamedSharding) -> PyTree:
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)

    def place(leaf: np.ndarray) -> jax.Array:
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

    return jax.tree.map(place, tree)


@compiled
def _run_sharded(
    function: Callable[..., Result],
    mesh: Mesh,
    vectorise: bool,
    items: PyTree,
    arrays: PyTree,
    static: PyTree,
) -> Result:
    def on_device(local_items: PyTree, arrays: PyTree) -> Result:
        def one(item: PyTree) -> Result:
            return function(item, *eqx.combine(arrays, static))

        return jax.vmap(one)(local_items) if vectorise else jax.lax.map(one, local_items)

    split, replicated = PartitionSpec("items"), PartitionSpec()
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, replicated), out_specs=split, check_vma=False
    )(items, arrays)
    if jax.process_count() == 1:
        return results
    # A host can read only what lies on its own devices.
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, replicated))
