"""A scan on the grid where its variance is computed, with the method that suits it."""

import dataclasses
from typing import Literal

import numpy as np

from ..errors import InputError, require_choice, require_count, shape_text
from ..patterns.ordering import turn_warnings
from ..patterns.recipe import Pattern
from ..patterns.regions import centre_slices
from ..patterns.tiles import find_tile
from ..scan import Scan
from ..tissue import downsample
from .efficiency import scan_time
from .exact import require_exact_size

Grid = tuple[int, int] | Literal["full"] | None
DEFAULT_GRID = (24, 24)
METHODS = ("exact", "matrix-free")
# Beyond this many unknowns in a block, drawing from the posterior is much the faster way.
_AUTO_EXACT_UNKNOWNS = 4096
_FEW_VOXELS = 20


@dataclasses.dataclass(frozen=True)
class Problem:
    """`theta`, `coils` and `roi` have a leading slice axis, even for a single slice."""

    scan: Scan
    theta: np.ndarray
    coils: np.ndarray
    roi: np.ndarray
    mask: np.ndarray
    tile: tuple[int, int] | None
    """The blocks of the exact method, or None for the matrix-free one."""
    scan_time_s: float
    warnings: tuple[str, ...]

    @property
    def grid(self) -> tuple[int, int]:
        return self.mask.shape[1], self.mask.shape[2]


def pose(scan: Scan, grid: Grid, method: str | None = None) -> Problem:
    if method is not None:
        require_choice("method", method, METHODS)
    if grid is None:
        grid = DEFAULT_GRID if scan.pattern and scan.pattern.is_uniform else "full"
    count, warnings = len(scan.model.names), [*scan.warnings, *turn_warnings(scan.model, scan.mask)]
    tile: tuple[int, int]
    if isinstance(grid, str):
        require_choice("grid", grid, ["full"])
        size, tile = scan.plane, find_tile(scan.mask)
        exact = method == "exact" or (method is None and tile[0] * tile[1] * count <= _AUTO_EXACT_UNKNOWNS)
    else:
        if np.shape(grid) != (2,):
            raise InputError(f"The grid must be two sizes, such as (24, 24), or 'full', but is {grid!r}.")
        for length in grid:
            require_count("A grid size", length)
        size = tile = min(grid[0], scan.plane[0]), min(grid[1], scan.plane[1])
        exact = method != "matrix-free"
    if exact:
        require_exact_size(tile, count)

    roi = downsample(scan.roi, size).reshape(-1, *size)
    if not roi.any():
        raise InputError(
            f"The ROI is empty after downsampling to {shape_text(size)}. Use a finer grid, or grid 'full'."
        )
    mask = np.asarray(scan.mask, float)
    if size != scan.plane:
        mask, faithful = _stand_in_mask(scan, size)
        if not faithful:
            warnings.append(
                f"A {shape_text(size)} grid cannot represent this mask. Use grid 'full' to score it."
            )
        if scan.pattern and scan.pattern.name in ("sreg", "tsreg") and not scan.mask.all():
            warnings.append(
                "A sheared lattice aliases differently at each size, so this η can be off by tens of "
                "percent. Confirm it with grid 'full'."
            )
        if roi.sum() < _FEW_VOXELS:
            warnings.append(
                f"Only {roi.sum()} ROI voxels remain on this grid. Use a finer one, or grid 'full'."
            )
    return Problem(
        scan,
        downsample(scan.theta, size, (-3, -2)).reshape(-1, *size, count),
        downsample(scan.coils, size).reshape(len(roi), -1, *size),
        roi,
        mask,
        tile if exact else None,
        float(scan_time(scan.model, scan.mask)),
        tuple(warnings),
    )


def _stand_in_mask(scan: Scan, size: tuple[int, int]) -> tuple[np.ndarray, bool]:
    """The mask for a small grid, and whether it is the same kind of pattern."""
    if scan.pattern:
        uniform = Pattern(scan.pattern.name, scan.pattern.acceleration, seed=scan.pattern.seed)
        small, faithful = uniform.mask(size, len(scan.mask)), scan.pattern.is_uniform
    else:
        small = scan.mask[:, *centre_slices(scan.plane, size)]
        faithful = not np.any(np.array(size) % find_tile(scan.mask))
    # Where R does not divide both grids their densities differ, and the scan time is the full-size one.
    wanted, achieved = (np.mean(mask, (1, 2), keepdims=True, dtype=float) for mask in (scan.mask, small))
    return small * (wanted / np.where(achieved > 0, achieved, 1)), faithful
