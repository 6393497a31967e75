"""The MAP estimate of each voxel on its own: a dictionary start, then Levenberg–Marquardt."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..models.base import SignalModel, wrap_periodic
from ..models.layout import M0, joined
from ..models.linearisation import unit_signals
from ..numerics.batching import map_batched
from ..numerics.programs import compiled
from ..progress import progress
from ..scan.prior import KNOWN_SD, Prior
from .dictionary import prior_grid

# Voxels are fitted in chunks of one size, so that one compilation serves every image.
CHUNK = 1024
# Enough for 45 steps along each of two parameters, which tells apart the basins of magnitude data.
_ATOMS = 2048
_MAX_STEPS = 60
_TOLERANCE_SD = 1e-2


class VoxelFits(NamedTuple):
    """One row for each voxel.

    Attributes:
        offset: The fitted noise floor, or zero.
        residual: The fitted signal less the data, and zero for a sample that was left out.
    """

    theta: Float[np.ndarray, "V P"]
    offset: Float[np.ndarray, " V"]
    variance: Float[np.ndarray, "V P"]
    residual: Inexact[np.ndarray, "V Q"]
    converged: Bool[np.ndarray, " V"]


def fit_voxels(
    model: SignalModel,
    data: Inexact[np.ndarray, "V Q"],
    used: Bool[np.ndarray, "V Q"],
    sigma: float,
    prior: Prior,
    magnitude: bool,
    offset: bool,
) -> VoxelFits:
    """Fit the `used` samples of each voxel. `prior` is shared by all, or has one row for each."""
    count = len(model.names)
    means = np.broadcast_to(prior.mean, (len(data), count))
    covariances = np.broadcast_to(prior.covariance, (len(data), count, count))
    pooled, parts = prior.pooled(), []
    starts = range(0, len(data), CHUNK)
    with progress("Fitting", len(starts)) as advance:
        for start in starts:
            rows = np.minimum(np.arange(start, start + CHUNK), len(data) - 1)
            voxels = data[rows], used[rows], means[rows], covariances[rows]
            fits = _fit_chunk(model, voxels, np.asarray(sigma, float), pooled, magnitude, offset)
            parts.append(jax.device_get(fits))
            advance(len(parts), len(starts))
    return VoxelFits(*(np.concatenate(field)[: len(data)] for field in zip(*parts, strict=True)))


@compiled
def _fit_chunk(
    model: SignalModel,
    voxels: tuple[Array, Array, Array, Array],
    sigma: Float[Array, ""],
    pooled: Prior,
    magnitude: bool,
    offset: bool,
) -> tuple[Array, ...]:
    count = len(model.names)
    tissues, penalty = prior_grid(model, pooled, _ATOMS)
    atoms = jnp.nan_to_num(unit_signals(model, tissues))
    atoms = jnp.abs(atoms) if magnitude else atoms

    def starts_for(measured: Array, used: Array) -> Float[Array, "starts P"]:
        overlap = atoms.conj() @ measured
        power = (atoms * atoms.conj()).real @ used + 1e-9
        log_posterior = jnp.abs(overlap / sigma) ** 2 / (2 * power) - penalty
        best = [jnp.argmax(log_posterior)]
        if magnitude and model.parameters:
            # Magnitudes lose the sign near an inversion's null, which leaves neighbouring basins. So the best
            # atom on either side along the first parameter is tried too.
            side = jnp.sign(tissues[:, 0] - tissues[best[0], 0])
            best += [jnp.argmax(jnp.where(side == sign, log_posterior, -jnp.inf)) for sign in (-1, 1)]
        chosen = jnp.stack(best)
        return joined(overlap[chosen] / power[chosen], tissues[chosen])

    def one_voxel(voxel: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        measured, used, prior = voxel[0], voxel[1], Prior(*voxel[2:])
        prior_root = jnp.linalg.cholesky(prior.precision()).T
        # The solver's unknowns z are theta's distance from the prior mean in prior SDs, and then the offset
        # on the scale of M0. The data's own scale thus never reaches it.
        sd = jnp.sqrt(prior.variance)

        def unpack(z: Array) -> tuple[Array, Array]:
            return prior.mean + z[:count] * sd, jnp.sum(z[count:]) * sd[0]

        def misfit(z: Array) -> Array:
            theta, floor = unpack(z)
            signal = model(theta)
            if magnitude:
                # A trace of σ rounds off the kink at zero.
                signal = jnp.sqrt(signal.real**2 + signal.imag**2 + (1e-6 * sigma) ** 2) + floor
            return jnp.where(used, signal - measured, 0)

        def residuals(z: Array) -> Array:
            error = misfit(z) / sigma
            deviation = wrap_periodic(model, z[:count] * sd, 0)
            parts = [error] if magnitude else [error.real, error.imag]
            return jnp.concatenate([*parts, prior_root @ deviation, z[count:]])

        starts = (starts_for(measured, used) - prior.mean) / sd
        # An atom may lie far outside this voxel's own prior, where that holds a parameter.
        starts = jnp.where(sd < 2 * KNOWN_SD, 0, starts).at[:, M0].set(starts[:, M0])
        starts = jnp.pad(starts, ((0, 0), (0, int(offset))))
        ends, costs, converged = jax.vmap(lambda start: _levenberg_marquardt(residuals, start))(starts)
        winner = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))
        jacobian = jax.jacfwd(residuals)(ends[winner])
        variance = jnp.diag(jnp.linalg.inv(jacobian.T @ jacobian))[:count] * sd**2
        theta, floor = unpack(ends[winner])
        return (
            wrap_periodic(model, theta, prior.mean),
            floor,
            variance,
            misfit(ends[winner]),
            converged[winner],
        )

    return map_batched(one_voxel, voxels, item_bytes=32 * len(atoms))


class _Search(NamedTuple):
    z: Float[Array, " unknowns"]
    cost: Float[Array, ""]
    damping: Float[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def _levenberg_marquardt(residuals: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """The minimum of Σ residuals², that sum, and whether it was reached."""

    def step(now: _Search) -> _Search:
        jacobian, error = jax.jacfwd(lambda z: (residuals(z),) * 2, has_aux=True)(now.z)
        curvature, gradient = jacobian.T @ jacobian, jacobian.T @ error
        change = -jnp.linalg.solve(curvature + now.damping * jnp.diag(jnp.diag(curvature)), gradient)
        cost = jnp.sum(residuals(now.z + change) ** 2)
        better = cost < now.cost
        is_tiny = (-change @ gradient < _TOLERANCE_SD**2) & (now.damping <= 1e-3)
        # No step helps on the kink of a magnitude, however short it is.
        is_stuck = now.damping > 1e6
        return _Search(
            jnp.where(better, now.z + change, now.z),
            jnp.where(better, cost, now.cost),
            jnp.where(better, now.damping / 10, now.damping * 10),
            is_tiny | is_stuck,
            now.steps + 1,
        )

    cost = jnp.sum(residuals(start) ** 2)
    first = _Search(start, cost, jnp.asarray(1e-4, cost.dtype), jnp.array(False), jnp.array(0))
    last = jax.lax.while_loop(lambda now: ~now.done & (now.steps < _MAX_STEPS), step, first)
    return last.z, last.cost, last.done & jnp.isfinite(last.cost)
