"""From files as scanners and converters leave them to a series that `fit` takes."""

import dataclasses
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from ...errors import InputError
from ...models.base import SignalModel
from ...models.registry import NAME_KEYS, Settings
from ...models.spgr import SPGR
from ...models.subset import Subset
from ...report import issue_warnings
from ...workflows.protocol.inference import shared_settings
from ...workflows.protocol.names import method_named_in
from ...workflows.protocol.spin_echoes import undetermined_by
from ..arrays import Source, open_array
from ..file_order import is_shell_sorted, natural_key, numbers_in, require_distinct, shell_order_note, shown
from ..geometry import Geometry
from ..maps import read_stack
from . import dicom
from .facts import facts_of
from .images import Image, joined_parts, load_images, without_saturation
from .pixels import Part
from .protocol import Protocol, accepted, from_options, from_sidecars
from .sidecar import find_sidecar, is_nifti
from .timing import Timing, timings_of
from .uniform import is_uniform, with_signs

# What a wildcard picks up beside dcm2niix's images.
_COMPANIONS = (".json", ".bval", ".bvec")


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSeries:
    """Images with the sequence that made them, as `read_series` returns them.

    Fit them with `fit(series.model, series.images, known=series.known, magnitude=series.magnitude)`.

    Attributes:
        images: (Q, …) in the model's order, complex if both parts were given. Saturated pixels are NaN.
        model: The sequence.
        known: Values for the parameters that the series cannot tell, such as T2 with one echo per TI, or
            ΔB0 without phases.
        geometry: The files' grid, for `write_map`.
        warnings: What was doubtful in the files, and how it was read.
        magnitude: False if the images are known to have their signs, as from MP2RAGE's uniform image.
    """

    images: Inexact[np.ndarray, "Q ..."]
    model: SignalModel
    known: dict[str, float]
    geometry: Geometry
    warnings: tuple[str, ...]
    magnitude: bool | None = None


