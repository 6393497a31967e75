"""Variance for any mask at any size, from draws of the posterior, without forming a matrix.

Let A = Fisher + Γ⁻¹, and let B hold its voxel blocks. If b is drawn with covariance A, the solution of A·u =
b has covariance A⁻¹, and diag(A⁻¹) = diag(B⁻¹) + E[(u − B⁻¹·b)²]. The first term is exact, so only what
aliasing adds has to be estimated.

Zeros that fill k-space are part of A, but have no noise. So b splits into what the samples and the prior
give, and what the zeros would give. Only the first makes the variance. With c = B⁻¹·b and δ = u − c for that
part, it is E[c²] + E[δ²] + 2·E[c·δ]. The last term is hard to draw; but it sums to zero over both parts, so
the smaller part can stand in for it.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..checks import namespace
from ..encoding.base import Encoding, NoiseSource, NormalOperator
from ..models.base import SignalModel
from ..models.layout import M0_REAL, m0_part
from ..numerics.batching import unstacked
from ..numerics.randomness import random_signs
from ..numerics.voxelwise import block_product, in_single_precision
from ..scan.prior import Prior
from .system import PosteriorSystem

# Once a solve has failed, the rest can give no more than a rough figure, and get this share of the steps.
_STEPS_AFTER_FAILURE = 30


class _RightSide(enum.IntEnum):
    """What is solved for, in this order. The last two are repeated for each draw."""

    PROBE = 0
    BIAS = 1
    PRIOR_NOISE = 2
    DRAW = 3
    FILLED_DRAW = 4


class Draws(NamedTuple):
    """What a round of draws tells about one slice.

    Attributes:
        unaliased: diag(B⁻¹), the variance without aliasing.
        aliasing: Each draw's estimate of the rest.
        from_prior: One draw's estimate of diag(Σ·Γ⁻¹·Σ), the part of Σ that no scan scatters by.
        steps: Those that the hardest solve took.
    """

    unaliased: Float[Array, "N1 N2 P"]
    aliasing: Float[Array, "D N1 N2 P"]
    from_prior: Float[Array, "N1 N2 P"]
    bias: Float[Array, "N1 N2 P"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def draw_posterior(
    model: SignalModel,
    theta: Float[Array, "N1 N2 P"],
    encoding: Encoding,
    prior: Prior,
    key: PRNGKeyArray,
    *,
    draws: int,
    rank: int,
    tolerance: ArrayLike,
    max_steps: int | Int[Array, ""],
    with_bias: bool = True,
) -> Draws:
    """One round of draws for one slice. Call it under `compiled`.

    Args:
        rank: How many temporal directions to keep.
        tolerance: That of each solve.
        with_bias: Whether to find `from_prior` and `bias`, which takes two more solves, or leave them zero.
    """
    voxels = theta.reshape(-1, theta.shape[-1])
    system = PosteriorSystem(model, theta, encoding, prior, rank)
    preconditioner, single_prior = jax.tree.map(in_single_precision, (system.block_covariance, system.prior))
    probe_scale = in_single_precision(jnp.sqrt(jnp.diagonal(system.blocks))).T
    pull = in_single_precision(system.prior.apply(system.prior.mean - voxels)).T
    parts = {_RightSide.DRAW: system.measured}
    if system.filled is not None:
        parts[_RightSide.FILLED_DRAW] = system.filled
        # The zeros pull the signal's finest detail to zero, which is the blur.
        pull -= system.filled(in_single_precision(m0_part(voxels)).T)
    sources = dict(zip(parts, _noise_sources([part.normal for part in parts.values()]), strict=True))

    def right_side(kind: Int[Array, ""], key: PRNGKeyArray) -> Float[Array, "P N"]:
        white = random_signs(jax.random.fold_in(key, 1), pull.shape)
        prior_noise = single_prior.colour(white.T).T

        def noise_of(part: _RightSide) -> Array:
            return parts[part].from_images(sources[part](jax.random.fold_in(key, 0)))

        choices = {
            _RightSide.PROBE: lambda: probe_scale * white,
            _RightSide.BIAS: lambda: pull,
            _RightSide.PRIOR_NOISE: lambda: prior_noise,
            _RightSide.DRAW: lambda: prior_noise + noise_of(_RightSide.DRAW),
        }
        if system.filled is not None:
            choices[_RightSide.FILLED_DRAW] = lambda: noise_of(_RightSide.FILLED_DRAW)
        return jax.lax.switch(kind, list(choices.values()))

    def solve(
        so_far: tuple[Array, Array], job: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (probe_steps, all_converged), (kind, key) = so_far, job
        right = right_side(kind, key)
        # A draw is weak exactly where A is, so its residual can look small while a nearly singular direction
        # is still unsolved. The probe is strong everywhere: no solve may stop sooner than it did.
        solved = system.solve(
            right,
            tolerance,
            max_steps=jnp.where(all_converged, max_steps, max_steps // _STEPS_AFTER_FAILURE),
            min_steps=probe_steps,
        )
        so_far = (
            jnp.where(kind == _RightSide.PROBE, solved.steps, probe_steps),
            all_converged & solved.converged,
        )
        return so_far, (solved.solution, block_product(preconditioner, right))

    extras = [_RightSide.BIAS, _RightSide.PRIOR_NOISE] if with_bias else []
    kinds = jnp.array([int(kind) for kind in (_RightSide.PROBE, *extras, *sorted([*parts] * draws))])
    (steps, converged), (solutions, without_aliasing) = jax.lax.scan(
        solve, (jnp.zeros((), int), jnp.array(True)), (kinds, jax.random.split(key, len(kinds)))
    )

    def as_maps(array: Float[Array, "... P N"]) -> Float[Array, "... N1 N2 P"]:
        return array.swapaxes(-1, -2).reshape(*array.shape[:-2], *theta.shape).astype(theta.dtype)

    from_prior = bias = jnp.zeros_like(theta)
    if with_bias:
        # As for the variance: the part without aliasing is known, and the draw supplies the rest.
        expected = jnp.sum(jnp.einsum("ijn,njk->ikn", preconditioner, single_prior.root) ** 2, 1)
        drawn = (
            solutions[int(_RightSide.PRIOR_NOISE)] ** 2 - without_aliasing[int(_RightSide.PRIOR_NOISE)] ** 2
        )
        from_prior, bias = as_maps(expected + drawn), as_maps(solutions[int(_RightSide.BIAS)])
    first, unaliased = 1 + len(extras), jnp.diagonal(system.block_covariance).T
    c, delta = without_aliasing[first:], (solutions - without_aliasing)[first:]
    aliasing = delta[:draws] ** 2
    if system.filled is not None:
        of_zeros, of_all = (
            part.blocks[M0_REAL, M0_REAL].sum() for part in (system.filled, system.information)
        )
        share = jnp.nan_to_num(of_zeros / of_all)
        aliasing += 2 * (share * (c * delta)[:draws] - (1 - share) * (c * delta)[draws:])
        unaliased -= jnp.einsum(
            "ijn,jkn,kin->in", system.block_covariance, system.filled.blocks, system.block_covariance
        )
    return Draws(as_maps(unaliased), as_maps(aliasing), from_prior, bias, converged, steps)


def _noise_sources(operators: list[NormalOperator]) -> list[NoiseSource]:
    """In turn: each is a batched LAPACK call, and `block_cholesky` tells why two must not overlap."""
    if len(operators) == 1:
        return [operators[0].noise_source()]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *operators)
    return unstacked(jax.lax.map(lambda operator: operator.noise_source(), batch))


def drawn_variance(unaliased: ArrayLike, mean_aliasing: ArrayLike) -> Array:
    """Their sum. With zero-filling, a few draws can by chance take far too much away, hence the floor."""
    xp = namespace(unaliased, mean_aliasing)
    return xp.maximum(xp.add(unaliased, mean_aliasing), xp.divide(unaliased, 4))
