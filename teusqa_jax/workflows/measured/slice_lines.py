"""The samples of raw data, slice by slice, as the solvers take them."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from ...sampling.base import Filled, Sampling
from ...sampling.kinds import as_sampling
from ...sampling.lines import Lines, as_lines, line_positions
from ...sampling.patterns.regions import centre_slices
from .pulse_places import AsRead
from .raw_trajectory import TrajectoryData


class _Layout(NamedTuple):
    """Where a slice's imaging samples go. With many contrasts, working that out takes as long as a fit."""

    sampling: Sampling
    at: Int[np.ndarray, "Q L"]


class SliceLines:
    """In the mixed channels, and averaged where a position was read again.

    Args:
        calibration: As in `SliceMethod`, for the contrasts of the data as they were given.
    """

    def __init__(
        self,
        read: AsRead,
        mixing: Complex[np.ndarray, "V C"],
        filled: Filled,
        calibration: tuple[int, tuple[int, int]] | None,
    ) -> None:
        self._raw, self._contrast, self._mixing, self._filled = read.raw, read.contrast, mixing, filled
        self._calibration = None if isinstance(read.raw, TrajectoryData) else calibration
        self._layout_of = functools.lru_cache(1)(self._new_layout)
        # The search for σ comes back to one slice many times.
        self.samples = functools.lru_cache(1)(self._new_samples)
        # With one length, all slices share their compiled code.
        self._length = max(
            np.count_nonzero(self._raw.weights(index)[:-1], (1, 2)).max() for index in self.distinct
        )

    @property
    def distinct(self) -> range:
        """The slices that may differ in their sampling."""
        return range(self._raw.slices if self._raw.is_2d else 1)

    def sampling(self, index: int) -> Sampling:
        return self._layout(index).sampling

    def positions(self, index: int) -> Int[np.ndarray, "Q L"]:
        """`Lines.at`."""
        return self._layout(index).at

    def _new_samples(self, index: int) -> tuple[Lines, Complex[np.ndarray, "V n1 n2"] | None]:
        """The imaging lines; and the centre of k-space for the coil maps, if that is one contrast's."""
        (sampling, at), (positions, samples) = self._layout(index), self._raw._samples(index)
        weights = np.asarray(sampling.weights)
        samples, is_imaging = samples @ self._mixing.T, positions[0] < self._raw.contrasts
        own, is_taken = tuple(positions[:, is_imaging]), at < weights[0].size
        flat = np.nonzero(is_taken)[0] * weights[0].size + at[is_taken]
        means = np.zeros((len(flat), len(self._mixing)), np.complex64)
        numbers = np.searchsorted(flat, np.ravel_multi_index(own, weights.shape))
        np.add.at(means, numbers, samples[is_imaging] / weights[*own, None])
        return as_lines(at, weights[0].size, means), self._centre(positions, samples)

    def _centre(
        self, positions: Int[np.ndarray, "3 n"], samples: Complex[np.ndarray, "n V"]
    ) -> Complex[np.ndarray, "V n1 n2"] | None:
        if self._calibration is None:
            return None
        contrast, size = self._calibration
        within = positions[1:].T - [part.start for part in centre_slices(self._raw.plane, size)]
        chosen = (self._contrast[positions[0]] == contrast) & np.all((within >= 0) & (within < size), 1)
        sums, counts = np.zeros((*size, len(self._mixing)), np.complex64), np.zeros((*size, 1), np.float32)
        np.add.at(sums, tuple(within[chosen].T), samples[chosen])
        np.add.at(counts, tuple(within[chosen].T), 1)
        return np.moveaxis(sums / np.maximum(counts, 1), -1, 0)

    def _layout(self, index: int) -> _Layout:
        return self._layout_of(index if self._raw.is_2d else 0)

    def _new_layout(self, index: int) -> _Layout:
        sampling = as_sampling(self._raw.sampling(index)).with_filled(self._filled)
        return _Layout(sampling, line_positions(np.asarray(sampling.weights), self._length))
