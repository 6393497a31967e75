"""Masks."""

import numpy as np
from jaxtyping import ArrayLike, Real
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Wedge

from ..patterns.regions import centre_slices
from .canvas import axes_or_new, colour_bar


def pattern_pies(
    mask: Real[ArrayLike, "Q N1 N2"], size: tuple[int, int] = (8, 8), ax: Axes | None = None
) -> Axes:
    """The centre of a mask as the paper's pies: one slice of constant area per readout, coloured by contrast.

    Args:
        mask: (Q, N1, N2).
        size: How much of the centre to show, in lines.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    ax, sampled = axes_or_new(ax), np.asarray(mask) > 0
    plane = sampled.shape[1:]
    rows, columns = centre_slices(plane, tuple(np.minimum(size, plane)))
    patch = sampled[:, rows, columns]
    wedges, contrasts, most = [], [], patch.sum(0).max()
    for i, j in np.argwhere(patch.any(0)):
        taken = np.flatnonzero(patch[:, i, j])
        angles = np.linspace(90, 450, len(taken) + 1)
        radius = 0.47 * np.sqrt(len(taken) / most)
        wedges += [
            Wedge((columns.start + j, rows.start + i), radius, *angles[n : n + 2]) for n in range(len(taken))
        ]
        contrasts += list(taken)
    pies = PatchCollection(
        wedges, cmap="turbo", linewidth=0, array=contrasts, clim=(0, max(len(sampled) - 1, 1))
    )
    ax.add_collection(pies)
    ax.set(xlim=(columns.start - 0.5, columns.stop - 0.5), ylim=(rows.stop - 0.5, rows.start - 0.5))
    ax.set(aspect="equal", xlabel="k2 (line)", ylabel="k1 (line)")
    ax.locator_params(integer=True, min_n_ticks=1)
    colour_bar(ax, pies, "contrast")
    return ax


def pattern_density(mask: Real[ArrayLike, "Q N1 N2"], ax: Axes | None = None) -> Axes:
    """How many readouts each k-space position gets over the whole scan.

    Args:
        mask: (Q, N1, N2).
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    ax, counts = axes_or_new(ax), np.sum(np.asarray(mask), 0, dtype=float)
    image = ax.imshow(
        counts, vmin=0, cmap="gray", interpolation="nearest", aspect="auto" if 1 in counts.shape else "equal"
    )
    ax.set(xlabel="k2 (line)", ylabel="k1 (line)")
    colour_bar(ax, image, "readouts")
    return ax
