"""What a pipeline makes of a simulated scan, whose truth is known. Its settings are chosen by that."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray

from ..models.linearisation import images_of
from ..sampling.base import Kspace
from ..sampling.lines import Lines
from .image_system import Images, solved_images
from .pipeline import Pipeline
from .pipeline_estimate import LinearFit, system_of
from .problem import Problem
from .sample_system import has_few_samples, solved_by_samples
from .simulation import noisy_scan, simulated_lines

# The b of `image_system`, or the samples themselves where `sample_system` takes them.
RightSide: TypeAlias = Complex[Array, "K N"] | Lines


def simulated_data(
    problem: Problem, pipeline: Pipeline, like: Kspace, key: PRNGKeyArray
) -> tuple[RightSide, Complex[Array, "K N"]]:
    """Those of a noisy scan of the problem's maps, and their true u."""
    system = system_of(problem, pipeline)
    truth = system.scaled(images_of(problem.model, problem.maps))
    if isinstance(like, Lines) and has_few_samples(problem, like):
        return noisy_scan(problem, simulated_lines(problem, like.at), key)[1], truth
    noise = system.unscaled(system.operator.noise_images(key).reshape(truth.shape))
    return system.normal(truth) + noise, truth


def images_for(item: tuple[Problem, Pipeline, RightSide], tolerance: ArrayLike, rounds: ArrayLike) -> Images:
    problem, pipeline, data = item
    system = system_of(problem, pipeline)
    if isinstance(data, Lines):
        return solved_by_samples(problem, system, data, tolerance, rounds)[0]
    return solved_images(system, data * (system.scale > 0), tolerance, rounds)


def error_of_maps(problem: Problem, pipeline: Pipeline, error: Complex[Array, "K N"]) -> tuple[Array, Array]:
    """About that of a fit to images with this error, and its variance without aliasing; each (N, P)."""
    fit = LinearFit(problem, system_of(problem, pipeline))
    return fit.change(error, problem.voxel_prior().pull(problem.voxels)), jnp.diagonal(fit.covariance)
