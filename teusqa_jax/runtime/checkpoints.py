"""The state of long runs on disk, and the digest of inputs by which resumed work notices a change."""

import abc
import dataclasses
import hashlib
import json
import zipfile
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..errors import Caveat, InputError, Status, status_names
from ..files.atomic import FORMAT_VERSION, require_known_version, writing
from ..inference.dictionary import prior_grid
from ..inference.prior import Prior
from ..models.base import SignalModel
from ..models.layout import TISSUE
from ..models.linearisation import unit_signals
from ..report import Record
from .programs import compiled

Key = TypeVar("Key")
_TELLING_TISSUES = 64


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


class _Folder(MutableMapping[Key, Record]):
    """Records that are also on disk, one file each."""

    _records: dict[Key, Record]

    @abc.abstractmethod
    def _path(self, key: Key) -> Path: ...

    def _fields(self, record: Record) -> Record:
        return record

    def __getitem__(self, key: Key) -> Record:
        return self._records[key]

    def __setitem__(self, key: Key, record: Record) -> None:
        save_state(self._path(key), self._fields(record))
        self._records[key] = record

    def __delitem__(self, key: Key) -> None:
        del self._records[key]
        self._path(key).unlink(missing_ok=True)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)


class SliceFolder(_Folder[int]):
    """Finished slices on disk, one file each, with which `reconstruct_volume(finished=…)` resumes.

    Args:
        directory: It is made when the first slice is stored.
    """

    def __init__(self, directory: str | Path) -> None:
        self._directory = Path(directory)
        paths = self._directory.glob("slice-[0-9][0-9][0-9][0-9][0-9].npz")
        self._records = {int(path.stem[6:]): load_state(path) for path in paths}

    def _path(self, key: int) -> Path:
        return self._directory / f"slice-{key:05d}.npz"


class RowFolder(_Folder[str]):
    """A comparison's finished rows on disk, one file each, under keys that can be part of a file's name."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._records = {
            path.stem[4:]: _from_json(json.loads(load_state(path)["row"]))
            for path in directory.glob("row-*.npz")
        }

    def _path(self, key: str) -> Path:
        return self._directory / f"row-{key}.npz"

    def _fields(self, record: Record) -> Record:
        return {"row": json.dumps(_for_json(record))}


def _for_json(value: object) -> object:
    """JSON alone would lose tuples, keys that are numbers, and the kind of a warning."""
    if isinstance(value, Caveat):
        return {"caveat": [str(value), status_names(value.status)]}
    if isinstance(value, dict):
        return {"dict": [[key, _for_json(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": list(map(_for_json, value))}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_for_json, value)) if isinstance(value, list) else value


def _from_json(value: object) -> Any:  # noqa: ANN401
    match value:
        case {"caveat": [text, names]}:
            return Caveat(text, Status(sum(Status[name.upper()].value for name in names)))
        case {"dict": pairs}:
            return {key: _from_json(item) for key, item in pairs}
        case {"tuple": items}:
            return tuple(map(_from_json, items))
        case list():
            return list(map(_from_json, value))
    return value


def fingerprint(*inputs: object) -> str:
    """Of the leaves of `inputs`: arrays, numbers, text and models."""
    digest = hashlib.sha256()
    for leaf in _leaves(inputs):
        digest.update(_as_bytes(leaf))
    return digest.hexdigest()


def full_fingerprint(*inputs: object) -> str:
    """Also of all that is no leaf: names, static settings, and what a model's code gives for many tissues.

    Releases stored only `fingerprint`, which their checkpoints are still held to.
    """
    behaviour = [
        (
            rounded(np.nan_to_num(_telling_signals(model))),
            [dataclasses.astuple(one) for one in model.parameters],
        )
        for model in _models(inputs)
    ]
    return fingerprint(inputs, behaviour, repr(_outline(inputs)))


def _outline(value: object, is_static: bool = False) -> object:
    """Its structure and static fields. Unlike a tree's definition, that is the same in every process."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value).__name__, [
            (
                field.name,
                _outline(getattr(value, field.name, None), is_static or field.metadata.get("static", False)),
            )
            for field in dataclasses.fields(value)
        ]
    if isinstance(value, dict):
        return [(key, _outline(value[key], is_static)) for key in sorted(value)]
    if isinstance(value, tuple | list):
        return [_outline(item, is_static) for item in value]
    return value if value is None or (is_static and isinstance(value, int | float | str)) else ...


def unrecorded_note(what: str) -> str:
    """For work whose checkpoint has no `full_fingerprint`."""
    return (
        f"{what} are from an earlier release. It did not record settings such as states, which parameter has "
        "a known SD, or all of a model's code. If one of those has changed, delete the checkpoints."
    )


def fingerprints_around(number: float, share: float, *inputs: object) -> Iterator[str]:
    """Each fingerprint that `inputs` could have, if their leaf `number` were off by up to this share."""
    leaves = _leaves(inputs)
    place = next(index for index, leaf in enumerate(leaves) if leaf is number)
    before, after = (b"".join(map(_as_bytes, some)) for some in (leaves[:place], leaves[place + 1 :]))
    start, value = hashlib.sha256(before), np.float32(number * (1 - share))
    while value <= number * (1 + share):
        digest = start.copy()
        digest.update(_as_bytes(value) + after)
        yield digest.hexdigest()
        value = np.nextafter(value, np.float32(np.inf))


def _leaves(inputs: tuple) -> list:
    return jax.tree.leaves(
        (inputs, [rounded(np.asarray(_telling_signals(model))[0]) for model in _models(inputs)])
    )


def _models(inputs: tuple) -> list[SignalModel]:
    return [leaf for leaf in jax.tree.leaves(inputs, is_leaf=_is_model) if _is_model(leaf)]


def _as_bytes(leaf: object) -> bytes:
    if callable(leaf):
        leaf = getattr(leaf, "__qualname__", type(leaf).__qualname__)
    array = np.ascontiguousarray(leaf)
    if array.dtype.kind in "fc":
        # The last bits of a computed value differ between devices, and are no change of input.
        array = array.astype(np.complex64)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def rounded(values: ArrayLike) -> np.ndarray:
    """To five digits of the largest value, for results whose small entries are rounding noise."""
    values = np.asarray(values)
    return np.round(values / (np.abs(values).max() or 1), 5) + 0j


def _is_model(value: object) -> bool:
    return isinstance(value, SignalModel)


@compiled
def _telling_signals(model: SignalModel) -> jax.Array:
    """That of a typical tissue, and then those of a grid over the default prior."""
    typical = model.to_theta(1.0, *(p.typical + (0 if p.log else p.spread / 3) for p in model.parameters))
    grid = prior_grid(model, Prior.default(model, 1.0), _TELLING_TISSUES)[0]
    return unit_signals(model, jnp.concatenate([jnp.asarray(typical)[None, TISSUE], grid]))
