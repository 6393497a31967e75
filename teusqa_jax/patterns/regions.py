"""Parts of k-space that are always sampled, or never."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Real

from ..errors import InputError, require_count, shape_text


def centre_slices(plane: tuple[int, ...], size: tuple[int, ...]) -> tuple[slice, ...]:
    """The region of `size` that has the k-space centre, index N // 2, at its own centre."""
    if np.shape(size) != (2,) or not all(1 <= part <= whole for part, whole in zip(size, plane, strict=True)):
        raise InputError(
            f"A central region of {shape_text(np.ravel(size))} does not fit the {shape_text(plane)} matrix. "
            "Give two sizes, each from 1 to the matrix size."
        )
    return tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(plane, size, strict=True))


def with_calibration(
    mask: Real[ArrayLike, "Q N1 N2"], size: tuple[int, int], contrast: int | None = None
) -> Real[np.ndarray, "Q N1 N2"]:
    """A copy with a fully sampled centre: added to every contrast, or taking over `contrast` alone."""
    result = np.array(mask)
    region = centre_slices(result.shape[1:], size)
    chosen: Any = slice(None)
    if contrast is not None:
        require_count("The calibration contrast", contrast, 0, len(result) - 1)
        result[contrast], chosen = 0, contrast
    result[chosen, *region] = np.maximum(result[chosen, *region], True)
    return result


def within_ellipse(mask: Real[ArrayLike, "Q N1 N2"]) -> Real[np.ndarray, "Q N1 N2"]:
    """A copy without the corners of k-space."""
    k1, k2 = ((np.arange(size) - size // 2) / (size / 2) for size in np.shape(mask)[1:])
    return np.asarray(mask) * (k1[:, None] ** 2 + k2**2 <= 1)
