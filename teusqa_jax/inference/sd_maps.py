"""A slice's variance from a few draws, as maps from raw data come with it.

The draws may take a few virtual channels. The others would add D to the precision A, and so lower the
variance. Without aliasing it is known by how much, and that is applied. With aliasing the share is at most
about uᵀ·D·u / uᵀ·b, for the probe's solution u = A⁻¹·b. The difference of the two is the error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..linalg.conjugate_gradients import Stopping, dot
from ..linalg.loops import when
from ..linalg.voxelwise import block_inverse
from ..models.linearisation import linearise
from .compression import virtual_coils
from .draws import PROBE, drawn_right_sides, summarise_draws, total_variance
from .fisher_operator import FisherOperator
from .posterior import Posterior
from .problem import Problem

# SD maps from draws are for the eye: single voxels are then uncertain by several percent.
_DRAWS = 8
_STOPPING = Stopping(1e-2, 400)
# Of the variance, so 1% of an SD.
_MAX_ERROR = 0.02


def variance_map(
    problem: Problem, rank: int, channels: int | None, with_aliasing: Bool[ArrayLike, ""]
) -> Float[Array, "*shape P"]:
    """NaN if a solve fails. It tries so many virtual channels first, and takes all if those lose too much."""

    def with_all() -> Array:
        return _drawn(Posterior(problem, rank), with_aliasing)[0]

    if channels is None:
        return with_all()
    variance, error = with_fewer_channels(problem, rank, channels, with_aliasing)
    return when(~(error <= _MAX_ERROR), with_all, variance)


def with_fewer_channels(
    problem: Problem, rank: int, channels: int, with_aliasing: Bool[ArrayLike, ""]
) -> tuple[Float[Array, "*shape P"], Float[Array, ""]]:
    """The variance, and about its mean relative error."""
    strong, weak = virtual_coils(jnp.asarray(problem.coils), channels)
    local = linearise(problem.model, problem.voxels)
    posterior = Posterior(problem.replace(coils=strong), rank, local)
    variance, probe, solution = _drawn(posterior, with_aliasing)
    precision = posterior.precision
    others = FisherOperator(local, precision.fisher.basis, problem.replace(coils=weak).operator())
    unaliased = jnp.diagonal(block_inverse(precision.blocks + others.blocks))
    remaining = unaliased / jnp.diagonal(precision.block_covariance)
    error = jnp.abs(dot(solution, others(solution)) / dot(solution, probe) - (1 - jnp.mean(remaining)))
    error = jnp.where(jnp.isnan(variance).any(), jnp.inf, jnp.where(with_aliasing, error, 0))
    return variance * posterior.as_maps(remaining.T), error


def _drawn(posterior: Posterior, with_aliasing: Bool[ArrayLike, ""]) -> tuple[Array, Array, Array]:
    """The variance, the probe and its solution."""
    right_sides = drawn_right_sides(posterior, jax.random.key(0), _DRAWS, with_bias=False)
    stopping = _STOPPING._replace(max_steps=jnp.where(with_aliasing, _STOPPING.max_steps, 0))
    solved = posterior.precision.solve(right_sides, stopping, has_probe=True)
    draws = summarise_draws(posterior, right_sides, solved)
    drawn = jnp.where(draws.converged, total_variance(draws.unaliased, jnp.mean(draws.aliasing, 0)), jnp.nan)
    return jnp.where(with_aliasing, drawn, draws.unaliased), right_sides[PROBE], solved.value[PROBE]
