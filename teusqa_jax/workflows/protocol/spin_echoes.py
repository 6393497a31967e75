"""The spin-echo methods. Each gives its settings if the facts agree with it, and else raises a `Conflict`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...models.base import SignalModel
from ...models.parameter import T2
from ...models.registry import Settings
from ...models.spin_echo import IPFSE, MAX_ETL
from ...models.subset import Subset
from .facts import Conflict, Doubt, Facts, Match, one_or_all, unused_inversion
from .timings import agree, is_evenly_spaced, listed

# The first echo of a fast train comes sooner than this. A later TE is an effective one, and no spacing.
_LONGEST_SPACING_MS = 20


def ipfse(facts: Facts, given: Settings) -> Match:
    """Several TIs, each with one echo or a train of them."""
    if len(facts.sets) == 1:
        raise Conflict("the contrasts do not differ in their TI" * ("sequence" in given))
    te, ti = facts.shared_echo_times(), facts.column("ti_ms")
    if facts.varies("flip_deg") or (facts.varies("tr_ms") and not any(ti) and "sequence" not in given):
        what = "flip angle" if facts.varies("flip_deg") else "TR"
        raise Conflict(f"the contrasts differ in their {what}, which no spin-echo model takes")
    if any(ti):
        facts.require_own_tis(facts.sets)
    train = _train(facts, given, te, any_start=True) if len(te) > 1 else _one_echo(facts, given, te[0])
    if len(te) > 1 and "etl" not in given:
        train.settings["etl"] = max(train.settings["etl"], facts.train_length)
    order = {} if facts.is_interleaved is None else {"interleaved": facts.is_interleaved}
    settings = {"sequence": "ipfse"} | ({"ti_ms": ti} if any(ti) else {}) | facts.setting("tr_ms") | order
    return _with_angles(facts, train._replace(settings=settings | train.settings))


def fse(facts: Facts, given: Settings) -> Match:
    """The echoes of one train."""
    te = _of_one_set(facts, given)
    if facts.has_every_echo and facts.train_length == 1 and "sequence" not in given:
        raise Conflict
    train = _train(facts, given, te, any_start="sequence" in given or "esp_ms" in given)
    settings = {"sequence": "fse"} | _repetition(facts, given, te) | train.settings
    return _with_angles(facts, Match(settings, train.doubts + unused_inversion(facts), train.echoes))


def grase(facts: Facts, given: Settings) -> Match:
    """A train in which a gradient echo lies on either side of each spin echo."""
    te = _of_one_set(facts, given)
    if len(te) % 3:
        raise Conflict(f"{len(te)} contrasts are not three for each spin echo")
    train = _train(facts, given, te[1::3], any_start=True)
    settings = {"sequence": "grase"} | _repetition(facts, given, te) | train.settings
    return _with_angles(facts, Match(settings, train.doubts + unused_inversion(facts)))


def spin_echo(facts: Facts, given: Settings) -> Match:
    """Separate spin echoes, at any times."""
    te = _of_one_set(facts, given)
    if not all(te) and "sequence" not in given:
        raise Conflict
    settings = {"sequence": "spin-echo"} | ({"te_ms": te} if all(te) else {}) | _repetition(facts, given, te)
    # Its pulses are ideal.
    ideal = dataclasses.replace(facts, refocusing_deg=())
    doubts = unused_inversion(facts)
    if facts.refocusing_deg and not agree(facts.refocusing_deg, 180):
        doubts += (
            Doubt(
                f"The refocusing angles in {facts.source} are not used. If the echoes are one train, T2 is "
                "too long.",
                "sequence",
            ),
        )
    return _with_angles(ideal, Match(settings, doubts))


def _of_one_set(facts: Facts, given: Settings) -> list[float]:
    if len(facts.sets) > 1:
        raise Conflict("the contrasts differ in more than their echo time" * ("sequence" in given))
    return list(facts.sets[0].te_ms)


def _repetition(facts: Facts, given: Settings, te: Sequence[float]) -> Settings:
    """Without T1 it only has to be long enough, unless a scan time follows from it."""
    is_idle = not facts.has_every_echo and "tr_ms" not in given
    return facts.setting("tr_ms") or ({"tr_ms": max(10_000, te[-1])} if is_idle else {})


def _train(facts: Facts, given: Settings, te: list[float], any_start: bool) -> Match:
    """Its length and spacing, and which of its echoes have these times.

    Args:
        any_start: Accept evenly spaced echoes that start at any time. That changes only the apparent M0.
    """
    stated = facts.sets[0].spacing_ms
    if not all(te) or len(te) == 1:
        return Match({"etl": len(te)} | ({"esp_ms": stated or te[0]} if stated or te[0] else {}))
    spacing, echoes = _places_in_a_train(te, any_start, facts.has_every_echo)
    # The train may go on after the last image.
    goes_on = not facts.has_every_echo and isinstance(given.get("etl"), int) and given["etl"] > echoes[-1]
    length = {"etl": given["etl"] if goes_on else echoes[-1] + 1}
    if stated and not agree(stated, spacing):
        text = (
            f"In {facts.source} the echo spacing is {stated:g} ms, but the echo times are {spacing:g} ms "
            "apart. Say which is right (--esp-ms)."
        )
        return Match(length, (Doubt(text, "esp_ms", blocking=True),), echoes)
    return Match(length | {"esp_ms": stated or spacing}, (), echoes)


def _places_in_a_train(te: list[float], any_start: bool, is_whole: bool) -> tuple[float, list[int]]:
    if not is_whole:
        numbers = np.round(np.divide(te, np.diff(te).min()))
        if numbers[0] >= 1 and numbers[-1] <= MAX_ETL:
            spacing = round(float(numbers @ te / (numbers @ numbers)), 6)
            # A few scattered TEs are separate spin echoes, even where they are multiples of the first.
            if agree(numbers * spacing, te) and (any_start or len(te) > numbers[-1] / 2):
                return spacing, [int(number) - 1 for number in numbers]
    if (any_start or is_whole) and is_evenly_spaced(te):
        return round((te[-1] - te[0]) / (len(te) - 1), 6), list(range(len(te)))
    raise Conflict(f"the echo times, {listed(te)} ms, are not those of one echo train")


def _one_echo(facts: Facts, given: Settings, te_ms: float) -> Match:
    """Of an inversion-recovery series with one image for each TI. Its train matters for how Mz recovers."""
    if facts.has_every_echo:
        return _train(facts, given, [te_ms], any_start=True)
    # Scanners write a length of 1 for trains too, so that cannot contradict an option.
    etl = facts.train_length if facts.train_length > 1 else given.get("etl", 1)
    if "esp_ms" in given or not te_ms:
        return Match({"etl": etl} | ({"esp_ms": te_ms} if etl == 1 and te_ms else {}), (), [0])
    if etl == 1 or te_ms <= _LONGEST_SPACING_MS:
        return Match({"etl": etl, "esp_ms": te_ms}, (), [0])
    spacing = round(2 * te_ms / (etl + 1), 3)
    guess = (
        f"The echo spacing is not in {facts.source}. It is taken as {spacing:g} ms, which puts TE in the "
        "middle of the train. Give it (--esp-ms)."
    )
    return Match({"etl": etl, "esp_ms": spacing}, (Doubt(guess, "esp_ms"),), [0])


def _with_angles(facts: Facts, found: Match) -> Match:
    refocusing = {"flip_deg": one_or_all(facts.refocusing_deg)} if facts.refocusing_deg else {}
    flip, doubts = facts.sets[0].flip_deg, found.doubts
    if 0 < flip < 90 and not agree(flip, 90):
        text = (
            f"The flip angle of {flip:g}° in {facts.source} is not that of a spin echo, and is not used. "
            "Check that the sequence is the right one (--sequence)."
        )
        doubts += (Doubt(text, "sequence"),)
    return Match(found.settings | refocusing, doubts, found.echoes)


def undetermined_by(model: SignalModel) -> dict[str, float]:
    """Values to hold the parameters at which the scan cannot tell: T2, with one echo for each TI."""
    played = model.model if isinstance(model, Subset) else model
    has_one_echo = isinstance(played, IPFSE) and model.contrasts == len(played.ti_ms)
    return {T2.name: float(np.asarray(T2.typical))} if has_one_echo else {}
