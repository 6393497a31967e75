"""Go on with less compression wherever a fit fails its check."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ...inference.compression import ERROR_SHARE, Compression
from ...inference.estimator import Estimator
from ...inference.map_estimate import NearbyFit
from .attempts import Attempt


class Checked(Protocol):
    """What `refined` needs of a fit. `Reconstruction` describes the fields."""

    @property
    def theta(self) -> Array: ...
    @property
    def held(self) -> Array | None: ...
    @property
    def distance(self) -> Array: ...
    @property
    def iterations(self) -> Array: ...
    @property
    def compression(self) -> Compression | None: ...


Fit = TypeVar("Fit", bound=Checked)
Item = TypeVar("Item")


def refined(
    attempts: list[Attempt],
    solve: Callable[[Attempt, Sequence[Item], NearbyFit | None], Iterator[Fit]],
    items: Sequence[Item],
    estimator: Estimator,
) -> Iterator[tuple[Fit, bool]]:
    """Each item's fit by the first attempt that passes its check, and whether that was a later one.

    Args:
        solve: Fits these items in that way. A later attempt goes on from the fit that failed.
    """
    for item, found in zip(items, solve(attempts[0], items, None), strict=True):
        first = found
        for attempt in attempts[1:]:
            if _has_passed(found, float(estimator.tolerance)):
                break
            theta = np.asarray(found.theta, float)
            held = np.zeros(theta.shape[:-1], bool) if found.held is None else np.asarray(found.held)
            is_usable = np.isfinite(theta).all()
            again = next(solve(attempt, [item], NearbyFit(is_usable, np.nan_to_num(theta), held)))
            found = eqx.tree_at(lambda fit: fit.iterations, again, again.iterations + found.iterations)
        yield found, found is not first


def _has_passed(found: Checked, tolerance: float) -> bool:
    """A fit that ran out of iterations far from its optimum gains nothing from less compression."""
    if found.compression is None or found.compression.error is None:
        return True
    return bool(found.compression.error <= ERROR_SHARE * max(tolerance, float(found.distance)))
