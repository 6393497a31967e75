"""Cartesian sampling: each coil's image is Fourier transformed, and a mask weighs the result.

Samples are held as a plain FFT gives them, so that no iteration has to shift an array. `from_kspace` converts
from the centred k-space that users see.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray, PyTree, Real

from ..checks import check_mask, is_traced, namespace
from ..linalg.batching import current_batching, map_batched
from ..linalg.conjugate_gradients import Operator, dot
from ..linalg.loops import scan
from ..linalg.randomness import random_signs
from ..linalg.voxelwise import (
    block_cholesky,
    block_product,
    in_single_precision,
    matrix_product,
    multiply,
    squared_magnitude,
    sum_of_terms,
)
from .base import (
    Filled,
    Kspace,
    NoiseSource,
    NormalOperator,
    Samples,
    SenseOperator,
    pooled_energy,
    usable,
    weighted_noise,
)
from .coil_spectra import recovered_shares, spectral_inverse
from .fourier import origin_phase
from .lines import Lines
from .reach import beyond_the_lines
from .toeplitz import Backprojection, ToeplitzOperator, ToeplitzSampling, kernel_on_basis, wrapped_coupling

_PLANE = (-2, -1)
Result = TypeVar("Result")


class _Packed(NamedTuple):
    """Samples without their zeros: each position's `place` in its contrast's `values`, whose first is 0."""

    values: Complex[Array, "Q C 1+L"]
    place: Int[Array, "Q N1 N2"]

    def zero_filled(self) -> Complex[Array, "Q C N1 N2"]:
        return jax.vmap(lambda values, place: values.take(place, 1, mode="clip"))(*self)


class Cartesian(ToeplitzSampling):
    """A mask: weights on the grid of the image, with the centre of k-space at N // 2."""

    noun = "mask"
    suits_float32 = True

    def operator(self, coils: Complex[Array, "C N1 N2"]) -> "CartesianOperator":
        return CartesianOperator(coils, self._weights_with_zeros(), self.filled)

    @property
    def frequencies(self) -> int:
        return math.prod(self.shape)

    def transfer(self) -> Float[Array, "Q N1 N2"]:
        return jnp.fft.ifftshift(self.weights, _PLANE)

    def transfer_of_zeros(self) -> Float[Array, "N1 N2"]:
        assert self.filled is not None
        return jnp.fft.ifftshift(self.filled).astype(self.weights.dtype)

    def convolution(
        self,
        coils: Complex[Array, "C N1 N2"],
        kernel: Inexact[Array, "K K N1 N2"],
        basis: Inexact[Array, "Q K"],
    ) -> ToeplitzOperator:
        return _WrappedConvolution(coils, kernel)

    def backprojected(
        self,
        coils: Complex[Array, "C N1 N2"],
        kspace: Kspace,
        sigma: ArrayLike,
        basis: Inexact[Array, "Q K"],
    ) -> Backprojection:
        weights, rank = jnp.asarray(self.weights), basis.shape[1]
        if isinstance(kspace, Lines):
            values, weights = jnp.asarray(kspace.values / sigma), kspace.of_each_line(weights)[..., None]

            def add(spectra: Array, contrast: tuple[Array, Array, Array]) -> tuple[Array, None]:
                at, weighted, row = contrast
                return spectra.at[at].add(multiply(row.conj(), weighted[..., None]), mode="drop"), None

            empty = jnp.zeros((self.frequencies, len(coils), rank), coils.dtype)
            spectra = scan(add, empty, (kspace.at, weights * values, basis))[0]
        else:
            values, weights = usable(jnp.asarray(kspace / sigma), weights), weights[:, None]
            spectra = matrix_product(basis.conj().T, (weights * values).reshape(len(basis), -1))
            spectra = spectra.reshape(rank, len(coils), -1).T
        phase = _origin_phase(coils).conj()

        def add_channel(images: Array, channel: tuple[Array, Array]) -> tuple[Array, None]:
            coil, index = channel
            # Transposed channel by channel, the spectra stay in a cache.
            plain = jnp.fft.ifftshift(spectra[:, index].T.reshape(images.shape), _PLANE) * phase
            return images + coil.conj() * jnp.fft.ifft2(plain, norm="ortho"), None

        zero = jnp.zeros((rank, *self.shape), coils.dtype)
        images = scan(add_channel, zero, (coils, jnp.arange(len(coils))))[0]
        return Backprojection(images, jnp.sum(weights * squared_magnitude(values), -1).ravel() / 2)

    def image_energy(
        self, power: Float[Array, "Q N1 N2"], signal_power: Float[Array, " Q"]
    ) -> Float[Array, ""]:
        both = power, signal_power[:, None, None]
        return pooled_energy(*(jnp.sum(jnp.where(self.weights > 0, values, 0), 0) for values in both))

    def gridded(self) -> Float[np.ndarray, "Q N1 N2"]:
        return namespace(self).asarray(self.weights)

    def radius(self) -> Float[np.ndarray, "Q N1 N2"]:
        k1, k2 = ((np.arange(size) - size // 2) / size for size in self.shape)
        return np.broadcast_to(np.sqrt(k1[:, None] ** 2 + k2**2), self.weights.shape)

    def check(self, contrasts: int, shape: tuple[int, ...] | None = None) -> None:
        check_mask(self.weights, contrasts, shape or self.shape)

    def period(self) -> tuple[int, ...]:
        own = find_tile(self.weights)
        return own if self.filled is None else tuple(map(math.lcm, own, find_tile(self.filled[None])))

    def repeats_with(self, tile: tuple[int, ...]) -> Bool[np.ndarray, ""]:
        return _repeats_with(self.gridded(), tile)

    def beyond_reach(self) -> Filled:
        return beyond_the_lines(np.asarray(self.weights))

    def with_zeros_as_samples(self) -> Self:
        return dataclasses.replace(self, weights=self._weights_with_zeros(), filled=None)

    def _weights_with_zeros(self) -> Float[np.ndarray, "Q N1 N2"]:
        """Each zero has its contrast's mean weight, so that k-space is weighted evenly."""
        weights = self.gridded()
        if self.filled is None:
            return weights
        mean = weights.sum(_PLANE, keepdims=True) / (~self.filled).sum()
        return namespace(self).where(self.filled, mean, weights)


def find_tile(mask: Real[ArrayLike, "Q N1 N2"]) -> tuple[int, int]:
    """The period of a mask. Only voxels N1/t1 and N2/t2 apart then alias onto each other.

    Args:
        mask: (Q, N1, N2).

    Returns:
        The smallest (t1, t2), dividing (N1, N2), with which the mask repeats.
    """
    mask = np.asarray(mask)
    _, n1, n2 = mask.shape
    first = next(t for t in range(1, n1 + 1) if n1 % t == 0 and _repeats_with(mask, (t, n2)))
    return first, next(t for t in range(1, n2 + 1) if n2 % t == 0 and _repeats_with(mask, (n1, t)))


def _repeats_with(mask: Real[np.ndarray, "Q N1 N2"], tile: tuple[int, ...]) -> Bool[np.ndarray, ""]:
    def holds_for(part: np.ndarray) -> np.ndarray:
        along_first = (part[:, tile[0] :] == part[:, : -tile[0]]).all()
        return along_first & (part[..., tile[1] :] == part[..., : -tile[1]]).all()

    # On the host, most wrong guesses fail at the first contrast.
    return holds_for(mask) if is_traced(mask) else holds_for(mask[:1]) and holds_for(mask)


class CartesianOperator(SenseOperator):
    """E and W for a mask.

    Args:
        mask: The weights, with those of the zeros.
    """

    weights: Float[Array, "Q N1 N2"]
    filled: Bool[Array, "N1 N2"] | None

    def __init__(
        self, coils: Complex[Array, "C N1 N2"], mask: Float[ArrayLike, "Q N1 N2"], filled: Filled = None
    ) -> None:
        self.coils, self.weights = coils, jnp.fft.ifftshift(mask, _PLANE)
        self.filled = None if filled is None else jnp.fft.ifftshift(filled, _PLANE)

    @property
    def density(self) -> Float[Array, " Q"]:
        return jnp.mean(self.weights, _PLANE)

    def from_kspace(self, kspace: Kspace, sigma: ArrayLike = 1.0) -> Samples:
        if not isinstance(kspace, Lines):
            return usable(
                jnp.fft.ifftshift(kspace, _PLANE) * (_origin_phase(self.coils).conj() / sigma), self.weights
            )
        values = kspace.values * (self._centred_phase(kspace.at).conj() / sigma)[..., None]
        places = jnp.broadcast_to(jnp.arange(1, values.shape[1] + 1, dtype=jnp.int32), values.shape[:2])
        place = jnp.fft.ifftshift(kspace.laid_out(places, self.shape), _PLANE)
        return _Packed(jnp.pad(values.swapaxes(1, 2), ((0, 0), (0, 0), (1, 0))), place)

    def lines_of(self, images: Complex[Array, "Q N1 N2"], at: Int[ArrayLike, "Q L"]) -> Lines:
        positions = jnp.fft.fftshift(jnp.arange(images[0].size).reshape(self.shape)).ravel()

        def of_some_contrasts(images: Array, at: Array) -> Array:
            kspace = jnp.fft.fft2(images[:, None] * self.coils, norm="ortho").reshape(
                len(at), len(self.coils), -1
            )
            return jnp.take_along_axis(kspace, positions.take(at, mode="clip")[:, None], 2).swapaxes(1, 2)

        values = self._in_groups(of_some_contrasts, images, jnp.asarray(at)).reshape(*jnp.shape(at), -1)
        return Lines(at, values * self._centred_phase(at)[..., None])

    def forward(self, images: Complex[Array, "Q N1 N2"]) -> Complex[Array, "Q C N1 N2"]:
        samples = jnp.fft.fft2(images[:, None] * self.coils, norm="ortho")
        return jnp.fft.fftshift(self._sampled(samples) * _origin_phase(self.coils), _PLANE)

    def adjoint(self, kspace: Complex[Array, "Q C N1 N2"]) -> Complex[Array, "Q N1 N2"]:
        coil_images = jnp.fft.ifft2(self._sampled(self.from_kspace(kspace)), norm="ortho")
        return jnp.sum(self.coils.conj() * coil_images, 1)

    def misfit(
        self, images: Complex[Array, "Q N1 N2"], samples: Samples | None
    ) -> tuple[Float[Array, ""], Complex[Array, "Q N1 N2"]]:
        # The FFTs run unscaled, which is faster: the forward one is √N too large, and the inverse divides by
        # N.
        root_n = float(np.sqrt(images[0].size))

        def of_some_contrasts(images: Array, samples: Samples | None, weights: Array) -> tuple[Array, Array]:
            measured = samples.zero_filled() if isinstance(samples, _Packed) else samples
            spectra = jnp.fft.fft2(images[:, None] * self.coils)
            error = spectra if measured is None else spectra - root_n * measured
            weighted = weights[:, None] * error
            coil_images = jnp.fft.ifft2(weighted)
            gradient = sum_of_terms(coil.conj() * coil_images[:, c] for c, coil in enumerate(self.coils))
            if current_batching().is_differentiated:
                return dot(error, weighted), gradient
            # The same from the array that is stored anyway, which is faster but has no slope at a weight of
            # 0.
            power = sum_of_terms(one.real**2 + one.imag**2 for one in weighted.swapaxes(0, 1))
            return jnp.sum(power / jnp.where(weights > 0, weights, 1)), gradient

        squares, gradient = self._in_groups(of_some_contrasts, images, samples, self.weights)
        return jnp.sum(squares) / (2 * images[0].size), gradient.reshape(images.shape)

    def power(self, images: Complex[Array, "Q N1 N2"]) -> Float[Array, ""]:
        def of_some_contrasts(images: Array, weights: Array) -> Array:
            spectra = jnp.fft.fft2(images[:, None] * self.coils)
            return jnp.sum(
                weights * sum_of_terms(one.real**2 + one.imag**2 for one in spectra.swapaxes(0, 1))
            )

        return jnp.sum(self._in_groups(of_some_contrasts, images, self.weights)) / images[0].size

    def noise_images(self, key: PRNGKeyArray) -> Complex[Array, "Q N1 N2"]:
        def of_contrast(contrast: tuple[Array, PRNGKeyArray]) -> Array:
            coil_images = jnp.fft.ifft2(
                weighted_noise(contrast[0], len(self.coils), contrast[1]), norm="ortho"
            )
            return sum_of_terms(coil.conj() * coil_images[c] for c, coil in enumerate(self.coils))

        measured = self.weights if self.filled is None else self.weights * ~self.filled
        return map_batched(
            of_contrast, (measured, jax.random.split(key, len(measured))), 3 * self.coils.nbytes
        )

    def normal_operator(self, basis: Inexact[Array, "Q K"]) -> NormalOperator:
        return _WrappedConvolution(
            in_single_precision(self.coils), kernel_on_basis(self.weights, self.density, basis)
        )

    def coupling(self, tile: tuple[int, ...]) -> Complex[Array, "2*t1 2*t2 Q"]:
        # The mean of all repeats is the tile itself, and gives each weight its true share of a gradient.
        repeats = self.weights.reshape(len(self.weights), -1, tile[0], self.shape[1] // tile[1], tile[1])
        return jnp.tile(jnp.moveaxis(jnp.fft.ifft2(repeats.mean((1, 3))), 0, -1), (2, 2, 1))

    def recovered_shares(self) -> Float[Array, " Q"]:
        return recovered_shares(self.coils, self.weights > 0)

    def spectral_inverse(self, factors: Float[Array, " N"], ridge: Float[Array, ""]) -> Operator:
        return spectral_inverse(self.coils * factors.reshape(self.shape), self.weights, ridge)

    def measured_and_filled(self) -> tuple[Self, Self] | None:
        if self.filled is None:
            return None
        measured, filled = (
            eqx.tree_at(lambda same: (same.weights, same.filled), self, (self.weights * part, None))
            for part in (~self.filled, self.filled)
        )
        return measured, filled

    def _sampled(self, samples: Samples) -> Samples:
        return jnp.where(self.weights[:, None] > 0, samples, 0)

    def _in_groups(self, function: Callable[..., Result], images: Array, *others: PyTree) -> Result:
        """`function` of as many contrasts at a time as fit, with its results stacked."""
        fitting = current_batching().size(3 * self.coils.nbytes, len(images))
        group = next(size for size in range(fitting, 0, -1) if len(images) % size == 0)
        grouped = jax.tree.map(lambda array: array.reshape(-1, group, *array.shape[1:]), (images, *others))
        return map_batched(lambda some: function(*some), grouped, item_bytes=math.inf)

    def _centred_phase(self, at: Int[ArrayLike, "Q L"]) -> Complex[Array, "Q L"]:
        """`_origin_phase` at the positions of `Lines`, and zero for their padding."""
        return jnp.fft.fftshift(_origin_phase(self.coils)).ravel().take(at, mode="fill", fill_value=0)


def _origin_phase(coils: Complex[Array, "C N1 N2"]) -> Complex[Array, "N1 N2"]:
    first, second = (jnp.asarray(origin_phase(size), coils.dtype) for size in coils.shape[1:])
    return first[:, None] * second


class _WrappedConvolution(ToeplitzOperator):
    def to_spectrum(self, planes: Complex[Array, "K N1 N2"]) -> Complex[Array, "K N1 N2"]:
        return jnp.fft.fft2(planes)

    def from_spectrum(self, spectra: Complex[Array, "K N1 N2"]) -> Complex[Array, "K N1 N2"]:
        return jnp.fft.ifft2(spectra)

    def mean_coupling(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P P N1 N2"]:
        return wrapped_coupling(self.kernel, self.seen_by_the_coils(images))

    def noise_source(self) -> NoiseSource:
        blocks = self.kernel.reshape(*self.kernel.shape[:2], -1)
        # The kernel is singular wherever fewer than K contrasts are sampled, so it gets a trace of ridge.
        ridge = 1e-6 * jnp.trace(blocks).real + 1e-20
        lower = block_cholesky(blocks + ridge * jnp.eye(len(blocks), dtype=blocks.dtype)[:, :, None])
        root = lower.reshape(self.kernel.shape)

        def coloured(_: Array, key: PRNGKeyArray) -> Array:
            return block_product(root, jax.lax.complex(*random_signs(key, (2, *root.shape[1:]))))

        def draw(key: PRNGKeyArray) -> Complex[Array, "K N"]:
            images = self.combine_coils(coloured, jax.random.split(key, len(self.coils)))
            # The inverse FFT divided by N, where the orthonormal one divides by its root.
            return images * images.shape[-1] ** 0.5

        return draw
