"""What each RF pulse of a sequence is for. Files state that only from version 1.5 on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

EXCITATION, REFOCUSING, INVERSION, OTHER = "excitation", "refocusing", "inversion", "preparation"
_UNSTATED = "undefined"
# No spin echo is as late as twice this.
_LONGEST_HALF_ECHO_S = 0.5
# A pulse that saturates fat has up to about 120°.
_LEAST_INVERSION_DEG = 150
_LEAST_REFOCUSING_DEG = 30


class Pulses(NamedTuple):
    """One entry for each RF pulse, taken at its centre.

    Attributes:
        is_swept: Whether its frequency changes, as in an adiabatic pulse. Its angle then means nothing.
        slice_m: The position of the slice that it selects, or NaN.
        gradient: The one that selects it, in Hz/m.
        area: Of all gradients so far, in cycles per metre.
    """

    time_s: Float[np.ndarray, " n"]
    flip_deg: Float[np.ndarray, " n"]
    phase_deg: Float[np.ndarray, " n"]
    is_swept: Bool[np.ndarray, " n"]
    slice_m: Float[np.ndarray, " n"]
    gradient: Float[np.ndarray, "n 3"]
    area: Float[np.ndarray, "n 3"]
    role: Shaped[np.ndarray, " n"]


class Echoes(NamedTuple):
    """After each pulse: what has become of the magnetisation that the last excitation tipped.

    Attributes:
        origin: The gradients' area at which it is in phase, and so k is zero.
        time_s: When off-resonance has it in phase: at the excitation, or at its spin echo.
        excitation: The index of that pulse, or −1.
    """

    origin: Float[np.ndarray, "n 3"]
    time_s: Float[np.ndarray, " n"]
    excitation: Int[np.ndarray, " n"]
    refocusings: Int[np.ndarray, " n"]


def echoes_of(pulses: Pulses) -> Echoes:
    index, is_excitation = np.arange(len(pulses.role)), pulses.role == EXCITATION
    excitation = np.maximum.accumulate(np.where(is_excitation, index, -1))
    is_refocusing, here = pulses.role == REFOCUSING, np.column_stack([pulses.area, pulses.time_s])
    origins, counts = np.where(excitation[:, None] >= 0, here[excitation], 0), np.zeros_like(index)
    for pulse in np.flatnonzero(~is_excitation).tolist():
        origin, count = (origins[pulse - 1], counts[pulse - 1]) if pulse else (0, 0)
        origins[pulse] = 2 * here[pulse] - origin if is_refocusing[pulse] else origin
        counts[pulse] = count + is_refocusing[pulse]
    return Echoes(origins[:, :3], origins[:, 3], excitation, counts)


def roles_of(pulses: Pulses, readout_times_s: Float[np.ndarray, " readouts"]) -> Shaped[np.ndarray, " n"]:
    """The stated roles, and for the other pulses those that their angles and times imply."""
    roles, times = pulses.role.copy(), pulses.time_s
    is_read = np.diff(np.searchsorted(readout_times_s, [*times, np.inf])) > 0
    # The time from the last excitation to its first refocusing pulse.
    half_echo_s = 0.0
    for index in range(len(roles)):
        before = roles[index - 1] if index else OTHER
        gap_s = times[index] - times[index - 1]
        is_strong = pulses.is_swept[index] or pulses.flip_deg[index] >= _LEAST_INVERSION_DEG
        if roles[index] == _UNSTATED:
            starts = before == EXCITATION and not is_read[index - 1] and _starts_train(pulses, index)
            goes_on = before == REFOCUSING and _continues_train(pulses, index, half_echo_s, is_read)
            inverts = is_strong and not is_read[index]
            roles[index] = REFOCUSING if starts or goes_on else INVERSION if inverts else EXCITATION
        if (before, roles[index]) == (EXCITATION, REFOCUSING):
            half_echo_s = gap_s
    return roles


def _starts_train(pulses: Pulses, index: int) -> bool:
    """Whether this pulse refocuses the excitation just before it, which has not been read."""
    flips, gap_s = pulses.flip_deg, pulses.time_s[index] - pulses.time_s[index - 1]
    if gap_s > _LONGEST_HALF_ECHO_S or flips[index - 1] < 60:
        return False
    in_quadrature = abs((pulses.phase_deg[index] - pulses.phase_deg[index - 1]) % 180 - 90) < 1
    # RF spoiling puts some small excitations in quadrature with the last pulse of a preparation.
    is_cpmg = in_quadrature and flips[index] >= _LEAST_REFOCUSING_DEG
    return pulses.is_swept[index] or flips[index] > 1.2 * flips[index - 1] or is_cpmg


def _continues_train(pulses: Pulses, index: int, half_echo_s: float, is_read: np.ndarray) -> bool:
    """In step with the refocusing pulses before it, or as strong as the last and read like it."""
    gap_s = pulses.time_s[index] - pulses.time_s[index - 1]
    is_like_last = pulses.flip_deg[index] == pulses.flip_deg[index - 1] > 91 and is_read[index]
    return abs(gap_s - 2 * half_echo_s) < 0.02 * gap_s or is_like_last
