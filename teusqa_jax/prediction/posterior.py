"""The public, exact functions of the linearised posterior. All work under `jit`, `vmap` and `grad`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Real

from ..arguments import as_coils, as_kspace, as_mask, as_sigma, as_theta, check_prior
from ..batching import compiled, map_batched
from ..encoding import adjoint, simulate
from ..errors import InputError, is_traced, shape_text
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..patterns.tiles import find_tile, repeats_with
from ..prior import Prior
from .exact import (
    MAX_UNKNOWNS,
    Block,
    EstimatorStatistics,
    exact_statistics,
    exact_variance,
    factor_block,
    require_exact_size,
    require_precision,
)
from .fisher import point_spread, symmetric, upper_fisher

Theta = Float[ArrayLike, "*FE N1 N2 P"]
Coils = Complex[ArrayLike, "*FE C N1 N2"]
Mask = Real[ArrayLike, "Q N1 N2"]
Sigma = Float[ArrayLike, ""]
Tile = tuple[int, int] | None


def posterior_variance(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: Mask,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: Tile = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """The diagonal of Σ = (Fisher + Γ⁻¹)⁻¹, exactly, shaped like theta.

    Args:
        tile: The mask's period, which splits the problem into small blocks. On a grid too large
            without it, it is found by itself, unless the mask is traced.

    Raises:
        PrecisionError: If rounding may have spoilt the result. Under a transform the result is NaN.
    """
    *arrays, tile = _checked(model, theta, coils, mask, sigma, prior, tile)
    variance = exact_variance(model, *arrays, prior, tile)
    require_precision(variance)
    return variance


def crlb(
    model: SignalModel, theta: Theta, coils: Coils, mask: Mask, sigma: Sigma, *, tile: Tile = None
) -> Float[Array, "*FE N1 N2 P"]:
    """The Cramér–Rao bound on the variance, without a prior; infinite where M0 or the coils are zero."""
    *arrays, tile = _checked(model, theta, coils, mask, sigma, None, tile)
    variance = exact_variance(model, *arrays, None, tile)
    require_precision(variance, has_prior=False)
    return variance


def estimator_statistics(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: Mask,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: Tile = None,
) -> EstimatorStatistics:
    """The MAP estimator's own variance and bias, beside the posterior variance."""
    *arrays, tile = _checked(model, theta, coils, mask, sigma, prior, tile)
    statistics = exact_statistics(model, *arrays, prior, tile)
    require_precision(statistics.posterior_variance)
    return statistics


def g_factor(
    model: SignalModel,
    theta: Theta,
    coils: Coils,
    mask: Mask,
    sigma: Sigma,
    prior: Prior,
    *,
    tile: Tile = None,
) -> Float[Array, "*FE N1 N2 P"]:
    """The posterior SD over that of full sampling, and over √R for the achieved R; shaped like theta."""
    variance = posterior_variance(model, theta, coils, mask, sigma, prior, tile=tile)
    full = posterior_variance(model, theta, coils, np.ones(np.shape(mask)), sigma, prior, tile=(1, 1))
    return jnp.sqrt(variance / full * jnp.mean(jnp.asarray(mask, float)))


def fisher_information(
    model: SignalModel, theta: Theta, coils: Coils, mask: Mask, sigma: Sigma
) -> Float[Array, "*FE N1*N2*P N1*N2*P"]:
    """The Fisher matrix of each slice, with rows in the order of `theta.ravel()`."""
    *arrays, _ = _checked(model, theta, coils, mask, sigma, None, np.shape(theta)[-3:-1])
    return _per_slice(_fisher, model, None, *arrays)


def posterior_covariance(
    model: SignalModel, theta: Theta, coils: Coils, mask: Mask, sigma: Sigma, prior: Prior
) -> Float[Array, "*FE N1*N2*P N1*N2*P"]:
    """Σ of each slice, with rows in the order of `theta.ravel()`."""
    *arrays, _ = _checked(model, theta, coils, mask, sigma, prior, np.shape(theta)[-3:-1])
    covariance = _per_slice(_covariance, model, prior, *arrays)
    require_precision(covariance)
    return covariance


