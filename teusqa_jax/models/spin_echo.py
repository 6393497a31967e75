"""IP-FSE, FSE and GRASE."""

from collections.abc import Mapping
from types import ModuleType
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..checks import is_traced, namespace, require_count
from ..errors import InputError
from .base import Shot
from .epg import cpmg
from .longitudinal import Step, inversion, recovery, steady_cycle
from .parameter import T1, T2, Parameter
from .pulses import PulsedModel, Transmit, WithPulseParameters
from .readout import REVERSAL_MS, SPIN_ECHO_OVERHEAD_MS, readout_within
from .setting import Numbers, list_setting, positive_setting
from .timetables import Kind, Run, ShotTable, Timetable

MAX_ETL = 512


class _Train(PulsedModel):
    """What the CPMG sequences share."""

    tr_ms: Float[Array, "..."]
    esp_ms: Float[Array, ""]
    flip_deg: Float[Array, "..."]
    etl: int = eqx.field(static=True)
    has_refocusing = True

    def _set_train(self, etl: int, esp_ms: Numbers, flip_deg: Numbers) -> None:
        require_count("etl", etl, maximum=MAX_ETL)
        self.etl = int(etl)
        self.pulses = self.physics = None
        self.esp_ms = positive_setting("esp_ms", esp_ms)
        self.flip_deg = positive_setting("flip_deg", flip_deg, etl, "echo")

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        flips = np.asarray(self.flip_deg)
        if flips.max() > 360 or flips.max() <= np.pi + 0.01:
            raise InputError(f"flip_deg is {flips.tolist()}. Give it in degrees, up to 360.")
        busy, tr = np.broadcast_arrays(np.atleast_1d(self._last_echo_ms(np)), np.asarray(self.tr_ms))
        worst = np.argmax(busy - tr)
        if busy[worst] > tr[worst] * (1 + 1e-6):
            raise InputError(
                f"The echo train ends at {busy[worst]:g} ms, which overruns TR = {tr[worst]:g} ms. "
                f"Raise tr_ms to at least {busy[worst]:g}, or shorten the train."
            )

    def _last_echo_ms(self, xp: ModuleType) -> Array:
        """When each shot's last echo is read. `xp` is NumPy for checks, which must stay out of traces."""
        return self.etl * xp.asarray(self.esp_ms)

    def _train(self, transmit: Transmit, t1_ms: Array, t2_ms: Array) -> tuple[Array, Step]:
        """The echoes for Mz = 1 before the excitation, and how Mz changes from then to the last echo."""
        tip, tip_phase = transmit.turn(transmit.excitation, 90.0)
        flips, phases = transmit.turn(transmit.refocusing, self.flip_deg)
        timing = self.esp_ms, t1_ms, t2_ms, "B1" in self.names
        if tip_phase is not None and phases is not None and phases.ndim:
            echoes, train = cpmg(flips, *timing, jnp.append(tip_phase, phases))
        else:
            # A phase that all refocusing pulses share acts like a crusher, so the states can stay real.
            echoes, train = cpmg(jnp.broadcast_to(flips, (self.etl,)), *timing)
            echoes *= transmit.excite(90.0)[1]
        return jnp.sin(tip) * echoes, Step(jnp.cos(tip)).then(train)

    def _shot(
        self, tr_ms: ArrayLike, ti_ms: ArrayLike | None = None, offsets_ms: ArrayLike = 0.0
    ) -> ShotTable:
        """A CPMG train: the refocusing pulses are 90° out of phase. Each echo is read at these offsets."""
        xp, echoes = namespace(self), np.arange(self.etl)
        esp_ms, start_ms = xp.asarray(self.esp_ms, float), 0.0 if ti_ms is None else ti_ms
        runs = [
            *[Run(Kind.INVERSION, 0.0)] * (ti_ms is not None),
            Run(Kind.EXCITATION, start_ms),
            Run(Kind.REFOCUSING, start_ms + (echoes + 0.5) * esp_ms, echoes % self.flip_deg.size, 90.0),
        ]
        read = np.repeat(len(runs) - 1 + echoes, np.size(offsets_ms))
        return ShotTable.of(runs, tr_ms, read, esp_ms / 2, xp.tile(xp.asarray(offsets_ms), self.etl))

    def _angles(self) -> dict[Kind, ArrayLike]:
        return {Kind.EXCITATION: np.array([90.0]), Kind.REFOCUSING: namespace(self).ravel(self.flip_deg)}

    def longest_readout_ms(self) -> float:
        return readout_within(self.esp_ms, SPIN_ECHO_OVERHEAD_MS)

    def _train_energy(self) -> Array:
        """Of the excitation and the refocusing pulses, in 180° pulses."""
        return 0.25 + self.etl * jnp.mean((self.flip_deg / 180) ** 2)

    def rf_power(self) -> Float[Array, ""]:
        return self._train_energy() / (jnp.mean(self.tr_ms) / 1000)

    def setting_shape(self, name: str) -> tuple[int, ...]:
        shapes = {"flip_deg": (self.etl,), "tr_ms": np.shape(self._last_echo_ms(np))}
        return shapes.get(name, super().setting_shape(name))

    def playable(self) -> Self:
        busy = self._last_echo_ms(jnp)
        shortest = busy if self.tr_ms.ndim else jnp.max(busy)
        return eqx.tree_at(lambda model: model.tr_ms, self, jnp.maximum(self.tr_ms, shortest))


