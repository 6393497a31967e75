"""When each built-in sequence plays which pulse. The export and the simulator both follow these tables."""

import enum
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..checks import namespace
from .parameter import Scalar
from .pulse_shapes import hard_us, secant_hz, secant_us, selective_us
from .simulator.rf import RfShape, in_few_steps
from .simulator.trains import Events, Paths, Readouts, Train, in_turn
from .slice_profile import Shape, bandwidths_of, positions_of

# RF spoiling (Zur et al., MRM 1991, doi:10.1002/mrm.1910210210).
SPOILING_DEG = 117
# In cycles across a voxel: from a refocusing pulse to its echo, and from one gradient echo's pulse to the
# next. A whole number leaves nothing of what is to be dephased.
DEPHASING_CYCLES = 2
# An echo train leaves stripes in Mz, from which the next would make echoes that no model has. So from train
# to train the crushers get another part along y, in cycles across a voxel.
CRUSHER_TILTS = (0, 1, -1)
# At the default bandwidth, about the time from a pulse to its gradient echo, and from that to the end of its
# spoiler.
_HALF_A_LINE_MS = 3.5


class Kind(enum.IntEnum):
    """What a pulse is for. A T2 preparation tips Mz, turns it twice, and tips it back."""

    EXCITATION = 0
    REFOCUSING = 1
    INVERSION = 2
    TIPPING = 3
    TURNING = 4


class Run(NamedTuple):
    """Pulses of one kind.

    Attributes:
        angle: For each, the index of its flip angle among those of its kind.
    """

    kind: Kind
    time_ms: Float[ArrayLike, "*n"]
    angle: Int[ArrayLike, "*n"] = 0
    phase_deg: float = 0.0


class ShotTable(NamedTuple):
    """One kind of shot. Its times count from its first pulse.

    Attributes:
        read: For each contrast, the place of the pulse that it follows.
        echo_ms: From that pulse to its spin echo, or 0.
        offset_ms: From there to its readout.
    """

    kind: Int[np.ndarray, " n"]
    time_ms: Float[ArrayLike, " n"]
    angle: Int[np.ndarray, " n"]
    phase_deg: Float[np.ndarray, " n"]
    tr_ms: Scalar
    read: Int[np.ndarray, " r"]
    echo_ms: Float[ArrayLike, " r"]
    offset_ms: Float[ArrayLike, " r"]

    @classmethod
    def of(
        cls,
        runs: Sequence[Run],
        tr_ms: Scalar,
        read: ArrayLike,
        echo_ms: ArrayLike = 0.0,
        offset_ms: ArrayLike = 0.0,
    ) -> "ShotTable":
        xp = namespace(runs, echo_ms, offset_ms)
        times = [xp.ravel(xp.asarray(run.time_ms, float)) for run in runs]

        def column(name: str) -> np.ndarray:
            pairs = zip(runs, times, strict=True)
            return np.concatenate([np.broadcast_to(getattr(run, name), len(own)) for run, own in pairs])

        places = np.ravel(read)
        echo_ms, offset_ms = (
            xp.broadcast_to(xp.asarray(ms, float), len(places)) for ms in (echo_ms, offset_ms)
        )
        return cls(
            column("kind"),
            xp.concatenate(times),
            column("angle"),
            column("phase_deg"),
            tr_ms,
            places,
            echo_ms,
            offset_ms,
        )


class Timetable(NamedTuple):
    """A whole sequence.

    Attributes:
        flip_deg: The angles of the excitations and of any refocusing pulses.
        is_saturated: If not, every shot starts from equilibrium, since the model leaves saturation to M0.
    """

    flip_deg: Mapping[Kind, Float[ArrayLike, " _"]]
    shots: Sequence[ShotTable]
    is_rf_spoiled: bool = False
    is_saturated: bool = True
    takes_turns: bool = False

    def angles(self, kind: Kind) -> Float[ArrayLike, " _"]:
        return self.flip_deg.get(kind, np.array([90.0 if kind == Kind.TIPPING else 180.0]))


def shortest_echo_ms(spacing_ms: ArrayLike) -> Scalar:
    """The echo time of a sequence that states none, and whose pulses are so far apart."""
    xp = namespace(spacing_ms)
    return xp.minimum(xp.min(xp.asarray(spacing_ms)) / 2, _HALF_A_LINE_MS)


class Slice(NamedTuple):
    """The pulses that select a 2D slice."""

    excitation: Shape
    refocusing: Shape
    refocusing_width: float


