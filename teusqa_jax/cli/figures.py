"""The figure files that commands write. Matplotlib is loaded only if one is."""

from collections.abc import Mapping, Sequence

import numpy as np

import teusqa_jax as tq

from ..models.base import SignalModel
from ..sampling.kinds import as_sampling
from ..workflows.prediction.comparison import Comparison
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.scan.scan import noise_text, sampling_label, scanned_sides_mm
from ..workflows.validation.monte_carlo import MonteCarlo
from .outputs import NO_NOISE, Conditions, OutputOptions


def conditions_of(scans: Sequence[tq.Scan], noise: str | None = None) -> Conditions:
    """Of scans of one subject."""
    levels = noise or " or ".join(dict.fromkeys(noise_text(scan) for scan in scans))
    return Conditions(scanned_sides_mm(scans[0]), levels, [scan.scan_time_s for scan in scans])


def pattern(output: OutputOptions, mask: np.ndarray | tq.Trajectory, conditions: Conditions) -> None:
    with output.figure("pattern.png", conditions, 2) as ((pies, density),):
        tq.plots.pattern_pies(mask, ax=pies).set_title(
            "The first contrasts" if isinstance(mask, tq.Trajectory) else "Centre of k-space"
        )
        tq.plots.pattern_density(mask, density).set_title(
            f"Whole scan, R = {as_sampling(mask).acceleration:.3g}"
        )


def shot(output: OutputOptions, playback: tq.Playback) -> None:
    with output.figure(
        "shot.png", Conditions(playback.voxel_mm, NO_NOISE, [playback.scan_time_s]), 2, width=5.5
    ) as (axes,):
        tq.plots.shot_diagram(playback, axes)


def prediction(output: OutputOptions, result: Evaluation) -> None:
    scan = result.scan
    units = {parameter.name: parameter.unit for parameter in scan.model.parameters}
    if not result.cv or np.isnan(result.variance).all():
        return
    with output.figure("cv.png", conditions_of([result.scan]), len(result.cv), 2) as axes:
        axes[0, 0].figure.suptitle(f"{type(scan.model).__name__}, {sampling_label(scan)}")
        for name, (above, below) in zip(result.cv, axes.T, strict=True):
            tq.plots.parameter_map(
                scan.model.to_maps(scan.theta)[name], name, above, unit=units[name], where=scan.tissue.extent
            )
            tq.plots.cv_map(result, name, below).set_title(f"η = {result.eta[name]:.4g} /s in the red ROI")


def budget(output: OutputOptions, result: Evaluation) -> None:
    if result.budget and (parameters := [*result.cv, *result.sd]):
        with output.figure("budget.png", conditions_of([result.scan]), len(parameters)) as (axes,):
            for parameter, ax in zip(parameters, axes, strict=True):
                tq.plots.error_budget(result, parameter, ax)


def smoothed(output: OutputOptions, result: Evaluation) -> None:
    if parameters := list(result.smoothed_maps):
        with output.figure("smoothed.png", conditions_of([result.scan]), 3, len(parameters)) as rows:
            for parameter, axes in zip(parameters, rows, strict=True):
                tq.plots.smoothed_maps(result, parameter, axes)


def sequences(output: OutputOptions, result: tq.SequenceComparison) -> None:
    if parameters := list(dict.fromkeys(name for row in result.rows for name in row["cv"])):
        with output.figure(
            "comparison.png", conditions_of(list(result.scans.values()), result._noise), len(parameters)
        ) as (axes,):
            for parameter, ax in zip(parameters, axes, strict=True):
                tq.plots.sequence_bars(result, parameter, ax)


def estimators(output: OutputOptions, result: tq.EstimatorComparison, conditions: Conditions) -> None:
    parameters = list(dict.fromkeys(name for row in result.rows for name in row["total"]))
    height = max(3.0, 1.2 + 0.45 * len(result.rows))
    with output.figure("comparison.png", conditions, 4, len(parameters), width=3.6, height=height) as rows:
        for parameter, axes in zip(parameters, rows, strict=True):
            tq.plots.estimator_bars(result, parameter, axes)


def comparison(output: OutputOptions, result: Comparison, name: str = "comparison.png") -> None:
    parameters = list(result.rows[0]["eta"])
    first, seconds = result.rows[0], [row["scan_time_s"] for row in result.rows]
    conditions = Conditions(first.get("voxel_mm"), first.get("noise", f"σ = {first['sigma']:.4g}"), seconds)
    with output.figure(name, conditions, len(parameters) + 1) as (axes,):
        for parameter, ax in zip(parameters, axes, strict=False):
            tq.plots.eta_curves(result, parameter, ax)
        tq.plots.discrepancy_curves(result, axes[-1])


def ratios(output: OutputOptions, results: Sequence[MonteCarlo], name: str = "ratios.png") -> None:
    if not (parameters := list(results[0].ratios)):
        return
    shape = (1, len(parameters)) if len(results) > 8 else (len(parameters), 1)
    conditions = conditions_of([one.predicted.scan for one in results])
    with output.figure(name, conditions, *shape, width=max(4.6, 0.2 * len(results))) as axes:
        for parameter, ax in zip(parameters, axes.ravel(), strict=True):
            tq.plots.ratio_boxes(results, parameter, ax)


def maps(
    output: OutputOptions,
    model: SignalModel,
    values: Mapping[str, np.ndarray],
    where: np.ndarray,
    conditions: Conditions,
    voxel_mm: Sequence[float] = (1, 1, 1),
    labels: Sequence[str] = ("FE", "N1", "N2"),
) -> None:
    """Three planes of a volume, or the one plane of a slice."""
    units = {parameter.name: parameter.unit for parameter in model.parameters}
    if sum(size > 1 for size in where.shape) == 3:
        with output.figure("maps.png", conditions, 3, len(values)) as rows:
            for (name, volume), axes in zip(values.items(), rows, strict=True):
                tq.plots.three_planes(
                    volume, name, axes, unit=units.get(name), where=where, voxel_mm=voxel_mm, labels=labels
                )
        return
    shape = (*(size for size in where.shape if size > 1), 1, 1)[:2]
    with output.figure("maps.png", conditions, len(values)) as (axes,):
        for (name, plane), ax in zip(values.items(), axes, strict=True):
            tq.plots.parameter_map(
                plane.reshape(shape), name, ax, unit=units.get(name), where=where.reshape(shape)
            )
