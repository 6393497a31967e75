"""Solve problems slice by slice, over all devices, exactly or by draws."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..encoding.cartesian import CartesianEncoding
from ..models.base import SignalModel
from ..models.layout import Roles
from ..models.linearisation import linearise
from ..numerics.batching import compiled, items_per_round, map_over_devices, stacked
from ..numerics.randomness import Seed, host_generator
from ..numerics.temporal_basis import SAMPLED_VOXELS, principal_directions
from ..scan.prior import Prior
from .draw_tally import DrawTally
from .exact import EstimatorStatistics, exact_statistics, require_precision
from .method import Tile
from .problem import Problem
from .region_means import Regions, describe_regions, regions_of, variance_of_sums
from .sampled import Draws, draw_posterior
from .system import PosteriorSystem

# The mask, σ and the zero-filled part of k-space, as `CartesianEncoding` takes them.
Sampling = tuple[Array, Array, Array | None]

# Fewer draws give no usable error bar.
ROUND_DRAWS = 8
MAX_DRAWS = 256
# Ranks are rounded up to a multiple of this, so that similar scans share their compiled code.
_RANK_STEP = 4
_REGION_RANK_TOLERANCE = 0.01


@dataclasses.dataclass(frozen=True)
class StepLimits:
    """The most conjugate-gradient steps that one solve may take, and that drawing goes on for."""

    per_solve: int = 3000
    per_slice: int = 30_000


@dataclasses.dataclass(frozen=True)
class Solution:
    """The variance of a problem.

    Attributes:
        statistics: Maps shaped (slices, N1, N2, P).
        mean_sd: The ROI mean of the posterior SD.
        standard_error: That of `mean_sd`; zero for the exact method.
        failure: Why the draws did not reach their tolerance, if they did not.
        solved: Whether every single solve converged. If not, the variance is too low.
    """

    statistics: EstimatorStatistics
    mean_sd: Float[np.ndarray, " P"]
    standard_error: Float[np.ndarray, " P"]
    draws: int = 0
    failure: str | None = None
    solved: bool = True


def solve_exactly(problems: Sequence[Problem]) -> Iterator[Solution]:
    """The problems share their scan's model and σ, the grid and the tile, and so their compiled code."""
    first = problems[0]
    assert first.tile is not None
    jobs = [
        (problem.theta[index], problem.coils[index], problem.mask, problem.filled, problem.prior_of(index))
        for problem in problems
        for index in range(len(problem.theta))
    ]
    coupled = math.prod(first.tile) * first.theta.shape[-1]
    size = items_per_round(24 * first.theta[0].size * (coupled + len(first.mask)), len(jobs))
    shared = first.scan.model, np.asarray(first.scan.sigma), first.tile
    results = itertools.chain.from_iterable(
        map_over_devices(_exact_slice, jobs[start : start + size], *shared, size=size)
        for start in range(0, len(jobs), size)
    )
    for problem in problems:
        statistics = stacked(list(itertools.islice(results, len(problem.theta))))
        require_precision(statistics.posterior_variance)
        mean_sd = np.sqrt(statistics.posterior_variance[problem.roi]).mean(0)
        yield Solution(statistics, mean_sd, np.zeros_like(mean_sd))


def solve_by_draws(
    problem: Problem, key: Seed, tolerance: float, min_draws: int, limits: StepLimits | None = None
) -> Solution:
    """Draw until the 95% interval of every η is within ±`tolerance` of it."""
    scan, slices, limits = problem.scan, len(problem.theta), limits or StepLimits()
    rank = sufficient_rank(scan.model, problem.theta, problem.mask, tolerance)
    solve_tolerance = np.asarray(min(tolerance, 0.01) / 10)
    stopping = solve_tolerance, np.asarray(limits.per_solve)
    shared = scan.model, (problem.mask, np.asarray(scan.sigma), problem.filled), stopping, rank
    size = items_per_round(_slice_bytes(problem, rank), slices)
    seeds = host_generator(key).integers(2**32, size=(MAX_DRAWS // ROUND_DRAWS, slices, 2), dtype=np.uint32)
    # Slices are independent, so each may be less certain than their mean has to be.
    roi_voxels = problem.roi.sum((1, 2))
    slice_tolerance = tolerance * roi_voxels.sum() / np.linalg.norm(roi_voxels)
    reported = [index for index, _ in scan.roles.reported]

    summaries = []
    for start in range(0, slices, size):
        tallies = {
            index: DrawTally(problem.roi[index], reported, slice_tolerance, limits.per_slice)
            for index in range(start, min(start + size, slices))
        }
        for round_seeds in seeds:
            pending = [index for index, tally in tallies.items() if tally.needs_more(min_draws)]
            if not pending:
                break
            items = [
                (problem.theta[i], problem.coils[i], problem.prior_of(i), round_seeds[i]) for i in pending
            ]
            for index, draws in zip(
                pending, map_over_devices(_draw_slice, items, *shared, size=size), strict=True
            ):
                tallies[index].add(draws)
        summaries += [tally.summary() for tally in tallies.values()]

    return Solution(
        statistics=stacked([summary.statistics for summary in summaries]),
        mean_sd=np.sum([summary.sd_sum for summary in summaries], 0) / roi_voxels.sum(),
        standard_error=np.linalg.norm([summary.standard_error for summary in summaries], axis=0)
        / roi_voxels.sum(),
        draws=min(summary.draws for summary, voxels in zip(summaries, roi_voxels, strict=True) if voxels),
        failure=next((summary.failure for summary in summaries if summary.failure), None),
        solved=all(summary.solved for summary in summaries),
    )


def solve_regions(problem: Problem) -> Regions:
    """The precision of the mean of each label of the scan's ROI, for a problem on the full-size grid.

    Where `problem` holds only some of a region's slices, the rest are taken to add as much per voxel.
    """
    scan = problem.scan
    labels, region = regions_of(scan)
    if not labels:
        return {}
    own = np.where(problem.roi, region.reshape(-1, *scan.plane)[problem.slices], -1)
    rank = sufficient_rank(scan.model, problem.theta, problem.mask, _REGION_RANK_TOLERANCE)
    shared = (
        scan.model,
        (problem.mask, np.asarray(scan.sigma), problem.filled),
        scan.roles.known,
        len(labels),
        rank,
    )
    items = [
        (problem.theta[i], problem.coils[i], problem.prior_of(i), own[i])
        for i in np.flatnonzero(problem.roi.any((1, 2))).tolist()
    ]
    size = items_per_round(_slice_bytes(problem, rank), len(items))
    variance = sum(
        np.sum(map_over_devices(_regions_of_slice, items[start : start + size], *shared, size=size), 0)
        for start in range(0, len(items), size)
    )
    everywhere, solved = (np.bincount(voxels[voxels >= 0], minlength=len(labels)) for voxels in (region, own))
    scale = everywhere / np.where(solved > 0, solved, np.nan)
    return describe_regions(scan.roles, labels, region, scan.theta, variance * scale[:, None])


def _slice_bytes(problem: Problem, rank: int) -> int:
    """About the memory that a slice's `PosteriorSystem` takes: its curves, and its kernel with a factor."""
    return 8 * problem.mask[0].size * (8 * len(problem.mask) + 3 * rank**2)


def sufficient_rank(model: SignalModel, theta: np.ndarray, mask: np.ndarray, tolerance: float) -> int:
    """Enough temporal directions for what they miss to stay far below `tolerance`."""
    voxels = theta.reshape(-1, theta.shape[-1])
    sample = voxels[np.random.default_rng(0).integers(len(voxels), size=SAMPLED_VOXELS)]
    missed = np.asarray(_missed_energy(model, sample, np.mean(mask, (1, 2), dtype=float)))
    allowed = max((tolerance / 20) ** 2, 3 * float(np.finfo(missed.dtype).eps))
    return min(len(mask), max(1, math.ceil(np.sum(missed > allowed) / _RANK_STEP)) * _RANK_STEP)


@compiled
def _missed_energy(model: SignalModel, theta: Float[Array, "N P"], density: Float[Array, " Q"]) -> Array:
    """The share of the derivatives that lies outside the first 0, 1, … temporal directions."""
    energy = principal_directions(linearise(model, theta).curves, density).energy
    return jnp.cumsum(energy[::-1])[::-1]


def _exact_slice(
    item: tuple[Array, Array, Array, Array | None, Prior], model: SignalModel, sigma: Array, tile: Tile
) -> EstimatorStatistics:
    theta, coils, mask, filled, prior = item
    return exact_statistics(model, theta, CartesianEncoding(coils, mask, sigma, filled), prior, tile)


def _draw_slice(
    item: tuple[Array, Array, Prior, Array],
    model: SignalModel,
    sampling: Sampling,
    stopping: tuple[Array, Array],
    rank: int,
) -> Draws:
    (theta, coils, prior, seed), (tolerance, max_steps) = item, stopping
    return draw_posterior(
        model,
        theta,
        CartesianEncoding(coils, *sampling),
        prior,
        jax.random.wrap_key_data(seed, impl="threefry2x32"),
        draws=ROUND_DRAWS,
        rank=rank,
        tolerance=tolerance,
        max_steps=max_steps,
    )


def _regions_of_slice(
    item: tuple[Array, Array, Prior, Array],
    model: SignalModel,
    sampling: Sampling,
    known: frozenset[str],
    count: int,
    rank: int,
) -> Array:
    theta, coils, prior, region = item
    system = PosteriorSystem(model, theta, CartesianEncoding(coils, *sampling), prior, rank)
    return variance_of_sums(system, Roles.of(model.parameters, known), theta, region, count)
