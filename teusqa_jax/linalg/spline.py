"""Cubic B-splines on an even grid, with any number of axes and a vector at each node.

Positions count in steps of the grid, from 0 at its first node.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..checks import namespace
from .voxelwise import multiply, sum_of_terms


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


def spline_at(
    position: Float[Array, " T"], knots: Inexact[Array, "*knots K"], extrapolate: bool = True
) -> Inexact[Array, " K"]:
    """Beyond the grid it goes on in a straight line, so that an optimiser meets no kink; or else stays."""
    cell, last = cell_of(position, knots), np.array(knots.shape[:-1], position.dtype) - 3
    nearest = jnp.where(position < 0, 0, jnp.where(position > last, last, position))
    patch = jax.lax.dynamic_slice(knots, (*cell, jnp.int32(0)), (*[4] * len(cell), knots.shape[-1]))
    for within, beyond in zip(nearest - cell, (position - nearest) * extrapolate, strict=True):
        weights = (at + beyond * slope for at, slope in zip(_weights(within), _slopes(within), strict=True))
        patch = sum_of_terms(multiply(weight, patch[index]) for index, weight in enumerate(weights))
    return patch


def _weights(t: Float[Array, ""] | float) -> tuple:
    """Of the four coefficients around a cell, at the share t of the way through it."""
    s = 1 - t
    return s**3 / 6, 2 / 3 - t**2 * (1 - t / 2), 2 / 3 - s**2 * (1 - s / 2), t**3 / 6


def _slopes(t: Float[Array, ""]) -> tuple:
    s = 1 - t
    return -(s**2) / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t**2 / 2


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
