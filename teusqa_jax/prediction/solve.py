"""Solve problems slice by slice, over all devices, exactly or by draws."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..batching import round_size, spread
from ..models.base import SignalModel
from ..patterns.scattered import host_generator
from ..prior import Prior
from .exact import EstimatorStatistics, exact_statistics, require_precision
from .problem import Problem
from .sampled import Draws, draw_posterior, missed_energy

ROUND_DRAWS = 8
MAX_DRAWS = 256
MAX_CG_STEPS = 3000
# Drawing also ends once this many steps have gone into one slice's draws.
_STEP_BUDGET = 30_000


@dataclasses.dataclass(frozen=True)
class Solution:
    """Maps shaped (slices, N1, N2, P), and the ROI mean of the posterior SD with its standard error."""

    statistics: EstimatorStatistics
    mean_sd: Float[np.ndarray, " P"]
    standard_error: Float[np.ndarray, " P"]
    draws: int = 0
    failure: str | None = None


def solve_exactly(problems: Sequence[Problem]) -> Iterator[Solution]:
    """The problems share their scan's model, σ and prior, the grid and the tile, and so one kernel."""
    first = problems[0]
    scan, slices = first.scan, len(first.theta)
    assert first.tile is not None
    jobs = [(theta, coils, p.mask) for p in problems for theta, coils in zip(p.theta, p.coils, strict=True)]
    size = round_size(
        24 * first.theta[0].size * (np.prod(first.tile) * first.theta.shape[-1] + len(first.mask)), len(jobs)
    )

    def solved() -> Iterator[EstimatorStatistics]:
        for start in range(0, len(jobs), size):
            batch = _stacked(jobs[start : start + size])
            result = spread(
                _exact_slice, batch, scan.model, np.asarray(scan.sigma), scan.prior, first.tile, size=size
            )
            yield from (jax.tree.map(lambda maps, i=i: maps[i], result) for i in range(len(batch[0])))

    results = solved()
    for problem in problems:
        statistics = _stacked(list(itertools.islice(results, slices)))
        require_precision(statistics.posterior_variance)
        mean_sd = np.sqrt(statistics.posterior_variance[problem.roi]).mean(0)
        yield Solution(statistics, mean_sd, np.zeros_like(mean_sd))


