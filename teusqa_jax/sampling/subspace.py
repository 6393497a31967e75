"""A mask or a trajectory on a temporal subspace, where nothing that a solver does grows with the contrasts.

Let each voxel's Q contrasts be basis·c, for K coefficients c. The misfit of the samples y is then

    ½·cᴴ·N·c − Re{cᴴ·b} + ½·Σ W·|y|²,  with N = basisᴴ·EᴴWE·basis and b = basisᴴ·EᴴW·y.

N is a convolution with a K×K kernel, which is made once for a scan. The data enter by b alone, which is made
once for a slice (Tamir et al., MRM 2017, doi:10.1002/mrm.26102).
"""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PRNGKeyArray

from ..linalg.loops import scan, when
from ..linalg.voxelwise import (
    accurate_sum,
    block_product,
    in_single_precision,
    matrix_product,
    sum_of_terms,
)
from .base import Coupling, Kspace, NormalOperator, Samples, SenseOperator
from .cartesian import Cartesian, CartesianOperator
from .leading_channels import LeadingChannels
from .lines import Lines
from .toeplitz import Backprojection, ToeplitzOperator, ToeplitzSampling


class Subspace(eqx.Module):
    """A scan's temporal basis, with the kernel of its sampling on it.

    Attributes:
        basis: Orthonormal directions, divided by the root of each contrast's density.
        kernel: That of the measured samples.
        density: Each coefficient's, with the zeros. It is 1 for the sampling that the basis was made for.
        compensated: The same for the density-compensated sampling, which a fit's rough pass takes.
    """

    basis: Inexact[Array | np.ndarray, "Q K"]
    kernel: Inexact[Array | np.ndarray, "K K F1 F2"]
    density: Float[Array | np.ndarray, " K"]
    compensated: "Subspace | None" = None

    @classmethod
    def of(cls, sampling: ToeplitzSampling, basis: Inexact[Array, "Q K"], in_float32: bool) -> Self:
        """`in_float32` halves the kernel, for an error of the misfit of about 3e-8 of the samples' power."""
        transfer, pairs = sampling.transfer(), basis.conj()[:, :, None] * basis[:, None]
        factors = pairs.reshape(len(basis), -1).T, transfer.reshape(len(basis), -1)
        kernel = matrix_product(*(in_single_precision(factors) if in_float32 else factors))
        density = sampling.filled_density @ jnp.diagonal(pairs, axis1=1, axis2=2).real
        return cls(basis, kernel.reshape(*pairs.shape[1:], *transfer.shape[1:]), density)

    def leading(self, rank: int) -> Self:
        """With the first so many directions, and without `compensated`."""
        return type(self)(self.basis[:, :rank], self.kernel[:rank, :rank], self.density[:rank])


