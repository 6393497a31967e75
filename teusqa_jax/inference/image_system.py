"""The first step of a `Pipeline`: from samples to images.

The images u minimise ½·uᴴ·N·u − Re{uᴴ·b} + penalty(u), with N = EᴴWE and b = EᴴW·samples. They are a scan's
contrasts, or their coefficients on a temporal subspace, scaled so that they would have unit noise without
aliasing. The penalty is ½·weight·|u|², or that of `low_rank`. Either has the gradient B·u with a block B for
each voxel, so each round solves (N + B)·u = b by conjugate gradients, and then renews B.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..linalg.batching import current_batching
from ..linalg.conjugate_gradients import Operator, Stopping, conjugate_gradients, dot
from ..linalg.implicit import with_implicit_derivative, without_gradient
from ..linalg.loops import while_loop
from ..linalg.voxelwise import block_inverse, block_product, in_single_precision
from ..sampling.base import Samples, SenseOperator
from .low_rank import cell_means, for_each_voxel, low_rank_blocks

# Steps of conjugate gradients in one round, and by how much they aim to lower the residual while B changes.
MAX_STEPS, _STEPS_WHILE_B_CHANGES, _ROUGH_SOLVE = 200, 20, 0.2
# Single precision takes a round no further.
FINEST_SOLVE = 1e-5
# A linear solve aims at this share of the tolerance, so that the next round seldom needs a step.
_AIM = 0.95


class Images(NamedTuple):
    """`values` are u. `distance` is the last round's change, or a bound on the error, in SDs of the noise."""

    values: Complex[Array, "K N"]
    distance: Float[Array, ""]
    rounds: Int[Array, ""]


