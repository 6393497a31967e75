"""Cartesian sampling: each coil's image is Fourier transformed, and a mask weighs the result.

Samples are held as a plain FFT gives them, so that no iteration has to shift an array. `from_kspace` converts
from the centred k-space that users see.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray, PyTree

from ..numerics.batching import batch_size
from ..numerics.randomness import random_signs
from ..numerics.voxelwise import block_cholesky, block_product, in_single_precision, sum_of_terms
from .base import Encoding, NoiseSource, NormalOperator, Samples
from .convolution import Convolution, kernel_on_basis, wrapped_coupling
from .fourier import origin_phase
from .lines import Lines

_PLANE = (-2, -1)
Result = TypeVar("Result")


class _Packed(NamedTuple):
    """Samples without their zeros: each position's `place` in its contrast's `values`, whose first is 0."""

    values: Complex[Array, "Q C 1+L"]
    place: Int[Array, "Q N1 N2"]

    def zero_filled(self) -> Complex[Array, "Q C N1 N2"]:
        return jax.vmap(lambda values, place: values.take(place, 1, mode="clip"))(*self)


def with_zeros(
    mask: Float[ArrayLike, "Q N1 N2"], filled: Bool[ArrayLike, "N1 N2"] | None
) -> Float[Array, "Q N1 N2"]:
    """The mask with a weight for each zero: its contrast's mean one, so that k-space is weighted evenly."""
    if filled is None:
        return jnp.asarray(mask)
    return jnp.where(filled, jnp.sum(mask, _PLANE, keepdims=True) / jnp.sum(jnp.logical_not(filled)), mask)


