"""A digest of inputs, so that resumed work notices when they have changed."""

import hashlib
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..models.base import SignalModel
from ..numerics.programs import compiled


def fingerprint(*inputs: object) -> str:
    """Of the leaves of `inputs`: arrays, numbers, text and models."""
    digest = hashlib.sha256()
    for leaf in _leaves(inputs):
        digest.update(_as_bytes(leaf))
    return digest.hexdigest()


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
    models = [leaf for leaf in jax.tree.leaves(inputs, is_leaf=_is_model) if _is_model(leaf)]
    # A model's static settings and its code are no leaves, but show in its signal.
    return jax.tree.leaves((inputs, [rounded(_typical_signal(model)) for model in models]))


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
def _typical_signal(model: SignalModel) -> jax.Array:
    return model(model.to_theta(1.0, *(p.typical + (0 if p.log else p.spread / 3) for p in model.parameters)))