class ImageSystem(eqx.Module):
    """N and the penalty of one slice.

    Attributes:
        scale: u over the images that the operator takes. It is zero for one that is left out, as a contrast
            without samples is.
        gain: The diagonal of N: each voxel's sensitivity over `mean_sensitivity`.
    """

    operator: SenseOperator
    scale: Float[Array, "K 1"]
    gain: Float[Array, " N"]
    mean_sensitivity: Float[Array, ""]
    weight: Float[Array, ""]
    is_low_rank: bool = eqx.field(static=True)

    def __init__(self, operator: SenseOperator, weight: ArrayLike, is_low_rank: bool) -> None:
        sensitivity, density = operator.sensitivity, operator.density[:, None]
        mean = jnp.sum(sensitivity) / jnp.maximum(jnp.sum(sensitivity > 0), 1)
        mean = jnp.where(mean > 0, mean, 1)
        self.scale = jnp.sqrt(mean * jnp.where(density > 0, density, 1)) * (density > 0)
        self.operator, self.gain, self.is_low_rank = operator, sensitivity / mean, is_low_rank
        self.mean_sensitivity, self.weight = mean, jnp.asarray(weight, sensitivity.dtype)

    def scaled(self, images: Complex[Array, "K *shape"]) -> Complex[Array, "K N"]:
        """u."""
        return self.scale * images.reshape(len(images), -1)

    def unscaled(self, values: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        """From u to the operator's images, and from their gradient to that by u."""
        return values * ((self.scale > 0) / jnp.where(self.scale > 0, self.scale, 1))

    def normal(self, values: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        images = self.unscaled(values).reshape(-1, *self.operator.shape)
        return self.unscaled(self.operator.misfit(images, None)[1].reshape(values.shape))

    def backprojected(self, samples: Samples) -> Complex[Array, "K N"]:
        """b."""
        empty = jnp.zeros((len(self.scale), *self.operator.shape), self.operator.coils.dtype)
        gradient = self.operator.misfit(empty, samples)[1]
        return -self.unscaled(gradient.reshape(len(empty), -1))

    def penalty_at(self, values: Complex[Array, "K N"]) -> tuple[Operator, Operator]:
        """The product with B, and with the rough inverse of N + B. Both keep their argument's precision."""
        if not self.is_low_rank:
            return lambda u: self.weight.astype(u.real.dtype) * u, self._linear_inverse(after=values)
        shape, rank = self.operator.shape, len(values)
        blocks = low_rank_blocks(values.reshape(rank, *shape), self.weight, jnp.sum(self.scale > 0))
        total = blocks + jnp.eye(rank)[:, :, None, None] * cell_means(self.gain.reshape(shape))
        inverse = block_inverse(total.reshape(rank, rank, -1)).reshape(blocks.shape)

        def times(cells: Array) -> Operator:
            narrow = for_each_voxel(in_single_precision(cells), shape)
            return lambda u: block_product(
                narrow if u.dtype == narrow.dtype else for_each_voxel(cells, shape), u
            )

        return times(blocks), times(inverse)

    def _linear_inverse(self, after: Array) -> Operator:
        """Its FFTs wait for those that gave `after`, as FFTs that run side by side can hang a CPU."""
        is_seen, root = self.gain > 0, jax.lax.rsqrt(self.gain + self.weight)
        factors = is_seen * root / jnp.sqrt(self.mean_sensitivity) + 0 * after[0, 0].real
        between = self.operator.spectral_inverse(factors, self.weight * jnp.mean(is_seen * root**2))

        def inverse(u: Array) -> Array:
            own = root.astype(u.real.dtype)
            return own * jnp.where(is_seen, between(is_seen * own * u), own * u)

        return inverse

    def gradient(self, values: Complex[Array, "K N"], b: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        return self.normal(values) + self.penalty_at(values)[0](values) - b

    def solve(self, b: Complex[Array, "K N"], tolerance: ArrayLike, rounds: ArrayLike) -> Images:
        """The minimum. Residuals have the working precision, and the steps single precision."""
        narrow, fixed = in_single_precision(self), None if self.is_low_rank else self.penalty_at(b)

        def low_rank_step(values: Array) -> tuple[Array, Array]:
            # Empty images would seem to have no rank at all.
            penalty, precondition = self.penalty_at(jnp.where(jnp.any(values != 0), values, b))
            residual = in_single_precision(b - self.normal(values) - penalty(values))
            stopping = Stopping(_ROUGH_SOLVE, _STEPS_WHILE_B_CHANGES)
            step = conjugate_gradients(
                lambda u: narrow.normal(u) + penalty(u), precondition, residual, stopping
            )
            return step.value, _size(step.value, residual)

        def linear_step(values: Array, ridge: Operator, inverse: Operator) -> tuple[Array, Array]:
            def error_bound(residual: Array) -> Float[Array, ""]:
                return _size(residual, residual) / jnp.sqrt(self.weight)

            residual = in_single_precision(b - self.normal(values) - ridge(values))
            is_done = error_bound(residual) <= tolerance
            step = conjugate_gradients(
                lambda u: narrow.normal(u) + ridge(u),
                inverse,
                residual,
                Stopping(FINEST_SOLVE, jnp.where(is_done, 0, MAX_STEPS)),
                is_solved=lambda rest: error_bound(rest) <= _AIM * tolerance,
            )
            return step.value, jnp.where(is_done, error_bound(residual), _size(step.value, residual))

        def next_round(now: Images) -> Images:
            step, distance = linear_step(now.values, *fixed) if fixed else low_rank_step(now.values)
            return Images(now.values + step, distance.astype(now.distance.dtype), now.rounds + 1)

        first = Images(jnp.zeros_like(b), jnp.array(jnp.inf, self.gain.dtype), jnp.zeros((), int))
        return while_loop(lambda now: (now.distance > tolerance) & (now.rounds < rounds), next_round, first)

    def response(
        self, values: Complex[Array, "K N"], change: Complex[Array, "K N"], tolerance: ArrayLike
    ) -> Complex[Array, "K N"]:
        """How the minimum `values` follows a small change of b. The residual falls by `tolerance`."""
        narrow = in_single_precision(self)
        precondition = self.penalty_at(values)[1] if self.is_low_rank else self._linear_inverse(after=change)
        curvature = jax.linearize(lambda u: self.penalty_at(u)[0](u), values)[1]

        def hessian(u: Array) -> Array:
            return narrow.normal(u) + curvature(u.astype(values.dtype)).astype(u.dtype)

        size = _size(change, change)
        right_side = in_single_precision(change / jnp.where(size > 0, size, 1))
        stopping = Stopping(jnp.maximum(tolerance, FINEST_SOLVE), 5 * MAX_STEPS)
        return size * conjugate_gradients(hessian, precondition, right_side, stopping).value


def _size(left: Complex[Array, "K N"], right: Complex[Array, "K N"]) -> Float[Array, ""]:
    """The root of their product, for each real number."""
    return jnp.sqrt(jnp.maximum(dot(left, right), 0) / (2 * left.size))


def solved_images(
    system: ImageSystem, b: Complex[Array, "K N"], tolerance: ArrayLike, rounds: ArrayLike
) -> Images:
    """`ImageSystem.solve`, with the derivatives of the exact minimum."""
    if not current_batching().is_differentiated:
        return system.solve(b, tolerance, rounds)
    found = without_gradient(lambda: system.solve(b, tolerance, rounds))

    # JAX transposes complex maps without conjugating, under which the Hessian would not be symmetric.
    def parts(values: Array) -> Array:
        return jnp.stack([values.real, values.imag])

    def solve(right_side: Array) -> Array:
        return parts(system.response(found.values, jax.lax.complex(*right_side), tolerance / 100))

    both = with_implicit_derivative(parts(found.values), parts(system.gradient(found.values, b)), solve)
    return found._replace(values=jax.lax.complex(*both))
