"""Compare the timings that files state, and say which ones only a preset gave."""

from collections.abc import Sequence

import numpy as np

from ...models.base import SignalModel
from ...models.registry import Settings, settings_of

# Scanners round the timings that they report, to about this fraction.
TOLERANCE = 0.02
_SHOWN = 20


def agree(first: float | Sequence[float], second: float | Sequence[float]) -> bool:
    """Whether two timings or angles, or two lists of them, are equal up to a scanner's rounding."""
    a, b = np.ravel(first), np.ravel(second)
    return (len(a) == len(b) or 1 in (len(a), len(b))) and bool(np.allclose(a, b, rtol=TOLERANCE, atol=0))


def is_evenly_spaced(times_ms: Sequence[float]) -> bool:
    """Whether the times rise in equal steps."""
    steps = np.diff(times_ms)
    return not len(steps) or bool(steps.min() > 0 and np.ptp(steps) <= TOLERANCE * steps.max())


def listed(values: float | Sequence[float]) -> str:
    """As an option takes them, such as 10,20,40."""
    return ",".join(f"{value:g}" for value in np.ravel(values))


def assumed_timings(model: SignalModel, stated: Settings) -> list[str]:
    """A warning for the timings that only a built-in preset gave. Measured data seldom have those."""
    protocol = settings_of(model)
    matter = ["ti_ms", "tr_ms", "esp_ms", "lines", "t2_prep_ms", "delay_ms", "rest_ms"]
    # One echo time changes only M0, and spin echoes mostly have the preset's 180°.
    matter += ["te_ms"] * (np.size(protocol.get("te_ms", 0)) > 1)
    matter += ["flip_deg"] * ("T1" in model.names and "ipfse" not in protocol.get("sequence", ""))
    names = [name for name in protocol if name in matter and name not in stated]
    if not names or "model" in protocol:
        return []
    values = "; ".join(
        f"{name} = {listed(np.ravel(protocol[name])[:_SHOWN].tolist())}"
        + ",…" * (np.size(protocol[name]) > _SHOWN)
        for name in names
    )
    return [f"No header or option gives these timings, so the preset's are assumed: {values}."]
