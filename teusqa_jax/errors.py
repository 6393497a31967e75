"""What the package raises, and the checks that every layer shares."""

import difflib
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class PrecisionError(InputError):
    """The problem is too ill-conditioned for the floating-point precision in use."""


class StaleStateError(InputError):
    """Saved progress belongs to other inputs."""


class ResultWarning(UserWarning):
    """A result was computed, but should not be taken at face value."""


def is_traced(*trees: Any) -> bool:
    """Whether any value is hidden by `jit`, `vmap` or `grad`, so that it cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` under a transform, and else NumPy, which spares each small step its compilation."""
    return jnp if is_traced(trees) else np


def require_finite(name: str, values: Any) -> None:
    if is_traced(values):
        return
    count = np.size(values) - np.count_nonzero(np.isfinite(np.asarray(values)))
    if count:
        raise InputError(
            f"{name} holds {count} NaN or infinite value(s). Replace them; use 0 where there is no signal."
        )


def require_positive(name: str, values: Any) -> None:
    if is_traced(values):
        return
    array = np.asarray(values)
    if not np.all(np.isfinite(array) & (array > 0)):
        raise InputError(f"{name} must be positive and finite, but is {array.tolist()}.")


def require_count(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < minimum or (maximum is not None and value > maximum):
        allowed = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise InputError(f"{name} must be a whole number, {allowed}, but is {value!r}.")


def require_choice(kind: str, name: Any, choices: Iterable[str]) -> None:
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


def shape_text(shape: Iterable[int]) -> str:
    return "×".join(str(size) for size in shape) or "a scalar"
