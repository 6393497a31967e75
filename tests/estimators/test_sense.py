"""SENSE's solvers and preconditioners against dense algebra, and a pipeline's jobs against one program."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests.references import SMALL_IPFSE, arguments, complex_normal, fourier_matrix, noisy, small_scan
from teusqa_jax.inference.pipeline_estimate import linearised_draw, pipeline_images
from teusqa_jax.inference.problem import Problem
from teusqa_jax.inference.sample_system import has_few_samples
from teusqa_jax.runtime.programs import compiled
from teusqa_jax.sampling.kinds import as_sampling
from teusqa_jax.sampling.line_gram import LineGram, Neighbours
from teusqa_jax.sampling.lines import as_lines, line_positions
from teusqa_jax.workflows.estimators import pipeline_jobs
from teusqa_jax.workflows.scan.scan import problem_of

SIGMA, WEIGHT = 0.02, 0.01
SENSE = tq.Pipeline("sense", weight=WEIGHT)


def encoding(coils, lines):
    """E as a matrix whose rows are (coil, line)."""
    return np.concatenate([fourier_matrix(coils.shape[1:])[lines] * coil.ravel() for coil in coils])


def lines_of(kspace, mask):
    return as_lines(line_positions(mask), mask[0].size, np.moveaxis(kspace, 1, -1)[mask > 0])


@pytest.mark.parametrize(
    ("plane", "counts"),
    [
        ((9, 7), (20, 11, 0, 1)),
        ((9, 7), (50, 30, 0, 5)),
        pytest.param((24, 1), (8, 5), marks=pytest.mark.release),
    ],
    ids=["by samples", "by images", "one row"],
)
def test_the_images_are_within_the_tolerance_of_dense_algebra(plane, counts):
    rng, voxels = np.random.default_rng(0), plane[0] * plane[1]
    coils = 3 * complex_normal(rng, 3, *plane) * (rng.random(plane) < 0.8)
    mask = np.stack([(rng.permutation(voxels) < n) * rng.choice([1, 2.5], voxels) for n in counts])
    mask, kspace = mask.reshape(-1, *plane), complex_normal(rng, len(counts), 3, *plane)
    problem, lines = Problem(None, as_sampling(mask), coils, np.asarray(SIGMA)), lines_of(kspace, mask)
    assert has_few_samples(problem, lines) == (3 * counts[0] <= voxels)
    gain = np.sum(np.abs(coils) ** 2, 0)

    for tolerance in (0.1, 1e-8):
        found = compiled(pipeline_images)(problem, lines, SENSE, np.asarray(tolerance), np.asarray(20))
        squared_error = cost = 0
        for weights, samples, image in zip(mask.reshape(-1, voxels), kspace, found.images, strict=True):
            taken, image = weights > 0, np.ravel(image)
            if not taken.any():
                assert not image.any()
                continue
            scale = np.tile(np.sqrt(weights[taken]), 3) / SIGMA
            system, data = (
                scale[:, None] * encoding(coils, taken),
                scale * samples.reshape(3, -1)[:, taken].ravel(),
            )
            ridge = WEIGHT * weights.mean() * gain[gain > 0].mean() / SIGMA**2
            curvature = system.conj().T @ system + ridge * np.eye(voxels)
            error = image - np.linalg.solve(curvature, system.conj().T @ data)
            squared_error += np.vdot(error, curvature @ error).real
            cost += np.linalg.norm(system @ image - data) ** 2 / 2
        assert np.sqrt(squared_error / (2 * mask.size)) <= found.distance <= tolerance
        # By samples it comes from the residual, which has an error of 1e-5 of the samples.
        assert found.cost == pytest.approx(cost, rel=1e-3)


def test_the_neighbours_give_the_exact_inverse_for_two_lines():
    coils, ridge = np.asarray(tq.phantoms.coils((9, 12), 4)), 0.01
    neighbours = Neighbours.of(LineGram.of(coils), jnp.asarray(ridge))
    samples = complex_normal(np.random.default_rng(0), 4, 2)
    # Along each axis, and across the plane's edge in the flattened order.
    for at in ([40, 41], [15, 39], [12, 30], [23, 31]):
        system = encoding(coils, at)
        product = (system @ system.conj().T + ridge * np.eye(8)) @ samples.ravel()
        padded = np.pad(product.reshape(4, 2), ((0, 0), (0, 1)))
        found = neighbours.inverse_for(jnp.array([*at, coils[0].size]), coils.shape[1:])(padded)
        np.testing.assert_allclose(found[:, :2], samples, atol=1e-6 / ridge)


def test_the_spectral_inverse_is_that_of_the_diagonal_in_kspace():
    rng, plane = np.random.default_rng(0), (5, 6)
    coils, factors, mask = (
        complex_normal(rng, 3, *plane),
        rng.random(30),
        2.0 * (rng.random((1, *plane)) < 0.6),
    )
    system, transform = encoding(coils, mask.ravel() > 0) * factors, fourier_matrix(plane)
    diagonal = np.sum(np.abs(system @ transform.conj().T) ** 2, 0) / np.mean(mask > 0) + 0.1
    image = complex_normal(rng, 30)
    found = as_sampling(mask).operator(coils).spectral_inverse(factors, jnp.asarray(0.1))(image[None])[0]
    np.testing.assert_allclose(found, transform.conj().T @ (transform @ image / diagonal), rtol=1e-5)


@pytest.mark.parametrize("plane", [(9, 12), (40, 1)])
def test_one_line_recovers_the_projection_of_a_uniform_object(plane):
    voxels, centre = plane[0] * plane[1], plane[0] // 2 * plane[1] + plane[1] // 2
    is_seen, lines = np.arange(voxels) > 5, [centre, centre - 1, centre + 2 * plane[1]]
    coils = 7 * np.asarray(tq.phantoms.coils(plane, 4)) * is_seen.reshape(plane)
    mask = np.concatenate([np.eye(voxels)[lines], np.ones((1, voxels))]).reshape(-1, *plane)
    expected = []
    for line in lines:
        system = encoding(coils, [line])
        gram, samples = system @ system.conj().T, system @ is_seen
        seen = np.vdot(samples, np.linalg.solve(gram + 1e-3 * np.trace(gram) * np.eye(4), samples)).real
        expected.append(0.95 * seen / is_seen.sum() + 0.05 * 4 / voxels)
    np.testing.assert_allclose(
        as_sampling(mask).operator(coils).recovered_shares(), [*expected, 1], rtol=1e-6
    )


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_images_without_the_centre_of_kspace_do_not_spoil_the_fit():
    # Two contrasts have only the outermost lines, and so show next to nothing of the head.
    scan = small_scan((24, 24), tq.Pattern("regular", 1), snr=2000)
    mask = np.array(scan.mask)
    mask[[1, 6], 1:] = False
    data = scan.model, noisy(arguments(scan)), scan.coils, mask, scan.sigma
    found = tq.reconstruct(*data, estimator=tq.Pipeline("sense", weight=1e-3))
    plain = tq.fit(scan.model, found.images, roi=scan.roi, sigma=scan.sigma)
    own, other = (np.linalg.norm((one.theta - scan.theta)[scan.roi][:, 2:]) for one in (found, plain))
    # They weigh about 1% of the others, and so should their bias.
    assert own < 0.05 * other


@pytest.mark.release
def test_a_draw_is_the_same_by_samples_and_by_images():
    scan = small_scan((12, 12), tq.Pattern("halton", 12))
    problem, mask = problem_of(scan).at_slice(0), np.asarray(scan.mask)
    noise = scan.sigma * complex_normal(np.random.default_rng(0), len(mask), *scan.coils.shape)
    assert has_few_samples(problem, lines_of(noise, mask))
    draws = [
        compiled(linearised_draw)(problem, SENSE, np.zeros(mask.shape, complex), one, np.asarray(1e-5))
        for one in (noise, lines_of(noise, mask))
    ]
    np.testing.assert_allclose(*draws, atol=1e-3 * np.abs(draws[0]).max())


@pytest.mark.release
def test_small_jobs_give_what_one_program_does():
    scan = small_scan((2, 7, 9), tq.Pattern("halton", 2), snr=2000)
    # The prior of each voxel must follow it into its group.
    prior = tq.Prior(np.asarray(scan.theta), np.diag([1, 1, 1e-4, 1e-4]))
    data = SMALL_IPFSE, noisy(arguments(scan)), scan.coils, scan.mask, scan.sigma, prior

    def run():
        return tq.reconstruct(*data, estimator=SENSE, tolerance=1e-4, compress=False)

    with mock.patch.multiple(pipeline_jobs, _IMAGE_VALUES=4 * 63, _VOXELS=15):
        in_jobs = run()
    whole = jax.jit(run)()
    assert in_jobs.converged.all()
    np.testing.assert_allclose(in_jobs.images, whole.images, atol=0.01 * scan.sigma)
    np.testing.assert_allclose(in_jobs.theta, whole.theta, atol=1e-4)
    np.testing.assert_allclose(in_jobs.cost, whole.cost, rtol=1e-4)
