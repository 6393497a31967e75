"""EᴴWE as a Toeplitz operator: a convolution between the coils, which is a K×K matrix at each frequency."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PyTree

from ..linalg.batching import current_batching
from ..linalg.loops import fori_loop, scan
from ..linalg.voxelwise import block_product, in_single_precision, multiply, sum_of_terms
from .base import Kspace, NormalOperator, Sampling

# A kernel for more directions takes longer to read than the FFTs of one coil do.
_SMALL_RANK = 10
# More coils at once gain nothing, and nor do larger spectra.
_GROUP_COILS, _GROUP_BYTES = 8, 2**26


class Backprojection(NamedTuple):
    """All that a fit needs of the samples y: EᴴW·y, and ½·Σ W·|y|², which may come in parts."""

    images: Complex[Array, "Q N1 N2"]
    half_power: Float[Array, " *parts"]


class ToeplitzSampling(Sampling):
    """Sampling whose EᴴWE is a convolution, on a plane of F1×F2 frequencies. It can go on a subspace."""

    @property
    @abc.abstractmethod
    def frequencies(self) -> int:
        """F1·F2."""

    @abc.abstractmethod
    def transfer(self) -> Float[Array, "Q F1 F2"]:
        """Each contrast's weight at each frequency, without the zeros."""

    @abc.abstractmethod
    def transfer_of_zeros(self) -> Float[Array, "F1 F2"]:
        """That of the zeros, for a density of 1."""

    @abc.abstractmethod
    def convolution(
        self,
        coils: Complex[Array, "C N1 N2"],
        kernel: Inexact[Array, "K K F1 F2"],
        basis: Inexact[Array, "Q K"],
    ) -> "ToeplitzOperator":
        """basisᴴ·EᴴWE·basis, from its kernel."""

    @abc.abstractmethod
    def backprojected(
        self,
        coils: Complex[Array, "C N1 N2"],
        kspace: Kspace,
        sigma: ArrayLike,
        basis: Inexact[Array, "Q K"],
    ) -> Backprojection:
        """That of k-space over σ, with its images multiplied by basisᴴ."""


def kernel_on_basis(
    weights: Float[Array, "Q F1 F2"], density: Float[Array, " Q"], basis: Inexact[Array, "Q K"]
) -> Inexact[Array, "K K F1 F2"]:
    """From each contrast's weight at each frequency, with the scaling that `NormalOperator` states."""
    relative = in_single_precision(weights / jnp.where(density > 0, density, 1)[:, None, None])
    pairs = in_single_precision(basis.conj()[:, :, None] * basis[:, None])
    return jnp.tensordot(pairs, relative, (0, 0))


