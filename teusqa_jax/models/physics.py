"""What real tissue and real pulses add to an ideal sequence, and a voxel's signal with that."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..checks import is_traced, require_choice
from ..errors import InputError
from .parameter import T1, T2, Parameter
from .pulse_shapes import CAUTIOUS_B1_UT
from .readout import GAMMA
from .simulator.phase_graph import Conditions, play
from .simulator.spins import Spins
from .simulator.trains import Events

EFFECTS = ("pulses", "spoiling", "diffusion", "mt", "fat")
ALL_EFFECTS = "all"
# At 3 T. docs/physics.md has the sources.
WHITE_MATTER = {"T1": 830.0, "T2": 80.0, "B0": 0.0, "D": 0.7, "bound_fraction": 0.25, "fat_fraction": 0.0}
FAT_T1_MS, FAT_T2_MS = 382.0, 68.0
FAT_PPM = np.array([-3.80, -3.40, -2.60, -1.94, -0.39, 0.60])
FAT_SHARES = np.array([0.087, 0.693, 0.128, 0.004, 0.039, 0.048]) / 0.999
# The effect that each of these values brings with it.
EFFECT_OF = {"D": "diffusion", "bound_fraction": "mt", "fat_fraction": "fat"}
TISSUE_PARAMETERS = {
    one.name: one
    for one in (
        T1,
        T2,
        Parameter("B0", "Hz", typical=0.0, spread=50.0, log=False),
        Parameter("D", "µm²/ms", typical=1.0, spread=3.0, valid=(1e-3, 10.0)),
        Parameter("bound_fraction", "", typical=0.15, spread=0.15, log=False, bounds=(0.0, 0.9)),
        Parameter("fat_fraction", "", typical=0.5, spread=0.5, log=False, bounds=(0.0, 1.0)),
    )
}
# Each with its default, its range, and the effects that use it.
_SCANNER = {
    "voxel_mm": (1.0, (0.01, 100.0), ("diffusion",)),
    "max_b1_ut": (CAUTIOUS_B1_UT, (2.0, 1000.0), ("pulses", "mt", "fat")),
    "field_t": (3.0, (0.01, 25.0), ("fat",)),
    "phase_sign": (1.0, (-1.0, 1.0), ("spoiling", "fat")),
}
PHYSICS_SETTINGS = ("physics", *WHITE_MATTER, *_SCANNER)
DEFAULT_STATES = 32


class Physics(eqx.Module):
    """The settings that `SignalModel.with_physics` describes.

    Attributes:
        tissue: The values that are assumed in place of white matter's.
        estimate: Those that are parameters instead.
    """

    tissue: dict[str, Float[Array, ""]]
    effects: tuple[str, ...] = eqx.field(static=True)
    scanner: tuple[tuple[str, float], ...] = eqx.field(static=True)
    estimate: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, settings: Mapping[str, Any]) -> None:
        for name in settings:
            require_choice(
                "physics setting", name, [*PHYSICS_SETTINGS[1:], *{"physics", "estimate"} & {name}]
            )
        estimated = names_in(settings.get("estimate", ()))
        for name in estimated:
            require_choice("tissue parameter", name, TISSUE_PARAMETERS)
        self.estimate = tuple(name for name in TISSUE_PARAMETERS if name in estimated)
        self.tissue = {name: _value(name, settings[name]) for name in WHITE_MATTER if name in settings}
        implied = [EFFECT_OF[name] for name in EFFECT_OF if name in (*self.tissue, *self.estimate)]
        self.effects = effects_named([*names_in(settings.get("physics", ())), *implied])
        self.scanner = tuple(
            (name, _within(name, settings[name], *_SCANNER[name][1])) for name in _SCANNER if name in settings
        )
        if abs(self.of_scanner("phase_sign")) != 1:
            raise InputError(f"phase_sign must be 1 or -1, but is {settings['phase_sign']}.")

    def settings(self) -> dict[str, Any]:
        """Those that were given."""
        lists = {"physics": self.effects, "estimate": self.estimate}
        return {name: own for name, own in lists.items() if own} | self.tissue | dict(self.scanner)

    def uses(self, setting: str) -> bool:
        """Whether one of the scanner's settings changes the signal."""
        return bool(set(_SCANNER[setting][2]) & set(self.effects))

    def of_scanner(self, setting: str) -> float:
        return dict(self.scanner).get(setting, _SCANNER[setting][0])

    def signal(
        self, events: Events, tissue: Mapping[str, ArrayLike], conditions: Conditions, is_real: bool
    ) -> Inexact[Array, " Q"]:
        """Of a voxel whose values are `tissue`, or else the assumed ones.

        Args:
            is_real: Whether the signal of water on resonance is, which halves the work across a slice.
        """
        values: dict[str, Any] = WHITE_MATTER | self.tissue | dict(tissue)
        has = {name: effect in self.effects or name in tissue for name, effect in EFFECT_OF.items()}
        has["fat_fraction"] = "fat_fraction" in (*tissue, *self.tissue)
        is_real &= not (has["fat_fraction"] or "B0" in (*tissue, *self.tissue))

        def over_the_slice(spins: Spins) -> Array:
            if events.positions is None:
                return play(events, spins, conditions)
            positions = events.positions if is_real else np.append(-events.positions, events.positions)
            each = jax.vmap(lambda position: play(events, spins, conditions, position))(
                jnp.array(positions, float)
            )
            # Positions lie in the middle of their layers.
            return 4 * events.positions[0] * len(events.positions) * jnp.mean(each, 0)

        # The simulator's spins turn the other way than those of samples with the Fourier sign −1.
        is_mirrored = self.of_scanner("phase_sign") > 0
        water_hz = -values["B0"] if is_mirrored else values["B0"]
        diffusion, bound = (values[name] if has[name] else None for name in ("D", "bound_fraction"))
        signal = over_the_slice(Spins(values["T1"], values["T2"], water_hz, diffusion, bound))
        if has["fat_fraction"]:
            offsets_hz = water_hz + FAT_PPM * GAMMA / 1e6 * self.of_scanner("field_t")
            peaks = jax.vmap(lambda hz: over_the_slice(Spins(FAT_T1_MS, FAT_T2_MS, hz)))(offsets_hz)
            signal += values["fat_fraction"] * (jnp.sum(FAT_SHARES[:, None] * peaks, 0) - signal)
        return signal.real if is_real else signal.conj() if is_mirrored else signal


