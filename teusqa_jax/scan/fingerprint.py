"""A digest of inputs, so that resumed work notices when they have changed."""

import hashlib

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..models.base import SignalModel
from ..numerics.programs import compiled


def fingerprint(*inputs: object) -> str:
    """Of the leaves of `inputs`: arrays, numbers, text and models."""
    digest = hashlib.sha256()
    models = [leaf for leaf in jax.tree.leaves(inputs, is_leaf=_is_model) if _is_model(leaf)]
    # A model's static settings and its code are no leaves, but show in its signal.
    for leaf in jax.tree.leaves((inputs, [rounded(_typical_signal(model)) for model in models])):
        if callable(leaf):
            leaf = getattr(leaf, "__qualname__", type(leaf).__qualname__)
        array = np.ascontiguousarray(leaf)
        if array.dtype.kind in "fc":
            # The last bits of a computed value differ between devices, and are no change of input.
            array = array.astype(np.complex64)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def rounded(values: ArrayLike) -> np.ndarray:
    """To five digits of the largest value, for results whose small entries are rounding noise."""
    values = np.asarray(values)
    return np.round(values / (np.abs(values).max() or 1), 5) + 0j


def _is_model(value: object) -> bool:
    return isinstance(value, SignalModel)


@compiled
def _typical_signal(model: SignalModel) -> jax.Array:
    return model(model.to_theta(1.0, *(p.typical + (0 if p.log else p.spread / 3) for p in model.parameters)))
