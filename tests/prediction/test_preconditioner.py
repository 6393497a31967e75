import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.inference.posterior import Posterior
from teusqa_jax.runtime.programs import compiled
from teusqa_jax.sampling.cartesian import CartesianOperator
from teusqa_jax.workflows.scan.scan import problem_of


def test_the_mean_coupling_is_that_of_the_operators_matrix():
    random, plane = np.random.default_rng(0), (4, 5)

    def numbers(*shape):
        return random.normal(size=(*shape, 2)).view(complex)[..., 0]

    operator = CartesianOperator(numbers(2, *plane), 1.0 * (random.random((6, *plane)) < 0.5))
    normal, images = operator.normal_operator(numbers(6, 3)), numbers(2, 2, 20).astype(np.complex64)
    # Indexed by coefficient and voxel, of the input and then of the output.
    matrix = jax.lax.map(normal, jnp.eye(60, dtype="complex64").reshape(60, 3, 20)).reshape(3, 20, 3, 20)
    pairs = np.einsum("pix,jyix,rjy->prxy", images.conj(), matrix[:2, :, :2], images)
    x, expected = np.arange(20), np.zeros((2, 2, *plane), complex)
    for lag in np.ndindex(plane):
        expected[:, :, *lag] = pairs[:, :, x, np.roll(x.reshape(plane), lag, (0, 1)).ravel()].mean(-1)
    # Single precision.
    assert np.asarray(normal.mean_coupling(images)) == pytest.approx(expected, abs=1e-5 * abs(expected).max())


@compiled
def both_matrices(problem):
    precision, size = Posterior(problem, 12).precision, problem.theta.size
    units = jnp.eye(size, dtype="float32").reshape(size, 4, -1)
    apply, precondition = precision.operators()
    return [
        jax.lax.map(one, units).reshape(size, -1) for one in (apply, precision.without_aliasing, precondition)
    ]


def test_it_is_symmetric_and_conditions_an_uneven_mask_better_than_the_voxel_blocks_do():
    shape = 16, 16
    pattern = tq.Pattern("sreg", (4, 2))
    scan = tq.Scan(tq.IPFSE(), tq.phantoms.head(shape), tq.phantoms.coils(shape, 4), pattern=pattern)
    matrix, by_voxel, ours = map(np.float64, both_matrices(problem_of(scan).at_slice(0)))
    scale = np.sqrt(np.diag(ours))
    assert np.abs((ours - ours.T) / np.outer(scale, scale)).max() < 1e-4
    plain, better = (np.sort(np.linalg.eigvals(one @ matrix).real) for one in (by_voxel, ours))
    # The steps go with the root of the condition number, so halving that is worth the FFTs.
    assert 0 < better[-1] / better[0] < plain[-1] / plain[0] / 2
