import jax.numpy as jnp
import numpy as np

from teusqa_jax.linalg.conjugate_gradients import Stopping, conjugate_gradients


def test_an_unfinished_solves_by_product_is_that_of_its_solution():
    random = np.random.default_rng(0)
    encoding, right_side = random.normal(size=(30, 12)), random.normal(size=12)
    found = conjugate_gradients(
        lambda x: (encoding.T @ (encoding @ x), encoding @ x),
        lambda residual: residual,
        jnp.asarray(right_side),
        Stopping(1e-12, 4),
        by_product=jnp.zeros(30),
    )
    assert found.steps == 4 and not found.converged
    np.testing.assert_allclose(found.by_product, encoding @ found.value, atol=1e-12)
