"""A user's own way from an image to its samples. All that the solvers need is derived from that one map."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PRNGKeyArray, PyTree

from ..checks import is_traced, namespace, require_finite, shape_text
from ..errors import InputError
from ..linalg.batching import map_batched
from ..linalg.conjugate_gradients import dot
from ..linalg.loops import varying
from ..linalg.subspace import spread_indices
from ..linalg.voxelwise import in_single_precision, squared_magnitude
from .base import (
    Coupling,
    Kspace,
    NoiseSource,
    NormalOperator,
    Samples,
    Sampling,
    SenseOperator,
    over_sigma,
    usable,
    weighted_noise,
)

# The density is the mean gain of so many voxels.
_PROBED_VOXELS = 8


class Encoding(eqx.Module):
    """How one channel's image becomes samples. Subclass it where no mask or `Trajectory` will do.

    Simultaneous slices, wave encoding and 3D trajectories are each one such class. It states `weights`,
    `shape` and `sample`, and goes wherever a mask does in the array functions, `evaluate` and `monte_carlo`.
    Maps and coils keep their usual order, such as (slices, N1, N2, P) and (slices, C, N1, N2). K-space is (Q,
    C, …), with the weights' last axes. Any further first axis of the maps holds independent copies, as FE
    does for a mask. Results are differentiable in its array fields.

    Attributes:
        weights: (Q, …), laid out like one channel's samples. A sample's noise is σ/√weight, and 0 marks one
            that is not taken.
        shape: That of the voxels which are encoded together, such as (slices, N1, N2). It has two axes or
            more.
    """

    weights: Float[Array, "Q *layout"]
    shape: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def sample(self, image: Complex[Array, "*shape"], contrast: Int[Array, ""]) -> Complex[Array, "*layout"]:
        """The samples of one image, written in `jax.numpy`. It must be linear, as JAX derives its adjoint.

        Args:
            image: One contrast as one channel sees it, complex.
            contrast: Its index, as a traced integer.

        Returns:
            All samples, shaped like one contrast of `weights`, and not multiplied by those.
        """

    def readouts(self) -> Float[Array, " Q"]:
        """What the scan time counts.

        Returns:
            How many readouts each contrast takes. By default each sample is one, times its weight, as in a
            mask.
        """
        return self.weights.reshape(len(self.weights), -1).sum(1)


class PackedEncoding(eqx.Module):
    """An `Encoding` whose only leaves are its arrays, so that a compiled program can return it."""

    arrays: Encoding
    rest: Encoding = eqx.field(static=True)

    @property
    def whole(self) -> Encoding:
        return eqx.combine(self.arrays, self.rest)


class OwnSampling(Sampling):
    """An `Encoding`."""

    encoding: PackedEncoding
    noun = "encoding"

    def operator(self, coils: Complex[Array, "C *shape"]) -> "_OwnOperator":
        return _OwnOperator(coils, self.encoding, jnp.asarray(self.weights), jnp.asarray(self.density))

    def image_energy(
        self, power: Float[Array, "Q *layout"], signal_power: Float[Array, " Q"]
    ) -> Float[Array, ""]:
        expected = self.density @ signal_power
        return jnp.sum(jnp.where(self.weights > 0, self.weights * power, 0)) / jnp.where(
            expected > 0, expected, 1
        )

    def gridded(self) -> Float[np.ndarray, "Q N1 N2"]:
        raise own_encoding_refusal("Placing the samples in k-space")

    def radius(self) -> Float[np.ndarray, "Q *layout"]:
        raise own_encoding_refusal("Finding the outer k-space")

    def check(self, contrasts: int, shape: tuple[int, ...] | None = None) -> None:
        super().check(contrasts, shape)
        name = type(self.encoding.whole).__name__
        require_finite(f"{name}.weights", self.weights)
        if np.iscomplexobj(self.weights) or (
            not is_traced(self.weights) and np.asarray(self.weights).min() < 0
        ):
            raise InputError(
                f"{name} has negative or complex weights. Use 0 and 1, or weights of at least 0."
            )
        first, second = jnp.asarray(np.random.default_rng(0).normal(size=(2, *self.shape)), complex)
        samples = [
            self.encoding.whole.sample(image, jnp.asarray(contrasts - 1))
            for image in (first, second, first + 2j * second)
        ]
        if np.shape(samples[0]) != self.layout:
            raise InputError(
                f"{name}.sample returns {shape_text(np.shape(samples[0]))}, but each contrast's weights are "
                f"{shape_text(self.layout)}. Return one value for each weight."
            )
        if not is_traced(samples):
            of_first, of_second, of_both = map(np.asarray, samples)
            if not np.linalg.norm(of_first + 2j * of_second - of_both) <= 1e-4 * np.linalg.norm(of_both):
                raise InputError(
                    f"{name}.sample is not linear in the image, or not finite. It may scale, mix and "
                    "transform the voxels, but not add a constant, or take a magnitude or a conjugate."
                )

    @property
    def readouts(self) -> Float[np.ndarray, " Q"]:
        return namespace(self).asarray(self.encoding.whole.readouts(), float)

    @property
    def density(self) -> Float[np.ndarray, " Q"]:
        """The diagonal of EᴴWE without coils, from a few voxels. The solvers need only its rough size."""
        size = math.prod(self.shape)
        impulses = jax.nn.one_hot(spread_indices(_PROBED_VOXELS, size), size, dtype=self.weights.dtype) + 0j

        def of_contrast(contrast: tuple[Array, Array]) -> Array:
            index, weights = contrast
            samples = _sampled(self.encoding, impulses.reshape(-1, *self.shape), index)
            gain = jnp.sum(weights * squared_magnitude(samples)) / _PROBED_VOXELS
            # It may not be zero for a contrast that sees other voxels.
            return jnp.where(gain > 0, gain, jnp.mean(weights))

        return jax.lax.map(of_contrast, (jnp.arange(len(self.weights)), jnp.asarray(self.weights)))


def own_encoding_refusal(task: str) -> InputError:
    return InputError(
        f"{task} needs a mask or a trajectory. An Encoding of your own serves the array functions, and "
        "evaluate and monte_carlo at full size."
    )


def _sampled(
    encoding: PackedEncoding, images: Complex[Array, "C *shape"], contrast: Int[Array, ""]
) -> Complex[Array, "C *layout"]:
    return jax.vmap(lambda image: encoding.whole.sample(image, contrast))(images).astype(images.dtype)


def _backprojected(
    encoding: PackedEncoding, samples: Complex[Array, "C *layout"], contrast: Int[Array, ""]
) -> Complex[Array, "C *shape"]:
    """The adjoint of `_sampled`."""
    like = varying(jnp.zeros((len(samples), *encoding.whole.shape), samples.dtype))
    _, transpose = jax.vjp(lambda images: _sampled(encoding, images, contrast), like)
    return transpose(varying(samples.conj()))[0].conj()


class _OwnOperator(SenseOperator):
    """Every product transforms each contrast of each channel, since nothing more is known of the encoding."""

    encoding: PackedEncoding
    weights: Float[Array, "Q *layout"]
    mean_gain: Float[Array, " Q"]

    @property
    def density(self) -> Float[Array, " Q"]:
        return self.mean_gain

    def forward(self, images: Complex[Array, "Q *shape"]) -> Complex[Array, "Q C *layout"]:
        return jnp.where(self.weights[:, None] > 0, self._by_contrast(self._to_samples, images), 0)

    def adjoint(self, kspace: Complex[Array, "Q C *layout"]) -> Complex[Array, "Q *shape"]:
        return self._by_contrast(self._to_image, jnp.where(self.weights[:, None] > 0, kspace, 0))

    def from_kspace(self, kspace: Kspace, sigma: ArrayLike = 1.0) -> Samples:
        return usable(over_sigma(kspace, self.weights.shape[1:], sigma), self.weights)

    def misfit(
        self, images: Complex[Array, "Q *shape"], samples: Samples | None
    ) -> tuple[Float[Array, ""], Complex[Array, "Q *shape"]]:
        def of_contrast(
            index: Array, image: Array, weights: Array, measured: Array | None
        ) -> tuple[Array, Array]:
            error = self._to_samples(index, image) - (0 if measured is None else measured)
            return dot(error, weights * error), self._to_image(index, weights * error)

        squares, gradient = self._by_contrast(of_contrast, images, self.weights, samples)
        return jnp.sum(squares) / 2, gradient

    def power(self, images: Complex[Array, "Q *shape"]) -> Float[Array, ""]:
        def of_contrast(index: Array, image: Array, weights: Array) -> Array:
            return jnp.sum(weights * squared_magnitude(self._to_samples(index, image)))

        return jnp.sum(self._by_contrast(of_contrast, images, self.weights))

    def noise_images(self, key: PRNGKeyArray) -> Complex[Array, "Q *shape"]:
        def of_contrast(index: Array, weights: Array, key: PRNGKeyArray) -> Array:
            return self._to_image(index, weighted_noise(weights, len(self.coils), key))

        return self._by_contrast(of_contrast, self.weights, jax.random.split(key, len(self.weights)))

    def normal_operator(self, basis: Inexact[Array, "Q K"]) -> NormalOperator:
        scale = jax.lax.rsqrt(jnp.where(self.density > 0, self.density, 1))
        return in_single_precision(_OwnNormalOperator(self, basis * scale[:, None]))

    def coupling(self, tile: tuple[int, ...]) -> Coupling:
        assert tile == self.shape
        size = math.prod(self.shape)

        def matrix_of(contrast: Int[Array, ""]) -> Complex[Array, "N N"]:
            samples = _sampled(
                self.encoding, jnp.eye(size, dtype=self.coils.dtype).reshape(size, *self.shape), contrast
            )
            return (
                _backprojected(self.encoding, self.weights[contrast] * samples, contrast)
                .reshape(size, size)
                .T
            )

        return matrix_of

    def _to_image(
        self, contrast: Int[Array, ""], samples: Complex[Array, "C *layout"]
    ) -> Complex[Array, "*shape"]:
        return jnp.sum(self.coils.conj() * _backprojected(self.encoding, samples, contrast), 0)

    def _by_contrast(self, function: Callable[..., PyTree], *contrasts: PyTree) -> PyTree:
        """`function(index, *entries)` for as many contrasts at a time as fit."""
        item_bytes = 4 * (self.coils.nbytes + 2 * len(self.coils) * self.weights[0].nbytes)
        return map_batched(
            lambda one: function(*one), (jnp.arange(len(self.weights)), *contrasts), item_bytes
        )

    def _to_samples(
        self, contrast: Int[Array, ""], image: Complex[Array, "*shape"]
    ) -> Complex[Array, "C *layout"]:
        return _sampled(self.encoding, image * self.coils, contrast)


class _OwnNormalOperator(NormalOperator):
    """`basis` is divided by the root of each contrast's density."""

    whole: _OwnOperator
    basis: Inexact[Array, "Q K"]
    has_even_gain = False

    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        contrasts = (self.basis @ images).reshape(-1, *self.whole.shape)
        return self._on_basis(self.whole.misfit(contrasts, None)[1])

    def noise_source(self) -> NoiseSource:
        return lambda key: self._on_basis(self.whole.noise_images(key))

    def _on_basis(self, images: Complex[Array, "Q *shape"]) -> Complex[Array, "K N"]:
        return self.basis.conj().T @ images.reshape(len(images), -1)
