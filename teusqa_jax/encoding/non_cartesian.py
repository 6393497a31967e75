"""Non-Cartesian sampling, without a NUFFT in any iteration.

EᴴWE convolves each coil's image with the trajectory's point-spread function. That does not wrap around the
plane, but on a plane twice as large it might as well, so it takes one padded FFT each way (Wajer and
Pruessmann, ISMRM 2001). The samples enter a fit only as EᴴW·samples, which is computed once.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray

from ..numerics.batching import map_batched, map_small
from ..numerics.randomness import random_signs
from ..numerics.voxelwise import in_single_precision, multiply, overlap, squared_magnitude, sum_of_terms
from . import nufft
from .base import Encoding, NoiseSource, NormalOperator, Samples
from .cartesian import CartesianEncoding
from .convolution import Convolution, kernel_on_basis, wrapped_coupling
from .lines import Lines
from .trajectory import Trajectory

_PLANE = (-2, -1)
Pair = tuple[Array, Array]


class _Gathered(NamedTuple):
    """All that a fit needs of the samples y: EᴴW·y, and ½·Σ W·|y|²."""

    images: Complex[Array, "Q N1 N2"]
    half_power: Float[Array, ""]


class TrajectoryEncoding(Encoding):
    """E and W for a trajectory.

    Args:
        sigma: The noise level that the coils are divided by.

    Attributes:
        kernel: The transform of each contrast's point-spread function, with that of the zeros. Its axes are
            in the order that `_padded_fft` leaves. It is real, but no mask: it can be negative.
        filled: Where zeros stand in for k-space that the scan does not reach, with the centre at N // 2.
    """

    positions: Float[Array, "Q L M 2"]
    weights: Float[Array, "Q L M"]
    filled: Bool[Array, "N1 N2"] | None
    kernel: Float[Array, "Q 2*N2 2*N1"]
    is_uneven = True

    def __init__(
        self, coils: Complex[Array, "*FE C N1 N2"], trajectory: Trajectory, sigma: ArrayLike = 1.0
    ) -> None:
        self.coils, plane = coils / sigma, trajectory.plane
        self.positions, self.weights = jnp.asarray(trajectory.positions), jnp.asarray(trajectory.weights)
        self.filled = None if trajectory.filled is None else jnp.asarray(trajectory.filled)

        def kernel_of(contrast: tuple[Array, Array]) -> Array:
            weights, positions = contrast
            spread = nufft.point_spread(weights.ravel(), positions.reshape(-1, 2), plane)
            return jnp.fft.fft2(jnp.fft.ifftshift(spread)).real.T

        self.kernel = self._by_contrast(kernel_of, (self.weights, self.positions), channels=4)
        if self.filled is not None:
            self.kernel += self._kernel_of_zeros(self.filled)

    @property
    def density(self) -> Float[Array, " Q"]:
        reached = np.prod(self.plane).item() if self.filled is None else jnp.sum(~self.filled)
        return jnp.sum(self.weights, _PLANE) / reached

    def from_kspace(self, kspace: Complex[Array, "*FE Q C L M"] | Lines, sigma: ArrayLike = 1.0) -> Samples:
        if isinstance(kspace, Lines):
            kspace = kspace.zero_filled(self.weights.shape[1:])
        kspace = jnp.where(self.weights[:, None] > 0, kspace, 0) / sigma
        # After the kernel: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
        weighted = (self.weights[:, None] + 0 * self.kernel[0, 0, 0]) * kspace
        half_power = jnp.sum(self.weights[:, None] * squared_magnitude(kspace), (-4, -3, -2, -1)) / 2
        return _Gathered(self.adjoint(weighted), half_power)

    def lines_of(self, images: Complex[Array, "Q N1 N2"], at: Int[ArrayLike, "Q n"]) -> Lines:
        samples = self.forward(images).reshape(len(images), len(self.coils), -1).swapaxes(1, 2)
        return Lines(at, jax.vmap(lambda own, at: own.take(at, 0, mode="fill", fill_value=0))(samples, at))

    def forward(self, images: Complex[Array, "*FE Q N1 N2"]) -> Complex[Array, "*FE Q C L M"]:
        coils = self.coils.reshape(-1, *self.coils.shape[-3:])

        def of_contrast(contrast: tuple[Array, Array]) -> Array:
            image, positions = contrast
            seen = image.reshape(-1, 1, *self.plane) * coils
            samples = nufft.to_samples(seen.reshape(-1, *self.plane), positions.reshape(-1, 2))
            return samples.reshape(*self.coils.shape[:-2], *self.weights.shape[1:])

        kspace = self._by_contrast(of_contrast, (jnp.moveaxis(images, -3, 0), self.positions))
        return jnp.where(self.weights[:, None] > 0, jnp.moveaxis(kspace, 0, -4), 0)

    def adjoint(self, kspace: Complex[Array, "*FE Q C L M"]) -> Complex[Array, "*FE Q N1 N2"]:
        def of_contrast(contrast: tuple[Array, Array]) -> Array:
            samples, positions = contrast
            return _to_image(self.coils, samples, positions)

        sampled = jnp.moveaxis(jnp.where(self.weights[:, None] > 0, kspace, 0), -4, 0)
        return jnp.moveaxis(self._by_contrast(of_contrast, (sampled, self.positions)), 0, -3)

    def misfit(
        self, images: Complex[Array, "Q N1 N2"], samples: Samples
    ) -> tuple[Float[Array, ""], Complex[Array, "Q N1 N2"]]:
        def convolved(contrast: tuple[Array, Array]) -> Array:
            image, kernel = contrast
            seen = _cropped_ifft(multiply(kernel, _padded_fft(image * self.coils)))
            return sum_of_terms(coil.conj() * seen[c] for c, coil in enumerate(self.coils))

        gradient = self._by_contrast(convolved, (images, self.kernel)) - samples.images
        return overlap(images.ravel(), (gradient - samples.images).ravel()).real / 2, gradient

    def misfit_constant(self, samples: Samples) -> ArrayLike:
        return samples.half_power

    def normal_operator(self, basis: Inexact[Array, "Q K"]) -> NormalOperator:
        noise_sd = jnp.sqrt(self.weights / jnp.where(self.density > 0, self.density, 1)[:, None, None])
        coils, *for_noise = map(in_single_precision, (self.coils, self.positions, noise_sd, basis))
        return _PaddedConvolution(
            coils, kernel_on_basis(self.kernel, self.density, basis), _SampleNoise(coils, *for_noise)
        )

    def point_spread(self, tile: tuple[int, int]) -> Complex[Array, "2*N1 2*N2 Q"]:
        assert tile == self.plane
        return jnp.fft.fftshift(jnp.fft.ifft2(self.kernel), _PLANE).T

    def measured_and_filled(self) -> tuple[Encoding, Encoding] | None:
        if self.filled is None:
            return None
        kernel = self.kernel - self._kernel_of_zeros(self.filled)
        measured = eqx.tree_at(lambda same: (same.kernel, same.filled), self, (kernel, None))
        return measured, CartesianEncoding(self.coils, self.density[:, None, None] * self.filled)

    def _kernel_of_zeros(self, filled: Bool[Array, "N1 N2"]) -> Float[Array, "Q 2*N2 2*N1"]:
        """Their lines are every other frequency of the larger plane, at their contrast's mean density."""
        lines = (
            jnp.zeros(self.kernel.shape[1:], self.kernel.dtype).at[::2, ::2].set(jnp.fft.ifftshift(filled).T)
        )
        return 4 * self.density[:, None, None] * lines

    def _by_contrast(
        self, function: Callable[[Pair], Array], contrasts: Pair, channels: int | None = None
    ) -> Array:
        """As many at a time as fit. Each of so many channels takes a few copies of the larger plane."""
        plane_bytes = 16 * self.coils.dtype.itemsize * self.plane[0] * self.plane[1]
        return map_batched(
            function, contrasts, plane_bytes * (channels or np.prod(self.coils.shape[:-2]).item())
        )


