"""Correct a Gauss–Newton step voxel by voxel.

Gauss–Newton is blind to the model's curvature, which dominates in empty voxels and far from the optimum. Here
each voxel minimises its true, nonlinear cost over a few candidates, given that all the others make their
linear step. That takes no FFT beyond those that found the step.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, Real

from ..linalg.loops import fori_loop, when
from ..linalg.subspace import normalised
from ..linalg.voxelwise import (
    block_inverse,
    block_product,
    in_single_precision,
    matrix_product,
    multiply,
    short_sums,
    squared_magnitude,
)
from ..models.base import SignalModel, wrap_periodic
from ..models.layout import M0, M0_IMAGINARY, M0_REAL, TISSUE, joined, m0_of
from ..models.linearisation import Linearisation, linearise, unit_signals
from .dictionary import atoms_for_a_start, prior_grid
from .objective import Objective, Point
from .precision import Precision

# The optimum counts as near within this many posterior SDs.
_NEAR_SD = 0.5
# The multiples of its own step that a voxel tries; the plain step comes first, and wins a tie. Long steps
# cross the flat valleys of empty voxels, but overshoot together while aliasing is still strong.
_LENGTHS_FAR = (1.0, 0.4, 0.0)
_LENGTHS_NEAR = (1.0, 0.4, 2.0)
# A voxel in a curved valley may gain from none of those. So late in a search, it creeps rather than stays.
_LENGTHS_LATE = (1.0, 0.4, 0.1)
# All voxels move at once and alias onto each other, so straying from the linear step is made this much
# dearer.
_CAUTION_FAR = 5.0
_CAUTION_NEAR = 2.0
_ATOMS_AT_ONCE = 256
# An atom must win by this many contrasts' worth of what no atom explains, which chance seldom gives.
_ATOM_MARGIN = 20
# Where species can swap, the best atom beyond this share of the period is refined by so many steps.
_BASIN_TURNS, _REFINING_STEPS = 0.15, 3


class _Candidate(NamedTuple):
    """A change of each voxel's theta, with its cost when straying is made dearer, and its plain cost."""

    cautious_cost: Float[Array, " N"]
    cost: Float[Array, " N"]
    change: Float[Array, "N P"]


