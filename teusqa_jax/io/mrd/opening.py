"""Open a raw file of either format."""

import contextlib
from pathlib import Path

from .file import MrdFile, open_mrd
from .siemens import read_siemens


def open_raw(
    path: Path, fourier_sign: int | None, has_sequence: bool = False
) -> contextlib.AbstractContextManager[MrdFile]:
    """`has_sequence` is whether a Pulseq file will describe its readouts."""
    if path.suffix.lower() == ".dat":
        return contextlib.nullcontext(read_siemens(path, fourier_sign, has_sequence))
    return open_mrd(path, fourier_sign)
