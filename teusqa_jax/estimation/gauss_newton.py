"""Levenberg–Marquardt as an Optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float


class GaussNewtonState(NamedTuple):
    anchor: Any
    anchor_value: Float[Array, ""]
    damping: Float[Array, ""]


def gauss_newton(
    damping: float = 1e-2, cg_tolerance: float = 0.1, cg_steps: int = 30
) -> optax.GradientTransformationExtraArgs:
    """Damped Gauss–Newton, the default optimiser of `reconstruct`.

    Beside the usual `value`, its update takes `newton_step(gradient, damping, cg_tolerance, cg_steps)`,
    which `reconstruct` supplies. After a step that raised the value it returns to the last good point,
    and damps more.

    Args:
        damping: The first damping, relative to each voxel's own curvature.
        cg_tolerance: How far each inner solve reduces its residual.
        cg_steps: The most conjugate-gradient steps of an inner solve.
    """

    def init(params: Any) -> GaussNewtonState:
        dtype = jnp.result_type(*jax.tree.leaves(params))
        return GaussNewtonState(params, jnp.asarray(jnp.inf, dtype), jnp.asarray(damping, dtype))

    def update(
        updates: Any, state: Any, params: Any = None, *, value: Array, newton_step: Callable[..., Any], **_: Any
    ) -> tuple[Any, GaussNewtonState]:
        def advance() -> tuple[Any, GaussNewtonState]:
            step = newton_step(updates, state.damping, cg_tolerance, cg_steps)
            return step, GaussNewtonState(params, value, state.damping / 3)

        def retreat() -> tuple[Any, GaussNewtonState]:
            stronger = jnp.maximum(state.damping * 20, 1e-5)
            # Whatever rounding makes of the anchor's value, it is accepted again.
            return optax.tree.sub(state.anchor, params), GaussNewtonState(state.anchor, jnp.full_like(value, jnp.inf), stronger)

        slack = 20 * jnp.finfo(value.dtype).eps * jnp.abs(state.anchor_value)
        return jax.lax.cond(value <= state.anchor_value + slack, advance, retreat)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
