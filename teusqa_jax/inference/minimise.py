"""Run an Optax optimiser on a slice's objective until it is near the optimum."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..linalg.conjugate_gradients import Stopping, conjugate_gradients
from ..linalg.loops import when, while_loop
from ..linalg.voxelwise import block_cholesky, block_inverse, block_product, in_single_precision
from ..models.layout import M0_REAL
from .objective import Objective, Point
from .penalty import penalised_step
from .precision import Precision
from .voxel_search import corrected_step

# The optimiser's unit of length in posterior SDs: about the distance from the start to the optimum, so that
# the usual learning rates suit it.
_UNIT_SD = 30.0
# Below this SNR, the model's own curvature matters as much as that which Gauss–Newton sees.
_LINEAR_SNR = 5.0
# The distance is needed to about 10% only.
_FOR_DISTANCE = Stopping(0.2, 50)
# A search that takes more iterations is held up by aliasing, and so needs the weak channels for its steps.
_ITERATIONS_WITH_FEW_CHANNELS = 8
# In so many first iterations, and farther than so many SDs, the model's curvature limits a step's accuracy.
_ROUGH_ITERATIONS, _ROUGH_DISTANCE = 5, 1.0
# What a solve leaves of a long step is aliasing of many SDs, which sends weak voxels into wrong basins. So
# beyond this distance, the residual has to fall by this factor more.
_FAR_DISTANCE, _FINER_WHEN_FAR = 2.0, 0.3


class Outcome(NamedTuple):
    """The best point so far. `Reconstruction` describes the fields."""

    theta: Float[Array, "N P"]
    cost: Float[Array, ""]
    distance: Float[Array, ""]
    iterations: Int[Array, ""]


class Coordinates(NamedTuple):
    """The optimiser works on z. With theta = start + axes·z, each voxel starts with a curvature of 1."""

    start: Float[Array, "N P"]
    axes: Float[Array, "P P N"]
    inverse_axes: Float[Array, "P P N"]

    def for_curvature(self, blocks: Float[Array, "P P N"]) -> "Coordinates":
        inverse_axes = block_cholesky(blocks).swapaxes(0, 1) / _UNIT_SD
        return Coordinates(self.start, block_inverse(inverse_axes), inverse_axes)

    def theta_of(self, z: Float[Array, "N P"]) -> Float[Array, "N P"]:
        return self.start + block_product(self.axes, z.T).T

    def in_z(self, cost: Float[Array, ""], gradient: Float[Array, "N P"]) -> tuple[Array, Array]:
        """The value and the gradient that the optimiser sees."""
        return cost / _UNIT_SD**2, block_product(self.axes.swapaxes(0, 1), gradient.T).T / _UNIT_SD**2


class Search(NamedTuple):
    """The state of a search, from which it can go on. Its axes are zero until it has looked at its start."""

    coordinates: Coordinates
    z: Float[Array, "N P"]
    optimizer_state: optax.OptState
    best: Outcome

    def goes_on(self, tolerance: ArrayLike, max_iterations: ArrayLike) -> Bool[Array, ""]:
        return (self.best.distance > tolerance) & (self.best.iterations < max_iterations)


def first_search(start: Float[Array, "*shape P"], optimizer: optax.GradientTransformation) -> Search:
    """A search that has not yet looked at its start."""
    voxels = start.reshape(-1, start.shape[-1])
    z, unknown = jnp.zeros_like(voxels), jnp.asarray(jnp.inf, start.dtype)
    axes = jnp.zeros((start.shape[-1], *voxels.T.shape), start.dtype)
    best = Outcome(voxels, unknown, unknown, jnp.asarray(-1, int))
    return Search(Coordinates(voxels, axes, axes), z, optimizer.init(z), best)


def minimise(
    objective: Objective,
    search: Search,
    optimizer: optax.GradientTransformation,
    tolerance: Float[Array, ""],
    max_iterations: ArrayLike,
    pause_at: ArrayLike,
) -> Search:
    """Go on with a search until it ends, or has made `pause_at` iterations."""
    steering = optax.with_extra_args_support(optimizer)

    def goes_on(now: Search) -> Array:
        return now.goes_on(tolerance, jnp.minimum(max_iterations, pause_at))

    def iterate(now: Search) -> Search:
        point = objective.with_penalty_blocks(objective.at(now.coordinates.theta_of(now.z)))
        at_start = functools.partial(now.coordinates.for_curvature, objective.voxel_blocks(point.local))
        coordinates = when(now.best.iterations < 0, at_start, now.coordinates)
        precision = objective.precision(point.local, point.penalty)
        # Under `vmap`, a search that has ended comes here as long as any other goes on.
        is_active = goes_on(now)
        distance, iterations = _distance(point, precision, tolerance, is_active), now.best.iterations + 1
        # The best point so far is returned, so a last step that went wrong does no harm.
        is_better = (point.cost <= now.best.cost) | (distance <= tolerance) | (iterations == 0)
        best = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old),
            Outcome(point.theta, point.cost, distance, iterations),
            now.best._replace(iterations=iterations),
        )

        def newton_step(
            z_gradient: Array, damping: Array, voxel_damping: Array, cg_tolerance: float, cg_steps: int
        ) -> Array:
            """The optimiser's callback: a damped Gauss–Newton step in z, corrected in each voxel."""
            snr = jnp.abs(point.local.m0) * jnp.sqrt(precision.blocks[M0_REAL, M0_REAL])
            damping = damping + voxel_damping / (1 + (snr / _LINEAR_SNR) ** 2)
            gradient = block_product(coordinates.inverse_axes.swapaxes(0, 1), z_gradient.T).T * _UNIT_SD**2
            is_rough = (iterations < _ROUGH_ITERATIONS) & (distance > _ROUGH_DISTANCE)
            rough = precision.for_steps(
                jnp.where(is_rough, 0, 1 + (iterations >= _ITERATIONS_WITH_FEW_CHANNELS))
            )
            stopping = Stopping(
                cg_tolerance * jnp.where(distance > _FAR_DISTANCE, _FINER_WHEN_FAR, 1), cg_steps
            )
            step, seen = gauss_newton_step(point, rough, gradient, damping, stopping)
            to_go, is_late = jnp.where(is_active, distance, 0), iterations >= _ROUGH_ITERATIONS
            step = corrected_step(objective, point, rough, step, seen, damping, to_go, is_late)
            return block_product(coordinates.inverse_axes, step.T).T

        def update() -> tuple[Array, optax.OptState]:
            value, gradient = coordinates.in_z(point.cost, point.gradient)
            value_fn = _value_function(objective, coordinates)
            extra = {"value": value, "grad": gradient, "value_fn": value_fn, "newton_step": newton_step}
            updates, state = steering.update(gradient, now.optimizer_state, now.z, **extra)
            return optax.apply_updates(now.z, updates), state

        is_due = is_active & now._replace(best=best).goes_on(tolerance, max_iterations)
        z, state = when(is_due, update, (now.z, now.optimizer_state))
        return Search(coordinates, z, state, best)

    return while_loop(goes_on, iterate, search)


