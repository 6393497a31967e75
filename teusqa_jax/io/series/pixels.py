"""From the numbers that a scanner stores to values that can be compared between images."""

import enum
import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files.stored import Stored
from .sidecar import Sidecar


class Part(enum.StrEnum):
    """Which part of a complex image a file holds."""

    MAGNITUDE = "magnitude"
    PHASE = "phase"
    REAL = "real"
    IMAGINARY = "imaginary"


# DICOM's words for the parts, and those that dcm2niix and BIDS put into file names.
_IMAGE_TYPES = {"PHASE": Part.PHASE, "P": Part.PHASE, "REAL": Part.REAL, "R": Part.REAL}
_IMAGE_TYPES |= {
    "IMAGINARY": Part.IMAGINARY,
    "I": Part.IMAGINARY,
    "MAGNITUDE": Part.MAGNITUDE,
    "M": Part.MAGNITUDE,
}
_NAME_PARTS = {
    "ph": Part.PHASE,
    "phase": Part.PHASE,
    "real": Part.REAL,
    "imag": Part.IMAGINARY,
    "imaginary": Part.IMAGINARY,
}
_NAME_PART = re.compile(rf"(?:_part-|_)(mag|{'|'.join(_NAME_PARTS)})(?=[_.])", re.IGNORECASE)
# A full turn as (lowest, highest): radians, degrees, milliradians, and Siemens' scaled and stored integers.
_TURNS = (
    (-np.pi, np.pi),
    (0, 2 * np.pi),
    (-180, 180),
    (0, 360),
    (-1000 * np.pi, 1000 * np.pi),
    (-4096, 4096),
    (0, 4096),
)


def part_of(path: Path, sidecar: Sidecar | None) -> Part:
    """By the sidecar, or else by the file's name."""
    words = [*sidecar.words("ComplexImageComponent"), *sidecar.words("ImageType")] if sidecar else []
    if stated := next((part for word, part in _IMAGE_TYPES.items() if word in words), None):
        return stated
    named = _NAME_PART.findall(path.name)
    return _NAME_PARTS.get(named[-1].lower(), Part.MAGNITUDE) if named else Part.MAGNITUDE


def name_without_part(path: Path) -> str:
    """What the names of an image's magnitude and phase files have in common."""
    return str(path.with_name(_NAME_PART.sub("", path.name)))


def stored_numbers(file: Stored, values: np.ndarray) -> np.ndarray:
    """`values` as they lie in the file, before its header's slope and intercept."""
    slope, intercept = file.scaling
    numbers = (values - intercept) / slope
    return np.round(numbers) if file.holds_integers else numbers


def comparable(file: Stored, values: np.ndarray, sidecar: Sidecar | None) -> np.ndarray:
    """`values` with Philips' scale of their series taken out, exactly once. Other vendors have none.

    From the stored value SV, Philips derives the displayed one, DV = SV·RS + RI, and the floating-point one,
    FP = DV / (RS·SS). Only FP is comparable between series. A converter may have applied either, and what the
    sidecar says of that is not always true, so the NIfTI header's slope comes first.
    """
    if sidecar is None or not (scale_slope := sidecar.number("PhilipsScaleSlope")):
        return values
    rescale_slope = sidecar.number("PhilipsRescaleSlope") or 1.0
    numbers, slope = stored_numbers(file, values), file.scaling[0]
    from_stored = (numbers + (sidecar.number("PhilipsRescaleIntercept") or 0) / rescale_slope) / scale_slope
    known_slopes = [1, rescale_slope, 1 / scale_slope, sidecar.number("PhilipsRWVSlope") or 1]
    # Floats with a slope of 1 were scaled before they were saved, unless the displayed values are the stored.
    is_unscaled = rescale_slope == 1 and np.array_equal(numbers, np.round(numbers), equal_nan=True)
    header_tells = file.holds_integers or slope != 1 or is_unscaled
    if header_tells and np.isclose(slope, known_slopes, rtol=1e-4, atol=0).any():
        return from_stored
    # The values were resampled or saved anew, so the header no longer tells.
    if sidecar.number("UsePhilipsFloatNotDisplayScaling"):
        return values
    return values / (rescale_slope * scale_slope)


def to_radians(phases: np.ndarray, name: Path, sidecar: Sidecar | None) -> np.ndarray:
    """All phase images of a series, whose unit shows in their range. `name` is that of the first."""
    low, high = np.nanmin(phases), np.nanmax(phases)
    if low >= -3.2 and high <= 6.3:
        return phases
    for start, stop in _TURNS:
        # Noise fills the whole turn.
        if np.allclose([low, high], [start, stop], rtol=0, atol=0.02 * (stop - start)):
            return phases * 2 * np.pi / (stop - start)
    if sidecar and "SIEMENS" in sidecar.words("Manufacturer") and max(-low, high) <= 4096:
        return phases * np.pi / 4096
    raise InputError(
        f"The phase images, such as {name}, run from {low:g} to {high:g}, which does not tell their unit. "
        "Save them in radians, or give the magnitudes alone."
    )
