"""The estimator that holds empty voxels, region means, and simulation on a finer grid."""

import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import SMALL_IPFSE, arguments, noisy, small_scan
from teusqa_jax.workflows.validation.finer_grid import finer_maps, lines_from_finer


def test_air_is_held_and_dim_tissue_is_not():
    m0 = np.zeros((24, 24))
    m0[2:10, 2:22], m0[14:22, 2:22] = 1, 0.02
    scan = tq.Scan(
        SMALL_IPFSE, tq.Tissue(m0, T1=600, T2=120), np.ones((1, 24, 24)), tq.Pattern("regular", 1), sigma=1.0
    )
    # The dim block's signal is five times the noise, so that a voxel of it alone could be air.
    sigma = 0.02 * np.linalg.norm(scan.model(scan.model.to_theta(1.0, 600, 120))) / 5
    problem = arguments(scan)._replace(sigma=float(sigma))
    found = tq.reconstruct(scan.model, noisy(problem), *problem[2:], estimator="tissue")
    held = np.asarray(found.held)
    assert found.converged
    assert not held[m0 > 0].any()
    assert held[11:13].all()
    np.testing.assert_allclose(
        found.theta[held][:, 2:], np.tile(scan.prior.mean[2:], (held.sum(), 1)), atol=1e-6
    )
    assert tq.reconstruct(scan.model, noisy(problem), *problem[2:]).held is None


def test_tissue_that_is_taken_for_air_is_reported():
    with pytest.warns(tq.ResultWarning) as caught:
        result = tq.monte_carlo(small_scan(snr=0.3), 2)
    assert result.held_share > 0.5
    assert any("could not be told from air" in str(warning.message) for warning in caught)


def test_region_means_scatter_as_predicted():
    result = tq.monte_carlo(small_scan(), 100)
    assert len(result.regions) == 3
    for region in result.regions.values():
        for sd in region.values():
            assert sd["sd"] == pytest.approx(sd["predicted"], rel=bounds.of_sd(99))
            # The 2.5% and 97.5% points of √(99/χ²).
            np.testing.assert_allclose(np.divide(sd["interval"], sd["sd"]), [0.878, 1.162], atol=1e-3)


def test_a_checkpoint_keeps_its_estimator():
    scan, states = small_scan(), []
    tq.monte_carlo(scan, 2, estimator="map", on_checkpoint=states.append)
    assert tq.monte_carlo(scan, 3, resume=states[-1]).estimator == "map"
    with pytest.raises(tq.InputError, match="other inputs"):
        tq.monte_carlo(scan, 3, resume=states[-1], estimator="tissue")


@pytest.mark.parametrize(("coarse", "fine"), [((16, 16), (48, 48)), ((15, 12), (30, 31))])
def test_a_smooth_object_has_the_same_kspace_on_any_grid(coarse, fine):
    def waves(shape):
        x, y = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
        return tq.Tissue(2 + np.exp(2j * np.pi * (3 * x - 2 * y)), T1=900, T2=70)

    scan = tq.Scan(SMALL_IPFSE, waves(coarse), np.full((1, *coarse), 1j), tq.Pattern("regular", 1))
    found = lines_from_finer(scan, finer_maps(scan, waves(fine)), scan.coils)
    np.testing.assert_allclose(
        found.values.reshape(-1, 1), tq.simulate(*arguments(scan)[:4]).reshape(-1, 1), atol=1e-10
    )


def test_a_finer_grid_shows_a_systematic_error_beside_the_same_noise():
    scan = small_scan()
    own, finer = (tq.monte_carlo(scan, 20, finer=tissue) for tissue in (None, tq.phantoms.head((48, 48))))
    assert own.rms_bias["T2"] < own.cv["T2"] < finer.rms_bias["T2"]
    assert (own.finer, finer.finer) == (None, (48, 48))
    for bad, message in ((1, "at least 2"), (tq.phantoms.head((8, 8)), "as many voxels"), (10**4, "limit")):
        with pytest.raises(tq.InputError, match=message):
            tq.monte_carlo(scan, 2, finer=bad)


@pytest.mark.release
def test_tubes_in_air_reach_the_predicted_eta():
    scan = tq.Scan(tq.IPFSE(), tq.phantoms.tubes((48, 48)), tq.phantoms.coils((48, 48)))
    result = tq.monte_carlo(scan, 40, single_precision=True)
    squared_error = (result.variance * 39 / 40 + result.error**2) / result.predicted.variance
    assert all(0.9 < quartiles["median"] < 1.1 for quartiles in result.ratio.values())
    assert squared_error[scan.roi][:, 2:].mean(0).max() < 1.2
