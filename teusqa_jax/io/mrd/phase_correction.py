"""The phase between odd and even echoes, measured by a scan's phase-correction lines.

Gradient delays and eddy currents give every other echo a phase that is linear along the readout in image
space. Phase-correction lines are echoes without phase encoding, so they differ by that phase alone, and by
what off-resonance adds over time. An echo is compared with the mean of the one before it and the one after
it, in which off-resonance cancels.
"""

import dataclasses

import ismrmrd
import numpy as np
from jaxtyping import Bool, Complex, Float

from .file import Heads, MrdFile, has_flag
from .grid import Grid
from .readout import extents, to_image_space

# The counters that the echoes of one train share.
_TRAIN_COUNTERS = ("slice", "set", "phase", "repetition", "average")


@dataclasses.dataclass(frozen=True, eq=False)
class PhaseCorrection:
    """The phase of the odd echoes, as offset + slope·x in radians, for each readout of a file.

    x counts voxels along the readout. Both are zero for the readouts that need no correction.
    """

    offset: Float[np.ndarray, " readouts"]
    slope: Float[np.ndarray, " readouts"]

    def apply(self, lines: Complex[np.ndarray, "FE n C"], rows: np.ndarray) -> Complex[np.ndarray, "FE n C"]:
        """The readouts numbered `rows`, in image space, with that phase taken out."""
        phase = self.offset[rows] + self.slope[rows] * np.arange(len(lines))[:, None]
        return lines * np.exp(-1j * phase).astype(lines.dtype)[:, :, None]


def measure_phase(file: MrdFile, grid: Grid) -> PhaseCorrection | None:
    """The correction that the file's phase-correction lines give, slice by slice, or None without any."""
    heads = file.heads
    usable = has_flag(heads, ismrmrd.ACQ_IS_PHASECORR_DATA) & (heads["active_channels"] == grid.channels)
    usable &= (
        heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"] <= grid.samples
    )
    is_odd = _odd_echoes(heads, usable)
    if is_odd[usable].all() or not is_odd[usable].any():
        return None
    rows = np.flatnonzero(usable)
    profiles = to_image_space(file.readouts(rows), extents(file, usable, grid.samples)[rows, 0], grid)
    offset, slope = np.zeros((2, len(heads)))
    slices = heads["idx"]["slice"]
    by_slice = {
        counter: _odd_against_even(profiles[:, here], heads[rows[here]], is_odd[rows[here]])
        for counter in np.unique(slices[rows]).tolist()
        for here in [slices[rows] == counter]
    }
    for counter in np.unique(slices).tolist():
        # A slice without such lines takes the others' mean.
        products = by_slice.get(counter, sum(by_slice.values()))
        corrected = is_odd & (slices == counter)
        offset[corrected], slope[corrected] = linear_phase(np.nan_to_num(products))
    return PhaseCorrection(offset, slope)


def _odd_echoes(heads: Heads, navigators: np.ndarray) -> Bool[np.ndarray, " readouts"]:
    """The reversed readouts of a bipolar train; in a train that keeps its direction, every other echo."""
    is_reversed = has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
    if is_reversed[navigators].any():
        return is_reversed
    for name in ("contrast", "segment"):
        if len(np.unique(heads["idx"][name][navigators])) > 1:
            return heads["idx"][name] % 2 == 1
    return is_reversed


def _odd_against_even(
    profiles: Complex[np.ndarray, "FE n C"], heads: Heads, is_odd: np.ndarray
) -> Complex[np.ndarray, " FE"]:
    """Σ odd·conj(even) over channels and echoes, which weighs each voxel by its signal."""
    trains = np.column_stack([heads["idx"][name] for name in _TRAIN_COUNTERS])
    neighbours = {
        echo: [
            other
            for other in (echo - 1, echo + 1)
            if 0 <= other < len(heads) and not is_odd[other] and np.array_equal(trains[other], trains[echo])
        ]
        for echo in np.flatnonzero(is_odd).tolist()
    }
    most = max(map(len, neighbours.values()), default=0)
    if not most:
        # The two directions were measured in separate shots.
        return np.sum(profiles[:, is_odd].sum(1) * profiles[:, ~is_odd].sum(1).conj(), -1)
    products = np.zeros(len(profiles), complex)
    for echo, others in neighbours.items():
        if len(others) == most:
            # Each at the other's strength in every voxel, so that decay does not favour the earlier one.
            strengths = np.linalg.norm(profiles[:, others[::-1]], axis=-1, keepdims=True)
            even = np.sum(profiles[:, others] * strengths, 1) / np.maximum(strengths.sum(1), 1e-30)
            products += np.sum(profiles[:, echo] * even.conj(), -1)
    return products


def linear_phase(products: Complex[np.ndarray, " FE"]) -> tuple[float, float]:
    """The offset and slope of the phase, without unwrapping it (Ahn and Cho, IEEE TMI 1987)."""
    slope = float(np.angle(np.sum(products[1:] * products[:-1].conj())))
    return float(np.angle(np.sum(products * np.exp(-1j * slope * np.arange(len(products)))))), slope
