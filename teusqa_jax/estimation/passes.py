"""The fit of one slice, as a state that can pause and go on.

The paper's estimator is one pass of the optimiser. The "tissue" estimator makes a rough pass, finds the empty
voxels, and holds them in a second one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..checks import is_traced
from ..encoding.base import Encoding, Samples
from ..encoding.cartesian import CartesianEncoding
from ..encoding.lines import Lines
from ..models.base import SignalModel, wrap_periodic
from ..models.layout import M0
from ..numerics.programs import compiled
from ..progress import progress
from ..scan.estimators import TISSUE_ESTIMATOR
from ..scan.prior import Prior
from .empty_voxels import empty_voxels, holding_empty, signal_to_noise
from .minimise import Search, first_search, minimise
from .objective import Objective
from .reconstruction import Reconstruction
from .scale import prior_from_data

# A fit this near its optimum, in posterior SDs, shows which voxels are empty.
_ROUGH_TOLERANCE = 0.3
# Between pauses, the iterations go through about this many values of k-space. That takes a few seconds at
# most, and makes a pause's own cost small.
_STRETCH_VALUES = 5e7


class SliceInput(NamedTuple):
    """What differs between slices; or the same with a leading axis of slices."""

    kspace: Complex[Array, "Q C N1 N2"] | Lines
    coils: Complex[Array, "C N1 N2"]
    prior: Prior | None
    start: Float[Array, "N1 N2 P"] | None


class FitSettings(NamedTuple):
    """What all slices share. `reconstruct` describes the fields."""

    model: SignalModel
    mask: Float[Array | np.ndarray, "Q N1 N2"]
    sigma: Float[Array | np.ndarray, ""]
    tolerance: Float[Array | np.ndarray, ""]
    max_iterations: Int[np.ndarray, ""]
    estimator: str
    optimizer: optax.GradientTransformation

    @property
    def has_two_passes(self) -> bool:
        return self.estimator == TISSUE_ESTIMATOR and bool(self.model.parameters)


class _Data(NamedTuple):
    """The coils and the samples are divided by σ."""

    encoding: Encoding
    samples: Samples
    prior: Prior


class _State(NamedTuple):
    search: Search
    is_rough: Bool[Array, ""]
    held: Bool[Array, "N1 N2"]
    earlier_iterations: Int[Array, ""]

    @property
    def iterations(self) -> Int[Array, ""]:
        return self.earlier_iterations + self.search.best.iterations

    def tolerance(self, settings: FitSettings) -> Float[Array, ""]:
        return jnp.where(self.is_rough, jnp.maximum(settings.tolerance, _ROUGH_TOLERANCE), settings.tolerance)

    def goes_on(self, settings: FitSettings) -> Bool[Array, ""]:
        return self.search.goes_on(self.tolerance(settings), settings.max_iterations)


def fit_maps(one: SliceInput, settings: FitSettings) -> Reconstruction:
    """Fit one slice, without checks of the input. Outside a transform it pauses to show its progress."""
    data, state = _begun(one, settings)
    if is_traced(data, state):
        return _advanced(data, state, settings, jnp.iinfo(jnp.int32).max)[1]
    stretch, farthest = math.ceil(_STRETCH_VALUES / (len(settings.mask) * one.coils.size)), 0.0
    with progress("Reconstructing") as advance:
        while True:
            pause_at = np.asarray(max(int(state.iterations), 0) + stretch)
            state, found, goes_on = _advanced(data, state, settings, pause_at)
            if not goes_on:
                return found
            farthest = max(farthest, float(found.distance))
            advance(int(found.iterations), _expected_iterations(found, farthest, settings))


def _expected_iterations(found: Reconstruction, farthest: float, settings: FitSettings) -> int:
    """In all, if the distance goes on falling as it has."""
    done, most = int(found.iterations), int(settings.max_iterations) * (1 + settings.has_two_passes)
    with np.errstate(all="ignore"):
        share = np.log(farthest / float(found.distance)) / np.log(farthest / float(settings.tolerance))
    return min(most, max(done + 1, math.ceil(done / np.clip(np.nan_to_num(share), 0.1, 1))))


def _empty_maps(data: _Data) -> Float[Array, "N1 N2 P"]:
    mean = data.prior.mean
    return jnp.broadcast_to(mean, (*data.encoding.plane, mean.shape[-1])).at[..., M0].set(0)


@compiled
def _begun(one: SliceInput, settings: FitSettings) -> tuple[_Data, _State]:
    mask = jnp.asarray(settings.mask)
    encoding = CartesianEncoding(one.coils, mask, settings.sigma)
    prior = one.prior or prior_from_data(settings.model, one.kspace, one.coils, mask)
    data = _Data(encoding, encoding.from_kspace(one.kspace, settings.sigma), prior)
    search = first_search(_empty_maps(data) if one.start is None else one.start, settings.optimizer)
    nothing_held = jnp.zeros(encoding.plane, bool)
    return data, _State(search, jnp.array(settings.has_two_passes), nothing_held, jnp.zeros((), int))


@compiled
def _advanced(
    data: _Data, state: _State, settings: FitSettings, pause_at: ArrayLike
) -> tuple[_State, Reconstruction, Bool[Array, ""]]:
    """The state after `pause_at` iterations in all, its best maps, and whether there is more to do."""
    model, empty_maps = settings.model, _empty_maps(data)

    def maps_of(state: _State) -> Float[Array, "N1 N2 P"]:
        return wrap_periodic(model, state.search.best.theta.reshape(empty_maps.shape), data.prior.mean)

    def second_pass(state: _State) -> _State:
        theta = maps_of(state)
        held = empty_voxels(signal_to_noise(model, theta, data.encoding))
        search = first_search(jnp.where(held[..., None], empty_maps, theta), settings.optimizer)
        return _State(search, jnp.array(False), held, state.iterations)

    # As a loop, the two passes share their compiled code.
    def rest_of_pass(state: _State) -> _State:
        prior = holding_empty(model, data.prior, state.held if settings.has_two_passes else None)
        search = minimise(
            Objective(model, data.encoding, data.samples, prior),
            state.search,
            settings.optimizer,
            state.tolerance(settings),
            settings.max_iterations,
            pause_at - state.earlier_iterations,
        )
        state = state._replace(search=search)
        if not settings.has_two_passes:
            return state
        return jax.lax.cond(state.is_rough & ~state.goes_on(settings), second_pass, lambda same: same, state)

    state = jax.lax.while_loop(
        lambda state: state.goes_on(settings) & (state.iterations < pause_at), rest_of_pass, state
    )
    best, held = state.search.best, state.held if settings.has_two_passes else None
    converged = best.distance <= settings.tolerance
    found = Reconstruction(maps_of(state), converged, state.iterations, best.cost, best.distance, held)
    return state, found, state.goes_on(settings)
