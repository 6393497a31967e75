"""Comparisons of patterns, and of Monte Carlo with its prediction."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, ScalarFormatter

from ..checks import require_choice
from ..report import Record
from ..sampling.patterns.recipe import LABELS
from ..workflows.prediction.comparison import Comparison
from ..workflows.scan.scan import sampling_label
from ..workflows.validation.monte_carlo import MonteCarlo
from .canvas import axes_or_new, literal

# Okabe and Ito's colours, and a marker each, so that the curves differ without colour too.
_COLOURS = dict(
    zip(
        LABELS,
        ("#999999", "#0072B2", "#CC79A7", "#56B4E9", "#009E73", "#D55E00", "#E69F00", "#333333"),
        strict=True,
    )
)
_MARKERS = dict(zip(LABELS, "s^vDxo*p", strict=True))


def eta_curves(comparison: Comparison, parameter: str, ax: Axes | None = None) -> Axes:
    """η of one parameter against the achieved acceleration, with a curve for each pattern.

    Args:
        comparison: What `compare` returns.
        parameter: Its name, such as "T1".
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    require_choice("parameter", parameter, comparison.rows[0]["eta"])
    ax = _curves(comparison, lambda row: row["eta"][parameter], axes_or_new(ax))
    ax.set_ylabel(literal(f"η {parameter} (1/s), for the MAP estimator"))
    ax.set_ylim(bottom=0)
    return ax


def discrepancy_curves(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Discrepancy against the achieved acceleration, with a curve for each pattern.

    Args:
        comparison: What `compare` returns.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    ax = _curves(comparison, lambda row: row["discrepancy"], axes_or_new(ax))
    ax.set(ylabel="L2-star discrepancy", yscale="log")
    return ax


def _curves(comparison: Comparison, value: Callable[[Record], float], ax: Axes) -> Axes:
    for name in dict.fromkeys(row["pattern"] for row in comparison.rows):
        points = sorted(
            (row["acceleration"], value(row)) for row in comparison.rows if row["pattern"] == name
        )
        ax.plot(
            *np.transpose(points),
            color=_COLOURS[name],
            marker=_MARKERS[name],
            markersize=4,
            label=LABELS[name],
        )
    ax.set_xscale("log", base=2)
    ax.xaxis.set(major_formatter=ScalarFormatter(), minor_locator=NullLocator())
    ax.set_xlabel("acceleration R")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", ncols=2)
    return ax


def ratio_boxes(results: MonteCarlo | Sequence[MonteCarlo], parameter: str, ax: Axes | None = None) -> Axes:
    """Box plots over the ROI of η measured over η predicted, with the paper's band from 0.85 to 1.15.

    Args:
        results: What `monte_carlo` returns, or several such, with a box for each.
        parameter: Its name, such as "T1".
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    listed = [results] if isinstance(results, MonteCarlo) else list(results)
    require_choice("parameter", parameter, listed[0].ratios)
    patterns = [result.predicted.scan.pattern for result in listed]
    ax.axhspan(0.85, 1.15, color="0.92")
    ax.axhline(1, color="0.5", linewidth=0.8)
    drawn = ax.boxplot(
        [result.ratios[parameter] for result in listed],
        tick_labels=[sampling_label(result.predicted.scan) for result in listed],
        widths=0.6 if len(listed) > 2 else 0.3,
        showfliers=False,
        patch_artist=True,
        medianprops={"color": "black"},
    )
    for box, pattern in zip(drawn["boxes"], patterns, strict=True):
        box.set_facecolor(_COLOURS[pattern.name] if pattern else "white")
    if len(listed) > 4:
        ax.tick_params("x", labelrotation=90, labelsize="small")
    ax.set(ylim=(0, 2), ylabel=literal(f"{parameter}: η measured / η predicted"))
    return ax
