"""A user's cost on the maps, such as total variation or a network, as the Gauss–Newton solver uses it.

Its curvature can change a thousandfold within one step, or be negative. So a step does not linearise it: it
minimises the data's quadratic model plus the penalty itself, by nonlinear conjugate gradients.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..linalg.conjugate_gradients import Operator, Stopping, dot
from ..linalg.loops import varying, when, while_loop
from ..linalg.randomness import random_signs
from ..linalg.voxelwise import block_product, in_single_precision

# As users give it: from a slice's theta to a cost.
PenaltyFunction: TypeAlias = Callable[[Float[Array, "*shape P"]], Float[Array, ""]]

# The curvature only serves a preconditioner, so this many random probes give it well enough.
_PROBES = 4
# A line search ends when the slope has fallen to this share, or after so many trials.
_FLAT, _TRIALS = 0.1, 8


class Penalty(eqx.Module):
    """It acts on voxels, (N, P).

    Attributes:
        is_on: If not, it is zero. A rough pass without it can then share the compiled code.
    """

    function: PenaltyFunction
    shape: tuple[int, ...] = eqx.field(static=True)
    is_on: Bool[Array, ""] | Literal[True] = True

    def cost_and_gradient(self, theta: Float[Array, "N P"]) -> tuple[Float[Array, ""], Float[Array, "N P"]]:
        def cost(theta: Array) -> Array:
            return jnp.asarray(self.function(theta.reshape(*self.shape, -1)), theta.dtype)

        both = functools.partial(jax.value_and_grad(cost), varying(theta))
        return (
            both()
            if self.is_on is True
            else when(self.is_on, both, (jnp.zeros((), theta.dtype), jnp.zeros_like(theta)))
        )

    def hessian_at(self, theta: Float[Array, "N P"]) -> Operator:
        """The product with its Hessian, for changes of theta, (P, N)."""
        product = jax.linearize(lambda theta: self.cost_and_gradient(theta)[1], varying(theta))[1]
        return lambda change: product(varying(change.T.astype(theta.dtype))).T.astype(change.dtype)

    def blocks_at(self, theta: Float[Array, "N P"], scale: Float[Array, " P"]) -> Float[Array, "P P N"]:
        """Diagonal blocks with the norms of the Hessian's rows. Its own diagonal could be negative.

        Args:
            scale: A typical size of each entry of theta, which makes their rows comparable.
        """
        probes = scale[:, None] * random_signs(jax.random.key(0), (_PROBES, *theta.T.shape))
        norms = jnp.sqrt(jnp.mean(jax.lax.map(self.hessian_at(theta), probes) ** 2, 0)) / scale[:, None]
        return jnp.eye(len(scale), dtype=theta.dtype)[:, :, None] * norms


class LocalPenalty(eqx.Module):
    """A penalty at one theta, with its `gradient` and its `blocks` there."""

    penalty: Penalty
    theta: Float[Array, "N P"]
    gradient: Float[Array, "N P"]
    blocks: Float[Array, "P P N"]

    def gradient_change(self, step: Float[Array, "P N"]) -> Float[Array, "P N"]:
        """By how much a step changes the gradient."""
        return (self.penalty.cost_and_gradient(self.theta + step.T)[1] - self.gradient).T.astype(step.dtype)


class _Descent(NamedTuple):
    """`residual` is minus the gradient at `step`, `change` the penalty's part, `size` its squared norm."""

    step: Float[Array, "P N"]
    residual: Float[Array, "P N"]
    change: Float[Array, "P N"]
    direction: Float[Array, "P N"]
    size: Float[Array, ""]
    steps: Int[Array, ""]


def penalised_step(
    apply: Operator,
    precondition: Operator,
    right_side: Float[Array, "P N"],
    local: LocalPenalty,
    stopping: Stopping,
    enough: ArrayLike | None = None,
) -> Float[Array, "P N"]:
    """Solve apply(step) + local.gradient_change(step) = right_side. See `conjugate_gradients`."""
    blocks, first = in_single_precision(local.blocks), precondition(right_side)
    first_size = dot(right_side, first)

    def goes_on(now: _Descent) -> Array:
        is_undecided = enough is None or dot(right_side, now.step) <= enough
        return (
            (now.size > stopping.tolerance**2 * first_size) & (now.steps < stopping.max_steps) & is_undecided
        )

    def descend(now: _Descent) -> _Descent:
        product, fall = apply(now.direction), dot(now.residual, now.direction)
        curvature = dot(now.direction, product)

        def slope_at(length: Array) -> tuple[Array, Array]:
            change = local.gradient_change(now.step + length * now.direction)
            return length * curvature + dot(now.direction, change - now.change) - fall, change

        guess = fall / (curvature + dot(now.direction, block_product(blocks, now.direction)))
        length, change = _line_search(slope_at, fall, guess, now.change)
        residual = now.residual - length * product - (change - now.change)
        preconditioned = precondition(residual)
        # Polak and Ribière's rule, which starts afresh where the cost is far from quadratic.
        kept = jnp.maximum(dot(residual - now.residual, preconditioned) / now.size, 0)
        direction = preconditioned + kept * now.direction
        direction = jnp.where(dot(residual, direction) > 0, direction, preconditioned)
        return _Descent(
            now.step + length * now.direction,
            residual,
            change,
            direction,
            dot(residual, preconditioned),
            now.steps + 1,
        )

    zero = jnp.zeros_like(right_side)
    return while_loop(
        goes_on, descend, _Descent(zero, right_side, zero, first, first_size, jnp.zeros((), int))
    ).step


class _Bracket(NamedTuple):
    """`last`, `short` and `long` are lengths with their slopes. `long` is infinite until one overshoots."""

    last: Float[Array, " 2"]
    short: Float[Array, " 2"]
    long: Float[Array, " 2"]
    change: Float[Array, "P N"]
    trials: Int[Array, ""]


def _line_search(
    slope_at: Callable[[Array], tuple[Array, Array]],
    fall: Float[Array, ""],
    guess: Float[Array, ""],
    like: Array,
) -> tuple[Float[Array, ""], Float[Array, "P N"]]:
    """The length at which the slope, −`fall` at first, is about zero; by the secant method."""
    start = jnp.stack([jnp.zeros_like(fall), -fall])

    def trial(now: _Bracket) -> _Bracket:
        has_overshot = jnp.isfinite(now.long[0])
        (short, short_slope), (other, other_slope) = now.short, jnp.where(has_overshot, now.long, start)
        secant = short - short_slope * (other - short) / (other_slope - short_slope)
        between = jnp.clip(jnp.nan_to_num(secant), short + (other - short) / 10, other - (other - short) / 10)
        beyond = jnp.where(secant > short, jnp.minimum(secant, 10 * short), 10 * short)
        length = jnp.where(now.trials == 0, guess, jnp.where(has_overshot, between, beyond))
        slope, change = slope_at(length)
        found = jnp.stack([length, slope])
        return _Bracket(
            found,
            jnp.where(slope < 0, found, now.short),
            jnp.where(slope < 0, now.long, found),
            change,
            now.trials + 1,
        )

    def goes_on(now: _Bracket) -> Array:
        return ~(jnp.abs(now.last[1]) <= _FLAT * fall) & (now.trials < _TRIALS)

    last = while_loop(
        goes_on, trial, _Bracket(start, start, jnp.full_like(start, jnp.inf), like, jnp.zeros((), int))
    )
    return last.last[0], last.change
