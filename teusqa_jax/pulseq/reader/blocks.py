"""The blocks of a Pulseq file, with their events decoded and their gradients summed."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..definitions import SEGMENT_GAP
from .tables import ADC, EXTENSION, GRADIENTS, RF, Tables

_EVENT_NAMES = {RF: "rf", 2: "gx", 3: "gy", 4: "gz", ADC: "adc"}
# For the integrals of diffusion, the gradients of a block are followed in so many steps.
_STEPS_IN_A_BLOCK = 8


class Blocks:
    """The table of blocks. Each event is decoded once, however often it is played."""

    def __init__(self, sequence: Any, tables: Tables, heartbeat_s: float | None) -> None:  # noqa: ANN401
        self._sequence, self.tables, self.ids = sequence, tables, tables.ids
        if tables.version >= (1, 4):
            durations = self.ids[:, 0] * sequence.block_duration_raster
        else:
            durations = np.array(list(sequence.block_durations.values()))
        if SEGMENT_GAP in sequence.definitions:
            # A segment ends where the next one starts, and the last where the file does.
            ends = np.append(np.isin(self.ids[1:, EXTENSION], tables.setting("TRID")), True)
            durations = durations + float(sequence.definitions[SEGMENT_GAP]) * ends
        self.start_s, self.duration_s = np.cumsum(durations) - durations, float(durations.sum())
        self.triggered = np.flatnonzero(np.isin(self.ids[:, EXTENSION], list(tables.triggered)))
        if heartbeat_s and self.triggered.size:
            between = np.diff(self.start_s[self.triggered])
            waits = np.zeros(len(durations))
            waits[self.triggered[1:]] = np.ceil(between / heartbeat_s - 1e-9) * heartbeat_s - between
            self.start_s, self.duration_s = self.start_s + np.cumsum(waits), self.duration_s + waits.sum()
        self.readouts = self.having(ADC)
        self.events = {column: self._decoded(column) for column in _EVENT_NAMES}
        areas = np.column_stack([self._each(column, lambda g: area_until(g, np.inf)) for column in GRADIENTS])
        areas = self.turned(areas, np.arange(len(areas)))
        self._area_before = np.cumsum(areas, 0) - areas

    def having(self, column: int) -> Int[np.ndarray, " n"]:
        return np.flatnonzero(self.ids[:, column])

    def turned(
        self, vectors: Float[np.ndarray, "n 3"], rows: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n 3"]:
        """From the axes of these blocks' gradients to those of the file."""
        if not self.tables.rotations:
            return vectors
        ids, inverse = np.unique(self.ids[rows, EXTENSION], return_inverse=True)
        matrices = np.array([self.tables.rotations.get(id_, np.eye(3)) for id_ in ids.tolist()])
        return np.einsum("nij,nj->ni", matrices[inverse], vectors)

    def _decoded(self, column: int) -> dict[int, SimpleNamespace]:
        """Each event of this column by its id, from the first block that has it."""
        ids, rows = np.unique(self.ids[:, column], return_index=True)
        pairs = zip(ids.tolist(), rows.tolist(), strict=True)
        return {
            id_: getattr(self._sequence.get_block(row + 1), _EVENT_NAMES[column]) for id_, row in pairs if id_
        }

    def values(self, column: int, of: Callable[[SimpleNamespace], Any]) -> np.ndarray:
        """`of(event)` for each block that has an event in this column."""
        by_id = {id_: of(event) for id_, event in self.events[column].items()}
        return np.array([by_id[id_] for id_ in self.ids[self.having(column), column].tolist()])

    def with_gradients(
        self, column: int, of: Callable[[SimpleNamespace, Any], Any]
    ) -> Float[np.ndarray, "n 3 ..."]:
        """Likewise `of(event, gradient)` for each axis. The gradient is None where there is none."""
        rows, by_axis = self.having(column), []
        for axis in GRADIENTS:
            pairs, inverse = np.unique(self.ids[rows][:, [column, axis]], axis=0, return_inverse=True)
            found = [of(self.events[column][event], self.events[axis].get(g)) for event, g in pairs.tolist()]
            by_axis.append(np.array(found)[inverse])
        return np.stack(by_axis, 1)

    def area_before(self, column: int) -> Float[np.ndarray, "n 3"]:
        """Of all gradients, up to the start of each block that has an event in this column."""
        return self._area_before[self.having(column)]

    def area_at(self, time_s: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
        """Of all gradients, up to these times."""
        rows = np.searchsorted(self.start_s, time_s, side="right").clip(1) - 1
        within = np.zeros((len(rows), 3))
        for axis, column in enumerate(GRADIENTS):
            ids = self.ids[rows, column]
            for id_ in np.unique(ids[ids > 0]).tolist():
                here = ids == id_
                within[here, axis] = area_until(self.events[column][id_], (time_s - self.start_s[rows])[here])
        return self._area_before[rows] + self.turned(within, rows)

    def knots_s(self, start_s: float, end_s: float) -> Float[np.ndarray, " n"]:
        """Times in this span between which the gradients' area is about linear."""
        rows = slice(*np.searchsorted(self.start_s, [start_s, end_s], side="right") - [1, 0])
        shares = np.linspace(0, 1, _STEPS_IN_A_BLOCK + 1)
        return np.unique((self.start_s[rows, None] + self._busy_s[rows, None] * shares).clip(start_s, end_s))

    def reach(
        self, rows: Int[np.ndarray, " n"], origins: Float[np.ndarray, "n 3"]
    ) -> Float[np.ndarray, " n"]:
        """How far the area gets from each origin, between that block and the next of `rows`."""
        counts = np.diff(rows, append=len(self.ids))
        after = np.vstack([self._area_before[rows[0] + 1 :], self._area_before[-1]])
        return np.maximum.reduceat(
            np.linalg.norm(after - np.repeat(origins, counts, 0), axis=1), rows - rows[0]
        )

    def course(self, row: int) -> Float[np.ndarray, "samples 3"]:
        """The area from the first sample of this block's readout to each."""
        adc = self.events[ADC][self.ids[row, ADC]]
        times = adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell
        areas = np.column_stack(
            [area_until(self.events[axis].get(self.ids[row, axis]), times) for axis in GRADIENTS]
        )
        return self.turned(areas - areas[0], np.full(len(times), row))

    @functools.cached_property
    def _busy_s(self) -> Float[np.ndarray, " blocks"]:
        return np.max([self._each(column, lambda g: corners(g)[0][-1]) for column in GRADIENTS], 0)

    def _each(self, column: int, of: Callable[[SimpleNamespace], Any]) -> Float[np.ndarray, " blocks"]:
        values = np.zeros(len(self.ids))
        values[self.having(column)] = self.values(column, of)
        return values


def corners(gradient: SimpleNamespace) -> tuple[np.ndarray, np.ndarray]:
    """The times in its block and the amplitudes between which a gradient is linear."""
    if gradient.type == "trap":
        times = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return times, gradient.amplitude * np.array([0, 1, 1, 0])
    if gradient.tt[0] == 0:
        return gradient.delay + gradient.tt, gradient.waveform
    # Samples lie in the middle of their raster steps.
    times = np.concatenate([[0], gradient.tt, [gradient.tt[-1] + gradient.tt[0]]])
    return gradient.delay + times, np.concatenate([[gradient.first], gradient.waveform, [gradient.last]])


def area_until(gradient: SimpleNamespace | None, time_s: float | np.ndarray) -> np.ndarray:
    if gradient is None:
        return np.zeros(np.shape(time_s))
    times, amplitudes = corners(gradient)
    so_far = np.cumsum([0, *(np.diff(times) * (amplitudes[1:] + amplitudes[:-1]) / 2)])
    end = np.clip(time_s, times[0], times[-1])
    last = np.searchsorted(times, end, side="right") - 1
    return so_far[last] + (end - times[last]) * (amplitudes[last] + np.interp(end, times, amplitudes)) / 2
