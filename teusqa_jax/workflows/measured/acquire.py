"""Simulate what a scanner would record."""

import dataclasses

import numpy as np
from jaxtyping import Complex

from ...errors import InputError
from ...linalg.randomness import Seed, host_generator
from ...models.per_pulse import PULSES
from ...sampling.fourier import to_kspace
from ...sampling.lines import line_numbers
from ...sampling.patterns.ordering import schedule
from ...sampling.pulse_order import played_lines, split_among_pulses
from ...sampling.trajectory import Trajectory
from ..arrays.simulation import sampled_lines
from ..scan.multi_slice import along_the_readout
from ..scan.scan import Scan, as_read, problem_of, with_compress

_NOISE_SAMPLES = 16384


@dataclasses.dataclass(frozen=True)
class Acquisition:
    """Noisy readouts in playing order, with the table of `schedule` and a noise scan."""

    table: dict[str, np.ndarray]
    readouts: Complex[np.ndarray, "lines C samples"]
    noise: Complex[np.ndarray, "n C samples"]


def sample_weight(sampling: np.ndarray | Trajectory) -> float:
    """That of each recorded sample, which is its dwell time over a Cartesian scan's."""
    if not isinstance(sampling, Trajectory):
        return 1.0
    weights = sampling.weights[sampling.weights.any(2)]
    if not np.allclose(weights, weights[0, 0], atol=0):
        raise InputError(
            "A raw file has one dwell time, but this trajectory's samples differ in weight, or its readouts "
            "in length. Use tq.simulate and tq.add_noise, which give arrays."
        )
    return float(weights[0, 0])


def acquire(scan: Scan, key: Seed) -> Acquisition:
    """In the scan's physical channels, so with correlated noise if it has a noise covariance.

    The slices of a multi-slice scan follow each other, and the table gains the column "slice".
    """
    table, generator = schedule(scan.model, scan.lines), host_generator(key)
    contrast, k1, colouring = table["contrast"], table["k1"], np.linalg.inv(scan.whitening)
    order, is_trajectory = None, isinstance(scan.mask, Trajectory)
    if scan.blocks == PULSES:
        order, contrast, k1 = split_among_pulses(scan.lines, *played_lines(scan.model, table))
        if scan.slices and not is_trajectory:
            order = order._replace(sampling=along_the_readout(order.sampling, scan.plane))
    problem = problem_of(with_compress(as_read(scan, order), False))
    weights = np.asarray(problem.sampling.weights)
    # A mask's lines are put in playing order at once, and a trajectory's samples once they are readouts.
    if is_trajectory:
        played = np.arange(np.count_nonzero(weights))
    elif scan.slices:
        places = np.broadcast_arrays(contrast[:, None], np.arange(scan.plane[0]), k1[:, None])
        played = line_numbers(weights, tuple(map(np.ravel, places)))
    else:
        played = line_numbers(weights, (contrast, k1, table["k2"]))
    lines = np.zeros((*problem.slices, len(played), len(colouring)), np.complex64)
    sigma = scan.sigma / np.sqrt(sample_weight(scan.mask))
    for index, row in enumerate(lines):
        at, values = map(np.asarray, sampled_lines(problem.at_slice(index)))
        row[:] = values[at < weights[0].size][played] @ colouring.T

    def noise(count: int) -> np.ndarray:
        return sigma * generator.standard_normal((count, 2 * len(colouring))).view(complex) @ colouring.T

    lines = lines if scan.slices else to_kspace(lines)
    for row in lines:
        row += noise(len(row))
    if scan.slices:
        slices, k1, contrast = len(lines), np.tile(k1, len(lines)), np.tile(contrast, len(lines))
        table = {name: np.tile(column, slices) for name, column in table.items()} | {
            "slice": np.arange(slices).repeat(len(table["k1"]))
        }
    if is_trajectory:
        by_readout = lines.reshape(len(lines), -1, weights.shape[2], len(colouring))
        readout = line_numbers(weights.max(2), (contrast, k1))
        lines = by_readout[table.get("slice", table["k2"]), readout].swapaxes(0, 1)
    elif scan.slices:
        lines = lines.reshape(-1, scan.plane[0], len(colouring)).swapaxes(0, 1)
    noise_scan = noise(-(-_NOISE_SAMPLES // len(lines)) * len(lines)).reshape(len(lines), -1, len(colouring))
    return Acquisition(table, lines.transpose(1, 2, 0), noise_scan.transpose(1, 2, 0))
