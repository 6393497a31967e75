import jax
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import teusqa_jax as tq
from tests import bounds, measured, references
from tests.references import SMALL_IPFSE, arguments, noisy, random_problem, small_scan
from teusqa_jax.runtime import single_precision


def run(problem, kspace=None, **options):
    return tq.reconstruct(
        problem.model, noisy(problem) if kspace is None else kspace, *problem[2:], **options
    )


def errors_in_sd(scan, theta):
    return ((np.asarray(theta) - scan.theta) / np.sqrt(tq.posterior_variance(*arguments(scan))))[scan.roi]


@pytest.fixture(scope="module")
def optimum():
    """A small problem, and SciPy's solution of it."""
    problem = random_problem(SMALL_IPFSE, (5, 4))
    kspace, root = noisy(problem), np.linalg.cholesky(references.prior_precision(problem)).T
    signals = jax.jit(jax.vmap(lambda voxel: SMALL_IPFSE(voxel)))

    def residuals(x):
        misfit = references.encode(problem, np.asarray(signals(x.reshape(-1, 4)))) - references.samples(
            problem, kspace
        )
        return np.concatenate([misfit, root @ (x - np.tile(problem.prior.mean, 20))])

    return problem, least_squares(
        residuals, problem.theta.ravel(), xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point"
    )


def test_the_estimate_is_scipys_optimum(optimum):
    problem, scipy = optimum
    found = run(problem, tolerance=1e-5)
    assert found.converged
    assert found.cost == pytest.approx(scipy.cost, rel=1e-10)
    np.testing.assert_allclose(found.theta.ravel(), scipy.x, atol=1e-5)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.adam(1e-2),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
    ],
    ids=["lbfgs", "adam", "backtracking"],
)
def test_any_optax_optimiser(optimum, optimizer):
    problem, scipy = optimum
    found = run(problem, optimizer=optimizer, tolerance=0.01, max_iterations=2000)
    assert found.converged
    assert found.iterations > 3
    # At 0.01 SD in each of 80 unknowns, the cost is ½·80·0.01² too high; twice that distance is allowed.
    assert found.cost == pytest.approx(scipy.cost, abs=0.5 * 80 * 0.02**2)


def test_failing_to_converge_is_reported(optimum):
    found = run(optimum[0], max_iterations=1)
    assert (bool(found.converged), int(found.iterations)) == (False, 1)
    assert "NOT converged" in repr(found)


def test_a_users_model_with_three_parameters():
    problem = random_problem(references.diffusion(), (5, 4), sigma=0.005)
    found = run(problem)
    assert found.converged
    assert np.std((found.theta - problem.theta) / np.sqrt(tq.posterior_variance(*problem))) == pytest.approx(
        1, abs=bounds.of_sd(problem.theta.size)
    )


@pytest.mark.parametrize("x64", [True, False])
def test_the_datas_scale_does_not_matter(x64):
    scan = small_scan()
    kspace, results = np.asarray(noisy(arguments(scan))), []
    with jax.enable_x64(x64):
        model = jax.tree.map(lambda setting: jax.numpy.asarray(np.asarray(setting)), scan.model)
        for data, coils in ((1, 1), (1e-9, 1), (1e9, 1e5)):
            found = tq.reconstruct(model, kspace * data, scan.coils * coils, scan.mask, scan.sigma * data)
            assert found.converged
            results.append(np.asarray(found.theta, float) / [data / coils, data / coils, 1, 1])
    assert errors_in_sd(scan, results[0]).std() == pytest.approx(1, abs=bounds.of_sd(4 * scan.roi.sum()))
    # Each stops within 0.1 SD of the optimum.
    for other in results[1:]:
        assert np.std(errors_in_sd(scan, other) - errors_in_sd(scan, results[0])) < 0.2


def test_no_signal_gives_the_prior_mean():
    scan = small_scan()
    found = tq.reconstruct(scan.model, np.zeros((12, 4, 16, 16)), scan.coils, scan.mask, scan.sigma)
    assert found.converged
    np.testing.assert_allclose(found.theta, np.broadcast_to(scan.prior.mean, found.theta.shape))


