"""The two long tables of a Pulseq file: its blocks, and their extensions, such as labels and rotations.

PyPulseq decodes the events. It would take a tenth of a millisecond for every block, and stops at extensions
that it does not know. So it gets a file without extensions, and with each event in as few blocks as possible.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError

# The columns of the table of blocks, after the block's number. The first is its duration.
RF, GRADIENTS, ADC, EXTENSION = 1, (2, 3, 4), 5, 6
_WAITS = {"TRIGGERS", "DELAYS"}
_KNOWN = {"LABELSET", "LABELINC", "ROTATIONS", *_WAITS}
_INPUT_TRIGGER = "2"
_HEADING = re.compile(r"^(\[[A-Z]+\]|extension \S+ \d+)$", re.MULTILINE)


class LabelChange(NamedTuple):
    """In a block, all labels are set before any is raised."""

    is_increment: bool
    label: str
    value: int


class Tables(NamedTuple):
    """What is not left to PyPulseq.

    Attributes:
        ids: Of each block's events, or 0. From version 1.4 on, the first column is its duration.
        label_changes: By the id of a block's extensions.
        rotations: Likewise, the matrices that turn its gradients.
        triggered: The ids of the extensions with which a block waits for a heartbeat or another signal.
        may_wait: Whether triggers or delays that the operator sets can make the scan differ from its blocks.
        for_pypulseq: The shortened file. Its blocks are numbered by their rows here, from 1.
    """

    version: tuple[int, int]
    ids: Int[np.ndarray, "blocks 7"]
    label_changes: dict[int, list[LabelChange]]
    rotations: dict[int, Float[np.ndarray, "3 3"]]
    triggered: frozenset[int]
    may_wait: bool
    for_pypulseq: str

    def setting(self, label: str) -> list[int]:
        """The ids of the extensions that change this label."""
        return [id_ for id_, some in self.label_changes.items() if any(one.label == label for one in some)]


def read_tables(text: str, path: Path) -> Tables:
    """Of a file's text. It raises ValueError or a LookupError if that is damaged."""
    lines = (" ".join(line.split()) for line in text.split("\n"))
    _, *parts = _HEADING.split("\n".join(lines))
    bodies = dict(zip(parts[::2], parts[1::2], strict=True))
    sections = {name: _rows(body) for name, body in bodies.items()}
    stated = dict(row.split()[:2] for row in sections["[VERSION]"])
    version = int(stated["major"]), int(stated["minor"])
    if not sections["[BLOCKS]"]:
        raise InputError(f"{path} has no blocks. Give the .seq that was played.")
    table = np.loadtxt(sections["[BLOCKS]"], int, ndmin=2)[:, 1:]
    ids = np.pad(table, ((0, 0), (0, EXTENSION + 1 - table.shape[1])))
    # By its number in this file, each extension's name and rows.
    kinds = {
        int(heading.split()[2]): (heading.split()[1], {int(row.split()[0]): row.split()[1:] for row in rows})
        for heading, rows in sections.items()
        if heading.startswith("extension")
    }
    if unknown := sorted({name for name, rows in kinds.values() if rows} - _KNOWN):
        raise InputError(
            f"{path} uses the Pulseq extension {', '.join(unknown)}, which is not supported. Write the "
            "sequence without it."
        )
    chain = {id_: rest for id_, *rest in (map(int, row.split()) for row in sections.get("[EXTENSIONS]", []))}
    # In a file of version 1.4, PyPulseq keeps the links to soft delays, and leaves out their table.
    has_lost_delays = version < (1, 5) and any(kind not in kinds for kind, _, _ in chain.values())
    changes, rotations, triggered = _followed(np.unique(ids[:, EXTENSION]), chain, kinds, has_lost_delays)

    kept = np.arange(len(ids))
    # In older files, a block's duration or the start of a shaped gradient follows from the blocks around it.
    # One with a delay starts at zero.
    are_delayed = all(float(row.split()[-1]) for row in sections.get("[GRADIENTS]", []))
    if version >= (1, 5) or (version == (1, 4) and are_delayed):
        kept = np.unique(np.concatenate([np.unique(column, True)[1] for column in ids.T[RF:EXTENSION]]))
    plain = np.column_stack(
        [kept + 1, (ids * (np.arange(ids.shape[1]) != EXTENSION))[kept, : table.shape[1]]]
    )
    bodies["[BLOCKS]"] = "".join("\n" + " ".join(map(str, row)) for row in plain.tolist()) + "\n\n"
    short = "".join(
        name + body for name, body in bodies.items() if not name.lower().strip("[").startswith("extension")
    )
    may_wait = has_lost_delays or any(name in _WAITS and rows for name, rows in kinds.values())
    return Tables(version, ids, changes, rotations, triggered, may_wait, short + "\n")


def _rows(body: str) -> list[str]:
    return [line for line in body.split("\n") if line and not line.startswith("#")]


def _followed(
    firsts: Int[np.ndarray, " n"],
    chain: dict[int, list[int]],
    kinds: dict[int, tuple[str, dict[int, list[str]]]],
    skips_unknown: bool,
) -> tuple[dict[int, list[LabelChange]], dict[int, Float[np.ndarray, "3 3"]], frozenset[int]]:
    """Each block names the first link of a chain of extensions."""
    changes: dict[int, list[LabelChange]] = {}
    rotations, triggered = {}, set()
    for first in filter(None, firsts.tolist()):
        link, seen = first, set()
        while link:
            if link in seen:
                raise ValueError("A chain of extensions has no end")
            seen.add(link)
            kind, reference, link = chain[link]
            if skips_unknown and kind not in kinds:
                continue
            name, row = kinds[kind][0], kinds[kind][1][reference]
            if name.startswith("LABEL"):
                changes.setdefault(first, []).append(LabelChange(name == "LABELINC", row[1], int(row[0])))
            elif name == "ROTATIONS":
                from scipy.spatial.transform import Rotation  # It is slow to import, and seldom needed.

                real, *imaginary = map(float, row)
                rotations[first] = Rotation.from_quat([*imaginary, real]).as_matrix()
            elif name == "TRIGGERS" and row[0] == _INPUT_TRIGGER:
                triggered.add(first)
    ordered = {first: sorted(some, key=lambda one: one.is_increment) for first, some in changes.items()}
    return ordered, rotations, frozenset(triggered)
