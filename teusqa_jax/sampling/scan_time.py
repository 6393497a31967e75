"""How long a sequence takes to read a sampling."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from ..checks import is_traced, namespace, require_count
from ..errors import InputError
from ..models.base import SignalModel
from ..models.interleaving import MAX_SLICES, interleaving
from ..models.timing import duration_s, is_interleaved, shot_repetitions
from .kinds import AnySampling, as_sampling
from .trajectory import Trajectory


def scan_time(model: SignalModel, mask: AnySampling, slices: int = 1) -> Float[Array, ""]:
    """How long a scan takes: Σ TR × repetitions, over the kinds of shot. It works under JAX transforms.

    A shot is repeated until its fullest contrast has all its lines. Dummy shots are not counted.

    Args:
        model: The sequence.
        mask: The full-size mask, (Q, N1, N2). A weight counts as that many lines. Or a `Trajectory`, each of
            whose readouts counts as one line for every partition. Or an `Encoding`.
        slices: Those of a 2D scan, whose mask has N2 = 1. They share a TR as far as they fit, and take
            further concatenations where they do not.

    Returns:
        The time in seconds.
    """
    sampling = as_sampling(mask)
    sampling.check(model.contrasts)
    require_slices(slices, mask)
    return duration_s(model, played_repetitions(model, sampling.readouts, slices))


def require_slices(slices: int, mask: AnySampling) -> None:
    """Several slices need the sampling of one."""
    require_count("slices", slices, maximum=MAX_SLICES)
    partitions = mask.partitions if isinstance(mask, Trajectory) else as_sampling(mask).shape[-1]
    if slices > 1 and partitions > 1:
        raise InputError(
            f"A scan of {slices} slices is 2D, but its sampling has {partitions} partitions. Give a mask "
            "with N2 = 1, or a trajectory of one plane."
        )


def played_repetitions(
    model: SignalModel, lines: Real[ArrayLike, " Q"], slices: int = 1
) -> Float[np.ndarray, " shots"]:
    """How many TRs each kind of shot takes for these lines."""
    xp, repetitions = namespace(model, lines), shot_repetitions(model, lines)
    # A shot that reads several lines takes its whole TR even for the last few. The gradient ignores that.
    rounding = (xp.ceil(repetitions) - repetitions) * np.array([shot.lines > 1 for shot in model.shots()])
    repetitions += jax.lax.stop_gradient(rounding) if is_traced(rounding) else rounding
    return repetitions * interleaving(model, slices).concatenations.astype(np.float32)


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
