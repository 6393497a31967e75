"""How far chance can move a statistic. Tests on random data take their tolerances from here."""

import numpy as np
from scipy import stats

# A correct program strays further once in 16000 checks.
STANDARD_ERRORS = 4


def of_sd(samples):
    """Relative, for an SD from so many independent normal values."""
    return STANDARD_ERRORS / np.sqrt(2 * samples)


def of_mean(samples):
    """In SDs of one value."""
    return STANDARD_ERRORS / np.sqrt(samples)


def of_median(samples):
    """In SDs of one normal value."""
    return np.sqrt(np.pi / 2) * of_mean(samples)


def of_largest(samples):
    """In SDs, for the furthest of so many normal values."""
    return stats.norm.isf(stats.norm.sf(STANDARD_ERRORS) / samples)


def of_share(probability, trials):
    """Absolute, for the share of independent trials that succeed."""
    return np.sqrt(probability * (1 - probability)) * of_mean(trials)


def of_eta(runs, voxels):
    """Relative, for η from the mean over voxels of each one's SD in so many runs. η goes as SD⁻²."""
    return 2 * of_sd((runs - 1) * voxels)


def ratio_quantile(share, runs, voxels):
    """(low, high) for that quantile over the voxels of measured η over true η, whose law is ν/χ²_ν."""
    shares = share + np.array([-1, 1]) * of_share(share, voxels)
    return tuple((runs - 1) / stats.chi2.isf(shares, runs - 1))


def assert_ratios_are_chance(quartiles, runs, voxels):
    """The quartiles of measured over predicted η are those of a perfect prediction."""
    for name, share in (("q25", 0.25), ("median", 0.5), ("q75", 0.75)):
        low, high = ratio_quantile(share, runs, voxels)
        assert low < quartiles[name] < high
