"""Phantoms that are drawn from a few shapes, at any size.

All fill their field of view, whatever its size, and carry a smooth M0 phase, T2* and ΔB0.
"""

from collections.abc import Sequence

import numpy as np

from ..checks import require_count
from ..errors import InputError
from ..workflows.scan.tissue import Origin, Tissue
from .grid import coordinates, smooth_phase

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
    _, x, y = coordinates(shape)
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
    _, x, y = coordinates(shape)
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
    _, x, y = coordinates(shape)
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
    z, x, y = coordinates(shape)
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
    tissue = _painted(shape, regions, table, regions * (regions <= 3))
    tissue.region_names = {1: "white matter", 2: "grey matter", 3: "deep grey matter"}
    return tissue


def knee(shape: tuple[int, ...] = (64, 64)) -> Tissue:
    """A knee-like sagittal slice or volume, with rounded values for 3 T. It is drawn for a field of 160 mm.

    Args:
        shape: (N1, N2) or (slices, N1, N2), where N1 runs along the leg.

    Returns:
        The maps, with the ROI labels 1 for cartilage and 2 for muscle. Fat, marrow and fluid lie outside the
        ROI.
    """
    z, x, y = coordinates(shape)
    leg, shaft = np.hypot(y / 0.8, z / 1.2), np.hypot(y / 0.22, z / 0.45)
    condyle = np.sqrt(((x + 0.3) / 0.3) ** 2 + (y / 0.38) ** 2 + (z / 0.9) ** 4)
    plateau, patella = np.hypot(y / 0.38, z / 0.85), np.hypot(np.hypot(x + 0.35, 2.5 * (y + 0.58)), z / 2)
    regions = np.zeros(shape, int)
    for label, inside in (
        (3, leg < 1),
        (2, (leg < 0.87) & ((y > 0.1) | (abs(x + 0.1) > 0.6))),
        (5, (condyle < 1.25) & (x > -0.2)),
        (1, ((condyle < 1.12) & (x > -0.4)) | ((plateau < 1) & (abs(x - 0.07) < 0.02))),
        (4, (condyle < 1) | ((shaft < 1) & (abs(x) > 0.2)) | (patella < 0.22)),
        (4, (x > 0.09) & (plateau < 1.15 - 1.2 * x)),
    ):
        regions[inside] = label
    # M0, T1 and T2 of cartilage, muscle, fat, marrow and fluid.
    table = np.array([[0.7, 1240, 37], [0.75, 1420, 32], [0.9, 370, 130], [0.8, 365, 130], [1, 3600, 770]])
    tissue = _painted(shape, regions, table, regions * (regions <= 2))
    tissue.region_names = {1: "cartilage", 2: "muscle"}
    return tissue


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
    z, x, y = coordinates(shape)
    m0, t1, t2 = np.moveaxis(np.vstack([[0, 1000, 70], table])[regions], -1, 0)
    tissue = Tissue(
        m0 * smooth_phase(z, x, y),
        roi,
        T1=t1,
        T2=t2,
        T2star=1 / (1 / t2 + 1 / _T2_PRIME_MS),
        B0=40 * x - 25 * y + 50 * (y**2 - z**2),
    )
    tissue.spare_maps = frozenset(tissue.maps)
    tissue._origin = Origin("The subject is a phantom drawn from a few shapes, with typical values for 3 T.")
    return tissue
