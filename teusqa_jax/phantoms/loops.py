"""A helmet of circular loops, with quasi-static fields and the noise that the head gives them.

A loop's sensitivity is the transverse part of its magnetic field. Its electric field follows its vector
potential A, so the noise that two loops share is ∫ A₁·A₂ dV over the head (Roemer et al., MRM 1990).
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..checks import require_count
from ..sampling.patterns.sizes import VoxelSize
from .grid import centres_mm, require_phantom_size

# In mm along (FE, N1, N2). The helmet is half an ellipsoid, which goes on below as a cylinder.
_SEMI_AXES = np.array([112.0, 122.0, 104.0])
_CYLINDER_MM = 70.0
_HEAD_SEMI_AXES, _HEAD_STEP_MM = np.array([92.0, 102.0, 84.0]), 8.0
# Neighbours are decoupled where their centres lie so many radii apart.
_SPACING = 1.5
# A loop's own noise over that which the head gives it, in power.
_OWN_NOISE = 0.25
_WIRE_MM = 2.0
_USUAL_CHANNELS = 32


class Loop(NamedTuple):
    """Lengths are in mm, and `axis` has a length of 1."""

    centre: Float[np.ndarray, " 3"]
    axis: Float[np.ndarray, " 3"]
    radius: float

    def fields(
        self, points: Float[np.ndarray, "n 3"]
    ) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"]]:
        """B and A for µ0·I = 1, in closed form."""
        from scipy.special import ellipe, ellipk

        radius, offset = self.radius, points - self.centre
        height = offset @ self.axis
        outward = offset - height[:, None] * self.axis
        # On the axis the formulas are 0/0, and on the wire infinite.
        distance = np.maximum(np.linalg.norm(outward, axis=1), 1e-3)
        far = (radius + distance) ** 2 + height**2
        near = np.maximum((radius - distance) ** 2 + height**2, _WIRE_MM**2)
        first, second, scale = ellipk(1 - near / far), ellipe(1 - near / far), 1 / (2 * np.pi * np.sqrt(far))
        squared = distance**2 + height**2
        axial = scale * (first + (radius**2 - squared) / near * second)
        radial = scale * height / distance**2 * ((radius**2 + squared) / near * second - first)
        around = scale * ((radius**2 + squared) * first - far * second) / distance**2
        return (
            axial[:, None] * self.axis + radial[:, None] * outward,
            around[:, None] * np.cross(self.axis, outward),
        )

    def sensitivity(self, points: Float[np.ndarray, "n 3"]) -> Complex[np.ndarray, " n"]:
        """With B0 along the first axis."""
        return self.fields(points)[0] @ np.array([0, 1, -1j])


def helmet(
    shape: tuple[int, ...] = (224, 176), channels: int = _USUAL_CHANNELS, voxel_mm: VoxelSize = None
) -> tuple[Complex[np.ndarray, "*FE C N1 N2"], Float[np.ndarray, "C C"]]:
    """Overlapping loops on a helmet around `brain`, whose SNR falls towards the centre.

    The fields are quasi-static, which leaves out the waves of 7 T. They are zero outside the helmet.

    Args:
        shape: (N1, N2) or (FE, N1, N2), as for `brain`.
        channels: C, from 8 to 64. More loops are smaller.
        voxel_mm: As for `brain`.

    Returns:
        The sensitivities, ([FE,] C, N1, N2); and the correlation of their noise, (C, C). All loops of all
            helmets have one noise level, at which 32 have a root sum of squares of 1 at the centre.
    """
    require_count("A helmet's channels", channels, 8, 64)
    require_phantom_size(shape, channels)
    points = np.stack(np.meshgrid(*centres_mm(shape, voxel_mm)[0], indexing="ij"), -1).reshape(-1, 3)
    is_inside = np.linalg.norm(np.maximum(points, [0, -np.inf, -np.inf]) / _SEMI_AXES, axis=1) < 1
    inside, (gains, correlation) = points[is_inside], _noise(channels)
    at_centre = [loop.sensitivity(np.zeros((1, 3)))[0] for loop in loops_of(_USUAL_CHANNELS)]
    gains = gains / np.linalg.norm(_noise(_USUAL_CHANNELS)[0] * at_centre)
    coils = np.zeros((channels, len(points)), complex)
    for own, loop, gain in zip(coils, loops_of(channels), gains, strict=True):
        own[is_inside] = gain * loop.sensitivity(inside)
    return np.moveaxis(coils.reshape(channels, *shape), 0, -3), correlation.copy()


def loops_of(channels: int) -> list[Loop]:
    """Even steps in height take equal areas, and the golden angle spreads them around the head."""
    top, span = _SEMI_AXES[0], _SEMI_AXES[0] + _CYLINDER_MM
    height = top - span * (np.arange(channels) + 0.5) / channels
    up, angle = np.maximum(height / top, 0), np.arange(channels) * np.pi * (3 - np.sqrt(5))
    on_sphere = np.column_stack([up, *(np.sqrt(1 - up**2) * [np.cos(angle), np.sin(angle)])])
    centres, normals = on_sphere * _SEMI_AXES, on_sphere / _SEMI_AXES
    centres[:, 0] = height
    hexagon = 2 * np.pi * _SEMI_AXES[1:].mean() * span / channels
    radius = float(np.sqrt(2 * hexagon / np.sqrt(3))) / _SPACING
    return [
        Loop(centre, normal / np.linalg.norm(normal), radius)
        for centre, normal in zip(centres, normals, strict=True)
    ]


@functools.cache
def _noise(channels: int) -> tuple[Float[np.ndarray, " C"], Float[np.ndarray, "C C"]]:
    """The gains that give each loop's noise an SD of 1, and its correlation."""
    steps = (np.arange(-13, 13) + 0.5) * _HEAD_STEP_MM
    points = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)
    head = points[np.linalg.norm(points / _HEAD_SEMI_AXES, axis=1) < 1]
    potentials = np.array([loop.fields(head)[1].ravel() for loop in loops_of(channels)])
    covariance = potentials @ potentials.T * (1 + _OWN_NOISE * np.eye(channels))
    gains = 1 / np.sqrt(np.diag(covariance))
    return gains, covariance * np.outer(gains, gains)
