"""A subject on another grid with the same centre: other voxels, another field of view, or a few planes."""

import dataclasses
import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from ...checks import shape_text
from ...errors import InputError
from .tissue import Tissue

# Of the coils, which are the largest array.
_MAX_VALUES = 2**28


@dataclasses.dataclass(frozen=True)
class Regridding:
    """From one grid to another. Both have the axes (FE, N1, N2).

    Attributes:
        planes: Those of the new grid that are wanted; by default all.
    """

    shape: tuple[int, ...]
    voxel_mm: Sequence[float]
    new_shape: tuple[int, ...]
    new_voxel_mm: Sequence[float]
    planes: Sequence[int] | None = None

    def _positions(self) -> list[Float[np.ndarray, " _"]]:
        """Of the new voxels' centres, from 0 to 1 across the old field of view."""
        each = [
            0.5 + (np.arange(new) - (new - 1) / 2) * new_side / (old * side)
            for old, side, new, new_side in zip(
                self.shape, self.voxel_mm, self.new_shape, self.new_voxel_mm, strict=True
            )
        ]
        # A lone plane stands for all.
        each[0] = np.full(len(each[0]), 0.5) if self.shape[0] == 1 else each[0]
        return [each[0] if self.planes is None else each[0][list(self.planes)], *each[1:]]

    def nearest(self, values: ArrayLike) -> np.ndarray:
        """A map's nearest voxels. Beyond its edge, those of the edge go on."""
        indices: list[Int[np.ndarray, " _"]] = [
            np.clip(np.floor(along * size + 1e-9).astype(int), 0, size - 1)
            for along, size in zip(self._positions(), self.shape, strict=True)
        ]
        return np.reshape(values, self.shape)[np.ix_(*indices)]

    def is_covered(self) -> Bool[np.ndarray, "S n1 n2"]:
        """Whether each new voxel lies in the old field of view."""
        across, first, second = (np.abs(along - 0.5) <= 0.5 for along in self._positions())
        return across[:, None, None] & first[:, None] & second

    def tissue(self, tissue: Tissue) -> Tissue:
        """Air lies beyond the old field of view."""
        is_covered, maps = self.is_covered(), {name: self.nearest(own) for name, own in tissue.maps.items()}
        found = Tissue(self.nearest(tissue.m0) * is_covered, self.nearest(tissue.roi) * is_covered, **maps)
        found._describe_like(tissue)
        found._depth = self.new_shape[0]
        return found

    def coils(self, coils: Complex[ArrayLike, "*FE C M1 M2"]) -> Complex[np.ndarray, "S C n1 n2"]:
        """Interpolated, from any grid over the old field of view. Zeros count as unknown."""
        values, positions = np.reshape(coils, (-1, *np.shape(coils)[-3:])), self._positions()
        if values.shape[1] * math.prod(map(len, positions)) > _MAX_VALUES:
            raise InputError(
                f"A {shape_text(map(len, positions))} matrix with {values.shape[1]} coils is past the limit "
                f"of {_MAX_VALUES} values. Use larger voxels."
            )
        known = np.any(values != 0, 1, keepdims=True) * 1.0
        for axis, along in zip((0, 2, 3), positions, strict=True):
            nodes = values.shape[axis]
            place = np.clip(along * nodes - 0.5, 0, nodes - 1)
            # On a node itself, rounding must not let its neighbour in.
            low, share = np.divmod(np.round(place, 9), 1)
            share = share.reshape(-1, *[1] * (3 - axis))
            values, known = (
                own.take(low.astype(int), axis) * (1 - share)
                + own.take(np.minimum(low.astype(int) + 1, nodes - 1), axis) * share
                for own in (values, known)
            )
        return values / np.where(known > 0, known, 1)


def matrix_for(fov_mm: Iterable[float], voxel_mm: Iterable[float]) -> tuple[int, ...]:
    """The sizes that come nearest to a field of view."""
    return tuple(max(1, round(length / side)) for length, side in zip(fov_mm, voxel_mm, strict=True))
