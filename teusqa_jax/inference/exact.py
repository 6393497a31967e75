"""The exact posterior of a slice: its precision is built as a matrix, and inverted by its Cholesky factor.

A mask that repeats with a tile splits the matrix into independent blocks of voxels.
"""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..linalg.batching import map_batched
from ..linalg.panel_inverse import inverse_diagonal, inverse_panels, inverse_rows, symmetric, whole_inverse
from ..linalg.voxelwise import block_inverse, squared_magnitude, sum_of_terms
from ..models.base import SignalModel
from ..models.layout import m0_part
from ..models.linearisation import images_of, linearise
from ..sampling.base import Coupling, Kspace, SenseOperator
from .fisher import upper_fisher
from .precision import fisher_blocks
from .problem import Problem
from .voxel_prior import VoxelPrior

Maps = TypeVar("Maps")
Tile: TypeAlias = tuple[int, ...]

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
        """The diagonal of Σ; or of Σ − Σ·F·Σ if k-space is zero-filled, as filled samples have no noise."""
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
        pull = (scale * self.prior.pull(self.theta).ravel()).astype(scale.dtype)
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


def exact_variance(problem: Problem, tile: Tile) -> Float[Array, "*shape P"]:
    """The diagonal of Σ; without a prior, the Cramér–Rao bound."""
    if math.prod(tile) > 1 or problem.prior is None or math.prod(problem.shape) == 1:
        return _over_blocks(Block.variance, problem, tile)
    # Blocks of one voxel need no LAPACK call, and compile far sooner without.
    blocks = (
        fisher_blocks(linearise(problem.model, problem.voxels), problem.operator())
        + problem.voxel_prior().blocks
    )
    variance = jnp.diagonal(block_inverse(blocks))
    return (variance * _nan_if_spoilt(variance * jnp.diagonal(blocks))[:, None]).reshape(problem.maps.shape)


def exact_statistics(problem: Problem, tile: Tile) -> EstimatorStatistics:
    """As `exact_variance`, with the MAP estimate's scatter and bias."""
    return _over_blocks(Block.statistics, problem, tile)


def exact_bytes(problem: Problem, tile: Tile) -> int:
    """About the memory of all blocks of a slice: the matrices, their factors and inverses, and the curves."""
    count = len(problem.model.names)
    return (
        24 * math.prod(problem.shape) * count * (math.prod(tile) * count + 2 * len(problem.sampling.weights))
    )


def fisher_matrix(problem: Problem, operator: SenseOperator | None = None) -> Float[Array, "N*P N*P"]:
    """That of the whole slice, or of one part of its operator."""
    operator, theta = operator or problem.operator(), problem.voxels
    no_prior = jnp.zeros((*theta.shape, theta.shape[1]), theta.dtype)
    local, coils = linearise(problem.model, theta), operator.coils.reshape(-1, len(theta)).T
    return symmetric(
        upper_fisher(local, coils, operator.coupling(problem.shape), jnp.ones_like(theta), no_prior)
    )


def covariance_matrix(problem: Problem) -> Float[Array, "N*P N*P"]:
    """All of Σ; with zero-filling, Σ − Σ·F·Σ."""
    operator = problem.operator()
    root = _covariance_root(problem, operator)
    covariance = root.T @ root
    if parts := operator.measured_and_filled():
        covariance -= covariance @ fisher_matrix(problem, parts[1]) @ covariance
    return covariance


def linearised_mean(problem: Problem, kspace: Kspace) -> Float[Array, "*shape P"]:
    """The posterior's mean given some data: one exact Gauss–Newton step from theta."""
    operator, theta = problem.operator(), problem.voxels
    _, by_images = operator.misfit(
        images_of(problem.model, problem.maps), operator.from_kspace(kspace, problem.sigma)
    )
    gradient = linearise(problem.model, theta).from_images(by_images.reshape(len(by_images), -1).T)
    root = _covariance_root(problem, operator)
    step = (root @ (problem.voxel_prior().pull(theta) - gradient).ravel()) @ root
    return problem.maps + step.reshape(problem.maps.shape)


