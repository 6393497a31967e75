"""The posterior as it would be without aliasing: each voxel on its own."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..batching import compiled
from ..models.base import SignalModel
from ..models.linearisation import Linearisation, linearise
from ..prior import Prior
from ..solvers import block_inverse


def voxel_covariance(
    local: Linearisation, weights: Float[Array, "N Q"], precision: Array
) -> Float[Array, "N P P"]:
    """`weights` is Σ_c |coil|²/σ² times each contrast's sampling density."""
    return jnp.moveaxis(block_inverse(jnp.moveaxis(local.information(weights) + precision, 0, -1)), -1, 0)


@compiled
def voxel_variance(
    model: SignalModel, theta: Float[Array, "N P"], weights: Float[Array, "N #Q"], prior: Prior
) -> Float[Array, "N P"]:
    return jnp.diagonal(
        voxel_covariance(linearise(model, theta), weights, prior.precision()), axis1=1, axis2=2
    )
