"""Cartesian sampling: each coil's image is Fourier transformed, and a mask weighs the result.

Samples are held as a plain FFT gives them, so that no iteration has to shift an array. `from_kspace` and
`to_kspace` convert from and to the centred k-space that users see.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray, PyTree

from ..numerics.batching import batch_size
from ..numerics.devices import is_accelerator
from ..numerics.randomness import random_signs
from ..numerics.voxelwise import block_cholesky, block_product, in_single_precision, sum_of_terms
from .base import Encoding, NoiseSource, NormalOperator, Samples
from .fourier import origin_phase
from .lines import Lines
from .period import find_tile

_PLANE = (-2, -1)
Result = TypeVar("Result")


class _Packed(NamedTuple):
    """Samples without their zeros: each position's `place` in its contrast's `values`, whose first is 0."""

    values: Complex[Array, "Q C 1+L"]
    place: Int[Array, "Q N1 N2"]

    def zero_filled(self) -> Complex[Array, "Q C N1 N2"]:
        return jax.vmap(lambda values, place: values.take(place, 1, mode="clip"))(*self)


def with_filling(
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
        filled: Bool[Array, "N1 N2"] | None = None,
    ) -> None:
        self.coils = coils / sigma
        self.weights = jnp.fft.ifftshift(with_filling(mask, filled), _PLANE)
        self.filled = None if filled is None else jnp.fft.ifftshift(filled, _PLANE)

    @property
    def density(self) -> Float[Array, " Q"]:
        return jnp.mean(self.weights, _PLANE)

    def from_kspace(self, kspace: Complex[Array, "*FE Q C N1 N2"] | Lines, sigma: ArrayLike = 1.0) -> Samples:
        """The samples in centred k-space, over σ. What lies outside the mask is dropped.

        Those of `Lines` stay without their zeros, and suit only `misfit`.
        """
        if not isinstance(kspace, Lines):
            return self._sampled(jnp.fft.ifftshift(kspace, _PLANE) * (self._origin_phase().conj() / sigma))
        values = kspace.values * (self._centred_phase(kspace.at).conj() / sigma)[..., None]
        places = jnp.broadcast_to(jnp.arange(1, values.shape[1] + 1, dtype=jnp.int32), values.shape[:2])
        place = jnp.fft.ifftshift(kspace.on_plane(places, self.plane), _PLANE)
        return _Packed(jnp.pad(values.swapaxes(1, 2), ((0, 0), (0, 0), (1, 0))), place)

    def lines_of(self, images: Complex[Array, "Q N1 N2"], at: Int[ArrayLike, "Q L"]) -> Lines:
        """E·images at these positions alone."""
        positions = jnp.fft.fftshift(jnp.arange(images[0].size).reshape(self.plane)).ravel()

        def of_some_contrasts(images: Array, at: Array) -> Array:
            kspace = jnp.fft.fft2(images[:, None] * self.coils, norm="ortho").reshape(
                len(at), len(self.coils), -1
            )
            return jnp.take_along_axis(kspace, positions.take(at, mode="clip")[:, None], 2).swapaxes(1, 2)

        values = self._in_groups(of_some_contrasts, images, jnp.asarray(at)).reshape(*jnp.shape(at), -1)
        return Lines(at, values * self._centred_phase(at)[..., None])

    def to_kspace(self, samples: Samples) -> Complex[Array, "*FE Q C N1 N2"]:
        """Centred k-space, zero where unsampled."""
        return jnp.fft.fftshift(samples * self._origin_phase(), _PLANE)

    def forward(self, images: Complex[Array, "*FE Q N1 N2"]) -> Samples:
        return self._sampled(
            jnp.fft.fft2(images[..., None, :, :] * self.coils[..., None, :, :, :], norm="ortho")
        )

    def adjoint(self, samples: Samples) -> Complex[Array, "*FE Q N1 N2"]:
        coil_images = jnp.fft.ifft2(self._sampled(samples), norm="ortho")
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
        density = self.density[:, None, None]
        relative = in_single_precision(self.weights / jnp.where(density > 0, density, 1))
        pairs = in_single_precision(basis.conj()[:, :, None] * basis[:, None])
        return _Convolution(in_single_precision(self.coils), jnp.tensordot(pairs, relative, (0, 0)))

    def point_spread(self, tile: tuple[int, int]) -> Complex[Array, "t1 t2 Q"]:
        return jnp.moveaxis(jnp.fft.ifft2(self.weights[:, : tile[0], : tile[1]]), 0, -1)

    def period(self) -> tuple[int, int]:
        return find_tile(self.weights)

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


class _Convolution(NormalOperator):
    """On a temporal basis, the mask becomes one K×K matrix at each k-space position."""

    coils: Complex[Array, "C N1 N2"]
    kernel: Inexact[Array, "K K N1 N2"]

    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        planes = images.reshape(self.kernel.shape[1:])
        return self.combine_coils(
            lambda coil, _: block_product(self.kernel, jnp.fft.fft2(coil * planes)), None
        )

    def combine_coils(
        self, kspace_of: Callable[[Array, PyTree], Array], per_coil: PyTree
    ) -> Complex[Array, "K N"]:
        """Σ_c conj(coil_c)·ifft2(kspace_of(coil_c, per_coil[c])). A CPU's cache holds one coil at a time."""

        def of_coil(item: tuple[Array, PyTree]) -> Array:
            coil, extra = item
            return (coil.conj() * jnp.fft.ifft2(kspace_of(coil, extra))).reshape(len(self.kernel), -1)

        items = self.coils, per_coil
        if is_accelerator():
            return jnp.sum(jax.vmap(of_coil)(items), 0)
        zero = jnp.zeros((len(self.kernel), self.coils[0].size), self.coils.dtype)
        return jax.lax.scan(lambda images, item: (images + of_coil(item), None), zero, items)[0]

    def mean_coupling(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P P N1 N2"]:
        (count, rank, voxels), plane = images.shape, self.coils.shape[1:]
        coil_images = images.reshape(count, rank, 1, *plane) * self.coils
        # One call for both: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
        both = [array.reshape(-1, *plane) for array in (self.kernel[:rank, :rank].conj(), coil_images)]
        transformed = jnp.fft.fft2(jnp.concatenate(both))
        point_spread = transformed[: rank**2].conj() / voxels
        spectra = transformed[rank**2 :].reshape(coil_images.shape)

        def row(own: Complex[Array, "L C N1 N2"]) -> Complex[Array, "P N1 N2"]:
            # The transform of a product of spectra is the images' correlation.
            products = (own[:, None, c].conj() * spectra[:, None, :, c] for c in range(len(self.coils)))
            correlations = jnp.fft.fft2(sum_of_terms(products)).reshape(count, rank**2, *plane) / voxels**2
            return sum_of_terms(correlations[:, pair] * point_spread[pair] for pair in range(rank**2))

        return jax.lax.map(row, spectra)

    def noise_source(self) -> NoiseSource:
        blocks = self.kernel.reshape(*self.kernel.shape[:2], -1)
        # The kernel is singular wherever fewer than K contrasts are sampled, so it gets a trace of ridge.
        ridge = 1e-6 * jnp.trace(blocks).real + 1e-20
        lower = block_cholesky(blocks + ridge * jnp.eye(len(blocks), dtype=blocks.dtype)[:, :, None])
        return _ColouredNoise(self, lower.reshape(self.kernel.shape))


class _ColouredNoise(NoiseSource):
    """`root` is a Cholesky factor of the operator's kernel at each k-space position."""

    operator: _Convolution
    root: Inexact[Array, "K K N1 N2"]

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, "K N"]:
        def coloured(_: Array, key: PRNGKeyArray) -> Array:
            return block_product(self.root, jax.lax.complex(*random_signs(key, (2, *self.root.shape[1:]))))

        images = self.operator.combine_coils(coloured, jax.random.split(key, len(self.operator.coils)))
        # The inverse FFT divided by N, where the orthonormal one divides by its root.
        return images * images.shape[-1] ** 0.5
