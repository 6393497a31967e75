"""Reconstruct noisy copies of a scan's slices: by the MAP estimators, a pipeline or a user's function."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from ...errors import InputError
from ...inference.estimator import TOLERANCE, Estimator, Reconstruction
from ...inference.map_estimate import NearbyFit, estimate
from ...inference.pipeline import SENSE, Pipeline
from ...inference.pipeline_estimate import linearised_draw, pipeline_estimate
from ...inference.problem import Problem, bytes_of
from ...runtime.executor import compile_job_ahead, run_jobs
from ...sampling.lines import Lines
from ..compression.attempts import Attempt, attempts_for
from ..compression.refining import refined
from ..estimators.pipeline_slices import without_zeros
from ..estimators.subspaces import check_pipeline, voxel_snr
from ..estimators.tuning import tuned
from .noisy_scans import Job, NoisyScans, with_noise

# From a slice's k-space, coils, mask and σ to maps by name.
EstimatorFunction: TypeAlias = Callable[..., Mapping[str, ArrayLike]]
AnyEstimator: TypeAlias = str | Pipeline | EstimatorFunction

# The compression is chosen for so many, so that it stays the same when more are asked for.
_USUAL_RUNS = 100
# A pipeline's settings come from a run that is not scored.
_RUN_FOR_TUNING = 2**31


def name_of(estimator: AnyEstimator) -> str:
    """For tables, and for the record."""
    if isinstance(estimator, Pipeline):
        return estimator.name
    if not (isinstance(estimator, str) or callable(estimator)):
        raise InputError(
            f"The estimator must be a name, a Pipeline or a function of (kspace, coils, mask, sigma), but is "
            f"{type(estimator).__name__}."
        )
    return (
        estimator if isinstance(estimator, str) else getattr(estimator, "__name__", type(estimator).__name__)
    )


class Run(NamedTuple):
    """A job's outcome. If it failed, there is only the `failure`, in words."""

    result: Reconstruction | None
    is_refined: bool = False
    failure: str = ""


class Runner(abc.ABC):
    """An estimator that is ready for the jobs of one scan."""

    scans: NoisyScans
    pipeline: Pipeline | None = None

    @abc.abstractmethod
    def __call__(self, jobs: Sequence[Job]) -> Iterator[Run]: ...

    def draws(self, job: Job, result: Reconstruction) -> Callable[[Sequence[int]], list[np.ndarray]] | None:
        """From runs to the change of this job's maps with their noise, to first order; or else None."""
        return None


class MapRunner(Runner):
    """`count` is that of `run_jobs`, by default the jobs of each call."""

    def __init__(
        self, scans: NoisyScans, estimator: Estimator, single_precision: bool = False, count: int = 0
    ) -> None:
        self.scans, self.estimator, self._single_precision = scans, estimator, single_precision
        self._count = count
        self._slices = scans.slices(estimator.name)
        self._scanned = list(zip(self._slices, scans.clean, strict=True))
        fits = _USUAL_RUNS * len(self._slices)
        self._attempts = attempts_for(self._scanned, estimator, scans.scan._compress, fits, single_precision)

    def compile_ahead(self) -> None:
        """In the background."""
        first = self._attempts[0]
        item = self._item(first, Job(0, 0))
        compile_job_ahead(_map_run, item, self.estimator, None, single_precision=self._in_float32(first))

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Run]:
        def solve(
            attempt: Attempt, some: Sequence[Job], nearby: NearbyFit | None
        ) -> Iterator[Reconstruction]:
            return run_jobs(
                _map_run,
                (self._item(attempt, job) for job in some),
                self.estimator,
                nearby,
                count=1 if nearby else self._count or len(jobs),
                item_bytes=bytes_of(attempt(self._slices[0])),
                single_precision=self._in_float32(attempt),
            )

        return (Run(*found) for found in refined(self._attempts, solve, jobs, self.estimator))

    def _item(self, attempt: Attempt, job: Job) -> tuple[Problem, Lines, np.ndarray]:
        return attempt(self._slices[job.place]), *self.scans.before_noise(job)

    def _in_float32(self, attempt: Attempt) -> bool:
        return self._single_precision or attempt.in_float32(self._scanned, self.estimator)


def _map_run(
    item: tuple[Problem, Lines, UInt32[Array, " 2"]], estimator: Estimator, nearby: NearbyFit | None
) -> Reconstruction:
    return estimate(*with_noise(*item), estimator, nearby)


class PipelineRunner(Runner):
    """What the pipeline leaves open is chosen once, from the noisy data of the slice with most signal."""

    def __init__(self, scans: NoisyScans, pipeline: Pipeline, max_iterations: int) -> None:
        # SENSE makes one image of each block.
        self.scans, self._by_block = scans, pipeline.name == SENSE
        self._slices = [without_zeros(one) for one in scans.slices(by_block=self._by_block)]
        self._limits = np.asarray(TOLERANCE), np.asarray(max_iterations)
        check_pipeline(pipeline, self._slices[0])
        place = np.argmax([voxel_snr(*pair) for pair in zip(scans.slices(), scans.clean, strict=True)])
        data = scans.noisy(self._slices[place], Job(_RUN_FOR_TUNING, int(place)), self._by_block)
        self.pipeline: Pipeline
        self.pipeline, self._on_subspace = tuned(pipeline, *data, scans.scan._compress)

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Run]:
        sizes = {"count": len(jobs), "item_bytes": bytes_of(self._on_subspace(self._slices[0]))}
        return map(Run, run_jobs(_pipeline_run, map(self._item, jobs), self.pipeline, *self._limits, **sizes))  # type: ignore[arg-type]

    def draws(self, job: Job, result: Reconstruction) -> Callable[[Sequence[int]], list[np.ndarray]] | None:
        problem = self._item(job)[0].replace(theta=result.theta)
        if problem.prior is not None and problem.prior.measured:
            # The noise of a known map is not in the samples.
            return None

        def for_runs(runs: Sequence[int]) -> list[np.ndarray]:
            noise = (self.scans.noise(Job(run, job.place), self._by_block) for run in runs)
            shared = problem, self.pipeline, result.images
            found = run_jobs(_draw, noise, *shared, count=len(runs), item_bytes=bytes_of(problem))
            return [np.asarray(one) for one in found]

        return for_runs

    def _item(self, job: Job) -> tuple[Problem, Lines]:
        return self.scans.noisy(self._on_subspace(self._slices[job.place]), job, self._by_block)


def _pipeline_run(
    item: tuple[Problem, Lines], pipeline: Pipeline, tolerance: Array, rounds: Array
) -> Reconstruction:
    return pipeline_estimate(*item, pipeline, tolerance, rounds)


def _draw(noise: Lines, problem: Problem, pipeline: Pipeline, images: Array) -> Float[Array, "*shape P"]:
    return linearised_draw(problem, pipeline, images, noise)
