"""The negative log posterior of one slice, and its exact gradient.

Everything is held in FFT order and divided by σ, so the iterations shift and scale nothing.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..batching import batch_size
from ..encoding import PLANE
from ..models.base import SignalModel, wrap
from ..models.linearisation import Linearisation, linearise
from ..prior import Prior
from ..solvers import total
from ..subspace import sensitivity


class Point(eqx.Module):
    """The objective at one theta."""

    theta: Float[Array, "N P"]
    local: Linearisation
    residual: Complex[Array, "N Q"]
    """EᴴW(E·images - data): the gradient of the data term with respect to the images."""
    cost: Float[Array, ""]
    gradient: Float[Array, "N P"]
    blocks: Float[Array, "P P N"]
    """The diagonal blocks of Fisher + Γ⁻¹."""


class Objective(eqx.Module):
    model: SignalModel
    data: Complex[Array, "Q C N1 N2"]
    coils: Complex[Array, "C N1 N2"]
    weights: Float[Array, "Q N1 N2"]
    prior: Prior
    precision: Float[Array, "P P"]

    def __init__(
        self, model: SignalModel, kspace: Array, coils: Array, mask: Array, sigma: Array, prior: Prior
    ) -> None:
        self.model, self.prior, self.precision = model, prior, prior.precision()
        # The data take the √N of the orthonormal transform, so that the plain FFT serves.
        scale = jnp.sqrt(mask[0].size) / sigma
        self.data = jnp.fft.ifftshift(jnp.where(mask[:, None] > 0, kspace * scale, 0), PLANE)
        self.coils, self.weights = jnp.fft.ifftshift(coils / sigma, PLANE), jnp.fft.ifftshift(mask, PLANE)

    @property
    def density(self) -> Float[Array, " Q"]:
        return jnp.mean(self.weights, PLANE)

    def misfit(self, images: Complex[Array, "N Q"]) -> tuple[Float[Array, ""], Complex[Array, "N Q"]]:
        """The data term and its gradient with respect to the images."""
        contrasts, _, *plane = self.data.shape
        fitting = batch_size(3 * self.data[0].nbytes, contrasts)
        size = next(size for size in range(fitting, 0, -1) if contrasts % size == 0)

        def some_contrasts(arrays: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            images, data, weights = arrays
            error = jnp.fft.fft2(images[:, None] * self.coils) - data
            weighted = weights[:, None] * error
            back = jnp.fft.ifft2(weighted)
            return jnp.vdot(error, weighted).real, total(
                c.conj() * back[:, i] for i, c in enumerate(self.coils)
            )

        arrays = images.T.reshape(contrasts, *plane), self.data, self.weights
        squares, back = jax.lax.map(some_contrasts, tuple(a.reshape(-1, size, *a.shape[1:]) for a in arrays))
        return jnp.sum(squares) / (2 * len(images)), back.reshape(contrasts, -1).T

    def voxel_blocks(self, local: Linearisation) -> Float[Array, "N P P"]:
        return local.information(self.density[None]) * sensitivity(self.coils)[:, None, None] + self.precision

    def at(self, theta: Float[Array, "N P"]) -> Point:
        local = linearise(self.model, theta)
        misfit, residual = self.misfit(local.m0[:, None] * local.curves[:, 0])
        deviation = wrap(self.model, theta, self.prior.mean) - self.prior.mean
        pull = deviation @ self.precision
        blocks = self.voxel_blocks(local)
        cost = misfit + jnp.sum(deviation * pull) / 2
        return Point(theta, local, residual, cost, local.pull(residual) + pull, jnp.moveaxis(blocks, 0, -1))
