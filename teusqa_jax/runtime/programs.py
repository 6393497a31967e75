"""Compile a function. Its arrays are the program's inputs, and everything else is built into the program."""

import contextlib
import dataclasses
import functools
import gc
import importlib
import math
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.extend
import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..linalg.batching import Batching, batched_as
from ..linalg.loops import varying_like
from ..models.compressed import SignalTable
from . import devices
from .program_store import stored
from .progress import note_memory
from .single_precision import needs_trees_of_sums
from .xla_options import ALWAYS_SAFE, HOISTING_PASS, THREADS_PASS, TREE_SUMS_PASS, options_to_try

Result = TypeVar("Result")

# A batched LAPACK call uses XLA's threads whatever the options say; see `devices`.
_BATCHED_LAPACK = re.compile(r'custom_call @lapack_.*num_batch_dims = "[1-9]')
_KEPT_PROGRAMS = 512
# A solver's code takes hundreds of memory mappings, and XLA aborts the process when it gets no more.
MAX_SHARE_OF_MAPPINGS = 0.7
# Counting them takes as long as a small program's compiling.
_PROGRAMS_BETWEEN_COUNTS = 10

# A wait for the compiler that has taken so many seconds is likely to go on.
_LONG_WAIT_S = 0.4

_compilers = ThreadPoolExecutor(devices.cores())
_needed_later: list[str] = []


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function of the core, compiled for the working devices. It must return only arrays.

    On one CPU device and outside a transform it becomes a `Program`. Otherwise it goes to `eqx.filter_jit`.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Result:
        if _becomes_a_program():
            program = program_for(function, arguments, for_one_thread=False)
            program.announce()
            return program(*arguments)
        if is_under_transform():
            return jitted(function, devices.batching()._replace(is_differentiated=True), arguments)
        if devices.is_accelerator() or jax.config.values["jax_disable_jit"]:
            return jitted(function, devices.batching(), arguments)
        return _jitted_for_cpu_devices(function, devices.batching(), arguments)

    return call


def compile_ahead(
    function: Callable[..., Result], *arguments: PyTree, for_one_thread: bool = False
) -> Result | None:
    """Start to compile what a later call will need, so that several programs compile side by side.

    Returns:
        The result with shapes in place of its arrays, which can be the next function's argument here. It is
        None where programs are not compiled in the background.
    """
    return program_for(function, arguments, for_one_thread).result_shapes if _becomes_a_program() else None


def import_while_compiling(*modules: str) -> None:
    """Use the next long wait for the compiler to import these, which the caller will need afterwards."""
    _needed_later.extend(name for name in modules if name not in _needed_later)


def _becomes_a_program() -> bool:
    return not (is_under_transform() or jax.config.values["jax_disable_jit"]) and devices.is_one_cpu()


