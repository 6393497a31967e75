import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds, references
from tests.references import SMALL_IPFSE, arguments, small_scan


def assert_within_its_error_bar(drawn, exact_eta):
    for name, (low, high) in drawn.eta_interval.items():
        # A 95% interval is about four standard errors wide.
        assert drawn.eta[name] == pytest.approx(
            exact_eta[name], abs=bounds.STANDARD_ERRORS * (high - low) / 4
        )


def test_scan_time_counts_the_fullest_contrast_of_each_shot():
    mask = np.zeros((4, 10, 1))
    mask[0, :3], mask[1, :5], mask[2, :2], mask[3, :2] = 1, 1, 3, 1
    assert tq.scan_time(tq.IPFSE((100, 500), (1000, 2000), etl=2), mask) == pytest.approx(5 * 1 + 6 * 2)


def test_eta_is_its_definition_on_the_small_grid():
    scan = small_scan((32, 32))
    result, grid = tq.evaluate(scan, (8, 8)), (8, 8)
    small = arguments(scan)._replace(
        theta=scan.theta[2::4, 2::4], coils=scan.coils[:, 2::4, 2::4], mask=tq.patterns.halton(grid, 12, 4)
    )
    cv = np.sqrt(np.diag(references.covariance(small))).reshape(8, 8, 4)[scan.roi[2::4, 2::4]].mean(0)
    assert result.scan_time_s == pytest.approx(3 * 2.5 * 256)
    assert list(result.eta.values()) == pytest.approx(1 / (cv[2:] ** 2 * 1920), rel=1e-8)
    np.testing.assert_allclose(result.g_factor, tq.g_factor(*small), rtol=1e-8)


def test_a_small_grid_has_the_full_masks_density():
    # 3×3 puts 9 lines on 8×8, a quarter too many.
    scan = small_scan((36, 36), tq.Pattern("treg", (3, 3)), snr=500)
    small = tq.evaluate(scan, (8, 8))
    assert small._problem.problem.sampling.weights.mean() == pytest.approx(1 / 9)


def test_invalid_values_take_the_prior_mean_and_leave_the_roi():
    tissue = tq.phantoms.checkerboard((16, 16))
    t1 = tissue.maps["T1"].copy()
    t1[0, :4] = np.nan, -5, 1e-14, 1e17
    scan = tq.Scan(
        SMALL_IPFSE, tissue.replace(T1=t1), tq.phantoms.coils((16, 16), 4), tq.Pattern("halton", 4)
    )
    assert (scan.invalid, scan.roi.sum()) == ({"T1": 4, "T2": 0}, 252)
    np.testing.assert_allclose(scan.theta[0, :4, 2], np.log(1000))
    assert "4 T1" in str(tq.evaluate(scan))


def test_a_noise_covariance_equals_generalised_least_squares():
    covariance = 2e-4 * tq.phantoms.noise_correlation(4, 0.6) * np.outer([1, 2, 1, 3], [1, 2, 1, 3])
    scan = small_scan((8, 8), noise_covariance=covariance)
    values, vectors = np.linalg.eigh(covariance / 2)
    coils = np.einsum("dc,cxy->dxy", (vectors / np.sqrt(values)).conj().T, tq.phantoms.coils((8, 8), 4))
    expected = np.diag(references.covariance(arguments(scan)._replace(coils=coils, sigma=1.0)))
    np.testing.assert_allclose(tq.evaluate(scan).variance.ravel(), expected, rtol=1e-8)


def test_a_result_that_rests_on_the_prior_says_so():
    assert not tq.evaluate(small_scan()).warnings
    with pytest.warns(tq.ResultWarning, match="rests on the prior"):
        result = tq.evaluate(scan := small_scan(pattern=tq.Pattern("regular", (4, 4))))
    assert result.status == tq.Status.RESTS_ON_PRIOR
    # The scatter is Σ·I·Σ, which lacks what the prior gives to Σ.
    covariance = references.covariance(arguments(scan))
    scatter = np.sum((references.jacobian(arguments(scan)) @ covariance) ** 2, 0).reshape(16, 16, 4)[scan.roi]
    posterior = np.diag(covariance).reshape(16, 16, 4)[scan.roi]
    # Rounding in float64, magnified by a condition number below 1e9.
    assert list(result.estimator_sd.values()) == pytest.approx(np.sqrt(scatter).mean(0)[2:], rel=1e-6)
    assert list(result.prior_share.values()) == pytest.approx(
        np.mean(1 - scatter / posterior, 0)[2:], rel=1e-6
    )


def test_a_volume_pools_its_slices():
    scan = small_scan((3, 16, 16))
    result = tq.evaluate(scan)
    np.testing.assert_allclose(result.variance, tq.posterior_variance(*arguments(scan)), rtol=1e-9)
    expected = tq.time_efficiency(scan.model, result.variance, scan.roi, result.scan_time_s)
    assert result.eta == pytest.approx(expected)
    assert_within_its_error_bar(tq.evaluate(scan, method="matrix-free"), expected)


