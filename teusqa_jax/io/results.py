"""Result folders: result.json, with maps, tables and figures beside it."""

import csv
import importlib.metadata
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.base import SignalModel
from ..patterns.ordering import schedule
from ..report import Report
from .arrays import read_array
from .atomic import FORMAT_VERSION, refuse_existing, require_known_version, writing
from .geometry import Geometry
from .maps import write_map, write_mask
from .settings import protocol_settings, write_protocol
from .stored import reading

RESULT_FILE = "result.json"
EXPORTED = ("mask.npy", "mask.mat", "mask.cfl", "mask.hdr", "schedule.csv", "protocol.toml")


def plain(value: Any) -> Any:
    """Values that strict JSON can hold: NaN and infinity become null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, Path):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def record(result: Report | Mapping[str, Any], settings: Mapping[str, Any] | None = None) -> dict[str, Any]:
    about = {"format_version": FORMAT_VERSION, "teusqa_version": importlib.metadata.version("teusqa-jax")}
    numbers = result.to_dict() if isinstance(result, Report) else result
    return plain({**numbers, **about, "settings": settings or {}})


def save_result(
    directory: str | Path,
    result: Report | Mapping[str, Any],
    *,
    settings: Mapping[str, Any] | None = None,
    maps: Mapping[str, Any] | None = None,
    geometry: Geometry | np.ndarray | None = None,
    overwrite: bool = False,
) -> None:
    """Write each map as `<name>.nii.gz`, and then result.json, which thus marks a complete folder.

    `geometry` is that of `write_map`.
    """
    directory, maps = Path(directory), maps or {}
    files = {name: f"{name}.nii.gz" for name in maps}
    for file in (*files.values(), RESULT_FILE):
        if Path(file).name != file:
            raise InputError(
                f"A map's name becomes a file name, so it cannot be {file!r}. Leave out slashes."
            )
        refuse_existing(directory / file, overwrite)
    text = json.dumps(record(result, settings) | {"maps": files}, indent=1)
    (directory / RESULT_FILE).unlink(missing_ok=True)
    for name, values in maps.items():
        grid = np.eye(4) if geometry is None else geometry
        write_map(directory / files[name], values, grid, overwrite=overwrite)
    with writing(directory / RESULT_FILE, overwrite) as partial:
        partial.write_text(text + "\n")


def load_result(directory: str | Path) -> dict[str, Any]:
    """The contents of result.json, with "maps" holding the arrays by name, in their files' axis order."""
    path = Path(directory) / RESULT_FILE
    with reading(path):
        result = json.loads(path.read_bytes())
        require_known_version(path, result.get("format_version"))
        return result | {
            "maps": {name: read_array(path.parent / Path(file).name) for name, file in result["maps"].items()}
        }


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]], overwrite: bool) -> None:
    def cell(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else plain(value)

    with writing(path, overwrite) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def write_schedule(path: str | Path, model: SignalModel, mask: Any, *, overwrite: bool = False) -> None:
    """Save `patterns.schedule` as CSV. It works for any model."""
    table = schedule(model, mask)
    write_csv(Path(path), table, zip(*(column.tolist() for column in table.values()), strict=True), overwrite)


def export(directory: str | Path, model: SignalModel, mask: Any, *, overwrite: bool = False) -> None:
    """Write what the scanner needs of a built-in model: mask.npy, .mat and .cfl, protocol.toml,
    schedule.csv."""
    directory = Path(directory)
    for file in EXPORTED:
        refuse_existing(directory / file, overwrite)
    protocol_settings(model)  # Refuses a user's own model before any file is written.
    write_schedule(directory / "schedule.csv", model, mask, overwrite=overwrite)
    write_protocol(directory / "protocol.toml", model, overwrite=overwrite)
    for suffix in ("npy", "mat", "cfl"):
        write_mask(directory / f"mask.{suffix}", mask, overwrite=overwrite)
