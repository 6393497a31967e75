"""A ring of loops that suits any phantom, and gives every voxel the same SNR."""

import numpy as np
from jaxtyping import Complex

from ..checks import require_count
from ..errors import InputError
from .grid import coordinates


def coils(shape: tuple[int, ...] = (64, 64), channels: int = 8) -> Complex[np.ndarray, "*FE C N1 N2"]:
    """Sensitivities of loops on a ring around the (N1, N2) plane, with a root sum of squares of 1.

    Each is the transverse field of a circular loop (Biot–Savart), with B0 along FE.

    Args:
        shape: (N1, N2) or (FE, N1, N2).
        channels: C, the number of loops.

    Returns:
        ([FE,] C, N1, N2), complex.
    """
    require_count("channels", channels, maximum=256)
    z, x, y = coordinates(shape, channels)
    # The ring clears the corners of the field of view, and neighbouring loops overlap a little.
    ring, size = 1.5, min(0.9, max(0.35, 5.0 / channels))
    wire = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    fields = np.zeros((channels, *shape), complex)
    for channel, angle in enumerate(np.arange(channels) * 2 * np.pi / channels):
        # In the loop's own frame: u along its axis, v across it in the plane.
        u = x * np.cos(angle) + y * np.sin(angle) - ring
        v = y * np.cos(angle) - x * np.sin(angle)
        height = z - (0.3 * (-1) ** channel if channels > 8 else 0)
        for cos, sin in zip(np.cos(wire), np.sin(wire), strict=True):
            dv, dz = v - size * cos, height - size * sin
            fields[channel] += (-sin * dz - cos * dv - 1j * cos * u) / (u**2 + dv**2 + dz**2) ** 1.5
        fields[channel] *= np.exp(-1j * angle)
    return np.moveaxis(fields / np.linalg.norm(fields, axis=0), 0, -3)


def noise_correlation(channels: int, neighbours: float) -> Complex[np.ndarray, "C C"]:
    """Correlated noise for the array of `coils`.

    Args:
        channels: C.
        neighbours: The magnitude of the correlation between adjacent channels. Farther ones get its powers.

    Returns:
        The correlation matrix, (C, C). Multiplied by 2σ² it is a noise covariance.
    """
    require_count("channels", channels, maximum=256)
    if not 0 <= neighbours < 1:
        raise InputError(f"The correlation must be at least 0 and below 1, but is {neighbours}.")
    steps = np.subtract.outer(np.arange(channels), np.arange(channels))
    return neighbours ** np.abs(steps) * np.exp(0.4j * steps)
