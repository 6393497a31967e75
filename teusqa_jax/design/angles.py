"""Design the angle of each spoke or interleaf, by stochastic gradient descent at full size.

The gradient is that of `inference.drawn_variance`: each readout turns towards where it sees more of a change
of the maps that the scan sees poorly. Turning leaves the signals in their subspace, so the product stays on
it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..errors import InputError
from ..inference.drawn_variance import poorly_seen
from ..inference.posterior import Posterior
from ..inference.problem import Problem
from ..linalg.conjugate_gradients import Stopping
from ..runtime.programs import compiled
from ..runtime.progress import Task
from ..sampling.kinds import as_sampling
from ..sampling.trajectory import EDGE_MARGIN, Trajectory
from ..workflows.method import sufficient_rank
from ..workflows.prediction.grid import ScanOnGrid, scan_on
from ..workflows.scan.scan import Scan
from .goal import Exponents, Scored, score

# At an effort of 1.
_STEPS = 300
# The first steps, as a share of the mean gap between the readouts of one contrast.
_FIRST_STEP = 0.04
_ADAM = optax.scale_by_adam(b2=0.99)
# A gradient from so few draws is rough anyway, and so may its solves be.
_DRAWS, _RANK_ERROR, _STOPPING = 2, 1.0, Stopping(0.05, 60)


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
    subjects = [scan_on(scan, "full", "matrix-free") for scan in scans]
    rank = max(
        sufficient_rank(model, scan.theta[scan.roi], as_sampling(trajectory), _RANK_ERROR) for scan in scans
    )
    steps, turns_deg = max(1, round(effort * _STEPS)), np.zeros(trajectory.weights.shape[:2])
    state = _ADAM.init(turns_deg)
    for step in range(steps):
        # Each step sees one slice of one subject.
        subject, key = (
            _some_slice(subjects[step % len(scans)], generator),
            jax.random.key(generator.integers(2**31)),
        )
        direction, state = _direction(turns_deg, state, trajectory, *subject, exponents, key, rank)
        rate_deg = _FIRST_STEP * 180 / trajectory.weights.shape[1] * (1 - step / steps)
        turns_deg = turns_deg - rate_deg * np.asarray(direction)
        advance(step + 1, steps + 1)
    candidate = score([scan.replace(pattern=trajectory.rotated(turns_deg)) for scan in scans], exponents)
    advance(steps + 1, steps + 1)
    return candidate if candidate.beats(start) else start


def _some_slice(
    scan: ScanOnGrid, generator: np.random.Generator
) -> tuple[Problem, Bool[np.ndarray, "N1 N2"]]:
    """At random, by its share of the ROI; and its part of that."""
    voxels = scan.voxels_in_roi()
    index = generator.choice(len(voxels), p=voxels / voxels.sum()) if len(voxels) > 1 else 0
    return scan.problem.at_slice(index), scan.roi[index]


@compiled
def _direction(
    turns_deg: Float[Array, "Q L"],
    state: optax.OptState,
    trajectory: Trajectory,
    problem: Problem,
    roi: Bool[Array, "N1 N2"],
    exponents: Float[Array, " P"],
    key: PRNGKeyArray,
    rank: int,
) -> tuple[Float[Array, "Q L"], optax.OptState]:
    def loss(turns_deg: Array) -> Array:
        """It has the gradient of −ln η, on average and up to a factor."""
        precision = Posterior(
            problem.replace(sampling=as_sampling(trajectory.rotated(turns_deg))), rank
        ).precision
        fixed = jax.lax.stop_gradient(precision)
        # Each variance counts relative to its value without aliasing, as in a logarithm.
        weights = exponents[:, None] * roi.ravel() / (jnp.diagonal(fixed.block_covariance).T * jnp.sum(roi))
        changes = poorly_seen(fixed, jnp.stack([weights] * _DRAWS), key, _STOPPING).value
        return -jnp.sum(jax.lax.map(lambda change: change * precision.fisher(change), changes))

    return _ADAM.update(jax.grad(loss)(turns_deg), state)
