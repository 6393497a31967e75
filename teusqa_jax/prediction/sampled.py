"""Variance for any mask at any size, from draws of the posterior, without forming a matrix.

Let A = Fisher + Γ⁻¹, and let B hold its voxel blocks. If b is drawn with covariance A, the solution of A·u =
b has covariance A⁻¹, and diag(A⁻¹) = diag(B⁻¹) + E[(u − B⁻¹·b)²]. The first term is exact, so only what
aliasing adds has to be estimated.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..encoding.base import Encoding
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..numerics.conjugate_gradients import conjugate_gradients
from ..numerics.randomness import random_signs
from ..numerics.temporal_basis import principal_directions
from ..numerics.voxelwise import block_inverse, block_product, in_single_precision
from ..scan.information import InformationOperator
from ..scan.prior import Prior
from ..scan.voxel_prior import VoxelPrior

# Once a solve has failed, the rest can give no more than a rough figure, and get this share of the steps.
_STEPS_AFTER_FAILURE = 30


class _RightSide(enum.IntEnum):
    """What is solved for, in this order. Every solve after the first three is a draw."""

    PROBE = 0
    BIAS = 1
    PRIOR_NOISE = 2
    DRAW = 3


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
    max_steps: int,
    estimator: bool = True,
) -> Draws:
    """One round of draws for one slice. Call it under `compiled`.

    Args:
        rank: How many temporal directions to keep.
        tolerance: That of each solve.
        estimator: Whether to find `from_prior` and `bias`, which takes two more solves, or leave them zero.
    """
    voxels, voxel_prior = (
        theta.reshape(-1, theta.shape[-1]),
        VoxelPrior.of(prior, theta.shape[:-1]).flattened(),
    )
    local = linearise(model, voxels)
    basis = principal_directions(local.curves, encoding.density).vectors[:, :rank]
    information = InformationOperator(local, basis, encoding)
    blocks = information.blocks + voxel_prior.blocks
    unaliased_covariance = block_inverse(blocks)
    preconditioner = in_single_precision(unaliased_covariance)
    single_prior = jax.tree.map(in_single_precision, voxel_prior)
    data_noise = information.normal.noise_source()
    probe_scale = in_single_precision(jnp.sqrt(jnp.diagonal(blocks))).T
    prior_pull = in_single_precision(voxel_prior.apply(voxel_prior.mean - voxels)).T

    def right_side(kind: Int[Array, ""], key: PRNGKeyArray) -> Float[Array, "P N"]:
        white = random_signs(jax.random.fold_in(key, 1), prior_pull.shape)
        prior_noise = single_prior.colour(white.T).T
        choices = {
            _RightSide.PROBE: lambda: probe_scale * white,
            _RightSide.BIAS: lambda: prior_pull,
            _RightSide.PRIOR_NOISE: lambda: prior_noise,
            _RightSide.DRAW: lambda: (
                prior_noise + information.from_images(data_noise(jax.random.fold_in(key, 0)))
            ),
        }
        return jax.lax.switch(kind, list(choices.values()))

    def solve(
        so_far: tuple[Array, Array], job: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (probe_steps, all_converged), (kind, key) = so_far, job
        right = right_side(kind, key)
        # A draw is weak exactly where A is, so its residual can look small while a nearly singular direction
        # is still unsolved. The probe is strong everywhere: no solve may stop sooner than it did.
        solved = conjugate_gradients(
            lambda x: information(x) + single_prior.apply(x.T).T,
            lambda x: block_product(preconditioner, x),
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

    extras = [_RightSide.BIAS, _RightSide.PRIOR_NOISE] if estimator else []
    kinds = jnp.array([int(kind) for kind in (_RightSide.PROBE, *extras, *[_RightSide.DRAW] * draws)])
    (steps, converged), (solutions, without_aliasing) = jax.lax.scan(
        solve, (jnp.zeros((), int), jnp.array(True)), (kinds, jax.random.split(key, len(kinds)))
    )

    def as_maps(array: Float[Array, "... P N"]) -> Float[Array, "... N1 N2 P"]:
        return array.swapaxes(-1, -2).reshape(*array.shape[:-2], *theta.shape).astype(theta.dtype)

    from_prior = bias = jnp.zeros_like(theta)
    if estimator:
        # As for the variance: the part without aliasing is known, and the draw supplies the rest.
        expected = jnp.sum(jnp.einsum("ijn,njk->ikn", preconditioner, single_prior.root) ** 2, 1)
        drawn = (
            solutions[int(_RightSide.PRIOR_NOISE)] ** 2 - without_aliasing[int(_RightSide.PRIOR_NOISE)] ** 2
        )
        from_prior, bias = as_maps(expected + drawn), as_maps(solutions[int(_RightSide.BIAS)])
    aliasing = as_maps((solutions - without_aliasing)[-draws:] ** 2)
    return Draws(as_maps(jnp.diagonal(unaliased_covariance).T), aliasing, from_prior, bias, converged, steps)
