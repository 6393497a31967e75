"""The exact functions of the linearised posterior, arrays in and arrays out.

All work under `jit`, `vmap` and `grad`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from ..checks import as_coils, as_sigma, is_traced, shape_text
from ..encoding.base import Encoding
from ..encoding.period import repeats_with
from ..encoding.sampling import AnySampling, Sampling, as_data, as_sampling, encoding_of
from ..encoding.trajectory import Trajectory
from ..errors import InputError
from ..models.base import SignalModel, as_theta
from ..models.linearisation import images_of, linearise
from ..numerics.batching import map_batched
from ..numerics.panel_inverse import symmetric
from ..numerics.programs import compiled
from ..scan.prior import Prior, check_prior
from ..scan.voxel_prior import VoxelPrior
from .exact import (
    Block,
    EstimatorStatistics,
    exact_statistics,
    exact_variance,
    factor_block,
    require_precision,
)
from .fisher import upper_fisher
from .method import MAX_UNKNOWNS, Tile, exact_tile, require_exact_size
from .unaliased import g_factor_of, relative_variance

Theta = Float[ArrayLike, "*FE N1 N2 P"]
Coils = Complex[ArrayLike, "*FE C N1 N2"]
Sigma = Float[ArrayLike, ""]


class _Arrays(NamedTuple):
    theta: Array
    coils: Array
    mask: Sampling
    sigma: Array


def posterior_variance(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: Tile | None = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """The variance that η rests on: the diagonal of Σ = (I + Γ⁻¹)⁻¹, exactly.

    I is the Fisher matrix at `theta`, and Γ the prior's covariance.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.

    Returns:
        The variance of each entry of theta, shaped like theta.

    Raises:
        PrecisionError: If rounding may have spoilt the result. Under a transform the result is NaN instead.
    """
    arrays = _checked(model, theta, coils, mask, sigma, prior)
    variance = _variance(model, arrays, prior, _tile_for(arrays, tile))
    require_precision(variance)
    return variance


def crlb(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    *,
    tile: Tile | None = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """The Cramér–Rao lower bound: the diagonal of the inverse Fisher matrix, without any prior.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.

    Returns:
        The least variance of an unbiased estimate, shaped like theta. It is infinite where M0 or the coils
        are zero.

    Raises:
        PrecisionError: If the data alone do not determine the maps.
    """
    arrays = _checked(model, theta, coils, mask, sigma, None)
    variance = _variance(model, arrays, None, _tile_for(arrays, tile))
    require_precision(variance, has_prior=False)
    return variance


def estimator_statistics(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: AnySampling,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: Tile | None = None,
) -> EstimatorStatistics:
    """The scatter and the bias that the MAP estimate has over repeated scans, to first order.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.

    Returns:
        Both, beside the posterior variance, each shaped like theta.

    Raises:
        PrecisionError: If rounding may have spoilt the result.
    """
    arrays = _checked(model, theta, coils, mask, sigma, prior)
    statistics = _statistics(model, arrays, prior, _tile_for(arrays, tile))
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
    tile: Tile | None = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """How much aliasing raises the noise: g = SD / (SD of full sampling × √R), as in SENSE.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.
        tile: The mask's period, which splits the problem into small blocks. On a grid too large without it,
            it is found by itself, unless the mask is traced.

    Returns:
        g for each entry of theta, shaped like theta. R is the acceleration that the mask achieves.
    """
    arrays = _checked(model, theta, coils, mask, sigma, prior)
    variance = posterior_variance(model, *arrays, prior, tile=tile)
    return g_factor_of(
        variance, relative_variance(arrays.mask), model, arrays.theta, arrays.coils, arrays.sigma, prior
    )


def fisher_information(
    model: SignalModel, theta: Theta, coils: Coils, mask: AnySampling, sigma: Sigma
) -> Float[Array, "*FE N1*N2*P N1*N2*P"]:
    """The Fisher matrix I = Re{Jᴴ·W·J} / σ², with J the derivatives of all samples and W their weights.

    Zeros that fill a trajectory's k-space count as samples.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.

    Returns:
        The matrix of each slice, ([FE,] N1·N2·P, N1·N2·P), with rows in the order of `theta.ravel()`.
    """
    return _per_slice(_fisher, model, _checked_whole(model, theta, coils, mask, sigma, None), None, None)


def posterior_covariance(
    model: SignalModel, theta: Theta, coils: Coils, mask: AnySampling, sigma: Sigma, prior: Prior
) -> Float[Array, "*FE N1*N2*P N1*N2*P"]:
    """All of Σ = (I + Γ⁻¹)⁻¹, where I is the Fisher matrix and Γ the prior's covariance.

    Zeros that fill a trajectory's k-space have no noise. With F their part of I, it is then Σ − Σ·F·Σ.

    Args:
        model: The sequence.
        theta: The true maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each.

    Returns:
        The matrix of each slice, ([FE,] N1·N2·P, N1·N2·P), with rows in the order of `theta.ravel()`.

    Raises:
        PrecisionError: If rounding may have spoilt the result.
    """
    covariance = _per_slice(
        _covariance, model, _checked_whole(model, theta, coils, mask, sigma, prior), prior, None
    )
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
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        kspace: The data, as `simulate` shapes them.
        prior: For all voxels, or for each.

    Returns:
        The mean, shaped like theta.

    Raises:
        PrecisionError: If rounding may have spoilt the result.
    """
    arrays = _checked_whole(model, theta, coils, mask, sigma, prior)
    kspace = as_data(kspace, coils, mask)[0]
    mean = _per_slice(_mean, model, arrays, prior, kspace)
    require_precision(mean)
    return mean.reshape(arrays.theta.shape)


