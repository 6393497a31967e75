"""Raw data in and out.

The ISMRMRD library is loaded on first use, as it is slow to import. The warning filters that its import
sets are undone.
"""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from ..errors import InputError
from ..linalg.randomness import Seed
from ..sampling.patterns.sizes import check_size
from ..workflows.measured.raw import RawData
from ..workflows.scan.scan import Scan
from .arrays import Source, open_array, read_array
from .file_order import require_distinct
from .raw_arrays import read_raw_array
from .trajectories import TrajectoryOptions, read_raw_with_trajectory


def is_ismrmrd(source: Source) -> bool:
    return str(source).lower().endswith((".h5", ".hdf5", ".mrd", ".ismrmrd"))


def has_readouts(source: Source) -> bool:
    """Whether the file is ISMRMRD or Siemens raw data, rather than an array."""
    return is_ismrmrd(source) or str(source).lower().endswith(".dat")


def read_raw(
    source: Source | Sequence[Source],
    *,
    contrasts: int | None = None,
    axes: str | None = None,
    counters: Sequence[str] | None = None,
    fourier_sign: int | None = None,
    noise_scan: Source | None = None,
    seq: str | Path | None = None,
    trajectory: Source | None = None,
    trajectory_unit: str | None = None,
    matrix: tuple[int, int] | None = None,
    insist: bool = False,
    simulate: bool | None = None,
    heartbeat_ms: float | None = None,
) -> RawData:
    """Read raw data from ISMRMRD (.h5, .mrd) or Siemens (.dat), or from an array.

    An array is cfl, npy, npz or MATLAB, and holds zero-filled k-space or the samples of a `trajectory`. A
    Siemens file needs the extra `siemens`, and is read as ISMRMRD is.

    Args:
        source: A file. An ISMRMRD scan may also be several, in any order: one for each TI or TE, repeats, a
            reference scan, a noise scan.
        contrasts: Q, if the protocol is known. It tells an array's axis order, and what gaps in the
            counters or files with equal headers mean.
        axes: An array's axes, such as "qcxyz": q contrast, c coil, x readout, y and z phase, s slice.
        counters: The ISMRMRD counters that make up the contrast, slowest first; by default
            ("set", "contrast"). Readouts that differ only in the others are averaged. If their samples
            disagree, that is refused, or only warned of when `counters` are given.
        fourier_sign: The sign s in samples = Σ image·exp(s·2πi·k·x). By default +1 for a Siemens file, and
            else −1. Samples with +1 are conjugated, which also turns the sign of ΔB0.
        noise_scan: An ISMRMRD file whose noise scan is used in place of any in `source`.
        seq: The Pulseq file that played the scan, which needs the extra `pulseq`. The order, the k-space
            positions, the direction of the readouts and the protocol then come from it.
        trajectory: The file with the positions of a non-Cartesian scan, as for `read_trajectory`. An array of
            samples is then BART's (1, M, L, C, 1, Q), or (Q, C, L, M). ISMRMRD readouts that hold their own
            need none.
        trajectory_unit: One of those of `read_trajectory`, or "1/m", "1/mm", "rad/m" or "rad/mm" with
            ISMRMRD. By default it is recognised by where the trajectory ends.
        matrix: (N1, N2) of a non-Cartesian scan's maps. By default the header's, or the smallest that holds
            the trajectory.
        insist: Use `seq` even if the data's time stamps, labels or signature say that another played them.
        simulate: Whether the protocol is the simulator's model of `seq`, as in `read_pulseq`, or a built-in
            sequence. By default the former, where no built-in one fits all its pulses and `contrasts` is not
            given.
        heartbeat_ms: As in `read_pulseq`.

    Returns:
        The lines, on disk, with what the headers say of geometry, noise and protocol. Its `warnings` list
        what was doubtful, and `reconstruct_volume` passes them on.

    Raises:
        InputError: If the files cannot be read as one scan, or `seq` did not play them.
    """
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not sources:
        raise InputError("There is no raw file to read. Give at least one.")
    if fourier_sign not in (None, -1, 1):
        raise InputError(f"The Fourier sign must be -1 or +1, but is {fourier_sign!r}.")
    if insist and seq is None:
        raise InputError(
            "--insist overrules the checks of a sequence file. Give that (--seq), or leave it out."
        )
    if seq is None and (simulate or heartbeat_ms is not None):
        raise InputError(
            "Only a sequence file can be simulated, or wait for a heartbeat. Give it with --seq."
        )
    require_distinct(sources)
    if matrix is not None:
        check_size(matrix, 1)
    options = TrajectoryOptions(trajectory, trajectory_unit, matrix and (int(matrix[0]), int(matrix[1])))
    if all(map(has_readouts, sources)):
        if axes is not None:
            raise InputError("A file of readouts has no axes to name. Choose its counters (--counters).")
        with warnings.catch_warnings():
            from .mrd.reader import read_ismrmrd
            from .mrd.with_sequence import SequenceChoice

        noise_path = None if noise_scan is None else Path(noise_scan)
        paths = [Path(name) for name in sources]
        choice = None if seq is None else SequenceChoice(Path(seq), insist, simulate, heartbeat_ms)
        return read_ismrmrd(paths, counters, contrasts, fourier_sign, noise_path, choice, options)
    if seq is not None:
        raise InputError(
            "A sequence file describes readouts, in ISMRMRD or Siemens data. An array needs none."
        )
    if len(sources) > 1:
        raise InputError("Only ISMRMRD files can be read together. Stack the arrays along the contrast axis.")
    if counters is not None:
        raise InputError("Counters belong to ISMRMRD files. For an array, name its axes (--axes).")
    if trajectory is None and any(options):
        raise InputError(
            "--matrix and --trajectory-unit describe a trajectory. Give its file with --trajectory."
        )
    if trajectory is not None and axes is not None:
        raise InputError("The samples of a trajectory have a fixed order, so leave out --axes.")
    if trajectory is None:
        raw = read_raw_array(open_array(sources[0]), contrasts, axes, conjugate=fourier_sign == 1)
    else:
        raw = read_raw_with_trajectory(open_array(sources[0]), options, conjugate=fourier_sign == 1)
    if noise_scan is None:
        return raw
    return dataclasses.replace(raw, noise_covariance=read_covariance(noise_scan, raw.conjugated))


