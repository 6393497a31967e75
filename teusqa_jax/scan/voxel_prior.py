"""A prior as the solvers use it: with values for every voxel, and only ever applied to something."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..models.layout import M0
from ..numerics.voxelwise import block_cholesky, block_product, on_matrices
from .prior import KNOWN_SD, Prior
from .spatial_prior import SpatialPrior


class VoxelPrior(eqx.Module):
    """The mean μ and the precision Γ⁻¹ of each voxel.

    Attributes:
        sd: The roots of Γ's diagonal.
        root: A lower-triangular R with Γ⁻¹ = R·Rᵀ.
        measured: As in `Prior`.
        spatial: S, which ties neighbours together. It needs a flattened slice. `blocks` and `apply` then give
            Γ⁻¹ + S.
    """

    mean: Float[Array, "*voxels P"]
    sd: Float[Array, "*voxels P"]
    precision: Float[Array, "*voxels P P"]
    root: Float[Array, "*voxels P P"]
    measured: tuple[int, ...] = eqx.field(static=True)
    spatial: SpatialPrior | None = None

    @classmethod
    def of(cls, prior: Prior, space: tuple[int, ...]) -> "VoxelPrior":
        """`prior` for maps of this shape. What all voxels share is worked out once, and then repeated."""
        count, precision = prior.mean.shape[-1], prior.precision()
        return cls(
            mean=jnp.broadcast_to(prior.mean, (*space, count)),
            sd=jnp.broadcast_to(jnp.sqrt(prior.variance), (*space, count)),
            precision=jnp.broadcast_to(precision, (*space, count, count)),
            root=jnp.broadcast_to(on_matrices(block_cholesky, precision), (*space, count, count)),
            measured=prior.measured,
        )

    def rearranged(self, arrange: Callable[[Array], Array]) -> "VoxelPrior":
        """With the voxels moved as `arrange` moves those of an array (*voxels, F) to another such."""
        voxel_axes = self.mean.ndim - 1

        def moved(array: Array) -> Array:
            result = arrange(array.reshape(*array.shape[:voxel_axes], -1))
            return result.reshape(*result.shape[:-1], *array.shape[voxel_axes:])

        return jax.tree.map(moved, self)

    def flattened(self) -> "VoxelPrior":
        """With one axis of N voxels, which the methods below need."""
        return self.rearranged(lambda array: array.reshape(-1, array.shape[-1]))

    @property
    def is_held(self) -> Bool[Array, "N P"]:
        """Which entries of theta are known rather than estimated."""
        # M0 is never known, but may be on any scale.
        return (self.sd < 2 * KNOWN_SD).at[:, M0].set(False)

    @property
    def is_given(self) -> Bool[Array, "N P"]:
        """Which entries are known, exactly or with an SD."""
        return self.is_held | np.isin(np.arange(self.mean.shape[-1]), self.measured)

    def belief(self) -> "VoxelPrior":
        """With a `root` that leaves out what was measured: it is that of the prior's own share."""
        return dataclasses.replace(
            self, root=self.root * ~np.isin(np.arange(self.mean.shape[-1]), self.measured)
        )

    @property
    def blocks(self) -> Float[Array, "P P N"]:
        """The diagonal blocks of Γ⁻¹, with the voxels last."""
        blocks = jnp.moveaxis(self.precision, 0, -1)
        return blocks if self.spatial is None else blocks + self.spatial.blocks

    def apply(self, deviation: Float[Array, "N P"]) -> Float[Array, "N P"]:
        """Γ⁻¹·deviation, in the precision of `deviation`."""
        own = block_product(jnp.moveaxis(self.precision, 0, -1).astype(deviation.dtype), deviation.T)
        return (own if self.spatial is None else own + self.spatial(deviation.T)).T

    def cost_and_gradient(self, theta: Float[Array, "N P"]) -> tuple[Float[Array, ""], Float[Array, "N P"]]:
        """½·(θ − μ)ᵀ·Γ⁻¹·(θ − μ) + ½·θᵀ·S·θ, and its gradient."""
        gradient = self.with_spatial(None).apply(theta - self.mean)
        cost = jnp.sum((theta - self.mean) * gradient) / 2
        if self.spatial is None:
            return cost, gradient
        return cost + jnp.sum(self.spatial.link_costs(theta.T)), gradient + self.spatial(theta.T).T

    def with_spatial(self, spatial: SpatialPrior | None) -> "VoxelPrior":
        return dataclasses.replace(self, spatial=spatial)

    def colour(self, white: Float[Array, "N P"]) -> Float[Array, "N P"]:
        """Turn white noise into noise with the covariance Γ⁻¹."""
        return block_product(jnp.moveaxis(self.root, 0, -1).astype(white.dtype), white.T).T
