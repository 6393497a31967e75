"""What stands in for a model that takes the simulator, so that it plays a few thousand tissues at most.

The table replaces the simulator inside the model. So what the model works out around it, such as the decay by
T2* or a mixture of two tissues, takes no axis.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ...checks import is_traced
from ...inference.tabulation import TissueRange
from ...linalg.spline import spline_at, spline_through
from ...models.base import Shot, SignalModel, unit_signal
from ...models.layout import M0, TISSUE
from ...models.parameter import Parameter
from ...models.physics import TISSUE_PARAMETERS, Physics
from ...models.pulses import PULSE_PARAMETERS, PulsedModel, physics_of, played_by
from ...models.simulator.phase_graph import Conditions
from ...models.simulator.trains import Events
from ...runtime.programs import is_under_transform
from .compressor import MAX_TABLE_VALUES
from .signals import ByValue, fresh_signals, signals_of

# Along each axis, by their number. The later sizes are for a table that fails its check.
_NODES = {0: (0,), 1: (256,), 2: (64, 128)}
# The signal is linear in this one, which therefore does not count as an axis.
_FEW_NODES = {"fat_fraction": 4}
# Of likely tissues, as an RMS share of their signal. It is a tenth of the noise up to an SNR of 2000.
_TABLE_ERROR = 5e-5
_CHECKED_TISSUES = 64


class _Simulator(SignalModel):
    """All that `whole` asks the simulator for: the values in `varied` change, and those in `fixed` do not."""

    whole: PulsedModel
    varied: tuple[str, ...] = eqx.field(static=True)
    fixed: tuple[tuple[str, float], ...] = eqx.field(static=True)
    readouts: int = eqx.field(static=True)
    _is_simulated = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = TISSUE_PARAMETERS | {one.name: one for one in self.whole.parameters}
        return (*map(own.__getitem__, self.varied), *self.whole.pulse_parameters)

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        tissue = dict(self.fixed) | dict(zip(self.varied, values, strict=False))
        return self.whole._simulated(values[len(self.varied) :], **tissue)

    def shots(self) -> list[Shot]:
        return [Shot(1.0, range(self.readouts))]


class _TablePhysics(Physics):
    """Gives the simulator's signal from a cubic spline over `axes`, as theta would hold those."""

    knots: Inexact[Array | np.ndarray, "*knots Q"]
    low: Float[Array | np.ndarray, " T"]
    step: Float[Array | np.ndarray, " T"]
    axes: tuple[tuple[str, bool], ...] = eqx.field(static=True)

    def __init__(self, simulator: _Simulator, knots: np.ndarray, low: np.ndarray, step: np.ndarray) -> None:
        super().__init__(physics_of(simulator.whole).settings())
        self.knots, self.low, self.step = knots, low, step
        self.axes = tuple((one.name, one.log) for one in simulator.parameters)

    def signal(
        self, events: Events, tissue: Mapping[str, ArrayLike], conditions: Conditions, is_real: bool
    ) -> Inexact[Array, " Q"]:
        values = {**tissue, **{name: getattr(conditions, own) for name, own in PULSE_PARAMETERS.items()}}
        theta = jnp.array([jnp.log(values[name]) if log else values[name] for name, log in self.axes], float)
        return spline_at((theta - self.low) / self.step, jnp.asarray(self.knots))


class _Interpolated(SignalModel):
    """`whole`, whose physics is a table. That holds for one protocol, so nothing of it can be changed."""

    whole: SignalModel

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.whole.parameters

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        return self.whole.signal(*values)

    def shots(self) -> list[Shot]:
        return list(self.whole.shots())


def interpolated(model: SignalModel) -> SignalModel:
    """With a table over the whole prior in place of the simulator, if one passes its check."""
    if not (model._is_simulated and model.parameters) or is_under_transform() or is_traced(model):
        return model
    return _interpolated(ByValue.of(model, np.zeros(0, jax.dtypes.canonicalize_dtype(float))))


def named_with_speed(work: str, model: SignalModel) -> str:
    """The name of a fit for its progress, which tells if the simulator has no table."""
    return work + " with the simulator, which is slow" * model._is_simulated


