"""The Gauss–Newton system at one point, solved on a temporal basis."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..numerics.conjugate_gradients import conjugate_gradients, first_iterate
from ..numerics.temporal_basis import principal_directions
from ..numerics.voxelwise import block_inverse, block_product, in_single_precision
from ..scan.information import InformationOperator
from .objective import Objective, Point

# Relaxation curves are smooth, so this many directions hold nearly all of their derivatives.
_RANK = 12


class NewtonSystem(eqx.Module):
    """Fisher + Γ⁻¹, with exact voxel blocks and the coupling between voxels projected on a basis.

    A poor basis slows the iteration, and leaves its result alone: the gradient is always exact.
    """

    basis: Inexact[Array, "Q K"]
    information: InformationOperator
    blocks: Float[Array, "P P N"]

    def __init__(self, objective: Objective, point: Point) -> None:
        encoding = objective.encoding
        # The basis comes from a sample of voxels, which starts where the object is.
        centre = np.array(encoding.plane) // 2
        from_the_centre = jnp.roll(
            jnp.arange(len(point.theta)).reshape(encoding.plane), -centre, (0, 1)
        ).ravel()
        self.basis = principal_directions(point.local.curves, encoding.density, from_the_centre).vectors[
            :, :_RANK
        ]
        self.information = InformationOperator(point.local, self.basis, encoding)
        self.blocks = point.blocks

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
        beyond_the_basis = in_single_precision((1 + damping) * self.blocks - self.information.blocks)
        preconditioner = in_single_precision(block_inverse(self.blocks) / (1 + damping))
        precondition = functools.partial(block_product, preconditioner)
        solved = conjugate_gradients(
            lambda x: self.information(x) + block_product(beyond_the_basis, x),
            precondition,
            first_iterate(precondition, in_single_precision(-gradient.T)),
            tolerance,
            steps,
            enough=enough,
        )
        return solved.solution.T.astype(gradient.dtype)
