"""The sequence that an ISMRMRD header describes, as far as its timings fit the data."""

import dataclasses
import json
import math
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...models.registry import Settings, model_from
from ...workflows.protocol.facts import Doubt, EchoSet, Facts, Match
from ...workflows.protocol.inference import infer
from ...workflows.protocol.names import method_named_in
from ...workflows.protocol.timings import listed
from .file import MrdFile
from .header import PROTOCOL_PARAMETER, own_protocol


@dataclasses.dataclass(frozen=True)
class Timings:
    """A header's sequence parameters, in ms and degrees, without the zeros of unused entries.

    Attributes:
        own: The whole protocol, if the file is one that we simulated, or a sequence file gave it.
        played: The facts of that sequence file.
    """

    sequence_type: str = ""
    tr: tuple[float, ...] = ()
    ti: tuple[float, ...] = ()
    te: tuple[float, ...] = ()
    spacing: tuple[float, ...] = ()
    flips: tuple[float, ...] = ()
    own: Settings | None = None
    played: Facts | None = None

    def contrast_counts(self) -> list[int]:
        """The numbers of contrasts that these timings could describe, the likeliest first."""
        if self.own is not None and "sequence" in self.own:
            return [model_from(self.own).contrasts]
        if len(self.te) < 2:
            # A train's single TE is its effective one, and says nothing about the number of echoes.
            return []
        return [len(self.te) * len(self.ti), len(self.te)] if len(self.ti) > 1 else [len(self.te)]


def timings_of(file: MrdFile) -> Timings:
    """What the header of `file` states."""
    own = None
    if (text := own_protocol(file.header)) is not None:
        own = json.loads(text)
        if not isinstance(own, dict):
            raise InputError(f"The header's {PROTOCOL_PARAMETER} is not a JSON object. Write the file again.")
    given = file.header.sequenceParameters
    if given is None:
        return Timings(own=own, played=file.played)
    tr, ti, te, spacing, flips = (
        tuple(float(value) for value in values if value > 0)
        for values in (given.TR, given.TI, given.TE, given.echo_spacing, given.flipAngle_deg)
    )
    return Timings((given.sequence_type or "").lower(), tr, ti, te, spacing, flips, own)


def merged(files: Sequence[MrdFile]) -> Timings:
    """The timings of a scan that has one file for each TI, or one for each TE, in that order."""
    each = [timings_of(file) for file in files]
    first = each[0]
    by_ti = len({timings.ti for timings in each}) > 1
    shared = ("te", "spacing", "flips") if by_ti else ("tr", "ti", "flips")
    for file, timings in zip(files, each, strict=True):
        for name in shared:
            if getattr(timings, name) != getattr(first, name):
                raise InputError(
                    f"{files[0].path} and {file.path} differ in more than their {'TI' if by_ti else 'TE'}, "
                    "so they are not one series. Give only the files of one."
                )
    if not by_ti:
        return dataclasses.replace(first, te=sum((timings.te for timings in each), ()), spacing=(), own=None)
    tr = tuple(value for timings in each for value in np.resize(timings.tr, len(timings.ti)).tolist())
    return dataclasses.replace(
        first, ti=sum((timings.ti for timings in each), ()), tr=tr if len(set(tr)) > 1 else first.tr, own=None
    )


def protocol_of(timings: Timings, sizes: Sequence[int]) -> tuple[Match, Facts | None]:
    """The sequence's name and settings with what does not fit them, and the facts that they follow from.

    Args:
        sizes: How many values each counter of the contrast takes, slowest first.
    """
    if timings.own is not None:
        return Match(timings.own), timings.played
    if timings == Timings() and math.prod(sizes) > 1:
        return Match({}), None
    facts = _facts(timings, [size for size in sizes if size > 1])
    return infer(facts), facts


def _facts(timings: Timings, sizes: list[int]) -> Facts:
    """The header's lists, laid over the contrasts. Scanners leave TIs in the header of scans without any."""
    contrasts, method = math.prod(sizes), method_named_in(timings.sequence_type)
    count, doubts = _set_count(timings, sizes, method), []
    echoes, ti, flips = contrasts // count, timings.ti, timings.flips
    refocusing: tuple[float, ...] = ()

    def of_each(values: Sequence[float]) -> list[float]:
        return list(values) if len(values) == count else [values[0] if values else 0.0] * count

    if method == "qalas" and len(ti) == count - 1:
        ti = (0.0, *ti)
    elif count > 1 and ti and max(timings.tr, default=np.inf) <= min(ti) and method is None:
        doubts.append(
            Doubt(f"TI {listed(ti)} ms in the header is longer than TR, and is not used.", "sequence")
        )
        ti = ()
    elif count > 1 and len(ti) != count and method != "mrf" and not (len(flips) == count and max(flips) < 90):
        text = (
            f"The data hold {count} kinds of echo train, but the header lists {len(ti)} TI(s). Give the TIs "
            "(--ti-ms), or the sequence if it is another (--sequence)."
        )
        ti, doubts = (), [Doubt(text, "ti_ms", blocking=True)]
    if len(flips) not in (0, 1, count) or max(flips, default=0) > 90:
        angles = flips[1:] if flips[0] == 90 and len(flips) != echoes else flips
        if len(angles) == echoes > 1 or (len(angles) == 1 and angles[0] > 90):
            refocusing = angles
        elif contrasts > 1:
            text = (
                f"The header's flip angles, {listed(flips)}, do not fit the contrasts. Give them "
                "(--flip-deg)."
            )
            doubts.append(Doubt(text, "flip_deg"))
        flips = ()
    # A train's single TE is its effective one, and says nothing about its echoes.
    te = timings.te[:echoes] if len(timings.te) >= echoes else (0.0,) * echoes
    columns = zip(*map(of_each, (ti, timings.tr, flips, timings.spacing)), strict=True)
    return Facts(
        "the header",
        tuple(EchoSet(te, *one) for one in columns),
        names=timings.sequence_type,
        refocusing_deg=refocusing,
        may_be_unused=True,
        doubts=tuple(doubts),
    )


def _set_count(timings: Timings, sizes: list[int], method: str | None) -> int:
    """How many TIs or flip angles the data hold."""
    contrasts, inversions, flips = math.prod(sizes), len(timings.ti), timings.flips
    if method not in (None, "grase") and len(timings.te) < 2:
        return contrasts
    if len(timings.te) == contrasts:
        return 1
    if len(sizes) > 1:
        return contrasts // sizes[-1]
    if len(flips) * max(len(timings.te), 1) == contrasts and max(flips) < 90:
        return len(flips)
    return 1 if inversions < 2 else inversions if contrasts % inversions == 0 else contrasts
