"""When a reconstruction may run in float32, which is much faster, without a user seeing it in the maps."""

import math
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..encoding.sampling import Sampling
from ..encoding.trajectory import Trajectory
from ..models.base import SignalModel

# Rounding moves a voxel's estimate by about eps × its signal-to-noise ratio, in SDs. The RMS of that has to
# be this many times below the tolerance, which leaves room for bright voxels and for aliasing.
_MARGIN = 300
# Squares of the data and of M0 stay inside float32's range.
_RANGE = 1e9
# A slice with fewer values of k-space takes less time to solve than to compile for another precision.
_WORTHWHILE_VALUES = 500_000
_OUR_MODELS = SignalModel.__module__.removesuffix("base")


# One slice's samples, their weights, and its coils: None if they will be estimated, and so have a norm of 1.
Measured = tuple[
    Complex[np.ndarray, "lines C"], Float[np.ndarray, " lines"], Complex[np.ndarray, "C N1 N2"] | None
]


def suit_float32(
    model: SignalModel,
    sampling: Sampling,
    coil_shape: tuple[int, ...],
    slices: Iterable[Measured],
    sigma: float,
    tolerance: float,
) -> bool:
    """Whether float32 gains time and suffices for all these slices, whose coils are (C, N1, N2)."""
    channels, *plane = coil_shape
    if isinstance(sampling, Trajectory):
        # Its misfit is a small difference of two large sums, of which float32 leaves few digits.
        return False
    return may_try_float32(model, channels, tuple(plane)) and all(
        _suffices(one, math.prod(plane), sigma, tolerance) for one in slices
    )


def may_try_float32(model: SignalModel, channels: int, plane: tuple[int, ...]) -> bool:
    """Whether a slice is large enough to gain, and its model built in, and so known to keep its digits."""

    def is_foreign(node: object) -> bool:
        return isinstance(node, SignalModel) and not type(node).__module__.startswith(_OUR_MODELS)

    is_large = model.contrasts * channels * math.prod(plane) >= _WORTHWHILE_VALUES
    return is_large and not any(map(is_foreign, jax.tree.leaves(model, is_leaf=is_foreign)))


def _suffices(one: Measured, voxels: int, sigma: float, tolerance: float) -> bool:
    samples, weights, coils = one
    snr = math.sqrt(weights @ np.sum(np.abs(samples / sigma) ** 2, 1, dtype=float) / voxels)
    scales = np.array([sigma, 1.0 if coils is None else np.abs(coils).max() or 1.0])
    in_range = np.all(np.abs(np.log([*scales, sigma / scales[1]])) < math.log(_RANGE))
    return bool(in_range and _MARGIN * np.finfo(np.float32).eps * snr < tolerance)
