"""Trajectories in array files, and non-Cartesian k-space that comes as an array.

BART's trajectories are (3, M, L, 1, 1, Q) and its k-space is (1, M, L, C, 1, Q), with slices or partitions in
dimension 13. Other formats may also have the library's own orders, (Q, L, M, 2) and (Q, C, L, M).
"""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..checks import require_choice, shape_text
from ..errors import InputError
from ..files.atomic import writing
from ..files.stored import Stored
from ..sampling.patterns.ordering import numbered_within
from ..sampling.trajectory import MAX_SAMPLES, Trajectory, positions_with_gaps, require_trajectory_size
from ..workflows.measured.raw import RawData
from ..workflows.measured.raw_trajectory import Readouts, trajectory_data
from .arrays import Source, open_array
from .cfl import CONTRAST_DIMENSION, SLICE_DIMENSION, write_cfl
from .trajectory_units import CYCLES, Space, in_cycles

# Slices, contrasts, readouts, samples, and the coordinates or the channels.
Arranged = Float[np.ndarray, "S Q L M _"]
# If an object fills its slab, the central partition has S times the peak power of the partitions' transform.
_GATHERED = 1.5


class TrajectoryOptions(NamedTuple):
    """What the user states. `io.read_raw` describes them."""

    source: Source | None
    unit: str | None
    plane: tuple[int, int] | None


