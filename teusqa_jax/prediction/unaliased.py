"""The posterior as it would be without aliasing, with each voxel on its own; and the g-factor against it."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from ..encoding.sampling import Filled, Sampling, density_of
from ..encoding.trajectory import Trajectory
from ..models.base import SignalModel
from ..models.linearisation import Linearisation, linearise
from ..numerics.batching import map_batched
from ..numerics.programs import compiled
from ..numerics.voxelwise import block_inverse, squared_magnitude
from ..scan.prior import Prior
from ..scan.voxel_prior import VoxelPrior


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


@compiled
def g_factor_of(
    variance: Float[Array, "*FE N1 N2 P"],
    acceleration: ArrayLike,
    model: SignalModel,
    theta: Float[Array, "*FE N1 N2 P"],
    coils: Complex[Array, "*FE C N1 N2"],
    sigma: ArrayLike,
    prior: Prior,
) -> Float[Array, "*FE N1 N2 P"]:
    """√(variance / (R × the variance of full sampling)). Full sampling has no aliasing."""
    *_, n1, n2, _ = theta.shape

    def by_slice(array: Array) -> Array:
        return array.reshape(-1, n1 * n2, array.shape[-1])

    sensitivity = jnp.sum(squared_magnitude(coils / sigma), -3)[..., None]
    slices = (
        by_slice(theta),
        by_slice(sensitivity),
        VoxelPrior.of(prior, theta.shape[:-1]).rearranged(by_slice),
    )
    slice_bytes = 16 * theta.shape[-1] * n1 * n2 * model.contrasts
    full = map_batched(lambda one: unaliased_variance(model, *one), slices, slice_bytes)
    return jnp.sqrt(variance / full.reshape(theta.shape) / acceleration)


def relative_variance(sampling: Sampling, filled: Filled = None) -> ArrayLike:
    """That of this sampling over that of full sampling, if there were no aliasing. For a mask it is R."""
    filled = sampling.filled if isinstance(sampling, Trajectory) else filled
    # Zero-filling lowers the noise by the share that is acquired, and so does the density inside that share.
    return (1 if filled is None else (~filled).mean() ** 2) / density_of(sampling).mean()
