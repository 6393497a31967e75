"""What stands in for a model that takes the simulator, so that it plays a few thousand tissues at most."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...checks import is_traced
from ...inference.tabulation import TissueRange
from ...linalg.spline import spline_at, spline_through
from ...models.base import Shot, SignalModel
from ...models.layout import M0, TISSUE
from ...models.parameter import Parameter
from ...runtime.programs import is_under_transform
from .compressor import MAX_TABLE_VALUES
from .signals import ByValue, fresh_signals, signals_of

# Along each parameter, by their number. The later sizes are for a table that fails its check.
_NODES = {1: (256,), 2: (64, 128)}
# Of likely tissues, as an RMS share of their signal. It is a tenth of the noise up to an SNR of 2000.
_TABLE_ERROR = 5e-5
_CHECKED_TISSUES = 64


class _Interpolated(SignalModel):
    """`whole`, with all its contrasts from a cubic spline over theta."""

    whole: SignalModel
    knots: Inexact[Array | np.ndarray, "*knots Q"]
    low: Float[Array | np.ndarray, " T"]
    step: Float[Array | np.ndarray, " T"]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.whole.parameters

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        theta = jnp.stack(
            [jnp.log(value) if p.log else value for p, value in zip(self.parameters, values, strict=True)]
        )
        return spline_at((theta - self.low) / self.step, jnp.asarray(self.knots))

    def shots(self) -> list[Shot]:
        return list(self.whole.shots())


def interpolated(model: SignalModel) -> SignalModel:
    """A table of a simulated model's signal over its whole prior, if one passes its check; else the model."""
    is_bounded = all(p.log or p.bounds or np.isfinite(p.valid).all() for p in model.parameters)
    if not (model._is_simulated and len(model.parameters) in _NODES and is_bounded):
        return model
    if is_under_transform() or is_traced(model):
        return model
    return _interpolated(ByValue.of(model, np.zeros(0, jax.dtypes.canonicalize_dtype(float))))


@functools.lru_cache(2)
def _interpolated(key: ByValue) -> SignalModel:
    model, like = key.arguments
    tissues, count = TissueRange.of_prior(model, None), len(model.parameters)
    low, high = np.array(
        [p.bounds or ends for p, *ends in zip(model.parameters, tissues.low, tissues.high, strict=True)]
    ).T
    checked = np.clip(tissues.sample[:_CHECKED_TISSUES], low, high).astype(like.dtype)
    for nodes in _NODES[count]:
        if nodes**count * model.contrasts > MAX_TABLE_VALUES:
            break
        step, places = (high - low) / (nodes - 1), np.indices((nodes,) * count).reshape(count, -1).T
        signals = fresh_signals(model, (low + places * step).astype(like.dtype))
        knots = spline_through(signals.reshape(*(nodes,) * count, -1))
        table, wanted = _Interpolated(model, knots, low, step), signals_of(model, checked)
        if np.linalg.norm(fresh_signals(table, checked) - wanted) <= _TABLE_ERROR * np.linalg.norm(wanted):
            return table
    return model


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
