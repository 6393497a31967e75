"""The checks of input that every layer shares.

Shapes are checked always; values only where no transform hides them.
"""

import difflib
from collections.abc import Iterable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .errors import InputError


def is_traced(*trees: object) -> bool:
    """Whether any value is hidden by `jit`, `vmap` or `grad`, so that it cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` under a transform, and else NumPy, which spares each small step its compilation."""
    return jnp if is_traced(trees) else np


def require_finite(name: str, values: ArrayLike | Sequence) -> None:
    if is_traced(values):
        return
    count = np.size(values) - np.count_nonzero(np.isfinite(np.asarray(values)))
    if count:
        raise InputError(
            f"{name} holds {count} NaN or infinite value(s). Replace them; use 0 where there is no signal."
        )


def require_positive(name: str, values: ArrayLike | Sequence) -> None:
    if is_traced(values):
        return
    array = np.asarray(values)
    if not np.all(np.isfinite(array) & (array > 0)):
        raise InputError(f"{name} must be positive and finite, but is {array.tolist()}.")


def require_count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> None:
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (is_whole and minimum <= value <= (np.inf if maximum is None else maximum)):  # type: ignore[operator]
        allowed = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise InputError(f"{name} must be a whole number, {allowed}, but is {value!r}.")


def require_number(name: str, value: object, low: float, high: float) -> None:
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not is_number or not low <= value <= high:  # type: ignore[operator]
        raise InputError(
            f"{name} must be a number from {low:g} to {high:g}, but is {value!r}. Check its unit."
        )


def require_choice(kind: str, name: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if name not in known:
        close = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")


def require_positive_definite(name: str, matrices: np.ndarray) -> None:
    """Of one Hermitian matrix, or of each in a stack."""
    require_finite(name, matrices)
    variance = np.diagonal(matrices, axis1=-2, axis2=-1).real
    if np.all(variance > 0):
        sd = np.sqrt(variance)
        correlation = matrices / sd[..., None, :] / sd[..., :, None]
        if not np.allclose(correlation, correlation.conj().swapaxes(-1, -2), atol=1e-5):
            raise InputError(f"{name} is not symmetric. Give the whole matrix, not one triangle.")
        if np.linalg.eigvalsh(correlation).min() > 10 * np.finfo(correlation.dtype).eps:
            return
    raise InputError(
        f"{name} is not positive definite. Every variance must be above 0, and no correlation may reach 1."
    )


def shape_text(shape: Iterable[int | str]) -> str:
    return "×".join(str(size) for size in shape) or "a scalar"


def check_coils(coils: ArrayLike, space: tuple[int, ...]) -> None:
    """`space` is ([FE,] N1, N2)."""
    shape = np.shape(coils)
    if len(shape) != len(space) + 1 or shape[:-3] + shape[-2:] != space or 0 in shape:
        wanted = shape_text([*space[:-2], "C", *space[-2:]])
        raise InputError(
            f"The coils are {shape_text(shape)}, but must be {wanted} to match the maps or data. "
            "Check the axis order, and resample them to the same grid."
        )
    require_finite("The coil array", coils)


def check_mask(mask: ArrayLike, contrasts: int, plane: tuple[int, ...]) -> None:
    if np.shape(mask) != (contrasts, *plane):
        raise InputError(
            f"The mask is {shape_text(np.shape(mask))}, but must be {shape_text((contrasts, *plane))} "
            "(contrasts × N1 × N2). Make it for this sequence and matrix."
        )
    require_finite("The mask", mask)
    if np.iscomplexobj(mask) or (not is_traced(mask) and np.asarray(mask).min() < 0):
        raise InputError("The mask has negative or complex values. Use 0 and 1, or weights of at least 0.")


def as_sigma(sigma: ArrayLike) -> Array:
    if np.ndim(sigma):
        raise InputError("sigma must be one number. For a noise covariance, use whiten() and sigma = 1.")
    require_positive("sigma", sigma)
    return namespace(sigma).asarray(sigma, float)
