"""RF pulses as a scanner really plays them, and the base of the built-in models that have any."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..checks import is_traced, require_choice
from ..errors import InputError
from .base import SignalModel
from .parameter import Parameter
from .physics import (
    DEFAULT_STATES,
    EFFECT_OF,
    EFFECTS,
    PHYSICS_SETTINGS,
    TISSUE_PARAMETERS,
    Physics,
    names_in,
)
from .setting import positive_setting
from .simulator.phase_graph import Conditions
from .simulator.trains import Events
from .slice_profile import MAX_TIME_BANDWIDTH, Response, Shape, as_shape, profile_of, windowed_sinc
from .subset import Picked, Subset
from .timetables import Slice, Timetable, events_of

# The settings that can also be parameters, by their names as such.
PULSE_PARAMETERS = {"B1": "b1", "inversion": "inversion"}
PULSE_SETTINGS: dict[str, Any] = {
    "b1": 1.0,
    "inversion": 1.0,
    "time_bandwidth": None,
    "pulse_shape": None,
    "refocusing_shape": None,
    "refocusing_width": 1.0,
    "estimate": (),
}
# A larger B1 or efficiency was given in percent or in degrees.
_HIGHEST = {"b1": 3.0, "inversion": 1.0}


class Transmit(NamedTuple):
    """The pulses that the spins at one position of one voxel see. Without a response, a pulse is hard."""

    b1: ArrayLike = 1.0
    inversion: ArrayLike = 1.0
    excitation: Response | None = None
    refocusing: Response | None = None

    def excite(self, flip_deg: ArrayLike) -> tuple[Float[Array, "..."], ArrayLike]:
        """The angle in radians, and the share of the tipped magnetisation that is in phase over the slice."""
        flip, phase = self.turn(self.excitation, flip_deg)
        return flip, 1.0 if phase is None else phase.real

    def refocus(self, flip_deg: ArrayLike) -> Float[Array, "..."]:
        """The angle in radians."""
        return self.turn(self.refocusing, flip_deg)[0]

    def turn(
        self, pulse: Response | None, flip_deg: ArrayLike
    ) -> tuple[Float[Array, "..."], Complex[Array, "..."] | None]:
        """The angle in radians, and for a shaped pulse the phase that it adds before and after that."""
        flip = jnp.deg2rad(flip_deg) * self.b1
        return (flip, None) if pulse is None else pulse.turn(flip)


class Pulses(eqx.Module):
    """How the pulses differ from ideal ones. `SignalModel.with_pulses` describes the settings."""

    b1: Float[Array, ""]
    inversion: Float[Array, ""]
    time_bandwidth: float | None = eqx.field(static=True)
    pulse_shape: Shape | None = eqx.field(static=True)
    refocusing_shape: Shape | None = eqx.field(static=True)
    refocusing_width: float = eqx.field(static=True)
    estimate: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, settings: dict[str, Any]) -> None:
        for name in settings:
            require_choice("pulse setting", name, PULSE_SETTINGS)
        given = PULSE_SETTINGS | settings
        self.b1, self.inversion = (_factor(name, given[name]) for name in ("b1", "inversion"))
        self.time_bandwidth = (
            None if given["time_bandwidth"] is None else _number("time_bandwidth", given["time_bandwidth"])
        )
        self.pulse_shape, self.refocusing_shape = (
            None if given[name] is None else as_shape(name, given[name])
            for name in ("pulse_shape", "refocusing_shape")
        )
        self.refocusing_width = _number("refocusing_width", given["refocusing_width"])
        names = [given["estimate"]] if isinstance(given["estimate"], str) else list(given["estimate"])
        for name in names:
            require_choice("pulse parameter", name, PULSE_PARAMETERS)
        self.estimate = tuple(name for name in PULSE_PARAMETERS if name in names)

    def __check_init__(self) -> None:
        if self.time_bandwidth is not None and not 1 <= self.time_bandwidth <= MAX_TIME_BANDWIDTH:
            raise InputError(
                f"time_bandwidth must be from 1 to {MAX_TIME_BANDWIDTH}, but is {self.time_bandwidth:g}. It "
                "is the pulse's duration times its bandwidth, often 2 to 4."
            )
        if self.time_bandwidth and self.pulse_shape:
            raise InputError("Both time_bandwidth and pulse_shape describe the excitation. Give one.")
        if self.shapes is None and (self.refocusing_shape or self.refocusing_width != 1):
            raise InputError(
                "A refocusing slice needs an excited one. Give time_bandwidth or pulse_shape too."
            )

    @property
    def shapes(self) -> tuple[Shape, Shape] | None:
        """Of the excitation and of the refocusing pulses, or None if they select no slice."""
        excitation = windowed_sinc(self.time_bandwidth) if self.time_bandwidth else self.pulse_shape
        return None if excitation is None else (excitation, self.refocusing_shape or excitation)

    def settings(self) -> dict[str, Any]:
        """Those that are not ideal."""
        values = {name: getattr(self, name) for name in PULSE_SETTINGS}
        return {
            name: value
            for name, value in values.items()
            if is_traced(value) or not np.array_equal(np.asarray(value), np.asarray(PULSE_SETTINGS[name]))
        }

    def over_the_voxel(self, signal_at: Callable[[Transmit], Array], values: Sequence[Array]) -> Array:
        """The sum of `signal_at` across the slice, for these values of the parameters in `estimate`."""
        varying = dict(zip(self.estimate, values, strict=True))
        b1, inversion = varying.get("B1", self.b1), varying.get("inversion", self.inversion)
        if (shapes := self.shapes) is None:
            return signal_at(Transmit(b1, inversion))
        *responses, weight = profile_of(*shapes, self.refocusing_width)
        return weight * jnp.sum(
            jax.vmap(lambda *both: signal_at(Transmit(b1, inversion, *both)))(*responses), 0
        )


def _number(name: str, value: Any) -> float:  # noqa: ANN401
    if np.shape(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise InputError(f"{name} must be one positive number, but is {value!r}.")
    return float(value)


def _factor(name: str, value: ArrayLike) -> Float[Array, ""]:
    if not is_traced(value) and _number(name, value) > _HIGHEST[name]:
        raise InputError(
            f"{name} is {value}, but is a factor of at most {_HIGHEST[name]:g}, where 1 is ideal."
        )
    return positive_setting(name, value)


class WithPulseParameters:
    """A model's `parameters`: these, and then those of its pulses. On the class it is these alone."""

    def __init__(self, *own: Parameter) -> None:
        self._own = own

    def __get__(self, model: "PulsedModel | None", _: type) -> tuple[Parameter, ...]:
        return self._own if model is None else (*self._own, *model.pulse_parameters)


