"""The systematic error of one slice with its aliasing, to first order and with its gradient.

A voxel's own fit leaves a residual r. Undersampling folds that onto the others, which moves the maps by
A⁻¹·Re{Jᴴ·EᴴWE·r}. `workflows.prediction.budget` finds the same by a whole reconstruction.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..inference.precision import Precision
from ..inference.problem import Problem
from ..linalg.conjugate_gradients import Stopping
from ..linalg.voxelwise import block_product, in_single_precision
from ..models.layout import TISSUE, m0_of
from ..models.linearisation import Linearisation
from .goal import REGION_VOXELS
from .quick_bias import Misfits

_STOPPING = Stopping(0.01, 100)


def aliased_squared_bias(
    problem: Problem,
    roi: Bool[Array, "N1 N2"],
    local: Linearisation,
    precision: Precision,
    misfits: Misfits,
    type_of: Int[Array, " N"],
) -> Float[Array, " P"]:
    """As `quick_squared_bias`.

    Args:
        precision: Serves the solves alone, and so may be rough and have no gradient.
        misfits: Of each kind of tissue, for M0 = 1. `type_of` is each voxel's kind.
    """
    local, operator, prior = in_single_precision((local, problem.operator(), problem.voxel_prior().blocks))
    m0, share = m0_of(in_single_precision(problem.voxels)), roi.ravel() / jnp.sum(roi)

    def pulled_by(signals: Array) -> Float[Array, "P N"]:
        seen = operator.misfit(signals.T.reshape(-1, *operator.shape), None)[1]
        return local.from_images(seen.reshape(len(seen), -1).T).T

    def apply(change: Float[Array, "P N"]) -> Float[Array, "P N"]:
        return pulled_by(local.to_images(change.T)) + block_product(prior, change)

    def solve(_: object, right_side: Float[Array, "P N"]) -> Float[Array, "P N"]:
        size = in_single_precision(precision.size_of(right_side))
        return size * precision.solve_one(right_side / size, _STOPPING).value

    def of_case(case: Misfits) -> Float[Array, " P"]:
        left = m0[:, None] * in_single_precision(case.left)[type_of]
        moved = jax.lax.custom_linear_solve(apply, pulled_by(left), solve, symmetric=True)
        errors = moved.at[TISSUE].add(in_single_precision(case.error)[type_of, TISSUE].T)
        return errors**2 @ share + (REGION_VOXELS - 1) * (errors @ share) ** 2

    return jnp.max(jax.lax.map(of_case, misfits), 0)
