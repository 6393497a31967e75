"""A user's `Encoding`: the manual's, and one whose gain differs from voxel to voxel."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import teusqa_jax as tq

from . import bounds, references
from .conftest import ROOT
from .prediction.test_evaluation import assert_within_its_error_bar

SOURCE = re.search(
    r"```python\n(.*?)```", (ROOT / "docs/encodings.md").read_text(encoding="utf-8"), re.DOTALL
)[1]
exec(SOURCE, NAMES := {"__name__": __name__})
SimultaneousSlices = NAMES["SimultaneousSlices"]
MODEL, SHAPE = tq.FSE(etl=4, esp_ms=25), (2, 4, 3)


class Matrices(tq.Encoding):
    matrices: jax.Array
    label: str

    def sample(self, image, contrast):
        return self.matrices[contrast] @ image.ravel()


def slices():
    """The problem, and each contrast's matrix written out."""
    problem, shifts = references.random_problem(MODEL, SHAPE), np.array([0, 0.3])
    phases = np.exp(-2j * np.pi * shifts[:, None] * (np.arange(4) - 2)).repeat(3, 1)
    matrix = np.hstack([own[:, None] * references.fourier_matrix(SHAPE[1:]) for own in phases])
    return problem._replace(mask=SimultaneousSlices(problem.mask, SHAPE, jnp.asarray(shifts))), [matrix] * 4


def uneven():
    rng, problem = np.random.default_rng(1), references.random_problem(MODEL, SHAPE)
    matrices = references.complex_normal(rng, 4, 15, 24) * rng.uniform(0.05, 0.4, (4, 1, 24))
    return problem._replace(
        mask=Matrices(rng.choice([0, 1, 2.5], (4, 15)), SHAPE, jnp.asarray(matrices), "text")
    ), matrices


def whitened(problem, matrices, images):
    """Of images (N, Q, …), with one row for each real and imaginary part."""
    coils = np.moveaxis(problem.coils, 1, 0).reshape(3, -1)
    rows = [
        (np.sqrt(np.ravel(weights))[:, None] * matrix * coil) @ images[:, q] / problem.sigma
        for q, (weights, matrix) in enumerate(zip(problem.mask.weights, matrices, strict=True))
        for coil in coils
    ]
    return np.concatenate([np.concatenate(rows).real, np.concatenate(rows).imag])


def dense_variance(problem, matrices):
    slopes = np.asarray(references.slopes_of(MODEL, problem.theta.reshape(-1, 3)))
    rows = whitened(problem, matrices, np.einsum("xqp,xy->xqyp", slopes, np.eye(24)).reshape(24, 4, -1))
    prior = np.kron(np.eye(24), np.linalg.inv(problem.prior.covariance))
    return np.diag(np.linalg.inv(rows.T @ rows + prior)).reshape(problem.theta.shape)


def test_the_manuals_class_is_short():
    assert len(SOURCE.splitlines()) < 80


@pytest.mark.parametrize("case", [slices, uneven])
def test_its_variance_is_that_of_the_dense_jacobian(case):
    problem, matrices = case()
    expected = dense_variance(problem, matrices)
    np.testing.assert_allclose(tq.posterior_variance(*problem), expected, rtol=1e-8)
    ratios = [np.mean(tq.posterior_variance(*problem, draws=16, key=key) / expected) for key in range(40)]
    # The solves stop at 1e-3, which a square doubles.
    assert np.mean(ratios) == pytest.approx(1, abs=np.std(ratios) * bounds.of_mean(40) + 2e-3)
    assert np.std(ratios) * bounds.of_mean(40) < 0.1


def test_its_reconstruction_is_the_optimum_of_the_dense_cost():
    problem, matrices = slices()
    kspace = references.noisy(problem)
    data = (np.sqrt(problem.mask.weights)[:, None] * np.asarray(kspace)).ravel() / problem.sigma
    root, signals = (
        np.linalg.cholesky(np.linalg.inv(problem.prior.covariance)),
        jax.jit(jax.vmap(lambda voxel: MODEL(voxel))),
    )

    def residuals(x):
        misfit = (
            whitened(problem, matrices, np.asarray(signals(x.reshape(-1, 3)))) - np.r_[data.real, data.imag]
        )
        return np.r_[misfit, np.ravel((x.reshape(-1, 3) - problem.prior.mean) @ root)]

    optimum = least_squares(
        residuals, problem.theta.ravel(), xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point"
    )
    found = tq.reconstruct(MODEL, kspace, *problem[2:], tolerance=1e-5, max_iterations=200)
    assert found.converged
    assert found.cost == pytest.approx(optimum.cost, rel=1e-9)
    np.testing.assert_allclose(found.theta.ravel(), optimum.x, atol=1e-4)


def test_its_adjoint_is_derived():
    rng, (problem, _) = np.random.default_rng(0), uneven()
    images, kspace = references.complex_normal(rng, 2, 4, 4, 3), references.complex_normal(rng, 4, 3, 15)
    assert np.vdot(tq.forward(images, *problem[2:4]), kspace) == pytest.approx(
        np.vdot(images, tq.adjoint(kspace, *problem[2:4]))
    )


def slice_scan():
    shape = 2, 12, 12
    encoding = SimultaneousSlices(tq.patterns.halton(shape[1:], 4, 2), shape, jnp.array([0, 0.5]))
    tissue = tq.Tissue(np.ones(shape), T2=np.linspace(50, 120, 12) * np.ones(shape))
    return tq.Scan(
        MODEL, tissue, references.complex_normal(np.random.default_rng(0), 2, 6, 12, 12), encoding, snr=200
    )


@pytest.mark.release
def test_evaluate_and_monte_carlo_take_it():
    scan = slice_scan()
    exact = tq.evaluate(scan)
    np.testing.assert_allclose(exact.variance, tq.posterior_variance(*references.arguments(scan)), rtol=1e-9)
    assert exact.scan_time_s == pytest.approx(72 * float(MODEL.tr_ms) / 1000)
    assert "own encoding" in str(exact)
    assert_within_its_error_bar(tq.evaluate(scan, method="matrix-free", tolerance=0.03), exact.eta)
    measured = tq.monte_carlo(scan, 50)
    # Pairs of voxels that lie on top of each other share their noise.
    assert measured.eta == pytest.approx(exact.eta, rel=bounds.of_eta(50, 144))


def test_what_cannot_take_it_says_so(tmp_path):
    scan = slice_scan()
    for task in (
        lambda: tq.evaluate(scan, (8, 8)),
        lambda: tq.monte_carlo(scan, 2, finer=2),
        lambda: tq.design_pattern(scan),
        lambda: tq.shortest_scan(scan, {"T2": 0.05}),
        lambda: tq.discrepancy(scan.mask),
        lambda: tq.io.export(tmp_path, MODEL, scan.mask),
        lambda: tq.io.write_raw(tmp_path / "raw.h5", scan),
        lambda: tq.plots.pattern_pies(scan.mask),
    ):
        with pytest.raises(tq.InputError, match="needs a mask or a trajectory"):
            task()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda image: image.conj(), "not linear"),
        (lambda image: image + 1, "not linear"),
        (jnp.ravel, "one value for each weight"),
    ],
)
def test_a_wrong_class_is_refused(sample, message):
    class Wrong(tq.Encoding):
        def sample(self, image, contrast):
            return sample(image)

    problem = references.random_problem(MODEL, (4, 3))
    with pytest.raises(tq.InputError, match=message):
        tq.posterior_variance(*problem._replace(mask=Wrong(problem.mask, (4, 3))))
