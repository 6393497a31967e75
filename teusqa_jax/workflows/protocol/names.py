"""What the names of sequences tell, and what the timings do where those are silent."""

import re

from .facts import Echo, Facts

# Vendors' and BIDS's names. Siemens starts a sequence's name with its kind, as in fl3d1 and tse2d1.
_ECHOES = {
    Echo.SPIN: r"\b(se|mese|rare|cpmg)\b|[tf]se|\bse_?(mc|\dd)|spin.?echo|grase",
    Echo.GRADIENT: r"flash|\b(gr|vfa|mpm|mts)\b|gre|gradient|fisp|spgr|[ft]fe|tfl|rage|\bfl\dd",
}
# The methods that their timings alone do not tell. These count in free text too.
_METHODS = {
    "qalas": "qalas",
    "mp2rage": "mp2rage",
    "look-locker": r"look.?locker",
    "mrf": r"\bmrf\b",
    "grase": r"\bgrase\b",
}
_UNMODELLED = {
    r"molli|sasha": "MOLLI or SASHA, which read balanced echoes after several preparations",
    r"ssfp|\btfi\d|trufi|fiesta|\bb-?[ft]fe|\bdess": "a steady state whose transverse signal is not spoiled",
    r"\b[rt]b1[a-z]+\b": "a B1 mapping method",
}
# A spin echo is excited by 90°, and has no TR below this. No gradient echo for mapping is later than that.
_SMALL_FLIP_DEG, _SHORT_TR_MS, _LATE_ECHO_MS = 60, 100, 100


def method_named_in(names: str, description: str = "") -> str | None:
    """The preset that these texts name, if its timings would not show it."""
    text = f"{names} {description}".replace("_", " ")
    return next((name for name, pattern in _METHODS.items() if re.search(pattern, text, re.I)), None)


def unmodelled_in(facts: Facts) -> str:
    """What the scan has that no built-in model does, or nothing."""
    first, *_ = _UNMODELLED
    named = (
        text
        for pattern, text in _UNMODELLED.items()
        if re.search(pattern, facts.names + f" {facts.description}" * (pattern == first), re.I)
    )
    return facts.unmodelled or next(named, "")


def stated_echo(facts: Facts) -> Echo | None:
    named = (echo for echo, pattern in _ECHOES.items() if re.search(pattern, facts.names, re.I))
    return facts.echo or next(named, None)


def echo_of(facts: Facts) -> Echo | None:
    """As it is stated, or as only one kind has such angles and timings. None if both could."""
    if stated := stated_echo(facts):
        return stated
    flips, is_single = set(filter(None, facts.column("flip_deg"))), facts.contrasts == len(facts.sets)
    is_quick = any(0 < tr < _SHORT_TR_MS for tr in facts.column("tr_ms"))
    if facts.refocusing_deg:
        return Echo.SPIN
    if is_quick or facts.lines > 1 or len(flips) > 1 or 0 < max(flips, default=0) < _SMALL_FLIP_DEG:
        return Echo.GRADIENT
    is_late = max(max(one.te_ms) for one in facts.sets) > _LATE_ECHO_MS
    return Echo.SPIN if flips == {90} or is_late or (is_single and facts.train_length > 1) else None
