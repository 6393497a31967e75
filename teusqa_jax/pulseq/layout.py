"""Where in k-space a scanner's readouts lie: on lines along x, or on a trajectory in x and y."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ..checks import shape_text
from ..errors import InputError
from ..sampling.encoding import Encoding, own_encoding_refusal
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.patterns.spiral import Gradients, interleaf
from ..sampling.scan_time import require_slices
from ..sampling.trajectory import Trajectory
from .setup import ScanSetup

# As a share of the edge of k-space.
_STRAIGHT = 1e-3
# In lines.
_SAME_PLACE = 1e-2


class Layout(NamedTuple):
    """All that a shot's gradients need to know of the sampling.

    Attributes:
        plane: The matrix along y and z.
        directions: Of a trajectory, each spoke's direction as x + i·y, or the factor that turns its spiral.
        spiral: kx + i·ky of its samples, in cycles across the field of view.
        spiral_ms: The time for them, if the trajectory states it.
    """

    plane: tuple[int, int]
    directions: Complex[np.ndarray, "Q L"] | None = None
    spiral: Complex[np.ndarray, " M"] | None = None
    spiral_ms: float | None = None


def layout_of(sampling: AnySampling, setup: ScanSetup) -> Layout:
    if isinstance(sampling, Encoding):
        raise own_encoding_refusal("A sequence file")
    require_slices(setup.slices, sampling)
    n1, n2 = as_sampling(sampling).shape
    if not isinstance(sampling, Trajectory):
        return Layout((n1, n2))
    layout = _of_spokes(sampling) or _of_spiral(sampling)
    if layout is None:
        raise InputError(
            "Of the trajectories, only whole spokes can be exported, and turned copies of one spiral that "
            "starts at the centre. For any other, program the scanner from trajectory.npy and schedule.csv."
        )
    _require_square((n1, n2), setup)
    return layout


def _require_square(plane: tuple[int, int], setup: ScanSetup) -> None:
    if not (plane[0] == plane[1] == setup.readout and setup.fov_mm[0] == setup.fov_mm[1]):
        raise InputError(
            f"Spokes and spirals need a square plane, with as many voxels along the readout. The matrix is "
            f"{shape_text(plane)}, the readout has {setup.readout}, and the field of view is "
            f"{setup.fov_mm[0]:g}×{setup.fov_mm[1]:g} mm."
        )


def layout_of_spiral(like: Trajectory, falloff: float, readout_ms: float, setup: ScanSetup) -> Layout:
    """That of one interleaf which is made for this setup, without the cost of making them all."""
    _require_square(like.plane, setup)
    scanner, size = setup.scanner, setup.readout
    limits = Gradients.of(scanner.max_gradient_mt_m, scanner.max_slew_t_m_s, setup.fov_mm[0] / size)
    spiral = size / 2 * interleaf(size, like.weights.shape[1], falloff, readout_ms, limits)
    return Layout((size, like.partitions), np.ones((1, 1), complex), spiral, readout_ms)


def has_spokes(sampling: AnySampling) -> bool:
    return isinstance(sampling, Trajectory) and _of_spokes(sampling) is not None


def _of_spokes(trajectory: Trajectory) -> Layout | None:
    positions = np.asarray(trajectory.positions) / trajectory.plane @ np.array([2, 2j])
    course = positions[..., -1] - positions[..., 0]
    directions = np.exp(1j * np.angle(course))
    # Spokes end within a line of either edge.
    is_spoke = np.all(np.abs((positions / directions[..., None]).imag) < _STRAIGHT, 2) & (
        np.abs(course) > 2 - 4.1 / trajectory.plane[0]
    )
    if not is_spoke[np.any(trajectory.weights, 2)].all():
        return None
    return Layout((trajectory.plane[1], trajectory.partitions), directions)


def _of_spiral(trajectory: Trajectory) -> Layout | None:
    n1, n2 = trajectory.plane
    positions = np.asarray(trajectory.positions) @ np.array([1, 1j * n1 / n2])
    is_taken = np.any(trajectory.weights, 2)
    first = positions[is_taken][0]
    directions = np.exp(1j * np.angle(positions @ first.conj()))
    is_turned = np.abs(positions - directions[..., None] * first)[is_taken].max() < _SAME_PLACE
    if not (is_turned and abs(first[0]) < _SAME_PLACE < abs(first[-1])):
        return None
    return Layout((n2, trajectory.partitions), directions, first - first[0], trajectory.readout_ms)
