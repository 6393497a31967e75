"""The draws of one slice so far, and how certain they make its mean SD."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...inference.draws import Draws, total_variance
from ...inference.exact import EstimatorStatistics


class SliceSummary(NamedTuple):
    """`sd_sum` adds up the posterior SD over the slice's ROI, and `standard_error` is that of the sum."""

    statistics: EstimatorStatistics
    sd_sum: Float[np.ndarray, " P"]
    standard_error: Float[np.ndarray, " P"]
    draws: int
    failure: str | None
    solved: bool
    one_error: Float[np.ndarray, "*shape P"]


def interval_factor(draws: int) -> float:
    """From a standard error to half a 95% interval, by Student's t."""
    from scipy.special import stdtrit

    return float(stdtrit(draws - 1, 0.975))


class DrawTally:
    """Single draws are kept inside the ROI only, where the jackknife needs them.

    Args:
        reported: The entries of theta that must reach the tolerance.
        tolerance: Half the 95% interval of the slice's η, relative to it.
        step_budget: Drawing ends once this many conjugate-gradient steps have gone into the slice.
    """

    def __init__(
        self, roi: Bool[np.ndarray, "*shape"], reported: list[int], tolerance: float, step_budget: int
    ) -> None:
        self._step_budget = step_budget
        self._roi, self._reported, self._tolerance = roi, reported, tolerance
        self._in_roi: list[np.ndarray] = []
        self._aliasing_sum = self._from_prior_sum = np.zeros(())
        self._converged, self._steps = True, 0

    def add(self, draws: Draws) -> None:
        count = len(draws.aliasing)
        self._unaliased, self._bias = np.asarray(draws.unaliased), draws.bias
        self._one_error = np.asarray(draws.one_error)
        self._in_roi += list(draws.aliasing[:, self._roi].astype(np.float32))
        self._aliasing_sum = self._aliasing_sum + draws.aliasing.sum(0)
        self._from_prior_sum = self._from_prior_sum + count * draws.from_prior
        self._steps += count * int(draws.steps)
        self._converged &= bool(draws.converged)

    def needs_more(self, min_draws: int) -> bool:
        if not self._in_roi:
            return True
        can_go_on = self._converged and self._steps < self._step_budget
        return can_go_on and len(self._in_roi) < self.expected_draws(min_draws)

    def expected_draws(self, min_draws: int) -> int:
        """How many the tolerance seems to need in all, as the interval shrinks with their root."""
        needed = len(self._in_roi) * self._excess() ** 2 if self._in_roi else 0
        return max(min_draws, math.ceil(needed))

    def summary(self) -> SliceSummary:
        count = len(self._in_roi)
        posterior = total_variance(self._unaliased, self._aliasing_sum / count)
        scatter = posterior - np.clip(self._from_prior_sum / count, 0, posterior)
        failure = None
        if not self._converged:
            failure = (
                "The solves did not converge within their limit of steps, so there is no CV, and only an "
                "upper bound on η. The mask leaves the maps nearly undetermined; use another, or the exact "
                "method on a small grid."
            )
        elif self._excess() > 1:
            failure = f"η did not reach its tolerance in {count} draws. Go by its interval."
        return SliceSummary(
            EstimatorStatistics(posterior, scatter, self._bias),
            *self._jackknife(),
            count,
            failure,
            self._converged,
            self._one_error,
        )

    def _jackknife(self) -> tuple[np.ndarray, np.ndarray]:
        """The ROI's sum of SDs and its standard error, from leaving out each draw in turn.

        That also removes the bias of taking the root of a noisy variance.
        """
        count = len(self._in_roi)
        unaliased = self._unaliased[self._roi]
        aliasing = self._aliasing_sum[self._roi]
        with_all = np.sqrt(total_variance(unaliased, aliasing / count)).sum(0)
        without_one = np.array(
            [
                np.sqrt(total_variance(unaliased, (aliasing - one) / (count - 1))).sum(0)
                for one in self._in_roi
            ]
        )
        return count * with_all - (count - 1) * without_one.mean(0), np.sqrt(count - 1) * without_one.std(0)

    def _excess(self) -> float:
        """How many times too wide the widest interval is."""
        sd_sum, error = self._jackknife()
        # η goes with the inverse square of the SD, which doubles its relative error.
        half_interval = 2 * interval_factor(len(self._in_roi)) * error
        with np.errstate(invalid="ignore"):
            excess = (half_interval / (self._tolerance * sd_sum))[self._reported]
        return float(np.max(excess, where=np.isfinite(excess), initial=0))
