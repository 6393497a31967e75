"""K-space beyond the outermost lines: where it is, and what filling it with zeros does."""

import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds, references
from tests.prediction.test_evaluation import assert_within_its_error_bar
from tests.references import SMALL_IPFSE, arguments, small_scan
from teusqa_jax.sampling.reach import beyond_the_lines

CUTS = [{"elliptical": True}, {"partial_fourier": 6 / 8}, {"phase_resolution": (0.75, 0.5)}]


@pytest.mark.parametrize("name", tq.patterns.NAMES)
def test_gaps_between_lines_are_not_filled(name):
    for shape, accelerations in (((48, 48), tq.patterns.PAPER_ACCELERATIONS), ((48, 1), [(2, 1), (4, 1)])):
        for acceleration in accelerations:
            assert beyond_the_lines(tq.Pattern(name, acceleration).mask(shape, 72)) is None
    assert beyond_the_lines(tq.Pattern(name, (2, 2)).mask((48, 48), 1)) is None


@pytest.mark.parametrize("cut", CUTS, ids=str)
def test_the_extent_is_found_from_the_mask_alone(cut):
    pattern = tq.Pattern("halton", 4, **cut)
    np.testing.assert_array_equal(beyond_the_lines(pattern.mask((32, 24), 72)), ~pattern.extent((32, 24)))


def test_partial_fourier_and_phase_resolution_count_their_lines():
    def lines(**cut):
        return np.flatnonzero(tq.Pattern("regular", 1, **cut).mask((32, 1), 1)).tolist()

    assert lines(partial_fourier=6 / 8) == list(range(8, 32))
    assert lines(phase_resolution=0.75) == list(range(4, 28))
    assert lines(phase_resolution=0.75, partial_fourier=6 / 8) == list(range(10, 28))
    for cut in ({"partial_fourier": 0.5}, {"phase_resolution": 75}, {"partial_fourier": (1, 1, 1)}):
        with pytest.raises(tq.InputError, match="one or two shares"):
            tq.Pattern(**cut)


def brute_force(scan):
    """The covariance and the bias of the estimator that takes the zeros for samples."""
    outside = ~scan.pattern.extent(scan.plane)
    zeros = arguments(scan)._replace(mask=outside * scan.mask[:, ~outside].mean(1)[:, None, None])
    measured, filled = references.jacobian(arguments(scan)), references.jacobian(zeros)
    precision = references.prior_precision(zeros)
    inverse = np.linalg.inv(measured.T @ measured + filled.T @ filled + precision)
    lost = references.samples(zeros, np.asarray(tq.simulate(*zeros[:4])))
    bias = inverse @ (precision @ np.ravel(scan.prior.mean - scan.theta) - filled.T @ lost)
    return inverse @ (measured.T @ measured + precision) @ inverse, bias


@pytest.mark.parametrize(
    "pattern", [tq.Pattern("halton", 2, **CUTS[1]), tq.Pattern("treg", (2, 2), **CUTS[1])], ids=str
)
def test_the_exact_method_equals_brute_force(pattern):
    scan = small_scan((8, 8), pattern)
    result, (covariance, bias) = tq.evaluate(scan), brute_force(scan)
    np.testing.assert_allclose(result.variance.ravel(), np.diag(covariance), rtol=1e-7)
    np.testing.assert_allclose(result.statistics.bias.ravel(), bias, atol=1e-7)
    assert result.resolution == {"kspace_share": 0.75, "axis_share": [0.75, 1]}
    assert "75% of k-space" in str(result)
    for label, region in result.regions.items():
        weights = np.zeros((8, 8, 4))
        weights[..., 3] = (scan.tissue.roi == label) * scan.tissue.maps["T2"] / region["voxels"]
        assert region["sd"]["T2"] == pytest.approx(
            np.sqrt(weights.ravel() @ covariance @ weights.ravel()), rel=0.01
        )


@pytest.mark.parametrize("cut", CUTS, ids=str)
def test_draws_agree_with_the_exact_method(cut):
    scan = small_scan(pattern=tq.Pattern("halton", 3, **cut))
    exact, drawn = tq.evaluate(scan), tq.evaluate(scan, method="matrix-free", tolerance=0.02, draws=64)
    assert_within_its_error_bar(drawn, exact.eta)
    assert drawn.bias == pytest.approx(exact.bias, rel=0.02)


def test_monte_carlo_measures_what_is_predicted():
    tissue, coils = tq.Tissue(np.ones((16, 16)), T1=900, T2=70), tq.phantoms.coils((16, 16), 4)
    square, ellipse = (
        tq.Scan(SMALL_IPFSE, tissue, coils, tq.Pattern("halton", 4, elliptical=e)) for e in (False, True)
    )
    result = tq.monte_carlo(ellipse, 100)
    assert result.eta == pytest.approx(
        result.predicted.eta, rel=bounds.of_eta(100, tissue.m0.size * np.pi / 4)
    )
    assert result.cv["T2"] < tq.evaluate(square).cv["T2"]


@pytest.mark.release
def test_a_design_keeps_the_resolution_of_an_own_mask():
    mask = tq.Pattern("random", 4, partial_fourier=0.75).mask((16, 16), 12)
    design = tq.design_pattern(small_scan(pattern=mask), effort=0.02)
    assert design.gain > 1
    assert design.after.resolution == design.before.resolution
