"""The state of long runs, kept on disk so that they can resume."""

import zipfile
from collections.abc import Iterator, MutableMapping
from pathlib import Path

import jax
import numpy as np

from ..errors import InputError
from ..report import Record
from ..validation.tally import Tally
from .atomic import FORMAT_VERSION, require_known_version, writing


def save_state(path: Path, fields: Record) -> None:
    # Every host holds the same state, so one writes it.
    if jax.process_index() == 0:
        with writing(path, overwrite=True) as partial:
            np.savez(partial, format_version=FORMAT_VERSION, **fields)


def load_state(path: Path) -> Record:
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
    """Store the state of a Monte Carlo experiment, replacing the previous one.

    Args:
        path: Ending in .npz.
        tally: What `monte_carlo` passes to its `on_checkpoint`.
    """
    save_state(Path(path), {name: value for name, value in vars(tally).items() if value is not None})


def load_tally(path: str | Path) -> Tally | None:
    """Read the state that `save_tally` stored.

    Args:
        path: Its file.

    Returns:
        The state for `monte_carlo(resume=…)`, or None if there is none yet.
    """
    return Tally(**load_state(Path(path))) if Path(path).exists() else None


class SliceFolder(MutableMapping[int, Record]):
    """Finished slices on disk, one file each, with which `reconstruct_volume(finished=…)` resumes.

    Args:
        directory: It is made when the first slice is stored.
    """

    def __init__(self, directory: str | Path) -> None:
        self._directory = Path(directory)
        paths = self._directory.glob("slice-[0-9][0-9][0-9][0-9][0-9].npz")
        self._records = {int(path.stem[6:]): load_state(path) for path in paths}

    def _path(self, index: int) -> Path:
        return self._directory / f"slice-{index:05d}.npz"

    def __getitem__(self, index: int) -> Record:
        return self._records[index]

    def __setitem__(self, index: int, record: Record) -> None:
        save_state(self._path(index), record)
        self._records[index] = record

    def __delitem__(self, index: int) -> None:
        del self._records[index]
        self._path(index).unlink(missing_ok=True)

    def __iter__(self) -> Iterator[int]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)
