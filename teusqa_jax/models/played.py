"""The model of anyone's sequence: the events of its Pulseq file, played by the simulator."""

import dataclasses
import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..checks import require_choice, require_count
from ..errors import InputError
from .base import Shot
from .parameter import T2_STAR, Parameter
from .physics import DEFAULT_STATES, TISSUE_PARAMETERS, WHITE_MATTER, names_in
from .pulses import PulsedModel
from .readout import decay_until
from .simulator.rf import RfShape
from .simulator.trains import Events, Paths, Readouts, Train

_VERSION = 1
MAX_STATES = 1024
# In the order of the built-in sequences' parameters.
DETERMINABLE = ("T1", "T2", "T2star", "B0", "D")
_OF_THE_SLICE = ("time_bandwidth", "pulse_shape", "refocusing_shape", "refocusing_width")
# Echo times count as evenly spaced within this.
_EVEN_MS = 1e-3
# What a held parameter does to M0 is worked out for so many tissues, and the others take the nearest.
_TISSUES_FOR_M0 = 256


class Recording(NamedTuple):
    """All that the model keeps of a file.

    Attributes:
        order: For each contrast, its readout among those of `events`.
        ms_per_line: The scan time over the readouts of the fullest contrast.
        is_real: Whether water on resonance gives a real signal, which is the same on either side of a slice.
        needs_b0: Whether off-resonance does more than turn each readout's phase, as in balanced SSFP.
        has_other_slices: Whether pulses for other slices or regions are left out.
    """

    events: Events
    order: Int[np.ndarray, " Q"]
    ms_per_line: float
    readout_ms: float
    is_real: bool
    needs_b0: bool
    has_other_slices: bool

    @property
    def offset_ms(self) -> Float[np.ndarray, " Q"]:
        """From each contrast's excitation or spin echo to its readout."""
        return np.concatenate([train.readouts.offset_ms for train in self.events.trains])[self.order]

    def as_text(self) -> str:
        """JSON, which a protocol file or a raw header can hold."""
        events = self.events
        pulses = [
            vars(shape) | {"turns": np.stack([shape.turns.real, shape.turns.imag]), "flip_deg": flips}
            for shape, flips in events.pulses
        ]
        fields = self._asdict() | {"events": vars(events) | {"pulses": pulses}}
        return json.dumps(_plain({"version": _VERSION} | fields), separators=(",", ":"))


def _plain(value: object) -> object:
    """Files hold six digits."""
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {name: _plain(own) for name, own in value.items()}
    if isinstance(value, list | tuple | np.ndarray | np.generic):
        listed = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return [_plain(own) for own in listed] if isinstance(listed, list | tuple) else _plain(listed)
    return float(f"{value:.8g}") if isinstance(value, float) else value


@functools.lru_cache(8)
def recording_in(text: str) -> Recording:
    """The reverse of `Recording.as_text`."""

    def arrays(fields: Mapping[str, Any], **parts: object) -> dict[str, Any]:
        return {name: np.array(own) if isinstance(own, list) else own for name, own in fields.items()} | parts

    def train(fields: Mapping[str, Any]) -> Train:
        readouts = Readouts(**arrays(fields["readouts"], paths=Paths(**arrays(fields["readouts"]["paths"]))))
        return Train(**arrays(fields, intervals=Paths(**arrays(fields["intervals"])), readouts=readouts))

    def pulse(fields: dict[str, Any]) -> tuple[RfShape, np.ndarray]:
        flips = np.array(fields.pop("flip_deg"), float)
        return RfShape(**arrays(fields, turns=np.array([1, 1j]) @ fields["turns"])), flips

    try:
        fields = json.loads(text)
        if fields.pop("version") > _VERSION:
            raise InputError("The protocol's events were written by a later release. Upgrade teusqa_jax.")
        own = fields["events"]
        positions = None if own["positions"] is None else np.array(own["positions"])
        events = Events([*map(pulse, own["pulses"])], [*map(train, own["trains"])], positions)
        return Recording(**arrays(fields, events=events))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("The protocol's events are damaged. Read the sequence again with --seq.") from error


