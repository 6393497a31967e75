"""What aliasing costs, as a sum over pairs of samples, and the search for a tile that costs least.

Write A = B + E, with B the voxel blocks and E their coupling, which is linear in the mask. To second order
a voxel's covariance grows by B⁻¹·E·B⁻¹·Eᵀ·B⁻¹, so the loss of η is Σ V[q, q', k - k'] over pairs of samples.
Moving one sample then changes the loss by a table look-up, and a search can afford a million moves.

Terms that depend on the phase of M0 and of the coils are left out: that phase is not known before a scan.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from ..batching import compiled
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..prediction.voxelwise import voxel_covariance
from ..prior import Prior
from ..scan import Scan
from ..subspace import lowered
from .goal import sample_roi, voxels_at

Energy = Float[Array, "Q t1 t2 Q"]
_VOXELS = 1024


def pair_energy(
    scan: Scan, tile: tuple[int, int], density: np.ndarray, powers: np.ndarray, generator: np.random.Generator
) -> Energy:
    """V[q', Δk1, Δk2, q], from voxels all over the full-size ROI and from all that the tile folds onto
    them."""
    offsets = np.rint(np.indices(tile).reshape(2, -1).T * np.array(scan.plane) / tile).astype(int)
    where = np.tile(sample_roi(scan, _VOXELS, generator), (len(offsets), 1, 1))
    where[..., 1:] = (where[..., 1:] - offsets[:, None]) % scan.plane
    return _pair_energy(scan.model, *voxels_at(scan, where), density, scan.prior, powers, tile)


@compiled
def _pair_energy(
    model: SignalModel,
    theta: Float[Array, "T X P"],
    coils: Complex[Array, "T X C"],
    density: Float[Array, " Q"],
    prior: Prior,
    powers: Float[Array, " P"],
    tile: tuple[int, int],
) -> Energy:
    def local(theta: Array, coils: Array) -> tuple[Array, Array]:
        linear = linearise(model, theta)
        gain = jnp.sum((coils * coils.conj()).real, 1, keepdims=True)
        derivatives = linear.factors()[:, :, None] * linear.curves[:, linear.curve_of]
        return derivatives, voxel_covariance(linear, gain * density, prior.precision())

    derivatives, covariance = local(theta[0], coils[0])
    sd = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    # The slope of Σ weight·ln(mean SD²) in each voxel's variance.
    slope = powers / (sd * jnp.sum(sd, 0))
    victim = (jnp.sqrt(slope)[:, :, None] * (covariance @ derivatives.conj()))[:, 2:]

    def at_offset(partner: tuple[Array, Array]) -> Array:
        derivatives, covariance = local(*partner)
        source = jnp.linalg.cholesky(covariance).swapaxes(1, 2) @ derivatives
        coupling = jnp.abs(jnp.sum(coils[0].conj() * partner[1], 1))
        paths = lowered(coupling[:, None, None, None] * victim[:, :, None] * source[:, None]).reshape(
            -1, len(density)
        )
        cross = paths.imag.T @ paths.real
        return jax.lax.complex(paths.real.T @ paths.real + paths.imag.T @ paths.imag, cross - cross.T) / 2

    per_offset = jax.lax.map(at_offset, (theta, coils)).at[0].set(0).reshape(*tile, len(density), -1)
    return jnp.transpose(jnp.fft.ifft2(per_offset, axes=(0, 1)).real, (3, 0, 1, 2)) / len(theta)


@compiled
def anneal(
    energy: Energy, owners: Int[Array, " S"], cells: Int[Array, " S"], key: PRNGKeyArray, sweeps: Array
) -> Array:
    """Move each sample, of contrast `owners`, among the tile's cells by heat-bath annealing. Returns the
    cells."""
    contrasts, t1, t2, _ = energy.shape
    doubled = jnp.tile(energy, (1, 2, 2, 1))

    def potential(q: Array, cell: Array) -> Array:
        corner = jnp.stack([q, t1 - cell // t2, t2 - cell % t2, 0 * q])
        return jax.lax.dynamic_slice(doubled, corner, (1, t1, t2, contrasts)).reshape(t1 * t2, contrasts)

    def total_field(cells: Array) -> Array:
        zero = jnp.zeros((t1 * t2, contrasts), energy.dtype)
        return jax.lax.fori_loop(0, len(cells), lambda s, field: field + potential(owners[s], cells[s]), zero)

    # How much a contrast's samples can gain or lose by moving sets the range of useful temperatures.
    stakes = jnp.std(total_field(cells), 0)
    hot, cold = 0.08 * jnp.max(stakes), 0.01 * jnp.median(stakes)

    def sweep(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        temperature = jnp.where(index < sweeps - 5, hot * (cold / hot) ** (index / sweeps), 0).astype(
            energy.dtype
        )
        draws = jax.random.uniform(jax.random.fold_in(key, index), owners.shape, energy.dtype)

        def move(s: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            cells, taken, field = state
            q, old = owners[s], cells[s]
            own = jnp.roll(energy[q, :, :, q], jnp.stack([old // t2, old % t2]), (0, 1)).ravel()
            free = ~taken[q].at[old].set(False)
            cost = jnp.where(free, field[:, q] - own, jnp.inf)
            chances = jnp.cumsum(jnp.exp((jnp.min(cost) - cost) / (temperature + 1e-30)))
            new = jnp.argmax(chances > draws[s] * chances[-1]).astype(old.dtype)
            new = jnp.where(free[new], new, old)
            field = jax.lax.cond(
                new == old, lambda: field, lambda: field + potential(q, new) - potential(q, old)
            )
            return cells.at[s].set(new), taken.at[q, old].set(False).at[q, new].set(True), field

        return jax.lax.fori_loop(0, len(owners), move, state)

    taken = jnp.zeros((contrasts, t1 * t2), bool).at[owners, cells].set(True)
    return jax.lax.fori_loop(0, sweeps, sweep, (cells, taken, total_field(cells)))[0]


def tile_loss(energy: Energy, owners: np.ndarray, cells: np.ndarray) -> float:
    """The predicted loss of ln η to aliasing."""
    _, t1, t2, _ = energy.shape
    rows, columns = (cells[:, None] // t2 - cells // t2) % t1, (cells[:, None] - cells) % t2
    return float(np.asarray(energy)[owners, rows, columns, owners[:, None]].sum())
