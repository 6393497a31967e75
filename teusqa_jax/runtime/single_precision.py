"""Reconstruct in float32 for a caller who works in float64, where the rounding cannot show in the maps."""

import math
from collections.abc import Callable, Iterable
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
from ..sampling.lines import Lines

Result = TypeVar("Result")

# Rounding moves a voxel's estimate by about eps × its signal-to-noise ratio, in SDs. The RMS of that has to
# be this many times below the tolerance, which leaves room for bright voxels and for aliasing.
_MARGIN = 300
# Squares of the data and of M0 stay inside float32's range.
_RANGE = 1e9
# A slice with fewer values of k-space takes less time to solve than to compile for another precision.
_WORTHWHILE_VALUES = 500_000
_OUR_MODELS = SignalModel.__module__.removesuffix("base")


def float32_suffices(slices: Iterable[tuple[Problem, Kspace]], estimator: Estimator) -> bool:
    """Whether float32 gains time, and is accurate enough for all these slices with their data.

    Coils that are yet to be estimated may be None.
    """
    # Only our own code is known to keep its digits.
    return estimator.penalty is None and all(
        _suffices(problem, kspace, float(estimator.tolerance)) for problem, kspace in slices
    )


def is_built_in(model: SignalModel) -> bool:
    """Whether the model and all that it wraps are the package's own."""

    def is_foreign(node: object) -> bool:
        return isinstance(node, SignalModel) and not type(node).__module__.startswith(_OUR_MODELS)

    return not any(map(is_foreign, jax.tree.leaves(model, is_leaf=is_foreign)))


def _suffices(problem: Problem, kspace: Kspace, tolerance: float) -> bool:
    sampling, sigma = problem.sampling, float(problem.sigma)
    channels = np.shape(kspace.values)[-1] if isinstance(kspace, Lines) else kspace.shape[1]
    voxels = math.prod(sampling.shape)
    is_large = len(sampling.weights) * channels * voxels >= _WORTHWHILE_VALUES
    # From a given start, rounding can keep a known parameter off its exact value.
    if not (is_large and sampling.suits_float32 and is_built_in(problem.model) and problem.theta is None):
        return False
    weights = np.asarray(sampling.weights)
    if isinstance(kspace, Lines):
        samples = np.asarray(kspace.values)[np.asarray(kspace.at) < weights[0].size]
    else:
        samples = np.moveaxis(np.asarray(kspace), 1, -1)[weights > 0]
    power = weights[weights > 0] @ np.sum(np.abs(np.nan_to_num(samples) / sigma) ** 2, 1, dtype=float)
    coil_scale = 1.0 if problem.coils is None else float(np.abs(problem.coils).max()) or 1.0
    is_in_range = np.all(np.abs(np.log([sigma, coil_scale, sigma / coil_scale])) < math.log(_RANGE))
    return bool(is_in_range and _MARGIN * np.finfo(np.float32).eps * math.sqrt(power / voxels) < tolerance)


def narrowed(tree: PyTree) -> PyTree:
    """With its arrays on the host, as float32 or complex64."""
    return in_single_precision(
        jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)
    )


def widened(tree: Result) -> Result:
    """With its arrays on the host, in the precision that JAX is set to."""

    def widen(array: np.ndarray) -> np.ndarray:
        kind = {"f": float, "c": complex, "i": int}.get(array.dtype.kind)
        return array.astype(jax.dtypes.canonicalize_dtype(kind)) if kind else array

    return jax.tree.map(widen, jax.device_get(tree))


def call_in_single_precision(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)` computed in float32, with its results widened."""
    arguments = narrowed(arguments)
    with jax.enable_x64(False):
        result = function(*arguments)
    return widened(result)
