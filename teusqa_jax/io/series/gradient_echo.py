"""The gradient-echo sequence that a series' sidecars describe."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...models.base import SignalModel
from ...models.fingerprinting import MRF
from ...models.prepared import MP2RAGE, QALAS, LookLocker
from ...models.registry import Settings
from ...models.spgr import SPGR
from ...workflows.measured.timings import agree, is_gradient_echo
from .sidecar import Sidecar
from .timing import INSIST, Timing

GRADIENT_ECHOES = {SPGR: "spgr", LookLocker: "look-locker", MP2RAGE: "mp2rage", QALAS: "qalas", MRF: "mrf"}
# Of an image's timings, those that change most slowly along the contrasts come first.
CONTRAST_ORDER = ("ti_ms", "flip_deg", "tr_ms", "te_ms")


def recognised(timings: Sequence[Timing], sidecar: Sidecar) -> type[SignalModel] | None:
    """The gradient-echo sequence that made these images, or None if it was a spin echo."""
    kinds, flips = sidecar.words("ScanningSequence"), {timing.flip_deg for timing in timings}
    has_signs = bool(sidecar.numbers("RepetitionTimeExcitation")) or (len(flips) > 1 and max(flips) <= 90)
    if "SE" in kinds or not (is_gradient_echo(" ".join(kinds)) or has_signs):
        return None
    described = "".join(sidecar.words("SeriesDescription") + sidecar.words("PulseSequenceType"))
    inversions = {timing.ti_ms for timing in timings}
    if len(inversions) == 1:
        return SPGR
    if "QALAS" in described + sidecar.path.name.upper():
        return QALAS
    return MP2RAGE if len(inversions) == 2 else LookLocker


def gradient_echo_settings(
    kind: type[SignalModel], ordered: Sequence[Timing], sidecar: Sidecar, given: Settings
) -> tuple[Settings, list[str]]:
    """The settings that the sidecars state, and what had to be guessed."""
    if kind is SPGR:
        return {"sequence": "spgr"} | _spoiled(ordered, given), []
    if kind is MRF:
        return {"sequence": "mrf", "etl": len(ordered)} | _columns(ordered, "flip_deg", "tr_ms"), []
    settings, guesses = _blocks(kind, ordered, sidecar, given)
    return {"sequence": GRADIENT_ECHOES[kind]} | settings, guesses


def _columns(timings: Sequence[Timing], *names: str) -> Settings:
    """Those that every image has: as one value if they share it, and else as a list."""
    columns = {name: [getattr(timing, name) for timing in timings] for name in names}
    return {
        name: values if len(set(values)) > 1 else values[0]
        for name, values in columns.items()
        if all(values) or (name == "flip_deg" and len(set(values)) > 2)
    }


def _spoiled(ordered: Sequence[Timing], given: Settings) -> Settings:
    by_angle: dict[tuple[float, float], list[Timing]] = {}
    for timing in ordered:
        by_angle.setdefault((timing.flip_deg, timing.tr_ms), []).append(timing)
    first, *others = ([timing.te_ms for timing in echoes] for echoes in by_angle.values())
    is_complete = all(len(te) == len(first) and agree(te, first) for te in others)
    if not is_complete or len({timing.ti_ms for timing in ordered}) > 1:
        raise InputError(
            "A spoiled gradient echo has the same echo times at every flip angle, and no series of TIs. "
            f"These images do not. Give only the files of one series, and all of them. {INSIST}"
        )
    settings = _columns([echoes[0] for echoes in by_angle.values()], "flip_deg", "tr_ms")
    # With a single angle, neither it nor TR changes more than M0.
    unstated = {"flip_deg": 15, "tr_ms": max(15, first[-1])}
    unstated = {} if others else {name: value for name, value in unstated.items() if name not in given}
    return unstated | settings | ({"te_ms": first} if all(first) else {})


def _blocks(
    kind: type[SignalModel], ordered: Sequence[Timing], sidecar: Sidecar, given: Settings
) -> tuple[Settings, list[str]]:
    inverted = ordered[kind is QALAS :]
    ti = [timing.ti_ms for timing in inverted]
    if not all(ti) or len(set(ti)) < len(ti) or (kind is QALAS and ordered[0].ti_ms):
        but = ", except the one after the T2 preparation, which has none" if kind is QALAS else ""
        raise InputError(
            f"Each image of {kind.__name__} needs a TI of its own{but}. Check the files. {INSIST}"
        )
    if len({timing.tr_ms for timing in ordered}) > 1:
        raise InputError(
            f"The images differ in their TR, so they do not follow one inversion as {kind.__name__} does. "
            "For separate inversions, give a model of your own (--model)."
        )
    settings: Settings = {"ti_ms": ti} | _columns(ordered, "flip_deg")
    # Some scanners call the time between two pulses the TR.
    is_whole_shot, stated_tr = ordered[0].tr_ms > max(ti), ordered[0].tr_ms
    spacing = next(iter(sidecar.times_ms("RepetitionTimeExcitation")), 0 if is_whole_shot else stated_tr)
    settings |= ({"tr_ms": stated_tr} if is_whole_shot else {}) | ({"esp_ms": spacing} if spacing else {})
    if prepared := sidecar.times_ms("T2PrepDuration") * (kind is QALAS):
        settings["t2_prep_ms"] = prepared[0]
    # BIDS gives a block's pulses as one number, or as those before the centre of k-space and from it on.
    if pulses := [round(count) for count in sidecar.numbers("NumberShots")]:
        return settings | {"lines": sum(pulses)} | ({"centre": pulses[0]} if len(pulses) == 2 else {}), []
    spacing = given.get("esp_ms", spacing)
    if kind is not LookLocker or "lines" in given or not spacing or len(ti) < 2:
        return settings, []
    lines = max(1, int(np.diff(ti).min() / spacing + 1e-6))
    guess = (
        f"The sidecars do not give the pulses of a block. They are taken to fill the time between two TIs, "
        f"which makes {lines}. If that is wrong, so is T1: give them (--set lines=…)."
    )
    centre = {} if "centre" in given else {"centre": min(lines // 2, int(ti[0] / spacing))}
    return settings | {"lines": lines} | centre, [guess]
