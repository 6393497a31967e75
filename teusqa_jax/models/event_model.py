"""A sequence of your own, written as pulses, gradients, waits and readouts, and played by the simulator."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from ..checks import is_traced, namespace, require_choice, require_finite, require_positive
from ..errors import InputError
from .base import Shot
from .parameter import Parameter, Scalar
from .physics import WHITE_MATTER
from .pulses import PulsedModel, physics_of
from .simulator.rf import RfShape, in_few_steps
from .simulator.trains import Events, Paths, Readouts, Train
from .slice_profile import positions_of
from .timetables import Kind, shape_of

_KINDS = {"excitation": Kind.EXCITATION, "refocusing": Kind.REFOCUSING, "inversion": Kind.INVERSION}


@dataclasses.dataclass(frozen=True, eq=False)
class Pulse:
    """An RF pulse. It lies at one moment, its centre, and takes no time of its own.

    Attributes:
        flip_deg: Its angle at the nominal B1.
        phase_deg: Its phase. A readout takes that of the last excitation.
        kind: "excitation" or "refocusing", which select the slice if the model has one; or "inversion", which
            is adiabatic and needs no angle.
        spoiling_deg: The increment of RF spoiling, such as 117. Follow the pulse with a `Gradient`.
        shape: In place of the kind's own, complex amplitudes that are evenly spaced in time. They are scaled
            so that their magnitudes add up to `flip_deg`. Such a pulse selects no slice.
        duration_ms: That of `shape`.
        offset_hz: The frequency of `shape`, over that of water.
    """

    flip_deg: Scalar = 180.0
    phase_deg: Scalar = 0.0
    kind: str = "excitation"
    spoiling_deg: float = 0.0
    shape: Sequence[complex] | np.ndarray | None = None
    duration_ms: float | None = None
    offset_hz: float = 0.0

    def __post_init__(self) -> None:
        require_choice("kind of pulse", self.kind, _KINDS)
        require_finite("A pulse's angle and phase", [self.flip_deg, self.phase_deg])
        _require_plain(
            "A pulse's spoiling, shape, duration and offset",
            (self.spoiling_deg, self.shape, self.duration_ms, self.offset_hz),
        )
        if (self.shape is None) != (self.duration_ms is None) or (self.offset_hz and self.shape is None):
            raise InputError("A pulse of your own needs both its shape and its duration_ms. Give the two.")
        if self.shape is not None:
            require_positive("A pulse's duration and amplitude", [self.duration_ms, np.abs(self.shape).sum()])
        elif self.kind == "inversion" and (is_traced(self.flip_deg) or self.flip_deg != 180):
            raise InputError("An inversion is adiabatic, and has no angle. Leave that out.")


@dataclasses.dataclass(frozen=True, eq=False)
class Gradient:
    """A constant gradient. Leave out the phase encoding, and what a readout undoes itself.

    Attributes:
        cycles_per_mm: The dephasing that it causes: one number along x, or three along x, y and z. It decides
            which echoes form, and so cannot be traced: keep it in a static field.
        ms: How long it takes.
    """

    cycles_per_mm: float | Sequence[float]
    ms: Scalar = 0.0

    def __post_init__(self) -> None:
        _require_plain("A gradient's dephasing", self.cycles_per_mm)
        if np.shape(self.cycles_per_mm) not in ((), (3,)):
            raise InputError(f"A gradient has one number or three, but got {self.cycles_per_mm!r}.")
        require_finite("A gradient's dephasing", self.cycles_per_mm)
        Wait(self.ms)


@dataclasses.dataclass(frozen=True, eq=False)
class Wait:
    """Time without a gradient.

    Attributes:
        ms: How long.
    """

    ms: Scalar

    def __post_init__(self) -> None:
        if not is_traced(self.ms) and not (
            np.ndim(self.ms) == 0 and np.isfinite(self.ms) and np.greater_equal(self.ms, 0)
        ):
            raise InputError(f"A wait or a gradient takes one time of at least 0 ms, but got {self.ms}.")


class Spoiler:
    """An ideal spoiler: no transverse magnetisation reaches the next pulse."""


class Readout:
    """The centre of a readout. Each is one contrast, in their order."""


Event = Pulse | Gradient | Wait | Spoiler | Readout


class EventModel(PulsedModel):
    """A sequence that is simulated from its events, with real pulses and real tissue.

    A subclass states `tissue` and `events`. It then has `with_pulses` and `with_physics`, as a built-in
    sequence does. The class's fields are its settings.

    Attributes:
        tissue: The parameters other than M0. The simulator knows "T1" and "T2" in ms, "B0" in Hz, "D" in
            µm²/ms, "bound_fraction" and "fat_fraction"; those that are left out have white matter's values.
            For any other, define `voxel_signal`.
    """

    tissue: ClassVar[tuple[Parameter, ...]] = ()

    @abc.abstractmethod
    def events(self) -> Sequence[Sequence[Event]] | PulsedModel:
        """What is played.

        Returns:
            The events of each kind of shot, starting with a pulse. Each shot is in its own steady state, and
            reads one line of its contrasts. Or a built-in sequence, for its events.
        """

    def voxel_signal(self, play: Callable[..., Array], *values: Any) -> Inexact[Array, " Q"]:  # noqa: ANN401
        """The signal for M0 = 1. Define it to mix several kinds of tissue, or to derive their values.

        Args:
            play: Takes the simulator's values by name, as in `play(T1=900, T2=15)`, and gives their signal.
            *values: One for each parameter of `tissue`.

        Returns:
            One value for each contrast. By default that of `play` with all of `tissue`.
        """
        return play(**{parameter.name: value for parameter, value in zip(self.tissue, values, strict=True)})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.tissue, *self.pulse_parameters)

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        def play(**tissue: ArrayLike) -> Array:
            for name in tissue:
                require_choice("value of the simulator", name, WHITE_MATTER)
            return self._simulated(values[len(self.tissue) :], **tissue)

        return self.voxel_signal(play, *values[: len(self.tissue)])

    def shots(self) -> list[Shot]:
        if isinstance(shots := self.events(), PulsedModel):
            return list(shots.shots())
        ends = np.cumsum(
            [0, *(sum(isinstance(event, Readout) for event in shot) for shot in _checked(shots))]
        )
        return [
            Shot(sum(getattr(event, "ms", 0.0) for event in shot), range(*ends[index : index + 2]))
            for index, shot in enumerate(shots)
        ]

    @property
    def has_inversion(self) -> bool:  # type: ignore[override]
        return self._has("inversion")

    @property
    def has_refocusing(self) -> bool:  # type: ignore[override]
        return self._has("refocusing")

    def _has(self, kind: str) -> bool:
        if isinstance(shots := self.events(), PulsedModel):
            return getattr(shots, f"has_{kind}")
        return any(isinstance(event, Pulse) and event.kind == kind for shot in shots for event in shot)

    @property
    def _is_simulated(self) -> bool:
        return True

    @property
    def _open_tissue(self) -> tuple[str, ...]:
        return tuple(name for name in WHITE_MATTER if name not in self._own_tissue)

    def _uses(self, setting: str) -> bool:
        return setting != "voxel_mm" or (super()._uses(setting) and isinstance(self.events(), PulsedModel))

    def _timetable(self) -> Any:  # noqa: ANN401
        return self.events()._timetable()  # type: ignore[union-attr]

    def _events(self) -> tuple[Events, bool]:
        if isinstance(shots := self.events(), PulsedModel):
            if shots.pulses or shots.physics:
                raise InputError(
                    "The sequence that events() returns must be plain. Set the pulses on your model."
                )
            return super()._events()
        pulses = [event for shot in _checked(shots) for event in shot if isinstance(event, Pulse)]
        alike: dict[object, list[Pulse]] = {}
        for pulse in dict.fromkeys(pulses):
            own = None if pulse.shape is None else np.asarray(pulse.shape, complex).tobytes()
            alike.setdefault((pulse.kind, own, pulse.duration_ms, pulse.offset_hz), []).append(pulse)
        number = {
            pulse: index for index, pulse in enumerate(pulse for own in alike.values() for pulse in own)
        }
        table = [self._shape_and_angles(own) for own in alike.values()]
        positions = self._slice and positions_of(self._slice.excitation, self._slice.refocusing)
        return Events(table, [_train(shot, number) for shot in shots], positions), False

    def _shape_and_angles(self, alike: list[Pulse]) -> tuple[RfShape, ArrayLike]:
        first, angles = alike[0], _stacked([pulse.flip_deg for pulse in alike])
        if first.shape is None or first.duration_ms is None:
            max_b1_ut = physics_of(self).of_scanner("max_b1_ut")
            return shape_of(_KINDS[first.kind], angles, self._slice, max_b1_ut), angles
        turns = _turns(
            tuple(np.asarray(first.shape, complex).tolist()), 720 if is_traced(angles) else np.max(angles)
        )
        is_inversion = first.kind == "inversion"
        return RfShape(turns, first.duration_ms, offset_hz=first.offset_hz, is_inversion=is_inversion), angles


@functools.lru_cache(32)
def _turns(shape: tuple[complex, ...], largest_deg: float) -> np.ndarray:
    return in_few_steps(np.deg2rad(1) * np.array(shape) / np.abs(shape).sum(), largest_deg)


def _checked(shots: Sequence[Sequence[Event]]) -> Sequence[Sequence[Event]]:
    if not (isinstance(shots, Sequence) and shots and all(isinstance(shot, Sequence) for shot in shots)):
        raise InputError("events() must return a list of shots, each a list of events: [[Pulse(90), …]].")
    for shot in shots:
        if wrong := [event for event in shot if not isinstance(event, Event)]:
            raise InputError(
                f"A shot holds {wrong[0]!r}. Give Pulse(…), Gradient(…), Wait(…), Spoiler() and Readout()."
            )
        if not (shot and isinstance(shot[0], Pulse) and any(isinstance(event, Readout) for event in shot)):
            raise InputError(
                "A shot must start with a pulse, and have a readout. As it repeats, put a first wait last."
            )
    return shots


class _Path:
    """The gradients since a pulse, with the integrals of their moment over time."""

    def __init__(self) -> None:
        self.ms, self.moment, self.integral, self.of_square = 0.0, np.zeros(3), np.zeros(3), 0.0
        self.is_spoiled = False

    def add(self, ms: Any, change: ArrayLike) -> None:  # noqa: ANN401
        start, end = self.moment, self.moment + change
        self.ms, self.moment = self.ms + ms, np.round(end, 9)
        self.integral = self.integral + ms * (start + end) / 2
        self.of_square = self.of_square + ms * (start @ start + start @ end + end @ end) / 3

    def now(self) -> Paths:
        return Paths(
            self.ms, self.moment, self.integral / (self.ms + 1e-12), self.of_square / (self.ms + 1e-12)
        )


def _train(shot: Sequence[Event], number: dict[Pulse, int]) -> Train:
    pulses: list[Pulse] = []
    paths: list[_Path] = []
    readouts: list[tuple[int, Paths, Any]] = []
    receiver_deg: Any = shot[0].phase_deg  # type: ignore[union-attr]
    for event in shot:
        if isinstance(event, Pulse):
            pulses.append(event)
            paths.append(_Path())
            receiver_deg = event.phase_deg if event.kind == "excitation" else receiver_deg
        elif isinstance(event, Readout):
            place = len(pulses) - 1
            if paths[-1].is_spoiled or any(
                p == place and np.any(own.moment != paths[-1].moment) for p, own, _ in readouts
            ):
                raise InputError("A readout follows a spoiler, or a gradient after another readout. Move it.")
            readouts.append((place, paths[-1].now(), receiver_deg - pulses[-1].phase_deg))
        elif isinstance(event, Spoiler):
            paths[-1].is_spoiled = True
        else:
            change = getattr(event, "cycles_per_mm", 0.0)
            paths[-1].add(event.ms, change if np.ndim(change) else np.array([change, 0, 0]))
    if any(
        pulse.spoiling_deg and not (path.moment.any() or path.is_spoiled)
        for pulse, path in zip(pulses, paths, strict=True)
    ):
        raise InputError("RF spoiling needs a gradient. Add Gradient(2) before the next pulse.")

    def joined(some: Sequence[Paths]) -> Paths:
        return Paths(*map(_stacked, zip(*some, strict=True)))

    phases, (places, to_readouts, receivers) = (
        _stacked([pulse.phase_deg for pulse in pulses]),
        zip(*readouts, strict=True),
    )
    return Train(
        pulse=np.array([number[pulse] for pulse in pulses]),
        phase_step_deg=namespace(phases).roll(phases, -1) - phases,
        spoiling_deg=np.array([pulse.spoiling_deg for pulse in pulses], float),
        intervals=joined([path.now() for path in paths]),
        is_spoiled=np.array([path.is_spoiled for path in paths]),
        readouts=Readouts(np.array(places), joined(to_readouts), np.zeros(len(places)), _stacked(receivers)),
    )


def _stacked(values: Sequence[ArrayLike]) -> Any:  # noqa: ANN401
    return namespace(values).asarray(values, float)


def _require_plain(what: str, values: object) -> None:
    if is_traced(values):
        raise InputError(f"{what} cannot be traced. Keep that setting in equinox.field(static=True).")
