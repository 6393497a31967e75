"""From a model to its compressed form: temporal directions for a range of tissues, and a table over it.

The model enters only as `signals_of`, so that the caller decides how it is run. With plain arrays all else is
NumPy, and compiles nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..checks import namespace
from ..linalg.spline import at_cell_centres, spline_through
from ..linalg.voxelwise import squared_magnitude
from ..models.base import SignalModel
from ..models.compressed import SignalTable
from ..models.layout import TISSUE
from .compression import USUAL_NODES
from .prior import Prior

# From theta without M0 to the signals for M0 = 1, each contrast scaled by the root of its density.
SignalsOf: TypeAlias = Callable[[Float[np.ndarray, "A T"]], Inexact[np.ndarray, "A Q"]]

SAMPLED_TISSUES = 256
# In SDs of the prior: how far a table reaches, and how far the tissues that the directions are for.
_TABLE_SDS, _SAMPLE_SDS = 3.5, 2.2
# A derivative counts in full once it changes the signal by this share over one SD of the prior.
_TELLING_SLOPE = 0.05
# Stands for the error where a model is not finite.
_HOPELESS = 1e6


class TissueRange(NamedTuple):
    """The tissues that a compression is for, as theta holds them.

    Attributes:
        sample: Likely ones, whose curves the temporal directions have to span.
        low: Where a table starts. It ends at `high`.
        spread: One SD of the model's default prior, as a scale for each parameter.
        growth: How much farther a table reaches at both ends each time that its nodes double.
    """

    sample: Float[np.ndarray, "A T"]
    low: Float[np.ndarray, " T"]
    high: Float[np.ndarray, " T"]
    spread: Float[np.ndarray, " T"]
    growth: Float[np.ndarray, " T"]

    @classmethod
    def of_prior(cls, model: SignalModel, prior: Prior | None) -> "TissueRange":
        """For a fit. The table covers the model's own prior too, as data can overrule a narrow one."""
        default = Prior.default(model, 1.0)
        priors = default, (prior or default).pooled()
        xp = namespace(priors)
        mean = xp.stack([xp.asarray(one.mean)[TISSUE] for one in priors])
        sd = xp.sqrt(xp.stack([one.variance[TISSUE] for one in priors]))
        # Empty voxels go to times that no tissue has, and must find there the signal that the model gives.
        valid = np.array([(-np.inf, np.inf) if p.log else p.valid for p in model.parameters]).T
        low = xp.minimum(xp.maximum((mean - _TABLE_SDS * sd).min(0), valid[0]), (mean - sd).min(0))
        high = xp.maximum(xp.minimum((mean + _TABLE_SDS * sd).max(0), valid[1]), (mean + sd).max(0))
        white = np.random.default_rng(0).standard_normal((SAMPLED_TISSUES, len(low)))
        sample = xp.clip(mean[1] + sd[1] * white.clip(-_SAMPLE_SDS, _SAMPLE_SDS), low, high)
        growth = sd[0] * np.array([p.log and p.period is None for p in model.parameters])
        return cls(_physical(model, sample), low, high, sd[0], growth)._with_periods(model)

    @classmethod
    def of_maps(
        cls, model: SignalModel, theta: Float[np.ndarray, "N P"], sample: Float[np.ndarray, "A P"]
    ) -> "TissueRange":
        """For a prediction, whose tissues are known."""
        tissues, spread = theta[:, TISSUE], np.sqrt(Prior.default(model, 1.0).variance[TISSUE])
        # A parameter that is the same everywhere still has a derivative.
        low, high = tissues.min(0) - spread / 20, tissues.max(0) + spread / 20
        return cls(sample[:, TISSUE], low, high, spread, 0 * spread)._with_periods(model)

    def _with_periods(self, model: SignalModel) -> "TissueRange":
        """A periodic parameter's table spans one period."""
        xp, axes = namespace(self, model), zip(model.parameters, self.low, self.high, strict=True)
        return self._replace(
            high=xp.stack([high if p.period is None else low + p.period for p, low, high in axes])
        )


def _physical(model: SignalModel, tissues: Float[np.ndarray, "A T"]) -> Float[np.ndarray, "A T"]:
    """No tissue has a T2 above its T1, and the curves of such would take directions of their own."""
    names, xp = model.names[TISSUE], namespace(tissues)
    if not {"T1", "T2"} <= {p.name for p in model.parameters if p.log and p.unit == "ms"}:
        return tissues
    is_t2 = np.array(names) == "T2"
    return xp.where(is_t2, xp.minimum(tissues, tissues[:, names.index("T1"), None]), tissues)


