"""The Levenberg–Marquardt search for the minimum of a `VoxelCost`.

Where aliasing or a wrong model leaves a large residual, the Gauss–Newton matrix misjudges the curvature, and
its steps swing to and fro. So the search learns the rest of the curvature from how the gradient changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..linalg.loops import fori_loop
from ..linalg.regrouping import iterate_each
from ..linalg.voxelwise import block_inverse, block_product, is_definite, on_matrices
from .voxel_cost import Point, VoxelCost

# On a CPU, so many voxels' signals and derivatives stay in a cache.
VOXELS_AT_ONCE = 64
# A step that is shorter than this, in SDs of the fit, is the last. Derivatives need so fine a minimum.
TOLERANCE_SD = 2e-3
_MAX_STEPS = 60
# A step that fails is tried again at this share of its length.
_SHORTER = 0.3
# While a step leaves less than this share of the cost, Gauss–Newton does best alone (Fletcher and Xu, 1987).
_SMALL_RESIDUAL = 0.8
# The factors by which one step can change the curvature, and the least share of Gauss–Newton's that stays.
_LEAST_FACTOR, _MOST_FACTOR, _LEAST_SHARE = 0.3, 10.0, 0.05


class _Search(NamedTuple):
    """`change` leads from the best point to the next one. `learnt` adds to the best point's curvature."""

    best: Point
    change: Float[Array, " unknowns"]
    learnt: Float[Array, "unknowns unknowns"]
    scale: Float[Array, " unknowns"]
    damping: Float[Array, ""]
    is_done: Bool[Array, ""]
    steps: Int[Array, ""]


def searched(
    cost_of: Callable[[Int[Array, ""]], VoxelCost], starts: Float[Array, "V starts P"], tolerance: ArrayLike
) -> tuple[Float[Array, "V unknowns"], Bool[Array, " V"]]:
    """The best z of each voxel from any of its starts, and whether that search came to its end."""
    voxels, each = starts.shape[:2]
    first = jax.vmap(lambda index, start: _first_search(cost_of(index // each).scaled(start)))(
        jnp.arange(voxels * each), starts.reshape(voxels * each, -1)
    )
    last = iterate_each(
        lambda now: ~now.is_done & (now.steps <= _MAX_STEPS),
        lambda index, now: _step(cost_of(index // each), now, tolerance),
        first,
        VOXELS_AT_ONCE,
    )
    winners = each * jnp.arange(voxels) + jnp.argmin(last.best.cost.reshape(voxels, each), 1)
    # The last step is too short to need a check.
    return (last.best.z + jnp.where(last.is_done[:, None], last.change, 0))[winners], last.is_done[winners]


def after_steps(
    cost: VoxelCost, start: Float[Array, " P"], steps: int
) -> tuple[Float[Array, " unknowns"], Bool[Array, ""]]:
    """The like for one voxel and just so many steps, through which gradients can go."""
    last = fori_loop(
        1 + steps, lambda _, now: _step(cost, now, TOLERANCE_SD), _first_search(cost.scaled(start))
    )
    return last.best.z, last.is_done


def _first_search(start: Float[Array, " unknowns"]) -> _Search:
    """Its first step has no length, and finds the cost of the start. So the model is compiled only once."""
    zero, identity = jnp.zeros_like(start), jnp.eye(len(start), dtype=start.dtype)
    point, damping = (
        Point(start, jnp.asarray(jnp.inf, start.dtype), zero, identity),
        jnp.asarray(1e-3, start.dtype),
    )
    return _Search(point, zero, 0 * identity, zero, damping, jnp.array(False), jnp.array(0))


def _step(cost: VoxelCost, now: _Search, tolerance: ArrayLike) -> _Search:
    trial = cost.at(now.best.z + now.change, with_best_m0=True)
    is_better = trial.cost < now.best.cost
    best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), trial, now.best)
    damping = jnp.where(is_better, now.damping / 10, now.damping * 10)
    # Where the signal is even in a parameter, as in B1 at 180°, its curvature vanishes. Its damping must not.
    scale = jnp.maximum(now.scale, jnp.where(jnp.isfinite(trial.cost), jnp.diag(trial.curvature), 0))
    learnt = jnp.where(is_better, _learnt(*jax.lax.stop_gradient((now.learnt, now.best, trial))), now.learnt)
    inverse = on_matrices(block_inverse, best.curvature + learnt + damping * jnp.diag(scale))
    change = jnp.where(is_better, -block_product(inverse, best.gradient), _SHORTER * now.change)
    was_tiny = (now.steps > 0) & (-jnp.sum(now.change * now.best.gradient) < TOLERANCE_SD**2)
    is_near = (-jnp.sum(change * best.gradient) < tolerance**2) & (damping <= 1e-3) & is_better
    # On the kink of a magnitude, or within the cost's rounding, only tiny steps help, or none at all.
    is_stuck = ~is_near & (was_tiny | (damping > 1e6))
    change = jnp.where(is_stuck, 0, change)
    return _Search(best, change, learnt, scale, damping, is_near | is_stuck, now.steps + 1)


def _learnt(so_far: Float[Array, "n n"], old: Point, new: Point) -> Float[Array, "n n"]:
    """What the curvature has beside the new point's own, after a BFGS update for the step to it."""
    so_far = jnp.where(is_definite((1 - _LEAST_SHARE) * new.curvature + so_far), so_far, 0)
    step = new.z - old.z
    expected = block_product(new.curvature + so_far, step)
    # The gradient's change shows the curvature halfway, where Gauss–Newton's part was another.
    found = new.gradient - old.gradient + block_product(new.curvature - old.curvature, step) / 2
    along = jnp.sum(step * expected)
    factor = jnp.sum(step * found) / along
    bounded = jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)
    found = expected + jnp.where(bounded == factor, 1, (bounded - 1) / (factor - 1)) * (found - expected)
    update = (jnp.outer(found, found) / bounded - jnp.outer(expected, expected)) / along
    return jnp.where((new.cost > _SMALL_RESIDUAL * old.cost) & jnp.isfinite(update).all(), so_far + update, 0)
