"""The settings that a sequence design may change, and how far."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..checks import require_choice, require_positive, shape_text
from ..errors import InputError
from ..models.base import SignalModel
from ..models.interleaving import interleaving, overlap_ms
from ..models.pulses import PulsedModel, played_by
from ..models.timing import duration_s
from ..pulseq.gaps import Gaps, stretched
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.scan_time import played_repetitions
from ..workflows.scan.scan import Scan
from .hardware import Hardware
from .quick_eta import RINGS

Bounds = Mapping[str, tuple[ArrayLike, ArrayLike]]
# Each free setting, from 0 at its lower bound to 1 at its upper.
Position = dict[str, Array]
# A setting with more values, such as a fingerprinting train, is a curve through one knot in so many.
MOST_FREE_VALUES, _VALUES_PER_KNOT = 128, 20
# Relative.
_AT_A_BOUND, _RASTER_SHARE = 0.01, 1e-3


class Limits(eqx.Module):
    """Maps a position in the unit cube to a protocol, on a logarithmic scale between the bounds.

    Attributes:
        gaps: The time that a scanner's pulses and gradients need, if the design is for one.
        repetitions: How many TRs each kind of shot takes.
        concatenations: Of each kind of shot. A design keeps those of its start.
        slots: The slices that each TR must hold for that; None unless some share one.
    """

    model: SignalModel
    low: dict[str, Array]
    high: dict[str, Array]
    max_rf_power: Array | None
    gaps: Gaps | None
    repetitions: Float[Array, " shots"]
    max_scan_time_s: Array | None
    concatenations: Float[Array, " shots"]
    slots: Int[Array, " shots"] | None

    def __init__(
        self,
        model: SignalModel,
        scan: Scan,
        bounds: Bounds,
        max_rf_power: float | None,
        max_scan_time_s: float | None,
        hardware: Hardware | None,
    ) -> None:
        settings = [name for name, value in vars(model).items() if eqx.is_inexact_array(value)]
        self.model, self.low, self.high = model, {}, {}
        for name, pair in bounds.items():
            require_choice("setting to design", name, [*settings, *counts_of(model)])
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
        self.max_scan_time_s = None if max_scan_time_s is None else jnp.asarray(max_scan_time_s, float)
        self.gaps = hardware and hardware.gaps(model.playable(), self.high.get("flip_deg"))
        passes, slots = interleaving(scan.model, scan.slices or 1)
        self.concatenations = jnp.asarray(passes, float)
        self.slots = jnp.asarray(slots) if slots.max() > 1 and model is played_by(model) else None
        self.repetitions = self._repetitions_for(scan.lines)

    def _repetitions_for(self, sampling: AnySampling) -> Float[Array, " shots"]:
        return self.concatenations * played_repetitions(self.model, as_sampling(sampling).readouts)

    @property
    def _spare_time(self) -> float:
        """The share of the scan time that rounding to a scanner's raster may add."""
        return 0.0 if self.gaps is None else _RASTER_SHARE

    def for_sampling(self, sampling: AnySampling) -> "Limits":
        """The same limits where the shots are played as often as this sampling needs."""
        return eqx.tree_at(lambda same: same.repetitions, self, self._repetitions_for(sampling))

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
            name: resampled(along(name), max(2, low.shape[-1] // _VALUES_PER_KNOT + 1))
            if _is_curve(low)
            else along(name)
            for name, low in self.low.items()
        }

    def protocol(self, position: Position) -> SignalModel:
        """The playable protocol nearest to `position`. Making it playable may have broken a bound."""
        names = list(self.low)
        values = []
        for name, low in self.low.items():
            along = resampled(position[name], low.shape[-1]) if _is_curve(low) else position[name]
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
        if self.max_scan_time_s is not None:
            excess += jax.nn.relu(
                duration_s(model, self.repetitions) / self.max_scan_time_s - 1 + self._spare_time
            )
        if self.slots is not None:
            steps_ms = jnp.stack([jnp.asarray(shot.tr_ms) for shot in model.shots()]) / self.slots
            excess += jnp.sum(overlap_ms(model, self.slots) / steps_ms)
        return excess

    def reached(self, model: SignalModel) -> list[str]:
        """Which settings sit at a bound, in words."""
        texts = []
        for name, low in self.low.items():
            values, high = np.broadcast_to(getattr(model, name), low.shape), self.high[name]
            for side, bound in (("lower", np.asarray(low)), ("upper", np.asarray(high))):
                is_there = (np.abs(np.log(np.maximum(values, 1e-9) / bound)) < _AT_A_BOUND) & np.less(
                    low, high
                )
                some = f" in {is_there.sum()} of its {values.size} values" * (values.size > 1)
                texts += [f"{name} is at its {side} bound{some}"] * bool(is_there.any())
        if self.max_rf_power is not None and model.rf_power() > (1 - _AT_A_BOUND) * self.max_rf_power:
            texts.append("the RF power is at its limit")
        if (
            self.max_scan_time_s is not None
            and duration_s(model, self.repetitions) > (1 - _AT_A_BOUND) * self.max_scan_time_s
        ):
            texts.append("the scan time is at its limit")
        if self.slots is not None and np.any(
            overlap_ms(model, 1.0 * self.slots * (1 + _AT_A_BOUND * (self.slots > 1))) > 0
        ):
            texts.append("the slices fill their TR")
        return texts

    def allows(self, model: SignalModel) -> Array:
        violation = self.violation(model)
        return violation <= 20 * jnp.finfo(violation.dtype).eps


def counts_of(model: SignalModel) -> list[str]:
    """Those of its whole-number settings that can be designed."""
    return [
        name for name in ("etl", "lines", "centre") if isinstance(model, PulsedModel) and name in vars(model)
    ]


def resampled(curves: Float[Array, "... n"], count: int) -> Float[Array, "... count"]:
    """Linearly, with the same ends."""
    size = curves.shape[-1]
    distance = np.abs(np.linspace(0, size - 1, count) - np.arange(size)[:, None])
    return jnp.matmul(curves, np.maximum(1 - distance, 0).astype(curves.dtype), precision="highest")


def _is_curve(setting: Array) -> bool:
    """So is a block's train of angles, if the quick search does not see all its pulses."""
    return setting.size > MOST_FREE_VALUES or (setting.ndim == 2 and setting.shape[1] > RINGS)
