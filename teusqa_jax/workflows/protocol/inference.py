"""Choose the model that all of a scan's facts agree with, or say why there is none or more than one."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...models.base import SignalModel
from ...models.registry import PRESETS, Settings, model_class, preset, setting_names, settings_of
from . import gradient_echoes, spin_echoes
from .facts import Conflict, Doubt, Echo, Facts, Match, one_or_all
from .names import echo_of, method_named_in, stated_echo, unmodelled_in
from .timings import agree

_METHODS: dict[Echo, dict[str, Callable[[Facts, Settings], Match]]] = {
    Echo.SPIN: {
        "ipfse": spin_echoes.ipfse,
        "fse": spin_echoes.fse,
        "spin-echo": spin_echoes.spin_echo,
        "grase": spin_echoes.grase,
    },
    Echo.GRADIENT: {
        "spgr": gradient_echoes.spgr,
        "mp2rage": gradient_echoes.mp2rage,
        "look-locker": gradient_echoes.look_locker,
        "inversion-recovery": gradient_echoes.inversion_recovery,
        "mrf": gradient_echoes.mrf,
        "qalas": gradient_echoes.qalas,
    },
}
_ONLY_BY_NAME = ("grase", "qalas")
# Where both match, they give the same signal, and the first is taken.
_SPECIAL_CASES = {"fse": "spin-echo", "mp2rage": "look-locker"}
_BLOCKS = ("look-locker", "mp2rage", "qalas")
# A TR up to this is the time between two pulses of a block.
_LONGEST_SPACING_MS = 50


def infer(facts: Facts, given: Settings | None = None) -> Match:
    """The protocol of a scan. If none can be chosen, one of its doubts is blocking.

    Args:
        given: The user's settings. They may name the method and settle doubts, but are not returned.
    """
    given = given or {}
    if "model" in given:
        return Match(_by_name(facts, model_class(given)))
    found = _as_named(facts, given) if "sequence" in given else _chosen(facts, given)
    accepted = setting_names(model_class(found.settings)) if found.settings else None
    doubts = tuple(
        doubt
        for doubt in (*facts.doubts, *found.doubts)
        if doubt.setting not in given and (accepted is None or doubt.setting in (None, "sequence", *accepted))
    )
    return found._replace(doubts=doubts)


def _chosen(facts: Facts, given: Settings) -> Match:
    if facts.contrasts == 1:
        return _image(facts)
    if unmodelled := unmodelled_in(facts):
        return _refusal(
            f"The scan in {facts.source} is {unmodelled}. There is no model for that: give your own "
            "(--model)."
        )
    if name := method_named_in(facts.names, facts.description):
        return _as_named(facts, given | {"sequence": name})
    echo, matches, reasons = echo_of(facts), {}, []
    for name, method in _METHODS[echo or Echo.SPIN].items():
        try:
            if name not in _ONLY_BY_NAME:
                matches[name] = method(facts, given)
        except Conflict as conflict:
            reasons.append(str(conflict))
    names = [name for name in matches if name not in map(_SPECIAL_CASES.get, matches)]
    if not names:
        why = "; ".join(filter(None, dict.fromkeys(reasons))) or "no method has such timings"
        return _refusal(
            f"No built-in sequence fits {facts.source}: {why}. Give only the files of one series, and all of "
            "them; or a model of your own (--model)."
        )
    if len(names) > 1:
        options = " or ".join(f"--sequence {name}" for name in names)
        return _refusal(
            f"Several methods fit {facts.source}, and give different maps. Say which it is: {options}."
        )
    found = matches[names[0]]
    if echo or "etl" in given:
        return found
    text = (
        f"Nothing in {facts.source} tells spin echoes from gradient echoes. They are taken for spin echoes. "
        f"Say which: --sequence {names[0]}, or {'inversion-recovery' if names == ['ipfse'] else 'spgr'}."
    )
    return found._replace(doubts=(*found.doubts, Doubt(text, "sequence")))


def _as_named(facts: Facts, given: Settings) -> Match:
    name = _method_of(given)
    if name == "image":
        return _image(facts)
    echo = next(echo for echo, methods in _METHODS.items() if name in methods)
    try:
        found = _METHODS[echo][name](facts, given)
    except Conflict as conflict:
        text = f"The timings in {facts.source} do not fit {name}: {conflict}. Check the files and --sequence."
        return Match({}, (Doubt(text, blocking=True),))
    if unmodelled := unmodelled_in(facts):
        text = (
            f"The scan in {facts.source} is {unmodelled}. The model {name} lacks that, so the maps may be "
            "wrong."
        )
    elif (stated := stated_echo(facts)) not in (None, echo):
        text = (
            f"The scan in {facts.source} is a {stated}, but the model is a {echo}. That mistakes T2 and T2* "
            "for each other, and a T1 is wrong. Name the right one (--sequence)."
        )
    else:
        return found
    return found._replace(doubts=(*found.doubts, Doubt(text)))


def _method_of(given: Settings) -> str:
    """Several presets may be one method."""
    kind = model_class(given)
    return next(name for name, (built_in, _) in PRESETS.items() if built_in is kind)


def _image(facts: Facts) -> Match:
    return Match({"sequence": "image"} | ({"tr_ms": tr} if (tr := facts.sets[0].tr_ms) else {}))


def _refusal(text: str) -> Match:
    return Match({}, (Doubt(text, "sequence", blocking=True),))


def _by_name(facts: Facts, kind: type[SignalModel]) -> Settings:
    """For a user's model: each timing that it has a setting for, as one value or as one for each contrast."""
    each = [dataclasses.asdict(one) | {"te_ms": te} for one in facts.sets for te in one.te_ms]
    names = {"ti_ms", "te_ms", "tr_ms", "flip_deg"} & set(setting_names(kind))
    # The angle of a model with an echo spacing is that of its refocusing pulses.
    names -= {"flip_deg"} if hasattr(kind, "esp_ms") else set()
    columns = {name: [one[name] for one in each] for name in sorted(names)}
    return {name: one_or_all(values) for name, values in columns.items() if all(values)}


def shared_settings(facts: Facts, given: Settings) -> Match:
    """What one set of facts tells about all contrasts of the model that `given` names."""
    if "model" in given:
        return Match({})
    if (name := _method_of(given)) not in _BLOCKS:
        stated = facts.setting("tr_ms") | (
            {"flip_deg": facts.refocusing_deg[0]} if facts.refocusing_deg else {}
        )
        return Match(
            {key: value for key, value in stated.items() if key in setting_names(model_class(given))}
        )
    ti, tr = np.ravel((settings_of(preset(name)) | given)["ti_ms"]).tolist(), facts.sets[0].tr_ms
    stated = gradient_echoes.block_timing(facts, max(ti))
    stated |= facts.setting("flip_deg") if name != "mp2rage" and "flip_deg" not in given else {}
    stated |= {"t2_prep_ms": facts.t2_prep_ms} if facts.t2_prep_ms and name == "qalas" else {}
    if not _LONGEST_SPACING_MS < tr <= max(ti):
        return Match(stated)
    if not facts.sets[0].spacing_ms:
        del stated["esp_ms"]
    text = (
        f"TR {tr:g} ms in {facts.source} is not that of a shot, a block or a pulse of this protocol. It is "
        "not used."
    )
    return Match(stated, () if agree(np.diff(ti).tolist(), tr) else (Doubt(text),))
