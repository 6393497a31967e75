"""Reconstruct a scan under many draws of noise, keeping running moments only."""

import copy
import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError, StaleStateError
from ...inference.compression import finest, from_numbers
from ...inference.estimator import MAP_ESTIMATOR, MAX_ITERATIONS, Estimator, Reconstruction
from ...inference.pipeline import Pipeline
from ...inference.smoothing import Smoothing
from ...linalg.randomness import Seed
from ...models.base import wrap_periodic
from ...runtime.checkpoints import fingerprint, fingerprints_around, full_fingerprint
from ...runtime.progress import progress
from ..compression.stand_in import named_with_speed
from ..estimators.pipeline_slices import as_pipeline, refuse_with_pipeline
from ..prediction.region_means import region_sums, regions_of
from ..scan.scan import Scan, problem_of
from .function_runner import FunctionRunner
from .noisy_scans import Job, NoisyScans
from .runners import AnyEstimator, MapRunner, PipelineRunner, Runner, name_of
from .tally import Tally, add_in_place

_CHECKPOINT_S = 1.0
# An estimator that fails so often before it first succeeds is given up.
HOPELESS_FAILURES = 10
# Release 0.1's σ for a given SNR could be off in the fifth digit. Its runs are as good as today's all the
# same.
_SIGMA_OF_FIRST_RELEASE = 1e-4


def prepare_runs(
    scan: Scan,
    runs: int,
    key: Seed,
    *,
    max_iterations: int = MAX_ITERATIONS,
    single_precision: bool = False,
    estimator: AnyEstimator = MAP_ESTIMATOR,
    fine_truth: Float[np.ndarray, "*FE M1 M2 P"] | None = None,
    true_scan: Scan | None = None,
    smoothing: Smoothing | None = None,
    resume: Tally | None = None,
    on_checkpoint: Callable[[Tally], None] | None = None,
) -> Callable[[], tuple[Tally, Pipeline | None]]:
    """A function that reconstructs `runs` noisy copies of each slice with some ROI.

    It returns their moments, and the settings of any pipeline. A MAP solver compiles in the background until
    it is called. `monte_carlo` describes the arguments. `fine_truth` is theta on a finer grid, to simulate
    from. `true_scan` is simulated in place of `scan`.

    Each draw of noise depends on the key, the run and the slice alone, and the results are added in order.
    The tally is thus the same however the work is batched, spread or interrupted.
    """
    scans, name, pipeline = (
        NoisyScans(scan, key, fine_truth, true_scan),
        name_of(estimator),
        as_pipeline(estimator),
    )
    is_map = isinstance(estimator, str) and not pipeline
    if not is_map:
        refuse_with_pipeline(name, {"smoothness": smoothing, "single_precision": single_precision or None})
    if callable(estimator) and (resume or max_iterations != MAX_ITERATIONS):
        raise InputError(
            f"{name} is yours, so nothing can tell whether it has changed, or limit its iterations. Leave "
            "out resume and max_iterations."
        )
    scan, source, truth, chosen, seed = scans.scan, scans.source, scans.truth, scans.chosen, scans.seed
    model, problem = scan.model, problem_of(scan, name if is_map else MAP_ESTIMATOR)
    # What release 0.1 could do keeps the fingerprint that it had.
    since = (
        (pipeline, repr(pipeline)) if pipeline else (None if name == MAP_ESTIMATOR and is_map else name),
        scans.fine_truth,
        true_scan and (source.model, scans.simulated),
        smoothing,
    )
    settings = scan.sigma, scan.prior, seed, max_iterations, single_precision, since
    labels, region = regions_of(scan)
    region, total = scans.of_chosen(region), runs * len(chosen)
    sampling = problem.sampling.weights if isinstance(scan.mask, np.ndarray) else scan.mask
    inputs = model, truth, problem.coils[chosen], sampling, settings
    identity = fingerprint(*inputs)
    if resume is not None and resume.region_mean is None and resume.fingerprint != identity:
        nearby = fingerprints_around(scan.sigma, _SIGMA_OF_FIRST_RELEASE, *inputs)
        identity = resume.fingerprint if resume.fingerprint in nearby else identity
    sums = len(chosen), len(labels), len(scan.roles.reported)
    fresh = Tally(
        fingerprint=identity,
        inputs=full_fingerprint(
            identity, model, source.model, scan.prior, smoothing, problem.sampling.filled
        ),
        done=0,
        not_converged=0,
        mean=np.zeros_like(truth),
        squares=np.zeros_like(truth),
        estimator=name,
        labels=fingerprint(region),
        region_mean=np.zeros(sums),
        region_squares=np.zeros(sums),
        smoothed_mean=None if smoothing is None else np.zeros_like(truth),
        smoothed_squares=None if smoothing is None else np.zeros_like(truth),
    )
    if resume is not None and from_numbers(resume.compression) and not scan._compress:
        raise StaleStateError("The saved runs were compressed. Allow that, or start afresh (--overwrite).")
    tally = fresh if resume is None else _resumed(copy.deepcopy(resume), fresh, runs, total)

    if is_map:
        ready = MapRunner(
            scans,
            Estimator(name, max_iterations=max_iterations, smoothing=smoothing),
            single_precision,
            total,
        )
        if tally.done < total:
            ready.compile_ahead()

    def make_runs(tally: Tally) -> tuple[Tally, Pipeline | None]:
        next_checkpoint, in_roi = 0.0, scans.of_chosen(scan.roi)
        with progress(named_with_speed("Monte Carlo", problem.model), total) as advance:
            runner = ready if is_map else runner_for(scans, estimator, max_iterations)
            for run in runner([Job(*divmod(number, len(chosen))) for number in range(tally.done, total)]):
                if run.result is None:
                    tally = _with_failure(tally, run.failure, total)
                else:
                    tally = _with_result(tally, scan, run.result, truth, region, in_roi)
                tally = dataclasses.replace(tally, refined=tally.refined + run.is_refined)
                advance(tally.done, total)
                # A copy of all slices' moments after each single slice would cost the square of their number.
                if on_checkpoint and (tally.done % len(chosen) == 0 or time.monotonic() > next_checkpoint):
                    on_checkpoint(copy.deepcopy(tally))
                    next_checkpoint = time.monotonic() + _CHECKPOINT_S
        return tally, runner.pipeline

    return functools.partial(make_runs, tally)


