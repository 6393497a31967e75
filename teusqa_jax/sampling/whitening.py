"""Mixing the channels so that their noise is white."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from ..checks import is_traced, namespace, require_positive_definite, shape_text
from ..errors import InputError


def whiten(
    channels: Complex[ArrayLike, "... C N1 N2"], covariance: Complex[ArrayLike, "C C"]
) -> Complex[Array, "... C N1 N2"]:
    """Mix the channels of coils or k-space so that their noise becomes white, with σ = 1.

    With covariance / 2 = L·Lᴴ, the channels are multiplied by L⁻¹. Apply it to the coils and the data alike.

    Args:
        channels: Coils or k-space, (…, C, N1, N2).
        covariance: E[n·nᴴ] of the channels' noise, (C, C).

    Returns:
        The mixed array, of the same shape.
    """
    matrix, channels = whitening_matrix(covariance), jnp.asarray(channels)
    if channels.ndim < 3 or channels.shape[-3] != len(matrix):
        raise InputError(
            f"The noise covariance is for {len(matrix)} channels, but the array, (…, C, N1, N2), is "
            f"{shape_text(channels.shape)}. Use the covariance of the same coil."
        )
    return jnp.einsum("dc,...cxy->...dxy", matrix, channels, precision="highest")


def whitening_matrix(covariance: Complex[ArrayLike, "C C"]) -> Complex[np.ndarray, "C C"]:
    """The L⁻¹ of `whiten`."""
    xp = namespace(covariance)
    matrix = xp.asarray(covariance) * 1.0
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"A noise covariance must be C×C, but is {shape_text(matrix.shape)}.")
    if not is_traced(covariance):
        require_positive_definite("The noise covariance", matrix)
    return xp.linalg.inv(xp.linalg.cholesky(matrix / 2))


def whitening_at_mean_sigma(covariance: Complex[ArrayLike, "C C"], channels: int) -> tuple[np.ndarray, float]:
    """A whitening that keeps the channels' mean σ, and so the data's scale; and that σ."""
    if np.shape(covariance) != (channels, channels):
        raise InputError(
            f"The noise covariance is {shape_text(np.shape(covariance))}, but there are {channels} channels. "
            "Use the covariance of the same array."
        )
    matrix = whitening_matrix(covariance)
    sigma = float(np.sqrt(np.mean(np.diag(covariance).real) / 2))
    return sigma * matrix, sigma
