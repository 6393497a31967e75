"""Preconditioned conjugate gradients, which solve A·x = b given only products with A."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Operator = Callable[[Array], Array]


class Solved(NamedTuple):
    """`converged` says whether the residual fell by the tolerance."""

    solution: Array
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    residual_size: Float[Array, ""]
    steps: Int[Array, ""]


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    right_side: Array,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    min_steps: ArrayLike = 0,
    enough: ArrayLike | None = None,
) -> Solved:
    """Solve apply(x) = `right_side`, where `precondition` roughly undoes `apply`.

    The residual is measured in the preconditioner's norm, which does not depend on the parameters' units.
    `jax.scipy.sparse.linalg.cg` offers neither that nor a status.

    Args:
        enough: The product of `right_side` with the solution only grows. If that is all the caller needs,
            the iteration stops once it exceeds this.
    """

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum((a.conj() * b).real)

    direction = precondition(right_side)
    first_size = dot(right_side, direction)

    def unfinished(state: _State) -> Array:
        wanted = jnp.where(state.steps < min_steps, jnp.finfo(first_size.dtype).eps, tolerance)
        undecided = enough is None or dot(right_side, state.solution) <= enough
        return (state.steps < max_steps) & (state.residual_size > wanted**2 * first_size) & undecided

    def step(state: _State) -> _State:
        product = apply(state.direction)
        curvature = dot(state.direction, product)
        # Rounding can make a nearly singular system indefinite: stay put, and let the status say so.
        length = jnp.where(curvature > 0, state.residual_size / curvature, 0)
        residual = state.residual - length * product
        preconditioned = precondition(residual)
        residual_size = dot(residual, preconditioned)
        return _State(
            solution=state.solution + length * state.direction,
            residual=residual,
            direction=preconditioned + residual_size / state.residual_size * state.direction,
            residual_size=residual_size,
            steps=jnp.where(curvature > 0, state.steps + 1, max_steps),
        )

    first = _State(jnp.zeros_like(right_side), right_side, direction, first_size, jnp.zeros((), int))
    last = jax.lax.while_loop(unfinished, step, first)
    return Solved(last.solution, last.steps, last.residual_size <= tolerance**2 * first_size)
