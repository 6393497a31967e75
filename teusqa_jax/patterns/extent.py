"""The part of k-space that a scan reaches, which sets the resolution that it really has.

Gaps between the lines are left on purpose, for the coils and the other contrasts to fill in. What lies
beyond the outermost lines is different: corners outside an ellipse, a reduced phase resolution, the missing
side of partial Fourier. Scanners fill that with zeros.
"""

import math

import numpy as np
from jaxtyping import Bool, Real

from ..report import Record, percent

# The hull of n random points misses about 2.7·ln n points' worth of a rectangle. Twice that is no chance.
_BEYOND_CHANCE = 6


def beyond_the_lines(mask: Real[np.ndarray, "Q N1 N2"]) -> Bool[np.ndarray, "N1 N2"] | None:
    """Where k-space lies outside the hull of all contrasts' lines, or None if they reach all of it."""
    sampled = np.any(np.asarray(mask) > 0, 0)
    if not sampled.any() or sampled[[0, 0, -1, -1], [0, -1, 0, -1]].all():
        return None
    from scipy import ndimage

    rows, columns = np.flatnonzero(sampled.any(1)), np.flatnonzero(sampled.any(0))
    is_a_grid = sampled.sum() == len(rows) * len(columns)
    hull = np.zeros_like(sampled)
    hull[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = True
    if not is_a_grid:
        hull &= _convex_hull(sampled)
    # A lattice stops up to a step short of each edge. K-space wraps around, so that is one more of its gaps.
    steps = [
        np.diff(used).max() if len(used) > 1 else size
        for used, size in zip((rows, columns), hull.shape, strict=True)
    ]
    window = [2 * int(step) - 1 for step in steps]
    reached = ndimage.grey_closing(hull, size=window, mode="wrap")
    # Were the rest sampled like the hull, this is minus the logarithm of the chance that it stays empty.
    surprise = -math.log1p(-sampled.sum() / (hull.sum() + 1)) * np.sum(~reached)
    is_deliberate = ~reached.all() if is_a_grid else surprise > _BEYOND_CHANCE * math.log(sampled.sum())
    return ~reached if is_deliberate else None


def _convex_hull(points: Bool[np.ndarray, "N1 N2"]) -> Bool[np.ndarray, "N1 N2"]:
    from scipy.spatial import ConvexHull, QhullError

    try:
        faces = ConvexHull(np.argwhere(points)).equations
    except QhullError:
        # The points lie on one line.
        return np.ones_like(points)
    k1, k2 = np.ogrid[: points.shape[0], : points.shape[1]]
    inside = np.ones_like(points)
    for normal_1, normal_2, offset in faces:
        inside &= normal_1 * k1 + normal_2 * k2 + offset < 1e-9
    return inside


def resolution(filled: Bool[np.ndarray, "N1 N2"] | None, readout_share: float | None = None) -> Record:
    """The share of k-space that was acquired: in all, and along each axis, the readout first if given."""
    reached = np.ones((1, 1), bool) if filled is None else ~filled
    readout = [] if readout_share is None else [readout_share]
    return {
        "kspace_share": float(reached.mean()) * math.prod(readout),
        "axis_share": [*readout, float(reached.any(1).mean()), float(reached.any(0).mean())],
    }


def resolution_lines(acquired: Record) -> list[str]:
    """`resolution` in words, unless it is the nominal one."""
    share = acquired["kspace_share"]
    axes = " × ".join(str(percent(part)) for part in acquired["axis_share"])
    text = (
        f"Resolution: the lines reach {percent(share)} of k-space ({axes} along the axes), and the rest is "
        f"filled with zeros. One resolved element has the volume of {1 / share:.2f} voxels.\nThat blur "
        "lowers the noise and adds bias, so compare only with scans of the same resolution."
    )
    return [text] if share < 1 else []
