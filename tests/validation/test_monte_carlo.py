import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import SMALL_IPFSE, small_scan


def filled_scan(pattern, snr=50):
    return tq.Scan(
        SMALL_IPFSE, tq.phantoms.checkerboard((16, 16)), tq.phantoms.coils((16, 16), 4), pattern, snr=snr
    )


def test_measured_eta_matches_the_prediction():
    weighted = tq.patterns.halton((16, 16), 12, 4) * np.tile([1, 4], 6)[:, None, None]
    result = tq.monte_carlo(filled_scan(weighted), 100)
    assert result.not_converged == 0
    assert result.eta == pytest.approx(result.predicted.eta, rel=bounds.of_eta(100, 256))
    for quartiles in result.ratio.values():
        bounds.assert_ratios_are_chance(quartiles, 100, 256)
    # The 2.5% and 97.5% points of χ² with 99 degrees of freedom, over 99.
    np.testing.assert_allclose(
        np.divide(result.eta_interval["T1"], result.eta["T1"]), [0.741, 1.297], atol=1e-3
    )


def test_a_tight_prior_shows_the_estimators_own_scatter_and_bias():
    free = filled_scan(tq.Pattern("halton", 4))
    prior = tq.Prior([0, 0, np.log(1020), np.log(70)], np.diag([25, 25, 0.01**2, 4]))
    with pytest.warns(tq.ResultWarning, match="rests on the prior"):
        result = tq.monte_carlo(tq.Scan(free.model, free.tissue, free.coils, free.pattern, prior=prior), 100)
    low, high = bounds.ratio_quantile(0.5, 100, 256)
    assert low < np.median(result.estimator_ratios["T1"]) < high < result.ratio["T1"]["median"]
    # The mean of the runs is off by SD/√runs in each voxel. The linearisation errs by about the largest
    # relative change of the signal, which is the bias itself.
    bias = result.predicted.bias["T1"]
    assert result.rms_bias["T1"] == pytest.approx(bias, abs=result.cv["T1"] * bounds.of_mean(25600) + bias**2)


def test_resuming_gives_the_same_result_and_notices_other_inputs():
    scan, states = small_scan((2, 16, 16)), []
    whole = tq.monte_carlo(scan, 6, key=1, on_checkpoint=states.append)
    assert states[0].done < 12
    np.testing.assert_allclose(
        tq.monte_carlo(scan, 6, key=1, resume=states[0]).variance, whole.variance, rtol=1e-9
    )
    assert tq.monte_carlo(scan, 6, key=2).eta != whole.eta
    for other, key in ((scan, 2), (scan.replace(pattern=tq.Pattern("random", 4)), 1)):
        with pytest.raises(tq.InputError, match="other inputs"):
            tq.monte_carlo(other, 6, key=key, resume=states[0])


def test_single_precision_measures_the_same_and_failures_are_counted():
    scan = filled_scan(tq.Pattern("halton", 4))
    assert tq.monte_carlo(scan, 10, single_precision=True).eta == pytest.approx(
        tq.monte_carlo(scan, 10).eta, rel=1e-3
    )
    with pytest.warns(tq.ResultWarning, match="3 of 3 reconstructions did not converge"):
        tq.monte_carlo(scan, 3, max_iterations=1)


def test_retest_recovers_a_known_cv_with_its_coverage():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, 2], 100)
    truth, inside = np.array([1, 500, 2000])[labels], []
    for _ in range(200):
        first, second = ({"T1": 1.1 * truth + 0.02 * truth * rng.normal(size=300)} for _ in range(2))
        result = tq.retest(
            first,
            second,
            labels,
            100,
            nominal={"T1": {1: 500, 2: 2000}},
            predicted_cv={"T1": 0.02 + 0 * truth},
        )
        inside.append(result.eta_interval["T1"][0] < 25 < result.eta_interval["T1"][1])
    assert np.mean(inside) == pytest.approx(0.95, abs=bounds.of_share(0.95, 200))
    assert result.predicted_eta["T1"] == pytest.approx(25)
    assert [region["bias"] for region in result.regions] == pytest.approx(
        [0.1, 0.1], abs=0.02 * bounds.of_mean(200)
    )
    with pytest.raises(tq.InputError, match="identical"):
        tq.retest(first, first, labels, 100)
