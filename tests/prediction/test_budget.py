import warnings

import numpy as np
import pytest
from scipy.optimize import least_squares

import teusqa_jax as tq

from ..references import SMALL_IPFSE, small_scan

pytestmark = pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")


def uniform(model, **options):
    tissue = tq.Tissue(np.ones((2, 2)), T1=830, T2=75)
    return tq.Scan(model, tissue, np.ones((1, 2, 2)), tq.Pattern("regular", 1), **options)


@pytest.mark.release
@pytest.mark.unoptimised
def test_without_aliasing_it_is_the_error_of_a_least_squares_fit():
    model = tq.IPFSE()
    truths = {"B1": model.with_pulses(b1=0.8), "inversion": model.with_pulses(inversion=0.95)}
    result = tq.evaluate(
        uniform(model, snr=1000), mismatch={"B1": 0.8, "inversion": 0.95, "own": truths["B1"]}
    )
    for label, truth in truths.items():
        data = np.asarray(truth.signal(830.0, 75.0))
        found = least_squares(
            lambda x, data=data: x[0] * np.asarray(model.signal(830 * x[1], 75 * x[2])) - data, np.ones(3)
        ).x
        assert list(result.mismatch[label].values()) == pytest.approx(found[1:] - 1, abs=1e-5)
    assert result.mismatch["own"] == pytest.approx(result.mismatch["B1"])
    one = result.budget["B1"]["T2"]
    assert one["total"] == pytest.approx(np.hypot(result.cv["T2"], one["mean"]), rel=1e-4)
    assert f"{one['mean']:+.2%}" in str(result)


def test_with_aliasing_it_is_the_error_of_a_reconstruction_without_noise():
    scan = small_scan(pattern=tq.Pattern("halton", 4), snr=500)
    truth = scan.model.with_pulses(b1=0.8)
    result = tq.evaluate(scan, "full", mismatch={"B1": 0.8})
    kspace = tq.simulate(truth, scan.theta, scan.coils, scan.mask)
    found = tq.reconstruct(
        scan.model, kspace, scan.coils, scan.mask, scan.sigma, scan.prior, estimator="tissue"
    )
    real = np.expm1(np.asarray(found.theta) - scan.theta)[scan.roi][:, 3]
    predicted, budget = result.error_maps["B1"]["T2"][0][scan.roi], result.budget["B1"]["T2"]
    assert real.mean() == pytest.approx(budget["mean"], rel=0.1)
    # The two fits start from different maps, and empty voxels have many shallow optima.
    assert np.sqrt(np.mean((predicted - real) ** 2)) < 0.3 * budget["aliasing"]


def test_knowing_or_estimating_b1_removes_its_error_and_estimating_costs_precision():
    cases = {"B1": [0.8, 0.9]}
    known = tq.evaluate(uniform(SMALL_IPFSE, known={"B1": 0.8}, sigma=1e-4), mismatch=cases)
    assert known.mismatch["B1=0.8"]["T2"] == pytest.approx(0, abs=1e-6)
    assert known.mismatch["B1=0.9"]["T2"] < -0.005
    model = SMALL_IPFSE.with_pulses(b1=0.8, estimate="B1")
    estimated = tq.evaluate(uniform(model, sigma=1e-4), mismatch=cases)
    assert estimated.mismatch["B1=0.9"] == pytest.approx({"T1": 0, "T2": 0, "B1": 0}, abs=1e-6)
    assert estimated.eta["T2"] < 0.95 * known.eta["T2"]


@pytest.mark.parametrize("method", ["exact", "matrix-free"])
def test_an_uncertain_b1_map_adds_twice_its_error_to_a_t1_from_small_angles(method):
    scan = uniform(tq.SPGR((1, 3), 1, 0.5), known={"B1": 1.0}, known_sd={"B1": 0.03}, snr=1e5)
    result = tq.evaluate(scan, "full", method=method)
    # The signal holds only B1²·T1, up to terms in the square of the angle.
    assert result.cv["T1"] == pytest.approx(2 * 0.03, rel=0.01)
    assert result.prior_share["T1"] < 0.01
    assert list(result.cv) == ["T1"]


