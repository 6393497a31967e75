"""A scan in, η out."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

from ...checks import require_count
from ...errors import Caveat, InputError, Status
from ...inference.estimator import TISSUE_ESTIMATOR
from ...inference.prior import PRIOR_SHARE
from ...inference.smoothing import Smoothing, Smoothness, smoothing_of
from ...linalg.randomness import Seed
from ...report import issue_warnings, percent
from ...runtime.executor import problems_at_once
from ...runtime.progress import Task
from ..method import MAX_DRAWS
from ..scan.mismatch import Mismatch, true_scans, with_used_maps
from ..scan.scan import Scan, with_compress
from .budget import error_budget
from .draw_tally import interval_factor
from .evaluation_result import Evaluation
from .full_size import check_at_full_size, full_size_notes, sampled_slices
from .grid import Grid, ScanOnGrid, scan_on
from .smoothed import predict_smoothed
from .solve import ROUND_DRAWS, Variance, precision_figures, solve_by_draws, solve_exactly

DEFAULT_TOLERANCE = 0.01
_ONE_AXIS = Caveat(
    "The spatial prior is predicted along the one phase axis alone. The reconstruction of a 2D scan also "
    "smooths along the readout, with less scatter and a lower resolution.",
    Status.APPROXIMATE,
)


def evaluate(
    scan: Scan,
    grid: Grid = None,
    *,
    method: str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    draws: int = ROUND_DRAWS,
    key: Seed = 0,
    estimator: str = TISSUE_ESTIMATOR,
    mismatch: Mismatch | None = None,
    smoothness: Smoothness = None,
    compress: bool = True,
) -> Evaluation:
    """Predict how precise a scan's maps will be, per second of scan time.

    The model is linearised at the true maps, which gives the posterior covariance Σ = (I + Γ⁻¹)⁻¹ from the
    Fisher matrix I and the prior's covariance Γ. Σ's diagonal gives the CVs, and η = 1 / (CV² × scan time).
    This is TEUSQA, from Byanju et al., "Time efficiency analysis for undersampled quantitative MRI
    acquisitions".

    Args:
        scan: What is to be scored.
        grid: A small grid such as (24, 24), on which the pattern is generated anew, or "full". By default
            24×24, with a check at full size in the result's `full_size`; but full size for a mask that a
            small grid cannot represent.
        method: "exact" or "matrix-free". By default exact, unless the mask couples too many voxels.
        tolerance: For the matrix-free method: half the 95% interval of η, relative to η; at least 0.001.
        draws: For the matrix-free method: the fewest draws. More give smoother maps.
        key: For the matrix-free method: a JAX key or an integer seed.
        estimator: "tissue" fills k-space beyond the outermost lines with zeros, as scanners do. "map", the
            paper's, tries to recover it, at a high cost in noise. For a mask that reaches all of k-space they
            are the same.
        mismatch: Ways in which the truth differs from what the fit assumes, each taken on its own. The result
            then has their systematic errors. By name, it gives the true value or map of "B1", "inversion" or
            a known parameter, or a list of such values; the true value of a setting, such as
            "time_bandwidth"; under "physics", an effect of `SignalModel.with_physics`, several joined by "+",
            or a list of such; or, under any name, the true model.
        smoothness: Also predict what the spatial prior of `reconstruct` does: "auto", or its weight in mm².
            The result's `smoothed` then has the scatter, the bias and the resolution. η stays that of the
            scan itself.
        compress: Solve a smaller problem where that saves time and passes its check. False solves the problem
            as it stands.

    Returns:
        η, the CVs and their maps. Print it for a table.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    scan = with_compress(scan, compress)
    truths, on_grid = true_scans(scan, mismatch), scan_on(scan, grid, method, estimator)
    smoothing = smoothing_of(smoothness, scan.model, scan.voxel_mm)
    result = evaluate_on_grid(on_grid, tolerance, draws, key)
    if on_grid.is_full_size:
        result = dataclasses.replace(result, _for_regions=on_grid)
    elif grid is None:
        result = with_full_size_check(result, tolerance, key)
    else:
        result = dataclasses.replace(result, warnings=(*result.warnings, *_shear_notes(scan)))
    result = with_smoothing(with_budget(result, truths), smoothing, key)
    issue_warnings(result)
    return result


def with_budget(result: Evaluation, truths: Mapping[str, Scan]) -> Evaluation:
    """With the systematic errors for these true scans, at full size unless a small grid was asked for."""
    if not truths:
        return result
    noise = result.full_size or vars(result)
    budget = error_budget(result._for_regions or result._problem, truths, noise["cv"] | noise["sd"])
    warnings = *with_used_maps(result.warnings, result.scan, truths.values()), *budget.warnings
    return dataclasses.replace(result, warnings=warnings, _budget=budget)


def with_smoothing(result: Evaluation, smoothing: Smoothing | None, key: Seed) -> Evaluation:
    """With the effect of the spatial prior. That depends on the voxels' size, so it is found at full size."""
    if smoothing is None:
        return result
    on_grid = result._for_regions or sampled_slices(
        scan_on(result.scan, "full", estimator=result._problem.estimator)
    )
    smoothed = predict_smoothed(on_grid, smoothing, key)
    notes = [_ONE_AXIS] * (1 in result.scan.plane)
    return dataclasses.replace(
        result, warnings=(*result.warnings, *smoothed.warnings, *notes), _smoothed=smoothed
    )


