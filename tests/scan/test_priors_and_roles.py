"""Priors that differ by voxel, and parameters that are known or a nuisance."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import block_diag

import teusqa_jax as tq
from tests import bounds, references
from tests.references import SMALL_IPFSE, arguments, noisy, random_problem, small_scan


def varied(prior, space, seed=0):
    """Tight enough to matter, and different in every voxel."""
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-2.5, 0, (*space, 4))
    mean = prior.mean + 0.05 * rng.normal(size=(*space, 4))
    return tq.Prior(mean, scale[..., None] * prior.covariance * scale[..., None, :])


def test_a_prior_for_each_voxel_equals_brute_force():
    problem = random_problem(SMALL_IPFSE, (5, 4))
    prior = varied(problem.prior, (5, 4))
    rows, precision = (
        references.jacobian(problem),
        block_diag(*np.linalg.inv(prior.covariance).reshape(-1, 4, 4)),
    )
    covariance = np.linalg.inv(rows.T @ rows + precision)
    found = tq.estimator_statistics(*problem._replace(prior=prior))
    np.testing.assert_allclose(found.posterior_variance.ravel(), np.diag(covariance), rtol=1e-8)
    np.testing.assert_allclose(found.variance.ravel(), np.sum((rows @ covariance) ** 2, 0), rtol=1e-6)
    bias = covariance @ precision @ np.ravel(prior.mean - problem.theta)
    np.testing.assert_allclose(found.bias.ravel(), bias, atol=1e-8)


@pytest.mark.release
@pytest.mark.unoptimised
def test_every_method_follows_a_prior_for_each_voxel():
    free = small_scan(pattern=tq.Pattern("treg", (2, 2)))
    scan = small_scan(pattern=free.pattern, prior=varied(free.prior, (16, 16)))
    with pytest.warns(tq.ResultWarning, match="rests on the prior"):
        tiled, drawn = tq.evaluate(scan, "full"), tq.evaluate(scan, method="matrix-free", tolerance=0.005)
    np.testing.assert_allclose(tiled.variance, tq.posterior_variance(*arguments(scan)), rtol=1e-8)
    # The tolerance is two standard errors.
    assert drawn.eta == pytest.approx(tiled.eta, rel=0.005 / 2 * bounds.STANDARD_ERRORS)


def test_a_known_parameter_leaves_the_problem():
    t1 = small_scan((8, 8)).tissue.maps["T1"]
    scan = small_scan((8, 8), known={"T1": t1})
    free = np.tile([True, True, False, True], 64)
    rows = references.jacobian(arguments(scan))[:, free]
    precision = np.diag(np.tile(1 / tq.Prior.default(scan.model, scan.tissue.m0).variance, 64)[free])
    result = tq.evaluate(scan)
    assert (list(result.eta), result.status) == (["T2"], tq.Status.OK)
    expected = np.diag(np.linalg.inv(rows.T @ rows + precision))
    np.testing.assert_allclose(result.variance.ravel()[free], expected, rtol=1e-5)


def test_a_reconstruction_keeps_a_known_parameter():
    scan = small_scan(known={"T1": small_scan().tissue.maps["T1"]})
    found = tq.reconstruct(scan.model, noisy(arguments(scan)), *arguments(scan)[2:])
    errors = np.asarray(found.theta - scan.theta)[scan.roi]
    assert found.converged
    assert np.abs(errors[:, 2]).max() < 1e-5
    scores = errors[:, 3] / np.sqrt(tq.posterior_variance(*arguments(scan))[scan.roi][:, 3])
    assert scores.std() == pytest.approx(1, abs=bounds.of_sd(len(scores)))


def test_a_nuisance_costs_the_same_and_is_not_reported():
    class WithNuisance(references.Diffusion):
        parameters = (
            dataclasses.replace(references.Diffusion.parameters[0], nuisance=True),
            *references.Diffusion.parameters[1:],
        )

    plain, tissue = references.diffusion(), tq.Tissue(np.ones((4, 4)), D=1.0, T2=70, v=0.1)
    reported, hidden = (
        tq.evaluate(tq.Scan(model, tissue, np.ones((1, 4, 4)), tq.Pattern("regular", 1)))
        for model in (plain, WithNuisance(plain.b, plain.te_ms))
    )
    assert hidden.eta == pytest.approx({"T2": reported.eta["T2"]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": {"t1": 900}}, "Did you mean 'T1'"),
        ({"known": {"T1": np.ones((3, 3))}}, "Resample"),
        ({"known": {"T1": 0.9}}, "seconds"),
        ({"prior": tq.Prior(np.zeros((3, 3, 4)), np.eye(4))}, "same grid"),
    ],
)
def test_bad_roles_and_priors_are_refused(options, message):
    with pytest.raises(tq.InputError, match=message):
        small_scan((8, 8), **options)


@pytest.mark.release
@pytest.mark.parametrize(
    "model", [tq.IPFSE(), tq.GRASE(), tq.QALAS()], ids=lambda model: type(model).__name__
)
def test_sigma_of_a_large_scan_is_that_of_its_kspace(model):
    """XLA fuses the sums of large arrays differently, and can get this one wrong by 1e-5."""
    scan = tq.Scan(model, tq.phantoms.head((64, 64)), tq.phantoms.coils((64, 64)), tq.Pattern("regular", 1))
    kspace = np.asarray(tq.simulate(model, scan.theta, scan.coils, scan.mask))
    assert scan.sigma == pytest.approx(np.sqrt(np.mean(np.abs(kspace) ** 2)) / 50, rel=1e-12)
