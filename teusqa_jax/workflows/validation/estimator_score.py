"""One estimator on one scan: its scatter, bias and sharpness, with as many runs as their intervals need."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...inference.estimator import Reconstruction
from ...models.base import wrap_periodic
from .error_split import ErrorSplit, Figure, mean_of, split_of_draws, split_of_runs
from .noisy_runs import HOPELESS_FAILURES
from .noisy_scans import Job, NoisyScans
from .runners import Runner
from .sharpness import lesion_steps, lesions_in, speckle_in

FEWEST_RUNS = 4
MONTE_CARLO, LINEARISED = "Monte Carlo", "linearised"
# Linearised draws count only if they give the RMS difference of two real runs this closely.
_LINEAR_ENOUGH = 0.1


class Trials:
    """The runs of one estimator so far. A run counts only if all its slices succeed.

    Attributes:
        errors: For each run that counts, those of the reported parameters in the ROI.
    """

    def __init__(self, runner: Runner) -> None:
        self.runner, self.scans = runner, runner.scans
        self.roi = self.scans.of_chosen(self.scans.scan.roi)
        self.reported = [index for index, _ in self.scans.scan.roles.reported]
        self.errors: dict[int, Float[np.ndarray, "V reported"]] = {}
        self.first: list[Reconstruction] = []
        self.tried = self.not_converged = 0
        self.failures: list[str] = []

    @property
    def is_hopeless(self) -> bool:
        return not self.errors and self.tried >= HOPELESS_FAILURES

    @property
    def smoothness(self) -> float | None:
        """The weight of any spatial prior in the first run, as a median over the slices."""
        weights = [float(one.smoothness) for one in self.first if one.smoothness is not None]
        return float(np.median(weights)) if weights else None

    def add(self, count: int) -> None:
        runs = range(self.tried, self.tried + count)
        for run, results in zip(runs, self.results([(run, None) for run in runs]), strict=True):
            if results:
                self.first = self.first or results
                self.errors[run] = self.error_of(results)[self.roi].astype(np.float32)
        self.tried += count

    def results(self, runs: Sequence[tuple[int, list[np.ndarray] | None]]) -> list[list[Reconstruction]]:
        """For each run, with what is added to each slice's samples: its slices, or nothing if one failed."""
        places = range(len(self.roi))
        jobs = [Job(run, place, added[place] if added else 0.0) for run, added in runs for place in places]
        found, outcomes = [], self.runner(jobs)
        for _ in runs:
            slices = [next(outcomes) for _ in places]
            failures = [one.failure for one in slices if one.result is None]
            self.failures += failures[:1]
            found.append([] if failures else [one.result for one in slices if one.result is not None])
            self.not_converged += not all(one.converged for one in found[-1])
        return found

    def error_of(self, results: list[Reconstruction]) -> Float[np.ndarray, "S *shape reported"]:
        error = np.stack([one.theta for one in results]) - self.scans.truth
        return np.asarray(wrap_periodic(self.scans.scan.model, error, 0))[..., self.reported]


class Score(NamedTuple):
    """`lesion` and `response` are shares of a change of the truth that reach the maps."""

    split: ErrorSplit
    lesion: Figure
    response: Figure
    method: str
    runs: int
    seconds: float


def score(
    trials: Trials, changes: "Changes", most_runs: int, tolerance: float, linearise: bool
) -> Score | None:
    """None if too few runs succeed."""

    def reach(count: int) -> bool:
        while len(trials.errors) < count and trials.tried < most_runs and not trials.is_hopeless:
            trials.add(min(count - len(trials.errors), most_runs - trials.tried))
        return len(trials.errors) >= count

    drawn = _from_draws(trials, most_runs, tolerance) if linearise and reach(2) else None
    if drawn is None:
        reach(FEWEST_RUNS)
        if len(trials.errors) < FEWEST_RUNS - 1:
            return None
        while True:
            split = split_of_runs(np.stack(list(trials.errors.values())))
            width, count = max(split.scatter.relative_width, split.total.relative_width), len(trials.errors)
            if width <= tolerance or trials.tried >= most_runs:
                break
            reach(_more_than(count))
    else:
        split, count = drawn
    began = time.perf_counter()
    lesion, response = changes.kept(trials)
    seconds = (time.perf_counter() - began) / (2 * len(trials.roi))
    return Score(split, lesion, response, MONTE_CARLO if drawn is None else LINEARISED, count, seconds)


