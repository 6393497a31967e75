"""The sequence that an ISMRMRD header describes, as far as its timings fit the data."""

import dataclasses
import json
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...models.registry import PRESETS, Settings, model_from
from ...workflows.measured.raw import Doubt
from ...workflows.measured.timings import (
    agree,
    gradient_echo_doubts,
    is_evenly_spaced,
    is_gradient_echo,
    listed,
)
from .file import MrdFile
from .header import PROTOCOL_PARAMETER, own_protocol


@dataclasses.dataclass(frozen=True)
class Timings:
    """A header's sequence parameters, in ms and degrees, without the zeros of unused entries.

    Attributes:
        own: The whole protocol, if the file is one that we simulated.
    """

    sequence_type: str = ""
    tr: tuple[float, ...] = ()
    ti: tuple[float, ...] = ()
    te: tuple[float, ...] = ()
    spacing: tuple[float, ...] = ()
    flips: tuple[float, ...] = ()
    own: Settings | None = None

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
        return Timings(own=own)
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


def protocol_of(timings: Timings, sizes: Sequence[int]) -> tuple[Settings, list[Doubt]]:
    """The sequence's name and settings, and what does not fit them.

    Args:
        sizes: How many values each counter of the contrast takes, slowest first.
    """
    if timings.own is not None:
        return timings.own, []
    contrasts = int(np.prod(sizes))
    if contrasts == 1 and timings.sequence_type not in PRESETS:
        return {"sequence": "image"} | ({"tr_ms": timings.tr[0]} if timings.tr else {}), []
    if timings == Timings():
        return {}, []

    if gradient_echo := _gradient_echo(timings, contrasts):
        return gradient_echo, []

    inversions, doubts = _inversions(timings, [size for size in sizes if size > 1])
    name = timings.sequence_type
    if name not in PRESETS:
        name = "ipfse" if inversions > 1 else "fse"
    is_inverted = name.startswith("ipfse")
    per_echo = 3 if name == "grase" else 1
    etl = max(1, contrasts // (per_echo * (inversions if is_inverted else 1)))
    settings: Settings = {"sequence": name, "etl": etl}
    if is_inverted and len(timings.ti) == inversions:
        settings["ti_ms"] = list(timings.ti)
    if timings.tr:
        settings["tr_ms"] = list(timings.tr) if len(timings.tr) == inversions > 1 else timings.tr[0]

    spacing, spacing_doubts = _echo_spacing(timings, timings.te[per_echo // 2 :: per_echo][:etl], etl)
    angles, angle_doubts = _refocusing(timings.flips, etl)
    kind_doubts = gradient_echo_doubts(timings.sequence_type) or angle_doubts
    return settings | spacing | angles, [*doubts, *spacing_doubts, *kind_doubts]


def _gradient_echo(timings: Timings, contrasts: int) -> Settings:
    """The settings of a gradient-echo sequence, if the header names one and its lists fit the data."""
    name = timings.sequence_type
    stated = {"flip_deg": timings.flips, "tr_ms": timings.tr}
    if name in ("look-locker", "mp2rage", "qalas"):
        stated |= {"ti_ms": timings.ti, "esp_ms": timings.spacing}
    elif name == "mrf":
        stated |= {"ti_ms": timings.ti[:1], "etl": (contrasts,)}
    elif name == "spgr" or (is_gradient_echo(name) and len(timings.te) * len(timings.flips) == contrasts):
        name, stated = "spgr", stated | {"te_ms": timings.te}
    else:
        return {}
    return {"sequence": name} | {key: list(v) if len(v) > 1 else v[0] for key, v in stated.items() if v}


def _inversions(timings: Timings, sizes: list[int]) -> tuple[int, list[Doubt]]:
    """How many TIs the data hold. Scanners leave TIs in the header of scans that did not use them."""
    stated, contrasts = len(timings.ti), int(np.prod(sizes))
    if len(timings.te) == contrasts > 1 or (stated < 2 and len(sizes) < 2):
        if not stated or timings.sequence_type in PRESETS:
            return 1, []
        text = (
            f"The header lists TI {listed(timings.ti)} ms, but the data hold a single echo train. One TI "
            "cannot determine T1, so there is no T1 map; an inversion, if there was one, is part of M0."
        )
        return 1, [Doubt(text, "sequence")]
    if len(sizes) > 1:
        held = contrasts // sizes[-1]
    elif contrasts % stated == 0:
        held = stated
    else:
        held = contrasts
    if held == stated:
        return held, []
    text = (
        f"The data hold {held} kinds of echo train, but the header lists {stated} TI(s). Give the TIs "
        "(--ti-ms), or the sequence if it is another (--sequence)."
    )
    return held, [Doubt(text, "ti_ms", blocking=True)]


def _echo_spacing(timings: Timings, te: Sequence[float], etl: int) -> tuple[Settings, list[Doubt]]:
    if not is_evenly_spaced(te):
        text = (
            "The header's echo times are not evenly spaced, so no echo train fits them. For separate spin "
            f"echoes, give --sequence spin-echo --te-ms {listed(te)}"
        )
        return {}, [Doubt(text, "esp_ms", blocking=True)]
    step = te[1] - te[0] if len(te) > 1 else None
    if timings.spacing and step is not None and not agree(timings.spacing[0], step):
        text = (
            f"The header states an echo spacing of {timings.spacing[0]:g} ms, but its echo times are "
            f"{step:g} ms apart. Say which is right (--esp-ms)."
        )
        return {}, [Doubt(text, "esp_ms", blocking=True)]
    if timings.spacing or step is not None:
        return {"esp_ms": timings.spacing[0] if timings.spacing else step}, []
    # A longer train's single TE is its effective one, and says nothing about the spacing.
    return ({"esp_ms": te[0]} if len(te) == etl else {}), []


def _refocusing(flips: Sequence[float], etl: int) -> tuple[Settings, list[Doubt]]:
    angles = list(flips[1:] if tuple(flips[:1]) == (90,) and len(flips) != etl else flips)
    if len(angles) == etl > 1 or (len(angles) == 1 and angles[0] > 90):
        return {"flip_deg": angles}, []
    if not angles or tuple(flips) == (90,):
        return {}, []
    text = (
        f"The header's flip angles, {listed(flips)}, are not those of a spin-echo train, and are not used. "
        "Check that the sequence is the right one, and give the refocusing angle (--flip-deg)."
    )
    return {}, [Doubt(text, "flip_deg")]
