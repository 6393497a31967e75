"""Raw data whose counters, matrix and protocol are replaced by those of the Pulseq file that played them."""

import copy
import dataclasses
import itertools
import json
from pathlib import Path
from typing import NamedTuple

import ismrmrd
import numpy as np
from jaxtyping import Int

from ...errors import InputError
from ...files.stored import reading
from ...models.registry import OF_A_FILE, settings_of
from ...pulseq.definitions import Carried, carried_by
from ...pulseq.reader.contrasts import Contrasts, contrasts_of, slices_of
from ...pulseq.reader.lattice import Lattice, lattice_of
from ...pulseq.reader.played import Played
from ...pulseq.reader.simulated import most_signals_of, simulated
from ...pulseq.reader.whole_file import read_with_heartbeat, trigger_notes
from ...runtime.progress import progress
from ...workflows.protocol.facts import Doubt
from ..trajectory_units import CYCLES
from . import header
from .file import Heads, MrdFile, flag_bits, has_flag, is_siemens
from .kinds import AUXILIARY

# A Siemens scanner's time stamps count these.
_TICK_S = 2.5e-3
# Over the sequence's own time, they span 1.004 times as much on real scanners.
_CLOCK_RATES = 1.0, 1.005
_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
# Where the lines truly belong, the mean radius of their power is far below this share of their own.
_NEAR_THE_CENTRE = 0.8

# Readouts of the raw file, and the ADC events that they are.
Match = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]


class SequenceChoice(NamedTuple):
    """The arguments of `io.read_raw` that concern a sequence file."""

    path: Path
    insist: bool
    simulate: bool | None
    heartbeat_ms: float | None


