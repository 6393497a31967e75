"""MR fingerprinting with a FISP train."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..checks import is_traced, namespace, require_count
from .base import Shot
from .epg import fisp
from .longitudinal import inversion, recovery
from .parameter import T1, T2
from .pulses import PulsedModel, Transmit, WithPulseParameters
from .readout import GRADIENT_ECHO_OVERHEAD_MS, decay_until, readout_within
from .setting import Numbers, positive_setting, require_degrees, value_count
from .timetables import Kind, Run, ShotTable, Timetable, shortest_echo_ms

MAX_PULSES = 10_000
# A designed flip angle changes by no more from pulse to pulse, so that the signal does not oscillate.
MAX_STEP_DEG = 2.0
_DEFAULT_PULSES = 500
# The sinusoidal train's arches rise from the lowest angle to these, in turn.
_ARCH_PULSES, _LOWEST_DEG, _PEAKS_DEG = 125, 5.0, (35.0, 60.0, 25.0, 50.0)


class MRF(PulsedModel):
    """MR fingerprinting with a FISP train (Jiang et al., MRM 2015, doi:10.1002/mrm.25559), for T1 and T2.

    theta is (Re M0, Im M0, ln T1, ln T2). A shot is an inversion, a train of pulses with one phase, and a
    rest. Each pulse is a contrast and reads one line. A gradient dephases the spins in every TR, so the
    signal is the state F0 of the extended phase graph, in the steady state over shots. No transverse state
    outlasts the rest. The echo time is the same throughout, and the decay until then is part of the apparent
    M0. Diffusion is left out.

    Args:
        flip_deg: The flip angle of each pulse, or one for all. By default sinusoidal arches from 5° to 60°.
        tr_ms: From each pulse to the next: one value, or one per pulse.
        ti_ms: From the inversion to the first pulse.
        rest_ms: From the end of the train to the next inversion.
        etl: The number of pulses, where no list gives it. By default 500.
        states: The orders of the phase graph that are kept. Time grows with them, and so does accuracy at a
            long T2.
    """

    flip_deg: Float[Array, " Q"]
    tr_ms: Float[Array, "..."]
    ti_ms: Float[Array, ""]
    rest_ms: Float[Array, ""]
    etl: int = eqx.field(static=True)
    states: int = eqx.field(static=True)
    parameters = WithPulseParameters(T1, T2)
    has_inversion = True

    def __init__(
        self,
        flip_deg: Numbers | None = None,
        tr_ms: Numbers = 12,
        ti_ms: Numbers = 20,
        rest_ms: Numbers = 2000,
        etl: int | None = None,
        states: int = 32,
    ) -> None:
        if etl is None:
            listed = max(1 if flip_deg is None else value_count(flip_deg), value_count(tr_ms))
            etl = listed if listed > 1 else _DEFAULT_PULSES
        require_count("etl", etl, maximum=MAX_PULSES)
        require_count("states", states, 2, MAX_PULSES)
        self.etl, self.states = int(etl), int(states)
        self.pulses = self.physics = None
        flips = _arches(etl) if flip_deg is None else flip_deg
        self.flip_deg = jnp.broadcast_to(
            positive_setting("flip_deg", flips, etl, "pulse", or_zero=True), (etl,)
        )
        self.tr_ms = positive_setting("tr_ms", tr_ms, etl, "pulse")
        self.ti_ms = positive_setting("ti_ms", ti_ms)
        self.rest_ms = positive_setting("rest_ms", rest_ms, or_zero=True)

    def __check_init__(self) -> None:
        if not is_traced(self):
            require_degrees(self.flip_deg, 180)

    def _timetable(self) -> Timetable:
        xp, pulses = namespace(self), np.arange(self.etl)
        tr_ms = xp.broadcast_to(xp.asarray(self.tr_ms, float), self.etl)
        train = Run(Kind.EXCITATION, xp.asarray(self.ti_ms, float) + xp.cumsum(tr_ms) - tr_ms, pulses)
        shot = ShotTable.of(
            [Run(Kind.INVERSION, 0.0), train], self._shot_ms(), 1 + pulses, 0, shortest_echo_ms(tr_ms)
        )
        return Timetable({Kind.EXCITATION: self.flip_deg}, [shot])

    def signal(self, t1_ms: Array, t2_ms: Array, *pulse_values: Array) -> Float[Array, " Q"]:
        if self.physics:
            return self._simulated(pulse_values, T1=t1_ms, T2=t2_ms)
        tr_ms = jnp.broadcast_to(self.tr_ms, (self.etl,))

        def at(transmit: Transmit) -> Float[Array, " Q"]:
            flips, phases = transmit.turn(transmit.excitation, self.flip_deg)
            between = (
                recovery(self.rest_ms, t1_ms)
                .then(inversion(transmit.inversion))
                .then(recovery(self.ti_ms, t1_ms))
            )
            return fisp(flips, tr_ms, t1_ms, t2_ms, between, self.states, phases)

        return self._over_the_voxel(at, pulse_values)

    def _shot_ms(self) -> Float[Array, ""]:
        xp = namespace(self)
        return xp.asarray(self.ti_ms) + self.etl * xp.mean(xp.asarray(self.tr_ms)) + xp.asarray(self.rest_ms)

    def shots(self) -> list[Shot]:
        return [Shot(self._shot_ms(), range(self.etl), self.ti_ms)]

    def setting_shape(self, name: str) -> tuple[int, ...]:
        return (self.etl,) if name == "tr_ms" else super().setting_shape(name)

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"flip_deg": (2, 70), "rest_ms": (100, 5000)}

    def playable(self) -> Self:
        # Each angle is lowered to what every other one allows at its distance.
        ramp = MAX_STEP_DEG * np.arange(self.etl)
        rising = ramp + jax.lax.cummin(self.flip_deg - ramp)
        smooth = jax.lax.cummin(rising + ramp, reverse=True) - ramp
        # The ramps' rounding must not move an angle that was fine.
        flips = jnp.where(smooth < self.flip_deg - 1e-3, smooth, self.flip_deg)
        return eqx.tree_at(lambda model: model.flip_deg, self, flips)

    def rf_power(self) -> Float[Array, ""]:
        return (1 + jnp.sum((self.flip_deg / 180) ** 2)) / (self._shot_ms() / 1000)

    def longest_readout_ms(self) -> float:
        return readout_within(self.tr_ms, GRADIENT_ECHO_OVERHEAD_MS)

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray:
        return decay_until(np.asarray(self.tr_ms) / 2, maps)


def _arches(pulses: int) -> Float[np.ndarray, " pulses"]:
    arch, within = np.divmod(np.arange(pulses), _ARCH_PULSES)
    heights = np.take(_PEAKS_DEG, arch, mode="wrap") - _LOWEST_DEG
    return _LOWEST_DEG + heights * np.sin(np.pi * within / _ARCH_PULSES)
