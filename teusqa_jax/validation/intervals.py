"""The sampling distribution of a standard deviation of normal values."""

import math


def eta_interval(eta: float, degrees_of_freedom: int) -> tuple[float, float]:
    """The 95% interval of an η that is the inverse of a sample variance."""
    from scipy.special import chdtri

    low, high = eta * chdtri(degrees_of_freedom, [0.975, 0.025]) / degrees_of_freedom
    return float(low), float(high)


def sd_bias_factor(count: int) -> float:
    """The expected sample SD of `count` values, over the true SD."""
    return math.sqrt(2 / (count - 1)) * math.exp(math.lgamma(count / 2) - math.lgamma((count - 1) / 2))