class SubspaceOperator(SenseOperator):
    """E and W for images of the K coefficients.

    Attributes:
        virtual_coils: Mixtures of the coils, the strongest first, if steps are to be found with some of them.
        needed_channels: How many of those keep nearly all of the sensitivity.
    """

    sampling: ToeplitzSampling
    subspace: Subspace
    virtual_coils: Complex[Array, "C N1 N2"] | None = None
    needed_channels: int = eqx.field(static=True, default=0)

    @property
    def is_uneven(self) -> bool:  # type: ignore[override]
        return self.sampling.is_uneven

    @property
    def density(self) -> Float[Array, " K"]:
        return jnp.asarray(self.subspace.density)

    def contrast_images(self, images: Complex[Array, "K N1 N2"]) -> Complex[Array, "Q N1 N2"]:
        return matrix_product(jnp.asarray(self.subspace.basis), _flat(images)).reshape(-1, *self.shape)

    def forward(self, images: Complex[Array, "K N1 N2"]) -> Complex[Array, "Q C *layout"]:
        return self._whole().forward(self.contrast_images(images))

    def lines_of(self, images: Complex[Array, "K N1 N2"], at: Int[ArrayLike, "Q L"]) -> Lines:
        if not isinstance(self.sampling, Cartesian) or len(images) >= len(self.subspace.basis):
            return self._whole().lines_of(self.contrast_images(images), at)
        # All contrasts of a mask lie on one grid, so each coefficient is transformed once.
        whole, everywhere = self._whole(), jnp.reshape(jnp.asarray(at), (1, -1))

        def add(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            image, curve = item
            values = jnp.reshape(whole.lines_of(image[None], everywhere).values, total.shape)
            return total + curve[:, None, None] * values, None

        zero = jnp.zeros((*jnp.shape(at), len(self.coils)), images.dtype)
        return Lines(at, scan(add, zero, (images, jnp.asarray(self.subspace.basis).T))[0])

    def adjoint(self, kspace: Complex[Array, "Q C *layout"]) -> Complex[Array, "K N1 N2"]:
        return self._on_basis(self._whole().adjoint(kspace))

    def noise_images(self, key: PRNGKeyArray) -> Complex[Array, "K N1 N2"]:
        return self._on_basis(self._whole().noise_images(key))

    def from_kspace(self, kspace: Kspace, sigma: ArrayLike = 1.0) -> Samples:
        return self.sampling.backprojected(self.coils, kspace, sigma, jnp.asarray(self.subspace.basis))

    def misfit(
        self, images: Complex[Array, "K N1 N2"], samples: Samples | None
    ) -> tuple[Float[Array, ""], Complex[Array, "K N1 N2"]]:
        normal, flat = self._convolution(), _flat(images)
        # A fit starts from empty maps.
        return _misfit(
            images, when(jnp.any(flat != 0), lambda: normal.in_groups(flat), jnp.zeros_like(flat)), samples
        )

    def misfit_beyond(
        self, rank: int, images: Complex[Array, "K N1 N2"], samples: Samples
    ) -> tuple[Float[Array, ""], Complex[Array, "K N1 N2"]]:
        """`misfit` less that of the first `rank` coefficients, without the rounding of a difference."""
        if rank == len(images):
            return jnp.zeros((), images.real.dtype), jnp.zeros_like(images)
        normal, is_later = self._convolution(), np.arange(len(images))[:, None, None] >= rank

        def without_the_leading_block(coil: Array, _: None) -> Array:
            spectra = normal.to_spectrum(coil * images)
            of_later = block_product(normal.kernel[:rank, rank:], spectra[rank:])
            # XLA does not vectorise sums that end in a concatenation.
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            mixed = put(jnp.zeros_like(spectra), of_later, 0)
            return put(mixed, block_product(normal.kernel[rank:], spectra), rank)

        later = Backprojection(samples.images * is_later, jnp.zeros_like(samples.half_power))
        return _misfit(images, normal.combine_coils(without_the_leading_block, None), later)

    def power(self, images: Complex[Array, "K N1 N2"]) -> Float[Array, ""]:
        return 2 * self.misfit(images, None)[0]

    def normal_operator(self, basis: Inexact[Array, "K L"]) -> NormalOperator:
        scaled = basis / jnp.sqrt(jnp.where(self.density > 0, self.density, 1))[:, None]
        pairs = in_single_precision(scaled.conj()[:, None, :, None] * scaled[None, :, None])
        whole, rank = in_single_precision(self._kernel()), basis.shape[1]
        kernel = matrix_product(pairs.reshape(-1, rank**2).T, whole.reshape(len(basis) ** 2, -1))
        shared = in_single_precision(
            (kernel.reshape(rank, rank, *whole.shape[2:]), self.subspace.basis @ scaled)
        )
        if self.virtual_coils is None:
            return self.sampling.convolution(in_single_precision(self.coils), *shared)
        mixed = self.sampling.convolution(in_single_precision(self.virtual_coils), *shared)
        return LeadingChannels(mixed, self.needed_channels)

    def coupling(self, tile: tuple[int, ...]) -> Coupling:
        raise NotImplementedError("The exact method takes a problem as it stands.")

    def measured_and_filled(self) -> tuple[SenseOperator, SenseOperator] | None:
        if (filled := self.sampling.filled) is None:
            return None
        reached = dataclasses.replace(self.subspace, density=self.density * (1 - jnp.mean(filled * 1.0)))
        measured = dataclasses.replace(self, sampling=self.sampling.with_filled(None), subspace=reached)
        return measured, CartesianOperator(self.coils, self.density[:, None, None] * filled)

    def _convolution(self) -> ToeplitzOperator:
        return self.sampling.convolution(self.coils, self._kernel(), jnp.asarray(self.subspace.basis))

    def _kernel(self) -> Inexact[Array, "K K F1 F2"]:
        """With the zeros. They weigh as much as each contrast's density, which the basis turns into 1."""
        kernel = jnp.asarray(self.subspace.kernel)
        if self.sampling.filled is None:
            return kernel
        zeros = jnp.diag(self.density)[:, :, None, None] * self.sampling.transfer_of_zeros()
        return kernel + zeros.astype(kernel.dtype)

    def _whole(self) -> SenseOperator:
        return self.sampling.operator(self.coils)

    def _on_basis(self, images: Complex[Array, "Q N1 N2"]) -> Complex[Array, "K N1 N2"]:
        return matrix_product(jnp.asarray(self.subspace.basis).conj().T, _flat(images)).reshape(
            -1, *self.shape
        )


def _misfit(
    images: Complex[Array, "K N1 N2"], seen: Complex[Array, "K N"], samples: Samples | None
) -> tuple[Float[Array, ""], Complex[Array, "K N1 N2"]]:
    """With its gradient, given N·images."""
    data = samples or Backprojection(jnp.zeros_like(images), jnp.zeros(1, images.real.dtype))
    gradient = seen.reshape(images.shape) - data.images
    rest = gradient - data.images
    by_voxel = sum_of_terms(images.real * rest.real + images.imag * rest.imag) / 2
    # The two parts nearly cancel, and an optimiser compares what is left.
    return accurate_sum(jnp.concatenate([by_voxel.ravel(), data.half_power])), gradient


def _flat(images: Complex[Array, "K N1 N2"]) -> Complex[Array, "K N"]:
    return images.reshape(len(images), -1)
