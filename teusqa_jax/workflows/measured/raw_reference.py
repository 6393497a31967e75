"""The SNR of raw data, from their noise scan and the centre of their k-space."""

import numpy as np

from ...errors import InputError
from ...models.base import SignalModel
from ...sampling.whitening import whitening_matrix
from ..scan.reference import COMPARED_PLANES, Reference, low_resolution, typical_level
from .channels import calibration_source
from .raw import RawData
from .raw_trajectory import TrajectoryData

# Below this, the noise that is left in the image of low resolution is hard to tell from the object.
_LEAST_SNR = 2.0


def reference_from(raw: RawData, model: SignalModel, name: str) -> Reference:
    """Its `snr` is that of full sampling, which needs no reconstruction and has no g-factor."""
    if isinstance(raw, TrajectoryData):
        raise InputError(f"{name} is not Cartesian. Reconstruct it, and plan from its maps (--pilot).")
    lacks = {"noise scan": raw.noise_covariance is None, "dwell time": raw._readout_ms is None}
    if missing := [what for what, is_missing in lacks.items() if is_missing]:
        raise InputError(f"{name} has no {' and no '.join(missing)}. Measure its SNR, and give a TOML file.")
    if model.contrasts != raw.contrasts:
        raise InputError(
            f"{name} has {raw.contrasts} contrasts, and its protocol {model.contrasts}. Check that."
        )
    assert raw.noise_covariance is not None and raw._readout_ms
    # The lines of a separate reference scan have another contrast than the sequence's.
    contrast, centre = calibration_source(raw, among=raw.contrasts)
    fov_mm = np.multiply(raw.plane, np.delete(raw._voxel_mm, raw.slice_axis))
    blur_mm = float(np.max(fov_mm / centre))
    first, second = np.clip(np.rint(fov_mm / blur_mm), 1, centre).astype(int).tolist()
    whitening, images = whitening_matrix(raw.noise_covariance), []
    for index in np.unique((2 * np.arange(COMPARED_PLANES) + 1) * raw.slices // (2 * COMPARED_PLANES)):
        kspace = np.tensordot(whitening, np.nan_to_num(raw.kspace(index)[contrast]), 1)
        images.append(low_resolution(kspace, (first, second)))
    averages = np.median(raw.weights(raw.slices // 2)[contrast, raw.plane[0] // 2, raw.plane[1] // 2])
    noise_power = 2 * raw.channels * first * second / np.prod(raw.plane) / averages
    snr = typical_level(np.sqrt(np.maximum(np.square(images) - noise_power, 0)))
    if snr < _LEAST_SNR * np.sqrt(noise_power):
        raise InputError(f"{name} has too little signal to measure its SNR. Give another scan.")
    matrix = raw.shape[:2] if raw.is_2d else raw.shape
    return Reference(
        model, raw._voxel_mm, matrix, 1000 / raw._readout_ms, snr, contrast=contrast, _blur_mm=blur_mm
    )
