"""Parts of k-space that are always sampled, or never."""

import numpy as np
from jaxtyping import ArrayLike, Bool, Real

from ...checks import require_count, shape_text
from ...errors import InputError

# A share of the first phase axis, or one of each.
Shares = float | tuple[float, float]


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
    """Add a fully sampled centre, from which coil maps can be estimated.

    Args:
        mask: (Q, N1, N2).
        size: Of the centre, in lines along each axis.
        contrast: The one contrast that the centre takes over, losing its other lines. By default the centre
            is added to all.

    Returns:
        The changed copy.
    """
    result = np.array(mask)
    region = centre_slices(result.shape[1:], size)
    chosen: slice | int = slice(None)
    if contrast is not None:
        require_count("The calibration contrast", contrast, 0, len(result) - 1)
        result[contrast], chosen = 0, contrast
    result[chosen, *region] = np.maximum(result[chosen, *region], True)
    return result


def within_ellipse(mask: Real[ArrayLike, "Q N1 N2"]) -> Real[np.ndarray, "Q N1 N2"]:
    """Leave out the corners of k-space, as most 3D scans do.

    Args:
        mask: (Q, N1, N2).

    Returns:
        A copy that is zero outside the ellipse which touches the matrix's edges.
    """
    k1, k2 = ((np.arange(size) - size // 2) / (size / 2) for size in np.shape(mask)[1:])
    return np.asarray(mask) * (k1[:, None] ** 2 + k2**2 <= 1)


def per_phase_axis(name: str, shares: Shares, above: float) -> tuple[float, float]:
    """Both axes' shares, which must lie above `above` and be at most 1."""
    values = np.ravel(shares)
    if (
        values.dtype.kind not in "iuf"
        or len(values) not in (1, 2)
        or not np.all((values > above) & (values <= 1))
    ):
        raise InputError(
            f"{name} is {shares!r}, but must be one or two shares above {above:g} and up to 1, such as 0.75."
        )
    return float(values[0]), float(values[1]) if len(values) == 2 else 1.0


def acquired_region(
    plane: tuple[int, int], phase_resolution: Shares, partial_fourier: Shares, elliptical: bool
) -> Bool[np.ndarray, "N1 N2"]:
    """The part of k-space that these options of `Pattern` leave."""
    shares = per_phase_axis("phase_resolution", phase_resolution, 0)
    size = tuple(max(1, round(share * length)) for share, length in zip(shares, plane, strict=True))
    box = np.ones((1, *size), bool)
    box = (within_ellipse(box) if elliptical else box)[0]
    first, second = per_phase_axis("partial_fourier", partial_fourier, 0.5)
    box[: size[0] - round(first * size[0])] = box[:, : size[1] - round(second * size[1])] = False
    region = np.zeros(plane, bool)
    region[centre_slices(plane, size)] = box
    return region
