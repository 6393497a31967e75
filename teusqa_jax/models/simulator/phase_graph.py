"""Play trains of pulses on the extended phase graph, in their steady state.

A train's end depends linearly on its start. So each round plays it once for every unknown of order 0, and
solves for those exactly. The higher orders fade within a few hundred pulses, and come from the round before.
"""

import collections
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...checks import namespace
from ...linalg.loops import scan
from ..parameter import Scalar
from .orders import Orders, orders_of
from .rf import action_of
from .spins import Spins, recovery
from .states import DOWN, POOLS, UP, Step, on_states, stepped, turned
from .trains import Events, Paths, Train

# A train without a spoiler is repeated until a round has so many pulses, and played for so many in all.
_ROUND_PULSES, _SETTLING_PULSES = 128, 512


class Conditions(NamedTuple):
    """How the events are played.

    Attributes:
        b1: A factor on every pulse's amplitude.
        inversion: The share of Mz that an inversion keeps.
        has_real_pulses: Whether spins relax during pulses, and adiabatic ones are played as they are.
        has_real_spoiling: Whether RF spoiling is played with its phases, or else is ideal.
        states: How many orders are kept for each that a usual interval shifts.
    """

    b1: ArrayLike
    inversion: ArrayLike
    has_real_pulses: bool
    has_real_spoiling: bool
    states: int


class _Plan(NamedTuple):
    """All that decides the code for a train. Trains with one plan are played side by side."""

    pulses: int
    readouts: int
    repeats: int
    rounds: int
    orders: int
    shifts: tuple[int, ...]
    reads: tuple[int, ...]
    is_balanced: bool
    is_rf_spoiled: bool
    starts_at_rest: bool


def play(
    events: Events, spins: Spins, conditions: Conditions, position: Scalar = 0.0
) -> Complex[Array, " Q"]:
    """The signal of every readout, for spins at this position across the slice."""
    pulses, before_ms, after_ms = _pulse_table(events, spins, conditions, position)
    groups = collections.defaultdict(list)
    for index, train in enumerate(events.trains):
        orders = orders_of(train, not conditions.has_real_spoiling)
        plan = _plan(train, orders, conditions.states)
        groups[plan].append((index, train, orders, _spoiling_steps(train, plan)))

    def of_train(plan: _Plan, train: Train, orders: Orders, spoiling: Array) -> Complex[Array, " r"]:
        free_ms = train.intervals.ms - after_ms[train.pulse] - jnp.roll(before_ms[train.pulse], -1)
        steps = _steps(train, orders, pulses[train.pulse], jnp.maximum(free_ms, 0), spins)
        at, before = train.readouts.pulse, _steady_states(plan, steps, spoiling, train.forgets)
        before = jnp.column_stack([before, orders.read == 0])[at]
        up_real, up_imag, down_real, down_imag = jnp.sum(pulses[train.pulse[at], :4] * before[:, None], -1).T
        seen = jnp.where(orders.read[at] < 0, down_real - 1j * down_imag, up_real + 1j * up_imag)
        return seen * _until_the_readouts(train, orders, after_ms[train.pulse], spins)

    signals: dict[int, Array] = {}
    for plan, members in groups.items():
        indices, *parts = zip(*members, strict=True)
        stacked = (jax.tree.map(lambda *own: namespace(own).stack(own), *part) for part in parts)
        found = jax.vmap(lambda *one, plan=plan: of_train(plan, *one))(*stacked)
        signals |= dict(zip(indices, found, strict=True))
    return jnp.concatenate([signals[index] for index in sorted(signals)])


