"""Samples that lie anywhere in the plane of k-space."""

import copy
import math

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, Real

from ..checks import is_traced, namespace, require_count, require_finite, require_positive, shape_text
from ..errors import InputError
from .reach import beyond_the_samples

MAX_SAMPLES = 2**26
# Of all contrasts' convolution kernels, which are four times the plane.
_MAX_KERNEL_VALUES = 2**30
# In lines. Writers differ by up to one in where they put the edge of k-space.
EDGE_MARGIN = 1.01
# As a share of the way to that edge.
_SHORT_REACH = 0.5
MAX_PARTITIONS = 2**12


def require_trajectory_size(samples: tuple[int, ...], plane: tuple[int, ...]) -> None:
    """`samples` is (Q, L, M)."""
    if math.prod(samples) > MAX_SAMPLES or 4 * samples[0] * math.prod(plane) > _MAX_KERNEL_VALUES:
        raise InputError(
            f"A trajectory of {shape_text(samples)} samples on a {shape_text(plane)} matrix is past the "
            f"limits ({MAX_SAMPLES} samples, and {_MAX_KERNEL_VALUES // 4} for contrasts × voxels). Use "
            "fewer readouts or contrasts, or a smaller matrix."
        )


class Trajectory(eqx.Module):
    """Non-Cartesian sampling of the plane (N1, N2). It goes wherever a mask does.

    Each of the Q contrasts has L readouts, such as spokes, of M samples. Its k-space is then shaped
    ([FE,] Q, C, L, M). A volume's first axis is fully sampled, which makes a stack of stars or of spirals.
    Results are differentiable in `positions` and `weights`.

    Args:
        positions: (Q, L, M, 2), along N1 and N2, in cycles across the field of view. They run from −N/2 to
            N/2, and whole numbers are the lines of a mask. This is BART's unit.
        plane: The matrix (N1, N2).
        weights: (Q, L, M), or anything that broadcasts to it; by default 1. A sample's noise is σ/√weight,
            and 0 marks one that is not taken. A `Scan` rescales each readout's weights to its dwell time.
        zero_fill: Fill the k-space beyond the outermost samples, such as the corners of a radial scan, with
            zeros. Otherwise it is left to the coils and the prior, at a high cost in noise.
        readout_ms: How long a readout takes. By default as long as that of a Cartesian scan.
        partitions: How often each readout is played: once for each slice of a stack. A `Scan` sets it.

    Attributes:
        filled: Booleans, (N1, N2): the lines that are filled with zeros; or None.

    Raises:
        InputError: If the shapes do not agree, or a sample lies outside the matrix's k-space.
    """

    positions: Float[np.ndarray, "Q L M 2"]
    weights: Float[np.ndarray, "Q L M"]
    filled: Bool[np.ndarray, "N1 N2"] | None
    plane: tuple[int, int] = eqx.field(static=True)
    readout_ms: float | None = eqx.field(static=True)
    partitions: int = eqx.field(static=True)

    def __init__(
        self,
        positions: Real[ArrayLike, "Q L M 2"],
        plane: tuple[int, ...],
        weights: Real[ArrayLike, "#Q #L #M"] = 1.0,
        *,
        zero_fill: bool = True,
        readout_ms: float | None = None,
        partitions: int = 1,
    ) -> None:
        _check_shapes(positions, plane, weights)
        require_count("partitions", partitions, maximum=MAX_PARTITIONS)
        if readout_ms is not None:
            require_positive("readout_ms", readout_ms)
        xp = namespace(positions, weights)
        self.plane, self.partitions = (int(plane[0]), int(plane[1])), int(partitions)
        self.readout_ms = None if readout_ms is None else float(readout_ms)
        self.positions = xp.array(positions, float)
        self.weights = xp.broadcast_to(xp.array(weights, float), self.positions.shape[:-1])
        if not is_traced(self.positions, self.weights):
            _check_values(np.asarray(self.positions), np.asarray(self.weights), self.plane)
        self.filled = beyond_the_samples(self.positions, self.weights, self.plane) if zero_fill else None

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def readouts(self) -> Int[np.ndarray, " Q"]:
        """How many readouts each contrast has in one partition."""
        return (self.weights > 0).any(2).sum(1)

    def rotated(self, angles_deg: Float[ArrayLike, "#Q #L"]) -> "Trajectory":
        """Turn each readout about the centre of k-space, for square voxels. It works under JAX transforms.

        Args:
            angles_deg: (Q, L), from the first axis towards the second.

        Returns:
            The changed copy. The zeros that fill k-space stay where they are.
        """
        xp, plane = namespace(self, angles_deg), np.array(self.plane)
        first, second = xp.moveaxis(self.positions / plane, -1, 0)
        turned = (first + 1j * second) * xp.exp(1j * xp.deg2rad(xp.asarray(angles_deg))[..., None])
        return changed(self, positions=xp.stack([turned.real, turned.imag], -1) * plane)

    def __repr__(self) -> str:
        contrasts, readouts, samples = self.weights.shape
        stack = f", in {self.partitions} partitions" * (self.partitions > 1)
        return (
            f"Trajectory({contrasts} contrasts × {readouts} readouts × {samples} samples{stack}, "
            f"on {shape_text(self.plane)})"
        )