class SampledCurves(NamedTuple):
    """The signals of a range's sample of tissues, and their derivatives by each parameter."""

    signals: Inexact[np.ndarray, "A Q"]
    slopes: Inexact[np.ndarray, "T A Q"]

    @classmethod
    def of(cls, signals_of: SignalsOf, tissues: TissueRange) -> "SampledCurves":
        """By central differences, which spares the compiling of the model's derivatives."""
        count = len(tissues.low)
        steps = tissues.spread * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps ** (1 / 3)
        moves = np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)]) * steps
        found = signals_of((tissues.sample + moves[:, None]).reshape(-1, count))
        xp = namespace(found)
        found = xp.where(xp.isfinite(found), found, 0).reshape(len(moves), len(tissues.sample), -1)
        return cls(found[0], (found[1 : 1 + count] - found[1 + count :]) / (2 * steps[:, None, None]))


class TemporalDirections(NamedTuple):
    """Orthonormal columns, the most needed first.

    Attributes:
        missed_signal: The RMS share of the signals that lies outside the first 0, 1, … of them.
        missed_slope: That of the derivatives.
    """

    vectors: Inexact[np.ndarray, "Q Q"]
    missed_signal: Float[np.ndarray, " Q+1"]
    missed_slope: Float[np.ndarray, " Q+1"]

    @classmethod
    def of(
        cls, curves: SampledCurves, spread: Float[np.ndarray, " T"], weight_of_slopes: float
    ) -> "TemporalDirections":
        """The signals keep their sizes, so that a tissue which hardly gives any takes no direction."""
        xp = namespace(curves)
        power = squared_magnitude(curves.signals).sum(-1, keepdims=True)
        slopes = curves.slopes * spread[:, None, None]
        own = squared_magnitude(slopes).sum(-1, keepdims=True) + _TELLING_SLOPE**2 * power
        slopes = (slopes * xp.sqrt(power / xp.where(own > 0, own, 1))).reshape(-1, slopes.shape[-1])
        rows = xp.concatenate([curves.signals, weight_of_slopes * slopes])
        vectors = xp.linalg.eigh(rows.T @ rows.conj())[1][:, ::-1]

        def missed(rows: np.ndarray) -> np.ndarray:
            energy = xp.append(squared_magnitude(rows @ vectors.conj()).sum(0), 0)
            return xp.sqrt(xp.cumsum(energy[::-1])[::-1] / xp.where(energy.sum() > 0, energy.sum(), 1))

        return cls(vectors, missed(curves.signals), missed(slopes))


def tabulate(
    model: SignalModel,
    signals_of: SignalsOf,
    tissues: TissueRange,
    directions: Inexact[np.ndarray, "Q K"],
    nodes: int,
    power: Float[Array | np.ndarray, " Q"],
) -> SignalTable:
    """A table with so many nodes along each parameter. Each of its cells is tested against the model."""
    count, farther = len(tissues.low), tissues.growth * max(0, math.log2(nodes / USUAL_NODES))
    low = tissues.low - farther
    step = (tissues.high + farther - low) / (nodes - 1)

    def on_grid(size: int, offset: float) -> np.ndarray:
        places = np.indices((size,) * count).reshape(count, -1).T + offset
        return signals_of(low + places * step).reshape(*(size,) * count, -1)

    at_nodes, at_centres = on_grid(nodes, 0.0), on_grid(nodes - 1, 0.5)
    xp = namespace(at_nodes, directions)
    knots = spline_through(xp.where(xp.isfinite(at_nodes), at_nodes, 0) @ directions.conj())
    wanted = xp.where(xp.isfinite(at_centres), at_centres, _HOPELESS) @ directions.conj()
    errors = at_cell_centres(knots) - wanted, at_centres - wanted @ directions.T
    norms = xp.stack([xp.linalg.norm(error, axis=-1) for error in errors], -1)
    is_periodic = tuple(p.period is not None for p in model.parameters)
    prior = xp.asarray(Prior.default(model, 1.0).mean)[TISSUE], tissues.spread
    return SignalTable(
        power, knots, xp.fmin(norms, _HOPELESS), low, step, *prior, is_periodic, model._is_mixture
    )
