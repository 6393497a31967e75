import jax
import numpy as np
import pytest

import teusqa_jax as tq
from tests import references
from tests.references import SMALL_IPFSE, arguments, random_problem

MODELS = {
    "ipfse": tq.IPFSE(ti_ms=(900, 50), tr_ms=(1500, 800), etl=4, esp_ms=15, flip_deg=(170, 120, 140, 150)),
    "fse": tq.FSE(etl=6, flip_deg=150),
    "grase": tq.GRASE(etl=3),
}


def assert_exact(problem, **options):
    expected = np.diag(references.covariance(problem)).reshape(problem.theta.shape)
    np.testing.assert_allclose(tq.posterior_variance(*problem, **options), expected, rtol=1e-8)


@pytest.mark.parametrize("plane", [(4, 6), (5, 3), (7, 1)])
@pytest.mark.parametrize("name", MODELS)
def test_variance_equals_the_explicit_jacobian(name, plane):
    assert_exact(random_problem(MODELS[name], plane))


@pytest.mark.parametrize(
    "model", [references.diffusion(), references.Image()], ids=["three parameters", "none"]
)
def test_a_users_model(model):
    assert_exact(random_problem(model, (4, 3)))


def test_a_grid_of_several_runs_and_panels():
    problem = random_problem(MODELS["ipfse"], (15, 13))
    assert_exact(problem)
    sigma, rows = references.covariance(problem), references.jacobian(problem)
    found = tq.estimator_statistics(*problem)
    bias = (
        sigma @ references.prior_precision(problem) @ (np.asarray(problem.prior.mean) - problem.theta).ravel()
    )
    np.testing.assert_allclose(found.variance.ravel(), np.diag(sigma @ rows.T @ rows @ sigma), rtol=1e-8)
    np.testing.assert_allclose(found.bias.ravel(), bias, rtol=1e-6, atol=1e-12)


def test_fisher_covariance_crlb_and_mean():
    problem = random_problem(MODELS["grase"], (4, 3))
    rows, sigma, kspace = (
        references.jacobian(problem),
        references.covariance(problem),
        references.noisy(problem),
    )
    np.testing.assert_allclose(tq.fisher_information(*problem[:5]), rows.T @ rows, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(tq.posterior_covariance(*problem), sigma, rtol=1e-7, atol=1e-13)
    np.testing.assert_allclose(
        tq.crlb(*problem[:5]).ravel(), np.diag(np.linalg.inv(rows.T @ rows)), rtol=1e-8
    )
    data = references.samples(problem, kspace - tq.simulate(*problem[:4])) + rows @ problem.theta.ravel()
    mean = sigma @ (rows.T @ data + references.prior_precision(problem) @ np.tile(problem.prior.mean, 12))
    np.testing.assert_allclose(tq.posterior_mean(*problem[:2], kspace, *problem[2:]).ravel(), mean, rtol=1e-7)


@pytest.mark.parametrize(("plane", "tile"), [((6, 4), (3, 2)), ((9, 5), (3, 1))])
def test_a_repeating_mask_splits_into_blocks(plane, tile):
    problem = random_problem(MODELS["fse"], plane)
    mask = np.tile(problem.mask[:, : tile[0], : tile[1]], (1, *np.floor_divide(plane, tile)))
    assert_exact(problem._replace(mask=mask), tile=tile)
    with pytest.raises(tq.InputError, match="does not repeat"):
        tq.posterior_variance(*problem, tile=tile)


def test_a_volume_is_its_slices():
    problem = random_problem(MODELS["fse"], (3, 5, 3))
    for theta, coils, variance in zip(
        problem.theta, problem.coils, tq.posterior_variance(*problem), strict=True
    ):
        expected = np.diag(references.covariance(problem._replace(theta=theta, coils=coils)))
        np.testing.assert_allclose(variance.ravel(), expected, rtol=1e-8)


def test_no_information_gives_the_prior():
    problem = random_problem(MODELS["fse"], (5, 3))
    problem = problem._replace(prior=tq.Prior.default(problem.model, 1.0))
    problem.theta[0, 0, :2], problem.mask[2] = 0, 0
    assert_exact(problem)
    assert tq.posterior_variance(*problem)[0, 0, 2] == pytest.approx(np.log(7) ** 2)
    assert np.argwhere(np.isinf(tq.crlb(*problem[:5]))).tolist() == [[0, 0, 2]]
    nothing = tq.posterior_variance(*problem._replace(mask=0 * problem.mask))
    np.testing.assert_allclose(nothing, np.broadcast_to(np.diag(problem.prior.covariance), nothing.shape))
    with pytest.raises(tq.PrecisionError, match="data alone"):
        tq.crlb(*problem._replace(mask=tq.patterns.regular((5, 3), 6, (5, 3)))[:5])


def test_g_factor_is_that_of_sense():
    problem = random_problem(references.Image(), (4, 1))
    problem = problem._replace(mask=tq.patterns.regular((4, 1), 1, (2, 1)), sigma=1e-6)
    folded = problem.coils[:, [0, 2], 0]
    gram = folded.conj().T @ folded
    assert tq.g_factor(*problem)[0, 0, 0] == pytest.approx(
        np.sqrt(np.linalg.inv(gram)[0, 0] * gram[0, 0]).real
    )


def test_float32_is_right_or_refuses():
    shape, outcomes = (12, 12), []
    tissue, coils = tq.phantoms.head(shape), tq.phantoms.coils(shape, 4)
    for name, r, snr in [
        (n, r, s) for n in ("halton", "sreg", "regular") for r in (2, 4, 6, 12) for s in (5, 50, 500)
    ]:
        problem = arguments(
            tq.Scan(SMALL_IPFSE, tissue.replace(m0=tissue.m0 * 1e-8), coils, tq.Pattern(name, r), snr=snr)
        )
        exact = np.asarray(tq.posterior_variance(*problem))
        with jax.enable_x64(False):
            single = jax.tree.map(lambda leaf: np.asarray(leaf), problem)
            try:
                np.testing.assert_allclose(tq.posterior_variance(*single), exact, rtol=1e-3)
                outcomes.append("right")
            except tq.PrecisionError:
                outcomes.append("refused")
                assert np.isnan(jax.jit(tq.posterior_variance)(*single)).all()
    assert min(outcomes.count("right"), outcomes.count("refused")) >= 5


def test_refusals():
    problem = random_problem(SMALL_IPFSE, (4, 4))
    for change, message in (
        ({"coils": np.moveaxis(problem.coils, 0, -1)}, "axis order"),
        ({"coils": problem.coils * np.nan}, "NaN"),
        ({"mask": problem.mask[1:]}, "contrasts × N1 × N2"),
        ({"mask": -problem.mask}, "negative"),
        ({"theta": problem.theta[..., :3]}, "to_theta"),
        ({"sigma": 0.0}, "positive"),
        ({"prior": tq.Prior.default(tq.FSE(), 1.0)}, "has 3 parameters"),
    ):
        with pytest.raises(tq.InputError, match=message):
            tq.posterior_variance(*problem._replace(**change))
    with pytest.raises(tq.InputError, match="at most 12288"):
        tq.posterior_variance(*random_problem(SMALL_IPFSE, (64, 64)))