def changed(trajectory: Trajectory, **fields: object) -> Trajectory:
    """A copy with other values of some fields, which are not checked."""
    result = copy.copy(trajectory)
    vars(result).update(fields)
    return result


def positions_with_gaps(trajectory: Trajectory) -> Float[np.ndarray, "Q L M 2"]:
    """NaN where a sample is not taken, as files and figures have them."""
    return np.where(np.asarray(trajectory.weights)[..., None] > 0, trajectory.positions, np.nan)


def is_beyond_the_edge(
    positions: Float[np.ndarray, "*samples 2"], plane: tuple[int, ...]
) -> Bool[np.ndarray, " *samples"]:
    """Which positions lie outside the matrix's k-space. NaN does not."""
    return np.any(np.abs(positions) > np.divide(plane, 2) + EDGE_MARGIN, -1)


def reach_advice(positions: Float[np.ndarray, "... 2"], plane: tuple[int, ...]) -> str:
    """What to check when the positions do not end at the edge of k-space. NaN is no sample."""
    reach, half = np.nanmax(np.abs(positions.reshape(-1, 2)), 0), np.divide(plane, 2)
    is_swapped = half[0] != half[1] and np.all(np.abs(reach[::-1] - half) <= EDGE_MARGIN)
    return (
        f"In cycles across the field of view it reaches ±{reach[0]:.4g} and ±{reach[1]:.4g}, and a "
        f"{shape_text(plane)} matrix ends at ±{half[0]:g} and ±{half[1]:g}. "
    ) + (
        "Its two axes seem to be swapped: exchange them, or those of the matrix."
        if is_swapped
        else "Check its unit (--trajectory-unit), and the matrix (--matrix)."
    )


def short_reach_notes(positions: Float[np.ndarray, "... 2"], plane: tuple[int, ...]) -> list[str]:
    """A warning if the positions end far inside k-space, as those in another unit do."""
    if np.nanmax(np.abs(positions) / np.divide(plane, 2)) >= _SHORT_REACH:
        return []
    return [f"The trajectory covers only the centre of k-space. {reach_advice(positions, plane)}"]


def _check_shapes(positions: ArrayLike, plane: tuple[int, ...], weights: ArrayLike) -> None:
    shape = np.shape(positions)
    if len(shape) != 4 or shape[-1] != 2 or 0 in shape or np.iscomplexobj(positions):
        raise InputError(
            "A trajectory's positions must be real and shaped (Q, L, M, 2): contrasts, readouts, samples and "
            f"the two axes. These are {shape_text(shape)}. io.read_trajectory reads BART's order."
        )
    if np.shape(plane) != (2,):
        raise InputError(f"A trajectory's plane is (N1, N2), but got {plane!r}.")
    for size in plane:
        require_count("Each size of a trajectory's plane", size, 2)
    require_trajectory_size(shape[:-1], plane)
    sizes = zip(np.shape(weights)[::-1], shape[-2::-1], strict=False)
    if np.ndim(weights) > 3 or np.iscomplexobj(weights) or any(own not in (1, size) for own, size in sizes):
        raise InputError(
            f"The weights are {shape_text(np.shape(weights))}, but must be real and fit the trajectory's "
            f"{shape_text(shape[:-1])} samples."
        )


def _check_values(positions: np.ndarray, weights: np.ndarray, plane: tuple[int, int]) -> None:
    require_finite("The trajectory", positions)
    require_finite("The trajectory's weights", weights)
    if weights.min() < 0 or not weights.any():
        raise InputError("A trajectory's weights must be at least 0, and not all 0.")
    if is_beyond_the_edge(positions[weights > 0], plane).any():
        raise InputError(
            f"The trajectory leaves the matrix's k-space. {reach_advice(positions[weights > 0], plane)}"
        )
