"""Run one function on many independent items, such as slices or noisy runs, on all cores or devices.

XLA gains little from splitting our short operations over a CPU's cores. So there, each core runs whole jobs
with a program that is compiled for one thread. An accelerator gets as many jobs at once as its memory holds.
"""

import collections
import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..linalg.batching import current_batching
from . import devices
from .programs import Program, compile_ahead, compiled, program_for
from .progress import progress
from .single_precision import narrowed, narrowed_precision, widened

Item = TypeVar("Item")
Result = TypeVar("Result")

# This many jobs for each core are handed out ahead, so that a slow one leaves no core idle.
_JOBS_AHEAD = 2
# An accelerator is idle with one small problem, and a CPU is not.
_PROBLEMS_PER_ACCELERATOR = 6
_ALIGNMENT = 64


def run_jobs(
    function: Callable[..., Result],
    items: Iterable[PyTree],
    *shared: object,
    count: int,
    item_bytes: float,
    single_precision: bool = False,
    to_host: bool = True,
) -> Iterator[Result]:
    """`function(item, *shared)` for each item in turn.

    Items are fetched only shortly before they are needed. They differ only in the values of their arrays.
    With several hosts, each passes the same values and receives all results.

    Args:
        function: It must be defined at module level, so that its compiled code is found again.
        count: The most items that are worth taking at once. Calls with one count share their compiled code.
        item_bytes: About the memory that one job takes, for the size of a batch. On one CPU, XLA's own figure
            for the compiled job counts.
        single_precision: Compute in float32. The results come back in the usual precision.
        to_host: Return NumPy arrays. Otherwise the results stay on the device, for another program.
    """
    precision = _precision(single_precision)
    if single_precision:
        items, shared = map(narrowed, items), narrowed(shared)
    if devices.is_one_cpu():
        results = _in_threads(function, items, shared, count, precision)
    else:
        spread = len(devices.working_devices())
        size = spread * devices.batching().size(item_bytes, -(-count // spread))
        results = _in_batches(function, items, shared, size, precision, to_host)
    if single_precision:
        return map(widened, results)
    return map(jax.device_get, results) if to_host else results


def compile_job_ahead(
    function: Callable[..., object], item: PyTree, *shared: object, single_precision: bool = False
) -> None:
    """`compile_ahead` for a later `run_jobs` with items like this one."""
    arguments = narrowed((item, *shared)) if single_precision else (item, *shared)
    with _precision(single_precision)():
        compile_ahead(function, *arguments, for_one_thread=True)


def _precision(is_single: bool) -> Callable[[], contextlib.AbstractContextManager]:
    """JAX keeps this setting for each thread, so the workers have to be told."""
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64
    return narrowed_precision if is_single else functools.partial(jax.enable_x64, bool(is_double))


def gather(description: str, results: Iterable[Result], count: int) -> Result:
    """The next `count` results of `run_jobs`, stacked. Their progress is shown."""
    found = []
    with progress(description, count) as advance:
        for result in itertools.islice(results, count):
            found.append(result)
            advance(len(found), count)
    return stacked(found)


def host_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty one for large results. It starts where XLA's own do, so a CPU takes it without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def problems_at_once() -> int:
    """How many small problems keep all devices busy."""
    return len(devices.working_devices()) * (_PROBLEMS_PER_ACCELERATOR if devices.is_accelerator() else 1)


def stacked(items: Sequence[Item]) -> Item:
    """Items of one structure as one, whose arrays have a new first axis. Those on a device stay there."""

    def stack(*leaves: object) -> object:
        if not eqx.is_array(leaves[0]):
            return leaves[0]
        return (jnp if all(isinstance(leaf, jax.Array) for leaf in leaves) else np).stack(leaves)

    return jax.tree.map(stack, *items)


def _in_threads(
    function: Callable[..., Result],
    items: Iterable[PyTree],
    shared: PyTree,
    count: int,
    precision: Callable[[], contextlib.AbstractContextManager],
) -> Iterator[Result]:
    def run(program: Program[Result], item: PyTree) -> Result:
        with precision(), devices.one_blas_thread if program.is_single_threaded else contextlib.nullcontext():
            return jax.block_until_ready(program(item, *shared))

    waiting: collections.deque[Future[Result]] = collections.deque()
    pool, announced = ThreadPoolExecutor(devices.cores()), None
    try:
        for item in items:
            with precision():
                program = program_for(function, (item, *shared), for_one_thread=True)
            fitting = int(devices.memory_budget() // max(program.memory_bytes, 1))
            workers = max(1, min(devices.cores() * program.is_single_threaded, fitting))
            # Later, the process's memory would include the jobs that are running.
            if program is not announced:
                program.announce(min(workers, count))
                announced = program
            waiting.append(pool.submit(run, program, item))
            # Where memory holds fewer jobs than there are cores, none may wait in the pool.
            while len(waiting) >= workers * (_JOBS_AHEAD if workers == devices.cores() else 1):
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
    to_host: bool,
) -> Iterator[Result]:
    mesh, items = Mesh(np.array(devices.working_devices()), ("items",)), iter(items)
    with precision():
        shared = _placed(shared, NamedSharding(mesh, PartitionSpec()))
    while batch := list(itertools.islice(items, size)):
        with precision():
            # A last, short batch is padded, to reuse the compiled code.
            padded = stacked([*batch, *[batch[-1]] * (size - len(batch))])
            results = _run_sharded(
                function, mesh, _placed(padded, NamedSharding(mesh, PartitionSpec("items"))), shared
            )
            if jax.process_count() > 1:
                # Array by array. In one program, hosts can start the exchanges in different orders, and hang.
                results = multihost_utils.process_allgather(results, tiled=True)
            elif to_host:
                results = jax.tree.map(np.asarray, results)
            else:
                results = jax.device_put(results, devices.first_device())
        yield from (jax.tree.map(operator.itemgetter(index), results) for index in range(len(batch)))


def _placed(tree: PyTree, sharding: NamedSharding) -> PyTree:
    def place(leaf: np.ndarray) -> jax.Array:
        if jax.process_count() == 1:
            return jax.device_put(leaf, sharding)
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

    return jax.tree.map(lambda leaf: place(leaf) if eqx.is_array(leaf) else leaf, tree)


@compiled
def _run_sharded(function: Callable[..., Result], mesh: Mesh, items: PyTree, shared: PyTree) -> Result:
    arrays, static = eqx.partition((items, shared), eqx.is_array)

    def on_device(items: PyTree, shared: PyTree) -> Result:
        def one(item: PyTree) -> Result:
            item, others = eqx.combine((item, shared), static)
            return function(item, *others)

        # Vectorising makes an item's rounding depend on its batch. Only an accelerator gains enough from it.
        is_batch = current_batching().is_wide and len(jax.tree.leaves(items)[0]) > 1
        return jax.vmap(one)(items) if is_batch else jax.lax.map(one, items)

    split, replicated = PartitionSpec("items"), PartitionSpec()
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, replicated), out_specs=split, check_vma=False
    )(*arrays)
