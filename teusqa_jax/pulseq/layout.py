"""Where in k-space a scanner's readouts lie: on lines along x, or on spokes in the plane of x and y."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ..checks import shape_text
from ..errors import InputError
from ..sampling.encoding import Encoding, own_encoding_refusal
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.trajectory import Trajectory
from .setup import ScanSetup

# As a share of the edge of k-space.
_STRAIGHT = 1e-3


class Layout(NamedTuple):
    """All that a shot's gradients need to know of the sampling.

    Attributes:
        plane: The matrix along y and z.
        spokes: Of a radial scan, each readout's direction as x + i·y.
    """

    plane: tuple[int, int]
    spokes: Complex[np.ndarray, "Q L"] | None = None


def layout_of(sampling: AnySampling, setup: ScanSetup) -> Layout:
    if isinstance(sampling, Encoding):
        raise own_encoding_refusal("A sequence file")
    n1, n2 = as_sampling(sampling).shape
    if not isinstance(sampling, Trajectory):
        return Layout((n1, n2))
    positions = np.asarray(sampling.positions) / (n1, n2) @ np.array([2, 2j])
    course = positions[..., -1] - positions[..., 0]
    directions = np.exp(1j * np.angle(course))
    # Spokes end within a line of either edge.
    is_spoke = np.all(np.abs((positions / directions[..., None]).imag) < _STRAIGHT, 2) & (
        np.abs(course) > 2 - 4.1 / n1
    )
    if not is_spoke[np.any(sampling.weights, 2)].all():
        raise InputError(
            "Of the trajectories, only whole spokes can be exported. For any other, program the scanner from "
            "trajectory.npy and schedule.csv."
        )
    if not (n1 == n2 == setup.readout and setup.fov_mm[0] == setup.fov_mm[1]):
        raise InputError(
            f"Spokes need a square plane, with as many voxels along the readout. The matrix is "
            f"{shape_text((n1, n2))}, the readout has {setup.readout}, and the field of view is "
            f"{setup.fov_mm[0]:g}×{setup.fov_mm[1]:g} mm."
        )
    return Layout((n2, sampling.partitions), directions)
