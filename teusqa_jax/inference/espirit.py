"""Coil sensitivities by ESPIRiT (Uecker et al., MRM 2014, doi:10.1002/mrm.24751)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..linalg.batching import map_batched
from ..linalg.loops import fori_loop, scan
from ..linalg.subspace import normalised
from ..linalg.voxelwise import matrix_product, overlap

DEFAULT_CROP = 0.8
_MAX_KERNEL = 6
# This leaves 3e-5 of a second eigenvector whose eigenvalue is 0.99 of the first.
_SQUARINGS = 10
# The maps are smooth, so they are found on at most so many nodes along an axis, and interpolated.
_MAX_NODES = 64
_TAPS = np.arange(-2, 4)
# Singular values below this share of the largest belong to the edges of the object, and not to the coils.
_SIGNAL_THRESHOLD = 0.008
# Signal must exceed the largest singular value of noise by this factor.
_NOISE_MARGIN = 1.2
# This far down, the singular values are those of noise; but noise never makes up more than this of the first.
_NOISE_QUANTILE, _MAX_NOISE_SHARE = 0.85, 0.15


def espirit_bytes(channels: int, plane: tuple[int, ...]) -> int:
    """About the memory that one slice takes: a few copies of its maps, and of its patches' projector."""
    return 64 * plane[0] * plane[1] * channels + 48 * (_MAX_KERNEL**2 * channels) ** 2


