"""The MAP estimate of each voxel on its own: a dictionary start, then Levenberg–Marquardt."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..models.base import SignalModel, wrap_periodic
from ..models.layout import M0, TISSUE, joined, m0_of
from ..models.linearisation import linearise, unit_signals
from ..numerics.jobs import run_jobs
from ..numerics.programs import compiled
from ..numerics.voxelwise import block_cholesky, block_inverse, on_matrices
from ..progress import progress
from ..scan.prior import KNOWN_SD, Prior
from .dictionary import prior_grid

# Voxels are fitted in chunks of one size, so that one compilation serves every image. A chunk
# iterates until its slowest voxel has converged.
_CHUNK = 64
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
    table = _table(model, prior.pooled())
    atoms = np.asarray(table.atoms)
    has_nulls = np.isrealobj(atoms) and bool(np.any((atoms.min(1) < 0) & (atoms.max(1) > 0)))
    chunks = [
        np.minimum(np.arange(start, start + _CHUNK), len(data) - 1) for start in range(0, len(data), _CHUNK)
    ]
    results = run_jobs(
        _fit_chunk,
        ((data[rows], used[rows], means[rows], covariances[rows]) for rows in chunks),
        *(model, np.asarray(sigma, float), table, magnitude, magnitude and has_nulls, offset),
        count=len(chunks),
        item_bytes=32 * _CHUNK * len(atoms),
    )
    parts = []
    with progress("Fitting", len(chunks)) as advance:
        for result in results:
            parts.append(result)
            advance(len(parts), len(chunks))
    return VoxelFits(*(np.concatenate(field)[: len(data)] for field in zip(*parts, strict=True)))


class _Table(NamedTuple):
    """Tissues, the negative log prior of each, and their signals."""

    tissues: Float[Array, "A T"]
    penalty: Float[Array, " A"]
    atoms: Inexact[Array, "A Q"]


@compiled
def _table(model: SignalModel, pooled: Prior) -> _Table:
    tissues, penalty = prior_grid(model, pooled, _ATOMS)
    return _Table(tissues, penalty, jnp.nan_to_num(unit_signals(model, tissues)))


def _fit_chunk(
    voxels: tuple[Array, Array, Array, Array],
    model: SignalModel,
    sigma: Float[Array, ""],
    table: _Table,
    magnitude: bool,
    lost_signs: bool,
    offset: bool,
) -> tuple[Array, ...]:
    count, (tissues, penalty, atoms) = len(model.names), table
    atoms = jnp.abs(atoms) if magnitude else atoms

    def starts_for(measured: Array, used: Array) -> Float[Array, "starts P"]:
        overlap = atoms.conj() @ measured
        power = (atoms * atoms.conj()).real @ used + 1e-9
        log_posterior = jnp.abs(overlap / sigma) ** 2 / (2 * power) - penalty
        best = [jnp.argmax(log_posterior)]
        if lost_signs and model.parameters:
            # Magnitudes lose the sign near an inversion's null, which leaves neighbouring basins. So the best
            # atom on either side along the first parameter is tried too.
            side = jnp.sign(tissues[:, 0] - tissues[best[0], 0])
            best += [jnp.argmax(jnp.where(side == sign, log_posterior, -jnp.inf)) for sign in (-1, 1)]
        chosen = jnp.stack(best)
        return joined(overlap[chosen] / power[chosen], tissues[chosen])

    def one_voxel(voxel: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        measured, used, prior = voxel[0], voxel[1], Prior(*voxel[2:])
        prior_root = on_matrices(block_cholesky, prior.precision()).T
        # The solver's unknowns z are theta's distance from the prior mean in prior SDs, and then the offset
        # on the scale of M0. The data's own scale thus never reaches it.
        sd = jnp.sqrt(prior.variance)

        def unpack(z: Array) -> tuple[Array, Array]:
            return prior.mean + z[:count] * sd, jnp.sum(z[count:]) * sd[0]

        def residuals(z: Array, unit_signal_at: Callable[[Array], Array]) -> tuple[Array, Array]:
            theta, floor = unpack(z)
            signal = m0_of(theta) * unit_signal_at(theta[TISSUE])
            if magnitude:
                # A trace of σ rounds off the kink at zero.
                signal = jnp.sqrt(signal.real**2 + signal.imag**2 + (1e-6 * sigma) ** 2) + floor
            misfit = jnp.where(used, signal - measured, 0)
            deviation = wrap_periodic(model, z[:count] * sd, 0)
            parts = [misfit / sigma] if magnitude else [misfit.real / sigma, misfit.imag / sigma]
            return jnp.concatenate([*parts, prior_root @ deviation, z[count:]]), misfit

        def point_at(z: Array) -> _Point:
            # The model is the costly part, so it is differentiated by its own parameters alone.
            theta, _ = unpack(z)
            curves = linearise(model, theta[None]).curves[0]
            (error, misfit), slopes = jax.linearize(
                lambda z: residuals(z, lambda tissue: curves[0] + (tissue - theta[TISSUE]) @ curves[1:]), z
            )
            jacobian = jax.vmap(slopes)(jnp.eye(len(z), dtype=z.dtype))[0]
            return _Point(z, error @ error, jacobian @ error, jacobian @ jacobian.T, misfit)

        starts = (starts_for(measured, used) - prior.mean) / sd
        # An atom may lie far outside this voxel's own prior, where that holds a parameter.
        starts = jnp.where(sd < 2 * KNOWN_SD, 0, starts).at[:, M0].set(starts[:, M0])
        starts = jnp.pad(starts, ((0, 0), (0, int(offset))))
        ends, converged = jax.vmap(lambda start: _levenberg_marquardt(point_at, start))(starts)
        winner = jnp.argmin(jnp.nan_to_num(ends.cost, nan=jnp.inf))
        variance = jnp.diag(on_matrices(block_inverse, ends.curvature[winner]))[:count] * sd**2
        theta, floor = unpack(ends.z[winner])
        return (
            wrap_periodic(model, theta, prior.mean),
            floor,
            variance,
            ends.misfit[winner],
            converged[winner],
        )

    return jax.vmap(one_voxel)(voxels)


class _Point(NamedTuple):
    """`cost` is the sum of squares. `gradient` and `curvature` are those of half of it."""

    z: Float[Array, " unknowns"]
    cost: Float[Array, ""]
    gradient: Float[Array, " unknowns"]
    curvature: Float[Array, "unknowns unknowns"]
    misfit: Inexact[Array, " Q"]


class _Search(NamedTuple):
    best: _Point
    scale: Float[Array, " unknowns"]
    damping: Float[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def _levenberg_marquardt(point_at: Callable[[Array], _Point], start: Array) -> tuple[_Point, Array]:
    """The point of least cost, and whether it was reached."""

    def step(now: _Search) -> _Search:
        best = now.best
        # Where the signal is even in a parameter, as in B1 at 180°, its curvature vanishes. Its damping must
        # not.
        scale = jnp.maximum(now.scale, jnp.diag(best.curvature))
        damped = best.curvature + now.damping * jnp.diag(scale)
        change = -on_matrices(block_inverse, damped) @ best.gradient
        trial = point_at(best.z + change)
        better = trial.cost < best.cost
        is_tiny = (-change @ best.gradient < _TOLERANCE_SD**2) & ((now.damping <= 1e-3) | better)
        # No step helps on the kink of a magnitude, however short it is.
        is_stuck = now.damping > 1e6
        return _Search(
            jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best),
            jnp.maximum(scale, jnp.where(jnp.isfinite(trial.cost), jnp.diag(trial.curvature), 0)),
            jnp.where(better, now.damping / 10, now.damping * 10),
            is_tiny | is_stuck,
            now.steps + 1,
        )

    first = _Search(
        point_at(start), jnp.zeros_like(start), jnp.asarray(1e-4, start.dtype), jnp.array(False), jnp.array(0)
    )
    last = jax.lax.while_loop(lambda now: ~now.done & (now.steps < _MAX_STEPS), step, first)
    return last.best, last.done & jnp.isfinite(last.best.cost)