class ToeplitzOperator(NormalOperator):
    """A subclass states the transform of the plane to the kernel's frequencies, and the way back."""

    coils: Complex[Array, "C N1 N2"]
    kernel: Inexact[Array, "K K F1 F2"]

    @abc.abstractmethod
    def to_spectrum(self, planes: Complex[Array, "... N1 N2"]) -> Complex[Array, "... F1 F2"]: ...

    @abc.abstractmethod
    def from_spectrum(self, spectra: Complex[Array, "... F1 F2"]) -> Complex[Array, "... N1 N2"]: ...

    def __call__(
        self, images: Complex[Array, "K N"], count: Int[Array, ""] | None = None
    ) -> Complex[Array, "K N"]:
        """Through the first `count` coils, or all."""
        planes = images.reshape(-1, *self.coils.shape[1:])
        return self.combine_coils(
            lambda coil, _: block_product(self.kernel, self.to_spectrum(coil * planes)), None, count
        )

    def in_groups(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        """The same product, for a kernel that outgrows a cache: several coils share each reading of it."""
        rank, channels = len(self.kernel), len(self.coils)
        if current_batching().is_wide or rank <= _SMALL_RANK:
            return self(images)
        planes = images.reshape(rank, *self.coils.shape[1:])
        fitting = _GROUP_BYTES // (self.kernel[0].size * self.coils.dtype.itemsize)
        groups = math.ceil(channels / np.clip(fitting, 1, _GROUP_COILS))
        coils = jnp.pad(self.coils, ((0, -channels % groups), (0, 0), (0, 0)))

        def mix_row(row: Array, spectra: Complex[Array, "G K F1 F2"]) -> Array:
            own, kernel = (jax.lax.dynamic_index_in_dim(one, row, 2, False) for one in (spectra, self.kernel))
            mixed = sum_of_terms(multiply(kernel[:, j], own[:, j, None]) for j in range(rank))
            return jax.lax.dynamic_update_index_in_dim(spectra, mixed, row, 2)

        def add_coil(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            coil, spectra = item
            return total + coil.conj() * self.from_spectrum(spectra), None

        def add_group(total: Array, group: Complex[Array, "G N1 N2"]) -> tuple[Array, None]:
            # The FFTs go coil by coil, which keeps them in a cache.
            spectra = jax.lax.map(lambda coil: self.to_spectrum(coil * planes), group)
            return scan(add_coil, total, (group, fori_loop(self.kernel.shape[2], mix_row, spectra)))

        total = scan(add_group, jnp.zeros_like(planes), coils.reshape(groups, -1, *coils.shape[1:]))[0]
        return total.reshape(images.shape)

    def combine_coils(
        self,
        spectrum_of: Callable[[Array, PyTree], Array],
        per_coil: PyTree,
        count: Int[Array, ""] | None = None,
    ) -> Complex[Array, "K N"]:
        """Σ_c conj(coil_c)·from_spectrum(spectrum_of(coil_c, per_coil[c]))."""

        def of_coil(item: tuple[Array, PyTree]) -> Array:
            coil, extra = item
            return (coil.conj() * self.from_spectrum(spectrum_of(coil, extra))).reshape(len(self.kernel), -1)

        def add(index: Array, images: Array) -> Array:
            return images + of_coil(
                jax.tree.map(
                    lambda leaf: jax.lax.dynamic_index_in_dim(
                        leaf, index, keepdims=False, allow_negative_indices=False
                    ),
                    (self.coils, per_coil),
                )
            )

        if current_batching().is_wide:
            is_taken = count is None or jnp.arange(len(self.coils))[:, None, None] < count
            return jnp.sum(jax.vmap(of_coil)((self.coils * is_taken, per_coil)), 0)
        zero = jnp.zeros((len(self.kernel), self.coils[0].size), self.coils.dtype)
        return fori_loop(len(self.coils) if count is None else count, add, zero)

    def seen_by_the_coils(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P L C N1 N2"]:
        return images.reshape(*images.shape[:2], 1, *self.coils.shape[1:]) * self.coils


def wrapped_coupling(
    kernel: Inexact[Array, "K K F1 F2"], coil_images: Complex[Array, "P L C F1 F2"]
) -> Complex[Array, "P P F1 F2"]:
    """`NormalOperator.mean_coupling` of a convolution that wraps around a plane of F1×F2 voxels."""
    count, rank, channels, *plane = coil_images.shape
    voxels = float(plane[0] * plane[1])
    # One call for both: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
    both = [array.reshape(-1, *plane) for array in (kernel[:rank, :rank].conj(), coil_images)]
    transformed = jnp.fft.fft2(jnp.concatenate(both))
    point_spread = transformed[: rank**2].conj() / voxels
    spectra = transformed[rank**2 :].reshape(coil_images.shape)

    def row(own: Complex[Array, "L C F1 F2"]) -> Complex[Array, "P F1 F2"]:
        # The transform of a product of spectra is the images' correlation.
        products = (own[:, None, c].conj() * spectra[:, None, :, c] for c in range(channels))
        correlations = jnp.fft.fft2(sum_of_terms(products)).reshape(count, rank**2, *plane) / voxels**2
        return sum_of_terms(correlations[:, pair] * point_spread[pair] for pair in range(rank**2))

    return jax.lax.map(row, spectra)
