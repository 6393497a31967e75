"""From --matrix, --voxel-mm, --fov-mm and --slices to a grid of voxels.

Users list lengths as a scanner does: the readout, the phase axis, and the partitions or the slice. The
library has the slices of a 2D scan, and the partitions of a stack, first.
"""

from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from ..checks import require_number
from ..errors import InputError
from ..io.geometry import Geometry
from ..phantoms.grid import HEAD_FOV_MM
from ..sampling.patterns.sizes import FIELD_OF_VIEW_MM, sizes_in_affine
from ..workflows.scan.resampling import matrix_for
from . import parsing

FovOption = Annotated[
    str | None,
    Option(metavar="XxYxZ", help="The field of view: readout, phase, partitions. In 2D, Z is one slice."),
]
BandwidthOption = Annotated[
    float | None, Option(help="The receiver's, per voxel. By default the lowest that fits the sequence.")
]
_USUAL_MATRIX, _USUAL_SLICE_MM = (48, 48), 3.0
# The phantoms that have a size: their field of view, and their usual voxel.
_TO_SCALE = {"brain": (HEAD_FOV_MM, 2.0), "knee": ((96.0, 160.0, 160.0), 1.0)}
# From the brain's axes to RAS.
_BRAIN_AXES = np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]])


class Asked(NamedTuple):
    """The options, in the library's order. A length that is not given is NaN.

    Attributes:
        is_stack: Whether the plane is that of spokes or spirals, or of a 2D pilot's slices.
    """

    matrix: tuple[int, ...] | None
    voxel_mm: np.ndarray
    fov_mm: np.ndarray
    slices: int | None
    is_stack: bool

    @classmethod
    def of(
        cls, matrix: str | None, voxel_mm: str | None, fov_mm: str | None, slices: int | None, is_stack: bool
    ) -> "Asked":
        def in_order(text: str | None, option: str, counts: tuple[int, ...]) -> np.ndarray:
            lengths = parsing.lengths(text, option, counts) if text else [np.nan]
            for length in lengths * bool(text):
                require_number(f"Each length in {option}", length, 0.01, 1000)
            if len(lengths) == 3:
                return np.roll(lengths, bool(slices or is_stack))
            return np.array(lengths * 3 if len(lengths) == 1 else [np.nan, *lengths])

        sizes = parsing.sizes(matrix, "--matrix", (2, 3)) if matrix else None
        if slices and sizes and (len(sizes) == 3 or 1 in sizes):
            raise InputError(f"With --slices, --matrix is one slice's, such as 256x192, and not {matrix}.")
        voxel, fov = in_order(voxel_mm, "--voxel-mm", (1, 3)), in_order(fov_mm, "--fov-mm", (3, 2))
        return cls(sizes, voxel, fov, slices, is_stack)

    @property
    def has_voxel(self) -> bool:
        return not np.isnan(self.voxel_mm).all()

    @property
    def has_lengths(self) -> bool:
        return self.has_voxel or not np.isnan(self.fov_mm).all()


class PhantomGrid(NamedTuple):
    """`sides` are along (FE, N1, N2), and `depth` is the planes that one of `shape` may stand for."""

    shape: tuple[int, ...]
    sides: tuple[float, ...]
    depth: int

    def geometry(self, name: str) -> Geometry:
        order, affine = [0, 1, 2] if len(self.shape) == 3 else [1, 2, 0], np.eye(4)
        affine[:3, :3] = (
            (_BRAIN_AXES * self.sides)[:, order] if name == "brain" else np.diag(np.take(self.sides, order))
        )
        return Geometry.of(name, self.shape, affine, 0 if len(self.shape) == 3 else None)


