"""The plainest scans: a single image, and echoes that are each acquired on their own."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import is_traced, namespace
from ..errors import InputError
from .base import Shot, SignalModel
from .longitudinal import Step, inversion, recovery
from .parameter import T1, T2
from .pulses import PulsedModel, Transmit, WithPulseParameters
from .readout import SPIN_ECHO_OVERHEAD_MS, readout_within
from .setting import Numbers, list_setting, positive_setting, require_degrees
from .timetables import Kind, Run, ShotTable, Timetable, shortest_echo_ms


class Image(SignalModel):
    """One contrast, and no parameter but M0. Reconstructing it is SENSE.

    Args:
        tr_ms: Repetition time. It sets the scan time only.
    """

    tr_ms: Float[Array, ""]
    parameters = ()

    def __init__(self, tr_ms: ArrayLike = 1000) -> None:
        self.tr_ms = positive_setting("tr_ms", tr_ms)

    def signal(self) -> Float[Array, " 1"]:
        return jnp.ones(1)

    def shots(self) -> list[Shot]:
        return [Shot(self.tr_ms, [0])]


class SpinEcho(PulsedModel):
    """One spin echo for each excitation, at any echo times: s = M0·exp(−TE/T2).

    Args:
        te_ms: The echo time of each contrast.
        tr_ms: Repetition time. It sets the scan time only: saturation is part of the apparent M0.
    """

    te_ms: Float[Array, " Q"]
    tr_ms: Float[Array, ""]
    parameters = WithPulseParameters(T2)
    has_refocusing = True

    def __init__(self, te_ms: Numbers = (10, 30, 70, 150), tr_ms: ArrayLike = 3000) -> None:
        self.te_ms = list_setting("te_ms", te_ms, "echo times")
        self.pulses = self.physics = None
        self.tr_ms = positive_setting("tr_ms", tr_ms)

    def __check_init__(self) -> None:
        if not is_traced(self) and np.max(np.asarray(self.te_ms)) > float(self.tr_ms):
            raise InputError(
                f"The last echo, at {np.max(np.asarray(self.te_ms)):g} ms, overruns TR = "
                f"{float(self.tr_ms):g} ms. Raise tr_ms."
            )

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"te_ms": (5, min(500, float(self.tr_ms)))}

    def _timetable(self) -> Timetable:
        shots = [
            ShotTable.of(
                [Run(Kind.EXCITATION, 0.0), Run(Kind.REFOCUSING, half, 0, 90.0)], self.tr_ms, 1, half
            )
            for half in namespace(self).asarray(self.te_ms) / 2
        ]
        return Timetable({Kind.EXCITATION: np.array([90.0])}, shots, is_saturated=False)

    def signal(self, t2_ms: Float[Array, ""], *pulse_values: Array) -> Float[Array, " Q"]:
        if self.physics:
            return self._simulated(pulse_values, T2=t2_ms)

        def refocused(transmit: Transmit) -> Float[Array, ""]:
            tip, in_phase = transmit.excite(90.0)
            return jnp.sin(tip) * in_phase * jnp.sin(transmit.refocus(180.0) / 2) ** 2

        return self._over_the_voxel(refocused, pulse_values) * jnp.exp(-self.te_ms / t2_ms)

    def longest_readout_ms(self) -> float:
        return readout_within(self.te_ms, SPIN_ECHO_OVERHEAD_MS)

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray:
        return -np.expm1(-float(self.tr_ms) / maps["T1"])

    def shots(self) -> list[Shot]:
        return [Shot(self.tr_ms, [contrast]) for contrast in range(len(self.te_ms))]


class InversionRecovery(PulsedModel):
    """One gradient echo after each inversion: s = M0·sin α·(1 − 2·exp(−TI/T1) + E)/(1 + E·cos α).

    E is exp(−TR/T1), and each TI is in its steady state. The decay until the echo is part of the apparent M0.

    Args:
        ti_ms: From the inversion to the excitation, for each contrast.
        tr_ms: From inversion to inversion: one value, or one per TI.
        flip_deg: The excitation's angle α: one value, or one per TI.
    """

    ti_ms: Float[Array, " Q"]
    tr_ms: Float[Array, "..."]
    flip_deg: Float[Array, "..."]
    parameters = WithPulseParameters(T1)
    has_inversion = True

    def __init__(
        self, ti_ms: Numbers = (50, 400, 1100, 2500), tr_ms: Numbers = 5000, flip_deg: Numbers = 90
    ) -> None:
        self.ti_ms = list_setting("ti_ms", ti_ms, "TIs")
        self.pulses = self.physics = None
        self.tr_ms = positive_setting("tr_ms", tr_ms, len(self.ti_ms), "TI")
        self.flip_deg = positive_setting("flip_deg", flip_deg, len(self.ti_ms), "TI")

    def __check_init__(self) -> None:
        if not is_traced(self):
            require_degrees(self.flip_deg, 90)
            if (late := np.max(np.asarray(self.ti_ms) - np.asarray(self.tr_ms))) > 0:
                raise InputError(f"A TI overruns its TR by {late:g} ms. Raise tr_ms.")

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"ti_ms": (20, float(np.min(np.asarray(self.tr_ms))))}

    def _timetable(self) -> Timetable:
        shots = [
            ShotTable.of(
                [Run(Kind.INVERSION, 0.0), Run(Kind.EXCITATION, ti_ms, index % self.flip_deg.size)],
                shot.tr_ms,
                1,
                offset_ms=shortest_echo_ms(self.tr_ms),
            )
            for index, (shot, ti_ms) in enumerate(
                zip(self.shots(), namespace(self).asarray(self.ti_ms), strict=True)
            )
        ]
        return Timetable({Kind.EXCITATION: namespace(self).ravel(self.flip_deg)}, shots)

    def signal(self, t1_ms: Float[Array, ""], *pulse_values: Array) -> Float[Array, " Q"]:
        if self.physics:
            return self._simulated(pulse_values, T1=t1_ms)

        def at(transmit: Transmit) -> Float[Array, " Q"]:
            flip, in_phase = transmit.excite(self.flip_deg)
            prepared = inversion(transmit.inversion).then(recovery(self.ti_ms, t1_ms))
            shot = prepared.then(Step(jnp.cos(flip))).then(recovery(self.tr_ms - self.ti_ms, t1_ms))
            return prepared(shot.steady_state()) * jnp.sin(flip) * in_phase

        return self._over_the_voxel(at, pulse_values)

    def shots(self) -> list[Shot]:
        xp = namespace(self)
        ti_ms = xp.asarray(self.ti_ms)
        tr_ms = xp.broadcast_to(self.tr_ms, ti_ms.shape)
        return [Shot(tr_ms[contrast], [contrast], ti_ms[contrast]) for contrast in range(len(ti_ms))]
