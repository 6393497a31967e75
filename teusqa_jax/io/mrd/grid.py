"""The matrix of a scan, and the place of each line on its two phase-encoding axes."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ...workflows.measured.raw import require_slice_size
from . import header
from .file import Heads, MrdFile, is_siemens

# Siemens' converter keeps the scanner's own centre line and partition in these user counters.
_CENTRE_COUNTER = {1: 5, 2: 6}
# The centre of k-space outshines the lines a few steps away by far more than this.
_CLEARLY_STRONGER = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """What all files of one scan share.

    Attributes:
        shape: (readout, N1, N2) of the maps. N2 counts the slices of a 2D scan.
        samples: The length of a whole, oversampled readout.
        slice_counters: Of a 2D scan, each slice's counter, in the order of position. None in 3D.
    """

    shape: tuple[int, int, int]
    samples: int
    channels: int
    slice_counters: tuple[int, ...] | None
    affine: Float[np.ndarray, "4 4"]
    notes: tuple[str, ...]

    @property
    def is_2d(self) -> bool:
        return self.slice_counters is not None

    def matches(self, other: "Grid") -> bool:
        """Whether lines on the two grids can be reconstructed together."""
        layouts = [(grid.shape, grid.samples, grid.channels, grid.slice_counters) for grid in (self, other)]
        return layouts[0] == layouts[1] and np.allclose(self.affine, other.affine, atol=1e-2)


def grid_of(file: MrdFile, imaging: Bool[np.ndarray, " readouts"]) -> Grid:
    """The grid that a file's header and its imaging lines describe."""
    encoding, heads = file.header.encoding[0], file.heads[imaging]
    samples, lines, partitions = header.encoded_matrix(encoding)
    shape = (header.kept_readout(encoding), lines, partitions)
    require_slice_size(1, 1, (samples, *shape), shape[1:])
    notes, counters, positions = [], None, None
    if partitions == 1 or _is_2d_in_spite_of_its_header(file, heads):
        if partitions > 1:
            notes.append(
                f"The header of {file.path} states {partitions} partitions, but all lines lie in one. It is "
                "read as a 2D scan."
            )
        counters, positions = slices_in_order(heads)
        shape = (shape[0], lines, len(counters))
        if len(positions) > 2 and np.ptp(np.diff(positions, axis=0), axis=0).max() > 0.01:
            notes.append("The slices are not evenly spaced, so the maps' geometry is approximate.")
    elif np.ptp(heads["idx"]["slice"]):
        raise InputError(
            f"{file.path} has several 3D slabs, which cannot be reconstructed. Convert or split it first."
        )
    require_one_position_per_slice(file, heads)
    voxel_mm = header.field_of_view_mm(encoding) / (samples, lines, partitions if positions is None else 1)
    affine = header.affine(voxel_mm, shape, heads[0], positions)
    return Grid(shape, samples, int(heads["active_channels"][0]), counters, affine, tuple(notes))


def _is_2d_in_spite_of_its_header(file: MrdFile, heads: Heads) -> bool:
    """Converted Pulseq scans, among others, claim partitions that they never encode."""
    if np.ptp(heads["idx"]["kspace_encode_step_2"]) or header.own_protocol(file.header):
        return False
    return file.header.encoding[0].reconSpace.matrixSize.z == 1 or not np.ptp(heads["idx"]["slice"])


def slices_in_order(heads: Heads) -> tuple[tuple[int, ...], Float[np.ndarray, "slices 3"]]:
    """The slices' counters and positions along the slice normal. Counters run in the order of time."""
    counters, first = np.unique(heads["idx"]["slice"], return_index=True)
    positions = heads["position"][first].astype(float)
    order = np.argsort(positions @ heads["slice_dir"][0], kind="stable")
    return tuple(counters[order].tolist()), positions[order]


def require_one_position_per_slice(file: MrdFile, heads: Heads) -> None:
    # Motion correction moves a slice a little. Half its thickness or more is another slice.
    thickness_mm = header.field_of_view_mm(file.header.encoding[0])[2]
    along_normal = heads["position"] @ heads["slice_dir"][0]
    for counter in np.unique(heads["idx"]["slice"]):
        if np.ptp(along_normal[heads["idx"]["slice"] == counter]) > max(thickness_mm / 2, 0.1):
            raise InputError(
                f"The readouts of {file.path} with slice counter {counter} lie at different positions, and "
                "averaging them would mix slices. Give each slice a counter of its own."
            )


