"""The grid of a sequence: the Cartesian one of its readouts, or the one that its trajectory spans."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...errors import InputError
from ...workflows.measured.raw import require_slice_size
from .played import Played, Readouts

# In steps of the grid. Files hold gradients to six digits.
_OFF_GRID = 0.05
# In cycles per metre: lines that are nearer are one line, since no field of view is as large as 5 m.
_SAME_LINE = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """All but `axes` are in the order readout, phase 1, phase 2. Only the rows of encoded readouts count.

    Attributes:
        axes: Which of the file's x, y and z those are.
        matrix: With the readout's oversampling.
        fov_mm: Likewise.
        kept_mm: The field of view along the readout without its oversampling.
        lines: (k1, k2) of each readout, with the centre at N // 2.
        centre_sample: Where each readout passes k = 0, counted in the order of time.
        echo_s: When it does.
        is_reversed: Whether it runs towards negative k.
        is_trajectory: Whether it is radial or spiral. The axes are then x, y and z, `lines` count the
            different readouts and the partitions, and nothing is oversampled in `matrix`.
    """

    axes: tuple[int, int, int]
    matrix: tuple[int, int, int]
    fov_mm: tuple[float, float, float]
    kept_mm: float
    lines: Int[np.ndarray, "n 2"]
    centre_sample: Int[np.ndarray, " n"]
    echo_s: Float[np.ndarray, " n"]
    is_reversed: Bool[np.ndarray, " n"]
    is_trajectory: bool = False

    def positions(self, played: Played, readout: int) -> Float[np.ndarray, "samples 2"]:
        """Of a trajectory's samples, in cycles across the field of view."""
        k = played.readouts.first[readout] + played.blocks.course(played.blocks.readouts[readout])
        return k[:, :2] * self.fov_mm[:2] / 1000


