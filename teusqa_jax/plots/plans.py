"""The figures of a plan's report."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ..design.study.result import Plan
from ..report import with_unit
from .canvas import add_conditions, conditions_text, literal
from .errors import NOISE_COLOUR, SYSTEMATIC_COLOUR
from .images import draw_map, map_range

_WIDTH = 7.2


def error_figure(plan: Plan) -> Figure | None:
    """For each parameter, the noise and the systematic error of each candidate in each region."""
    asked = plan._question
    bars = [(row, region) for row in plan.rows for region in row["regions"]]
    if not (bars and asked.how.has_level):
        return None
    figure, places = Figure((_WIDTH, 1.5 + 0.3 * len(bars)), layout="constrained"), np.arange(len(bars))
    axes = figure.subplots(1, len(asked.parameters), sharey=True, squeeze=False)[0]
    for ax, (name, parameter) in zip(axes, asked.parameters.items(), strict=True):
        scale, unit = (100, "%") if parameter.log else (1, parameter.unit)
        noise, systematic, total = (
            scale * np.array([row["regions"][region].get(name, {}).get(kind, np.nan) for row, region in bars])
            for kind in ("noise", "systematic", "total")
        )
        ax.barh(places - 0.18, noise, 0.36, color=NOISE_COLOUR, label="noise")
        ax.barh(places + 0.18, systematic, 0.36, color=SYSTEMATIC_COLOUR, label="systematic")
        ax.plot(total, places, "D", color="black", markersize=4, label="total")
        if name in asked.targets:
            ax.axvline(
                scale * asked.targets[name], color="black", linestyle="--", linewidth=0.9, label="target"
            )
        ax.set(xlabel=literal(with_unit(f"error of {name}", unit)), xlim=(0, None))
    axes[0].set_yticks(
        places, [literal(f"{row['candidate']}: {region}") for row, region in bars], fontsize="small"
    )
    axes[0].set_ylim(len(bars) - 0.5, -0.5)
    entries = {
        label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside upper right", ncols=4, frameon=False, fontsize="small"
    )
    add_conditions(
        figure, conditions_text(asked.voxel_mm, asked.noise, [row["scan_time_s"] for row, _ in bars])
    )
    return figure


def map_figures(plan: Plan) -> Iterator[tuple[str, Figure]]:
    """For each candidate, the true maps beside the simulated ones. All share their colour scales."""
    asked, limits = plan._question, dict[str, tuple[float, float]]()
    for row in (row for row in plan.rows if row["candidate"] in plan.maps):
        label, scan = row["candidate"], plan.scans[row["candidate"]]
        aspect = scan.voxel_mm[0] / scan.voxel_mm[1]
        count = len(plan.maps[label])
        columns, rows = min(2 * count, 4), -(-count // 2)
        height = min(1.45 * aspect * scan.plane[0] / scan.plane[1], 2.6) * (1.5 if count == 1 else 1)
        figure = Figure((_WIDTH, 0.85 + rows * height), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
        for name, found in plan.maps[label].items():
            truth = plan._true_maps[label][name]
            own = limits.setdefault(name, map_range(truth, name, None))
            for title, values, has_bar in ((f"true {name}", truth, False), (label, found, True)):
                ax = draw_map(axes.pop(0), values, name, asked.parameters[name].unit, own, aspect, has_bar)
                ax.set_title(literal(title if len(title) < 24 else f"…{title[-22:]}"), fontsize="medium")
        for ax in axes:
            ax.remove()
        add_conditions(figure, conditions_text(row["voxel_mm"], asked.noise, [row["scan_time_s"]]))
        yield label, figure
