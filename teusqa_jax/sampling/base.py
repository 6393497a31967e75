"""What the rest of the package knows of how images become samples.

A `Sampling` says what is measured: a mask, a trajectory or a user's encoding, with its weights and its
zero-filling. Given coils, it makes a `SenseOperator`. That is the linear map E from a slice's Q contrast
images to the samples of all channels, together with their weights W, which count like averages.

"shape" is that of a slice's image, and "layout" that of one channel's samples of one contrast.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray, PyTree

from ..checks import namespace, shape_text
from ..errors import InputError
from ..linalg.randomness import random_signs
from ..linalg.voxelwise import squared_magnitude
from .lines import Lines

Result = TypeVar("Result")
# Samples as `SenseOperator.misfit` takes them. Their form is the operator's own affair.
Samples: TypeAlias = PyTree
# A slice's samples as users see them, or the same without the zeros.
Kspace: TypeAlias = Complex[Array | np.ndarray, "Q C *layout"] | Lines
Filled: TypeAlias = Bool[Array | np.ndarray, "*shape"] | None


class NormalOperator(eqx.Module):
    """EᴴWE for images that are combinations of K temporal basis curves, in single precision.

    Each contrast's weights are divided by its density, as `linalg.subspace` explains.

    Attributes:
        has_even_gain: Whether the diagonal of EᴴWE is exactly the coils' sensitivity times the density.
    """

    has_even_gain: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        """The operator applied to K coefficient images of N voxels."""

    @abc.abstractmethod
    def noise_source(self) -> "NoiseSource":
        """What draws noise with this operator as its covariance."""

    def for_steps(self, care: Int[ArrayLike, ""]) -> Self:
        """What a Gauss–Newton step is found with. With a `care` of 0 it may be rough; with 2 it is exact."""
        return self

    def mean_coupling(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P P N1 N2"] | None:
        """At [p, r, d], the mean over voxels x of conj(images[p](x))·operator(x, x − d)·images[r](x − d).

        The images have only the first L of the K coefficients, and the plane wraps around. It serves a
        preconditioner, and so may be approximate. It is None unless the operator is a convolution.
        """
        return None


# From a key to one draw of EᴴW·noise on a temporal basis, for noise of unit variance in each real number.
# Only its second moments are right.
NoiseSource: TypeAlias = Callable[[PRNGKeyArray], Complex[Array, "K N"]]


class SenseOperator(eqx.Module):
    """E and W of one slice.

    Attributes:
        coils: The sensitivities. Solvers get them divided by σ, so that their samples have unit noise.
        is_uneven: As for its `Sampling`.
    """

    coils: Complex[Array, "C *shape"]
    is_uneven: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coils.shape[1:]

    @property
    def sensitivity(self) -> Float[Array, " N"]:
        """Σ_c |coil|² in each voxel."""
        return jnp.sum(squared_magnitude(self.coils), 0).ravel()

    @property
    @abc.abstractmethod
    def density(self) -> Float[Array, " Q"]:
        """Each contrast's summed weights per voxel, with the zeros: 1/R at an acceleration of R."""

    def contrast_images(self, images: Complex[Array, "_ *shape"]) -> Complex[Array, "Q *shape"]:
        """The images of the scan's own contrasts, from those that this operator takes."""
        return images

    @abc.abstractmethod
    def forward(self, images: Complex[Array, "Q *shape"]) -> Complex[Array, "Q C *layout"]:
        """E·images: k-space as users see it, zero where unsampled."""

    @abc.abstractmethod
    def adjoint(self, kspace: Complex[Array, "Q C *layout"]) -> Complex[Array, "Q *shape"]:
        """Eᴴ·kspace, without the weights."""

    def lines_of(self, images: Complex[Array, "Q *shape"], at: Int[ArrayLike, "Q L"]) -> Lines:
        """`forward` at these places alone."""
        samples = self.forward(images).reshape(len(images), len(self.coils), -1).swapaxes(1, 2)
        return Lines(at, jax.vmap(lambda own, at: own.take(at, 0, mode="fill", fill_value=0))(samples, at))

    @abc.abstractmethod
    def from_kspace(self, kspace: Kspace, sigma: ArrayLike = 1.0) -> Samples:
        """What `misfit` needs of k-space over σ."""

    @abc.abstractmethod
    def misfit(
        self, images: Complex[Array, "Q *shape"], samples: Samples | None
    ) -> tuple[Float[Array, ""], Complex[Array, "Q *shape"]]:
        """½·Σ W·|E·images − samples|² less `misfit_constant`, and its gradient EᴴW·(E·images − samples).

        Samples that are None count as zeros.
        """

    def misfit_constant(self, samples: Samples) -> ArrayLike:
        """What `misfit` leaves out. An optimiser judges rounding by the cost's size, which it would hide."""
        return 0.0

    @abc.abstractmethod
    def power(self, images: Complex[Array, "Q *shape"]) -> Float[Array, ""]:
        """Σ W·|E·images|², with one transform each way for its gradient by the images, coils and weights."""

    @abc.abstractmethod
    def noise_images(self, key: PRNGKeyArray) -> Complex[Array, "Q *shape"]:
        """EᴴW·noise, for one draw of the samples' noise in units of σ. The zeros have none.

        Unlike a `NoiseSource` it depends on no temporal basis, and so changes smoothly with the inputs.
        """

    @abc.abstractmethod
    def normal_operator(self, basis: Inexact[Array, "Q K"]) -> NormalOperator:
        """EᴴWE on this temporal basis."""

    @abc.abstractmethod
    def coupling(self, tile: tuple[int, ...]) -> "Coupling":
        """How much of a voxel each contrast folds onto others, without the coils.

        Args:
            tile: A period of the sampling, or the whole shape. No other voxels are then coupled.
        """

    def recovered_shares(self) -> Float[Array, " Q"]:
        """About how much of a smooth object each contrast's samples determine alone. By default all."""
        return jnp.ones_like(self.density)

    def spectral_inverse(
        self, factors: Float[Array, " N"], ridge: Float[Array, ""]
    ) -> Callable[[Complex[Array, "Q N"]], Complex[Array, "Q N"]]:
        """A rough inverse of factors·(EᴴWE/density)·factors + ridge, where that has a diagonal of about 1.

        It undoes how the samples crowd in some parts of k-space. By default it does nothing.
        """
        return lambda images: images

    def measured_and_filled(self) -> tuple["SenseOperator", "SenseOperator"] | None:
        """The samples that were measured and the zeros that fill k-space, apart; None if there are no zeros.

        The zeros steer an estimate like samples do, but have no noise.
        """
        return None


