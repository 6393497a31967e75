"""Levenberg–Marquardt as an Optax transformation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..linalg.loops import when

# The damping falls by this after a step that lowered the cost, and rises by that after one that did not.
_EASING, _TIGHTENING = 3, 30
_LEAST_DAMPING_AFTER_FAILURE = 1e-3
# A voxel has overshot when its slope along its step has turned, to this share of what it was.
_OVERSHOOT = 0.4


class GaussNewtonState(NamedTuple):
    """What `gauss_newton` remembers between steps.

    Attributes:
        anchor: The last point that was accepted.
        anchor_slope: The gradient there, along each voxel's step.
        voxel_damping: What each voxel adds to `damping`.
    """

    anchor: Float[Array, "N P"]
    anchor_value: Float[Array, ""]
    anchor_slope: Float[Array, " N"]
    damping: Float[Array, ""]
    voxel_damping: Float[Array, " N"]


def gauss_newton(
    damping: float = 1e-2, cg_tolerance: float = 0.1, cg_steps: int = 40
) -> optax.GradientTransformationExtraArgs:
    """Damped Gauss–Newton (Levenberg–Marquardt): the default optimiser of `reconstruct`.

    Each step solves (A + damping·B)·step = −gradient by conjugate gradients, where A is the Fisher matrix
    plus the prior's precision and B holds its voxel blocks. After a step that raised the cost it returns to
    the last good point and damps more. A voxel that overshoots is also damped on its own, which stops empty
    voxels from oscillating.

    Args:
        damping: The first damping, relative to each voxel's own curvature.
        cg_tolerance: The factor by which each inner solve reduces its residual. Far from the optimum, it is
            0.3 times this.
        cg_steps: The most conjugate-gradient steps of an inner solve.

    Returns:
        An Optax transformation of (voxels, P) parameters. Beside the usual `value`, its update takes a
        `newton_step` function, which `reconstruct` supplies.
    """

    def init(params: Array) -> GaussNewtonState:
        zeros = jnp.zeros(len(params), params.dtype)
        return GaussNewtonState(params, jnp.full((), jnp.inf, params.dtype), zeros, zeros[0] + damping, zeros)

    def update(
        gradient: Array,
        state: GaussNewtonState,
        params: Array,
        *,
        value: Array,
        newton_step: Callable[..., Array],
        **_: object,
    ) -> tuple[Array, GaussNewtonState]:
        slope = jnp.sum(gradient * (params - state.anchor), -1)
        overshot = (state.anchor_slope < 0) & (slope > -_OVERSHOOT * state.anchor_slope)
        # Each overshoot in a row shortens the voxel's step by 1.7 more; a good step takes some of that back.
        voxel_damping = jnp.where(overshot, 1.7 * state.voxel_damping + 0.7, 0.6 * state.voxel_damping)

        def advance() -> tuple[Array, GaussNewtonState]:
            step = newton_step(gradient, state.damping, voxel_damping, cg_tolerance, cg_steps)
            slope_ahead = jnp.sum(gradient * step, -1)
            return step, GaussNewtonState(params, value, slope_ahead, state.damping / _EASING, voxel_damping)

        def retreat() -> tuple[Array, GaussNewtonState]:
            # An infinite value makes sure that the anchor is accepted again, whatever rounding does.
            return state.anchor - params, GaussNewtonState(
                state.anchor,
                jnp.full_like(value, jnp.inf),
                jnp.zeros_like(slope),
                jnp.maximum(_TIGHTENING * state.damping, _LEAST_DAMPING_AFTER_FAILURE),
                voxel_damping,
            )

        rounding = 20 * jnp.finfo(value.dtype).eps * jnp.abs(state.anchor_value)
        return when(value <= state.anchor_value + rounding, advance, retreat())

    return optax.GradientTransformationExtraArgs(init, update)
