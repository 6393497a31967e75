"""Compile a function. Its arrays are the program's inputs, and everything else is built into the program."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

Result = TypeVar("Result")

_ONE_THREAD: dict[str, str | bool] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A batched LAPACK call uses XLA's threads whatever the options say; see `devices`.
_BATCHED_LAPACK = re.compile(r'custom_call @lapack_.*num_batch_dims = "[1-9]')
_KEPT_PROGRAMS = 512


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit`, with full-precision matrix products where a GPU would use TF32."""
    return eqx.filter_jit(_precise(function))


@dataclasses.dataclass(frozen=True)
class Program(Generic[Result]):
    """A function compiled for arguments of one kind. If it is single-threaded, many calls can run at once."""

    executable: jax.stages.Compiled
    is_single_threaded: bool

    def __call__(self, *arguments: PyTree) -> Result:
        return self.executable(*filter(eqx.is_array, jax.tree.leaves(arguments)))


def program_for(function: Callable[..., Result], arguments: tuple, for_one_thread: bool) -> Program[Result]:
    """`function` compiled for the CPU, for arguments like these. Its results must all be arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple(_kind_of(leaf) for leaf in leaves)
    return _program(function, structure, kinds, for_one_thread, jax.dtypes.canonicalize_dtype(float))


def _kind_of(leaf: object) -> object:
    if not eqx.is_array(leaf):
        # The type tells 1 from 1.0 and True.
        return type(leaf), leaf
    about = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(about.shape, about.dtype)


@functools.lru_cache(_KEPT_PROGRAMS)
def _program(
    function: Callable[..., Result],
    structure: jax.tree_util.PyTreeDef,
    kinds: tuple,
    for_one_thread: bool,
    default_float: object,
) -> Program[Result]:
    """`default_float` only keeps the two precisions apart in the cache."""

    @functools.wraps(function)
    def of_arrays(*arrays: jax.Array) -> Result:
        given = iter(arrays)
        leaves = [kind[1] if isinstance(kind, tuple) else next(given) for kind in kinds]
        return function(*structure.unflatten(leaves))

    lowered = jax.jit(_precise(of_arrays)).lower(*(kind for kind in kinds if not isinstance(kind, tuple)))
    is_single_threaded = for_one_thread and not _BATCHED_LAPACK.search(lowered.as_text())
    return Program(lowered.compile(_ONE_THREAD if is_single_threaded else None), is_single_threaded)


def _precise(function: Callable[..., Result]) -> Callable[..., Result]:
    @functools.wraps(function)
    def precise(*args: object, **kwargs: object) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise
