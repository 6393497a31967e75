"""Solve problems slice by slice, over all devices, exactly or by draws."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..encoding.sampling import Sampling, encoding_of
from ..models.base import SignalModel
from ..models.layout import Roles
from ..numerics.batching import stacked, unstacked
from ..numerics.conjugate_gradients import Iterate
from ..numerics.jobs import run_jobs
from ..numerics.programs import compiled
from ..numerics.randomness import Seed, host_generator
from ..progress import progress
from ..scan.prior import Prior
from .draw_tally import DrawTally
from .exact import EstimatorStatistics, exact_statistics, require_precision
from .method import Tile
from .problem import Problem
from .region_means import (
    SUM_STEPS,
    SUM_TOLERANCE,
    Regions,
    describe_regions,
    regions_of,
    start_sums,
    variance_of_sum,
)
from .sampled import SHARED_SOLVES, Draws, finish_draws, start_draws
from .slice_systems import slice_systems, solve_all
from .system import PosteriorSystem

# Fewer draws give no usable error bar.
ROUND_DRAWS = 8
MAX_DRAWS = 256
_REGION_RANK_TOLERANCE = 0.01
_SUMS_AT_ONCE = 12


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
    results = run_jobs(
        _exact_slice,
        jobs,
        first.scan.model,
        np.asarray(first.scan.sigma),
        first.tile,
        count=len(jobs),
        item_bytes=24 * first.theta[0].size * (coupled + len(first.mask)),
    )
    for problem in problems:
        slices = []
        with progress("Predicting", len(problem.theta)) as advance:
            for result in itertools.islice(results, len(problem.theta)):
                slices.append(result)
                advance(len(slices), len(problem.theta))
        statistics = stacked(slices)
        require_precision(statistics.posterior_variance)
        mean_sd = np.sqrt(statistics.posterior_variance[problem.roi]).mean(0)
        yield Solution(statistics, mean_sd, np.zeros_like(mean_sd))


def solve_by_draws(
    problem: Problem, key: Seed, tolerance: float, min_draws: int, limits: StepLimits | None = None
) -> Solution:
    """Draw until the 95% interval of every η is within ±`tolerance` of it."""
    scan, slices, limits = problem.scan, len(problem.theta), limits or StepLimits()
    seeds = host_generator(key).integers(2**32, size=(MAX_DRAWS // ROUND_DRAWS, slices, 2), dtype=np.uint32)
    # Slices are independent, so each may be less certain than their mean has to be.
    roi_voxels = problem.roi.sum((1, 2))
    slice_tolerance = tolerance * roi_voxels.sum() / np.linalg.norm(roi_voxels)
    reported = [index for index, _ in scan.roles.reported]

    summaries = []
    with progress("Predicting", slices) as advance:
        for index, system in enumerate(slice_systems(problem, range(slices), tolerance)):
            tally = DrawTally(problem.roi[index], reported, slice_tolerance, limits.per_slice)
            rounds = _rounds_of_draws(system, problem.theta[index], seeds[:, index], tolerance, limits)
            with progress("Drawing") as advance_rounds:
                for done in range(len(seeds)):
                    if not tally.needs_more(min_draws):
                        break
                    advance_rounds(done, max(done + 1, -(-tally.expected_draws(min_draws) // ROUND_DRAWS)))
                    tally.add(next(rounds))
            summaries.append(tally.summary())
            advance(index + 1, slices)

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
    indices = np.flatnonzero(problem.roi.any((1, 2))).tolist()
    variance = np.zeros((len(labels), len(scan.roles.reported)))
    with progress("Region means", len(indices)) as advance:
        systems = slice_systems(problem, indices, _REGION_RANK_TOLERANCE)
        for done, (index, system) in enumerate(zip(indices, systems, strict=True), 1):
            variance += _variance_of_sums(system, scan.roles, problem.theta[index], own[index], len(labels))
            advance(done, len(indices))
    everywhere, solved = (np.bincount(voxels[voxels >= 0], minlength=len(labels)) for voxels in (region, own))
    scale = everywhere / np.where(solved > 0, solved, np.nan)
    return describe_regions(scan.roles, labels, region, scan.theta, variance * scale[:, None])


def _exact_slice(
    item: tuple[Array, Array, Sampling, Array | None, Prior], model: SignalModel, sigma: Array, tile: Tile
) -> EstimatorStatistics:
    theta, coils, mask, filled, prior = item
    return exact_statistics(model, theta, encoding_of(coils, mask, sigma, filled), prior, tile)


def _rounds_of_draws(
    system: PosteriorSystem, theta: np.ndarray, seeds: np.ndarray, tolerance: float, limits: StepLimits
) -> Iterator[Draws]:
    solve_tolerance = min(tolerance, 0.01) / 10
    stopped_at = np.asarray(solve_tolerance, np.float32)
    shared: list[Iterate] = []
    for seed in seeds:
        starts = jax.device_get(_start_draws(system, theta, seed))
        solves = solve_all(
            system, shared + unstacked(starts)[len(shared) :], solve_tolerance, limits.per_solve
        )
        shared = solves[:SHARED_SOLVES]
        yield jax.device_get(_finish_draws(system, theta, starts, stacked(solves), stopped_at))


@compiled
def _start_draws(system: PosteriorSystem, theta: Array, seed: Array) -> Iterate:
    return start_draws(system, theta, jax.random.wrap_key_data(seed, impl="threefry2x32"), ROUND_DRAWS)


_finish_draws = compiled(finish_draws)
_start_sums = compiled(start_sums)
_variance_of_sum = compiled(variance_of_sum)


def _variance_of_sums(
    system: PosteriorSystem, roles: Roles, theta: np.ndarray, region: Int[np.ndarray, "N1 N2"], count: int
) -> Float[np.ndarray, "count reported"]:
    """Of one slice. Once a solve has failed, later ones are not tried, and give NaN."""
    is_here = np.isin(np.arange(count), region).repeat(len(roles.reported))
    variance, sums = np.where(is_here, np.nan, 0), np.flatnonzero(is_here)
    with progress("Sums", len(sums)) as advance:
        for done, first in enumerate(range(0, len(sums), _SUMS_AT_ONCE)):
            advance(done, -(-len(sums) // _SUMS_AT_ONCE))
            group = sums[first : first + _SUMS_AT_ONCE]
            padded = jax.device_get(
                _start_sums(system, roles, theta, region, np.resize(group, _SUMS_AT_ONCE))
            )
            starts = unstacked(padded)[: len(group)]
            solves = solve_all(system, starts, SUM_TOLERANCE, SUM_STEPS)
            variance[group] = [_variance_of_sum(system, *pair) for pair in zip(starts, solves, strict=True)]
            if np.isnan(variance[group]).any():
                break
    return variance.reshape(count, -1)
