"""A tile is a small mask that is repeated over the matrix. Here are its sizes, and its way to full size."""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from ..sampling.patterns.lattice import Mask

# The table of pair energies grows with the cells.
_MAX_CELLS = 400
_IDEAL_CELLS = 100


def tile_sizes(plane: tuple[int, int], density: Float[np.ndarray, " Q"], count: int) -> list[tuple[int, int]]:
    """The `count` best sizes for contrasts of these densities.

    Most of all a tile should hold a nearly whole number of lines. Next it should fit the matrix, and last be
    square and of a moderate size.
    """

    def awkwardness(tile: tuple[int, int]) -> float:
        cells = tile[0] * tile[1]
        lines = density * cells
        rounding = np.max(np.abs(np.maximum(np.rint(lines), 1) / lines - 1))
        seams = sum(0.5 * t / n for t, n in zip(tile, plane, strict=True) if n % t)
        oddness = abs(np.log2(cells / _IDEAL_CELLS)) + abs(np.log2(tile[0] / tile[1]))
        return 2 * rounding + seams + 0.004 * oddness

    sizes = itertools.product(*(range(1, min(n, _MAX_CELLS) + 1) for n in plane))
    return sorted(((a, b) for a, b in sizes if a * b <= _MAX_CELLS), key=awkwardness)[:count]


def full_size_mask(
    tile: Bool[np.ndarray, "Q t1 t2"],
    allowed: Mask,
    fixed: Mask,
    wanted: Int[np.ndarray, " Q"],
    generator: np.random.Generator,
) -> Mask:
    """Repeat the tile, then add or drop lines until each contrast has as many as are `wanted` and can fit.

    Args:
        allowed: Where the tile's lines may go.
        fixed: The lines that are sampled in any case.
    """
    _, n1, n2 = allowed.shape
    mask = tile[:, np.arange(n1)[:, None] % tile.shape[1], np.arange(n2) % tile.shape[2]] & allowed | fixed
    wanted = np.minimum(wanted, np.sum(allowed | fixed, (1, 2)))
    for plane, is_free, target in zip(mask, allowed & ~fixed, wanted, strict=True):
        surplus, spacing = plane.sum() - target, np.sqrt(plane.size / max(target, 1))
        crowding = _crowding(plane, spacing)
        for _ in range(abs(surplus)):
            # Lines go where the contrast is most crowded, and come where it is emptiest. Noise breaks ties.
            candidates = np.flatnonzero(is_free & (plane == (surplus > 0)))
            merit = np.sign(surplus) * crowding.flat[candidates] + 1e-3 * generator.random(len(candidates))
            changed = np.zeros_like(plane)
            changed.flat[candidates[np.argmax(merit)]] = True
            plane ^= changed
            crowding -= np.sign(surplus) * _crowding(changed, spacing)
    return mask


def _crowding(plane: Bool[np.ndarray, "N1 N2"], spacing: float) -> Float[np.ndarray, "N1 N2"]:
    """The density of lines near each position, relative to an even `spacing`."""
    from scipy.ndimage import gaussian_filter

    return spacing**2 * gaussian_filter(plane.astype(float), spacing / 2, mode="wrap")
