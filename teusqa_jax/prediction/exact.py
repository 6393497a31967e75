"""The exact posterior. A mask that repeats with a tile splits it into independent blocks of voxels."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..checks import is_traced
from ..encoding.base import Encoding
from ..errors import PrecisionError
from ..models.base import SignalModel
from ..models.layout import m0_part
from ..models.linearisation import linearise
from ..numerics.batching import map_batched
from ..numerics.panel_inverse import inverse_diagonal, inverse_panels, inverse_rows, symmetric, whole_inverse
from ..numerics.voxelwise import block_inverse, squared_magnitude, sum_of_terms
from ..scan.prior import Prior
from ..scan.voxel_prior import VoxelPrior
from .fisher import upper_fisher

Maps = TypeVar("Maps")

# A variance is off by up to about 10·eps·A_ii·Σ_ii of itself. This limit on eps·A_ii·Σ_ii allows 0.1%.
_MAX_ROUNDING = 1e-4


class EstimatorStatistics(eqx.Module):
    """What to expect of the MAP estimate, to first order. Each array is shaped like theta.

    Here I is the Fisher matrix, Γ the prior's covariance, and Σ = (I + Γ⁻¹)⁻¹.

    Attributes:
        posterior_variance: The diagonal of Σ, on which η rests.
        variance: The diagonal of Σ·I·Σ: the scatter over repeated scans.
        bias: Σ·Γ⁻¹·(prior mean − theta): the mean error over repeated scans.
    """

    posterior_variance: Float[Array, "*FE N1 N2 P"]
    variance: Float[Array, "*FE N1 N2 P"]
    bias: Float[Array, "*FE N1 N2 P"]


class Block(eqx.Module):
    """One block's A = Fisher + Γ⁻¹, factored after scaling it to a unit diagonal: Σ = S·WᵀW·S.

    Attributes:
        scale: The diagonal of S.
        informed: Whether an unknown has any information at all.
        panels: W, as `inverse_panels` gives it.
        filled: S·F·S, where F is the part of the Fisher matrix that zero-filled k-space gives.
    """

    theta: Float[Array, "N P"]
    prior: VoxelPrior | None
    scale: Float[Array, "N P"]
    informed: Bool[Array, "N P"]
    panels: list[Array]
    filled: Float[Array, "N*P N*P"] | None = None

    def inflation(self) -> Float[Array, "N P"]:
        """A_ii·Σ_ii, or NaN throughout if rounding may have spoilt it."""
        inflation = inverse_diagonal(self.panels)
        return (inflation * _nan_if_spoilt(inflation)).reshape(self.scale.shape)

    def variance(self) -> Float[Array, "N P"]:
        """The diagonal of Σ. Zeros have no noise, so with them it is that of Σ − Σ·F·Σ."""
        scaled = self.inflation()
        if self.filled is not None:
            inverse = whole_inverse(self.panels)
            scaled -= jnp.sum((inverse @ self.filled) * inverse, 1).reshape(scaled.shape)
        return jnp.where(self.informed, scaled * self.scale**2, jnp.inf)

    def statistics(self) -> EstimatorStatistics:
        """The scatter is Σ·I·Σ = Σ − Σ·Γ⁻¹·Σ, and so needs only the prior's part of Σ."""
        assert self.prior is not None
        count, scale = self.scale.shape[1], self.scale.ravel()
        # In the scaled unknowns, Γ⁻¹ = roots·rootsᵀ in each voxel.
        roots = self.scale[:, :, None] * self.prior.belief().root
        pull = (scale * self.prior.apply(self.prior.mean - self.theta).ravel()).astype(scale.dtype)
        if self.filled is not None:
            # The zeros pull the signal's finest detail to zero, which is the blur.
            pull -= self.filled @ (m0_part(self.theta).ravel() / scale)

        def prior_part(rows: Array, first_column: int) -> Array:
            """The diagonal of rows·Γ⁻¹·rowsᵀ, for rows of Σ that hold the columns from `first_column` on."""
            by_voxel = rows.reshape(len(rows), -1, count)
            factors = roots[first_column // count :][: by_voxel.shape[1]]
            return jnp.sum(
                sum_of_terms(by_voxel[:, :, p, None] * factors[:, p] for p in range(count)) ** 2, (1, 2)
            )

        from_prior = bias = jnp.zeros_like(scale)
        for rows in inverse_rows(self.panels):
            stop = rows.shape[1]
            start = stop - len(rows)
            from_prior = from_prior.at[start:stop].add(prior_part(rows, 0))
            bias = bias.at[start:stop].add(rows @ pull[:stop])
            if start:
                # Σ is symmetric, so these rows also stand for the columns above the diagonal.
                from_prior = from_prior.at[:start].add(prior_part(rows[:, :start].T, start))
                bias = bias.at[:start].add(pull[start:stop] @ rows[:, :start])
        posterior = self.variance()
        scatter = jnp.maximum(posterior - (from_prior * scale**2).reshape(posterior.shape), 0)
        nan_if_spoilt = 0 * posterior
        return EstimatorStatistics(
            posterior, scatter, (bias * scale).reshape(posterior.shape) + nan_if_spoilt
        )


def factor_block(
    model: SignalModel,
    theta: Float[Array, "N P"],
    coils: Complex[Array, "N C"],
    psf: Complex[Array, "2*t1 2*t2 Q"],
    prior: VoxelPrior | None,
    filled_psf: Complex[Array, "2*t1 2*t2 Q"] | None = None,
) -> Block:
    """Build and factor the matrix of N = t1·t2 coupled voxels.

    `coils` are divided by σ, and `filled_psf` is the part of `psf` that zero-filled k-space gives.
    """
    local = linearise(model, theta)
    density = psf[psf.shape[0] // 2, psf.shape[1] // 2].real
    own = local.information(jnp.sum(squared_magnitude(coils), 1, keepdims=True) * density)
    added = jnp.zeros_like(own) if prior is None else prior.precision
    diagonal = jax.lax.stop_gradient(jnp.diagonal(own + added, axis1=1, axis2=2))
    informed = diagonal != 0
    scale = jax.lax.rsqrt(jnp.where(informed, diagonal, 1))
    matrix = upper_fisher(local, coils, psf, scale, added)
    if prior is None:
        # An unknown without information has a zero row. Taking it out leaves the others' bound finite.
        matrix += jnp.diag(~informed.ravel())
    filled = (
        None if filled_psf is None else symmetric(upper_fisher(local, coils, filled_psf, scale, 0 * added))
    )
    return Block(theta, prior, scale, informed, inverse_panels(matrix, group=theta.shape[1]), filled)


def exact_variance(
    model: SignalModel,
    theta: Float[Array, "*FE N1 N2 P"],
    encoding: Encoding,
    prior: Prior | None,
    tile: tuple[int, int],
) -> Float[Array, "*FE N1 N2 P"]:
    """The diagonal of Σ; without a prior, the Cramér–Rao bound. Call it under `compiled`."""
    if tile == (1, 1) and prior is not None and theta.ndim == 3:
        return _without_aliasing(model, theta, encoding, prior)
    return _over_blocks(Block.variance, model, theta, encoding, prior, tile)


def _without_aliasing(
    model: SignalModel, theta: Float[Array, "*FE N1 N2 P"], encoding: Encoding, prior: Prior
) -> Float[Array, "*FE N1 N2 P"]:
    """Blocks of one voxel need no LAPACK call, and compile far sooner without."""
    local = linearise(model, theta.reshape(-1, theta.shape[-1]))
    own = local.information(encoding.density[None]) * encoding.sensitivity[:, None, None]
    blocks = jnp.moveaxis(own, 0, -1) + VoxelPrior.of(prior, theta.shape[:-1]).flattened().blocks
    variance = jnp.diagonal(block_inverse(blocks))
    return (variance * _nan_if_spoilt(variance * jnp.diagonal(blocks))[:, None]).reshape(theta.shape)


def _nan_if_spoilt(inflation: Float[Array, "... unknowns"]) -> Float[Array, "..."]:
    """1 for each block, or NaN if rounding may have spoilt its inverse. `inflation` is A_ii·Σ_ii."""
    is_sound = (inflation > 0) & (inflation * jnp.finfo(inflation.dtype).eps < _MAX_ROUNDING)
    return jnp.where(jnp.all(is_sound, -1), 1, jnp.nan)


def exact_statistics(
    model: SignalModel,
    theta: Float[Array, "*FE N1 N2 P"],
    encoding: Encoding,
    prior: Prior,
    tile: tuple[int, int],
) -> EstimatorStatistics:
    """As `exact_variance`, with the MAP estimate's scatter and bias."""
    return _over_blocks(Block.statistics, model, theta, encoding, prior, tile)


def _over_blocks(
    summarise: Callable[[Block], Maps],
    model: SignalModel,
    theta: Float[Array, "*FE N1 N2 P"],
    encoding: Encoding,
    prior: Prior | None,
    tile: tuple[int, int],
) -> Maps:
    *_, n1, n2, count = theta.shape
    (t1, t2), psf = tile, encoding.point_spread(tile)
    parts = encoding.measured_and_filled()
    filled_psf = parts[1].point_spread(tile) if parts else None

    def to_blocks(array: Float[Array, "*FE N1 N2 F"]) -> Float[Array, "blocks t1*t2 F"]:
        """A block's voxels lie N/t apart."""
        strided = array.reshape(-1, t1, n1 // t1, t2, n2 // t2, array.shape[-1])
        return strided.transpose(0, 2, 4, 1, 3, 5).reshape(-1, t1 * t2, array.shape[-1])

    def to_maps(blocks: Float[Array, "blocks t1*t2 P"]) -> Float[Array, "*FE N1 N2 P"]:
        strided = blocks.reshape(-1, n1 // t1, n2 // t2, t1, t2, count)
        return strided.transpose(0, 3, 1, 4, 2, 5).reshape(theta.shape)

    def solve(block: tuple[Array, Array, VoxelPrior | None]) -> Maps:
        theta, coils, prior = block
        return summarise(factor_block(model, theta, coils, psf, prior, filled_psf))

    priors = None if prior is None else VoxelPrior.of(prior, theta.shape[:-1]).rearranged(to_blocks)
    blocks = to_blocks(theta), to_blocks(jnp.moveaxis(encoding.coils, -3, -1)), priors
    unknowns = t1 * t2 * count
    # The matrix, its factor and its inverse; and the curves in a few forms.
    block_bytes = theta.dtype.itemsize * unknowns * (3 * unknowns + 6 * psf.shape[-1])
    return jax.tree.map(to_maps, map_batched(solve, blocks, block_bytes))


def require_precision(values: ArrayLike, has_prior: bool = True) -> None:
    """Outside a transform, turn the NaN that marks lost digits into an error."""
    if is_traced(values) or not np.isnan(array := np.asarray(values)).any():
        return
    if array.dtype == np.float32:
        remedy = 'Use float64: jax.config.update("jax_enable_x64", True).'
    elif has_prior:
        remedy = "Use a better pattern or a tighter prior, and check that the model's signal is finite."
    else:
        remedy = "The data alone do not determine the maps: use posterior_variance, or sample more."
    raise PrecisionError(f"The information matrix is too close to singular for {array.dtype}. {remedy}")