def espirit(
    centre: Complex[Array, "*FE C n1 n2"],
    plane: tuple[int, ...],
    crop: ArrayLike = DEFAULT_CROP,
    sigma: ArrayLike = 0.0,
) -> Complex[Array, "*FE C N1 N2"]:
    """The sensitivities on `plane`, from the fully sampled centre of k-space. See `estimate_coils`."""
    channels, *size = centre.shape[-3:]
    # A kernel of a third of the region leaves enough patches to span the signal, even at 12×12.
    kernel = [min(_MAX_KERNEL, max(length // 3, min(3, (length + 1) // 2))) for length in size]
    taps = np.indices(kernel).reshape(2, -1)
    corners = np.indices([length - width + 1 for length, width in zip(size, kernel, strict=True)]).reshape(
        2, -1
    )
    patch_index = corners[:, :, None] + taps[:, None]
    lags = taps[:, :, None] - taps[:, None] + np.array(kernel)[:, None, None] - 1
    nodes = [min(size, _MAX_NODES) for size in plane]
    waves = [
        jnp.asarray(
            np.exp(2j * np.pi * np.outer(np.arange(m) / m - n // 2 / n, np.arange(1 - k, k))), centre.dtype
        )
        for m, n, k in zip(nodes, plane, kernel, strict=True)
    ]

    # The singular values that noise with σ = 1 gives.
    white = np.random.default_rng(0).standard_normal((channels * taps.shape[1], 2 * corners.shape[1]))
    of_noise = np.linalg.svd(white.view(complex), compute_uv=False)
    weak = int(_NOISE_QUANTILE * len(of_noise))

    def one_slice(data: Array) -> Array:
        # 1. The patches of the calibration region span a subspace, which the coils' smoothness leaves small.
        patches = data[:, patch_index[0], patch_index[1]].transpose(0, 2, 1).reshape(-1, corners.shape[1])
        vectors, values, _ = jnp.linalg.svd(patches, full_matrices=False)
        # The weak singular values also tell the noise, unless there are too few channels for any to be noise.
        level = jnp.minimum(values[weak] / of_noise[weak], _MAX_NOISE_SHARE * values[0] / of_noise[0])
        noise = _NOISE_MARGIN * of_noise[0] * jnp.maximum(sigma, level * (channels > 2))
        signal = vectors * (values > jnp.maximum(_SIGNAL_THRESHOLD * values[0], noise))
        # 2. Projecting on it is a convolution in k-space, and so one C×C matrix in each voxel.
        projector = (signal @ signal.conj().T).reshape(channels, taps.shape[1], channels, -1) / taps.shape[1]
        correlation = jnp.zeros((2 * kernel[0] - 1, 2 * kernel[1] - 1, channels, channels), data.dtype)
        correlation = correlation.at[lags[0], lags[1]].add(projector.transpose(1, 3, 0, 2))
        # 3. The sensitivities are what that matrix leaves unchanged: its eigenvector for the eigenvalue 1.
        rows = jnp.einsum("xa,abcd->xbcd", waves[0], correlation).reshape(nodes[0], len(waves[1].T), -1)
        strength, maps = map_batched(
            lambda row: _leading_eigenpairs(matrix_product(waves[1], row).reshape(-1, channels, channels)),
            rows,
            item_bytes=64 * nodes[1] * channels**2,
        )
        for axis, size in enumerate(plane):
            strength, maps = _interpolated(strength, maps, axis, size)
        # The phase is that of the strongest virtual coil, which is smooth and vanishes nowhere in the object.
        flat = data.reshape(channels, -1)
        reference = jnp.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
        reference *= jnp.exp(-1j * jnp.angle(reference[jnp.argmax(jnp.abs(reference))]))
        maps *= jnp.exp(-1j * jnp.angle(maps @ reference.conj()))[..., None]
        return jnp.moveaxis(jnp.where(strength[..., None] > crop, maps, 0), -1, 0)

    if centre.ndim == 3:
        return one_slice(centre)
    return map_batched(one_slice, centre, espirit_bytes(channels, plane))


def _interpolated(
    values: Float[Array, "M1 M2"], vectors: Complex[Array, "M1 M2 C"], axis: int, size: int
) -> tuple[Float[Array, "_ _"], Complex[Array, "_ _ C"]]:
    """Eigenpairs at `size` places along an axis that wraps around, by Lagrange's polynomials."""
    nodes = values.shape[axis]
    if nodes == size:
        return values, vectors
    before, remainder = np.divmod(np.arange(size) * nodes, size)
    share, others = remainder / size, [np.delete(_TAPS, index) for index in range(len(_TAPS))]
    weights = np.array(
        [np.prod((share[:, None] - rest) / (tap - rest), 1) for tap, rest in zip(_TAPS, others, strict=True)]
    )
    nearest = vectors.take((before + (share > 0.5)) % nodes, axis)

    def add(sums: tuple[Array, Array], tap: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        at, weight = tap[0], jnp.expand_dims(tap[1], 1 - axis)
        own = vectors.take(at, axis, mode="clip")
        # An eigenvector's phase is arbitrary, but the projection on it is smooth.
        projected = (weight * overlap(own, nearest))[..., None] * own
        return (sums[0] + weight * values.take(at, axis, mode="clip"), sums[1] + projected), None

    zeros = jnp.zeros(nearest.shape[:2], values.dtype), jnp.zeros_like(nearest)
    values, vectors = scan(add, zeros, ((before + _TAPS[:, None]) % nodes, weights.astype(values.dtype)))[0]
    return values, normalised(vectors)


def _leading_eigenpairs(
    matrices: Complex[Array, "n C C"],
) -> tuple[Float[Array, " n"], Complex[Array, "n C"]]:
    """Of positive semi-definite matrices. Squaring one again and again leaves only its leading eigenvector.

    That takes matrix products alone, which are several times as fast as LAPACK's whole decomposition.
    """

    def squared(_: Array, packed: Array) -> Array:
        size = jnp.trace(packed, axis1=1, axis2=2)[:, None, None]
        packed /= jnp.where(size > 0, size, 1)
        return (packed @ (packed + packed.mT) + packed.mT @ (packed - packed.mT)) / 2

    # The real part is symmetric and the imaginary one antisymmetric, so their sum holds both.
    packed = fori_loop(_SQUARINGS, squared, matrices.real + matrices.imag)
    real, imaginary = packed + packed.mT, packed - packed.mT
    strongest = jnp.argmax(jnp.diagonal(real, axis1=1, axis2=2), 1)[:, None, None]
    vectors = normalised(jnp.take_along_axis(jax.lax.complex(real, imaginary), strongest, 2)[..., 0])
    return overlap(vectors, jnp.sum(matrices * vectors[:, None], 2)).real, vectors
