"""Result folders: result.json, with maps, tables and figures beside it."""

import csv
import importlib.metadata
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError
from ..files.atomic import FORMAT_VERSION, refuse_existing, require_known_version, writing
from ..files.stored import reading
from ..models.base import SignalModel
from ..models.registry import settings_of
from ..report import Record, Report
from ..sampling.kinds import AnySampling
from ..sampling.patterns.ordering import schedule
from ..sampling.trajectory import Trajectory
from .arrays import read_array
from .geometry import Geometry
from .maps import write_map, write_mask
from .settings import write_protocol
from .trajectories import write_trajectory

RESULT_FILE = "result.json"
# A NIfTI file has at least three axes, so the maps' own shapes are noted beside them.
_SHAPES_KEY = "map_shapes"
MASK_FILES = ("mask.npy", "mask.mat", "mask.cfl", "mask.hdr")
TRAJECTORY_FILES = ("trajectory.npy", "trajectory.cfl", "trajectory.hdr")
EXPORTED = (*MASK_FILES, *TRAJECTORY_FILES, "schedule.csv", "protocol.toml")


def plain(value: object) -> object:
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


def record(result: Report | Mapping[str, object], settings: Mapping[str, object] | None = None) -> Record:
    about = {"format_version": FORMAT_VERSION, "teusqa_version": importlib.metadata.version("teusqa-jax")}
    numbers = result.to_dict() if isinstance(result, Report) else result
    return {name: plain(value) for name, value in {**numbers, **about, "settings": settings or {}}.items()}


def save_result(
    directory: str | Path,
    result: Report | Mapping[str, object],
    *,
    settings: Mapping[str, object] | None = None,
    maps: Mapping[str, ArrayLike] | None = None,
    geometry: Geometry | np.ndarray | None = None,
    overwrite: bool = False,
    keep: Iterable[Path] = (),
) -> None:
    """Write a result folder: each map as `<name>.nii.gz`, and then result.json, which marks it as complete.

    Args:
        directory: It is made if need be.
        result: Any result of this package, or a dictionary of plain values.
        settings: How it was made, to be stored beside it.
        maps: Arrays ([FE,] N1, N2) by name.
        geometry: As for `write_map`. Without it, the maps state no position.
        overwrite: Replace the result that is there. Its maps go, also those that this one does not have.
        keep: Files that stay even then, such as this result's inputs.

    Raises:
        InputError: If a file is in the way.
    """
    directory, maps = Path(directory), maps or {}
    files = {name: f"{name}.nii.gz" for name in maps}
    for file in (*files.values(), RESULT_FILE):
        if Path(file).name != file:
            raise InputError(
                f"A map's name becomes a file name, so it cannot be {file!r}. Leave out slashes."
            )
        refuse_existing(directory / file, overwrite)
    grid = np.eye(4) if geometry is None else geometry
    shapes = {
        name: (
            grid.to_file(np.asarray(values))[0] if isinstance(grid, Geometry) else np.asarray(values)
        ).shape
        for name, values in maps.items()
    }
    text = json.dumps(record(result, settings) | {"maps": files, _SHAPES_KEY: shapes}, indent=1)
    for path in set(earlier_maps(directory)) - {Path(path).resolve() for path in keep}:
        if path.name not in files.values():
            path.unlink(missing_ok=True)
    (directory / RESULT_FILE).unlink(missing_ok=True)
    for name, values in maps.items():
        write_map(directory / files[name], values, grid, overwrite=overwrite)
    with writing(directory / RESULT_FILE, overwrite) as partial:
        partial.write_text(text + "\n")


def earlier_maps(directory: Path) -> list[Path]:
    """The map files that the folder's result.json lists, if it has one that is ours."""
    try:
        result = json.loads((directory / RESULT_FILE).read_bytes())
        names = [Path(file).name for file in result["maps"].values()] if "teusqa_version" in result else []
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return []
    return [directory.resolve() / name for name in names if name.endswith(".nii.gz")]


def load_result(directory: str | Path) -> Record:
    """Read a result folder back, whichever release wrote it.

    Args:
        directory: What `save_result` or a command's `--out` wrote.

    Returns:
        The contents of result.json, with "maps" holding the arrays by name, in their files' axis order. A
        single slice has two axes, unless it was saved with three.

    Raises:
        InputError: If the folder is damaged, or of a later format.
    """
    path = Path(directory) / RESULT_FILE
    with reading(path):
        result = json.loads(path.read_bytes())
        require_known_version(path, result.get("format_version"))
        maps = {name: read_array(path.parent / Path(file).name) for name, file in result["maps"].items()}
        shapes = result.pop(_SHAPES_KEY, {})
        return result | {
            "maps": {name: array.reshape(shapes.get(name, array.shape)) for name, array in maps.items()}
        }


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]], overwrite: bool) -> None:
    def cell(value: object) -> object:
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else plain(value)

    with writing(path, overwrite) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def write_schedule(
    path: str | Path, model: SignalModel, mask: AnySampling, *, overwrite: bool = False
) -> None:
    """Save the playing order that `patterns.schedule` gives, as CSV.

    Args:
        path: The file to write.
        model: The sequence.
        mask: (Q, N1, N2), or a `Trajectory`.
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    table = schedule(model, mask)
    write_csv(Path(path), table, zip(*(column.tolist() for column in table.values()), strict=True), overwrite)


def idle_exports(mask: AnySampling) -> tuple[str, ...]:
    """Those of `EXPORTED` that are for the other kind of sampling."""
    return MASK_FILES if isinstance(mask, Trajectory) else TRAJECTORY_FILES


def export(directory: str | Path, model: SignalModel, mask: AnySampling, *, overwrite: bool = False) -> None:
    """Write what is needed to program a scanner: mask.npy, mask.mat, mask.cfl, protocol.toml, schedule.csv.

    Args:
        directory: It is made if need be.
        model: A built-in sequence, or your own.
        mask: (Q, N1, N2), of booleans or whole numbers of averages. A `Trajectory` is saved as trajectory.npy
            and trajectory.cfl.
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    directory = Path(directory)
    for file in (file for file in EXPORTED if file not in idle_exports(mask)):
        refuse_existing(directory / file, overwrite)
    settings_of(model)  # Refuses settings that cannot be written down, before any file is.
    write_schedule(directory / "schedule.csv", model, mask, overwrite=overwrite)
    write_protocol(directory / "protocol.toml", model, overwrite=overwrite)
    if isinstance(mask, Trajectory):
        for suffix in ("npy", "cfl"):
            write_trajectory(directory / f"trajectory.{suffix}", mask, overwrite=overwrite)
    else:
        for suffix in ("npy", "mat", "cfl"):
            write_mask(directory / f"mask.{suffix}", np.asarray(mask), overwrite=overwrite)
