"""Derivatives of what an iteration finds, without differentiating the iteration.

At the minimum x of a cost, its gradient g(x, p) is zero whatever the inputs p. So dx = −H⁻¹·(∂g/∂p)·dp, where
H is the Hessian. That takes one linear solve, and no memory of the way to the minimum.
"""

import contextvars
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .batching import batched_as, current_batching
from .conjugate_gradients import Operator
from .loops import varying

Result = TypeVar("Result")


def without_gradient(function: Callable[[], Result]) -> Result:
    """`function()`, which no transform differentiates, whatever traced values it closes over."""
    with batched_as(current_batching()._replace(is_differentiated=False)):
        arrays, rest = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)()


def differentiable_minimum(
    cost_and_gradient: Callable[[Array], tuple[Float[Array, ""], Array]],
    minimum: Array,
    least_cost: Float[Array, ""],
    solve_hessian: Callable[[Operator, Array], Array],
) -> tuple[Array, Float[Array, ""]]:
    """`minimum` and `least_cost` as they are, with their derivatives by all that the cost closes over.

    Args:
        solve_hessian: From the product with H, and a right side b, to H⁻¹·b. It runs only for a derivative.
    """

    def conditions(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        x, value = unknowns
        cost, gradient = cost_and_gradient(x)
        return varying((gradient, value - cost))

    def solve_tangent(linearised: Callable, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        def hessian(change: Array) -> Array:
            return linearised((change, jnp.zeros_like(sides[1])))[0]

        with batched_as(current_batching()._replace(is_differentiated=False)):
            change = jax.lax.custom_linear_solve(hessian, sides[0], solve_hessian, symmetric=True)
        # The cost is flat at its minimum, so the change of x adds nothing to its own.
        return change, sides[1]

    return jax.lax.custom_root(
        conditions, varying((minimum, least_cost)), lambda _, found: found, solve_tangent
    )


def in_this_context(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a rule of differentiation, which JAX traces later: with the batching and precision of now."""
    context, precision = contextvars.copy_context(), jax.config.values["jax_default_matmul_precision"]

    def call(*arguments: PyTree) -> Result:
        with jax.default_matmul_precision(precision):
            return context.copy().run(function, *arguments)

    return call
