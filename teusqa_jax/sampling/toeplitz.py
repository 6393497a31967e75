"""EᴴWE as a Toeplitz operator: a convolution between the coils, which is a K×K matrix at each frequency."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PyTree

from ..linalg.batching import current_batching
from ..linalg.loops import scan
from ..linalg.voxelwise import block_product, in_single_precision, sum_of_terms
from .base import Kspace, NormalOperator, Sampling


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
    def to_spectrum(self, planes: Complex[Array, "K N1 N2"]) -> Complex[Array, "K F1 F2"]: ...

    @abc.abstractmethod
    def from_spectrum(self, spectra: Complex[Array, "K F1 F2"]) -> Complex[Array, "K N1 N2"]: ...

    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        planes = images.reshape(-1, *self.coils.shape[1:])
        return self.combine_coils(
            lambda coil, _: block_product(self.kernel, self.to_spectrum(coil * planes)), None
        )

    def combine_coils(
        self, spectrum_of: Callable[[Array, PyTree], Array], per_coil: PyTree
    ) -> Complex[Array, "K N"]:
        """Σ_c conj(coil_c)·from_spectrum(spectrum_of(coil_c, per_coil[c]))."""

        def of_coil(item: tuple[Array, PyTree]) -> Array:
            coil, extra = item
            return (coil.conj() * self.from_spectrum(spectrum_of(coil, extra))).reshape(len(self.kernel), -1)

        items = self.coils, per_coil
        if current_batching().is_wide:
            return jnp.sum(jax.vmap(of_coil)(items), 0)
        zero = jnp.zeros((len(self.kernel), self.coils[0].size), self.coils.dtype)
        return scan(lambda images, item: (images + of_coil(item), None), zero, items)[0]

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