def read_trajectory(
    source: Source,
    plane: tuple[int, int],
    contrasts: int,
    *,
    unit: str | None = None,
    readout_ms: float | None = None,
) -> Trajectory:
    """Read a trajectory from BART's cfl, or from a NumPy or MATLAB file.

    Args:
        source: It holds BART's (3, M, L, 1, 1, Q), or (Q, L, M, 2) as in `Trajectory`. One without contrasts
            serves for all. NaN marks a sample that is not taken. Of a stack, one partition is read.
        plane: The matrix (N1, N2).
        contrasts: Q.
        unit: "cycles" across the field of view; or "half", "one" or "radians", for an edge of k-space at
            ±0.5, ±1 or ±π. By default cycles, unless the trajectory ends at one of those.
        readout_ms: As in `Trajectory`.

    Returns:
        The trajectory.

    Raises:
        InputError: If the shape or the unit is not clear, or the trajectory does not lie in planes.
    """
    stored = open_array(source)
    arranged = stored_trajectory(stored, contrasts)
    slices, own_contrasts, *layout, _ = arranged.shape
    require_trajectory_size((contrasts, *layout), plane)
    contrast = np.indices(arranged.shape[:3])[1].ravel()
    partition = partitions_of(stored.path, arranged.reshape(-1, *arranged.shape[3:]))
    layer = np.arange(slices).repeat(len(contrast) // slices) if partition is None else partition
    central = layer == (layer.max() + 1) // 2
    number = numbered_within(contrast[central])
    positions = np.full((own_contrasts, number.max() + 1, layout[1], 2), np.nan)
    positions[contrast[central], number] = arranged.reshape(-1, *arranged.shape[3:])[central, :, :2]
    positions = in_cycles(stored.path, positions, Space(plane), unit, CYCLES)[0]
    positions = np.broadcast_to(positions, (contrasts, *positions.shape[1:]))
    return Trajectory(np.nan_to_num(positions), plane, ~np.isnan(positions).any(-1), readout_ms=readout_ms)


def write_trajectory(path: str | Path, trajectory: Trajectory, *, overwrite: bool = False) -> None:
    """Save a trajectory's positions, in cycles across the field of view. A sample that is not taken is NaN.

    Args:
        path: Ending in .cfl for BART's (3, M, L, 1, 1, Q), or in .npy for (Q, L, M, 2).
        trajectory: Of a stack, one partition is saved.
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    path = Path(path)
    require_choice("trajectory format", path.suffix, [".cfl", ".npy"])
    positions = positions_with_gaps(trajectory)
    if path.suffix == ".cfl":
        write_cfl(path, np.expand_dims(np.pad(positions.T, [(0, 1), *[(0, 0)] * 3]), (3, 4)), overwrite)
        return
    with writing(path, overwrite) as partial:
        np.save(partial, positions)


def read_raw_with_trajectory(kspace: Stored, options: TrajectoryOptions, conjugate: bool) -> RawData:
    """The samples in `kspace`, at the positions in the options' file."""
    assert options.source is not None
    own_order = kspace.format != "cfl" and len(kspace.shape) == 4 and kspace.shape[0] > 1
    samples = kspace.read().transpose(0, 2, 3, 1)[None] if own_order else _from_bart(kspace, 3)
    stored = open_array(options.source)
    arranged = stored_trajectory(stored, samples.shape[1])
    if arranged.shape[2:4] != samples.shape[2:4] or len(arranged) not in (1, len(samples)):
        raise InputError(
            f"{stored.path} is {shape_text(stored.shape)}, which does not fit {kspace.path}, "
            f"{shape_text(kspace.shape)}. They need the same samples, readouts and slices."
        )
    arranged = np.broadcast_to(arranged, (*samples.shape[:4], arranged.shape[-1])).reshape(
        -1, *arranged.shape[3:]
    )
    layer, contrast, _ = np.indices(samples.shape[:3]).reshape(3, -1)
    partition = partitions_of(stored.path, arranged)
    if (
        partition is not None
        and len(samples) > 1
        and len(np.unique([partition, layer], axis=1).T) > len(samples)
    ):
        raise InputError(f"{kspace.path} holds several stacks. Split it, and reconstruct each on its own.")
    layer = layer if partition is None else partition
    positions, plane = in_cycles(stored.path, arranged[..., :2], Space(options.plane), options.unit, CYCLES)
    readouts = samples.reshape(-1, *samples.shape[3:])
    # A readout of zeros was not measured, as in a Cartesian array.
    taken = np.flatnonzero(readouts.any((1, 2)))
    if not len(taken):
        raise InputError(f"{kspace.path} holds only zeros. Check that it is the k-space.")
    raw = trajectory_data(
        kspace.path,
        Readouts(contrast[taken], layer[taken], positions[taken]),
        (readouts[row].T.conj() if conjugate else readouts[row].T for row in taken),
        (samples.shape[1], samples.shape[-1], (*plane, int(layer.max()) + 1)),
        is_stack=partition is not None,
    )
    doubts = _partition_like_notes(kspace.path, samples) if partition is None else []
    return dataclasses.replace(raw, conjugated=conjugate, notes=(*raw.notes, *doubts))


def _partition_like_notes(name: object, samples: Arranged) -> list[str]:
    """The signal of partitions gathers in the central one, and that of slices in their transform's centre."""
    strength = np.nan_to_num(samples[len(samples) // 2, 0])
    readout, sample, channel = np.unravel_index(np.abs(strength).argmax(), strength.shape)
    strongest = np.nan_to_num(samples[:, 0, readout, sample, channel])
    own, transformed = (np.abs(values) ** 2 for values in (strongest, np.fft.fft(strongest, norm="ortho")))
    if own[len(own) // 2] <= _GATHERED * transformed.max():
        return []
    return [
        f"Dimension {SLICE_DIMENSION} of {name} is read as {len(own)} slices, but the central one has most "
        "of the signal, as partitions of a stack do. If they are, give each one's position as the "
        "trajectory's third coordinate."
    ]


def stored_trajectory(stored: Stored, contrasts: int) -> Arranged:
    """With two or three coordinates, and with one contrast or all."""
    shape = stored.shape
    if math.prod(shape) > 3 * MAX_SAMPLES:
        raise InputError(f"{stored.path} is past the limit of {MAX_SAMPLES} samples. Split it.")
    is_own = (
        stored.format != "cfl"
        and shape[-1] in (2, 3)
        and (len(shape) == 3 or (len(shape) == 4 and shape[0] in (1, contrasts)))
    )
    if is_own and len(shape) == 3 and shape[0] == 3:
        raise InputError(
            f"The axis order of {stored.path} ({shape_text(shape)}) is ambiguous. Save it as (Q, L, M, 2)."
        )
    if not is_own and shape[0] not in (2, 3):
        raise InputError(
            f"{stored.path} is {shape_text(shape)}, but a trajectory is 3×M×L×1×1×Q as in BART, or Q×L×M×2, "
            f"for Q = {contrasts} contrasts of L readouts with M samples."
        )
    arranged = stored.read().reshape(1, -1, *shape[-3:]) if is_own else _from_bart(stored, 0)
    if np.nan_to_num(arranged.imag).any():
        raise InputError(
            f"{stored.path} has complex values, so it is no trajectory. Check that no files are swapped."
        )
    if arranged.shape[1] not in (1, contrasts):
        raise InputError(
            f"{stored.path} is for {arranged.shape[1]} contrasts, but there are {contrasts}. Check the "
            f"protocol. BART counts contrasts in dimension {CONTRAST_DIMENSION}."
        )
    return arranged.real.astype(float)


def partitions_of(name: object, positions: Float[np.ndarray, "n M _"]) -> Int[np.ndarray, " n"] | None:
    """Each readout's place in a stack, from a third coordinate in any unit; None if that does not vary."""
    if positions.shape[-1] < 3:
        return None
    third = np.nan_to_num(positions[:, 0, 2])
    rounding = 1e-4 * np.nanmax(np.abs(positions))
    if np.any(np.abs(positions[..., 2] - third[:, None]) > rounding):
        raise InputError(
            f"The readouts of {name} leave their plane, as in a 3D radial scan. Only 2D trajectories, and "
            "stacks of them, can be used."
        )
    gaps = np.diff(np.sort(third))
    if not len(gaps := gaps[gaps > rounding]):
        return None
    partition = np.round((third - third.min()) / gaps.mean()).astype(int)
    # BART puts an even number of partitions at ±0.5, ±1.5, …, which only adds a phase.
    centre = math.ceil(-third.min() / gaps.mean() - 0.25)
    if np.ptp(gaps) > 0.02 * gaps.mean() or centre != (len(gaps) + 1) // 2:
        raise InputError(
            f"The partitions of {name} are not evenly spaced around the centre of k-space. A stack must be "
            "fully sampled along its third axis."
        )
    return partition


def _from_bart(stored: Stored, last: int) -> Arranged:
    """`last` is the dimension of the coordinates or the channels. Any one other may count the contrasts."""
    shape = (*stored.shape, *[1] * (SLICE_DIMENSION + 1 - len(stored.shape)))
    others = [
        axis for axis, size in enumerate(shape) if size > 1 and axis not in (1, 2, last, SLICE_DIMENSION)
    ]
    if len(others) > 1 or (others and others[0] < CONTRAST_DIMENSION):
        wanted = "1×M×L×C×1×Q" if last else "3×M×L×1×1×Q"
        raise InputError(
            f"{stored.path} is {shape_text(stored.shape)}, but BART's order is {wanted}, with slices in "
            f"dimension {SLICE_DIMENSION}. Rearrange it, as with bart transpose."
        )
    order = SLICE_DIMENSION, *(others or [CONTRAST_DIMENSION]), 2, 1, last
    return np.moveaxis(stored.read().reshape(shape), order, range(5)).reshape([shape[axis] for axis in order])
