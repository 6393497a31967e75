"""A = Fisher + Γ⁻¹ of one slice, as an operator to solve with. Its inverse is the posterior covariance."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..encoding.base import Encoding
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..numerics.conjugate_gradients import Iterate, conjugate_gradients, first_iterate
from ..numerics.temporal_basis import principal_directions
from ..numerics.voxelwise import block_inverse, block_product, in_single_precision
from ..scan.information import InformationOperator
from ..scan.preconditioner import Preconditioner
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
    channels: int = eqx.field(static=True)
    prior: VoxelPrior
    blocks: Float[Array, "P P N"]
    block_covariance: Float[Array, "P P N"]
    preconditioner: Preconditioner

    def __init__(
        self, model: SignalModel, theta: Float[Array, "N1 N2 P"], encoding: Encoding, prior: Prior, rank: int
    ) -> None:
        local = linearise(model, theta.reshape(-1, theta.shape[-1]))
        basis = principal_directions(local.curves, encoding.density).vectors[:, :rank]
        self.information = InformationOperator(local, basis, encoding)
        self.measured, self.filled = self.information, None
        if parts := encoding.measured_and_filled():
            self.measured, self.filled = (InformationOperator(local, basis, part) for part in parts)
        self.channels = len(encoding.coils)
        self.prior = VoxelPrior.of(prior, theta.shape[:-1]).flattened()
        self.blocks = self.information.blocks + self.prior.blocks
        self.block_covariance = block_inverse(self.blocks)
        self.preconditioner = Preconditioner(self.information, self.blocks)

    def without_aliasing(self, right_side: Float[Array, "P N"]) -> Float[Array, "P N"]:
        """B⁻¹·right_side."""
        return block_product(in_single_precision(self.block_covariance), right_side)

    def start(self, right_side: Float[Array, "P N"]) -> Iterate:
        """The start of the solve for A⁻¹·right_side."""
        return first_iterate(self.preconditioner, right_side)

    def advance(
        self, start: Iterate, tolerance: ArrayLike, max_steps: ArrayLike, min_steps: ArrayLike = 0
    ) -> Iterate:
        """Go on with a solve. The arguments are those of `conjugate_gradients`."""
        prior = jax.tree.map(in_single_precision, self.prior)
        return conjugate_gradients(
            lambda x: self.information(x) + prior.apply(x.T).T,
            self.preconditioner,
            start,
            tolerance,
            max_steps,
            min_steps,
        )

    def solve_in_turn(self, starts: Iterate, tolerance: ArrayLike, max_steps: ArrayLike) -> Iterate:
        """Stacked solves, inside one program. `slice_systems.solve_all` has the same rules for stopping."""

        def solve(first: tuple[Array, Array], start: Iterate) -> tuple[tuple[Array, Array], Iterate]:
            steps, has_converged = first
            solved = self.advance(start, tolerance, jnp.where(has_converged, max_steps, 0), steps)
            is_first = steps < 0
            return (
                jnp.where(is_first, solved.steps, steps),
                jnp.where(is_first, solved.has_converged(tolerance), has_converged),
            ), solved

        return jax.lax.scan(solve, (jnp.array(-1, int), jnp.array(True)), starts)[1]
