"""The spatial prior that a fit chooses from its own maps, as a differentiable function of its inputs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..linalg.conjugate_gradients import Stopping
from ..linalg.implicit import with_implicit_derivative
from ..models.linearisation import linearise
from .estimator import TOLERANCE
from .objective import Objective
from .smoothing import Smoothing, choose_spatial_prior
from .spatial_prior import SpatialPrior

# Single precision gets no nearer.
_LEAST_TOLERANCE = 1e-5
_NOISE_STEPS = 200


def spatial_prior_of_fit(
    objective: Objective,
    theta: Float[Array, "*shape P"],
    smoothing: Smoothing,
    fit_tolerance: ArrayLike,
    known_noise: Float[Array, "P N"] | None = None,
) -> tuple[SpatialPrior, Float[Array, ""], Float[Array, "P N"]]:
    """The prior, its weight in mm², and one draw of what the samples' noise does to the maps.

    Args:
        objective: Without a spatial prior.
        theta: Its minimum.
        fit_tolerance: A percent suffices for the solves of a usual fit. They tighten along with it, since the
            derivatives are those of exact solves.
        known_noise: The draw of an earlier call. It then gets its derivatives, with no new solve.
    """
    tolerance = jnp.clip(fit_tolerance / 10, _LEAST_TOLERANCE, TOLERANCE / 10)
    local = linearise(objective.model, theta.reshape(objective.prior.mean.shape))
    images = objective.operator.noise_images(jax.random.key(0))
    pull = local.from_images(images.reshape(len(images), -1).T).T

    def solve(right_side: Array) -> Array:
        precision = objective.precision(local)
        size = precision.size_of(right_side)
        return size * precision.solve_one(right_side / size, Stopping(2 * tolerance, _NOISE_STEPS)).value

    if known_noise is None:
        noise = solve(-pull)
    else:
        residual = objective.gauss_newton_product(local, known_noise) + pull
        noise = with_implicit_derivative(known_noise, residual, solve)
    blocks = objective.voxel_blocks(local)
    return *choose_spatial_prior(
        objective.model, smoothing, theta, noise, blocks, objective.prior, tolerance
    ), noise