def events_of(table: Timetable, selection: Slice | None, voxel_mm: float, max_b1_ut: float) -> Events:
    """With the pulses and gradients that are exported."""
    kinds = [Kind(kind) for kind in np.unique(np.concatenate([shot.kind for shot in table.shots]))]
    pulses = [
        (shape_of(kind, table.angles(kind), selection, max_b1_ut), table.angles(kind)) for kind in kinds
    ]
    first = np.zeros(len(Kind), int)
    first[kinds] = np.cumsum([0, *(np.size(angles) for _, angles in pulses)])[:-1]
    trains = [
        _train(
            table,
            shot,
            first,
            np.array([DEPHASING_CYCLES, CRUSHER_TILTS[index % 3] * table.takes_turns, 0]) / voxel_mm,
        )
        for index, shot in enumerate(table.shots)
    ]
    positions = selection and positions_of(selection.excitation, selection.refocusing)
    return Events(pulses, [in_turn(trains)] if table.takes_turns else trains, positions)


def shape_of(
    kind: Kind, flip_deg: Float[ArrayLike, " _"], selection: Slice | None, max_b1_ut: float
) -> RfShape:
    """It is as short as the largest of its angles allows."""
    if kind in (Kind.INVERSION, Kind.TURNING):
        duration_ms = secant_us(max_b1_ut) / 1000
        return RfShape(_secant_turns(), duration_ms, is_adiabatic=True, is_inversion=kind == Kind.INVERSION)
    largest = namespace(flip_deg).max(flip_deg)
    if selection is None or kind == Kind.TIPPING:
        return RfShape(_turns((1.0,), 0.0), hard_us(largest, max_b1_ut) / 1000)
    shape, cycles = selection[:2][kind], bandwidths_of(*selection[:2])[kind]
    cycles /= selection.refocusing_width if kind == Kind.REFOCUSING else 1
    return RfShape(_turns(shape, cycles), selective_us(largest, shape, max_b1_ut) / 1000, slice_cycles=cycles)


@functools.lru_cache(32)
def _turns(shape: Shape, cycles: float) -> np.ndarray:
    return in_few_steps(np.deg2rad(1) * np.array(shape) / sum(shape), 180, cycles)


@functools.cache
def _secant_turns() -> np.ndarray:
    """A stronger field only shortens the pulse."""
    count = 256
    return 2 * np.pi * secant_hz(1, count) * secant_us(1) / 1e6 / count / 180


def _train(table: Timetable, shot: ShotTable, first: Int[np.ndarray, " kinds"], crusher: np.ndarray) -> Train:
    xp, kind, following = namespace(shot), shot.kind, np.roll(shot.kind, -1)
    ms = xp.diff(xp.append(shot.time_ms, shot.tr_ms))
    is_refocused = following == Kind.REFOCUSING
    is_gradient_echo = (kind == Kind.EXCITATION) & ~is_refocused
    is_spoiled = ~(is_gradient_echo | is_refocused | (following == Kind.TURNING) | (kind == Kind.TURNING))
    is_spoiled[-1] |= not table.is_saturated
    crushers = (is_gradient_echo + is_refocused * (1 + (kind == Kind.REFOCUSING))) * ~is_spoiled
    # A gradient echo's spoiler follows its last echo. A spin echo's gradients fill their interval.
    start = xp.minimum(xp.max(shot.offset_ms) / ms, 1) * is_gradient_echo
    end = xp.where(is_gradient_echo, xp.minimum(start + _HALF_A_LINE_MS / ms, 1), 1)
    is_spin_echo = kind[shot.read] == Kind.REFOCUSING
    readouts = Readouts(
        shot.read,
        Paths.ramps(shot.echo_ms, np.outer(is_spin_echo, crusher)),
        shot.offset_ms,
        -shot.phase_deg[shot.read],
    )
    return Train(
        pulse=first[kind] + shot.angle,
        phase_step_deg=np.roll(shot.phase_deg, -1) - shot.phase_deg,
        spoiling_deg=1.0 * SPOILING_DEG * table.is_rf_spoiled * is_gradient_echo,
        intervals=Paths.ramps(ms, np.outer(crushers, crusher), start, end),
        is_spoiled=is_spoiled,
        readouts=readouts,
        forgets=bool(is_refocused.any()),
        starts_at_rest=not table.is_saturated,
    )
