"""How often each kind of shot is played, and how long that takes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from ..checks import namespace
from .base import SignalModel
from .readout import REFERENCE_READOUT_MS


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
