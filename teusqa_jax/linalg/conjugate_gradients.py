"""Preconditioned conjugate gradients, which solve A·x = b given only products with A.

`jax.scipy.sparse.linalg.cg` has no status and measures the residual in the plain norm, which depends on the
parameters' units. Lineax has no minimum number of steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..checks import namespace
from .batching import current_batching, map_batched
from .loops import scan, while_loop
from .voxelwise import multiply

Operator = Callable[[Array], Array]

# Once a system has proved unsolvable, its other right sides get only enough steps for a lower bound.
_STEPS_AFTER_FAILURE = 32


class Solution(NamedTuple):
    """The end of a solve, or those of several along a first axis.

    Attributes:
        converged: Whether the residual fell by the tolerance.
        stalled: Whether A turned out not to be positive definite, if only through rounding.
        by_product: What `apply` would give beside its product for `value`, if that was asked for.
    """

    value: Array
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    stalled: Bool[Array, ""]
    by_product: PyTree = None


class Stopping(NamedTuple):
    """When a solve ends.

    Attributes:
        tolerance: The factor by which the residual has to fall, in the preconditioner's norm.
        min_steps: It takes so many steps even within the tolerance, unless the residual falls to rounding.
    """

    tolerance: ArrayLike
    max_steps: ArrayLike
    min_steps: ArrayLike = 0

    def after(self, earlier: Solution, is_probe: ArrayLike) -> "Stopping":
        """For the next right side of one system. No solve may take fewer steps than a probe did."""
        xp = namespace(self, earlier, is_probe)
        shortened = xp.minimum(self.max_steps, _STEPS_AFTER_FAILURE)
        return Stopping(
            self.tolerance,
            xp.where(earlier.converged, self.max_steps, shortened),
            xp.where(is_probe, earlier.steps, self.min_steps),
        )


class _Iterate(NamedTuple):
    """`size` is the squared norm of the residual."""

    value: Array
    residual: Array
    direction: Array
    size: Float[Array, ""]
    steps: Int[Array, ""]
    stalled: Bool[Array, ""]
    by_product: PyTree


def conjugate_gradients(
    apply: Callable[[Array], Any],
    precondition: Operator,
    right_side: Array,
    stopping: Stopping,
    enough: ArrayLike | None = None,
    is_flexible: bool = False,
    by_product: PyTree = None,
    is_solved: Callable[[Array], Bool[Array, ""]] | None = None,
) -> Solution:
    """Solve apply(x) = right_side from x = 0, where `precondition` roughly undoes `apply`.

    Args:
        enough: The product of the right side with the solution only grows. If that is all the caller needs,
            the iteration stops once it exceeds this.
        is_flexible: Whether `precondition` is itself an iteration, and so not quite the same at each step.
        by_product: Zeros like a second result of `apply`, which must be linear too. The solution's own then
            costs no further product.
        is_solved: A test of the residual that also ends the iteration.
    """
    direction = precondition(right_side)
    first_size = dot(right_side, direction)

    def is_within(now: _Iterate, tolerance: ArrayLike) -> Array:
        return now.size <= tolerance**2 * first_size

    def goes_on(now: _Iterate) -> Array:
        is_early = (now.steps < stopping.min_steps) & ~is_within(now, jnp.finfo(first_size.dtype).eps)
        is_far = now.size > stopping.tolerance**2 * first_size
        is_undecided = enough is None or dot(right_side, now.value) <= enough
        if is_solved is not None:
            is_far &= ~is_solved(now.residual)
        return (is_early | is_far) & is_undecided & (now.steps < stopping.max_steps) & ~now.stalled

    def step(now: _Iterate) -> _Iterate:
        product, beside = (apply(now.direction), None) if by_product is None else apply(now.direction)
        curvature = dot(now.direction, product)
        length = jnp.where(curvature > 0, now.size / curvature, 0)
        residual = now.residual - length * product
        preconditioned = precondition(residual)
        size = dot(residual, preconditioned)
        kept = -length * dot(product, preconditioned) if is_flexible else size
        return _Iterate(
            value=now.value + length * now.direction,
            residual=residual,
            direction=preconditioned + kept / now.size * now.direction,
            size=size,
            steps=now.steps + 1,
            stalled=~(curvature > 0),
            by_product=jax.tree.map(
                lambda so_far, new: so_far + multiply(length, new), now.by_product, beside
            ),
        )

    zero, no_steps = jnp.zeros_like(right_side), jnp.zeros((), int)
    first = _Iterate(zero, right_side, direction, first_size, no_steps, jnp.array(False), by_product)
    last = while_loop(goes_on, step, first)
    return Solution(
        last.value, last.steps, is_within(last, stopping.tolerance), last.stalled, last.by_product
    )


def solve_many(
    apply: Operator,
    precondition: Operator,
    right_sides: Array,
    stopping: Stopping,
    item_bytes: float,
    has_probe: bool = False,
) -> Solution:
    """Solve A·X = B, for right sides along a first axis.

    Args:
        item_bytes: About the memory that one solve takes.
        has_probe: Whether the first right side is a probe, as `Stopping.after` has it.
    """
    solve = functools.partial(conjugate_gradients, apply, precondition)
    if not current_batching().is_wide or len(right_sides) == 1:

        def in_turn(stopping: Stopping, item: tuple[Array, Array]) -> tuple[Stopping, Solution]:
            right_side, is_probe = item
            solution = solve(right_side, stopping)
            return stopping.after(solution, is_probe), solution

        steps = (jnp.asarray(count, int) for count in stopping[1:])
        is_probe = has_probe & (np.arange(len(right_sides)) == 0)
        return scan(in_turn, Stopping(jnp.asarray(stopping.tolerance), *steps), (right_sides, is_probe))[1]
    if not has_probe:
        return map_batched(lambda right_side: solve(right_side, stopping), right_sides, item_bytes)
    probe = solve(right_sides[0], stopping)
    others = solve_many(apply, precondition, right_sides[1:], stopping.after(probe, True), item_bytes)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), probe, others)


def dot(a: Array, b: Array) -> Float[Array, ""]:
    """The real inner product of two arrays."""
    return jnp.sum((a.conj() * b).real)
