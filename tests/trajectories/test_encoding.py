"""The operator and the variance of a trajectory, against explicit sums and peers."""

import shutil

import finufft
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds, references
from tests.io.formats import save
from tests.references import SMALL_IPFSE, complex_normal

from . import plain


@pytest.mark.parametrize("plane", [(8, 6), (7, 9)])
def test_forward_is_the_sum_of_waves_and_adjoint_is_its_adjoint(plane):
    rng, trajectory = np.random.default_rng(0), plain.scattered(2, plane)
    images, coils = complex_normal(rng, 2, *plane), complex_normal(rng, 3, *plane)
    expected = plain.kspace_of(images, coils, trajectory) * (trajectory.weights[:, None] > 0)
    np.testing.assert_allclose(tq.forward(images, coils, trajectory), expected, atol=1e-6)
    kspace = complex_normal(rng, *expected.shape)
    back = tq.adjoint(kspace, coils, trajectory)
    assert np.vdot(back, images) == pytest.approx(np.vdot(kspace, expected), rel=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-6), (np.complex64, 1e-4)])
@pytest.mark.parametrize("size", [16, 24, 30])
def test_samples_on_and_beside_the_lines_stay_in_place_under_jit(size, dtype, tolerance):
    """There the choice of a sample's neighbours hangs on rounding."""
    rng, plane = np.random.default_rng(0), (size, size)
    positions = rng.integers(-2 * size, 2 * size + 1, (1, 1, 2000, 2)) / 4
    positions += rng.choice([0, 1e-16, 1e-15, 1e-7, 1e-6], positions.shape) * rng.choice(
        [-1, 1], positions.shape
    )
    trajectory, waves = tq.Trajectory(positions, plane), plain.waves(positions, plane)
    image, samples = complex_normal(rng, size**2), complex_normal(rng, 2000)
    with jax.enable_x64(dtype == np.complex128):
        coil = np.ones((1, *plane))
        there = jax.jit(tq.forward)(image.reshape(1, *plane), coil, trajectory)
        back = jax.jit(tq.adjoint)(samples.reshape(1, 1, 1, -1), coil, trajectory)
    assert there.dtype == dtype
    np.testing.assert_allclose(np.ravel(there), waves @ image, atol=tolerance)
    np.testing.assert_allclose(np.ravel(back), samples @ waves.conj(), atol=3 * tolerance)


def spiral_samples():
    plane, rng = (32, 32), np.random.default_rng(0)
    trajectory = tq.Pattern("spiral", readouts=4).trajectory(plane, references.Image())
    image = complex_normal(rng, *plane)
    return image, trajectory, np.asarray(tq.forward(image[None], np.ones((1, *plane)), trajectory))[0, 0]


def test_finufft_gives_the_same_samples():
    image, trajectory, ours = spiral_samples()
    first, second = np.ascontiguousarray(2 * np.pi / 32 * trajectory.positions.reshape(-1, 2).T)
    theirs = finufft.nufft2d2(first, second, image, eps=1e-12, nthreads=1) / 32
    assert np.linalg.norm(ours.ravel() - theirs) < 1e-6 * np.linalg.norm(theirs)


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_bart_gives_the_same_samples_from_our_trajectory_file(tmp_path):
    image, trajectory, ours = spiral_samples()
    tq.io.write_trajectory(tmp_path / "t.cfl", trajectory)
    save(tmp_path / "image", "cfl", image)
    plain.bart(tmp_path, "nufft -s t image exact", "nufft t image gridded")
    exact, gridded = (np.squeeze(tq.io.read_array(tmp_path / name)).T for name in ("exact", "gridded"))
    # Its exact transform works in float32, and is not normalised.
    assert np.linalg.norm(ours - exact / 32) < 1e-4 * np.linalg.norm(ours)
    # Its gridding does not wrap around k-space, and so leaves its own exact transform near the edge.
    inner = np.abs(trajectory.positions[0]).max(-1) < 13
    assert np.linalg.norm((ours - gridded)[inner]) < 1e-2 * np.linalg.norm(ours[inner])


@pytest.mark.parametrize("model", [SMALL_IPFSE, references.diffusion()], ids=["real", "complex"])
def test_the_variance_is_that_of_an_explicit_jacobian(model):
    problem = plain.random_problem(model, (6, 5))
    rows = plain.jacobian(problem)
    precision = rows.T @ rows + np.kron(np.eye(30), np.linalg.inv(problem.prior.covariance))
    expected = np.diag(np.linalg.inv(precision)).reshape(problem.theta.shape)
    np.testing.assert_allclose(tq.posterior_variance(*problem), expected, rtol=1e-6)


def test_with_zeros_in_the_corners_the_covariance_is_that_of_an_explicit_least_squares_fit():
    problem = references.arguments(plain.radial_scan((8, 8)))
    spokes = problem.mask
    # Each contrast's zeros weigh as much as its samples do on average, for each line that these reach.
    density = spokes.weights.sum((1, 2), keepdims=True) / np.sum(~spokes.filled)
    measured, zeros = (
        plain.jacobian(problem),
        references.jacobian(problem._replace(mask=density * spokes.filled)),
    )
    noisy = measured.T @ measured + np.kron(np.eye(64), np.linalg.inv(problem.prior.covariance))
    inverse = np.linalg.inv(noisy + zeros.T @ zeros)
    expected = inverse @ noisy @ inverse
    sd = np.sqrt(np.diag(expected))
    assert spokes.filled.any()
    np.testing.assert_allclose(np.ravel(tq.posterior_variance(*problem)), sd**2, rtol=1e-6)
    np.testing.assert_allclose(
        (tq.posterior_covariance(*problem) - expected) / np.outer(sd, sd), 0, atol=1e-6
    )


