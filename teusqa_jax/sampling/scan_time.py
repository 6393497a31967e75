"""How long a sequence takes to read a sampling."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from ..checks import is_traced, namespace
from ..models.base import SignalModel
from ..models.timing import duration_s, is_interleaved, shot_repetitions
from .kinds import AnySampling, as_sampling


def scan_time(model: SignalModel, mask: AnySampling) -> Float[Array, ""]:
    """How long a scan takes: Σ TR × repetitions, over the kinds of shot. It works under JAX transforms.

    A shot is repeated until its fullest contrast has all its lines. Dummy shots are not counted.

    Args:
        model: The sequence.
        mask: The full-size mask, (Q, N1, N2). A weight counts as that many lines. Or a `Trajectory`, each of
            whose readouts counts as one line for every partition. Or an `Encoding`.

    Returns:
        The time in seconds.
    """
    sampling = as_sampling(mask)
    sampling.check(model.contrasts)
    return duration_s(model, played_repetitions(model, sampling.readouts))


def played_repetitions(model: SignalModel, lines: Real[ArrayLike, " Q"]) -> Float[np.ndarray, " shots"]:
    """How often each kind of shot is played for these lines."""
    xp, repetitions = namespace(model, lines), shot_repetitions(model, lines)
    # A shot that reads several lines takes its whole TR even for the last few. The gradient ignores that.
    rounding = (xp.ceil(repetitions) - repetitions) * np.array([shot.lines > 1 for shot in model.shots()])
    return repetitions + (jax.lax.stop_gradient(rounding) if is_traced(rounding) else rounding)


def interleaving_notes(model: SignalModel, mask: AnySampling) -> list[str]:
    """Interleaved shots are in the modelled steady state only while all of them are still played."""
    if not is_interleaved(model):
        return []
    counts = [f"{count:g}" for count in shot_repetitions(model, as_sampling(mask).readouts)]
    if len(set(counts)) == 1:
        return []
    return [
        f"The shots take turns, but are played {', '.join(counts)} times, so the last ones do not have the "
        "modelled signal. Give each as many lines, or do not interleave."
    ]
