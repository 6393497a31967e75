"""The matrix and acceleration that every generator takes."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...checks import require_count, require_positive, shape_text
from ...errors import InputError

Acceleration = float | tuple[int, int]
# In mm: one size, or those along ([FE,] N1, N2).
VoxelSize = float | Sequence[float] | None
MAX_MASK_SIZE = 2**29
# That of a head, for maps that state none.
FIELD_OF_VIEW_MM = 220


def check_size(shape: tuple[int, ...], contrasts: int) -> None:
    if np.shape(shape) != (2,):
        raise InputError(f"A pattern's shape is (N1, N2), but got {shape!r}. For a 2D scan use (N1, 1).")
    for name, value in (("N1", shape[0]), ("N2", shape[1]), ("contrasts", contrasts)):
        require_count(name, value)
    if int(contrasts) * int(shape[0]) * int(shape[1]) > MAX_MASK_SIZE:
        raise InputError(
            f"A {shape_text((contrasts, *shape))} mask is past the limit of {MAX_MASK_SIZE} entries. "
            "Use a smaller matrix."
        )


def sizes_in_affine(affine: Float[np.ndarray, "4 4"], without: int | None = None) -> list[float]:
    """The voxel's size in mm along each of its three axes, or along the two others than `without`."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    return [size for axis, size in enumerate(sizes) if axis != without]


def voxel_sides(voxel_mm: VoxelSize, plane: tuple[int, ...]) -> tuple[float, float, float]:
    """Along (FE, N1, N2). By default they are cubes, and the plane's longer side is `FIELD_OF_VIEW_MM`."""
    sizes = np.asarray(FIELD_OF_VIEW_MM / max(plane) if voxel_mm is None else voxel_mm, float)
    if sizes.shape not in ((), (2,), (3,)):
        raise InputError(f"voxel_mm takes one size, or those along ([FE,] N1, N2), but is {voxel_mm!r}.")
    require_positive("voxel_mm", sizes)
    across, first, second = np.broadcast_to(sizes[[0, 0, 1]] if sizes.size == 2 else sizes, 3).tolist()
    return across, first, second


def voxel_size(voxel_mm: VoxelSize, plane: tuple[int, ...]) -> tuple[float, float]:
    """Those of `voxel_sides` along N1 and N2."""
    return voxel_sides(voxel_mm, plane)[1:]


def overall(acceleration: Acceleration) -> float:
    """R = R1·R2."""
    factors = np.atleast_1d(np.asarray(acceleration, float))
    if factors.shape not in ((1,), (2,)) or not np.all(np.isfinite(factors) & (factors >= 1)):
        raise InputError(f"The acceleration must be R or (R1, R2), each at least 1, but is {acceleration!r}.")
    return float(np.prod(factors))


def lines_per_contrast(shape: tuple[int, int], acceleration: Acceleration) -> int:
    lines = math.floor(shape[0] * shape[1] / overall(acceleration) + 0.5)
    if lines < 1:
        raise InputError(
            f"R = {overall(acceleration):g} leaves no line of a {shape_text(shape)} grid. "
            "Lower R, or use a larger grid."
        )
    return lines


def per_axis(shape: tuple[int, int], acceleration: Acceleration) -> tuple[int, int]:
    """(R1, R2) of a lattice. A single R is split as evenly as the grid allows."""
    total = overall(acceleration)
    if np.any(np.asarray(acceleration) % 1):
        raise InputError(f"A lattice needs a whole acceleration, not {acceleration}. Halton takes any R.")
    if np.size(acceleration) == 2:
        splits = [tuple(int(factor) for factor in np.asarray(acceleration))]
    else:
        divisors = [r for r in range(1, min(shape[1], int(total)) + 1) if total % r == 0]
        splits = sorted(((int(total) // r, r) for r in divisors), key=lambda split: (max(split), split[1]))
    for first, second in splits:
        if first <= shape[0] and second <= shape[1]:
            return first, second
    raise InputError(
        f"An acceleration of {shape_text(np.atleast_1d(acceleration))} does not fit a {shape_text(shape)} "
        "grid. Keep R1 ≤ N1 and R2 ≤ N2 (Rx1 for a 2D scan), or use a larger grid."
    )