def _more_than(count: int) -> int:
    return count + 2 * max(1, count // 6)


def _from_draws(trials: Trials, most: int, tolerance: float) -> tuple[ErrorSplit, int] | None:
    """With the number of draws; or None if the estimator has no derivative that describes its scatter."""
    (base, other), pair = list(trials.errors)[:2], np.stack(list(trials.errors.values())[:2])
    by_slice = []
    for place, result in enumerate(trials.first):
        if (of_slice := trials.runner.draws(Job(base, place), result)) is None:
            return None
        by_slice.append(of_slice)

    def drawn(runs: Sequence[int]) -> Float[np.ndarray, "n V reported"]:
        changes = np.stack([of_slice(runs) for of_slice in by_slice], 1)
        return changes[:, trials.roi][..., trials.reported].astype(np.float32)

    draws, is_mapped = drawn([base, other]), np.isfinite(pair).all((0, 1))
    # Matching a dictionary has a derivative too, of zero.
    linear, real = (np.sqrt(np.mean((two[0] - two[1])[:, is_mapped] ** 2, 0)) for two in (draws, pair))
    if not np.all(np.abs(linear - real) <= _LINEAR_ENOUGH * real):
        return None
    wanted = FEWEST_RUNS
    while True:
        draws = np.concatenate([draws, drawn(range(other + len(draws) - 1, other + wanted - 1))])
        split = split_of_draws(pair, np.where(is_mapped, draws, np.nan))
        if split.scatter.relative_width <= tolerance or wanted >= most:
            return split, wanted
        wanted = min(_more_than(wanted), most)


class Changes:
    """Lesions and a speckle, which are added to a scan in runs of their own.

    Args:
        sd: The bound's for each reported parameter, which is the speckle's size.
    """

    def __init__(self, scans: NoisyScans, sd: Float[np.ndarray, " reported"]) -> None:
        roles, roi, truth = scans.scan.roles, scans.of_chosen(scans.scan.roi), scans.simulated
        steps, reported = lesion_steps(roles, truth.shape[-1]), [index for index, _ in roles.reported]
        sizes = np.zeros_like(steps)
        sizes[reported] = np.fmin(sd, steps[reported])
        self._labels = np.stack([lesions_in(*one, steps) for one in zip(truth, roi, strict=True)])
        speckle = speckle_in(roi, sizes, scans.seed)
        self._steps, self._speckle = steps[reported], speckle[roi][:, reported]
        plain = [np.asarray(scans.lines_of(place, theta).values) for place, theta in enumerate(truth)]
        self._added = [
            [
                np.asarray(scans.lines_of(place, theta).values) - plain[place]
                for place, theta in enumerate(truth + change)
            ]
            for change in ((self._labels > 0)[..., None] * steps, speckle)
        ]

    def kept(self, trials: Trials) -> tuple[Figure, Figure]:
        """The share of each that an estimator keeps, under the noise of its first run."""
        run, before = next(iter(trials.errors)), trials.error_of(trials.first)
        with_lesions, with_speckle = trials.results([(run, added) for added in self._added])
        lesions = response = np.zeros((0, len(self._steps)))
        if with_lesions:
            change = (trials.error_of(with_lesions) - before) / self._steps
            means = [
                own[labels == label].mean(0)
                for own, labels in zip(change, self._labels, strict=True)
                for label in range(1, labels.max() + 1)
            ]
            lesions = np.reshape(means, (-1, len(self._steps)))
        if with_speckle:
            response = (trials.error_of(with_speckle) - before)[trials.roi] / self._speckle
        return mean_of(lesions), mean_of(response)
