"""Reconstruct a scan under many draws of noise, keeping running moments only."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..batching import round_size, spread
from ..encoding import simulate
from ..errors import StaleStateError
from ..estimation.map_estimate import MAX_ITERATIONS, Reconstruction, reconstruct, slice_bytes
from ..fingerprint import fingerprint
from ..models.base import SignalModel, wrap
from ..patterns.scattered import host_generator
from ..prior import Prior
from ..scan import Scan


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
    key: PRNGKeyArray | int,
    *,
    max_iterations: int = MAX_ITERATIONS,
    single_precision: bool = False,
    resume: Tally | None = None,
    on_checkpoint: Callable[[Tally], None] | None = None,
) -> Tally:
    """Each draw depends on the key, the run and the slice alone, and is added in order. The result is thus
    the same however the work is batched, spread or interrupted."""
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
    shape = (len(weights), coils.shape[1], *scan.plane)
    clean = [
        np.asarray(simulate(model, *pair, weights))[q, :, k1, k2] for pair in zip(truth, coils, strict=True)
    ]
    size = round_size(slice_bytes(*shape[:2], scan.plane), total)
    real, complex_ = (np.float32, np.complex64) if single_precision else (float, complex)
    shared = jax.tree.map(
        lambda leaf: np.asarray(leaf, real) if eqx.is_inexact_array(leaf) and np.isrealobj(leaf) else leaf,
        (model, weights, np.asarray(scan.sigma), scan.prior),
    )
    for first in range(tally.done, total, size):
        jobs = [divmod(job, len(chosen)) for job in range(first, min(first + size, total))]
        kspace = np.zeros((len(jobs), *shape), complex_)
        for data, (run, index) in zip(kspace, jobs, strict=True):
            noise = np.random.default_rng([seed, run, index]).standard_normal((len(q), 2 * shape[1]))
            data[q, :, k1, k2] = clean[index] + noise_sd * noise.view(complex)
        items = kspace, coils[[index for _, index in jobs]].astype(complex_)
        with jax.enable_x64(False) if single_precision else contextlib.nullcontext():
            found = spread(_one_run, items, *shared, max_iterations, size=size)
        mean, squares = tally.mean.copy(), tally.squares.copy()
        for theta, (run, index) in zip(found.theta, jobs, strict=True):
            error = np.asarray(wrap(model, theta - truth[index], 0))
            change = error - mean[index]
            mean[index] += change / (run + 1)
            squares[index] += change * (error - mean[index])
        failed = tally.not_converged + int(np.sum(~found.converged))
        tally = Tally(identity, first + len(jobs), failed, mean, squares)
        if on_checkpoint:
            on_checkpoint(tally)
    return tally


def _one_run(
    item: Any, model: SignalModel, mask: Array, sigma: Array, prior: Prior, limit: int
) -> Reconstruction:
    return reconstruct(model, item[0], item[1], mask, sigma, prior, max_iterations=limit)