class CartesianEncoding(Encoding):
    """E and W for a mask on a grid.

    Args:
        mask: The weights, with the k-space centre at N // 2.
        sigma: The noise level that the coils are divided by.
        filled: Where zeros stand in for k-space that the scan does not reach.
    """

    weights: Float[Array, "Q N1 N2"]
    filled: Bool[Array, "N1 N2"] | None

    def __init__(
        self,
        coils: Complex[Array, "*FE C N1 N2"],
        mask: Float[Array, "Q N1 N2"],
        sigma: ArrayLike = 1.0,
        filled: Bool[ArrayLike, "N1 N2"] | None = None,
    ) -> None:
        self.coils = coils / sigma
        self.weights = jnp.fft.ifftshift(with_zeros(mask, filled), _PLANE)
        self.filled = None if filled is None else jnp.fft.ifftshift(filled, _PLANE)

    @property
    def density(self) -> Float[Array, " Q"]:
        return jnp.mean(self.weights, _PLANE)

    def from_kspace(self, kspace: Complex[Array, "*FE Q C N1 N2"] | Lines, sigma: ArrayLike = 1.0) -> Samples:
        if not isinstance(kspace, Lines):
            return self._sampled(jnp.fft.ifftshift(kspace, _PLANE) * (self._origin_phase().conj() / sigma))
        values = kspace.values * (self._centred_phase(kspace.at).conj() / sigma)[..., None]
        places = jnp.broadcast_to(jnp.arange(1, values.shape[1] + 1, dtype=jnp.int32), values.shape[:2])
        place = jnp.fft.ifftshift(kspace.on_plane(places, self.plane), _PLANE)
        return _Packed(jnp.pad(values.swapaxes(1, 2), ((0, 0), (0, 0), (1, 0))), place)

    def lines_of(self, images: Complex[Array, "Q N1 N2"], at: Int[ArrayLike, "Q L"]) -> Lines:
        positions = jnp.fft.fftshift(jnp.arange(images[0].size).reshape(self.plane)).ravel()

        def of_some_contrasts(images: Array, at: Array) -> Array:
            kspace = jnp.fft.fft2(images[:, None] * self.coils, norm="ortho").reshape(
                len(at), len(self.coils), -1
            )
            return jnp.take_along_axis(kspace, positions.take(at, mode="clip")[:, None], 2).swapaxes(1, 2)

        values = self._in_groups(of_some_contrasts, images, jnp.asarray(at)).reshape(*jnp.shape(at), -1)
        return Lines(at, values * self._centred_phase(at)[..., None])

    def forward(self, images: Complex[Array, "*FE Q N1 N2"]) -> Complex[Array, "*FE Q C N1 N2"]:
        samples = jnp.fft.fft2(images[..., None, :, :] * self.coils[..., None, :, :, :], norm="ortho")
        return jnp.fft.fftshift(self._sampled(samples) * self._origin_phase(), _PLANE)

    def adjoint(self, kspace: Complex[Array, "*FE Q C N1 N2"]) -> Complex[Array, "*FE Q N1 N2"]:
        coil_images = jnp.fft.ifft2(self.from_kspace(kspace), norm="ortho")
        return jnp.sum(self.coils[..., None, :, :, :].conj() * coil_images, -3)

    def misfit(
        self, images: Complex[Array, "Q N1 N2"], samples: Samples
    ) -> tuple[Float[Array, ""], Complex[Array, "Q N1 N2"]]:
        # The FFTs run unscaled, which is faster: the forward one is √N too large, and the inverse divides by
        # N.
        root_n = float(np.sqrt(images[0].size))

        def of_some_contrasts(images: Array, samples: Samples, weights: Array) -> tuple[Array, Array]:
            measured = samples.zero_filled() if isinstance(samples, _Packed) else samples
            error = jnp.fft.fft2(images[:, None] * self.coils) - root_n * measured
            weighted = weights[:, None] * error
            coil_images = jnp.fft.ifft2(weighted)
            gradient = sum_of_terms(coil.conj() * coil_images[:, c] for c, coil in enumerate(self.coils))
            # Σ weight·|error|², from the array that is stored anyway, and in real arithmetic.
            power = sum_of_terms(one.real**2 + one.imag**2 for one in weighted.swapaxes(0, 1))
            return jnp.sum(power / jnp.where(weights > 0, weights, 1)), gradient

        squares, gradient = self._in_groups(of_some_contrasts, images, samples, self.weights)
        return jnp.sum(squares) / (2 * images[0].size), gradient.reshape(images.shape)

    def normal_operator(self, basis: Inexact[Array, "Q K"]) -> NormalOperator:
        return _WrappedConvolution(
            in_single_precision(self.coils), kernel_on_basis(self.weights, self.density, basis)
        )

    def point_spread(self, tile: tuple[int, int]) -> Complex[Array, "2*t1 2*t2 Q"]:
        return jnp.tile(jnp.moveaxis(jnp.fft.ifft2(self.weights[:, : tile[0], : tile[1]]), 0, -1), (2, 2, 1))

    def measured_and_filled(self) -> tuple[Self, Self] | None:
        if self.filled is None:
            return None
        measured, filled = (
            eqx.tree_at(
                lambda encoding: (encoding.weights, encoding.filled), self, (self.weights * part, None)
            )
            for part in (~self.filled, self.filled)
        )
        return measured, filled

    def _sampled(self, samples: Samples) -> Samples:
        return jnp.where(self.weights[:, None] > 0, samples, 0)

    def _in_groups(self, function: Callable[..., Result], images: Array, *others: PyTree) -> Result:
        """`function` of as many contrasts at a time as fit, with its results stacked."""
        fitting = batch_size(3 * self.coils.nbytes, len(images))
        group = next(size for size in range(fitting, 0, -1) if len(images) % size == 0)
        grouped = jax.tree.map(lambda array: array.reshape(-1, group, *array.shape[1:]), (images, *others))
        return jax.lax.map(lambda some: function(*some), grouped)

    def _origin_phase(self) -> Complex[Array, "N1 N2"]:
        first, second = (jnp.asarray(origin_phase(size), self.coils.dtype) for size in self.plane)
        return first[:, None] * second

    def _centred_phase(self, at: Int[ArrayLike, "Q L"]) -> Complex[Array, "Q L"]:
        """`_origin_phase` at the positions of `Lines`, and zero for their padding."""
        return jnp.fft.fftshift(self._origin_phase()).ravel().take(at, mode="fill", fill_value=0)


class _WrappedConvolution(Convolution):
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
        return _ColouredNoise(self, lower.reshape(self.kernel.shape))


class _ColouredNoise(NoiseSource):
    """`root` is a Cholesky factor of the operator's kernel at each k-space position."""

    operator: Convolution
    root: Inexact[Array, "K K N1 N2"]

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, "K N"]:
        def coloured(_: Array, key: PRNGKeyArray) -> Array:
            return block_product(self.root, jax.lax.complex(*random_signs(key, (2, *self.root.shape[1:]))))

        images = self.operator.combine_coils(coloured, jax.random.split(key, len(self.operator.coils)))
        # The inverse FFT divided by N, where the orthonormal one divides by its root.
        return images * images.shape[-1] ** 0.5