def test_full_size_chooses_its_method():
    assert tq.evaluate(small_scan((48, 48), tq.Pattern("treg", (2, 2))), "full").tile == (2, 2)
    assert (
        tq.evaluate(small_scan((48, 48), tq.Pattern("halton", 4, calibration=(8, 8)))).method == "matrix-free"
    )


@pytest.mark.parametrize(
    ("model", "pattern"),
    [
        (SMALL_IPFSE, tq.Pattern("halton", 4, calibration=(6, 6), calibration_contrast=5)),
        (SMALL_IPFSE, tq.Pattern("random", 3, falloff=3)),
        (tq.GRASE(etl=8), tq.Pattern("halton", 6)),
    ],
    ids=["calibration", "variable density", "grase"],
)
def test_matrix_free_agrees_with_exact(model, pattern):
    scan = small_scan(pattern=pattern, model=model)
    exact, drawn = tq.evaluate(scan), tq.evaluate(scan, method="matrix-free", tolerance=0.03, draws=128)
    assert_within_its_error_bar(drawn, exact.eta)
    assert drawn.estimator_sd == pytest.approx(exact.estimator_sd, rel=bounds.of_sd(128 * scan.roi.sum()))
    # The bias is one solve, to a tenth of the tolerance; a condition number of 40 may magnify that.
    assert drawn.bias == pytest.approx(exact.bias, rel=0.02)
    # Only the part that aliasing adds is drawn, so a voxel does better than an SD from as many samples.
    assert np.std(np.sqrt(drawn.variance / exact.variance)[scan.roi]) < 1 / np.sqrt(2 * 128)


def test_matrix_free_takes_a_nearly_singular_mask():
    scan = small_scan(pattern=tq.Pattern("halton", 3, elliptical=True), snr=10)
    with pytest.warns(tq.ResultWarning, match="rests on the prior"):
        exact = tq.evaluate(scan, estimator="map")
        drawn = tq.evaluate(scan, estimator="map", method="matrix-free", tolerance=0.08)
    assert drawn.converged
    assert_within_its_error_bar(drawn, exact.eta)


def test_the_error_bar_has_its_coverage():
    scan = small_scan()
    exact = tq.evaluate(scan).eta
    results = [tq.evaluate(scan, method="matrix-free", tolerance=0.03, key=key) for key in range(100)]
    inside = [
        r.eta_interval[name][0] <= exact[name] <= r.eta_interval[name][1] for r in results for name in exact
    ]
    assert np.mean(inside) == pytest.approx(0.95, abs=bounds.of_share(0.95, len(inside)))
    assert not all(inside)


def test_solves_that_do_not_converge_are_reported():
    with pytest.warns(tq.ResultWarning, match="did not converge|rests on the prior"):
        result = tq.evaluate(small_scan(pattern=tq.Pattern("regular", (4, 4)), snr=500), method="matrix-free")
    assert not result.converged
    assert tq.Status.NOT_CONVERGED in result.status
    assert "not_converged" in result.to_dict()["status"]


def test_leave_one_out_equals_brute_force():
    scan = small_scan()
    costs, base = tq.leave_one_out(scan), tq.evaluate(scan).eta
    kept = []
    for q in range(12):
        eta = tq.evaluate(scan.replace(pattern=scan.mask * (np.arange(12) != q)[:, None, None]), (16, 16)).eta
        kept.append([eta[name] / base[name] for name in base])
    np.testing.assert_allclose(np.transpose(list(costs.eta_kept.values())), kept, rtol=1e-9)
    assert costs.cheapest == np.argmax(np.prod(kept, 1))


def test_a_users_text_stays_text_in_a_notebook():
    class Odd(references.Image):
        parameters = (tq.Parameter("<b>$x", "ms", 50.0, 2.0),)

        def signal(self, x):
            return (1 / x)[None]

    with pytest.warns(tq.ResultWarning, match="no map|on the prior"):
        html = tq.evaluate(small_scan((4, 4), model=Odd()))._repr_html_()
    assert "&lt;b&gt;$x" in html
    assert "<b>$x" not in html


@pytest.mark.parametrize("name", ["t2", "t2_ms", "T2_map"])
def test_a_misspelt_map_is_not_replaced_by_the_prior(name):
    with pytest.raises(tq.InputError, match=f"{name}.*needs 'T2'"):
        tq.Scan(tq.FSE(), tq.Tissue(np.ones((8, 8)), **{name: 80}), np.ones((1, 8, 8)))


def test_swapped_maps_are_reported():
    tissue = tq.Tissue(np.ones((4, 4)), T1=80, T2=900)
    with pytest.warns(tq.ResultWarning, match="mixed up"):
        tq.evaluate(tq.Scan(SMALL_IPFSE, tissue, np.ones((1, 4, 4)), tq.Pattern("regular", 1)))


def test_an_roi_is_whole_labels_with_nan_outside():
    assert tq.Tissue(np.ones((1, 4)), [[np.nan, 0.001, 1, 2.0000001]]).roi.tolist() == [[0, 0, 1, 2]]
    with pytest.raises(tq.InputError, match="fractional"):
        tq.Tissue(np.ones((1, 2)), [[0.3, 1]])
