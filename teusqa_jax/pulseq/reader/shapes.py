"""The RF pulses of a file as the simulator takes them, and which of them act on a slice."""

import dataclasses
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...errors import InputError
from ...models.simulator.rf import RfShape, in_few_steps, resampled, spinor
from ...models.slice_profile import MAX_TIME_BANDWIDTH, full_width, layers
from .blocks import corners
from .played import Played
from .roles import INVERSION
from .tables import GRADIENTS, RF

_MOST_SHAPES, _FINE_STEPS = 64, 4096
_SAME_SLICE_M = 1e-4
# A constant pulse that is longer, and turns the spins further, locks them.
_LOCK_MS, _LOCK_DEG = 10, 1000
_INVERTED_DEG = 165


class SlicePulses(NamedTuple):
    """Those that act on one slice, in their order.

    Attributes:
        number: Among all pulses of the file.
        shape: The index of each one's shape.
        size_deg: The flip angle of its shape at which it is played.
        nutation_deg: By how much it tips Mz of water in the middle of the slice.
        thickness_m: That of a 2D slice, or None.
    """

    number: Int[np.ndarray, " n"]
    shapes: list[RfShape]
    shape: Int[np.ndarray, " n"]
    size_deg: Float[np.ndarray, " n"]
    nutation_deg: Float[np.ndarray, " n"]
    positions: Float[np.ndarray, " _"] | None
    thickness_m: float | None


def not_simulated(played: Played, reason: str) -> InputError:
    return InputError(
        f"{played.path} {reason}, which the simulator leaves out. Describe the scan with a model of your own "
        "(--model)."
    )


def pulses_of_slice(played: Played, excitation: int, is_2d: bool) -> SlicePulses:
    """Of the slice or slab that this pulse excites."""
    pulses, blocks = played.pulses, played.blocks
    index = np.flatnonzero(_acts_on(played, excitation))
    rows, normal = blocks.having(RF)[index], pulses.gradient[excitation]
    slopes = pulses.gradient[index] @ normal / (np.linalg.norm(normal) or 1) * is_2d
    keys = np.column_stack([blocks.ids[rows][:, [RF, *GRADIENTS]], pulses.role[index] == INVERSION])
    _, firsts, event = np.unique(keys, axis=0, return_index=True, return_inverse=True)

    numbers: dict[tuple, int] = {}
    fine: list[RfShape] = []
    shape, size = np.zeros(len(firsts), int), np.zeros(len(firsts))
    for one, first in enumerate(firsts.tolist()):
        rf = blocks.events[RF][keys[first, 0]]
        turns, duration_s = _turns(rf)
        _require_constant_gradient(played, rf, rows[first], duration_s)
        size[one] = np.rad2deg(np.abs(turns).sum())
        offset_hz = 0.0 if pulses.gradient[index[first]].any() else float(rf.freq_offset)
        about = 1000 * duration_s, rf.center / duration_s, slopes[first] * duration_s, offset_hz
        rounded = np.round(turns / (np.abs(turns).max() or 1), 3) + 0.0
        key = rounded.tobytes(), *np.round(about, 5).tolist(), keys[first, -1]
        shape[one] = numbers.setdefault(key, len(numbers))
        if shape[one] == len(fine):
            is_swept, is_inversion = bool(pulses.is_swept[index[first]]), bool(keys[first, -1])
            fine.append(RfShape(turns / (size[one] or 1), *about, is_swept, is_inversion))
        if len(fine) > _MOST_SHAPES:
            raise InputError(
                f"{played.path} has over {_MOST_SHAPES} shapes of RF pulse, which is the limit. Use fewer."
            )

    own = fine[shape[event[np.searchsorted(index, excitation)]]]
    thickness_m, positions = _profile(own) if own.slice_cycles else (None, None)
    shapes, nutation = [], np.zeros(len(firsts))
    for number, form in enumerate(fine):
        sizes = size[shape == number]
        coarse, nutation[shape == number] = _coarse(played, form, sizes, thickness_m or 0.0)
        shapes.append(coarse)
    return SlicePulses(index, shapes, shape[event], size[event], nutation[event], positions, thickness_m)