def _value_function(objective: Objective, coordinates: Coordinates) -> Callable[..., Array]:
    """Line searches differentiate it. The objective's own gradient is far cheaper than autodiff's."""

    def value_and_gradient(z: Array) -> tuple[Array, Array]:
        return coordinates.in_z(*objective.cost_and_gradient(coordinates.theta_of(z)))

    @jax.custom_jvp
    def value_at(z: Array) -> Array:
        return value_and_gradient(z)[0]

    @value_at.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(*primals)
        return value, jnp.vdot(gradient, tangents[0])

    # Optax's line searches hand on every extra argument that they do not know.
    return lambda z, newton_step=None: value_at(z)


def gauss_newton_step(
    point: Point,
    precision: Precision,
    gradient: Float[Array, "N P"],
    damping: ArrayLike | None,
    stopping: Stopping,
    enough: ArrayLike | None = None,
) -> tuple[Float[Array, "N P"], Complex[Array, "K N"]]:
    """Solve (A + damping·B)·step = −gradient, where A is the precision and B holds its voxel blocks.

    It also returns `FisherOperator.seen` of the step. `conjugate_gradients` describes the last two arguments.
    """
    right_side, fisher = in_single_precision(-gradient.T), precision.fisher
    if point.penalty is not None:
        step = penalised_step(*precision.operators(damping), right_side, point.penalty, stopping, enough)
        return step.T.astype(gradient.dtype), fisher.seen(step)
    no_images = jnp.zeros(fisher.curves.shape[1:], fisher.m0.dtype)
    operators = precision.operators_with_images(damping)
    found = conjugate_gradients(*operators, right_side, stopping, enough, by_product=no_images)
    return found.value.T.astype(gradient.dtype), jnp.asarray(found.by_product)


def _distance(point: Point, precision: Precision, tolerance: Array, is_wanted: Array) -> Float[Array, ""]:
    """The Newton decrement √(gᵀ·A⁻¹·g / unknowns): the way still to go in posterior SDs, as an RMS."""

    def length(step: Array) -> Array:
        return jnp.sqrt(jnp.abs(jnp.vdot(point.gradient, step)) / step.size)

    def with_aliasing() -> Array:
        surely_too_far = 1.1 * tolerance**2 * point.gradient.size
        return length(
            gauss_newton_step(point, precision, point.gradient, None, _FOR_DISTANCE, surely_too_far)[0]
        )

    # The preconditioner alone understates it along directions that aliasing hides, so a pass is confirmed.
    if precision.preconditioner is None:
        rough = length(block_product(precision.block_covariance, point.gradient.T).T)
    else:
        rough = length(precision.preconditioner(in_single_precision(point.gradient.T)).T)
    return when(is_wanted & (rough <= tolerance), with_aliasing, rough)
