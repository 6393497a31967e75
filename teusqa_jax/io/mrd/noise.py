"""The noise covariance of a scan's channels, from noise scans in its own files or in another."""

from collections.abc import Sequence
from pathlib import Path

import ismrmrd
import numpy as np
from jaxtyping import Complex

from ...errors import InputError
from ...workflows.measured.noise import noise_covariance
from .file import MrdFile, has_flag
from .opening import open_raw


def scan_noise(
    files: Sequence[MrdFile], main: MrdFile, channels: int, dwell_us: float
) -> tuple[Complex[np.ndarray, "C C"] | None, list[str]]:
    """E[n·nᴴ] of the imaging samples, or None if no noise scan fits; and a note on those that do not.

    Args:
        main: The file with the imaging lines, which have `channels` and a dwell time of `dwell_us`.
    """
    samples, notes = [], []
    for file in files:
        rows = np.flatnonzero(has_flag(file.heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT))
        counts = file.heads["active_channels"][rows]
        matches = {count: _matching_channels(file, count, main, channels) for count in set(counts.tolist())}
        for readout, own_dwell_us in zip(
            file.readouts(rows), file.heads["sample_time_us"][rows], strict=True
        ):
            if (chosen := matches[len(readout)]) is not None:
                # Noise power is inversely proportional to the dwell time.
                ratio = own_dwell_us / dwell_us if own_dwell_us > 0 and dwell_us > 0 else 1
                samples.append(readout[chosen] * np.sqrt(ratio))
        if matches and all(chosen is None for chosen in matches.values()):
            notes.append(
                f"The noise scan in {file.path} has other channels than the data ({max(matches)} against "
                f"{channels}), and no coil labels match them up, so it is not used."
            )
    if not samples:
        return None, notes
    return noise_covariance(np.concatenate(samples, axis=1)) / _noise_bandwidth(main), notes


def read_noise_scan(path: Path, fourier_sign: int) -> Complex[np.ndarray, "C C"]:
    """The covariance of a file's noise scan at its own dwell time, for data that state none."""
    with open_raw(path, fourier_sign, has_sequence=True) as file:
        counts = file.heads["active_channels"][has_flag(file.heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
        covariance = scan_noise([file], file, int(counts.max()), 0)[0] if len(counts) else None
    if covariance is None:
        raise InputError(f"{path} holds no noise scan. Give the file that does, or the covariance itself.")
    return covariance


def _matching_channels(file: MrdFile, count: int, main: MrdFile, channels: int) -> list[int] | None:
    """Which of a noise readout's `count` channels are the data's, in the data's order."""
    have, want = _coil_names(file, count), _coil_names(main, channels)
    if have and want:
        return [have.index(name) for name in want] if set(want) <= set(have) else None
    return list(range(channels)) if count == channels else None


def _coil_names(file: MrdFile, channels: int) -> list[str] | None:
    labels = getattr(file.header.acquisitionSystemInformation, "coilLabel", None) or []
    names = [label.coilName for label in labels]
    return names if len(set(names)) == len(names) == channels else None


def _noise_bandwidth(file: MrdFile) -> float:
    """The receiver's filter lowers a noise scan's power by this factor, but not that in the field of view."""
    share = getattr(file.header.acquisitionSystemInformation, "relativeReceiverNoiseBandwidth", None)
    return float(share) if share and 0 < share <= 1 else 1.0
