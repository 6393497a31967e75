"""An array in a file, whose shape is known before any of it is read."""

import contextlib
import dataclasses
import math
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import EllipsisType

import numpy as np

from ..checks import require_choice, shape_text
from ..errors import InputError

Index = EllipsisType | tuple[int | slice, ...]

# 8 GiB of complex128.
MAX_VALUES = 2**29
# Deflate cannot compress by more than 1032, so a header that claims more is wrong.
MAX_DEFLATE_RATIO = 1100


@dataclasses.dataclass(frozen=True)
class Stored:
    """`fetch(index)` reads a part, in the axis order that the format's own tools show.

    Attributes:
        affine: From voxel indices to mm, if the format has voxel sizes.
        placed: Whether the file states that `affine` is its position in the scanner.
        scaling: The slope and intercept that `fetch` applies to the numbers in the file.
        holds_integers: Whether those numbers are of an integer type.
    """

    path: Path
    format: str
    shape: tuple[int, ...]
    fetch: Callable[[Index], np.ndarray]
    affine: np.ndarray | None = None
    placed: bool = False
    scaling: tuple[float, float] = (1.0, 0.0)
    holds_integers: bool = False

    def read(self, index: Index = Ellipsis) -> np.ndarray:
        if index is Ellipsis:
            require_size(self.path, self.shape)
        with reading(self.path):
            return np.array(self.fetch(index))


def require_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{path} holds {shape_text(shape)} values, past the limit of {MAX_VALUES}. Split or crop it."
        )


def require_numbers(path: Path, dtype: np.dtype) -> None:
    if dtype.kind not in "biufc":
        found = (
            "pickled Python objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        )
        raise InputError(f"{path} holds {found}. Save a plain numeric array.")


def require_bytes(path: Path, claimed: int, held: int) -> None:
    if claimed > held:
        raise InputError(
            f"{path} is cut off, or its header is wrong: it claims {claimed} bytes and holds {held}. "
            "Copy or export it again."
        )


def choose_variable(path: Path, name: str | None, names: list[str]) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if not names:
        raise InputError(f"{path} holds no numeric array. Save one in it.")
    if name is None:
        raise InputError(
            f"{path} holds several arrays: {', '.join(names)}. Name one, as in {path}:{names[0]}"
        )
    require_choice(f"variable in {path}", name, names)
    return name


@contextlib.contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """File libraries fail on damaged input in many ways of their own; all mean the same to a user."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(
            f"Cannot open {error.filename or path}: {error.strerror or error}. Check the path."
        ) from error
    except Exception as error:
        # Some libraries leave their file open, and only their frames hold on to it.
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            for link in filter(None, (error, error.__context__)):
                traceback.clear_frames(link.__traceback__)
        cause = (str(error).splitlines() or [type(error).__name__])[0][:160]
        raise InputError(
            f"{path} is cut off, damaged or of another format ({cause}). Copy or export it again."
        ) from error


def read_text(path: Path, max_bytes: int = 2**22) -> str:
    """Text as editors save it: UTF-8, -16 or -32, or a Windows code page, with any line ending."""
    with reading(path):
        if path.stat().st_size > max_bytes:
            raise InputError(
                f"{path} is past the limit of {max_bytes // 2**20} MiB for a text file. Check that it is "
                "the right one."
            )
        content = path.read_bytes()
        if content.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
            encoding = "utf-32"
        elif content.startswith((b"\xff\xfe", b"\xfe\xff")):
            encoding = "utf-16"
        elif b"\0" in content[:2]:
            encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
        else:
            encoding = "utf-8-sig"
        # All that has meaning in these files is ASCII, so a code page can only affect comments.
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a\0")
