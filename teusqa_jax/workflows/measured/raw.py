"""Measured lines, kept on disk, from which one slice at a time is filled in."""

import dataclasses
import enum
import hashlib
import math
import tempfile
import weakref

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...checks import shape_text
from ...errors import InputError
from ...models.registry import Settings
from ...sampling.fourier import to_kspace
from ...sampling.patterns.sizes import check_size, sizes_in_affine
from ...sampling.pulse_order import pulses_among
from ...sampling.reach import beyond_the_lines, within_the_rim
from ...sampling.trajectory import Trajectory
from ..protocol.facts import Doubt, Facts
from .noise import outermost

MAX_SLICE_VALUES = 2**29
MAX_READOUT = 2**14


def require_slice_size(contrasts: int, channels: int, shape: tuple[int, ...], plane: tuple[int, ...]) -> None:
    if (
        contrasts * channels * math.prod(plane) > MAX_SLICE_VALUES
        or max(shape) > MAX_READOUT
        or min(shape) < 1
    ):
        raise InputError(
            f"A {shape_text(shape)} matrix with {contrasts} contrasts and {channels} channels is outside "
            f"the limits (1 to {MAX_READOUT} per axis, {MAX_SLICE_VALUES} k-space values per slice). Check "
            "the header."
        )


class LineOrder(enum.Enum):
    """What the order of the stored lines says. `ONE_SIGNAL` marks a simulation that ignored the blocks."""

    UNKNOWN = enum.auto()
    AS_PLAYED = enum.auto()
    ONE_SIGNAL = enum.auto()


