"""A scan on the grid where its variance is computed, with the method that suits it."""

import dataclasses
import functools
from typing import Literal

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ..checks import require_choice, require_count, shape_text
from ..encoding.sampling import density_of
from ..encoding.trajectory import Trajectory, changed, positions_with_gaps, short_reach_notes
from ..errors import InputError
from ..models.timing import interleaving_notes, scan_time
from ..scan.dwell import long_readout_notes
from ..scan.estimators import TISSUE_ESTIMATOR, zero_filled
from ..scan.prior import Prior
from ..scan.scan import Scan
from ..scan.tissue import downsample
from .method import METHODS, Tile, exact_tile, require_exact_size
from .stand_in import stand_in

Grid = tuple[int, int] | Literal["full"] | None
# The paper's.
DEFAULT_GRID = (24, 24)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The maps have a leading axis of slices, even for a single slice.

    Attributes:
        tile: The blocks of the exact method, or None for the matrix-free one.
        filled: The part of k-space that is filled with zeros, if any.
        estimator: The one that is predicted for.
        slices: Which of the scan's slices these are.
    """

    scan: Scan
    theta: Float[np.ndarray, "S n1 n2 P"]
    coils: Complex[np.ndarray, "S C n1 n2"]
    roi: Bool[np.ndarray, "S n1 n2"]
    prior: Prior
    mask: Float[np.ndarray, "Q n1 n2"] | Trajectory
    filled: Bool[np.ndarray, "n1 n2"] | None
    estimator: str
    slices: Int[np.ndarray, " S"]
    tile: Tile | None
    scan_time_s: float
    warnings: tuple[str, ...]

    @property
    def grid(self) -> tuple[int, int]:
        return self.roi.shape[1], self.roi.shape[2]

    def prior_of(self, index: int) -> Prior:
        """The prior of one slice."""
        return self.prior.select(lambda maps: maps[index])

    def on_grid(self, maps: np.ndarray) -> np.ndarray:
        """Full-size maps, whose leading axes are those of the tissue, on this grid and in these slices."""
        return _on_grid(self.scan, self.grid, maps)[self.slices]

    def of_slices(self, chosen: Int[np.ndarray, " n"]) -> "Problem":
        """The same for some of the slices."""
        maps = {name: getattr(self, name)[chosen] for name in ("theta", "coils", "roi", "slices")}
        return dataclasses.replace(self, prior=self.prior.select(lambda array: array[chosen]), **maps)


def problem_on(
    scan: Scan, grid: Grid, method: str | None = None, estimator: str = TISSUE_ESTIMATOR
) -> Problem:
    """`scan` on `grid`. `evaluate` describes the options."""
    filled = zero_filled(scan.mask, estimator, scan.pattern)
    if grid is None:
        has_lines = density_of(scan.mask).mean() * np.prod(DEFAULT_GRID) >= 1
        grid = DEFAULT_GRID if scan.pattern and scan.pattern.is_uniform and has_lines else "full"
    size, tile = _size_and_tile(scan, filled, grid, method)
    on_grid = functools.partial(_on_grid, scan, size)
    roi = on_grid(scan.roi)
    if not roi.any():
        raise InputError(
            f"The ROI is empty after downsampling to {shape_text(size)}. Use a finer grid, or grid 'full'."
        )
    mask = scan.mask
    notes: list[str] = []
    if size != scan.plane:
        mask, notes = stand_in(scan, size, int(roi.sum()))
        filled = zero_filled(mask, estimator) if isinstance(mask, Trajectory) else None
    if isinstance(scan.mask, Trajectory):
        notes += long_readout_notes(scan.mask, scan.model)
        notes += short_reach_notes(positions_with_gaps(scan.mask), scan.plane)
    return Problem(
        scan=scan,
        theta=on_grid(scan.theta),
        coils=downsample(scan.coils, size).reshape(len(roi), -1, *size),
        roi=roi,
        prior=scan.prior.select(on_grid),
        mask=changed(mask, filled=filled) if isinstance(mask, Trajectory) else np.asarray(mask, float),
        filled=filled,
        estimator=estimator,
        slices=np.arange(len(roi)),
        tile=tile,
        scan_time_s=float(scan_time(scan.model, scan.mask)),
        warnings=(*scan.warnings, *interleaving_notes(scan.model, scan.mask), *notes),
    )


def _on_grid(scan: Scan, size: tuple[int, int], maps: np.ndarray) -> np.ndarray:
    rank = len(scan.tissue.shape)
    return downsample(maps, size, (rank - 2, rank - 1)).reshape(-1, *size, *maps.shape[rank:])


def _size_and_tile(
    scan: Scan, filled: np.ndarray | None, grid: Grid, method: str | None
) -> tuple[tuple[int, int], Tile | None]:
    count = len(scan.model.names)
    if isinstance(grid, str):
        require_choice("grid", grid, ["full"])
        return scan.plane, exact_tile([scan.mask, *([] if filled is None else [filled[None]])], count, method)
    if grid is None or np.shape(grid) != (2,):
        raise InputError(f"The grid must be two sizes, such as (24, 24), or 'full', but is {grid!r}.")
    for length in grid:
        require_count("A grid size", length)
    size = min(grid[0], scan.plane[0]), min(grid[1], scan.plane[1])
    require_choice("method", method or "exact", METHODS)
    if method == "matrix-free":
        return size, None
    # One block of the whole grid lets all masks share their compiled code.
    require_exact_size(size, count)
    return size, size
