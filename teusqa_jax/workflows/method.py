"""The choice between the two ways to get a variance: exactly, or from draws of the posterior."""

import math
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..checks import is_traced, require_choice, shape_text
from ..errors import InputError, PrecisionError
from ..inference.exact import Tile
from ..inference.posterior import missed_energy
from ..linalg.subspace import SAMPLED_VOXELS
from ..models.base import SignalModel
from ..runtime.programs import compiled
from ..sampling.base import Sampling

METHODS = ("exact", "matrix-free")
# The exact method's matrices then take 3.6 GB.
MAX_UNKNOWNS = 12288
# Beyond this many coupled unknowns, draws reach an η to 1% sooner than the exact method does.
BREAK_EVEN_FOR_ETA = 4096
# SD maps need only a few draws.
BREAK_EVEN_FOR_MAPS = 512
MAX_DRAWS = 256
# Ranks are rounded up to a multiple of this, so that similar scans share their compiled code.
_RANK_STEP = 4


def exact_tile(
    samplings: Iterable[Sampling],
    parameters: int,
    method: str | None,
    break_even: int = BREAK_EVEN_FOR_ETA,
) -> Tile | None:
    """The period that these samplings share, if the exact method is to be used with it; and None for draws.

    Args:
        parameters: P, the unknowns of a voxel.
        method: One of `METHODS`, or None for whichever is faster.
    """
    if method is not None:
        require_choice("method", method, METHODS)
    if method == "matrix-free":
        return None
    tile = tuple(math.lcm(*sizes) for sizes in zip(*(one.period() for one in samplings), strict=True))
    if method is None and math.prod(tile) * parameters > break_even:
        return None
    require_exact_size(tile, parameters)
    return tile


def require_exact_size(
    tile: Tile,
    parameters: int,
    remedy: str = "Use a smaller grid such as 24x24, or grid 'full', which takes any size",
) -> None:
    unknowns = math.prod(tile) * parameters
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"A {shape_text(tile)} grid couples {unknowns} unknowns, and the exact method takes at most "
            f"{MAX_UNKNOWNS}. {remedy}."
        )


def require_precision(values: ArrayLike, has_prior: bool = True) -> None:
    """Outside a transform, turn the NaN that marks lost digits into an error."""
    if is_traced(values) or not np.isnan(array := np.asarray(values)).any():
        return
    if array.dtype == np.float32:
        remedy = 'Use float64: jax.config.update("jax_enable_x64", True).'
    elif has_prior:
        remedy = "Use a better pattern or a tighter prior, and check that the model's signal is finite."
    else:
        remedy = "The data alone do not determine the maps: use posterior_variance, or sample more."
    raise PrecisionError(f"The information matrix is too close to singular for {array.dtype}. {remedy}")


def sufficient_rank(model: SignalModel, theta: np.ndarray, sampling: Sampling, tolerance: float) -> int:
    """Enough temporal directions for what they miss of these maps to stay far below `tolerance`."""
    voxels = theta.reshape(-1, theta.shape[-1])
    sample = voxels[np.random.default_rng(0).integers(len(voxels), size=SAMPLED_VOXELS)]
    return rank_within(np.asarray(_missed_energy(model, sample, sampling.density)), tolerance)


def rank_within(missed: np.ndarray, tolerance: float) -> int:
    """The same, from the share of the curves' energy that lies outside the first 0, 1, … directions."""
    allowed = max((tolerance / 20) ** 2, 3 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps))
    return min(len(missed), max(1, math.ceil(np.sum(missed > allowed) / _RANK_STEP)) * _RANK_STEP)


_missed_energy = compiled(missed_energy)
