"""The Gauss–Newton system at one point, solved on a temporal basis."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from ..models.linearisation import Linearisation
from ..numerics.conjugate_gradients import Operator, conjugate_gradients, first_iterate
from ..numerics.temporal_basis import principal_directions
from ..numerics.voxelwise import block_inverse, block_product, in_single_precision
from ..scan.information import InformationOperator
from ..scan.preconditioner import Preconditioner
from ..scan.spatial_prior import SpatialPrior
from .objective import Objective

# Relaxation curves are smooth, so this many directions hold nearly all of their derivatives.
_RANK = 12
# A trajectory's FFTs are four times as large, and its solves longer, so it gains from taking only so many
# for one tissue parameter or for two. With 8 for two, a large matrix takes many more iterations.
_RANKS_OF_A_TRAJECTORY = {1: 6, 2: 10}
# A draw of noise is needed to a few percent.
_NOISE_TOLERANCE, _NOISE_STEPS = 0.02, 200


class NewtonSystem(eqx.Module):
    """Fisher + Γ⁻¹, with exact voxel blocks and the coupling between voxels projected on a basis.

    A poor basis slows the iteration, and leaves its result alone: the gradient is always exact.
    """

    basis: Inexact[Array, "Q K"]
    information: InformationOperator
    blocks: Float[Array, "P P N"]
    spatial: SpatialPrior | None
    preconditioner: Preconditioner | None

    def __init__(self, objective: Objective, local: Linearisation, blocks: Float[Array, "P P N"]) -> None:
        encoding = objective.encoding
        # The basis comes from a sample of voxels, which starts where the object is.
        centre = np.array(encoding.plane) // 2
        from_the_centre = jnp.roll(jnp.arange(len(local.m0)).reshape(encoding.plane), -centre, (0, 1)).ravel()
        directions = principal_directions(local.curves, encoding.density, from_the_centre)
        self.basis = directions.vectors[:, : _rank(objective)]
        self.information = InformationOperator(local, self.basis, encoding)
        self.blocks, self.spatial = blocks, objective.prior.spatial
        # It costs several steps, which only uneven sampling repays.
        self.preconditioner = Preconditioner(self.information, self.blocks) if encoding.is_uneven else None

    def rough_step(self, gradient: Float[Array, "N P"]) -> Float[Array, "N P"]:
        """About A⁻¹·gradient, without a solve."""
        if self.preconditioner is None:
            return block_product(block_inverse(self.blocks), gradient.T).T
        return self.preconditioner(in_single_precision(gradient.T)).T

    def solve(
        self,
        gradient: Float[Array, "N P"],
        damping: ArrayLike,
        tolerance: float,
        steps: int,
        enough: Array | None = None,
    ) -> Float[Array, "N P"]:
        """The step against `gradient`, with each voxel's own block raised by the factor 1 + `damping`.

        The other arguments are those of `conjugate_gradients`.
        """
        rest = (1 + damping) * self.blocks - self.information.blocks
        rest = in_single_precision(rest if self.spatial is None else rest - self.spatial.blocks)
        spatial = jax.tree.map(in_single_precision, self.spatial)

        def apply(change: Float[Array, "P N"]) -> Float[Array, "P N"]:
            product = self.information(change) + block_product(rest, change)
            return product if spatial is None else product + spatial(change)

        precondition = self._damped_preconditioner(damping)
        solved = conjugate_gradients(
            apply,
            precondition,
            first_iterate(precondition, in_single_precision(-gradient.T)),
            tolerance,
            steps,
            enough=enough,
        )
        return solved.solution.T.astype(gradient.dtype)

    def noise_of_the_maps(self, key: PRNGKeyArray) -> Float[Array, "N P"]:
        """One draw of what the samples' noise does to a fit, to first order."""
        gradient = self.information.from_images(self.information.normal.noise_source()(key))
        return self.solve(gradient.T, 0.0, _NOISE_TOLERANCE, _NOISE_STEPS)

    def _damped_preconditioner(self, damping: ArrayLike) -> Operator:
        if (by_frequency := self.preconditioner) is None:
            return functools.partial(
                block_product, in_single_precision(block_inverse(self.blocks) / (1 + damping))
            )
        scale = in_single_precision(jnp.asarray(1 + damping) ** -0.5)
        return lambda residual: scale * by_frequency(scale * residual)


def _rank(objective: Objective) -> int:
    parameters = objective.model.parameters
    oscillates = any(parameter.period is not None for parameter in parameters)
    if oscillates or not objective.encoding.is_uneven:
        return _RANK
    return _RANKS_OF_A_TRAJECTORY.get(len(parameters), _RANK)
