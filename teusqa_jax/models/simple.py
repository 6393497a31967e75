"""The two plainest scans: a single image, and spin echoes that are each acquired on their own."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import is_traced, require_count
from ..errors import InputError
from .base import Shot, SignalModel
from .parameter import T2
from .setting import Numbers, positive_setting, value_count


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


class SpinEcho(SignalModel):
    """One spin echo for each excitation, at any echo times: s = M0·exp(−TE/T2).

    Args:
        te_ms: The echo time of each contrast.
        tr_ms: Repetition time. It sets the scan time only: saturation is part of the apparent M0.
    """

    te_ms: Float[Array, " Q"]
    tr_ms: Float[Array, ""]
    parameters = (T2,)

    def __init__(self, te_ms: Numbers = (10, 30, 70, 150), tr_ms: ArrayLike = 3000) -> None:
        count = value_count(te_ms)
        require_count("The number of echo times", count)
        self.te_ms = jnp.atleast_1d(positive_setting("te_ms", te_ms, count, "contrast"))
        self.tr_ms = positive_setting("tr_ms", tr_ms)

    def __check_init__(self) -> None:
        if not is_traced(self) and np.max(np.asarray(self.te_ms)) > float(self.tr_ms):
            raise InputError(
                f"The last echo, at {np.max(np.asarray(self.te_ms)):g} ms, overruns TR = "
                f"{float(self.tr_ms):g} ms. Raise tr_ms."
            )

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"te_ms": (5, min(500, float(self.tr_ms)))}

    def signal(self, t2_ms: Float[Array, ""]) -> Float[Array, " Q"]:
        return jnp.exp(-self.te_ms / t2_ms)

    def shots(self) -> list[Shot]:
        return [Shot(self.tr_ms, [contrast]) for contrast in range(len(self.te_ms))]
