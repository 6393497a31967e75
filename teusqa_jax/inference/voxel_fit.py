"""The MAP estimate of each voxel on its own, by Levenberg–Marquardt.

Images are fitted from a dictionary's best entry. Error budgets fit a wrong model to true signals, from the
truth.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PyTree

from ..checks import namespace
from ..linalg.batching import current_batching, map_in_groups
from ..linalg.implicit import with_implicit_derivative, without_gradient
from ..linalg.loops import fori_loop, scan, varying, while_loop
from ..linalg.voxelwise import (
    block_cholesky,
    block_inverse,
    index_of_largest,
    largest,
    matrix_product,
    on_matrices,
    squared_magnitude,
)
from ..models.base import SignalModel, wrap_periodic
from ..models.layout import TISSUE, joined, m0_of
from ..models.linearisation import linearise, unit_signals
from .dictionary import prior_grid
from .prior import Prior
from .voxel_prior import VoxelPrior

# Enough for 45 steps along each of two parameters, which tells apart the basins of magnitude data.
ATOMS = 2048
# Water and fat can swap, and only a fine grid of ΔB0 tells which way is right.
_ATOMS_OF_A_MIXTURE = 32**3
# Voxels are fitted so many at a time. They iterate until the slowest has converged.
VOXELS_AT_ONCE = 64
_MAX_STEPS = 60
# The steps after which they are grouped anew.
_STAGES = (3, 5, 8, 14, 28, _MAX_STEPS)
_TOLERANCE_SD = 1e-2


class VoxelFits(NamedTuple):
    """One row for each voxel.

    Attributes:
        offset: The fitted noise floor, or zero.
        residual: The fitted signal less the data, and zero for a sample that was left out.
    """

    theta: Float[Array, "V P"]
    offset: Float[Array, " V"]
    variance: Float[Array, "V P"]
    residual: Inexact[Array, "V Q"]
    converged: Bool[Array, " V"]


class Dictionary(NamedTuple):
    """Tissues, the negative log prior of each, and their signals."""

    tissues: Float[Array, "A T"]
    penalty: Float[Array, " A"]
    atoms: Inexact[Array, "A Q"]

    def has_nulls(self) -> Bool[np.ndarray, ""]:
        """Whether some signal passes through zero, and so loses its sign in a magnitude."""
        atoms = namespace(self).asarray(self.atoms)
        return ((atoms.real.min(1) < 0) & (atoms.real.max(1) > 0)).any() & np.isrealobj(atoms)


class ImageKind(NamedTuple):
    """What the images are. The compiled code depends on it.

    Attributes:
        may_lose_signs: Whether they are magnitudes of a signal that may have nulls.
        has_offset: Whether a noise floor is fitted.
    """

    is_magnitude: bool = False
    may_lose_signs: bool = False
    has_offset: bool = False


def dictionary_of(model: SignalModel, pooled: Prior, signals: Callable = unit_signals) -> Dictionary:
    """For a prior that all voxels share. `signals` may find the atoms in another way."""
    tissues, penalty = prior_grid(model, pooled, _ATOMS_OF_A_MIXTURE if model._is_mixture else ATOMS)
    atoms = signals(model, tissues)
    return Dictionary(tissues, penalty, namespace(atoms).nan_to_num(atoms))


def fit_images(
    voxels: tuple[Inexact[Array, "V Q"], Bool[Array, "V Q"], Prior, Int[Array, " V"]],
    model: SignalModel,
    sigma: Float[Array, ""],
    dictionary: Dictionary,
    kind: ImageKind,
) -> VoxelFits:
    """Fit some voxels.

    Args:
        voxels: The samples, which of those are used, the prior, and the atom to start from or −1.
    """
    samples, used, prior, atoms = voxels
    each = samples, used, VoxelPrior.of(prior, samples.shape[:1])

    def cost_of(voxel: tuple[Array, Array, VoxelPrior]) -> _VoxelCost:
        measured, used, prior = voxel
        return _VoxelCost(model, measured, used / sigma, prior, kind)

    def begin(voxel: tuple[Array, Array, VoxelPrior], atom: Array) -> _Search:
        cost, starts = cost_of(voxel), _best_atoms(voxel[0] / sigma, voxel[1], dictionary, kind, sigma, atom)
        return jax.vmap(lambda start: _first_search(cost, cost.scaled(start)))(starts)

    def go_on(voxel: tuple[Array, Array, VoxelPrior], searches: _Search, limit: ArrayLike) -> _Search:
        return jax.vmap(lambda search: _continued(cost_of(voxel), search, limit))(searches)

    def all_searches() -> _Search:
        return _in_stages(go_on, each, _over_voxels(begin, each, atoms))

    def result(voxel: tuple[Array, Array, VoxelPrior], searches: _Search) -> VoxelFits:
        cost, winner = cost_of(voxel), jnp.argmin(jnp.nan_to_num(searches.best.cost, nan=jnp.inf))
        found = jax.tree.map(lambda leaf: leaf[winner], searches)
        best = cost.at(cost.with_derivatives(found.best)) if is_differentiated else found.best
        return cost.result(best, found.has_converged)

    is_differentiated = current_batching().is_differentiated
    return _over_voxels(result, each, without_gradient(all_searches) if is_differentiated else all_searches())


def _over_voxels(function: Callable[..., PyTree], *each: PyTree) -> PyTree:
    return map_in_groups(lambda own: function(*own), each, VOXELS_AT_ONCE)


def _in_stages(go_on: Callable[..., "_Search"], voxels: PyTree, searches: "_Search") -> "_Search":
    """`go_on(voxel, its searches, limit of steps)` to the end.

    A voxel of tissue takes a few steps, and one of air may take all. So that a few slow ones do not hold up
    every group, those that go on are put together after each stage.
    """
    if len(searches.done) <= VOXELS_AT_ONCE:
        return _over_voxels(functools.partial(go_on, limit=_MAX_STEPS), voxels, searches)

    def stage(searches: _Search, limit: Int[Array, ""]) -> tuple[_Search, None]:
        def of_voxel(index: Int[Array, ""]) -> _Search:
            return go_on(*jax.tree.map(lambda leaf: leaf[index], (voxels, searches)), limit)

        order = jnp.argsort(searches.done.all(1))
        return jax.tree.map(operator.itemgetter(jnp.argsort(order)), _over_voxels(of_voxel, order)), None

    return scan(stage, searches, np.array(_STAGES))[0]


def fit_signals(
    model: SignalModel,
    signals: Complex[Array, "N Q"],
    weights: Float[Array, "N Q"],
    prior: VoxelPrior,
    steps: int | None = None,
) -> VoxelFits:
    """Fit signals that another model made, from the prior's mean.

    Args:
        weights: The inverse variance of each sample.
        steps: Take just so many. Gradients then go through them.
    """
    # A slice profile changes the size of the signal far more than its shape, so M0 goes first.
    unit = unit_signals(model, prior.mean[:, TISSUE])
    power = jnp.sum(weights * squared_magnitude(unit), 1)
    m0 = jnp.sum(weights * unit.conj() * signals, 1) / jnp.where(power > 0, power, 1)

    def fit(measured: Array, weights: Array, prior: VoxelPrior, start: Array) -> VoxelFits:
        cost = _VoxelCost(model, measured, jnp.sqrt(weights), prior, ImageKind())
        search = _first_search(cost, cost.scaled(start))
        if steps is None:
            search = _continued(cost, search, _MAX_STEPS)
        else:
            search = fori_loop(steps, lambda _, now: _step(cost, now), search)
        return cost.result(search.best, search.has_converged)

    return _over_voxels(fit, signals, weights, prior, joined(m0, prior.mean[:, TISSUE]))


def _best_atoms(
    in_sds: Inexact[Array, " Q"],
    used: Bool[Array, " Q"],
    dictionary: Dictionary,
    kind: ImageKind,
    sigma: Array,
    given: Int[Array, ""],
) -> Float[Array, "starts P"]:
    tissues, atoms = dictionary.tissues, jnp.abs(dictionary.atoms) if kind.is_magnitude else dictionary.atoms

    def match(some: Inexact[Array, "A Q"]) -> tuple[Inexact[Array, " A"], Float[Array, " A"]]:
        return matrix_product(in_sds, some.conj().T), used @ squared_magnitude(some).T + 1e-9

    overlap, power = match(atoms)
    log_posterior = (overlap.real**2 + overlap.imag**2) / (2 * power) - dictionary.penalty
    best = [index_of_largest(log_posterior)]
    if kind.may_lose_signs and tissues.shape[1]:
        # Magnitudes lose the sign near an inversion's null, which leaves neighbouring basins. So the best
        # atom on either side along the first parameter is tried too.
        side = jnp.sign(tissues[:, 0] - tissues[best[0], 0])
        others = (index_of_largest(jnp.where(side == sign, log_posterior, -jnp.inf)) for sign in (-1, 1))
        best += [jnp.where(dictionary.has_nulls(), other, best[0]) for other in others]
    chosen = jnp.where(given < 0, jnp.stack(best), given)
    overlap, power = match(atoms[chosen])
    return joined(sigma * overlap / power, tissues[chosen])


class _Point(NamedTuple):
    """`cost` is the sum of squares. `gradient` and `curvature` are those of half of it."""

    z: Float[Array, " unknowns"]
    cost: Float[Array, ""]
    gradient: Float[Array, " unknowns"]
    curvature: Float[Array, "unknowns unknowns"]
    misfit: Inexact[Array, " Q"]


class _VoxelCost(eqx.Module):
    """The squares that one voxel's fit minimises. `prior` has no axis of voxels.

    The unknowns z are theta's distance from the prior mean in prior SDs, and then any offset on the scale of
    M0. The data's own scale thus never reaches the solver.
    """

    model: SignalModel
    measured: Inexact[Array, " Q"]
    inverse_sd: Float[Array, " Q"]
    prior: VoxelPrior
    kind: ImageKind = eqx.field(static=True)

    def scaled(self, theta: Float[Array, " P"]) -> Float[Array, " unknowns"]:
        """z for a start. A parameter that the prior holds starts at its value."""
        z = jnp.where(self.prior.is_held, 0, (theta - self.prior.mean) / self.prior.sd)
        return jnp.pad(z, (0, int(self.kind.has_offset)))

    def unscaled(self, z: Float[Array, " unknowns"]) -> tuple[Float[Array, " P"], Float[Array, ""]]:
        """theta and the offset."""
        sd = self.prior.sd
        return self.prior.mean + z[: len(sd)] * sd, jnp.sum(z[len(sd) :]) * sd[0]

    def at(self, z: Float[Array, " unknowns"]) -> _Point:
        # The model is the costly part, so it is differentiated by its own parameters alone.
        here, count = self.unscaled(z)[0], len(self.prior.sd)
        curves = linearise(self.model, here[None]).curves[0]

        def residuals(z: Array) -> tuple[Array, Array]:
            theta, floor = self.unscaled(z)
            signal = m0_of(theta) * (curves[0] + (theta - here)[TISSUE] @ curves[1:])
            if self.kind.is_magnitude:
                # A trace of σ rounds off the kink at zero.
                signal = jnp.sqrt(squared_magnitude(signal) + (1e-6 / largest(self.inverse_sd)) ** 2) + floor
            misfit = jnp.where(self.inverse_sd > 0, signal - self.measured, 0)
            parts = [misfit] if self.kind.is_magnitude else [misfit.real, misfit.imag]
            deviation = wrap_periodic(self.model, z[:count] * self.prior.sd, 0)
            return jnp.concatenate(
                [*(part * self.inverse_sd for part in parts), deviation @ self.prior.root, z[count:]]
            ), misfit

        (error, misfit), slopes = jax.linearize(residuals, varying(z))
        jacobian = jax.vmap(slopes)(varying(jnp.eye(len(z), dtype=z.dtype)))[0]
        return _Point(z, error @ error, jacobian @ error, jacobian @ jacobian.T, misfit)

    def with_derivatives(self, best: _Point) -> Float[Array, " unknowns"]:
        """The z of the minimum, with its derivatives by all inputs."""

        def gradient(z: Array) -> Array:
            return self.at(z).gradient

        def solve(right_side: Array) -> Array:
            units = varying(jnp.eye(len(best.z), dtype=best.z.dtype))
            exact = jax.vmap(lambda unit: jax.jvp(gradient, (varying(best.z),), (unit,))[1])(units)
            # Short of a minimum, as on a magnitude's kink, the Gauss–Newton matrix stands in.
            is_definite = jnp.all(jnp.diag(on_matrices(block_cholesky, exact)) > 0)
            return on_matrices(block_inverse, jnp.where(is_definite, exact, best.curvature)) @ right_side

        return with_implicit_derivative(best.z, gradient(best.z), solve)

    def result(self, best: _Point, converged: Bool[Array, ""]) -> VoxelFits:
        (theta, floor), sd = self.unscaled(best.z), self.prior.sd
        variance = jnp.diag(on_matrices(block_inverse, best.curvature))[: len(sd)] * sd**2
        return VoxelFits(
            wrap_periodic(self.model, theta, self.prior.mean), floor, variance, best.misfit, converged
        )


class _Search(NamedTuple):
    """The state of a Levenberg–Marquardt search."""

    best: _Point
    scale: Float[Array, " unknowns"]
    damping: Float[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]

    @property
    def has_converged(self) -> Bool[Array, ""]:
        return self.done & jnp.isfinite(self.best.cost)


def _first_search(cost: _VoxelCost, start: Float[Array, " unknowns"]) -> _Search:
    damping = jnp.asarray(1e-4, start.dtype)
    return _Search(cost.at(start), jnp.zeros_like(start), damping, jnp.array(False), jnp.array(0))


def _continued(cost: _VoxelCost, search: _Search, limit: ArrayLike) -> _Search:
    """Until it is done, or has taken `limit` steps in all."""
    return while_loop(lambda now: ~now.done & (now.steps < limit), functools.partial(_step, cost), search)


def _step(cost: _VoxelCost, now: _Search) -> _Search:
    best = now.best
    # Where the signal is even in a parameter, as in B1 at 180°, its curvature vanishes. Its damping must not.
    scale = jnp.maximum(now.scale, jnp.diag(best.curvature))
    damped = best.curvature + now.damping * jnp.diag(scale)
    change = -on_matrices(block_inverse, damped) @ best.gradient
    trial = cost.at(best.z + change)
    better = trial.cost < best.cost
    is_tiny = (-change @ best.gradient < _TOLERANCE_SD**2) & ((now.damping <= 1e-3) | better)
    # No step helps on the kink of a magnitude, however short it is.
    is_stuck = now.damping > 1e6
    return _Search(
        jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best),
        jnp.maximum(scale, jnp.where(jnp.isfinite(trial.cost), jnp.diag(trial.curvature), 0)),
        jnp.where(better, now.damping / 10, now.damping * 10),
        is_tiny | is_stuck,
        now.steps + 1,
    )
