"""The state of long runs, kept on disk so that they can resume."""

import dataclasses
import zipfile
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..validation.noisy_runs import Tally
from .atomic import FORMAT_VERSION, require_known_version, writing


def save_state(path: Path, fields: dict[str, Any]) -> None:
    # Every host holds the same state, so one writes it.
    if jax.process_index() == 0:
        with writing(path, overwrite=True) as partial:
            np.savez(partial, format_version=FORMAT_VERSION, **fields)


def load_state(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            fields = {name: file[name] if file[name].ndim else file[name].item() for name in file}
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The checkpoint {path} is damaged. Delete it to compute that part again."
        ) from error
    require_known_version(path, fields.pop("format_version", None))
    return fields


def save_tally(path: str | Path, tally: Tally) -> None:
    """Store a Monte Carlo experiment's state, replacing the previous one."""
    save_state(Path(path), dataclasses.asdict(tally))


def load_tally(path: str | Path) -> Tally | None:
    """The state that `save_tally` stored, or None if there is none yet."""
    return Tally(**load_state(Path(path))) if Path(path).exists() else None


class SliceFolder(MutableMapping[int, dict[str, Any]]):
    """Finished slices, one file each, for `reconstruct_volume(finished=…)`."""

    def __init__(self, directory: str | Path) -> None:
        self._directory = Path(directory)
        paths = self._directory.glob("slice-[0-9][0-9][0-9][0-9][0-9].npz")
        self._records = {int(path.stem[6:]): load_state(path) for path in paths}

    def _path(self, index: int) -> Path:
        return self._directory / f"slice-{index:05d}.npz"

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self._records[index]

    def __setitem__(self, index: int, record: dict[str, Any]) -> None:
        save_state(self._path(index), record)
        self._records[index] = record

    def __delitem__(self, index: int) -> None:
        del self._records[index]
        self._path(index).unlink(missing_ok=True)

    def __iter__(self) -> Iterator[int]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)