def test_b0_up_to_the_wrap_limit():
    tissue = tq.phantoms.head((16, 16))
    tissue = tissue.replace(B0=np.linspace(-320, 320, 16).clip(-245, 245)[:, None] * np.ones(16))
    scan = tq.Scan(tq.GRASE(etl=8), tissue, tq.phantoms.coils((16, 16), 4), tq.Pattern("halton", 4))
    found = run(arguments(scan))
    assert found.converged
    errors = errors_in_sd(scan, found.theta)
    assert np.abs(errors).max() < bounds.of_largest(errors.size)


def test_a_rank_deficient_pattern_reaches_the_noise_floor():
    scan = small_scan(pattern=tq.Pattern("regular", (4, 2)))
    found = run(arguments(scan), max_iterations=300)
    assert found.converged
    # At the truth, each complex sample adds 1 on average, and the optimum lies lower.
    assert found.cost < 4 * scan.mask.sum()


@pytest.mark.release
@pytest.mark.unoptimised
def test_batches_over_slices_and_noise_draws():
    problem = random_problem(tq.FSE(etl=6), (2, 4, 3))
    draws = np.stack([noisy(problem, seed) for seed in range(3)])
    batched = jax.jit(jax.vmap(lambda kspace: run(problem, kspace, tolerance=1e-4)))(draws)
    assert batched.converged.shape == (3, 2)
    single = run(problem._replace(coils=problem.coils[1]), draws[2, 1], tolerance=1e-4)
    np.testing.assert_allclose(batched.theta[2, 1], single.theta, atol=1e-4)


@pytest.mark.release
def test_undersampled_rat(data):
    rat = measured.rat(data)
    assert rat.converged
    # Real data also hold motion and other errors of the model. Those must stay below a voxel's noise, and
    # may add to the scatter as much again as half the noise's variance.
    assert np.median(rat.undersampled) == pytest.approx(np.median(rat.full), rel=rat.predicted_spread / 2)
    assert 1 - 2 * bounds.of_sd(len(rat.full)) < rat.spread / rat.predicted_spread < np.sqrt(1.5)


@pytest.mark.parametrize("snr, is_single", [(50, True), (1e5, False)])
def test_float32_is_used_only_where_it_cannot_show(snr, is_single, monkeypatch):
    scan = small_scan(snr=snr)
    double = run(arguments(scan))
    monkeypatch.setattr(single_precision, "_WORTHWHILE_VALUES", 0)
    found = run(arguments(scan))
    assert (found.converged, found.theta.dtype) == (True, np.float64)
    assert np.array_equal(found.theta, np.float32(found.theta)) == is_single
    # Each stops within 0.1 SD of the optimum.
    assert np.std(errors_in_sd(scan, found.theta) - errors_in_sd(scan, double.theta)) < 0.2


def test_a_users_model_is_never_put_in_float32():
    own = measured.SaturationRecovery(np.linspace(100, 3000, 72))
    models = tq.IPFSE(), tq.Subset(tq.IPFSE(), echoes=range(9)), own, tq.Subset(own, echoes=[0])
    assert [single_precision.is_built_in(model) for model in models] == [True, True, False, False]


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_protocol_that_was_designed_for_b1_converges_at_any_b1():
    """With three parameters, fat and fluid have other basins, and long curved valleys."""
    timings = (780.15, 872.95, 3279.05, 3371.85), (15, 15, 15, 15, 8.92), 5591
    model = tq.QALAS(*timings, lines=16, t2_prep_ms=82.24).with_pulses(estimate=["B1"])
    for b1 in (0.7, 0.85, 1.0, 1.2):
        tissue = tq.phantoms.head((16, 16)).replace(B1=b1)
        scan = tq.Scan(model, tissue, tq.phantoms.coils((16, 16)), tq.Pattern("halton", 2))
        found = run(arguments(scan))
        assert found.converged
        assert np.abs(found.theta - scan.theta)[tissue.m0 != 0, 2].max() < 0.3
