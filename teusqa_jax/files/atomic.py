"""Write files whole or not at all, and replace none unasked."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

FORMAT_VERSION = 1


def refuse_existing(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it (--overwrite).")


@contextlib.contextmanager
def writing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """A temporary path with the same ending, which becomes `path` if the block succeeds."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def require_known_version(path: Path, version: object) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!r}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade teusqa_jax, or check that it wrote the file."
        )
