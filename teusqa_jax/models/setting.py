"""A protocol's timings and angles, checked and stored so that JAX can differentiate them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import is_traced, require_count, require_positive, shape_text
from ..errors import InputError

# One number, or one for each shot or echo.
Numbers = ArrayLike | Sequence[ArrayLike]


def value_count(value: Numbers) -> int:
    """How many numbers a setting has, also where a list holds traced ones."""
    return len(value) if isinstance(value, Sequence) else int(np.size(value))


def positive_setting(
    name: str, value: Numbers, length: int | None = None, per: str = "", or_zero: bool = False
) -> Float[Array, "..."]:
    """A setting as a float array: a scalar or, if `length` is given, one value `per` shot or echo."""
    if not is_traced(value):
        if np.asarray(value, dtype=object).ndim > 1 or np.asarray(value).dtype.kind not in "iuf":
            raise InputError(f"{name} must be given in numbers, but is {value!r}.")
        value = np.asarray(value, float)
        require_positive(name, value[value != 0] if or_zero else value)
    leaf = jnp.asarray(value, float)
    if leaf.shape == (1,) and length != 1:
        return leaf[0]
    if leaf.shape not in ((), (length,)):
        allowed = f"one value, or one per {per} ({length})" if length else "one value"
        raise InputError(f"{name} takes {allowed}, but has {shape_text(leaf.shape)}.")
    return leaf


def list_setting(name: str, value: Numbers, plural: str) -> Float[Array, " values"]:
    """A setting with any number of values, which are the `plural`."""
    count = value_count(value)
    require_count(f"The number of {plural}", count)
    leaf = positive_setting(name, value, count)
    return leaf if leaf.ndim else leaf[None]


def require_degrees(flip_deg: ArrayLike, highest: float) -> None:
    """Of excitation angles, which may be small. If all are below 1°, they were given in radians."""
    flips = np.asarray(flip_deg)
    if not 1 - 1e-6 <= flips.max() <= highest:
        raise InputError(
            f"The largest flip angle is {flips.max():g}. Give flip_deg in degrees, up to {highest:g}."
        )
