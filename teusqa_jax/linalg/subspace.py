"""The temporal subspace: K curves over the contrasts that span all signals, so that FFTs run on K ≪ Q images.

Each contrast is first scaled by the root of its sampling density. All contrasts then weigh the same in a
voxel's own information, and what the subspace misses of it is positive semi-definite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .voxelwise import squared_magnitude

# Tissues vary along a few parameters only, so this many voxels show all shapes of curve.
SAMPLED_VOXELS = 1024
# Steps of the golden ratio meet no period of an image.
_GOLDEN_RATIO = 0.6180339887


def spread_indices(count: int, size: int) -> Int[Array, " count"]:
    """Indices below `size` that sample an image evenly."""
    return (jnp.arange(count) * _GOLDEN_RATIO % 1 * size).astype(int)


class Directions(NamedTuple):
    """Principal directions, the strongest first.

    Attributes:
        energy: Each one's share of the curves' energy.
        vectors: The directions as orthonormal columns.
    """

    energy: Float[Array, " Q"]
    vectors: Inexact[Array, "Q Q"]


def normalised(curves: Inexact[Array, "... Q"]) -> Inexact[Array, "... Q"]:
    """Each curve with a norm of 1, unless it is zero."""
    power = jnp.sum(squared_magnitude(curves), -1, keepdims=True)
    return curves * jax.lax.rsqrt(jnp.where(power > 0, power, 1))


def principal_directions(
    curves: Inexact[Array, "N B Q"], density: Float[Array, " Q"], voxels: Array | None = None
) -> Directions:
    """Of the B curves of a sample of the N voxels.

    Args:
        voxels: The voxels' indices in the order in which the sample counts them; by default their own.
    """
    if len(curves) > SAMPLED_VOXELS:
        chosen = spread_indices(SAMPLED_VOXELS, len(curves))
        curves = curves[chosen if voxels is None else voxels[chosen]]
    rows = normalised(curves * jnp.sqrt(density)).reshape(-1, len(density))
    energy, vectors = jnp.linalg.eigh(rows.T @ rows.conj())
    energy = jnp.maximum(energy[::-1], 0)
    return Directions(energy / jnp.maximum(jnp.sum(energy), jnp.finfo(energy.dtype).tiny), vectors[:, ::-1])
