"""What files state about a scan, before any model is chosen. Times are in ms, and zero is unstated."""

import collections
import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

from ...models.registry import Settings
from .timings import agree, listed


class Echo(enum.StrEnum):
    """How the signal that is read comes about."""

    SPIN = "spin echo"
    GRADIENT = "gradient echo"


@dataclasses.dataclass(frozen=True)
class Doubt:
    """Something in a file's timings that does not fit the protocol made from them.

    Attributes:
        setting: The setting whose being given by the user settles it, if there is one.
        blocking: Whether maps would be meaningless until then.
    """

    text: str
    setting: str | None = None
    blocking: bool = False


@dataclasses.dataclass(frozen=True)
class EchoSet:
    """The contrasts that differ only in their echo time.

    Attributes:
        te_ms: One for each contrast.
        tr_ms: From inversion to inversion, or else from excitation to excitation.
        spacing_ms: From echo to echo in a train, or from pulse to pulse after an inversion.
        files: Those that hold the contrasts, if each has its own.
    """

    te_ms: tuple[float, ...]
    ti_ms: float = 0
    tr_ms: float = 0
    flip_deg: float = 0
    spacing_ms: float = 0
    files: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Facts:
    """A scan's contrasts in their order, with what they share. None stands for unstated.

    Attributes:
        source: For messages, such as "the sidecars".
        names: What the vendor or the format calls the sequence.
        description: Free text, which may name a method.
        refocusing_deg: One angle, or one for each echo.
        train_length: The echoes that follow one excitation.
        has_every_echo: Whether a train has no other echoes than the contrasts.
        lines: The pulses of a block. `centre` is the one that reads the centre of k-space.
        shares_inversion: Whether all TIs follow one and the same inversion.
        is_interleaved: Whether the TIs take turns from shot to shot.
        may_be_unused: Whether a TI may be left over from another protocol, as in raw headers.
        unmodelled: What the scan has that no built-in model does, as the end of a sentence.
        doubts: The reader's own, such as about facts that it could not place.
    """

    source: str
    sets: tuple[EchoSet, ...]
    names: str = ""
    description: str = ""
    echo: Echo | None = None
    refocusing_deg: tuple[float, ...] = ()
    train_length: int = 0
    has_every_echo: bool = True
    lines: int = 0
    centre: int | None = None
    t2_prep_ms: float = 0
    shares_inversion: bool | None = None
    is_rf_spoiled: bool | None = None
    is_interleaved: bool | None = None
    may_be_unused: bool = False
    unmodelled: str = ""
    doubts: tuple[Doubt, ...] = ()

    @property
    def contrasts(self) -> int:
        return sum(len(one.te_ms) for one in self.sets)

    def column(self, name: str) -> list[float]:
        """This timing of every set."""
        return [getattr(one, name) for one in self.sets]

    def varies(self, name: str) -> bool:
        return len(set(self.column(name))) > 1

    def setting(self, name: str, as_name: str | None = None) -> Settings:
        """A timing as a model's setting, if every set states it."""
        return {as_name or name: one_or_all(values)} if all(values := self.column(name)) else {}

    def shared_echo_times(self) -> list[float]:
        """Those that all sets have. If one has others, it is named in a `Conflict`."""
        usual = max(
            collections.Counter(one.te_ms for one in self.sets).items(), key=lambda te: (te[1], len(te[0]))
        )[0]
        for one in self.sets:
            if len(one.te_ms) != len(usual) or not agree(one.te_ms, usual):
                raise Conflict(
                    f"{self.label(one)} has the echo times {listed(one.te_ms)} ms, and others have "
                    f"{listed(usual)}, but a series has the same echo times at every TI, TR and flip angle"
                )
        return list(usual)

    def require_own_tis(self, sets: Sequence[EchoSet]) -> None:
        """Raise a `Conflict` unless each of these has a TI that no other has."""
        for one in sets:
            if not one.ti_ms or sum(other.ti_ms == one.ti_ms for other in sets) > 1:
                raise Conflict(f"{self.label(one)} has no TI of its own")

    def label(self, one: EchoSet) -> str:
        if not one.files:
            return f"set {self.sets.index(one)} of the contrasts"
        return one.files[0] + f" (with {len(one.files) - 1} more)" * (len(one.files) > 1)


class Match(NamedTuple):
    """A model's settings, as far as the facts give them.

    Attributes:
        echoes: The echoes of each train that the contrasts are, counted from 0; or None for all.
    """

    settings: Settings
    doubts: tuple[Doubt, ...] = ()
    echoes: list[int] | None = None


class Conflict(Exception):
    """The facts are not those of a method. Its text, if it has one, says which and why."""


def one_or_all(values: Sequence[float]) -> float | list[float]:
    return values[0] if len(set(values)) == 1 else list(values)


def unused_inversion(facts: Facts) -> tuple[Doubt, ...]:
    """For a model without one, if there is one set."""
    if not (ti := facts.sets[0].ti_ms):
        return ()
    text = (
        f"TI {ti:g} ms in {facts.source} is not used. One TI cannot determine T1, so there is no T1 map; an "
        "inversion, if there was one, is part of M0."
    )
    return (Doubt(text, "sequence"),)