@functools.lru_cache(2)
def _interpolated(key: ByValue) -> SignalModel:
    model, like = key.arguments
    simulator = _simulator_in(model)
    axes = simulator.parameters if simulator else ()
    if not (simulator and axes and all(p.log or p.bounds or np.isfinite(p.valid).all() for p in axes)):
        return model
    low, high = _table_ends(simulator)
    sample = TissueRange.of_prior(model, None).sample[:_CHECKED_TISSUES]
    checked = np.clip(sample, *_table_ends(model)).astype(like.dtype)
    for usual in _NODES.get(sum(p.name not in _FEW_NODES for p in axes), ()):
        nodes = np.array([_FEW_NODES.get(p.name, usual) for p in axes])
        if nodes.prod() * simulator.contrasts > MAX_TABLE_VALUES:
            break
        step, places = (high - low) / (nodes - 1), np.indices(nodes.tolist()).reshape(len(nodes), -1).T
        signals = fresh_signals(simulator, (low + places * step).astype(like.dtype))
        physics = _TablePhysics(simulator, spline_through(signals.reshape(*nodes, -1)), low, step)
        table, wanted = _Interpolated(_with_physics(model, physics)), signals_of(model, checked)
        if np.linalg.norm(fresh_signals(table, checked) - wanted) <= _TABLE_ERROR * np.linalg.norm(wanted):
            return table
    return model


def _table_ends(model: SignalModel) -> Float[np.ndarray, "2 T"]:
    tissues = TissueRange.of_prior(model, None)
    axes = zip(model.parameters, tissues.low, tissues.high, strict=True)
    return np.array([p.bounds or ends for p, *ends in axes]).T


def _with_physics(model: SignalModel, physics: Physics) -> SignalModel:
    return eqx.tree_at(lambda own: played_by(own).physics, model, physics, is_leaf=lambda node: node is None)  # type: ignore[attr-defined]


def _simulator_in(model: SignalModel) -> _Simulator | None:
    """Found by tracing the model. None if it asks for different values at different times."""
    asked: list[dict[str, Any]] = []
    whole, readouts = played_by(model), 0
    assert isinstance(whole, PulsedModel)

    class Listening(Physics):
        def signal(self, events: Events, tissue: Mapping[str, ArrayLike], *_: Any) -> Array:  # noqa: ANN401
            nonlocal readouts
            readouts = sum(len(train.readouts.pulse) for train in events.trains)
            asked.append({name: None if is_traced(own) else float(own) for name, own in tissue.items()})  # type: ignore[arg-type]
            return jnp.zeros(readouts)

    listening = _with_physics(model, Listening(physics_of(model).settings()))  # type: ignore[call-arg]
    jax.eval_shape(functools.partial(unit_signal, listening), np.zeros(len(model.parameters)))
    if not asked or any(one.keys() != asked[0].keys() for one in asked):
        return None
    values = {name: {one[name] for one in asked} for name in asked[0]}
    fixed = {name: own.pop() for name, own in values.items() if len(own) == 1 and None not in own}
    varied = tuple(name for name in values if name not in (*fixed, *physics_of(model).estimate))
    return _Simulator(whole, varied, tuple(fixed.items()), readouts)


class _Listed(SignalModel):
    """Its one parameter is the number of a row of `signals`."""

    signals: Inexact[Array | np.ndarray, "A Q"]
    parameters = (Parameter("row", "", typical=0.0, spread=1.0, log=False),)

    def signal(self, row: Array) -> Inexact[Array, " Q"]:
        return jnp.asarray(self.signals)[row.astype(int)]

    def shots(self) -> list[Shot]:
        return [Shot(1.0, range(self.signals.shape[1]))]


def each_tissue_once(
    model: SignalModel, theta: Float[Array | np.ndarray, "... P"], most: float = math.inf
) -> tuple[SignalModel, Float[Array | np.ndarray, "... _"]]:
    """A model and maps with the same images, for which the simulator plays each distinct tissue only once.

    Args:
        most: With more tissues, they are rounded until there are only so many.
    """
    if not (model._is_simulated and model.parameters) or is_under_transform() or is_traced(model, theta):
        return model, theta
    theta = np.asarray(theta)
    tissues = theta[..., TISSUE].reshape(-1, len(model.parameters))
    distinct, rows = np.unique(tissues, axis=0, return_inverse=True)
    step = np.ptp(tissues, axis=0) / 512 + 1e-12
    while len(distinct) > most:
        distinct, rows = np.unique(np.round(tissues / step) * step, axis=0, return_inverse=True)
        step *= 2
    # Few sizes, so that slices share their compiled code.
    size = 4 ** math.ceil(math.log(len(distinct), 4))
    signals = np.resize(signals_of(model, distinct), (size, model.contrasts))
    return _Listed(signals), np.concatenate(
        [theta[..., M0], rows.reshape(*theta.shape[:-1], 1)], -1, dtype=theta.dtype
    )
