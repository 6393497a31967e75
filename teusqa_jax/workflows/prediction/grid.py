"""A scan on the grid where its variance is computed, with the method that suits it."""

import dataclasses
import functools
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from ...checks import require_choice, require_count, shape_text
from ...errors import Caveat, InputError, Status
from ...inference.estimator import MAP_ESTIMATOR, TISSUE_ESTIMATOR
from ...inference.exact import Tile
from ...inference.problem import Problem
from ...models.per_pulse import PULSES
from ...sampling.base import Sampling
from ...sampling.cartesian import find_tile
from ...sampling.encoding import Encoding, own_encoding_refusal
from ...sampling.kinds import as_sampling
from ...sampling.non_cartesian import NonCartesian
from ...sampling.patterns.recipe import Pattern
from ...sampling.patterns.regions import centre_slices
from ...sampling.pulse_order import PulseOrder
from ...sampling.scan_time import interleaving_notes
from ...sampling.trajectory import Trajectory, changed
from ..method import METHODS, exact_tile, require_exact_size
from ..scan.dwell import trajectory_notes
from ..scan.multi_slice import along_the_readout
from ..scan.scan import Scan, as_read, by_slice, order_of, problem_of, solved_model, with_compress
from ..scan.tissue import downsample

Grid = tuple[int, int] | Literal["full"] | None
# The paper's.
DEFAULT_GRID = (24, 24)
# A mean over fewer voxels than this depends on which ones the grid happens to hit.
_FEW_VOXELS = 20


@dataclasses.dataclass(frozen=True)
class ScanOnGrid:
    """Some slices of a scan, at full size or on a small grid that stands in for its matrix.

    Attributes:
        problem: It has an axis of slices, even for a single one.
        by_block: The same with the scan's own contrasts. `problem` has one for each pulse of `order`, if any.
        estimator: The one that is predicted for.
        slices: Which of the scan's slices these are.
        tile: The blocks of the exact method, or None for the matrix-free one.
    """

    scan: Scan
    problem: Problem
    roi: Bool[np.ndarray, "S *grid"]
    estimator: str
    slices: Int[np.ndarray, " S"]
    tile: Tile | None
    scan_time_s: float
    warnings: tuple[str, ...]
    by_block: Problem
    order: PulseOrder | None = None

    @property
    def grid(self) -> tuple[int, ...]:
        return self.problem.shape

    @property
    def is_full_size(self) -> bool:
        return self.grid[-2:] == self.scan.plane

    @property
    def theta(self) -> Float[np.ndarray, "S *grid P"]:
        return np.asarray(self.problem.maps)

    def slices_with_roi(self) -> list[int]:
        return np.flatnonzero(self.roi.reshape(len(self.roi), -1).any(1)).tolist()

    def voxels_in_roi(self) -> Int[np.ndarray, " S"]:
        return self.roi.reshape(len(self.roi), -1).sum(1)

    def resampled(self, maps: np.ndarray) -> np.ndarray:
        """Full-size maps, whose leading axes are those of the tissue, on this grid and in these slices."""
        return _resampled(self.scan, self.grid, maps)[self.slices]

    def of_slices(self, chosen: Int[np.ndarray, " n"]) -> "ScanOnGrid":
        """The same for some of the slices."""
        return dataclasses.replace(
            self,
            problem=self.problem.at_slice(chosen),
            by_block=self.by_block.at_slice(chosen),
            roi=self.roi[chosen],
            slices=self.slices[chosen],
        )

    def by_pulse(self, truth: Scan | None = None) -> "ScanOnGrid":
        """With a contrast for each pulse, if the scan or this truth of it gives lines their own pulses."""
        if self.order or not (order := order_of(self.scan, truth, self._stand_in())):
            return self
        sampling = as_sampling(order.sampling).with_filled(self.problem.sampling.filled)
        problem = self.problem.replace(model=solved_model(as_read(self.scan, order)), sampling=sampling)
        return dataclasses.replace(self, problem=problem, order=order)

    def _stand_in(self) -> np.ndarray | Trajectory | None:
        small = self.by_block.sampling
        if self.is_full_size:
            return None
        if not isinstance(small, NonCartesian):
            return np.asarray(small.weights)
        return changed(self.scan.mask, positions=small.positions, weights=small.weights, plane=small.shape)


