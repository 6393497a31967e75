"""The JSON file that dcm2niix writes beside each NIfTI image, and that BIDS standardises.

Only the fields named here are read, so nothing about the patient, the site or the device goes further.
"""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError
from ...files.stored import read_text

# No sequence takes longer than this, in the sidecar's seconds. A larger number was written in ms.
_LONGEST_S = {
    "EchoTime": 4,
    "InversionTime": 30,
    "RepetitionTime": 100,
    "RepetitionTimePreparation": 100,
    "RepetitionTimeExcitation": 100,
    "RepetitionTimeInversion": 100,
    "T2PrepDuration": 1,
}
_NIFTI_ENDING = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)


class Sidecar:
    """An image's fields. Names are matched without regard to case or to spaces around them."""

    def __init__(self, path: Path, fields: dict[str, object]) -> None:
        self.path, self._fields = path, fields

    def numbers(self, name: str) -> list[float]:
        """The field's one number, or its number for each volume; none if it is absent."""
        value = self._fields.get(name.lower())
        if value is None or (isinstance(value, str) and value.strip().lower() in ("", "n/a")):
            return []
        try:
            numbers = [float(item) for item in (value if isinstance(value, list) else [value])]  # type: ignore[arg-type]
        except (TypeError, ValueError):
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"{name} in {self.path} is {value!r}, which is no number. Write it like 0.012.")
        return numbers

    def number(self, name: str) -> float | None:
        """The field's first number, if it has one."""
        return next(iter(self.numbers(name)), None)

    def times_ms(self, name: str) -> list[float]:
        """A timing in ms. Scanners write zero for one that the sequence does not have."""
        seconds = self.numbers(name)
        if max(seconds, default=0) > _LONGEST_S[name]:
            raise InputError(
                f"{name} in {self.path} is {max(seconds):g}, but a sidecar's times are in seconds. Divide it "
                "by 1000."
            )
        return [round(1000 * value, 9) for value in seconds] if min(seconds, default=0) > 0 else []

    def words(self, name: str) -> list[str]:
        """A text or a list of texts, split into upper-case words."""
        return re.findall("[A-Z0-9]+", str(self._fields.get(name.lower(), "")).upper())

    def label(self, name: str) -> str:
        """A text, without anything that a terminal would act on."""
        return "".join(filter(str.isprintable, str(self._fields.get(name.lower(), ""))))


def is_nifti(source: str | Path) -> bool:
    """Whether the name is that of a NIfTI file."""
    return bool(_NIFTI_ENDING.search(str(source)))


def bids_suffix(image: Path) -> str:
    """The last part of a BIDS name, which tells the method, such as "MESE"; or nothing."""
    *entities, suffix = _NIFTI_ENDING.sub("", image.name).split("_")
    return suffix if entities and entities[0].startswith("sub-") else ""


def find_sidecar(image: Path) -> Sidecar | None:
    """The sidecar of a NIfTI file, with what it inherits from higher up in a BIDS dataset."""
    if not is_nifti(image):
        return None
    stem = _NIFTI_ENDING.sub("", image.name)
    own = [
        path for path in (image.with_name(f"{stem}.json"), image.with_name(f"{stem}.JSON")) if path.is_file()
    ]
    paths = [*_inherited(image, stem), *own[:1]]
    fields: dict[str, object] = {}
    for path in paths:
        fields |= _read_fields(path)
    return Sidecar(paths[-1], fields) if paths else None


def _inherited(image: Path, stem: str) -> Iterator[Path]:
    """From the dataset's root down: sidecars with the image's suffix, and some of its name's other parts."""
    folders = list(image.absolute().parents)
    root = next(
        (depth for depth, folder in enumerate(folders) if (folder / "dataset_description.json").is_file()), -1
    )
    *entities, suffix = stem.split("_")
    for folder in reversed(folders[: root + 1]):
        for path in sorted(folder.glob("*.json"), key=lambda path: len(path.name)):
            *its_entities, its_suffix = path.stem.split("_")
            if its_suffix == suffix and set(its_entities) < set(entities):
                yield path


def _read_fields(path: Path) -> dict[str, object]:
    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        fields: dict[str, object] = {}
        for name, value in pairs:
            key = name.strip().lower()
            # dcm2niix itself repeats a few fields, but never a timing.
            if str(fields.setdefault(key, value)) != str(value) and key.endswith(("time", "angle", "slope")):
                raise InputError(f"{path} gives {name} twice, with different values. Keep one.")
        return fields

    try:
        # Free text in a Japanese code page, or from an older converter, leaves backslashes that escape
        # nothing.
        text = re.sub(r'(\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})|\\', lambda found: found[1] or "/", read_text(path))
        fields = json.loads(text, object_pairs_hook=without_repeats, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON: {error}. Mend it, or convert the images again."
        ) from error
    except RecursionError:
        fields = None
    if not isinstance(fields, dict):
        raise InputError(f'{path} is no sidecar. It must hold one object, such as {{"EchoTime": 0.012}}.')
    return fields
