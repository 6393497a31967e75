"""SD maps from a few virtual channels, and from a few pooled draws, against the exact variance."""

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.inference import sd_maps
from teusqa_jax.runtime.programs import compiled
from teusqa_jax.workflows.scan.scan import problem_of

SHAPE, RANK, FEW = (24, 24), 4, 6
with_fewer_channels, variance_map = compiled(sd_maps.with_fewer_channels), compiled(sd_maps.variance_map)


def problem_and_exact(acceleration):
    tissue, coils = tq.phantoms.checkerboard(SHAPE), tq.phantoms.coils(SHAPE, 16)
    scan = tq.Scan(tq.FSE(etl=RANK, esp_ms=30), tissue, coils, tq.Pattern("halton", acceleration), snr=500)
    exact = tq.posterior_variance(scan.model, scan.theta, scan.coils, scan.mask, scan.sigma, scan.prior)
    return problem_of(scan).at_slice(0), np.asarray(exact)


def test_they_are_corrected_for_the_others_sensitivity():
    problem, exact = problem_and_exact(1)
    variance, error = with_fewer_channels(problem, RANK, FEW, np.array(True))
    # Without aliasing the draws add nothing, and the rest is float32.
    np.testing.assert_allclose(variance, exact, rtol=1e-3)
    assert error < 0.02


def test_where_aliasing_needs_the_others_all_are_taken():
    problem, exact = problem_and_exact(5)
    few, error = with_fewer_channels(problem, RANK, FEW, np.array(True))
    # The inverse is convex, so a check of first order errs on the safe side.
    assert error > 1 - np.mean(exact / few) > 0.05
    # Two draws of 1728 unknowns give their mean to √(2 / 3456) = 2.4% at worst, if they are independent.
    assert np.mean(variance_map(problem, RANK, FEW, np.array(True)) / exact) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "pattern",
    [tq.Pattern("halton", 6), tq.Pattern("sreg", (2, 3), calibration=(4, 4))],
    ids=["halton", "sreg"],
)
def test_two_pooled_draws_are_nearer_the_truth_than_eight_plain_ones(pattern):
    scan = tq.Scan(
        tq.FSE(etl=RANK, esp_ms=30), tq.phantoms.head(SHAPE), tq.phantoms.coils(SHAPE, 16), pattern, snr=500
    )
    inputs = scan.model, scan.theta, scan.coils, scan.mask, scan.sigma, scan.prior
    exact = np.asarray(tq.posterior_variance(*inputs))
    pooled = variance_map(problem_of(scan).at_slice(0), RANK, FEW, np.array(True))
    plain = tq.posterior_variance(*inputs, draws=8, key=0)
    pooled_error, plain_error = (
        np.sqrt(np.mean((one / exact - 1)[scan.roi] ** 2)) for one in (pooled, plain)
    )
    assert pooled_error < plain_error
