"""Files whose order nothing states but their names."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError


def require_distinct(sources: Sequence[str | Path]) -> None:
    """Refuse a file that is named twice, as overlapping wildcards do."""
    seen = set()
    for source in sources:
        if (path := Path(source).resolve()) in seen:
            raise InputError(f"{source} is given twice. Name each file once.")
        seen.add(path)


def numbers_in(source: str | Path) -> list[int]:
    """The whole numbers in a path, in their order."""
    return [int(digits) for digits in re.findall("[0-9]+", str(source))]


def natural_key(source: str | Path) -> list[tuple[str, int]]:
    """Sorts e2 before e10."""
    return [(text, int(digits or -1)) for text, digits in re.findall("([^0-9]*)([0-9]*)", str(source))]


def is_shell_sorted(sources: Sequence[str | Path]) -> bool:
    """Whether the names run letter by letter (e1, e10, e2), and so not by their numbers."""
    names = [str(source) for source in sources]
    # Most locales pass over punctuation, and so put e10.nii before e1.nii.
    letters = [re.sub("[^0-9a-z]", "", name.lower()) for name in names]
    by_letter = names == sorted(names) or letters == sorted(letters)
    return by_letter and names != sorted(names, key=natural_key)


def shell_order_note(sources: Sequence[str | Path]) -> list[str]:
    """A warning if the files, which are used in the order given, seem to be in the shell's."""
    if not is_shell_sorted(sources):
        return []
    return [
        f"The files are sorted letter by letter, as a shell does ({shown(sources)}), and are used in that "
        "order. Check that it is the protocol's."
    ]


def shown(sources: Sequence[str | Path]) -> str:
    """The first few names."""
    return ", ".join(Path(source).name for source in sources[:5]) + (" …" if len(sources) > 5 else "")
