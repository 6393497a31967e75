"""The part of k-space that a scan reaches, which sets the resolution that it really has.

Gaps between the lines are left on purpose, for the coils and the other contrasts to fill in. What lies
beyond the outermost lines is different: corners outside an ellipse or a radial scan, a reduced phase
resolution, the missing side of partial Fourier. Scanners fill that with zeros.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Real

from ..checks import namespace

# The hull of n random points misses about 2.7·ln n points' worth of a rectangle. Twice that is no chance.
_BEYOND_CHANCE = 6
# A polygon with so many sides is within 0.04 lines of a circle with a radius of 128.
_DIRECTIONS = 128
# In lines: a sample this near still tells a line's value.
_WITHIN_REACH = 0.25
# Readouts of one length make a disc if they reach this share of it in every direction.
_ROUND = 0.9
# A coil spreads a line over about so many others.
_RIM = 3


def beyond_the_lines(mask: Real[np.ndarray, "Q N1 N2"]) -> Bool[np.ndarray, "N1 N2"] | None:
    """Where k-space lies outside the hull of all contrasts' lines, or None if they reach all of it."""
    beyond = _beyond_the_lines(np.any(np.asarray(mask) > 0, 0))
    return beyond if beyond.any() else None


def within_the_rim(beyond: Bool[np.ndarray, "N1 N2"]) -> Bool[np.ndarray, "N1 N2"]:
    """`beyond`, and the lines near it. K-space wraps around."""
    for axis in (0, 1):
        beyond = np.any([np.roll(beyond, step, axis) for step in range(-_RIM, _RIM + 1)], 0)
    return beyond


