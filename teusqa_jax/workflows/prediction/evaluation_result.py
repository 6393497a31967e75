"""The predicted precision of a scan, as a result that prints itself."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Bool, Float

from ...checks import shape_text
from ...inference.compression import Compression
from ...inference.exact import EstimatorStatistics
from ...inference.unaliased import g_factor_of
from ...models.parameter import Parameter
from ...models.per_pulse import blocks_lines
from ...report import Record, Report, Table, duration, percent
from ...runtime.programs import compiled
from ...sampling.encoding import Encoding
from ...sampling.kinds import as_sampling
from ...sampling.patterns.resolution import resolution, resolution_lines
from ..arrays.efficiency import discrepancy
from ..compression.reporting import compression_record
from ..scan.dwell import readout_lines
from ..scan.multi_slice import of_one_slice, slices_record
from ..scan.scan import Scan, conditions_lines, noise_text, sampling_label, scanned_sides_mm
from .budget import Budget, as_stated, budget_table, mean_errors
from .grid import ScanOnGrid
from .region_means import Regions, region_tables, solve_regions
from .smoothed import Smoothed, smoothed_table

_g_factor = compiled(g_factor_of)

STAND_IN = (
    "The small grid only stands in for the matrix. Confirm the scan you choose at full size (--grid full)."
)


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
        bias: Its RMS bias, likewise: the pull of the prior, and the blur of zero-filled k-space.
        prior_share: The share of the posterior variance that is the prior's.
        scan_time_s: On the full-size matrix.
        method: "exact" or "matrix-free".
        tile: The size of the exact method's independent blocks.
        draws: How many the matrix-free method made.
        converged: False if the matrix-free method did not reach its tolerance. If a solve itself did not
            converge, η, the CVs and their maps are NaN, and only the top of `eta_interval` is known.
        statistics: Maps of the posterior variance, and of the estimator's variance and bias.
        roi: The voxels that the means are taken over.
        warnings: Why the figures may not hold. `status` has their kinds.
        compression: The sizes to which the matrix-free method compressed the scan, or None. Those of a check
            at full size are in `full_size`.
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
    tile: tuple[int, ...] | None
    draws: int
    converged: bool
    statistics: EstimatorStatistics
    roi: Bool[np.ndarray, "*FE n1 n2"]
    warnings: tuple[str, ...]
    _problem: ScanOnGrid
    # `cv` and `sd`; or their lower bounds, where those are NaN.
    _least_sd: dict[str, float] = dataclasses.field(default_factory=dict, kw_only=True)
    _check: Record | None = None
    _for_regions: ScanOnGrid | None = None
    _budget: Budget | None = None
    _smoothed: Smoothed | None = None
    compression: Compression | None = None

    @property
    def smoothed(self) -> Record | None:
        """What the spatial prior does, if `smoothness` was given. All other figures are those without it.

        It has the prior's "weight" in mm², and by parameter: the "scatter", the RMS of the "bias", and the
        "rms" of both, in the units of `cv` or `sd`; "rms_without" the prior; and "element_voxels", the median
        size of one resolved element. That is 1 over the share of a small change which stays in its own voxel.
        """
        return self._smoothed.figures if self._smoothed else None

    @property
    def smoothed_maps(self) -> dict[str, dict[str, np.ndarray]]:
        """By parameter, the "scatter", "bias" and "element_voxels" of each voxel, (slices, N1, N2).

        Of a volume they hold the slices of the check at full size, unless the grid is "full".
        """
        maps = self._smoothed.maps if self._smoothed else {}
        return {
            p.name: {kind: own[..., i] for kind, own in maps.items()}
            for i, p in self.scan.roles.reported
            if maps
        }

    @property
    def mismatch(self) -> dict[str, dict[str, float]]:
        """By mismatch and parameter, the signed mean error: relative if there is a CV, else in the unit."""
        return mean_errors(self.budget)

    @property
    def budget(self) -> dict[str, dict[str, Record]]:
        """By mismatch and parameter, the whole error, in the units of `mismatch`.

        Its keys are the "mean" and the "rms" of the systematic error over the ROI; "mean_without_aliasing";
        "aliasing", the RMS of what undersampling adds; the "noise"; and the "total" of "rms" and "noise".
        """
        return self._budget.errors if self._budget else {}

    @property
    def error_maps(self) -> dict[str, dict[str, np.ndarray]]:
        """By mismatch and parameter, the systematic error of each voxel, (slices, N1, N2).

        Of a volume they hold the slices of the check at full size, unless the grid is "full".
        """
        return {
            label: {p.name: as_stated(p, error[..., i]) for i, p in self.scan.roles.reported}
            for label, error in (self._budget.maps if self._budget else {}).items()
        }

    @property
    def full_size(self) -> Record | None:
        """The figures on the scan's own matrix, which are those to go by; None if a small grid was asked for.

        Its keys are "eta", "eta_interval", "cv", "sd" and "converged", as here; "slices", how many were
        solved; and the sizes of any "compression".
        """
        if not self._problem.is_full_size:
            return self._check
        figures = {name: getattr(self, name) for name in ("eta", "eta_interval", "cv", "sd", "converged")}
        return figures | {
            "slices": len(self._problem.roi),
            "compression": compression_record(self.compression),
        }

    @functools.cached_property
    def regions(self) -> Regions:
        """The precision of each ROI label's mean at full size, with the correlation between its voxels.

        By label: "voxels", and by parameter the "mean" and its "sd", in the parameter's unit. An SD is NaN if
        its solve did not converge, or if the check's slices miss the region. It is computed on first use, and
        is empty if a small grid was asked for, or if there are over 256 labels.
        """
        return {} if self._for_regions is None else solve_regions(self._for_regions)

    @property
    def resolution(self) -> Record:
        """The share of k-space that is not zero-filled: "kspace_share", and "axis_share" along N1 and N2."""
        filled = self._problem.problem.sampling.filled
        return resolution(None if filled is None else np.asarray(filled))

    @property
    def scan(self) -> Scan:
        """The scan that was evaluated."""
        return self._problem.scan

    @property
    def grid(self) -> tuple[int, int]:
        """The size (n1, n2) of the maps."""
        return self._problem.grid[-2], self._problem.grid[-1]

    @property
    def acceleration(self) -> float:
        """The R that the full-size mask achieves. A trajectory's is N over its readouts per contrast."""
        return float(as_sampling(self.scan.mask).acceleration)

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
        problem = self._problem.problem
        return np.asarray(_g_factor(problem, self.variance.reshape(problem.maps.shape))).reshape(
            self.variance.shape
        )

    @functools.cached_property
    def discrepancy(self) -> float:
        """How unevenly the grid's mask samples; see `discrepancy`. NaN for an `Encoding`."""
        if isinstance(self.scan.mask, Encoding):
            return math.nan
        mask = np.asarray(self._problem.by_block.sampling.gridded())
        has_lines = self.scan.slices and isinstance(self.scan.mask, np.ndarray)
        return float(discrepancy(of_one_slice(mask) if has_lines else mask))

    def _numbers(self) -> Record:
        precision = ("eta", "cv", "sd", "scan_time_s", "acceleration", "eta_standard_error", "eta_interval")
        estimator = ("estimator_sd", "bias", "prior_share")
        method = ("discrepancy", "grid", "method", "tile", "draws", "converged")
        numbers = {name: getattr(self, name) for name in (*precision, *estimator, *method)}
        return numbers | {
            "sigma": self.scan.sigma,
            "roi_voxels": int(self.roi.sum()),
            "invalid": self.scan.invalid,
            "full_size": self.full_size,
            "regions": self.regions,
            "resolution": self.resolution,
            "mismatch": self.mismatch,
            "budget": self.budget,
            "budget_compression": compression_record(self._budget and self._budget.compression),
            "smoothed": self.smoothed,
            "blocks": self.scan.blocks,
            "voxel_mm": scanned_sides_mm(self.scan),
            "noise": noise_text(self.scan),
            "noise_is_assumed": self.scan._level.is_assumed,
            "multi_slice": slices_record(self.scan.model, self.scan.slices),
            "compression": self._check["compression"]
            if self._check
            else compression_record(self.compression),
        }

    def _heading(self) -> list[str]:
        scan, method = self.scan, self.method
        if self.tile is None:
            method += f", {self.draws} draws"
            method += f", compressed to {self.compression.rank} directions" if self.compression else ""
        elif self.tile != self._problem.grid:
            method += f", in {shape_text(self.tile)} blocks"
        lines = [
            f"{type(scan.model).__name__}, {sampling_label(scan)} (R = {self.acceleration:.4g}), "
            f"{shape_text(scan.tissue.shape)} matrix, {scan.coils.shape[-3]} coils, σ = {scan.sigma:.6g}",
            f"Scan time {duration(self.scan_time_s)}; {self.roi.sum()} ROI voxels on {shape_text(self.grid)} "
            f"({method})",
        ]
        lines += conditions_lines(scan)
        lines += blocks_lines(scan.blocks)
        lines += readout_lines(scan.mask, scan.model) + resolution_lines(self.resolution)
        if self.smoothed:
            lines.append(
                "η and the CVs are those without the spatial prior, which trades scatter for resolution."
            )
        if self.full_size is None:
            lines.append(STAND_IN)
        if any(scan.invalid.values()):
            lost = np.count_nonzero(scan.tissue.roi) - scan.roi.sum()
            counts = ", ".join(f"{count} {name}" for name, count in scan.invalid.items())
            where = f"the ROI loses {lost} voxels" if lost else "none is in the ROI"
            lines.append(
                f"Map values that are missing or not valid, as in air, take the prior mean: {counts}; {where}"
            )
        return lines

    def _tables(self) -> list[Table]:
        reported = [parameter for _, parameter in self.scan.roles.reported]
        title = f"on {shape_text(self.grid)}" if self._check else ""
        rows: list[list[object]] = [[title, "η (1/s)", "CV or SD", "scatter", "bias", "prior's share"]]
        for parameter in reported:
            name = parameter.name
            errors = (self.cv | self.sd)[name], self.estimator_sd[name], self.bias[name]
            shown = [error_text(parameter, value) for value in errors]
            rows.append([name, eta_text(vars(self), name), *shown, percent(self.prior_share[name])])
        return [
            *self._check_tables(reported),
            rows,
            *smoothed_table(self.smoothed, reported),
            *budget_table(self.budget, reported),
            *region_tables(self.regions, {p.name: p.unit for p in reported}, "true"),
        ]

    def _check_tables(self, reported: list[Parameter]) -> list[Table]:
        if not (check := self._check):
            return []
        all_slices = self.scan.roi.reshape(-1, *self.scan.plane).any((1, 2)).sum()
        title = "at full size" + (f", from {check['slices']} slices" if check["slices"] < all_slices else "")
        errors = check["cv"] | check["sd"]
        rows = [[p.name, eta_text(check, p.name), error_text(p, errors[p.name])] for p in reported]
        return [[[title, "η (1/s)", "CV or SD"], *rows]]


def eta_text(figures: Record, name: str) -> str | float | None:
    """A parameter's η for a table, with half its interval if it has one."""
    eta = figures["eta"].get(name)
    if eta is not None and math.isnan(eta):
        return f"under {figures['eta_interval'][name][1]:.3g}"
    margin = eta and figures["eta_interval"][name][1] - eta
    return f"{eta:.4g} ± {margin:.2g}" if margin else eta


def error_text(parameter: Parameter, value: float) -> str | None:
    """An SD or a bias in theta's units, for a table."""
    if math.isnan(value):
        return None
    return percent(value) if parameter.log else f"{value:.3g} {parameter.unit}".rstrip()