class _VoxelCost(eqx.Module):
    """For a change d of theta that gives the signal f = M0·s, up to a constant:

    ½·‖f − linear‖² + Re⟨f, image_gradient⟩ − slope·d + ½·(d − step)ᵀ·stiffness·(d − step),

    where `linear` and `image_gradient` are what the linear step predicts, and ‖·‖ weighs by the information.
    """

    objective: Objective
    theta: Float[Array, "N P"]
    step: Float[Array, "N P"]
    weighted_linear: Complex[Array, "N Q"]
    image_gradient: Complex[Array, "N Q"]
    slope: Float[Array, "N P"]
    stiffness: Float[Array, "N P P"]
    relief: Float[Array, "N P P"]

    def __init__(
        self,
        objective: Objective,
        point: Point,
        precision: Precision,
        step: Array,
        seen: Array,
        damping: Array,
        is_late: Array,
    ) -> None:
        sensitivity = objective.operator.sensitivity
        density = objective.operator.density
        local = point.local
        on_basis = precision.fisher.to_images(in_single_precision(step.T))
        aliasing = seen - in_single_precision(sensitivity) * on_basis
        aliasing = matrix_product(
            aliasing.T, in_single_precision(precision.fisher.basis * jnp.sqrt(density)[:, None]).T
        )
        change = local.to_images(step)
        information = sensitivity[:, None] * density
        self.objective, self.theta, self.step = objective, point.theta, step
        self.weighted_linear = information * (change + multiply(local.unit_signal, local.m0[:, None]))
        self.image_gradient = point.image_gradient + aliasing + information * change
        # This slope makes `step` the minimum if the model is linear, however far the inner solve got.
        self.slope = local.from_images(self.image_gradient)
        of_penalty = 0 if point.penalty is None else point.penalty.blocks
        self.stiffness = jnp.moveaxis(objective.prior.blocks + of_penalty + damping * precision.blocks, -1, 0)
        # Where the fit has given up most of a voxel's signal, its damping would bar the way back.
        fitted, missing = (
            jnp.sum(squared_magnitude(own), 1) for own in (self.weighted_linear, self.image_gradient)
        )
        self.relief = jnp.moveaxis(damping * (is_late & (fitted < missing)) * precision.blocks, -1, 0)

    def with_best_m0(
        self, tissue_change: Float[Array, "N T"], caution: Float[Array, ""], is_jump: Bool[Array, ""]
    ) -> _Candidate:
        """Change the tissue so, and fit M0 anew with the cost's first term counted `caution` times."""
        operator = self.objective.operator
        signal = unit_signals(self.objective.model, self.theta[:, TISSUE] + tissue_change)
        power, on_linear, on_gradient = short_sums(
            squared_magnitude(signal) * operator.density,
            *(multiply(signal.conj(), images) for images in (self.weighted_linear, self.image_gradient)),
        )
        power *= operator.sensitivity

        relief = is_jump * self.relief

        def cost_and_force(change: Array, weight: ArrayLike) -> tuple[Array, Array]:
            """The force is minus the cost's gradient by M0."""
            m0, stray = m0_of(self.theta + change), change - self.step
            spring = jnp.sum(self.stiffness * stray[:, None], -1)
            cost = (m0.conj() * (weight * (power * m0 / 2 - on_linear) + on_gradient)).real
            freed = jnp.sum(relief * change[:, None], -1)
            cost += jnp.sum(spring * stray / 2 - (self.slope + freed / 2) * change, 1)
            return cost, weight * (on_linear - power * m0) - on_gradient + m0_of(self.slope - spring + freed)

        change = joined(m0_of(self.step), tissue_change)
        _, force = cost_and_force(change, caution)
        stiffness = self.stiffness - relief
        # The cost is quadratic in M0, so solving [[a, c], [c, b]]·move = force lands on its minimum.
        a, b = (stiffness[:, part, part] + caution * power for part in (M0_REAL, M0_IMAGINARY))
        c = stiffness[:, M0_REAL, M0_IMAGINARY]
        real_move = (force.real - c / b * force.imag) / (a - c / b * c)
        change = change.at[:, M0].add(jnp.stack([real_move, (force.imag - c * real_move) / b], 1))
        return _Candidate(cost_and_force(change, caution)[0], cost_and_force(change, 1.0)[0], change)

    def best_atom(self) -> tuple[Float[Array, "N T"], Float[Array, ""]]:
        """The change to each voxel's best dictionary atom, and by how much that must win to be believed."""
        model, operator = self.objective.model, self.objective.operator
        tissues, penalty = prior_grid(model, self.objective.pooled_prior, atoms_for_a_start(model))
        root_density = jnp.sqrt(operator.density)
        atoms = in_single_precision(normalised(jnp.nan_to_num(unit_signals(model, tissues)) * root_density))
        scale = jnp.sqrt(operator.sensitivity)[:, None] * root_density
        # The voxel's own data, in units of the noise.
        seen = in_single_precision(
            (self.weighted_linear - self.image_gradient) / jnp.where(scale > 0, scale, 1)
        )
        can_swap = _can_swap(model)
        barred = _near_along_the_period(model, self.theta[:, TISSUE], tissues) if can_swap else None
        best, index = _best_match(seen, atoms, in_single_precision(penalty), barred)
        unexplained = jnp.sum(seen.real**2 + seen.imag**2, 1) / 2 - best
        margin = _ATOM_MARGIN * (1 + jnp.mean(unexplained) / len(root_density))
        is_held = self.objective.prior.is_held[:, TISSUE]
        tissue = jnp.where(is_held, self.theta[:, TISSUE], tissues[index])
        if can_swap:
            tissue, margin = self._refined(tissue, seen, scale), jnp.ones(())
        return tissue - self.theta[:, TISSUE], margin.astype(self.theta.dtype)

    def _refined(
        self, tissue: Float[Array, "N T"], seen: Complex[Array, "N Q"], scale: Float[Array, "N Q"]
    ) -> Float[Array, "N T"]:
        """After some Gauss–Newton steps on each voxel's own data, which are `scale` times its signal."""
        model, prior = self.objective.model, self.objective.prior.with_spatial(None)

        def step(_: Array, tissue: Array) -> Array:
            local = linearise(model, joined(jnp.ones(len(tissue), self.weighted_linear.dtype), tissue))
            unit = scale * local.unit_signal
            m0 = jnp.sum(unit.conj() * seen, 1) / (jnp.sum(squared_magnitude(unit), 1) + 1e-30)
            local, theta = Linearisation(local.curves, m0), joined(m0, tissue)
            force = local.from_images(scale * (seen - m0[:, None] * unit))
            force += prior.pull(wrap_periodic(model, theta, prior.mean))
            covariance = block_inverse(jnp.moveaxis(local.information(scale**2), 0, -1) + prior.blocks)
            change = block_product(covariance, force.T).T
            return tissue + jnp.clip(change, -prior.sd / 2, prior.sd / 2)[:, TISSUE]

        return fori_loop(_REFINING_STEPS, step, tissue)


def _can_swap(model: SignalModel) -> bool:
    """As water does with fat at another ΔB0. The two signals differ by less than neighbouring atoms do."""
    return model._is_mixture and any(parameter.period is not None for parameter in model.parameters)


def _near_along_the_period(
    model: SignalModel, own: Float[Array, "N T"], tissues: Float[Array, "A T"]
) -> Callable[[Int[Array, " n"]], Bool[Array, "N n"]]:
    """Tells which of some atoms lie in each voxel's present basin."""
    axis, period = next((i, p.period) for i, p in enumerate(model.parameters) if p.period is not None)

    def is_near(atoms: Array) -> Array:
        turns = (tissues[atoms, axis] - own[:, axis, None]) / period
        return jnp.abs(turns - jnp.round(turns)) < _BASIN_TURNS

    return is_near


