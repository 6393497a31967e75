"""What aliasing costs, as a sum over pairs of samples.

Write the posterior's precision as A = B + E, with B the voxel blocks and E their coupling, which is linear in
the mask. To second order a voxel's covariance grows by B⁻¹·E·B⁻¹·Eᵀ·B⁻¹, so the loss of ln η is
Σ V[q, q', k − k'] over all pairs of samples. Moving one sample then changes the loss by a table look-up, and
a search can afford a million moves.

Terms that depend on the phase of M0 and of the coils are left out: that phase is not known before a scan.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..models.base import SignalModel
from ..models.layout import TISSUE
from ..models.linearisation import linearise
from ..numerics.batching import compiled
from ..numerics.voxelwise import in_single_precision, squared_magnitude
from ..prediction.unaliased import unaliased_covariance
from ..scan.scan import Scan
from ..scan.voxel_prior import VoxelPrior
from .goal import Exponents
from .voxel_sample import Voxels, sample_roi, voxels_at

# V[q', Δk1, Δk2, q].
Energy = Float[Array, "Q t1 t2 Q"]
# Enough that the search cannot fit the sample rather than the ROI.
_VOXELS = 1024


def pair_energy(
    scan: Scan,
    tile: tuple[int, int],
    density: np.ndarray,
    exponents: Exponents,
    generator: np.random.Generator,
) -> Energy:
    """V for a tile, from voxels all over the full-size ROI and from all that the tile folds onto them."""
    offsets = np.rint(np.indices(tile).reshape(2, -1).T * np.array(scan.plane) / tile).astype(int)
    positions = np.tile(sample_roi(scan, _VOXELS, generator), (len(offsets), 1, 1))
    positions[..., 1:] = (positions[..., 1:] - offsets[:, None]) % scan.plane
    per_offset = _losses_by_offset(scan.model, voxels_at(scan, positions), density, exponents)
    # The point-spread function is the mask's transform, so a loss by offset becomes one by distance in
    # k-space.
    by_distance = np.fft.ifft2(np.asarray(per_offset).reshape(*tile, len(density), -1), axes=(0, 1)).real
    return jnp.asarray(by_distance.transpose(3, 0, 1, 2) / len(offsets), jnp.float32)


@compiled
def _losses_by_offset(
    model: SignalModel, voxels: Voxels, density: Float[Array, " Q"], exponents: Float[Array, " P"]
) -> Complex[Array, "offsets Q Q"]:
    """`voxels` are (offsets, X): first those of the ROI, then at each offset those that fold onto them."""
    by_offset = voxels.theta, voxels.coils, VoxelPrior.of(voxels.prior, voxels.theta.shape[:-1])

    def derivatives_and_covariance(theta: Array, coils: Array, prior: VoxelPrior) -> tuple[Array, Array]:
        local = linearise(model, theta)
        sensitivity = jnp.sum(squared_magnitude(coils), 1, keepdims=True)
        derivatives = local.factors()[:, :, None] * local.curves[:, local.curve_of]
        return derivatives, unaliased_covariance(local, sensitivity * density, prior)

    derivatives, covariance = derivatives_and_covariance(*jax.tree.map(lambda array: array[0], by_offset))
    sd = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    # The slope of Σ exponent·ln(mean SD²) in each voxel's variance.
    slope = exponents / (sd * jnp.sum(sd, 0))
    # How an error in each contrast of an ROI voxel shows in the goal.
    harm = (jnp.sqrt(slope)[:, :, None] * (covariance @ derivatives.conj()))[:, TISSUE]

    def at_offset(partner: tuple[Array, Array, VoxelPrior]) -> Array:
        derivatives, covariance = derivatives_and_covariance(*partner)
        uncertain_signal = jnp.linalg.cholesky(covariance).swapaxes(1, 2) @ derivatives
        coil_overlap = jnp.abs(jnp.sum(voxels.coils[0].conj() * partner[1], 1))
        paths = coil_overlap[:, None, None, None] * harm[:, :, None] * uncertain_signal[:, None]
        paths = in_single_precision(paths).reshape(-1, len(density))
        # ½·pathsᵀ·conj(paths), in real arithmetic, which XLA does several times faster.
        cross = paths.imag.T @ paths.real
        return jax.lax.complex(paths.real.T @ paths.real + paths.imag.T @ paths.imag, cross - cross.T) / 2

    # A voxel does not alias onto itself.
    return jax.lax.map(at_offset, by_offset).at[0].set(0)


def tile_loss(energy: Energy, contrast_of: Int[np.ndarray, " S"], cell_of: Int[np.ndarray, " S"]) -> float:
    """The predicted loss of ln η to aliasing, for a tile with these S samples."""
    _, t1, t2, _ = energy.shape
    rows_apart = (cell_of[:, None] // t2 - cell_of // t2) % t1
    columns_apart = (cell_of[:, None] - cell_of) % t2
    return float(np.asarray(energy)[contrast_of, rows_apart, columns_apart, contrast_of[:, None]].sum())
