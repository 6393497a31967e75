"""Reconstruct a scan under many draws of noise, keeping running moments only."""

import copy
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ...errors import StaleStateError
from ...inference.compression import finest, from_numbers
from ...inference.estimator import MAP_ESTIMATOR, MAX_ITERATIONS, Estimator, Reconstruction
from ...inference.map_estimate import NearbyFit, estimate
from ...inference.problem import Problem, bytes_of
from ...inference.simulation import noisy_scan
from ...inference.smoothing import Smoothing
from ...linalg.randomness import Seed, host_generator, key_from_words
from ...models.base import wrap_periodic
from ...runtime.checkpoints import fingerprint, fingerprints_around, full_fingerprint
from ...runtime.executor import compile_job_ahead, run_jobs
from ...runtime.progress import progress
from ...sampling.kinds import as_sampling
from ...sampling.lines import Lines
from ..arrays.simulation import sampled_lines
from ..compression.attempts import Attempt, attempts_for
from ..compression.refining import refined
from ..compression.stand_in import named_with_speed
from ..prediction.region_means import region_sums, regions_of
from ..scan.mismatch import true_theta
from ..scan.scan import Scan, as_read, by_slice, order_of, problem_of
from .finer_grid import lines_from_finer
from .tally import Tally, add_in_place

_CHECKPOINT_S = 1.0
# The compression is chosen for so many, so that it stays the same when more are asked for.
_USUAL_RUNS = 100
# Release 0.1's σ for a given SNR could be off in the fifth digit. Its runs are as good as today's all the
# same.
_SIGMA_OF_FIRST_RELEASE = 1e-4


def roi_slices(scan: Scan) -> np.ndarray:
    """The indices of the slices that hold some of the ROI."""
    return np.flatnonzero(scan.roi.reshape(-1, math.prod(as_sampling(scan.mask).shape)).any(1))


def prepare_runs(
    scan: Scan,
    runs: int,
    key: Seed,
    *,
    max_iterations: int = MAX_ITERATIONS,
    single_precision: bool = False,
    estimator: str = MAP_ESTIMATOR,
    fine_truth: Float[np.ndarray, "*FE M1 M2 P"] | None = None,
    true_scan: Scan | None = None,
    smoothing: Smoothing | None = None,
    resume: Tally | None = None,
    on_checkpoint: Callable[[Tally], None] | None = None,
) -> Callable[[], Tally]:
    """A function that reconstructs `runs` noisy copies of each slice with some ROI.

    Their solver compiles in the background until it is called. `monte_carlo` describes the arguments.
    `fine_truth` is theta on a finer grid, to simulate from. `true_scan` is simulated in place of `scan`.

    Each draw of noise depends on the key, the run and the slice alone, and the results are added in order.
    The tally is thus the same however the work is batched, spread or interrupted.
    """
    order = order_of(scan, true_scan)
    scan, true_scan = as_read(scan, order), true_scan and as_read(true_scan, order)
    model, chosen, problem = scan.model, roi_slices(scan), problem_of(scan, estimator)

    def of_chosen(maps: np.ndarray) -> np.ndarray:
        return by_slice(scan, maps, problem.shape)[chosen]

    source, seed = true_scan or scan, int(host_generator(key).integers(2**63))
    truth, simulated = (
        of_chosen(true_theta(scan, true_scan) if true_scan else scan.theta),
        of_chosen(source.theta),
    )
    if fine_truth is not None:
        fine_truth = fine_truth.reshape(-1, *fine_truth.shape[-3:])[chosen]
    # What release 0.1 could do keeps the fingerprint that it had.
    since = (
        None if estimator == MAP_ESTIMATOR else estimator,
        fine_truth,
        true_scan and (source.model, simulated),
        smoothing,
    )
    settings = scan.sigma, scan.prior, seed, max_iterations, single_precision, since
    labels, region = regions_of(scan)
    region, total = of_chosen(region), runs * len(chosen)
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
        estimator=estimator,
        labels=fingerprint(region),
        region_mean=np.zeros(sums),
        region_squares=np.zeros(sums),
        smoothed_mean=None if smoothing is None else np.zeros_like(truth),
        smoothed_squares=None if smoothing is None else np.zeros_like(truth),
    )
    if resume is not None and from_numbers(resume.compression) and not scan._compress:
        raise StaleStateError("The saved runs were compressed. Allow that, or start afresh (--overwrite).")
    tally = fresh if resume is None else _resumed(copy.deepcopy(resume), fresh, runs, total)

    slices = [problem.at_slice(index).replace(theta=None) for index in chosen]
    clean = [
        sampled_lines(one.replace(model=source.model, theta=simulated[i]))
        if fine_truth is None
        else lines_from_finer(source, fine_truth[i], np.asarray(one.coils))
        for i, one in enumerate(slices)
    ]

    fit, in_roi = (
        Estimator(estimator, max_iterations=max_iterations, smoothing=smoothing),
        of_chosen(scan.roi),
    )
    scanned = list(zip(slices, clean, strict=True))
    attempts = attempts_for(scanned, fit, scan._compress, _USUAL_RUNS * len(chosen), single_precision)

    def job(attempt: Attempt, run: int, index: int) -> tuple[Problem, Lines, np.ndarray]:
        words = np.random.SeedSequence([seed, run, index]).generate_state(2)
        return attempt(slices[index]), clean[index], words

    def in_float32(attempt: Attempt) -> bool:
        return single_precision or attempt.in_float32(scanned, fit)

    def solve(attempt: Attempt, numbers: Sequence[int], nearby: NearbyFit | None) -> Iterator[Reconstruction]:
        return run_jobs(
            _noisy_run,
            (job(attempt, *divmod(number, len(chosen))) for number in numbers),
            fit,
            nearby,
            count=1 if nearby else total,
            item_bytes=bytes_of(attempt(slices[0])),
            single_precision=in_float32(attempt),
        )

    def make_runs(tally: Tally) -> Tally:
        next_checkpoint = 0.0
        with progress(named_with_speed("Monte Carlo", slices[0].model), total) as advance:
            for result, is_refined in refined(attempts, solve, range(tally.done, total), fit):
                tally = _with_result(tally, scan, result, truth, region, in_roi)
                tally = dataclasses.replace(tally, refined=tally.refined + is_refined)
                advance(tally.done, total)
                # A copy of all slices' moments after each single slice would cost the square of their number.
                if on_checkpoint and (tally.done % len(chosen) == 0 or time.monotonic() > next_checkpoint):
                    on_checkpoint(copy.deepcopy(tally))
                    next_checkpoint = time.monotonic() + _CHECKPOINT_S
        return tally

    if tally.done < total:
        first = attempts[0]
        compile_job_ahead(_noisy_run, job(first, 0, 0), fit, None, single_precision=in_float32(first))
    return functools.partial(make_runs, tally)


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
            np.array([one for one in (tally.compression, result._compression) if one is not None])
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


def _noisy_run(
    item: tuple[Problem, Lines, UInt32[Array, " 2"]], estimator: Estimator, nearby: NearbyFit | None
) -> Reconstruction:
    problem, clean, seed = item
    return estimate(*noisy_scan(problem, clean, key_from_words(seed)), estimator, nearby)