def _best_match(
    seen: Complex[Array, "N Q"],
    atoms: Inexact[Array, "A Q"],
    penalty: Float[Array, " A"],
    barred: Callable[[Int[Array, " n"]], Bool[Array, "N n"]] | None,
) -> tuple[Float[Array, " N"], Int[Array, " N"]]:
    """Each voxel's highest log posterior, and the atom that has it, among those that are not barred."""

    def among(atoms: Array, penalty: Array, numbers: Array) -> tuple[Array, Array]:
        match = matrix_product(seen, atoms.conj().T)
        log_posterior = (match.real**2 + match.imag**2) / 2 - penalty
        if barred:
            log_posterior = jnp.where(barred(numbers), -1e30, log_posterior)
        best = _over_atoms(jnp.maximum, log_posterior).max(1)
        # Ten times as fast as `argmax` on a CPU. XLA may compute the values twice, with other rounding.
        is_best = log_posterior >= (best - 1e-6 * jnp.abs(best) - 1e-5)[:, None]
        indices = jnp.where(is_best, np.arange(len(atoms), dtype=np.int32), len(atoms) - 1)
        return best, _over_atoms(jnp.minimum, indices).min(1)

    if len(atoms) <= _ATOMS_AT_ONCE:
        return among(atoms, penalty, jnp.arange(len(atoms)))
    # In groups, to bound the memory.
    groups = np.resize(
        np.arange(len(atoms), dtype=np.int32), (-(-len(atoms) // _ATOMS_AT_ONCE), _ATOMS_AT_ONCE)
    )
    best, index = jax.lax.map(lambda group: among(*group), (atoms[groups], penalty[groups], groups))
    winner = jnp.argmax(best, 0)
    return jnp.max(best, 0), jnp.asarray(groups)[winner, index[winner, np.arange(len(seen))]]


def _over_atoms(combine: Callable[[Array, Array], Array], values: Real[Array, "N A"]) -> Real[Array, "N _"]:
    """Up to eight columns combined into each one, which XLA vectorises far better than a long reduction."""
    return functools.reduce(combine, jnp.split(values, math.gcd(values.shape[1], 8), 1))


def corrected_step(
    objective: Objective,
    point: Point,
    precision: Precision,
    step: Float[Array, "N P"],
    seen: Complex[Array, "K N"],
    damping: Float[Array, " N"],
    distance: Float[Array, ""],
    is_late: Bool[Array, ""],
) -> Float[Array, "N P"]:
    """Each voxel's best of: some multiples of its step, and, while far from the optimum, a dictionary atom.

    The atom takes a voxel out of a wrong basin, such as the one that a large ΔB0 starts in.

    Args:
        seen: `FisherOperator.seen` of the step.
    """
    if not objective.model.parameters:
        return step
    is_far = distance > _NEAR_SD
    voxels = _VoxelCost(objective, point, precision, step, seen, damping, is_late)
    # No step goes farther than one SD of the prior, unless it takes a known parameter to its value.
    in_prior_sds = jnp.where(objective.prior.is_held, 0, jnp.abs(step) / objective.prior.sd)
    tissue_step = step[:, TISSUE] / jnp.maximum(jnp.max(in_prior_sds[:, TISSUE], 1), 1)[:, None]
    far = jnp.where(is_late, jnp.array(_LENGTHS_LATE), jnp.array(_LENGTHS_FAR))
    lengths = jnp.where(is_far, far, jnp.array(_LENGTHS_NEAR))
    may_jump = is_far | _can_swap(objective.model)
    jump, margin = when(may_jump, voxels.best_atom, (tissue_step, jnp.zeros((), step.dtype)))
    tissue_changes = jnp.concatenate([lengths[:, None, None] * tissue_step, jump[None]])

    def attempt(index: Int[Array, ""], best: _Candidate) -> _Candidate:
        is_jump = index == len(lengths)
        caution = jnp.where(is_jump, 1, jnp.where(is_far, _CAUTION_FAR, _CAUTION_NEAR))
        new = voxels.with_best_m0(tissue_changes[index], caution, is_jump)
        gain = jnp.where(is_jump, best.cost - new.cost - margin, best.cautious_cost - new.cautious_cost)
        wins = gain > 10 * jnp.finfo(new.cost.dtype).eps * jnp.abs(new.cautious_cost)
        return _Candidate(
            jnp.where(wins, new.cautious_cost, best.cautious_cost),
            jnp.where(wins, new.cost, best.cost),
            jnp.where(wins[:, None], new.change, best.change),
        )

    worst = jnp.full(len(step), jnp.inf, step.dtype)
    return fori_loop(len(lengths) + may_jump, attempt, _Candidate(worst, worst, jnp.zeros_like(step))).change