def with_full_size_check(small: Evaluation, tolerance: float, key: Seed = 0) -> Evaluation:
    """An evaluation on a small grid, with its check at full size."""
    whole = scan_on(small.scan, "full", estimator=small._problem.estimator)
    full_size = check_at_full_size(whole, tolerance, key)
    warnings = (*small.warnings, *full_size_notes(small.eta, full_size))
    return dataclasses.replace(small, warnings=warnings, _check=full_size, _for_regions=sampled_slices(whole))


def evaluate_on_grid(
    on_grid: ScanOnGrid, tolerance: float = DEFAULT_TOLERANCE, draws: int = ROUND_DRAWS, key: Seed = 0
) -> Evaluation:
    """`evaluate`, once the grid and the method are settled, and without issuing warnings."""
    if not 1e-3 <= tolerance <= 0.5:
        raise InputError(f"The tolerance must be from 0.001 to 0.5, a fraction of η, but is {tolerance}.")
    require_count("draws", draws, maximum=MAX_DRAWS)
    if on_grid.tile is None:
        return summarise(on_grid, solve_by_draws(on_grid, key, tolerance, draws))
    return summarise(on_grid, next(solve_exactly([on_grid])))


def sweep(
    scan_at: Callable[[int], ScanOnGrid], count: int, tolerance: float, advance: Task
) -> Iterator[Evaluation]:
    """Evaluate the scans 0 … count − 1. Only enough for every device exist at once, as masks are large."""
    step = problems_at_once()
    for start in range(0, count, step):
        scans = [scan_at(index) for index in range(start, min(start + step, count))]
        results: Iterator[Evaluation]
        kinds = {
            (one.tile, jax.tree.structure(one.problem), one.problem.sampling.weights.shape) for one in scans
        }
        if scans[0].tile is not None and len(kinds) == 1:
            results = map(summarise, scans, solve_exactly(scans))
        else:
            results = (evaluate_on_grid(one, tolerance) for one in scans)
        for done, result in enumerate(results, start + 1):
            advance(done, count)
            yield result


def summarise(on_grid: ScanOnGrid, solution: Variance) -> Evaluation:
    """From maps of the variance to means over the ROI."""
    scan, maps = on_grid.scan, solution.statistics
    if not solution.solved:
        maps = jax.tree.map(lambda array: array * np.nan, maps)
    posterior, scatter, bias = (
        np.asarray(a)[on_grid.roi] for a in (maps.posterior_variance, maps.variance, maps.bias)
    )

    def named(values: np.ndarray) -> dict[str, float]:
        return scan.roles.named(values.tolist())

    error = solution.standard_error / solution.mean_sd
    margin = error * (interval_factor(solution.draws) if solution.draws else 0)
    figures = precision_figures(scan.roles, solution.mean_sd, margin, on_grid.scan_time_s, solution.solved)
    prior_share = named(np.mean(1 - scatter / posterior, 0))
    failure = [Caveat(solution.failure, Status.NOT_CONVERGED)] if solution.failure else []
    shape = (*scan.tissue.shape[:-2], *on_grid.grid[-2:])
    return Evaluation(
        **figures,
        eta_standard_error={name: 2 * eta * named(error)[name] for name, eta in figures["eta"].items()},
        estimator_sd=named(np.sqrt(scatter).mean(0)),
        bias=named(np.sqrt(np.mean(bias**2, 0))),
        prior_share=prior_share,
        scan_time_s=on_grid.scan_time_s,
        method="matrix-free" if on_grid.tile is None else "exact",
        tile=on_grid.tile,
        draws=solution.draws,
        converged=solution.failure is None,
        statistics=jax.tree.map(lambda array: array.reshape(*shape, -1), maps),
        roi=on_grid.roi.reshape(shape),
        warnings=(*on_grid.warnings, *failure, *_tissue_notes(scan), *_prior_notes(prior_share)),
        _problem=on_grid,
        _least_sd=named(solution.mean_sd),
        compression=solution.compression,
    )


def _tissue_notes(scan: Scan) -> list[str]:
    notes = []
    if missing := [p.name for p in scan.model.parameters if p.name not in scan.tissue.maps]:
        maps = scan.model.to_maps(scan.theta)
        values = ", ".join(f"{np.mean(maps[name]):.4g}" for name in missing)
        notes.append(
            f"The tissue has no map of {', '.join(missing)}, so the prior mean is used everywhere: {values}."
        )
    t1, t2 = (scan.tissue.maps.get(name) for name in ("T1", "T2"))
    if t1 is not None and t2 is not None and np.mean(t2[scan.roi] >= t1[scan.roi]) > 0.5:
        notes.append("T2 is not below T1 in most of the ROI. Check that the two maps are not mixed up.")
    return notes


def _shear_notes(scan: Scan) -> list[Caveat]:
    text = (
        "A sheared lattice aliases differently at each size, so this η can be off by tens of percent. Leave "
        "out the grid, or use grid 'full'."
    )
    is_sheared = scan.pattern and scan.pattern.name in ("sreg", "tsreg") and not np.all(scan.mask)
    return [Caveat(text, Status.APPROXIMATE)] if is_sheared else []


def _prior_notes(prior_share: dict[str, float]) -> list[Caveat]:
    leaning = [f"{percent(share)} of {name}'s" for name, share in prior_share.items() if share > PRIOR_SHARE]
    text = (
        f"The result rests on the prior, which gives {' and '.join(leaning)} variance. Estimates will be "
        "biased and η will not match their scatter. Check the units and the protocol; lower R, or use a less "
        "regular pattern."
    )
    return [Caveat(text, Status.RESTS_ON_PRIOR)] if leaning else []
