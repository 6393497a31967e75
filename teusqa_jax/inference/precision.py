"""The precision A = Fisher + Γ⁻¹ + S of a slice, as an operator to solve with.

Γ is the prior's covariance, and S the precision of any spatial prior.

A's inverse is the posterior covariance, and A is also the matrix of a Gauss–Newton step. So prediction and
reconstruction solve the same system.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..linalg.conjugate_gradients import Operator, Solution, Stopping, conjugate_gradients, solve_many
from ..linalg.voxelwise import block_inverse, block_product, in_single_precision
from ..models.linearisation import Linearisation
from ..sampling.base import SenseOperator
from .fisher_operator import FisherOperator
from .preconditioner import Preconditioner
from .spatial_prior import SpatialPrior


class Precision(eqx.Module):
    """It acts on changes of theta, (P, N), in single precision.

    Args:
        own: What each voxel adds to its own block of the Fisher matrix: Γ⁻¹, and anything like it.
        by_frequency: Precondition by spatial frequency too. Setting that up costs several steps.
        others: The voxel blocks of a term that the caller applies, for the preconditioner to allow for.

    Attributes:
        blocks: B, the voxel blocks of A.
        block_covariance: B⁻¹, the covariance without aliasing.
    """

    fisher: FisherOperator
    own: Float[Array, "P P N"]
    spatial: SpatialPrior | None
    blocks: Float[Array, "P P N"]
    block_covariance: Float[Array, "P P N"]
    preconditioner: Preconditioner | None

    def __init__(
        self,
        fisher: FisherOperator,
        own: Float[Array, "P P N"],
        spatial: SpatialPrior | None = None,
        by_frequency: bool = True,
        others: Float[ArrayLike, "P P N"] = 0.0,
    ) -> None:
        self.fisher, self.own, self.spatial = fisher, own, spatial
        self.blocks = fisher.blocks + own + others + (0 if spatial is None else spatial.blocks)
        self.block_covariance = block_inverse(self.blocks)
        self.preconditioner = Preconditioner.of(fisher, self.blocks) if by_frequency else None

    def operators(self, damping: ArrayLike | None = None) -> tuple[Operator, Operator]:
        """The product with A + damping·B, and its rough inverse. `damping` may differ between voxels."""
        apply, precondition = self.operators_with_images(damping)
        return lambda change: apply(change)[0], precondition

    def operators_with_images(
        self, damping: ArrayLike | None
    ) -> tuple[Callable[[Array], tuple[Array, Array]], Operator]:
        """`operators`, whose product also gives the images EᴴWE·J·change that it goes through."""
        own, spatial, covariance = in_single_precision(
            (
                self.own if damping is None else self.own + damping * self.blocks,
                self.spatial,
                self.block_covariance,
            )
        )

        def apply(change: Float[Array, "P N"]) -> tuple[Float[Array, "P N"], Complex[Array, "K N"]]:
            images = self.fisher.seen(change)
            product = self.fisher.from_images(images) + block_product(own, change)
            return product if spatial is None else product + spatial(change), images

        undamped = self.preconditioner or functools.partial(block_product, covariance)
        if damping is None:
            return apply, undamped
        scale = in_single_precision(jnp.asarray(1 + damping) ** -0.5)
        return apply, lambda residual: scale * undamped(scale * residual)

    def solve(
        self, right_sides: Float[Array, "n P N"], stopping: Stopping, has_probe: bool = False
    ) -> Solution:
        """A⁻¹·right_sides, as `solve_many` finds it."""
        return solve_many(
            *self.operators(), in_single_precision(right_sides), stopping, self.solve_bytes, has_probe
        )

    def solve_one(self, right_side: Float[Array, "P N"], stopping: Stopping) -> Solution:
        """`solve` without the first axis."""
        return conjugate_gradients(*self.operators(), in_single_precision(right_side), stopping)

    def size_of(self, right_side: Float[Array, "P N"]) -> Float[Array, ""]:
        """Divided by this, a right side in any units suits single precision."""
        size = jnp.max(jnp.abs(right_side) * jnp.sqrt(jnp.diagonal(self.block_covariance).T))
        return jnp.where(size > 0, size, 1)

    @property
    def solve_bytes(self) -> int:
        """About the memory that one solve takes: a few copies of each channel's coefficient images."""
        return 32 * self.fisher.curves[0].size * self.fisher.channels

    def without_aliasing(self, right_side: Float[Array, "P N"]) -> Float[Array, "P N"]:
        """B⁻¹·right_side."""
        return block_product(in_single_precision(self.block_covariance), right_side)

    def for_steps(self, care: Int[ArrayLike, ""]) -> "Precision":
        """With `NormalOperator.for_steps`. The blocks and the preconditioner stay."""
        return eqx.tree_at(lambda same: same.fisher.normal, self, self.fisher.normal.for_steps(care))

    def with_spatial(self, spatial: SpatialPrior) -> "Precision":
        """With S added to A. The blocks and the preconditioner stay."""
        return eqx.tree_at(lambda same: same.spatial, self, spatial, is_leaf=lambda node: node is None)


def fisher_blocks(local: Linearisation, operator: SenseOperator) -> Float[Array, "P P N"]:
    """The voxel blocks of the Fisher matrix, with all contrasts rather than a subspace."""
    return jnp.moveaxis(
        local.information(operator.density[None]) * operator.sensitivity[:, None, None], 0, -1
    )
