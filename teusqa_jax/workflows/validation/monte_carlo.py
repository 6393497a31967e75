"""η measured by repeated noisy reconstructions, beside its prediction."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ...checks import require_choice, require_count, shape_text
from ...errors import Caveat, InputError, Status
from ...inference.compression import Compression, from_numbers
from ...inference.estimator import ESTIMATORS, MAP_ESTIMATOR, MAX_ITERATIONS, TISSUE_ESTIMATOR
from ...inference.pipeline import PIPELINES, Pipeline
from ...inference.smoothing import Smoothness, smoothing_of
from ...linalg.randomness import Seed
from ...report import Record, Report, Table, issue_warnings, percent, reused_lines
from ...runtime.checkpoints import unrecorded_note
from ..compression.reporting import compression_lines, compression_record
from ..estimators.pipeline_slices import pipeline_record
from ..method import MAX_DRAWS
from ..prediction.budget import as_stated, stated_text
from ..prediction.evaluation import evaluate_on_grid, with_budget, with_smoothing
from ..prediction.evaluation_result import Evaluation, error_text
from ..prediction.grid import Grid, scan_on
from ..prediction.region_means import Regions, regions_of
from ..prediction.smoothed import error_figures
from ..scan.mismatch import Mismatch, true_scans
from ..scan.scan import Scan, with_compress
from ..scan.tissue import Tissue, downsample, has_signal
from .finer_grid import finer_maps
from .noisy_runs import prepare_runs
from .noisy_scans import roi_slices
from .runners import AnyEstimator
from .tally import Tally, eta_interval, sd_bias_factor

_MAX_RUNS = 10**6
# Held voxels have no scatter. This share of them raises η by 1%.
_FEW_HELD = 0.005


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo(Report):
    """Precision as repeated reconstructions show it, beside its prediction. `monte_carlo` returns it.

    Dictionaries are keyed by parameter name.

    Attributes:
        eta: Measured, in 1/s, over the full-size ROI.
        eta_interval: One voxel's 95% χ² interval, as in the paper. A mean over voxels is more certain.
        cv: The ROI mean of the SD of the logarithm, as a fraction.
        sd: That of the other parameters, in their units.
        bias: The ROI mean of the error, of the logarithm where there is a CV.
        rms_bias: The systematic error: its RMS over voxels, less what the finite number of runs explains.
            With `finer`, it holds the ringing and the partial volume.
        ratios: η measured over η predicted, in each ROI voxel of the prediction's grid.
        estimator_ratios: The same against the MAP estimator's own predicted variance.
        regions: By ROI label and then by parameter: the measured "sd" of the region's mean in the parameter's
            unit, its 95% "interval", and the "predicted" one.
        estimator: The one that the runs used.
        held_share: The share of the ROI that it took for empty.
        finer: The size (M1, M2) of the grid that was simulated on, if that was finer than the matrix.
        runs: How many noisy scans were reconstructed.
        not_converged: Reconstructions that did not converge. They are counted in all figures.
        variance: The measured variance, shaped like theta; NaN in slices without ROI.
        error: The mean error, likewise.
        smoothed_variance: `variance` with the spatial prior, or None.
        smoothed_error: `error`, likewise.
        predicted: The prediction that is being checked.
        warnings: Why the figures may not hold. `status` has their kinds.
        compression: The largest sizes to which a run was compressed, with the worst error; or None.
        refined: How many reconstructions failed their first compression's check, and went on with less.
        reused: How many reconstructions were taken from `resume`.
        failed: The reconstructions in which a function of yours raised an error, or gave no valid value for a
            voxel of the ROI. They are left out of all figures.
        pipeline: The settings that a `Pipeline` used, or None.
    """

    eta: dict[str, float]
    eta_interval: dict[str, tuple[float, float]]
    cv: dict[str, float]
    sd: dict[str, float]
    bias: dict[str, float]
    rms_bias: dict[str, float]
    ratios: dict[str, np.ndarray]
    estimator_ratios: dict[str, np.ndarray]
    regions: Regions
    estimator: str
    held_share: float
    finer: tuple[int, ...] | None
    runs: int
    not_converged: int
    variance: Float[np.ndarray, "*FE N1 N2 P"]
    error: Float[np.ndarray, "*FE N1 N2 P"]
    predicted: Evaluation
    warnings: tuple[str, ...]
    smoothed_variance: Float[np.ndarray, "*FE N1 N2 P"] | None = None
    smoothed_error: Float[np.ndarray, "*FE N1 N2 P"] | None = None
    compression: Compression | None = None
    refined: int = 0
    reused: int = 0
    failed: int = 0
    pipeline: Pipeline | None = None

    @property
    def smoothed(self) -> Record | None:
        """With a spatial prior: its measured figures, as in `Evaluation.smoothed`.

        All other figures are those without it.
        """
        if self.smoothed_variance is None or self.smoothed_error is None:
            return None
        roi, roles = self.predicted.scan.roi, self.predicted.scan.roles

        def figures(variance: np.ndarray, error: np.ndarray) -> Record:
            scatter = np.sqrt(variance[roi]) / sd_bias_factor(self.runs)
            by_kind = error_figures(scatter, (error**2 - variance / self.runs)[roi])
            return {kind: roles.named(values.tolist()) for kind, values in by_kind.items()}

        return figures(self.smoothed_variance, self.smoothed_error) | {
            "rms_without": figures(self.variance, self.error)["rms"]
        }

    @property
    def ratio(self) -> dict[str, dict[str, float]]:
        """The "q25", "median" and "q75" of `ratios`."""
        return _quartiles(self.ratios)

    @property
    def mismatch(self) -> dict[str, dict[str, float]]:
        """The measured counterpart of `predicted.mismatch`. It also holds the estimator's own bias."""
        scan = self.predicted.scan
        errors = {
            p.name: float(as_stated(p, self.error[scan.roi][:, i]).mean()) for i, p in scan.roles.reported
        }
        return dict.fromkeys(self.predicted.mismatch, errors)

    def _numbers(self) -> Record:
        """The prediction's dictionary, with "ratio" and, under "measured", this result's own figures."""
        names = ("eta", "eta_interval", "cv", "sd", "bias", "rms_bias", "regions", "held_share", "mismatch")
        return self.predicted.to_dict() | {
            "ratio": self.ratio,
            "estimator_ratio": _quartiles(self.estimator_ratios),
            "measured": {name: getattr(self, name) for name in (*names, "smoothed")},
            "estimator": self.estimator,
            "finer": self.finer,
            "runs": self.runs,
            "not_converged": self.not_converged,
            "compression": compression_record(self.compression, self.refined),
            "reused": self.reused,
            "failed": self.failed,
            "pipeline": pipeline_record(self.pipeline),
        }

    def _heading(self) -> list[str]:
        name = self.pipeline or self.estimator
        line = f"{self.runs} runs of the {name} estimator; {self.not_converged} did not converge"
        line += f", and {self.failed} failed" * bool(self.failed)
        if self.finer:
            line += f". Simulated on {shape_text(self.finer)}, where edges ring"
        if self.estimator not in ESTIMATORS:
            line += (
                "\nThe prediction is the bound. The measured η counts scatter alone, which blur lowers; "
                "compare_estimators allows for that."
            )
        return [
            *self.predicted._heading(),
            line,
            *reused_lines(self.reused, "reconstruction"),
            *compression_lines(self.compression, self.refined),
        ]

    def _tables(self) -> list[Table]:
        rows: list[list[object]] = [
            ["", "η predicted", "η measured", "95% interval", "ratio: q25", "median", "q75"]
        ]
        errors: list[list[object]] = [["error", "noise", "systematic: RMS", "mean"]]
        for _, parameter in self.predicted.scan.roles.reported:
            name = parameter.name
            interval = "{:.3g}–{:.3g}".format(*self.eta_interval[name]) if parameter.log else None
            quartiles = (f"{value:.2f}" for value in self.ratio[name].values())
            rows.append([name, self.predicted.eta.get(name), self.eta.get(name), interval, *quartiles])
            values = (self.cv | self.sd)[name], self.rms_bias[name], self.bias[name]
            errors.append([name, *(error_text(parameter, value) for value in values)])
        regions: list[list[object]] = [["SD of a region's mean", "", "predicted", "measured", "95% interval"]]
        for label, by_name in self.regions.items():
            for name, sd in by_name.items():
                predicted = None if np.isnan(sd["predicted"]) else sd["predicted"]
                regions.append([label, name, predicted, sd["sd"], "{:.3g}–{:.3g}".format(*sd["interval"])])
        wrong: list[list[object]] = [["mismatch", "", "predicted error", "measured"]]
        for case, measured in self.mismatch.items():
            for _, p in self.predicted.scan.roles.reported:
                both = self.predicted.mismatch[case][p.name], measured[p.name]
                wrong.append([case, p.name, *(stated_text(p, value, "+") for value in both)])
        return [rows, errors, *self._smoothed_table(), *(table for table in (wrong, regions) if table[1:])]

    def _smoothed_table(self) -> list[Table]:
        measured, predicted = self.smoothed, self.predicted.smoothed
        if measured is None or predicted is None:
            return []
        rows: list[list[object]] = [
            [
                "smoothed",
                "scatter: predicted",
                "measured",
                "bias",
                "RMS of both",
                "without the prior",
                "resolved element",
            ]
        ]
        for _, p in self.predicted.scan.roles.reported:
            values = (
                predicted["scatter"],
                *(measured[kind] for kind in ("scatter", "bias", "rms", "rms_without")),
            )
            element = f"{predicted['element_voxels'][p.name]:.2f} voxels"
            rows.append([p.name, *(stated_text(p, value[p.name]) for value in values), element])
        return [rows]


