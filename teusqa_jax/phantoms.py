"""Phantoms and coil arrays made in code, at any size.

All lie in a field of view from -1 to 1 along each axis, and carry a smooth M0 phase, T2* and ΔB0.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Complex

from .checks import require_count, shape_text
from .errors import InputError
from .workflows.scan.tissue import Tissue

__all__ = ["checkerboard", "coils", "head", "nist", "noise_correlation", "tubes"]

_MAX_VALUES = 2**28
# The reversible part of the decay: 1/T2* = 1/T2 + 1/T2′.
_T2_PRIME_MS = 200
# (T1, T2) in ms of spheres 1–10 at 3 T and 20 °C: Stupic et al., MRM 2021, doi:10.1002/mrm.28779.
_NIST_PLATES = {
    "T1": (
        (1884.0, 1330.2, 987.3, 690.1, 485.0, 341.6, 240.9, 175.0, 121.1, 85.8),
        (1489, 1027, 737, 521, 354, 248, 175, 126, 87, 61),
    ),
    "T2": (
        (3025, 2186, 1901, 1550, 1511, 1026, 805, 600, 431, 293),
        (1928.3, 379.5, 267.3, 175.1, 166.9, 88.9, 63.4, 44.2, 29.9, 19.4),
    ),
}


def tubes(shape: tuple[int, ...] = (64, 64)) -> Tissue:
    """Twelve gel tubes in air, with T1 from 250 to 1600 ms and T2 from 45 to 160 ms.

    Args:
        shape: (N1, N2) or (FE, N1, N2).

    Returns:
        The maps, with the ROI labels 1–12.
    """
    _, x, y = _coordinates(shape)
    centres = [(a, b) for a in (-0.6, -0.2, 0.2, 0.6) for b in (-0.6, -0.2, 0.2, 0.6) if abs(a * b) < 0.3]
    t2 = np.geomspace(45, 160, 12)[np.arange(12) * 5 % 12]
    table = np.column_stack([np.linspace(1, 0.8, 12), np.geomspace(250, 1600, 12), t2])
    return _painted(shape, _discs(x, y, centres, 0.17), table, _discs(x, y, centres, 0.14))


def nist(shape: tuple[int, ...] = (64, 64), plate: str = "T2") -> Tissue:
    """Ten spheres of the NIST system phantom in water, at 3 T and 20 °C (Stupic et al., MRM 2021).

    Args:
        shape: (N1, N2) or (FE, N1, N2).
        plate: "T1" or "T2".

    Returns:
        The maps, with the ROI labels 1–10.
    """
    if plate not in _NIST_PLATES:
        raise InputError(f"The NIST plate must be 'T1' or 'T2', but is {plate!r}.")
    _, x, y = _coordinates(shape)
    half_fov_mm = 110
    angles = np.arange(10) * np.pi / 5
    centres = np.column_stack([np.cos(angles), np.sin(angles)]) * 50 / half_fov_mm
    spheres = _discs(x, y, centres, 7.5 / half_fov_mm)
    regions = np.where(spheres > 0, spheres, 11 * (np.hypot(x, y) < 100 / half_fov_mm))
    table = np.vstack([np.column_stack([np.ones(10), *_NIST_PLATES[plate]]), [1, 3000, 2000]])
    return _painted(shape, regions, table, spheres)


def checkerboard(shape: tuple[int, ...] = (64, 64)) -> Tissue:
    """The paper's board of T2 = 50 and 100 ms, 8×8 squares that fill the field of view.

    Args:
        shape: (N1, N2) or (FE, N1, N2).

    Returns:
        The maps, with the ROI labels 1 and 2.
    """
    _, x, y = _coordinates(shape)
    regions = 1 + (np.floor(4 * x) + np.floor(4 * y)).astype(int) % 2
    return _painted(shape, regions, np.array([[1, 1000, 50], [1, 1000, 100]]), regions)


def head(shape: tuple[int, ...] = (64, 64), variant: int = 0) -> Tissue:
    """A filled, head-like slice or volume.

    Args:
        shape: (N1, N2) or (FE, N1, N2).
        variant: Each number is another subject: the outline, the folds and the tissue values differ.

    Returns:
        The maps, with the ROI labels 1 for white matter, 2 for grey matter and 3 for deep grey matter. CSF
        and scalp lie outside the ROI.
    """
    z, x, y = _coordinates(shape)
    require_count("variant", variant, 0)
    jitter = np.random.default_rng(variant).uniform(-1, 1, 20) * (variant > 0)
    turn = 0.3 * jitter[0]
    x, y = x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn)
    x, y, z = x / (0.93 + 0.04 * jitter[1]), y / (0.88 + 0.06 * jitter[2]), z / 0.92
    radius = np.sqrt(x**2 + y**2 + z**2)
    folds = 0.07 * np.sin(9 * np.arctan2(y, x) + 3 * jitter[3] + 5 * z) * np.cos(4 * z + jitter[4])
    regions = np.zeros(shape, int)
    for label, inside in (
        (5, radius < 1),
        (4, radius < 0.92),
        (2, radius < 0.87),
        (1, radius < 0.68 + folds),
        (3, np.hypot(np.hypot((x + 0.05) / 0.2, (abs(y) - 0.34) / 0.12), z / 0.25) < 1),
        (4, np.hypot(np.hypot(x / (0.33 + 0.06 * jitter[5]), (abs(y) - 0.1) / 0.07), z / 0.3) < 1),
    ):
        regions[inside] = label
    # M0, T1 and T2 of white, grey and deep grey matter, CSF and scalp, as at 3 T.
    table = np.array([[0.7, 830, 75], [0.82, 1330, 110], [0.8, 1150, 65], [1, 4000, 1500], [0.9, 380, 85]])
    table *= 1 + 0.08 * jitter[5:].reshape(5, 3)
    return _painted(shape, regions, table, regions * (regions <= 3))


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
    z, x, y = _coordinates(shape, channels)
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


BY_NAME: dict[str, Callable[[tuple[int, ...]], Tissue]] = {
    "tubes": tubes,
    "head": head,
    "nist": nist,
    "checkerboard": checkerboard,
}


def _coordinates(shape: tuple[int, ...], copies: int = 1) -> tuple[np.ndarray, ...]:
    """(FE, N1, N2) positions, each of the full shape."""
    if len(shape) not in (2, 3):
        raise InputError(f"A phantom's shape is (N1, N2) or (FE, N1, N2), but got {shape_text(shape)}.")
    for size in shape:
        require_count("A matrix size", size)
    if math.prod(shape) * max(copies, 8) > _MAX_VALUES:
        raise InputError(f"A {shape_text(shape)} matrix is past the limit for a phantom. Use a smaller one.")
    axes = np.meshgrid(*((np.arange(size) + 0.5) * 2 / size - 1 for size in shape), indexing="ij")
    return (np.zeros(shape), *axes)[-3:]


def _discs(
    x: np.ndarray, y: np.ndarray, centres: Sequence[tuple[float, float]] | np.ndarray, radius: float
) -> np.ndarray:
    # A 2D scan's single column would miss every disc, so it runs through some.
    y = y + (centres[1][1] if y.shape[-1] == 1 else 0)
    labels = np.zeros(x.shape, int)
    for label, (a, b) in enumerate(centres, 1):
        labels[np.hypot(x - a, y - b) < radius] = label
    return labels


def _painted(shape: tuple[int, ...], regions: np.ndarray, table: np.ndarray, roi: np.ndarray) -> Tissue:
    """Row r - 1 of `table` holds M0, T1 and T2 of region r; region 0 is air."""
    z, x, y = _coordinates(shape)
    m0, t1, t2 = np.moveaxis(np.vstack([[0, 1000, 70], table])[regions], -1, 0)
    phase = np.exp(1j * (0.3 + 0.6 * x - 0.4 * y + 0.5 * x * y + 0.3 * z))
    tissue = Tissue(
        m0 * phase,
        roi,
        T1=t1,
        T2=t2,
        T2star=1 / (1 / t2 + 1 / _T2_PRIME_MS),
        B0=40 * x - 25 * y + 50 * (y**2 - z**2),
    )
    tissue.spare_maps = frozenset(tissue.maps)
    return tissue