def with_sequence(file: MrdFile, choice: SequenceChoice, stated_contrasts: int | None) -> MrdFile:
    """`file` as if its scanner had known all that the sequence says. A mere noise scan stays."""
    path, insist = choice.path, choice.insist
    if has_flag(file.heads, *AUXILIARY).all():
        return file
    with progress("Reading the sequence"):
        played = read_with_heartbeat(path, choice.heartbeat_ms)
    with reading(path):
        carried = carried_by(path, played.definitions)
    lattice = lattice_of(played, carried and carried.matrix)
    if (own := json.loads(header.own_protocol(file.header) or "{}")).get("sequence") == OF_A_FILE:
        # The data were simulated from a file, and have its counters already.
        each = (simulated(played, lattice, most).model.events for most in (most_signals_of(lattice), 0))
        if own.get("events") not in each and not insist:
            raise _foreign(
                file, played, "the data were simulated from other pulses, or with another heartbeat"
            )
        return file
    rows, events = _match(file, played)
    contrasts = _contrasts(
        played, lattice, carried, choice, stated_contrasts, int(file.heads["active_channels"].max())
    )
    shrink = _readout_shrink(file, played, lattice, (rows, events))
    problem = _contradiction(file, played, carried, (rows, events))
    if problem and not insist:
        raise InputError(f"{_foreign(file, played, problem)} If it is, add --insist.")
    overruled = [Doubt(f"{path} is used, although {problem}.")] if problem else []

    heads = file.heads.copy()
    heads[rows] = _described(file, heads[rows], played, lattice, contrasts, events, shrink)
    described = copy.deepcopy(file.header)
    size, fov_mm, kept_mm = lattice.matrix, lattice.fov_mm, lattice.kept_mm
    if header.own_protocol(file.header):
        # A simulated scan keeps the field of view of its true maps and coils.
        own_mm = header.field_of_view_mm(file.header.encoding[0]).tolist()
        fov_mm, kept_mm = (own_mm[0] * fov_mm[0] / kept_mm, own_mm[1], own_mm[2]), own_mm[0]
    # A slice that the sequence gives no thickness keeps the header's.
    thickness_mm = fov_mm[2] or header.field_of_view_mm(file.header.encoding[0])[2]
    described.encoding = [
        header.cartesian_encoding(
            (size[0] // shrink, *size[1:]), (fov_mm[0] / shrink, fov_mm[1], thickness_mm), kept_mm
        )
    ]
    parameters, event_of = (
        {header.PROTOCOL_PARAMETER: json.dumps(contrasts.protocol)},
        np.zeros(len(heads), int),
    )
    event_of[rows] = events
    if lattice.is_trajectory:
        described.encoding = [header.trajectory_encoding(size, (*fov_mm[:2], thickness_mm), "radial")]
        parameters[header.UNIT_PARAMETER] = CYCLES
    described.sequenceParameters, described.userParameters = None, header.text_parameters(parameters)
    doubts = (
        *file.doubts,
        *overruled,
        *contrasts.doubts,
        *_heartbeat_doubts(file, played, (rows, events)) * (contrasts.protocol.get("sequence") == OF_A_FILE),
        *_signal_doubts(file, played, lattice, (rows, events)),
    )
    return dataclasses.replace(
        file,
        header=described,
        heads=heads,
        doubts=doubts,
        positions_of=(lambda row: lattice.positions(played, event_of[row]))
        if lattice.is_trajectory
        else None,
        played=contrasts.facts,
        calibrating=() if contrasts.calibrates is None else rows[contrasts.calibrates[events]],
    )


def _contrasts(
    played: Played,
    lattice: Lattice,
    carried: Carried | None,
    choice: SequenceChoice,
    stated: int | None,
    channels: int,
) -> Contrasts:
    """Those of a built-in sequence that fits all pulses, and else the simulator's."""

    def of_the_simulator() -> Contrasts:
        found = simulated(played, lattice, most_signals_of(lattice, channels))
        doubts = [*map(Doubt, (*found.notes, *trigger_notes(played, choice.heartbeat_ms)))]
        doubts += [Doubt(text, name) for name, text in found.held.items()]
        return Contrasts(
            0 * found.contrast,
            found.contrast,
            settings_of(found.model),
            tuple(doubts),
            calibrates=found.brightest,
        )

    if choice.simulate:
        return of_the_simulator()
    may_simulate = choice.simulate is None and stated is None
    try:
        built_in = contrasts_of(played, lattice, carried, stated)
    except InputError:
        if may_simulate:
            return of_the_simulator()
        raise
    # That our own file was edited is one doubt, and no reason to simulate it.
    facts = built_in.facts
    if not may_simulate or facts is None or not (facts.unmodelled or built_in.doubts[bool(carried) :]):
        return built_in
    try:
        return of_the_simulator()
    except InputError as error:
        # The data can still be read, for a model of the user's own.
        return built_in._replace(
            doubts=(Doubt(str(error), blocking=bool(facts.unmodelled)), *built_in.doubts)
        )


def _match(file: MrdFile, played: Played) -> Match:
    """Scanners add noise scans and feedback of their own, and converters drop noise and reference scans."""
    readouts = played.readouts
    is_auxiliary = has_flag(file.heads, *AUXILIARY)
    is_a_line = readouts.is_imaging | readouts.is_reference_only
    surplus = max(len(file.heads) - len(readouts.time_s), 0)
    after_own_start = (np.arange(len(file.heads)) >= surplus) | ~is_auxiliary
    for in_sequence, in_file in itertools.product(
        (np.ones_like(readouts.is_noise), ~readouts.is_noise, readouts.is_imaging),
        (after_own_start, ~is_auxiliary),
    ):
        rows, events = np.flatnonzero(in_file), np.flatnonzero(in_sequence)
        if len(rows) == len(events) and not np.any(is_auxiliary[rows] & is_a_line[events]):
            return rows, events
    counts = f"it has {len(readouts.time_s)} readouts, and the data have {len(file.heads)}"
    raise _foreign(file, played, counts)


def _readout_shrink(file: MrdFile, played: Played, lattice: Lattice, match: Match) -> int:
    """1, or the oversampling if the data have lost it already."""
    stored, sampled = file.heads["number_of_samples"][match[0]].astype(int), played.readouts.samples[match[1]]
    is_encoded = ~played.readouts.is_noise[match[1]]
    for shrink in (1, round(lattice.fov_mm[0] / lattice.kept_mm)):
        if np.all((shrink * stored == sampled)[is_encoded]):
            return shrink
    first = np.argmax((stored != sampled) & is_encoded)
    raise _foreign(
        file, played, f"a readout has {sampled[first]} samples there, and {stored[first]} in the data"
    )


def _contradiction(file: MrdFile, played: Played, carried: Carried | None, match: Match) -> str | None:
    """What else in the data shows that another sequence played them."""
    heads, readouts = file.heads[match[0]], played.readouts
    signature = header.text_parameter(file.header, header.SIGNATURE_PARAMETER)
    if signature and played.signature and played.signature not in signature:
        return "the data carry the signature of another file"
    own = header.own_protocol(file.header)
    if own and carried and json.loads(own) != carried.protocol:
        return "the data carry another protocol"

    is_imaging = readouts.is_imaging[match[1]]
    lines = heads["idx"]["kspace_encode_step_1"][is_imaging].astype(int)
    # An interpreter that ignores labels leaves the counter alone, or counts the readouts with it.
    is_labelled = "LIN" in readouts.labels and np.ptp(lines) and not np.all(np.diff(lines) % 2**16 == 1)
    for label, counter in (("LIN", "kspace_encode_step_1"), ("PAR", "kspace_encode_step_2")):
        if is_labelled and np.any((heads["idx"][counter] != readouts.label(label)[match[1]])[is_imaging]):
            return "its lines are labelled in another order than the data's"

    if not played.waits_for_triggers and (late_s := _lateness_s(file, played, match)):
        return f"the data's time stamps are up to {late_s:.3g} s off its timing"
    return None


def _lateness_s(file: MrdFile, played: Played, match: Match) -> float:
    """How far the time stamps are off the sequence; 0 if they agree, or are none of a known clock."""
    ticks = file.heads["acquisition_time_stamp"][match[0]].astype(int)
    if not (is_siemens(file.header) and ticks[-1] > ticks[0]):
        return 0.0
    planned = played.readouts.time_s[match[1]] - played.readouts.time_s[match[1][0]]
    stamped = (ticks - ticks[0]) * _TICK_S
    late_s = np.abs(stamped - np.clip(stamped[-1] / planned[-1], *_CLOCK_RATES) * planned)
    return float(late_s.max()) if np.any(late_s > 4 * _TICK_S + 1e-3 * planned) else 0.0


def _heartbeat_doubts(file: MrdFile, played: Played, match: Match) -> list[Doubt]:
    if not (played.waits_for_triggers and (late_s := _lateness_s(file, played, match))):
        return []
    text = (
        f"The data's time stamps are up to {late_s:.3g} s off the timing that is simulated for "
        f"{played.path}, which biases the maps. Check --heartbeat-ms, and that the file has the delays that "
        "were set."
    )
    return [Doubt(text)]


def _foreign(file: MrdFile, played: Played, reason: str) -> InputError:
    return InputError(
        f"{played.path} does not belong to {file.path}: {reason}. Give the sequence that was played."
    )


def _described(
    file: MrdFile,
    heads: Heads,
    played: Played,
    lattice: Lattice,
    contrasts: Contrasts,
    events: np.ndarray,
    shrink: int,
) -> Heads:
    """The headers of the readouts that are these ADC events."""
    readouts = played.readouts
    flags = {
        ismrmrd.ACQ_IS_NOISE_MEASUREMENT: readouts.is_noise,
        ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: readouts.is_reference_only,
        ismrmrd.ACQ_IS_PHASECORR_DATA: (readouts.label("NAV") != 0) & ~readouts.is_noise,
        ismrmrd.ACQ_IS_REVERSE: lattice.is_reversed,
    }
    heads["flags"] = sum(flag_bits(flag) * is_set[events].astype(np.uint64) for flag, is_set in flags.items())
    heads["center_sample"] = lattice.centre_sample[events] // shrink
    heads["discard_pre"] = heads["discard_post"] = heads["encoding_space_ref"] = 0
    # A Siemens header has the dwell time of the scanner's own protocol, which the interpreter does not use.
    if is_siemens(file.header) or not heads["sample_time_us"].all():
        heads["sample_time_us"] = 1e6 * readouts.dwell_s[events] * shrink

    positions_mm = slices_of(played)
    counters = np.zeros(len(heads), heads["idx"].dtype)
    counters["kspace_encode_step_1"], counters["kspace_encode_step_2"] = lattice.lines[events].T
    counters["set"], counters["contrast"] = contrasts.sets[events], contrasts.echoes[events]
    counters["repetition"], counters["average"] = readouts.label("REP")[events], readouts.label("AVG")[events]
    counters["slice"] = np.searchsorted(np.unique(positions_mm[readouts.is_imaging]), positions_mm[events])
    heads["idx"] = counters

    first = heads[np.argmax(readouts.is_imaging[events])].copy()
    directions = np.array([first[name] for name in _DIRECTIONS])
    directions = directions if abs(np.linalg.det(directions)) > 0.5 else np.eye(3)
    for name, axis in zip(_DIRECTIONS, lattice.axes, strict=True):
        heads[name] = directions[axis]
    # A scanner that was told of the slices has their positions already.
    if not np.ptp(heads["position"][readouts.is_imaging[events]], axis=0).any():
        heads["position"] = first["position"] + positions_mm[events, None] * heads["slice_dir"]
    return heads


def _signal_doubts(file: MrdFile, played: Played, lattice: Lattice, match: Match) -> list[Doubt]:
    """For data without counters or time stamps. A few objects would fail this check, so it only warns."""
    is_imaging = played.readouts.is_imaging[match[1]]
    power, lines = file.power[match[0]][is_imaging], lattice.lines[match[1]][is_imaging]
    size = np.array(lattice.matrix[1:])
    radius = np.linalg.norm((lines - size // 2) / size, axis=1)
    if (
        lattice.is_trajectory
        or not power.any()
        or np.average(radius, weights=power) <= _NEAR_THE_CENTRE * radius.mean()
    ):
        return []
    text = (
        f"Where {played.path} puts the lines, the signal does not gather at the centre of k-space. Check "
        "that it is the sequence that was played."
    )
    return [Doubt(text)]