def _pulse_table(
    events: Events, spins: Spins, conditions: Conditions, position: Scalar
) -> tuple[Float[Array, "pulses C C+1"], Float[Array, " pulses"], Float[Array, " pulses"]]:
    """Each pulse's action, and the times before and after its centre whose relaxation is part of that."""
    actions, before_ms, after_ms = [], [], []
    for shape, flip_deg in events.pulses:
        flips = jnp.array(flip_deg, float) * conditions.b1
        action = action_of(shape, flips, spins, position, conditions.has_real_pulses)
        actions.append(action.at[:, 2].multiply(conditions.inversion) if shape.is_inversion else action)
        duration_ms = jnp.full(len(flips), shape.duration_ms * conditions.has_real_pulses)
        before_ms.append(shape.centre * duration_ms)
        after_ms.append((1 - shape.centre) * duration_ms)
    return on_states(jnp.concatenate(actions)), jnp.concatenate(before_ms), jnp.concatenate(after_ms)


def _plan(train: Train, orders: Orders, states: int) -> _Plan:
    count, sizes = len(train.pulse), np.abs(orders.shift)
    repeats, rounds, kept = 1, 1, 1
    if sizes.any():
        kept = states * int(np.median(sizes[sizes > 0]))
        if train.forgets or train.starts_at_rest:
            # Higher orders cannot come back in time.
            kept = min(kept, sizes.sum() // 2 + 2)
        elif orders.is_spoiled.any():
            kept, rounds = min(kept, sizes.sum() + 1), 2 + (count < _SETTLING_PULSES // 2)
        else:
            repeats = math.ceil(_ROUND_PULSES / count)
            rounds = max(2, math.ceil(_SETTLING_PULSES / (repeats * count)))
    kept = max(kept, sizes.max() + 1, np.abs(orders.read).max() + 1)
    shifts, reads = (tuple(np.unique(some).tolist()) for some in (orders.shift, orders.read))
    is_rf_spoiled = bool(np.any(train.spoiling_deg * ~orders.is_spoiled))
    is_balanced = not (orders.is_spoiled[-1] or orders.shift[-1] or train.starts_at_rest)
    return _Plan(
        count,
        len(train.readouts.pulse),
        repeats,
        rounds,
        int(kept),
        shifts,
        reads,
        is_balanced,
        is_rf_spoiled,
        train.starts_at_rest,
    )


def _spoiling_steps(train: Train, plan: _Plan) -> Float[np.ndarray, "rounds steps"]:
    """What RF spoiling adds to the phase from each pulse to the next, in radians."""
    increments = np.tile(train.spoiling_deg, plan.rounds * plan.repeats)
    steps = np.cumsum(increments) % 360 * (increments != 0)
    return np.deg2rad(steps).reshape(plan.rounds, -1)


def _steps(
    train: Train, orders: Orders, pulses: Float[Array, "n C C+1"], free_ms: Float[Array, " n"], spins: Spins
) -> Step:
    turns = spins.b0_hz * train.intervals.ms / 1000 - train.phase_step_deg / 360
    matrix, relaxing = (
        turned(pulses, 2 * jnp.pi * jnp.where(orders.is_spoiled, 0, turns)),
        recovery(spins, free_ms),
    )
    along_z = relaxing[:, :1, 0]
    if spins.pools > 1:
        # Exchange mixes the pools, and so is part of the matrix.
        by_pool = matrix[:, POOLS].reshape(len(matrix), 1, 2, -1)
        exchanged = jnp.sum(relaxing[..., :2, None] * by_pool, 2).reshape(len(matrix), 4, -1)
        matrix, along_z = matrix.at[:, POOLS].set(exchanged), jnp.ones((len(matrix), 2))
    decay = jnp.exp(-free_ms / spins.t2_ms) * ~orders.is_spoiled
    scale = jnp.repeat(jnp.column_stack([decay, decay, along_z]), 2, 1)
    added = (scale * matrix[..., -1]).at[:, POOLS.start :: 2].add(relaxing[..., -1])
    if (weighting := _weighting(train.intervals, orders.unit, spins)) is not None:
        # Down has the opposite order. Along z, protons diffuse only while they are free.
        free = 1 if spins.bound_fraction is None else 1 - spins.bound_fraction
        factors = [np.array([1, 1, 1]), np.array([1, -1, 1]), *[np.array([1, 0, 0]) * free] * spins.pools]
        weighting = jnp.repeat(jnp.stack([weighting * factor for factor in factors], -1), 2, -1)
    return Step(matrix[..., :-1], scale, added, weighting, ~orders.changes_unit, orders.shift, orders.read)


def _weighting(paths: Paths, unit: Float[ArrayLike, "n 3"], spins: Spins) -> Float[Array, "n 3"] | None:
    """b is (2π)²·∫|moment|²·dt, in ms/mm²."""
    if spins.diffusion is None:
        return None
    terms = jnp.stack([jnp.sum(unit * unit, 1), 2 * jnp.sum(unit * paths.mean, 1), paths.mean_square], 1)
    return terms * jnp.asarray(paths.ms)[:, None] * 1e-6 * (2 * np.pi) ** 2 * spins.diffusion


def _until_the_readouts(train: Train, orders: Orders, after_ms: Array, spins: Spins) -> Complex[Array, " r"]:
    """The factor on the state that each sees. A pulse of phase 0 gives a positive signal."""
    pulse, paths, offset_ms, phase_deg = train.readouts
    loss = jnp.maximum(paths.ms - after_ms[pulse], 0) / spins.t2_ms
    if (weighting := _weighting(paths, orders.unit[pulse], spins)) is not None:
        loss += jnp.polyval(weighting.T, orders.read[pulse])
    turns = spins.b0_hz * jnp.add(paths.ms, offset_ms) / 1000 - phase_deg / 360
    return 1j * jnp.exp(2j * jnp.pi * turns - loss)


def _steady_states(
    plan: _Plan, steps: Step, spoiling: Float[Array, "rounds steps"], forgets: ArrayLike
) -> Float[Array, "n C"]:
    """Just before each pulse, those of the order that is read after it."""
    size = steps.scale.shape[1]
    steps = jax.tree.map(lambda own: jnp.concatenate([own] * plan.repeats), steps)
    # The first row has all that is known. Each of the others starts from a unit of one unknown.
    along_z = list(range(POOLS.start, size, 2))
    unknowns = [] if plan.starts_at_rest else along_z + [0, 1] * plan.is_balanced
    lowest = np.zeros((size, 1 + len(unknowns), plan.orders), np.int8)
    lowest[unknowns, 1 + np.arange(len(unknowns)), 0] = 1
    lowest[along_z, 0, 0] = plan.starts_at_rest
    lowest[DOWN] = lowest[UP] * np.array([1, -1])[:, None, None]
    constant, is_carried = np.zeros_like(lowest[0]), np.zeros_like(lowest)
    constant[0, 0], is_carried[:, 0] = 1, ~lowest.any(1)

    def played_once(earlier: Float[Array, "C K"], spoiling: Array) -> tuple[Array, Array]:
        both = (
            turned(jnp.concatenate([steps.matrix, steps.added[..., None]], -1), -spoiling)
            if plan.is_rf_spoiled
            else None
        )
        end, seen = scan(
            lambda states, step: stepped(states, step, jnp.asarray(constant), plan.shifts, plan.reads),
            earlier[:, None] * is_carried * jnp.logical_not(forgets) + lowest,
            steps if both is None else steps._replace(matrix=both[..., :-1], added=both[..., -1]),
        )
        weights = _fixed_point([end[unknown, :, 0] for unknown in unknowns])
        return jnp.sum(weights[:, None] * end, 1), jnp.sum(weights * seen[-plan.pulses :], -1)

    return scan(played_once, jnp.zeros((size, plan.orders)), spoiling)[1][-1]


def _fixed_point(ends: list[Float[Array, " 1+d"]]) -> Float[Array, " 1+d"]:
    """(1, x) for the x that equals ends·(1, x). Relaxation makes pivoting needless."""
    rows = [jnp.eye(len(ends) + 1)[index] - end for index, end in enumerate(ends, 1)]
    for index in range(len(rows)):
        pivot = rows[index] / rows[index][index + 1]
        rows = [pivot if own == index else row - row[index + 1] * pivot for own, row in enumerate(rows)]
    return jnp.stack([jnp.ones(()), *(-row[0] for row in rows)])
