"""The maps of one slice by a `Pipeline`, and how they follow its noise.

The problems here are on the pipeline's subspace, if it has one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray

from ..linalg.voxelwise import block_inverse, block_product
from ..models.linearisation import images_of, linearise
from ..sampling.base import Kspace
from ..sampling.lines import Lines
from .dictionary import prior_from_data
from .empty_voxels import patch_mean
from .estimator import Reconstruction
from .image_system import Images, ImageSystem, solved_images
from .pipeline import LLR, Pipeline
from .problem import Problem
from .simulation import noisy_scan
from .voxel_fit import ImageKind, dictionary_of, fit_images

# By how much the residual falls in a draw. Its variance is then right to about 1%.
DRAW_TOLERANCE = 3e-3


def system_of(problem: Problem, pipeline: Pipeline) -> ImageSystem:
    assert pipeline.weight is not None
    return ImageSystem(problem.operator(), pipeline.weight, pipeline.name == LLR)


def pipeline_estimate(
    problem: Problem, kspace: Kspace, pipeline: Pipeline, tolerance: ArrayLike, rounds: ArrayLike
) -> Reconstruction:
    """The derivatives are those of both steps' minima."""
    problem = problem.replace(prior=problem.prior or prior_from_data(problem, kspace))
    system, operator = system_of(problem, pipeline), problem.operator()
    samples = operator.from_kspace(kspace, problem.sigma)
    found = solved_images(system, system.backprojected(samples), tolerance, rounds)
    images = system.unscaled(found.values).reshape(-1, *problem.shape)
    return Reconstruction(
        theta=fitted_maps(problem, system, found.values).reshape(*problem.shape, -1),
        converged=found.distance <= tolerance,
        iterations=found.rounds,
        cost=operator.misfit(images, samples)[0] + operator.misfit_constant(samples),
        distance=found.distance,
        images=images,
    )


def fitted_maps(problem: Problem, system: ImageSystem, values: Complex[Array, "K N"]) -> Float[Array, "N P"]:
    """The fit of each voxel, from its best match in a dictionary. All images that are used count the same."""
    prior, signals = problem.prior, system.unscaled(values).T
    assert prior is not None
    voxels = (
        signals,
        jnp.broadcast_to(system.scale.T > 0, signals.shape),
        prior.select(lambda maps: maps.reshape(len(signals), *maps.shape[len(problem.shape) :])),
        jnp.full(len(signals), -1),
    )
    dictionary = dictionary_of(problem.model, prior.pooled())
    return fit_images(voxels, problem.model, _fit_sd(system), dictionary, ImageKind()).theta


class LinearFit:
    """That fit, linearised at the problem's maps.

    Attributes:
        covariance: What it would have without aliasing and without a penalty, at the coils' mean sensitivity.
    """

    def __init__(self, problem: Problem, system: ImageSystem) -> None:
        self._local, self._system = linearise(problem.model, problem.voxels), system
        self._weights = (system.scale.T > 0) / _fit_sd(system) ** 2
        information = jnp.moveaxis(self._local.information(self._weights), 0, -1)
        self.covariance = block_inverse(information + problem.voxel_prior().blocks)

    def change(self, of_images: Complex[Array, "K N"], pull: ArrayLike = 0.0) -> Float[Array, "N P"]:
        """That of the maps, for a small change of u and any other `pull` on them."""
        from_images = self._local.from_images(self._weights * self._system.unscaled(of_images).T)
        return block_product(self.covariance, (from_images + pull).T).T


def _fit_sd(system: ImageSystem) -> Float[Array, ""]:
    """The images' noise without aliasing, which the fit weighs the prior against."""
    return jax.lax.rsqrt(jnp.sum(system.scale**2) / jnp.sum(system.scale > 0))


def linearised_draw(
    problem: Problem,
    pipeline: Pipeline,
    images: Complex[Array, "K *shape"],
    noise: Kspace,
    tolerance: ArrayLike = DRAW_TOLERANCE,
    pull: ArrayLike = 0.0,
) -> Float[Array, "*shape P"]:
    """The change of a result's maps, which the problem holds, with this noise: to first order."""
    system = system_of(problem, pipeline)
    change = system.backprojected(system.operator.from_kspace(noise, problem.sigma))
    response = system.response(system.scaled(images), change, tolerance)
    return LinearFit(problem, system).change(response, pull).reshape(problem.maps.shape)


def scatter_of(
    problem: Problem,
    pipeline: Pipeline,
    images: Complex[Array, "K *shape"],
    like: Lines,
    counts: Bool[Array, "*shape"],
    draws: int,
) -> tuple[Float[Array, "*shape P"], Float[Array, "draws *shape P"]]:
    """The variance of a result's maps, and the linearised draws that it comes from.

    A few draws give a voxel's variance only roughly. But its ratio to that without aliasing changes slowly,
    and so is averaged over the patch around it.

    Args:
        like: Samples with the scan's positions.
        counts: The voxels that take part in that average.
    """

    def draw(key: PRNGKeyArray) -> Array:
        other, noise = noisy_scan(problem, Lines(like.at, jnp.zeros_like(like.values)), key)
        pull = other.voxel_prior().pull(problem.voxel_prior().mean)
        return linearised_draw(problem, pipeline, images, noise, pull=pull)

    changes = jax.lax.map(draw, jax.random.split(jax.random.key(0), draws))
    unaliased = jnp.diagonal(LinearFit(problem, system_of(problem, pipeline)).covariance).reshape(
        changes.shape[1:]
    )
    ratio = jnp.moveaxis(jnp.mean(changes**2, 0) / unaliased, -1, 0)
    share = patch_mean(counts)
    smooth = jnp.where(counts, patch_mean(counts * ratio) / jnp.where(counts, share, 1), ratio)
    return unaliased * jnp.moveaxis(smooth, 0, -1), changes


def simulated_data(
    problem: Problem, pipeline: Pipeline, key: PRNGKeyArray
) -> tuple[Complex[Array, "K N"], Complex[Array, "K N"]]:
    """b of a noisy scan of the problem's maps, and their true u."""
    system = system_of(problem, pipeline)
    truth = system.scaled(images_of(problem.model, problem.maps))
    noise = system.unscaled(system.operator.noise_images(key).reshape(truth.shape))
    return system.normal(truth) + noise, truth


def images_for(
    item: tuple[Problem, Pipeline, Complex[Array, "K N"]], tolerance: ArrayLike, rounds: ArrayLike
) -> Images:
    """From a problem, a pipeline and b."""
    problem, pipeline, b = item
    system = system_of(problem, pipeline)
    return solved_images(system, b * (system.scale > 0), tolerance, rounds)


def error_of_maps(problem: Problem, pipeline: Pipeline, error: Complex[Array, "K N"]) -> tuple[Array, Array]:
    """About that of a fit to images with this error, and its variance without aliasing; each (N, P)."""
    fit = LinearFit(problem, system_of(problem, pipeline))
    return fit.change(error, problem.voxel_prior().pull(problem.voxels)), jnp.diagonal(fit.covariance)
