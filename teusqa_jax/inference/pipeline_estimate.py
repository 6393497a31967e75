"""The maps of one slice by a `Pipeline`, and how they follow its noise.

The problems here are on the pipeline's subspace, if it has one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from ..linalg.batching import current_batching
from ..linalg.voxelwise import block_inverse, block_product
from ..models.base import SignalModel, unit_signal
from ..models.layout import TISSUE
from ..models.linearisation import linearise
from ..sampling.base import Kspace
from ..sampling.lines import Lines
from .dictionary import atoms_for_a_start, prior_from_data
from .empty_voxels import patch_mean
from .estimator import MAX_ITERATIONS, TOLERANCE, Reconstruction
from .image_system import ImageSystem, solved_images
from .pipeline import LLR, Pipeline
from .prior import Prior
from .problem import Problem
from .sample_system import has_few_samples, solved_by_samples
from .simulation import noisy_scan
from .voxel_cost import ImageKind
from .voxel_fit import ATOMS, dictionary_of, fit_images
from .voxel_steps import TOLERANCE_SD

# By how much the residual falls in a draw. Its variance is then right to about 1%.
DRAW_TOLERANCE = 3e-3


def system_of(problem: Problem, pipeline: Pipeline) -> ImageSystem:
    assert pipeline.weight is not None
    return ImageSystem(problem.operator(), pipeline.weight, pipeline.name == LLR)


class Trust(NamedTuple):
    """How far each image can be believed.

    Attributes:
        information: Its inverse variance without aliasing, or zero if it is not used.
        recovered: The share of a smooth object that it shows. With few central lines, SENSE loses much.
    """

    information: Float[Array, " K"]
    recovered: Float[Array, " K"]

    @classmethod
    def of(cls, system: ImageSystem) -> "Trust":
        return cls(system.scale[:, 0] ** 2, system.operator.recovered_shares())

    def weights(self) -> Float[Array, " K"]:
        """Those of the fit. They follow `recovered`, and add up to all the information."""
        shares = self.recovered * (self.information > 0)
        return shares * jnp.sum(self.information) / jnp.sum(shares)


class SliceImages(NamedTuple):
    """The end of a pipeline's first step, for a slice or some of its contrasts.

    Attributes:
        trust: What the fit needs to weigh them.
    """

    images: Complex[Array, "K *shape"]
    trust: Trust
    distance: Float[Array, ""]
    rounds: Int[Array, ""]
    cost: Float[Array, ""]

    def with_maps(self, theta: Float[Array, "N P"], tolerance: ArrayLike) -> Reconstruction:
        maps, converged = theta.reshape(*self.images.shape[1:], -1), self.distance <= tolerance
        return Reconstruction(maps, converged, self.rounds, self.cost, self.distance, images=self.images)


def pipeline_estimate(
    problem: Problem, kspace: Kspace, pipeline: Pipeline, tolerance: ArrayLike, rounds: ArrayLike
) -> Reconstruction:
    """The derivatives are those of both steps' minima."""
    found = pipeline_images(problem, kspace, pipeline, tolerance, rounds)
    prior = problem.prior or prior_from_data(problem, kspace)
    theta = fitted_maps(problem.model, found.images, found.trust, prior, prior.pooled(), tolerance)
    return found.with_maps(theta, tolerance)


def pipeline_images(
    problem: Problem, kspace: Kspace, pipeline: Pipeline, tolerance: ArrayLike, rounds: ArrayLike
) -> SliceImages:
    """The first step. It needs neither a model nor a prior."""
    system = system_of(problem, pipeline)
    operator = system.operator

    def as_images(values: Array) -> Array:
        return system.unscaled(values).reshape(-1, *problem.shape)

    if isinstance(kspace, Lines) and has_few_samples(problem, kspace):
        found, cost = solved_by_samples(problem, system, kspace, tolerance, rounds)
    else:
        samples = operator.from_kspace(kspace, problem.sigma)
        found = solved_images(system, system.backprojected(samples), tolerance, rounds)
        cost = operator.misfit(as_images(found.values), samples)[0] + operator.misfit_constant(samples)
    return SliceImages(as_images(found.values), Trust.of(system), found.distance, found.rounds, cost)


def fitted_maps(
    model: SignalModel,
    images: Complex[Array, "K *space"],
    trust: Trust,
    prior: Prior,
    pooled: Prior,
    tolerance: ArrayLike,
) -> Float[Array, "V P"]:
    """The fit of each voxel, from its best match in a dictionary.

    Args:
        pooled: The prior of the whole slice, which the dictionary covers.
    """
    signals = images.reshape(len(images), -1).T
    own = prior.select(lambda maps: maps.reshape(len(signals), *maps.shape[images.ndim - 1 :]))
    # A phase that turns along the contrasts makes narrow basins.
    has_phase = jnp.iscomplexobj(jax.eval_shape(lambda: unit_signal(model, jnp.asarray(pooled.mean)[TISSUE])))
    dictionary = dictionary_of(model, pooled, size=ATOMS if has_phase else atoms_for_a_start(model))
    # The tolerance is an RMS over the unknowns. A longer step than the default's would need a check.
    longest = TOLERANCE_SD if current_batching().is_differentiated else TOLERANCE
    last_step = jnp.minimum(tolerance, longest) * math.sqrt(len(model.names))
    weights = trust.weights()
    sd = jax.lax.rsqrt(jnp.where(weights > 0, weights, 1))
    voxels = signals, weights[None] > 0, own, jnp.full(1, -1)
    return fit_images(voxels, model, sd, dictionary, ImageKind(), last_step).theta


class LinearFit:
    """That fit, linearised at the problem's maps.

    Attributes:
        covariance: What it would have without aliasing and without a penalty, at the coils' mean sensitivity.
    """

    def __init__(self, problem: Problem, system: ImageSystem) -> None:
        self._local, self._system = linearise(problem.model, problem.voxels), system
        self._weights = Trust.of(system).weights()[None]
        information = jnp.moveaxis(self._local.information(self._weights), 0, -1)
        self.covariance = block_inverse(information + problem.voxel_prior().blocks)

    def change(self, of_images: Complex[Array, "K N"], pull: ArrayLike = 0.0) -> Float[Array, "N P"]:
        """That of the maps, for a small change of u and any other `pull` on them."""
        from_images = self._local.from_images(self._weights * self._system.unscaled(of_images).T)
        return block_product(self.covariance, (from_images + pull).T).T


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
    if isinstance(noise, Lines) and has_few_samples(problem, noise):
        # That of the noise itself, in the units of a solve's `distance`.
        size = jnp.sqrt(jnp.mean(jnp.asarray(problem.sampling.weights) > 0) * problem.channels)
        response = solved_by_samples(problem, system, noise, tolerance * size, MAX_ITERATIONS)[0].values
    else:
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
