"""SENSE for a mask with fewer samples than voxels, solved for the samples instead of the images.

With A the weighted and scaled E of `image_system`, the images are u = Aᴴ·z, where z solves
(A·Aᴴ + weight)·z = samples. This matrix has a good and cheap preconditioner, which that of the images has
not. And the size of its residual bounds the images' error closely, whatever the weight.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..linalg.batching import current_batching, map_small
from ..linalg.conjugate_gradients import Operator, Stopping, conjugate_gradients, dot
from ..linalg.loops import when, while_loop
from ..linalg.voxelwise import in_single_precision, multiply
from ..sampling.cartesian import Cartesian
from ..sampling.line_gram import LineGram, Neighbours
from ..sampling.lines import Lines
from .image_system import FINEST_SOLVE, MAX_STEPS, Images, ImageSystem
from .problem import Problem


def has_few_samples(problem: Problem, lines: Lines) -> bool:
    """Whether the problem is SENSE's, and is solved faster this way. Derivatives take the other."""
    is_mask = problem.subspace is None and isinstance(problem.sampling, Cartesian)
    is_few = math.prod(jnp.shape(lines.values)[1:]) <= math.prod(problem.shape)
    return is_mask and is_few and not current_batching().is_differentiated


def solved_by_samples(
    problem: Problem, system: ImageSystem, lines: Lines, tolerance: ArrayLike, rounds: ArrayLike
) -> tuple[Images, Float[Array, ""]]:
    """What `ImageSystem.solve` gives, and ½·Σ W·|E·images − samples|². Each contrast has its own steps."""
    voxels, weight = math.prod(problem.shape), system.weight
    gram = LineGram.of(system.operator.coils / jnp.sqrt(system.mean_sensitivity))
    weights = lines.of_each_line(jnp.asarray(problem.sampling.weights))
    neighbours = Neighbours.of(gram, weight * jnp.mean(jnp.sum(weights > 0, 1), dtype=weight.dtype) / voxels)

    def of_contrast(item: tuple[Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        at, weights, values = item
        at, total = jnp.where(weights > 0, at, voxels), jnp.sum(weights)
        factors = jnp.sqrt(voxels * weights / jnp.where(total > 0, total, 1))
        samples = multiply(jnp.sqrt(weights) / problem.sigma, jnp.where(weights > 0, values.T, 0))
        own = _Contrast(gram, at, factors, weight)
        last = own.solve(samples, neighbours.inverse_for(at, problem.shape), tolerance, rounds)
        misfit = last.residual + weight * last.z
        return gram.as_image(last.image).ravel(), last.distance, last.number, dot(misfit, misfit) / 2

    each = jnp.asarray(lines.at), weights, jnp.asarray(lines.values, gram.coils.dtype)
    values, distances, numbers, costs = map_small(of_contrast, each, item_bytes=8 * gram.coils.nbytes)
    return Images(values, jnp.sqrt(jnp.mean(distances**2)), jnp.max(numbers)), jnp.sum(costs)


class _Round(NamedTuple):
    z: Complex[Array, "C L"]
    residual: Complex[Array, "C L"]
    image: Complex[Array, "N1 N2"]
    distance: Float[Array, ""]
    number: Int[Array, ""]


class _Contrast(NamedTuple):
    """A·Aᴴ + weight, where A is E with each line multiplied by its factor."""

    gram: LineGram
    at: Int[Array, " L"]
    factors: Float[Array, " L"]
    weight: Float[Array, ""]

    def apply(self, z: Complex[Array, "C L"]) -> tuple[Complex[Array, "C L"], Complex[Array, "N1 N2"]]:
        """The product, and the image that it passes through."""
        samples, image = self.gram(self.at, multiply(self.factors, z))
        return multiply(self.factors, samples) + multiply(self.weight, z), image

    def size(self, residual: Complex[Array, "C L"]) -> Float[Array, ""]:
        """The bound on the image's error, in SDs and as an RMS over its real numbers."""
        return jnp.sqrt(dot(residual, residual) / (2 * self.gram.coils[0].size))

    def solve(
        self, samples: Complex[Array, "C L"], inverse: Operator, tolerance: ArrayLike, rounds: ArrayLike
    ) -> _Round:
        """The steps have single precision. Where that cannot vouch for a round, the working one checks it.

        Args:
            inverse: Roughly that of the matrix without its factors.
        """
        narrow = in_single_precision(self)
        undone = (narrow.factors > 0) / jnp.where(narrow.factors > 0, narrow.factors, 1)

        def apply(z: Array) -> tuple[Array, tuple[Array, Array]]:
            both = narrow.apply(z)
            return both[0], both

        def checked(found: _Round) -> _Round:
            product, image = self.apply(found.z)
            return _Round(found.z, samples - product, image, self.size(samples - product), found.number)

        def next_round(now: _Round) -> _Round:
            rounding = FINEST_SOLVE * self.size(now.residual)
            step = conjugate_gradients(
                apply,
                lambda residual: undone * inverse(undone * residual),
                in_single_precision(now.residual),
                Stopping(0.0, MAX_STEPS),
                by_product=in_single_precision((jnp.zeros_like(now.z), jnp.zeros_like(now.image))),
                is_solved=lambda residual: self.size(residual) <= jnp.maximum(tolerance - rounding, rounding),
            )
            residual, image = now.residual - step.by_product[0], now.image + step.by_product[1]
            found = _Round(
                now.z + step.value, residual, image, self.size(residual) + rounding, now.number + 1
            )
            return when(found.distance > tolerance, lambda: checked(found), found)

        empty, unknown = jnp.zeros_like(self.gram.coils[0]), jnp.array(jnp.inf, self.weight.dtype)
        first = _Round(jnp.zeros_like(samples), samples, empty, unknown, jnp.zeros((), int))
        return while_loop(lambda now: (now.distance > tolerance) & (now.number < rounds), next_round, first)
