"""The MAP estimate of the maps, straight from multi-coil k-space."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree, Real

from ..checks import (
    as_kspace,
    as_mask,
    as_sigma,
    is_traced,
    namespace,
    require_choice,
    require_count,
    require_positive,
    shape_text,
)
from ..encoding.cartesian import CartesianEncoding
from ..errors import InputError, Status
from ..models.base import SignalModel, as_theta, wrap_periodic
from ..models.layout import M0
from ..numerics.batching import map_batched, stacked, unstacked
from ..numerics.devices import is_one_cpu
from ..numerics.jobs import run_jobs
from ..numerics.programs import compiled
from ..progress import progress
from ..scan.estimators import ESTIMATORS, MAP_ESTIMATOR
from ..scan.prior import Prior, check_prior
from .empty_voxels import empty_voxels, holding_empty, signal_to_noise
from .marquardt import gauss_newton
from .minimise import minimise
from .objective import Objective
from .precision import float32_suffices, may_try_float32
from .scale import prior_from_data

# An error of 0.1 SD adds 1% to the variance.
TOLERANCE = 0.1
MAX_ITERATIONS = 50
# One instance, so that all calls share their compiled code.
_GAUSS_NEWTON = gauss_newton()
_START_STEPS = 3
# A fit this near its optimum, in posterior SDs, shows which voxels are empty.
_ROUGH_TOLERANCE = 0.3


class Reconstruction(eqx.Module):
    """MAP maps, as `reconstruct` returns them. Beside the maps, each field has one entry for each slice.

    Attributes:
        theta: ([FE,] N1, N2, P). `model.to_maps` gives physical units.
        converged: Whether `distance` fell below the tolerance.
        iterations: How many updates the optimiser made.
        cost: The negative log posterior: ½·Σ weight·|residual|²/σ², plus the prior's term.
        distance: The estimated way still to go, in posterior SDs, as an RMS over all unknowns. Above the
            tolerance it is a lower bound.
        held: With the "tissue" estimator, the empty voxels, whose tissue parameters are the prior's mean.
    """

    theta: Float[Array, "*FE N1 N2 P"]
    converged: Bool[Array, "*FE"]
    iterations: Int[Array, "*FE"]
    cost: Float[Array, "*FE"]
    distance: Float[Array, "*FE"]
    held: Bool[Array, "*FE N1 N2"] | None = None

    @property
    def status(self) -> Status:
        """`Status.NOT_CONVERGED` if any slice did not converge. Under a transform, use `converged`."""
        return Status.OK if np.all(np.asarray(self.converged)) else Status.NOT_CONVERGED

    def __repr__(self) -> str:
        if is_traced(self):
            return "Reconstruction(traced)"
        done = np.asarray(self.converged)
        verdict = "converged" if done.all() else "NOT converged"
        return (
            f"Reconstruction({shape_text(self.theta.shape)}; "
            f"{f'{done.sum()} of {done.size} converged' if done.ndim else verdict}; "
            f"{np.max(self.iterations)} iterations; cost {np.sum(self.cost):.6g}; "
            f"{np.max(self.distance):.2g} SD from the optimum)"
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
    estimator: str = MAP_ESTIMATOR,
) -> Reconstruction:
    """Estimate the maps straight from undersampled k-space, as the paper does: by maximising the posterior.

    It minimises ½·Σ weight·|simulate(θ) − kspace|²/σ² + ½·(θ − mean)ᵀ·Γ⁻¹·(θ − mean), where Γ is the prior's
    covariance. It works under `jit` and `vmap`, and has no reverse-mode gradient. Outside them, a CPU solves
    a large slice in float32 if that rounding is far below `tolerance`.

    Args:
        model: The sequence.
        kspace: ([FE,] Q, C, N1, N2). What lies outside the mask is ignored.
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each. By default `Prior.default`, with each slice's RMS M0 estimated
            from its data.
        optimizer: Any Optax optimiser; by default `gauss_newton()`. It sees coordinates in which each voxel's
            own curvature is 1, and gets `value`, `grad` and `value_fn` for line searches.
        start: Maps to start from. The default optimiser starts from empty maps. Another one needs to be in
            the right basin, so it gets the result of three default steps.
        tolerance: Stop this near the optimum, in posterior SDs (an RMS over all unknowns).
        max_iterations: First-order optimisers need hundreds or thousands.
        estimator: "map" is the paper's. "tissue" then finds the empty voxels, holds their tissue parameters,
            and fits again, with as many iterations at most. That gives less noise where the coils see air.
            Both take the mask literally.

    Returns:
        The maps, and whether they converged. Check that, as no warning is issued.
    """
    kspace, coils = as_kspace(kspace, coils)
    space = kspace.shape[:-4] + kspace.shape[-2:]
    if kspace.shape[-4] != model.contrasts:
        raise InputError(
            f"kspace, ([FE,] Q, C, N1, N2), has {kspace.shape[-4]} contrasts and the model "
            f"{model.contrasts}. Check the protocol and the axis order."
        )
    mask = as_mask(mask, model.contrasts, kspace.shape[-2:])
    if prior is not None:
        check_prior(model, prior, space)
    if start is not None:
        start = as_theta(model, start)
        if start.shape[:-1] != space:
            raise InputError(f"start is {shape_text(start.shape)}, which does not match the data's matrix.")
    require_choice("estimator", estimator, ESTIMATORS)
    require_positive("tolerance", tolerance)
    require_count("max_iterations", max_iterations, 0)
    sigma, slices = as_sigma(sigma), _Slice(kspace, coils, prior, start)
    stopping = namespace(tolerance).asarray(tolerance, float), np.asarray(max_iterations)
    if optimizer is None and is_one_cpu() and not is_traced(model, slices, mask, sigma, stopping):
        return _slices_as_jobs(slices, model, mask, sigma, stopping, estimator)
    if optimizer is not None and start is None:
        first_steps = stopping[0], np.asarray(_START_STEPS)
        start = _all_slices(slices, model, mask, sigma, first_steps, MAP_ESTIMATOR, _GAUSS_NEWTON).theta
    return _all_slices(
        slices._replace(start=start), model, mask, sigma, stopping, estimator, optimizer or _GAUSS_NEWTON
    )


def slice_bytes(contrasts: int, channels: int, plane: tuple[int, ...]) -> int:
    """About the memory that one slice takes: three copies of its k-space, and ten of its images."""
    return 16 * contrasts * math.prod(plane) * (3 * channels + 10)


class _Slice(NamedTuple):
    """What differs between slices; or the same with a leading axis of slices."""

    kspace: Array
    coils: Array
    prior: Prior | None
    start: Array | None

    @property
    def bytes(self) -> int:
        return slice_bytes(self.kspace.shape[-4], self.kspace.shape[-3], self.kspace.shape[-2:])

    def with_prior_for_each(self) -> "_Slice":
        return self._replace(prior=self.prior and _for_each_slice(self.prior, len(self.kspace)))


def _slices_as_jobs(
    slices: _Slice, model: SignalModel, mask: Array, sigma: Array, stopping: tuple, estimator: str
) -> Reconstruction:
    """Outside a transform, slices can go to separate cores, show progress, and use float32 if it suffices."""
    is_volume, (channels, *plane) = slices.kspace.ndim == 5, slices.kspace.shape[-3:]
    items = unstacked(jax.device_get(slices.with_prior_for_each())) if is_volume else [jax.device_get(slices)]
    q, k1, k2 = np.nonzero(weights := np.asarray(mask))

    def suits_float32(one: _Slice) -> bool:
        samples, voxels = np.asarray(one.kspace)[q, :, k1, k2], math.prod(plane)
        # From another start, rounding can keep a known parameter off its exact value.
        return one.start is None and float32_suffices(
            samples, weights[q, k1, k2], np.asarray(one.coils), voxels, float(sigma), stopping[0]
        )

    results = run_jobs(
        _one_slice,
        items,
        *(model, mask, sigma, stopping, estimator, _GAUSS_NEWTON),
        count=len(items),
        item_bytes=slices.bytes,
        single_precision=may_try_float32(model, channels, tuple(plane)) and all(map(suits_float32, items)),
    )
    found = []
    with progress("Reconstructing", len(items)) as advance:
        for result in results:
            found.append(result)
            advance(len(found), len(items))
    return jax.device_put(stacked(found) if is_volume else found[0])


@compiled
def _all_slices(slices: _Slice, *shared: PyTree) -> Reconstruction:
    if slices.kspace.ndim == 4:
        return _one_slice(slices, *shared)
    return map_batched(lambda one: _one_slice(one, *shared), slices.with_prior_for_each(), slices.bytes)


def _one_slice(
    one: _Slice,
    model: SignalModel,
    mask: Array,
    sigma: Array,
    stopping: tuple[Array, Array],
    estimator: str,
    optimizer: optax.GradientTransformation,
) -> Reconstruction:
    (kspace, coils, prior, start), (tolerance, max_iterations) = one, stopping
    encoding = CartesianEncoding(coils, mask, sigma)
    prior = prior_from_data(model, kspace, coils, mask) if prior is None else prior
    samples = encoding.from_kspace(kspace * (1 / sigma))
    shape = (*encoding.plane, len(model.names))
    mean = jnp.broadcast_to(prior.mean, shape)
    empty_maps = mean.at[..., M0].set(0)

    def fit(prior: Prior, first: Array, tolerance: Array) -> Reconstruction:
        objective = Objective(model, encoding, samples, prior)
        steering = optax.with_extra_args_support(optimizer)
        last = minimise(objective, first.reshape(-1, shape[-1]), steering, tolerance, max_iterations)
        theta = wrap_periodic(model, last.theta.reshape(shape), mean)
        return Reconstruction(theta, last.distance <= tolerance, last.iterations, last.cost, last.distance)

    def next_pass(theta: Array, is_last: Array) -> tuple[Array, Reconstruction]:
        held = is_last & empty_voxels(signal_to_noise(model, theta, encoding))
        first = jnp.where(held[..., None], empty_maps, theta)
        wanted = jnp.where(is_last, tolerance, jnp.maximum(tolerance, _ROUGH_TOLERANCE))
        found = fit(holding_empty(model, prior, held), first, wanted)
        return found.theta, dataclasses.replace(found, held=held)

    first = empty_maps if start is None else start
    if estimator == MAP_ESTIMATOR or not model.parameters:
        return fit(prior, first, tolerance)
    # As a loop, the two passes share their compiled code.
    passes = jax.lax.scan(next_pass, first, jnp.array([False, True]))[1]
    last = jax.tree.map(lambda field: field[-1], passes)
    return dataclasses.replace(last, iterations=passes.iterations.sum())


def _for_each_slice(prior: Prior, slices: int) -> Prior:
    """With a leading axis of slices on both fields, to be mapped over."""
    shared_ndim = eqx.tree_at(lambda prior: (prior.mean, prior.covariance), prior, (1, 2))
    return jax.tree.map(
        lambda field, ndim: jnp.broadcast_to(field, (slices, *field.shape)) if field.ndim == ndim else field,
        prior,
        shared_ndim,
    )