def _checked(
    model: SignalModel, theta: Theta, coils: Coils, mask: AnySampling, sigma: Sigma, prior: Prior | None
) -> _Arrays:
    theta = as_theta(model, theta)
    space = theta.shape[:-1]
    if prior is not None:
        check_prior(model, prior, space)
    return _Arrays(
        theta, as_coils(coils, space), as_sampling(mask, model.contrasts, space[-2:]), as_sigma(sigma)
    )


def _checked_whole(
    model: SignalModel, theta: Theta, coils: Coils, mask: AnySampling, sigma: Sigma, prior: Prior | None
) -> _Arrays:
    """For the functions that hold a whole slice's matrix."""
    arrays = _checked(model, theta, coils, mask, sigma, prior)
    *_, n1, n2, count = arrays.theta.shape
    require_exact_size((n1, n2), count)
    return arrays


def _tile_for(arrays: _Arrays, tile: Tile | None) -> Tile:
    *_, n1, n2, count = arrays.theta.shape
    if isinstance(arrays.mask, Trajectory):
        if tile not in (None, (n1, n2)):
            raise InputError("A trajectory couples all voxels, so it has no tile. Leave that out.")
        tile = n1, n2
    elif tile is None:
        # The whole plane, where it fits, lets all masks share their compiled code.
        fits = n1 * n2 * count <= MAX_UNKNOWNS or is_traced(arrays.mask)
        tile = (not fits and exact_tile([arrays.mask], count, "exact")) or (n1, n2)
    elif (
        min(tile) < 1
        or n1 % tile[0]
        or n2 % tile[1]
        or not (is_traced(arrays.mask) or repeats_with(arrays.mask, tile))
    ):
        raise InputError(
            f"The {n1}×{n2} mask does not repeat with a {shape_text(tile)} tile. "
            "patterns.find_tile(mask) gives its period."
        )
    require_exact_size(tile, count)
    return int(tile[0]), int(tile[1])


@compiled
def _variance(model: SignalModel, arrays: _Arrays, prior: Prior | None, tile: Tile) -> Array:
    return exact_variance(model, arrays.theta, encoding_of(*arrays[1:]), prior, tile)


@compiled
def _statistics(model: SignalModel, arrays: _Arrays, prior: Prior, tile: Tile) -> EstimatorStatistics:
    return exact_statistics(model, arrays.theta, encoding_of(*arrays[1:]), prior, tile)


class _Slice(NamedTuple):
    """`kspace` is divided by σ, as the coils of `encoding` are."""

    theta: Float[Array, "N P"]
    encoding: Encoding
    prior: VoxelPrior | None
    kspace: Array | None

    def factored(self, model: SignalModel) -> Block:
        coils = self.encoding.coils.reshape(-1, len(self.theta)).T
        return factor_block(
            model, self.theta, coils, self.encoding.point_spread(self.encoding.plane), self.prior
        )


@compiled
def _per_slice(
    function: Callable[[SignalModel, _Slice], Array],
    model: SignalModel,
    arrays: _Arrays,
    prior: Prior | None,
    kspace: Array | None,
) -> Array:
    *slices, n1, n2, count = arrays.theta.shape
    encoding = encoding_of(*arrays[1:])

    def by_slice(array: Array) -> Array:
        return array.reshape(-1, n1 * n2, array.shape[-1])

    def of_slice(item: tuple[Array, Array, VoxelPrior | None, Array | None]) -> Array:
        theta, coils, prior, kspace = item
        return function(model, _Slice(theta, encoding.with_coils(coils), prior, kspace))

    items = (
        by_slice(arrays.theta),
        encoding.coils.reshape(-1, *encoding.coils.shape[-3:]),
        None if prior is None else VoxelPrior.of(prior, arrays.theta.shape[:-1]).rearranged(by_slice),
        None if kspace is None else (kspace / arrays.sigma).reshape(-1, *kspace.shape[-4:]),
    )
    result = map_batched(of_slice, items, item_bytes=3 * arrays.theta.dtype.itemsize * (n1 * n2 * count) ** 2)
    return result.reshape(*slices, *result.shape[1:])


def _fisher(model: SignalModel, one: _Slice) -> Array:
    voxels, count = one.theta.shape
    coils = one.encoding.coils.reshape(-1, voxels).T
    psf = one.encoding.point_spread(one.encoding.plane)
    no_prior = jnp.zeros((voxels, count, count), one.theta.dtype)
    return symmetric(
        upper_fisher(linearise(model, one.theta), coils, psf, jnp.ones_like(one.theta), no_prior)
    )


def _covariance_root(block: Block) -> Array:
    """R with Σ = RᵀR, or NaN where rounding may have spoilt it."""
    rows = [jnp.pad(panel, ((0, 0), (0, block.scale.size - panel.shape[1]))) for panel in block.panels]
    nan_if_spoilt = 0 * block.inflation()
    return jnp.concatenate(rows) * (block.scale + nan_if_spoilt).ravel()


def _covariance(model: SignalModel, one: _Slice) -> Array:
    root = _covariance_root(one.factored(model))
    covariance = root.T @ root
    if parts := one.encoding.measured_and_filled():
        covariance -= covariance @ _fisher(model, one._replace(encoding=parts[1])) @ covariance
    return covariance


def _mean(model: SignalModel, one: _Slice) -> Array:
    assert one.prior is not None and one.kspace is not None
    _, by_images = one.encoding.misfit(
        images_of(model, one.theta.reshape(*one.encoding.plane, -1)), one.encoding.from_kspace(one.kspace)
    )
    gradient = linearise(model, one.theta).from_images(by_images.reshape(len(by_images), -1).T)
    gradient += one.prior.apply(one.theta - one.prior.mean)
    root = _covariance_root(one.factored(model))
    return one.theta.ravel() - (root @ gradient.ravel()) @ root
