"""E·Eᴴ for the lines of a mask: how the coils tie the samples of one contrast together.

Between two lines that are d apart it is a C×C block G(d), the transform of the coils' products. Coils are
smooth, so G falls off within a few lines. Where a mask is sparse, E·Eᴴ is thus nearly block diagonal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..linalg.batching import map_small
from ..linalg.voxelwise import block_inverse, block_product, in_single_precision, sum_of_terms
from .fourier import near_centre

# Neighbours are sought so many lines away, among those that come earlier. Farther ones hardly couple.
_REACH = 6
_OFFSETS = np.array(
    [(a, b) for a in range(_REACH + 1) for b in range(-_REACH, _REACH + 1) if (a, b) > (0, 0)]
)
# Keeps the blocks definite in single precision, for coils that are all alike.
_LEAST_RIDGE = 1e-4


class LineGram(NamedTuple):
    """Its coils and images have their origin at index 0, so that no product has to shift an array."""

    coils: Complex[Array, "C N1 N2"]

    @classmethod
    def of(cls, coils: Complex[Array, "C N1 N2"]) -> "LineGram":
        return cls(jnp.fft.ifftshift(coils, (1, 2)))

    def __call__(
        self, at: Int[Array, " L"], samples: Complex[Array, "C L"]
    ) -> tuple[Complex[Array, "C L"], Complex[Array, "N1 N2"]]:
        """E·Eᴴ·samples at these `Lines.at`, and what `as_image` turns into Eᴴ·samples. Padding is zero."""
        (channels, rows, columns), voxels = self.coils.shape, self.coils[0].size
        plain = (at // columns - rows // 2) % rows * columns + (at - columns // 2) % columns
        places = jnp.where(at < voxels, plain, at)
        in_all_planes = (places + voxels * np.arange(channels, dtype=np.int32)[:, None]).ravel()
        spectra = (
            jnp.zeros(self.coils.size, samples.dtype).at[in_all_planes].add(samples.ravel(), mode="drop")
        )
        coil_images = jnp.fft.ifft2(spectra.reshape(self.coils.shape))
        image = sum_of_terms(coil.conj() * own for coil, own in zip(self.coils, coil_images, strict=True))

        def seen_by(coil: Array) -> Array:
            return jnp.fft.fft2(coil * image).ravel().take(places, mode="fill", fill_value=0)

        return map_small(seen_by, self.coils, item_bytes=2 * image.nbytes), image

    @staticmethod
    def as_image(image: Complex[Array, "N1 N2"]) -> Complex[Array, "N1 N2"]:
        return math.sqrt(image.size) * jnp.fft.fftshift(image)

    def blocks(self) -> Complex[Array, "C C 2*reach+1 2*reach+1"]:
        """G(d) for each d within reach, with d = 0 in the middle."""
        steps = np.arange(-_REACH, _REACH + 1)
        return jax.lax.map(lambda coil: near_centre(coil * self.coils.conj(), steps, steps), self.coils)


class Neighbours(NamedTuple):
    """A rough inverse of E·Eᴴ + ridge, in which each line depends on one earlier line alone (Vecchia, 1988).

    With that matrix as a covariance, the neighbour predicts a part of the line, and the rest is independent
    of all else. There is an entry for each offset, the most telling first, and a last one for no neighbour.

    Attributes:
        own: The inverse covariance of that rest. It is applied to the line's samples.
        from_neighbour: The same applied to the part that is predicted, from the neighbour's samples.
        to_neighbour: The adjoint of the prediction.
    """

    offsets: Int[Array, "D 2"]
    own: Complex[Array, "C C D+1"]
    from_neighbour: Complex[Array, "C C D+1"]
    to_neighbour: Complex[Array, "C C D+1"]

    @classmethod
    def of(cls, gram: LineGram, ridge: Float[Array, ""]) -> "Neighbours":
        """For coils whose summed squares have a mean of about 1."""
        near = gram.blocks()
        diagonal = jnp.maximum(ridge, _LEAST_RIDGE) * jnp.eye(len(near), dtype=ridge.dtype)
        centre = near[..., _REACH, _REACH, None] + diagonal[..., None]
        between = jnp.pad(near[..., *(_REACH + _OFFSETS.T)], ((0, 0), (0, 0), (0, 1)))
        inverse = block_inverse(centre)[..., 0]
        predicted = jnp.einsum("abd,bc->acd", between, inverse)
        explained = jnp.einsum("abd,cbd->acd", predicted, between.conj())
        order = jnp.argsort(-jnp.einsum("ab,bad->d", inverse, explained[..., :-1]).real)
        own = block_inverse(centre - explained)
        blocks = own, jnp.einsum("abd,bcd->acd", own, predicted), predicted.conj().swapaxes(0, 1)
        entries = jnp.append(order, len(order))
        return cls(jnp.asarray(_OFFSETS)[order], *(in_single_precision(one[..., entries]) for one in blocks))

    def inverse_for(self, at: Int[Array, " L"], shape: tuple[int, ...]) -> Callable[[Array], Array]:
        """The product with samples, (C, L), at these `Lines.at`. Padding is tied to no other line."""
        # On a plane with margins, no offset wraps around.
        width, is_line = shape[1] + 2 * _REACH, at < math.prod(shape)
        places = (at // shape[1] + _REACH) * width + at % shape[1] + _REACH
        numbers = jnp.where(is_line, jnp.arange(len(at), dtype=jnp.int32), -1)
        plane = jnp.full((shape[0] + 1 + _REACH) * width, -1, jnp.int32).at[places].set(numbers)
        candidates = plane[places[:, None] - self.offsets[:, 0] * width - self.offsets[:, 1]]
        # A line without a neighbour gets the last entry, which predicts nothing from line 0.
        count = len(self.offsets)
        entry = jnp.min(jnp.where((candidates >= 0) & is_line[:, None], np.arange(count), count), 1)
        neighbour = jnp.take_along_axis(candidates, entry[:, None], 1, mode="fill", fill_value=0)[:, 0]
        own, from_neighbour, to_neighbour = (blocks[..., entry] for blocks in self[1:])

        def product(samples: Complex[Array, "C L"]) -> Complex[Array, "C L"]:
            rest = block_product(own, samples) - block_product(from_neighbour, samples[:, neighbour])
            return rest.at[:, neighbour].add(-block_product(to_neighbour, rest))

        return product
