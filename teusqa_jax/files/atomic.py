"""Write files whole or not at all, and replace none unasked."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError

FORMAT_VERSION = 1


def partial_name() -> str:
    """A new hidden name, for what is not yet complete."""
    return f".partial-{uuid.uuid4().hex[:8]}"


def refuse_existing(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it (--overwrite).")


@contextlib.contextmanager
def writing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """A temporary path with the same ending, which becomes `path` if the block succeeds."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{partial_name()}-{path.name}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def move_together(source: Path, folder: Path, mark: str, outdated: Iterable[Path], overwrite: bool) -> None:
    """Move all files of `source` into `folder`, and delete the `outdated` ones there.

    The file `mark` goes first and comes last, so a folder that has it is never a mixture of old and new.
    """
    names = sorted((path.name for path in source.iterdir()), key=lambda name: name == mark)
    for name in names:
        refuse_existing(folder / name, overwrite)
    for path in (folder / mark, *outdated):
        path.unlink(missing_ok=True)
    for name in names:
        (source / name).replace(folder / name)
    source.rmdir()


def require_known_version(path: Path, version: object) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!r}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade teusqa_jax, or check that it wrote the file."
        )
