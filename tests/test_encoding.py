import jax
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds

from .references import SMALL_IPFSE, complex_normal, encode, random_problem, samples


@pytest.mark.parametrize("plane", [(4, 6), (5, 3), (7, 1)])
def test_simulate_equals_the_explicit_transform(plane):
    problem = random_problem(SMALL_IPFSE, plane)
    images = np.asarray(jax.vmap(lambda voxel: SMALL_IPFSE(voxel))(problem.theta.reshape(-1, 4)))
    kspace = tq.simulate(*problem[:4])
    np.testing.assert_allclose(samples(problem, kspace), encode(problem, images), atol=1e-10)
    assert not np.any(np.asarray(kspace) * (problem.mask == 0)[:, None])


def test_adjoint_of_a_volume():
    rng, (_, _, coils, mask, *_) = np.random.default_rng(0), random_problem(SMALL_IPFSE, (2, 5, 4))
    images, kspace = complex_normal(rng, 2, 12, 5, 4), complex_normal(rng, 2, 12, 3, 5, 4)
    assert np.vdot(tq.forward(images, coils, mask), kspace) == pytest.approx(
        np.vdot(images, tq.adjoint(kspace, coils, mask))
    )


def test_snr_is_that_of_the_full_kspace():
    model, theta, coils, mask, *_ = random_problem(SMALL_IPFSE, (2, 5, 4))
    full = tq.simulate(model, theta, coils, np.ones_like(mask))
    assert tq.sigma_from_snr(model, theta, coils, 20) == pytest.approx(
        np.sqrt(np.mean(np.abs(full) ** 2)) / 20
    )


def test_noise_follows_the_weights():
    mask = np.array([0, 1, 4.0])[:, None, None] * np.ones((64, 64))
    noise = np.asarray(tq.add_noise(np.zeros((3, 4, 64, 64)), mask, 3.0, jax.random.key(0)))
    for part in (noise.real, noise.imag):
        np.testing.assert_allclose(part.std((1, 2, 3)), [0, 3, 1.5], rtol=bounds.of_sd(4 * 64 * 64))


def test_downsampling_takes_the_nearest_voxel():
    assert tq.downsample(np.arange(70).reshape(10, 7), (4, 1)).ravel().tolist() == [10, 24, 45, 59]
