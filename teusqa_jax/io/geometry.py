"""How a file's three spatial axes relate to the library's ([FE,] N1, N2)."""

import dataclasses

import numpy as np

from ..checks import require_count, shape_text
from ..errors import InputError
from ..sampling.patterns.sizes import sizes_in_affine


def without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """The grid of a set of map files, as `read_tissue` and `read_series` return it.

    Attributes:
        shape: The files' three spatial sizes.
        affine: From their voxel indices to RAS coordinates in mm, (4, 4).
        fe_axis: Which of the three axes is the readout.
        placed: Whether the files state a position. If not, `affine` holds voxel sizes at most.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    fe_axis: int = 0
    placed: bool = True

    @classmethod
    def of(
        cls,
        name: object,
        shape: tuple[int, ...],
        affine: np.ndarray | None,
        fe_axis: int | None = None,
        placed: bool = True,
    ) -> "Geometry":
        """The grid of a file, from what its header says.

        Args:
            name: The file, for messages.
            shape: Its sizes. Axes of length 1 may follow the first three.
            affine: As stored, or None.
            fe_axis: By default the last axis of length 1, or else the first axis.
            placed: Whether the header states a position.

        Returns:
            The grid.
        """
        if without_ones(shape[3:]):
            raise InputError(
                f"{name} is {shape_text(shape)}, but a map has at most three axes. Save one volume of it."
            )
        shape = (*shape, 1, 1, 1)[:3]
        if fe_axis is None:
            # A single slice is the plane of the two phase axes.
            fe_axis = max((axis for axis in range(3) if shape[axis] == 1), default=0)
        require_count("The FE axis", fe_axis, 0, 2)
        return cls(shape, np.eye(4) if affine is None else affine, fe_axis, placed and affine is not None)

    @property
    def plane(self) -> tuple[int, int]:
        first, second = (size for axis, size in enumerate(self.shape) if axis != self.fe_axis)
        return first, second

    @property
    def plane_voxel_mm(self) -> tuple[float, float]:
        """The voxel's size along N1 and N2."""
        first, second = sizes_in_affine(self.affine, without=self.fe_axis)
        return first, second

    def readout_last(self) -> "Geometry":
        """Reorder the axes as the maps of a stack of stars or spirals have them.

        Returns:
            The same grid with its axes in the order (N1, N2, FE).
        """
        first = self.readout_first()
        return Geometry((*first.shape[1:], first.shape[0]), first.affine[:, [1, 2, 0, 3]], 2, self.placed)

    def readout_first(self) -> "Geometry":
        """Reorder the axes.

        Returns:
            The same grid with its axes in the order (FE, N1, N2).
        """
        order = [self.fe_axis, *(axis for axis in range(3) if axis != self.fe_axis)]
        return Geometry(
            tuple(self.shape[axis] for axis in order), self.affine[:, [*order, 3]], 0, self.placed
        )

    def from_file(self, array: np.ndarray) -> np.ndarray:
        """Reorder a map as the library holds it.

        Args:
            array: On this grid, with the file's axes.

        Returns:
            ([FE,] N1, N2).
        """
        volume = np.moveaxis(array.reshape(self.shape), self.fe_axis, 0)
        return volume[0] if len(volume) == 1 else volume

    def to_file(self, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reorder a map as the files hold it.

        Args:
            array: ([FE,] n1, n2), perhaps on a smaller grid.

        Returns:
            The map, and the affine under which it covers the same field of view.
        """
        volume = np.moveaxis(array.reshape(-1, *array.shape[-2:]), 0, self.fe_axis)
        step = np.divide(self.shape, volume.shape)
        scaling = np.diag([*step, 1])
        scaling[:3, 3] = (step - 1) / 2
        return volume[..., 0] if volume.shape[2] == 1 else volume, self.affine @ scaling