class LineStore:
    """Lines after the inverse FFT along the readout, (FE, lines, C), in a temporary file."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape, self._file, self._digest = shape, tempfile.TemporaryFile(), hashlib.sha256()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.truncate(8 * math.prod(shape))
        self._filled = 0

    def append(self, lines: Complex[np.ndarray, "FE n C"]) -> None:
        lines = np.ascontiguousarray(lines, np.complex64)
        self._digest.update(lines.data)
        for row, values in enumerate(lines):
            self._file.seek(8 * self.shape[2] * (row * self.shape[1] + self._filled))
            self._file.write(values.data)
        self._filled += lines.shape[1]

    def row(self, index: int) -> Complex[np.ndarray, "lines C"]:
        self._file.seek(8 * index * math.prod(self.shape[1:]))
        return np.frombuffer(self._file.read(8 * math.prod(self.shape[1:])), np.complex64).reshape(
            self.shape[1:]
        )

    def columns(self, lines: np.ndarray) -> Complex[np.ndarray, "FE n C"]:
        return np.stack([self.row(index)[lines] for index in range(self.shape[0])])

    def digest(self) -> str:
        return self._digest.hexdigest()


@dataclasses.dataclass(frozen=True, eq=False)
class RawData:
    """A measured scan, as `io.read_raw` returns it for `reconstruct_volume`.

    Its lines lie in a temporary file. A 3D scan is solved slice by slice along the readout. A 2D scan is
    solved one acquired slice at a time, with the readout in the plane. The maps of a radial or spiral scan
    are shaped (N1, N2, slice), and its lines are readouts.

    Attributes:
        shape: (readout, N1, N2), where N2 counts the slices of a 2D scan.
        contrasts: Q. Lines that serve only for calibration carry the contrast index Q.
        is_2d: Whether the scan has one phase-encoding axis.
        lines: (contrast, k1, k2 or slice) of each stored line. A line may occur more than once.
        noise_covariance: E[n·nᴴ] from the noise scan, (C, C), at the imaging dwell time; or None.
        affine: From voxel indices to RAS coordinates in mm.
        protocol: The sequence's name and settings, as far as the header gives them.
        measured: The part of the readout's k-space that is not zero-filled, as fractions of it.
        notes: What was doubtful in the files, and how it was read.
        doubts: What is doubtful about `protocol`.
        reference_measured: As `measured`, for the lines that serve only for calibration.
        conjugated: Whether the stored samples were conjugated, to turn their Fourier sign.
    """

    shape: tuple[int, int, int]
    contrasts: int
    is_2d: bool
    lines: Int[np.ndarray, "lines 3"]
    store: LineStore
    noise_covariance: Complex[np.ndarray, "C C"] | None = None
    affine: Float[np.ndarray, "4 4"] = dataclasses.field(default_factory=lambda: np.eye(4))
    protocol: Settings = dataclasses.field(default_factory=dict)
    measured: tuple[float, float] = (0.0, 1.0)
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    reference_measured: tuple[float, float] = (0.0, 1.0)
    conjugated: bool = False
    _facts: Facts | None = None
    _order: LineOrder = LineOrder.UNKNOWN
    # What σ depends on, where the files state it: a whole readout's duration, and a 2D slice's thickness.
    _readout_ms: float | None = None
    _thickness_mm: float | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """All that is doubtful about the data and their protocol."""
        partial = "The readouts are partial. The zeros that fill them blur the maps and lower their noise."
        return (
            *self.notes,
            *(doubt.text for doubt in self.doubts),
            *([partial] if self.measured_share < 0.95 else []),
        )

    @property
    def measured_share(self) -> float:
        """The share of the readout's k-space that is not zero-filled."""
        return self.measured[1] - self.measured[0]

    def measured_samples(self, reference: bool = False) -> Int[np.ndarray, " n"]:
        """Which part of the readout was measured.

        Args:
            reference: Of the calibration-only lines, rather than of the imaging lines.

        Returns:
            The indices along the readout's k-space that are not zero-filled.
        """
        first, stop = np.multiply(self.reference_measured if reference else self.measured, self.shape[0])
        return np.arange(math.ceil(first - 1e-6), math.floor(stop + 1e-6))

    @property
    def _voxel_mm(self) -> list[float]:
        """Without the gaps between slices."""
        *plane, depth = sizes_in_affine(self.affine)
        return [*plane, self._thickness_mm or depth]

    @property
    def channels(self) -> int:
        """C, the number of receive channels."""
        return self.store.shape[2]

    @property
    def slice_axis(self) -> int:
        """The axis of `shape` along which slices are solved."""
        return 2 if self.is_2d else 0

    @property
    def slices(self) -> int:
        """How many slices are solved."""
        return self.shape[self.slice_axis]

    @property
    def axis_names(self) -> tuple[str, str, str]:
        """What the maps' three axes are."""
        return "FE", "N1", "slice" if self.is_2d else "N2"

    @property
    def plane(self) -> tuple[int, int]:
        """The size of one slice."""
        return self.shape[:2] if self.is_2d else self.shape[1:]

    def line_counts(self, index: int = 0) -> Float[np.ndarray, "Q+1 N1 N2"]:
        """How often each line of a slice was read.

        Args:
            index: The slice.

        Returns:
            (Q + 1, N1, N2), with the calibration-only lines last. N2 = 1 in a 2D scan.
        """
        q, k1, k2 = self.lines[self._lines_of(index)].T
        counts = np.zeros((self.contrasts + 1, self.shape[1], 1 if self.is_2d else self.shape[2]))
        np.add.at(counts, (q, k1, 0 if self.is_2d else k2), 1)
        return counts

    def weights(self, index: int) -> Float[np.ndarray, "Q+1 plane1 plane2"]:
        """The weights of a slice's samples.

        Args:
            index: The slice.

        Returns:
            `line_counts` on the slice's plane, (Q + 1, *plane); or (Q + 1, L, M) for a trajectory.
        """
        counts = self.line_counts(index)
        return np.repeat(counts.swapaxes(1, 2), self.shape[0], axis=1) if self.is_2d else counts

    def sampling(self, index: int) -> Float[np.ndarray, "Q plane1 plane2"] | Trajectory:
        """How a slice's contrasts were sampled, as `reconstruct` takes it.

        Args:
            index: The slice.

        Returns:
            The mask, (Q, *plane), or the `Trajectory`.
        """
        return self.weights(index)[:-1]

    def kspace(self, index: int) -> Complex[np.ndarray, "Q+1 C plane1 plane2"]:
        """The k-space of a slice, zero-filled, with repeated lines averaged.

        Args:
            index: The slice.

        Returns:
            (Q + 1, C, *plane), or (Q + 1, C, L, M) for a trajectory, with the calibration-only lines last.
        """
        (positions, samples), weights = self._samples(index), self.weights(index)
        kspace = np.zeros((self.contrasts + 1, self.channels, *weights.shape[1:]), np.complex64)
        np.add.at(kspace.transpose(0, 2, 3, 1), tuple(positions), samples)
        kspace /= np.maximum(weights, 1)[:, None].astype(np.float32)
        return kspace

    def outer_samples(self) -> Complex[np.ndarray, "n C"]:
        """Samples far from the centre along every axis, which hold little but noise.

        Returns:
            (n, C).
        """
        axes = slice(1, 2 if self.is_2d else 3)
        sizes = np.array(self.shape[axes])
        far = outermost(np.linalg.norm((self.lines[:, axes] - sizes // 2) / sizes, axis=1))[:2048]
        inside = self.measured_samples()
        ends = inside[np.argsort(-np.abs(inside - self.shape[0] // 2))][: math.ceil(0.3 * len(inside))]
        return to_kspace(np.nan_to_num(self.store.columns(far)))[ends].reshape(-1, self.channels)

    def _by_pulse(
        self, place: Int[np.ndarray, " lines"]
    ) -> tuple["RawData", Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """With a contrast for each pulse that reads a line; and each one's block and place."""
        lines, is_imaging = self.lines.astype(int), self.lines[:, 0] < self.contrasts
        contrast, places, lines[is_imaging, 0] = pulses_among(lines[is_imaging, 0], place[is_imaging])
        lines[~is_imaging, 0] = len(contrast)
        check_size(self.plane, len(contrast))
        return dataclasses.replace(self, contrasts=len(contrast), lines=lines), contrast, places

    def _beyond_reach(self) -> Bool[np.ndarray, "plane1 plane2"] | None:
        """The part of a slice's k-space that no imaging line of any slice reaches."""
        _, k1, k2 = self.lines[self.lines[:, 0] < self.contrasts].T
        sampled = np.zeros((1, *self.plane), bool)
        sampled[(0, slice(None), k1) if self.is_2d else (0, k1, k2)] = True
        return beyond_the_lines(sampled)

    def _at_the_rim(self, index: int, filled: np.ndarray | None) -> Bool[np.ndarray, "#Q plane1 plane2"]:
        """The samples that coils and edges mix with k-space which the maps do not have."""
        return np.zeros((1, *self.plane), bool) if filled is None else within_the_rim(filled)[None]

    def _lines_of(self, index: int) -> np.ndarray:
        return np.flatnonzero(self.lines[:, 2] == index) if self.is_2d else np.arange(len(self.lines))

    def _samples(self, index: int) -> tuple[Int[np.ndarray, "3 n"], Complex[np.ndarray, "n C"]]:
        """A slice's samples without the zeros, each with its index in `weights`."""
        chosen = self._lines_of(index)
        if not self.is_2d:
            return self.lines.T, self.store.row(index)
        q, k1, _ = self.lines[chosen].T
        positions = np.stack(np.broadcast_arrays(q, np.arange(self.shape[0])[:, None], k1))
        return positions.reshape(3, -1), to_kspace(self.store.columns(chosen)).reshape(-1, self.channels)

    def _radius(self, index: int) -> Float[np.ndarray, "..."]:
        """How far each of a slice's samples is from the centre, where the edge of k-space is at ½."""
        k1, k2 = ((np.arange(size) - size // 2) / size for size in self.plane)
        return np.hypot(k1[:, None], k2)

    def _noise_shares(self) -> Float[np.ndarray, "..."] | float:
        """How much noise each sample of a slice has.

        The zeros that fill a partial echo have none. They lie in a 2D scan's plane, and are spread over all
        slices of a 3D scan.
        """
        return (
            np.isin(np.arange(self.shape[0]), self.measured_samples())[:, None]
            if self.is_2d
            else self.measured_share
        )

    def __repr__(self) -> str:
        return (
            f"RawData({'2D' if self.is_2d else '3D'}, {shape_text(self.shape)}, {self.contrasts} contrasts, "
            f"{self.channels} channels, {len(self.lines)} lines)"
        )