def test_a_mask_given_as_a_trajectory_has_the_masks_eta():
    scan = references.small_scan((8, 8))
    # As in the mask, each point is a readout of its own.
    points = np.stack([np.argwhere(one) - 4 for one in scan.mask])[:, :, None]
    as_mask, as_points = (
        tq.evaluate(one, "full", method="exact", estimator="map")
        for one in (scan, scan.replace(pattern=tq.Trajectory(points, (8, 8))))
    )
    assert as_points.scan_time_s == pytest.approx(as_mask.scan_time_s)
    assert as_points.eta == pytest.approx(as_mask.eta, rel=1e-6)


def test_eta_has_the_gradient_of_its_finite_differences_by_the_positions():
    problem = plain.random_problem(plain.FSE, (6, 5))
    start, roi = problem.mask, np.ones((6, 5), bool)

    @jax.jit
    @jax.value_and_grad
    def log_eta(positions):
        moved = tq.Trajectory(positions, start.plane, start.weights, zero_fill=False)
        variance = tq.posterior_variance(*problem._replace(mask=moved))
        return jnp.log(tq.time_efficiency(plain.FSE, variance, roi, tq.scan_time(plain.FSE, moved))["T2"])

    step = 1e-3 * np.random.default_rng(1).normal(size=start.positions.shape)
    difference = (log_eta(start.positions + step)[0] - log_eta(start.positions - step)[0]) / 2
    assert np.vdot(log_eta(start.positions)[1], step) == pytest.approx(float(difference), rel=1e-3)


def test_matrix_free_eta_is_the_exact_one_within_its_error_bar():
    scan = plain.radial_scan()
    exact, drawn = (
        tq.evaluate(scan, "full", method=method, tolerance=0.03) for method in ("exact", "matrix-free")
    )
    assert abs(drawn.eta["T2"] - exact.eta["T2"]) < bounds.STANDARD_ERRORS * drawn.eta_standard_error["T2"]
    # A disc covers π/4 of its square.
    assert exact.resolution["kspace_share"] == pytest.approx(np.pi / 4, abs=2 / 16)


def test_the_fit_is_the_optimum_of_the_explicit_cost():
    # Without air, whose voxels have many shallow optima.
    tissue, coils = tq.phantoms.checkerboard((16, 16)), tq.phantoms.coils((16, 16), 4)
    spokes = tq.Pattern("radial", readouts=16).trajectory((16, 16), plain.FSE).positions
    scan = tq.Scan(plain.FSE, tissue, coils, tq.Trajectory(spokes, (16, 16), zero_fill=False), snr=1000)
    trajectory, kspace = scan.mask, np.asarray(references.noisy(references.arguments(scan)))
    found = tq.reconstruct(scan.model, kspace, scan.coils, trajectory, scan.sigma, scan.prior, tolerance=1e-2)
    theta = np.asarray(found.theta)
    images = np.asarray(jax.vmap(scan.model)(theta.reshape(256, -1))).T.reshape(-1, 16, 16)
    residual = np.sqrt(trajectory.weights[:, None]) * (
        plain.kspace_of(images, scan.coils, trajectory) - kspace
    )
    residual = np.concatenate([residual.real.ravel(), residual.imag.ravel()]) / scan.sigma
    rows = plain.jacobian(references.arguments(scan)._replace(theta=theta))
    prior = np.kron(np.eye(256), np.linalg.inv(scan.prior.covariance))
    gradient = rows.T @ residual + prior @ (theta - scan.prior.mean).ravel()
    # The RMS distance to the optimum, in posterior SDs. Below 0.1, it adds under 1% to the variance.
    distance = np.sqrt(gradient @ np.linalg.solve(rows.T @ rows + prior, gradient) / len(gradient))
    assert found.converged and distance < 0.1


@pytest.mark.release
@pytest.mark.parametrize(
    ("model", "pattern", "size"),
    [
        (tq.LookLocker(lines=8), tq.Pattern("radial", readouts=8), 48),
        pytest.param(
            tq.MRF(np.linspace(5, 60, 48)), tq.Pattern("spiral", readouts=1), 24, marks=pytest.mark.long
        ),
    ],
    ids=["radial Look-Locker", "spiral fingerprinting"],
)
def test_monte_carlo_agrees_with_eta(model, pattern, size):
    # On a small matrix, the blur would mix the head's thin layers into other tissues than η is for.
    tissue = (tq.phantoms.head if size == 48 else tq.phantoms.checkerboard)((size, size))
    scan = tq.Scan(model, tissue, tq.phantoms.coils((size, size), 4), pattern, snr=150)
    result = tq.monte_carlo(scan, 16)
    assert not result.not_converged
    assert result.eta == pytest.approx(result.predicted.eta, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((3, 16, 4)), (8, 8)), "read_trajectory reads BART's order"),
        ((np.full((1, 1, 2, 2), 6.0), (8, 8)), "reaches ±6 and ±6, .* ends at ±4 and ±4"),
        ((np.full((1, 1, 2, 2), np.nan), (8, 8)), "NaN"),
        ((np.ones((1, 1, 2, 2)), (8, 8), -1), "at least 0"),
        ((np.ones((1, 1, 2, 2)), (8, 8), np.ones(3)), "fit the trajectory's"),
        ((np.broadcast_to(1.0, (1000, 1000, 1000, 2)), (8, 8)), "past the limits"),
    ],
)
def test_a_bad_trajectory_is_refused(arguments, message):
    with pytest.raises(tq.InputError, match=message):
        tq.Trajectory(*arguments)