def test_monte_carlo_draws_the_error_of_an_uncertain_map_and_finds_a_mismatch():
    tissue = tq.Tissue(np.ones((8, 8)), T1=900)
    options = {"known": {"B1": 1.0}, "known_sd": {"B1": 0.02}, "snr": 100}
    scan = tq.Scan(tq.SPGR(), tissue, np.ones((1, 8, 8)), tq.Pattern("regular", 1), **options)
    result = tq.monte_carlo(scan, 30, mismatch={"B1": 0.9})
    assert result.predicted.mismatch["B1"]["T1"] == pytest.approx(0.9**2 - 1, abs=0.005)
    # Four standard errors of 30 × 64 estimates.
    assert result.mismatch["B1"]["T1"] == pytest.approx(0.9**2 - 1, abs=0.005 + 4 * result.cv["T1"] / 43)
    assert result.cv["T1"] == pytest.approx(result.predicted.cv["T1"], rel=4 / 62)


@pytest.mark.parametrize(
    ("mismatch", "message"),
    [
        ({"B2": 0.9}, "Unknown mismatch.*Choose from: T1, T2, B1, inversion"),
        ({"B1": 80}, "percent"),
        ({"etl": 2}, "must have the same"),
        ({"B1": []}, "one number for each"),
        ({"B1": np.ones(3)}, "on one grid"),
    ],
)
def test_refusals(mismatch, message):
    with pytest.raises(tq.InputError, match=message):
        tq.evaluate(uniform(SMALL_IPFSE), mismatch=mismatch)


def test_sequences_are_compared_at_one_proton_density_and_with_their_own_noise():
    tissue, coils = tq.Tissue(np.ones((4, 4)), T1=900, T2=80), np.ones((1, 4, 4))
    models = {"short": tq.FSE(4, 8, 500), "long": tq.FSE(4, 8, 2000), "slow": tq.FSE(4, 8, 10**6)}
    result = tq.compare_sequences(models, tissue, coils, scan_time_s=64, sigma=1e-3, readout_ms={"long": 2})
    te = 8 * np.arange(1, 5)
    jacobian = np.exp(-te / 80)[:, None] * np.column_stack([np.ones(4), te / 80])
    for row, tr, readout in zip(result.rows, (500, 2000), (8 - 2.5, 2), strict=True):
        # At 180°, Mz is back at zero at every echo, but for the curvature of its recovery.
        signal, averages = -np.expm1(-(tr - 32) / 900), 64 / (16 * tr / 1000)
        cv = 1e-3 * np.sqrt(5 / readout / averages * np.linalg.inv(jacobian.T @ jacobian)[1, 1]) / signal
        assert (row["cv"]["T2"], row["scan_time_s"]) == pytest.approx((cv, 64), rel=1e-3)
    assert result.best == {"T2": "short"}
    assert "slow is left out" in result.warnings[0]


@pytest.mark.parametrize("channels", [1, 4])
def test_the_snr_of_a_comparison_is_that_of_an_image(channels):
    tissue, coils = (
        tq.Tissue(np.pad(np.ones((4, 4)), 2), T1=1000.0, T2=80.0),
        tq.phantoms.coils((8, 8), channels),
    )
    (row,) = tq.compare_sequences(
        ["spgr"], tissue, coils, tq.Pattern("regular", 1), snr=400, readout_ms={"spgr": 5}
    ).rows
    # Coils with a root sum of squares of 1 leave the noise of a sample in each voxel.
    assert row["sigma"] == pytest.approx(1 / 400)


def test_the_check_at_full_size_has_the_estimator_that_was_asked_for():
    scan = small_scan((32, 32), tq.Pattern("halton", 1, phase_resolution=0.75), tq.FSE(etl=4))
    with warnings.catch_warnings(action="ignore"):
        assert tq.evaluate(scan, estimator="map")._for_regions.estimator == "map"
