"""Design the angle of each spoke or interleaf, by stochastic gradient descent at full size.

The goal is a weighted sum of the variances, trace(W·A⁻¹). For random signs z, let u = A⁻¹·√W·z: a change of
the maps that the scan sees poorly. The goal's gradient is then on average that of −uᵀ·A·u with u held fixed,
so each readout turns towards where it sees more of u. That takes one solve for each u, and none in reverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from ..encoding.sampling import encoding_of
from ..encoding.trajectory import EDGE_MARGIN, Trajectory
from ..errors import InputError
from ..models.base import SignalModel
from ..numerics.programs import compiled
from ..numerics.randomness import random_signs
from ..numerics.voxelwise import in_single_precision
from ..prediction.slice_systems import sufficient_rank
from ..prediction.system import PosteriorSystem
from ..progress import Task
from ..scan.prior import Prior
from ..scan.scan import Scan
from .goal import Exponents, Scored, score

# At an effort of 1.
_STEPS = 300
# The first steps, as a share of the mean gap between the readouts of one contrast.
_FIRST_STEP = 0.04
_ADAM = optax.scale_by_adam(b2=0.99)
# A gradient from so few draws is rough anyway, and so may its solves be.
_DRAWS, _RANK_ERROR, _TOLERANCE, _SOLVE_STEPS = 2, 1.0, 0.05, 60


class _Subject(NamedTuple):
    """One slice, with its coils divided by σ."""

    theta: Float[np.ndarray, "N1 N2 P"]
    coils: Complex[np.ndarray, "C N1 N2"]
    prior: Prior
    roi: Bool[np.ndarray, "N1 N2"]


def require_round(trajectory: Trajectory) -> None:
    radius = np.linalg.norm(trajectory.positions / trajectory.plane, axis=-1)[trajectory.weights > 0]
    if radius.max() > 0.5 + EDGE_MARGIN / max(trajectory.plane):
        raise InputError(
            "This trajectory reaches into the corners of k-space, so its readouts would leave the matrix "
            "when they are turned. Design the angles of a radial or spiral one."
        )


def improve_angles(
    scans: list[Scan],
    start: Scored,
    exponents: Exponents,
    effort: float,
    generator: np.random.Generator,
    advance: Task,
) -> Scored:
    """The scans with their readouts turned, or `start` if that is no better."""
    model, trajectory = scans[0].model, scans[0].mask
    assert isinstance(trajectory, Trajectory)
    rank = max(sufficient_rank(model, scan.theta[scan.roi], trajectory, _RANK_ERROR) for scan in scans)
    steps, turns_deg = max(1, round(effort * _STEPS)), np.zeros(trajectory.weights.shape[:2])
    state = _ADAM.init(turns_deg)
    for step in range(steps):
        # Each step sees one slice of one subject.
        subject, key = (
            _some_slice(scans[step % len(scans)], generator),
            jax.random.key(generator.integers(2**31)),
        )
        direction, state = _direction(turns_deg, state, model, trajectory, subject, exponents, key, rank)
        rate_deg = _FIRST_STEP * 180 / trajectory.weights.shape[1] * (1 - step / steps)
        turns_deg = turns_deg - rate_deg * np.asarray(direction)
        advance(step + 1, steps + 1)
    candidate = score([scan.replace(pattern=trajectory.rotated(turns_deg)) for scan in scans], exponents)
    advance(steps + 1, steps + 1)
    return candidate if candidate.beats(start) else start


def _some_slice(scan: Scan, generator: np.random.Generator) -> _Subject:
    """At random, by its share of the ROI."""
    if scan.roi.ndim == 2:
        return _Subject(scan.theta, scan.coils / scan.sigma, scan.prior, scan.roi)
    index = generator.choice(len(scan.roi), p=scan.roi.sum((1, 2)) / scan.roi.sum())
    prior = scan.prior.select(lambda maps: maps[index])
    return _Subject(scan.theta[index], scan.coils[index] / scan.sigma, prior, scan.roi[index])


@compiled
def _direction(
    turns_deg: Float[Array, "Q L"],
    state: optax.OptState,
    model: SignalModel,
    trajectory: Trajectory,
    subject: _Subject,
    exponents: Float[Array, " P"],
    key: PRNGKeyArray,
    rank: int,
) -> tuple[Float[Array, "Q L"], optax.OptState]:
    def loss(turns_deg: Array) -> Array:
        """It has the gradient of −ln η, on average and up to a factor."""
        encoding = encoding_of(jnp.asarray(subject.coils), trajectory.rotated(turns_deg))
        system = PosteriorSystem(model, jnp.asarray(subject.theta), encoding, subject.prior, rank)
        changes = _poorly_seen(jax.lax.stop_gradient(system), subject.roi.ravel(), exponents, key)
        return -jnp.sum(jax.lax.map(lambda change: change * system.information(change), changes))

    return _ADAM.update(jax.grad(loss)(turns_deg), state)


def _poorly_seen(
    system: PosteriorSystem, roi: Bool[np.ndarray, " N"], exponents: Float[Array, " P"], key: PRNGKeyArray
) -> Float[Array, "draws P N"]:
    """Draws of u. Each variance counts relative to its value without aliasing, as in a logarithm."""
    weights = exponents[:, None] * roi / (jnp.diagonal(system.block_covariance).T * jnp.sum(roi))
    sides = in_single_precision(jnp.sqrt(weights)) * random_signs(key, (_DRAWS, *weights.shape))
    return jax.lax.map(
        lambda side: system.advance(system.start(side), _TOLERANCE, _SOLVE_STEPS).solution, sides
    )
