"""Masks and trajectories."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Wedge

from ..checks import require_count
from ..report import Record
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.patterns.regions import centre_slices
from ..sampling.trajectory import Trajectory, positions_with_gaps
from .canvas import axes_or_new, colour_bar


def pattern_pies(mask: AnySampling, size: tuple[int, int] = (8, 8), ax: Axes | None = None) -> Axes:
    """The centre of a mask as the paper's pies: one slice of constant area per readout, coloured by contrast.

    Args:
        mask: (Q, N1, N2). Of a `Trajectory`, this draws `trajectory_lines`.
        size: How much of the centre to show, in lines.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    if isinstance(mask, Trajectory):
        return trajectory_lines(mask, ax=ax)
    ax, sampled = axes_or_new(ax), as_sampling(mask).gridded() > 0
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


def pattern_density(mask: AnySampling, ax: Axes | None = None) -> Axes:
    """How many readouts each k-space position gets over the whole scan.

    Args:
        mask: (Q, N1, N2); or a `Trajectory`, whose weights count at their nearest lines, on a logarithmic
            scale.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    ax, counts = axes_or_new(ax), np.sum(as_sampling(mask).gridded(), 0, dtype=float)
    # Spokes crowd at the centre, which would leave the rest black.
    scale = LogNorm(counts.max() / 300, clip=True) if isinstance(mask, Trajectory) else Normalize(0)
    image = ax.imshow(
        counts,
        norm=scale,
        cmap="gray",
        interpolation="nearest",
        aspect="auto" if 1 in counts.shape else "equal",
    )
    ax.set(xlabel="k2 (line)", ylabel="k1 (line)")
    colour_bar(ax, image, "readouts")
    return ax


def trajectory_lines(trajectory: Trajectory, contrasts: int = 3, ax: Axes | None = None) -> Axes:
    """The readouts of a trajectory's first few contrasts, each contrast in a colour of its own.

    Args:
        trajectory: Such as `scan.mask` of a radial or spiral scan.
        contrasts: How many to draw.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    require_count("contrasts", contrasts)
    ax, (n1, n2) = axes_or_new(ax), trajectory.plane
    positions = positions_with_gaps(trajectory)[..., ::-1]
    # The first contrast is drawn last, and so lies on top.
    for contrast in reversed(range(min(contrasts, len(trajectory)))):
        style: Record = {
            "color": f"C{contrast}",
            "label": f"contrast {contrast}",
            "linewidth": 0.8 if contrast else 1.3,
        }
        if positions.shape[2] == 1:
            ax.plot(*positions[contrast, :, 0].T, ".", markersize=3, **style)
        else:
            ax.add_collection(
                LineCollection(list(positions[contrast]), alpha=0.6 if contrast else 1, **style)
            )
    ax.set(
        xlim=(-n2 / 2, n2 / 2),
        ylim=(n1 / 2, -n1 / 2),
        aspect="equal",
        xlabel="k2 (cycles)",
        ylabel="k1 (cycles)",
    )
    ax.legend(fontsize="small", loc="upper right", reverse=True)
    return ax
