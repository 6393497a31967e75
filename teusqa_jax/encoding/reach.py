"""The part of k-space that a scan reaches, which sets the resolution that it really has.

Gaps between the lines are left on purpose, for the coils and the other contrasts to fill in. What lies
beyond the outermost lines is different: corners outside an ellipse or a radial scan, a reduced phase
resolution, the missing side of partial Fourier. Scanners fill that with zeros.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Real

from ..checks import namespace

# The hull of n random points misses about 2.7·ln n points' worth of a rectangle. Twice that is no chance.
_BEYOND_CHANCE = 6
# A polygon with so many sides is within 0.04 lines of a circle with a radius of 128.
_DIRECTIONS = 128
# In lines: a sample this near still tells a line's value.
_WITHIN_REACH = 0.25
# Readouts of one length make a disc if they reach this share of it in every direction.
_ROUND = 0.9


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


def beyond_the_samples(
    positions: Float[np.ndarray, "Q L M 2"], weights: Float[np.ndarray, "Q L M"], plane: tuple[int, int]
) -> Bool[np.ndarray, "N1 N2"] | None:
    """The same for a trajectory. Under a transform it is never None.

    Spokes and spirals reach a disc. Unlike their hull, that stays the same when they are turned.
    """
    xp, centre, half = namespace(positions, weights), np.array(plane) // 2, np.divide(plane, 2)
    lengths = xp.where(weights > 0, xp.linalg.norm(positions / half, axis=-1), 0).max(-1)
    radius, margin = lengths.max(), _WITHIN_REACH / half.max()
    is_disc = xp.all((lengths == 0) | (lengths > radius - margin))
    if xp is np:
        positions, weights = positions[weights > 0], weights[weights > 0]
        if np.all(positions % 1 == 0):
            mask = np.zeros((1, *plane), bool)
            mask[0, *((positions.astype(int) + centre) % plane).T] = True
            return beyond_the_lines(mask)
    # A line lies outside the hull if in some direction it is farther out than every sample.
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    lines, beyond = np.moveaxis(np.indices(plane), 0, -1) - centre, np.zeros(plane, bool)
    for directions in np.split(np.array([np.cos(angles), np.sin(angles)]), _DIRECTIONS // 8, 1):
        reach = xp.where(weights[..., None] > 0, positions @ directions, -np.inf).reshape(-1, 8).max(0)
        beyond = beyond | (lines @ directions > reach + _WITHIN_REACH).any(-1)
        is_disc &= xp.all(reach > _ROUND * radius * np.linalg.norm(directions.T * half, axis=1))
    beyond = xp.where(is_disc, np.linalg.norm(lines / half, axis=-1) > radius + margin, beyond)
    return beyond if xp is not np or beyond.any() else None
