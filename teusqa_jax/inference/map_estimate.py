"""The MAP estimate of one slice, as a fit that can pause and go on.

The paper's estimator is one pass of the optimiser. Up to two more come with it:

- A rough pass before it, without any penalty. That finds the empty voxels, which the "tissue" estimator then
  holds. For a trajectory it is density-compensated, as the dense centre would slow the way to the optimum.
- A pass after it with the spatial prior, which is chosen from the maps so far.

All passes run in one loop, and so share their compiled code. The fit of a compressed problem ends in a check.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..linalg.batching import current_batching
from ..linalg.implicit import without_gradient
from ..linalg.loops import when, while_loop
from ..models.base import SignalModel, wrap_periodic
from ..models.compressed import CompressedModel
from ..models.layout import M0
from ..sampling.base import Filled, Kspace, Samples, Sampling, SenseOperator
from ..sampling.subspace import Subspace, SubspaceOperator
from .compression import ERROR_SHARE, Compression, as_numbers, compression_error, virtual_coils
from .dictionary import prior_from_data
from .empty_voxels import empty_voxels, holding_empty
from .estimator import TISSUE_ESTIMATOR, Estimator, Reconstruction
from .fitted_smoothing import spatial_prior_of_fit
from .hessian import with_derivatives
from .minimise import Search, first_search, minimise
from .objective import Objective
from .penalty import Penalty
from .prior import Prior
from .problem import Compressed, Problem
from .spatial_prior import SpatialPrior
from .voxel_prior import VoxelPrior

# A fit this near its optimum, in posterior SDs, shows which voxels are empty.
_ROUGH_TOLERANCE = 0.3
_ROUGH, _PLAIN, _SMOOTHED = range(3)


class NearbyFit(NamedTuple):
    """A fit of the same data with nearly the same σ, which takes the place of the rough pass.

    Attributes:
        exists: False for a mere placeholder, with which slices that have none share the compiled code.
    """

    exists: Bool[np.ndarray, ""]
    theta: Float[np.ndarray, "*shape P"]
    held: Bool[np.ndarray, "*shape"]


class FitData(NamedTuple):
    """What stays the same throughout a fit. The coils and the samples are divided by σ.

    Attributes:
        compensated: What the rough pass fits, if that differs.
        filled: The part of k-space that is filled with zeros.
        finer: What the fit of a compressed problem is checked with.
    """

    operator: SenseOperator
    samples: Samples
    compensated: tuple[SenseOperator, Samples] | None
    prior: Prior
    filled: Filled
    finer: tuple[SubspaceOperator, Samples] | None = None

    def empty_maps(self) -> Float[Array, "*shape P"]:
        mean = self.prior.mean
        return jnp.broadcast_to(mean, (*self.operator.shape, mean.shape[-1])).at[..., M0].set(0)


class _Smoothed(NamedTuple):
    """The spatial prior, its weight, and the noise and maps that it was chosen from; zeros before that."""

    spatial: SpatialPrior
    weight: Float[Array, ""]
    noise: Float[Array, "P N"]
    unsmoothed: Float[Array, "*shape P"]


class FitState(NamedTuple):
    """How far a fit has come. `held` is None unless the estimator holds empty voxels."""

    search: Search
    stage: Int[Array, ""]
    held: Bool[Array, "*shape"] | None
    smoothed: _Smoothed | None
    earlier_iterations: Int[Array, ""]

    @property
    def iterations(self) -> Int[Array, ""]:
        return self.earlier_iterations + self.search.best.iterations

    def passes_left(self) -> int:
        """With the present one. It is for the host."""
        return (_PLAIN if self.smoothed is None else _SMOOTHED) + 1 - int(self.stage)

    def tolerance(self, estimator: Estimator) -> Float[Array, ""]:
        return jnp.where(
            self.stage == _ROUGH, jnp.maximum(estimator.tolerance, _ROUGH_TOLERANCE), estimator.tolerance
        )

    def goes_on(self, estimator: Estimator) -> Bool[Array, ""]:
        return self.search.goes_on(self.tolerance(estimator), estimator.max_iterations)

    def next_pass(self, start: Float[Array, "*shape P"], estimator: Estimator) -> "FitState":
        search = first_search(start, estimator.optimizer)
        return self._replace(search=search, stage=self.stage + 1, earlier_iterations=self.iterations)


def estimate(
    problem: Problem,
    kspace: Kspace,
    estimator: Estimator,
    nearby: NearbyFit | None = None,
    compressed: Compressed | None = None,
) -> Reconstruction:
    """The maps of one slice. Their derivatives are those of the exact optimum, and take one more solve.

    Args:
        compressed: What makes the problem smaller. The derivatives lead out of its subspace, and so are still
            those of the problem as it stands.
    """
    solved = problem.compressed_as(compressed)

    def fit() -> tuple[FitState, Reconstruction]:
        data, state = start_fit(solved, kspace, estimator, nearby)
        state, found, _ = continue_fit(solved.model, data, state, estimator, jnp.iinfo(jnp.int32).max)
        return state, checked(solved.model, data, found, solved.sizes, estimator.tolerance)

    if not current_batching().is_differentiated:
        return fit()[1]
    state, found = without_gradient(fit)
    # Which voxels are empty does not change with a small change of the inputs.
    prior = holding_empty(problem.model, problem.prior or prior_from_data(problem, kspace), found.held)
    operator = problem.operator()
    penalty = None if estimator.penalty is None else Penalty(estimator.penalty, problem.shape)
    objective_with = functools.partial(
        Objective,
        problem.model,
        operator,
        operator.from_kspace(kspace, problem.sigma),
        prior,
        penalty=penalty,
    )
    spatial = None
    if estimator.smoothing and state.smoothed:
        plain = objective_with()
        unsmoothed, _ = with_derivatives(plain, state.smoothed.unsmoothed, found.cost, estimator.tolerance)
        asked = estimator.smoothing.weight
        smoothing = estimator.smoothing._replace(
            weight=jnp.where(jnp.isnan(asked), state.smoothed.weight, asked)
        )
        spatial, *_ = spatial_prior_of_fit(
            plain, unsmoothed, smoothing, estimator.tolerance, state.smoothed.noise
        )
        found = dataclasses.replace(found, unsmoothed=unsmoothed, smoothness=jnp.asarray(smoothing.weight))
    theta, cost = with_derivatives(objective_with(spatial), found.theta, found.cost, estimator.tolerance)
    return dataclasses.replace(found, theta=theta, cost=cost)


def start_fit(
    problem: Problem, kspace: Kspace, estimator: Estimator, nearby: NearbyFit | None = None
) -> tuple[FitData, FitState]:
    """A fit that has not yet made an iteration."""
    data, is_from_scratch = _fit_data(problem, kspace), problem.theta is None
    start = data.empty_maps() if is_from_scratch else jnp.asarray(problem.maps)
    holds_empty_voxels = estimator.name == TISSUE_ESTIMATOR and bool(problem.model.parameters)
    has_rough_pass = (
        holds_empty_voxels or data.compensated or (is_from_scratch and estimator.penalty is not None)
    )
    stage, held = jnp.array(_ROUGH if has_rough_pass else _PLAIN, int), jnp.zeros(problem.shape, bool)
    if nearby:
        start, stage, held = (
            jnp.where(nearby.exists, own, usual)
            for own, usual in ((nearby.theta, start), (_PLAIN, stage), (nearby.held, held))
        )
    search, count = first_search(start, estimator.optimizer), start.shape[-1]
    no_links = SpatialPrior(jnp.zeros((2, count, count, *problem.shape), start.dtype))
    unsmoothed = _Smoothed(
        no_links, jnp.zeros((), start.dtype), jnp.zeros_like(search.z.T), jnp.zeros_like(start)
    )
    return data, FitState(
        search,
        stage,
        held if holds_empty_voxels else None,
        estimator.smoothing and unsmoothed,
        jnp.zeros((), int),
    )


def _fit_data(problem: Problem, kspace: Kspace) -> FitData:
    def encoded(sampling: Sampling) -> tuple[SenseOperator | None, Samples]:
        operator = problem.replace(sampling=sampling).operator()
        # A compressed problem has its kernels already.
        return None if problem.subspace else operator, operator.from_kspace(kspace, problem.sigma)

    prior, rough, filled = problem.prior or prior_from_data(problem, kspace), None, problem.sampling.filled
    if problem.theta is None and (compensated := problem.sampling.density_compensated()):
        # As a loop, the two share their compiled code.
        both = jax.lax.map(encoded, jax.tree.map(lambda *two: jnp.stack(two), problem.sampling, compensated))
        plain, rough = (jax.tree.map(lambda leaf, index=index: leaf[index], both) for index in (0, 1))
    else:
        plain = encoded(problem.sampling)
    if not (problem.subspace and problem.sizes):
        return FitData(plain[0], plain[1], rough, prior, filled)

    finer, rank, channels = problem.operator(), problem.sizes.rank, problem.sizes.channels
    assert isinstance(finer, SubspaceOperator)
    mixed = virtual_coils(finer.coils) if channels else None

    def leading(subspace: Subspace | None, samples: Samples) -> tuple[SenseOperator, Samples]:
        assert subspace is not None
        operator = dataclasses.replace(
            finer, subspace=subspace.leading(rank), virtual_coils=mixed, needed_channels=channels or 0
        )
        return operator, samples._replace(images=samples.images[:rank])

    rough = rough and leading(problem.subspace.compensated, rough[1])
    return FitData(*leading(problem.subspace, plain[1]), rough, prior, filled, (finer, plain[1]))


def checked(
    model: SignalModel, data: FitData, found: Reconstruction, sizes: Compression | None, tolerance: ArrayLike
) -> Reconstruction:
    """`found` with the error of its compression, if it has one, and with the cost of the finer one."""
    if data.finer is None:
        return found
    assert isinstance(model, CompressedModel) and sizes is not None
    prior = VoxelPrior.of(holding_empty(model, data.prior, found.held), data.operator.shape)
    error, cost = compression_error(
        model, *data.finer, prior, found.theta.reshape(prior.mean.shape), sizes.rank
    )
    return dataclasses.replace(
        found,
        converged=found.converged & (error <= ERROR_SHARE * tolerance),
        cost=found.cost + cost,
        _compression=as_numbers(sizes, error),
    )


def continue_fit(
    model: SignalModel, data: FitData, state: FitState, estimator: Estimator, pause_at: ArrayLike
) -> tuple[FitState, Reconstruction, Bool[Array, ""]]:
    """The state after `pause_at` iterations in all, its best maps, and whether there is more to do."""
    empty_maps = data.empty_maps()
    if isinstance(model, CompressedModel):
        model = model.leading(len(data.operator.density))

    def maps_of(state: FitState) -> Float[Array, "*shape P"]:
        return wrap_periodic(model, state.search.best.theta.reshape(empty_maps.shape), data.prior.mean)

    def objective_of(state: FitState) -> Objective:
        fitted, is_rough = (data.operator, data.samples), state.stage == _ROUGH
        if data.compensated:
            fitted = jax.tree.map(functools.partial(jnp.where, is_rough), data.compensated, fitted)
        penalty = (
            None if estimator.penalty is None else Penalty(estimator.penalty, data.operator.shape, ~is_rough)
        )
        spatial = state.smoothed and state.smoothed.spatial
        return Objective(model, *fitted, holding_empty(model, data.prior, state.held), spatial, penalty)

    def after_rough_pass(state: FitState) -> FitState:
        theta = maps_of(state)
        if state.held is None:
            return state.next_pass(theta, estimator)
        held, anew = empty_voxels(model, theta, data.operator, data.filled)
        return state.next_pass(jnp.where(anew[..., None], empty_maps, theta), estimator)._replace(held=held)

    def after_plain_pass(state: FitState) -> FitState:
        assert estimator.smoothing is not None
        theta = maps_of(state)
        chosen = spatial_prior_of_fit(objective_of(state), theta, estimator.smoothing, estimator.tolerance)
        return state.next_pass(theta, estimator)._replace(smoothed=_Smoothed(*chosen, theta))

    def rest_of_pass(state: FitState) -> FitState:
        limits = state.tolerance(estimator), estimator.max_iterations, pause_at - state.earlier_iterations
        state = state._replace(
            search=minimise(objective_of(state), state.search, estimator.optimizer, *limits)
        )
        has_ended, stage = ~state.goes_on(estimator), state.stage
        if state.held is not None or data.compensated or estimator.penalty is not None:
            state = when(has_ended & (stage == _ROUGH), functools.partial(after_rough_pass, state), state)
        if estimator.smoothing:
            state = when(has_ended & (stage == _PLAIN), functools.partial(after_plain_pass, state), state)
        return state

    state = while_loop(
        lambda state: state.goes_on(estimator) & (state.iterations < pause_at), rest_of_pass, state
    )
    best, smoothed = state.search.best, state.smoothed
    found = Reconstruction(
        theta=maps_of(state),
        converged=best.distance <= estimator.tolerance,
        iterations=state.iterations,
        cost=best.cost + data.operator.misfit_constant(data.samples),
        distance=best.distance,
        held=state.held,
        smoothness=None if smoothed is None else smoothed.weight,
        unsmoothed=None if smoothed is None else smoothed.unsmoothed,
        _compression=jnp.zeros(4, best.cost.dtype),
    )
    return state, found, state.goes_on(estimator)
