"""The Fisher matrix of one set of coupled voxels, built without the Jacobian of k-space."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..encoding import PLANE
from ..models.linearisation import Linearisation

# Voxels per run of columns. One run's intermediate product then stays in the L2 cache.
_RUN = 96


def point_spread(mask: Float[Array, "Q N1 N2"], tile: tuple[int, int]) -> Complex[Array, "t1 t2 Q"]:
    """The PSF at the offsets where a mask that repeats with `tile` couples voxels."""
    return jnp.moveaxis(jnp.fft.ifft2(jnp.fft.ifftshift(mask, PLANE)[:, : tile[0], : tile[1]]), 0, -1)


def upper_fisher(
    local: Linearisation,
    coils: Complex[Array, "N C"],
    psf: Complex[Array, "t1 t2 Q"],
    scale: Float[Array, "N P"],
    added: Float[Array, "P P"],
) -> Float[Array, "N*P N*P"]:
    """S·(Fisher + `added` in every voxel's block)·S for S = diag(scale). Only the upper triangle is valid.

    `coils` are divided by σ. Entry ((x, p), (y, r)) is Re{K(x, y) · Σ_q conj(D_qp(x)) · psf_q(x - y) ·
    D_qr(y)} with K(x, y) = Σ_c conj(C_c(x)) · C_c(y).
    """
    rows, columns, contrasts = psf.shape
    voxels, count = scale.shape
    # A run is some whole lines of the grid, so that its PSF values are one window of a table.
    lines = -(-rows // -(-rows // max(1, _RUN // columns)))
    width = lines * columns
    starts = np.minimum(np.arange(0, voxels, width), voxels - width)
    jobs = np.array([(x, start) for start in starts for x in range(start + width)], np.int32)
    curve, curves, factors = local.curve_of, local.curves, local.factors() * scale
    is_real = not jnp.iscomplexobj(curves)
    # psf(x - y) is the conjugate of psf(y - x), as the mask is real.
    table = jnp.tile(jnp.stack([psf.real, -psf.imag], axis=2), (2, 2, 1, 1))
    parts = curves[:, None] if is_real else jnp.stack([curves.real, curves.imag], axis=1)
    turned = jnp.stack([-curves.imag, curves.real], axis=1)
    coupling = coils.conj() @ coils.T

    @jax.checkpoint
    def entries(x: Array, start: Array) -> Array:
        def run(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, width)

        def on_grid(array: Array) -> Array:
            return run(array).reshape(lines, columns, *array.shape[1:])

        y = start + jnp.arange(width, dtype=start.dtype)
        corner = jnp.stack([(start // columns - x // columns) % rows, columns - x % columns, 0 * x, 0 * x])
        near = jax.lax.dynamic_slice(table, corner, (lines, columns, 2, contrasts))[:, :, :, None]
        # Real arithmetic throughout: XLA's complex matrix products are several times slower.
        if is_real:
            sums = (curves[x] @ (near * on_grid(parts)).reshape(-1, contrasts).T).reshape(
                count - 1, width, 2, -1
            )
            pairs = jax.lax.complex(sums[:, :, 0], sums[:, :, 1])
        else:
            products = near[:, :, :1] * on_grid(parts) + near[:, :, 1:] * on_grid(turned)
            sums = parts[x].reshape(-1, contrasts) @ products.reshape(-1, contrasts).T
            sums = sums.reshape(2, count - 1, width, 2, -1)
            pairs = jax.lax.complex(sums[0, :, :, 0] + sums[1, :, :, 1], sums[0, :, :, 1] - sums[1, :, :, 0])
        right = run(coupling[x])[:, None] * run(factors)
        block = (factors[x].conj()[:, None, None] * pairs[curve][:, :, curve] * right).real
        own = (scale[x][:, None] * added * scale[x])[:, None] * (y == x)[:, None]
        return (block + own).reshape(count, width * count)

    def write(matrix: Array, job: Any) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice(matrix, entries(job[0], job[1]), job * count), None

    return jax.lax.scan(write, jnp.zeros((voxels * count,) * 2, scale.dtype), jobs)[0]


def symmetric(upper: Float[Array, "L L"]) -> Float[Array, "L L"]:
    return jnp.triu(upper) + jnp.triu(upper, 1).T
