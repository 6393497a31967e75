"""Reconstruct a scan under many draws of noise, keeping running moments only."""

import contextlib
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..errors import StaleStateError
from ..estimation.map_estimate import MAX_ITERATIONS, Reconstruction, reconstruct, slice_bytes
from ..models.base import SignalModel, wrap_periodic
from ..numerics.batching import items_per_round, map_over_devices
from ..numerics.randomness import Seed, host_generator
from ..scan.fingerprint import fingerprint
from ..scan.prior import Prior
from ..scan.scan import Scan
from ..scan.simulation import simulate


@dataclasses.dataclass(frozen=True)
class Tally:
    """The state of a Monte Carlo experiment, from which it can resume.

    Attributes:
        fingerprint: Of the scan, the key and the settings.
        done: Reconstructions made: runs × slices that hold some of the ROI.
        not_converged: How many of those did not converge. They count in the moments all the same.
        mean: Of the error of theta, for each such slice.
        squares: The sum of the error's squared deviations from that mean.
    """

    fingerprint: str
    done: int
    not_converged: int
    mean: Float[np.ndarray, "S N1 N2 P"]
    squares: Float[np.ndarray, "S N1 N2 P"]


def roi_slices(scan: Scan) -> np.ndarray:
    return np.flatnonzero(scan.roi.reshape(-1, *scan.plane).any((1, 2)))


def noisy_runs(
    scan: Scan,
    runs: int,
    key: Seed,
    *,
    max_iterations: int = MAX_ITERATIONS,
    single_precision: bool = False,
    resume: Tally | None = None,
    on_checkpoint: Callable[[Tally], None] | None = None,
) -> Tally:
    """Reconstruct `runs` noisy copies of each slice with some ROI. `monte_carlo` describes the arguments.

    Each draw of noise depends on the key, the run and the slice alone, and the results are added in order.
    The tally is thus the same however the work is batched, spread or interrupted.
    """
    model, chosen = scan.model, roi_slices(scan)
    truth = scan.theta.reshape(-1, *scan.theta.shape[-3:])[chosen]
    coils = scan.coils.reshape(-1, *scan.coils.shape[-3:])[chosen]
    seed, weights = int(host_generator(key).integers(2**63)), np.asarray(scan.mask, float)
    settings = scan.sigma, scan.prior, seed, max_iterations, single_precision
    identity = fingerprint(model, truth, coils, weights, settings)
    tally = resume or Tally(identity, 0, 0, np.zeros_like(truth), np.zeros_like(truth))
    total = runs * len(chosen)
    if tally.fingerprint != identity:
        raise StaleStateError(
            "The saved runs belong to other inputs or settings. Restore those, or start afresh (--overwrite)."
        )
    if tally.done > total:
        raise StaleStateError(
            f"The saved experiment is past {runs} runs already. Ask for more, or start afresh (--overwrite)."
        )

    q, k1, k2 = np.nonzero(weights)
    noise_sd = (scan.sigma / np.sqrt(weights[q, k1, k2]))[:, None]
    channels = coils.shape[1]
    clean = [
        np.asarray(simulate(model, *pair, weights))[q, :, k1, k2] for pair in zip(truth, coils, strict=True)
    ]

    def noisy_slice(run: int, index: int) -> tuple[np.ndarray, np.ndarray, Prior]:
        noise = (
            np.random.default_rng([seed, run, index]).standard_normal((len(q), 2 * channels)).view(complex)
        )
        kspace = np.zeros(
            (len(weights), channels, *scan.plane), np.complex64 if single_precision else complex
        )
        kspace[q, :, k1, k2] = clean[index] + noise_sd * noise
        return (
            kspace,
            coils[index],
            scan.prior.select(lambda maps: maps[chosen[index]] if scan.roi.ndim == 3 else maps),
        )

    size = items_per_round(slice_bytes(len(weights), channels, scan.plane), total)
    for first in range(tally.done, total, size):
        jobs = [divmod(job, len(chosen)) for job in range(first, min(first + size, total))]
        items, shared = (
            [noisy_slice(*job) for job in jobs],
            (model, weights, np.asarray(scan.sigma), max_iterations),
        )
        if single_precision:
            items, shared = jax.tree.map(_to_single_precision, (items, shared))
        with jax.enable_x64(False) if single_precision else contextlib.nullcontext():
            found = map_over_devices(_one_run, items, *shared, size=size)
        # Welford's update of the mean and the squared deviations.
        mean, squares = tally.mean.copy(), tally.squares.copy()
        for result, (run, index) in zip(found, jobs, strict=True):
            error = np.asarray(wrap_periodic(model, result.theta - truth[index], 0))
            change = error - mean[index]
            mean[index] += change / (run + 1)
            squares[index] += change * (error - mean[index])
        not_converged = tally.not_converged + sum(not result.converged for result in found)
        tally = Tally(identity, first + len(jobs), not_converged, mean, squares)
        if on_checkpoint:
            on_checkpoint(tally)
    return tally


def _to_single_precision(leaf: object) -> object:
    if not eqx.is_inexact_array(leaf):
        return leaf
    return np.asarray(leaf, np.complex64 if np.iscomplexobj(np.asarray(leaf)) else np.float32)


def _one_run(
    item: tuple[Array, Array, Prior], model: SignalModel, mask: Array, sigma: Array, max_iterations: int
) -> Reconstruction:
    kspace, coils, prior = item
    return reconstruct(model, kspace, coils, mask, sigma, prior, max_iterations=max_iterations)
