"""Pixels that were too bright for the scanner's number format, and so stick at its largest value."""

import numpy as np
from jaxtyping import Real

# Siemens' images stop at 4095; other formats at another 2ⁿ − 1.
_FORMAT_LIMITS = frozenset(2**bits - 1 for bits in range(8, 17))
# In measured values, no number is more than a few times as common as the ones just below it.
_PILE_UP = 10
_NEIGHBOURS = 16


def saturation_level(images: Real[np.ndarray, "Q ..."]) -> float | None:
    """The largest value of a series, if far more pixels sit on it than the values below it explain."""
    finite = images[np.isfinite(images)]
    top = finite.max(initial=0)
    at_top = images == top
    # One voxel at the limit is what a scanner gets by scaling each image to its own range.
    if top <= 0 or np.count_nonzero(at_top) <= 2:
        return None
    # Values from a formula repeat too, but only a limit makes them repeat from one contrast to the next.
    if top not in _FORMAT_LIMITS and at_top.sum(0).max() < 2:
        return None
    values, counts = np.unique(finite[finite > 0.9 * top], return_counts=True)
    if np.all(values == np.round(values)):
        typical = counts[(values < top) & (values >= top - _NEIGHBOURS)].sum() / _NEIGHBOURS
    else:
        typical = counts[-_NEIGHBOURS - 1 : -1].mean() if len(counts) > 1 else 0
    is_constant = at_top.all(0)[at_top.any(0)].all() and top not in _FORMAT_LIMITS
    return float(top) if counts[-1] > _PILE_UP * typical and not is_constant else None


def saturation_note(level: float, count: int) -> str:
    """What the user is told."""
    return (
        f"{count} samples sit at {level:g}, the largest value, which is taken for saturation. They are left "
        "out. To keep them, give --clip inf"
    )