def names_in(value: object) -> list[str]:
    """Of a list of names, or of one text with commas."""
    texts = value if isinstance(value, list | tuple) else [value]
    return [name.strip() for text in texts for name in str(text).split(",")]


def effects_named(names: list[str]) -> tuple[str, ...]:
    """In their usual order."""
    for name in names:
        require_choice("physical effect", name, [*EFFECTS, ALL_EFFECTS])
    return tuple(effect for effect in EFFECTS if effect in names or ALL_EFFECTS in names)


def _value(name: str, value: ArrayLike) -> Float[Array, ""]:
    parameter = TISSUE_PARAMETERS[name]
    low, high = parameter.bounds or np.clip(parameter.valid, -1e5, 1e5)
    return jnp.asarray(value if is_traced(value) else _within(name, value, low, high, parameter.unit), float)


def _within(name: str, value: Any, low: float, high: float, unit: str = "") -> float:  # noqa: ANN401
    if np.shape(value) or np.asarray(value).dtype.kind not in "iuf" or not low <= value <= high:
        shown = "a map" if np.size(value) > 3 else repr(value)
        raise InputError(
            f"{name} must be one number from {low:g} to {f'{high:g} {unit}'.rstrip()}, but is {shown}. Check "
            "its unit; a map can be given as known."
        )
    return float(value)
