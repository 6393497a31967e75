"""The two plainest scans: a single image, and spin echoes that are each acquired on their own."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import is_traced
from ..errors import InputError
from .base import Shot, SignalModel
from .parameter import T2
from .pulses import PulsedModel, Transmit, WithPulseParameters
from .readout import SPIN_ECHO_OVERHEAD_MS, readout_within
from .setting import Numbers, list_setting, positive_setting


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
        self.te_ms, self.pulses = list_setting("te_ms", te_ms, "echo times"), None
        self.tr_ms = positive_setting("tr_ms", tr_ms)

    def __check_init__(self) -> None:
        if not is_traced(self) and np.max(np.asarray(self.te_ms)) > float(self.tr_ms):
            raise InputError(
                f"The last echo, at {np.max(np.asarray(self.te_ms)):g} ms, overruns TR = "
                f"{float(self.tr_ms):g} ms. Raise tr_ms."
            )

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"te_ms": (5, min(500, float(self.tr_ms)))}

    def signal(self, t2_ms: Float[Array, ""], *pulse_values: Array) -> Float[Array, " Q"]:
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
