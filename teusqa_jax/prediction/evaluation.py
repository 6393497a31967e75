"""Maps and a model in, η out."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from ..errors import InputError, require_count, shape_text
from ..patterns.uniformity import discrepancy
from ..report import Report, Table, duration, issue_warnings, percent
from ..scan import Scan
from .efficiency import cv_maps
from .exact import EstimatorStatistics
from .problem import Grid, Problem, pose
from .solve import MAX_DRAWS, ROUND_DRAWS, Solution, interval_factor, solve_by_draws, solve_exactly
from .voxelwise import voxel_variance

DEFAULT_TOLERANCE = 0.01
_PRIOR_SHARE_WARNING = 0.05
STAND_IN = "The small grid only stands in for the matrix. Confirm the scan you choose with grid 'full'."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Report):
    """The predicted precision of a scan. Dictionaries are keyed by parameter name, and hold ROI means.

    Attributes:
        eta: Time efficiency in 1/s, of the parameters that have a CV.
        cv: The posterior SD of the logarithm.
        sd: The posterior SD of the other parameters, in their units.
        eta_standard_error: Zero for the exact method.
        eta_interval: The 95% interval of η.
        estimator_sd: The MAP estimate's own scatter, in the units of `cv` or `sd`.
        bias: Its RMS bias, likewise.
        prior_share: The share of the posterior variance that is the prior's.
        scan_time_s: On the full-size matrix.
        method: "exact" or "matrix-free".
        tile: The size of the exact method's independent blocks.
        draws: How many the matrix-free method made.
        converged: False if the matrix-free method did not reach its tolerance.
        statistics: Maps of the posterior variance, and of the estimator's variance and bias, on the grid.
        roi: On the grid.
    """

    eta: dict[str, float]
    cv: dict[str, float]
    sd: dict[str, float]
    eta_standard_error: dict[str, float]
    eta_interval: dict[str, tuple[float, float]]
    estimator_sd: dict[str, float]
    bias: dict[str, float]
    prior_share: dict[str, float]
    scan_time_s: float
    method: str
    tile: tuple[int, int] | None
    draws: int
    converged: bool
    statistics: EstimatorStatistics
    roi: Bool[np.ndarray, "*FE n1 n2"]
    warnings: tuple[str, ...]
    _problem: Problem

    @property
    def scan(self) -> Scan:
        return self._problem.scan

    @property
    def grid(self) -> tuple[int, int]:
        return self._problem.grid

    @property
    def acceleration(self) -> float:
        """The achieved R of the full-size mask."""
        return float(1 / np.mean(self.scan.mask))

    @property
    def variance(self) -> Float[np.ndarray, "*FE n1 n2 P"]:
        """The posterior variance on the grid."""
        return np.asarray(self.statistics.posterior_variance)

    @property
    def cv_maps(self) -> dict[str, Any]:
        return cv_maps(self.scan.model, self.variance)

    @functools.cached_property
    def g_factor(self) -> Float[np.ndarray, "*FE n1 n2 P"]:
        """The posterior SD over that of full sampling, and over √R."""
        scan, problem = self.scan, self._problem
        gains = np.sum(np.abs(problem.coils / scan.sigma) ** 2, 1).reshape(len(problem.roi), -1, 1)
        slices = zip(problem.theta.reshape(len(gains), gains.shape[1], -1), gains, strict=True)
        full = np.array([voxel_variance(scan.model, theta, gain, scan.prior) for theta, gain in slices])
        return np.sqrt(self.variance / full.reshape(self.variance.shape) / self.acceleration)

    @functools.cached_property
    def discrepancy(self) -> float:
        """Of the mask on the grid."""
        return float(discrepancy(self._problem.mask))

    def _numbers(self) -> dict[str, Any]:
        plain = (
            "eta cv sd scan_time_s acceleration eta_standard_error eta_interval estimator_sd bias prior_share"
        )
        plain += " discrepancy grid method tile draws converged warnings"
        extra = {"sigma": self.scan.sigma, "roi_voxels": int(self.roi.sum()), "invalid": self.scan.invalid}
        return {name: getattr(self, name) for name in plain.split()} | extra

    def _heading(self) -> list[str]:
        scan, method = self.scan, self.method
        if self.tile is None:
            method += f", {self.draws} draws"
        elif self.tile != self.grid:
            method += f", in {shape_text(self.tile)} blocks"
        lines = [
            f"{type(scan.model).__name__}, {scan.pattern or 'own mask'} (R = {self.acceleration:.4g}), "
            f"{shape_text(scan.tissue.shape)} matrix, {scan.coils.shape[-3]} coils, σ = {scan.sigma:.6g}",
            f"Scan time {duration(self.scan_time_s)}; {self.roi.sum()} ROI voxels on "
            f"{shape_text(self.grid)} ({method})",
        ]
        if self.grid != scan.plane:
            lines.append(STAND_IN)
        if any(scan.invalid.values()):
            lost = np.count_nonzero(scan.tissue.roi) - scan.roi.sum()
            counts = ", ".join(f"{count} {name}" for name, count in scan.invalid.items())
            lines.append(f"Invalid map values, set to the prior mean: {counts}; the ROI loses {lost} voxels")
        return lines

    def _tables(self) -> list[Table]:
        rows: list[list[Any]] = [["", "η (1/s)", "CV or SD", "MAP scatter", "MAP bias", "prior's share"]]
        for parameter in self.scan.model.parameters:
            name, eta = parameter.name, self.eta.get(parameter.name)
            spreads = (self.cv | self.sd)[name], self.estimator_sd[name], self.bias[name]
            shown = [
                percent(value) if parameter.log else f"{value:.3g} {parameter.unit}" for value in spreads
            ]
            margin = f"{eta:.4g} ± {self.eta_interval[name][1] - eta:.2g}" if eta and self.draws else eta
            rows.append([name, margin, *shown, percent(self.prior_share[name])])
        return [rows]


def evaluate(
    scan: Scan,
    grid: Grid = None,
    *,
    method: str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    draws: int = ROUND_DRAWS,
    key: PRNGKeyArray | int = 0,
) -> Evaluation:
    """Predict η, CVs and variance maps.

    Args:
        grid: A small grid such as (24, 24), on which the pattern is generated anew, or "full". By default
            24×24, but full size for a mask that a small grid cannot represent.
        method: "exact" or "matrix-free". By default exact, unless the mask couples too many voxels.
        tolerance: Matrix-free: half the 95% interval of η, relative to η; at least 0.001.
        draws: Matrix-free: the fewest draws. More give smoother maps.
        key: Matrix-free: a JAX key or an integer seed.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    result = evaluate_problem(pose(scan, grid, method), tolerance, draws, key)
    issue_warnings(result)
    return result


