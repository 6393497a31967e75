"""Variance for any mask at any size, from draws of the posterior, without forming a matrix.

With A = Fisher + Γ⁻¹, its voxel blocks B, and b drawn with covariance A, the solution of A·u = b has
covariance A⁻¹, and diag(A⁻¹) = diag(B⁻¹) + E[(u - B⁻¹·b)²]. Only the aliasing term is thus estimated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..batching import compiled
from ..encoding import PLANE
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..prior import Prior
from ..solvers import block_inverse, block_product, conjugate_gradients
from ..subspace import SubspaceInformation, derivative_directions, lowered

# The right-hand sides, in the order in which they are solved. Every one after these is a draw.
_PROBE, _BIAS, _PRIOR, _DRAW = range(4)


class Draws(NamedTuple):
    floor: Float[Array, "N1 N2 P"]
    """diag(B⁻¹): the variance without aliasing."""
    aliasing: Float[Array, "D N1 N2 P"]
    """Each draw's estimate of the rest."""
    from_prior: Float[Array, "N1 N2 P"]
    """One draw's estimate of diag(Σ·Γ⁻¹·Σ), the part of Σ that no scan scatters by."""
    bias: Float[Array, "N1 N2 P"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


@compiled
def missed_energy(model: SignalModel, theta: Float[Array, "N P"], density: Float[Array, " Q"]) -> Array:
    """The share of the derivatives that lies outside the first 0, 1, … temporal directions."""
    return jnp.cumsum(derivative_directions(linearise(model, theta).curves, density)[0][::-1])[::-1]


def draw_posterior(
    model: SignalModel,
    theta: Float[Array, "N1 N2 P"],
    coils: Array,
    mask: Array,
    sigma: Array,
    prior: Prior,
    key: PRNGKeyArray,
    *,
    draws: int,
    rank: int,
    tolerance: Array | float,
    max_steps: int,
    estimator: bool = True,
) -> Draws:
    """One slice, to be called under `compiled`. `tolerance` is that of each solve. Without `estimator`,
    `from_prior` and `bias` are left at zero, which saves two solves."""
    count = theta.shape[-1]
    voxels, weights = theta.reshape(-1, count), jnp.fft.ifftshift(mask, PLANE)
    local, precision = linearise(model, voxels), prior.precision()
    basis = derivative_directions(local.curves, jnp.mean(weights, PLANE))[1][:, :rank]
    information = SubspaceInformation(local, basis, coils / sigma, weights)
    exact_inverse = block_inverse(information.blocks + precision[:, :, None])
    inverse, stiffness = lowered(exact_inverse), lowered(precision)[:, :, None]
    prior_root = lowered(jnp.linalg.cholesky(precision))[:, :, None]
    kernel_root = _root(information.encoding.kernel)
    own_scale = lowered(jnp.sqrt(jnp.diagonal(information.blocks) + jnp.diag(precision))).T
    pull = lowered((prior.mean - voxels) @ precision).T

    def data_noise(key: Array) -> Array:
        def coloured(_: Array, key: Array) -> Array:
            return block_product(kernel_root, jax.lax.complex(*_signs(key, (2, *kernel_root.shape[1:]))))

        images = information.encoding.gather(coloured, jax.random.split(key, len(coils)))
        return information.pull(images) * len(voxels) ** 0.5

    def solve(
        carry: tuple[Array, Array], job: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (slowest, sound), (kind, key) = carry, job
        white = _signs(jax.random.fold_in(key, 1), pull.shape)
        prior_noise = block_product(prior_root, white)
        sides = [lambda: own_scale * white, lambda: pull, lambda: prior_noise]
        right = jax.lax.switch(kind, [*sides, lambda: prior_noise + data_noise(jax.random.fold_in(key, 0))])
        # A draw is weak exactly where A is, so its residual can look small while a nearly singular direction
        # is still unsolved. The probe is strong everywhere: no solve may stop sooner than it did.
        solution, steps, converged = conjugate_gradients(
            lambda x: information(x) + block_product(stiffness, x),
            lambda x: block_product(inverse, x),
            right,
            tolerance,
            # Once a solve has failed, the rest can give no more than a rough figure.
            jnp.where(sound, max_steps, max_steps // 30),
            slowest,
        )
        carry = jnp.where(kind == _PROBE, steps, slowest), sound & converged
        return carry, (solution, block_product(inverse, right))

    kinds = jnp.array([_PROBE, *([_BIAS, _PRIOR] if estimator else []), *[_DRAW] * draws])
    first = (jnp.zeros((), int), jnp.array(True))
    (steps, converged), (solutions, alone) = jax.lax.scan(
        solve, first, (kinds, jax.random.split(key, len(kinds)))
    )

    def as_maps(array: Array) -> Array:
        return array.swapaxes(-1, -2).reshape(*array.shape[:-2], *theta.shape).astype(theta.dtype)

    from_prior = bias = jnp.zeros_like(theta)
    if estimator:
        expected = jnp.sum(jnp.einsum("ijn,jk->ikn", inverse, prior_root[:, :, 0]) ** 2, 1)
        from_prior = as_maps(expected + solutions[_PRIOR] ** 2 - alone[_PRIOR] ** 2)
        bias = as_maps(solutions[_BIAS])
    aliasing = as_maps((solutions - alone)[-draws:] ** 2)
    return Draws(as_maps(jnp.diagonal(exact_inverse).T), aliasing, from_prior, bias, converged, steps)


def _signs(key: Array, shape: tuple[int, ...]) -> Array:
    """White noise of ±1. Only second moments matter, and one random word makes 32 values."""
    size = math.prod(shape)
    words = jax.random.bits(key, (-(-size // 32),), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
    return (2 * bits.astype(jnp.float32) - 1).ravel()[:size].reshape(shape)


def _root(kernel: Array) -> Array:
    """A Cholesky factor at each k-space position. The kernel is singular, so it gets a trace of ridge."""
    matrices = jnp.moveaxis(kernel, (0, 1), (-2, -1))
    ridge = 1e-6 * jnp.trace(matrices, axis1=-2, axis2=-1).real + 1e-20
    lower = jnp.linalg.cholesky(matrices + ridge[..., None, None] * jnp.eye(len(kernel), dtype=kernel.dtype))
    return jnp.moveaxis(lower, (-2, -1), (0, 1))
