"""Estimators side by side, on the same noisy scans and against the bound."""

import copy
import dataclasses
import time
from collections.abc import Iterable, Mapping

import numpy as np

from ...checks import require_choice, require_count, require_positive, shape_text
from ...errors import Caveat, InputError, Status
from ...inference.estimator import ESTIMATORS, TISSUE_ESTIMATOR, Estimator
from ...inference.pipeline import PIPELINES, Pipeline
from ...inference.smoothing import Smoothness, smoothing_of
from ...linalg.randomness import Seed
from ...models.parameter import Parameter
from ...report import Record, Report, Table, duration, issue_warnings
from ...runtime.progress import progress
from ...sampling.encoding import Encoding
from ...sampling.kinds import as_sampling
from ..estimators.pipeline_slices import pipeline_record
from ..prediction.evaluation import evaluate_on_grid
from ..prediction.evaluation_result import Evaluation
from ..prediction.grid import scan_on
from ..scan.scan import Scan, sampling_label, with_compress
from ..scan.tissue import Tissue
from .error_split import Figure
from .estimator_score import FEWEST_RUNS, LINEARISED, Changes, Score, Trials, score
from .finer_grid import finer_maps
from .noisy_runs import runner_for
from .noisy_scans import NoisyScans, roi_slices
from .runners import AnyEstimator, MapRunner, Runner, name_of
from .sharpness import LESION_CONTRAST, LESION_SIDE

# "tissue" with the spatial prior.
SMOOTHED = "smoothed"
BUILT_IN = (*ESTIMATORS, SMOOTHED, *PIPELINES)
USUAL_FINER, USUAL_RUNS, USUAL_TOLERANCE = 2, 30, 0.05
_USUAL_ESTIMATORS = (TISSUE_ESTIMATOR, SMOOTHED, *PIPELINES)
MOST_SLICES = 4
# All runs' errors are kept.
_MAX_RUNS = 1000
ERRORS = ("scatter", "bias", "total")
_FIGURES = (*ERRORS, "lesion", "response", "share")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EstimatorComparison(Report):
    """Estimators side by side, as `compare_estimators` returns them.

    Attributes:
        rows: One for each scan and estimator, with their labels under "scan" and "estimator". By parameter
            there are these figures, and under "scatter_interval" and so on their 95% intervals:

            - "scatter", "bias" and "total": RMS errors over the ROI. They are fractions where the parameter
              has a CV, and else in its unit.
            - "lesion": the share of a small lesion's contrast that is kept.
            - "response": the share of a change in one voxel that stays in it. Blur lowers it.
            - "share": η over that of the bound, with the scatter divided by the response.

            There are also "eta", "bound_scatter" and "bound_eta"; "method" and "runs", the runs or draws that
            count; "failed" and "not_converged"; "seconds" for a slice, once it is compiled; "setup_seconds";
            "smoothness"; and "pipeline", with its rank and weight.
        pipelines: For each row, the `Pipeline` that was used, or None.
        finer: By the label of each scan, the grid that was simulated on, or None for its own.
        warnings: Why the figures may not hold. `status` has their kinds.
    """

    rows: tuple[Record, ...]
    pipelines: tuple[Pipeline | None, ...]
    finer: dict[str, tuple[int, ...] | None]
    warnings: tuple[str, ...]
    _parameters: dict[str, Parameter]

    def _numbers(self) -> Record:
        return {"results": list(self.rows), "finer": self.finer}

    def _heading(self) -> list[str]:
        grids = " or ".join(dict.fromkeys(shape_text(grid) for grid in self.finer.values() if grid))
        times = {row["scan"]: row["scan_time_s"] for row in self.rows}
        return [
            "Estimators under the same noise: RMS errors over the ROI, ± half their 95% intervals",
            *(f"{label}: scan time {duration(seconds)}" for label, seconds in times.items()),
            f"Simulated on {grids}, so the bias of all holds the ringing and blur of the matrix itself"
            if grids
            else "Simulated on the matrix itself, where no edge rings",
            f"The lesion has {LESION_SIDE}×{LESION_SIDE} voxels and {LESION_CONTRAST:.0%} contrast. η counts "
            "the scatter at the bound's sharpness.",
        ]

    def _tables(self) -> list[Table]:
        names = ["scan"] * (len(self.finer) > 1) + ["estimator"]
        tables: list[Table] = []
        for name, parameter in self._parameters.items():
            scale, unit = (100, "%") if parameter.log else (1, "")
            title = name if parameter.log or not parameter.unit else f"{name} ({parameter.unit})"
            header = [
                f"{title}: {names[0]}",
                *names[1:],
                "scatter",
                "bias",
                "total",
                "lesion kept",
                "η over the bound",
            ]
            rows = [
                [
                    *map(row.get, names),
                    *(_with_interval(row, kind, name, scale, unit) for kind in ERRORS),
                    _with_interval(row, "lesion", name, 100, "%"),
                    _with_interval(row, "share", name, 1, ""),
                ]
                for row in self.rows
                if name in row["total"]
            ]
            tables.append([header, *rows])
        work: list[list[object]] = [[*names, "rank", "weight", "scatter from", "failed", "s for a slice"]]
        for row in self.rows:
            settings = row["pipeline"] or {"rank": None, "weight": row["smoothness"]}
            count = f"{row['runs']} {'draws' if row['method'] == LINEARISED else 'runs'}"
            numbers = [
                None if value is None else f"{value:.3g}" for value in (settings["weight"], row["seconds"])
            ]
            work.append(
                [*map(row.get, names), settings["rank"], numbers[0], count, row["failed"], numbers[1]]
            )
        return [*tables, work]


