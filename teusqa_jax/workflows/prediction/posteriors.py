"""Each slice's posterior for iterative solves: compressed if that saves time, and accurate to a tolerance."""

import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...inference.compression import Compression, with_error
from ...inference.posterior import Posterior
from ...inference.prior import Prior
from ...inference.problem import Compressed, Problem
from ...inference.tabulation import SAMPLED_TISSUES, SampledCurves, TissueRange
from ...inference.unaliased import unaliased_covariance, unaliased_variance
from ...inference.voxel_prior import VoxelPrior
from ...models.base import SignalModel
from ...models.layout import TISSUE, m0_of
from ...models.linearisation import Linearisation
from ...runtime.executor import run_jobs
from ...runtime.programs import compiled
from ...sampling.toeplitz import ToeplitzSampling
from ..compression.compressor import Compressor, is_worth_compressing, table_sizes
from ..method import rank_within, sufficient_rank
from .grid import ScanOnGrid

# A table may take this share of the work that the derivatives of all voxels would.
_TABLE_SHARE = 0.25
# A compression may change η by this share of the tolerance.
_ERROR_SHARE = 0.1
_MANY_CURVE_VALUES = 2**25


class Posteriors:
    """The posteriors of a scan's slices. `tolerance` is the error that is allowed in η.

    Attributes:
        compression: What was used, or None.
    """

    def __init__(self, on_grid: ScanOnGrid, tolerance: float) -> None:
        problem, compressed = on_grid.problem, _compressed(on_grid, tolerance)
        self.compression = compressed.sizes if compressed else None
        self._problem = problem.compressed_as(compressed).replace(sizes=None)
        self._rank = (
            compressed.sizes.rank
            if compressed
            else sufficient_rank(problem.model, on_grid.theta, problem.sampling, tolerance)
        )

    def of(self, indices: Sequence[int]) -> Iterator[Posterior]:
        """They stay on the device."""
        problem = self._problem
        # The curves, and the kernel with its factor.
        item_bytes = 8 * math.prod(problem.shape) * (8 * problem.model.contrasts + 3 * self._rank**2)
        slices = map(problem.at_slice, indices)
        return run_jobs(
            _posterior, slices, self._rank, count=len(indices), item_bytes=item_bytes, to_host=False
        )


def _posterior(problem: Problem, rank: int) -> Posterior:
    return Posterior(problem, rank)


def _compressed(on_grid: ScanOnGrid, tolerance: float) -> Compressed | None:
    """With the smallest table that passes its check, on other voxels than its directions came from."""
    problem, theta = on_grid.problem, on_grid.theta
    if not (on_grid.scan._compress and is_worth_compressing(problem, problem.channels)):
        return None
    model, voxels = problem.model, theta.reshape(-1, theta.shape[-1])
    tables: list[int | None] = [
        *table_sizes(model, _TABLE_SHARE * len(voxels) * (1 + len(model.parameters)), True)
    ]
    # Without a table no time is saved, but every contrast's curves would take gigabytes.
    tables += [None] * (math.prod(problem.shape) * model.contrasts * len(model.names) > _MANY_CURVE_VALUES)
    if not tables:
        return None
    assert isinstance(problem.sampling, ToeplitzSampling)
    generator = np.random.default_rng(0)
    in_roi = tuple(generator.choice(np.argwhere(on_grid.roi), 2 * SAMPLED_TISSUES).T)
    # Half of the sample is from the ROI, however small that is. The rest only aliases onto it.
    sample = theta[in_roi][: SAMPLED_TISSUES // 2], generator.choice(voxels, SAMPLED_TISSUES // 2)
    tissues = TissueRange.of_maps(model, voxels, np.concatenate(sample))
    compressor = Compressor(model, problem.sampling, tissues, weight_of_slopes=1.0)
    directions = compressor.directions
    rank = rank_within(np.maximum(directions.missed_signal, directions.missed_slope)[:-1] ** 2, tolerance)
    if not compressor.fits_in_memory(rank, in_float32=True):
        return None

    tested = tuple(axis[SAMPLED_TISSUES:] for axis in in_roi)
    exact = compressor.curves_at(theta[tested][:, TISSUE])
    sensitivity = np.sum(
        np.abs(np.moveaxis(np.asarray(problem.coils), 1, -1)[tested] / problem.sigma) ** 2, 1
    )
    prior = problem.prior and problem.prior.select(lambda maps: maps[tested])
    for nodes in tables:
        table = compressor.compressed_model(rank, nodes)
        error = np.asarray(_change_of_eta(table, exact, theta[tested], sensitivity, prior))
        if error <= _ERROR_SHARE * tolerance:
            sizes = with_error(Compression(rank, problem.channels, nodes), error)
            return Compressed(table, compressor.subspace(rank, in_float32=True), sizes)
    return None


@compiled
def _change_of_eta(
    table: SignalModel,
    exact: SampledCurves,
    theta: Float[Array, "A P"],
    sensitivity: Float[Array, " A"],
    prior: Prior,
) -> Float[Array, ""]:
    """Without aliasing, relative, and for the worst entry of theta. Voxels' errors do not cancel in it."""
    curves: Inexact[Array, "A P-1 Q"] = jnp.concatenate([exact.signals[None], exact.slopes]).swapaxes(0, 1)
    shared = sensitivity[:, None], VoxelPrior.of(prior, theta.shape[:1])
    wanted = jnp.diagonal(
        unaliased_covariance(Linearisation(curves, m0_of(theta)), *shared), axis1=1, axis2=2
    )
    return jnp.max(jnp.mean(jnp.abs(unaliased_variance(table, theta, *shared) / wanted - 1), 0))
