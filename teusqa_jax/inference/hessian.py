"""The derivatives of a reconstruction, which take one solve with the Hessian H of its cost.

H is the Gauss–Newton matrix, plus the penalty's Hessian, plus a block for each voxel: the model's own
curvature times the residual. The solve applies it with all contrasts. The fit's quick matrix, on a subspace,
is only its preconditioner.

A fit stops near its optimum and not at it. In an empty voxel, whose cost has many shallow optima, that can be
a place where H is not positive definite. The model's curvature is then left out: first in the weak voxels,
and if that does not help, in all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..linalg.conjugate_gradients import Stopping, conjugate_gradients
from ..linalg.implicit import with_implicit_derivative
from ..linalg.loops import while_loop
from ..linalg.voxelwise import block_product, in_single_precision
from ..models.base import SignalModel
from ..models.layout import M0, M0_REAL, TISSUE
from ..models.linearisation import linearise
from .objective import Objective, Point

_QUICK = Stopping(0.05, 300)
# The solve's tolerance follows the fit's within these limits, and may take so many steps for each digit.
_TIGHTEST, _LOOSEST, _STEPS_PER_DIGIT = 1e-5, 1e-3, 10
# In each attempt, the model's curvature counts in the voxels whose signal-to-noise ratio is above this.
_LEAST_SNR = (-1.0, 8.0, np.inf)


def with_derivatives(
    objective: Objective, theta: Float[Array, "*shape P"], cost: Float[Array, ""], fit_tolerance: ArrayLike
) -> tuple[Float[Array, "*shape P"], Float[Array, ""]]:
    """The minimum of `objective` and its cost, unchanged, with their derivatives by all its inputs."""
    tolerance = jnp.clip(fit_tolerance, _TIGHTEST if theta.dtype == np.float64 else _LOOSEST, _LOOSEST)
    stopping = Stopping(tolerance, -_STEPS_PER_DIGIT * jnp.log10(tolerance))
    voxels = jax.lax.stop_gradient(theta).reshape(-1, theta.shape[-1])
    point = objective.at(voxels)
    own_cost = point.cost + objective.operator.misfit_constant(objective.samples)

    def solve(sides: tuple[Array, Array]) -> tuple[Array, Array]:
        # The cost is flat at its minimum, so its derivative is the one with theta held.
        return _solve_with_hessian(objective, point, sides[0].T, stopping).T, -sides[1]

    voxels, cost = with_implicit_derivative((voxels, cost), (point.gradient, own_cost), solve)
    return voxels.reshape(theta.shape), cost


def _solve_with_hessian(
    objective: Objective, point: Point, right_side: Float[Array, "P N"], stopping: Stopping
) -> Float[Array, "P N"]:
    """H⁻¹·right_side, or NaN if no attempt converged."""
    point = objective.with_penalty_blocks(point)
    precision, curvature = (
        objective.precision(point.local, point.penalty),
        _model_curvature(objective.model, point),
    )
    gauss_newton, precondition = precision.operators()
    of_penalty = (
        jnp.zeros_like if point.penalty is None else point.penalty.penalty.hessian_at(point.penalty.theta)
    )
    # Evenly sampled, the system is conditioned well enough for float32, given a right side of a usual size.
    local = point.local if objective.operator.is_uneven else in_single_precision(point.local)
    scale = precision.size_of(right_side)
    snr = jnp.abs(point.local.m0) * jnp.sqrt(precision.fisher.blocks[M0_REAL, M0_REAL])

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number = state[0]
        kept = curvature * (snr > jnp.array(_LEAST_SNR)[number])
        kept_in_float32 = in_single_precision(kept)

        def exact(change: Array) -> Array:
            product = objective.gauss_newton_product(local, change)
            return product + block_product(kept, change) + of_penalty(change)

        def quick(change: Array) -> Array:
            return gauss_newton(change) + block_product(kept_in_float32, change) + of_penalty(change)

        def quick_inverse(residual: Array) -> Array:
            size = precision.size_of(residual)
            solved = conjugate_gradients(quick, precondition, in_single_precision(residual / size), _QUICK)
            return jnp.where(solved.stalled, jnp.nan, solved.value.astype(residual.dtype) * size)

        solved = conjugate_gradients(exact, quick_inverse, right_side / scale, stopping, is_flexible=True)
        return number + 1, solved.value, solved.converged

    first = jnp.zeros((), int), jnp.zeros_like(right_side), jnp.array(False)
    _, solution, converged = while_loop(
        lambda state: ~state[2] & (state[0] < len(_LEAST_SNR)), attempt, first
    )
    return jnp.where(converged, solution * scale, jnp.nan)


def _model_curvature(model: SignalModel, point: Point) -> Float[Array, "P P N"]:
    """How each voxel's gradient changes with its theta, while the residual stays as it is."""

    def gradient(theta: Array) -> Array:
        return linearise(model, theta).from_images(point.image_gradient)

    def along(axis: Float[Array, " P"]) -> Array:
        return jax.jvp(gradient, (point.theta,), (jnp.zeros_like(point.theta) + axis,))[1].T

    # The signal is linear in M0, so symmetry gives the rows of M0 from those of the tissue.
    count = point.theta.shape[1]
    of_tissue = jax.lax.map(along, jnp.eye(count, dtype=point.theta.dtype)[TISSUE])
    blocks = jnp.zeros((count, *point.theta.T.shape), point.theta.dtype).at[TISSUE].set(of_tissue)
    return blocks.at[M0, TISSUE].set(of_tissue[:, M0].swapaxes(0, 1))