class PulsedModel(SignalModel):
    """A built-in sequence. Its `signal` takes the values of `pulse_parameters` after the tissue's.

    Attributes:
        pulses: None for ideal ones.
        physics: None for the closed form.
    """

    pulses: Pulses | None = eqx.field(default=None, kw_only=True)
    physics: Physics | None = eqx.field(default=None, kw_only=True)
    has_inversion: ClassVar[bool] = False
    has_refocusing: ClassVar[bool] = False

    @property
    def pulse_parameters(self) -> tuple[Parameter, ...]:
        """B1, the inversion's efficiency and the values of `with_physics`, where they are to be estimated."""
        of_tissue = tuple(map(TISSUE_PARAMETERS.__getitem__, self.physics.estimate if self.physics else ()))
        if self.pulses is None:
            return of_tissue
        b1, efficiency = (
            one if is_traced(one) else float(one) for one in (self.pulses.b1, self.pulses.inversion)
        )
        # A 180° pulse refocuses alike when it is too weak and too strong, so no fit may start at B1 = 1.
        typical = b1 - 0.1 * self.has_refocusing * (b1 == 1)
        both = (
            Parameter("B1", "", typical, spread=0.3, log=False, valid=(0.05, _HIGHEST["b1"])),
            Parameter("inversion", "", efficiency, spread=0.2, log=False, valid=(0.05, 1.5)),
        )
        return tuple(one for one in both if one.name in self.pulses.estimate) + of_tissue

    def with_pulses(self, **settings: object) -> Self:
        pulses = Pulses((self.pulses.settings() if self.pulses else {}) | settings)
        stated, name = {*(pulses.settings().keys() & settings.keys()), *pulses.estimate}, type(self).__name__
        if "inversion" in stated and not self.has_inversion:
            raise InputError(f"{name} has no inversion pulse. Leave out its efficiency.")
        if stated & {"refocusing_shape", "refocusing_width"} and not self.has_refocusing:
            raise InputError(f"{name} has no refocusing pulses. Leave out their shape and width.")
        real = pulses if pulses.settings() else None
        return eqx.tree_at(lambda model: model.pulses, self, real, is_leaf=lambda node: node is None)

    def with_physics(self, *effects: str, **settings: object) -> Self:
        earlier, name = self.physics.settings() if self.physics else {}, type(self).__name__
        named = [*earlier.get("physics", ()), *effects, *names_in(settings.get("physics", ()))]
        physics = Physics(earlier | settings | {"physics": named})
        changed = eqx.tree_at(
            lambda model: model.physics,
            self,
            physics if physics.settings() else None,
            is_leaf=lambda node: node is None,
        )
        for value in {*physics.tissue, *physics.estimate} - set(changed._open_tissue):
            is_own = value in self.names and value not in earlier.get("estimate", ())
            cause = (
                "estimates"
                if is_own
                else "does not depend on"
                if physics.effects
                else "has no effect that needs"
            )
            raise InputError(
                f"{name} {cause} {value}. Leave it out"
                + ", or give it as known." * is_own
                + "." * (not is_own)
            )
        for setting, _ in physics.scanner:
            if not changed._uses(setting):
                raise InputError(f"With these effects, {setting} changes nothing in {name}. Leave it out.")
        return changed

    @property
    def _is_simulated(self) -> bool:
        return self.physics is not None

    @property
    def _open_tissue(self) -> tuple[str, ...]:
        needs_t2 = self.physics is not None and bool(self.physics.effects)
        return tuple(name for name in ["T2"] * needs_t2 + [*EFFECT_OF] if name not in self._own_tissue)

    @property
    def _own_tissue(self) -> tuple[str, ...]:
        return tuple(one.name for one in self.parameters[: len(self.parameters) - len(self.pulse_parameters)])

    def _uses(self, setting: str) -> bool:
        """Whether one of the scanner's settings in `with_physics` changes the signal."""
        return self.physics is not None and self.physics.uses(setting)

    def _timetable(self) -> Timetable:
        raise NotImplementedError

    @property
    def _slice(self) -> Slice | None:
        shapes = self.pulses and self.pulses.shapes
        return Slice(*shapes, self.pulses.refocusing_width) if self.pulses and shapes else None

    def _events(self) -> tuple[Events, bool]:
        """What the simulator plays, and whether that gives water on resonance a real signal."""
        table, physics = self._timetable(), physics_of(self)
        events = events_of(table, self._slice, *map(physics.of_scanner, ("voxel_mm", "max_b1_ut")))
        return events, not (table.is_rf_spoiled and "spoiling" in physics.effects)

    def _simulated(self, pulse_values: Sequence[Array], **tissue: ArrayLike) -> Inexact[Array, " Q"]:
        """The signal from the simulator, given the values of `pulse_parameters` and of the tissue."""
        physics, (events, is_real) = physics_of(self), self._events()
        values = dict(zip((one.name for one in self.pulse_parameters), pulse_values, strict=True))
        b1, inversion = (
            values.pop(name, getattr(self.pulses, own, 1.0)) for name, own in PULSE_PARAMETERS.items()
        )
        conditions = Conditions(
            b1,
            inversion,
            "pulses" in physics.effects,
            "spoiling" in physics.effects,
            getattr(self, "states", DEFAULT_STATES),
        )
        return physics.signal(events, tissue | values, conditions, is_real)

    def _over_the_voxel(
        self, signal_at: Callable[[Transmit], Array], pulse_values: Sequence[Array]
    ) -> Inexact[Array, " Q"]:
        if self.pulses is None:
            return signal_at(Transmit())
        return self.pulses.over_the_voxel(signal_at, pulse_values)


