"""A = Fisher + Γ⁻¹ of one slice, as an operator to solve with. Its inverse is the posterior covariance."""

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from ..encoding.base import Encoding
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..numerics.conjugate_gradients import Solved, conjugate_gradients
from ..numerics.temporal_basis import principal_directions
from ..numerics.voxelwise import block_inverse, block_product, in_single_precision
from ..scan.information import InformationOperator
from ..scan.prior import Prior
from ..scan.voxel_prior import VoxelPrior


class PosteriorSystem(eqx.Module):
    """It acts on changes of theta, (P, N), in single precision. Build it under `compiled`.

    Args:
        rank: How many temporal directions to keep.

    Attributes:
        information: The Fisher matrix of all samples.
        measured: That of the samples that were measured.
        filled: That of the zeros that fill k-space, if there are any.
        blocks: B, the voxel blocks of A.
        block_covariance: B⁻¹, the covariance without aliasing.
    """

    information: InformationOperator
    measured: InformationOperator
    filled: InformationOperator | None
    prior: VoxelPrior
    blocks: Float[Array, "P P N"]
    block_covariance: Float[Array, "P P N"]

    def __init__(
        self, model: SignalModel, theta: Float[Array, "N1 N2 P"], encoding: Encoding, prior: Prior, rank: int
    ) -> None:
        local = linearise(model, theta.reshape(-1, theta.shape[-1]))
        basis = principal_directions(local.curves, encoding.density).vectors[:, :rank]
        self.information = InformationOperator(local, basis, encoding)
        self.measured, self.filled = self.information, None
        if parts := encoding.measured_and_filled():
            self.measured, self.filled = (InformationOperator(local, basis, part) for part in parts)
        self.prior = VoxelPrior.of(prior, theta.shape[:-1]).flattened()
        self.blocks = self.information.blocks + self.prior.blocks
        self.block_covariance = block_inverse(self.blocks)

    def solve(
        self,
        right_side: Float[Array, "P N"],
        tolerance: ArrayLike,
        max_steps: ArrayLike,
        min_steps: ArrayLike = 0,
    ) -> Solved:
        """A⁻¹·right_side. The other arguments are those of `conjugate_gradients`."""
        prior, preconditioner = jax.tree.map(in_single_precision, (self.prior, self.block_covariance))
        return conjugate_gradients(
            lambda x: self.information(x) + prior.apply(x.T).T,
            lambda x: block_product(preconditioner, x),
            right_side,
            tolerance,
            max_steps,
            min_steps,
        )
