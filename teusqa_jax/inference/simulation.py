"""The samples that a problem's maps would give, and their noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray

from ..linalg.batching import map_batched
from ..linalg.voxelwise import squared_magnitude
from ..models.base import SignalModel
from ..models.layout import M0, TISSUE
from ..models.linearisation import images_of, unit_signals
from ..sampling.lines import Lines
from .problem import Problem


def simulated_kspace(problem: Problem) -> Complex[Array, "Q C *layout"]:
    """Without noise."""
    return problem.sampling.operator(jnp.asarray(problem.coils)).forward(
        images_of(problem.model, problem.maps)
    )


def simulated_lines(problem: Problem, at: Int[ArrayLike, "Q L"]) -> Lines:
    """`simulated_kspace` at these places alone."""
    return problem.sampling.operator(jnp.asarray(problem.coils)).lines_of(
        images_of(problem.model, problem.maps), at
    )


def noise_sd(weights: Float[Array, "..."], sigma: ArrayLike) -> Float[Array, "..."]:
    """That of each sample's real part. A sample with weight w is the mean of w averages."""
    return jnp.where(weights > 0, sigma * jax.lax.rsqrt(jnp.where(weights > 0, weights, 1)), 0)


def noisy_scan(problem: Problem, clean: Lines, key: PRNGKeyArray) -> tuple[Problem, Lines]:
    """One repeat of a scan: with new noise in its samples, and in the maps that are known only to some SD."""
    for_samples, for_maps = jax.random.split(key)
    # Drawn in float32, so that a run has the same noise in either precision.
    white = jax.lax.complex(*jax.random.normal(for_samples, (2, *jnp.shape(clean.values)), jnp.float32))
    sd = noise_sd(clean.of_each_line(jnp.asarray(problem.sampling.weights)), problem.sigma)
    if (prior := problem.prior) and prior.measured:
        count = prior.mean.shape[-1]
        errors = jax.random.normal(for_maps, (*problem.shape, count), jnp.float32) * jnp.sqrt(prior.variance)
        mean = prior.mean + errors * np.isin(np.arange(count), prior.measured)
        problem = problem.replace(prior=eqx.tree_at(lambda same: same.mean, prior, mean))
    return problem, Lines(clean.at, clean.values + sd[..., None] * white)


def rms_signal(
    model: SignalModel, theta: Float[Array, "S N P"], coils: Complex[Array, "S C N"]
) -> Float[Array, ""]:
    """That of the fully sampled k-space, which by Parseval is that of the coils' images."""

    def mean_power(voxels: Array) -> Array:
        of_unit_m0 = jnp.mean(squared_magnitude(unit_signals(model, voxels[:, TISSUE])), -1)
        return jnp.sum(voxels[:, M0] ** 2, -1) * of_unit_m0

    signal_power = map_batched(mean_power, theta, item_bytes=32 * theta.shape[1] * model.contrasts)
    return jnp.sqrt(jnp.mean(signal_power * jnp.mean(squared_magnitude(coils), 1)))
