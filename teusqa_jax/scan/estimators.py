"""The two ways from samples to maps. Prediction and reconstruction must agree on which is meant."""

import numpy as np
from jaxtyping import Bool

from ..checks import require_choice
from ..encoding.reach import beyond_the_lines
from ..encoding.trajectory import Trajectory
from ..patterns.recipe import Pattern

# The paper's: the maximum of the posterior, with the mask taken literally.
MAP_ESTIMATOR = "map"
# The same, but the tissue parameters of empty voxels are held, and k-space beyond the lines is zero-filled.
TISSUE_ESTIMATOR = "tissue"
ESTIMATORS = (TISSUE_ESTIMATOR, MAP_ESTIMATOR)


def zero_filled(
    mask: np.ndarray | Trajectory, estimator: str, pattern: Pattern | None = None
) -> Bool[np.ndarray, "N1 N2"] | None:
    """The part of k-space that this estimator fills with zeros, if any.

    A `pattern` that is meant to reach all of k-space is held to that, and gains no η from a line that it
    misses.
    """
    require_choice("estimator", estimator, ESTIMATORS)
    if isinstance(mask, Trajectory):
        return None if estimator == MAP_ESTIMATOR or mask.filled is None else np.asarray(mask.filled)
    if estimator == MAP_ESTIMATOR or (pattern and pattern.extent((mask.shape[1], mask.shape[2])).all()):
        return None
    return beyond_the_lines(mask)
