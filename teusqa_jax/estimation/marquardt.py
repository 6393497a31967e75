"""Levenberg–Marquardt as an Optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float


class GaussNewtonState(NamedTuple):
    anchor: Float[Array, "N P"]
    """The last point that was accepted."""
    anchor_value: Float[Array, ""]
    anchor_slope: Float[Array, " N"]
    """The gradient there, along each voxel's step."""
    damping: Float[Array, ""]
    voxel_damping: Float[Array, " N"]


def gauss_newton(
    damping: float = 1e-2, cg_tolerance: float = 0.1, cg_steps: int = 40
) -> optax.GradientTransformationExtraArgs:
    """Damped Gauss–Newton on (voxels, P) parameters: the default optimiser of `reconstruct`.

    Beside the usual `value`, its update takes a `newton_step` function,
    which `reconstruct` supplies. After a step that raised the value it returns to the last good point and
    damps more. A voxel that overshoots is also damped on its own, which stops empty voxels oscillating.

    Args:
        damping: The first damping, relative to each voxel's own curvature.
        cg_tolerance: How far each inner solve reduces its residual.
        cg_steps: The most conjugate-gradient steps of an inner solve.
    """

    def init(params: Any) -> GaussNewtonState:
        zeros = jnp.zeros(len(params), params.dtype)
        return GaussNewtonState(params, jnp.full((), jnp.inf, params.dtype), zeros, zeros[0] + damping, zeros)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Array,
        newton_step: Callable[..., Any],
        **_: Any,
    ) -> tuple[Any, GaussNewtonState]:
        slope = jnp.sum(updates * (params - state.anchor), -1)
        overshot = (state.anchor_slope < 0) & (slope > -0.4 * state.anchor_slope)
        voxel_damping = jnp.where(overshot, 1.7 * state.voxel_damping + 0.7, 0.6 * state.voxel_damping)

        def advance() -> tuple[Any, GaussNewtonState]:
            step = newton_step(updates, state.damping, voxel_damping, cg_tolerance, cg_steps)
            return step, GaussNewtonState(
                params, value, jnp.sum(updates * step, -1), state.damping / 3, voxel_damping
            )

        def retreat() -> tuple[Any, GaussNewtonState]:
            # An infinite value makes sure that the anchor is accepted again, whatever rounding does.
            return state.anchor - params, GaussNewtonState(
                state.anchor,
                jnp.full_like(value, jnp.inf),
                jnp.zeros_like(slope),
                jnp.maximum(30 * state.damping, 1e-3),
                voxel_damping,
            )

        slack = 20 * jnp.finfo(value.dtype).eps * jnp.abs(state.anchor_value)
        return jax.lax.cond(value <= state.anchor_value + slack, advance, retreat)

    return optax.GradientTransformationExtraArgs(init, update)
