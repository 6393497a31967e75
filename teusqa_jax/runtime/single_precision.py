"""Reconstruct in float32 for a caller who works in float64, where the rounding cannot show in the maps."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..inference.estimator import Estimator
from ..inference.problem import Problem
from ..linalg.voxelwise import in_single_precision
from ..models.base import SignalModel
from ..sampling.base import Kspace
from ..sampling.lines import Lines, sampled_rows

Result = TypeVar("Result")

# Rounding moves a voxel's estimate by about eps × its signal-to-noise ratio, in SDs. The RMS of that has to
# be this many times below the tolerance, which leaves room for bright voxels and for aliasing.
_MARGIN = 300
_COST_MARGIN = 4
_EPS = float(np.finfo(np.float32).eps)
# Squares of the data and of M0 stay inside float32's range.
_RANGE = 1e9
# A slice with fewer values of k-space takes less time to solve than to compile for another precision.
_WORTHWHILE_VALUES = 500_000
_OUR_MODELS = SignalModel.__module__.removesuffix("base")

_is_narrowed = contextvars.ContextVar("is_narrowed", default=False)


def float32_suffices(
    slices: Iterable[tuple[Problem, Kspace]], estimator: Estimator, is_compressed: bool, has_table: bool
) -> bool:
    """Whether float32 gains time, and is accurate enough for all these slices with their data.

    Coils that are yet to be estimated may be None.

    Args:
        has_table: Whether a table stands in for the model, which is then not run in float32.
    """
    tolerance = float(estimator.tolerance)

    def suffices(problem: Problem, kspace: Kspace) -> bool:
        sampling, sigma, voxels = problem.sampling, float(problem.sigma), math.prod(problem.shape)
        channels = np.shape(kspace.values)[-1] if isinstance(kspace, Lines) else kspace.shape[1]
        is_large = len(sampling.weights) * channels * voxels >= _WORTHWHILE_VALUES
        # Only our own code is known to keep its digits.
        is_ours = estimator.penalty is None and (has_table or is_built_in(problem.model))
        # From a given start, rounding can keep a known parameter off its exact value.
        if not (is_large and is_ours and sampling.suits_float32 and problem.theta is None):
            return False
        snr = sampled_rows(kspace, sampling.weights).norm(sigma) / math.sqrt(voxels)
        coil_scale = 1.0 if problem.coils is None else float(np.abs(problem.coils).max()) or 1.0
        is_in_range = np.all(np.abs(np.log([sigma, coil_scale, sigma / coil_scale])) < math.log(_RANGE))
        resolves_costs = not is_compressed or float32_resolves_costs(snr, voxels, tolerance)
        return bool(is_in_range and resolves_costs and _MARGIN * _EPS * snr < tolerance)

    return all(suffices(*one) for one in slices)


def float32_resolves_costs(snr: float, voxels: int, tolerance: float) -> bool:
    """Whether a compressed fit can still tell which of two points is better, a tolerance from its optimum.

    Each voxel's share of its cost is about snr², and their rounding errors add up at random.
    """
    return _COST_MARGIN * _EPS * snr**2 * math.sqrt(voxels) < voxels * tolerance**2


def is_built_in(model: SignalModel) -> bool:
    """Whether the model and all that it wraps are the package's own."""

    def is_foreign(node: object) -> bool:
        return isinstance(node, SignalModel) and not type(node).__module__.startswith(_OUR_MODELS)

    return not any(map(is_foreign, jax.tree.leaves(model, is_leaf=is_foreign)))


def narrowed(tree: PyTree) -> PyTree:
    """With its arrays as float32 or complex64. That is done on the host, which compiles nothing."""

    def narrow(leaf: np.ndarray) -> np.ndarray:
        is_wide = eqx.is_inexact_array(leaf) and leaf.dtype in (np.float64, np.complex128)
        return in_single_precision(np.asarray(leaf)) if is_wide else leaf

    return jax.tree.map(narrow, tree)


def widened(tree: Result) -> Result:
    """With its arrays on the host, in the precision that JAX is set to."""

    def widen(array: np.ndarray) -> np.ndarray:
        kind = {"f": float, "c": complex, "i": int}.get(array.dtype.kind)
        return array.astype(jax.dtypes.canonicalize_dtype(kind)) if kind else array

    return jax.tree.map(widen, jax.device_get(tree))


@contextlib.contextmanager
def narrowed_precision() -> Iterator[None]:
    """JAX works in float32 inside, in this thread. It is for reconstructions alone."""
    token = _is_narrowed.set(True)
    try:
        with jax.enable_x64(False):
            yield
    finally:
        _is_narrowed.reset(token)


def needs_trees_of_sums() -> bool:
    """Whether XLA has to split long sums, which adds half to the time of compiling.

    A plain sum in float32 keeps four to six digits. That is too few for a prediction, and enough for a
    reconstruction, whose one delicate sum is an `accurate_sum`.
    """
    return jax.dtypes.canonicalize_dtype(float) == np.float32 and not _is_narrowed.get()


def call_in_single_precision(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)` computed in float32, with its results widened."""
    arguments = narrowed(arguments)
    with narrowed_precision():
        result = function(*arguments)
    return widened(result)
