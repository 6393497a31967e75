"""A few voxels of a scan, which stand for all of it while a design searches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..inference.prior import Prior
from ..workflows.scan.scan import Scan


class Voxels(NamedTuple):
    """`coils` are divided by σ, and `prior` is one for all voxels or has the same leading axes."""

    theta: Float[np.ndarray, "... P"]
    coils: Complex[np.ndarray, "... C"]
    prior: Prior


def sample_roi(scan: Scan, count: int, generator: np.random.Generator) -> Int[np.ndarray, "count 3"]:
    """Positions (slice, i, j), spread evenly over the full-size ROI."""
    inside = np.argwhere(scan.roi.reshape(-1, *scan.plane))
    return inside[np.resize(generator.permutation(len(inside)), count)]


def voxels_at(scan: Scan, positions: Int[np.ndarray, "... 3"]) -> Voxels:
    """The scan at positions (slice, i, j)."""
    s, i, j = np.moveaxis(positions, -1, 0)

    def picked(maps: np.ndarray) -> np.ndarray:
        return maps[s, i, j] if len(scan.tissue.shape) == 3 else maps[i, j]

    return Voxels(
        picked(scan.theta), picked(np.moveaxis(scan.coils, -3, -1)) / scan.sigma, scan.prior.select(picked)
    )