def phantom_grid(name: str, asked: Asked, is_whole: bool) -> PhantomGrid:
    """Unless `is_whole`, one plane stands for a 3D scan whose matrix is not given."""
    if not (asked.has_lengths or asked.slices or name in _TO_SCALE):
        shape = asked.matrix or _USUAL_MATRIX
        return PhantomGrid(shape, tuple(FIELD_OF_VIEW_MM / np.array((max(shape), *shape)[-3:])), 0)
    whole, usual_mm = _TO_SCALE.get(name, ((FIELD_OF_VIEW_MM,) * 3, None))
    fov = np.array([whole[0], *[max(whole[1:])] * 2] if asked.is_stack else whole, float)
    fov, sides = np.where(np.isnan(asked.fov_mm), fov, asked.fov_mm), asked.voxel_mm.copy()
    matrix = asked.matrix or (None if asked.has_voxel or usual_mm else _USUAL_MATRIX)
    if not asked.has_voxel:
        sizes = np.array((1, *matrix)[-3:]) if matrix else np.full(3, np.nan)
        sides = fov / sizes if matrix else np.full(3, usual_mm)
        # A lone plane, or a 2D scan's lone column, is thin unless a thickness is given.
        is_thin = (sizes == 1) & (np.isnan(asked.fov_mm) | [len(matrix or ()) == 2, False, False])
        sides[is_thin] = sides[~is_thin].min(initial=np.inf) if not is_thin.all() else _USUAL_SLICE_MM
        if asked.slices:
            sides[0] = np.nan_to_num(asked.fov_mm[0], nan=_USUAL_SLICE_MM)
    else:
        _require_agreement(asked)
    depth, *plane = matrix_for(fov, sides)
    if asked.slices:
        return PhantomGrid((asked.slices, *(matrix or plane)), tuple(sides), 0)
    if matrix:
        return PhantomGrid(matrix, tuple(sides), 0)
    return PhantomGrid((depth, *plane) if is_whole else tuple(plane), tuple(sides), depth)


def _require_agreement(asked: Asked) -> None:
    sizes = np.array((np.nan, *asked.matrix)[-3:] if asked.matrix else (np.nan,) * 3)
    sizes[0] = 1 if asked.slices else sizes[0]
    if np.any(np.abs(sizes * asked.voxel_mm / asked.fov_mm - 1) > 0.01):
        raise InputError(
            "--fov-mm is not --voxel-mm times the matrix. Give two of the three. In 2D, the third length of "
            "both is the thickness of one slice."
        )


def sides_of(geometry: Geometry) -> tuple[float, ...]:
    """Along (FE, N1, N2)."""
    return tuple(sizes_in_affine(geometry.readout_first().affine))


def states_sizes(geometry: Geometry) -> bool:
    """Whether its files say how large a voxel is."""
    return geometry.placed or not np.array_equal(geometry.affine, np.eye(4))


def declared(geometry: Geometry, asked: Asked) -> Geometry:
    """Files that state no voxel size, with that of the options."""
    shape = np.array(geometry.readout_first().shape)
    sides = (
        asked.voxel_mm if asked.has_voxel else asked.fov_mm / [1 if asked.slices else shape[0], *shape[1:]]
    )
    sides = np.nan_to_num(sides, nan=_USUAL_SLICE_MM if asked.slices else sides[1])
    if asked.has_voxel:
        _require_agreement(asked._replace(matrix=tuple(shape)))
    in_file = np.insert(sides[1:], geometry.fe_axis, sides[0])
    return Geometry(geometry.shape, np.diag([*in_file, 1]), geometry.fe_axis, placed=False)


def regridded(geometry: Geometry, shape: tuple[int, ...], sides: tuple[float, ...]) -> Geometry:
    """With the same centre and directions. `shape` and `sides` are along (FE, N1, N2)."""
    new_shape, new_sides = (np.insert(each[1:], geometry.fe_axis, each[0]) for each in (shape, sides))
    affine, steps = geometry.affine.copy(), geometry.affine[:3, :3]
    affine[:3, :3] = steps / np.linalg.norm(steps, axis=0) * new_sides
    affine[:3, 3] += steps @ (np.subtract(geometry.shape, 1) / 2) - affine[:3, :3] @ ((new_shape - 1) / 2)
    return Geometry(tuple(new_shape.tolist()), affine, geometry.fe_axis, geometry.placed)
