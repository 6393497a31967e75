"""The gradient-echo methods. Each gives its settings if the facts agree with it, or raises a `Conflict`."""

import numpy as np

from ...models.registry import Settings
from .facts import Conflict, Doubt, EchoSet, Facts, Match, one_or_all, unused_inversion
from .timings import agree, listed

# After so long a TR, all angles find the same Mz. A larger number is more likely to be in the wrong unit.
_LONGEST_TR_FOR_ANGLES_MS = 4000
_BLOCK_SETTINGS = {"esp_ms", "lines", "centre"}


def spgr(facts: Facts, given: Settings) -> Match:
    """A steady state for each flip angle or TR, with one echo or several."""
    is_named, ti = "sequence" in given, facts.column("ti_ms")
    if facts.varies("ti_ms"):
        raise Conflict("the contrasts differ in their TI" * is_named)
    te, is_single = facts.shared_echo_times(), len(facts.sets) == 1
    if not (is_single or is_named or facts.varies("flip_deg") or facts.varies("tr_ms")):
        raise Conflict("nothing says how the contrasts with one echo time differ")
    doubts = unused_inversion(facts) if is_single else ()
    if any(ti) and not is_single:
        if not facts.may_be_unused:
            raise Conflict("the flip angles follow an inversion")
        doubts += (
            Doubt(
                f"TI {ti[0]:g} ms in {facts.source} is not used. If it was played, T1 is wrong.", "sequence"
            ),
        )
    if not is_single and min(facts.column("tr_ms")) > _LONGEST_TR_FOR_ANGLES_MS:
        text = (
            f"TR is {facts.sets[0].tr_ms / 1000:g} s in {facts.source}, at which flip angles cannot tell T1. "
            "If that was meant as ms, divide it by 1000."
        )
        doubts += (Doubt(text, "tr_ms", blocking=True),)
    # With a single angle, neither it nor TR changes more than M0.
    idle = {"flip_deg": 15, "tr_ms": max(15, te[-1])} if is_single and not facts.has_every_echo else {}
    settings: Settings = {name: value for name, value in idle.items() if name not in given}
    settings |= facts.setting("flip_deg") | facts.setting("tr_ms") | ({"te_ms": te} if all(te) else {})
    return Match({"sequence": "spgr"} | settings, doubts + (() if is_single else _spoiling(facts)))


def inversion_recovery(facts: Facts, given: Settings) -> Match:
    """One excitation after each inversion."""
    if facts.shares_inversion or len(facts.sets) == 1:
        raise Conflict("the contrasts do not each have an inversion of their own" * ("sequence" in given))
    if "sequence" not in given:
        is_too_short = any(0 < one.tr_ms <= one.ti_ms for one in facts.sets)
        has_blocks = facts.lines > 1 or any(facts.column("spacing_ms")) or _BLOCK_SETTINGS & given.keys()
        if is_too_short or has_blocks or facts.varies("flip_deg"):
            raise Conflict("each inversion has one TI, but many pulses" * (facts.shares_inversion is False))
    doubts = _one_echo_for_each_ti(facts, given, facts.sets)
    ti = {"ti_ms": facts.column("ti_ms")} if all(facts.column("ti_ms")) else {}
    return Match(
        {"sequence": "inversion-recovery"} | ti | facts.setting("tr_ms") | facts.setting("flip_deg"), doubts
    )


def mrf(facts: Facts, given: Settings) -> Match:
    """A train of pulses without RF spoiling, each of which is a contrast."""
    if not ("sequence" in given or _is_fingerprinting(facts)):
        raise Conflict
    if facts.contrasts > len(facts.sets) and (facts.varies("flip_deg") or any(facts.sets[0].te_ms)):
        raise Conflict("a pulse has several echoes")
    flips, first = facts.column("flip_deg"), facts.sets[0]
    # A train may start from an angle of zero.
    settings: Settings = {"flip_deg": one_or_all(flips)} if all(flips) or len(set(flips)) > 2 else {}
    settings |= facts.setting("spacing_ms", "tr_ms") or facts.setting("tr_ms")
    settings |= {"ti_ms": first.ti_ms} if first.ti_ms else {}
    if facts.shares_inversion and first.tr_ms > 0:
        settings["rest_ms"] = round(first.tr_ms - first.ti_ms - sum(facts.column("spacing_ms")), 3)
    return Match({"sequence": "mrf", "etl": facts.contrasts} | settings)