def _acts_on(played: Played, excitation: int) -> Bool[np.ndarray, " pulses"]:
    gradient, position = played.pulses.gradient, played.pulses.slice_m
    normal, strength = gradient[excitation], np.linalg.norm(gradient, axis=1)
    is_parallel = np.abs(gradient @ normal) >= 0.99 * strength * np.linalg.norm(normal)
    if np.any(~is_parallel & (np.abs(position) < _SAME_SLICE_M)):
        raise not_simulated(played, "selects the middle of the image along a second axis")
    return (strength == 0) | is_parallel & (
        np.abs(position - np.nan_to_num(position[excitation])) < _SAME_SLICE_M
    )


def _turns(rf: SimpleNamespace) -> tuple[Complex[np.ndarray, " n"], float]:
    """The angle of each of its equal steps in radians, and its duration."""
    signal, duration_s = np.asarray(rf.signal, complex), float(rf.t[-1] + rf.t[0])
    if rf.t[0] == 0 or np.ptp(np.diff(rf.t, prepend=-rf.t[0])) > 1e-9:
        # Its samples are corners, at times of their own.
        steps = 1 if not np.ptp(signal) else _FINE_STEPS
        signal = np.interp((np.arange(steps) + 0.5) / steps * duration_s, rf.t, signal, 0, 0)
    return 2 * np.pi * signal * duration_s / len(signal), duration_s


def _require_constant_gradient(played: Played, rf: SimpleNamespace, row: int, duration_s: float) -> None:
    times = rf.delay + duration_s * np.linspace(0.02, 0.98, 49)
    for axis in GRADIENTS:
        if gradient := played.blocks.events[axis].get(played.blocks.ids[row, axis]):
            strength = np.interp(times, *corners(gradient), 0, 0)
            if np.ptp(strength) > 0.01 * np.abs(strength).max():
                raise not_simulated(played, "changes a gradient during a pulse, as VERSE and 2D pulses do")


def _profile(excitation: RfShape) -> tuple[float, Float[np.ndarray, " _"]]:
    """The slice's thickness in metres, and the positions across it. `slice_cycles` are per metre here."""
    cycles = np.linspace(0, 4 * MAX_TIME_BANDWIDTH, 1000)
    profile = np.abs(spinor(0.01 * resampled(excitation.turns, 512), cycles)[1])
    width = full_width(profile / profile[0], cycles)
    return width / abs(excitation.slice_cycles), layers(profile / profile[0], cycles / width)


def _coarse(
    played: Played, fine: RfShape, sizes: Float[np.ndarray, " n"], thickness_m: float
) -> tuple[RfShape, Float[np.ndarray, " n"]]:
    """With few steps, and its nutation at each of these sizes."""
    is_constant = np.allclose(fine.turns, fine.turns[0], atol=0)
    if (
        is_constant
        and not fine.offset_hz
        and np.greater(fine.duration_ms, _LOCK_MS)
        and sizes.max() > _LOCK_DEG
    ):
        raise not_simulated(played, "locks the spins, and so depends on T1ρ")
    cycles = fine.slice_cycles * thickness_m
    turns, off = (
        in_few_steps(fine.turns, sizes.max(), cycles),
        np.array([fine.offset_hz * fine.duration_ms / -1000]),
    )
    distinct, inverse = np.unique(sizes, return_inverse=True)
    beta = np.array([np.abs(spinor(size * turns, off)[1, 0]) for size in distinct])
    nutation = np.rad2deg(2 * np.arcsin(np.minimum(beta, 1)))[inverse]
    is_adiabatic = fine.is_adiabatic and bool(nutation.min() > _INVERTED_DEG)
    return dataclasses.replace(fine, turns=turns, slice_cycles=cycles, is_adiabatic=is_adiabatic), nutation
