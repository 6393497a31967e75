"""Sample sizes, against published tables, an integral, and simulated studies."""

import numpy as np
import pytest
from scipy import integrate, stats

from teusqa_jax.design.study.power import Study, power_of, subjects_per_group


# Cohen, Statistical Power Analysis, 1988, as G*Power gives them to the subject.
@pytest.mark.parametrize(
    ("size", "power", "level", "subjects"),
    [
        (0.2, 0.8, 0.05, 394),
        (0.5, 0.8, 0.05, 64),
        (0.8, 0.8, 0.05, 26),
        (0.5, 0.95, 0.05, 105),
        (0.5, 0.8, 0.01, 96),
    ],
)
def test_the_textbook_sizes(size, power, level, subjects):
    assert subjects_per_group(size, power, level) == subjects


@pytest.mark.parametrize(("subjects", "size"), [(2, 3.0), (5, 1.5), (113, 0.375)])
def test_the_power_is_the_integral_over_the_sample_sd(subjects, size):
    freedom, shift = 2 * subjects - 2, size * np.sqrt(subjects / 2)
    limit = stats.t.ppf(0.975, freedom)

    def rejected(share):
        reach = limit * np.sqrt(stats.chi2.ppf(share, freedom) / freedom)
        return stats.norm.sf(reach - shift) + stats.norm.sf(reach + shift)

    assert power_of(subjects, size, 0.05) == pytest.approx(integrate.quad(rejected, 0, 1)[0], abs=1e-6)


def test_the_extremes():
    assert [subjects_per_group(size, 0.8, 0.05) for size in (100, 1e-5)] == [2, None]
    assert subjects_per_group(0.01, 0.8, 0.05) == pytest.approx(2 * (1.959964 + 0.841621) ** 2 / 1e-4, abs=2)


def test_simulated_studies_have_the_stated_power_and_false_alarms():
    random, studies, noise = np.random.default_rng(0), 20_000, 0.03
    figures = Study({"T1": 0.05}, 0.04, {"T1": 0.02}, 0.8, 0.05).figures("T1", True, noise)

    def measured(*shape):
        return 0.02 * random.standard_normal(shape) + noise * random.standard_normal(shape)

    def power_with(subjects):
        groups = 0.04 * random.standard_normal((2, studies, subjects)) + measured(2, studies, subjects)
        return np.mean(stats.ttest_ind(groups[0] + 0.05, groups[1], axis=1).pvalue < 0.05)

    subjects, error = figures["subjects_per_group"], 3 * np.sqrt(0.16 / studies)
    assert power_with(subjects) > 0.8 - error and power_with(subjects - 2) < 0.8 - error
    alarms = np.abs(np.diff(measured(2, studies), axis=0)) > figures["detectable_change"]
    assert alarms.mean() == pytest.approx(0.05, abs=3 * np.sqrt(0.0475 / studies))
