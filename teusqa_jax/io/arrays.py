"""Open an array in any of the supported formats."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.stored import Stored, reading
from .cfl import open_cfl
from .matlab import open_mat
from .nifti import open_nifti
from .numpy_files import open_npy, open_npz

Source = str | Path


def open_array(source: Source) -> Stored:
    named = re.fullmatch(r"(.*\.(?:mat|npz)):([^/\\]+)", str(source), re.IGNORECASE)
    path, variable = (Path(named[1]), named[2]) if named else (Path(source), None)
    path = path.expanduser()
    name = path.name.lower()
    with reading(path):
        if name.endswith((".nii", ".nii.gz")):
            stored = open_nifti(path)
        elif name.endswith(".npy"):
            stored = open_npy(path)
        elif name.endswith(".npz"):
            stored = open_npz(path, variable)
        elif name.endswith(".mat"):
            stored = open_mat(path, variable)
        elif name.endswith((".cfl", ".hdr")):
            stored = open_cfl(path.with_suffix(".cfl"))
        elif Path(f"{path}.cfl").exists():
            stored = open_cfl(Path(f"{path}.cfl"))
        else:
            path.stat()
            if path.is_dir():
                raise InputError(f"{path} is a folder. Name the file in it.")
            raise InputError(
                f"The format of {path} is not known. Use .nii, .nii.gz, .npy, .npz, .mat or .cfl, or for "
                "raw data .h5 or .mrd; pickles are never loaded."
            )
    if min(stored.shape, default=1) < 1:
        raise InputError(f"{path} holds an empty array. Export it again.")
    return stored


def read_array(source: Source) -> np.ndarray:
    """Read the array in a NIfTI, npy, npz, MATLAB or BART cfl file.

    Args:
        source: The file. Name one of several variables as "file.mat:variable", "file.mat:struct.field" or
            "file.npz:variable".

    Returns:
        The array, with its axes as stored.
    """
    return open_array(source).read()
