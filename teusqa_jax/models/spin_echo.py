"""IP-FSE, FSE and GRASE."""

from types import ModuleType
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..checks import is_traced, namespace, require_count
from ..errors import InputError
from .base import Shot, SignalModel
from .epg import cpmg
from .parameter import T1, T2, Parameter
from .setting import Numbers, positive_setting, value_count

MAX_ETL = 512


class _Train(SignalModel):
    """What the CPMG sequences share."""

    tr_ms: Float[Array, "..."]
    esp_ms: Float[Array, ""]
    flip_deg: Float[Array, "..."]
    etl: int = eqx.field(static=True)

    def _set_train(self, etl: int, esp_ms: Numbers, flip_deg: Numbers) -> None:
        require_count("etl", etl, maximum=MAX_ETL)
        self.etl = int(etl)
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

    def _train(self, t1_ms: Array, t2_ms: Array) -> tuple[Array, Array]:
        return cpmg(jnp.broadcast_to(self.flip_deg, (self.etl,)), self.esp_ms, t1_ms, t2_ms)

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
    extended phase graph (Hennig, JMR 1988), which at 180° is exp(−TE/T2). The inversion and the 90°
    excitation are ideal.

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
    parameters = (T1, T2)

    def __init__(
        self,
        ti_ms: Numbers = (2400, 1100, 50, 400),
        tr_ms: Numbers = 2552,
        etl: int = 18,
        esp_ms: Numbers = 6,
        flip_deg: Numbers = 180,
        interleaved: bool = False,
    ) -> None:
        count = value_count(ti_ms)
        require_count("The number of TIs", count)
        if not isinstance(interleaved, bool):
            raise InputError(f"interleaved must be true or false, but is {interleaved!r}.")
        self._set_train(etl, esp_ms, flip_deg)
        leaf = positive_setting("ti_ms", ti_ms, count, "shot")
        self.ti_ms = leaf if leaf.ndim else leaf[None]
        self.tr_ms = positive_setting("tr_ms", tr_ms, count, "TI")
        self.interleaved = interleaved

    def _last_echo_ms(self, xp: ModuleType) -> Array:
        return xp.asarray(self.ti_ms) + super()._last_echo_ms(xp)

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"ti_ms": (20, 5000), "tr_ms": (100, 10000)}

    def _train_energy(self) -> Array:
        return 1 + super()._train_energy()

    def signal(self, t1_ms: Array, t2_ms: Array) -> Float[Array, " Q"]:
        echoes, mz_after_train = self._train(t1_ms, t2_ms)
        # The train forgets the Mz before it, so one pass reaches the steady state exactly.
        rest_ms = self.tr_ms - self._last_echo_ms(jnp)
        if self.interleaved:
            rest_ms = jnp.roll(rest_ms, 1)
        before_inversion = 1 - (1 - mz_after_train) * jnp.exp(-rest_ms / t1_ms)
        excited = 1 - (1 + before_inversion) * jnp.exp(-self.ti_ms / t1_ms)
        return jnp.outer(excited, echoes).ravel()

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

    parameters = (T2,)

    def __init__(
        self,
        etl: int = 32,
        esp_ms: Numbers = 10,
        tr_ms: Numbers = 1800,
        flip_deg: Numbers = 180,
        t1_ms: Numbers = 1000,
    ) -> None:
        super().__init__(etl, esp_ms, tr_ms, flip_deg, t1_ms)

    def signal(self, t2_ms: Array) -> Float[Array, " Q"]:
        return self._train(self.t1_ms, t2_ms)[0]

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
        return T2, Parameter("B0", "Hz", typical=0.0, spread=period / 2, log=False, period=period)

    def _last_echo_ms(self, xp: ModuleType) -> Array:
        return super()._last_echo_ms(xp) + xp.asarray(self.delta_t_ms)

    def playable(self) -> Self:
        spacing = jnp.maximum(self.esp_ms, (2 + 1e-5) * self.delta_t_ms)
        return _Train.playable(eqx.tree_at(lambda model: model.esp_ms, self, spacing))

    def signal(self, t2_ms: Array, b0_hz: Array) -> Complex[Array, " Q"]:
        phase = jnp.exp(2j * jnp.pi * b0_hz * self.delta_t_ms / 1000 * jnp.array([-1, 0, 1]))
        return jnp.outer(self._train(self.t1_ms, t2_ms)[0], phase).ravel()

    def shots(self) -> list[Shot]:
        return [Shot(self.tr_ms, range(3 * self.etl))]
