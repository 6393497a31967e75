"""What the spatial prior does to the maps: their scatter, their bias and their resolution.

The prior is chosen from noisy maps, so it differs from scan to scan, and no one matrix describes it. Instead
the linearised scan is simulated. With A = Fisher + Γ⁻¹ and b a draw of noise plus the pull of Γ and of the
zeros:

1. the maps without it have the error A⁻¹·b, and S is chosen from them as a fit would;
2. those with it have the error (A + S)⁻¹·(b − S·θ).

Each draw is also taken with the opposite sign, so that the noise cancels from the mean error.

A small change δ of the truth shows as (A + S)⁻¹·Fisher·δ. The share that stays in its own voxel is the local
resolution. That is taken under the mean S of all draws, so that it does not carry one scan's chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..linalg.conjugate_gradients import Stopping
from ..linalg.randomness import random_signs
from ..linalg.voxelwise import in_single_precision
from ..models.base import SignalModel
from .posterior import Posterior
from .smoothing import Smoothing, choose_spatial_prior
from .spatial_prior import SpatialPrior

SMOOTHED_STOPPING = Stopping(3e-3, 400)


class SmoothedScans(NamedTuple):
    """The errors of four simulated scans, without and with the spatial prior; and the priors chosen."""

    errors_without: Float[Array, "4 P N"]
    errors: Float[Array, "4 P N"]
    mean_links: Float[Array, "2 P P *shape"]
    weights: Float[Array, " 4"]
    converged: Bool[Array, ""]


def smoothed_scans(
    key: PRNGKeyArray, model: SignalModel, posterior: Posterior, smoothing: Smoothing
) -> SmoothedScans:
    """From two draws with both signs. Each serves as the other's independent draw of noise."""
    precision, truth = posterior.precision, posterior.voxels.T
    prior, source = in_single_precision(posterior.prior), posterior.measured.normal.noise_source()

    def noise(keys: Array) -> Array:
        # Maps that are known to some SD have noise too.
        white = random_signs(keys[1], truth.T.shape)
        return (
            posterior.measured.from_images(source(keys[0]))
            + (prior.colour(white) - prior.belief().colour(white)).T
        )

    sides = jnp.concatenate([jax.lax.map(noise, jax.random.split(key, (2, 2)).T), posterior.pull()[None]])
    plain = precision.solve(sides, SMOOTHED_STOPPING)

    def one_scan(case: tuple[Array, Array]) -> tuple[Array, ...]:
        draw, sign = case
        error = plain.value[2] + sign * plain.value[draw]
        spatial, weight = choose_spatial_prior(
            model,
            smoothing,
            posterior.as_maps(truth + error),
            plain.value[1 - draw],
            precision.blocks,
            posterior.prior,
        )
        # Since A·error = b, the change from it solves (A + S)·change = −S·maps.
        change = precision.with_spatial(spatial).solve_one(-spatial(truth + error), SMOOTHED_STOPPING)
        return error, error + change.value, spatial.links, weight, change.converged

    without, smoothed, links, weights, converged = jax.lax.map(
        one_scan, (np.array([0, 0, 1, 1]), np.array([1, -1, 1, -1], np.float32))
    )
    return SmoothedScans(
        without, smoothed, links.mean(0), weights, jnp.all(converged) & jnp.all(plain.converged)
    )


def share_kept(
    probe: Float[Array, "P N"], posterior: Posterior, spatial: SpatialPrior
) -> tuple[Float[Array, "P N"], Bool[Array, ""]]:
    """Of a change of the truth by `probe`, which holds ±1 and 0; and whether its solve converged."""
    # In units of each unknown's own SD, so that no parameter's probe swamps another's.
    sd = in_single_precision(jnp.sqrt(jnp.diagonal(posterior.precision.block_covariance).T))
    response = posterior.precision.with_spatial(spatial).solve_one(
        posterior.measured(sd * probe), SMOOTHED_STOPPING
    )
    return probe * response.value / sd, response.converged
