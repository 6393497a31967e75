"""Cubic B-splines on an even grid, with any number of axes and a vector at each node.

Positions count in steps of the grid, from 0 at its first node.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..checks import namespace
from .loops import traced_once
from .voxelwise import multiply, sum_of_terms

# The four B-splines that reach into a cell, as columns of the coefficients of 1, t, t² and t³.
_WEIGHTS_OF_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def spline_through(values: Inexact[np.ndarray, "*nodes K"]) -> Inexact[np.ndarray, "*knots K"]:
    """The coefficients of the spline that has these values. Each axis gets two more."""
    for axis, nodes in enumerate(values.shape[:-1]):
        values = _along(axis, _coefficients_of_values(nodes), values)
    return values


def at_cell_centres(knots: Inexact[np.ndarray, "*knots K"]) -> Inexact[np.ndarray, "*cells K"]:
    """The spline halfway between its nodes, where it is least accurate."""
    for axis, count in enumerate(knots.shape[:-1]):
        knots = _along(axis, _banded(_weights(0.5), count), knots)
    return knots


def cell_of(position: Float[Array, " T"], knots: Inexact[Array, "*knots K"]) -> Int[Array, " T"]:
    """The nearest cell of the grid."""
    return jnp.clip(jnp.floor(position), 0, np.array(knots.shape[:-1]) - 4).astype(jnp.int32)


@traced_once
def spline_at(
    position: Float[Array, " T"], knots: Inexact[Array, "*knots K"], extrapolate: bool = True
) -> Inexact[Array, " K"]:
    """Beyond the grid it goes on in a straight line, so that an optimiser meets no kink; or else stays."""
    cell, last = cell_of(position, knots), np.array(knots.shape[:-1], position.dtype) - 3
    nearest = jnp.where(position < 0, 0, jnp.where(position > last, last, position))
    patch = jax.lax.dynamic_slice(knots, (*cell, jnp.int32(0)), (*[4] * len(cell), knots.shape[-1]))
    t, beyond = nearest - cell, (position - nearest) * extrapolate
    powers = jnp.stack([jnp.ones_like(t), t + beyond, t * (t + 2 * beyond), t**2 * (t + 3 * beyond)], 1)
    # As a matrix product, the weights are compiled once, and not into each sum that takes them.
    for weights in powers @ _WEIGHTS_OF_POWERS.astype(t.dtype):
        patch = sum_of_terms(multiply(weights[index], patch[index]) for index in range(4))
    return patch


def _weights(t: float) -> tuple:
    """Of the four coefficients around a cell, at the share t of the way through it."""
    return tuple(t ** np.arange(4) @ _WEIGHTS_OF_POWERS)


@functools.cache
def _coefficients_of_values(nodes: int) -> Float[np.ndarray, "nodes+2 nodes"]:
    """The two cells at either end share one cubic ("not a knot"), which keeps the accuracy there."""
    ends = _banded((1, -4, 6, -4, 1), nodes + 2)[[0, -1]]
    return np.linalg.inv(np.concatenate([_banded(_weights(0)[:3], nodes + 2), ends]))[:, :nodes]


def _banded(taps: tuple, columns: int) -> Float[np.ndarray, "_ columns"]:
    return np.sum(
        [tap * np.eye(columns + 1 - len(taps), columns, shift) for shift, tap in enumerate(taps)], 0
    )


def _along(axis: int, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    xp = namespace(values)
    return xp.moveaxis(xp.tensordot(matrix.astype(values.real.dtype), values, (1, axis)), 0, axis)
