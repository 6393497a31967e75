"""The posterior as it would be without aliasing, with each voxel on its own; and the g-factor against it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.voxelwise import block_inverse, squared_magnitude
from ..models.base import SignalModel
from ..models.linearisation import Linearisation, linearise
from .problem import Problem, bytes_of, over_slices
from .voxel_prior import VoxelPrior


def unaliased_covariance(
    local: Linearisation, weights: Float[Array, "N #Q"], prior: VoxelPrior
) -> Float[Array, "N P P"]:
    """`weights` is Σ_c |coil|²/σ² times each contrast's sampling density."""
    return jnp.moveaxis(block_inverse(jnp.moveaxis(local.information(weights), 0, -1) + prior.blocks), -1, 0)


def unaliased_variance(
    model: SignalModel, theta: Float[Array, "N P"], weights: Float[Array, "N #Q"], prior: VoxelPrior
) -> Float[Array, "N P"]:
    """The diagonal of `unaliased_covariance`."""
    return jnp.diagonal(unaliased_covariance(linearise(model, theta), weights, prior), axis1=1, axis2=2)


def g_factor_of(problem: Problem, variance: Float[Array, "*space P"]) -> Float[Array, "*space P"]:
    """√(variance / (R × the variance of full sampling)). Full sampling has no aliasing."""

    def of_full_sampling(one: Problem) -> Array:
        sensitivity = jnp.sum(squared_magnitude(jnp.asarray(one.coils / one.sigma)), 0).reshape(-1, 1)
        return unaliased_variance(one.model, one.voxels, sensitivity, one.voxel_prior())

    full = over_slices(of_full_sampling, problem, item_bytes=bytes_of(problem))
    return jnp.sqrt(variance / full.reshape(variance.shape) / problem.sampling.relative_variance)
