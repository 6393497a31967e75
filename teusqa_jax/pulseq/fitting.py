"""Fit a protocol to a scanner: the readout's bandwidth, the raster, and the time that events need."""

import bisect
import math
from typing import NamedTuple, cast, get_args

import numpy as np

from ..errors import InputError
from ..models.base import SignalModel
from ..models.fingerprinting import MRF
from ..models.interleaving import USUAL_TIME_BANDWIDTH, with_slice_profile
from ..models.pulses import on_scanner
from ..models.registry import model_from, settings_of
from ..models.spgr import SPGR
from ..models.timing import cartesian_readout_ms
from ..runtime.programs import compiled
from ..sampling.patterns.spiral import Gradients
from .gaps import Playable, gaps_of, stretched
from .layout import Layout
from .parts import Parts, bandwidth_of
from .readouts import dwell_for, shortest_dwell
from .setup import ScanSetup

# With a lower bandwidth, fat and off-resonance shift the image by several voxels at 3 T.
_LOWEST_BANDWIDTH_HZ = 200
# From one bandwidth that is tried to the next.
_BANDWIDTH_STEP = 1.02
# A spin echo lies halfway between two pulses, and a T2 preparation has quarters.
_RASTER_STEPS = {"esp_ms": 2, "t2_prep_ms": 4}
_SHOWN = 32
_SPIRAL_STEP_MS = 0.05
# A spiral needs this many times as long as the straight way to the edge, or it is hardly one.
_LEAST_WINDING = 1.3

_stretched = compiled(stretched)
Timings = dict[str, np.ndarray]


class Fitted(NamedTuple):
    """`model` is what is played. `notes` say how it differs from what was asked for."""

    model: Playable
    parts: Parts
    notes: tuple[str, ...]


def fitted(model: SignalModel, layout: Layout, setup: ScanSetup, lengthen: bool = False) -> Fitted:
    """The protocol on the scanner's raster.

    Args:
        lengthen: Take the nearest timings that the scanner can meet, rather than refuse the others.
    """
    exported = {"voxel_mm": setup.fov_mm[0] / setup.readout, "max_b1_ut": setup.scanner.max_b1_ut}
    exported |= {} if setup.scanner.field_t is None else {"field_t": setup.scanner.field_t}
    playable, notes = _with_pulses_for(on_scanner(model, is_binding=True, **exported), layout)
    asked, raster_ms = _timings(playable), setup.scanner.gradient_raster_us / 1000
    rounded = _with(playable, _on_raster(playable, raster_ms))
    parts, timings = _nearest(rounded, layout, setup)
    if not lengthen and (short := _differing(timings, asked, max(_RASTER_STEPS.values()) * raster_ms)):
        remedy = "Use those, or larger voxels"
        if layout.spiral is None:
            remedy += ", a higher bandwidth" * (setup.bandwidth_hz is not None)
        elif room_ms := longest_spiral_ms(rounded, parts):
            remedy += f", a spiral with readout_ms = {room_ms:g} (--interleaf-ms)"
        raise InputError(
            f"The scanner cannot meet this timing. The nearest that it can has {_listed(timings, short)}. "
            f"{remedy} or the scanner's true limits."
        )
    if changed := _differing(timings, asked, raster_ms / 20):
        notes.append(f"To suit the scanner, the protocol has {_listed(timings, changed)}.")
    return Fitted(_with(playable, timings), parts, tuple(notes))


def longest_spiral_ms(model: SignalModel, parts: Parts) -> float | None:
    """The longest that the protocol has room for. None if that of `parts` fits, or if no length does."""
    playable, raster_ms = cast(Playable, model), parts.scanner.gradient_raster_us / 1000
    playable = _with(playable, _on_raster(playable, raster_ms))
    asked, gaps = _timings(playable), gaps_of(parts)
    own_ms = parts.readout.samples * parts.readout.dwell_us / 1000

    def overruns(spiral_ms: float) -> bool:
        after_echo = ("echo_spacing", "to_excitation", "to_inversion", "to_preparation")
        changed = {name: np.asarray(getattr(gaps, name) + spiral_ms - own_ms) for name in after_echo}
        longer = _timings(_stretched(playable, gaps._replace(**changed)))
        return bool(_differing(longer, asked, raster_ms / 2))

    if not overruns(own_ms):
        return None
    # Half a step is for what a spiral of another length rounds differently.
    lengths_ms = np.arange(1, math.ceil(own_ms / _SPIRAL_STEP_MS)) * _SPIRAL_STEP_MS
    fitting = bisect.bisect(lengths_ms + _SPIRAL_STEP_MS / 2, False, key=overruns)
    voxel_mm, scanner = 1000 * parts.fov_m[1] / parts.plane[0], parts.scanner
    straight_ms = Gradients.of(scanner.max_gradient_mt_m, scanner.max_slew_t_m_s, voxel_mm).straight_ms
    return (
        round(fitting * _SPIRAL_STEP_MS, 2)
        if fitting * _SPIRAL_STEP_MS > _LEAST_WINDING * straight_ms
        else None
    )


