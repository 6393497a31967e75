"""The state of long runs, kept on disk so that they can resume."""

import dataclasses
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..validation.noisy_runs import Tally
from .atomic import FORMAT_VERSION, require_known_version, writing


def save_state(path: Path, fields: dict[str, Any]) -> None:
    with writing(path, overwrite=True) as partial:
        np.savez(partial, format_version=FORMAT_VERSION, **fields)


def load_state(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            fields = {name: file[name] if file[name].ndim else file[name].item() for name in file}
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"The checkpoint {path} is damaged. Delete it to compute that part again.") from error
    require_known_version(path, fields.pop("format_version", None))
    return fields


def save_tally(path: str | Path, tally: Tally) -> None:
    """Store a Monte Carlo experiment's state, replacing the previous one."""
    save_state(Path(path), dataclasses.asdict(tally))


def load_tally(path: str | Path) -> Tally | None:
    """The state that `save_tally` stored, or None if there is none yet."""
    return Tally(**load_state(Path(path))) if Path(path).exists() else None