def optional_parameters(model: SignalModel) -> tuple[str, ...]:
    """The names that `with_parameters` can make parameters of."""
    return (*PULSE_PARAMETERS, *model._open_tissue)


def possible_parameters(model: SignalModel) -> tuple[str, ...]:
    """The names of its tissue parameters, and then the optional ones."""
    return tuple(dict.fromkeys([*(one.name for one in model.parameters), *optional_parameters(model)]))


def with_parameters(model: SignalModel, names: Iterable[str] | None) -> SignalModel:
    """`model`, with those of these names that are among its `optional_parameters` made its parameters."""
    own = [parameter.name for parameter in model.parameters]
    missing = [name for name in names or () if name not in own]
    if set(missing) & set(PULSE_PARAMETERS):
        model = model.with_pulses(estimate=[name for name in (*missing, *own) if name in PULSE_PARAMETERS])
    if set(missing) & set(model._open_tissue):
        model = model.with_physics(estimate=[name for name in (*missing, *own) if name in model._open_tissue])
    return model


def with_settings(model: SignalModel, settings: Mapping[str, Any]) -> SignalModel:
    """With any settings of `with_pulses` and `with_physics`. "estimate" may name parameters of both."""
    of_physics = {name: value for name, value in settings.items() if name in PHYSICS_SETTINGS}
    of_pulses = {name: value for name, value in settings.items() if name not in PHYSICS_SETTINGS}
    estimated = names_in(settings.get("estimate", ()))
    if of_tissue := [name for name in estimated if name in TISSUE_PARAMETERS]:
        of_physics["estimate"], of_pulses["estimate"] = (
            of_tissue,
            [name for name in estimated if name not in of_tissue],
        )
    model = model.with_pulses(**of_pulses) if of_pulses else model
    return model.with_physics(**of_physics) if of_physics else model


