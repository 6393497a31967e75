"""The predicted precision of a scan, as a result that prints itself."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from ..checks import shape_text
from ..patterns.uniformity import discrepancy
from ..report import Record, Report, Table, duration, percent
from ..scan.scan import Scan
from .exact import EstimatorStatistics
from .problem import Problem
from .unaliased import g_factor_of

STAND_IN = "The small grid only stands in for the matrix. Confirm the scan you choose with grid 'full'."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Report):
    """The predicted precision of a scan, as `evaluate` returns it.

    Dictionaries are keyed by parameter name, and hold means over the ROI. Maps lie on the grid of the
    prediction, ([FE,] n1, n2).

    Attributes:
        eta: The time efficiency in 1/s, of the parameters that have a CV.
        cv: The coefficient of variation: the posterior SD of the logarithm, as a fraction.
        sd: The posterior SD of the other parameters, in their units.
        eta_standard_error: In 1/s; zero for the exact method.
        eta_interval: The 95% interval of η.
        estimator_sd: The MAP estimate's own scatter, in the units of `cv` or `sd`.
        bias: Its RMS bias, likewise.
        prior_share: The share of the posterior variance that is the prior's.
        scan_time_s: On the full-size matrix.
        method: "exact" or "matrix-free".
        tile: The size of the exact method's independent blocks.
        draws: How many the matrix-free method made.
        converged: False if the matrix-free method did not reach its tolerance.
        statistics: Maps of the posterior variance, and of the estimator's variance and bias.
        roi: The voxels that the means are taken over.
        warnings: Why the figures may not hold. `status` has their kinds.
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
        """The scan that was evaluated."""
        return self._problem.scan

    @property
    def grid(self) -> tuple[int, int]:
        """The size (n1, n2) of the maps."""
        return self._problem.grid

    @property
    def acceleration(self) -> float:
        """The R that the full-size mask achieves."""
        return float(1 / np.mean(self.scan.mask))

    @property
    def variance(self) -> Float[np.ndarray, "*FE n1 n2 P"]:
        """The posterior variance of theta, ([FE,] n1, n2, P)."""
        return np.asarray(self.statistics.posterior_variance)

    @property
    def cv_maps(self) -> dict[str, np.ndarray]:
        """The CV in each voxel, as a fraction, by parameter."""
        return self.scan.roles.named(np.moveaxis(np.sqrt(self.variance), -1, 0), log=True)

    @functools.cached_property
    def g_factor(self) -> Float[np.ndarray, "*FE n1 n2 P"]:
        """The posterior SD over that of full sampling and over √R, ([FE,] n1, n2, P)."""
        scan, problem = self.scan, self._problem
        variance, acceleration = self.variance.reshape(problem.theta.shape), np.asarray(self.acceleration)
        arrays = problem.theta, problem.coils, np.asarray(scan.sigma), problem.prior
        return np.asarray(g_factor_of(variance, acceleration, scan.model, *arrays)).reshape(
            self.variance.shape
        )

    @functools.cached_property
    def discrepancy(self) -> float:
        """How unevenly the mask on the grid covers contrasts and k-space; see `discrepancy`."""
        return float(discrepancy(self._problem.mask))

    def _numbers(self) -> Record:
        precision = ("eta", "cv", "sd", "scan_time_s", "acceleration", "eta_standard_error", "eta_interval")
        estimator = ("estimator_sd", "bias", "prior_share")
        method = ("discrepancy", "grid", "method", "tile", "draws", "converged")
        numbers = {name: getattr(self, name) for name in (*precision, *estimator, *method)}
        return numbers | {
            "sigma": self.scan.sigma,
            "roi_voxels": int(self.roi.sum()),
            "invalid": self.scan.invalid,
        }

    def _heading(self) -> list[str]:
        scan, method = self.scan, self.method
        if self.tile is None:
            method += f", {self.draws} draws"
        elif self.tile != self.grid:
            method += f", in {shape_text(self.tile)} blocks"
        lines = [
            f"{type(scan.model).__name__}, {scan.pattern or 'own mask'} (R = {self.acceleration:.4g}), "
            f"{shape_text(scan.tissue.shape)} matrix, {scan.coils.shape[-3]} coils, σ = {scan.sigma:.6g}",
            f"Scan time {duration(self.scan_time_s)}; {self.roi.sum()} ROI voxels on {shape_text(self.grid)} "
            f"({method})",
        ]
        if self.grid != scan.plane:
            lines.append(STAND_IN)
        if any(scan.invalid.values()):
            lost = np.count_nonzero(scan.tissue.roi) - scan.roi.sum()
            counts = ", ".join(f"{count} {name}" for name, count in scan.invalid.items())
            lines.append(f"Invalid map values, set to the prior mean: {counts}; the ROI loses {lost} voxels")
        return lines

    def _tables(self) -> list[Table]:
        rows: list[list[object]] = [["", "η (1/s)", "CV or SD", "MAP scatter", "MAP bias", "prior's share"]]
        for _, parameter in self.scan.roles.reported:
            name = parameter.name
            errors = (self.cv | self.sd)[name], self.estimator_sd[name], self.bias[name]
            shown = [percent(value) if parameter.log else f"{value:.3g} {parameter.unit}" for value in errors]
            rows.append([name, self._eta_text(name), *shown, percent(self.prior_share[name])])
        return [rows]

    def _eta_text(self, name: str) -> str | float | None:
        eta = self.eta.get(name)
        return f"{eta:.4g} ± {self.eta_interval[name][1] - eta:.2g}" if eta and self.draws else eta
