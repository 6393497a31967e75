"""EᴴWE in which the weak virtual channels count without their aliasing, and so take no FFT.

That overrates what the scan tells about whatever aliasing hides. So it serves for an optimiser's steps. How
many channels are transformed can change while a program runs.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..linalg.voxelwise import multiply, squared_magnitude
from .base import NoiseSource, NormalOperator
from .toeplitz import ToeplitzOperator


class LeadingChannels(NormalOperator):
    """It is the true operator, until `for_steps` leaves some channels out.

    Attributes:
        whole: With virtual channels, the strongest first.
        needed: So many of them keep nearly all of the sensitivity.
        count: How many are transformed, or None for all.
        others_sensitivity: The diagonal of the others' operator, which stands in for it.
    """

    whole: ToeplitzOperator
    needed: int = eqx.field(static=True)
    count: Int[Array, ""] | None = None
    others_sensitivity: Float[Array, " N"] | None = None

    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        aliased = self.whole(images, self.count)
        return (
            aliased
            if self.others_sensitivity is None
            else aliased + multiply(self.others_sensitivity, images)
        )

    def for_steps(self, care: Int[ArrayLike, ""]) -> Self:
        coils = self.whole.coils
        count = jnp.array([-(-self.needed // 2), self.needed, len(coils)])[care]
        power = squared_magnitude(coils).reshape(len(coils), -1)
        others = (jnp.arange(len(coils)) >= count).astype(power.dtype) @ power
        return dataclasses.replace(self, count=count, others_sensitivity=others)

    def noise_source(self) -> NoiseSource:
        return self.whole.noise_source()

    def mean_coupling(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P P N1 N2"] | None:
        return dataclasses.replace(self.whole, coils=self.whole.coils[: self.needed]).mean_coupling(images)
