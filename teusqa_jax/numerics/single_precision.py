"""Compute in float32 for a caller who works in float64."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .voxelwise import in_single_precision

Result = TypeVar("Result")


def narrowed(tree: PyTree) -> PyTree:
    """With its arrays as float32 or complex64."""
    return jax.tree.map(lambda leaf: in_single_precision(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def widened(tree: Result) -> Result:
    """With its arrays on the host, in the precision that JAX is set to."""

    def widen(array: np.ndarray) -> np.ndarray:
        kind = {"f": float, "c": complex, "i": int}.get(array.dtype.kind)
        return array.astype(jax.dtypes.canonicalize_dtype(kind)) if kind else array

    return jax.tree.map(widen, jax.device_get(tree))


def call_in_single_precision(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)` computed in float32, with its results widened."""
    arguments = narrowed(jax.device_get(arguments))
    with jax.enable_x64(False):
        result = function(*arguments)
    return widened(result)
