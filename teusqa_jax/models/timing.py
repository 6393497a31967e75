"""How often each kind of shot is played, and how long the scan then takes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from ..checks import check_mask, is_traced, namespace
from .base import SignalModel


def scan_time(model: SignalModel, mask: Real[ArrayLike, "Q N1 N2"]) -> Float[Array, ""]:
    """How long a scan takes: Σ TR × repetitions, over the kinds of shot. It works under JAX transforms.

    A shot is repeated until its fullest contrast has all its lines. Dummy shots are not counted.

    Args:
        model: The sequence.
        mask: The full-size mask, (Q, N1, N2). A weight counts as that many lines.

    Returns:
        The time in seconds.
    """
    check_mask(mask, model.contrasts, np.shape(mask)[-2:])
    xp = namespace(model, mask)
    repetitions = shot_repetitions(model, xp.sum(xp.asarray(mask), (1, 2), dtype=float))
    # A shot that reads several lines takes its whole TR even for the last few. The gradient ignores that.
    rounding = (xp.ceil(repetitions) - repetitions) * np.array([shot.lines > 1 for shot in model.shots()])
    return duration_s(
        model, repetitions + (jax.lax.stop_gradient(rounding) if is_traced(rounding) else rounding)
    )


def fullest_lines(model: SignalModel, lines: Real[ArrayLike, " Q"]) -> Real[np.ndarray, " shots"]:
    """For each kind of shot, the lines of its fullest contrast. `lines` counts those of every contrast."""
    xp = namespace(lines)
    return xp.stack([xp.max(xp.asarray(lines)[np.array(shot.contrasts)]) for shot in model.shots()])


def shot_repetitions(model: SignalModel, lines: Real[ArrayLike, " Q"]) -> Float[np.ndarray, " shots"]:
    """How often each kind of shot must be played for these lines, not rounded."""
    return fullest_lines(model, lines) / np.array([shot.lines for shot in model.shots()], np.float32)


def duration_s(model: SignalModel, repetitions: Real[ArrayLike, " shots"]) -> Float[Array, ""]:
    """The time that so many of each kind of shot take."""
    xp = namespace(model, repetitions)
    return xp.sum(xp.stack([xp.asarray(shot.tr_ms) for shot in model.shots()]) * repetitions) / 1000


def spaced_out(times: Float[Array, " n"], first: ArrayLike, spacing: ArrayLike) -> Float[Array, " n"]:
    """Rising times, each moved later until it is `spacing` after the last. None is before `first`."""
    packed = jnp.add(first, jnp.multiply(spacing, np.arange(len(times))))
    return jnp.maximum(times, packed + jax.lax.cummax(jnp.maximum(times - packed, 0)))


def is_interleaved(model: SignalModel) -> bool:
    """Whether its kinds of shot take turns, and so must be played equally often."""
    return getattr(model, "interleaved", False)


def interleaving_notes(model: SignalModel, mask: Real[np.ndarray, "Q N1 N2"]) -> list[str]:
    """Interleaved shots are in the modelled steady state only while all of them are still played."""
    if not is_interleaved(model):
        return []
    counts = [f"{count:g}" for count in shot_repetitions(model, np.sum(mask, (1, 2)))]
    if len(set(counts)) == 1:
        return []
    return [
        f"The shots take turns, but are played {', '.join(counts)} times, so the last ones do not have the "
        "modelled signal. Give each as many lines, or do not interleave."
    ]