def read_covariance(source: Source, conjugate: bool = False) -> Complex[np.ndarray, "C C"]:
    """E[n·nᴴ] from an array file, or from the noise scan in an ISMRMRD file.

    Args:
        conjugate: Give it for samples that are conjugated.
    """
    if not has_readouts(source):
        covariance = np.atleast_2d(np.squeeze(read_array(source)))
        return covariance.conj() if conjugate else covariance
    with warnings.catch_warnings():
        from .mrd.noise import read_noise_scan

    return read_noise_scan(Path(source), 1 if conjugate else -1)


def write_raw(
    path: str | Path,
    scan: Scan,
    *,
    key: Seed = 0,
    affine: np.ndarray | None = None,
    overwrite: bool = False,
) -> None:
    """Simulate a scan with noise and a noise scan, and save it as ISMRMRD.

    Args:
        path: Ending in .h5 or .mrd.
        scan: What is scanned.
        key: A JAX key or an integer seed, for the noise.
        affine: From (FE, N1, N2) indices to RAS coordinates in mm. By default the scan's voxels if its
            noise follows those, and else 1 mm. The maps of a trajectory or of slices have the axes (N1, N2,
            FE).
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    if not is_ismrmrd(path):
        raise InputError(f"An ISMRMRD file's name must end in .h5 or .mrd, but is {path}.")
    with warnings.catch_warnings():
        from .mrd.writer import write_simulated

    if affine is None:
        affine = np.diag([*scan._sides_mm, 1]) if scan._level.is_physical else np.eye(4)
    write_simulated(Path(path), scan, key, affine, overwrite)
