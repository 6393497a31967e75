"""The exact posterior. A mask that repeats with a tile splits it into independent blocks of voxels."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..batching import compiled, map_batched
from ..errors import InputError, PrecisionError, is_traced, shape_text
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..prior import Prior
from .fisher import point_spread, upper_fisher
from .inverse import inverse_diagonal, inverse_panels, inverse_rows

MAX_UNKNOWNS = 12288
# A variance is off by up to about 10·eps·A_ii·Σ_ii of itself. Allow 0.1%.
_MAX_ERROR_IN_EPS = 1e-4


class EstimatorStatistics(eqx.Module):
    """What to expect of the MAP estimate, to first order. Each array is shaped like theta.

    Attributes:
        posterior_variance: The diagonal of Σ, on which η rests.
        variance: The diagonal of Σ·I·Σ: the scatter over repeated scans.
        bias: Σ·Γ⁻¹·(prior mean - theta).
    """

    posterior_variance: Float[Array, "*FE N1 N2 P"]
    variance: Float[Array, "*FE N1 N2 P"]
    bias: Float[Array, "*FE N1 N2 P"]


class Block(eqx.Module):
    """One block's A = Fisher + Γ⁻¹, factored after scaling to a unit diagonal: Σ = S·WᵀW·S."""

    theta: Float[Array, "N P"]
    scale: Float[Array, "N P"]
    informed: Bool[Array, "N P"]
    panels: list[Array]

    def inflation(self) -> Float[Array, "N P"]:
        """A_ii·Σ_ii, or NaN throughout if rounding may have spoilt it."""
        inflation = inverse_diagonal(self.panels).reshape(self.scale.shape)
        sound = jnp.max(inflation) * jnp.finfo(inflation.dtype).eps < _MAX_ERROR_IN_EPS
        return inflation * jnp.where(sound, 1, jnp.nan)

    def variance(self) -> Float[Array, "N P"]:
        return jnp.where(self.informed, self.inflation() * self.scale**2, jnp.inf)


def factor_block(
    model: SignalModel, theta: Array, coils: Array, psf: Array, precision: Array | None
) -> Block:
    """`theta` is (N, P) and `coils`, divided by σ, (N, C). Without `precision` there is no prior."""
    local = linearise(model, theta)
    own = local.information(jnp.sum((coils * coils.conj()).real, 1, keepdims=True) * psf[0, 0].real)
    added = jnp.zeros(own.shape[1:], own.dtype) if precision is None else precision
    diagonal = jax.lax.stop_gradient(jnp.diagonal(own + added, axis1=1, axis2=2))
    informed = diagonal != 0
    scale = jax.lax.rsqrt(jnp.where(informed, diagonal, 1))
    matrix = upper_fisher(local, coils, psf, scale, added)
    if precision is None:
        # An unknown without information has a zero row. Taking it out leaves the others' bound finite.
        matrix += jnp.diag(~informed.ravel())
    return Block(theta, scale, informed, inverse_panels(matrix, theta.shape[1]))


def split_blocks(array: Any, tile: tuple[int, int]) -> Any:
    """([FE,] N1, N2, F) to (blocks, t1·t2, F): a block's voxels lie N/t apart."""
    *_, n1, n2, features = array.shape
    strided = array.reshape(-1, tile[0], n1 // tile[0], tile[1], n2 // tile[1], features)
    return strided.transpose(0, 2, 4, 1, 3, 5).reshape(-1, tile[0] * tile[1], features)


def _over_blocks(
    summarise: Callable[[Block], Any],
    model: SignalModel,
    theta: Array,
    coils: Array,
    mask: Array,
    precision: Array | None,
    tile: tuple[int, int],
) -> Any:
    *_, n1, n2, count = theta.shape
    psf = point_spread(mask, tile)
    voxels = tile[0] * tile[1]
    results = map_batched(
        lambda block: summarise(factor_block(model, block[0], block[1], psf, precision)),
        (split_blocks(theta, tile), split_blocks(jnp.moveaxis(coils, -3, -1), tile)),
        theta.dtype.itemsize * voxels * count * (3 * voxels * count + 6 * len(mask)),
    )

    def merge(blocks: Array) -> Array:
        strided = blocks.reshape(-1, n1 // tile[0], n2 // tile[1], *tile, count)
        return strided.transpose(0, 3, 1, 4, 2, 5).reshape(theta.shape)

    return jax.tree.map(merge, results)


@compiled
def exact_variance(
    model: SignalModel,
    theta: Array,
    coils: Array,
    mask: Array,
    sigma: Array,
    prior: Prior | None,
    tile: tuple[int, int],
) -> Array:
    precision = None if prior is None else prior.precision()
    return _over_blocks(Block.variance, model, theta, coils / sigma, mask, precision, tile)


@compiled
def exact_statistics(
    model: SignalModel,
    theta: Array,
    coils: Array,
    mask: Array,
    sigma: Array,
    prior: Prior,
    tile: tuple[int, int],
) -> EstimatorStatistics:
    precision = prior.precision()
    root = jnp.linalg.cholesky(precision)

    def summarise(block: Block) -> EstimatorStatistics:
        count, scale = len(root), block.scale.ravel()
        pull = (scale * ((prior.mean - block.theta) @ precision).ravel()).astype(scale.dtype)
        roots = block.scale[:, :, None] * root

        def prior_power(part: Array, first: int) -> Array:
            """The diagonal of part·SΓ⁻¹S·partᵀ, for columns from `first`."""
            columns = part.reshape(len(part), -1, count)
            factors = roots[first // count :][: columns.shape[1]]
            mixed = sum(columns[:, :, p, None] * factors[:, p] for p in range(count))
            return jnp.sum(mixed**2, (1, 2))

        # Σ·I·Σ = Σ - Σ·Γ⁻¹·Σ. A row panel also stands for its mirror image above the diagonal.
        from_prior = bias = jnp.zeros_like(scale)
        for rows in inverse_rows(block.panels):
            stop = rows.shape[1]
            start = stop - len(rows)
            from_prior = from_prior.at[start:stop].add(prior_power(rows, 0))
            bias = bias.at[start:stop].add(rows @ pull[:stop])
            if start:
                from_prior = from_prior.at[:start].add(prior_power(rows[:, :start].T, start))
                bias = bias.at[:start].add(pull[start:stop] @ rows[:, :start])
        posterior = block.variance()
        variance = jnp.maximum(posterior - (from_prior * scale**2).reshape(posterior.shape), 0)
        return EstimatorStatistics(
            posterior, variance, (bias * scale).reshape(posterior.shape) + 0 * posterior
        )

    return _over_blocks(summarise, model, theta, coils / sigma, mask, precision, tile)


def require_exact_size(tile: tuple[int, ...], parameters: int) -> None:
    unknowns = tile[0] * tile[1] * parameters
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"A {shape_text(tile)} grid couples {unknowns} unknowns, and the exact method takes at most "
            f"{MAX_UNKNOWNS}. Use a smaller grid such as 24x24, or grid 'full', which takes any size."
        )


def require_precision(values: Any, has_prior: bool = True) -> None:
    """Outside a transform, turn the NaN that marks lost digits into an error."""
    if is_traced(values) or not np.isnan(np.asarray(values)).any():
        return
    if values.dtype == np.float32:
        remedy = 'Use float64: jax.config.update("jax_enable_x64", True).'
    elif has_prior:
        remedy = "Use a better pattern or a tighter prior, and check that the model's signal is finite."
    else:
        remedy = "The data alone do not determine the maps: use posterior_variance, or sample more."
    raise PrecisionError(f"The information matrix is too close to singular for {values.dtype}. {remedy}")
