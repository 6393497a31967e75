"""Estimators side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..checks import require_choice
from ..errors import InputError
from ..report import with_unit
from ..workflows.validation.estimator_comparison import EstimatorComparison
from .canvas import literal, new_axes

_ERROR_COLOURS = {"scatter": "#0072B2", "bias": "#D55E00", "total": "#333333"}
_BARS = "#999999"
# Errors that span more than this factor get a logarithmic axis.
_WIDE = 30


def estimator_bars(
    comparison: EstimatorComparison, parameter: str, axes: Sequence[Axes] | np.ndarray | None = None
) -> list[Axes]:
    """Each estimator's errors, the lesion contrast that it keeps, its η and its time, with 95% intervals.

    Args:
        comparison: What `compare_estimators` returns.
        parameter: Its name, such as "T1".
        axes: Four to draw on; by default new ones.

    Returns:
        The axes.
    """
    require_choice("parameter", parameter, comparison._parameters)
    if len(axes := new_axes(4) if axes is None else list(axes)) != 4:
        raise InputError(f"This figure takes four axes, but got {len(axes)}.")
    rows = [row for row in comparison.rows if parameter in row["total"]]
    about, places = comparison._parameters[parameter], np.arange(len(rows))

    def values(kind: str, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """With the lengths of their error bars."""
        value = scale * np.array([row[kind][parameter] for row in rows])
        ends = scale * np.array([row[f"{kind}_interval"][parameter] for row in rows]).T
        return value, np.abs(ends - value)

    errors, lesion, share, seconds = axes
    scale = 100 if about.log else 1
    for shift, (kind, colour) in zip((-0.22, 0, 0.22), _ERROR_COLOURS.items(), strict=True):
        value, bars = values(kind, scale)
        errors.errorbar(value, places + shift, xerr=bars, fmt="o", markersize=4, color=colour, label=kind)
    bound = scale * np.array([row["bound_scatter"][parameter] for row in rows])
    errors.plot(bound, places - 0.22, "|", markersize=11, color=_ERROR_COLOURS["scatter"], label="bound")
    if (
        np.nanmax([0, *values("total", scale)[0]])
        > _WIDE * np.nanmin([np.inf, *values("scatter", scale)[0]])
        > 0
    ):
        errors.set_xscale("log")
        errors.xaxis.set_major_formatter("{x:g}")
    else:
        errors.set_xlim(left=0)
    errors.set_xlabel(literal(with_unit(f"RMS error of {parameter}", "%" if about.log else about.unit)))
    errors.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        columnspacing=0.6,
        handletextpad=0,
    )
    for ax, kind, whole, label in (
        (lesion, "lesion", 100, "lesion contrast kept (%)"),
        (share, "share", 1, "η over the bound"),
    ):
        value, bars = values(kind, whole)
        ax.barh(places, value, 0.55, xerr=bars, color=_BARS, capsize=2)
        ax.axvline(whole, color="black", linewidth=0.6)
        # The interval of a useless estimator can be any size.
        ax.set(xlabel=label, xlim=(0, 1.15 * np.nanmax([whole, *np.minimum(value, 3 * whole)])))
    times = [row["seconds"] or np.nan for row in rows]
    seconds.bar_label(seconds.barh(places, times, 0.55, color=_BARS), fmt="%.2g", padding=2, fontsize="small")
    seconds.set_xlabel("time for a slice (s)")
    seconds.margins(x=0.15)
    has_scans = len({row["scan"] for row in comparison.rows}) > 1
    labels = [literal(f"{row['scan']}: " * has_scans + row["estimator"]) for row in rows]
    for ax in axes:
        ax.set_yticks(places, labels if ax is errors else [""] * len(rows))
        ax.set_ylim(len(rows) - 0.5, -0.5)
    return axes