def imaging_positions(
    file: MrdFile, imaging: Bool[np.ndarray, " readouts"], grid: Grid
) -> tuple[Int[np.ndarray, "readouts 2"], list[str]]:
    """(k1, k2 or slice) of every readout, counted as for the imaging lines; and where fields disagree.

    The k-space centre lands on N // 2.
    """
    encoding, columns, notes = file.header.encoding[0], [], []
    for axis in (1, 2):
        counter = file.heads["idx"][f"kspace_encode_step_{axis}"].astype(int)
        if axis == 2 and grid.is_2d and header.encoded_matrix(encoding)[2] > 1:
            continue
        size = 1 if axis == 2 and grid.is_2d else grid.shape[axis]
        centre, note = _centre(file, imaging, axis, size) if size > 1 else (0, None)
        notes += [note] if note else []
        low, high = counter[imaging].min(), counter[imaging].max()
        if not _fits(low, high, centre, size):
            raise InputError(
                f"kspace_encode_step_{axis} of {file.path} runs from {low} to {high}, outside the matrix of "
                f"{size} with centre {centre}. Check the header's encoding limits."
            )
        columns.append(counter + size // 2 - centre)
    return np.column_stack([columns[0], _slice_indices(file, grid) if grid.is_2d else columns[1]]), notes


def reference_positions(
    file: MrdFile, reference: Bool[np.ndarray, " readouts"], grid: Grid, known: np.ndarray | None
) -> Int[np.ndarray, "readouts 2"]:
    """(k1, k2 or slice) of every readout, counted as for the reference lines.

    A separate reference scan is often counted from 0, so its block is moved onto the centre. Coil maps do
    not change when their k-space is shifted.

    Args:
        known: The positions as the same file's imaging lines count them, if it has any.
    """
    counters = file.heads["idx"]
    positions = np.column_stack([counters["kspace_encode_step_1"], counters["kspace_encode_step_2"]])
    positions = positions.astype(int) if known is None else known.copy()
    for column in range(1 if grid.is_2d else 2):
        low, high = positions[reference, column].min(), positions[reference, column].max()
        shift = grid.shape[column + 1] // 2 - (low + high + 1) // 2
        # Scanners centre a block of even size on either side of the middle.
        positions[:, column] += shift if abs(shift) > 1 else 0
    if grid.is_2d:
        positions[:, 1] = _slice_indices(file, grid)
    return positions


def _slice_indices(file: MrdFile, grid: Grid) -> Int[np.ndarray, " readouts"]:
    """-1 for a readout whose slice has no imaging lines."""
    index_of = {counter: index for index, counter in enumerate(grid.slice_counters or ())}
    return np.array([index_of.get(counter, -1) for counter in file.heads["idx"]["slice"].tolist()])


def _fits(low: int, high: int, centre: int, size: int) -> bool:
    return low >= centre - size // 2 and high < centre - size // 2 + size


def _centre(file: MrdFile, imaging: np.ndarray, axis: int, size: int) -> tuple[int, str | None]:
    """The counter value at the k-space centre, and a note if the file contradicts itself about it."""
    counters, power = file.heads["idx"][imaging], file.power[imaging]
    line = counters[f"kspace_encode_step_{axis}"].astype(int)
    stated = header.stated_centre(file.header.encoding[0], axis)

    def power_near(centre: int, reach: int) -> float:
        return float(power[np.abs(line - centre) <= reach].max(initial=0))

    in_readouts = np.unique(counters["user"][:, _CENTRE_COUNTER[axis]]).tolist()
    if len(in_readouts) == 1 and in_readouts[0] not in (0, stated):
        # The samples decide: the centre is where the signal is, provided that the lines then fit.
        centre = max(
            (stated, in_readouts[0]),
            key=lambda value: (_fits(line.min(), line.max(), value, size), power_near(value, 1)),
        )
        if centre != stated or is_siemens(file.header):
            return centre, (
                f"The header of {file.path} puts the k-space centre at kspace_encode_step_{axis} = {stated}, "
                f"and its readouts put it at {in_readouts[0]}. The samples agree with {centre}, which is "
                "used."
            )
    strongest = int(line[np.argmax(power)])
    nearby = power_near(stated, max(2, size // 16))
    if nearby and power.max() > _CLEARLY_STRONGER * nearby:
        return stated, (
            f"The header of {file.path} puts the k-space centre at kspace_encode_step_{axis} = {stated}, but "
            f"the signal peaks at {strongest}. If that is the centre, correct the header's encoding limits."
        )
    return stated, None
