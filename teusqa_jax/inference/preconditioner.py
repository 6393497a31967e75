"""A cheap stand-in for the inverse of A = Fisher + Γ⁻¹, with which conjugate gradients need fewer steps.

A is nearly diagonal in two ways. By voxel, its blocks hold the tissue, the coils and the parameters' units.
By spatial frequency, they hold how densely the pattern samples each part of k-space. So the unknowns are
first scaled to give each voxel's block a unit matrix. Of the scaled A, the blocks by frequency are inverted.
Those make the convolution that is nearest to it (Chan, SIAM J. Sci. Stat. Comput. 1988, doi:10.1137/0909051).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..linalg.voxelwise import (
    block_cholesky,
    block_inverse,
    block_product,
    in_single_precision,
    squared_magnitude,
)
from ..models.layout import M0_IMAGINARY, M0_REAL
from .fisher_operator import FisherOperator

# The set-up's cost grows with the square of this many temporal directions, and more save hardly a step.
_RANK = 4
# A frequency that nothing samples must not be amplified without bound.
_RIDGE = 1e-2
# Below this share of M0's RMS, a voxel's own phase may be that of noise.
_WEAK = 0.2


class Preconditioner(eqx.Module):
    """It acts on gradients by theta, (P, N), in single precision.

    Attributes:
        axes: A change of theta is axes·z, where z are the scaled unknowns.
        gain: The inverse of the scaled A's block at each frequency.
    """

    axes: Float[Array, "P P N"]
    gain: Complex[Array, "P P N1 N2"]

    @classmethod
    def of(cls, fisher: FisherOperator, blocks: Float[Array, "P P N"]) -> "Preconditioner | None":
        """For A with these voxel blocks; None if the sampling is no convolution."""
        axes = block_inverse(block_cholesky(blocks)).swapaxes(0, 1)
        # The first two axes change M0 alone. Turned to its phase, they mean the same in every voxel.
        phase = _smooth_phase(fisher.m0, fisher.shape)
        real, imaginary = axes[:, M0_REAL], axes[:, M0_IMAGINARY]
        axes = axes.at[:, M0_REAL].set(phase.real * real + phase.imag * imaginary)
        axes = in_single_precision(axes.at[:, M0_IMAGINARY].set(phase.real * imaginary - phase.imag * real))

        coupling = fisher.normal.mean_coupling(jax.vmap(fisher.to_images, 1)(axes)[:, :_RANK])
        if coupling is None:
            return None
        # Each voxel's coupling to itself is known in full, with the prior and all temporal directions.
        coupling = coupling.real.at[:, :, 0, 0].set((1 + _RIDGE) * jnp.eye(len(blocks), dtype=axes.dtype))
        spectrum = jnp.fft.fft2(coupling)
        return cls(axes, block_inverse(spectrum.reshape(blocks.shape)).reshape(spectrum.shape))

    def __call__(self, gradient: Float[Array, "P N"]) -> Float[Array, "P N"]:
        scaled = block_product(self.axes.swapaxes(0, 1), gradient).reshape(self.gain.shape[1:])
        filtered = jnp.fft.ifft2(block_product(self.gain, jnp.fft.fft2(scaled))).real
        return block_product(self.axes, filtered.reshape(gradient.shape))


def _smooth_phase(m0: Complex[Array, " N"], shape: tuple[int, ...]) -> Complex[Array, " N"]:
    """That of M0, carried on into the air. A random phase there would leave A far from any convolution."""
    cycles = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij")
    spectrum = jnp.fft.fftn(m0.reshape(shape)) / (1 + np.sum(np.square(cycles), 0, np.float32))
    power = squared_magnitude(m0)
    smooth = jnp.where(power > _WEAK**2 * jnp.mean(power), m0, jnp.fft.ifftn(spectrum).ravel())
    return jnp.exp(1j * jnp.angle(smooth))