def scan_on(
    scan: Scan, grid: Grid, method: str | None = None, estimator: str = TISSUE_ESTIMATOR
) -> ScanOnGrid:
    """`scan` on `grid`. `evaluate` describes the options."""
    # The blocks' own signals need no table where the pulses' are solved for.
    problem = problem_of(with_compress(scan, False) if scan.blocks == PULSES else scan, estimator)
    if grid is None:
        is_uniform = scan.pattern and scan.pattern.is_uniform
        lines = DEFAULT_GRID[1] if scan.slices else np.prod(DEFAULT_GRID)
        grid = DEFAULT_GRID if is_uniform and problem.sampling.density.mean() * lines >= 1 else "full"
    size, tile = _size_and_tile(problem, grid, method)
    roi = _resampled(scan, size, scan.roi)
    if not roi.any():
        raise InputError(
            f"The ROI is empty after downsampling to {shape_text(size)}. Use a finer grid, or grid 'full'."
        )
    notes: list[str] = []
    if size != problem.shape:
        small, notes = _stand_in(scan, size, int(roi.sum()))
        resampled = functools.partial(_resampled, scan, size)
        problem = problem.replace(
            sampling=small.with_filled(None) if estimator == MAP_ESTIMATOR else small,
            coils=downsample(np.asarray(problem.coils), size),
            prior=scan.prior.select(resampled),
            theta=resampled(scan.theta),
        )
    on_grid = ScanOnGrid(
        scan=scan,
        problem=problem,
        by_block=problem,
        roi=roi,
        estimator=estimator,
        slices=np.arange(len(roi)),
        tile=tile,
        scan_time_s=scan.scan_time_s,
        warnings=(
            *scan.warnings,
            *interleaving_notes(scan.model, scan.lines),
            *notes,
            *trajectory_notes(scan.mask, scan.model),
        ),
    ).by_pulse()
    if on_grid.order is None or not isinstance(grid, str):
        return on_grid
    # A pulse's lines do not repeat as its block's do.
    return dataclasses.replace(on_grid, tile=_size_and_tile(on_grid.problem, grid, method)[1])


def _resampled(scan: Scan, size: tuple[int, ...], maps: np.ndarray) -> np.ndarray:
    rank = len(scan.tissue.shape)
    return by_slice(scan, downsample(maps, size[-2:], (rank - 2, rank - 1)), size)


def _size_and_tile(problem: Problem, grid: Grid, method: str | None) -> tuple[tuple[int, ...], Tile | None]:
    count, shape = len(problem.model.names), problem.shape
    if isinstance(grid, str):
        require_choice("grid", grid, ["full"])
        return shape, exact_tile([problem.sampling], count, method)
    if grid is None or np.shape(grid) != (2,):
        raise InputError(f"The grid must be two sizes, such as (24, 24), or 'full', but is {grid!r}.")
    for length in grid:
        require_count("A grid size", length)
    size = *shape[:-2], min(grid[0], shape[-2]), min(grid[1], shape[-1])
    require_choice("method", method or "exact", METHODS)
    if method == "matrix-free":
        return size, None
    # One block of the whole grid lets all masks share their compiled code.
    require_exact_size(size, count)
    return size, size


def _stand_in(scan: Scan, size: tuple[int, ...], roi_voxels: int) -> tuple[Sampling, list[str]]:
    """The sampling on the small grid, and the ways in which that grid misrepresents the scan."""
    if isinstance(scan.mask, Encoding):
        raise own_encoding_refusal("A small grid")
    plane = size[0], size[1]
    if isinstance(scan.mask, Trajectory):
        small, is_faithful = as_sampling(_shrunk(scan, scan.mask, plane)), False
    elif scan.pattern:
        uniform = Pattern(scan.pattern.name, scan.pattern.acceleration, seed=scan.pattern.seed)
        mask = uniform.mask((plane[1], 1) if scan.slices else plane, len(scan.mask))
        small = as_sampling(along_the_readout(mask, plane) if scan.slices else mask)
        is_faithful = scan.pattern.is_uniform
    else:
        small = as_sampling(scan.mask[:, *centre_slices(scan.plane, plane)])
        is_faithful = not np.any(np.array(plane) % find_tile(scan.mask))
    notes = []
    if not is_faithful:
        notes.append(
            f"A {shape_text(size)} grid cannot represent this {small.noun}. Use grid 'full' to score it."
        )
    if roi_voxels < _FEW_VOXELS:
        notes.append(f"Only {roi_voxels} ROI voxels remain on this grid. Use a finer one, or grid 'full'.")
    # Where R does not divide both grids their densities differ, and the scan time is the full-size one.
    wanted, achieved = as_sampling(scan.mask).density, small.density
    return small.scaled(wanted / np.where(achieved > 0, achieved, 1)), [
        Caveat(text, Status.APPROXIMATE) for text in notes
    ]


def _shrunk(scan: Scan, trajectory: Trajectory, size: tuple[int, int]) -> Trajectory:
    """The same shape of readout, and as many fewer of them as the grid is smaller, so that the gaps stay."""
    readouts = max(1, round(trajectory.weights.shape[1] * max(size) / max(scan.plane)))
    fewer = trajectory
    if scan.pattern:
        fewer = dataclasses.replace(scan.pattern, readouts=readouts).trajectory(
            scan.plane, scan.model, scan.voxel_mm
        )
    positions = fewer.positions[:, :readouts] * np.divide(size, scan.plane)
    return Trajectory(positions, size, fewer.weights[:, :readouts], zero_fill=trajectory.filled is not None)
