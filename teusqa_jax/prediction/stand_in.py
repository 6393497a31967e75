"""The sampling with which a small grid stands in for a scan's matrix."""

import dataclasses

import numpy as np

from ..checks import shape_text
from ..encoding.period import find_tile
from ..encoding.sampling import density_of, scaled
from ..encoding.trajectory import Trajectory
from ..errors import Caveat, Status
from ..patterns.recipe import Pattern
from ..patterns.regions import centre_slices
from ..scan.scan import Scan

# A mean over fewer voxels than this depends on which ones the grid happens to hit.
_FEW_VOXELS = 20


def stand_in(scan: Scan, size: tuple[int, int], roi_voxels: int) -> tuple[np.ndarray | Trajectory, list[str]]:
    """The sampling on the small grid, and the ways in which that grid misrepresents the scan."""
    small: np.ndarray | Trajectory
    if isinstance(scan.mask, Trajectory):
        small, is_faithful = _shrunk(scan, scan.mask, size), False
    elif scan.pattern:
        uniform = Pattern(scan.pattern.name, scan.pattern.acceleration, seed=scan.pattern.seed)
        small, is_faithful = uniform.mask(size, len(scan.mask)), scan.pattern.is_uniform
    else:
        small = scan.mask[:, *centre_slices(scan.plane, size)]
        is_faithful = not np.any(np.array(size) % find_tile(scan.mask))
    notes = []
    if not is_faithful:
        kind = "trajectory" if isinstance(small, Trajectory) else "mask"
        notes.append(f"A {shape_text(size)} grid cannot represent this {kind}. Use grid 'full' to score it.")
    if roi_voxels < _FEW_VOXELS:
        notes.append(f"Only {roi_voxels} ROI voxels remain on this grid. Use a finer one, or grid 'full'.")
    # Where R does not divide both grids their densities differ, and the scan time is the full-size one.
    wanted, achieved = density_of(scan.mask), density_of(small)
    return scaled(small, wanted / np.where(achieved > 0, achieved, 1)), [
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
