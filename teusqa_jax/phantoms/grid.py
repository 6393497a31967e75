"""Where a phantom's voxels lie."""

import math

import numpy as np
from jaxtyping import Complex, Float

from ..checks import require_count, shape_text
from ..errors import InputError
from ..sampling.patterns.sizes import VoxelSize, voxel_sides

_MAX_VALUES = 2**28
# From foot to head, from front to back, and from side to side.
HEAD_FOV_MM = (256.0, 224.0, 176.0)


def require_phantom_size(shape: tuple[int, ...], copies: int = 1) -> None:
    if len(shape) not in (2, 3):
        raise InputError(f"A phantom's shape is (N1, N2) or (FE, N1, N2), but got {shape_text(shape)}.")
    for size in shape:
        require_count("A matrix size", size)
    if math.prod(shape) * max(copies, 8) > _MAX_VALUES:
        raise InputError(f"A {shape_text(shape)} matrix is past the limit for a phantom. Use a smaller one.")


def coordinates(shape: tuple[int, ...], copies: int = 1) -> tuple[np.ndarray, ...]:
    """(FE, N1, N2) positions from -1 to 1, each of the full shape."""
    require_phantom_size(shape, copies)
    axes = np.meshgrid(*((np.arange(size) + 0.5) * 2 / size - 1 for size in shape), indexing="ij")
    return (np.zeros(shape), *axes)[-3:]


def centres_mm(
    shape: tuple[int, ...], voxel_mm: VoxelSize
) -> tuple[list[Float[np.ndarray, " _"]], Float[np.ndarray, " 3"]]:
    """The voxels' centres along (FE, N1, N2), from that of the head; and their sizes.

    By default they span `HEAD_FOV_MM`, but an axis of one voxel is as thin as the thinnest other.
    """
    sizes = np.array((1, *shape)[-3:])
    sides = np.divide(HEAD_FOV_MM, sizes)
    sides[sizes == 1] = sides.min()
    sides = sides if voxel_mm is None else np.array(voxel_sides(voxel_mm, shape[-2:]))
    return [(np.arange(size) - (size - 1) / 2) * side for size, side in zip(sizes, sides, strict=True)], sides


def smooth_phase(z: np.ndarray, x: np.ndarray, y: np.ndarray) -> Complex[np.ndarray, "..."]:
    """That of M0, at positions from -1 to 1."""
    return np.exp(1j * (0.3 + 0.6 * x - 0.4 * y + 0.5 * x * y + 0.3 * z))
