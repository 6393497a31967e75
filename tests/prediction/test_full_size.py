"""The check of the small grid at full size, and the precision of region means."""

import numpy as np
import pytest

import teusqa_jax as tq
from tests import references
from tests.references import arguments, small_scan


@pytest.mark.release
@pytest.mark.unoptimised
def test_the_default_keeps_the_small_grid_and_adds_the_full_size():
    scan = tq.Scan(tq.IPFSE(), tq.phantoms.head((32, 24)), tq.phantoms.coils((32, 24)))
    with pytest.warns(tq.ResultWarning, match="too high for T2"):
        result = tq.evaluate(scan)
    small = tq.evaluate(scan, (24, 24))
    assert (result.eta, result.variance.shape, result.status) == (
        small.eta,
        (24, 24, 4),
        tq.Status.APPROXIMATE,
    )
    assert result.full_size["eta"] == pytest.approx(tq.evaluate(scan, "full").eta)
    assert 0 < str(result).index("at full size") < str(result).index("on 24×24  ")
    assert (small.full_size, small.regions) == (None, {})


@pytest.mark.filterwarnings("ignore:The small grid")
@pytest.mark.release
def test_a_sample_of_slices_holds_the_volumes_eta_in_its_interval():
    scan = small_scan((12, 28, 28), tq.Pattern("treg", (2, 2)))
    result, whole = tq.evaluate(scan), tq.evaluate(scan, "full")
    assert result.full_size["slices"] == 4
    for name, (low, high) in result.full_size["eta_interval"].items():
        assert low < whole.eta[name] < high


def test_a_check_that_runs_out_of_steps_says_so():
    scan = small_scan((45, 45), tq.Pattern("regular", (4, 4)), snr=500)
    with pytest.warns(tq.ResultWarning) as caught:
        result = tq.evaluate(scan)
    assert any("limit of steps" in str(warning.message) for warning in caught)
    assert not result.full_size["converged"]
    assert tq.Status.NOT_CONVERGED in result.status


@pytest.mark.filterwarnings("ignore:The small grid", "ignore:Rows marked")
def test_compare_confirms_its_winner():
    scan = small_scan((28, 28))
    regular, treg = tq.compare(scan, ["regular", "treg"], [(2, 2)]).rows
    assert regular["full_size"] is None
    assert treg["full_size"]["eta"] == pytest.approx(
        tq.evaluate(scan.replace(pattern=tq.Pattern("treg", (2, 2))), "full").eta
    )


def test_region_means_equal_brute_force():
    scan = small_scan((2, 8, 8))
    regions = tq.evaluate(scan).regions
    assert list(regions) == np.unique(scan.tissue.roi)[1:].tolist()
    covariances = [
        references.covariance(arguments(scan)._replace(theta=scan.theta[i], coils=scan.coils[i]))
        for i in range(2)
    ]
    for label, region in regions.items():
        inside = scan.tissue.roi == label
        weights = np.zeros(scan.theta.shape)
        weights[..., 2] = inside * scan.tissue.maps["T1"] / inside.sum()
        variance = sum(
            w.ravel() @ covariance @ w.ravel() for w, covariance in zip(weights, covariances, strict=True)
        )
        assert region["mean"]["T1"] == pytest.approx(scan.tissue.maps["T1"][inside].mean())
        # The temporal basis is chosen for 0.05% of η, and the solves err by less.
        assert region["sd"]["T1"] == pytest.approx(np.sqrt(variance), rel=1e-3)