def _with_pulses_for(model: SignalModel, layout: Layout) -> tuple[Playable, list[str]]:
    if type(model) not in get_args(Playable):
        raise InputError(
            f"{type(model).__name__} cannot be exported, as its pulses and gradients are not known. These "
            f"can: {', '.join(kind.__name__ for kind in get_args(Playable))}. For any other, program the "
            "scanner from schedule.csv."
        )
    playable = cast(Playable, model)
    if np.size(getattr(model, "esp_ms", 0)) > 1:
        raise InputError(
            "Blocks that differ in the spacing of their pulses cannot be exported. Give one esp_ms."
        )
    if layout.directions is not None and playable.has_refocusing:
        raise InputError(
            f"Spokes and spirals can be exported only with gradient echoes, and {type(model).__name__} has "
            "spin echoes. Use spgr, look-locker, mp2rage, qalas or mrf."
        )
    is_selective = playable.pulses is not None and playable.pulses.shapes is not None
    if is_selective and layout.plane[1] > 1:
        raise InputError(
            "The model has a slice profile, but a 3D scan is played with pulses that select no slice. Leave "
            "out the profile, or give a mask with N2 = 1."
        )
    if is_selective or layout.plane[1] > 1:
        return playable, []
    note = (
        "A 2D slice is selected by sinc pulses, so the protocol has time_bandwidth = "
        f"{USUAL_TIME_BANDWIDTH}. Give your own to have another (--time-bandwidth)."
    )
    return cast(Playable, with_slice_profile(playable)), [note]


def _timings(model: SignalModel) -> Timings:
    """t1_ms is a tissue's, and no timing."""
    return {
        name: np.asarray(value, float)
        for name, value in vars(model).items()
        if name.endswith("_ms") and name != "t1_ms"
    }


def _with(model: Playable, timings: Timings) -> Playable:
    return cast(
        Playable, model_from(settings_of(model) | {name: value.tolist() for name, value in timings.items()})
    )


def _on_raster(model: Playable, raster_ms: float) -> Timings:
    def rounded(name: str, values: np.ndarray) -> np.ndarray:
        step = raster_ms * (_RASTER_STEPS.get(name, 1) if name != "esp_ms" or model.has_refocusing else 1)
        # A spacing is repeated, so rounding it up would make a train overrun what follows.
        steps = np.floor(values / step + 0.01) if name == "esp_ms" else np.round(values / step)
        return np.maximum(steps, name != "rest_ms") * step

    timings = {name: rounded(name, values) for name, values in _timings(model).items()}
    if isinstance(model, SPGR) and model.is_even:
        te = np.asarray(model.te_ms, float)
        timings["te_ms"] = timings["te_ms"][0] + rounded("te_ms", te[1] - te[0]) * np.arange(len(te))
    return timings


def _nearest(model: Playable, layout: Layout, setup: ScanSetup) -> tuple[Parts, Timings]:
    """With the longest readout that fits; or if none does, that lengthens the spacing of readouts least."""
    asked, raster_ms = _timings(model), setup.scanner.gradient_raster_us / 1000
    spacings = (
        ["te_ms", "tr_ms"] if isinstance(model, SPGR) else ["tr_ms" if isinstance(model, MRF) else "esp_ms"]
    )
    tried = []
    for dwell_us in _dwell_times(setup) if layout.spiral is None else [_spiral_dwell(model, layout, setup)]:
        parts = Parts(model, layout, setup, dwell_us)
        longer = _timings(_stretched(model, gaps_of(parts)))
        timings = {
            name: np.round(np.round(value / raster_ms) * raster_ms, 6) for name, value in longer.items()
        }
        if not _differing(timings, asked, raster_ms / 2):
            return parts, timings
        excess = sum(np.sum(timings[name] - asked[name]) for name in spacings)
        tried.append((round(excess / raster_ms), parts, timings))
    return min(tried, key=lambda one: one[0])[1:]


def _dwell_times(setup: ScanSetup) -> list[float]:
    """Those to try, longest first."""
    if setup.bandwidth_hz is not None:
        return [dwell_for(setup, setup.bandwidth_hz)]
    tried = {dwell_for(setup, _LOWEST_BANDWIDTH_HZ * _BANDWIDTH_STEP**step) for step in range(200)}
    return sorted({max(dwell_us, shortest_dwell(setup)) for dwell_us in tried}, reverse=True)


def _spiral_dwell(model: Playable, layout: Layout, setup: ScanSetup) -> float:
    """The longest on the raster at which its samples fit into their time."""
    assert layout.spiral is not None
    if layout.spiral_ms is None and setup.bandwidth_hz is not None:
        return dwell_for(setup, setup.bandwidth_hz)
    step, spiral_ms = setup.scanner.adc_raster_us, layout.spiral_ms or cartesian_readout_ms(model)
    dwell_us = round(math.floor(1000 * spiral_ms / len(layout.spiral) / step + 1e-6) * step, 3)
    if not dwell_us:
        raise InputError(
            f"The spiral has {len(layout.spiral)} samples in {spiral_ms:g} ms, but the scanner takes one in "
            f"{step:g} µs at most. Make it with a weaker gradient (max_gradient_mt_m)."
        )
    if setup.bandwidth_hz is not None and dwell_for(setup, setup.bandwidth_hz) != dwell_us:
        raise InputError(
            f"The spiral's length sets its bandwidth, to {bandwidth_of(setup, dwell_us):.0f} Hz per voxel. "
            "Leave out the bandwidth, and give the spiral's readout_ms (--interleaf-ms)."
        )
    return dwell_us


def _differing(timings: Timings, others: Timings, tolerance_ms: float) -> list[str]:
    return [name for name in timings if np.abs(timings[name] - others[name]).max() > tolerance_ms]


def _listed(timings: Timings, names: list[str]) -> str:
    def shown(values: np.ndarray) -> str:
        if values.size > _SHOWN:
            return f"{values.size} values from {values.min():.10g} to {values.max():.10g}"
        return ",".join(f"{value:.10g}" for value in values.ravel())

    return " and ".join(f"{name} = {shown(timings[name])}" for name in names)
