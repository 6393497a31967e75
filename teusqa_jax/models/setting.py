"""A protocol's timings and angles, checked and stored so that JAX can differentiate them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import is_traced, require_positive, shape_text
from ..errors import InputError

# One number, or one for each shot or echo.
Numbers = ArrayLike | Sequence[ArrayLike]


def value_count(value: Numbers) -> int:
    """How many numbers a setting has, also where a list holds traced ones."""
    return len(value) if isinstance(value, Sequence) else int(np.size(value))


def positive_setting(
    name: str, value: Numbers, length: int | None = None, per: str = ""
) -> Float[Array, "..."]:
    """A setting as a float array: a scalar or, if `length` is given, one value `per` shot or echo."""
    if not is_traced(value):
        if np.asarray(value, dtype=object).ndim > 1 or np.asarray(value).dtype.kind not in "iuf":
            raise InputError(f"{name} must be given in numbers, but is {value!r}.")
        value = np.asarray(value, float)
        require_positive(name, value)
    leaf = jnp.asarray(value, float)
    if leaf.shape == (1,) and length != 1:
        return leaf[0]
    if leaf.shape not in ((), (length,)):
        allowed = f"one value, or one per {per} ({length})" if length else "one value"
        raise InputError(f"{name} takes {allowed}, but has {shape_text(leaf.shape)}.")
    return leaf
