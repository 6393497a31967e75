"""DICOM through dcm2niix, which knows the vendors' geometry and scaling."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ...files.extras import optional_module
from ...workflows.protocol.timings import listed
from .pixels import part_of
from .sidecar import Sidecar, find_sidecar

# Ignore the user's defaults, keep personal fields out of the sidecars, and name files by series and echo.
_OPTIONS = (
    "-g",
    "i",
    "-b",
    "y",
    "-ba",
    "y",
    "-c",
    "",
    "-p",
    "y",
    "-z",
    "n",
    "-d",
    "9",
    "-f",
    "series%s_echo%e",
)


def is_dicom(path: Path) -> bool:
    """By its mark, as DICOM files often have no ending."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() in (".dcm", ".ima") or file.read(132)[128:] == b"DICM"


def convert(sources: Sequence[Path], series: Sequence[int] | str | None, scratch: Path) -> list[Path]:
    """NIfTI files with sidecars in `scratch`, of the chosen series in a folder or in these files."""
    program, folder, converted = _dcm2niix(sources[0]), sources[0], scratch / "nifti"
    converted.mkdir()
    if len(sources) > 1 or not folder.is_dir():
        folder = scratch / "dicom"
        folder.mkdir()
        for index, source in enumerate(sources):
            if source.is_dir():
                shutil.copytree(source, folder / str(index))
            else:
                shutil.copyfile(source, folder / f"{index}.dcm")
    # What it prints can quote the files' fields, so that is not shown.
    done = subprocess.run(
        [program, *_OPTIONS, "-o", converted, folder.absolute()], capture_output=True, check=False
    )
    found: dict[int, dict[Path, Sidecar]] = {}
    for path in sorted(converted.glob("*.nii")):
        if sidecar := find_sidecar(path):
            found.setdefault(round(sidecar.number("SeriesNumber") or 0), {})[path] = sidecar
    if not found:
        raise InputError(
            f"{sources[0]} holds no NIfTI files, and no DICOM images that dcm2niix can read. Check it."
        )
    if done.returncode:
        raise InputError(
            f"dcm2niix could not convert all of {sources[0]} (status {done.returncode}). Run it yourself to "
            "see why, and give the NIfTI files."
        )
    chosen = list(found) if series == "all" or (series is None and len(found) == 1) else series
    if not chosen or isinstance(chosen, str) or not set(chosen) <= set(found):
        table = "".join(f"\n  {number}: {_summary(found[number])}" for number in sorted(found))
        raise InputError(
            f"{sources[0]} holds these series. Choose those to fit together, as in --series "
            f"{listed(sorted(found)[:2])} or --series all.{table}"
        )
    return [path for number in dict.fromkeys(chosen) for path in found[number]]


def _dcm2niix(source: Path) -> str:
    try:
        return optional_module("dcm2niix", "dicom", f"Reading {source} as DICOM").bin
    except InputError:
        if program := shutil.which("dcm2niix"):
            return program
        raise


def _summary(files: dict[Path, Sidecar]) -> str:
    parts = sorted({part_of(path, sidecar) for path, sidecar in files.items()})
    words = [
        next(iter(files.values())).label("SeriesDescription"),
        f"{len(files)} image(s)",
        " and ".join(parts),
    ]
    for label, name in (("TI", "InversionTime"), ("TE", "EchoTime"), ("TR", "RepetitionTime")):
        if values := sorted({1000 * value for sidecar in files.values() for value in sidecar.numbers(name)}):
            words.append(f"{label} {values[0]:g}{f' to {values[-1]:g}' * (len(values) > 1)} ms")
    return ", ".join(filter(None, words))
