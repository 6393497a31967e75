"""Mz through a sequence whose transverse magnetisation is spoiled between its parts.

Waiting, inverting and a run of spoiled pulses each change Mz to gain·Mz + offset. So does any chain of them,
and the steady state of a repeated chain is its fixed point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..linalg.loops import scan


class Step(NamedTuple):
    """Mz becomes gain·Mz + offset. With arrays, it stands for as many steps."""

    gain: ArrayLike
    offset: ArrayLike = 0.0

    def __call__(self, mz: ArrayLike) -> Array:
        return jnp.add(jnp.multiply(self.gain, mz), self.offset)

    def then(self, later: "Step") -> "Step":
        """Both in turn."""
        return Step(jnp.multiply(later.gain, self.gain), later(self.offset))

    def steady_state(self) -> Array:
        """Mz before the step, when the step repeats for ever."""
        return jnp.divide(self.offset, jnp.subtract(1, self.gain))


def recovery(duration_ms: ArrayLike, t1_ms: ArrayLike) -> Step:
    """Free relaxation."""
    regrown = -jnp.expm1(-jnp.divide(duration_ms, t1_ms))
    return Step(1 - regrown, regrown)


def inversion(efficiency: ArrayLike) -> Step:
    """An adiabatic pulse, which does not depend on B1."""
    return Step(jnp.negative(efficiency))


def spoiled_steady_state(flip: ArrayLike, tr_ms: ArrayLike, t1_ms: ArrayLike) -> Array:
    """(1 − E)/(1 − E·cos flip) with E = exp(−TR/T1), in a form that keeps its digits at small angles."""
    decay, regrown = recovery(tr_ms, t1_ms)
    return jnp.divide(regrown, 2 * jnp.sin(jnp.divide(flip, 2)) ** 2 * decay + regrown)


def spoiled_pulses(
    count: int | Int[np.ndarray, "..."], flip: ArrayLike, tr_ms: ArrayLike, t1_ms: ArrayLike
) -> Step:
    """So many pulses of `flip` radians, each with its TR. Mz nears their steady state geometrically."""
    gain = jnp.exp(-count * jnp.divide(tr_ms, t1_ms)) * jnp.cos(flip) ** count
    return Step(gain, (1 - gain) * spoiled_steady_state(flip, tr_ms, t1_ms))


def spoiled_train(flips: Float[Array, "n ..."], tr_ms: ArrayLike, t1_ms: ArrayLike) -> Step:
    """The first 0, 1, … n of these pulses, each with its TR."""
    relaxing = recovery(tr_ms, t1_ms)

    def add_pulse(so_far: Step, cosine: Array) -> tuple[Step, Step]:
        later = so_far.then(Step(cosine)).then(relaxing)
        return later, so_far

    one = jnp.ones_like(flips[0] * relaxing.gain)
    # The last of these is one pulse more, which is never played.
    return scan(add_pulse, Step(one, 0 * one), jnp.cos(jnp.concatenate([flips, flips[:1]])))[1]


def steady_cycle(steps: Step) -> Float[Array, " steps"]:
    """Mz before each of several steps that are played in turn, for ever."""
    so_far = jax.lax.associative_scan(Step.then, Step(*jnp.broadcast_arrays(*steps)))
    first = jax.tree.map(lambda array: array[-1], so_far).steady_state()
    return jnp.roll(so_far(first), 1)