def solve_by_draws(problem: Problem, key: PRNGKeyArray | int, tolerance: float, min_draws: int) -> Solution:
    """Draw until the 95% interval of every η is within ±`tolerance` of it."""
    scan, slices = problem.scan, len(problem.theta)
    rank = sufficient_rank(scan.model, problem.theta, problem.mask, tolerance)
    shared = (
        scan.model,
        problem.mask,
        np.asarray(scan.sigma),
        scan.prior,
        np.asarray(min(tolerance, 0.01) / 10),
        rank,
    )
    size = round_size(8 * problem.mask[0].size * (8 * len(problem.mask) + 3 * rank**2), slices)
    seeds = host_generator(key).integers(2**32, size=(MAX_DRAWS // ROUND_DRAWS, slices, 2), dtype=np.uint32)
    # Slices are independent, so each may be less certain than their mean has to be.
    counts = problem.roi.sum((1, 2))
    allowed = tolerance * counts.sum() / np.linalg.norm(counts)

    done = []
    for start in range(0, slices, size):
        tallies = {
            index: _SliceDraws(problem.roi[index]) for index in range(start, min(start + size, slices))
        }
        for round_seeds in seeds:
            pending = [index for index, tally in tallies.items() if tally.needs_more(allowed, min_draws)]
            if not pending:
                break
            batch = problem.theta[pending], problem.coils[pending], round_seeds[pending]
            result = spread(_draw_slice, batch, *shared, size=size)
            for place, index in enumerate(pending):
                tallies[index].add(Draws(*(field[place] for field in result)))
        done += [tally.summary(allowed) for tally in tallies.values()]

    statistics, sums, errors, draws, failures = zip(*done, strict=True)
    return Solution(
        _stacked(statistics),
        np.sum(sums, 0) / counts.sum(),
        np.linalg.norm(errors, axis=0) / counts.sum(),
        min(count for count, voxels in zip(draws, counts, strict=True) if voxels),
        next((failure for failure in failures if failure), None),
    )


def sufficient_rank(model: SignalModel, theta: np.ndarray, mask: np.ndarray, tolerance: float) -> int:
    """Temporal directions enough for the truncation to stay far below `tolerance`. Rounded up, to
    recompile less."""
    voxels = theta.reshape(-1, theta.shape[-1])
    sample = voxels[np.random.default_rng(0).integers(len(voxels), size=1024)]
    missed = np.asarray(missed_energy(model, sample, np.mean(mask, (1, 2), dtype=float)))
    needed = int(np.sum(missed > max((tolerance / 20) ** 2, 3 * float(np.finfo(missed.dtype).eps))))
    return int(min(len(mask), max(4, -(-needed // 4) * 4)))


def interval_factor(draws: int) -> float:
    """From a standard error to half a 95% interval."""
    from scipy.special import stdtrit

    return float(stdtrit(draws - 1, 0.975))


class _SliceDraws:
    """The draws of one slice so far. Single draws are kept inside the ROI only, for the jackknife."""

    def __init__(self, roi: np.ndarray) -> None:
        self.roi = roi
        self.inside: list[np.ndarray] = []
        self.aliasing = self.from_prior = np.zeros(())
        self.converged, self.steps = True, 0

    def add(self, draws: Draws) -> None:
        self.floor, self.bias = np.asarray(draws.floor), draws.bias
        self.inside += list(draws.aliasing[:, self.roi].astype(np.float32))
        self.aliasing = self.aliasing + draws.aliasing.sum(0)
        self.from_prior = self.from_prior + ROUND_DRAWS * draws.from_prior
        self.steps += ROUND_DRAWS * int(draws.steps)
        self.converged &= bool(draws.converged)

    def jackknife(self) -> tuple[np.ndarray, np.ndarray]:
        """The ROI's sum of SDs, less the bias of taking the root of a noisy variance, and its standard
        error."""
        count, floor, total = len(self.inside), self.floor[self.roi], self.aliasing[self.roi]
        without = np.array([np.sqrt(floor + np.abs(total - one) / (count - 1)).sum(0) for one in self.inside])
        whole = np.sqrt(floor + total / count).sum(0)
        return count * whole - (count - 1) * without.mean(0), np.sqrt(count - 1) * without.std(0)

    def is_uncertain(self, allowed: float) -> bool:
        total, error = self.jackknife()
        return bool(np.any((2 * interval_factor(len(self.inside)) * error > allowed * total)[2:]))

    def needs_more(self, allowed: float, min_draws: int) -> bool:
        return not self.inside or (
            self.converged
            and self.steps < _STEP_BUDGET
            and (len(self.inside) < min_draws or self.is_uncertain(allowed))
        )

    def summary(self, allowed: float) -> tuple[Any, ...]:
        count = len(self.inside)
        posterior = self.floor + self.aliasing / count
        variance = posterior - np.clip(self.from_prior / count, 0, posterior)
        failure = None
        if not self.converged:
            failure = (
                f"The solves did not converge in {MAX_CG_STEPS} steps, so the true η is lower than this. "
                "The mask leaves the maps nearly undetermined; use another, or the exact method on a small "
                "grid."
            )
        elif self.is_uncertain(allowed):
            failure = f"η did not reach its tolerance in {count} draws. Go by its interval."
        return EstimatorStatistics(posterior, variance, self.bias), *self.jackknife(), count, failure


def _stacked(items: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def _exact_slice(
    item: Any, model: SignalModel, sigma: Array, prior: Prior, tile: tuple[int, int]
) -> EstimatorStatistics:
    return exact_statistics(model, *item, sigma, prior, tile)


def _draw_slice(
    item: Any, model: SignalModel, mask: Array, sigma: Array, prior: Prior, tolerance: Array, rank: int
) -> Draws:
    theta, coils, seed = item
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return draw_posterior(
        model,
        theta,
        coils,
        mask,
        sigma,
        prior,
        key,
        draws=ROUND_DRAWS,
        rank=rank,
        tolerance=tolerance,
        max_steps=MAX_CG_STEPS,
    )
