"""npy and npz, mapped from disk and never unpickled."""

import math
import shutil
import tempfile
import weakref
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ..files.stored import MAX_DEFLATE_RATIO, Index, Stored, choose_variable, require_bytes, require_numbers
from ..report import Record


def _header(path: Path, file: IO[bytes], size: int) -> Record:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    require_numbers(path, dtype)
    require_bytes(path, file.tell() + math.prod(shape) * dtype.itemsize, size)
    return {
        "dtype": dtype,
        "shape": shape,
        "order": "F" if fortran else "C",
        "offset": file.tell(),
        "mode": "r",
    }


def open_npy(path: Path) -> Stored:
    with path.open("rb") as file:
        layout = _header(path, file, path.stat().st_size)
    # A new map for each read lets its pages go again.
    return Stored(path, "numpy", layout["shape"], lambda index: np.memmap(path, **layout)[index])


def open_npz(path: Path, variable: str | None) -> Stored:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        info = members[choose_variable(path, variable, list(members))]
        require_bytes(path, info.file_size, MAX_DEFLATE_RATIO * path.stat().st_size)
        with archive.open(info) as member:
            layout = _header(path, member, info.file_size)
    unpacked: list[IO[bytes]] = []

    def fetch(index: Index) -> np.ndarray:
        if not unpacked:
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(fetch, copy.close)
            with zipfile.ZipFile(path) as archive, archive.open(info) as member:
                shutil.copyfileobj(member, copy)
            copy.flush()
            unpacked.append(copy)
        return np.memmap(unpacked[0], **layout)[index]

    return Stored(path, "numpy", layout["shape"], fetch)
