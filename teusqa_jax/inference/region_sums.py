"""The variance of a region's sum. Aliasing and blur correlate its voxels, so it is not the sum of theirs.

The sum changes by aᵀ·δθ, where a holds each of its voxels' derivative of the value by theta. Its variance is
aᵀ·Σ·a, which takes one solve for each region and parameter. Slices are independent, and add.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..linalg.batching import map_small
from ..linalg.conjugate_gradients import Solution, Stopping
from ..linalg.voxelwise import in_single_precision
from ..models.layout import Roles
from .posterior import Posterior

# aᵀ·Σ·a errs by the square of the tolerance, times the condition number.
SUM_STOPPING = Stopping(3e-3, 400)


def variance_of_sums(
    posterior: Posterior, roles: Roles, region: Int[Array, "*shape"], count: int
) -> Float[Array, "count reported"]:
    """For each of `count` regions and each reported parameter, in its unit squared; NaN if not solved.

    Args:
        region: Each voxel's index among the regions, or −1.
    """
    if not roles.reported:
        return jnp.zeros((count, 0), posterior.theta.dtype)
    sides = sum_right_sides(posterior, roles, region, jnp.arange(count * len(roles.reported)))
    solved = posterior.precision.solve(sides, SUM_STOPPING)
    return solved_variances(posterior, sides, solved).reshape(count, -1)


def sum_right_sides(
    posterior: Posterior, roles: Roles, region: Int[Array, "*shape"], sums: Int[Array, " n"]
) -> Float[Array, "n P N"]:
    """The vectors a of some sums, which count by region and then by parameter."""
    voxels, entries = posterior.voxels.T, jnp.array([index for index, _ in roles.reported])
    slopes = jnp.stack([jnp.exp(voxels[i]) if p.log else jnp.ones_like(voxels[i]) for i, p in roles.reported])

    def of_sum(index: Int[Array, ""]) -> Array:
        number, parameter = jnp.divmod(index, len(entries))
        weights = jnp.where(region.ravel() == number, slopes[parameter], 0)
        return in_single_precision(jnp.zeros_like(voxels).at[entries[parameter]].set(weights))

    return jax.vmap(of_sum)(sums)


def solved_variances(
    posterior: Posterior, right_sides: Float[Array, "n P N"], solved: Solution
) -> Float[Array, " n"]:
    """aᵀ·Σ·a, from the solutions Σ·a."""
    if posterior.filled is not None:
        # The zeros have no noise.
        right_sides -= map_small(posterior.filled, solved.value, posterior.precision.solve_bytes)
    return jnp.where(solved.converged, jax.vmap(jnp.vdot)(right_sides, solved.value), jnp.nan).astype(
        posterior.theta.dtype
    )
