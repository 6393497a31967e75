"""Derivatives of what an iteration finds, without differentiating the iteration.

At the minimum x of a cost, its gradient g(x, p) is zero whatever the inputs p. So dx = −H⁻¹·(∂g/∂p)·dp, where
H is the Hessian. That takes one linear solve, and no memory of the way to the minimum.
"""

import contextvars
from collections.abc import Callable
from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .batching import batched_as, current_batching
from .loops import differs_between_devices, varying

Result = TypeVar("Result")
Tree = TypeVar("Tree")


def without_gradient(function: Callable[[], Result]) -> Result:
    """`function()`, which no transform differentiates, whatever traced values it closes over."""
    return _frozen(function)()


def with_implicit_derivative(minimum: Tree, gradient: Tree, solve_hessian: Callable[[Tree], Tree]) -> Tree:
    """`minimum` as it is, with its first derivatives.

    Args:
        minimum: It has no derivative of its own.
        gradient: g at the minimum, as computed from the inputs. Only its derivative is used.
        solve_hessian: From b to H⁻¹·b. It runs only for a derivative.
    """
    minimum, gradient = varying((jax.lax.stop_gradient(minimum), gradient))
    arrays, rest = eqx.partition(_frozen(solve_hessian, gradient), eqx.is_array)

    def against(change: Tree, arrays: PyTree) -> Tree:
        return jax.tree.map(jnp.negative, eqx.combine(arrays, rest)(change))

    def unchanged(minimum: Tree, gradient: Tree, arrays: PyTree) -> Tree:
        return minimum

    if differs_between_devices():
        # JAX's linear solve breaks under `shard_map` with `vmap`, so there only reverse mode works.
        reverse = jax.custom_vjp(unchanged)
        reverse.defvjp(
            lambda minimum, gradient, arrays: (minimum, (gradient, arrays)),
            lambda kept, by_minimum: (None, first_order_only(against(by_minimum, kept[1]), kept[0]), None),
        )
        return reverse(minimum, gradient, arrays)

    both_modes = jax.custom_jvp(unchanged)

    @both_modes.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        minimum, gradient, arrays = primals
        # JAX would need the product with H only for a second derivative.
        change = jax.lax.custom_linear_solve(
            lambda x: x, tangents[1], lambda _, b: against(b, arrays), symmetric=True
        )
        return minimum, jax.tree.map(
            lambda part: part * first_order_only(jnp.ones((), part.dtype), gradient), change
        )

    return both_modes(minimum, gradient, arrays)


def first_order_only(value: Tree, inputs: PyTree) -> Tree:
    """`value`, inside a rule of differentiation that would give a wrong second derivative by `inputs`."""
    guarded = map(_guard.bind, filter(eqx.is_inexact_array, jax.tree.leaves(inputs)))
    # JAX drops what is unused, so the guard has a use: where the inputs are NaN, so is the derivative.
    is_lost = jnp.stack([jnp.isnan(leaf).all() for leaf in guarded]).all()
    return jax.tree.map(
        lambda leaf: jnp.where(is_lost, jnp.nan, leaf) if eqx.is_inexact_array(leaf) else leaf, value
    )


def _refuse_second_derivative(*_: object) -> NoReturn:
    raise RuntimeError(
        "reconstruct, fit and the variance from draws have first derivatives only. For a second, take finite "
        "differences of the gradient."
    )


# The identity, without a derivative. It is a primitive because JAX forgets a `custom_jvp` inside a `scan`.
_guard = Primitive("first_order_only")
_guard.def_impl(lambda value: value)
_guard.def_abstract_eval(lambda value: value)
mlir.register_lowering(_guard, lambda _, value: [value])
batching.primitive_batchers[_guard] = lambda values, axes: (_guard.bind(*values), *axes)
ad.primitive_jvps[_guard] = _refuse_second_derivative


def in_this_context(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a rule of differentiation, which JAX traces later: with the batching and precision of now."""
    context, precision = contextvars.copy_context(), jax.config.values["jax_default_matmul_precision"]

    def call(*arguments: PyTree) -> Result:
        with jax.default_matmul_precision(precision):
            return context.copy().run(function, *arguments)

    return call


def _frozen(function: Callable[..., Result], *like: PyTree) -> Callable[..., Result]:
    """`function` as a pytree whose leaves are the values that it closed over, without their derivatives."""
    with batched_as(current_batching()._replace(is_differentiated=False)):
        arrays, rest = eqx.partition(eqx.filter_closure_convert(function, *like), eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)
