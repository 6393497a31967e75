"""How often each kind of shot is played, and how long the scan then takes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from ..checks import is_traced, namespace
from ..encoding.sampling import AnySampling, check_sampling, plane_of, readouts_of
from .base import SignalModel
from .readout import REFERENCE_READOUT_MS


def scan_time(model: SignalModel, mask: AnySampling) -> Float[Array, ""]:
    """How long a scan takes: Σ TR × repetitions, over the kinds of shot. It works under JAX transforms.

    A shot is repeated until its fullest contrast has all its lines. Dummy shots are not counted.

    Args:
        model: The sequence.
        mask: The full-size mask, (Q, N1, N2). A weight counts as that many lines. Or a `Trajectory`, each of
            whose readouts counts as one line for every partition.

    Returns:
        The time in seconds.
    """
    check_sampling(mask, model.contrasts, plane_of(mask))
    xp = namespace(model, mask)
    repetitions = shot_repetitions(model, readouts_of(mask))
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


def cartesian_readout_ms(model: SignalModel) -> float:
    """How long one line is taken to be read for, which is what σ belongs to."""
    return model.longest_readout_ms() or REFERENCE_READOUT_MS


def spaced_out(times: Float[Array, " n"], first: ArrayLike, spacing: ArrayLike) -> Float[Array, " n"]:
    """Rising times, each moved later until it is `spacing` after the last. None is before `first`."""
    packed = jnp.add(first, jnp.multiply(spacing, np.arange(len(times))))
    return jnp.maximum(times, packed + jax.lax.cummax(jnp.maximum(times - packed, 0)))


def is_interleaved(model: SignalModel) -> bool:
    """Whether its kinds of shot take turns, and so must be played equally often."""
    return getattr(model, "interleaved", False)


def interleaving_notes(model: SignalModel, mask: AnySampling) -> list[str]:
    """Interleaved shots are in the modelled steady state only while all of them are still played."""
    if not is_interleaved(model):
        return []
    counts = [f"{count:g}" for count in shot_repetitions(model, readouts_of(mask))]
    if len(set(counts)) == 1:
        return []
    return [
        f"The shots take turns, but are played {', '.join(counts)} times, so the last ones do not have the "
        "modelled signal. Give each as many lines, or do not interleave."
    ]
