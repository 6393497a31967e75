"""σ for data without a noise scan: fit a slice until the σ that it assumes is the one its residual shows."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...inference.map_estimate import NearbyFit
from ...report import Record

# σ has settled when a fit that assumes it gives it back this closely.
_SETTLED = 0.03
# A change of σ by this share moves no voxel's optimum by over a fifth of its SD, so the fit can go on.
_NEAR = 0.2
_ROUNDS = 6
# Data without noise would drive σ down to rounding, where no fit converges.
_LOWEST_SIGMA = 1e-3
_PILOT_CANDIDATES = 8


def fit_for_sigma(
    slices: int, solve: Callable[..., Iterator[tuple[int, Record]]], upper_bound: float
) -> dict[int, Record]:
    """The last fit of a central slice, or nothing if no slice has samples to spare."""
    outwards = sorted(range(slices), key=lambda index: abs(index - slices // 2))
    for index in outwards[:_PILOT_CANDIDATES]:
        # Until σ is near, the SDs only have to count the unknowns.
        sigma, has_sds = upper_bound, False
        record = dict(solve([index], sigma, needs_sds=has_sds))[index]
        if np.isnan(record["theta"]).any():
            continue
        for rounds_left in reversed(range(_ROUNDS)):
            shown = max(float(record["residual_sigma"]), _LOWEST_SIGMA * upper_bound)
            if math.isnan(shown):
                return {}
            if has_sds and math.isclose(shown, sigma, rel_tol=_SETTLED):
                break
            is_near = math.isclose(shown, sigma, rel_tol=_NEAR)
            earlier = record if is_near and record["converged"] else None
            sigma, has_sds = shown, is_near or not rounds_left
            record = dict(solve([index], sigma, needs_sds=has_sds, earlier=earlier))[index]
        return {index: record}
    return {}


def nearby_fit(earlier: Record | None, shape: tuple[int, ...]) -> NearbyFit:
    """From a slice's record, or a placeholder. `shape` is theta's."""
    if earlier is None:
        return NearbyFit(np.array(False), np.zeros(shape), np.zeros(shape[:-1], bool))
    return NearbyFit(np.array(True), np.asarray(earlier["theta"], float), np.asarray(earlier["held"]))