class IPFSE(_Train):
    """Inversion-prepared fast spin echo, the paper's sequence for T1 and T2. The defaults are its protocol.

    theta is (Re M0, Im M0, ln T1, ln T2), and the contrast is shot·etl + echo. An echo's signal is

        M0 · (1 − (1 + Mz)·exp(−TI/T1)) · EPG(echo),

    where Mz is the steady state just before the inversion. EPG is the echo amplitude of a CPMG train by the
    extended phase graph (Hennig, JMR 1988), which at 180° is exp(−TE/T2). The pulses are ideal unless
    `with_pulses` says otherwise.

    Args:
        ti_ms: From the inversion to the excitation, one for each kind of shot.
        tr_ms: From inversion to inversion: one value, or one per TI.
        etl: Echoes per train.
        esp_ms: Echo spacing.
        flip_deg: Refocusing angle: one value, or one per echo.
        interleaved: Cycle through the TIs, rather than finish one before the next.
    """

    ti_ms: Float[Array, " shots"]
    interleaved: bool = eqx.field(static=True)
    parameters = WithPulseParameters(T1, T2)
    has_inversion = True

    def __init__(
        self,
        ti_ms: Numbers = (2400, 1100, 50, 400),
        tr_ms: Numbers = 2552,
        etl: int = 18,
        esp_ms: Numbers = 6,
        flip_deg: Numbers = 180,
        interleaved: bool = False,
    ) -> None:
        if not isinstance(interleaved, bool):
            raise InputError(f"interleaved must be true or false, but is {interleaved!r}.")
        self._set_train(etl, esp_ms, flip_deg)
        self.ti_ms = list_setting("ti_ms", ti_ms, "TIs")
        self.tr_ms = positive_setting("tr_ms", tr_ms, len(self.ti_ms), "TI")
        self.interleaved = interleaved

    def _last_echo_ms(self, xp: ModuleType) -> Array:
        return xp.asarray(self.ti_ms) + super()._last_echo_ms(xp)

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"ti_ms": (20, 5000), "tr_ms": (100, 10000)}

    def _train_energy(self) -> Array:
        return 1 + super()._train_energy()

    def _timetable(self) -> Timetable:
        shots = [self._shot(shot.tr_ms, shot.ti_ms) for shot in self.shots()]
        return Timetable(self._angles(), shots, takes_turns=self.interleaved)

    def signal(self, t1_ms: Array, t2_ms: Array, *pulse_values: Array) -> Float[Array, " Q"]:
        if self.physics:
            return self._simulated(pulse_values, T1=t1_ms, T2=t2_ms)

        def at(transmit: Transmit) -> Float[Array, " Q"]:
            echoes, train = self._train(transmit, t1_ms, t2_ms)
            prepared = inversion(transmit.inversion).then(recovery(self.ti_ms, t1_ms))
            shots = prepared.then(train).then(recovery(self.tr_ms - self._last_echo_ms(jnp), t1_ms))
            before_inversion = steady_cycle(shots) if self.interleaved else shots.steady_state()
            return jnp.outer(prepared(before_inversion), echoes).ravel()

        return self._over_the_voxel(at, pulse_values)

    def shots(self) -> list[Shot]:
        xp = namespace(self)
        ti_ms = xp.asarray(self.ti_ms)
        tr_ms = xp.broadcast_to(self.tr_ms, ti_ms.shape)
        return [Shot(tr_ms[s], range(s * self.etl, (s + 1) * self.etl), ti_ms[s]) for s in range(len(ti_ms))]


class _UnpreparedTrain(_Train):
    """A train without inversion. Saturation is part of the apparent M0, and T1 is a setting."""

    t1_ms: Float[Array, ""]

    def __init__(self, etl: int, esp_ms: Numbers, tr_ms: Numbers, flip_deg: Numbers, t1_ms: Numbers) -> None:
        self._set_train(etl, esp_ms, flip_deg)
        self.tr_ms = positive_setting("tr_ms", tr_ms)
        self.t1_ms = positive_setting("t1_ms", t1_ms)

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"esp_ms": (5, 30)}

    def _timetable(self) -> Timetable:
        return Timetable(self._angles(), [self._shot(self.tr_ms)], is_saturated=False)

    def _echoes(self, t2_ms: Array, pulse_values: tuple[Array, ...]) -> Float[Array, " echoes"]:
        if self.physics:
            return self._simulated(pulse_values, T1=self.t1_ms, T2=t2_ms)
        return self._over_the_voxel(
            lambda transmit: self._train(transmit, self.t1_ms, t2_ms)[0], pulse_values
        )

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.asarray(_saturation(self, jnp.asarray(maps["T1"]), jnp.asarray(maps["T2"])))


