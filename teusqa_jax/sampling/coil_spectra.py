"""What the coils' spectra tell of SENSE with a mask, for each contrast on its own.

A coil spreads each frequency of the image over the lines around it. Masks are in the order of a plain FFT.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..linalg.conjugate_gradients import Operator
from ..linalg.voxelwise import (
    block_inverse,
    in_single_precision,
    matrix_product,
    multiply,
    squared_magnitude,
    sum_of_terms,
)
from .fourier import near_centre

_PLANE = (1, 2)
# The coils spread a uniform object over at most so many lines from the centre.
_SPREAD = 16
# About this share of a real object's power is in detail, which all lines see alike.
_DETAIL = 0.05
# A combination of coils with less than this share of their power sees only noise.
_WEAKEST_COIL = 1e-3
# Below this, a blurred mask in single precision is rounding.
_LEAST_SPECTRUM = 1e-5


def recovered_shares(
    coils: Complex[Array, "C N1 N2"], is_taken: Bool[Array, "Q N1 N2"]
) -> Float[Array, " Q"]:
    """About how much of a smooth object each contrast's lines determine.

    Each line counts with the share of a uniform object that its C samples would recover alone.
    """
    (channels, *shape), gain = coils.shape, jnp.sum(squared_magnitude(coils), 0)
    coils = coils / jnp.sqrt(jnp.where(jnp.any(gain > 0), jnp.mean(gain), 1))
    flat, ridge = coils.reshape(channels, -1), _WEAKEST_COIL * jnp.eye(channels, dtype=gain.dtype)
    inverse = block_inverse((matrix_product(flat, flat.conj().T) / gain.size + ridge)[..., None])[..., 0]
    first, second = (np.arange(-min(size // 2, _SPREAD), min((size + 1) // 2, _SPREAD)) for size in shape)
    spectra = near_centre(coils, first, second)
    each = jnp.sum(spectra.conj() * jnp.tensordot(inverse, spectra, 1), 0).real
    # The object fills only the voxels that the coils see.
    uniform = jnp.sum(is_taken[:, first[:, None], second] * each, _PLANE) * gain.size
    uniform /= jnp.maximum(jnp.sum(gain > 0), 1)
    detail = channels * jnp.mean(is_taken, _PLANE, dtype=gain.dtype)
    return (1 - _DETAIL) * jnp.minimum(uniform, 1) + _DETAIL * jnp.minimum(detail, 1)


def spectral_inverse(
    coils: Complex[Array, "C N1 N2"], weights: Float[Array, "Q N1 N2"], ridge: Float[Array, ""]
) -> Operator:
    """The product of images, (Q, N), with the inverse of the diagonal of EᴴWE/density + ridge in k-space.

    That diagonal is the mask, blurred by the coils' spectra (Koolstra et al., MRM 2019).
    """
    channels, density = len(coils), jnp.mean(weights, _PLANE, keepdims=True)
    # In one call; see `wrapped_coupling`.
    both = in_single_precision((coils, weights / jnp.where(density > 0, density, 1)))
    spectra = jnp.fft.fft2(jnp.concatenate(both))
    blur = jnp.fft.fft2(sum_of_terms(squared_magnitude(spectra[:channels])) / float(coils[0].size) ** 2)
    blurred = jnp.maximum(jnp.fft.ifft2(spectra[channels:] * blur.conj()).real, _LEAST_SPECTRUM)
    # With fewer samples than voxels, it would lead a solver into what no sample sees.
    is_enough = channels * jnp.mean(weights > 0, _PLANE, keepdims=True) > 1
    inverse = jnp.where(is_enough, 1 / (blurred + in_single_precision(ridge)), 1)

    def product(images: Complex[Array, "Q N"]) -> Complex[Array, "Q N"]:
        spectrum = jnp.fft.fft2(images.reshape(inverse.shape))
        return jnp.fft.ifft2(multiply(inverse, spectrum)).reshape(images.shape)

    return product
