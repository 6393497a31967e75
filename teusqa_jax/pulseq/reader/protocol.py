"""Which contrast and slice each readout of a sequence belongs to, and the protocol that they make up."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ...models.registry import Settings, model_from
from ...workflows.measured.raw import Doubt
from ...workflows.measured.timings import agree
from ..definitions import Carried
from .lattice import Lattice
from .played import Played
from .roles import EXCITATION, INVERSION, REFOCUSING

# Times that are nearer are the same, up to rasters and the half sample of a reversed readout.
_SAME_MS = 0.05


class Contrasts(NamedTuple):
    """A readout's contrast is set × (number of echoes) + echo. Only the rows of imaging readouts count."""

    sets: Int[np.ndarray, " n"]
    echoes: Int[np.ndarray, " n"]
    protocol: Settings
    doubts: tuple[Doubt, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class _Timing:
    """For each imaging readout, in ms and degrees.

    Attributes:
        excitation: The index of its pulse.
        inversion: That of the last inversion of its slice, or −1.
        ti: From that to the excitation, or 0.
        tr: From the excitation to the next of its slice. NaN for the last.
        shot: Likewise for the inversion.
    """

    excitation: Int[np.ndarray, " m"]
    inversion: Int[np.ndarray, " m"]
    flip: Float[np.ndarray, " m"]
    te: Float[np.ndarray, " m"]
    ti: Float[np.ndarray, " m"]
    tr: Float[np.ndarray, " m"]
    shot: Float[np.ndarray, " m"]


def slices_of(played: Played) -> Float[np.ndarray, " n"]:
    """The position of each readout's slice along its normal, in mm."""
    return 1000 * np.nan_to_num(played.pulses.slice_m)[played.readouts.excitation]


def is_as_written(played: Played, carried: Carried) -> bool:
    return carried.blocks == played.blocks and math.isclose(
        carried.duration_s, played.duration_s, abs_tol=1e-6
    )


def contrasts_of(played: Played, lattice: Lattice, carried: Carried | None, stated: int | None) -> Contrasts:
    """Our own file says it. In any other it follows from the pulses. `stated` is Q, if the user gave it."""
    readouts = played.readouts
    if carried and is_as_written(played, carried):
        return Contrasts(readouts.label("SET"), readouts.label("ECO"), carried.protocol)
    timing, imaging = _timing_of(played, lattice), readouts.is_imaging
    if readouts.refocusings[imaging].all():
        found = _spin_echoes(played, timing)
    elif (timing.inversion >= 0).all() and (blocks := _block_count(played, lattice, timing, stated)) > 1:
        found = _after_inversions(played, lattice, timing, blocks)
    else:
        found = _gradient_echoes(played, timing)
    sets, echoes = np.zeros((2, len(imaging)), int)
    sets[imaging], echoes[imaging] = found.sets, found.echoes
    edited = f"{played.path} was changed after it was written, so its protocol is taken from its pulses."
    doubts = [*found.doubts, *([Doubt(edited)] if carried else [])]
    count = (sets.max() + 1) * (echoes.max() + 1)
    if count == 1:
        return Contrasts(sets, echoes, {"sequence": "image", "tr_ms": _typical(timing.tr)}, tuple(doubts))
    if not _describes(found.protocol, count):
        text = (
            f"The pulses of {played.path} give {sets.max() + 1} × {echoes.max() + 1} contrasts, but fit no "
            "built-in sequence. Give the model (--sequence, --protocol or --model)."
        )
        return Contrasts(sets, echoes, {}, (*doubts, Doubt(text, "sequence", blocking=True)))
    return Contrasts(sets, echoes, found.protocol, tuple(doubts))


def _describes(protocol: Settings, contrasts: int) -> bool:
    try:
        return bool(protocol) and model_from(protocol).contrasts == contrasts
    except InputError:
        return False


def _timing_of(played: Played, lattice: Lattice) -> _Timing:
    pulses, imaging = played.pulses, played.readouts.is_imaging
    excitation, ms = played.readouts.excitation[imaging], 1000 * pulses.time_s
    position = np.nan_to_num(pulses.slice_m)
    inversion, tr, shot = np.full(len(excitation), -1), *np.full((2, len(excitation)), np.nan)
    for one in np.unique(position[excitation]):
        here, in_slice = position[excitation] == one, np.isnan(pulses.slice_m) | (position == one)
        excited = np.flatnonzero((pulses.role == EXCITATION) & (position == one))
        tr[here] = np.diff(ms[excited], append=np.nan)[np.searchsorted(excited, excitation[here])]
        inverted = np.flatnonzero((pulses.role == INVERSION) & in_slice)
        last = np.searchsorted(inverted, excitation[here])
        inversion[here] = np.append(-1, inverted)[last]
        shot[here] = np.diff(ms[inverted], prepend=np.nan, append=np.nan)[last]
    ti = np.where(inversion >= 0, ms[excitation] - ms[inversion], 0)
    te = 1000 * lattice.echo_s[imaging] - ms[excitation]
    return _Timing(excitation, inversion, pulses.flip_deg[excitation], te, ti, tr, shot)


def _spin_echoes(played: Played, timing: _Timing) -> Contrasts:
    sets, echoes = _in_order_of_play(_groups(timing.ti)), _groups(timing.te)
    te, refocusings = _by_group(timing.te, echoes), played.readouts.refocusings[played.readouts.is_imaging]
    is_inverted = timing.inversion >= 0
    if refocusings.max() == 1 and len(te) > 1 and not is_inverted.any():
        return Contrasts(sets, echoes, {"sequence": "spin-echo", "te_ms": te, "tr_ms": _typical(timing.tr)})
    if not np.array_equal(refocusings, echoes + 1) or not agree(
        te, [te[0] * n for n in range(1, len(te) + 1)]
    ):
        return Contrasts(sets, echoes, {})
    first = timing.excitation[np.argmax(echoes)]
    flips = played.pulses.flip_deg[first:][played.pulses.role[first:] == REFOCUSING][: len(te)]
    train = {"etl": len(te), "esp_ms": round(te[-1] / len(te), 2), "flip_deg": _one_or_all(flips.tolist())}
    if not sets.any():
        # One TI cannot determine T1, and is part of M0.
        return Contrasts(sets, echoes, {"sequence": "fse", "tr_ms": _typical(timing.tr)} | train)
    prepared = {
        "ti_ms": _by_group(timing.ti, sets),
        "tr_ms": _one_or_all(_by_group(timing.shot, sets)),
        "interleaved": bool(np.count_nonzero(np.diff(sets)) > sets.max()),
    }
    return Contrasts(sets, echoes, {"sequence": "ipfse"} | prepared | train if is_inverted.all() else {})


def _gradient_echoes(played: Played, timing: _Timing) -> Contrasts:
    sets, echoes = _in_order_of_play(_groups(timing.flip)), _groups(timing.te)
    protocol = {
        "sequence": "spgr",
        "flip_deg": _by_group(timing.flip, sets),
        "tr_ms": _one_or_all(_by_group(timing.tr, sets)),
        "te_ms": _by_group(timing.te, echoes),
    }
    is_plain = not played.readouts.refocusings[played.readouts.is_imaging].any()
    is_plain &= not sets.any() or bool((timing.inversion < 0).all())
    doubts = _spoiling_doubts(played, timing, needs_rf_spoiling=bool(sets.any()))
    return Contrasts(sets, echoes, protocol if is_plain else {}, doubts)


def _block_count(played: Played, lattice: Lattice, timing: _Timing, stated: int | None) -> int:
    """How many contrasts follow an inversion: as stated, as labelled, or as often as a shot reads a line."""
    imaging, echoes = played.readouts.is_imaging, _groups(timing.te).max() + 1
    labelled = len(
        np.unique([played.readouts.label(name)[imaging] for name in ("SET", "PHS", "ECO")], axis=1).T
    )
    in_shots = np.column_stack([timing.inversion, slices_of(played)[imaging], lattice.lines[imaging]])
    repeats = np.unique(in_shots, axis=0, return_counts=True)[1].max()
    return int((stated or max(labelled, repeats)) // echoes)


def _after_inversions(played: Played, lattice: Lattice, timing: _Timing, blocks: int) -> Contrasts:
    """Gradient echoes whose TIs fall into so many blocks of equal length."""
    place, echoes = _groups(timing.ti), _groups(timing.te)
    lines, left_over = divmod(int(place.max()) + 1, blocks)
    if left_over or not lines:
        raise InputError(
            f"{played.path} reads at {place.max() + 1} times after an inversion, which do not make {blocks} "
            "equal blocks. Check the number of contrasts, or label them with SET."
        )
    sets, ti, flips = place // lines, _by_group(timing.ti, place), _by_group(timing.flip, place)
    shot_ms, doubts = _typical(timing.shot), _spoiling_doubts(played, timing, needs_rf_spoiling=False)
    if lines == 1 and not _is_rf_spoiled(played, timing):
        spacings = np.diff(ti, append=2 * ti[-1] - ti[-2]).round(3)
        train = {"flip_deg": flips, "tr_ms": _one_or_all(spacings.tolist()), "ti_ms": ti[0]}
        rest_ms = round(shot_ms - ti[0] - spacings.sum(), 3)
        return Contrasts(sets, echoes, {"sequence": "mrf", "rest_ms": rest_ms} | train, doubts)
    radius = np.hypot(*(lattice.lines[played.readouts.is_imaging] / lattice.matrix[1:] - 0.5).T)
    # Every spoke passes the centre of k-space.
    centre = int(place[np.argmin(radius)]) % lines if lattice.spokes is None else lines // 2
    protocol = {
        "sequence": "look-locker",
        "ti_ms": ti[centre::lines],
        "flip_deg": _one_or_all(flips[centre::lines]),
        "tr_ms": shot_ms,
        "esp_ms": round(float(np.diff(ti).min()), 3),
        "lines": lines,
        "centre": centre,
    }
    # Any other pulse, such as those of a T2 preparation, is not in that model.
    pulses = played.pulses.role[timing.inversion.min() : timing.excitation.max()]
    is_plain = (
        np.isin(pulses, [EXCITATION, INVERSION]).all() and flips == np.repeat(flips[::lines], lines).tolist()
    )
    return Contrasts(sets, echoes, protocol if is_plain else {}, doubts)


def _is_rf_spoiled(played: Played, timing: _Timing) -> bool:
    """Whether the step in phase from pulse to pulse keeps changing."""
    steps = np.diff(played.pulses.phase_deg[np.unique(timing.excitation)], 2)
    return bool(np.mean(np.cos(np.deg2rad(steps)) < 0.99) > 0.5) if steps.size else False


def _spoiling_doubts(played: Played, timing: _Timing, needs_rf_spoiling: bool) -> tuple[Doubt, ...]:
    per_tr = np.abs(np.diff(played.pulses.area[np.unique(timing.excitation)], axis=0)).max(1, initial=0)
    half_line = np.abs(played.readouts.step).max() * played.readouts.samples.max() / 2
    if per_tr.size and np.median(per_tr) < half_line / 10:
        text = f"The gradients of {played.path} are balanced, as in no built-in model. Give yours (--model)."
        return (Doubt(text, "sequence", blocking=True),)
    if needs_rf_spoiling and not _is_rf_spoiled(played, timing):
        return (Doubt(f"{played.path} has no RF spoiling, which the model assumes, so T1 will be off."),)
    return ()


def _groups(values: Float[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    """Numbers the distinct values, rising."""
    distinct = np.unique(values)
    return np.searchsorted(distinct[1:][np.diff(distinct) > _SAME_MS], values, side="right")


def _in_order_of_play(groups: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    return np.argsort(np.argsort(np.unique(groups, return_index=True)[1]))[groups]


def _by_group(values: Float[np.ndarray, " m"], groups: Int[np.ndarray, " m"]) -> list[float]:
    return [_typical(values[groups == group]) for group in range(groups.max() + 1)]


def _typical(values: Float[np.ndarray, " m"]) -> float:
    """The median of those that are known, to the microsecond."""
    known = values[np.isfinite(values)]
    return round(float(np.median(known)), 3) if known.size else math.nan


def _one_or_all(values: list[float]) -> float | list[float]:
    return values[0] if len(set(values)) == 1 else values
