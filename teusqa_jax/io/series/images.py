"""The images in a series' files: scaled, without saturated pixels, and with their two parts joined."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files.stored import require_size
from ...workflows.measured.saturation import saturation_level, saturation_note
from ..arrays import open_array
from ..geometry import Geometry
from ..maps import shared_geometry
from .pixels import Part, comparable, name_without_part, part_of, stored_numbers, to_radians
from .sidecar import Sidecar, find_sidecar
from .timing import Timing, timings_of


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """One contrast, or one part of it.

    Attributes:
        volume: Its place in its file.
        timing: None if no sidecar gives it.
        stored: The numbers in the file, on which a scanner's format sets its limit.
    """

    path: Path
    volume: int
    sidecar: Sidecar | None
    timing: Timing | None
    part: Part
    values: np.ndarray
    stored: np.ndarray


def load_images(paths: Sequence[Path]) -> tuple[list[Image], Geometry]:
    """Every volume of these files, in their order, and the grid that they share."""
    files = [open_array(path) for path in paths]
    spaces = [
        dataclasses.replace(file, shape=file.shape[:3]) if file.format == "nifti" else file for file in files
    ]
    geometry = shared_geometry(spaces)
    require_size(paths[0], (sum(int(np.prod(file.shape)) for file in files),))
    images = []
    for path, file in zip(paths, files, strict=True):
        sidecar, values = find_sidecar(path), file.read().reshape(*geometry.shape, -1)
        scaled, stored = comparable(file, values, sidecar), stored_numbers(file, values)
        timings = timings_of(sidecar, values.shape[-1]) if sidecar else None
        for volume in range(values.shape[-1]):
            arrays = (geometry.from_file(array[..., volume]) for array in (scaled, stored))
            images.append(
                Image(
                    path,
                    volume,
                    sidecar,
                    timings[volume] if timings else None,
                    part_of(path, sidecar),
                    *arrays,
                )
            )
    _require_one_kind_of_scale(images)
    return images, geometry


def _require_one_kind_of_scale(images: list[Image]) -> None:
    scaled = [image for image in images if image.sidecar and image.sidecar.number("PhilipsScaleSlope")]
    if scaled and (other := next((image for image in images if image not in scaled), None)):
        raise InputError(
            f"{other.path} has no PhilipsScaleSlope in a sidecar, while {scaled[0].path} does, so their "
            "values cannot be compared. Convert them again, or leave out a file that is not of the series."
        )


def without_saturation(images: list[Image]) -> tuple[list[Image], list[str]]:
    """With NaN for the saturated pixels of the magnitudes, and a note if there are any."""
    magnitudes = [image for image in images if image.part is Part.MAGNITUDE and np.isrealobj(image.stored)]
    level = saturation_level(np.stack([image.stored for image in magnitudes])) if magnitudes else None
    if level is None:
        return images, []
    cleared = {
        image: dataclasses.replace(image, values=np.where(image.stored == level, np.nan, image.values))
        for image in magnitudes
    }
    count = sum(int(np.sum(image.stored == level)) for image in magnitudes)
    return [cleared.get(image, image) for image in images], [saturation_note(level, count)]


def joined_parts(images: list[Image]) -> tuple[list[Image], list[str]]:
    """One image for each contrast: magnitude with phase, or real with imaginary; and what is left over."""
    by_part = {part: [image for image in images if image.part is part] for part in Part}
    present = {part for part in Part if by_part[part]}
    if present in ({Part.MAGNITUDE}, {Part.REAL}):
        return images, []
    if present >= {Part.MAGNITUDE, Part.PHASE}:
        first, second = Part.MAGNITUDE, Part.PHASE
    elif present >= {Part.REAL, Part.IMAGINARY}:
        first, second = Part.REAL, Part.IMAGINARY
    else:
        raise InputError(
            f"The files hold {' and '.join(sorted(present))} images. Give magnitudes, real images, "
            "magnitudes with their phases, or real with imaginary images."
        )
    partners = _partners(by_part[first], by_part[second])
    others = np.stack([partner.values for partner in partners])
    if second is Part.PHASE:
        others = to_radians(others, partners[0].path, partners[0].sidecar)
    joined = [
        dataclasses.replace(
            image,
            values=image.values * np.exp(1j * other) if second is Part.PHASE else image.values + 1j * other,
        )
        for image, other in zip(by_part[first], others, strict=True)
    ]
    unused = " and ".join(sorted(present - {first, second}))
    return joined, [f"The {first} and {second} images are fitted. The {unused} ones are not used."] * bool(
        unused
    )


def _partners(images: list[Image], candidates: list[Image]) -> list[Image]:
    """The other part of each image: that with the same timings, or else with the same name."""
    by_timing = all(image.timing for image in (*images, *candidates))

    def key(image: Image) -> object:
        return image.timing if by_timing else (name_without_part(image.path), image.volume)

    for group, other in ((images, candidates), (candidates, images)):
        for image in group:
            if (count := sum(key(candidate) == key(image) for candidate in other)) != 1:
                raise InputError(
                    f"{image.path} has {count} {other[0].part} images that match it, but needs one. Give "
                    "both parts of every contrast, once."
                )
    partner_of = {key(candidate): candidate for candidate in candidates}
    return [partner_of[key(image)] for image in images]
