"""Check a small grid's answer at full size, at a bounded cost.

Of a volume, only a few slices are solved. They show by how much aliasing raises the SD. That factor is
applied to the SD without aliasing, which is cheap to find for the whole ROI.
"""

import contextlib
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...errors import Caveat, PrecisionError, Status
from ...inference.prior import Prior
from ...inference.unaliased import unaliased_covariance
from ...inference.voxel_prior import VoxelPrior
from ...linalg.randomness import Seed
from ...models.base import SignalModel
from ...models.linearisation import linearise
from ...report import Record, percent
from ...runtime.programs import compiled
from ..compression.reporting import compression_record
from ..method import BREAK_EVEN_FOR_ETA
from .draw_tally import interval_factor
from .grid import ScanOnGrid
from .solve import (
    ROUND_DRAWS,
    StepLimits,
    Variance,
    best_case_eta,
    precision_figures,
    solve_by_draws,
    solve_exactly,
)

_SLICES = 4
# Sound patterns need under a hundred steps for each solve.
_LIMITS = StepLimits(per_solve=400, per_slice=4000)
# The ROI mean of the SD without aliasing comes from this many voxels, which gives it to about 0.3%.
_VOXELS = 8192
# The small grid is said to be off beyond this share of η.
AGREEMENT = 0.05


def sampled_slices(on_grid: ScanOnGrid) -> ScanOnGrid:
    """Up to `_SLICES` slices, at even steps through the ROI's voxels."""
    voxels = on_grid.voxels_in_roi()
    chosen = np.flatnonzero(voxels)
    if len(chosen) > _SLICES:
        middles = (np.arange(_SLICES) + 0.5) / _SLICES * voxels.sum()
        chosen = np.unique(np.searchsorted(np.cumsum(voxels), middles))
    return on_grid.of_slices(chosen)


def check_at_full_size(whole: ScanOnGrid, tolerance: float, key: Seed) -> Record:
    """The entries of `Evaluation.full_size`, for a scan at full size."""
    sample = sampled_slices(whole)
    solution, slices = bounded_solution(sample, tolerance, key), len(sample.roi)
    mean_sd = solution.mean_sd
    margin = solution.standard_error / mean_sd * (interval_factor(solution.draws) if solution.draws else 0)
    if (left_out := 1 - sample.roi.sum() / whole.roi.sum()) > 0:
        variances = np.asarray(solution.statistics.posterior_variance)
        factors = [
            np.sqrt(variance[roi]).mean(0) / _mean_unaliased_sd(sample.of_slices(np.array([index])))
            for index, (variance, roi) in enumerate(zip(variances, sample.roi, strict=True))
        ]
        mean_sd = mean_sd * _mean_unaliased_sd(whole) / _mean_unaliased_sd(sample)
        if slices > 1:
            scatter = np.std(factors, 0, ddof=1) / np.mean(factors, 0)
            margin = np.hypot(margin, interval_factor(slices) * scatter * math.sqrt(left_out / slices))
    return precision_figures(whole.scan.roles, mean_sd, margin, whole.scan_time_s, solution.solved) | {
        "slices": slices,
        "converged": solution.solved,
        "compression": compression_record(solution.compression),
    }


def full_size_notes(small_eta: dict[str, float], full_size: Record) -> list[Caveat]:
    """Warnings if the small grid is off, or if the check could not tell."""
    notes, is_wide = [], False
    errors = {name: eta / best_case_eta(full_size)[name] - 1 for name, eta in small_eta.items()}
    for name, (low, high) in full_size["eta_interval"].items():
        is_wide |= not high - low < 2 * AGREEMENT * full_size["eta"][name]
    if not full_size["converged"]:
        # An unfinished solve understates the variance, so only an η that is too high is sure to be off.
        errors = {name: error for name, error in errors.items() if error > 0}
        text = (
            "The check at full size did not converge within its limit of steps, so it gives only an upper "
            "bound on η. The pattern leaves the maps nearly undetermined. Use another, or grid 'full', which "
            "goes on."
        )
        notes.append(Caveat(text, Status.NOT_CONVERGED))
    elif is_wide:
        text = f"The check at full size did not pin η down to {percent(AGREEMENT)}. Use grid 'full'."
        notes.append(Caveat(text, Status.NOT_CONVERGED))
    off = [
        f"{abs(error):.0%} too {'high' if error > 0 else 'low'} for {name}"
        for name, error in errors.items()
        if abs(error) > AGREEMENT
    ]
    if off:
        text = f"The small grid's η is {' and '.join(off)}. Go by the full size."
        notes.append(Caveat(text, Status.APPROXIMATE))
    return notes


def bounded_solution(on_grid: ScanOnGrid, tolerance: float, key: Seed, gives_up: bool = False) -> Variance:
    """By the quicker method, and with a limit on the steps. `StepLimits` describes `gives_up`."""
    if on_grid.tile is not None:
        # The exact method's time grows with the cube of a block's unknowns.
        block = math.prod(on_grid.tile) * on_grid.theta.shape[-1]
        if on_grid.theta.size * block**2 <= BREAK_EVEN_FOR_ETA**3:
            with contextlib.suppress(PrecisionError):
                return next(solve_exactly([on_grid]))
    limits = dataclasses.replace(_LIMITS, gives_up=gives_up)
    return solve_by_draws(dataclasses.replace(on_grid, tile=None), key, tolerance, ROUND_DRAWS, limits)


def one_round(on_grid: ScanOnGrid, tolerance: float, draws: int) -> Variance:
    """So many draws and no more, whatever their error bar. It gives up like `bounded_solution`."""
    limits = dataclasses.replace(_LIMITS, per_slice=0, gives_up=True)
    return solve_by_draws(dataclasses.replace(on_grid, tile=None), 0, tolerance, draws, limits, draws)


def _mean_unaliased_sd(on_grid: ScanOnGrid) -> Float[np.ndarray, " P"]:
    """The ROI's mean, which is a lower bound on that with aliasing."""
    return unaliased_sds(on_grid, on_grid.roi, np.ones(1), _VOXELS)[0]


def unaliased_sds(
    on_grid: ScanOnGrid, region: Bool[np.ndarray, "S *grid"], gains: Float[np.ndarray, " G"], voxels: int
) -> Float[np.ndarray, "G P"]:
    """The mean over so many voxels of a region, with the information of the samples times each gain."""
    inside = np.argwhere(region)
    # Always as many, so that the code is compiled once: a small region is repeated.
    chosen = np.random.default_rng(0).permutation(max(len(inside), voxels))[:voxels] % len(inside)
    problem, where = on_grid.problem, tuple(inside[chosen].T)
    sensitivity = np.sum(np.abs(np.moveaxis(np.asarray(problem.coils), 1, -1)[where] / problem.sigma) ** 2, 1)
    weights = sensitivity[:, None] * np.asarray(problem.sampling.density)
    prior = problem.prior and problem.prior.select(lambda maps: maps[where])
    return np.sqrt(_unaliased(problem.model, on_grid.theta[where], weights, prior, gains)).mean(1)


@compiled
def _unaliased(model: SignalModel, theta: Array, weights: Array, prior: Prior, gains: Array) -> Array:
    local, each = linearise(model, theta), VoxelPrior.of(prior, theta.shape[:-1])
    return jax.lax.map(
        lambda gain: jnp.diagonal(unaliased_covariance(local, gain * weights, each), 0, 1, 2), gains
    )
