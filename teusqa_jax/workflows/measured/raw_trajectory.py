"""Measured readouts that are not Cartesian: 2D slices, or a stack along a fully sampled third axis."""

import dataclasses
import functools
import math
import tempfile
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...errors import InputError
from ...report import percent
from ...sampling.fourier import to_images
from ...sampling.patterns.ordering import numbered_within
from ...sampling.pulse_order import pulses_among
from ...sampling.reach import beyond_the_samples, within_the_rim
from ...sampling.trajectory import (
    Trajectory,
    changed,
    is_beyond_the_edge,
    reach_advice,
    require_trajectory_size,
    short_reach_notes,
)
from .noise import OUTER_SHARE
from .raw import LineStore, RawData, require_slice_size

# In lines. The partitions of a stack must agree this well.
_SAME_PLACE = 0.02


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrajectoryData(RawData):
    """Its maps are shaped (N1, N2, slice). `store` holds (slice, Q·L·M, C), after the stack's inverse FFT.

    Attributes:
        positions: For each slice, or for all; NaN where there is no sample.
        stored_as: Each readout's number in `store`, if those are in another order.
    """

    positions: Float[np.ndarray, "#slices Q L M 2"]
    stored_as: Int[np.ndarray, "Q L"] | None = None

    @property
    def slice_axis(self) -> int:
        return 2

    @property
    def axis_names(self) -> tuple[str, str, str]:
        return "N1", "N2", "slice"

    @property
    def plane(self) -> tuple[int, int]:
        return self.shape[:2]

    def line_counts(self, index: int = 0) -> Float[np.ndarray, "Q+1 L partitions"]:
        return np.repeat(self.weights(index).max(2, keepdims=True), 1 if self.is_2d else self.slices, 2)

    def weights(self, index: int) -> Float[np.ndarray, "Q+1 L M"]:
        return np.pad(1.0 * ~np.isnan(self._positions_of(index)[..., 0]), ((0, 1), (0, 0), (0, 0)))

    def sampling(self, index: int) -> Trajectory:
        positions, weights = np.nan_to_num(self._positions_of(index)), self.weights(index)[:-1]
        trajectory = Trajectory(positions, self.plane, weights, zero_fill=False)
        return changed(trajectory, filled=self._filled, partitions=1 if self.is_2d else self.slices)

    def outer_samples(self) -> Complex[np.ndarray, "n C"]:
        index = self.slices // 2
        radius = self._radius(index)[self.weights(index)[:-1] > 0]
        return np.nan_to_num(self._samples(index)[1][radius >= np.quantile(radius, 1 - OUTER_SHARE)])

    def _samples(self, index: int) -> tuple[Int[np.ndarray, "3 n"], Complex[np.ndarray, "n C"]]:
        is_taken = self.weights(index)[:-1] > 0
        samples = self.store.row(index).reshape(-1, is_taken.shape[2], self.channels)
        samples = samples if self.stored_as is None else samples[self.stored_as]
        return np.array(np.nonzero(is_taken)), samples.reshape(-1, self.channels)[is_taken.ravel()]

    def _by_pulse(
        self, place: Int[np.ndarray, " lines"]
    ) -> tuple[RawData, Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """As in `split_among_pulses`, a readout has the pulse of the middle slice or partition in all."""
        by_layer = np.argsort(np.abs(self.lines[:, 2] - self.slices // 2), kind="stable")
        stored = self.lines[by_layer, 0] * self.positions.shape[2] + self.lines[by_layer, 1]
        stored, first = np.unique(stored, return_index=True)
        contrast, places, pulse = pulses_among(self.lines[by_layer[first], 0], place[by_layer[first]])
        number = numbered_within(pulse)
        stored_as = np.full((len(contrast), number.max() + 1), -1)
        stored_as[pulse, number] = stored
        require_trajectory_size((*stored_as.shape, self.positions.shape[3]), self.plane)
        positions = self.positions.reshape(len(self.positions), -1, *self.positions.shape[3:])[:, stored_as]
        positions[:, stored_as < 0] = np.nan
        split = dataclasses.replace(self, contrasts=len(contrast), positions=positions, stored_as=stored_as)
        return split, contrast, places

    def _radius(self, index: int) -> Float[np.ndarray, "Q L M"]:
        return np.linalg.norm(self._positions_of(index) / self.plane, axis=-1)

    def _beyond_reach(self) -> Bool[np.ndarray, "N1 N2"] | None:
        return self._filled

    def _at_the_rim(self, index: int, filled: np.ndarray | None) -> Bool[np.ndarray, "Q L M"]:
        # Between its lines, the maps' k-space wraps around the matrix, and the object's does not.
        beyond = np.zeros(self.plane, bool) if filled is None else filled.copy()
        beyond[0] = beyond[:, 0] = True
        lines = np.round(np.nan_to_num(self._positions_of(index))).astype(int) + np.array(self.plane) // 2
        return within_the_rim(beyond)[*np.moveaxis(lines % self.plane, -1, 0)]

    def _noise_shares(self) -> float:
        return 1.0

    def _positions_of(self, index: int) -> Float[np.ndarray, "Q L M 2"]:
        return self.positions[index % len(self.positions)]

    @functools.cached_property
    def _filled(self) -> np.ndarray | None:
        positions = self.positions.reshape(-1, *self.positions.shape[2:])
        return beyond_the_samples(positions, 1.0 * ~np.isnan(positions[..., 0]), self.plane)

    def __repr__(self) -> str:
        kind = "non-Cartesian 2D" if self.is_2d else "non-Cartesian stack"
        return super().__repr__().replace("2D" if self.is_2d else "3D", kind, 1).replace("lines", "readouts")


class Readouts(NamedTuple):
    """What a file says of each readout.

    Attributes:
        layer: Its slice; or in a stack its partition, with the centre of k-space at S // 2.
        positions: In cycles across the field of view. NaN follows the end of a short readout.
    """

    contrast: Int[np.ndarray, " n"]
    layer: Int[np.ndarray, " n"]
    positions: Float[np.ndarray, "n M 2"]


def trajectory_data(
    name: object,
    readouts: Readouts,
    samples: Iterable[Complex[np.ndarray, "C m"]],
    sizes: tuple[int, int, tuple[int, int, int]],
    is_stack: bool,
) -> TrajectoryData:
    """The scan of these readouts, whose `samples` come in the same order.

    Args:
        name: The file, for messages.
        sizes: The contrasts, the channels, and the maps' (N1, N2, slices).
    """
    contrasts, channels, shape = sizes
    require_slice_size(contrasts, channels, shape, shape[:2])
    contrast, layer, positions = readouts
    # By their course, so that a stack's partitions match whatever their order of playing.
    course = np.nan_to_num(positions).reshape(len(layer), -1) @ np.random.default_rng(0).random(
        positions[0].size
    )
    number = numbered_within(contrast * shape[2] + layer, course if is_stack else None)
    layout = contrasts, int(number.max()) + 1, positions.shape[1]
    require_trajectory_size(layout, shape[:2])
    require_slice_size(contrasts, channels, shape, layout[1:])

    by_slice = np.full((shape[2], *layout, 2), np.nan, np.float32)
    by_slice[layer, contrast, number] = positions
    is_shared = np.allclose(by_slice, by_slice[0], rtol=0, atol=_SAME_PLACE * is_stack, equal_nan=True)
    if is_stack and not is_shared:
        raise InputError(
            f"The {shape[2]} partitions of {name} do not all have the same readouts. A stack must be fully "
            "sampled along its third axis, and not be turned from one partition to the next."
        )
    by_slice = by_slice[:1] if is_shared else by_slice
    is_beyond = is_beyond_the_edge(by_slice, shape[:2])
    lost = is_beyond.sum() / np.sum(~np.isnan(by_slice[..., 0]))
    advice = reach_advice(by_slice, shape[:2])
    notes = short_reach_notes(by_slice, shape[:2])
    if lost:
        notes.append(
            f"{percent(lost)} of the trajectory lies beyond the matrix's k-space, and is left out. {advice}"
        )
    by_slice[is_beyond] = np.nan
    if np.isnan(by_slice).all((1, 2, 3, 4)).any():
        raise InputError(f"A slice of {name} has no samples within its matrix. {advice}")

    store = LineStore((shape[2], math.prod(layout), channels))
    with tempfile.TemporaryFile() as scratch:
        values = np.memmap(scratch, np.complex64, "w+", shape=(contrasts, shape[2], *layout[1:], channels))
        for *place, readout in zip(contrast, layer, number, samples, strict=True):
            values[*place, : readout.shape[1]] = readout.T
        for of_contrast in values.reshape(contrasts, shape[2], -1, channels):
            if is_stack and not np.isfinite(of_contrast).all():
                raise InputError(
                    f"A readout in {name} holds NaN or infinity, which would reach every slice. Remove it."
                )
            store.append(to_images(of_contrast) if is_stack else of_contrast)
    lines = np.column_stack([contrast, number, layer])
    return TrajectoryData(
        shape, contrasts, not is_stack, lines, store, notes=tuple(notes), positions=by_slice.astype(float)
    )
