"""Split the errors of repeated maps into scatter and bias, with 95% intervals.

All figures are RMS values over the voxels, so that total² = scatter² + bias².
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Figure(NamedTuple):
    """One value for each parameter, and the ends of its interval."""

    value: Float[np.ndarray, " P"]
    low: Float[np.ndarray, " P"]
    high: Float[np.ndarray, " P"]

    @property
    def relative_width(self) -> float:
        """Half the widest interval, over its value. Parameters without one do not count."""
        is_set = self.value > 0
        return float(np.max((self.high - self.low)[is_set] / (2 * self.value[is_set]), initial=0))


class ErrorSplit(NamedTuple):
    scatter: Figure
    bias: Figure
    total: Figure


def split_of_runs(errors: Float[np.ndarray, "runs V P"]) -> ErrorSplit:
    """The intervals come from leaving out each run in turn, which takes three runs or more."""
    count, products = len(errors), _mean_products(errors, errors)
    own, rows = np.diagonal(products).T, products.sum(1)

    def squares(own: np.ndarray, everything: np.ndarray, runs: int) -> np.ndarray:
        # The product of two runs' errors has the square of the bias as its mean.
        bias = (everything - own) / (runs * (runs - 1))
        return np.stack([own / runs - bias, bias, own / runs])

    whole = squares(own.sum(0), rows.sum(0), count)
    without_each = squares(own.sum(0) - own, rows.sum(0) - 2 * rows + own, count - 1)
    error = np.sqrt((count - 1) * without_each.var(1))
    return ErrorSplit(*(_root(*pair, count - 1) for pair in zip(whole, error, strict=True)))


def split_of_draws(pair: Float[np.ndarray, "2 V P"], draws: Float[np.ndarray, "n V P"]) -> ErrorSplit:
    """From the errors of two runs, and linearised draws, of which the first two have those runs' noise.

    The other draws show how far chance moves the errors' products.
    """
    count, real = len(draws), _mean_products(pair, pair)
    power, crossed = np.mean(draws**2, 1), _mean_products(pair, draws[2:])
    of_power, of_product = power.var(0, ddof=1), np.mean(crossed**2, (0, 1))
    return ErrorSplit(
        scatter=_root(power.mean(0), np.sqrt(of_power / count), count - 1),
        bias=_root(real[0, 1], np.sqrt(2 * of_product), count - 2),
        total=_root((real[0, 0] + real[1, 1]) / 2, np.sqrt((4 * of_product + of_power) / 2), count - 2),
    )


def mean_of(values: Float[np.ndarray, "n P"]) -> Figure:
    """Of independent values. With fewer than two there is no interval."""
    count, nothing = len(values), np.full(values.shape[1], np.nan)
    mean = values.mean(0) if count else nothing
    half = _student(count - 1) * values.std(0, ddof=1) / np.sqrt(count) if count > 1 else nothing
    return Figure(mean, mean - half, mean + half)


def _mean_products(left: np.ndarray, right: np.ndarray) -> Float[np.ndarray, "left right P"]:
    return np.einsum("rvp,svp->rsp", left, right, dtype=float) / left.shape[1]


def _root(square: np.ndarray, error: np.ndarray, freedom: int) -> Figure:
    half = _student(freedom) * error
    return Figure(*(np.sqrt(np.maximum(value, 0)) for value in (square, square - half, square + half)))


def _student(freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))
