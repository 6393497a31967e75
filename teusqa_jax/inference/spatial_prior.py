"""The part of a prior that ties each voxel to its neighbours.

Its cost is ½·Σ Δᵀ·link·Δ over all pairs of neighbours in the plane, where Δ is their difference in theta.
Write that as ½·θᵀ·S·θ. `smoothing` chooses the links.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.voxelwise import block_product, sum_of_terms

AXES = (-2, -1)


def differences(maps: Float[Array, "... N1 N2"]) -> Float[Array, "2 ... N1 N2"]:
    """From each voxel to the next, along each axis. The last voxel's wraps around, and has no link."""
    return jnp.stack([jnp.roll(maps, -1, axis) - maps for axis in AXES])


class SpatialPrior(eqx.Module):
    """S. It acts on maps with their voxels last, (P, N).

    Attributes:
        links: For each axis, the precision of a voxel's difference from the next.
    """

    links: Float[Array, "2 P P *shape"]

    @property
    def blocks(self) -> Float[Array, "P P N"]:
        """The diagonal blocks of S."""
        both_sides = (links + jnp.roll(links, 1, axis) for links, axis in zip(self.links, AXES, strict=True))
        return sum_of_terms(both_sides).reshape(*self.links.shape[1:3], -1)

    def __call__(self, maps: Float[Array, "P N"]) -> Float[Array, "P N"]:
        pulls = zip(self._steps_and_pulls(maps)[1], AXES, strict=True)
        return sum_of_terms(jnp.roll(pull, 1, axis) - pull for pull, axis in pulls).reshape(maps.shape)

    def link_costs(self, maps: Float[Array, "P N"]) -> Float[Array, "2 *shape"]:
        """½·Δᵀ·link·Δ of each link."""
        steps, pulls = self._steps_and_pulls(maps)
        return sum_of_terms((steps * pulls).swapaxes(0, 1)) / 2

    def _steps_and_pulls(self, maps: Float[Array, "P N"]) -> tuple[Array, Array]:
        steps = differences(maps.reshape(self.links.shape[2:]))
        return steps, jnp.stack(list(map(block_product, self.links.astype(maps.dtype), steps)))
