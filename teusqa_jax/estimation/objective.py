"""The negative log posterior of one slice, and its exact gradient.

    cost(θ) = ½·Σ W·|E·signal(θ) − samples|² + ½·(θ − μ)ᵀ·Γ⁻¹·(θ − μ) + ½·θᵀ·S·θ

The coils and the samples are divided by σ. S is the spatial prior, if there is one.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..encoding.base import Encoding, Samples
from ..models.base import SignalModel, wrap_periodic
from ..models.linearisation import Linearisation, linearise
from ..scan.prior import Prior
from ..scan.spatial_prior import SpatialPrior
from ..scan.voxel_prior import VoxelPrior


class Point(eqx.Module):
    """The objective at one theta.

    Attributes:
        image_gradient: The gradient of the data term by the images.
        blocks: The diagonal blocks of Fisher + Γ⁻¹.
    """

    theta: Float[Array, "N P"]
    local: Linearisation
    image_gradient: Complex[Array, "N Q"]
    cost: Float[Array, ""]
    gradient: Float[Array, "N P"]
    blocks: Float[Array, "P P N"]


class Objective(eqx.Module):
    """The cost of one slice.

    Attributes:
        pooled_prior: One prior that covers all voxels, for a dictionary.
    """

    model: SignalModel
    encoding: Encoding
    samples: Samples
    prior: VoxelPrior
    pooled_prior: Prior

    def __init__(
        self,
        model: SignalModel,
        encoding: Encoding,
        samples: Samples,
        prior: Prior,
        spatial: SpatialPrior | None = None,
    ) -> None:
        self.model, self.encoding, self.samples = model, encoding, samples
        self.prior = VoxelPrior.of(prior, encoding.plane).flattened().with_spatial(spatial)
        self.pooled_prior = prior.pooled()

    def voxel_blocks(self, local: Linearisation) -> Float[Array, "P P N"]:
        own = local.information(self.encoding.density[None]) * self.encoding.sensitivity[:, None, None]
        return jnp.moveaxis(own, 0, -1) + self.prior.blocks

    def at(self, theta: Float[Array, "N P"]) -> Point:
        local = linearise(self.model, theta)
        images = (local.m0[:, None] * local.unit_signal).T.reshape(-1, *self.encoding.plane)
        misfit, image_gradient = self.encoding.misfit(images, self.samples)
        image_gradient = image_gradient.reshape(len(images), -1).T
        prior_cost, prior_gradient = self.prior.cost_and_gradient(
            wrap_periodic(self.model, theta, self.prior.mean)
        )
        return Point(
            theta=theta,
            local=local,
            image_gradient=image_gradient,
            cost=misfit + prior_cost,
            gradient=local.from_images(image_gradient) + prior_gradient,
            blocks=self.voxel_blocks(local),
        )
