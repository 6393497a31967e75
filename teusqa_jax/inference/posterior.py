"""The posterior of a slice with its model linearised at the maps, in the form that iterative solves need."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.subspace import principal_directions
from ..linalg.voxelwise import in_single_precision
from ..models.base import SignalModel
from ..models.layout import m0_part
from ..models.linearisation import Linearisation, linearise
from ..sampling.base import SenseOperator
from .fisher_operator import FisherOperator
from .precision import Precision
from .problem import Problem
from .voxel_prior import VoxelPrior


class Posterior(eqx.Module):
    """A normal distribution whose precision is A = Fisher + Γ⁻¹.

    Args:
        rank: How many temporal directions to keep.
        local: The problem's linearisation, if the caller has it already. Likewise `operator`.

    Attributes:
        measured: The Fisher matrix of the samples that were measured.
        filled: That of the zeros that fill k-space, if there are any. They steer an estimate, but have no
            noise.
    """

    precision: Precision
    measured: FisherOperator
    filled: FisherOperator | None
    prior: VoxelPrior
    theta: Float[Array, "*shape P"]

    def __init__(
        self,
        problem: Problem,
        rank: int,
        local: Linearisation | None = None,
        operator: SenseOperator | None = None,
    ) -> None:
        local, operator = local or linearise(problem.model, problem.voxels), operator or problem.operator()
        basis = principal_directions(local.curves, operator.density).vectors[:, :rank]
        self.prior, self.theta = problem.voxel_prior(), problem.maps
        self.precision = Precision(FisherOperator(local, basis, operator), self.prior.blocks)
        self.measured, self.filled = self.precision.fisher, None
        if parts := operator.measured_and_filled():
            self.measured, self.filled = (FisherOperator(local, basis, part) for part in parts)

    @property
    def voxels(self) -> Float[Array, "N P"]:
        return self.theta.reshape(-1, self.theta.shape[-1])

    def as_maps(self, values: Float[Array, "... P N"]) -> Float[Array, "... P"]:
        """From the solvers' form to that of theta."""
        return values.swapaxes(-1, -2).reshape(*values.shape[:-2], *self.theta.shape).astype(self.theta.dtype)

    def pull(self) -> Float[Array, "P N"]:
        """The right side whose solution is the bias."""
        to_the_mean = in_single_precision(self.prior.pull(self.voxels)).T
        if self.filled is None:
            return to_the_mean
        # The zeros pull the signal's finest detail to zero, which is the blur.
        return to_the_mean - self.filled(in_single_precision(m0_part(self.voxels)).T)


def missed_energy(
    model: SignalModel, theta: Float[Array, "N P"], density: Float[Array, " Q"]
) -> Float[Array, " Q"]:
    """The share of the model's derivatives that lies outside the first 0, 1, … temporal directions."""
    energy = principal_directions(linearise(model, theta).curves, density).energy
    return jnp.cumsum(energy[::-1])[::-1]
