"""From maps to multi-coil k-space and back, and the noise in it. All of it works under JAX transforms."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...checks import require_positive, shape_text
from ...errors import InputError
from ...inference.problem import Problem, bytes_of, over_slices, slice_bytes
from ...inference.simulation import noise_sd, rms_signal, simulated_kspace, simulated_lines
from ...linalg.batching import map_batched
from ...linalg.randomness import Seed, as_key
from ...models.base import SignalModel
from ...runtime.programs import compiled
from ...sampling.base import Sampling, SenseOperator
from ...sampling.kinds import AnySampling, as_sampling
from ...sampling.lines import Lines, line_positions
from ..compression.stand_in import each_tissue_once
from ..inputs import as_coils, as_theta, check_kspace, checked_data, checked_problem

# Rounding to so many changes an RMS by under 0.1%.
_TISSUES_FOR_AN_RMS = 2048


def forward(
    images: Complex[ArrayLike, "*FE Q N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: AnySampling,
) -> Complex[Array, "*FE Q C N1 N2"]:
    """The k-space of contrast images: the centred, orthonormal FFT of each coil's view of them.

    Args:
        images: ([FE,] Q, N1, N2).
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), a `Trajectory` or an `Encoding`. A weight marks a sample, and does not scale it.

    Returns:
        ([FE,] Q, C, N1, N2), zero where unsampled; or ([FE,] Q, C, L, M) for a trajectory.
    """
    sampling, shape = as_sampling(mask), np.shape(images)
    axes = len(sampling.shape)
    if len(shape) - axes not in (1, 2):
        raise InputError(f"images must be shaped ([FE,] Q, N1, N2), but is {shape_text(shape)}.")
    space = shape[:-3] + shape[-2:]
    own_coils = as_coils(coils, space, axes)
    sampling.check(shape[-3], space[-axes:])
    return _forward(jnp.asarray(images, complex), own_coils, sampling)


def adjoint(
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: AnySampling,
) -> Complex[Array, "*FE Q N1 N2"]:
    """The adjoint of `forward`: Σ_c conj(coil_c)·IFFT(kspace_c), which is the zero-filled reconstruction.

    Args:
        kspace: ([FE,] Q, C, N1, N2), or ([FE,] Q, C, L, M) for a trajectory.
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), a `Trajectory` or an `Encoding`. What lies outside it is ignored.

    Returns:
        The contrast images, ([FE,] Q, N1, N2).
    """
    return _adjoint(*checked_data(kspace, coils, mask))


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
        mask: (Q, N1, N2), a `Trajectory` or an `Encoding`.

    Returns:
        ([FE,] Q, C, N1, N2), zero where unsampled; or ([FE,] Q, C, L, M) for a trajectory.
    """
    return _simulated(checked_problem(model, theta, coils, mask))


def add_noise(
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    mask: AnySampling,
    sigma: Float[ArrayLike, ""],
    key: Seed,
) -> Complex[Array, "*FE Q C N1 N2"]:
    """Add white Gaussian noise to the sampled part of k-space.

    Args:
        kspace: ([FE,] Q, C, N1, N2), or ([FE,] Q, C, L, M) for a trajectory.
        mask: (Q, N1, N2), a `Trajectory` or an `Encoding`. A sample with weight w is the mean of w
            averages, so its noise is σ/√w.
        sigma: The SD of the real part of one average, and of its imaginary part.
        key: A JAX key or an integer seed.

    Returns:
        The noisy k-space, of the same shape.
    """
    sampling, kspace = as_sampling(mask), jnp.asarray(kspace, complex)
    sampling.check(len(sampling.weights))
    check_kspace(kspace.shape, sampling)
    # JAX's complex normal has a variance of ½ in each part.
    scale = math.sqrt(2) * noise_sd(jnp.asarray(sampling.weights, float)[:, None], sigma)
    return kspace + scale * jax.random.normal(as_key(key), kspace.shape, kspace.dtype)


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
    model, maps = each_tissue_once(model, as_theta(model, theta), _TISSUES_FOR_AN_RMS)
    own_coils, voxels = as_coils(coils, maps.shape[:-1]), math.prod(maps.shape[-3:-1])
    return _sigma(
        model,
        maps.reshape(-1, voxels, maps.shape[-1]),
        own_coils.reshape(-1, own_coils.shape[-3], voxels),
        jnp.asarray(snr, float),
    )


def sampled_lines(problem: Problem) -> Lines:
    """`simulate` of one slice without its zeros, on the host."""
    at, (model, theta) = (
        line_positions(np.asarray(problem.sampling.weights)),
        each_tissue_once(problem.model, problem.maps),
    )
    return Lines(at, np.asarray(_lines(problem.replace(model=model, theta=theta), at).values))


_lines = compiled(simulated_lines)


@compiled
def _forward(images: Array, coils: Array, sampling: Sampling) -> Array:
    by_contrast = jnp.moveaxis(images, -3, -len(sampling.shape) - 1)
    return _in_each_slice(lambda operator, own: operator.forward(own), by_contrast, coils, sampling)


@compiled
def _adjoint(kspace: Array, coils: Array, sampling: Sampling) -> Array:
    images = _in_each_slice(lambda operator, own: operator.adjoint(own), kspace, coils, sampling)
    return jnp.moveaxis(images, -len(sampling.shape) - 1, -3)


def _in_each_slice(
    function: Callable[[SenseOperator, Array], Array], values: Array, coils: Array, sampling: Sampling
) -> Array:
    if coils.ndim == 1 + len(sampling.shape):
        return function(sampling.operator(coils), values)
    item_bytes = slice_bytes(len(sampling.weights), coils.shape[1], sampling.shape)
    return map_batched(lambda one: function(sampling.operator(one[0]), one[1]), (coils, values), item_bytes)


@compiled
def _simulated(problem: Problem) -> Array:
    return over_slices(simulated_kspace, problem, item_bytes=bytes_of(problem))


@compiled
def _sigma(model: SignalModel, theta: Array, coils: Array, snr: Array) -> Array:
    return rms_signal(model, theta, coils) / snr
