from contextlib import nullcontext

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import teusqa_jax as tq
from tests import bounds, measured
from tests.references import complex_normal

IR = tq.Subset(tq.IPFSE(ti_ms=(40, 100, 200, 400, 700, 1100, 1800, 3000), tr_ms=4500, etl=4), echoes=[0])


def series(model, theta, sigma):
    clean = np.asarray(jax.vmap(lambda voxel: model(voxel))(theta)).T
    return clean + sigma * complex_normal(np.random.default_rng(0), *clean.shape)


@pytest.mark.parametrize("magnitude", [False, True])
def test_errors_match_the_reported_sd(magnitude):
    t1 = np.geomspace(100, 3000, 1000)
    images = series(IR, IR.to_theta(500 * np.exp(1j), t1, 70), 2)
    found = tq.fit(IR, np.abs(images) if magnitude else images, known={"T2": 70})
    scores = (found.maps["T1"] - t1) / found.sd["T1"]
    assert found.converged.all()
    assert found.sigma == pytest.approx(2, rel=bounds.of_sd(1000 * (8 - 2)))
    assert scores.std() == pytest.approx(1, abs=bounds.of_sd(1000))
    assert np.abs(scores).max() < bounds.of_largest(1000)


def test_voxels_that_are_grouped_anew_end_as_in_their_own_groups():
    # Tissue needs a few steps, and the air between it many more. Only a transform fits all in one program.
    model, is_tissue = tq.FSE(etl=12), np.arange(200) % 3 > 0
    images = series(model, model.to_theta(100.0 * is_tissue, np.linspace(30, 120, 200)), 1)

    def fitted(images):
        found = tq.fit(model, images, roi=np.ones(200), sigma=1.0, compress=False)
        return found.theta, found.converged

    (theta, converged), (expected, expected_converged) = jax.jit(fitted)(images), fitted(images)
    np.testing.assert_allclose(theta, expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_array_equal(converged, expected_converged)


@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_a_large_residual_still_ends_at_scipys_minimum():
    # As with aliasing, the data are 30 times as far from the model as σ says. Gauss–Newton alone then swings.
    model, prior = tq.FSE(etl=12), tq.Prior(np.array([0, 0, np.log(70)]), np.diag([1e4, 1e4, 4]))
    images = series(model, model.to_theta(np.linspace(0, 60, 100), 50), 30)
    found = tq.fit(model, images, roi=np.ones(100), sigma=1.0, prior=prior)
    assert found.converged.all()

    def residuals(theta, data):
        error = (theta[0] + 1j * theta[1]) * np.exp(-10 * np.arange(1, 13) / np.exp(theta[2])) - data
        return np.concatenate([error.real, error.imag, (theta - prior.mean) / np.sqrt(prior.variance)])

    for theta, data in zip(np.asarray(found.theta), images.T, strict=True):
        best = least_squares(residuals, theta, "3-point", args=(data,), ftol=1e-14, xtol=1e-14, x_scale="jac")
        # A tenth of an SD from the minimum, the sum of squares is higher by 0.01.
        assert np.sum(residuals(theta, data) ** 2) - 2 * best.cost < 0.01


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_the_derivative_of_a_fit_to_magnitudes_counts_its_residual():
    # The noise floor in the late echoes leaves one, with which Gauss–Newton's matrix is not the Hessian.
    model = tq.FSE(etl=12, esp_ms=20)
    images = np.abs(series(model, model.to_theta(np.full(40, 20.0), 50), 1))
    change = np.random.default_rng(1).normal(size=images.shape)

    @jax.jit
    def fitted(step):
        return tq.fit(model, images + step * change, roi=np.ones(40), sigma=1.0, magnitude=True).theta[:, 2]

    differences = (fitted(0.03) - fitted(-0.03)) / 0.06
    np.testing.assert_allclose(jax.jacfwd(fitted)(0.0), differences, atol=0.01 * np.std(differences))


@pytest.mark.release
def test_a_fixed_known_map_works_under_jit():
    model, b1 = tq.FSE(etl=5), np.linspace(0.85, 0.95, 6)
    images = series(model, model.to_theta(np.full(6, 100.0), 70), 1)

    def fitted(sigma, b1=b1):
        return tq.fit(model, images, roi=np.ones(6), sigma=sigma, known={"B1": b1}).theta

    np.testing.assert_allclose(jax.jit(fitted)(1.0), jax.jit(fitted)(1.0, b1), rtol=1e-7, atol=1e-7)
    with pytest.raises(tq.InputError, match="percent"):
        jax.jit(lambda sigma: fitted(sigma, 100 * b1))(1.0)


@pytest.mark.release
def test_members_of_a_batch_that_need_other_steps_end_as_they_do_alone():
    model = tq.FSE(etl=12)
    both = np.stack([series(model, model.to_theta(np.full(150, m0), 70), 1) for m0 in (100.0, 0.0)])

    def fitted(images):
        return tq.fit(model, images, roi=np.ones(150), sigma=1.0).theta

    np.testing.assert_allclose(jax.vmap(fitted)(both), jax.lax.map(fitted, both), rtol=1e-6, atol=1e-6)


def test_clipped_excluded_and_missing_samples_are_left_out():
    model, t2 = tq.FSE(etl=12), np.linspace(30, 120, 50)
    images = np.minimum(np.abs(series(model, model.to_theta(6000.0, t2), 0.1)) + 100, 4095)
    images[7], images[9, 3], images[:, 0] = 1, np.nan, 4095
    with pytest.warns(tq.ResultWarning, match=r"1 voxel\(s\)"):
        found = tq.fit(model, images, roi=np.ones(50), clip=4095, exclude=[7], offset=True, sigma=0.1)
    assert np.isnan(found.maps["T2"][0])
    assert np.abs((found.maps["T2"] - t2) / found.sd["T2"])[1:].max() < bounds.of_largest(49)
    assert np.nanmedian(found.maps["offset"]) == pytest.approx(100, abs=2)


def test_nist_spheres(data):
    """These are accuracy targets for ideal pulses. The noise of a sphere's median is far smaller."""
    t1, t2 = measured.nist_t1(data), measured.nist_t2(data)
    assert {sphere: t1[sphere] for sphere in measured.NIST_T1} == pytest.approx(measured.NIST_T1, rel=0.10)
    assert {sphere: t2[sphere] for sphere in measured.MRBIAS_T2} == pytest.approx(
        measured.MRBIAS_T2, rel=0.08
    )


def test_magnitudes_are_recognised_however_they_were_saved():
    model = tq.Subset(tq.IPFSE((50, 300, 600, 1000, 2000, 4000), 5000, etl=1), echoes=[0])
    signed = np.tile(np.asarray(model(model.to_theta(1.0, 900, 70))).real[:, None], 40)
    ringing = np.abs(signed)
    ringing[2, 0] = -0.3
    for images in (signed, np.abs(signed), np.abs(signed) + 0j, ringing):
        with pytest.warns(tq.ResultWarning, match="1 voxel") if images is ringing else nullcontext():
            found = tq.fit(model, images, known={"T2": 70})
        assert found.magnitude == (images is not signed)
        np.testing.assert_allclose(found.maps["T1"][1:], 900, rtol=1e-3)
    with pytest.warns(tq.ResultWarning) as caught:
        tq.fit(model, signed, magnitude=True, known={"T2": 70})
    assert any("40 voxel(s) have negative samples" in str(warning.message) for warning in caught)
