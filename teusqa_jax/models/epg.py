"""The extended phase graph (EPG) of a CPMG train, and of a FISP train.

Gradients wind the magnetisation into states of rising order. With all pulses about one axis, the states are
real numbers. A shaped pulse adds a phase that depends on its angle, which makes them complex. Its mirror
position in the slice has the opposite phase, so only a signal's real part counts.

Between two pulses a pathway is either longitudinal or transverse, so after l intervals of a CPMG train its
weight is E1^j · E2^(l-j) times a factor that depends on the flip angles alone. Where all voxels share those,
the graph is walked once, keeping pathways apart by j, and a voxel costs one small matrix product. No state is
dropped. The factors' squares sum to at most 1 (Parseval), so the sum loses no digits in long trains.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..linalg.loops import scan, traced_once
from .longitudinal import Step, recovery

# After so many pulses, a FISP train has forgotten how it began, unless T1 and T2 are those of a fluid.
_SETTLING_PULSES = 500


class _Turn(NamedTuple):
    """How a pulse mixes the states. Worked out inside a walk, it would be so for every state anew."""

    keep: Array
    swap: Array
    tip: Array
    phase: Array | None

    @classmethod
    def by(cls, flip: Array, phase: Array | None) -> "_Turn":
        return cls(jnp.cos(flip / 2) ** 2, jnp.sin(flip / 2) ** 2, jnp.sin(flip), phase)


class _States(NamedTuple):
    """By rising order along the last axis: the dephasing F+, the rephasing F−, and the longitudinal Z."""

    up: Array
    down: Array
    z: Array

    def turned(self, turn: _Turn) -> "_States":
        keep, swap, tip, phase = turn
        up, down, z = self.about_z(phase)
        return _States(
            keep * up + swap * down + tip * z,
            swap * up + keep * down - tip * z,
            tip / 2 * (down - up) + (keep - swap) * z,
        ).about_z(phase)

    def about_z(self, phase: Array | None) -> "_States":
        return self if phase is None else _States(phase * self.up, phase.conj() * self.down, self.z)

    def dephased(self, is_odd: Bool[ArrayLike, "..."]) -> "_States":
        """F+ moves up an order and F− down. The states of a CPMG excitation have only odd orders."""
        down = jnp.concatenate([self.down[..., 1:], jnp.zeros_like(self.down[..., :1])], -1)
        lowest = jnp.where(is_odd, self.down[..., :1], -down[..., :1]).conj()
        return _States(jnp.concatenate([lowest, self.up[..., :-1]], -1), down, self.z)


def cpmg(
    flips: Float[Array, " echoes"],
    esp_ms: Float[Array, ""],
    t1_ms: Float[Array, ""],
    t2_ms: Float[Array, ""],
    flips_vary: bool = False,
    phases: Complex[Array, " 1+echoes"] | None = None,
) -> tuple[Float[Array, " echoes"], Step]:
    """The echoes of a unit of excited magnetisation, and how Mz changes from the excitation to the last echo.

    What the excitation tips never returns to Mz, and what it leaves gives no echo.

    Args:
        flips: In radians.
        flips_vary: Whether they differ from voxel to voxel. It changes only the speed.
        phases: Of shaped pulses: the excitation's, and then each refocusing pulse's.
    """
    rate1, rate2 = esp_ms / t1_ms, esp_ms / t2_ms
    e1, e2 = jnp.exp(-rate1), jnp.exp(-rate2)

    def relaxed(states: _States) -> _States:
        return _States(e2 * states.up, e2 * states.down, e1 * states.z)

    if flips_vary:
        echoes, survival = (_walk(*one, relaxed) for one in _both_walks(flips, phases))
    else:
        echoes, survival = _relax(_pathways(flips, phases), rate1, rate2)
    half = recovery(esp_ms / 2, t1_ms)
    between_the_pulses = Step(survival[-1], -jnp.expm1(-rate1) * jnp.sum(survival[:-1]))
    return jnp.exp(-rate2) * echoes, half.then(between_the_pulses).then(half)


def _walk(
    turns: _Turn, excited: Bool[ArrayLike, "..."], first: Array, aged: Callable[[_States], _States]
) -> Float[Array, "echoes ..."]:
    """Order 0 after each pulse: the echo of `first` if that is excited, and else its Mz."""

    def interval(states: _States, turn: _Turn) -> tuple[_States, Array]:
        states = states.turned(turn)
        return aged(states.dephased(excited)), jnp.where(excited, states.down, states.z)[..., 0].real

    return scan(interval, _States(first * excited, jnp.zeros_like(first), first * (1 - excited)), turns)[1]


def _both_walks(flips: Array, phases: Array | None) -> list[tuple[_Turn, bool, Array]]:
    """The arguments of `_walk` for the echoes, and for the fate of the Mz that recovers in each interval."""
    # Orders above half the train cannot come back in time.
    first = jnp.zeros(len(flips) // 2 + 1, (flips if phases is None else phases).dtype).at[0].set(1)
    turns = _Turn.by(flips, None if phases is None else phases[1:])
    excited = first if phases is None else phases[0] * first
    # By reciprocity, one walk through the reversed train gives that fate for all intervals.
    return [(turns, True, excited), (jax.tree.map(jnp.flip, turns), False, first)]


@traced_once
def _pathways(flips: Array, phases: Array | None) -> Float[Array, "2 l j"]:
    """Their weights. Both walks go in one loop, which halves what has to be compiled."""

    def one_more_along_z(states: _States) -> _States:
        return states._replace(z=jnp.pad(states.z[:, :-1], ((0, 0), (1, 0), (0, 0))))

    turns, excited, first = jax.tree.map(lambda *two: jnp.stack(two, -1), *_both_walks(flips, phases))
    turns, excited = jax.tree.map(lambda leaf: leaf[..., None, None], (turns, excited))
    # The states' axes are the walk, the intervals j that a pathway has spent along z, and the order.
    first = jnp.pad(first.T[:, None], ((0, 0), (0, len(flips) - 1), (0, 0)))
    return _walk(turns, excited, first, one_more_along_z).swapaxes(0, 1)


def _relax(weights: Float[Array, "2 l j"], rate1: Array, rate2: Array) -> Float[Array, "2 l"]:
    """Σ_j weights[l, j] · E1^j · E2^(l-j), with the slower decay taken out so that no power exceeds 1."""
    steps = np.arange(weights.shape[-1])
    by_transverse = weights[:, steps[:, None], (steps[:, None] - steps) % len(steps)]
    t1_slower = rate1 <= rate2
    powers = jnp.exp(-jnp.where(t1_slower, rate2 - rate1, rate1 - rate2) * steps)
    either = jnp.concatenate([jnp.where(t1_slower, powers, 0), jnp.where(t1_slower, 0, powers)])
    sums = jnp.matmul(jnp.concatenate([by_transverse, weights], axis=-1), either, precision="highest")
    return jnp.exp(-jnp.where(t1_slower, rate1, rate2) * steps) * sums


def fisp(
    flips: Float[Array, " pulses"],
    tr_ms: Float[Array, " pulses"],
    t1_ms: Array,
    t2_ms: Array,
    between: Step,
    orders: int,
    phases: Complex[Array, " pulses"] | None = None,
) -> Float[Array, " pulses"]:
    """The signal just after each pulse, in the steady state. `between` leads from one train to the next.

    No transverse state outlasts that. The longitudinal ones do, since no spoiler touches them. Mz is solved
    for exactly. The higher orders change the signal by about 1%, and come from playing the train beforehand.
    """
    pulses = _Turn.by(flips, phases), recovery(tr_ms, t1_ms), jnp.exp(-tr_ms / t2_ms)
    unit = jnp.zeros(orders, (flips if phases is None else phases).dtype).at[0].set(1)

    def train(z: Array, regrowing: Array) -> tuple[Array, Array]:
        def repetition(states: _States, pulse: tuple[_Turn, Step, Array]) -> tuple[_States, Array]:
            turn, (e1, regrown), e2 = pulse
            states = states.turned(turn)
            up, down, z = states.dephased(False)
            return _States(e2 * up, e2 * down, e1 * z + regrown * regrowing), states.up[..., 0].real

        last, signals = scan(repetition, _States(jnp.zeros_like(z), jnp.zeros_like(z), z), pulses)
        return last.z, signals

    def shot(z: Array, _: None) -> tuple[Array, None]:
        return train(z, unit)[0] * between.gain + unit * between.offset, None

    left_over = scan(shot, unit * between(1.0), length=-(-_SETTLING_PULSES // len(flips)))[0]
    # The two rows are what a unit of Mz becomes, and all the rest.
    ends, signals = train(jnp.stack([unit, left_over * (1 - unit)]), jnp.stack([0 * unit, unit]))
    return Step(*signals.T)(Step(*ends[:, 0].real).then(between).steady_state())
