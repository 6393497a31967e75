"""The posterior of the linearised model, arrays in and arrays out."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from ...checks import is_traced, require_count, shape_text
from ...errors import InputError, PrecisionError
from ...inference.drawn_variance import DrawnVariance, default_rank, drawn_variance
from ...inference.exact import (
    EstimatorStatistics,
    Tile,
    covariance_matrix,
    exact_bytes,
    exact_statistics,
    exact_variance,
    fisher_matrix,
    linearised_mean,
)
from ...inference.prior import Prior
from ...inference.problem import Problem, bytes_of, over_slices
from ...inference.unaliased import g_factor_of
from ...linalg.randomness import Seed, as_key
from ...models.base import SignalModel
from ...runtime.programs import compiled
from ...sampling.kinds import AnySampling
from ..inputs import checked_data, checked_problem
from ..method import MAX_DRAWS, MAX_UNKNOWNS, require_exact_size, require_precision

Theta = Float[ArrayLike, "*FE N1 N2 P"]
Coils = Complex[ArrayLike, "*FE C N1 N2"]
Sigma = Float[ArrayLike, ""]
Maps = TypeVar("Maps")


def posterior_variance(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: tuple[int, int] | None = None,
    draws: int | None = None,
    key: Seed = 0,
    rank: int | None = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """The variance that η rests on: the diagonal of Σ = (I + Γ⁻¹)⁻¹.

    I is the Fisher matrix at `theta`, and Γ the prior's covariance. Without `draws` the result is exact, and
    at most 12288 unknowns may be coupled.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.
        draws: Estimate the variance from so many random draws, which takes any size and any sampling. With 8,
            η on 64×64 is within about 1%. The gradient comes from as many draws, and is reverse-mode only.
        key: For the draws: a JAX key or an integer seed.
        rank: For the draws: the temporal directions on which they are solved. By default 12, or 24 with ΔB0
            or more than two parameters.

    Returns:
        The variance of each entry of theta, shaped like theta.

    Raises:
        PrecisionError: If rounding may have spoilt the result, the draws' solves did not converge, or
            `rank` is too low. Under a transform the result and its gradient are NaN instead.
    """
    return _variance(checked_problem(model, theta, coils, mask, sigma, prior), tile, draws, key, rank)


def crlb(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    *,
    tile: tuple[int, int] | None = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """The Cramér–Rao lower bound: the diagonal of the inverse Fisher matrix, without any prior.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.

    Returns:
        The least variance of an unbiased estimate, shaped like theta. It is infinite where M0 or the coils
        are zero.

    Raises:
        PrecisionError: If the data alone do not determine the maps.
    """
    return _variance(checked_problem(model, theta, coils, mask, sigma), tile)


def estimator_statistics(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: tuple[int, int] | None = None,
) -> EstimatorStatistics:
    """The scatter and the bias that the MAP estimate has over repeated scans, to first order.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.

    Returns:
        Both, beside the posterior variance, each shaped like theta.

    Raises:
        PrecisionError: If rounding may have spoilt the result.
    """
    problem = checked_problem(model, theta, coils, mask, sigma, prior)
    statistics = _in_tiles(exact_statistics, problem, _tile_for(problem, tile))
    require_precision(statistics.posterior_variance)
    return statistics


def g_factor(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: tuple[int, int] | None = None,
    draws: int | None = None,
    key: Seed = 0,
    rank: int | None = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """How much aliasing raises the noise: g = SD / (SD of full sampling × √R), as in SENSE.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.
        draws: As in `posterior_variance`.
        key: Likewise.
        rank: Likewise.

    Returns:
        g for each entry of theta, shaped like theta. R is the acceleration that the mask achieves.
    """
    problem = checked_problem(model, theta, coils, mask, sigma, prior)
    return _g_factor(problem, _variance(problem, tile, draws, key, rank))


def fisher_information(
    model: SignalModel, theta: Theta, coils: Coils, mask: AnySampling, sigma: Sigma
) -> Float[Array, "*FE N1*N2*P N1*N2*P"]:
    """The Fisher matrix I = Re{Jᴴ·W·J} / σ², with J the derivatives of all samples and W their weights.

    Zeros that fill a trajectory's k-space count as samples.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.

    Returns:
        The matrix of each slice, ([FE,] N1·N2·P, N1·N2·P), with rows in the order of `theta.ravel()`.
    """
    return _as_matrices(fisher_matrix, checked_problem(model, theta, coils, mask, sigma))


def posterior_covariance(
    model: SignalModel, theta: Theta, coils: Coils, mask: AnySampling, sigma: Sigma, prior: Prior
) -> Float[Array, "*FE N1*N2*P N1*N2*P"]:
    """All of Σ = (I + Γ⁻¹)⁻¹, where I is the Fisher matrix and Γ the prior's covariance.

    Zeros that fill a trajectory's k-space have no noise. With F their part of I, it is then Σ − Σ·F·Σ.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.

    Returns:
        The matrix of each slice, ([FE,] N1·N2·P, N1·N2·P), with rows in the order of `theta.ravel()`.

    Raises:
        PrecisionError: If rounding may have spoilt the result.
    """
    covariance = _as_matrices(covariance_matrix, checked_problem(model, theta, coils, mask, sigma, prior))
    require_precision(covariance)
    return covariance


def posterior_mean(
    model: SignalModel,
    theta: Theta,
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    prior: Prior,
) -> Float[Array, "*FE N1 N2 P"]:
    """The mean of the posterior given some data, with the model linearised at `theta`.

    It is θ + Σ·(Re{Jᴴ·W·residual} / σ² + Γ⁻¹·(prior mean − θ)), one Gauss–Newton step from θ.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        kspace: The data, as `simulate` shapes them.
        prior: For all voxels, or for each.

    Returns:
        The mean, shaped like theta.

    Raises:
        PrecisionError: If rounding may have spoilt the result.
    """
    problem = checked_problem(model, theta, coils, mask, sigma, prior)
    mean = _as_matrices(linearised_mean, problem, checked_data(kspace, coils, mask)[0])
    require_precision(mean)
    return mean


def _variance(
    problem: Problem, tile: Tile | None, draws: int | None = None, key: Seed = 0, rank: int | None = None
) -> Array:
    if draws is None:
        if rank is not None or not (isinstance(key, int) and key == 0):
            raise InputError("key and rank are for the variance from draws. Give draws too, such as draws=8.")
        variance = _in_tiles(exact_variance, problem, _tile_for(problem, tile))
        require_precision(variance, has_prior=problem.prior is not None)
        return variance
    if tile is not None:
        raise InputError("A tile is for the exact variance, and draws need none. Give one of the two.")
    if is_traced(draws, rank):
        raise InputError(
            "draws and rank set the sizes of arrays. Under jit, close over them or make them static."
        )
    if problem.prior is None:
        raise InputError("The variance from draws needs a prior. Prior.default(model, m0) gives a weak one.")
    require_count("draws", draws, maximum=MAX_DRAWS)
    rank = default_rank(problem.model) if rank is None else rank
    require_count("rank", rank)
    found = _from_draws(problem, as_key(key), int(draws), int(rank))
    if not is_traced(found) and not np.all(found.fits_subspace):
        raise PrecisionError(
            f"{rank} temporal directions do not hold this model's signals, or those are not finite. Raise "
            f"rank, up to the {problem.model.contrasts} contrasts."
        )
    if not is_traced(found) and not np.all(found.converged):
        raise PrecisionError(
            "The draws' solves did not converge: the sampling leaves the maps nearly undetermined. Use a "
            "better pattern or a tighter prior, or the exact variance on a small grid."
        )
    return found.variance


def _tile_for(problem: Problem, tile: Tile | None) -> Tile:
    sampling, shape, count = problem.sampling, problem.shape, len(problem.model.names)
    is_hidden = is_traced(sampling.weights)
    if tile is None:
        # The whole plane, where it fits, lets all masks share their compiled code.
        tile = shape if math.prod(shape) * count <= MAX_UNKNOWNS or is_hidden else sampling.period()
    else:
        tile = tuple(int(size) for size in tile)
        divides = len(tile) == len(shape) and min(tile) > 0 and not np.any(np.mod(shape, tile))
        if not (divides and (is_traced(repeats := sampling.repeats_with(tile)) or repeats)):
            raise InputError(
                f"The {shape_text(shape)} {sampling.noun} does not repeat with a {shape_text(tile)} tile. "
                "patterns.find_tile(mask) gives a mask's period; other sampling has no tile."
            )
    require_exact_size(tile, count, "Give draws=8, which takes any size, or a smaller grid")
    return tile


def _as_matrices(function: Callable[..., Array], problem: Problem, *data: Array) -> Array:
    """For the functions that hold a whole slice's matrix."""
    require_exact_size(problem.shape, len(problem.model.names), "Use a smaller grid")
    return _whole_slices(function, problem, *data)


@compiled
def _whole_slices(function: Callable[..., Array], problem: Problem, *data: Array) -> Array:
    return over_slices(function, problem, *data, item_bytes=exact_bytes(problem, problem.shape))


@compiled
def _in_tiles(function: Callable[[Problem, Tile], Maps], problem: Problem, tile: Tile) -> Maps:
    found = over_slices(lambda one: function(one, tile), problem, item_bytes=exact_bytes(problem, tile))
    if tile == problem.shape:
        return found
    # That a traced mask has this period could not be checked.
    nan_if_wrong = jnp.where(problem.sampling.repeats_with(tile), 1, jnp.nan)
    return jax.tree.map(lambda maps: maps * nan_if_wrong, found)


@compiled
def _from_draws(problem: Problem, key: PRNGKeyArray, draws: int, rank: int) -> DrawnVariance:
    def of_slice(one: Problem, key: PRNGKeyArray) -> DrawnVariance:
        return drawn_variance(one, key, draws, rank)

    keys = jax.random.split(key, problem.slices) if problem.slices else key
    return over_slices(of_slice, problem, keys, item_bytes=draws * bytes_of(problem))


_g_factor = compiled(g_factor_of)
