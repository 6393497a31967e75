"""A sequence as the simulator takes it: trains of pulses, each with what follows until the next.

Times are in ms, between the pulses' centres. A gradient's moment is the dephasing that it causes, in cycles
per mm along x, y and z. Phase encoding is no part of it. Net moments are plain numbers, since they decide
which echoes form; times, angles and phases may be traced.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ...checks import namespace
from .rf import RfShape


class Paths(NamedTuple):
    """What the gradients do from a pulse until some later time. The two means are for diffusion.

    Attributes:
        moment: At that time.
        mean: The moment's mean over the time.
        mean_square: That of its squared length.
    """

    ms: Float[ArrayLike, " n"]
    moment: Float[np.ndarray, "n 3"]
    mean: Float[ArrayLike, "n 3"]
    mean_square: Float[ArrayLike, " n"]

    @classmethod
    def ramps(
        cls,
        ms: Float[ArrayLike, " n"],
        moment: Float[np.ndarray, "n 3"],
        start: ArrayLike = 0,
        end: ArrayLike = 1,
    ) -> "Paths":
        """With a constant gradient from `start` to `end`, which are shares of the time."""
        xp = namespace(ms, start, end)
        ramp, rest = (
            xp.broadcast_to(part, np.shape(ms)) for part in (xp.subtract(end, start), xp.subtract(1, end))
        )
        return cls(ms, moment, moment * (ramp / 2 + rest)[:, None], np.sum(moment**2, 1) * (ramp / 3 + rest))


class Readouts(NamedTuple):
    """Of one train. Those after one pulse all see the same echo.

    Attributes:
        pulse: The place in the train of the last pulse before each.
        paths: From that pulse to its echo. For a gradient echo they are empty.
        offset_ms: From that echo to the centre of the readout. Only the phase changes in this time.
        phase_deg: The receiver's, over that of the pulse.
    """

    pulse: Int[np.ndarray, " r"]
    paths: Paths
    offset_ms: Float[ArrayLike, " r"]
    phase_deg: Float[ArrayLike, " r"]


class Train(NamedTuple):
    """Pulses that are repeated for ever.

    Attributes:
        pulse: Each one's index among all those of the `Events`.
        phase_step_deg: From its phase to the next one's, without RF spoiling.
        spoiling_deg: The increment of RF spoiling, by which that step grows from pulse to pulse; or 0.
        intervals: From each pulse to the next.
        is_spoiled: Whether no transverse magnetisation outlasts the interval.
        forgets: Whether the stripes that gradients leave in Mz are gone by the next repetition.
        starts_at_rest: Whether it is played once instead, from equilibrium.
    """

    pulse: Int[np.ndarray, " n"]
    phase_step_deg: Float[ArrayLike, " n"]
    spoiling_deg: Float[np.ndarray, " n"]
    intervals: Paths
    is_spoiled: Bool[np.ndarray, " n"]
    readouts: Readouts
    forgets: bool = False
    starts_at_rest: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Events:
    """A whole sequence. The readouts of its trains, in their order, are its contrasts.

    Attributes:
        pulses: Each kind of pulse, with the flip angles at which it is played.
        positions: Across a slice, in thicknesses from its middle; None if no slice is selected. They span
            only the upper half.
    """

    pulses: Sequence[tuple[RfShape, Float[ArrayLike, " _"]]]
    trains: Sequence[Train]
    positions: Float[np.ndarray, " _"] | None = None


def in_turn(trains: Sequence[Train]) -> Train:
    """One train that plays these one after the other."""
    xp, starts = namespace(trains), np.cumsum([0, *(len(train.pulse) for train in trains)])
    # The flags of a whole train are no arrays to join.
    moved = [
        (*train[:5], train.readouts._replace(pulse=train.readouts.pulse + start))
        for train, start in zip(trains, starts, strict=False)
    ]

    def joined(*parts: ArrayLike) -> ArrayLike:
        return (np if all(isinstance(part, np.ndarray) for part in parts) else xp).concatenate(parts)

    return Train(*jax.tree.map(joined, *moved))._replace(forgets=trains[-1].forgets)