def is_under_transform() -> bool:
    """Whether `jit`, `grad` or the like is at work. Arguments cannot tell, as a closure hides values."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


def traced(function: Callable[..., Result], batching: Batching, arguments: tuple) -> Result:
    """`function(*arguments)`, with all that the core takes from its surroundings."""
    # A GPU would otherwise round the factors of a matrix product to TF32.
    with jax.default_matmul_precision("highest"), batched_as(batching), varying_like(arguments):
        return function(*arguments)


jitted = eqx.filter_jit(traced)
# Only an outermost `jit` takes options.
_jitted_for_cpu_devices = eqx.filter_jit(traced, compiler_options=ALWAYS_SAFE)  # type: ignore[call-overload]


class _Code(NamedTuple):
    executable: jax.stages.Compiled
    is_single_threaded: bool


@dataclasses.dataclass(frozen=True)
class Program(Generic[Result]):
    """A function for arguments of one kind. It compiles in the background, and its first use waits."""

    code: Future[_Code]
    result_shapes: Result

    @property
    def executable(self) -> jax.stages.Compiled:
        if _needed_later and wait([self.code], _LONG_WAIT_S).not_done:
            while _needed_later:
                importlib.import_module(_needed_later.pop())
        return self.code.result().executable

    @property
    def is_single_threaded(self) -> bool:
        """If so, many calls can run at once."""
        return self.code.result().is_single_threaded

    @functools.cached_property
    def memory_bytes(self) -> int:
        """What one call takes, by XLA's own plan: for its arguments, its results and all between."""
        plan = self.executable.memory_analysis()
        return sum(getattr(plan, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp"))

    def announce(self, at_once: int = 1) -> None:
        """Let any progress display state the memory of so many calls, or refuse if even one cannot fit."""
        if self.memory_bytes > (limit := devices.memory_bytes() or math.inf):
            raise InputError(
                f"This needs {self.memory_bytes / 1e9:.3g} GB at once, and the machine has "
                f"{limit / 1e9:.3g} GB. Use a smaller matrix, or fewer contrasts or channels."
            )
        note_memory(at_once * self.memory_bytes)

    def __call__(self, *arguments: PyTree) -> Result:
        return self.executable(*filter(eqx.is_array, jax.tree.leaves(arguments)))


def program_for(function: Callable[..., Result], arguments: tuple, for_one_thread: bool) -> Program[Result]:
    """`function` compiled for the CPU, for arguments like these. Its results must all be arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple(_kind_of(leaf) for leaf in leaves)
    skipped = (THREADS_PASS,) * for_one_thread + (TREE_SUMS_PASS,) * (not needs_trees_of_sums())
    return _program(function, structure, kinds, skipped, jax.dtypes.canonicalize_dtype(float))


def _kind_of(leaf: object) -> object:
    if not (eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)):
        # The type tells 1 from 1.0 and True.
        return type(leaf), leaf
    about = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(about.shape, about.dtype, weak_type=about.weak_type)


@functools.lru_cache(_KEPT_PROGRAMS)
def _program(
    function: Callable[..., Result],
    structure: jax.tree_util.PyTreeDef,
    kinds: tuple,
    skipped_passes: tuple[str, ...],
    default_float: object,
) -> Program[Result]:
    """`default_float` only keeps the two precisions apart in the caches."""
    is_due = _program.cache_info().misses % _PROGRAMS_BETWEEN_COUNTS == 0
    if is_due and devices.share_of_mappings() > MAX_SHARE_OF_MAPPINGS:
        forget_programs()

    @functools.wraps(function)
    def of_arrays(*arrays: jax.Array) -> Result:
        given = iter(arrays)
        leaves = [kind[1] if isinstance(kind, tuple) else next(given) for kind in kinds]
        return traced(function, Batching(), structure.unflatten(leaves))

    shapes = [kind for kind in kinds if not isinstance(kind, tuple)]
    described = [kind if isinstance(kind, tuple) else repr(kind) for kind in kinds]
    with jax.disable_jit(False), _without_collecting():
        recalled = stored(of_arrays, shapes, (function, structure, described, str(default_float)))
        lowered = jax.jit(recalled).lower(*shapes)
    is_double = bool(default_float == np.float64)
    skipped_passes += (HOISTING_PASS,) * _has_table(structure)
    return Program(_compilers.submit(_compile, lowered, skipped_passes, is_double), lowered.out_info)


def _has_table(structure: jax.tree_util.PyTreeDef) -> bool:
    """Hoisting costs a tenth of a solver's compiling. It pays only for a model that prepares its pulses."""
    node = structure.node_data()
    return bool(node and node[0] is SignalTable) or any(map(_has_table, structure.children()))


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes so many objects that Python's search for garbage would take a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def forget_programs() -> None:
    """Free the code of all that are not in use."""
    _program.cache_clear()
    gc.collect()


def _compile(lowered: jax.stages.Lowered, skipped_passes: tuple[str, ...], is_double: bool) -> _Code:
    is_single_threaded = THREADS_PASS in skipped_passes and not _BATCHED_LAPACK.search(lowered.as_text())
    skipped = [name for name in skipped_passes if name != THREADS_PASS or is_single_threaded]
    # JAX keeps the precision for each thread.
    with jax.enable_x64(is_double):
        for options in options_to_try(skipped):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return _Code(lowered.compile(options), is_single_threaded)
        # Without any options, jobs take turns.
        return _Code(lowered.compile(), is_single_threaded=False)
