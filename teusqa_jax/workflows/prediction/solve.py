"""Hand a scan's slices to the core, over all cores or devices: for the exact variance, or for draws."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ...inference.compression import Compression
from ...inference.draws import SHARED_SOLVES, Draws, drawn_right_sides, summarise_draws
from ...inference.exact import EstimatorStatistics, exact_bytes, exact_statistics
from ...inference.posterior import Posterior
from ...inference.precision import Precision
from ...linalg.conjugate_gradients import Solution, Stopping
from ...linalg.randomness import Seed, host_generator, key_from_words
from ...models.layout import Roles
from ...report import Record
from ...runtime.executor import gather, run_jobs, stacked
from ...runtime.programs import compiled
from ...runtime.progress import progress
from ..method import MAX_DRAWS, require_precision
from .draw_tally import DrawTally
from .grid import ScanOnGrid
from .posteriors import Posteriors

# Fewer draws give no usable error bar.
ROUND_DRAWS = 8


@dataclasses.dataclass(frozen=True)
class StepLimits:
    """The most conjugate-gradient steps that one solve may take, and that drawing goes on for.

    Attributes:
        gives_up: Whether to stop at the first solve that fails. The variance is then NaN, and no bound.
    """

    per_solve: int = 3000
    per_slice: int = 30_000
    gives_up: bool = False


@dataclasses.dataclass(frozen=True)
class Variance:
    """The variance of a scan on a grid.

    Attributes:
        statistics: Maps shaped (slices, N1, N2, P).
        mean_sd: The ROI mean of the posterior SD.
        standard_error: That of `mean_sd`; zero for the exact method.
        failure: Why the draws did not reach their tolerance, if they did not.
        solved: Whether every single solve converged. If not, the variance is too low.
        one_error: The error of theta in one simulated scan, for a linearised fit. Only draws give one.
    """

    statistics: EstimatorStatistics
    mean_sd: Float[np.ndarray, " P"]
    standard_error: Float[np.ndarray, " P"]
    draws: int = 0
    failure: str | None = None
    solved: bool = True
    compression: Compression | None = None
    one_error: Float[np.ndarray, "S N1 N2 P"] | None = None


def precision_figures(
    roles: Roles,
    mean_sd: Float[np.ndarray, " P"],
    margin: Float[np.ndarray, " P"],
    seconds: float,
    is_solved: bool,
) -> Record:
    """η with its interval, the CVs and the SDs, by name. `margin` is relative to `mean_sd`.

    An unfinished solve can understate a variance by any factor, so it gives only an upper bound on η.
    """
    eta = 1 / (mean_sd**2 * seconds)
    low, high = eta * (1 - 2 * margin), eta * (1 + 2 * margin)
    if not is_solved:
        eta, mean_sd, low = eta * np.nan, mean_sd * np.nan, np.zeros_like(low)
    return {
        "eta": roles.named(eta.tolist(), log=True),
        "eta_interval": roles.named(list(zip(low.tolist(), high.tolist(), strict=True)), log=True),
        "cv": roles.named(mean_sd.tolist(), log=True),
        "sd": roles.named(mean_sd.tolist(), log=False),
    }


def best_case_eta(figures: Record) -> dict[str, float]:
    """η, or its upper bound where the scan was not solved."""
    return {
        name: figures["eta_interval"][name][1] if np.isnan(eta) else eta
        for name, eta in figures["eta"].items()
    }


def solve_exactly(scans: Sequence[ScanOnGrid]) -> Iterator[Variance]:
    """Each scan's exact variance. All have the same sizes and tile, and so share their compiled code."""
    first = scans[0]
    assert first.tile is not None
    slices = [one.problem.at_slice(index) for one in scans for index in range(len(one.roi))]
    results = run_jobs(
        exact_statistics,
        slices,
        first.tile,
        count=len(slices),
        item_bytes=exact_bytes(first.problem, first.tile),
    )
    for one in scans:
        statistics = gather("Predicting", results, len(one.roi))
        require_precision(statistics.posterior_variance)
        mean_sd = np.sqrt(statistics.posterior_variance[one.roi]).mean(0)
        yield Variance(statistics, mean_sd, np.zeros_like(mean_sd))


