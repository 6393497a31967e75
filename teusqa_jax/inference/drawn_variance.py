"""The variance from draws as one differentiable function, whose memory does not grow with the solver's steps.

The solves are not differentiated. Let g be the gradient of a goal by the variance, and take g ≥ 0 at first.
Up to a constant the goal is then trace(diag(g)·A⁻¹). For random signs z, let u = A⁻¹·√g·z: a change of the
maps that the scan sees poorly, where it matters. The goal's gradient is on average that of −uᵀ·A·u with u
held fixed. The negative part of g gets draws of its own, with the opposite sign.

Zeros that fill k-space make the variance A⁻¹ − A⁻¹·F·A⁻¹, where F is their part of A. With y = A⁻¹·F·u, the
gradient is then that of −(u − y)ᵀ·A·(u − y) + yᵀ·A·y − uᵀ·F·u.

Those products are taken with all contrasts, since a change of the protocol leads out of the temporal
subspace.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..linalg.batching import current_batching, map_small
from ..linalg.conjugate_gradients import Solution, Stopping, dot
from ..linalg.implicit import first_order_only, in_this_context, without_gradient
from ..linalg.loops import scan, varying, when
from ..linalg.randomness import random_signs
from ..linalg.voxelwise import block_inverse, block_product, in_single_precision
from ..models.base import SignalModel
from ..models.linearisation import Linearisation, linearise
from ..sampling.base import SenseOperator
from .draws import draw, total_variance
from .posterior import Posterior
from .precision import Precision, fisher_blocks
from .problem import Problem

DRAW_STOPPING = Stopping(1e-3, 3000)
# A gradient's own sampling error is far larger than what this leaves.
_GRADIENT_STOPPING = Stopping(3e-3, 3000)
# The subspace suffices if it changes the variance without aliasing by less than this, on average. That change
# is known and is taken back, so only its effect on the aliasing remains.
_SUBSPACE_ERROR = 0.01
# Relaxation curves are smooth. A third parameter, or a phase that turns with ΔB0, needs more directions.
_RANK, _RANK_OF_A_RICH_MODEL = 12, 24


class DrawnVariance(NamedTuple):
    """`variance` is NaN unless both of the others hold."""

    variance: Float[Array, "*shape P"]
    converged: Bool[Array, ""]
    fits_subspace: Bool[Array, ""]


class _Factors(NamedTuple):
    """All that A = Re{Jᴴ·EᴴWE·J} + Γ⁻¹ is made of. `filled` is the E and W of F."""

    local: Linearisation
    operator: SenseOperator
    filled: SenseOperator | None
    prior_blocks: Float[Array, "P P N"]


def default_rank(model: SignalModel) -> int:
    """The temporal directions that suit a model, whatever its values are."""
    is_rich = len(model.parameters) > 2 or any(p.period is not None for p in model.parameters)
    return _RANK_OF_A_RICH_MODEL if is_rich else _RANK


def drawn_variance(
    problem: Problem, key: PRNGKeyArray, draws: int, rank: int, stopping: Stopping = DRAW_STOPPING
) -> DrawnVariance:
    """The diagonal of the posterior covariance, with a gradient from as many draws of its own."""
    local, operator = linearise(problem.model, problem.voxels), problem.operator()
    parts, (for_value, for_gradient) = operator.measured_and_filled(), jax.random.split(key)

    def solve() -> tuple[Posterior, DrawnVariance]:
        posterior = Posterior(problem, rank, local, operator)
        found = draw(posterior, for_value, draws, stopping)
        exact = block_inverse(fisher_blocks(local, operator) + posterior.prior.blocks)
        correction = jnp.diagonal(exact) / jnp.diagonal(posterior.precision.block_covariance)
        fits_subspace = jnp.max(jnp.mean(jnp.abs(correction - 1), 0)) < _SUBSPACE_ERROR
        variance = total_variance(found.unaliased, found.aliasing.mean(0)) * posterior.as_maps(correction.T)
        return posterior, DrawnVariance(
            jnp.where(found.converged & fits_subspace, variance, jnp.nan), found.converged, fits_subspace
        )

    posterior, found = without_gradient(solve)
    if not current_batching().is_differentiated:
        return found
    factors = _Factors(local, operator, parts and parts[1], problem.voxel_prior().blocks)
    gradient = in_this_context(functools.partial(_gradient, draws, stopping.max_steps))

    @jax.custom_vjp
    def with_gradient(factors: _Factors, variance: Array, posterior: Posterior, key: PRNGKeyArray) -> Array:
        return variance

    with_gradient.defvjp(
        lambda *inputs: (inputs[1], inputs),
        lambda inputs, by_variance: (
            gradient(*inputs, first_order_only(by_variance, inputs[0])),
            None,
            None,
            None,
        ),
    )
    return found._replace(
        variance=with_gradient(*varying((factors, found.variance, posterior, for_gradient)))
    )


def poorly_seen(
    precision: Precision, weights: Float[Array, "draws P N"], key: PRNGKeyArray, stopping: Stopping
) -> Solution:
    """A draw of u = A⁻¹·√g·z for each of these g."""
    return precision.solve(
        in_single_precision(jnp.sqrt(weights)) * random_signs(key, weights.shape), stopping
    )


def _gradient(
    draws: int,
    max_steps: ArrayLike,
    factors: _Factors,
    variance: Float[Array, "*shape P"],
    posterior: Posterior,
    key: PRNGKeyArray,
    by_variance: Float[Array, "*shape P"],
) -> _Factors:
    """The gradient of sum(by_variance·variance) with respect to `factors`; NaN if a solve fails."""
    precision, stopping = posterior.precision, _GRADIENT_STOPPING._replace(max_steps=max_steps)
    weights = by_variance.reshape(posterior.voxels.shape).T
    # Scaled to suit float32, whatever the units of the goal.
    size = jnp.max(jnp.abs(weights * variance.reshape(posterior.voxels.shape).T))
    # Most goals have weights of one sign. The other's draws are then zero, and cost nothing.
    signs = np.repeat(np.array([1, -1], np.float32), draws)
    solved = poorly_seen(
        precision, jax.nn.relu(signs[:, None, None] * weights / jnp.where(size > 0, size, 1)), key, stopping
    )
    u, converged = solved.value, jnp.all(solved.converged)
    terms = [(_product_with_precision, u, -signs)]
    if posterior.filled is not None:
        y = precision.solve(map_small(posterior.filled, u, precision.solve_bytes), stopping)
        converged &= jnp.all(y.converged)
        both = jnp.concatenate([u - y.value, y.value]), np.concatenate([-signs, signs])
        terms = [(_product_with_precision, *both), (_product_with_filled, u, -signs)]

    narrow, fixed = eqx.partition(in_single_precision(factors), eqx.is_inexact_array)
    total = jax.tree.map(jnp.zeros_like, narrow)
    for product, changes, factor in terms:

        def add(
            total: _Factors, term: tuple[Array, Array], product: Callable = product
        ) -> tuple[_Factors, None]:
            change, factor = term

            def with_term() -> _Factors:
                own = jax.grad(lambda arrays: factor * product(eqx.combine(arrays, fixed), change))(narrow)
                return jax.tree.map(jnp.add, total, own)

            return when(jnp.any(change != 0), with_term, total), None

        total = scan(add, total, (changes, factor))[0]
    scale = jnp.where(converged, size / draws, jnp.nan)
    return jax.tree.map(
        lambda own, like: None if own is None else own.astype(like.dtype) * scale,
        total,
        factors,
        is_leaf=lambda node: node is None,
    )


def _product_with_precision(factors: _Factors, change: Float[Array, "P N"]) -> Float[Array, ""]:
    """changeᵀ·A·change."""
    return _power(factors.local, factors.operator, change) + dot(
        change, block_product(factors.prior_blocks, change)
    )


def _product_with_filled(factors: _Factors, change: Float[Array, "P N"]) -> Float[Array, ""]:
    """changeᵀ·F·change."""
    assert factors.filled is not None
    return _power(factors.local, factors.filled, change)


def _power(local: Linearisation, operator: SenseOperator, change: Float[Array, "P N"]) -> Float[Array, ""]:
    return operator.power(local.to_images(change.T).T.reshape(-1, *operator.shape))
