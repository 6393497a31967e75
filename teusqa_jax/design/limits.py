"""The settings that a sequence design may change, and how far."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import require_choice, require_positive, shape_text
from ..errors import InputError
from ..models.base import SignalModel
from ..pulseq.gaps import Gaps, stretched
from .hardware import Hardware

Bounds = Mapping[str, tuple[ArrayLike, ArrayLike]]
# Each free setting, from 0 at its lower bound to 1 at its upper.
Position = dict[str, Array]
# A setting with more values, such as a fingerprinting train, is a curve through one knot in so many.
MOST_FREE_VALUES, _VALUES_PER_KNOT = 128, 20


class Limits(eqx.Module):
    """Maps a position in the unit cube to a protocol, on a logarithmic scale between the bounds.

    Attributes:
        gaps: The time that a scanner's pulses and gradients need, if the design is for one.
    """

    model: SignalModel
    low: dict[str, Array]
    high: dict[str, Array]
    max_rf_power: Array | None
    gaps: Gaps | None

    def __init__(
        self,
        model: SignalModel,
        bounds: Bounds | None,
        max_rf_power: float | None,
        hardware: Hardware | None = None,
    ) -> None:
        bounds = model.default_bounds() if bounds is None else bounds
        if not bounds:
            raise InputError("No setting is free to change. Give bounds, such as {'tr_ms': (500, 5000)}.")
        settings = [name for name, value in vars(model).items() if eqx.is_inexact_array(value)]
        self.model, self.low, self.high = model, {}, {}
        for name, pair in bounds.items():
            require_choice("setting to design", name, settings)
            shape = model.setting_shape(name)
            try:
                low, high = (np.broadcast_to(np.asarray(bound, float), shape) for bound in pair)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"The bounds of {name} must be (low, high), each a number or {shape_text(shape)} of them."
                ) from error
            require_positive(f"Each bound of {name}", [low, high])
            if np.any(low > high):
                raise InputError(f"The lower bound of {name} is above the upper. Swap them.")
            self.low[name], self.high[name] = jnp.asarray(low), jnp.asarray(high)
            self._require_effect(name)
        if max_rf_power is not None:
            require_positive("max_rf_power", max_rf_power)
        self.max_rf_power = None if max_rf_power is None else jnp.asarray(max_rf_power, float)
        self.gaps = hardware and hardware.gaps(model, self.high.get("flip_deg"))

    def _require_effect(self, name: str) -> None:
        tissue = [
            jnp.asarray(p.typical * 1.1 if p.log else p.typical + p.spread / 3) for p in self.model.parameters
        ]
        changed = eqx.tree_at(
            lambda model: getattr(model, name), self.model, replace_fn=lambda value: 0.9 * value
        )
        if np.array_equal(self.model.signal(*tissue), changed.signal(*tissue)):
            raise InputError(
                f"The signal of {type(self.model).__name__} does not depend on {name}, so a gain from "
                "changing it would not be real. Leave it out of the bounds."
            )

    def position_of(self, model: SignalModel) -> Position:
        def along(name: str) -> Array:
            span = jnp.log(self.high[name] / self.low[name])
            return jnp.clip(
                jnp.log(getattr(model, name) / self.low[name]) / jnp.where(span > 0, span, 1), 0, 1
            )

        return {
            name: _resampled(along(name), low.size // _VALUES_PER_KNOT + 1) if _is_curve(low) else along(name)
            for name, low in self.low.items()
        }

    def protocol(self, position: Position) -> SignalModel:
        """The playable protocol nearest to `position`. Making it playable may have broken a bound."""
        names = list(self.low)
        values = []
        for name, low in self.low.items():
            along = _resampled(position[name], low.size) if _is_curve(low) else position[name]
            values.append(low * (self.high[name] / low) ** along)
        model = eqx.tree_at(
            lambda same: [getattr(same, name) for name in names], self.model, values
        ).playable()
        return model if self.gaps is None else stretched(model, self.gaps)

    def violation(self, model: SignalModel) -> Float[Array, ""]:
        """The relative excess over the bounds and the RF limit. Settings that are not free must stay."""
        excess = jnp.zeros(())
        for name, start in vars(self.model).items():
            if eqx.is_inexact_array(start):
                low = self.low.get(name, start)
                high = self.high.get(name, start)
                value = getattr(model, name)
                outside = jax.nn.relu(value - high) + jax.nn.relu(low - value)
                excess += jnp.sum(outside / jnp.where(high != 0, jnp.abs(high), 1))
        if self.max_rf_power is not None:
            excess += jax.nn.relu(model.rf_power() / self.max_rf_power - 1)
        return excess

    def allows(self, model: SignalModel) -> Array:
        violation = self.violation(model)
        return violation <= 20 * jnp.finfo(violation.dtype).eps


def _is_curve(setting: Array) -> bool:
    return setting.ndim == 1 and setting.size > MOST_FREE_VALUES


def _resampled(curve: Float[Array, " n"], count: int) -> Float[Array, " count"]:
    return jnp.interp(
        jnp.linspace(0, len(curve) - 1, count), jnp.arange(len(curve), dtype=curve.dtype), curve
    )
