"""Spoiled gradient echo, with several flip angles, several echoes, or both."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..checks import is_traced, namespace, require_count
from ..errors import InputError
from .base import Shot
from .longitudinal import spoiled_steady_state
from .parameter import T1, T2_STAR, Parameter
from .pulses import PulsedModel, Transmit
from .readout import GRADIENT_ECHO_OVERHEAD_MS, REVERSAL_MS, decay_until, readout_within
from .setting import Numbers, list_setting, positive_setting, require_degrees, value_count
from .timetables import Kind, Run, ShotTable, Timetable

# Echo times count as evenly spaced if a wrap of ΔB0 then changes no phase by more than this many turns.
_EVEN = 1e-6


class SPGR(PulsedModel):
    """Spoiled gradient echo (SPGR, FLASH): T1 from several flip angles, and T2* and ΔB0 from several echoes.

    The contrast is angle·echoes + echo. With E = exp(−TR/T1), its signal is

        M0 · sin α·(1 − E)/(1 − E·cos α) · exp(−TE/T2*) · exp(2πi·ΔB0·(TE − first TE)).

    theta is (Re M0, Im M0), then ln T1 if there are several angles, and then ln T2* and ΔB0 in Hz if there
    are several echoes. Those are named "T2star" and "B0". What cannot be estimated is part of the apparent
    M0: the saturation of a single angle, the decay of a single echo, and the phase at the first echo.
    Spoiling is taken to be ideal, and each angle to be in its steady state.

    Args:
        flip_deg: The flip angles.
        tr_ms: Repetition time: one value, or one per angle.
        te_ms: The echo times, rising.
    """

    flip_deg: Float[Array, " angles"]
    tr_ms: Float[Array, "..."]
    te_ms: Float[Array, " echoes"]
    is_even: bool = eqx.field(static=True)

    def __init__(self, flip_deg: Numbers = (4, 22), tr_ms: Numbers = 15, te_ms: Numbers = 4) -> None:
        angles = max(value_count(flip_deg), value_count(tr_ms))
        require_count("The number of flip angles", value_count(flip_deg))
        self.flip_deg = jnp.broadcast_to(positive_setting("flip_deg", flip_deg, angles, "TR"), (angles,))
        self.tr_ms = positive_setting("tr_ms", tr_ms, angles, "flip angle")
        self.te_ms = list_setting("te_ms", te_ms, "echo times")
        steps = np.ones(1) if is_traced(te_ms) else np.diff(np.ravel(np.asarray(te_ms, float)))
        self.is_even = len(self.te_ms) == 2 or (len(steps) > 1 and bool(np.ptp(steps) < _EVEN * steps[0]))
        self.pulses = self.physics = None

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        require_degrees(self.flip_deg, 180)
        te, tr = np.asarray(self.te_ms), np.min(np.asarray(self.tr_ms))
        if np.any(np.diff(te) <= 0):
            raise InputError(f"te_ms is {te.tolist()}, but must rise. Give the echoes in their order.")
        if te[-1] > tr:
            raise InputError(f"The last echo, at {te[-1]:g} ms, overruns TR = {tr:g} ms. Raise tr_ms.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = [T1] if len(self.flip_deg) > 1 else []
        if len(self.te_ms) > 1:
            xp = namespace(self)
            period = 1000 / xp.min(xp.diff(xp.asarray(self.te_ms)))
            # Fits search two SDs, which is here as far as the nearest two echoes can tell.
            wrap = period if self.is_even else None
            own += [T2_STAR, Parameter("B0", "Hz", typical=0.0, spread=period / 4, log=False, period=wrap)]
        return (*own, *self.pulse_parameters)

    def _timetable(self) -> Timetable:
        read = np.zeros(len(self.te_ms), int)
        shots = [
            ShotTable.of([Run(Kind.EXCITATION, 0.0, angle)], shot.tr_ms, read, offset_ms=self.te_ms)
            for angle, shot in enumerate(self.shots())
        ]
        return Timetable(
            {Kind.EXCITATION: self.flip_deg}, shots, is_rf_spoiled=True, is_saturated=len(shots) > 1
        )

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        rest = list(values)
        t1_ms = rest.pop(0) if len(self.flip_deg) > 1 else None
        echoes = jnp.ones(1)
        if len(self.te_ms) > 1:
            t2_star_ms, b0_hz, *rest = rest
            turns = b0_hz * (self.te_ms - self.te_ms[0]) / 1000
            echoes = jnp.exp(-self.te_ms / t2_star_ms + 2j * jnp.pi * turns)
        if self.physics:
            tissue = {} if t1_ms is None else {"T1": t1_ms}
            return (self._simulated(rest, **tissue).reshape(-1, len(echoes)) * echoes).ravel()

        def tipped(transmit: Transmit) -> Float[Array, " angles"]:
            flip, in_phase = transmit.excite(self.flip_deg)
            mz = 1 if t1_ms is None else spoiled_steady_state(flip, self.tr_ms, t1_ms)
            return mz * jnp.sin(flip) * in_phase

        return jnp.outer(self._over_the_voxel(tipped, rest), echoes).ravel()

    def shots(self) -> list[Shot]:
        echoes = len(self.te_ms)
        tr_ms = namespace(self).broadcast_to(self.tr_ms, self.flip_deg.shape)
        return [Shot(tr_ms[s], range(s * echoes, (s + 1) * echoes)) for s in range(len(self.flip_deg))]

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        if len(self.flip_deg) > 1:
            return {"flip_deg": (1, 60)}
        te = np.asarray(self.te_ms)
        return {"te_ms": (float(te[0]), float(np.min(np.asarray(self.tr_ms)) - te[0]))} if len(te) > 1 else {}

    def playable(self) -> Self:
        count, te = len(self.te_ms), self.te_ms
        if count > 1:
            # An echo needs a readout of about 1 ms.
            steps = jnp.maximum(jnp.diff(te), 1.0)
            steps = jnp.full_like(steps, jnp.mean(steps)) if self.is_even else steps
            te = jnp.cumsum(jnp.concatenate([te[:1], steps]))
        return eqx.tree_at(
            lambda model: (model.te_ms, model.tr_ms), self, (te, jnp.maximum(self.tr_ms, te[-1]))
        )

    def rf_power(self) -> Float[Array, ""]:
        return jnp.mean((self.flip_deg / 180) ** 2) / (jnp.mean(self.tr_ms) / 1000)

    def longest_readout_ms(self) -> float:
        te, tr = np.asarray(self.te_ms), np.min(np.asarray(self.tr_ms))
        around = readout_within(2 * min(te[0], tr - te[-1]), GRADIENT_ECHO_OVERHEAD_MS)
        return min(around, readout_within(np.diff(te), REVERSAL_MS)) if len(te) > 1 else around

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray:
        share = np.ones_like(maps["T1"]) if len(self.te_ms) > 1 else decay_until(self.te_ms, maps)
        if len(self.flip_deg) > 1:
            return share
        return share * np.asarray(spoiled_steady_state(jnp.deg2rad(self.flip_deg[0]), self.tr_ms, maps["T1"]))
