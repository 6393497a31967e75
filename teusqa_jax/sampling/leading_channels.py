"""EᴴWE in which the weak virtual channels count without their aliasing, and so take no FFT.

That overrates what the scan tells about whatever aliasing hides. So it serves for an optimiser's steps, and
can be switched to the true operator while a program runs.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..linalg.loops import when
from ..linalg.voxelwise import multiply
from .base import NoiseSource, NormalOperator


class LeadingChannels(NormalOperator):
    """The sum of two operators: that of the strong channels, and that of the others.

    Attributes:
        others_sensitivity: The diagonal of `others`, which stands in for it unless `takes_all`.
    """

    leading: NormalOperator
    others: NormalOperator
    others_sensitivity: Float[Array, " N"]
    takes_all: Bool[ArrayLike, ""]

    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        unaliased = multiply(self.others_sensitivity, images)
        return self.leading(images) + when(
            jnp.asarray(self.takes_all), lambda: self.others(images), unaliased
        )

    def for_steps(self, takes_all: Bool[ArrayLike, ""]) -> Self:
        return dataclasses.replace(self, takes_all=takes_all)

    def noise_source(self) -> NoiseSource:
        first, second = self.leading.noise_source(), self.others.noise_source()
        return lambda key: first(jax.random.fold_in(key, 0)) + second(jax.random.fold_in(key, 1))

    def mean_coupling(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P P N1 N2"] | None:
        return self.leading.mean_coupling(images)
