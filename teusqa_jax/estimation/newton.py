"""The Gauss–Newton system at one point, solved on a temporal subspace."""

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from ..solvers import block_inverse, block_product, conjugate_gradients
from ..subspace import SubspaceInformation, derivative_directions, lowered
from .objective import Objective, Point

_RANK = 12


class NewtonSystem(eqx.Module):
    """Fisher + Γ⁻¹, with exact voxel blocks and the coupling between voxels projected on a basis.

    A poor basis slows the iteration, and leaves its result alone: the gradient is always exact.
    """

    basis: Inexact[Array, "Q K"]
    information: SubspaceInformation
    blocks: Float[Array, "P P N"]

    def __init__(self, objective: Objective, point: Point) -> None:
        self.basis = derivative_directions(point.local.curves, objective.density)[1][:, :_RANK]
        self.information = SubspaceInformation(point.local, self.basis, objective.coils, objective.weights)
        self.blocks = point.blocks

    def solve(
        self,
        gradient: Float[Array, "N P"],
        damping: Array | float,
        tolerance: float,
        steps: int,
        enough: Array | None = None,
    ) -> Array:
        rest = lowered((1 + damping) * self.blocks - self.information.blocks)
        inverse = lowered(block_inverse(self.blocks) / (1 + damping))
        step, _, _ = conjugate_gradients(
            lambda x: self.information(x) + block_product(rest, x),
            lambda x: block_product(inverse, x),
            lowered(-gradient.T),
            tolerance,
            steps,
            enough=enough,
        )
        return step.T.astype(gradient.dtype)
