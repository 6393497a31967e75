"""The small notations that options use."""

import re
from fractions import Fraction

from ..errors import InputError
from ..inference.smoothing import Smoothness
from ..sampling.patterns.regions import Shares
from ..sampling.patterns.sizes import Acceleration
from ..workflows.prediction.grid import Grid


def sizes(text: str, option: str, counts: tuple[int, ...]) -> tuple[int, ...]:
    """Such as 24x24."""
    parts = re.split("[xX×]", text.strip())
    if len(parts) not in counts or not all(re.fullmatch("[0-9]{1,9}", part) and int(part) for part in parts):
        raise InputError(
            f"{option} takes positive sizes such as {'x'.join(['24'] * counts[0])}, but got {text!r}."
        )
    return tuple(map(int, parts))


def plane(text: str, option: str) -> tuple[int, int]:
    """Exactly two sizes."""
    first, second = sizes(text, option, (2,))
    return first, second


def lengths(text: str, option: str, counts: tuple[int, ...] = (3,)) -> list[float]:
    """Such as 256x192x2.5."""
    parts = re.split("[xX×]", text.strip())
    if len(parts) not in counts or not all(re.fullmatch(r"[0-9]*\.?[0-9]+", part) for part in parts):
        wanted = (
            "one length, or three such as 0.5x0.5x3" if 1 in counts else "three lengths such as 256x192x152"
        )
        raise InputError(f"{option} takes {wanted}, but got {text!r}.")
    return list(map(float, parts))


def acceleration(text: str) -> Acceleration:
    """Such as 8x4, or 32."""
    if re.search("[xX×]", text):
        return plane(text, "--acceleration")
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--acceleration takes R1xR2 or R, such as 8x4 or 32, but got {text!r}.") from None


def grid(text: str | None) -> Grid:
    """Such as 24x24, or full."""
    if text is None:
        return None
    return "full" if text == "full" else plane(text, "--grid, unless it is 'full',")


def smoothness(text: str | None) -> Smoothness:
    """auto, or a weight."""
    if text is None:
        return None
    return (
        "auto"
        if text.strip().lower() == "auto"
        else numbers(text, "--smoothness, unless it is 'auto',", 1)[0]
    )


def numbers(text: str, option: str, count: int | None = None) -> list[float]:
    """Such as 50,400,1100."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if not values or count not in (None, len(values)):
        wanted = "one number" if count == 1 else "numbers with commas between them"
        raise InputError(f"{option} takes {wanted}, but got {text!r}.")
    return values


def indices(text: str, option: str) -> list[int]:
    values = numbers(text, option)
    if not all(value.is_integer() for value in values):
        raise InputError(f"{option} takes whole numbers, counted from 0, but got {text!r}.")
    return [int(value) for value in values]


def assignments(text: str, option: str, example: str) -> dict[str, str]:
    """Such as T1=1,T2=2."""
    pairs = [part.split("=") for part in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{option} takes a list such as {example}, but got {text!r}.")
    return {name.strip(): value.strip() for name, value in pairs}


def by_parameter(text: str, option: str, example: str, names: tuple[str, ...]) -> dict[str, float]:
    """A number for some of the parameters `names`, which may be typed in any case."""
    spelt = {name.lower(): name for name in names}
    return {
        name if name in names else spelt.get(name.lower(), name): numbers(value, option, 1)[0]
        for name, value in assignments(text, option, example).items()
    }


def pairs(texts: list[str] | None, option: str, example: str) -> dict[str, str]:
    """The NAME=VALUE of each use of a repeatable option."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{option} takes NAME=VALUE, such as {example}, but got {text!r}.")
        if name in found:
            raise InputError(f"{option} gives {name} twice. Give it once.")
        found[name] = value
    return found


def names_a_file(text: str) -> bool:
    """Whether a value ends like the name of an array file."""
    return bool(re.search(r"\.(nii|nii\.gz|npy|cfl|hdr|(npz|mat)(:.+)?)$", text, re.IGNORECASE))


def shares(text: str | None, option: str) -> Shares:
    """Such as 0.75, 6/8, or 6/8x7/8 for both phase axes. Nothing means all."""
    try:
        first, *second = (
            float(Fraction(part.strip())) for part in re.split("[xX×]", text or "1", maxsplit=1)
        )
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(
            f"{option} takes a share such as 0.75 or 6/8, or two such as 6/8x7/8, but got {text!r}."
        ) from None
    return (first, second[0]) if second else first
