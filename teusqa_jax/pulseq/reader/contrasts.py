"""Which contrast and slice each readout of a sequence belongs to, and what its pulses state about them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ...models.registry import Settings, model_from
from ...workflows.protocol.facts import Doubt, Echo, EchoSet, Facts
from ...workflows.protocol.inference import infer
from ...workflows.protocol.timings import agree
from ..definitions import Carried
from .lattice import Lattice
from .played import Played
from .roles import EXCITATION, INVERSION, REFOCUSING

# Times that are nearer are the same, up to rasters and the half sample of a reversed readout.
_SAME_MS = 0.05


class Contrasts(NamedTuple):
    """A readout's contrast is set × (number of echoes) + echo. Only the rows of imaging readouts count.

    Attributes:
        facts: Those that the protocol was inferred from; None if the file carries it.
        calibrates: The imaging readouts that also serve the coil maps.
    """

    sets: Int[np.ndarray, " n"]
    echoes: Int[np.ndarray, " n"]
    protocol: Settings
    doubts: tuple[Doubt, ...] = ()
    facts: Facts | None = None
    calibrates: Bool[np.ndarray, " n"] | None = None


class _Layout(NamedTuple):
    """The set and the echo of each imaging readout."""

    sets: Int[np.ndarray, " m"]
    echoes: Int[np.ndarray, " m"]
    facts: Facts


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
    return carried.blocks == len(played.blocks.ids) and math.isclose(
        carried.duration_s, played.blocks.duration_s, abs_tol=1e-6
    )


def contrasts_of(played: Played, lattice: Lattice, carried: Carried | None, stated: int | None) -> Contrasts:
    """Our own file says it. In any other it follows from the pulses. `stated` is Q, if the user gave it."""
    readouts = played.readouts
    if carried and is_as_written(played, carried):
        return Contrasts(readouts.label("SET"), readouts.label("ECO"), carried.protocol)
    timing, imaging = _timing_of(played, lattice), readouts.is_imaging
    has_trains = bool((timing.inversion >= 0).all()) and _most_in_a_shot(timing, timing.excitation) > 1
    if readouts.refocusings[imaging].all():
        found = _spin_echoes(played, lattice, timing, stated)
    elif has_trains and (blocks := _block_count(played, lattice, timing, stated)) > 1:
        found = _after_inversions(played, lattice, timing, blocks)
    else:
        found = _gradient_echoes(played, timing, has_trains)
    if not found.facts.unmodelled and _differ_in_preparation(played, lattice, timing, found):
        what = "prepared by pulses that differ between the repeats of a line, such as for T2 or T1ρ"
        found = found._replace(facts=_unmodelled(found.facts, what))
    sets, echoes = np.zeros((2, len(imaging)), int)
    sets[imaging], echoes[imaging] = found.sets, found.echoes
    edited = f"{played.path} was changed after it was written, so its protocol is taken from its pulses."
    doubts = *found.facts.doubts, *_other_pulses(played), *[Doubt(edited)] * bool(carried)
    facts = dataclasses.replace(found.facts, doubts=doubts)
    inferred = infer(facts)
    if inferred.settings and (problem := _unplayable(inferred.settings, facts.contrasts)):
        facts = _unmodelled(
            facts, f"a sequence that {inferred.settings['sequence']} cannot describe ({problem})"
        )
        inferred = infer(facts)
    return Contrasts(sets, echoes, inferred.settings, inferred.doubts, facts)


def _unplayable(protocol: Settings, contrasts: int) -> str | None:
    try:
        return None if model_from(protocol).contrasts == contrasts else "it has other contrasts"
    except InputError as error:
        return str(error).partition(". ")[0]


def _unmodelled(facts: Facts, what: str) -> Facts:
    """With the contrasts alone, as their timings would mislead."""
    sets = tuple(EchoSet((0.0,) * len(one.te_ms)) for one in facts.sets)
    return Facts(facts.source, sets, unmodelled=what, doubts=facts.doubts)


def _differ_in_preparation(played: Played, lattice: Lattice, timing: _Timing, found: _Layout) -> bool:
    """Whether one line of one contrast is read after different pulses, other than dummy excitations."""
    pulses, imaging = played.pulses, played.readouts.is_imaging
    is_dummy = (pulses.role == EXCITATION) & np.isin(pulses.flip_deg, timing.flip)
    times = np.append(pulses.time_s[~is_dummy & (pulses.role != INVERSION)], np.inf)
    # The first other pulse since the readout before, if it comes before the excitation.
    first = times[np.searchsorted(times, np.append(0, played.readouts.time_s[imaging][:-1]))]
    lead = groups(1000 * np.maximum(pulses.time_s[timing.excitation] - first, 0))
    places = np.column_stack([found.sets, found.echoes, slices_of(played)[imaging], lattice.lines[imaging]])
    # Dummy shots lie before the first readout of a scan or of a set.
    is_later = np.append(False, np.diff(found.sets) == 0)
    counts = [len(np.unique(rows[is_later], axis=0)) for rows in (places, np.column_stack([places, lead]))]
    return counts[1] > counts[0]


def _other_pulses(played: Played) -> tuple[Doubt, ...]:
    pulses = played.pulses
    # Before version 1.5, one that saturates fat passes for an excitation, stronger than any that is read.
    read = played.readouts.excitation[played.readouts.is_imaging]
    is_read_like = pulses.flip_deg <= pulses.flip_deg[read].max() + 1
    if np.all(np.isin(pulses.role, [REFOCUSING, INVERSION]) | (pulses.role == EXCITATION) & is_read_like):
        return ()
    return (Doubt(f"The saturation or preparation pulses of {played.path} are not in the model."),)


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


def _stated(played: Played, timing: _Timing, sets: np.ndarray, echoes: np.ndarray, echo: Echo) -> Facts:
    """The timings of each set, of which TR is that of the shot where there is an inversion."""
    te, tr = tuple(_by_group(timing.te, echoes)), np.where(timing.inversion >= 0, timing.shot, timing.tr)
    columns = (_by_group(values, sets) for values in (timing.ti, tr, timing.flip))
    return Facts(str(played.path), tuple(EchoSet(te, *one) for one in zip(*columns, strict=True)), echo=echo)


def _spin_echoes(played: Played, lattice: Lattice, timing: _Timing, stated: int | None) -> _Layout:
    sets, echoes = in_order_of_play(groups(timing.ti)), groups(timing.te)
    facts = _stated(played, timing, sets, echoes, Echo.SPIN)
    te, refocusings = facts.sets[0].te_ms, played.readouts.refocusings[played.readouts.is_imaging]
    if refocusings.max() == 1 and len(te) > 1 and not sets.any():
        return _Layout(sets, echoes, dataclasses.replace(facts, train_length=1))
    is_inverted = timing.inversion >= 0
    if is_inverted.any() and not is_inverted.all():
        return _Layout(sets, echoes, _unmodelled(facts, "inverted in only some of its shots"))
    if stated != facts.contrasts and _fills_one_kspace(played, lattice, echoes):
        if sets.any():
            what = "a turbo spin echo whose echoes together fill one k-space at each TI"
            return _Layout(
                sets, 0 * echoes, _unmodelled(_stated(played, timing, sets, 0 * echoes, Echo.SPIN), what)
            )
        return _Layout(sets, 0 * echoes, _stated(played, timing, sets, 0 * echoes, Echo.SPIN))
    if not np.array_equal(refocusings, echoes + 1) or not agree(
        te, [te[0] * n for n in range(1, len(te) + 1)]
    ):
        return _Layout(sets, echoes, _unmodelled(facts, "a train whose echoes are not one after each pulse"))
    first = timing.excitation[np.argmax(echoes)]
    flips = played.pulses.flip_deg[first:][played.pulses.role[first:] == REFOCUSING][: len(te)]
    spaced = tuple(dataclasses.replace(one, spacing_ms=round(te[-1] / len(te), 2)) for one in facts.sets)
    is_interleaved = bool(np.count_nonzero(np.diff(sets)) > sets.max())
    facts = dataclasses.replace(
        facts, sets=spaced, refocusing_deg=tuple(flips.tolist()), is_interleaved=is_interleaved
    )
    return _Layout(sets, echoes, facts)


def _fills_one_kspace(played: Played, lattice: Lattice, echoes: Int[np.ndarray, " m"]) -> bool:
    """Whether each echo has a band of lines to itself, as in an ordinary turbo spin echo."""
    lines = lattice.lines[played.readouts.is_imaging]
    is_shared = len(np.unique(np.column_stack([lines, echoes]), axis=0)) > len(np.unique(lines, axis=0))
    if is_shared or not echoes.any() or lattice.is_trajectory:
        return False
    # Its bands lie along one axis, or are rings about the centre.
    from_centre = lines / lattice.matrix[1:] - 0.5
    for place in (*from_centre.T, *np.abs(from_centre.T), np.hypot(*from_centre.T)):
        widths = [np.ptp(place[echoes == echo]) for echo in range(echoes.max() + 1)]
        if np.median(widths) < 0.55 * np.ptp(place):
            return True
    return False


def _gradient_echoes(played: Played, timing: _Timing, has_trains: bool) -> _Layout:
    """In a steady state, or each after an inversion of its own."""
    timing = (
        dataclasses.replace(timing, ti=np.full(len(timing.ti), _typical(timing.ti))) if has_trains else timing
    )
    kinds = np.unique([groups(timing.ti), groups(timing.flip)], axis=1, return_inverse=True)[1].ravel()
    sets, echoes = in_order_of_play(kinds), groups(timing.te)
    facts = dataclasses.replace(
        _with_spoiling(_stated(played, timing, sets, echoes, Echo.GRADIENT), played, timing),
        shares_inversion=False,
    )
    if played.readouts.refocusings[played.readouts.is_imaging].any():
        facts = _unmodelled(facts, "a mixture of spin echoes and gradient echoes")
    elif (played.pulses.role == REFOCUSING).any():
        facts = _unmodelled(facts, "prepared by refocused pulses, such as for T2")
    elif sets.any() and (timing.inversion < 0).all() and _has_pauses(timing.tr, sets):
        text = f"{played.path} pauses between its lines, but the model is in a steady state. T1 may be wrong."
        facts = dataclasses.replace(facts, doubts=(Doubt(text),))
    return _Layout(sets, echoes, facts)


def _has_pauses(tr: Float[np.ndarray, " m"], sets: Int[np.ndarray, " m"]) -> bool:
    """Other than between one set and the next."""
    is_late = tr > 1.5 * np.array(_by_group(tr, sets))[sets]
    return len(np.unique(np.cumsum(~is_late)[is_late])) > sets.max() + 1


def _block_count(played: Played, lattice: Lattice, timing: _Timing, stated: int | None) -> int:
    """How many contrasts follow an inversion: as stated, as labelled, or as often as a shot reads a line."""
    imaging, echoes = played.readouts.is_imaging, groups(timing.te).max() + 1
    labelled = len(
        np.unique([played.readouts.label(name)[imaging] for name in ("SET", "PHS", "ECO")], axis=1).T
    )
    in_shots = np.column_stack([timing.inversion, slices_of(played)[imaging], lattice.lines[imaging]])
    repeats = np.unique(in_shots, axis=0, return_counts=True)[1].max()
    return int((stated or max(labelled, repeats)) // echoes)


def _after_inversions(played: Played, lattice: Lattice, timing: _Timing, blocks: int) -> _Layout:
    """Gradient echoes whose TIs fall into so many blocks of equal length."""
    place, echoes = groups(timing.ti), groups(timing.te)
    lines, left_over = divmod(int(place.max()) + 1, blocks)
    if left_over or not lines:
        raise InputError(
            f"{played.path} reads at {place.max() + 1} times after an inversion, which do not make {blocks} "
            "equal blocks. Check the number of contrasts, or label them with SET."
        )
    sets, ti, flips = place // lines, _by_group(timing.ti, place), _by_group(timing.flip, place)
    radius = np.hypot(*(lattice.lines[played.readouts.is_imaging] / lattice.matrix[1:] - 0.5).T)
    # Every spoke passes the centre of k-space.
    centre = int(place[np.argmin(radius)]) % lines if not lattice.is_trajectory else lines // 2
    facts = _with_spoiling(_stated(played, timing, sets, echoes, Echo.GRADIENT), played, timing)
    spacings = np.diff(ti, append=2 * ti[-1] - ti[-2]).round(3)
    # Single pulses without RF spoiling are a fingerprinting train, whose spacing may change.
    spacings = spacings if lines == 1 and not facts.is_rf_spoiled else np.full(len(ti), spacings.min())
    columns = zip(ti[centre::lines], flips[centre::lines], spacings[centre::lines].tolist(), strict=True)
    own = tuple(
        EchoSet(facts.sets[0].te_ms, at, _typical(timing.shot), flip, step) for at, flip, step in columns
    )
    facts = dataclasses.replace(facts, sets=own, lines=lines, centre=centre, shares_inversion=True)
    pulses = played.pulses.role[timing.inversion.min() : timing.excitation.max()]
    if _most_in_a_shot(timing, sets) < blocks:
        facts = _unmodelled(facts, "made of several kinds of shot, each of which has only some of the TIs")
    elif not np.isin(pulses, [EXCITATION, INVERSION]).all():
        facts = _unmodelled(facts, "prepared by other pulses than an inversion, such as for T2")
    elif flips != np.repeat(flips[::lines], lines).tolist():
        facts = _unmodelled(facts, "read in blocks whose pulses differ in their flip angle")
    return _Layout(sets, echoes, facts)


def _most_in_a_shot(timing: _Timing, values: Int[np.ndarray, " m"]) -> int:
    """The largest number of different values that follow one inversion."""
    return int(np.unique(np.unique([timing.inversion, values], axis=1)[0], return_counts=True)[1].max())


def _with_spoiling(facts: Facts, played: Played, timing: _Timing) -> Facts:
    """By RF, if the step in phase from pulse to pulse keeps changing; and by gradients."""
    excitations = np.unique(timing.excitation)
    steps = np.diff(played.pulses.phase_deg[excitations], 2)
    is_rf_spoiled = bool(steps.size and np.mean(np.cos(np.deg2rad(steps)) < 0.99) > 0.5)
    per_tr = np.abs(np.diff(played.pulses.area[excitations], axis=0)).max(1, initial=0)
    half_line = np.abs(played.readouts.step).max() * played.readouts.samples.max() / 2
    is_balanced = bool(per_tr.size and np.median(per_tr) < half_line / 10)
    return dataclasses.replace(
        facts, is_rf_spoiled=is_rf_spoiled, unmodelled="balanced in its gradients" * is_balanced
    )


def groups(values: Float[np.ndarray, " m"], gap: float = _SAME_MS) -> Int[np.ndarray, " m"]:
    """Numbers the distinct values, rising."""
    distinct = np.unique(values)
    return np.searchsorted(distinct[1:][np.diff(distinct) > gap], values, side="right")


def in_order_of_play(numbers: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    return np.argsort(np.argsort(np.unique(numbers, return_index=True)[1]))[numbers]


def _by_group(values: Float[np.ndarray, " m"], numbers: Int[np.ndarray, " m"]) -> list[float]:
    return [_typical(values[numbers == group]) for group in range(numbers.max() + 1)]


def _typical(values: Float[np.ndarray, " m"]) -> float:
    """The median of those that are known, to the microsecond; or 0."""
    known = values[np.isfinite(values)]
    return round(float(np.median(known)), 3) if known.size else 0.0
