"""Variance for any mask at any size, from draws of the posterior, without forming a matrix.

Let A = Fisher + Γ⁻¹, and let B hold its voxel blocks. If b is drawn with covariance A, the solution of A·u =
b has covariance A⁻¹, and diag(A⁻¹) = diag(B⁻¹) + E[(u − B⁻¹·b)²]. The first term is exact, so only what
aliasing adds has to be estimated.

Zeros that fill k-space are part of A, but have no noise. So b splits into what the samples and the prior
give, and what the zeros would give. Only the first makes the variance. With c = B⁻¹·b and δ = u − c for that
part, it is E[c²] + E[δ²] + 2·E[c·δ]. The last term is hard to draw; but it sums to zero over both parts, so
the smaller part can stand in for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..checks import namespace
from ..models.layout import M0_REAL, m0_part
from ..numerics.conjugate_gradients import Iterate
from ..numerics.randomness import random_signs
from ..numerics.voxelwise import in_single_precision
from .system import PosteriorSystem

# The order of the right sides. After these come the draws, and then as many for the zeros, if there are any.
_PROBE, _BIAS, _PRIOR_NOISE, _FIRST_DRAW = range(4)
# The first so many need no new solve in a later round.
SHARED_SOLVES = _BIAS + 1


class Draws(NamedTuple):
    """What a round of draws tells about one slice.

    Attributes:
        unaliased: diag(B⁻¹), the variance without aliasing.
        aliasing: Each draw's estimate of the rest.
        from_prior: One draw's estimate of diag(Σ·Γ⁻¹·Σ), the part of Σ that no scan scatters by.
        steps: Those that the probe took.
    """

    unaliased: Float[Array, "N1 N2 P"]
    aliasing: Float[Array, "D N1 N2 P"]
    from_prior: Float[Array, "N1 N2 P"]
    bias: Float[Array, "N1 N2 P"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def start_draws(
    system: PosteriorSystem,
    theta: Float[Array, "N1 N2 P"],
    key: PRNGKeyArray,
    draws: int,
    with_bias: bool = True,
) -> Iterate:
    """The solves of one round of draws, stacked and not yet begun. Call it under `compiled`.

    A draw is weak exactly where A is, so its residual can look small while a nearly singular direction is
    still unsolved. So the first solve is a probe that is strong everywhere. No other may stop sooner than it.

    Args:
        with_bias: Whether `from_prior` and `bias` are wanted, which take two more solves.
    """
    voxels = theta.reshape(-1, theta.shape[-1])
    prior = jax.tree.map(in_single_precision, system.prior)
    parts = [system.measured] if system.filled is None else [system.measured, system.filled]
    sources = [part.normal.noise_source() for part in parts]

    def white(key: PRNGKeyArray) -> Float[Array, "P N"]:
        return random_signs(jax.random.fold_in(key, 1), voxels.T.shape)

    def probe(key: PRNGKeyArray) -> Array:
        return in_single_precision(jnp.sqrt(jnp.diagonal(system.blocks))).T * white(key)

    def pull(_: PRNGKeyArray) -> Array:
        return pull_on(system, voxels)

    def prior_noise(key: PRNGKeyArray) -> Array:
        return prior.colour(white(key).T).T

    def belief_noise(key: PRNGKeyArray) -> Array:
        return prior.belief().colour(white(key).T).T

    def noise_of(part: int, key: PRNGKeyArray) -> Array:
        return parts[part].from_images(sources[part](jax.random.fold_in(key, 0)))

    def nothing(_: PRNGKeyArray) -> Array:
        """Its solve takes no step."""
        return jnp.zeros(voxels.T.shape, jnp.float32)

    makers = [probe, *((pull, belief_noise) if with_bias else (nothing, nothing))]
    makers += [lambda key: prior_noise(key) + noise_of(0, key), lambda key: noise_of(1, key)][: len(parts)]
    kinds = np.repeat(np.arange(len(makers)), [1] * _FIRST_DRAW + [draws] * len(parts))
    # In turn: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
    return jax.lax.map(
        lambda job: system.start(jax.lax.switch(job[0], makers, job[1])),
        (kinds, jax.random.split(key, len(kinds))),
    )


def pull_on(system: PosteriorSystem, theta: Float[Array, "N P"]) -> Float[Array, "P N"]:
    """The right side whose solution is the bias."""
    to_the_mean = in_single_precision(system.prior.apply(system.prior.mean - theta)).T
    if system.filled is None:
        return to_the_mean
    # The zeros pull the signal's finest detail to zero, which is the blur.
    return to_the_mean - system.filled(in_single_precision(m0_part(theta)).T)


def finish_draws(
    system: PosteriorSystem,
    theta: Float[Array, "N1 N2 P"],
    starts: Iterate,
    solves: Iterate,
    tolerance: ArrayLike,
) -> Draws:
    """What the solves tell, once they have been taken from `starts` towards `tolerance`."""

    def as_maps(array: Float[Array, "... P N"]) -> Float[Array, "... N1 N2 P"]:
        return array.swapaxes(-1, -2).reshape(*array.shape[:-2], *theta.shape).astype(theta.dtype)

    solutions, own = solves.solution, system.block_covariance
    without_aliasing = jax.vmap(system.without_aliasing)(starts.residual)
    # As for the variance: the part without aliasing is known, and the draw supplies the rest.
    expected = jnp.sum(jnp.einsum("ijn,njk->ikn", own, system.prior.belief().root) ** 2, 1)
    from_prior = expected + solutions[_PRIOR_NOISE] ** 2 - without_aliasing[_PRIOR_NOISE] ** 2
    c, delta = without_aliasing[_FIRST_DRAW:], (solutions - without_aliasing)[_FIRST_DRAW:]
    unaliased, aliasing = jnp.diagonal(own).T, delta**2
    if system.filled is not None:
        of_zeros, of_all = (
            part.blocks[M0_REAL, M0_REAL].sum() for part in (system.filled, system.information)
        )
        share, draws = jnp.nan_to_num(of_zeros / of_all), len(c) // 2
        aliasing = aliasing[:draws] + 2 * (share * (c * delta)[:draws] - (1 - share) * (c * delta)[draws:])
        unaliased -= jnp.einsum("ijn,jkn,kin->in", own, system.filled.blocks, own)
    return Draws(
        unaliased=as_maps(unaliased),
        aliasing=as_maps(aliasing),
        from_prior=as_maps(from_prior),
        bias=as_maps(solutions[_BIAS]),
        converged=jnp.all(solves.has_converged(tolerance)),
        steps=solves.steps[_PROBE],
    )


def drawn_variance(unaliased: ArrayLike, mean_aliasing: ArrayLike) -> Array:
    """Their sum. With zero-filling, a few draws can by chance take far too much away, hence the floor."""
    xp = namespace(unaliased, mean_aliasing)
    return xp.maximum(xp.add(unaliased, mean_aliasing), xp.divide(unaliased, 4))
