"""Where the pulses of a slice repeat, apart from their phase encoding, and have reached a steady state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

LONGEST_SHOT = 20_000
# A run that is shorter, or has fewer repetitions, counts only if all its readouts are in the steady state.
_LONG_RUN_MS, _MANY_REPETITIONS = 10_000, 5
# For a tissue that is slow to settle, Mz is then this near to its steady state: as a share, plus this much.
_SLOW_T1_MS, _SLOW_T2_MS = 1500.0, 150.0
_SETTLED_SHARE, _SETTLED = 5e-3, 5e-4


class Run(NamedTuple):
    """The pulses from `start` to before `end` repeat with this period.

    Attributes:
        settled: The first of them that is in the steady state.
    """

    start: int
    end: int
    period: int
    settled: int


class History(NamedTuple):
    """For each pulse of a slice.

    Attributes:
        kind: The same for pulses of one shape and size.
        token: The same for those that also follow their predecessor in the same way.
        ms: To the next pulse.
        nutation_deg: 0 within a preparation that tips Mz back.
        can_return: Whether what it tips may come back along z, as in SSFP.
    """

    kind: Int[np.ndarray, " n"]
    token: Int[np.ndarray, " n"]
    ms: Float[np.ndarray, " n"]
    nutation_deg: Float[np.ndarray, " n"]
    can_return: Bool[np.ndarray, " n"]
    is_read: Bool[np.ndarray, " n"]


def steady_runs(history: History) -> list[Run]:
    """In their order. Pulses outside them have to be simulated as they are played."""
    recovery, tip = np.exp(-history.ms / _SLOW_T1_MS), np.deg2rad(history.nutation_deg)
    returning = np.exp(-history.ms * np.sin(tip / 2) ** 2 / _SLOW_T2_MS)
    gain = recovery * np.where(history.can_return, np.maximum(np.cos(tip), returning), np.cos(tip))
    mz = _followed(1.0, gain, 1 - recovery)
    runs = []
    for start, end, period in _periodic(history):
        one = slice(start, start + period)
        steady = _followed(0.0, gain[one], 1 - recovery[one])[-1] / (1 - np.prod(gain[one]))
        steady = np.resize(_followed(steady, gain[one], 1 - recovery[one])[:-1], end - start)
        is_early = np.abs(mz[start:end] - steady) > _SETTLED + _SETTLED_SHARE * np.abs(steady).max()
        settled = start + int(np.flatnonzero(is_early).max(initial=-1)) + 1
        is_all_steady = history.is_read[start:end].any() and not history.is_read[start:settled].any()
        is_long = (
            history.ms[start : end - 1].sum() >= _LONG_RUN_MS and end - start >= _MANY_REPETITIONS * period
        )
        if is_all_steady or is_long:
            runs.append(Run(start, end, period, settled))
    return runs


def _followed(
    mz: float, gain: Float[np.ndarray, " n"], offset: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n+1"]:
    values = [mz]
    for factor, added in zip(gain.tolist(), offset.tolist(), strict=True):
        values.append(factor * values[-1] + added)
    return np.array(values)


def _periodic(history: History) -> Iterator[tuple[int, int, int]]:
    """The start, end and period of each longest stretch that repeats at least twice."""
    token, start, taken = history.token, 0, 0
    # A polynomial hash compares two halves for all periods at once.
    powers = np.cumprod(np.full(len(token), 0x9E3779B97F4A7C15, np.uint64))
    sums = np.append(np.uint64(0), np.cumsum(token.astype(np.uint64) * powers))
    while start < len(token):
        periods = 1 + np.flatnonzero(
            token[start + 1 :][: min(LONGEST_SHOT, (len(token) - start) // 2)] == token[start]
        )
        first, second = sums[start + periods] - sums[start], sums[start + 2 * periods] - sums[start + periods]
        length, best = 1, 0
        for period in periods[first * powers[periods - 1] == second].tolist():
            if 2 * period > length:
                differs = np.append(token[start + period :] != token[start:-period], True)
                length, best = max((length, best), (period + int(np.argmax(differs)), period))
        if best:
            # The first pulse of a run follows something else, and so has another token.
            has_first = start > taken and history.kind[start - 1] == history.kind[start - 1 + best]
            taken = start + length
            yield start - has_first, taken, best
        start += length
