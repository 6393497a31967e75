"""What the plot functions share."""

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable


def axes_or_new(ax: Axes | None) -> Axes:
    return new_axes(1)[0] if ax is None else ax


def new_axes(count: int) -> list[Axes]:
    # Only here does pyplot, with its global state and its choice of backend, come in.
    import matplotlib.pyplot as plt

    return list(plt.subplots(1, count, figsize=(4.8 * count, 4), layout="constrained", squeeze=False)[1][0])


def literal(text: str) -> str:
    """A user's text, such as a parameter's name, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def colour_bar(ax: Axes, mappable: ScalarMappable, label: str, extend: str = "neither") -> None:
    ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=literal(label), extend=extend)