# The point-spread function of a convolution, where index t + d holds the voxel that is d steps of N/t voxels
# away. Or else a function from a contrast to its whole matrix.
Coupling: TypeAlias = Complex[Array, "2*t1 2*t2 Q"] | Callable[[Int[Array, ""]], Complex[Array, "N N"]]


class Sampling(eqx.Module):
    """What is measured, in every slice alike. `kinds.as_sampling` makes one of what a user gives.

    Attributes:
        weights: Each sample's, laid out like one channel of the k-space. 0 marks one that is not taken.
        filled: Where zeros stand in for k-space that the scan does not reach, with the centre at N // 2.
        shape: That of a slice's image.
        noun: What users call this kind.
        is_uneven: Whether this kind is far denser in some parts of k-space than in others.
        suits_float32: Whether `SenseOperator.misfit` keeps its digits in float32.
    """

    weights: Float[Array | np.ndarray, "Q *layout"]
    filled: Filled
    shape: tuple[int, ...] = eqx.field(static=True)
    noun: ClassVar[str]
    is_uneven: ClassVar[bool] = False
    suits_float32: ClassVar[bool] = False

    @abc.abstractmethod
    def operator(self, coils: Complex[Array, "C *shape"]) -> SenseOperator:
        """E and W with these coils."""

    @abc.abstractmethod
    def image_energy(
        self, power: Float[Array, "Q *layout"], signal_power: Float[Array, " Q"]
    ) -> Float[Array, ""]:
        """About Σ|coil·M0|², from the `power` of the samples and that of the signal for M0 = 1."""

    @abc.abstractmethod
    def gridded(self) -> Float[np.ndarray, "Q N1 N2"]:
        """The weights at their nearest lines of the plane: for pictures and rough measures."""

    @abc.abstractmethod
    def radius(self) -> Float[np.ndarray, "Q *layout"]:
        """How far each sample is from the centre of k-space, whose edge is at ½."""

    def check(self, contrasts: int, shape: tuple[int, ...] | None = None) -> None:
        """Refuse a sampling that is not for so many contrasts, or for images of this shape."""
        if len(self.weights) != contrasts or self.shape != (shape or self.shape):
            raise InputError(
                f"The {self.noun} is for {len(self.weights)} contrasts on {shape_text(self.shape)}, but "
                f"there are {contrasts} on {shape_text(shape or self.shape)}. Make it for this sequence "
                "and matrix."
            )

    @property
    def layout(self) -> tuple[int, ...]:
        return self.weights.shape[1:]

    @property
    def readouts(self) -> Float[np.ndarray, " Q"]:
        """How many readouts each contrast takes in the whole scan. A mask's weight counts as that many."""
        return self._summed_weights()

    @property
    def density(self) -> Float[np.ndarray, " Q"]:
        """Each contrast's summed weights per voxel, without the zeros."""
        return self._summed_weights() / math.prod(self.shape)

    @property
    def filled_density(self) -> Float[np.ndarray, " Q"]:
        """`density` with the zeros, each of which has its contrast's mean weight."""
        return self.density if self.filled is None else self.density * self.filled.size / (~self.filled).sum()

    @property
    def acceleration(self) -> Float[np.ndarray, ""]:
        """R."""
        return 1 / self.density.mean()

    @property
    def relative_variance(self) -> Float[np.ndarray, ""]:
        """An image's variance over that of full sampling, without aliasing. For a plain mask it is R."""
        # Zero-filling lowers the noise by the share that is acquired, and so does the density inside that
        # share.
        return (1 if self.filled is None else (~self.filled).mean() ** 2) / self.density.mean()

    def period(self) -> tuple[int, ...]:
        """The smallest tile t with which it repeats, on the host. Only voxels N/t apart then alias."""
        return self.shape

    def repeats_with(self, tile: tuple[int, ...]) -> Bool[np.ndarray, ""]:
        """Whether this tile, which divides the shape, is a period."""
        return np.array(tile == self.shape)

    def calibration_planes(self) -> Bool[np.ndarray, "_ N1 N2"]:
        """The lines of each image that coil maps could come from, on the host."""
        return self.gridded() > 0

    def beyond_reach(self) -> Filled:
        """The part of k-space that a scanner would fill with zeros, on the host."""
        return self.filled

    def density_compensated(self) -> Self | None:
        """With lower weights where k-space is sampled far more densely than on average; None if it is not."""
        return None

    def with_zeros_as_samples(self) -> Self | None:
        """Without zero-filling, and with samples in its place; None if this kind cannot have those."""
        return self if self.filled is None else None

    def with_filled(self, filled: Filled) -> Self:
        return dataclasses.replace(self, filled=filled)

    def scaled(self, factors: Float[ArrayLike, " Q"]) -> Self:
        """With each contrast's weights multiplied."""
        return dataclasses.replace(self, weights=(self.weights.T * factors).T)

    def _summed_weights(self) -> Float[np.ndarray, " Q"]:
        xp = namespace(self.weights)
        return xp.asarray(self.weights).reshape(len(self.weights), -1).sum(1)


