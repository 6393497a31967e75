"""BART's format: dimensions in a text .hdr, and complex64 values in Fortran order in a .cfl."""

import math
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.atomic import writing
from ..files.stored import Stored, read_text, require_bytes

# BART gives each dimension a fixed meaning: x, y, z, coil, set of coil maps, contrast.
MAPS_DIMENSION = 4
CONTRAST_DIMENSION = 5
SLICE_DIMENSION = 13


def open_cfl(path: Path) -> Stored:
    """`path` is the .cfl file."""
    header = path.with_suffix(".hdr")
    lines = [line.strip() for line in read_text(header).splitlines() if line.strip()]
    marks = [number for number, line in enumerate(lines) if line.lstrip("# \t").lower() == "dimensions"]
    words = lines[marks[0] + 1].split() if marks and marks[0] + 1 < len(lines) else []
    if not words or not all(word.isascii() and word.isdigit() and int(word) > 0 for word in words):
        raise InputError(
            f"{header} needs a line '# Dimensions', and below it positive whole numbers. Export it again."
        )
    shape = tuple(map(int, words))
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    claimed, held = 8 * math.prod(shape), path.stat().st_size
    require_bytes(path, claimed, held)
    if held > claimed:
        raise InputError(
            f"{path} holds {held} bytes, but {header} describes {claimed}. Use the header that belongs to it."
        )
    return Stored(
        path, "cfl", shape, lambda index: np.memmap(path, "<c8", "r", shape=shape, order="F")[index]
    )


def write_cfl(path: Path, array: np.ndarray, overwrite: bool) -> None:
    with writing(path.with_suffix(".hdr"), overwrite) as header, writing(path, overwrite) as values:
        header.write_text(
            "# Dimensions\n" + " ".join(map(str, array.shape + (1,) * (16 - array.ndim))) + "\n"
        )
        array.astype("<c8").T.tofile(values)
