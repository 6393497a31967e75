"""The subject of a plan, and the few planes of it that stand for a whole scan at any voxel size."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex, Int

from ...errors import InputError
from ...models.base import SignalModel
from ...sampling.patterns.recipe import Pattern
from ...workflows.prediction.equal_terms import Candidate, Terms, equal_terms
from ...workflows.scan.mismatch import Mismatch
from ...workflows.scan.noise_level import NoiseLevel
from ...workflows.scan.reference import COMPARED_PLANES, with_density
from ...workflows.scan.resampling import Regridding, matrix_for
from ...workflows.scan.tissue import Tissue

PLANES = 3
# A region gets a plane of its own unless another holds this share of what its fullest does.
_LEAST_SHARE, _MOST_PLANES = 0.3, 6
_MAX_VOXELS = 2**27
MAX_REGIONS = 16


class Grid(NamedTuple):
    """A scan's voxels along (FE, N1, N2), or along (slices, readout, phase)."""

    shape: tuple[int, ...]
    voxel_mm: tuple[float, ...]
    slices: int | None

    def of_file(self, candidate: Candidate) -> "Grid":
        """That of the candidate's sequence file, if it has one. A 2D file is scored as one slice."""
        if (file := candidate.file) is None:
            return self
        if file._is_trajectory or file.shape[2] > 1:
            return Grid(file.shape, file.voxel_mm, None)
        return Grid((1, *file.shape[:2]), (file.voxel_mm[2], *file.voxel_mm[:2]), 1)

    def coarser(self, factor: float) -> "Grid":
        """With the same field of view. Slices keep their thickness."""
        sides = [
            side * (1 if axis == 0 and self.slices else factor) for axis, side in enumerate(self.voxel_mm)
        ]
        return Grid(matrix_for(np.multiply(self.shape, self.voxel_mm), sides), tuple(sides), self.slices)


class Planes(NamedTuple):
    """Those that stand for a grid.

    Attributes:
        voxels: By label, how many the whole grid has.
    """

    terms: Terms
    mismatch: Mismatch
    voxels: dict[int, int]
    grid: Grid


@dataclasses.dataclass(frozen=True)
class Subject:
    """The arguments of `plan` that all candidates share. `voxel_mm` is that of the tissue."""

    tissue: Tissue
    coils: Complex[ArrayLike, "*FE C M1 M2"]
    voxel_mm: Sequence[float]
    level: NoiseLevel
    known: Mapping[str, ArrayLike]
    known_sd: Mapping[str, float] | None
    mismatch: Mismatch
    blocks: str | None
    compress: bool

    def calibrated(self, grid: Grid, pattern: Pattern) -> tuple["Subject", str, list[str]]:
        """With its noise density, which holds at any voxel size; that level in words; and any warnings."""
        is_blurred = self.level.reference is not None and self.level.reference._blur_mm
        even = np.unique((2 * np.arange(COMPARED_PLANES) + 1) * grid.shape[0] // (2 * COMPARED_PLANES))
        whole = self._regridding(grid)
        planes = even if is_blurred else _chosen(self._counts(whole), COMPARED_PLANES)
        terms, notes = self._terms(dataclasses.replace(whole, planes=planes.tolist()), grid, pattern)
        shape = self.level.correlation if self.level.covariance is None else self.level.covariance
        level = NoiseLevel(reference=with_density(terms.density), correlation=shape)
        return dataclasses.replace(self, level=level), terms.noise, notes

    def planes(self, grid: Grid, count: int = PLANES) -> Planes:
        whole = self._regridding(grid)
        counts = self._counts(whole)
        some = dataclasses.replace(whole, planes=_chosen(counts, count).tolist())

        def picked(by_name: Mapping) -> dict:
            return {name: some.nearest(one) if self._is_map(one) else one for name, one in by_name.items()}

        terms = dataclasses.replace(
            self._terms(some, grid, Pattern())[0],
            known=picked(self.known),
            known_sd=self.known_sd,
            blocks=self.blocks,
            compress=self.compress,
        )
        voxels = {label: int(own.sum()) for label, own in counts.items()}
        return Planes(terms, picked(self.mismatch), voxels, grid)

    def _is_map(self, value: object) -> bool:
        return not isinstance(value, SignalModel | list | tuple) and np.shape(value) == self.tissue.shape  # type: ignore[call-overload]

    def _regridding(self, grid: Grid) -> Regridding:
        shape = (1, *self.tissue.shape)[-3:]
        if math.prod(grid.shape) > _MAX_VOXELS:
            raise InputError(f"The scan would have over {_MAX_VOXELS} voxels. Check the voxel size.")
        return Regridding(shape, self.voxel_mm, grid.shape, grid.voxel_mm)

    def _counts(self, whole: Regridding) -> dict[int, Int[np.ndarray, " FE"]]:
        """By label, the voxels in each plane."""
        labels = whole.nearest(self.tissue.roi) * whole.is_covered()
        found = np.unique(labels[labels != 0]).astype(int).tolist()
        if not 0 < len(found) <= MAX_REGIONS:
            raise InputError(
                f"The scan holds {len(found)} regions of the ROI, and a plan takes 1 to {MAX_REGIONS}. Check "
                "the ROI and the field of view."
            )
        return {label: np.count_nonzero(labels == label, (1, 2)) for label in found}

    def _terms(self, some: Regridding, grid: Grid, pattern: Pattern) -> tuple[Terms, list[str]]:
        return equal_terms(
            some.tissue(self.tissue), some.coils(self.coils), pattern, self.level, grid.voxel_mm, grid.slices
        )


def _chosen(counts: Mapping[int, Int[np.ndarray, " FE"]], count: int) -> Int[np.ndarray, " n"]:
    """At even steps through the ROI's voxels, and then where a region would be missed."""
    voxels = np.sum(list(counts.values()), 0)
    chosen = set(np.searchsorted(np.cumsum(voxels), (np.arange(count) + 0.5) / count * voxels.sum()).tolist())
    for own in counts.values():
        least = _LEAST_SHARE * own.max() if len(chosen) < _MOST_PLANES and count > 1 else 1
        if own[list(chosen)].max() < least:
            chosen.add(int(np.argmax(own)))
    return np.array(sorted(chosen))