def _covariance_root(problem: Problem, operator: SenseOperator) -> Float[Array, "N*P N*P"]:
    """R with Σ = RᵀR, or NaN where rounding may have spoilt it."""
    voxels = problem.voxels, operator.coils.reshape(problem.channels, -1).T, problem.voxel_prior()
    block = _factored(problem.model, *voxels, operator.density, operator.coupling(problem.shape), None)
    rows = [jnp.pad(panel, ((0, 0), (0, block.scale.size - panel.shape[1]))) for panel in block.panels]
    nan_if_spoilt = 0 * block.inflation()
    return jnp.concatenate(rows) * (block.scale + nan_if_spoilt).ravel()


def _factored(
    model: SignalModel,
    theta: Float[Array, "N P"],
    coils: Complex[Array, "N C"],
    prior: VoxelPrior | None,
    density: Float[Array, " Q"],
    coupling: Coupling,
    of_zeros: Coupling | None,
) -> Block:
    """Build and factor the matrix of N coupled voxels.

    `coils` are divided by σ, and `of_zeros` is the part of `coupling` that zero-filled k-space gives.
    """
    local = linearise(model, theta)
    own = local.information(jnp.sum(squared_magnitude(coils), 1, keepdims=True) * density)
    added = jnp.zeros_like(own) if prior is None else jnp.moveaxis(prior.blocks, -1, 0)
    diagonal = jax.lax.stop_gradient(jnp.diagonal(own + added, axis1=1, axis2=2))
    informed = diagonal != 0
    scale = jax.lax.rsqrt(jnp.where(informed, diagonal, 1))
    matrix = upper_fisher(local, coils, coupling, scale, added)
    if prior is None:
        # An unknown without information has a zero row. Taking it out leaves the others' bound finite.
        matrix += jnp.diag(~informed.ravel())
    filled = None if of_zeros is None else symmetric(upper_fisher(local, coils, of_zeros, scale, 0 * added))
    return Block(theta, prior, scale, informed, inverse_panels(matrix, group=theta.shape[1]), filled)


def _over_blocks(summarise: Callable[[Block], Maps], problem: Problem, tile: Tile) -> Maps:
    operator, shape = problem.operator(), problem.shape
    parts = operator.measured_and_filled()
    shared = operator.density, operator.coupling(tile), parts and parts[1].coupling(tile)
    # A block's voxels lie N/t apart.
    strided = np.arange(math.prod(shape)).reshape(
        [n for t, size in zip(tile, shape, strict=True) for n in (t, size // t)]
    )
    members = strided.transpose(*range(1, strided.ndim, 2), *range(0, strided.ndim, 2)).reshape(
        -1, math.prod(tile)
    )

    voxels = (
        problem.voxels,
        operator.coils.reshape(problem.channels, -1).T,
        problem.prior and problem.voxel_prior(),
    )
    blocks = map_batched(
        lambda block: summarise(_factored(problem.model, block[0], block[1], block[2], *shared)),
        jax.tree.map(lambda values: values[members], voxels),
        exact_bytes(problem, tile) / len(members),
    )
    order = np.argsort(members.ravel())
    return jax.tree.map(
        lambda values: values.reshape(members.size, -1)[order].reshape(problem.maps.shape), blocks
    )


def _nan_if_spoilt(inflation: Float[Array, "... unknowns"]) -> Float[Array, "..."]:
    """1 for each block, or NaN if rounding may have spoilt its inverse. `inflation` is A_ii·Σ_ii."""
    is_sound = (inflation > 0) & (inflation * jnp.finfo(inflation.dtype).eps < _MAX_ROUNDING)
    return jnp.where(jnp.all(is_sound, -1), 1, jnp.nan)
