"""A digest of inputs, so that resumed work notices when they have changed."""

import hashlib
from typing import Any

import jax
import numpy as np


def fingerprint(*inputs: Any) -> str:
    """Of the leaves of `inputs`: arrays, numbers and text."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(inputs):
        if callable(leaf):
            leaf = getattr(leaf, "__qualname__", type(leaf).__qualname__)
        array = np.ascontiguousarray(leaf)
        if array.dtype.kind in "fc":
            # The last bits of a computed value differ between devices, and are no change of input.
            array = array.astype(np.complex64)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
