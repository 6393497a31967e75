"""From images to multi-coil k-space and back, and the noise in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, Real

from .arguments import as_coils, as_kspace, as_mask, as_theta
from .batching import compiled, map_batched
from .errors import InputError, is_traced, require_positive, require_positive_definite, shape_text
from .models.base import SignalModel
from .models.linearisation import unit_images

PLANE = (-2, -1)


def fft2c(images: Array) -> Array:
    """The centred, orthonormal transform of the last two axes."""
    return jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(images, PLANE), norm="ortho"), PLANE)


def ifft2c(kspace: Array) -> Array:
    return jnp.fft.fftshift(jnp.fft.ifft2(jnp.fft.ifftshift(kspace, PLANE), norm="ortho"), PLANE)


def forward(
    images: Complex[ArrayLike, "*FE Q N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: Real[ArrayLike, "Q N1 N2"],
) -> Complex[Array, "*FE Q C N1 N2"]:
    """The k-space of contrast images, zero where unsampled. A weight does not scale a sample."""
    images = jnp.asarray(images, complex)
    if images.ndim not in (3, 4):
        raise InputError(f"images must be shaped ([FE,] Q, N1, N2), but is {shape_text(images.shape)}.")
    *slices, contrasts, n1, n2 = images.shape
    return _forward(images, as_coils(coils, (*slices, n1, n2)), as_mask(mask, contrasts, (n1, n2)))


@compiled
def _forward(images: Array, coils: Array, mask: Array) -> Array:
    return jnp.where(mask[:, None] > 0, fft2c(images[..., None, :, :] * coils[..., None, :, :, :]), 0)


def adjoint(
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: Real[ArrayLike, "Q N1 N2"],
) -> Complex[Array, "*FE Q N1 N2"]:
    """The adjoint of `forward`."""
    kspace, coils = as_kspace(kspace, coils)
    return _adjoint(kspace, coils, as_mask(mask, kspace.shape[-4], kspace.shape[-2:]))


@compiled
def _adjoint(kspace: Array, coils: Array, mask: Array) -> Array:
    return jnp.sum(coils[..., None, :, :, :].conj() * ifft2c(jnp.where(mask[:, None] > 0, kspace, 0)), -3)


def simulate(
    model: SignalModel,
    theta: Float[ArrayLike, "*FE N1 N2 P"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: Real[ArrayLike, "Q N1 N2"],
) -> Complex[Array, "*FE Q C N1 N2"]:
    """Noise-free k-space, zero where unsampled."""
    theta = as_theta(model, theta)
    space = theta.shape[:-1]
    return _simulate(model, theta, as_coils(coils, space), as_mask(mask, model.contrasts, space[-2:]))


@compiled
def _simulate(model: SignalModel, theta: Array, coils: Array, mask: Array) -> Array:
    return _forward(jnp.moveaxis(jnp.vectorize(model, signature="(p)->(q)")(theta), -1, -3), coils, mask)


def add_noise(
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    mask: Real[ArrayLike, "Q N1 N2"],
    sigma: Float[ArrayLike, ""],
    key: PRNGKeyArray | int,
) -> Complex[Array, "*FE Q C N1 N2"]:
    """Add noise with an SD of σ/√weight to the real and to the imaginary part of each sample."""
    kspace = jnp.asarray(kspace, complex)
    weights = as_mask(mask, kspace.shape[-4], kspace.shape[-2:])[:, None]
    scale = jnp.where(weights > 0, sigma * jnp.sqrt(2 / jnp.where(weights > 0, weights, 1)), 0)
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    return kspace + scale * jax.random.normal(key, kspace.shape, kspace.dtype)


def sigma_from_snr(
    model: SignalModel,
    theta: Float[ArrayLike, "*FE N1 N2 P"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    snr: Float[ArrayLike, ""],
) -> Float[Array, ""]:
    """σ such that the RMS magnitude of the fully sampled k-space, over all contrasts and coils, is snr·σ."""
    require_positive("snr", snr)
    theta = as_theta(model, theta)
    return _sigma(model, theta, as_coils(coils, theta.shape[:-1]), jnp.asarray(snr, float))


@compiled
def _sigma(model: SignalModel, theta: Array, coils: Array, snr: Array) -> Array:
    # By Parseval the images give the power of k-space.
    plane = theta.reshape(-1, theta.shape[-3] * theta.shape[-2], theta.shape[-1])

    def power(voxels: Array) -> Array:
        signal = unit_images(model, voxels[:, 2:])
        return jnp.sum(voxels[:, :2] ** 2, -1) * jnp.mean((signal * signal.conj()).real, -1)

    tissue = map_batched(power, plane, 32 * plane.shape[1] * model.contrasts)
    return jnp.sqrt(jnp.mean(tissue.ravel() * jnp.mean((coils * coils.conj()).real, -3).ravel())) / snr


def whitening_matrix(covariance: Complex[ArrayLike, "C C"]) -> Any:
    """W such that W·n has σ = 1 in every channel and no correlation, if E[n·nᴴ] is `covariance`."""
    array: Any = jnp if is_traced(covariance) else np
    matrix = array.asarray(covariance) * 1.0
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"A noise covariance must be C×C, but is {shape_text(matrix.shape)}.")
    if array is np:
        require_positive_definite("The noise covariance", matrix)
    return array.linalg.inv(array.linalg.cholesky(matrix / 2))


def level_whitening(covariance: Complex[ArrayLike, "C C"], channels: int) -> tuple[np.ndarray, float]:
    """A whitening that keeps the channels' mean σ, and so the data's scale; and that σ."""
    if np.shape(covariance) != (channels, channels):
        raise InputError(
            f"The noise covariance is {shape_text(np.shape(covariance))}, but there are {channels} channels. "
            "Use the covariance of the same array."
        )
    matrix, sigma = whitening_matrix(covariance), float(np.sqrt(np.mean(np.diag(covariance).real) / 2))
    return sigma * matrix, sigma


def whiten(
    channels: Complex[ArrayLike, "... C N1 N2"], covariance: Complex[ArrayLike, "C C"]
) -> Complex[Array, "... C N1 N2"]:
    """Mix the channels of coils or k-space so that noise with E[n·nᴴ] = `covariance` becomes white, σ = 1."""
    matrix, channels = whitening_matrix(covariance), jnp.asarray(channels)
    if channels.ndim < 3 or channels.shape[-3] != len(matrix):
        raise InputError(
            f"The noise covariance is for {len(matrix)} channels, but the array, (…, C, N1, N2), is "
            f"{shape_text(channels.shape)}. Use the covariance of the same coil."
        )
    return jnp.einsum("dc,...cxy->...dxy", matrix, channels, precision="highest")
