"""The running moments of a Monte Carlo experiment, and how far chance moves what they show."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from ...inference.estimator import MAP_ESTIMATOR


@dataclasses.dataclass(frozen=True)
class Tally:
    """The state of a Monte Carlo experiment, from which it can resume.

    Release 0.1 stored the first five fields. The defaults of the others are what its runs imply.

    Attributes:
        fingerprint: Of the scan, the key and the settings.
        done: Reconstructions made: runs × slices that hold some of the ROI.
        not_converged: How many of those did not converge. They count in the moments all the same.
        mean: Of the error of theta, for each such slice.
        squares: The sum of the error's squared deviations from that mean.
        estimator: The one that the runs used.
        held: How many times a voxel of the ROI was taken for empty.
        labels: A fingerprint of the ROI's labels.
        region_mean: As `mean`, for each region's sum of each reported parameter in its unit. None if earlier
            runs had other regions.
        region_squares: As `squares`, likewise.
        smoothed_mean: As `mean`, for the maps with the spatial prior, if there is one. All else is without
            it.
        smoothed_squares: As `squares`, likewise.
        compression: The rank, channels, table and error of the finest `Compression` so far, or zeros.
        refined: How many reconstructions failed their first compression's check.
        inputs: A fuller fingerprint, which releases did not store.
        failed: For each slice, the reconstructions that gave no maps. They are in `done`, and in no moment.
        failure: Why the first of those failed.
    """

    fingerprint: str
    done: int
    not_converged: int
    mean: Float[np.ndarray, "S N1 N2 P"]
    squares: Float[np.ndarray, "S N1 N2 P"]
    estimator: str = MAP_ESTIMATOR
    held: int = 0
    labels: str = ""
    region_mean: Float[np.ndarray, "S regions reported"] | None = None
    region_squares: Float[np.ndarray, "S regions reported"] | None = None
    smoothed_mean: Float[np.ndarray, "S N1 N2 P"] | None = None
    smoothed_squares: Float[np.ndarray, "S N1 N2 P"] | None = None
    compression: Float[np.ndarray, " 4"] | None = None
    refined: int = 0
    inputs: str = ""
    failed: Int[np.ndarray, " S"] | None = None
    failure: str | None = None


def add_in_place(value: np.ndarray, count: int, mean: np.ndarray, squares: np.ndarray) -> None:
    """Welford's update of a mean and its squared deviations by their `count`-th value."""
    change = value - mean
    mean += change / count
    squares += change * (value - mean)


def eta_interval(eta: float, degrees_of_freedom: int) -> tuple[float, float]:
    """The 95% interval of an η that is the inverse of a sample variance."""
    from scipy.special import chdtri

    low, high = eta * chdtri(degrees_of_freedom, [0.975, 0.025]) / degrees_of_freedom
    return float(low), float(high)


def sd_bias_factor(count: int) -> float:
    """The expected sample SD of `count` values, over the true SD."""
    return math.sqrt(2 / (count - 1)) * math.exp(math.lgamma(count / 2) - math.lgamma((count - 1) / 2))
