"""Traced programs on disk, so that a new process need not run their Python code again.

JAX's own cache saves the compiling, but finds an entry only after tracing. This store is keyed by the
package's source and the arguments. It therefore takes only programs in which no other code has a part, and
none once a source file has changed since the package was imported.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import os
import pickle
import sys
import tempfile
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
import optax

from . import IMPORTED_AT

Result = TypeVar("Result")
# A program of flat lists of arrays, and its result with zeros for the arrays.
_Entry = tuple["jax.export.Exported", object]

_PACKAGE = Path(__file__).parent.parent
_VERSIONED = {"builtins", "equinox", "jax", "jaxlib", "numpy", "optax", _PACKAGE.name}
_DIGEST_BYTES = hashlib.sha256().digest_size
# As JAX's entries end, so that one limit on size covers both.
ENTRY_ENDING = "-cache"

_folder = contextvars.ContextVar[Path | None]("folder", default=None)


@contextlib.contextmanager
def storing_programs(folder: Path | None) -> Iterator[None]:
    """Keep programs in this folder. Like JAX's cache it holds code, so only its user may write to it."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def stored(
    function: Callable[..., Result], shapes: Sequence[jax.ShapeDtypeStruct], identity: object
) -> Callable[..., Result]:
    """`function` of arrays with these shapes, as traced by whichever process first had this `identity`."""
    folder = _folder.get()
    if folder is None or (key := _key(identity)) is None:
        return function
    path = folder / f"traced-{function.__name__.strip('_')}-{key}{ENTRY_ENDING}"
    exported, skeleton = _read(path) or _written(path, function, shapes)

    @functools.wraps(function)
    def recalled(*arrays: jax.Array) -> Result:
        return jax.tree.unflatten(jax.tree.structure(skeleton), exported.call(*arrays))

    return recalled


def _read(path: Path) -> _Entry | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        # A damaged entry counts as none, and is replaced.
        if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
            program, skeleton = pickle.loads(content[_DIGEST_BYTES:])
            return jax.export.deserialize(program), skeleton
    return None


def _written(path: Path, function: Callable[..., object], shapes: Sequence[jax.ShapeDtypeStruct]) -> _Entry:
    skeletons = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        results = function(*arrays)
        skeletons.append(jax.tree.map(lambda _: 0, results))
        return jax.tree.leaves(results)

    program = jax.export.export(jax.jit(flat))(*shapes).serialize()
    content = pickle.dumps((program, skeletons[0]))
    # A store that cannot be written only costs time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=ENTRY_ENDING, delete=False) as partial:
            partial.write(hashlib.sha256(content).digest() + content)
        os.replace(partial.name, path)
    # From the same bytes as later processes, so that JAX's cache knows the program then.
    return jax.export.deserialize(program), skeletons[0]


class _Describer(pickle.Pickler):
    """Writes functions and classes as their names, and refuses those whose source the key does not cover."""

    def persistent_id(self, value: object) -> object:
        if not isinstance(value, type | types.FunctionType):
            return None
        if value.__module__.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(f"{value} is not ours.")
        cells = () if isinstance(value, type) else value.__closure__ or ()
        return value.__module__, value.__qualname__, [cell.cell_contents for cell in cells]


def _key(identity: object) -> str | None:
    description = io.BytesIO()
    describer = _Describer(description)
    # Otherwise the bytes depend on which equal objects happen to be the same object.
    describer.fast = True
    try:
        describer.dump(identity)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError):
        return None
    surroundings = _surroundings()
    return surroundings and hashlib.sha256(surroundings.encode() + description.getvalue()).hexdigest()


@functools.cache
def _surroundings() -> str | None:
    """A digest of all else that a program depends on; None if the files may not be the running code."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
        # Unlike the time of modification, this one also moves when an older file is copied in.
        if path.stat().st_ctime > IMPORTED_AT:
            return None
    versions = sys.version, jax.lib.__version__, [module.__version__ for module in (jax, eqx, optax, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "EQX_")))
    digest.update(repr((versions, jax.default_backend(), settings)).encode())
    return digest.hexdigest()