def solve_by_draws(
    on_grid: ScanOnGrid,
    key: Seed,
    tolerance: float,
    min_draws: int,
    limits: StepLimits | None = None,
    round_size: int = ROUND_DRAWS,
) -> Variance:
    """Draw until the 95% interval of every η is within ±`tolerance` of it."""
    slices, limits = len(on_grid.roi), limits or StepLimits()
    seeds = host_generator(key).integers(2**32, size=(MAX_DRAWS // ROUND_DRAWS, slices, 2), dtype=np.uint32)
    # Slices are independent, so each may be less certain than their mean has to be.
    roi_voxels = on_grid.voxels_in_roi()
    slice_tolerance = tolerance * roi_voxels.sum() / np.linalg.norm(roi_voxels)
    reported = [index for index, _ in on_grid.scan.roles.reported]
    stopping = Stopping(min(tolerance, 0.01) / 10, limits.per_solve)

    summaries, posteriors = [], Posteriors(on_grid, tolerance)
    with progress("Predicting", slices) as advance:
        for index, posterior in enumerate(posteriors.of(range(slices))):
            tally = DrawTally(on_grid.roi[index], reported, slice_tolerance, limits.per_slice)
            rounds = _rounds_of_draws(posterior, seeds[:, index], round_size, stopping, limits.gives_up)
            with progress("Drawing") as advance_rounds:
                for done in range(len(seeds)):
                    if not tally.needs_more(min_draws):
                        break
                    advance_rounds(done, max(done + 1, -(-tally.expected_draws(min_draws) // round_size)))
                    if (draws := next(rounds, None)) is None:
                        return _given_up(on_grid)
                    tally.add(draws)
            summaries.append(tally.summary())
            advance(index + 1, slices)

    return Variance(
        statistics=stacked([summary.statistics for summary in summaries]),
        mean_sd=np.sum([summary.sd_sum for summary in summaries], 0) / roi_voxels.sum(),
        standard_error=np.linalg.norm([summary.standard_error for summary in summaries], axis=0)
        / roi_voxels.sum(),
        draws=min(summary.draws for summary, voxels in zip(summaries, roi_voxels, strict=True) if voxels),
        failure=next((summary.failure for summary in summaries if summary.failure), None),
        solved=all(summary.solved for summary in summaries),
        compression=posteriors.compression,
        one_error=np.array([summary.one_error for summary in summaries]),
    )


def _given_up(on_grid: ScanOnGrid) -> Variance:
    maps, means = np.full(on_grid.theta.shape, np.nan), np.full(on_grid.theta.shape[-1], np.nan)
    return Variance(
        EstimatorStatistics(*[jnp.asarray(maps)] * 3), means, means, 0, "A solve did not converge.", False
    )


def solve_on_all_cores(
    precision: Precision, right_sides: Float[Array, "n P N"], chosen: range, stopping: Stopping
) -> Iterator[Solution]:
    """`precision.solve` of the chosen right sides, each as a job. The solutions stay on the device."""
    numbers = Stopping(
        np.asarray(stopping.tolerance, np.float32), *(np.asarray(steps, int) for steps in stopping[1:])
    )
    return run_jobs(
        _solve_one,
        map(np.asarray, chosen),
        *(precision, right_sides, numbers),
        count=len(chosen),
        item_bytes=precision.solve_bytes,
        to_host=False,
    )


def _rounds_of_draws(
    posterior: Posterior, seeds: UInt32[np.ndarray, "rounds 2"], size: int, stopping: Stopping, gives_up: bool
) -> Iterator[Draws]:
    """`draws.draw`, with its solves spread over the cores, and with the bias."""
    solutions: list[Solution] = []
    for seed in seeds:
        right_sides = _right_sides(posterior, seed, size)
        solve, count = (
            functools.partial(solve_on_all_cores, posterior.precision, right_sides),
            len(right_sides),
        )
        with progress("Solving", count) as advance:
            solutions = solutions[:SHARED_SOLVES] or list(solve(range(1), stopping))
            if gives_up and not solutions[0].converged:
                return
            for solution in solve(range(len(solutions), count), stopping.after(solutions[0], is_probe=True)):
                solutions.append(solution)
                advance(len(solutions), count)
        yield jax.device_get(_summary(posterior, right_sides, solutions))


def _solve_one(
    index: Int[Array, ""], precision: Precision, right_sides: Array, stopping: Stopping
) -> Solution:
    return precision.solve_one(right_sides[index], stopping)


@compiled
def _right_sides(posterior: Posterior, seed: UInt32[Array, " 2"], draws: int) -> Float[Array, "n P N"]:
    return drawn_right_sides(posterior, key_from_words(seed), draws)


@compiled
def _summary(posterior: Posterior, right_sides: Array, solutions: list[Solution]) -> Draws:
    return summarise_draws(posterior, right_sides, stacked(solutions))
