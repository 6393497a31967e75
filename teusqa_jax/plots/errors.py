"""Bars of error: by its source, and by sequence."""

import numpy as np
from matplotlib.axes import Axes

from ..checks import require_choice
from ..errors import InputError
from ..report import with_unit
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.prediction.sequences import SequenceComparison
from .canvas import axes_or_new, literal

NOISE_COLOUR, SYSTEMATIC_COLOUR, _MARKS = "#0072B2", "#D55E00", "#333333"


def error_budget(evaluation: Evaluation, parameter: str, ax: Axes | None = None) -> Axes:
    """A parameter's mean error for each mismatch, against the band of ± one SD of noise.

    Args:
        evaluation: What `evaluate` returns when it is given mismatches.
        parameter: Its name, such as "T2".
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    if not evaluation.budget:
        raise InputError("The evaluation has no error budget. Give evaluate a mismatch, such as {'B1': 0.8}.")
    require_choice("parameter", parameter, evaluation.cv | evaluation.sd)
    ax, errors = axes_or_new(ax), [by_name[parameter] for by_name in evaluation.budget.values()]
    units = {p.name: p.unit for p in evaluation.scan.model.parameters}
    scale, unit = (100, "%") if parameter in evaluation.cv else (1, units[parameter])
    keys = "mean", "mean_without_aliasing", "rms", "noise"
    mean, unaliased, rms, noise = (scale * np.array([error[key] for error in errors]) for key in keys)
    ax.axvspan(-noise[0], noise[0], color=NOISE_COLOUR, alpha=0.25, linewidth=0, label="noise, ± 1 SD")
    rows = np.arange(len(errors))
    ax.barh(rows, mean, 0.55, color=SYSTEMATIC_COLOUR, label="mean error")
    spread = np.sqrt(np.maximum(rms**2 - mean**2, 0))
    ax.errorbar(mean, rows, xerr=spread, fmt="none", color=_MARKS, capsize=4, label="its SD over the ROI")
    ax.plot(unaliased, rows, "D", color=_MARKS, markerfacecolor="white", label="mean without aliasing")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, map(literal, evaluation.budget))
    ax.set_ylim(len(errors) - 0.4, -0.6)
    ax.use_sticky_edges = False
    ax.set_xlabel(literal(with_unit(f"error of {parameter}", unit)))
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small", columnspacing=1
    )
    return ax


def sequence_bars(comparison: SequenceComparison, parameter: str, ax: Axes | None = None) -> Axes:
    """The CV of a parameter for each sequence that maps it, and its total error at the worst mismatch.

    Args:
        comparison: What `compare_sequences` returns.
        parameter: Its name, such as "T1".
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    require_choice("parameter", parameter, {name for row in comparison.rows for name in row["cv"]})
    ax = axes_or_new(ax)
    rows = sorted(
        (row for row in comparison.rows if parameter in row["cv"]),
        key=lambda row: np.nan_to_num(row["cv"][parameter], nan=np.inf),
    )
    cv = [100 * row["cv"][parameter] for row in rows]
    has_budget, places = any(row["budget"] for row in rows), np.arange(len(rows))
    height = 0.38 if has_budget else 0.6
    bars = ax.barh(places - has_budget * height / 2, cv, height, color=NOISE_COLOUR, label="noise")
    ax.bar_label(bars, fmt="%.3g", padding=2, fontsize="small")
    if has_budget:
        totals = [
            max([noise, *(100 * by_name[parameter]["total"] for by_name in row["budget"].values())])
            for row, noise in zip(rows, cv, strict=True)
        ]
        bars = ax.barh(
            places + height / 2, totals, height, color=SYSTEMATIC_COLOUR, label="with the worst mismatch"
        )
        ax.bar_label(bars, fmt="%.3g", padding=2, fontsize="small")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    names = [
        f"{row['sequence']}{'' if row['is_sound'] else ' *'}\n{row['scan_time_s'] / 60:.1f} min"
        for row in rows
    ]
    ax.set_yticks(places, map(literal, names))
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.margins(x=0.12)
    ax.set_xlabel(literal(f"{'error' if has_budget else 'CV'} of {parameter} (%)"))
    return ax
