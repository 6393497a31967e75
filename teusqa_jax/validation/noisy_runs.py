"""Reconstruct a scan under many draws of noise, keeping running moments only."""

import copy
import dataclasses
import time
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..encoding.lines import as_lines, line_positions
from ..encoding.sampling import weights_of, with_filling
from ..encoding.trajectory import Trajectory
from ..errors import StaleStateError
from ..estimation.map_estimate import MAX_ITERATIONS, TOLERANCE, fit_settings, slice_bytes
from ..estimation.passes import SliceInput, fit_maps
from ..estimation.precision import suit_float32
from ..estimation.reconstruction import Reconstruction
from ..models.base import wrap_periodic
from ..numerics.jobs import run_jobs
from ..numerics.randomness import Seed, host_generator
from ..prediction.region_means import region_sums, regions_of
from ..progress import progress
from ..scan.estimators import MAP_ESTIMATOR, zero_filled
from ..scan.fingerprint import fingerprint, fingerprints_around
from ..scan.mismatch import true_theta
from ..scan.prior import Prior
from ..scan.scan import Scan
from ..scan.simulation import sampled_lines
from ..scan.smoothing import Smoothing
from .finer_grid import lines_from_finer
from .tally import Tally, add_in_place

_CHECKPOINT_S = 1.0
# Release 0.1's σ for a given SNR could be off in the fifth digit. Its runs are as good as today's all the
# same.
_SIGMA_OF_FIRST_RELEASE = 1e-4


def roi_slices(scan: Scan) -> np.ndarray:
    return np.flatnonzero(scan.roi.reshape(-1, *scan.plane).any((1, 2)))


def noisy_runs(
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
) -> Tally:
    """Reconstruct `runs` noisy copies of each slice with some ROI. `monte_carlo` describes the arguments.

    `fine_truth` is theta on a finer grid, to simulate from. `true_scan` is simulated in place of `scan`.

    Each draw of noise depends on the key, the run and the slice alone, and the results are added in order.
    The tally is thus the same however the work is batched, spread or interrupted.
    """
    model, chosen = scan.model, roi_slices(scan)
    source = true_scan or scan
    aim = true_theta(scan, true_scan) if true_scan else scan.theta
    truth, simulated = (theta.reshape(-1, *theta.shape[-3:])[chosen] for theta in (aim, source.theta))
    coils = scan.coils.reshape(-1, *scan.coils.shape[-3:])[chosen]
    seed, weights = int(host_generator(key).integers(2**63)), weights_of(scan.mask)
    sampling = scan.mask if isinstance(scan.mask, Trajectory) else weights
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
    region, total = region.reshape(-1, *scan.plane)[chosen], runs * len(chosen)
    inputs = model, truth, coils, sampling, settings
    identity = fingerprint(*inputs)
    if resume is not None and resume.region_mean is None and resume.fingerprint != identity:
        nearby = fingerprints_around(scan.sigma, _SIGMA_OF_FIRST_RELEASE, *inputs)
        identity = resume.fingerprint if resume.fingerprint in nearby else identity
    sums = len(chosen), len(labels), len(scan.roles.reported)
    fresh = Tally(
        fingerprint=identity,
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
    tally = fresh if resume is None else _resumed(copy.deepcopy(resume), fresh, runs, total)

    q, k1, k2 = np.nonzero(weights)
    noise_sd = (scan.sigma / np.sqrt(weights[q, k1, k2]))[:, None]
    channels = coils.shape[1]
    clean = [
        sampled_lines(source.model, simulated[i], coils[i], sampling)
        if fine_truth is None
        else lines_from_finer(source, fine_truth[i], coils[i])
        for i in range(len(chosen))
    ]
    measured = ((samples, weights[q, k1, k2], own) for samples, own in zip(clean, coils, strict=True))
    single_precision = single_precision or suit_float32(
        model, sampling, coils.shape[1:], measured, scan.sigma, TOLERANCE
    )
    # Where k-space is filled, the runs' samples are zero already.
    fitted = jax.device_get(with_filling(sampling, zero_filled(scan.mask, estimator, scan.pattern)))
    in_roi = scan.roi.reshape(-1, *scan.plane)[chosen]

    at = line_positions(weights)

    def noisy_slice(run: int, index: int) -> SliceInput:
        generator = np.random.default_rng([seed, run, index])
        noise = generator.standard_normal((len(q), 2 * channels)).view(complex)
        prior = scan.prior.select(lambda maps: maps[chosen[index]] if scan.roi.ndim == 3 else maps)
        lines = as_lines(at, weights[0].size, clean[index] + noise_sd * noise)
        return SliceInput(lines, coils[index], _measured_anew(prior, scan.plane, generator), None)

    results = run_jobs(
        fit_maps,
        (noisy_slice(*divmod(job, len(chosen))) for job in range(tally.done, total)),
        fit_settings(
            model, fitted, scan.sigma, estimator, max_iterations=max_iterations, smoothing=smoothing
        ),
        count=total,
        item_bytes=slice_bytes(len(weights), channels, scan.plane),
        single_precision=single_precision,
    )
    next_checkpoint = 0.0
    with progress("Monte Carlo", total) as advance:
        for result in results:
            tally = _with_result(tally, scan, result, truth, region, in_roi)
            advance(tally.done, total)
            # A copy of all slices' moments after each single slice would cost the square of their number.
            if on_checkpoint and (tally.done % len(chosen) == 0 or time.monotonic() > next_checkpoint):
                on_checkpoint(copy.deepcopy(tally))
                next_checkpoint = time.monotonic() + _CHECKPOINT_S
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
    )


def _resumed(saved: Tally, fresh: Tally, runs: int, total: int) -> Tally:
    if saved.fingerprint != fresh.fingerprint:
        raise StaleStateError(
            "The saved runs belong to other inputs or settings. Restore those, or start afresh (--overwrite)."
        )
    if saved.done > total:
        raise StaleStateError(
            f"The saved experiment is past {runs} runs already. Ask for more, or start afresh (--overwrite)."
        )
    if saved.labels != fresh.labels:
        return dataclasses.replace(saved, region_mean=None, region_squares=None)
    return saved


def _measured_anew(prior: Prior, plane: tuple[int, int], generator: np.random.Generator) -> Prior:
    """With a new error in each voxel of the maps that are known only to some SD."""
    if not prior.measured:
        return prior
    count = prior.mean.shape[-1]
    sd = np.sqrt(prior.variance) * np.isin(np.arange(count), prior.measured)
    return eqx.tree_at(
        lambda same: same.mean,
        prior,
        np.asarray(prior.mean) + sd * generator.standard_normal((*plane, count)),
    )
