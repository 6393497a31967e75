"""Protocols, priors, scanners and nominal values, as TOML."""

import dataclasses
import tomllib
from pathlib import Path

import numpy as np
import tomli_w

from ..checks import require_choice
from ..errors import InputError
from ..files.atomic import FORMAT_VERSION, require_known_version, writing
from ..files.stored import read_text
from ..inference.prior import Prior
from ..models.base import SignalModel
from ..models.registry import model_from, settings_of
from ..pulseq.setup import Scanner
from ..report import Record


def read_toml(path: str | Path) -> Record:
    path = Path(path)
    try:
        table = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write one setting per line, as in tr_ms = 2552.5"
        ) from error
    require_known_version(path, table.pop("format_version", FORMAT_VERSION))
    if not table:
        raise InputError(f"{path} holds no settings. Check that it is the right file.")
    return table


def read_protocol(path: str | Path) -> SignalModel:
    """Read a model from a TOML file, as `write_protocol` writes it.

    Args:
        path: It names a built-in sequence (`sequence = "ipfse"`) or your own class (`model = "Name"`), and
            gives any of its constructor's arguments. Your class must have been imported: a file never causes
            that.

    Returns:
        The model.
    """
    return model_from(read_toml(path))


def write_protocol(path: str | Path, model: SignalModel, *, overwrite: bool = False) -> None:
    """Save a model's settings as TOML, to the last digit, for `read_protocol` and `--protocol`.

    Args:
        path: The file to write.
        model: A built-in sequence, or your own.
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    with writing(path, overwrite) as partial:
        partial.write_text(tomli_w.dumps({"format_version": FORMAT_VERSION} | settings_of(model)))


def read_prior(path: str | Path) -> Prior:
    """From `mean = [...]` and `covariance = [[...], ...]`, in theta's units."""
    table = read_toml(path)
    for key in table:
        require_choice(f"setting in {path}", key, ["mean", "covariance"])
    try:
        arrays = [np.array(table[key], float) for key in ("mean", "covariance")]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} needs mean, a list of numbers, and covariance, a list of such lists."
        ) from error
    return Prior(*arrays)


def read_scanner(path: str | Path) -> Scanner:
    """Read a scanner's limits from a TOML file.

    Args:
        path: It has a line such as `max_gradient_mt_m = 40` for each attribute of `Scanner` that is not to
            have its cautious default. With `vendor = "siemens"` or `"ge"`, the others are those of
            `Scanner.preset`. A `hardware_file` is looked for in the folder of this file.

    Returns:
        The limits, for `ScanSetup`.
    """
    table = read_toml(path)
    for key in table:
        require_choice(f"limit in {path}", key, [field.name for field in dataclasses.fields(Scanner)])
    if isinstance(table.get("hardware_file"), str):
        table["hardware_file"] = Path(path).parent / table["hardware_file"]
    return Scanner.preset(**table) if "vendor" in table else Scanner(**table)


def read_nominal(path: str | Path) -> dict[str, dict[int, float]]:
    """From a table for each parameter, with a line `label = value` for each ROI."""
    tables = read_toml(path)
    try:
        return {
            name: {int(label): float(value) for label, value in table.items()}
            for name, table in tables.items()
        }
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} needs a table such as [T1], with lines such as 1 = 830.0 for each ROI label."
        ) from error
