"""The Fisher matrix of one set of coupled voxels, built without the Jacobian of k-space.

With D the derivatives of each voxel's signal, psf the point-spread function and C the coils over σ, the entry
for parameter p of voxel x and parameter r of voxel y is

    Re{ K(x, y) · Σ_q conj(D_qp(x))·psf_q(x − y)·D_qr(y) },    K(x, y) = Σ_c conj(C_c(x))·C_c(y).

The matrix is filled piece by piece. A piece is one voxel x against a run of voxels y, and its sum over q is
one small matrix product. A user's encoding has no psf, and each contrast's whole matrix takes its place.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..linalg.batching import map_small
from ..linalg.loops import scan
from ..models.linearisation import Linearisation
from ..sampling.base import Coupling

# Voxels per run. One piece's intermediate product then stays in the L2 cache.
_RUN_VOXELS = 96
# Loops that do not depend on each other can run on separate cores, but each is compiled on its own.
_LOOPS = 2


def upper_fisher(
    local: Linearisation,
    coils: Complex[Array, "N C"],
    coupling: Coupling,
    scale: Float[Array, "N P"],
    added: Float[Array, "N P P"],
) -> Float[Array, "N*P N*P"]:
    """The upper triangle of S·(Fisher + `added` in each voxel's own block)·S, for S = diag(scale)."""
    if not callable(coupling):
        return _from_point_spread(local, coils, coupling, scale, added)
    derivatives = local.curves[:, local.curve_of] * local.factors()[:, :, None]
    coil_overlap, voxels = coils.conj() @ coils.T, np.arange(len(coils))

    @jax.checkpoint
    def add_contrast(matrix: Array, contrast: tuple[Array, Array]) -> tuple[Array, None]:
        index, own = contrast
        return matrix + (
            own.conj()[:, :, None, None] * (coil_overlap * coupling(index))[:, None, :, None] * own
        ).real, None

    own_blocks = jnp.zeros((*scale.shape, *scale.shape), scale.dtype).at[voxels, :, voxels].set(added)
    matrix = scan(
        add_contrast, own_blocks, (jnp.arange(derivatives.shape[2]), jnp.moveaxis(derivatives, 2, 0))
    )[0]
    return scale.reshape(-1, 1) * matrix.reshape(scale.size, -1) * scale.ravel()


def _from_point_spread(
    local: Linearisation,
    coils: Complex[Array, "N C"],
    psf: Complex[Array, "2*t1 2*t2 Q"],
    scale: Float[Array, "N P"],
    added: Float[Array, "N P P"],
) -> Float[Array, "N*P N*P"]:
    rows, columns, contrasts = psf.shape[0] // 2, psf.shape[1] // 2, psf.shape[2]
    voxels, count = scale.shape
    # A run is some whole rows of the grid, so that its PSF values are one window of a table.
    runs = -(-rows // max(1, _RUN_VOXELS // columns))
    run_rows = -(-rows // runs)
    run_length = run_rows * columns
    run_starts = np.minimum(np.arange(0, voxels, run_length), voxels - run_length)
    pieces = np.array([(x, start) for start in run_starts for x in range(start + run_length)], np.int32)

    # XLA's complex matrix products are several times slower than real ones, so the real and imaginary parts
    # are kept side by side. psf(x − y) is the conjugate of psf(y − x).
    psf_table = jnp.stack([psf.real, -psf.imag], axis=2)
    curves, is_real = local.curves, not jnp.iscomplexobj(local.curves)
    curve_parts = curves[:, None] if is_real else jnp.stack([curves.real, curves.imag], axis=1)
    i_times_curve_parts = jnp.stack([-curves.imag, curves.real], axis=1)
    factors, coil_overlap = local.factors() * scale, coils.conj() @ coils.T

    def of_run(array: Array, start: Int[Array, ""]) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, run_length)

    def curve_products(x: Int[Array, ""], start: Int[Array, ""]) -> Complex[Array, "P-1 run P-1"]:
        """Σ_q conj(curve(x))·psf(x − y)·curve(y), for all pairs of curves."""

        def on_grid(array: Array) -> Array:
            return of_run(array, start).reshape(run_rows, columns, *array.shape[1:])

        corner = jnp.stack([rows + start // columns - x // columns, columns - x % columns, 0 * x, 0 * x])
        window = jax.lax.dynamic_slice(psf_table, corner, (run_rows, columns, 2, contrasts))[:, :, :, None]
        if is_real:
            blurred = window * on_grid(curve_parts)
            sums = (curves[x] @ blurred.reshape(-1, contrasts).T).reshape(count - 1, run_length, 2, -1)
            return jax.lax.complex(sums[:, :, 0], sums[:, :, 1])
        blurred = window[:, :, :1] * on_grid(curve_parts) + window[:, :, 1:] * on_grid(i_times_curve_parts)
        sums = curve_parts[x].reshape(-1, contrasts) @ blurred.reshape(-1, contrasts).T
        with_real, with_imaginary = sums.reshape(2, count - 1, run_length, 2, -1)
        return jax.lax.complex(
            with_real[:, :, 0] + with_imaginary[:, :, 1], with_real[:, :, 1] - with_imaginary[:, :, 0]
        )

    # A gradient recomputes each piece, rather than store them all.
    @jax.checkpoint
    def piece(x: Int[Array, ""], start: Int[Array, ""]) -> Float[Array, "P run*P"]:
        products = curve_products(x, start)[local.curve_of][:, :, local.curve_of]
        of_y = of_run(coil_overlap[x], start)[:, None] * of_run(factors, start)
        fisher = (factors[x].conj()[:, None, None] * products * of_y).real
        is_x = start + jnp.arange(run_length, dtype=start.dtype) == x
        own_block = (scale[x][:, None] * added[x] * scale[x])[:, None] * is_x[:, None]
        return (fisher + own_block).reshape(count, run_length * count)

    def built(places: Int[Array, "n 2"]) -> Float[Array, "n P run*P"]:
        return map_small(lambda place: piece(*place), places, 64 * run_length * count * contrasts)

    parts = np.array_split(pieces, min(len(run_starts), _LOOPS))
    # Where each voxel's piece of each run is. Below the diagonal any piece will do.
    run_ends = run_starts + run_length
    piece_of = np.cumsum(run_ends) - run_ends + np.minimum(np.arange(voxels)[:, None], run_ends - 1)
    by_run = jnp.concatenate([built(jnp.asarray(part)) for part in parts])[piece_of]
    matrix = by_run.swapaxes(1, 2).reshape(voxels * count, -1)
    if voxels % run_length == 0:
        return matrix
    # The last run overlaps the one before it.
    return jnp.hstack([matrix[:, : run_starts[-1] * count], matrix[:, -run_length * count :]])
