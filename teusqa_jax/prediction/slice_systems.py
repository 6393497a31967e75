"""Solve a slice's `PosteriorSystem` for several right sides at once, on all cores or devices.

The solves go on in stretches of steps. Between those, the host shows progress and sees what is left to do.
"""

import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..encoding.sampling import Sampling, density_of, encoding_of
from ..models.base import SignalModel
from ..models.linearisation import linearise
from ..numerics.conjugate_gradients import Iterate
from ..numerics.jobs import run_jobs
from ..numerics.programs import compiled
from ..numerics.temporal_basis import SAMPLED_VOXELS, principal_directions
from ..progress import progress
from ..scan.prior import Prior
from .problem import Problem
from .system import PosteriorSystem

# Ranks are rounded up to a multiple of this, so that similar scans share their compiled code.
_RANK_STEP = 4
# A sound pattern's solve ends within one stretch.
_STRETCH_STEPS = 32
# The others wait until this many solves have shown that the system can be solved at all.
_LEADERS = 2


def slice_systems(problem: Problem, indices: Sequence[int], tolerance: float) -> Iterator[PosteriorSystem]:
    """Those of these slices, on a temporal basis that suits `tolerance`, the error allowed in η."""
    scan = problem.scan
    rank = sufficient_rank(scan.model, problem.theta, problem.mask, tolerance)
    systems = run_jobs(
        _system,
        ((problem.theta[i], problem.coils[i], problem.prior_of(i)) for i in indices),
        scan.model,
        (problem.mask, np.asarray(scan.sigma), problem.filled),
        rank,
        count=len(indices),
        # The curves, and the kernel with its factor.
        item_bytes=8 * problem.roi[0].size * (8 * len(problem.mask) + 3 * rank**2),
    )
    return map(jax.device_put, systems)


def solve_all(
    system: PosteriorSystem, starts: Sequence[Iterate], tolerance: float, max_steps: int
) -> list[Iterate]:
    """Each solve, taken to `tolerance` but no fewer steps than the first one needs.

    If the first does not converge, the others are left unfinished.
    """
    solves, stopping = list(starts), np.asarray(tolerance, np.float32)
    image_bytes = 8 * system.information.curves[0].size * system.channels

    def pending() -> list[int]:
        first = solves[0]
        unfinished = [i for i, one in enumerate(solves) if one.goes_on(stopping, max_steps, first.steps)]
        if first.steps == 0 or first.has_converged(stopping):
            return unfinished
        return unfinished[:_LEADERS] if 0 in unfinished else []

    with progress("Solving") as advance:
        while chosen := pending():
            found = run_jobs(
                _advanced,
                [solves[index] for index in chosen],
                system,
                (stopping, np.asarray(max_steps), solves[0].steps),
                count=len(solves),
                item_bytes=4 * image_bytes,
            )
            for index, solve in zip(chosen, found, strict=True):
                solves[index] = solve
                each = min(_expected_steps(solves[0], tolerance), max_steps)
                advance(sum(min(int(one.steps), each) for one in solves), each * len(solves))
    return solves


def _expected_steps(solve: Iterate, tolerance: float) -> int:
    """In all, if the residual goes on falling as it has."""
    with np.errstate(all="ignore"):
        share = np.log(solve.residual_size / solve.first_size) / np.log(tolerance**2)
    return math.ceil(int(solve.steps) / np.clip(np.nan_to_num(share), 0.01, 1))


def sufficient_rank(model: SignalModel, theta: np.ndarray, mask: Sampling, tolerance: float) -> int:
    """Enough temporal directions for what they miss to stay far below `tolerance`."""
    voxels = theta.reshape(-1, theta.shape[-1])
    sample = voxels[np.random.default_rng(0).integers(len(voxels), size=SAMPLED_VOXELS)]
    missed = np.asarray(_missed_energy(model, sample, density_of(mask)))
    allowed = max((tolerance / 20) ** 2, 3 * float(np.finfo(missed.dtype).eps))
    return min(len(mask), max(1, math.ceil(np.sum(missed > allowed) / _RANK_STEP)) * _RANK_STEP)


@compiled
def _missed_energy(model: SignalModel, theta: Float[Array, "N P"], density: Float[Array, " Q"]) -> Array:
    """The share of the derivatives that lies outside the first 0, 1, … temporal directions."""
    energy = principal_directions(linearise(model, theta).curves, density).energy
    return jnp.cumsum(energy[::-1])[::-1]


def _system(
    item: tuple[Array, Array, Prior],
    model: SignalModel,
    sampling: tuple[Sampling, Array, Array | None],
    rank: int,
) -> PosteriorSystem:
    """`sampling` is the mask, σ and the zero-filled part of k-space."""
    theta, coils, prior = item
    return PosteriorSystem(model, theta, encoding_of(coils, *sampling), prior, rank)


def _advanced(solve: Iterate, system: PosteriorSystem, stopping: tuple[Array, Array, Array]) -> Iterate:
    tolerance, max_steps, min_steps = stopping
    return system.advance(solve, tolerance, jnp.minimum(solve.steps + _STRETCH_STEPS, max_steps), min_steps)
