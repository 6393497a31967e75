"""What aliasing costs, as a sum over pairs of samples.

Write the posterior's precision as A = B + E, with B the voxel blocks and E their coupling, which is linear in
the mask. To second order a voxel's covariance grows by B⁻¹·E·B⁻¹·Eᵀ·B⁻¹, so the loss of ln η is
Σ V[q, q', k − k'] over all pairs of samples. Moving one sample then changes the loss by a table look-up, and
a search can weigh millions of moves.

A pipeline has each voxel's K coefficients as its unknowns. Its maps then suffer from another voxel's error
along any of those directions, and not only along the model's derivatives.

Terms that depend on the phase of M0 and of the coils are left out: that phase is not known before a scan.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..inference.unaliased import unaliased_covariance
from ..inference.voxel_prior import VoxelPrior
from ..linalg.voxelwise import block_cholesky, block_product, in_single_precision, multiply, squared_magnitude
from ..models.base import SignalModel
from ..models.layout import TISSUE
from ..models.linearisation import linearise
from ..runtime.executor import run_jobs
from ..runtime.programs import compiled
from ..workflows.scan.scan import Scan
from .goal import Exponents
from .voxel_sample import Voxels, sample_roi, voxels_at

# V[q', Δk1, Δk2, q].
Energy = Float[Array, "Q t1 t2 Q"]
# Enough that the search cannot fit the sample rather than the ROI.
_VOXELS = 1024
# One number for all tiles lets them share their compiled code.
_OFFSETS_AT_ONCE = 64


def pair_energy(
    scan: Scan,
    tile: tuple[int, int],
    density: np.ndarray,
    exponents: Exponents,
    generator: np.random.Generator,
    basis: Inexact[np.ndarray, "Q K"] | None = None,
) -> Energy:
    """V for a tile, from voxels all over the full-size ROI and from all that the tile folds onto them.

    Args:
        basis: That of a pipeline, if V is to be for that.
    """
    if basis is not None:
        scale = np.sqrt(density)[:, None]
        basis = np.linalg.qr(scale * basis)[0] / np.where(scale > 0, scale, np.inf)
    offsets = np.rint(np.indices(tile).reshape(2, -1).T * np.array(scan.plane) / tile).astype(int)
    in_roi = sample_roi(scan, _VOXELS, generator)
    own = voxels_at(scan, in_roi)

    def partners(offset: Int[np.ndarray, " 2"]) -> Voxels:
        return voxels_at(scan, np.column_stack([in_roi[:, 0], (in_roi[:, 1:] - offset) % scan.plane]))

    losses = run_jobs(
        _loss_at_offset,
        map(partners, offsets[1:]),
        scan.model,
        (own.coils, _harm(scan.model, own, density, exponents)),
        density,
        basis,
        count=_OFFSETS_AT_ONCE,
        item_bytes=16 * _VOXELS * len(density) * len(scan.model.names) ** 2,
    )
    # A voxel does not alias onto itself.
    per_offset = np.array([np.zeros((len(density),) * 2), *losses])
    # The point-spread function is the mask's transform, so a loss by offset becomes one by distance in
    # k-space.
    by_distance = np.fft.ifft2(per_offset.reshape(*tile, len(density), -1), axes=(0, 1)).real
    return jnp.asarray(by_distance.transpose(3, 0, 1, 2) / len(offsets), jnp.float32)


def _derivatives_and_covariance(
    model: SignalModel, voxels: Voxels, density: Float[Array, " Q"]
) -> tuple[Complex[Array, "P X Q"], Float[Array, "P P X"]]:
    local = linearise(model, jnp.asarray(voxels.theta))
    sensitivity = jnp.sum(squared_magnitude(jnp.asarray(voxels.coils)), 1, keepdims=True)
    prior = VoxelPrior.of(voxels.prior, voxels.theta.shape[:-1])
    covariance = unaliased_covariance(local, sensitivity * density, prior)
    derivatives = multiply(local.curves[:, local.curve_of], local.factors()[:, :, None])
    return derivatives.swapaxes(0, 1), jnp.moveaxis(covariance, 0, -1)


@compiled
def _harm(
    model: SignalModel, voxels: Voxels, density: Float[Array, " Q"], exponents: Float[Array, " P"]
) -> Complex[Array, "T X Q"]:
    """How an error in each contrast of each ROI voxel shows in the goal, through each tissue parameter."""
    derivatives, covariance = _derivatives_and_covariance(model, voxels, density)
    sd = jnp.sqrt(jnp.diagonal(covariance))
    # The slope of Σ exponent·ln(mean SD²) in each voxel's variance.
    slope = exponents / (sd * jnp.sum(sd, 0))
    errors = block_product(covariance[..., None], derivatives.conj())
    return in_single_precision(jnp.sqrt(slope).T[:, :, None] * errors)[TISSUE]


def _loss_at_offset(
    partners: Voxels,
    model: SignalModel,
    in_roi: tuple[Array, Array],
    density: Float[Array, " Q"],
    basis: Inexact[Array, "Q K"] | None,
) -> Complex[Array, "Q Q"]:
    """`partners` fold onto the voxels of the ROI, of which `in_roi` has the coils and the harm."""
    coils, harm = in_roi
    coil_overlap = jnp.abs(jnp.sum(coils.conj() * partners.coils, 1))
    if basis is None:
        derivatives, covariance = _derivatives_and_covariance(model, partners, density)
        root = block_cholesky(covariance).swapaxes(0, 1) * coil_overlap
        uncertain_signal = block_product(root[..., None], derivatives)
    else:
        # A coefficient has a real and an imaginary part.
        sensitivity = jnp.sum(squared_magnitude(jnp.asarray(partners.coils)), 1)
        sd = jnp.sqrt(2 / jnp.where(sensitivity > 0, sensitivity, jnp.inf))
        uncertain_signal = basis.T[:, None] * (sd * coil_overlap)[:, None]
    paths = (harm[:, None] * in_single_precision(uncertain_signal)).reshape(-1, len(density))
    # ½·pathsᵀ·conj(paths), in real arithmetic, which XLA does several times faster.
    cross = paths.imag.T @ paths.real
    return jax.lax.complex(paths.real.T @ paths.real + paths.imag.T @ paths.imag, cross - cross.T) / 2


def tile_loss(energy: Energy, contrast_of: Int[np.ndarray, " S"], cell_of: Int[np.ndarray, " S"]) -> float:
    """The predicted loss of ln η to aliasing, for a tile with these S samples."""
    _, t1, t2, _ = energy.shape
    rows_apart = (cell_of[:, None] // t2 - cell_of // t2) % t1
    columns_apart = (cell_of[:, None] - cell_of) % t2
    return float(np.asarray(energy)[contrast_of, rows_apart, columns_apart, contrast_of[:, None]].sum())
