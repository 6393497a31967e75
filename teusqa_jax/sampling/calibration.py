"""The fully sampled centre of k-space that coil maps are estimated from."""

import numpy as np
from jaxtyping import Bool

from .base import Sampling
from .patterns.regions import centre_slices

MAX_CALIBRATION = 24
MIN_CALIBRATION = 8


def is_large_enough(centre: tuple[int, ...], plane: tuple[int, ...]) -> bool:
    return all(size >= min(MIN_CALIBRATION, whole) for size, whole in zip(centre, plane, strict=True))


def has_calibration(sampling: Sampling) -> bool:
    """Whether some contrast's centre is enough for coil maps; or that of all, in a trajectory."""
    return any(is_large_enough(sampled_centre(plane), plane.shape) for plane in sampling.calibration_planes())


def sampled_centre(sampled: Bool[np.ndarray, "N1 N2"]) -> tuple[int, int]:
    """The fully sampled central rectangle with the longest short side, and then the largest area."""
    plane, found = sampled.shape, [(0, 0)]
    width = min(MAX_CALIBRATION, plane[1])
    for height in range(1, min(MAX_CALIBRATION, plane[0]) + 1):
        while width and not sampled[centre_slices(plane, (height, width))].all():
            width -= 1
        if width:
            found.append((height, width))
    return max(found, key=lambda size: (is_large_enough(size, plane), min(size), size[0] * size[1]))