class PlayedSequence(PulsedModel):
    """The sequence of a Pulseq file, as `io.read_pulseq` gives it.

    Args:
        events: The file's pulses, gradients and readouts, as text.
        tissue: The parameters that are estimated. The others have white matter's values, unless
            `with_physics` gives them.
        slice_profile: Whether a 2D slice has the profile of its pulses, or is uniform.
        states: The orders of the phase graph that are kept.
    """

    events: str = eqx.field(static=True, repr=False)
    tissue: tuple[str, ...] = eqx.field(static=True)
    slice_profile: bool = eqx.field(static=True)
    states: int = eqx.field(static=True)

    def __init__(
        self,
        events: str = "",
        tissue: Sequence[str] = (),
        slice_profile: bool = True,
        states: int = DEFAULT_STATES,
    ) -> None:
        if not events:
            raise InputError("The sequence pulseq is that of a file. Give the file with --seq.")
        if not isinstance(slice_profile, bool):
            raise InputError(f"slice_profile must be true or false, but is {slice_profile!r}.")
        if not slice_profile and recording_in(events).events.positions is None:
            raise InputError(
                "The sequence selects no 2D slice, so it has no profile. Leave out slice_profile."
            )
        require_count("states", states, 2, MAX_STATES)
        for name in (names := names_in(tissue)):
            require_choice("tissue parameter", name, DETERMINABLE)
        self.events, self.slice_profile, self.states = events, slice_profile, int(states)
        self.tissue = tuple(name for name in DETERMINABLE if name in names)
        self.pulses = self.physics = None

    @property
    def _recording(self) -> Recording:
        return recording_in(self.events)

    @property
    def has_inversion(self) -> bool:  # type: ignore[override]
        return any(shape.is_inversion for shape, _ in self._recording.events.pulses)

    @property
    def has_refocusing(self) -> bool:  # type: ignore[override]
        return any(np.any(train.readouts.paths.ms) for train in self._recording.events.trains)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = TISSUE_PARAMETERS | {"T2star": T2_STAR}
        steps = np.diff(np.unique(self._recording.offset_ms))
        if steps.size and not self._recording.needs_b0:
            period = 1000 / steps.min()
            wrap = period if np.ptp(steps) < _EVEN_MS else None
            own["B0"] = dataclasses.replace(own["B0"], spread=period / 4, period=wrap)
        return (*(own[name] for name in self.tissue), *self.pulse_parameters)

    @property
    def _open_tissue(self) -> tuple[str, ...]:
        return tuple(name for name in WHITE_MATTER if name not in self.tissue)

    @property
    def _is_simulated(self) -> bool:
        return True

    def _uses(self, setting: str) -> bool:
        is_complex = setting == "phase_sign" and not self._recording.is_real
        return is_complex or (setting in ("field_t", "phase_sign") and super()._uses(setting))

    def with_pulses(self, **settings: object) -> Self:
        if given := [name for name in settings if name in _OF_THE_SLICE]:
            raise InputError(f"The file has its own pulses, so {given[0]} cannot be set. Leave it out.")
        return super().with_pulses(**settings)

    def with_physics(self, *effects: str, **settings: object) -> Self:
        changed = super().with_physics(*effects, **settings)
        if self._recording.has_other_slices and changed.physics and "mt" in changed.physics.effects:
            raise InputError(
                "The pulses for the file's other slices saturate the bound pool too, which is not simulated. "
                "Leave out mt, or give a file with one slice."
            )
        return changed

    def _events(self) -> tuple[Events, bool]:
        events, effects = self._recording.events, self.physics.effects if self.physics else ()
        has_phase = "spoiling" in effects and any(train.spoiling_deg.any() for train in events.trains)
        is_real = self._recording.is_real and not has_phase and "pulses" not in effects
        return events if self.slice_profile else dataclasses.replace(events, positions=None), is_real

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        tissue, pulse_values = dict(zip(self.tissue, values, strict=False)), values[len(self.tissue) :]
        offset_ms, t2_star_ms = self._recording.offset_ms, tissue.pop("T2star", None)
        # As in the closed forms, the phase at the first echo is part of M0.
        b0_hz, since_ms = tissue.get("B0"), -offset_ms.min()
        if not self._recording.needs_b0:
            b0_hz, since_ms = tissue.pop("B0", None), offset_ms - offset_ms.min()
        signal = self._simulated(pulse_values, **tissue)[self._recording.order]
        if t2_star_ms is not None:
            # Before a spin echo, less has decayed by T2.
            early = (np.abs(offset_ms) - offset_ms) / tissue.get("T2", np.inf)
            signal *= jnp.exp(early - np.abs(offset_ms) / t2_star_ms)
        return signal if b0_hz is None else signal * jnp.exp(2j * jnp.pi * b0_hz * since_ms / 1000)

    def shots(self) -> list[Shot]:
        return [Shot(self._recording.ms_per_line, range(len(self._recording.order)))]

    def longest_readout_ms(self) -> float:
        return self._recording.readout_ms

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray:
        from scipy.spatial import KDTree

        tissues = np.log(np.stack([maps["T1"], maps["T2"]], -1)).reshape(-1, 2)
        some = np.unique(tissues, axis=0)
        some = some[np.linspace(0, len(some) - 1, min(len(some), _TISSUES_FOR_M0)).astype(int)]
        shares = np.ones(len(some)) if {"T1", "T2"} <= set(self.names) else _held_share(self, np.exp(some))
        share = np.asarray(shares)[KDTree(some).query(tissues)[1]].reshape(maps["T1"].shape)
        return share * (
            1 if "T2star" in self.tissue else decay_until(np.abs(self._recording.offset_ms), maps)
        )


@eqx.filter_jit
def _held_share(model: PlayedSequence, tissues: Float[Array, "n 2"]) -> Float[Array, " n"]:
    """The size of the signal with this T1 and T2, over that with the model's own value for a held one."""
    typical = [jnp.asarray(one.typical, float) for one in model.pulse_parameters]

    def share(t1_ms: Array, t2_ms: Array) -> Array:
        both = {"T1": t1_ms, "T2": t2_ms}
        assumed = {name: value for name, value in both.items() if name in model.tissue}
        true, held = (jnp.linalg.norm(model._simulated(typical, **some)) for some in (both, assumed))
        return true / held

    return jax.vmap(share)(*tissues.T)
