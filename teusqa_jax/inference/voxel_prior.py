"""The prior as the solvers use it: a cost with its gradient, Hessian product and voxel blocks."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg.voxelwise import block_cholesky, block_product, on_matrices
from ..models.layout import M0
from .prior import KNOWN_SD, Prior
from .spatial_prior import SpatialPrior


class VoxelPrior(eqx.Module):
    """The mean μ and the precision Γ⁻¹ of each of N voxels.

    Attributes:
        sd: The roots of Γ's diagonal.
        root: A lower-triangular R with Γ⁻¹ = R·Rᵀ.
        measured: As in `Prior`.
        spatial: S, which ties neighbours together. `blocks` and `apply` then give Γ⁻¹ + S.
    """

    mean: Float[Array, "N P"]
    sd: Float[Array, "N P"]
    precision: Float[Array, "N P P"]
    root: Float[Array, "N P P"]
    measured: tuple[int, ...] = eqx.field(static=True)
    spatial: SpatialPrior | None = None

    @classmethod
    def of(cls, prior: Prior, shape: tuple[int, ...]) -> "VoxelPrior":
        """`prior` for maps of this shape. What all voxels share is worked out once, and then repeated."""
        count, precision = prior.mean.shape[-1], prior.precision()

        def for_each_voxel(values: Array, *own: int) -> Array:
            return jnp.broadcast_to(values, (*shape, *own)).reshape(-1, *own)

        return cls(
            mean=for_each_voxel(prior.mean, count),
            sd=for_each_voxel(jnp.sqrt(prior.variance), count),
            precision=for_each_voxel(precision, count, count),
            root=for_each_voxel(on_matrices(block_cholesky, precision), count, count),
            measured=prior.measured,
        )

    @property
    def is_held(self) -> Bool[Array, "N P"]:
        """Which entries of theta are known rather than estimated."""
        # M0 is never known, but may be on any scale.
        return (self.sd < 2 * KNOWN_SD).at[..., M0].set(False)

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
        gradient = -self.pull(theta)
        cost = jnp.sum((theta - self.mean) * gradient) / 2
        if self.spatial is None:
            return cost, gradient
        return cost + jnp.sum(self.spatial.link_costs(theta.T)), gradient + self.spatial(theta.T).T

    def with_spatial(self, spatial: SpatialPrior | None) -> "VoxelPrior":
        return dataclasses.replace(self, spatial=spatial)

    def colour(self, white: Float[Array, "N P"]) -> Float[Array, "N P"]:
        """Turn white noise into noise with the covariance Γ⁻¹."""
        return block_product(jnp.moveaxis(self.root, 0, -1).astype(white.dtype), white.T).T

    def pull(self, theta: Float[Array, "N P"]) -> Float[Array, "N P"]:
        """Γ⁻¹·(μ − θ): minus the gradient, without S."""
        return self.with_spatial(None).apply(self.mean - theta)
