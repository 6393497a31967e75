"""From a file's pulses to a model that the simulator plays, and to each readout's contrast."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...errors import InputError
from ...models.physics import WHITE_MATTER
from ...models.played import PlayedSequence, Recording
from ...models.simulator.trains import Events
from ...sampling.patterns.ordering import numbered_within
from ...workflows.measured.raw import MAX_SLICE_VALUES
from .determined import Probe, Sensitivities, probe, turned
from .intervals import Intervals, numbered
from .lattice import Lattice
from .played import Played
from .shapes import not_simulated, pulses_of_slice
from .sources import SliceReadouts, Sources, scan_ms_of, sources_of

MAX_CONTRASTS = 10_000
_CONTRAST_LABELS = ("SET", "PHS", "ECO")
# Slices whose signals differ by less share a model.
_SAME_SIGNAL = 0.01
# A held parameter is named if its doubling moves a result by more.
_NOTABLE_SHIFT = 0.02


class Simulated(NamedTuple):
    """`contrast` is that of each readout of the file, and 0 where it is no imaging one.

    Attributes:
        brightest: Where an image is split into its lines' signals, the readouts of the brightest one.
        readouts: The imaging ones of the middle slice.
        held: As in `SequenceFile`.
        has_blocks: Whether the lines of a labelled image differ in their signal.
    """

    model: PlayedSequence
    contrast: Int[np.ndarray, " n"]
    brightest: Bool[np.ndarray, " n"]
    readouts: Int[np.ndarray, " m"]
    slices: int
    held: dict[str, str]
    notes: tuple[str, ...]
    has_blocks: bool


class _Slice(NamedTuple):
    readouts: SliceReadouts
    sources: Sources
    has_other_pulses: bool

    @property
    def offset_ms(self) -> Float[np.ndarray, " sources"]:
        return np.concatenate([train.readouts.offset_ms for train in self.sources.events.trains])


def most_signals_of(lattice: Lattice, channels: int = 8) -> int:
    """How many contrasts the k-space of a slice has room for."""
    plane = lattice.matrix[:2] if lattice.is_trajectory or lattice.matrix[2] == 1 else lattice.matrix[1:]
    return MAX_SLICE_VALUES // (channels * math.prod(plane))


def simulated(played: Played, lattice: Lattice, most_signals: int = 0) -> Simulated:
    """Labels name the contrasts. Without them, each signal that is simulated is a contrast.

    Args:
        most_signals: With up to so many, labels are overruled too, so that every line has its own signal.
    """
    imaging = np.flatnonzero(played.readouts.is_imaging)
    position = np.nan_to_num(played.pulses.slice_m)[played.readouts.excitation[imaging]]
    slices = [_slice(played, lattice, imaging[position == one]) for one in np.unique(position)]
    middle, signals = slices[len(slices) // 2], np.zeros(len(played.readouts.time_s), int)
    for one in slices:
        signals[one.readouts.number] = one.sources.source
    found, images, notes = _probed(played, middle), _labels(played, imaging), []
    if images.any() and not _explain(images[middle.readouts.number], _with_echo_times(found, middle), middle):
        images *= 0
        notes.append(f"The labels of {played.path} do not tell its contrasts apart, so its pulses do.")
    images = images if images.any() else signals
    # What only the change within an image shows, such as ΔB0 in MOLLI, is no parameter.
    names = _sensitivities(played, middle, found, images).determined()

    contrast, brightest = images, np.zeros(len(images), bool)
    if lattice.is_trajectory and lattice.matrix[2] > 1 and images.max() < signals.max():
        signals[imaging] = _of_the_central_partition(lattice, imaging, images, signals)
    has_blocks = bool(images.max() < signals.max())
    if images.max() < signals.max() < min(most_signals, MAX_CONTRASTS):
        central = found.signal[_central_sources(played, middle, images)]
        contrast, brightest[imaging] = signals, images[imaging] == np.argmax(np.abs(central))
    elif has_blocks and most_signals:
        notes.append(
            f"{played.path} has too many different signals to give each line its own. Each labelled contrast "
            "gets that of its central line, which blurs edges and can move the maps by several percent."
        )
    chosen = _central_sources(played, middle, contrast)
    for one in (slices[0], slices[-1]):
        if one is not middle:
            _require_same_signal(played, one, contrast, found.signal[chosen])
    if middle.has_other_pulses and len(slices) == 1:
        notes.append(f"The pulses of {played.path} that select other regions are left out.")

    most_lines = np.bincount(contrast[middle.readouts.number]).max()
    tr_ms = scan_ms_of([one.sources for one in slices]) / most_lines
    recording = _recording(played, middle, *_only(middle.sources.events, chosen), tr_ms)
    own = _sensitivities(played, middle, found, contrast)
    recording = turned(recording, found.turn_deg)._replace(is_real=found.is_real, needs_b0=own.needs_b0())
    model, held = PlayedSequence(recording.as_text(), names), _held_notes(own, names)
    return Simulated(
        model, contrast, brightest, middle.readouts.number, len(slices), held, tuple(notes), has_blocks
    )


def _of_the_central_partition(
    lattice: Lattice,
    imaging: Int[np.ndarray, " m"],
    images: Int[np.ndarray, " n"],
    signals: Int[np.ndarray, " n"],
) -> Int[np.ndarray, " m"]:
    """A stack's slices are solved apart, so a readout has one signal in all partitions."""
    course, partition = lattice.lines[imaging].T
    readout = numbered(images[imaging], course, numbered_within(numbered(images[imaging], course, partition)))
    outermost_first = np.argsort(-np.abs(partition - lattice.matrix[2] // 2), kind="stable")
    own = np.zeros(readout.max() + 1, int)
    own[readout[outermost_first]] = signals[imaging][outermost_first]
    return numbered(own[readout])


def _sensitivities(
    played: Played, one: _Slice, found: Probe, contrast: Int[np.ndarray, " n"]
) -> Sensitivities:
    chosen = _central_sources(played, one, contrast)
    return Sensitivities(found.of(chosen), one.offset_ms[chosen], np.bincount(contrast[one.readouts.number]))


def _require_same_signal(
    played: Played, one: _Slice, contrast: Int[np.ndarray, " n"], wanted: Complex[np.ndarray, " Q"]
) -> None:
    signal, size = (
        np.abs(_probed(played, one).signal[_central_sources(played, one, contrast)]),
        np.abs(wanted),
    )
    if signal.shape != size.shape or np.abs(signal - size).max() > _SAME_SIGNAL * size.max():
        raise not_simulated(played, "gives its slices different timings")


def _slice(played: Played, lattice: Lattice, index: Int[np.ndarray, " m"]) -> _Slice:
    pulses = pulses_of_slice(played, played.readouts.excitation[index[0]], is_2d=lattice.matrix[2] == 1)
    voxel_mm = np.zeros(3)
    voxel_mm[list(lattice.axes)] = np.divide(lattice.fov_mm, lattice.matrix)
    voxel_mm[voxel_mm == 0] = 1000 * pulses.thickness_m if pulses.thickness_m else voxel_mm.max()
    from_centre = (lattice.lines[index] - np.array(lattice.matrix[1:]) // 2) / lattice.matrix[1:]
    radius = np.linalg.norm(from_centre * [not lattice.is_trajectory, 1], axis=1)
    readouts = SliceReadouts(index, lattice.echo_s[index], radius)
    sources = sources_of(Intervals.of(played, pulses, voxel_mm), readouts)
    if sources.source.max() >= 10 * MAX_CONTRASTS:
        raise _too_many(played, sources.source.max() + 1)
    return _Slice(readouts, sources, len(pulses.number) < len(played.pulses.time_s))


def _recording(played: Played, one: _Slice, events: Events, order: np.ndarray, tr_ms: float) -> Recording:
    readout_ms = 1000 * np.median((played.readouts.samples * played.readouts.dwell_s)[one.readouts.number])
    return Recording(events, order, tr_ms, readout_ms, False, True, one.has_other_pulses)


def _probed(played: Played, one: _Slice) -> Probe:
    order = np.arange(one.sources.source.max() + 1)
    return probe(_recording(played, one, one.sources.events, order, scan_ms_of([one.sources])))


def _labels(played: Played, imaging: Int[np.ndarray, " m"]) -> Int[np.ndarray, " n"]:
    labels = np.zeros(len(played.readouts.time_s), int)
    labels[imaging] = numbered(*(played.readouts.label(name)[imaging] for name in _CONTRAST_LABELS))
    return labels


def _with_echo_times(found: Probe, one: _Slice) -> Complex[np.ndarray, " m"]:
    """Each readout's signal, at an off-resonance that tells its echo times apart."""
    offset_ms = one.offset_ms
    return (found.signal * np.exp(1j * np.pi * offset_ms / (np.ptp(offset_ms) or 1)))[one.sources.source]


def _explain(labels: Int[np.ndarray, " m"], signal: Complex[np.ndarray, " m"], one: _Slice) -> bool:
    """Whether, near the centre of k-space, the signal changes less within a label than between them."""
    is_central = one.readouts.radius <= np.quantile(one.readouts.radius, 0.25)
    labels, signal = np.unique(labels[is_central], return_inverse=True)[1], signal[is_central]
    means = (np.bincount(labels, signal.real) + 1j * np.bincount(labels, signal.imag)) / np.bincount(labels)
    within = np.mean(np.abs(signal - means[labels]) ** 2)
    return bool(within <= max(np.var(signal) / 2, _SAME_SIGNAL**2 * np.mean(np.abs(signal) ** 2)))


def _central_sources(played: Played, one: _Slice, contrast: Int[np.ndarray, " n"]) -> Int[np.ndarray, " Q"]:
    """Of each contrast, that of the readout which is nearest to the centre of k-space; or the middle one."""
    own, (_, _, radius) = contrast[one.readouts.number], one.readouts
    if own.max() >= MAX_CONTRASTS:
        raise _too_many(played, own.max() + 1)
    if not np.bincount(own).all():
        raise not_simulated(played, "gives its slices different contrasts")
    least = np.full(own.max() + 1, np.inf)
    np.minimum.at(least, own, radius)
    central = np.flatnonzero(radius == least[own])
    central = central[np.lexsort((one.sources.source[central], own[central]))]
    _, firsts, counts = np.unique(own[central], return_index=True, return_counts=True)
    return one.sources.source[central[firsts + counts // 2]]


def _too_many(played: Played, count: int) -> InputError:
    return InputError(
        f"{played.path} has {count} different signals, and the limit is {MAX_CONTRASTS} contrasts. Label its "
        "contrasts with SET or ECO, or add dummy shots."
    )


def _only(events: Events, chosen: Int[np.ndarray, " Q"]) -> tuple[Events, Int[np.ndarray, " Q"]]:
    """Without the other readouts, and without trains that then have none."""
    kept, order = np.unique(chosen, return_inverse=True)
    trains, first = [], 0
    for train in events.trains:
        count = len(train.readouts.pulse)
        if (own := kept[(kept >= first) & (kept < first + count)] - first).size:
            trains.append(
                train._replace(readouts=jax.tree.map(lambda some, own=own: some[own], train.readouts))
            )
        first += count
    return dataclasses.replace(events, trains=trains), order


def _held_notes(found: Sensitivities, names: tuple[str, ...]) -> dict[str, str]:
    notes = {}
    for held in sorted({"T1", "T2"} - set(names)):
        moves = [
            f"{name} by {shift:+.0%}"
            for name, shift in found.shifts(held, names).items()
            if abs(shift) > _NOTABLE_SHIFT
        ]
        if moves:
            notes[held] = (
                f"The sequence hardly determines {held}, which is held at {WHITE_MATTER[held]:g} ms. In a "
                f"tissue with twice that, the fit moves {' and '.join(moves)}. Give it with --set {held}=… "
                f"or --known, or pay for it with --estimate {held}."
            )
    return notes
