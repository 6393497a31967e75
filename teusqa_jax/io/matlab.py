"""MATLAB files: v5 to v7 through SciPy, v7.3 through h5py. A struct's field is named `struct.field`."""

import math
import struct
from pathlib import Path

import numpy as np

from ..files.stored import MAX_DEFLATE_RATIO, Index, Stored, choose_variable, require_bytes, require_size

_CLASSES = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def open_mat(path: Path, variable: str | None) -> Stored:
    with path.open("rb") as file:
        start = file.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _open_hdf5(path, variable)
    _check_elements(path, start)
    return _open_classic(path, variable)


def _check_elements(path: Path, start: bytes) -> None:
    """Each top-level element states its length, so a cut shows before anything is allocated."""
    order = {b"IM": "<", b"MI": ">"}.get(start[126:128])
    if order is None:
        raise ValueError("no MATLAB v5 or v7.3 header")
    size, position = path.stat().st_size, 128
    with path.open("rb") as file:
        while position < size:
            require_bytes(path, position + 8, size)
            file.seek(position)
            position += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    require_bytes(path, position, size)


def _open_classic(path: Path, variable: str | None) -> Stored:
    import scipy.io

    top = variable.split(".")[0] if variable else None
    listed = {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind in _CLASSES | {"struct"}}
    top = choose_variable(path, top, list(listed))
    require_bytes(path, math.prod(listed[top]), MAX_DEFLATE_RATIO * path.stat().st_size)
    require_size(path, listed[top])
    arrays: dict[str, np.ndarray] = {}

    def collect(name: str, value: object) -> None:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                collect(f"{name}.{field}", value[field].item())
        elif value.dtype.kind in "biufc":
            arrays[name] = value

    collect(top, scipy.io.loadmat(path, variable_names=[top])[top])
    array = arrays[choose_variable(path, variable if variable and "." in variable else None, list(arrays))]
    return Stored(path, "matlab", array.shape, lambda index: array[index])


def _open_hdf5(path: Path, variable: str | None) -> Stored:
    import h5py

    names = []

    def collect(name: str, node: h5py.HLObject) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or node.external or node.is_virtual:
            return
        kind = np.asarray(node.attrs.get("MATLAB_class", "double"), str).item()
        numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
        if (
            numeric
            and kind in _CLASSES
            and not node.attrs.get("MATLAB_empty")
            and "MATLAB_sparse" not in node.parent.attrs
        ):
            names.append(name.replace("/", "."))

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        inside = [name for name in names if name.startswith(f"{variable}.")]
        name = (
            choose_variable(path, None, inside) if inside else choose_variable(path, variable, names)
        ).replace(".", "/")
        # MATLAB writes column-major, so HDF5 shows the axes reversed.
        shape = file[name].shape[::-1]
        require_bytes(path, file[name].nbytes, MAX_DEFLATE_RATIO * file[name].id.get_storage_size())

    def fetch(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][index[::-1] if isinstance(index, tuple) else index]).T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    return Stored(path, "matlab", shape, fetch)
