"""Variance for any mask at any size, from draws of the posterior, without forming a matrix.

Let A = Fisher + Γ⁻¹, and let B hold its voxel blocks. If b is drawn with covariance A, the solution of A·u =
b has covariance A⁻¹, and diag(A⁻¹) = diag(B⁻¹) + E[(u − B⁻¹·b)²]. The first term is exact, so only what
aliasing adds has to be estimated.

Zeros that fill k-space are part of A, but have no noise. So b splits into what the samples and the prior
give, and what the zeros would give. Only the first makes the variance. With c = B⁻¹·b and δ = u − c for that
part, it is E[c²] + E[δ²] + 2·E[c·δ]. The last term is hard to draw; but it sums to zero over both parts, so
the smaller part can stand in for it.

For a user's encoding, B is only near the true blocks. Then E[c·δ] is not zero, and is drawn as well.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..checks import namespace
from ..linalg.conjugate_gradients import Solution, Stopping
from ..linalg.loops import varying
from ..linalg.randomness import random_signs
from ..linalg.voxelwise import in_single_precision
from ..models.layout import M0_REAL
from .posterior import Posterior

# The order of the right sides. After these come the draws, and then as many for the zeros, if there are any.
PROBE, _BIAS, _PRIOR_NOISE, _FIRST_DRAW = range(4)
# The first so many need no new solve in a later round.
SHARED_SOLVES = _BIAS + 1


class Draws(NamedTuple):
    """What a round of draws tells about one slice.

    Attributes:
        unaliased: diag(B⁻¹), the variance without aliasing.
        aliasing: Each draw's estimate of the rest.
        from_prior: One draw's estimate of diag(Σ·Γ⁻¹·Σ), the part of Σ that no scan scatters by.
        one_error: The estimator's error in one scan: its bias, and the first draw without the prior's part.
        steps: Those that the probe took.
    """

    unaliased: Float[Array, "*shape P"]
    aliasing: Float[Array, "D *shape P"]
    from_prior: Float[Array, "*shape P"]
    bias: Float[Array, "*shape P"]
    one_error: Float[Array, "*shape P"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def draw(posterior: Posterior, key: PRNGKeyArray, draws: int, stopping: Stopping) -> Draws:
    """One round of draws for the variance alone. `bias`, `from_prior` and `one_error` are not found."""
    return summarise_draws(posterior, *solved_draws(posterior, key, draws, stopping))


def solved_draws(
    posterior: Posterior, key: PRNGKeyArray, draws: int, stopping: Stopping
) -> tuple[Float[Array, "n P N"], Solution]:
    """The right sides of `draw`, and their solutions."""
    right_sides = drawn_right_sides(posterior, key, draws, with_bias=False)
    return right_sides, posterior.precision.solve(right_sides, stopping, has_probe=True)


def drawn_right_sides(
    posterior: Posterior, key: PRNGKeyArray, draws: int, with_bias: bool = True
) -> Float[Array, "n P N"]:
    """The vectors b of one round, after a probe.

    A draw is weak exactly where A is, so its residual can look small while a nearly singular direction is
    still unsolved. The probe is strong everywhere, and no other solve may stop sooner than it.

    Args:
        with_bias: Whether `from_prior` and `bias` are wanted, which take two more solves.
    """
    prior, shape = in_single_precision(posterior.prior), posterior.voxels.T.shape
    parts = [posterior.measured] if posterior.filled is None else [posterior.measured, posterior.filled]
    sources = [part.normal.noise_source() for part in parts]

    def white(key: PRNGKeyArray) -> Float[Array, "P N"]:
        return random_signs(jax.random.fold_in(key, 1), shape)

    def probe(key: PRNGKeyArray) -> Array:
        return in_single_precision(jnp.sqrt(jnp.diagonal(posterior.precision.blocks))).T * white(key)

    def noise_of(part: int, key: PRNGKeyArray) -> Array:
        return parts[part].from_images(sources[part](jax.random.fold_in(key, 0)))

    for_bias = [lambda _: posterior.pull(), lambda key: prior.belief().colour(white(key).T).T]
    # A right side of zeros takes no step.
    makers = [probe, *(for_bias if with_bias else [lambda _: jnp.zeros(shape, jnp.float32)] * 2)]
    makers.append(lambda key: prior.colour(white(key).T).T + noise_of(0, key))
    if posterior.filled is not None:
        makers.append(functools.partial(noise_of, 1))
    kinds = np.repeat(np.arange(len(makers)), [1] * _FIRST_DRAW + [draws] * len(parts))
    branches = [lambda key, make=make: varying(make(key)) for make in makers]
    keys = jax.random.split(key, len(kinds))
    # The prior's noise is that of the first draw, so that `one_error` can take it out again.
    keys = keys.at[_PRIOR_NOISE].set(keys[_FIRST_DRAW])
    # In turn: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
    return jax.lax.map(lambda job: jax.lax.switch(job[0], branches, job[1]), (kinds, keys))


def summarise_draws(posterior: Posterior, right_sides: Float[Array, "n P N"], solved: Solution) -> Draws:
    """The variance's two parts, without and from aliasing, and the bias, from the solutions u = A⁻¹·b."""
    precision, own = posterior.precision, posterior.precision.block_covariance
    without_aliasing = jax.vmap(precision.without_aliasing)(right_sides)
    c, delta = without_aliasing[_FIRST_DRAW:], (solved.value - without_aliasing)[_FIRST_DRAW:]
    # The variance is the sum of these two: diag(B⁻¹) and, on average, δ².
    unaliased, aliasing = jnp.diagonal(own).T, delta**2
    if not precision.fisher.normal.has_even_gain:
        aliasing += c * delta
    if posterior.filled is not None:
        of_zeros, of_all = (
            part.blocks[M0_REAL, M0_REAL].sum() for part in (posterior.filled, precision.fisher)
        )
        share, draws = jnp.nan_to_num(of_zeros / of_all), len(c) // 2
        aliasing = aliasing[:draws] + 2 * (share * (c * delta)[:draws] - (1 - share) * (c * delta)[draws:])
        unaliased -= jnp.einsum("ijn,jkn,kin->in", own, posterior.filled.blocks, own)
    # Likewise for the prior's part: what it is without aliasing is known, and one draw supplies the rest.
    expected = jnp.sum(jnp.einsum("ijn,njk->ikn", own, posterior.prior.belief().root) ** 2, 1)
    from_prior = expected + solved.value[_PRIOR_NOISE] ** 2 - without_aliasing[_PRIOR_NOISE] ** 2
    return Draws(
        unaliased=posterior.as_maps(unaliased),
        aliasing=posterior.as_maps(aliasing),
        from_prior=posterior.as_maps(from_prior),
        bias=posterior.as_maps(solved.value[_BIAS]),
        one_error=posterior.as_maps(
            solved.value[_BIAS] + solved.value[_FIRST_DRAW] - solved.value[_PRIOR_NOISE]
        ),
        converged=jnp.all(solved.converged),
        steps=solved.steps[PROBE],
    )


def total_variance(unaliased: ArrayLike, mean_aliasing: ArrayLike) -> Array:
    """The variance: the parts' sum. With zero-filling, a few draws can undershoot, hence the floor."""
    xp = namespace(unaliased, mean_aliasing)
    return xp.maximum(xp.add(unaliased, mean_aliasing), xp.divide(unaliased, 4))