@eqx.filter_jit
def _saturation(model: _UnpreparedTrain, t1_ms: Float[Array, "..."], t2_ms: Float[Array, "..."]) -> Array:
    """The steady Mz before an ideal excitation."""

    def of_voxel(t1_ms: Array, t2_ms: Array) -> Array:
        train = model._train(Transmit(), t1_ms, t2_ms)[1]
        return train.then(recovery(model.tr_ms - model.etl * model.esp_ms, t1_ms)).steady_state()

    return jnp.vectorize(of_voxel)(t1_ms, t2_ms)


class FSE(_UnpreparedTrain):
    """Fast spin echo for T2: theta is (Re M0, Im M0, ln T2), with one contrast for each echo.

    An echo's signal is M0·EPG(echo), the amplitude of a CPMG train by the extended phase graph. At 180° that
    is M0·exp(−TE/T2), with TE = (echo + 1)·esp_ms.

    Args:
        etl: Echoes per train.
        esp_ms: Echo spacing.
        tr_ms: Repetition time. It sets the scan time only: saturation is part of the apparent M0.
        flip_deg: Refocusing angle: one value, or one per echo.
        t1_ms: The T1 assumed for stimulated echoes.
    """

    parameters = WithPulseParameters(T2)

    def __init__(
        self,
        etl: int = 32,
        esp_ms: Numbers = 10,
        tr_ms: Numbers = 1800,
        flip_deg: Numbers = 180,
        t1_ms: Numbers = 1000,
    ) -> None:
        super().__init__(etl, esp_ms, tr_ms, flip_deg, t1_ms)

    def signal(self, t2_ms: Array, *pulse_values: Array) -> Float[Array, " Q"]:
        return self._echoes(t2_ms, pulse_values)

    def shots(self) -> list[Shot]:
        return [Shot(self.tr_ms, range(self.etl))]


class GRASE(_UnpreparedTrain):
    """Gradient and spin echo: theta is (Re M0, Im M0, ln T2, ΔB0 in Hz), and ΔB0 is named "B0".

    Each spin echo of `FSE` gives three contrasts, at t = −Δt, 0 and +Δt, each multiplied by exp(2πi·ΔB0·t).
    ΔB0 thus wraps at ±1/(2Δt).

    Args:
        etl: Spin echoes per train.
        esp_ms: Their spacing.
        tr_ms: Repetition time. It sets the scan time only: saturation is part of the apparent M0.
        delta_t_ms: Δt, below half of `esp_ms`.
        flip_deg: Refocusing angle: one value, or one per spin echo.
        t1_ms: The T1 assumed for stimulated echoes.
    """

    delta_t_ms: Float[Array, ""]

    def __init__(
        self,
        etl: int = 32,
        esp_ms: Numbers = 10,
        tr_ms: Numbers = 1800,
        delta_t_ms: Numbers = 2,
        flip_deg: Numbers = 180,
        t1_ms: Numbers = 1000,
    ) -> None:
        super().__init__(etl, esp_ms, tr_ms, flip_deg, t1_ms)
        self.delta_t_ms = positive_setting("delta_t_ms", delta_t_ms)

    def __check_init__(self) -> None:
        if not is_traced(self) and 2 * float(self.delta_t_ms) >= float(self.esp_ms):
            raise InputError(
                f"Gradient echoes at ±{float(self.delta_t_ms):g} ms do not fit between pulses "
                f"{float(self.esp_ms):g} ms apart. Keep delta_t_ms below half of esp_ms."
            )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        period = 1000 / (self.delta_t_ms if is_traced(self) else float(self.delta_t_ms))
        b0 = Parameter("B0", "Hz", typical=0.0, spread=period / 2, log=False, period=period)
        return T2, b0, *self.pulse_parameters

    def longest_readout_ms(self) -> float:
        return readout_within(self.delta_t_ms, REVERSAL_MS)

    def _last_echo_ms(self, xp: ModuleType) -> Array:
        return super()._last_echo_ms(xp) + xp.asarray(self.delta_t_ms)

    def playable(self) -> Self:
        spacing = jnp.maximum(self.esp_ms, (2 + 1e-5) * self.delta_t_ms)
        return _Train.playable(eqx.tree_at(lambda model: model.esp_ms, self, spacing))

    def _timetable(self) -> Timetable:
        shot = self._shot(self.tr_ms, offsets_ms=self.delta_t_ms * np.array([-1, 0, 1]))
        return Timetable(self._angles(), [shot], is_saturated=False)

    def signal(self, t2_ms: Array, b0_hz: Array, *pulse_values: Array) -> Complex[Array, " Q"]:
        phase = jnp.exp(2j * jnp.pi * b0_hz * self.delta_t_ms / 1000 * jnp.array([-1, 0, 1]))
        return (self._echoes(t2_ms, pulse_values).reshape(self.etl, -1) * phase).ravel()

    def shots(self) -> list[Shot]:
        return [Shot(self.tr_ms, range(3 * self.etl))]