def posterior_mean(
    model: SignalModel,
    theta: Theta,
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Coils,
    mask: Mask,
    sigma: Sigma,
    prior: Prior,
) -> Float[Array, "*FE N1 N2 P"]:
    """The mean of the posterior given `kspace`, with the model linearised at `theta`."""
    theta, coils, mask, sigma, _ = _checked(model, theta, coils, mask, sigma, prior, np.shape(theta)[-3:-1])
    kspace, _ = as_kspace(kspace, coils)
    as_mask(mask, kspace.shape[-4], kspace.shape[-2:])
    residual = (kspace - simulate(model, theta, coils, mask)) * mask[:, None] / sigma
    mean = _per_slice(_mean, model, prior, theta, coils, mask, sigma, adjoint(residual, coils / sigma, mask))
    require_precision(mean)
    return mean.reshape(theta.shape)


def _checked(
    model: SignalModel, theta: Any, coils: Any, mask: Any, sigma: Any, prior: Prior | None, tile: Any
) -> tuple[Any, ...]:
    theta = as_theta(model, theta)
    *_, n1, n2, count = theta.shape
    coils, mask = as_coils(coils, theta.shape[:-1]), as_mask(mask, model.contrasts, (n1, n2))
    if prior is not None:
        check_prior(model, prior, theta.shape[:-1])
    if tile is None:
        tile = (n1, n2) if n1 * n2 * count <= MAX_UNKNOWNS or is_traced(mask) else find_tile(mask)
    elif min(tile) < 1 or n1 % tile[0] or n2 % tile[1] or not (is_traced(mask) or repeats_with(mask, tile)):
        raise InputError(
            f"The {n1}×{n2} mask does not repeat with a {shape_text(tile)} tile. "
            "patterns.find_tile(mask) gives its period."
        )
    require_exact_size(tile, count)
    return theta, coils, mask, as_sigma(sigma), (int(tile[0]), int(tile[1]))


@compiled
def _per_slice(
    function: Any, model: SignalModel, prior: Prior | None, theta: Array, coils: Array, mask: Array,
    sigma: Array, *images: Array,
) -> Array:  # fmt: skip
    *slices, n1, n2, count = theta.shape
    psf = point_spread(mask, (n1, n2))
    per_voxel = [theta, *(jnp.moveaxis(array, -3, -1) for array in (coils / sigma, *images))]
    result = map_batched(
        lambda arrays: function(model, prior, psf, *arrays),
        [array.reshape(-1, n1 * n2, array.shape[-1]) for array in per_voxel],
        3 * theta.dtype.itemsize * (n1 * n2 * count) ** 2,
    )
    return result.reshape(*slices, *result.shape[1:])


def _fisher(model: SignalModel, _: None, psf: Array, theta: Array, coils: Array) -> Array:
    nothing = jnp.zeros((theta.shape[1],) * 2, theta.dtype)
    return symmetric(upper_fisher(linearise(model, theta), coils, psf, jnp.ones_like(theta), nothing))


def _root(block: Block) -> Array:
    """R with Σ = RᵀR, or NaN where rounding may have spoilt it."""
    rows = [jnp.pad(panel, ((0, 0), (0, block.scale.size - panel.shape[1]))) for panel in block.panels]
    return jnp.concatenate(rows) * (block.scale + 0 * block.inflation()).ravel()


def _covariance(model: SignalModel, prior: Prior, psf: Array, theta: Array, coils: Array) -> Array:
    root = _root(factor_block(model, theta, coils, psf, prior.precision()))
    return root.T @ root


def _mean(model: SignalModel, prior: Prior, psf: Array, theta: Array, coils: Array, residual: Array) -> Array:
    root = _root(factor_block(model, theta, coils, psf, prior.precision()))
    slope = linearise(model, theta).pull(residual) + (prior.mean - theta) @ prior.precision()
    return theta.ravel() + (root @ slope.ravel()) @ root
