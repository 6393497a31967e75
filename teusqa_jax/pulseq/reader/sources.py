"""The fewest trains of pulses that give the signal of every readout of a slice.

A readout in a steady state shares its signal with all that have its place in the repeated shot. Any other is
simulated as it is played, after the pulses that came before it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ...models.simulator.trains import Events, Train
from .contrasts import groups
from .intervals import Intervals, numbered
from .repeats import LONGEST_SHOT, Run, steady_runs

# Pulses that lie further back change a signal by under 0.1%, even in a fluid.
_MEMORY_S = 25.0
_MOST_PULSES = 5 * LONGEST_SHOT
# In cycles across a voxel.
_SAME_MOMENT = 0.05
_ROUNDING_MS = 0.5


class SliceReadouts(NamedTuple):
    """The imaging readouts of one slice.

    Attributes:
        number: Among all readouts of the file.
        radius: How near each comes to the centre of k-space.
    """

    number: Int[np.ndarray, " m"]
    echo_s: Float[np.ndarray, " m"]
    radius: Float[np.ndarray, " m"]


class Sources(NamedTuple):
    """`source` is each readout's index among those of `events`.

    Attributes:
        spans_ms: The start and the length of each stretch that is neither dummy shots nor a reference scan.
    """

    events: Events
    source: Int[np.ndarray, " m"]
    spans_ms: list[tuple[float, float]]


def sources_of(intervals: Intervals, readouts: SliceReadouts) -> Sources:
    played, count = intervals.played, len(intervals.ms)
    after = np.searchsorted(intervals.time_s, played.readouts.time_s) - 1
    pulse, is_read = after[readouts.number], np.isin(np.arange(count), after[readouts.number])
    # From the sample that is nearest to the centre of k-space, a spin echo may be half a dwell time away.
    offset_ms = 1000 * (readouts.echo_s - intervals.echo_s[pulse])
    offset = groups(offset_ms)
    offset_ms = np.round(np.bincount(offset, offset_ms) / np.bincount(offset), 4)[offset]
    receiver_deg = (
        played.readouts.phase_deg[readouts.number] - played.pulses.phase_deg[intervals.pulses.number[pulse]]
    )

    runs = steady_runs(intervals.history(is_read))
    # Each train's pulses, its readouts, their places in it, and how it is played.
    parts, is_left = [], np.ones(len(pulse), bool)
    for run in runs:
        if (own := np.flatnonzero((pulse >= run.settled) & (pulse < run.end))).size:
            places, varies = _one_shot(intervals, run, pulse[own[np.argmin(readouts.radius[own])]])
            parts.append((places, own, (pulse[own] - places[0]) % run.period, False, varies))
            is_left[own] = False
    left = np.flatnonzero(is_left)
    for own in np.split(left, 1 + np.flatnonzero(np.diff(intervals.time_s[pulse[left]]) > _MEMORY_S)):
        if own.size:
            first = np.searchsorted(intervals.time_s, intervals.time_s[pulse[own[0]]] - _MEMORY_S)
            parts.append((np.arange(first, pulse[own[-1]] + 1), own, pulse[own] - first, True, False))
    if (total := sum(len(part[0]) for part in parts)) > _MOST_PULSES:
        raise InputError(
            f"{played.path} has {total} pulses that do not repeat, and the limit is {_MOST_PULSES}. Give a "
            "file whose shots differ only in their phase encoding."
        )

    trains, source, sources = [], np.zeros(len(pulse), int), 0
    for places, own, place, is_once, varies in sorted(parts, key=lambda part: part[1][0]):
        number = numbered(place, offset[own])
        by_radius = np.argsort(readouts.radius[own], kind="stable")
        central = by_radius[np.unique(number[by_radius], return_index=True)[1]]
        train = intervals.train(places, place[central], is_once, varies)
        intervals.check(train)
        timing = {"offset_ms": offset_ms[own[central]], "phase_deg": receiver_deg[own[central]] % 360}
        trains.append(train._replace(readouts=train.readouts._replace(**timing)))
        source[own], sources = sources + number, sources + len(central)
    return Sources(_with_pulse_table(intervals, trains), source, _spans_ms(intervals, runs, pulse, after))


def _one_shot(intervals: Intervals, run: Run, central: int) -> tuple[Int[np.ndarray, " period"], bool]:
    """A whole repetition near the pulse `central`, ending in its longest wait; and whether others differ."""
    period = run.period
    first = run.start + (int(np.argmax(intervals.ms[run.start : run.start + period])) + 1) % period
    # The interval after a run's last pulse is not its own.
    whole = (run.end - 1 - first) // period
    first = first + period * min(max((central - first) // period, 0), whole - 1) if whole else run.start
    moments = intervals.moment[run.start : run.end - 1]
    varies = np.abs((moments[period:] - moments[:-period]) * intervals.voxel_mm).max(initial=0) > _SAME_MOMENT
    return np.arange(first, first + period), bool(varies)


def _with_pulse_table(intervals: Intervals, trains: list[Train]) -> Events:
    """So far, a train's `pulse` holds places among the slice's pulses."""
    own, places = intervals.pulses, np.concatenate([train.pulse for train in trains])
    number = np.zeros(len(own.number), int)
    number[places] = numbered(own.shape[places], own.size_deg[places])
    examples = places[np.unique(number[places], return_index=True)[1]]
    pulses = [
        (own.shapes[shape], own.size_deg[examples[own.shape[examples] == shape]])
        for shape in np.unique(own.shape[examples])
    ]
    return Events(pulses, [train._replace(pulse=number[train.pulse]) for train in trains], own.positions)


def _spans_ms(
    intervals: Intervals, runs: list[Run], pulse: Int[np.ndarray, " m"], after: Int[np.ndarray, " all"]
) -> list[tuple[float, float]]:
    is_counted, spans, start_ms = np.ones(len(intervals.ms), bool), [], 1000 * intervals.time_s
    is_counted[after[intervals.played.readouts.is_reference_only]] = False
    is_counted[pulse] = True
    for start, end, period, _ in runs:
        is_counted[start:end] = False
        if (own := pulse[(pulse >= start) & (pulse < end)]).size:
            shots = np.ptp(own) // period + 1
            spans.append((start_ms[own.min()], shots * intervals.ms[start : start + period].sum()))
    edges = np.flatnonzero(np.diff(is_counted, prepend=False, append=False)).reshape(-1, 2)
    return spans + [(start_ms[first], intervals.ms[first:end].sum()) for first, end in edges]


def scan_ms_of(slices: list[Sources]) -> float:
    """Slices that share a TR count once, and concatenations add up."""
    spans = sorted((*span, number) for number, one in enumerate(slices) for span in one.spans_ms)
    lengths: list[float] = []
    leader, end_ms = -1, 0.0
    for start_ms, length_ms, number in spans:
        if number == leader or start_ms >= end_ms - _ROUNDING_MS:
            leader, end_ms = number, start_ms + length_ms
            lengths.append(length_ms)
    return float(sum(lengths))
