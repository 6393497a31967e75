"""Where each readout's samples lie along the oversampled readout axis, and their way to image space."""

import ismrmrd
import numpy as np
from jaxtyping import Bool, Complex, Int

from ...errors import InputError
from ...sampling.fourier import to_images
from .file import MrdFile, has_flag
from .grid import Grid

# An echo's strongest sample strays from its centre by about this many samples.
_PEAK_UNCERTAINTY = 2


def extents(
    file: MrdFile, chosen: Bool[np.ndarray, " readouts"], samples: int
) -> Int[np.ndarray, "readouts 2"]:
    """Where each readout starts and stops on an axis of `samples`. Only the `chosen` rows are meaningful.

    For a reversed readout, the specification's `center_sample` indexes the samples as they are stored,
    while other writers count it along increasing k. One file keeps to one convention, found here.
    """
    count, before, after, centre = (
        file.heads[name].astype(int)
        for name in ("number_of_samples", "discard_pre", "discard_post", "center_sample")
    )
    kept = count - before - after
    is_reversed = has_flag(file.heads, ismrmrd.ACQ_IS_REVERSE)

    def placed(forward_centre: np.ndarray) -> np.ndarray:
        start = samples // 2 - forward_centre + np.where(is_reversed, after, before)
        # Some writers leave the centre of a full readout at 0.
        start = np.where((centre == 0) & (kept == samples), 0, start)
        return np.column_stack([start, start + kept])

    def fits(extent: np.ndarray) -> bool:
        return bool(kept[chosen].min() > 0 and extent[chosen].min() >= 0 and extent[chosen].max() <= samples)

    as_stored = placed(np.where(is_reversed, count - 1 - centre, centre))
    along_k = placed(centre)
    candidates = [extent for extent in (as_stored, along_k) if fits(extent)]
    if not candidates:
        raise InputError(
            f"A readout of {file.path} does not fit the encoded matrix of {samples}. Check "
            "number_of_samples, center_sample and the discarded samples."
        )
    backwards, forwards = chosen & is_reversed, chosen & ~is_reversed
    if len(candidates) == 1 or not backwards.any():
        return candidates[0]
    strongest = np.flatnonzero(backwards)[np.argmax(file.power[backwards])]
    stored_centres = np.array([centre[strongest], count[strongest] - 1 - centre[strongest]])
    if np.ptp(stored_centres) > 2 * _PEAK_UNCERTAINTY:
        return candidates[np.argmin(np.abs(stored_centres - file.peak[strongest]))]
    # Too close for the signal to tell: both directions are then meant to cover the same part of k-space.
    return along_k if np.isin(along_k[backwards, 0], along_k[forwards, 0]).all() else as_stored


def shared_part(extents: Int[np.ndarray, "lines 2"], samples: int) -> slice:
    """What all these lines cover, if they differ: contrasts that were blurred differently fit no model."""
    is_alike = np.ptp(extents, axis=0).max() <= _PEAK_UNCERTAINTY
    return slice(0, samples) if is_alike else slice(extents[:, 0].max(), extents[:, 1].min())


def to_image_space(
    readouts: list[Complex[np.ndarray, "C n"]],
    starts: Int[np.ndarray, " lines"],
    grid: Grid,
    kept: slice | None = None,
) -> Complex[np.ndarray, "FE lines C"]:
    """Fill each readout up with zeros, transform it, and remove its oversampling.

    Args:
        kept: The part of the filled readouts that counts; by default all.
    """
    filled = np.zeros((len(readouts), grid.channels, grid.samples), np.complex64)
    for line, values, start in zip(filled, readouts, starts, strict=True):
        line[:, start : start + values.shape[1]] = values
    if kept is not None:
        filled[..., : kept.start] = filled[..., kept.stop :] = 0
    left = grid.samples // 2 - grid.shape[0] // 2
    return to_images(filled.transpose(2, 0, 1))[left : left + grid.shape[0]]
