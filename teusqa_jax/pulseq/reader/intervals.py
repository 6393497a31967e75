"""What happens between the pulses of one slice: times, phases and gradients, and trains made of those."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.simulator.orders import orders_of
from ...models.simulator.trains import Paths, Readouts, Train
from .contrasts import groups
from .played import Played
from .repeats import History
from .roles import EXCITATION, REFOCUSING, echoes_of
from .shapes import SlicePulses, not_simulated
from .tables import RF

# In cycles across a voxel: a moment below the first is none, and one below the second dephases too little.
_NO_MOMENT, _DEPHASED = 0.02, 0.45
# After so long, what a gradient has dephased gives no echo.
_GONE_MS = 500
# In cycles per metre. Phase encoding changes an interval's largest moment by less, and diffusion encoding by
# more.
_ENCODING = 3000


@dataclasses.dataclass(frozen=True, eq=False)
class Intervals:
    """From each pulse of a slice to the next. The last one ends with the file.

    Attributes:
        moment: In cycles per mm.
        to_echo: The moment that then brings the main echo into phase.
        echo_s: When off-resonance does: at the pulse itself, or at its spin echo.
        voxel_mm: Along the file's axes.
    """

    played: Played
    pulses: SlicePulses
    voxel_mm: Float[np.ndarray, " 3"]
    time_s: Float[np.ndarray, " n"]
    ms: Float[np.ndarray, " n"]
    moment: Float[np.ndarray, "n 3"]
    to_echo: Float[np.ndarray, "n 3"]
    echo_s: Float[np.ndarray, " n"]
    spoiling_deg: Float[np.ndarray, " n"]
    phase_step_deg: Float[np.ndarray, " n"]
    is_spoiled: Bool[np.ndarray, " n"]

    @classmethod
    def of(cls, played: Played, pulses: SlicePulses, voxel_mm: Float[np.ndarray, " 3"]) -> "Intervals":
        own, index, echoes = played.pulses, pulses.number, echoes_of(played.pulses)
        time_s, area, role = own.time_s[index], own.area[index], own.role[index]
        ms = np.round(1000 * np.diff(time_s, append=played.blocks.duration_s), 4)
        moment, to_echo = (
            np.where(np.abs(some) * voxel_mm < 1000 * _NO_MOMENT, 0, some / 1000)
            for some in (np.diff(area, axis=0, append=area[-1:]), echoes.origin[index] - area)
        )
        may_spoil = (role == EXCITATION) & (np.roll(role, -1) != REFOCUSING)
        moment[-1] = moment[-2:][0]
        spoiling_deg = _increments(own.phase_deg[index], pulses.shape) * may_spoil * moment.any(1)
        is_spoiled = (ms > _GONE_MS) & moment.any(1) & (np.roll(role, -1) != REFOCUSING)
        is_free = (spoiling_deg != 0) | np.array([shape.is_inversion for shape in pulses.shapes])[
            pulses.shape
        ]
        steps = np.round(np.diff(own.phase_deg[index], append=0), 1) % 360
        steps *= ~(is_spoiled | is_free | np.roll(is_free, -1))
        echo_s = np.maximum(echoes.time_s[index], time_s)
        return cls(
            played, pulses, voxel_mm, time_s, ms, moment, to_echo, echo_s, spoiling_deg, steps, is_spoiled
        )

    def history(self, is_read: Bool[np.ndarray, " n"]) -> History:
        pulses, played = self.pulses, self.played
        kind = numbered(pulses.shape, np.round(pulses.size_deg, 5))
        reach = played.blocks.reach(played.blocks.having(RF), played.pulses.area)[pulses.number]
        before = (groups(self.ms, 0.002), self.phase_step_deg, groups(reach, _ENCODING))
        token = numbered(kind, self.spoiling_deg, *(np.append(-1, some[:-1]) for some in before))
        can_return = (self.spoiling_deg == 0) & ~self.is_spoiled & (pulses.nutation_deg < 85)
        goes_on = ~is_read & ~self.moment.any(1) & (pulses.nutation_deg > 80) & (self.ms < _GONE_MS)
        return History(
            kind, token, self.ms, pulses.nutation_deg * ~(goes_on | np.roll(goes_on, 1)), can_return, is_read
        )

    def train(
        self, places: Int[np.ndarray, " n"], read: Int[np.ndarray, " r"], is_once: bool, varies: bool = False
    ) -> Train:
        """Of these pulses, with a readout after each of `read`, whose offset and phase are yet to be set.

        Args:
            is_once: Whether they start from equilibrium, or else repeat.
            varies: Whether the gradients change from one repetition to the next.
        """
        paths = self._paths(places, self.time_s[places] + self.ms[places] / 1000, self.moment)
        is_spoiled = self.is_spoiled[places]
        is_spoiled[-1] |= is_once or varies
        unset, after = np.zeros(len(read)), places[read]
        return Train(
            pulse=places,
            phase_step_deg=self.phase_step_deg[places],
            spoiling_deg=self.spoiling_deg[places],
            intervals=paths,
            is_spoiled=is_spoiled,
            readouts=Readouts(read, self._paths(after, self.echo_s[after], self.to_echo), unset, unset),
            forgets=varies,
            starts_at_rest=is_once,
        )

    def _paths(
        self, places: Int[np.ndarray, " n"], end_s: Float[np.ndarray, " n"], moments: Float[np.ndarray, "_ 3"]
    ) -> Paths:
        """The moment is linear between knots, so its integrals are sums."""
        blocks, start_s = self.played.blocks, self.time_s[places]
        times = np.unique(np.concatenate([blocks.knots_s(start_s.min(), end_s.max()), start_s, end_s]))
        k = blocks.area_at(times) / 1000
        means = np.zeros((len(places), 4))
        for row, first, last in zip(means, *np.searchsorted(times, [start_s, end_s]), strict=True):
            if last > first:
                own, shares = k[first : last + 1] - k[first], np.diff(times[first : last + 1])
                early, late = own[:-1], own[1:]
                squares = np.sum(early**2 + early * late + late**2, 1) / 3
                row[:] = shares @ np.column_stack([(early + late) / 2, squares]) / shares.sum()
        return Paths(np.round(1000 * (end_s - start_s), 4), moments[places], means[:, :3], means[:, 3])

    def check(self, train: Train) -> None:
        """Refuse gradients whose echoes the phase graph would miss. `train.pulse` are still its places."""
        orders, places = orders_of(train, has_ideal_spoiling=True), train.pulse
        is_read = np.isin(np.arange(len(places)), train.readouts.pulse)
        is_gradient_echo = is_read & (orders.read == 0) & (orders.shift != 0)
        if np.any(is_gradient_echo & (np.abs(self.moment[places] * self.voxel_mm).max(1) < _DEPHASED)):
            raise not_simulated(
                self.played, "is neither balanced nor spoiled, and so gives stripes across a voxel"
            )
        is_lost = (orders.is_spoiled & ~train.is_spoiled & (train.spoiling_deg == 0)) | orders.changes_unit
        before_refocusing = np.roll(self.played.pulses.role[self.pulses.number[places]] == REFOCUSING, -1)
        is_in_a_train = (orders.read != 0) & orders.changes_unit
        if np.any(is_in_a_train | is_lost & before_refocusing & ~orders.changes_unit & np.roll(is_read, -1)):
            raise not_simulated(self.played, "has crushers that change along an echo train")
        for place in np.flatnonzero(orders.is_spoiled & is_lost).tolist():
            if self._comes_back(places[place : place + 4], is_read[place : place + 4]):
                raise not_simulated(self.played, "prepares with a stimulated echo or with uneven crushers")

    def _comes_back(self, places: Int[np.ndarray, " n"], is_read: Bool[np.ndarray, " n"]) -> bool:
        """Whether the next few unread intervals can undo the moment of the first, which was tipped."""
        if is_read[0] or not 45 < self.pulses.nutation_deg[places[0]] < 135:
            return False
        places = places[: np.argmax(np.append(is_read | (np.cumsum(self.ms[places]) > _GONE_MS), True))]
        signs = np.array(
            [(1, *some) for some in itertools.product((-1, 0, 1), repeat=max(len(places) - 1, 0))]
        )
        return bool(
            len(places)
            and np.any(np.abs(signs @ self.moment[places] * self.voxel_mm).max(1) < 5 * _NO_MOMENT)
        )


def _increments(phase_deg: Float[np.ndarray, " n"], shape: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """That of RF spoiling, wherever four pulses of one shape in a row have one. 180° is a mere cycle."""
    increments = np.zeros(len(shape))
    for own in (np.flatnonzero(shape == one) for one in np.unique(shape)):
        second = np.round(np.diff(phase_deg[own], 2), 1) % 360
        firsts = np.flatnonzero((np.abs(np.diff(second)) < 0.05) & (second[1:] % 180 != 0))
        for later in range(4):
            increments[own[firsts + later]] = second[firsts]
    return increments


def numbered(*columns: np.ndarray) -> Int[np.ndarray, " n"]:
    """The same number for equal rows."""
    numbers = np.zeros(len(columns[0]), int)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        numbers = np.unique(numbers * (own.max() + 1) + own, return_inverse=True)[1]
    return numbers
