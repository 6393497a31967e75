"""The MAP estimate of each voxel on its own.

Images are fitted from a dictionary's best entry. Error budgets fit a wrong model to true signals, from the
truth.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PyTree

from ..checks import namespace
from ..linalg.batching import current_batching, map_in_groups
from ..linalg.implicit import without_gradient
from ..linalg.loops import Tree
from ..linalg.voxelwise import (
    block_inverse,
    index_of_largest,
    matrix_product,
    multiply,
    on_matrices,
    squared_magnitude,
)
from ..models.base import SignalModel, wrap_periodic
from ..models.layout import TISSUE, joined
from ..models.linearisation import unit_signals
from .dictionary import prior_grid
from .prior import Prior
from .voxel_cost import ImageKind, VoxelCost
from .voxel_prior import VoxelPrior
from .voxel_steps import TOLERANCE_SD, VOXELS_AT_ONCE, after_steps, searched

# Enough for 45 steps along each of two parameters, which tells apart the basins of magnitude data.
ATOMS = 2048
# Water and fat can swap, and only a fine grid of ΔB0 tells which way is right.
_ATOMS_OF_A_MIXTURE = 32**3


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


def dictionary_of(
    model: SignalModel, pooled: Prior, signals: Callable = unit_signals, size: int = ATOMS
) -> Dictionary:
    """For a prior that all voxels share. `signals` may find the atoms in another way."""
    tissues, penalty = prior_grid(model, pooled, _ATOMS_OF_A_MIXTURE if model._is_mixture else size)
    atoms = signals(model, tissues)
    return Dictionary(tissues, penalty, namespace(atoms).nan_to_num(atoms))


def fit_images(
    voxels: tuple[Inexact[Array, "V Q"], Bool[Array, "#V Q"], Prior, Int[Array, " V"]],
    model: SignalModel,
    sigma: Float[Array, "*Q"],
    dictionary: Dictionary,
    kind: ImageKind,
    tolerance: ArrayLike = TOLERANCE_SD,
) -> VoxelFits:
    """Fit some voxels.

    Args:
        voxels: The samples, which of those are used, the prior, and the atom to start from or −1.
        tolerance: A fit ends with a step that is shorter than this, in its SDs.
    """
    samples, used, prior, atoms = voxels
    priors = VoxelPrior.of(prior, samples.shape[:1] if prior.space else (1,))

    def cost_of(voxel: Int[Array, ""]) -> VoxelCost:
        measured, own, prior = _of_voxel((samples, used, priors), voxel)
        return VoxelCost(model, measured, own / sigma, prior, kind)

    def starts(voxel: Int[Array, ""]) -> Float[Array, "starts P"]:
        measured, own, atom = _of_voxel((samples, used, atoms), voxel)
        return _best_atoms(measured, own / sigma, dictionary, kind, atom)

    def search() -> tuple[Array, Array]:
        return searched(cost_of, _over_voxels(starts, jnp.arange(len(samples))), tolerance)

    def result(voxel: Int[Array, ""], z: Array, is_done: Array) -> VoxelFits:
        cost = cost_of(voxel)
        return _result(cost, cost.with_derivatives(z) if is_differentiated else z, is_done)

    is_differentiated = current_batching().is_differentiated
    found = without_gradient(search) if is_differentiated else search()
    return _over_voxels(result, jnp.arange(len(samples)), *found)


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
    starts = joined(m0, prior.mean[:, TISSUE])

    def cost_of(voxel: Int[Array, ""]) -> VoxelCost:
        measured, own_weights, own_prior = _of_voxel((signals, weights, prior), voxel)
        return VoxelCost(model, measured, jnp.sqrt(own_weights), own_prior, ImageKind())

    def in_steps(voxel: Int[Array, ""]) -> tuple[Array, Array]:
        return after_steps(cost_of(voxel), starts[voxel], steps or 0)

    voxels = jnp.arange(len(signals))
    if steps is None:
        found = searched(cost_of, starts[:, None], TOLERANCE_SD)
    else:
        found = _over_voxels(in_steps, voxels)
    return _over_voxels(lambda voxel, *own: _result(cost_of(voxel), *own), voxels, *found)


def _over_voxels(function: Callable[..., PyTree], *each: Array) -> PyTree:
    return map_in_groups(lambda own: function(*own), each, VOXELS_AT_ONCE)


def _of_voxel(each: Tree, voxel: Int[Array, ""]) -> Tree:
    """An array with one row is for all voxels, so that what follows from it is worked out only once."""
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else jnp.asarray(leaf)[voxel], each)


def _best_atoms(
    measured: Inexact[Array, " Q"],
    inverse_sd: Float[Array, " Q"],
    dictionary: Dictionary,
    kind: ImageKind,
    given: Int[Array, ""],
) -> Float[Array, "starts P"]:
    tissues, atoms = dictionary.tissues, jnp.abs(dictionary.atoms) if kind.is_magnitude else dictionary.atoms
    # In units of the least SD, lest the data's own scale overflow.
    unit = jnp.where(jnp.any(inverse_sd > 0), jnp.max(inverse_sd), 1)
    weights = (inverse_sd / unit) ** 2
    weighted = multiply(weights * unit, measured)

    def match(some: Inexact[Array, "A Q"]) -> tuple[Inexact[Array, " A"], Float[Array, " A"]]:
        return matrix_product(weighted, some.conj().T), weights @ squared_magnitude(some).T + 1e-9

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
    return joined(overlap / power / unit, tissues[chosen])


def _result(cost: VoxelCost, z: Float[Array, " unknowns"], is_done: Bool[Array, ""]) -> VoxelFits:
    (theta, floor), prior, last = cost.unscaled(z), cost.prior, cost.at(z)
    variance = jnp.diag(on_matrices(block_inverse, last.curvature))[: len(theta)] * prior.sd**2
    theta = wrap_periodic(cost.model, theta, prior.mean)
    return VoxelFits(theta, floor, variance, cost.misfit(z), is_done & jnp.isfinite(last.cost))
