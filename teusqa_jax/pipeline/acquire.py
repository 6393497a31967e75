"""Simulate what a scanner would record."""

import dataclasses

import numpy as np
from jaxtyping import Complex

from ..encoding.fourier import to_kspace
from ..encoding.lines import line_numbers
from ..numerics.randomness import Seed, host_generator
from ..patterns.ordering import schedule
from ..scan.scan import Scan
from ..scan.simulation import sampled_lines

_NOISE_SAMPLES = 16384


@dataclasses.dataclass(frozen=True)
class Acquisition:
    """Noisy readouts in playing order, with the table of `schedule` and a noise scan."""

    table: dict[str, np.ndarray]
    readouts: Complex[np.ndarray, "lines C FE"]
    noise: Complex[np.ndarray, "n C FE"]


def acquire(scan: Scan, key: Seed) -> Acquisition:
    """In the scan's physical channels, so with correlated noise if it has a noise covariance."""
    table, generator = schedule(scan.model, scan.mask), host_generator(key)
    theta = scan.theta.reshape(-1, *scan.theta.shape[-3:])
    coils = scan.coils.reshape(-1, *scan.coils.shape[-3:])
    colouring = np.linalg.inv(scan.whitening)
    played = line_numbers(scan.mask, (table["contrast"], table["k1"], table["k2"]))
    lines = np.zeros((len(theta), len(table["k1"]), len(colouring)), np.complex64)
    for row, voxels, sensitivities in zip(lines, theta, coils, strict=True):
        row[:] = sampled_lines(scan.model, voxels, sensitivities, scan.mask)[played] @ colouring.T

    def noise(count: int) -> np.ndarray:
        return scan.sigma * generator.standard_normal((count, 2 * len(colouring))).view(complex) @ colouring.T

    lines = to_kspace(lines)
    for row in lines:
        row += noise(len(row))
    noise_scan = noise(-(-_NOISE_SAMPLES // len(lines)) * len(lines)).reshape(len(lines), -1, len(colouring))
    return Acquisition(table, lines.transpose(1, 2, 0), noise_scan.transpose(1, 2, 0))
