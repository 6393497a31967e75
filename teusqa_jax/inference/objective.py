"""The negative log posterior of one slice, with its exact gradient and its Gauss–Newton matrix.

    cost(θ) = ½·Σ W·|E·signal(θ) − samples|² + ½·(θ − μ)ᵀ·Γ⁻¹·(θ − μ) + ½·θᵀ·S·θ + penalty(θ)

The coils and the samples are divided by σ. The spatial prior S and the user's penalty may be absent.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..linalg.subspace import principal_directions
from ..linalg.voxelwise import in_single_precision, transposed
from ..models.base import SignalModel, wrap_periodic
from ..models.compressed import CompressedModel
from ..models.linearisation import Linearisation, linearise
from ..sampling.base import Samples, SenseOperator
from .fisher_operator import FisherOperator
from .penalty import LocalPenalty, Penalty
from .precision import Precision, fisher_blocks
from .prior import Prior
from .spatial_prior import SpatialPrior
from .voxel_prior import VoxelPrior

# Relaxation curves are smooth, so this many directions hold nearly all of their derivatives.
_RANK = 12
# A trajectory's FFTs are four times as large, and its solves longer, so it gains from taking only so many
# for one tissue parameter or for two. With 8 for two, a large matrix takes many more iterations.
_RANKS_OF_A_TRAJECTORY = {1: 6, 2: 10}
# A compressed problem's iterations are so cheap that one more costs less than these steps save.
_RANKS_IF_COMPRESSED = {1: 6, 2: 8}


class Point(eqx.Module):
    """The objective at one theta.

    Attributes:
        image_gradient: The gradient of the data term by the images.
    """

    theta: Float[Array, "N P"]
    local: Linearisation
    image_gradient: Complex[Array, "N Q"]
    cost: Float[Array, ""]
    gradient: Float[Array, "N P"]
    penalty: LocalPenalty | None


class Objective(eqx.Module):
    """The cost of one slice.

    Attributes:
        pooled_prior: One prior that covers all voxels, for a dictionary.
    """

    model: SignalModel
    operator: SenseOperator
    samples: Samples
    prior: VoxelPrior
    pooled_prior: Prior
    penalty: Penalty | None

    def __init__(
        self,
        model: SignalModel,
        operator: SenseOperator,
        samples: Samples,
        prior: Prior,
        spatial: SpatialPrior | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        self.model, self.operator, self.samples, self.penalty = model, operator, samples, penalty
        self.prior = VoxelPrior.of(prior, operator.shape).with_spatial(spatial)
        self.pooled_prior = prior.pooled()

    def at(self, theta: Float[Array, "N P"]) -> Point:
        """The penalty's blocks are zero until `with_penalty_blocks` finds them."""
        local = linearise(self.model, theta)
        images = (local.m0[:, None] * local.unit_signal).T.reshape(-1, *self.operator.shape)
        misfit, image_gradient = self.operator.misfit(images, self.samples)
        image_gradient = transposed(image_gradient.reshape(len(images), -1))
        wrapped = wrap_periodic(self.model, theta, self.prior.mean)
        cost, gradient = self.prior.cost_and_gradient(wrapped)
        penalty = None
        if self.penalty is not None:
            own_cost, own_gradient = self.penalty.cost_and_gradient(wrapped)
            cost, gradient = cost + own_cost, gradient + own_gradient
            penalty = LocalPenalty(self.penalty, wrapped, own_gradient, jnp.zeros(()))
        return Point(
            theta, local, image_gradient, misfit + cost, local.from_images(image_gradient) + gradient, penalty
        )

    def with_penalty_blocks(self, point: Point) -> Point:
        """A step needs them, and a mere cost or gradient does not."""
        if (own := point.penalty) is None:
            return point
        blocks = own.penalty.blocks_at(own.theta, jnp.sqrt(self.pooled_prior.variance))
        return dataclasses.replace(point, penalty=dataclasses.replace(own, blocks=blocks))

    def cost_and_gradient(self, theta: Float[Array, "N P"]) -> tuple[Float[Array, ""], Float[Array, "N P"]]:
        point = self.at(theta)
        return point.cost, point.gradient

    def voxel_blocks(self, local: Linearisation) -> Float[Array, "P P N"]:
        """The diagonal blocks of Fisher + Γ⁻¹ + S."""
        return fisher_blocks(local, self.operator) + self.prior.blocks

    def gauss_newton_product(self, local: Linearisation, change: Float[Array, "P N"]) -> Float[Array, "P N"]:
        """(Fisher + Γ⁻¹ + S)·change, with all contrasts. Its FFTs are in the precision of `local`."""
        is_narrow = local.m0.dtype == np.complex64
        operator, own = in_single_precision((self.operator, change)) if is_narrow else (self.operator, change)
        images = local.to_images(own.T).T.reshape(-1, *operator.shape)
        fisher = local.from_images(operator.misfit(images, None)[1].reshape(len(images), -1).T)
        return (fisher + self.prior.apply(change.T)).T

    def precision(self, local: Linearisation, penalty: LocalPenalty | None = None) -> Precision:
        """The Gauss–Newton matrix, with exact voxel blocks and the coupling between voxels on a subspace.

        A poor subspace slows the iteration and leaves its result alone: the gradient is always exact. The
        penalty is no part of the product, and only the preconditioner allows for it.
        """
        operator = self.operator
        # The subspace comes from a sample of voxels, which starts where the object is.
        voxels = jnp.arange(len(local.m0)).reshape(operator.shape)
        from_the_centre = jnp.roll(voxels, -(np.array(operator.shape) // 2), range(voxels.ndim)).ravel()
        basis = principal_directions(local.curves, operator.density, from_the_centre).vectors[
            :, : self._rank()
        ]
        fisher = FisherOperator(local, basis, operator)
        own = fisher_blocks(local, operator) - fisher.blocks + self.prior.with_spatial(None).blocks
        # Only uneven sampling repays a preconditioner by frequency at every iteration.
        return Precision(
            fisher, own, self.prior.spatial, operator.is_uneven, 0.0 if penalty is None else penalty.blocks
        )

    def _rank(self) -> int:
        parameters = self.model.parameters
        oscillates = any(parameter.period is not None for parameter in parameters)
        if oscillates or not (self.operator.is_uneven or isinstance(self.model, CompressedModel)):
            return _RANK
        ranks = _RANKS_OF_A_TRAJECTORY if self.operator.is_uneven else _RANKS_IF_COMPRESSED
        return ranks.get(len(parameters), _RANK)
