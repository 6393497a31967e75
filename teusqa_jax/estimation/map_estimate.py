"""The MAP estimate of the maps, straight from multi-coil k-space."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, Real

from ..arguments import as_kspace, as_mask, as_sigma, as_theta, check_prior
from ..batching import compiled, map_batched
from ..errors import InputError, is_traced, require_count, require_positive, shape_text
from ..models.base import SignalModel, wrap
from ..models.linearisation import linearise
from ..prior import Prior
from ..solvers import block_inverse, block_product
from .marquardt import gauss_newton
from .newton import NewtonSystem
from .objective import Objective, Point
from .scale import prior_from_data
from .voxel_search import corrected_step

TOLERANCE = 0.1
MAX_ITERATIONS = 50
_GAUSS_NEWTON = gauss_newton()
_START_STEPS = 3
# The optimiser's unit of length in posterior SDs: about the distance from the start to the optimum,
# so that the usual learning rates suit it.
_UNIT_SD = 30.0


class Reconstruction(eqx.Module):
    """MAP maps. The status fields have one entry per slice.

    Attributes:
        theta: ([FE,] N1, N2, P). `model.to_maps` gives physical units.
        converged: Whether `distance` fell below the tolerance.
        iterations: Optimiser updates made.
        cost: The negative log posterior: ½·Σ weight·|residual|²/σ² plus the prior's term.
        distance: The estimated way still to go, in posterior SDs, as an RMS over all unknowns. Above
            the tolerance it is a lower bound.
    """

    theta: Float[Array, "*FE N1 N2 P"]
    converged: Bool[Array, "*FE"]
    iterations: Int[Array, "*FE"]
    cost: Float[Array, "*FE"]
    distance: Float[Array, "*FE"]

    def __repr__(self) -> str:
        if is_traced(self):
            return "Reconstruction(traced)"
        done = np.asarray(self.converged)
        status = (
            f"{done.sum()} of {done.size} converged"
            if done.ndim
            else "converged"
            if done
            else "NOT converged"
        )
        return (
            f"Reconstruction({shape_text(self.theta.shape)}; {status}; {np.max(self.iterations)} iterations; "
            f"cost {np.sum(self.cost):.6g}; {np.max(self.distance):.2g} SD from the optimum)"
        )


def reconstruct(
    model: SignalModel,
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: Real[ArrayLike, "Q N1 N2"],
    sigma: Float[ArrayLike, ""],
    prior: Prior | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    start: Float[ArrayLike, "*FE N1 N2 P"] | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Reconstruction:
    """The maps that maximise the posterior. Works under `jit` and `vmap`; check `.converged`.

    Args:
        prior: By default `Prior.default`, with each slice's RMS M0 estimated from its data.
        optimizer: Any Optax optimiser; by default `gauss_newton()`. It sees coordinates in which each
            voxel's own curvature is 1, and gets `value`, `grad` and `value_fn` for line searches.
        start: Maps to start from. The default optimiser starts from empty maps. Another one needs to be
            in the right basin, so it gets the result of three default steps.
        tolerance: Stop this near the optimum, in posterior SDs (an RMS over all unknowns).
        max_iterations: First-order optimisers need hundreds or thousands.
    """
    kspace, coils = as_kspace(kspace, coils)
    if kspace.shape[-4] != model.contrasts:
        raise InputError(
            f"kspace, ([FE,] Q, C, N1, N2), has {kspace.shape[-4]} contrasts and the model "
            f"{model.contrasts}. Check the protocol and the axis order."
        )
    mask = as_mask(mask, model.contrasts, kspace.shape[-2:])
    if prior is not None:
        check_prior(model, prior, kspace.shape[:-4] + kspace.shape[-2:])
    if start is not None:
        start = as_theta(model, start)
        if start.shape[:-1] != kspace.shape[:-4] + kspace.shape[-2:]:
            raise InputError(f"start is {shape_text(start.shape)}, which does not match the data's matrix.")
    require_positive("tolerance", tolerance)
    require_count("max_iterations", max_iterations, 0)
    problem, accuracy = (model, kspace, coils, mask, as_sigma(sigma), prior), jnp.asarray(tolerance, float)
    if optimizer is not None and start is None:
        start = _reconstruct(*problem, _GAUSS_NEWTON, None, (accuracy, jnp.asarray(_START_STEPS))).theta
    return _reconstruct(*problem, optimizer or _GAUSS_NEWTON, start, (accuracy, jnp.asarray(max_iterations)))


def slice_bytes(contrasts: int, channels: int, plane: tuple[int, ...]) -> int:
    """About the memory that reconstructing one slice takes."""
    return 16 * contrasts * math.prod(plane) * (3 * channels + 10)


@compiled
def _reconstruct(
    model: SignalModel,
    kspace: Array,
    coils: Array,
    mask: Array,
    sigma: Array,
    prior: Prior | None,
    optimizer: optax.GradientTransformation,
    start: Array | None,
    limits: tuple[Array, Array],
) -> Reconstruction:
    plane = mask.shape[1:]

    def one_slice(arrays: tuple[Array, Array, Array | None]) -> Reconstruction:
        kspace, coils, theta = arrays
        chosen = prior_from_data(model, kspace, coils, mask) if prior is None else prior
        objective = Objective(model, kspace, coils, mask, sigma, chosen)
        if theta is None:
            theta = jnp.tile(chosen.mean.at[:2].set(0), (math.prod(plane), 1))
        else:
            theta = jnp.fft.ifftshift(theta, (0, 1)).reshape(-1, theta.shape[-1])
        last = _minimise(objective, theta, optax.with_extra_args_support(optimizer), *limits)
        theta = jnp.fft.fftshift(wrap(model, last.theta, objective.prior.mean).reshape(*plane, -1), (0, 1))
        return Reconstruction(theta, last.distance <= limits[0], last.iterations, last.cost, last.distance)

    if kspace.ndim == 4:
        return one_slice((kspace, coils, start))
    return map_batched(one_slice, (kspace, coils, start), slice_bytes(len(mask), coils.shape[1], plane))


class _Outcome(NamedTuple):
    theta: Array
    cost: Array
    distance: Array
    iterations: Array


def _minimise(
    objective: Objective,
    start: Float[Array, "N P"],
    optimizer: optax.GradientTransformationExtraArgs,
    tolerance: Array,
    max_iterations: Array,
) -> _Outcome:
    """Run the optimiser on z, where theta = start + axes·z."""
    root = jnp.linalg.cholesky(objective.voxel_blocks(linearise(objective.model, start)))
    inverse_axes = jnp.transpose(root, (2, 1, 0)) / _UNIT_SD
    axes = block_inverse(inverse_axes)

    def theta_of(z: Array) -> Array:
        return start + block_product(axes, z.T).T

    def scaled(point: Point) -> tuple[Array, Array]:
        return point.cost / _UNIT_SD**2, block_product(axes.swapaxes(0, 1), point.gradient.T).T / _UNIT_SD**2

    @jax.custom_jvp
    def value_at(z: Array) -> Array:
        return scaled(objective.at(theta_of(z)))[0]

    @value_at.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, grad = scaled(objective.at(theta_of(*primals)))
        return value, jnp.vdot(grad, tangents[0])

    def value_fn(z: Array, newton_step: Any = None) -> Array:
        # Optax's line searches hand on every extra argument that they do not know.
        return value_at(z)

    def iterate(carry: tuple[Array, Any, _Outcome]) -> tuple[Array, Any, _Outcome]:
        z, state, best = carry
        point = objective.at(theta_of(z))
        system = NewtonSystem(objective, point)
        distance = _distance(point, system, tolerance)
        iterations = best.iterations + 1
        # The best point so far is returned, so a last step that went wrong does no harm.
        keep = (point.cost <= best.cost) | (distance <= tolerance) | (iterations == 0)
        now = _Outcome(point.theta, point.cost, distance, iterations)
        best = jax.tree.map(lambda a, b: jnp.where(keep, a, b), now, best._replace(iterations=iterations))

        def newton_step(grad: Array, damping: Array, own: Array, cg_tolerance: float, cg_steps: int) -> Array:
            # The curvature that Gauss–Newton misses is about 1/SNR of a voxel's own.
            snr = jnp.abs(point.local.m0) * jnp.sqrt(point.blocks[0, 0])
            damping = damping + own / (1 + (snr / 5) ** 2)
            gradient = block_product(inverse_axes.swapaxes(0, 1), grad.T).T * _UNIT_SD**2
            step = system.solve(gradient, damping, cg_tolerance, cg_steps)
            return block_product(
                inverse_axes, corrected_step(objective, point, system, step, damping, distance).T
            ).T

        def update() -> tuple[Array, Any]:
            value, grad = scaled(point)
            extra = {"value": value, "grad": grad, "value_fn": value_fn, "newton_step": newton_step}
            updates, new_state = optimizer.update(grad, state, z, **extra)
            return optax.apply_updates(z, updates), new_state

        return *jax.lax.cond(unfinished((z, state, best)), update, lambda: (z, state)), best

    def unfinished(carry: tuple[Array, Any, _Outcome]) -> Array:
        best = carry[2]
        return (best.distance > tolerance) & (best.iterations < max_iterations)

    z, far = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
    first = _Outcome(start, far, far, jnp.asarray(-1, int))
    return jax.lax.while_loop(unfinished, iterate, (z, optimizer.init(z), first))[2]


def _distance(point: Point, system: NewtonSystem, tolerance: Array) -> Array:
    """The Newton decrement √(gᵀ·A⁻¹·g / unknowns)."""

    def length(step: Array) -> Array:
        return jnp.sqrt(jnp.abs(jnp.vdot(point.gradient, step)) / step.size)

    # The voxel blocks alone understate it along directions that aliasing hides, so a pass is confirmed.
    rough = length(block_product(block_inverse(point.blocks), point.gradient.T).T)
    failing = 1.1 * tolerance**2 * point.gradient.size
    return jax.lax.cond(
        rough <= tolerance, lambda: length(system.solve(point.gradient, 0.0, 0.2, 50, failing)), lambda: rough
    )
