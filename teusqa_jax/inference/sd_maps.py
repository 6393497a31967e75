"""A slice's variance from a few draws, as maps from raw data come with it.

What aliasing adds to the variance changes slowly across a tissue, and a draw's error changes from voxel to
voxel. So the share that it adds is averaged over each voxel's neighbours, which does the work of many draws.

The draws may take a few virtual channels. The others would add D to the precision A, and so lower the
variance. Without aliasing it is known by how much, and that is applied. With aliasing the share is at most
about uᵀ·D·u / uᵀ·b, for the probe's solution u = A⁻¹·b. The difference of the two is the error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..linalg.conjugate_gradients import Stopping, dot
from ..linalg.loops import fori_loop, when
from ..linalg.voxelwise import block_inverse
from ..models.linearisation import linearise
from .compression import virtual_coils
from .draws import PROBE, solved_draws, summarise_draws, total_variance
from .fisher_operator import FisherOperator
from .posterior import Posterior
from .problem import Problem

# SD maps from draws are for the eye: single voxels are then uncertain by a few percent.
_DRAWS = 2
# The neighbours lie within so many voxels. One counts less if its variance without aliasing differs by over a
# factor of e, as that of air does.
_REACH = 2
_TOLERANCE = 1e-2
# The gaps between spokes take many steps to resolve.
_MAX_STEPS, _MAX_STEPS_OF_A_TRAJECTORY = 400, 3000
# Of the variance, so 1% of an SD.
_MAX_ERROR = 0.02


def variance_map(
    problem: Problem,
    rank: int,
    channels: int | None,
    with_aliasing: Bool[ArrayLike, ""],
    posterior: Posterior | None = None,
) -> Float[Array, "*shape P"]:
    """NaN if a solve fails. It tries so many virtual channels first, and takes all if those lose too much.

    Args:
        posterior: The problem's own, if the caller has it already.
    """

    def with_all() -> Array:
        return _drawn(posterior or Posterior(problem, rank), _stopping(problem, with_aliasing))[0]

    if channels is None:
        return with_all()
    variance, error = with_fewer_channels(problem, rank, channels, with_aliasing)
    return when(~(error <= _MAX_ERROR), with_all, variance)


def with_fewer_channels(
    problem: Problem, rank: int, channels: int, with_aliasing: Bool[ArrayLike, ""]
) -> tuple[Float[Array, "*shape P"], Float[Array, ""]]:
    """The variance, and about its mean relative error."""
    strong, weak = jnp.split(virtual_coils(jnp.asarray(problem.coils)), [channels])
    local = linearise(problem.model, problem.voxels)
    posterior = Posterior(problem.replace(coils=strong), rank, local)
    variance, probe, solution = _drawn(posterior, _stopping(problem, with_aliasing))
    precision = posterior.precision
    others = FisherOperator(local, precision.fisher.basis, problem.replace(coils=weak).operator())
    unaliased = jnp.diagonal(block_inverse(precision.blocks + others.blocks))
    remaining = unaliased / jnp.diagonal(precision.block_covariance)
    error = jnp.abs(dot(solution, others(solution)) / dot(solution, probe) - (1 - jnp.mean(remaining)))
    error = jnp.where(jnp.isnan(variance).any(), jnp.inf, jnp.where(with_aliasing, error, 0))
    return variance * posterior.as_maps(remaining.T), error


def _stopping(problem: Problem, with_aliasing: Bool[ArrayLike, ""]) -> Stopping:
    steps = _MAX_STEPS_OF_A_TRAJECTORY if problem.sampling.is_uneven else _MAX_STEPS
    return Stopping(_TOLERANCE, jnp.where(with_aliasing, steps, 0))


def _drawn(posterior: Posterior, stopping: Stopping) -> tuple[Array, Array, Array]:
    """The variance, the probe and its solution. Without steps, the variance is that without aliasing."""
    right_sides, solved = solved_draws(posterior, jax.random.key(0), _DRAWS, stopping)
    draws = summarise_draws(posterior, right_sides, solved)
    aliasing = _pooled(jnp.mean(draws.aliasing, 0), draws.unaliased)
    drawn = jnp.where(draws.converged, total_variance(draws.unaliased, aliasing), jnp.nan)
    variance = jnp.where(jnp.greater(stopping.max_steps, 0), drawn, draws.unaliased)
    return variance, right_sides[PROBE], solved.value[PROBE]


def _pooled(aliasing: Float[Array, "N1 N2 P"], unaliased: Float[Array, "N1 N2 P"]) -> Float[Array, "N1 N2 P"]:
    """`aliasing`, with its share of `unaliased` averaged over similar neighbours. The plane wraps around."""
    scale, width = jnp.maximum(unaliased, jnp.finfo(unaliased.dtype).tiny), 2 * _REACH + 1
    own = jnp.stack([jnp.log(scale), aliasing / scale])
    padded = jnp.pad(own, ((0, 0), (_REACH, _REACH), (_REACH, _REACH), (0, 0)), "wrap")

    def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        level, share = jax.lax.dynamic_slice(padded, (0, index // width, index % width, 0), own.shape)
        weight = jnp.exp(-((level - own[0]) ** 2) / 2)
        return sums[0] + weight * share, sums[1] + weight

    total, weight = fori_loop(width**2, add, (jnp.zeros_like(scale),) * 2)
    return scale * total / weight
