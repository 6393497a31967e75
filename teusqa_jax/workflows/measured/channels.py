"""What is settled once for a whole scan: whitening, compression, and where the coil maps come from."""

import numpy as np
from jaxtyping import ArrayLike, Complex

from ...checks import check_coils, require_positive, shape_text
from ...errors import InputError
from ...sampling.calibration import MIN_CALIBRATION, is_large_enough, sampled_centre
from ...sampling.kinds import as_sampling
from ...sampling.whitening import whitening_at_mean_sigma
from ..arrays.simulation import adjoint
from ..scan.coil_check import kspace_like_coils_notes
from .noise import compression_matrix, robust_sigma
from .raw import RawData
from .raw_trajectory import TrajectoryData
from .volume_result import FROM_OUTER_KSPACE

_COMPRESSION_LINES = 1024
# A trajectory's store has single samples where a Cartesian one has lines.
_OF_ONE_READOUT = 63
_CLEARLY_BETTER = 1.05


def channel_mixing(
    raw: RawData, sigma: float | None, covariance: ArrayLike | None, virtual_coils: int | None
) -> tuple[Complex[np.ndarray, "V C"], float, str]:
    """A matrix after which the noise is white with the returned σ, and where that knowledge came from."""
    if sigma is not None and covariance is not None:
        raise InputError("Both sigma and a noise covariance are given. Give one.")
    source = "given"
    if sigma is None and covariance is None:
        covariance, source = raw.noise_covariance, "noise scan"
    if covariance is None:
        if sigma is None:
            sigma, source = robust_sigma(raw.outer_samples()), FROM_OUTER_KSPACE
        require_positive("sigma", sigma)
        matrix = np.eye(raw.channels)
    else:
        matrix, sigma = whitening_at_mean_sigma(covariance, raw.channels)
    if virtual_coils is not None:
        stored = raw.store.shape[1]
        wanted = _COMPRESSION_LINES * (_OF_ONE_READOUT if isinstance(raw, TrajectoryData) else 1)
        sample = np.nan_to_num(raw.store.columns(np.arange(0, stored, -(-stored // wanted))))
        matrix = compression_matrix(np.moveaxis(sample @ matrix.T, -1, 0), virtual_coils) @ matrix
    return matrix, float(sigma), source


def given_coils(raw: RawData, coils: Complex[np.ndarray, "FE C N1 N2"]) -> tuple[np.ndarray, list[str]]:
    """A user's coil maps as they apply to `raw`, and what is doubtful about them."""
    check_coils(coils, raw.shape)
    if coils.shape[1] != raw.channels:
        raise InputError(f"The coil maps have {coils.shape[1]} channels, but the data have {raw.channels}.")
    notes = kspace_like_coils_notes(coils)
    if not raw.conjugated:
        return coils, notes
    # Maps that another tool made from the stored samples have their Fourier sign: conjugate and mirrored.
    turned = coils.conj()
    for axis in (0, 2) if raw.is_2d else (0, 2, 3):
        size = coils.shape[axis]
        turned = turned.take((2 * (size // 2) - np.arange(size)) % size, axis)
    if _explained_power(raw, turned) <= _CLEARLY_BETTER * _explained_power(raw, coils):
        return coils, notes
    note = "The coil maps have the Fourier sign of the stored samples, so they are mirrored along with those."
    return turned, [*notes, note]


def _explained_power(raw: RawData, coils: Complex[np.ndarray, "FE C N1 N2"]) -> float:
    """How much of the central slice's zero-filled images lies along these sensitivities."""
    index = raw.slices // 2
    plane = np.moveaxis(coils, 1, 0).take(index, raw.slice_axis + 1)
    size = np.linalg.norm(plane, axis=0)
    images = adjoint(
        np.nan_to_num(raw.kspace(index)[:-1]), plane / np.where(size > 0, size, 1), raw.sampling(index)
    )
    return float(np.sum(np.abs(images) ** 2))


def calibration_source(raw: RawData, among: int | None = None) -> tuple[int, tuple[int, int]]:
    """The contrast with the largest centre that is sampled in every slice, and that centre's size.

    Of equals, the strongest wins. Contrast Q stands for the lines that serve only for calibration.

    Args:
        among: Choose among only so many of the first contrasts.
    """
    if isinstance(raw, TrajectoryData):
        return 0, _pooled_centre(raw)
    sampled = np.ones((raw.contrasts + 1, *raw.plane), bool)
    for index in range(raw.slices if raw.is_2d else 1):
        sampled &= raw.weights(index) > 0
    if raw.is_2d:
        # The readout lies in the plane, and the zeros that fill a short one are no samples.
        for planes, reference in ((sampled[:-1], False), (sampled[-1:], True)):
            planes &= np.isin(np.arange(raw.shape[0]), raw.measured_samples(reference))[:, None]
    centres = [sampled_centre(plane) for plane in sampled]
    middle = raw.kspace(raw.slices // 2)[:, :, raw.plane[0] // 2, raw.plane[1] // 2]
    strength = np.nan_to_num(np.linalg.norm(middle, axis=1))
    best = max(
        range(among or len(centres)),
        key=lambda q: (is_large_enough(centres[q], raw.plane), min(centres[q]), strength[q]),
    )
    if not is_large_enough(centres[best], raw.plane):
        raise InputError(
            f"No contrast has a fully sampled centre of {MIN_CALIBRATION}×{MIN_CALIBRATION} or more to "
            "estimate coils from. Give coil maps (--coils), or scan with a calibration region."
        )
    return best, centres[best]


def _pooled_centre(raw: TrajectoryData) -> tuple[int, int]:
    """The centre in which every line of every slice has a sample nearby, of any contrast."""
    centre = sampled_centre(
        np.all(
            [as_sampling(raw.sampling(index)).calibration_planes()[0] for index in range(len(raw.positions))],
            0,
        )
    )
    if not is_large_enough(centre, raw.plane):
        raise InputError(
            f"Even all contrasts together do not cover a centre of {MIN_CALIBRATION}×{MIN_CALIBRATION} "
            f"lines of the {shape_text(raw.plane)} matrix, to estimate coils from. Check the trajectory's "
            "unit (--trajectory-unit) and that matrix (--matrix). If both are right, give coil maps "
            "(--coils), or scan more readouts."
        )
    return centre
