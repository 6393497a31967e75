"""The normal operator on a few temporal directions, so that FFTs run on K ≪ Q images.

Each contrast is first scaled by the root of its sampling density. All contrasts then weigh the same in
a voxel's own information, and what the basis misses of it is positive semi-definite.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from .models.linearisation import Linearisation, m0_of
from .solvers import block_product, times, total

_BASIS_VOXELS = 1024


def lowered(array: Array) -> Array:
    """In single precision, which is ample for an iteration that stops at 1e-4 or above."""
    return array.astype(jnp.complex64 if jnp.iscomplexobj(array) else jnp.float32)


def principal_directions(curves: Inexact[Array, "M Q"]) -> tuple[Float[Array, " Q"], Inexact[Array, "Q Q"]]:
    """Each direction's share of the curves' energy, and the directions as columns, strongest first."""
    energy, directions = jnp.linalg.eigh(curves.T @ curves.conj())
    energy = jnp.maximum(energy[::-1], 0)
    return energy / jnp.maximum(jnp.sum(energy), jnp.finfo(energy.dtype).tiny), directions[:, ::-1]


def normalised(curves: Inexact[Array, "... Q"]) -> Inexact[Array, "... Q"]:
    power = jnp.sum((curves * curves.conj()).real, -1, keepdims=True)
    return curves * jax.lax.rsqrt(jnp.where(power > 0, power, 1))


def derivative_directions(
    curves: Inexact[Array, "N B Q"], density: Float[Array, " Q"]
) -> tuple[Array, Array]:
    """`principal_directions` of the derivatives of a sample of voxels."""
    # Steps of the golden ratio meet no period of the image.
    count = min(len(curves), _BASIS_VOXELS)
    chosen = (jnp.arange(count) * 0.6180339887 % 1 * len(curves)).astype(int)
    sample = curves if count == len(curves) else curves[chosen]
    return principal_directions(normalised(sample * jnp.sqrt(density)).reshape(-1, len(density)))


class SubspaceEncoding(eqx.Module):
    """EᴴWE for images that are combinations of `basis`, with N = N1·N2 voxels in any cyclic shift."""

    coils: Complex[Array, "C N1 N2"]
    kernel: Inexact[Array, "K K N1 N2"]

    def __init__(self, basis: Inexact[Array, "Q K"], coils: Array, weights: Float[Array, "Q N1 N2"]) -> None:
        """`weights` is the mask in FFT order."""
        density = jnp.mean(weights, (1, 2), keepdims=True)
        relative = lowered(weights / jnp.where(density > 0, density, 1))
        pairs = lowered(basis.conj()[:, :, None] * basis[:, None])
        self.coils, self.kernel = lowered(coils), jnp.tensordot(pairs, relative, (0, 0))

    def gather(self, kspace_of: Any, per_coil: Any) -> Complex[Array, "K N"]:
        """Σ_c conj(coil)·ifft2(kspace_of(coil, per_coil[c])), one coil at a time to stay in the cache."""

        def add(images: Array, item: tuple[Array, Any]) -> tuple[Array, None]:
            return images + item[0].conj() * jnp.fft.ifft2(kspace_of(*item)), None

        zero = jnp.zeros(self.kernel.shape[1:], self.coils.dtype)
        return jax.lax.scan(add, zero, (self.coils, per_coil))[0].reshape(len(zero), -1)

    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        planes = images.reshape(self.kernel.shape[1:])
        return self.gather(lambda coil, _: block_product(self.kernel, jnp.fft.fft2(coil * planes)), None)


class SubspaceInformation(eqx.Module):
    """The Fisher matrix as an operator on (P, N) arrays, with the derivatives projected on a basis.

    Attributes:
        blocks: Its own P×P diagonal blocks, in the caller's precision.
    """

    encoding: SubspaceEncoding
    curves: Inexact[Array, "P-1 K N"]
    m0: Complex[Array, " N"]
    blocks: Float[Array, "P P N"]

    def __init__(self, local: Linearisation, basis: Array, coils: Array, weights: Array) -> None:
        """`coils` are divided by σ, and `weights` is the mask in FFT order."""
        projected = local.curves @ (basis.conj() * jnp.sqrt(jnp.mean(weights, (1, 2)))[:, None])
        blocks = Linearisation(projected, local.m0).information(sensitivity(coils)[:, None])
        self.encoding = SubspaceEncoding(basis, coils, weights)
        self.curves, self.m0 = lowered(jnp.moveaxis(projected, 0, -1)), lowered(local.m0)
        self.blocks = jnp.moveaxis(blocks, 0, -1)

    def push(self, step: Float[Array, "P N"]) -> Complex[Array, "K N"]:
        weights = [m0_of(step[:2].T), *(times(row, self.m0) for row in step[2:])]
        return total(times(curve, weight) for curve, weight in zip(self.curves, weights, strict=True))

    def pull(self, images: Complex[Array, "K N"]) -> Float[Array, "P N"]:
        weights = block_product(self.curves.conj(), images)
        return jnp.concatenate([weights[:1].real, weights[:1].imag, (self.m0.conj() * weights[1:]).real])

    def __call__(self, step: Float[Array, "P N"]) -> Float[Array, "P N"]:
        return self.pull(self.encoding(self.push(step)))


def sensitivity(coils: Complex[Array, "C N1 N2"]) -> Float[Array, " N"]:
    return jnp.sum((coils * coils.conj()).real, 0).ravel()