def lattice_of(played: Played, stated_matrix: tuple[int, int, int] | None) -> Lattice:
    """Without a stated matrix, it is the smallest that holds all lines."""
    readouts = played.readouts
    if not readouts.is_imaging.any():
        raise InputError(f"{played.path} has no imaging readouts. Give the .seq that was played.")
    encoded = ~readouts.is_noise
    stated_mm = np.resize(1000 * np.ravel(played.definitions.get("FOV", 0.0)), 3)
    if _is_radial(readouts) or _is_curved(played):
        return _of_trajectory(played, stated_mm, stated_matrix)
    along, step = _readout_axis(played, encoded)
    steps = np.where(encoded, readouts.step[:, along], step)
    crossing = -readouts.first[:, along] / steps
    # Along increasing k. With the echo between two samples, the later one is the centre.
    before_echo = np.where(steps < 0, readouts.samples - 1 - crossing, crossing)
    forward_centre = np.ceil(before_echo - 0.25).astype(int)
    if np.any(((forward_centre < 0) | (forward_centre >= readouts.samples))[encoded]):
        raise _not_cartesian(played, "a readout does not pass the centre of its line")
    reach = int(np.maximum(forward_centre, readouts.samples - forward_centre)[encoded].max())

    others = sorted({0, 1, 2} - {along}, key=lambda axis: np.ptp(readouts.first[encoded, axis]) < _SAME_LINE)
    others = [1, 2] if stated_matrix else others
    matrix, fov_mm, lines = [2 * reach], [1000 / step], []
    for place, axis in enumerate(others, 1):
        index, length_mm = _indices(played, readouts.first[:, axis] * encoded, encoded, stated_mm[axis])
        low, high = index[encoded].min(), index[encoded].max()
        # Lines that run down from +N/2 lack −N/2, which on a grid of N is the same line.
        needed = 2 * high if high == 1 - low else max(-2 * low, 2 * high + 1)
        matrix.append(max(int(needed), stated_matrix[place] if stated_matrix else 1))
        fov_mm.append(length_mm)
        lines.append((index + matrix[-1] // 2) % matrix[-1])
    require_slice_size(1, 1, tuple(matrix), tuple(matrix[1:]))
    return Lattice(
        axes=(along, others[0], others[1]),
        matrix=(matrix[0], matrix[1], matrix[2]),
        fov_mm=(fov_mm[0], fov_mm[1], fov_mm[2]),
        kept_mm=stated_mm[along] if 0 < stated_mm[along] < fov_mm[0] else fov_mm[0],
        lines=np.column_stack(lines),
        centre_sample=np.where(steps < 0, readouts.samples - 1 - forward_centre, forward_centre) * encoded,
        echo_s=readouts.time_s + crossing * readouts.dwell_s,
        is_reversed=steps < 0,
    )


def _is_radial(readouts: Readouts) -> bool:
    """Whether its readouts run in several directions in the plane of x and y, and all through the centre."""
    first, step = (
        values[readouts.is_imaging] @ np.array([1, 1j, 0]) for values in (readouts.first, readouts.step)
    )
    if not step.all():
        return False
    crosses = np.abs((first / step).imag) < 1
    return bool(crosses.all() and np.abs((step * step[0].conj()).imag).max() > 0.01 * np.abs(step[0]) ** 2)


def _is_curved(played: Played) -> bool:
    """Whether its first readout leaves a straight line by more than a line of any field of view."""
    course = played.blocks.course(played.blocks.readouts[np.argmax(played.readouts.is_imaging)])
    return len(course) > 2 and np.linalg.svd(course, compute_uv=False)[1] > np.sqrt(len(course))


def _of_trajectory(
    played: Played, stated_mm: Float[np.ndarray, " 3"], stated_matrix: tuple[int, int, int] | None
) -> Lattice:
    readouts, imaging, blocks = played.readouts, played.readouts.is_imaging, played.blocks
    if not np.all(stated_mm[:2] > 0):
        raise InputError(
            f"{played.path} is radial or spiral, but states no FOV. Add that to its definitions."
        )
    ends = np.column_stack([readouts.first[:, :2], readouts.step[:, :2] * readouts.samples[:, None]])
    alike = np.column_stack([np.round(ends / _SAME_LINE), readouts.samples]) * imaging[:, None]
    _, examples, kind = np.unique(alike, axis=0, return_index=True, return_inverse=True)
    crossing, reach = np.zeros(len(examples)), 0.0
    for index in np.flatnonzero(imaging[examples]).tolist():
        course = blocks.course(blocks.readouts[examples[index]])
        k = (readouts.first[examples[index]] + course) @ np.array([1, 1j, 0])
        if np.ptp(course[:, 2]) > _SAME_LINE or np.abs(k).min() > 1500 / stated_mm[:2].min():
            raise _not_cartesian(
                played, "a readout leaves the plane of x and y, or misses the centre of k-space"
            )
        crossing[index], reach = _nearest_to_the_centre(k), max(reach, np.abs(k).max())
    plane = (
        stated_matrix[:2]
        if stated_matrix
        else [2 * int(np.ceil(reach * size / 1000 - _OFF_GRID)) for size in stated_mm[:2]]
    )
    partition, depth_mm = _indices(played, readouts.first[:, 2] * imaging, imaging, stated_mm[2])
    depth = int(max(-2 * partition[imaging].min(), 2 * partition[imaging].max() + 1))
    return Lattice(
        axes=(0, 1, 2),
        matrix=(plane[0], plane[1], depth),
        fov_mm=(stated_mm[0], stated_mm[1], depth_mm),
        kept_mm=stated_mm[0],
        lines=np.column_stack([kind, partition + depth // 2]),
        centre_sample=np.round(crossing[kind]).astype(int),
        echo_s=readouts.time_s + crossing[kind] * readouts.dwell_s,
        is_reversed=np.zeros(len(kind), bool),
        is_trajectory=True,
    )


def _nearest_to_the_centre(k: Complex[np.ndarray, " samples"]) -> float:
    """In samples, also between two."""
    nearest = int(np.argmin(np.abs(k)))
    step = np.gradient(k)[nearest] if len(k) > 1 else 0
    return nearest - float(np.clip((k[nearest] / step).real, -0.5, 0.5)) if step else nearest


def _readout_axis(played: Played, encoded: np.ndarray) -> tuple[int, float]:
    """Its index, and the step in k from sample to sample."""
    readouts = played.readouts
    sizes = np.abs(readouts.step[encoded])
    along = int(np.argmax(sizes.sum(0)))
    step = float(np.median(sizes[:, along]))
    drift = np.abs(sizes - step * np.eye(3)[along]).max(1) * readouts.samples[encoded]
    if not step or drift.max() > _OFF_GRID * step:
        raise _not_cartesian(played, "its readouts do not all run along one axis at one speed")
    if readouts.bend[encoded].max() > _OFF_GRID * step:
        raise _not_cartesian(played, "it samples while the gradient changes")
    return along, step


def _indices(
    played: Played, k: Float[np.ndarray, " n"], encoded: np.ndarray, stated_mm: float
) -> tuple[Int[np.ndarray, " n"], float]:
    """Each readout's line, counted from the centre, and the field of view along this axis."""
    values = np.sort(k[encoded])
    gaps = np.diff(values)[np.diff(values) > _SAME_LINE]
    if not gaps.size:
        return np.zeros(len(k), int), stated_mm
    # The stated field of view comes first, since in an undersampled scan no two lines need be neighbours.
    span = values[-1] - values[0]
    for step in (1000 / stated_mm if stated_mm > 0 else np.inf, span / round(span / gaps.min())):
        counted = (k - values[0]) / step
        if step < 1.01 * gaps.min() and np.abs(counted - np.round(counted))[encoded].max() < _OFF_GRID:
            # Where the centre lies between two lines, the later one stands for it, which only adds a phase.
            return np.round(counted).astype(int) + int(np.floor(values[0] / step + 0.25)), 1000 / step
    raise _not_cartesian(played, "its lines are not evenly spaced")


def _not_cartesian(played: Played, reason: str) -> InputError:
    return InputError(
        f"{played.path} is not Cartesian, radial or spiral: {reason}. For any other scan, give --trajectory "
        "in place of --seq."
    )