def look_locker(facts: Facts, given: Settings) -> Match:
    """Blocks of pulses that follow one inversion."""
    found = _blocks("look-locker", facts, given, facts.sets)
    ti, spacing = found.settings.get("ti_ms", []), given.get("esp_ms", found.settings.get("esp_ms"))
    if "lines" in given.keys() | found.settings.keys() or not spacing or len(ti) < 2:
        return found
    lines = max(1, int(np.diff(ti).min() / spacing + 1e-6))
    guess = (
        f"The pulses of a block are not in {facts.source}. They are taken to fill the time between two TIs, "
        f"which makes {lines}. If that is wrong, so is T1: give them (--set lines=…)."
    )
    centre = {} if "centre" in given else {"centre": min(lines // 2, int(ti[0] / spacing))}
    return Match(found.settings | {"lines": lines} | centre, (*found.doubts, Doubt(guess, "lines")))


def mp2rage(facts: Facts, given: Settings) -> Match:
    """Two such blocks."""
    if len(facts.sets) != 2 and "sequence" not in given:
        raise Conflict
    return _blocks("mp2rage", facts, given, facts.sets)


def qalas(facts: Facts, given: Settings) -> Match:
    """A block after a T2 preparation, and then blocks after an inversion."""
    if facts.sets[0].ti_ms:
        raise Conflict("every contrast has a TI, but the one after the T2 preparation would have none")
    found = _blocks("qalas", facts, given, facts.sets[1:])
    return found._replace(
        settings=found.settings | ({"t2_prep_ms": facts.t2_prep_ms} if facts.t2_prep_ms else {})
    )


def block_timing(facts: Facts, last_ti_ms: float) -> Settings:
    """The spacing, the TR and the pulses of a block. Some scanners call the pulses' spacing the TR."""
    is_whole_shot = facts.sets[0].tr_ms > last_ti_ms
    settings = facts.setting("tr_ms", "tr_ms" if is_whole_shot else "esp_ms") | facts.setting(
        "spacing_ms", "esp_ms"
    )
    centre = {} if facts.centre is None else {"centre": facts.centre}
    return settings | ({"lines": facts.lines} | centre if facts.lines else {})


def _blocks(name: str, facts: Facts, given: Settings, inverted: tuple[EchoSet, ...]) -> Match:
    is_named = "sequence" in given
    if (
        facts.shares_inversion is False
        or len(facts.sets) == 1
        or (_is_fingerprinting(facts) and not is_named)
    ):
        raise Conflict("the contrasts do not follow one and the same inversion" * is_named)
    doubts = _one_echo_for_each_ti(facts, given, inverted) + _spoiling(facts)
    ti = [one.ti_ms for one in inverted]
    if facts.varies("tr_ms") and max(facts.column("tr_ms")) > max(ti):
        raise Conflict("the contrasts differ in their TR, so they do not follow one inversion")
    settings = block_timing(facts, max(ti))
    if np.size(settings.get("esp_ms", 0)) > 1 and name != "mp2rage":
        raise Conflict("the blocks differ in the spacing of their pulses")
    return Match(
        {"sequence": name} | ({"ti_ms": ti} if all(ti) else {}) | facts.setting("flip_deg") | settings, doubts
    )


def _one_echo_for_each_ti(facts: Facts, given: Settings, inverted: tuple[EchoSet, ...]) -> tuple[Doubt, ...]:
    if any(one.ti_ms for one in inverted):
        if not facts.varies("ti_ms"):
            raise Conflict("the contrasts do not differ in their TI" * ("sequence" in given))
        facts.require_own_tis(inverted)
    elif "sequence" not in given:
        raise Conflict
    if facts.contrasts > len(facts.sets):
        raise Conflict("there are several gradient echoes at each TI")
    te = [one.te_ms[0] for one in facts.sets]
    if agree(te, te[0]):
        return ()
    text = (
        f"The echo times in {facts.source} differ, or are not all stated ({listed(te)} ms). The decay "
        "between them is not in the model, and goes into T1."
    )
    return (Doubt(text),)


def _is_fingerprinting(facts: Facts) -> bool:
    return bool(facts.shares_inversion and facts.lines == 1 and facts.is_rf_spoiled is False)


def _spoiling(facts: Facts) -> tuple[Doubt, ...]:
    text = f"There is no RF spoiling in {facts.source}. The model assumes it, so T1 will be off."
    return (Doubt(text),) * (facts.is_rf_spoiled is False)