def runner_for(scans: NoisyScans, estimator: AnyEstimator, max_iterations: int = MAX_ITERATIONS) -> Runner:
    if pipeline := as_pipeline(estimator):
        return PipelineRunner(scans, pipeline, max_iterations)
    if isinstance(estimator, str):
        return MapRunner(scans, Estimator(estimator, max_iterations=max_iterations))
    assert callable(estimator)
    return FunctionRunner(scans, estimator)


def _with_failure(tally: Tally, failure: str, total: int) -> Tally:
    slices = len(tally.mean)
    failed = (0 if tally.failed is None else tally.failed) + (np.arange(slices) == tally.done % slices)
    tally = dataclasses.replace(tally, done=tally.done + 1, failed=failed, failure=tally.failure or failure)
    if failed.sum() == tally.done >= HOPELESS_FAILURES or total // slices - failed.max() < 2:
        raise InputError(
            f"{tally.estimator} failed in {failed.sum()} of {tally.done} reconstructions, which leaves too "
            f"few. First failure: {tally.failure}"
        )
    return tally


def _with_result(
    tally: Tally,
    scan: Scan,
    result: Reconstruction,
    truth: Float[np.ndarray, "S N1 N2 P"],
    region: Int[np.ndarray, "S N1 N2"],
    in_roi: Bool[np.ndarray, "S N1 N2"],
) -> Tally:
    """The tally with the next result, added to its own arrays. Slices are those with some ROI."""
    run, index = divmod(tally.done, len(truth))
    run -= 0 if tally.failed is None else int(tally.failed[index])
    error = np.asarray(wrap_periodic(scan.model, result.theta - truth[index], 0))
    if tally.smoothed_mean is not None and tally.smoothed_squares is not None:
        add_in_place(error, run + 1, tally.smoothed_mean[index], tally.smoothed_squares[index])
        error = np.asarray(wrap_periodic(scan.model, np.asarray(result.unsmoothed) - truth[index], 0))
    add_in_place(error, run + 1, tally.mean[index], tally.squares[index])
    if tally.region_mean is not None and tally.region_squares is not None:
        values = scan.roles.reported_values(truth[index] + error)
        sums = region_sums(values, region[index], tally.region_mean.shape[1])
        add_in_place(sums, run + 1, tally.region_mean[index], tally.region_squares[index])
    return dataclasses.replace(
        tally,
        done=tally.done + 1,
        not_converged=tally.not_converged + (not result.converged),
        held=tally.held + (0 if result.held is None else int(np.sum(result.held & in_roi[index]))),
        compression=finest(
            np.array(
                [np.zeros(4) if one is None else one for one in (tally.compression, result._compression)]
            )
        ),
    )


def _resumed(saved: Tally, fresh: Tally, runs: int, total: int) -> Tally:
    if saved.fingerprint != fresh.fingerprint or saved.inputs not in ("", fresh.inputs):
        raise StaleStateError(
            "The saved runs belong to other inputs or settings. Restore those, or start afresh (--overwrite)."
        )
    if saved.done > total:
        raise StaleStateError(
            f"The saved experiment is past {runs} runs already. Ask for more, or start afresh (--overwrite)."
        )
    saved = dataclasses.replace(saved, inputs=fresh.inputs)
    if saved.labels != fresh.labels:
        return dataclasses.replace(saved, region_mean=None, region_squares=None)
    return saved
