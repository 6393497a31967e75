"""Preconditioned conjugate gradients, which solve A·x = b given only products with A."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Operator = Callable[[Array], Array]


class Iterate(NamedTuple):
    """The state of a solve, from which it can go on.

    Attributes:
        residual_size: The squared norm of the residual, in the preconditioner's norm. That does not depend on
            the parameters' units.
        first_size: The same at the start.
        stalled: Rounding has made a nearly singular system indefinite, so no step helps.
    """

    solution: Array
    residual: Array
    direction: Array
    residual_size: Float[Array, ""]
    first_size: Float[Array, ""]
    steps: Int[Array, ""]
    stalled: Bool[Array, ""]

    def has_converged(self, tolerance: ArrayLike) -> Bool[Array, ""]:
        """Whether the residual has fallen by the factor `tolerance`."""
        return self.residual_size <= tolerance**2 * self.first_size

    def goes_on(self, tolerance: ArrayLike, max_steps: ArrayLike, min_steps: ArrayLike) -> Bool[Array, ""]:
        """Whether another step is due. Not even `min_steps` takes the residual below rounding."""
        is_early = (self.steps < min_steps) & ~self.has_converged(jnp.finfo(self.first_size.dtype).eps)
        is_far = self.residual_size > tolerance**2 * self.first_size
        return (is_early | is_far) & (self.steps < max_steps) & ~self.stalled


def first_iterate(precondition: Operator, right_side: Array) -> Iterate:
    """The start of a solve, at zero."""
    direction = precondition(right_side)
    size = _dot(right_side, direction)
    return Iterate(
        jnp.zeros_like(right_side), right_side, direction, size, size, jnp.zeros((), int), jnp.array(False)
    )


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    start: Iterate,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    min_steps: ArrayLike = 0,
    enough: ArrayLike | None = None,
) -> Iterate:
    """Go on with solving apply(x) = right side, where `precondition` roughly undoes `apply`.

    `jax.scipy.sparse.linalg.cg` has no status, cannot go on, and measures the residual in the plain norm.

    Args:
        enough: The product of the right side with the solution only grows. If that is all the caller needs,
            the iteration stops once it exceeds this. `start` must then be the first iterate.
    """

    def unfinished(now: Iterate) -> Array:
        undecided = enough is None or _dot(start.residual, now.solution) <= enough
        return now.goes_on(tolerance, max_steps, min_steps) & undecided

    def step(now: Iterate) -> Iterate:
        product = apply(now.direction)
        curvature = _dot(now.direction, product)
        length = jnp.where(curvature > 0, now.residual_size / curvature, 0)
        residual = now.residual - length * product
        preconditioned = precondition(residual)
        residual_size = _dot(residual, preconditioned)
        return Iterate(
            solution=now.solution + length * now.direction,
            residual=residual,
            direction=preconditioned + residual_size / now.residual_size * now.direction,
            residual_size=residual_size,
            first_size=now.first_size,
            steps=now.steps + 1,
            stalled=~(curvature > 0),
        )

    return jax.lax.while_loop(unfinished, step, start)


def _dot(a: Array, b: Array) -> Float[Array, ""]:
    return jnp.sum((a.conj() * b).real)
