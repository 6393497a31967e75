"""What the plot functions share."""

import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ..report import minutes_text
from ..workflows.scan.reference import voxel_text


def axes_or_new(ax: Axes | None) -> Axes:
    return new_axes(1)[0] if ax is None else ax


def new_axes(count: int) -> list[Axes]:
    # Only here does pyplot, with its global state and its choice of backend, come in.
    import matplotlib.pyplot as plt

    return list(plt.subplots(1, count, figsize=(4.8 * count, 4), layout="constrained", squeeze=False)[1][0])


def literal(text: str) -> str:
    """A user's text, such as a parameter's name, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def conditions_text(
    voxel_mm: Sequence[float] | None, noise: str, seconds: Sequence[float] | None, after_time: str = ""
) -> str:
    """What every figure states: the voxel size, the noise level, and the scan time or its range."""
    voxel, time = f"Voxels of {voxel_text(voxel_mm)}" if voxel_mm else "Voxel size not stated", "not stated"
    if seconds:
        time = " to ".join(dict.fromkeys(map(minutes_text, (min(seconds), max(seconds))))) + after_time
    return f"{voxel}; scan time {time}; noise: {noise.rstrip('.')}"


def add_conditions(figure: Figure, text: str) -> None:
    """Below all axes."""
    lines = textwrap.wrap(text, int(15 * figure.get_figwidth()))
    figure.supxlabel(literal("\n".join(lines)), fontsize="small", color="0.25")


def colour_bar(ax: Axes, mappable: ScalarMappable, label: str, extend: str = "neither") -> None:
    ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=literal(label), extend=extend)