def read_series(
    source: Source | Sequence[Source],
    settings: Settings | None = None,
    *,
    echoes: Sequence[int] | None = None,
    series: Sequence[int] | str | None = None,
    insist: bool = False,
    keep_saturated: bool = False,
    contrast_axis: str | None = None,
) -> ImageSeries:
    """Read an image series, with the protocol that its dcm2niix or BIDS sidecars describe.

    With sidecars, the order of the files does not matter, and Philips' scale of each series is taken out.
    Magnitude and phase files, or real and imaginary ones, are joined.

    Args:
        source: NIfTI files or a folder of them; DICOM files or a folder of them, which needs the `dicom`
            extra; or arrays, as one file with all contrasts or one for each.
        settings: The protocol, as in a protocol file, where no sidecar gives it: such as
            `{"sequence": "fse", "etl": 8}`.
        echoes: The echoes of each train that the images hold, counted from 0.
        series: The numbers of the DICOM series to read together, or "all".
        insist: Take `settings` and the order of the files as they are, whatever the sidecars and names say.
        keep_saturated: Do not look for saturated pixels.
        contrast_axis: "first" or "last", if a single array's shape leaves that open.

    Returns:
        The images, their model and their grid.

    Raises:
        InputError: If `settings` contradict the sidecars, or the files are not one series.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    names = [source] if isinstance(source, str | os.PathLike) else list(source)
    paths, given = _image_files([Path(name).expanduser() for name in names]), settings or {}
    with tempfile.TemporaryDirectory() as scratch:
        if any(path.is_dir() or dicom.is_dicom(path) for path in paths):
            paths = dicom.convert(paths, series, Path(scratch))
        elif series is not None:
            raise InputError(
                "--series chooses among DICOM series, and these files are no DICOM. Leave it out."
            )
        if len(paths) == 1 and not _has_timed_volumes(paths[0]):
            result = _read_one_file(paths[0], given, echoes, insist, contrast_axis)
        elif contrast_axis is None:
            result = _read_files(paths, given, echoes, insist, keep_saturated)
        else:
            raise InputError("--contrast-axis is for one file that holds all contrasts. Leave it out.")
    played = result.model.model if isinstance(result.model, Subset) else result.model
    if isinstance(played, SPGR) and "B0" in played.names and np.isrealobj(result.images):
        result = dataclasses.replace(result, known=result.known | {"B0": 0.0})
    issue_warnings(result)
    return result


def _image_files(paths: list[Path]) -> list[Path]:
    """With each folder of NIfTI files replaced by them."""
    files = []
    for path in paths:
        if path.suffix.lower() not in _COMPANIONS:
            inside = (
                [file for file in path.iterdir() if is_nifti(file) and not file.name.startswith(".")]
                if path.is_dir()
                else []
            )
            files += sorted(inside, key=natural_key) or [path]
    if not files:
        raise InputError(
            "There are no images to fit. Give the NIfTI files; their sidecars are found by name."
        )
    require_distinct(files)
    return files


def _has_timed_volumes(path: Path) -> bool:
    if (sidecar := find_sidecar(path)) is None:
        return False
    volumes = int(np.prod(open_array(path).shape[3:]))
    return volumes > 1 and timings_of(sidecar, volumes) is not None


def _read_one_file(
    path: Path, given: Settings, echoes: Sequence[int] | None, insist: bool, contrast_axis: str | None
) -> ImageSeries:
    doubts = []
    if not insist and (sidecar := find_sidecar(path)):
        facts = facts_of(timings_of(sidecar, 1) or [Timing()], [path], sidecar)
        if not given.keys() & set(NAME_KEYS) and (name := method_named_in(facts.names, facts.description)):
            given = given | {"sequence": name}
        if not given:
            raise InputError(
                f"{sidecar.path} gives the timings of one image, which is no series. Give a file for each "
                "contrast or, if this one holds them all, the protocol by options."
            )
        shared = shared_settings(facts, given)
        doubts, given = accepted(shared, given), shared.settings | given
    model, notes = from_options(given, echoes)
    images, geometry = read_stack(path, model.contrasts, contrast_axis)
    return ImageSeries(images, model, {}, geometry, (*doubts, *notes))


def _read_files(
    paths: list[Path], given: Settings, echoes: Sequence[int] | None, insist: bool, keep_saturated: bool
) -> ImageSeries:
    loaded, geometry = load_images(paths)
    uniforms = [] if insist or "model" in given else list(filter(is_uniform, loaded))
    if not (images := [image for image in loaded if image not in uniforms]):
        raise InputError(f"{paths[0]} is MP2RAGE's uniform image. Give the images of both TIs with it.")
    images, saturation_notes = (images, []) if keep_saturated else without_saturation(images)
    images, part_notes = joined_parts(images)
    known = {}
    is_one_train = str(given.get("sequence")).lower() == "mrf" and len(paths) <= 2
    if insist or not (all(image.timing for image in images) if is_one_train else _are_timed(images)):
        protocol = _in_the_order_of_names(images, given, echoes, insist)
    else:
        is_mp2rage = bool(uniforms) and not given.keys() & set(NAME_KEYS)
        protocol = from_sidecars(images, given | ({"sequence": "mp2rage"} if is_mp2rage else {}), echoes)
        known = {} if echoes else undetermined_by(protocol.model)
    ordered, magnitude = [images[index] for index in protocol.order], None
    if (
        uniforms
        and len(ordered) == 2
        and ordered[0].part is Part.MAGNITUDE
        and np.isrealobj(ordered[0].values)
    ):
        ordered[0], magnitude = with_signs(ordered[0], ordered[1], uniforms[0]), False
    elif uniforms:
        part_notes = [
            *part_notes,
            f"{uniforms[0].path} is not used. It only gives two magnitudes their sign.",
        ]
    notes = *saturation_notes, *part_notes, *protocol.notes
    return ImageSeries(
        np.stack([image.values for image in ordered]), protocol.model, known, geometry, notes, magnitude
    )


def _are_timed(images: list[Image]) -> bool:
    """Whether sidecars tell all images apart. If they tell only some, the files are not one series."""
    timed: dict[Timing, Image] = {}
    if len({image.timing for image in images}) == 1:
        return False
    for image in images:
        if image.timing is None:
            raise InputError(
                f"{image.path} has no sidecar with its timings, while other files do. Leave it out if it is "
                "no image of the series. To ignore all timings in sidecars, give the protocol and --insist."
            )
        if (twin := timed.setdefault(image.timing, image)) is not image:
            raise InputError(
                f"{twin.path} and {image.path} have the same timings ({image.timing}). Give only one of "
                "them: the other is a repeat, or a map that the scanner derived."
            )
    return True


def _in_the_order_of_names(
    images: list[Image], given: Settings, echoes: Sequence[int] | None, insist: bool
) -> Protocol:
    model, notes = from_options(given, echoes)
    if model.contrasts != len(images):
        raise InputError(
            f"There are {len(images)} images, but the sequence has {model.contrasts} contrasts. No sidecars "
            "tell the images' timings apart, so check the protocol's options; for one image per TI add "
            "--echoes 0."
        )
    order, paths = list(range(len(images))), [image.path for image in images]
    lists = [
        np.ravel(given[name])
        for name in ("ti_ms", "te_ms", "tr_ms", "flip_deg")
        if np.size(given.get(name, 0)) > 1
    ]
    names_hold_the_list = any(
        len(values) == len(paths)
        and all(round(value) in numbers_in(path.name) for value, path in zip(values, paths, strict=True))
        for values in lists
    )
    if insist or names_hold_the_list or not is_shell_sorted(paths):
        return Protocol(model, order, notes)
    if any(np.any(np.diff(values) < 0) for values in lists):
        # The list may have been typed to suit the shell's order.
        return Protocol(model, order, [*notes, *shell_order_note(paths)])
    order.sort(key=lambda index: natural_key(paths[index]))
    note = (
        f"The files were sorted letter by letter, as a shell does ({shown(paths)}). They are fitted in the "
        "order of their numbers. To keep the order given, add --insist."
    )
    return Protocol(model, order, [*notes, note])