def _with_interval(row: Record, kind: str, name: str, scale: float, unit: str) -> str | None:
    value, (low, high) = scale * row[kind][name], row[f"{kind}_interval"][name]
    if np.isnan(value):
        return None
    digits = int(np.clip(2 - np.floor(np.log10(abs(value) or 1)), 0, 3))
    return f"{value:.{digits}f}" + f" ± {scale * (high - low) / 2:.{digits}f}" * bool(high >= low) + unit


def compare_estimators(
    scans: Scan | Mapping[str, Scan],
    estimators: Iterable[AnyEstimator] | Mapping[str, AnyEstimator] = _USUAL_ESTIMATORS,
    *,
    runs: int = USUAL_RUNS,
    tolerance: float = USUAL_TOLERANCE,
    finer: int | Tissue | None = USUAL_FINER,
    smoothness: Smoothness = None,
    linearise: bool = True,
    key: Seed = 0,
    compress: bool = True,
) -> EstimatorComparison:
    """Score reconstructions against the truth and against the bound, all under the same noise.

    Args:
        scans: One, or several by label: any patterns, accelerations and sequences. Of a volume, four
            slices are taken, spread over the ROI.
        estimators: A list, or a dictionary by label. Each is a name: "tissue", "map", "smoothed", "subspace",
            "llr" or "sense"; a `Pipeline`; or a function `f(kspace, coils, mask, sigma)`. That gets a slice
            as `reconstruct` does, and returns maps by name, in their units. `io.program_estimator` makes one
            of an outside program. A run in which it fails, or gives NaN in the ROI, is counted and left out.
        runs: The most that each estimator gets.
        tolerance: Runs stop once half the 95% intervals of scatter and total error are this share of them.
        finer: As in `monte_carlo`. None simulates on the matrix itself. An `Encoding` has no finer grid.
        smoothness: The weight of "smoothed", which is "tissue" with the spatial prior. By default "auto".
        linearise: Take the scatter of a pipeline or a JAX function from linearised draws, if those agree with
            two real runs.
        key: A JAX key or an integer seed.
        compress: As in `reconstruct`.

    Returns:
        A row for each scan and estimator. Print it for a table, or draw it with `plots.estimator_bars`.

    Raises:
        InputError: If a function returns something other than maps of the slice's shape, or all runs fail.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    labelled = {sampling_label(scans): scans} if isinstance(scans, Scan) else dict(scans)
    named = labelled_estimators(estimators)
    require_count("runs", runs, FEWEST_RUNS, _MAX_RUNS)
    require_positive("tolerance", tolerance)
    if not labelled:
        raise InputError("There is nothing to compare. Give at least one scan.")
    if smoothness is not None and not any(map(is_smoothed, named.values())):
        raise InputError(f"smoothness is the weight of the estimator {SMOOTHED}. Add that, or leave it out.")

    notes: list[str] = []
    parameters: dict[str, Parameter] = {}
    rows, pipelines, grids = [], [], {}
    with progress("Comparing", len(labelled) * len(named)) as advance:
        for label, scan in labelled.items():
            scan = with_compress(scan, compress)
            noisy = noisy_scans(scan, finer, key)
            grids[label] = None if noisy.fine_truth is None else noisy.fine_truth.shape[-3:-1]
            parameters |= {parameter.name: parameter for _, parameter in scan.roles.reported}
            bound = evaluate_on_grid(
                scan_on(noisy.given, "full"), float(np.clip(tolerance, 0.01, USUAL_TOLERANCE)), key=key
            )
            bound_sd = np.sqrt(bound.variance[bound.roi].mean(0))[[index for index, _ in scan.roles.reported]]
            changes, prefix = Changes(noisy, bound_sd), f"{label}: " * (len(labelled) > 1)
            notes += [
                Caveat(prefix + text, getattr(text, "status", Status.CHECK_INPUT)) for text in bound.warnings
            ]
            for name, estimator in named.items():
                advance.description = f"Comparing {name} on {label}"
                began = time.perf_counter()
                trials = Trials(ready(noisy, estimator, smoothness))
                row = {"scan": label, "estimator": name, "setup_seconds": time.perf_counter() - began}
                found = score(trials, changes, runs, tolerance, linearise)
                rows.append(row | _row(trials, found, bound, bound_sd))
                pipelines.append(trials.runner.pipeline)
                notes += _notes(prefix + name, trials, found, tolerance)
                advance(len(rows), len(labelled) * len(named))
    if not any(row["runs"] for row in rows):
        raise InputError(" ".join(text for text in notes if getattr(text, "status", None) == Status.FAILED))
    result = EstimatorComparison(
        tuple(rows), tuple(pipelines), grids, tuple(dict.fromkeys(notes)), parameters
    )
    issue_warnings(result)
    return result


def labelled_estimators(
    estimators: Iterable[AnyEstimator] | Mapping[str, AnyEstimator],
) -> dict[str, AnyEstimator]:
    if isinstance(estimators, str | Pipeline) or callable(estimators):
        estimators = [estimators]
    if isinstance(estimators, Mapping):
        pairs = list(estimators.items())
    else:
        pairs = [(str(one) if isinstance(one, Pipeline) else name_of(one), one) for one in estimators]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Give at least one estimator, and each a label of its own: {'label': estimator, …}.")
    for _, one in pairs:
        if name_of(one) == one:
            require_choice("estimator", one, BUILT_IN)
    return dict(pairs)


def is_smoothed(estimator: AnyEstimator) -> bool:
    return isinstance(estimator, str) and estimator == SMOOTHED


def noisy_scans(scan: Scan, finer: int | Tissue | None, key: Seed) -> NoisyScans:
    """Of a volume, a few slices stand for all."""
    if len(with_roi := roi_slices(scan)) > MOST_SLICES:
        scan, middles = copy.copy(scan), (np.arange(MOST_SLICES) + 0.5) * len(with_roi) / MOST_SLICES
        is_kept = np.isin(np.arange(len(scan.roi)), with_roi[middles.astype(int)])
        scan.roi = scan.roi & is_kept[:, None, None]
    if finer == USUAL_FINER and isinstance(scan.mask, Encoding):
        finer = None
    return NoisyScans(scan, key, None if finer is None else finer_maps(scan, finer))


def ready(noisy: NoisyScans, estimator: AnyEstimator, smoothness: Smoothness = None) -> Runner:
    if not is_smoothed(estimator):
        return runner_for(noisy, estimator)
    smoothing = smoothing_of(
        "auto" if smoothness is None else smoothness, noisy.scan.model, noisy.scan.voxel_mm
    )
    return MapRunner(noisy, Estimator(TISSUE_ESTIMATOR, smoothing=smoothing))


def _row(trials: Trials, found: Score | None, bound: Evaluation, bound_sd: np.ndarray) -> Record:
    names = [parameter.name for _, parameter in bound.scan.roles.reported]
    figures = dict.fromkeys(_FIGURES, Figure(*np.full((3, len(names)), np.nan)))
    if found:
        # Zero-filling blurs the bound too.
        sharpness = Figure(*np.maximum(np.array(found.response) / bound.resolution["kspace_share"], 0))
        scatter = found.split.scatter
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (bound_sd * sharpness.value / scatter.value) ** 2
            parts = ((one.high - one.low) / (2 * one.value) for one in (scatter, sharpness))
            ends = [(bound.eta_interval or {}).get(name, (1.0, 1.0)) for name in names]
            of_the_bound = np.nan_to_num([(high - low) / (high + low) for low, high in ends])
            half = share * np.hypot(2 * np.hypot(*parts), of_the_bound)
        figures = found.split._asdict() | {"lesion": found.lesion, "response": found.response}
        figures["share"] = Figure(share, np.maximum(share - half, 0), share + half)
    row: Record = {}
    for kind, figure in figures.items():
        row[kind] = dict(zip(names, figure.value.tolist(), strict=True))
        row[f"{kind}_interval"] = dict(
            zip(names, zip(*np.array(figure[1:]).tolist(), strict=True), strict=True)
        )
    return row | {
        "eta": {name: eta * row["share"][name] for name, eta in bound.eta.items()},
        "bound_eta": bound.eta,
        "bound_scatter": dict(zip(names, bound_sd.tolist(), strict=True)),
        "acceleration": float(as_sampling(bound.scan.mask).acceleration),
        "scan_time_s": bound.scan_time_s,
        "method": found and found.method,
        "runs": found.runs if found else 0,
        "failed": len(trials.failures),
        "not_converged": trials.not_converged,
        "seconds": found and found.seconds,
        "pipeline": pipeline_record(trials.runner.pipeline),
        "smoothness": trials.smoothness,
    }


def _notes(label: str, trials: Trials, found: Score | None, tolerance: float) -> list[str]:
    notes: list[str] = []
    if trials.failures:
        rest = "and those are left out" if found else "which leaves too few to score"
        text = f"{label} failed in {len(trials.failures)} run(s), {rest}. First failure: {trials.failures[0]}"
        notes.append(Caveat(text, Status.FAILED))
    if trials.not_converged:
        text = f"{label} did not converge in {trials.not_converged} run(s), which count all the same."
        notes.append(Caveat(text, Status.NOT_CONVERGED))
    if found and (width := found.split.scatter.relative_width) > tolerance:
        text = f"The scatter of {label} is known only to {width:.0%}. Allow more runs."
        notes.append(Caveat(text, Status.NOT_CONVERGED))
    return notes
