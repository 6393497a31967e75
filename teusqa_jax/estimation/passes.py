"""The fit of one slice, as a state that can pause and go on.

The paper's estimator is one pass of the optimiser. Up to two more come with it:

- A rough pass before it. That finds the empty voxels, which the "tissue" estimator then holds. For a
  trajectory it also weighs k-space evenly, as the dense centre would otherwise slow the way to the optimum.
- A pass after it with the spatial prior, which is chosen from the maps so far.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..checks import is_traced
from ..encoding.base import Encoding, Samples
from ..encoding.lines import Lines
from ..encoding.sampling import Sampling, encoding_of, evened
from ..encoding.trajectory import Trajectory
from ..models.base import SignalModel, wrap_periodic
from ..models.layout import M0
from ..models.linearisation import linearise
from ..numerics.batching import unstacked
from ..numerics.programs import compiled
from ..progress import progress
from ..scan.estimators import TISSUE_ESTIMATOR
from ..scan.prior import Prior
from ..scan.smoothing import Smoothing, choose_spatial_prior
from ..scan.spatial_prior import SpatialPrior
from .empty_voxels import empty_voxels, holding_empty, signal_to_noise
from .minimise import Search, first_search, minimise
from .newton import NewtonSystem
from .objective import Objective
from .reconstruction import Reconstruction
from .scale import prior_from_data

# A fit this near its optimum, in posterior SDs, shows which voxels are empty.
_ROUGH_TOLERANCE = 0.3
# Between pauses, the iterations go through about this many values of k-space. That takes a few seconds at
# most, and makes a pause's own cost small.
_STRETCH_VALUES = 5e7
_ROUGH, _PLAIN, _SMOOTHED = range(3)


class NearbyFit(NamedTuple):
    """A fit of the same data with nearly the same σ, which takes the place of the rough pass.

    Attributes:
        exists: False for a mere placeholder, with which slices that have none share the compiled code.
    """

    exists: Bool[np.ndarray, ""]
    theta: Float[np.ndarray, "N1 N2 P"]
    held: Bool[np.ndarray, "N1 N2"]


class SliceInput(NamedTuple):
    """What differs between slices; or the same with a leading axis of slices."""

    kspace: Complex[Array, "Q C _ _"] | Lines
    coils: Complex[Array, "C N1 N2"]
    prior: Prior | None
    start: Float[Array, "N1 N2 P"] | None
    nearby: NearbyFit | None = None


class FitSettings(NamedTuple):
    """What all slices share. `reconstruct` describes the fields."""

    model: SignalModel
    mask: Sampling
    sigma: Float[Array | np.ndarray, ""]
    tolerance: Float[Array | np.ndarray, ""]
    max_iterations: Int[np.ndarray, ""]
    estimator: str
    optimizer: optax.GradientTransformation
    smoothing: Smoothing | None = None

    @property
    def holds_empty_voxels(self) -> bool:
        return self.estimator == TISSUE_ESTIMATOR and bool(self.model.parameters)


class _Data(NamedTuple):
    """The coils and the samples are divided by σ. `evened` is what the rough pass fits, if that differs."""

    encoding: Encoding
    samples: Samples
    evened: tuple[Encoding, Samples] | None
    prior: Prior


class _Smoothed(NamedTuple):
    """The spatial prior with its weight, and the maps that it was chosen from; zeros before its pass."""

    spatial: SpatialPrior
    weight: Float[Array, ""]
    unsmoothed: Float[Array, "N1 N2 P"]


class _State(NamedTuple):
    search: Search
    stage: Int[Array, ""]
    held: Bool[Array, "N1 N2"] | None
    smoothed: _Smoothed | None
    earlier_iterations: Int[Array, ""]

    @property
    def iterations(self) -> Int[Array, ""]:
        return self.earlier_iterations + self.search.best.iterations

    def tolerance(self, settings: FitSettings) -> Float[Array, ""]:
        return jnp.where(
            self.stage == _ROUGH, jnp.maximum(settings.tolerance, _ROUGH_TOLERANCE), settings.tolerance
        )

    def goes_on(self, settings: FitSettings) -> Bool[Array, ""]:
        return self.search.goes_on(self.tolerance(settings), settings.max_iterations)

    def next_pass(self, start: Float[Array, "N1 N2 P"], settings: FitSettings) -> "_State":
        search = first_search(start, settings.optimizer)
        return self._replace(search=search, stage=self.stage + 1, earlier_iterations=self.iterations)


def fit_maps(one: SliceInput, settings: FitSettings) -> Reconstruction:
    """Fit one slice, without checks of the input. Outside a transform it pauses to show its progress."""
    data, state = _begun(one, settings)
    if is_traced(data, state):
        return _advanced(data, state, settings, jnp.iinfo(jnp.int32).max)[1]
    stretch, farthest = math.ceil(_STRETCH_VALUES / (len(settings.mask) * one.coils.size)), 0.0
    passes = _PLAIN - int(state.stage) + 1 + (settings.smoothing is not None)
    with progress("Reconstructing") as advance:
        while True:
            pause_at = np.asarray(max(int(state.iterations), 0) + stretch)
            state, found, goes_on = _advanced(data, state, settings, pause_at)
            if not goes_on:
                return found
            farthest = max(farthest, float(found.distance))
            expected = _expected_iterations(found, farthest, float(settings.tolerance))
            advance(int(found.iterations), min(expected, passes * int(settings.max_iterations)))


def _expected_iterations(found: Reconstruction, farthest: float, tolerance: float) -> int:
    """In all, if the distance goes on falling as it has."""
    done = int(found.iterations)
    with np.errstate(all="ignore"):
        share = np.log(farthest / float(found.distance)) / np.log(farthest / tolerance)
    return max(done + 1, math.ceil(done / np.clip(np.nan_to_num(share), 0.1, 1)))


def _empty_maps(data: _Data) -> Float[Array, "N1 N2 P"]:
    mean = data.prior.mean
    return jnp.broadcast_to(mean, (*data.encoding.plane, mean.shape[-1])).at[..., M0].set(0)


@compiled
def _begun(one: SliceInput, settings: FitSettings) -> tuple[_Data, _State]:
    def encoded(sampling: Sampling) -> tuple[Encoding, Samples]:
        encoding = encoding_of(one.coils, sampling, settings.sigma)
        return encoding, encoding.from_kspace(one.kspace, settings.sigma)

    prior = one.prior or prior_from_data(settings.model, one.kspace, one.coils, settings.mask)
    if isinstance(settings.mask, Trajectory) and one.start is None:
        # As a loop, the two share their compiled code.
        samplings = jax.tree.map(lambda *both: jnp.stack(both), settings.mask, evened(settings.mask))
        (encoding, samples), even = unstacked(jax.lax.map(encoded, samplings))
        data = _Data(encoding, samples, even, prior)
    else:
        data = _Data(*encoded(settings.mask), None, prior)
    start = _empty_maps(data) if one.start is None else one.start
    *plane, count = start.shape
    stage = jnp.array(_ROUGH if settings.holds_empty_voxels or data.evened else _PLAIN, int)
    held = jnp.zeros(plane, bool)
    if nearby := one.nearby:
        start, stage, held = (
            jnp.where(nearby.exists, own, usual)
            for own, usual in ((nearby.theta, start), (_PLAIN, stage), (nearby.held, held))
        )
    no_prior = SpatialPrior(jnp.zeros((2, count, count, *plane), start.dtype))
    return data, _State(
        search=first_search(start, settings.optimizer),
        stage=stage,
        held=held if settings.holds_empty_voxels else None,
        smoothed=settings.smoothing
        and _Smoothed(no_prior, jnp.zeros((), start.dtype), jnp.zeros_like(start)),
        earlier_iterations=jnp.zeros((), int),
    )


@compiled
def _advanced(
    data: _Data, state: _State, settings: FitSettings, pause_at: ArrayLike
) -> tuple[_State, Reconstruction, Bool[Array, ""]]:
    """The state after `pause_at` iterations in all, its best maps, and whether there is more to do."""
    model, empty_maps = settings.model, _empty_maps(data)

    def maps_of(state: _State) -> Float[Array, "N1 N2 P"]:
        return wrap_periodic(model, state.search.best.theta.reshape(empty_maps.shape), data.prior.mean)

    def objective_of(state: _State) -> Objective:
        fitted = data.encoding, data.samples
        if data.evened:
            fitted = jax.tree.map(functools.partial(jnp.where, state.stage == _ROUGH), data.evened, fitted)
        spatial = state.smoothed and state.smoothed.spatial
        return Objective(model, *fitted, holding_empty(model, data.prior, state.held), spatial)

    def plain_pass(state: _State) -> _State:
        theta = maps_of(state)
        if state.held is None:
            return state.next_pass(theta, settings)
        held = empty_voxels(signal_to_noise(model, theta, data.encoding))
        return state.next_pass(jnp.where(held[..., None], empty_maps, theta), settings)._replace(held=held)

    def smoothed_pass(state: _State) -> _State:
        assert settings.smoothing is not None
        theta, objective = maps_of(state), objective_of(state)
        local = linearise(model, state.search.best.theta)
        system = NewtonSystem(objective, local, objective.voxel_blocks(local))
        noise = system.noise_of_the_maps(jax.random.key(0))
        chosen = choose_spatial_prior(
            model, settings.smoothing, theta, noise.T, system.blocks, objective.prior
        )
        return state.next_pass(theta, settings)._replace(smoothed=_Smoothed(*chosen, theta))

    # As a loop, the passes share their compiled code.
    def rest_of_pass(state: _State) -> _State:
        search = minimise(
            objective_of(state),
            state.search,
            settings.optimizer,
            state.tolerance(settings),
            settings.max_iterations,
            pause_at - state.earlier_iterations,
        )
        state = state._replace(search=search)
        has_ended, stage = ~state.goes_on(settings), state.stage
        if settings.holds_empty_voxels or data.evened:
            state = jax.lax.cond(has_ended & (stage == _ROUGH), plain_pass, lambda same: same, state)
        if settings.smoothing:
            state = jax.lax.cond(has_ended & (stage == _PLAIN), smoothed_pass, lambda same: same, state)
        return state

    state = jax.lax.while_loop(
        lambda state: state.goes_on(settings) & (state.iterations < pause_at), rest_of_pass, state
    )
    best, smoothed = state.search.best, state.smoothed
    found = Reconstruction(
        theta=maps_of(state),
        converged=best.distance <= settings.tolerance,
        iterations=state.iterations,
        cost=best.cost + data.encoding.misfit_constant(data.samples),
        distance=best.distance,
        held=state.held,
        smoothness=None if smoothed is None else smoothed.weight,
        unsmoothed=None if smoothed is None else smoothed.unsmoothed,
    )
    return state, found, state.goes_on(settings)
