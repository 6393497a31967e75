"""From maps to multi-coil k-space and back, and the noise in it. All of it works under JAX transforms."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..checks import as_coils, as_mask, require_positive, shape_text
from ..encoding.lines import line_positions
from ..encoding.sampling import AnySampling, Sampling, as_data, as_sampling, encoding_of, weights_of
from ..errors import InputError
from ..models.base import SignalModel, as_theta
from ..models.layout import M0, TISSUE
from ..models.linearisation import images_of, unit_signals
from ..numerics.batching import map_batched
from ..numerics.programs import compiled
from ..numerics.randomness import Seed
from ..numerics.voxelwise import squared_magnitude


def forward(
    images: Complex[ArrayLike, "*FE Q N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: AnySampling,
) -> Complex[Array, "*FE Q C N1 N2"]:
    """The k-space of contrast images: the centred, orthonormal FFT of each coil's view of them.

    Args:
        images: ([FE,] Q, N1, N2).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), or a `Trajectory`. A weight above zero marks a sample, and does not scale it.

    Returns:
        ([FE,] Q, C, N1, N2), zero where unsampled; or ([FE,] Q, C, L, M) for a trajectory.
    """
    images = jnp.asarray(images, complex)
    if images.ndim not in (3, 4):
        raise InputError(f"images must be shaped ([FE,] Q, N1, N2), but is {shape_text(images.shape)}.")
    *slices, contrasts, n1, n2 = images.shape
    return _forward(images, as_coils(coils, (*slices, n1, n2)), as_sampling(mask, contrasts, (n1, n2)))


@compiled
def _forward(images: Array, coils: Array, mask: Sampling) -> Array:
    return encoding_of(coils, mask).forward(images)


def adjoint(
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: AnySampling,
) -> Complex[Array, "*FE Q N1 N2"]:
    """The adjoint of `forward`: Σ_c conj(coil_c)·IFFT(kspace_c), which is the zero-filled reconstruction.

    Args:
        kspace: ([FE,] Q, C, N1, N2), or ([FE,] Q, C, L, M) for a trajectory.
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), or a `Trajectory`. What lies outside it is ignored.

    Returns:
        The contrast images, ([FE,] Q, N1, N2).
    """
    return _adjoint(*as_data(kspace, coils, mask))


@compiled
def _adjoint(kspace: Array, coils: Array, mask: Sampling) -> Array:
    return encoding_of(coils, mask).adjoint(kspace)


def simulate(
    model: SignalModel,
    theta: Float[ArrayLike, "*FE N1 N2 P"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: AnySampling,
) -> Complex[Array, "*FE Q C N1 N2"]:
    """The noise-free k-space of a scan: `forward` of the model's images.

    Args:
        model: The sequence.
        theta: The maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), or a `Trajectory`.

    Returns:
        ([FE,] Q, C, N1, N2), zero where unsampled; or ([FE,] Q, C, L, M) for a trajectory.
    """
    theta = as_theta(model, theta)
    space = theta.shape[:-1]
    return _simulate(model, theta, as_coils(coils, space), as_sampling(mask, model.contrasts, space[-2:]))


@compiled
def _simulate(model: SignalModel, theta: Array, coils: Array, mask: Sampling) -> Array:
    return _forward(images_of(model, theta), coils, mask)


def sampled_lines(
    model: SignalModel,
    theta: Float[np.ndarray, "N1 N2 P"],
    coils: Complex[np.ndarray, "C N1 N2"],
    mask: Sampling,
) -> Complex[np.ndarray, "lines C"]:
    """`simulate` of one slice without its zeros, in the order of `np.nonzero` of the weights."""
    weights = weights_of(mask)
    at = line_positions(weights)
    return np.asarray(_lines(model, theta, coils, mask, at))[at < weights[0].size]


@compiled
def _lines(model: SignalModel, theta: Array, coils: Array, mask: Sampling, at: Array) -> ArrayLike:
    return encoding_of(coils, mask).lines_of(images_of(model, theta), at).values


def add_noise(
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    mask: AnySampling,
    sigma: Float[ArrayLike, ""],
    key: Seed,
) -> Complex[Array, "*FE Q C N1 N2"]:
    """Add white Gaussian noise to the sampled part of k-space.

    Args:
        kspace: ([FE,] Q, C, N1, N2), or ([FE,] Q, C, L, M) for a trajectory.
        mask: (Q, N1, N2), or a `Trajectory`. A sample with weight w is the mean of w averages, so its noise
            is σ/√w.
        sigma: The SD of the real part of one average, and of its imaginary part.
        key: A JAX key or an integer seed.

    Returns:
        The noisy k-space, of the same shape.
    """
    kspace = jnp.asarray(kspace, complex)
    weights = as_mask(weights_of(mask), kspace.shape[-4], kspace.shape[-2:])[:, None]
    # JAX's complex normal has a variance of ½ in each part.
    scale = jnp.where(weights > 0, sigma * jnp.sqrt(2 / jnp.where(weights > 0, weights, 1)), 0)
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    return kspace + scale * jax.random.normal(key, kspace.shape, kspace.dtype)


def sigma_from_snr(
    model: SignalModel,
    theta: Float[ArrayLike, "*FE N1 N2 P"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    snr: Float[ArrayLike, ""],
) -> Float[Array, ""]:
    """The noise level that gives a scan this SNR, as the paper defines it.

    Args:
        model: The sequence.
        theta: The full-size maps, ([FE,] N1, N2, P).
        coils: ([FE,] C, N1, N2).
        snr: The RMS magnitude of the fully sampled k-space, over all contrasts and coils, divided by σ.

    Returns:
        σ, in the units of M0 times those of the coils.
    """
    require_positive("snr", snr)
    theta = as_theta(model, theta)
    return _sigma(model, theta, as_coils(coils, theta.shape[:-1]), jnp.asarray(snr, float))


@compiled
def _sigma(model: SignalModel, theta: Array, coils: Array, snr: Array) -> Array:
    # By Parseval the images give the power of k-space.
    slices = theta.reshape(-1, theta.shape[-3] * theta.shape[-2], theta.shape[-1])

    def mean_power(voxels: Array) -> Array:
        return jnp.sum(voxels[:, M0] ** 2, -1) * jnp.mean(
            squared_magnitude(unit_signals(model, voxels[:, TISSUE])), -1
        )

    signal_power = map_batched(mean_power, slices, item_bytes=32 * slices.shape[1] * model.contrasts)
    return jnp.sqrt(jnp.mean(signal_power.ravel() * jnp.mean(squared_magnitude(coils), -3).ravel())) / snr
