"""A Pulseq file as a scan to score: its model, its sampling and its geometry."""

import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Int

from ...checks import require_choice, require_count, require_positive
from ...errors import InputError, ResultWarning
from ...files.stored import reading
from ...models.per_pulse import BLOCKS, CENTRE, PULSES
from ...runtime.progress import progress
from ...sampling.patterns.ordering import numbered_within
from ...sampling.patterns.sizes import check_size
from ...sampling.scan_time import scan_time
from ...sampling.trajectory import Trajectory, is_beyond_the_edge, require_trajectory_size
from ...workflows.scan.sequence_file import SequenceFile
from ..definitions import carried_by
from .lattice import Lattice, lattice_of
from .played import Played, read_played
from .simulated import Simulated, most_signals_of, simulated


def read_pulseq(
    path: str | Path, *, heartbeat_ms: float | None = None, blocks: str | None = None
) -> SequenceFile:
    """Take a scan's model, sampling and time from anyone's Cartesian, radial or spiral Pulseq file.

    The model simulates the file's own pulses and gradients. It needs the extra `pulseq`.

    Args:
        path: The .seq file.
        heartbeat_ms: For a file with triggers, the time from one beat to the next. By default no trigger
            waits, and a warning says so.
        blocks: With "pulses", the default, each different signal is a contrast. With "centre", all lines of
            a labelled image have the signal of the one that is nearest to the centre of k-space.

    Returns:
        All that the file says of the scan. Print it for a summary.

    Raises:
        InputError: If the file is damaged, or needs what the simulator leaves out.

    Warns:
        ResultWarning: For each entry of the result's `warnings` and `held`.
    """
    require_choice("model of the blocks", blocks or PULSES, BLOCKS)
    with progress("Reading the sequence"):
        played = read_with_heartbeat(Path(path), heartbeat_ms)
        with reading(played.path):
            carried = carried_by(played.path, played.definitions)
        lattice = lattice_of(played, carried and carried.matrix)
        found = simulated(played, lattice, 0 if blocks == CENTRE else most_signals_of(lattice))
    mask: np.ndarray | Trajectory
    sizes, voxel_mm = np.array(lattice.matrix), np.divide(lattice.fov_mm, lattice.matrix)
    voxel_mm[voxel_mm == 0] = voxel_mm.max()
    if lattice.is_trajectory:
        mask, sizes, voxel_mm = _trajectory(played, lattice, found), np.roll(sizes, 1), np.roll(voxel_mm, 1)
    else:
        mask, sizes[0] = _mask(lattice, found), round(lattice.kept_mm / voxel_mm[0])
    notes = [*found.notes, *trigger_notes(played, heartbeat_ms)]
    if blocks and not found.has_blocks:
        notes.append(f"The lines of each image of {path} have one signal, so blocks is not used.")
    if found.slices > 1:
        notes.append(
            f"Of the {found.slices} slices of {path}, the middle one is scored, with the time of all."
        )
    for text in (*notes, *found.held.values()):
        warnings.warn(text, ResultWarning, stacklevel=2)
    return SequenceFile(
        model=found.model,
        mask=mask,
        shape=(int(sizes[0]), int(sizes[1]), int(sizes[2])),
        voxel_mm=(float(voxel_mm[0]), float(voxel_mm[1]), float(voxel_mm[2])),
        scan_time_s=float(scan_time(found.model, mask)),
        duration_s=played.blocks.duration_s,
        held=found.held,
        warnings=tuple(notes),
    )


def read_with_heartbeat(path: Path, heartbeat_ms: float | None) -> Played:
    """`read_played`, which refuses a heartbeat that cannot be used."""
    if heartbeat_ms is not None:
        require_positive("heartbeat_ms", heartbeat_ms)
        require_count("heartbeat_ms, from one beat to the next,", round(heartbeat_ms), 100, 60_000)
    played = read_played(path, heartbeat_ms)
    if heartbeat_ms is not None and not played.blocks.triggered.size:
        raise InputError(f"{path} waits for no trigger. Leave out the heartbeat.")
    return played


def trigger_notes(played: Played, heartbeat_ms: float | None) -> list[str]:
    if heartbeat_ms is not None or not played.blocks.triggered.size:
        return []
    return [
        f"{played.path} waits for triggers, but is simulated without those waits. That changes its signal "
        "and its time. Give the time between two beats with --heartbeat-ms."
    ]


def _mask(lattice: Lattice, found: Simulated) -> np.ndarray:
    check_size(lattice.matrix[1:], found.model.contrasts)
    counts = np.zeros((found.model.contrasts, *lattice.matrix[1:]), np.uint16)
    np.add.at(counts, (found.contrast[found.readouts], *lattice.lines[found.readouts].T), 1)
    return counts.astype(bool if counts.max() == 1 else float)


def _trajectory(played: Played, lattice: Lattice, found: Simulated) -> Trajectory:
    partitions, plane = lattice.matrix[2], lattice.matrix[:2]
    own: Int[np.ndarray, " m"] = found.readouts[lattice.lines[found.readouts, 1] == partitions // 2]
    contrast = found.contrast[own]
    if not np.array_equal(np.bincount(contrast) * partitions, np.bincount(found.contrast[found.readouts])):
        raise InputError(
            f"The partitions of {played.path} do not all have the same readouts of each contrast. A stack "
            "must be fully sampled along its third axis; label its contrasts if they span the partitions."
        )
    number = numbered_within(contrast)
    layout = found.model.contrasts, int(number.max()) + 1, int(played.readouts.samples[own].max())
    require_trajectory_size(layout, plane)
    positions, weights = np.zeros((*layout, 2)), np.zeros(layout)
    kinds = {lattice.lines[one, 0]: one for one in own.tolist()}
    by_kind = {kind: lattice.positions(played, one) for kind, one in kinds.items()}
    for q, line, kind in zip(contrast, number, lattice.lines[own, 0], strict=True):
        samples = by_kind[kind]
        positions[q, line, : len(samples)], weights[q, line, : len(samples)] = samples, 1
    weights *= ~is_beyond_the_edge(positions, plane)
    readout_ms = found.model.longest_readout_ms()
    return Trajectory(
        positions * weights[..., None], plane, weights, readout_ms=readout_ms, partitions=partitions
    )