def _to_image(
    coils: Complex[Array, "*FE C N1 N2"],
    samples: Complex[Array, "*FE C L M"],
    positions: Float[Array, "L M 2"],
    rough: bool = False,
) -> Complex[Array, "*FE N1 N2"]:
    """Eᴴ·samples of one contrast."""
    flat, plane = positions.reshape(-1, 2), (coils.shape[-2], coils.shape[-1])
    seen = nufft.to_images(samples.reshape(-1, len(flat)), flat, plane, rough).reshape(coils.shape)
    return sum_of_terms(coils[..., c, :, :].conj() * seen[..., c, :, :] for c in range(coils.shape[-3]))


def _padded_fft(images: Complex[Array, "... N1 N2"]) -> Complex[Array, "... 2*N2 2*N1"]:
    """One axis at a time, which spares the rows that hold only padding."""
    n1, n2 = images.shape[-2:]
    return jnp.fft.fft(jnp.fft.fft(images, 2 * n2).swapaxes(-1, -2), 2 * n1)


def _cropped_ifft(spectra: Complex[Array, "... 2*N2 2*N1"]) -> Complex[Array, "... N1 N2"]:
    n2, n1 = (size // 2 for size in spectra.shape[-2:])
    return jnp.fft.ifft(jnp.fft.ifft(spectra)[..., :n1].swapaxes(-1, -2))[..., :n2]


class _SampleNoise(NoiseSource):
    """The kernel has no root, so the noise is drawn at the samples. The zeros have none."""

    coils: Complex[Array, "C N1 N2"]
    positions: Float[Array, "Q L M 2"]
    sd: Float[Array, "Q L M"]
    basis: Inexact[Array, "Q K"]

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, "K N"]:
        def of_contrast(contrast: tuple[Array, Array, PRNGKeyArray]) -> Array:
            positions, sd, key = contrast
            noise = jax.lax.complex(*(sd * random_signs(key, (2, len(self.coils), *sd.shape))))
            return _to_image(self.coils, noise, positions, rough=True).ravel()

        contrasts = self.positions, self.sd, jax.random.split(key, len(self.sd))
        return self.basis.conj().T @ map_small(of_contrast, contrasts, 16 * self.coils.nbytes)


class _PaddedConvolution(Convolution):
    noise: _SampleNoise

    def to_spectrum(self, planes: Complex[Array, "K N1 N2"]) -> Complex[Array, "K 2*N2 2*N1"]:
        return _padded_fft(planes)

    def from_spectrum(self, spectra: Complex[Array, "K 2*N2 2*N1"]) -> Complex[Array, "K N1 N2"]:
        return _cropped_ifft(spectra)

    def mean_coupling(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P P N1 N2"]:
        # That of the nearest convolution which wraps around the plane takes a quarter of the work. It merges
        # the offsets d and d − N, each by the share of the voxels that have a partner so far away.
        (n1, n2), rank = self.coils.shape[1:], images.shape[1]
        first, second = (np.abs(np.arange(2 * size, dtype=np.float32) / size - 1) for size in (n1, n2))
        spread = jnp.fft.ifft2(self.kernel[:rank, :rank]).swapaxes(-1, -2) * first[:, None] * second
        wrapped = spread.reshape(rank, rank, 2, n1, 2, n2).sum((2, 4))
        return wrapped_coupling(jnp.fft.fft2(wrapped), self.seen_by_the_coils(images))

    def noise_source(self) -> NoiseSource:
        return self.noise
