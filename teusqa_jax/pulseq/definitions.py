"""What our own sequence files carry beside their events: the protocol and the matrix."""

import json
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files.atomic import FORMAT_VERSION, require_known_version
from ..models.registry import Settings
from ..report import Record

_PREFIX = "teusqa_"
# The seconds that a file for GE leaves out of each segment, since the interpreter adds them.
SEGMENT_GAP = "SegmentGap"
# The JSON is spread over several definitions, since a scanner's interpreter may cut off a long line.
_LINE_LENGTH = 200


class Carried(NamedTuple):
    """`blocks` and `duration_s` are the file's as it was written, and show whether it was edited since."""

    protocol: Settings
    matrix: tuple[int, int, int]
    blocks: int
    duration_s: float


def as_definitions(carried: Carried) -> dict[str, str]:
    text = json.dumps({"format_version": FORMAT_VERSION} | carried._asdict(), separators=(",", ":"))
    pieces = textwrap.wrap(text, _LINE_LENGTH, break_on_hyphens=False)
    return {f"{_PREFIX}{index:04d}": piece for index, piece in enumerate(pieces)}


def carried_by(path: Path, definitions: Record) -> Carried | None:
    """None for anyone else's file."""
    pieces = [definitions[key] for key in sorted(definitions) if key.startswith(_PREFIX)]
    if not pieces:
        return None
    fields = json.loads("".join(pieces))
    require_known_version(path, fields.pop("format_version", None))
    return Carried(**fields | {"matrix": tuple(np.asarray(fields["matrix"], int).tolist())})
