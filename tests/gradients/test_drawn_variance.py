"""The variance from draws, and its gradient, against the dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import arguments, random_problem, small_scan

KEYS = 64
# Solves stop at a relative residual of 3e-3, and a product of two doubles that.
SOLVER_ERROR = 6e-3


def with_a_mask():
    """Two slices, some weights of zero, and a prior for each voxel."""
    settings = {"ti_ms": np.array([900.0, 60]), "esp_ms": 20.0, "flip_deg": np.array([170.0, 120, 140])}
    problem = random_problem(tq.IPFSE(etl=3, **settings), (2, 6, 5))
    inputs = settings | {
        "theta": problem.theta,
        "coils": problem.coils,
        "mask": problem.mask,
        "sigma": 0.02,
        "prior_sd": np.random.default_rng(0).uniform(0.02, 0.1, problem.theta.shape),
    }

    def built(inputs):
        model = tq.IPFSE(etl=3, **{name: inputs[name] for name in settings})
        prior = tq.Prior(problem.prior.mean, inputs["prior_sd"][..., None] ** 2 * jnp.eye(4))
        return model, inputs["theta"], inputs["coils"], inputs["mask"], inputs["sigma"], prior

    return inputs, built


def with_spokes():
    """They leave the corners of k-space to zeros."""
    problem = random_problem(tq.FSE(etl=4, esp_ms=25), (6, 6))
    spokes = tq.Pattern("radial", readouts=3).trajectory((6, 6), problem.model)
    assert spokes.filled is not None
    inputs = {
        "positions": spokes.positions,
        "weights": 1.0 * spokes.weights,
        "esp_ms": 25.0,
        "coils": problem.coils,
    }

    def built(inputs):
        trajectory = tq.Trajectory(inputs["positions"], (6, 6), inputs["weights"])
        return (
            tq.FSE(etl=4, esp_ms=inputs["esp_ms"]),
            problem.theta,
            inputs["coils"],
            trajectory,
            0.02,
            problem.prior,
        )

    return inputs, built


@pytest.mark.parametrize("case", [with_a_mask, pytest.param(with_spokes, marks=pytest.mark.release)])
def test_value_and_gradient_are_the_dense_ones_within_their_sampling_error(case):
    inputs, built = case()

    def goal(inputs, **options):
        # Its weights on the variance have both signs.
        variance = tq.posterior_variance(*built(inputs), **options)
        return jnp.mean(variance[..., -1]) / 1e-3 - jnp.mean(variance[..., 0]) / 3e-2

    value, dense = jax.device_get(jax.jit(jax.value_and_grad(goal))(inputs))
    drawn = jax.jit(jax.value_and_grad(lambda inputs, key: goal(inputs, draws=8, key=key)))
    values, gradients = jax.tree.map(
        lambda *each: np.array(each), *(drawn(inputs, key) for key in range(KEYS))
    )
    assert values.mean() == pytest.approx(
        float(value), abs=values.std() * bounds.of_mean(KEYS) + SOLVER_ERROR * abs(value)
    )
    for name, expected in dense.items():
        error, size = (
            np.linalg.norm(np.ravel(gradients[name].mean(0) - expected)),
            np.linalg.norm(np.ravel(expected)),
        )
        standard_error = np.sqrt(np.sum(gradients[name].var(0)) / KEYS)
        # Over many entries, the norm of the error hardly strays from its expectation.
        allowed = (
            standard_error * (2 if np.size(expected) > 100 else bounds.STANDARD_ERRORS) + SOLVER_ERROR * size
        )
        assert error < allowed < size / 2, name


def test_it_takes_a_mask_that_the_exact_method_refuses():
    scan = small_scan((64, 64), tq.Pattern("halton", 4))
    with pytest.raises(tq.InputError, match="Give draws=8"):
        tq.posterior_variance(*arguments(scan))
    variance, expected = (
        tq.posterior_variance(*arguments(scan), draws=16),
        tq.evaluate(scan, "full", draws=16),
    )
    for name, eta in tq.time_efficiency(scan.model, variance, scan.roi, expected.scan_time_s).items():
        # Both are drawn. The root of a mean of n squares is low by up to 1/(4n), which only `evaluate` takes
        # back.
        error = bounds.STANDARD_ERRORS * np.sqrt(2) * expected.eta_standard_error[name]
        assert eta == pytest.approx(expected.eta[name], abs=error + eta / (2 * 16))


def test_a_solve_that_does_not_converge_shows_under_a_transform():
    problem = arguments(small_scan(pattern=tq.Pattern("regular", (4, 4)), snr=500))
    with pytest.raises(tq.PrecisionError, match="did not converge"):
        tq.posterior_variance(*problem, draws=1)
    value, slope = jax.value_and_grad(
        lambda sigma: tq.posterior_variance(*problem._replace(sigma=sigma), draws=1).sum()
    )(problem.sigma)
    assert np.isnan(value) and np.isnan(slope)


def test_too_few_temporal_directions_show():
    with pytest.raises(tq.PrecisionError, match="Raise rank"):
        tq.posterior_variance(*arguments(small_scan((8, 8))), draws=1, rank=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 1}, "Give draws too"),
        ({"rank": 4}, "Give draws too"),
        ({"draws": 0}, "whole number"),
        ({"draws": 8, "tile": (8, 8)}, "one of the two"),
    ],
)
def test_an_option_is_used_or_refused(options, message):
    with pytest.raises(tq.InputError, match=message):
        tq.posterior_variance(*arguments(small_scan((8, 8))), **options)
