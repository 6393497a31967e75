"""The readouts of ISMRMRD files whose header states a radial, spiral or other trajectory."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from ...checks import shape_text
from ...errors import InputError
from ...sampling.patterns.ordering import numbered_within
from ...workflows.measured.raw import RawData
from ...workflows.measured.raw_trajectory import Readouts, trajectory_data
from ..arrays import Source, open_array
from ..trajectories import TrajectoryOptions, partitions_of, stored_trajectory
from ..trajectory_units import CYCLES, Space, in_cycles
from . import header
from .file import MrdFile
from .grid import require_one_position_per_slice, slices_in_order


def is_cartesian(file: MrdFile) -> bool:
    return file.header.encoding[0].trajectory.value == "cartesian"


def read_trajectory_scan(
    imaging: Mapping[MrdFile, Bool[np.ndarray, " readouts"]],
    contrast_of: Mapping[MrdFile, Int[np.ndarray, " readouts"]],
    contrasts: int,
    options: TrajectoryOptions,
) -> RawData:
    """With its geometry, but without its noise and protocol. `imaging` marks each file's readouts."""
    first, rows = next(iter(imaging)), {file: np.flatnonzero(chosen) for file, chosen in imaging.items()}
    encoding = first.header.encoding[0]
    heads = np.concatenate([file.heads[own] for file, own in rows.items()])
    spaces = {(header.image_space(file.header.encoding[0]), file.conjugate) for file in rows}
    if len(spaces) > 1 or np.ptp(heads["active_channels"]) or np.ptp(heads["read_dir"], axis=0).max() > 0.01:
        raise InputError(
            f"The readouts of {', '.join(str(file.path) for file in rows)} differ in matrix, orientation, "
            "coil or vendor, so they are not one scan."
        )
    require_one_position_per_slice(first, heads)
    contrast = np.concatenate([contrast_of[file][own] for file, own in rows.items()])
    counter = heads["idx"]["kspace_encode_step_2"].astype(int)
    slice_counters, slice_positions = slices_in_order(heads)
    slice_index = np.argsort(slice_counters)[np.searchsorted(sorted(slice_counters), heads["idx"]["slice"])]

    notes: list[str] = []
    if options.source is None:
        positions = _stored(rows, notes)
    else:
        number = numbered_within(np.unique([contrast, counter, slice_index], axis=1, return_inverse=True)[1])
        positions = _given(first, options.source, heads, contrast, number, contrasts)
    partition = (
        _counted_partitions(first, counter) if np.ptp(counter) else partitions_of(first.path, positions)
    )
    if partition is not None and len(slice_counters) > 1:
        raise InputError(f"{first.path} has several stacks, which cannot be reconstructed. Split it first.")
    layer = slice_index if partition is None else partition

    matrix, fov_mm = header.image_space(encoding)
    voxel_mm = np.divide(fov_mm[:2], np.maximum(matrix[:2], 1))
    space = Space(matrix[:2], voxel_mm if np.all(voxel_mm > 0) else None, header.encoded_matrix(encoding)[0])
    if min(matrix[:2]) < 2:
        raise InputError(
            f"The header of {first.path} states a matrix of {shape_text(matrix)}. Correct its reconSpace."
        )
    unit = options.unit or header.text_parameter(first.header, header.UNIT_PARAMETER)
    positions = in_cycles(
        options.source or first.path, positions[..., :2], space, unit, CYCLES if options.source else None
    )[0]
    shape = (*(options.plane or matrix[:2]), int(layer.max()) + 1)
    raw = trajectory_data(
        first.path,
        Readouts(contrast, layer, positions),
        itertools.chain.from_iterable(batch for file, own in rows.items() for batch in file.batches(own)),
        (contrasts, int(heads["active_channels"][0]), shape),
        is_stack=partition is not None,
    )
    depth_mm = header.field_of_view_mm(encoding)[2] / (1 if partition is None else shape[2])
    sizes_mm = np.array([*np.divide(fov_mm[:2], shape[:2]), depth_mm])
    affine = header.affine(sizes_mm, shape, heads[0], slice_positions if partition is None else None)
    return dataclasses.replace(raw, affine=affine, conjugated=first.conjugate, notes=(*raw.notes, *notes))


def _stored(rows: Mapping[MrdFile, Int[np.ndarray, " n"]], notes: list[str]) -> Float[np.ndarray, "n M _"]:
    """The trajectory in the readouts themselves. What is left out of it is added to `notes`."""
    for file, own in rows.items():
        if (
            file.positions_of is None
            and not np.isin(file.heads["trajectory_dimensions"][own], (2, 3, 4)).all()
        ):
            raise InputError(
                f"{file.path} has a {file.header.encoding[0].trajectory.value} trajectory, but its readouts "
                "do not hold it. Give it with --trajectory, or the Pulseq file that played it with --seq."
            )
    stored = [one for file, own in rows.items() for one in file.trajectories(own)]
    columns = min(3, *(one.shape[1] for one in stored))
    positions = np.full((len(stored), max(map(len, stored)), columns), np.nan)
    for row, one in zip(positions, stored, strict=True):
        row[: len(one)] = one[:, :columns]
    # Gadgetron keeps weights for gridding there. They are never negative, and change along the readout.
    if columns == 3 and np.nanmin(positions[..., 2]) >= 0 and np.any(np.diff(positions[..., 2]) > 0):
        notes.append(
            "The trajectory's third column is taken for a density compensation, which the fit does not need."
        )
        return positions[..., :2]
    return positions


def _given(
    file: MrdFile, source: Source, heads: np.ndarray, contrast: np.ndarray, number: np.ndarray, contrasts: int
) -> Float[np.ndarray, "n M 2"]:
    """From a file of its own, which lists each contrast's readouts in the order of the data."""
    arranged = stored_trajectory(open_array(source), contrasts)
    lengths = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
    if arranged.shape[2] != number.max() + 1 or np.any(lengths != arranged.shape[3]) or len(arranged) > 1:
        raise InputError(
            f"{source} has {arranged.shape[2]} readouts of {arranged.shape[3]} samples, but {file.path} has "
            f"{number.max() + 1} of {lengths.max()} for each contrast and slice or partition. Give the "
            "trajectory of one such."
        )
    if partitions_of(source, arranged.reshape(-1, *arranged.shape[3:])) is not None:
        raise InputError(
            f"{source} holds a stack, but the data count their own partitions. Give one partition."
        )
    return arranged[0, contrast % arranged.shape[1], number, :, :2]


def _counted_partitions(file: MrdFile, counter: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    encoding = file.header.encoding[0]
    size, centre = header.encoded_matrix(encoding)[2], header.stated_centre(encoding, 2)
    partition = counter + size // 2 - centre
    if not np.array_equal(np.unique(partition), np.arange(size)):
        raise InputError(
            f"{file.path} has {len(np.unique(counter))} partitions from {counter.min()} to {counter.max()}, "
            f"and its header states {size} around {centre}. A stack must be fully sampled along its third "
            "axis."
        )
    return partition