def evaluate_problem(
    problem: Problem,
    tolerance: float = DEFAULT_TOLERANCE,
    draws: int = ROUND_DRAWS,
    key: PRNGKeyArray | int = 0,
) -> Evaluation:
    if not 1e-3 <= tolerance <= 0.5:
        raise InputError(f"The tolerance must be from 0.001 to 0.5, a fraction of η, but is {tolerance}.")
    require_count("draws", draws, maximum=MAX_DRAWS)
    if problem.tile is None:
        return summarise(problem, solve_by_draws(problem, key, tolerance, draws))
    return summarise(problem, next(solve_exactly([problem])))


def summarise(problem: Problem, solution: Solution) -> Evaluation:
    scan, maps = problem.scan, solution.statistics
    parameters = scan.model.parameters
    posterior, scatter, bias = (
        np.asarray(a)[problem.roi] for a in (maps.posterior_variance, maps.variance, maps.bias)
    )

    def named(values: np.ndarray, log: bool | None = None) -> dict[str, float]:
        return {p.name: float(values[i]) for i, p in enumerate(parameters, 2) if log in (None, p.log)}

    eta = 1 / (solution.mean_sd**2 * problem.scan_time_s)
    error = 2 * eta * solution.standard_error / solution.mean_sd
    reach = named(error * (interval_factor(solution.draws) if solution.draws else 0))
    share = named(np.mean(1 - scatter / posterior, 0))

    notes = [*problem.warnings, *([solution.failure] if solution.failure else [])]
    if missing := [p.name for p in parameters if p.name not in scan.tissue.maps]:
        notes.append(f"The tissue has no map of {', '.join(missing)}, so the prior mean is used everywhere.")
    t1, t2 = (scan.tissue.maps.get(name) for name in ("T1", "T2"))
    if t1 is not None and t2 is not None and np.mean(t2[scan.roi] >= t1[scan.roi]) > 0.5:
        notes.append("T2 is not below T1 in most of the ROI. Check that the two maps are not mixed up.")
    if scan.pattern and scan.pattern.elliptical:
        notes.append(
            "The corners of k-space are never sampled, and η counts the detail that is lost there as "
            "variance. Compare it only with masks of the same extent."
        )
    if leaning := [
        f"{percent(value)} of {name}'s" for name, value in share.items() if value > _PRIOR_SHARE_WARNING
    ]:
        notes.append(
            f"The result rests on the prior, which gives {' and '.join(leaning)} variance. Estimates will "
            "be biased and η will not match their scatter. Check the units and the protocol; lower R, or "
            "use a less regular pattern."
        )
    shape = (*scan.tissue.shape[:-2], *problem.grid)
    return Evaluation(
        eta=named(eta, log=True),
        cv=named(solution.mean_sd, log=True),
        sd=named(solution.mean_sd, log=False),
        eta_standard_error=named(error, log=True),
        eta_interval={
            name: (value - reach[name], value + reach[name]) for name, value in named(eta, log=True).items()
        },
        estimator_sd=named(np.sqrt(scatter).mean(0)),
        bias=named(np.sqrt(np.mean(bias**2, 0))),
        prior_share=share,
        scan_time_s=problem.scan_time_s,
        method="matrix-free" if problem.tile is None else "exact",
        tile=problem.tile,
        draws=solution.draws,
        converged=solution.failure is None,
        statistics=EstimatorStatistics(
            *(a.reshape(*shape, -1) for a in (maps.posterior_variance, maps.variance, maps.bias))
        ),
        roi=problem.roi.reshape(shape),
        warnings=tuple(notes),
        _problem=problem,
    )