def physics_of(model: SignalModel) -> Physics:
    """With no effect, for a model that has none."""
    own = getattr(played_by(model), "physics", None)
    return own if isinstance(own, Physics) else Physics({})


def physics_notes(model: SignalModel) -> list[str]:
    """A warning if fat is asked for by name, but there is none."""
    physics = physics_of(model)
    is_idle = "fat" in physics.effects and "fat_fraction" not in (*model.names, *physics.tissue)
    text = (
        "White matter has no fat, so that effect changes nothing. Give the tissue a fat fraction, as with "
        "--map fat_fraction=0.1; or for the fitted model, --set, --known or --estimate it."
    )
    return [text] * (is_idle and physics.effects != EFFECTS)


def uses_setting(model: SignalModel, setting: str) -> bool:
    """Whether one of the scanner's settings in `with_physics` changes the signal."""
    return isinstance(played := played_by(model), PulsedModel) and played._uses(setting)


def on_scanner(model: SignalModel, is_binding: bool = False, **settings: float) -> SignalModel:
    """With those of the scanner's settings that its physics uses. Stated ones stay, unless `is_binding`."""
    stated = () if is_binding else physics_of(model).settings()
    used = {
        name: value for name, value in settings.items() if uses_setting(model, name) and name not in stated
    }
    return model.with_physics(**used) if used else model


def as_scanned(model: SignalModel, known: Iterable[str] | None, voxel_mm: float) -> SignalModel:
    """With what is known among its parameters, and with the gradients of voxels of this size."""
    return on_scanner(with_parameters(model, known), voxel_mm=voxel_mm)


def played_by(model: SignalModel) -> SignalModel:
    """The sequence itself, also where only some of its contrasts are kept."""
    return played_by(model.model) if isinstance(model, Subset | Picked) else model