def pooled_energy(power: Float[Array, "N1 N2"], signal_power: Float[Array, "N1 N2"]) -> Float[Array, ""]:
    """`Sampling.image_energy`, from sums over all contrasts at each line of the plane.

    Taken line by line, a densely sampled centre does not count too much.
    """
    is_seen = signal_power > 0
    # Lines that are never sampled hold anything from nothing to an even share: take the middle.
    coverage = jnp.sqrt(jnp.maximum(jnp.mean(is_seen), 1 / is_seen.size))
    return jnp.sum(jnp.where(is_seen, power / jnp.where(is_seen, signal_power, 1), 0)) / coverage


def over_sigma(kspace: Kspace, layout: tuple[int, ...], sigma: ArrayLike) -> Complex[Array, "Q C *layout"]:
    """Whole k-space in units of the noise."""
    return (kspace.zero_filled(layout) if isinstance(kspace, Lines) else jnp.asarray(kspace)) / sigma


def weighted_noise(
    weights: Float[Array, "*layout"], channels: int, key: PRNGKeyArray
) -> Complex[Array, "C *layout"]:
    """W·noise for one contrast, from random signs. A sample of weight w has a variance of 1/w."""
    is_taken = weights > 0
    sd = jnp.where(is_taken, jnp.sqrt(jnp.where(is_taken, weights, 1)), 0)
    return jax.lax.complex(*(sd * random_signs(key, (2, channels, *weights.shape))))


def usable(
    kspace: Complex[Array, "Q C *layout"], weights: Float[Array, "Q *layout"]
) -> Complex[Array, "Q C *layout"]:
    """Without a NaN where nothing is sampled. Other values stay, as the gradient by a weight needs them."""
    return jnp.where((weights[:, None] > 0) | jnp.isfinite(kspace), kspace, 0)
