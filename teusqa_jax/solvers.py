"""Per-voxel matrices and conjugate gradients, on arrays whose last axis is the voxels.

Short sums are written out: XLA fuses and vectorises those, and not a reduction over a leading axis.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def times(left: Array, right: Array) -> Array:
    """A product that spends two multiplications, not four, when `left` is real and `right` complex."""
    if jnp.iscomplexobj(right) and not jnp.iscomplexobj(left):
        return jax.lax.complex(left * right.real, left * right.imag)
    return left * right


def block_product(blocks: Inexact[Array, "I J ..."], vectors: Inexact[Array, "J ..."]) -> Array:
    return total(times(blocks[:, j], vectors[j]) for j in range(len(vectors)))


def block_inverse(blocks: Float[Array, "P P N"]) -> Float[Array, "P P N"]:
    """Gauss–Jordan elimination, which needs no pivoting on positive definite blocks."""
    unit = jnp.eye(len(blocks), dtype=blocks.dtype)[:, :, None]

    def eliminate(j: Any, blocks: Array) -> Array:
        pivot = unit[j]
        row = jnp.where(pivot > 0, 1, blocks[j]) / blocks[j, j]
        others = blocks * (1 - pivot) - blocks[:, j, None] * row
        return jnp.where(pivot[:, None] > 0, row, others)

    return jax.lax.fori_loop(0, len(blocks), eliminate, blocks)


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tolerance: Any,
    max_steps: Any,
    min_steps: Any = 0,
    enough: Any = None,
) -> tuple[Array, Int[Array, ""], Bool[Array, ""]]:
    """The solution, the steps taken, and whether the residual fell by `tolerance`.

    The residual is measured in the preconditioner's norm, which does not depend on the parameters' units.
    `jax.scipy.sparse.linalg.cg` offers neither that nor a status. The product of `right` with the
    solution only grows; if that is all the caller needs, the iteration stops once it exceeds `enough`.
    """

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum((a.conj() * b).real)

    direction = precondition(right)
    start = dot(right, direction)

    def unfinished(state: tuple[Array, ...]) -> Array:
        solution, *_, size, steps = state
        floor = jnp.where(steps < min_steps, jnp.finfo(size.dtype).eps, tolerance)
        undecided = enough is None or dot(right, solution) <= enough
        return (steps < max_steps) & (size > floor**2 * start) & undecided

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, size, steps = state
        image = apply(direction)
        curvature = dot(direction, image)
        # Rounding can make a nearly singular system indefinite: stay put, and let the status say so.
        length = jnp.where(curvature > 0, size / curvature, 0)
        residual = residual - length * image
        smoothed = precondition(residual)
        new_size = dot(residual, smoothed)
        steps = jnp.where(curvature > 0, steps + 1, max_steps)
        return (
            solution + length * direction,
            residual,
            smoothed + new_size / size * direction,
            new_size,
            steps,
        )

    first: tuple[Array, ...] = (jnp.zeros_like(right), right, direction, start, jnp.zeros((), int))
    solution, *_, size, steps = jax.lax.while_loop(unfinished, step, first)
    return solution, steps, size <= tolerance**2 * start