@np.errstate(invalid="ignore")
def _quartiles(ratios: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
    return {
        name: dict(zip(("q25", "median", "q75"), np.percentile(values, [25, 50, 75]).tolist(), strict=True))
        for name, values in ratios.items()
    }


def monte_carlo(
    scan: Scan,
    runs: int = 100,
    *,
    key: Seed = 0,
    grid: Grid = "full",
    max_iterations: int = MAX_ITERATIONS,
    single_precision: bool = False,
    resume: Tally | None = None,
    on_checkpoint: Callable[[Tally], None] | None = None,
    estimator: AnyEstimator | None = None,
    finer: int | Tissue | None = None,
    mismatch: Mismatch | None = None,
    smoothness: Smoothness = None,
    compress: bool = True,
) -> MonteCarlo:
    """Check a prediction: simulate the full-size scan many times, reconstruct each, and measure η.

    Every run has its own noise and starts from its data alone. η is then 1 / (CV² × scan time), with the CV
    from the scatter of the estimates.

    Args:
        scan: What is to be checked.
        runs: With 100, a perfect prediction gives ratios with quartiles of 0.91 and 1.11.
        key: A JAX key or an integer seed.
        grid: Where the prediction is made, as in `evaluate`. The paper uses (24, 24).
        max_iterations: For each reconstruction.
        single_precision: Always reconstruct in float32. Otherwise only large slices are, and only if that
            rounding is far below the noise.
        resume: A state that `on_checkpoint` received, to go on from.
        on_checkpoint: Called with the state after each run, and about every second within one;
            `io.save_tally` stores it.
        estimator: "tissue" holds the tissue parameters of empty voxels and zero-fills k-space beyond the
            lines; "map" is the paper's. By default that of `resume`, and else "tissue". It may also be
            "subspace", "llr", "sense", a `Pipeline`, or a function as in `compare_estimators`. The prediction
            is then that of "tissue", which is the bound.
        finer: Simulate on a finer grid than the matrix, so that edges ring as real ones do: the same object
            as a `Tissue` with more voxels along the phase axes, or a factor by which each of the scan's
            voxels is split. Only the first also gives partial volume.
        mismatch: One way in which the truth differs, as in `evaluate`. The runs are simulated with it, and
            fitted without.
        smoothness: As in `evaluate`. Each run is then fitted both without the spatial prior and with it.
        compress: As in `evaluate` for the prediction, and as in `reconstruct` for each run.

    Returns:
        The measured η and bias, and their ratios to the prediction. Print it for a table.

    Raises:
        InputError: If `resume` belongs to other inputs.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    require_count("runs", runs, 2, _MAX_RUNS)
    scan = with_compress(scan, compress)
    estimator = estimator or (resume.estimator if resume else TISSUE_ESTIMATOR)
    if isinstance(estimator, str):
        require_choice("estimator", estimator, (*ESTIMATORS, *PIPELINES))
    on_grid = scan_on(scan, grid, estimator=MAP_ESTIMATOR if estimator == MAP_ESTIMATOR else TISSUE_ESTIMATOR)
    if len(truths := true_scans(scan, mismatch)) > 1:
        raise InputError(
            "Monte Carlo simulates one truth. Give one mismatch, or one model that has them all."
        )
    smoothing = smoothing_of(smoothness, scan.model, scan.voxel_mm)
    true_scan = next(iter(truths.values()), None)
    fine_truth = None if finer is None else finer_maps(true_scan or scan, finer)
    make_runs = prepare_runs(
        scan,
        runs,
        key,
        max_iterations=max_iterations,
        single_precision=single_precision,
        estimator=estimator,
        fine_truth=fine_truth,
        true_scan=true_scan,
        smoothing=smoothing,
        resume=resume,
        on_checkpoint=on_checkpoint,
    )
    # As many draws as runs keep the prediction's own scatter well below that of the measurement.
    predicted = evaluate_on_grid(on_grid, draws=min(runs, MAX_DRAWS), key=key)
    if on_grid.is_full_size:
        predicted = dataclasses.replace(predicted, _for_regions=on_grid)
    predicted = with_smoothing(with_budget(predicted, truths), smoothing, key)
    tally, pipeline = make_runs()
    result = measure(predicted, tally, runs, None if fine_truth is None else fine_truth.shape[-3:-1])
    result = dataclasses.replace(result, pipeline=pipeline)
    if resume is not None:
        notes = [unrecorded_note("The saved runs")] * (not resume.inputs)
        result = dataclasses.replace(result, reused=resume.done, warnings=(*result.warnings, *notes))
    issue_warnings(result)
    return result


def measure(
    predicted: Evaluation, tally: Tally, runs: int, finer: tuple[int, ...] | None = None
) -> MonteCarlo:
    """Set the moments of `runs` runs beside their prediction."""
    scan = predicted.scan

    def as_maps(of_roi_slices: np.ndarray) -> np.ndarray:
        maps = np.full(scan.theta.shape, np.nan).reshape(-1, *of_roi_slices.shape[1:])
        maps[roi_slices(scan)] = of_roi_slices
        return maps.reshape(scan.theta.shape)

    failed = np.zeros(len(tally.mean), int) if tally.failed is None else tally.failed
    kept, asked = (runs - failed).reshape(-1, *[1] * (tally.mean.ndim - 1)), runs
    variance, error, runs = as_maps(tally.squares / (kept - 1)), as_maps(tally.mean), round(kept.mean())
    named = scan.roles.named
    mean_sd = np.sqrt(variance[scan.roi]).mean(0) / sd_bias_factor(runs)
    bias = error[scan.roi].mean(0)
    on_grid = downsample(variance, predicted.grid, (-3, -2))[predicted.roi]
    # A voxel that never left its start, or is always held, has no scatter at all.
    with np.errstate(divide="ignore", invalid="ignore"):
        eta = named((1 / (mean_sd**2 * predicted.scan_time_s)).tolist(), log=True)
        ratios = named((predicted.variance[predicted.roi] / on_grid).T)
        estimator_ratios = named((np.asarray(predicted.statistics.variance)[predicted.roi] / on_grid).T)

    notes = list(predicted.warnings)
    if tally.not_converged:
        text = (
            f"{tally.not_converged} of {tally.done} reconstructions did not converge. Allow more iterations, "
            "or use a better pattern."
        )
        notes.append(Caveat(text, Status.NOT_CONVERGED))
    if failed.any():
        text = (
            f"{failed.sum()} of {tally.done} reconstructions failed, and are left out. First failure: "
            f"{tally.failure}"
        )
        notes.append(Caveat(text, Status.FAILED))
    seen = np.any(scan.coils != 0, -3)
    empty = np.mean(~has_signal(scan.tissue.m0)[seen])
    if (
        tally.estimator == MAP_ESTIMATOR
        and empty > 0.3
        and any(np.median(ratios[name]) < 0.9 for name in eta)
    ):
        notes.append(
            f"{percent(empty)} of the voxels that the coils see are empty. The estimator fits noise there, "
            "which η does not foresee. The default estimator does not (--estimator tissue)."
        )
    if (held_share := tally.held / (runs * int(scan.roi.sum()))) > _FEW_HELD:
        text = (
            f"{percent(held_share)} of the ROI could not be told from air, and was held at the prior. That "
            "is bias without scatter, so the measured η is too high. Raise the SNR, or check the ROI."
        )
        notes.append(Caveat(text, Status.RESTS_ON_PRIOR))
    return MonteCarlo(
        eta=eta,
        eta_interval={name: eta_interval(value, runs - 1) for name, value in eta.items()},
        cv=named(mean_sd.tolist(), log=True),
        sd=named(mean_sd.tolist(), log=False),
        bias=named(bias.tolist()),
        # An RMS is never below its mean, however much of it chance seems to explain.
        rms_bias=named(
            np.sqrt(np.maximum(np.mean((error**2 - variance / runs)[scan.roi], 0), bias**2)).tolist()
        ),
        ratios=ratios,
        estimator_ratios=estimator_ratios,
        regions=_regions(predicted, tally, kept.ravel()),
        estimator=tally.estimator,
        held_share=held_share,
        finer=finer,
        runs=asked,
        failed=int(failed.sum()),
        not_converged=tally.not_converged,
        variance=variance,
        error=error,
        predicted=predicted,
        warnings=tuple(notes),
        smoothed_variance=None
        if tally.smoothed_squares is None
        else as_maps(tally.smoothed_squares / (runs - 1)),
        smoothed_error=None if tally.smoothed_mean is None else as_maps(tally.smoothed_mean),
        compression=from_numbers(tally.compression),
        refined=tally.refined,
    )


def _regions(predicted: Evaluation, tally: Tally, runs: np.ndarray) -> Regions:
    """`runs` are those of each slice."""
    if tally.region_squares is None:
        return {}
    scan, regions = predicted.scan, {}
    labels, region = regions_of(scan)
    # Slices are independent, so the variances of their sums add.
    variances = np.sum(tally.region_squares / (runs[:, None, None] - 1), 0)
    high, low = np.power(eta_interval(1.0, runs.min() - 1), -0.5).tolist()
    for row, label in enumerate(labels):
        expected = predicted.regions.get(label, {}).get("sd", {})
        sds = (np.sqrt(variances[row]) / np.count_nonzero(region == row)).tolist()
        regions[label] = {
            p.name: {"sd": sd, "interval": (low * sd, high * sd), "predicted": expected.get(p.name, np.nan)}
            for (_, p), sd in zip(scan.roles.reported, sds, strict=True)
        }
    return regions
