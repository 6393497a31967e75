"""Non-Cartesian sampling by Toeplitz embedding, which needs no NUFFT in any iteration.

EᴴWE convolves each coil's image with the trajectory's point-spread function. That does not wrap around the
plane, but on a plane twice as large it might as well, so it takes one padded FFT each way (Wajer and
Pruessmann, ISMRM 2001). The samples enter a fit only as EᴴW·samples, which is computed once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray

from ..checks import is_traced, namespace
from ..linalg.batching import map_batched, map_small
from ..linalg.voxelwise import in_single_precision, matrix_product, multiply, overlap, sum_of_terms
from . import nufft
from .base import (
    Kspace,
    NoiseSource,
    NormalOperator,
    Samples,
    SenseOperator,
    over_sigma,
    pooled_energy,
    usable,
    weighted_noise,
)
from .cartesian import CartesianOperator
from .toeplitz import Backprojection, ToeplitzOperator, ToeplitzSampling, kernel_on_basis, wrapped_coupling

_PLANE = (-2, -1)


class NonCartesian(ToeplitzSampling):
    """A `Trajectory`, whose layout is its L readouts of M samples.

    Attributes:
        partitions: How often each readout is played.
    """

    positions: Float[Array | np.ndarray, "Q L M 2"]
    partitions: int = eqx.field(static=True)
    noun = "trajectory"
    is_uneven = True
    # Its misfit is a small difference of two large sums, of which float32 leaves few digits.
    suits_float32 = False

    def operator(self, coils: Complex[Array, "C N1 N2"]) -> "TrajectoryOperator":
        return TrajectoryOperator(coils, self)

    @property
    def frequencies(self) -> int:
        return 4 * math.prod(self.shape)

    def transfer(self) -> Float[Array, "Q 2*N2 2*N1"]:
        plane, own = (self.shape[0], self.shape[1]), (jnp.asarray(self.weights), jnp.asarray(self.positions))

        def of_contrast(weights: Array, positions: Array) -> Array:
            spread = nufft.point_spread(weights.ravel(), positions.reshape(-1, 2), plane)
            return jnp.fft.fft2(jnp.fft.ifftshift(spread)).real.T

        return _by_contrast(of_contrast, own, 2 * self.frequencies * own[0].dtype.itemsize)

    def transfer_of_zeros(self) -> Float[Array, "2*N2 2*N1"]:
        return _transfer_of_lines(jnp.asarray(self.filled), self.weights.dtype)

    def convolution(
        self,
        coils: Complex[Array, "C N1 N2"],
        kernel: Inexact[Array, "K K 2*N2 2*N1"],
        basis: Inexact[Array, "Q K"],
    ) -> ToeplitzOperator:
        for_noise = in_single_precision(
            (coils, jnp.asarray(self.positions), jnp.asarray(self.weights), basis)
        )
        return _PaddedConvolution(coils, kernel, _SampleNoise(*for_noise))

    def backprojected(
        self,
        coils: Complex[Array, "C N1 N2"],
        kspace: Kspace,
        sigma: ArrayLike,
        basis: Inexact[Array, "Q K"],
    ) -> Backprojection:
        whole = _backprojection(coils, jnp.asarray(self.positions), jnp.asarray(self.weights), kspace, sigma)
        images = matrix_product(basis.conj().T, whole.images.reshape(len(basis), -1))
        return Backprojection(images.reshape(-1, *self.shape), whole.half_power[None])

    def image_energy(
        self, power: Float[Array, "Q L M"], signal_power: Float[Array, " Q"]
    ) -> Float[Array, ""]:
        return pooled_energy(self._pooled(power), self._pooled(signal_power[:, None, None]))

    def gridded(self) -> Float[np.ndarray, "Q N1 N2"]:
        shape, lines = (len(self.weights), *self.shape), self._nearest_lines()
        at = np.arange(len(self.weights))[:, None, None], *lines
        if is_traced(self):
            return jnp.zeros(shape, self.weights.dtype).at[at].add(self.weights)  # type: ignore[return-value]
        np.add.at(mask := np.zeros(shape), at, self.weights)
        return mask

    def radius(self) -> Float[np.ndarray, "Q L M"]:
        return np.linalg.norm(np.asarray(self.positions) / self.shape, axis=-1)

    @property
    def readouts(self) -> Float[np.ndarray, " Q"]:
        return self._readouts_in_a_partition() * float(self.partitions)

    @property
    def acceleration(self) -> Float[np.ndarray, ""]:
        """R, against a Cartesian scan that reads the plane in N lines."""
        return max(self.shape) / self._readouts_in_a_partition().mean()

    def calibration_planes(self) -> Bool[np.ndarray, "1 N1 N2"]:
        """All contrasts are pooled, as none has enough readouts of its own."""
        covered = np.zeros((1, *self.shape), bool)
        first, second = (axis[self.weights > 0] for axis in self._nearest_lines())
        covered[0, first, second] = True
        return covered

    def density_compensated(self) -> Self:
        total = self._pooled(self.weights)
        excess = total[self._nearest_lines()] * jnp.sum(total > 0) / jnp.sum(total)
        return dataclasses.replace(self, weights=self.weights / jnp.where(excess > 1, excess, 1))

    def _readouts_in_a_partition(self) -> Int[np.ndarray, " Q"]:
        return (namespace(self).asarray(self.weights) > 0).any(2).sum(1)

    def _nearest_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of each sample's nearest line, each (Q, L, M). K-space wraps around."""
        xp, plane = namespace(self), np.array(self.shape)
        lines = (xp.round(xp.asarray(self.positions)).astype(int) + plane // 2) % plane
        return lines[..., 0], lines[..., 1]

    def _pooled(self, values: Float[ArrayLike, "Q #L #M"]) -> Float[Array, "N1 N2"]:
        """Something that each sample has, summed over all contrasts at the nearest line."""
        taken = jnp.where(self.weights > 0, values, 0)
        return jnp.zeros(self.shape, taken.dtype).at[self._nearest_lines()].add(taken)


class TrajectoryOperator(SenseOperator):
    """E and W for a trajectory.

    Attributes:
        kernel: The transform of each contrast's point-spread function, with that of the zeros. Its axes are
            in the order that `_padded_fft` leaves. It is real, but no mask: it can be negative.
    """

    positions: Float[Array, "Q L M 2"]
    weights: Float[Array, "Q L M"]
    filled: Bool[Array, "N1 N2"] | None
    kernel: Float[Array, "Q 2*N2 2*N1"]
    is_uneven = True

    def __init__(self, coils: Complex[Array, "C N1 N2"], sampling: NonCartesian) -> None:
        self.coils, self.kernel = coils, sampling.transfer()
        self.positions, self.weights = jnp.asarray(sampling.positions), jnp.asarray(sampling.weights)
        self.filled = None if sampling.filled is None else jnp.asarray(sampling.filled)
        if self.filled is not None:
            self.kernel += self._kernel_of_zeros(self.filled)

    @property
    def density(self) -> Float[Array, " Q"]:
        reached = math.prod(self.shape) if self.filled is None else jnp.sum(~self.filled)
        return jnp.sum(self.weights, _PLANE) / reached

    def from_kspace(self, kspace: Kspace, sigma: ArrayLike = 1.0) -> Samples:
        # After the kernel: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
        weights = self.weights + 0 * self.kernel[0, 0, 0]
        return _backprojection(self.coils, self.positions, weights, kspace, sigma)

    def forward(self, images: Complex[Array, "Q N1 N2"]) -> Complex[Array, "Q C L M"]:
        def of_contrast(image: Array, positions: Array) -> Array:
            samples = nufft.to_samples(image * self.coils, positions.reshape(-1, 2))
            return samples.reshape(-1, *self.weights.shape[1:])

        return jnp.where(self.weights[:, None] > 0, self._by_contrast(of_contrast, images, self.positions), 0)

    def adjoint(self, kspace: Complex[Array, "Q C L M"]) -> Complex[Array, "Q N1 N2"]:
        taken = jnp.where(self.weights[:, None] > 0, kspace, 0)
        return self._by_contrast(functools.partial(_to_image, self.coils), taken, self.positions)

    def misfit(
        self, images: Complex[Array, "Q N1 N2"], samples: Samples | None
    ) -> tuple[Float[Array, ""], Complex[Array, "Q N1 N2"]]:
        def convolved(image: Array, kernel: Array) -> Array:
            seen = _cropped_ifft(multiply(kernel, _padded_fft(image * self.coils)))
            return sum_of_terms(coil.conj() * seen[c] for c, coil in enumerate(self.coils))

        backprojected = 0 if samples is None else samples.images
        gradient = self._by_contrast(convolved, images, self.kernel) - backprojected
        return overlap(images.ravel(), (gradient - backprojected).ravel()).real / 2, gradient

    def misfit_constant(self, samples: Samples) -> ArrayLike:
        return samples.half_power

    def power(self, images: Complex[Array, "Q N1 N2"]) -> Float[Array, ""]:
        def of_contrast(image: Array, kernel: Array) -> Array:
            return jnp.mean(
                kernel * sum_of_terms(one.real**2 + one.imag**2 for one in _padded_fft(image * self.coils))
            )

        return jnp.sum(self._by_contrast(of_contrast, images, self.kernel))

    def noise_images(self, key: PRNGKeyArray) -> Complex[Array, "Q N1 N2"]:
        return _noise_images(self.coils, self.positions, self.weights, key)

    def normal_operator(self, basis: Inexact[Array, "Q K"]) -> NormalOperator:
        weights = self.weights / jnp.where(self.density > 0, self.density, 1)[:, None, None]
        coils, *for_noise = map(in_single_precision, (self.coils, self.positions, weights, basis))
        return _PaddedConvolution(
            coils, kernel_on_basis(self.kernel, self.density, basis), _SampleNoise(coils, *for_noise)
        )

    def coupling(self, tile: tuple[int, ...]) -> Complex[Array, "2*N1 2*N2 Q"]:
        assert tile == self.shape
        return jnp.fft.fftshift(jnp.fft.ifft2(self.kernel), _PLANE).T

    def measured_and_filled(self) -> tuple[SenseOperator, SenseOperator] | None:
        if self.filled is None:
            return None
        kernel = self.kernel - self._kernel_of_zeros(self.filled)
        measured = eqx.tree_at(lambda same: (same.kernel, same.filled), self, (kernel, None))
        return measured, CartesianOperator(self.coils, self.density[:, None, None] * self.filled)

    def _kernel_of_zeros(self, filled: Bool[Array, "N1 N2"]) -> Float[Array, "Q 2*N2 2*N1"]:
        return self.density[:, None, None] * _transfer_of_lines(filled, self.kernel.dtype)

    def _by_contrast(self, function: Callable[..., Array], *contrasts: Array) -> Array:
        return _by_contrast(function, contrasts, self.coils.nbytes)


def _by_contrast(function: Callable[..., Array], contrasts: tuple[Array, ...], image_bytes: int) -> Array:
    """As many at a time as fit. Each takes a few copies of its images on the larger plane."""
    return map_batched(lambda contrast: function(*contrast), contrasts, 16 * image_bytes)


def _transfer_of_lines(lines: Bool[Array, "N1 N2"], dtype: np.dtype) -> Float[Array, "2*N2 2*N1"]:
    """They are every other frequency of the larger plane."""
    return 4 * jnp.zeros([2 * size for size in lines.T.shape], dtype).at[::2, ::2].set(
        jnp.fft.ifftshift(lines).T
    )


def _backprojection(
    coils: Complex[Array, "C N1 N2"],
    positions: Float[Array, "Q L M 2"],
    weights: Float[Array, "Q L M"],
    kspace: Kspace,
    sigma: ArrayLike,
) -> Backprojection:
    kspace = usable(over_sigma(kspace, weights.shape[1:], sigma), weights)
    weighted = weights[:, None] * kspace
    images = _by_contrast(functools.partial(_to_image, coils), (weighted, positions), coils.nbytes)
    return Backprojection(images, jnp.sum((weighted * kspace.conj()).real) / 2)


def _to_image(
    coils: Complex[Array, "C N1 N2"],
    samples: Complex[Array, "C L M"],
    positions: Float[Array, "L M 2"],
    rough: bool = False,
) -> Complex[Array, "N1 N2"]:
    """Eᴴ·samples of one contrast."""
    flat, plane = positions.reshape(-1, 2), (coils.shape[-2], coils.shape[-1])
    seen = nufft.to_images(samples.reshape(-1, len(flat)), flat, plane, rough)
    return sum_of_terms(coil.conj() * seen[c] for c, coil in enumerate(coils))


def _padded_fft(images: Complex[Array, "... N1 N2"]) -> Complex[Array, "... 2*N2 2*N1"]:
    """One axis at a time, which spares the rows that hold only padding."""
    n1, n2 = images.shape[-2:]
    return jnp.fft.fft(jnp.fft.fft(images, 2 * n2).swapaxes(-1, -2), 2 * n1)


def _cropped_ifft(spectra: Complex[Array, "... 2*N2 2*N1"]) -> Complex[Array, "... N1 N2"]:
    n2, n1 = (size // 2 for size in spectra.shape[-2:])
    return jnp.fft.ifft(jnp.fft.ifft(spectra)[..., :n1].swapaxes(-1, -2))[..., :n2]


def _noise_images(
    coils: Complex[Array, "C N1 N2"],
    positions: Float[Array, "Q L M 2"],
    weights: Float[Array, "Q L M"],
    key: PRNGKeyArray,
) -> Complex[Array, "Q N1 N2"]:
    def of_contrast(contrast: tuple[Array, Array, PRNGKeyArray]) -> Array:
        positions, weights, key = contrast
        return _to_image(coils, weighted_noise(weights, len(coils), key), positions, rough=True)

    return map_small(
        of_contrast, (positions, weights, jax.random.split(key, len(weights))), 16 * coils.nbytes
    )


class _SampleNoise(eqx.Module):
    """The kernel has no root, so the noise is drawn at the samples."""

    coils: Complex[Array, "C N1 N2"]
    positions: Float[Array, "Q L M 2"]
    weights: Float[Array, "Q L M"]
    basis: Inexact[Array, "Q K"]

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, "K N"]:
        images = _noise_images(self.coils, self.positions, self.weights, key)
        return self.basis.conj().T @ images.reshape(len(images), -1)


class _PaddedConvolution(ToeplitzOperator):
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
