"""Reconstruct a scan under many draws of noise, keeping running moments only."""

import copy
import dataclasses
import time
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..encoding.cartesian import with_filling
from ..errors import StaleStateError
from ..estimation.map_estimate import MAX_ITERATIONS, TOLERANCE, reconstruct, slice_bytes
from ..estimation.precision import suit_float32
from ..estimation.reconstruction import Reconstruction
from ..models.base import SignalModel, wrap_periodic
from ..numerics.jobs import run_jobs
from ..numerics.programs import compiled
from ..numerics.randomness import Seed, host_generator
from ..prediction.region_means import region_sums, regions_of
from ..progress import progress
from ..scan.estimators import MAP_ESTIMATOR, zero_filled
from ..scan.fingerprint import fingerprint
from ..scan.prior import Prior
from ..scan.scan import Scan
from ..scan.simulation import simulate
from .finer_grid import kspace_from_finer
from .tally import Tally, add_in_place

# The contrast and the k-space position of each line.
Lines = tuple[Array, Array, Array]
_CHECKPOINT_S = 1.0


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
    resume: Tally | None = None,
    on_checkpoint: Callable[[Tally], None] | None = None,
) -> Tally:
    """Reconstruct `runs` noisy copies of each slice with some ROI. `monte_carlo` describes the arguments.

    `fine_truth` is theta on a finer grid, to simulate from.

    Each draw of noise depends on the key, the run and the slice alone, and the results are added in order.
    The tally is thus the same however the work is batched, spread or interrupted.
    """
    model, chosen = scan.model, roi_slices(scan)
    truth = scan.theta.reshape(-1, *scan.theta.shape[-3:])[chosen]
    coils = scan.coils.reshape(-1, *scan.coils.shape[-3:])[chosen]
    seed, weights = int(host_generator(key).integers(2**63)), np.asarray(scan.mask, float)
    if fine_truth is not None:
        fine_truth = fine_truth.reshape(-1, *fine_truth.shape[-3:])[chosen]
    # What release 0.1 could do keeps the fingerprint that it had.
    since = None if estimator == MAP_ESTIMATOR else estimator, fine_truth
    settings = scan.sigma, scan.prior, seed, max_iterations, single_precision, since
    labels, region = regions_of(scan)
    region, total = region.reshape(-1, *scan.plane)[chosen], runs * len(chosen)
    identity = fingerprint(model, truth, coils, weights, settings)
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
    )
    tally = fresh if resume is None else _resumed(copy.deepcopy(resume), fresh, runs, total)

    q, k1, k2 = np.nonzero(weights)
    noise_sd = (scan.sigma / np.sqrt(weights[q, k1, k2]))[:, None]
    channels = coils.shape[1]
    clean = [
        np.asarray(_sampled(model, truth[i], coils[i], weights, (q, k1, k2)))
        if fine_truth is None
        else kspace_from_finer(scan, fine_truth[i], coils[i])[q, :, k1, k2]
        for i in range(len(chosen))
    ]
    measured = ((samples, weights[q, k1, k2], own) for samples, own in zip(clean, coils, strict=True))
    single_precision = single_precision or suit_float32(
        model, coils.shape[1:], measured, scan.sigma, TOLERANCE
    )
    # Where k-space is filled, the runs' samples are zero already.
    fitted = np.asarray(with_filling(weights, zero_filled(scan.mask, estimator, scan.pattern)))
    in_roi = scan.roi.reshape(-1, *scan.plane)[chosen]

    def noisy_slice(run: int, index: int) -> tuple[np.ndarray, np.ndarray, Prior]:
        noise = (
            np.random.default_rng([seed, run, index]).standard_normal((len(q), 2 * channels)).view(complex)
        )
        return (
            clean[index] + noise_sd * noise,
            coils[index],
            scan.prior.select(lambda maps: maps[chosen[index]] if scan.roi.ndim == 3 else maps),
        )

    results = run_jobs(
        _one_run,
        (noisy_slice(*divmod(job, len(chosen))) for job in range(tally.done, total)),
        model,
        (q, k1, k2),
        fitted,
        np.asarray(scan.sigma),
        max_iterations,
        estimator,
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


@compiled
def _sampled(model: SignalModel, theta: Array, coils: Array, mask: Array, lines: Lines) -> Array:
    """The noise-free samples, (lines, C). Zero-filled k-space never leaves the device."""
    q, k1, k2 = lines
    return simulate(model, theta, coils, mask)[q, :, k1, k2]


def _one_run(
    item: tuple[Array, Array, Prior],
    model: SignalModel,
    lines: Lines,
    mask: Array,
    sigma: Array,
    max_iterations: int,
    estimator: str,
) -> Reconstruction:
    (samples, coils, prior), (q, k1, k2) = item, lines
    kspace = jnp.zeros((len(mask), *coils.shape), samples.dtype).at[q, :, k1, k2].set(samples)
    return reconstruct(
        model, kspace, coils, mask, sigma, prior, max_iterations=max_iterations, estimator=estimator
    )
