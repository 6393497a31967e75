"""The least time, or the smallest voxel, with which a candidate would meet its target."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...runtime.progress import progress
from .judging import confirmed
from .outcome import Outcome

_ATTEMPTS = 4
# A search ends once its noise is within this factor of what the target allows.
_CLOSE = 1.06
_MOST_STEP = 20.0
# Less aliasing helps too, so a value is tried unless it lies so many times beyond the limit.
_OUT_OF_REACH = 4.0


class Scale(NamedTuple):
    """What is searched over.

    Attributes:
        exponent: Without aliasing, the noise falls with this power of it.
        rounded: To a value that a user would type, upwards.
    """

    start: float
    limit: float
    exponent: float
    rounded: Callable[[float], float]


def to_two_digits(value: float) -> float:
    """Upwards."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return round(math.ceil(value / step - 1e-9) * step, 9)


def least_that_meets(
    scale: Scale, first: Outcome, attempt: Callable[[float], Outcome | None]
) -> tuple[float, Outcome] | None:
    """By secants through the logarithms. What is returned was evaluated, and meets the target."""
    too_little, enough = (scale.start, first.snr_needed), None
    with progress("Searching", _ATTEMPTS + 1) as advance:
        for done in range(_ATTEMPTS):
            (low, excess), exponent = too_little, scale.exponent
            if enough:
                exponent = math.log(excess / enough[1].snr_needed) / math.log(enough[0] / low)
            # Aiming a little beyond the target saves an attempt that just misses it.
            step = min(max(excess * math.sqrt(_CLOSE), _CLOSE) ** (1 / max(exponent, 1e-3)), _MOST_STEP)
            value = min(scale.rounded(low * step), scale.limit)
            if value <= low or (enough and value >= enough[0]):
                break
            if not enough and low * excess ** (1 / exponent) > _OUT_OF_REACH * scale.limit:
                break
            outcome = attempt(value)
            advance(done + 1, _ATTEMPTS + 1)
            if outcome and outcome.meets:
                enough = value, outcome
                if outcome.snr_needed * _CLOSE >= 1:
                    break
            elif outcome and outcome.snr_needed == math.inf:
                break
            else:
                too_little = value, max(outcome.snr_needed if outcome else 2, 1.01)
        advance(_ATTEMPTS, _ATTEMPTS + 1)
        return enough and _confirmed(scale, *enough, attempt)


def _confirmed(
    scale: Scale, value: float, outcome: Outcome | None, attempt: Callable[[float], Outcome | None]
) -> tuple[float, Outcome] | None:
    """At full size, which may need a little more."""
    for _ in range(2):
        if outcome is None or (outcome := confirmed(outcome)).snr_needed == math.inf:
            break
        if outcome.meets:
            return value, outcome
        value = scale.rounded(value * (max(outcome.snr_needed, 1) * _CLOSE) ** (1 / scale.exponent))
        outcome = attempt(value) if value <= scale.limit else None
    return None
