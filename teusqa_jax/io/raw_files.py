"""Raw data in and out.

The ISMRMRD library is loaded on first use, as it is slow to import. The warning filters that its import
sets are undone.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import InputError
from ..pipeline.raw import RawData
from ..scan import Scan
from .arrays import Source, open_array
from .raw_arrays import read_raw_array
from .stored import reading


def is_ismrmrd(source: Source) -> bool:
    return str(source).lower().endswith((".h5", ".hdf5", ".mrd", ".ismrmrd"))


def read_raw(
    source: Source,
    *,
    contrasts: int | None = None,
    axes: str | None = None,
    counters: Sequence[str] | None = None,
) -> RawData:
    """Cartesian raw data from ISMRMRD (.h5, .mrd), or zero-filled k-space from cfl, npy, npz or MATLAB.

    Args:
        contrasts: Q, by which an array's axis order is recognised.
        axes: An array's axes, such as "qcxyz": q contrast, c coil, x readout, y and z phase, s slice.
        counters: The ISMRMRD counters that make up the contrast, slowest first; by default
            ("set", "contrast"). Averages, repetitions and segments that are not named are pooled.
    """
    if not is_ismrmrd(source):
        if counters is not None:
            raise InputError("Counters belong to ISMRMRD files. For an array, name its axes (--axes).")
        return read_raw_array(open_array(source), contrasts, axes)
    if axes is not None:
        raise InputError("An ISMRMRD file has no axes to name. Choose its counters (--counters).")
    with warnings.catch_warnings():
        from .ismrmrd_reader import DEFAULT_COUNTERS, read_ismrmrd

    with reading(Path(source)):
        return read_ismrmrd(Path(source), DEFAULT_COUNTERS if counters is None else counters)


def write_raw(
    path: str | Path,
    scan: Scan,
    *,
    key: PRNGKeyArray | int = 0,
    affine: np.ndarray | None = None,
    overwrite: bool = False,
) -> None:
    """Simulate `scan` with noise and a noise scan, and save it as ISMRMRD.

    Args:
        affine: From (FE, N1, N2) indices to RAS coordinates in mm. By default 1 mm voxels.
    """
    if not is_ismrmrd(path):
        raise InputError(f"An ISMRMRD file's name must end in .h5 or .mrd, but is {path}.")
    with warnings.catch_warnings():
        from .ismrmrd_writer import write_simulated

    write_simulated(Path(path), scan, key, np.eye(4) if affine is None else affine, overwrite)