def apodised(
    images: Complex[Array, "n N1 N2"], beyond: Bool[Array | np.ndarray, "N1 N2"]
) -> Complex[Array, "n N1 N2"]:
    """Under a Hann window in k-space, which along each axis ends at the nearer end of what is reached."""

    def along(is_reached: Bool[Array, " N"]) -> Float[Array, " N"]:
        distance = np.abs(np.arange(len(is_reached)) - len(is_reached) // 2)
        end = jnp.maximum(jnp.where(is_reached, len(is_reached) / 2, distance).min(), 1)
        return jnp.cos(jnp.pi / 2 * jnp.minimum(distance / end, 1)) ** 2

    reached = ~jnp.asarray(beyond)
    window = jnp.fft.ifftshift(along(reached.any(1))[:, None] * along(reached.any(0)) * reached)
    return jnp.fft.ifft2(jnp.fft.fft2(images) * window.astype(images.real.dtype))


def _beyond_the_lines(sampled: Bool[np.ndarray, "N1 N2"]) -> Bool[np.ndarray, "N1 N2"]:
    xp, count = namespace(sampled), sampled.sum()
    rows, columns = xp.any(sampled, 1), xp.any(sampled, 0)
    is_a_grid = count == rows.sum() * columns.sum()
    hull = _spanned(rows)[:, None] & _spanned(columns) & (is_a_grid | _convex_hull(sampled))
    # A lattice stops up to a step short of each edge. K-space wraps around, so that is one more of its gaps.
    along_first, along_second = _within_a_step(rows), _within_a_step(columns)

    def widened(region: np.ndarray) -> np.ndarray:
        return along_first @ region.astype(np.float32) @ along_second > 0

    unreached = widened(~widened(hull))
    # Were the rest sampled like the hull, this is minus the logarithm of the chance that it stays empty.
    surprise = -xp.log1p(-count / (hull.sum() + 1)) * unreached.sum()
    is_deliberate = is_a_grid | (surprise > _BEYOND_CHANCE * xp.log(xp.maximum(count, 1)))
    return unreached & is_deliberate & (count > 0)


def _neighbours(used: Bool[np.ndarray, " n"]) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The nearest used index at or before each, or −1; and that at or after it, or n."""
    xp, index = namespace(used), np.arange(len(used))
    before = xp.where(used & (index <= index[:, None]), index, -1).max(1)
    return before, xp.where(used & (index >= index[:, None]), index, len(used)).min(1)


def _spanned(used: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    before, after = _neighbours(used)
    return (before >= 0) & (after < len(used))


def _within_a_step(used: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
    """1 for the pairs of indices that are nearer, around the wrap, than the widest step between used ones."""
    xp, (before, after), index = namespace(used), _neighbours(used), np.arange(len(used))
    widest = xp.where(_spanned(used), after - before, 1).max()
    apart = np.abs(index[:, None] - index)
    step = xp.where(used.sum() > 1, xp.maximum(widest, 1), len(used))
    return (np.minimum(apart, len(used) - apart) < step).astype(np.float32)


def _convex_hull(points: Bool[np.ndarray, "N1 N2"]) -> Bool[np.ndarray, "N1 N2"]:
    """Within the rows that they span. Points on one line have no hull, and give the whole plane."""
    xp, (rows, columns) = namespace(points), np.indices(points.shape)
    flat = points.ravel()
    (r0, c0), (r1, c1) = (
        divmod(at, points.shape[1]) for at in (flat.argmax(), flat.size - 1 - flat[::-1].argmax())
    )
    is_a_line = xp.all(~points | ((rows - r0) * (c1 - c0) == (columns - c0) * (r1 - r0)))
    return is_a_line | (_right_of_the_hull(points) & _right_of_the_hull(points[:, ::-1])[:, ::-1])


def _right_of_the_hull(points: Bool[np.ndarray, "N1 N2"]) -> Bool[np.ndarray, "N1 N2"]:
    """What lies on the left side of the hull, or to the right of it."""
    xp, used, first, row = namespace(points), points.any(1), points.argmax(1), np.arange(len(points))
    apart = row - row[:, None]
    slopes = (first - first[:, None]) / np.where(apart != 0, apart, 1)
    # A row's first point is a corner if no chord between two others passes to its left.
    arriving = xp.where(used & (apart < 0), slopes, -np.inf).max(1)
    leaving = xp.where(used & (apart > 0), slopes, np.inf).min(1)
    above, below = (xp.clip(index, 0, len(row) - 1) for index in _neighbours(used & (arriving <= leaving)))
    rise, run = (first[below] - first[above]) * (row - above), xp.maximum(below - above, 1)
    return (np.arange(points.shape[1]) - first[above, None]) * run[:, None] >= rise[:, None]


def beyond_the_samples(
    positions: Float[np.ndarray, "Q L M 2"], weights: Float[np.ndarray, "Q L M"], plane: tuple[int, int]
) -> Bool[np.ndarray, "N1 N2"] | None:
    """The same for a trajectory. Under a transform it is never None.

    Spokes and spirals reach a disc. Unlike their hull, that stays the same when they are turned.
    """
    xp, centre, half = namespace(positions, weights), np.array(plane) // 2, np.divide(plane, 2)
    if xp is not np:
        positions, weights = jax.lax.stop_gradient((positions, weights))
    lengths = xp.where(weights > 0, xp.linalg.norm(positions / half, axis=-1), 0).max(-1)
    radius, margin = lengths.max(), _WITHIN_REACH / half.max()
    is_disc = xp.all((lengths == 0) | (lengths > radius - margin))
    if xp is np:
        positions, weights = positions[weights > 0], weights[weights > 0]
    # A line lies outside the hull if in some direction it is farther out than every sample.
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    lines, beyond = np.moveaxis(np.indices(plane), 0, -1) - centre, np.zeros(plane, bool)
    for directions in np.split(np.array([np.cos(angles), np.sin(angles)]), _DIRECTIONS // 8, 1):
        reach = xp.where(weights[..., None] > 0, positions @ directions, -np.inf).reshape(-1, 8).max(0)
        beyond = beyond | (lines @ directions > reach + _WITHIN_REACH).any(-1)
        is_disc &= xp.all(reach > _ROUND * radius * np.linalg.norm(directions.T * half, axis=1))
    beyond = xp.where(is_disc, np.linalg.norm(lines / half, axis=-1) > radius + margin, beyond)
    # Samples that all lie on lines are a mask, and are filled like one.
    is_a_mask = xp.all((positions % 1 == 0) | (weights[..., None] == 0))
    if xp is not np or is_a_mask:
        k1, k2 = xp.moveaxis((positions.astype(int) + centre) % np.array(plane), -1, 0)
        at = xp.where(weights > 0, k1 * plane[1] + k2, beyond.size).ravel()
        counts = xp.bincount(at, **{"minlength" if xp is np else "length": beyond.size})
        beyond = xp.where(is_a_mask, _beyond_the_lines(counts.reshape(plane) > 0), beyond)
    return beyond if xp is not np or beyond.any() else None
