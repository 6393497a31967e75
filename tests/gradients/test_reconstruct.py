"""The derivatives of `reconstruct` and `fit` against finite differences, and penalties against SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import teusqa_jax as tq
from tests import references
from tests.references import SMALL_IPFSE, noisy, random_problem

TIGHT = {"tolerance": 1e-6, "max_iterations": 300}
PROBLEM = random_problem(SMALL_IPFSE, (5, 4))
WEIGHT = 3.0


def total_variation(theta):
    return sum(jnp.sum(jnp.sqrt(jnp.diff(theta[..., 2:], axis=axis) ** 2 + 1e-3)) for axis in (0, 1))


class Network(eqx.Module):
    """It is not convex."""

    layers: eqx.nn.MLP

    def __call__(self, theta):
        return 20 * jnp.sum(jax.vmap(self.layers)(jnp.diff(theta, axis=0).reshape(-1, 4)) ** 2)


NETWORK = Network(eqx.nn.MLP(4, 2, 5, 1, jax.nn.tanh, key=jax.random.key(0)))


def assert_slopes_match_finite_differences(function, inputs, step=1e-3):
    """To 1%, along two random directions of each input. `function` gives goals and its convergence."""
    rng, inputs = np.random.default_rng(0), jax.tree.map(np.asarray, inputs)

    def with_values(inputs):
        values, converged = function(inputs)
        return values, (values, converged)

    # One program gives the values too, as compiling takes far longer than running.
    compiled = jax.jit(jax.jacrev(with_values, has_aux=True))
    slopes, (_, converged) = compiled(inputs)
    assert np.all(converged)
    for name, value in 2 * list(inputs.items()):
        size = step * np.abs(value)
        change = size * (
            references.complex_normal(rng, *size.shape)
            if np.iscomplexobj(value)
            else rng.normal(size=size.shape)
        )
        after, before = (compiled(inputs | {name: value + sign * change})[1][0] for sign in (1, -1))
        predicted = np.reshape(slopes[name] * change, (len(after), -1)).sum(1).real
        # What the change would be as an RMS over directions, as a single one may by chance give nearly none.
        typical = np.linalg.norm(np.reshape(slopes[name] * size, (len(after), -1)), axis=1)
        error = np.abs(predicted - (after - before) / 2)
        assert np.all(error <= 0.01 * typical), (name, error, typical)
    return slopes


def goals(found):
    directions = np.random.default_rng(1).normal(size=found.theta.shape)
    return jnp.stack([jnp.sum(directions * found.theta), found.cost]), found.converged


@pytest.mark.release
@pytest.mark.unoptimised
def test_gradients_with_a_mask_and_a_penalty():
    inputs = {
        "kspace": noisy(PROBLEM),
        "coils": PROBLEM.coils,
        "mask": PROBLEM.mask,
        "sigma": PROBLEM.sigma,
        "ti_ms": SMALL_IPFSE.ti_ms,
        "flip_deg": np.array([170.0, 160, 150, 160]),
        "mean": PROBLEM.prior.mean,
        "variance": 1e-2 * PROBLEM.prior.variance,
        "weight": WEIGHT,
    }

    def function(inputs):
        model = tq.IPFSE(inputs["ti_ms"], 2500, 4, 25, inputs["flip_deg"])
        prior = tq.Prior(inputs["mean"], jnp.diag(inputs["variance"]))
        data = (inputs[name] for name in ("kspace", "coils", "mask", "sigma"))
        return goals(
            tq.reconstruct(
                model, *data, prior, penalty=lambda theta: inputs["weight"] * total_variation(theta), **TIGHT
            )
        )

    assert_slopes_match_finite_differences(function, inputs)


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.long
def test_gradients_with_spokes_over_slices_and_the_default_and_spatial_priors():
    problem = random_problem(tq.FSE(etl=4, esp_ms=25), (2, 6, 6))
    spokes = tq.Pattern("radial", readouts=5).trajectory((6, 6), problem.model)
    inputs = {
        "kspace": noisy(problem._replace(mask=spokes)),
        "angles_deg": np.full((4, 5), 3.0),
        "coils": problem.coils,
    }

    def function(inputs):
        found = tq.reconstruct(
            problem.model,
            inputs["kspace"],
            inputs["coils"],
            spokes.rotated(inputs["angles_deg"]),
            0.1,
            smoothness=1000.0,
            **TIGHT,
        )
        return goals(eqx.tree_at(lambda same: same.cost, found, found.cost.sum()))

    assert_slopes_match_finite_differences(function, inputs, step=1e-4)


@pytest.mark.release
@pytest.mark.unoptimised
def test_gradients_with_empty_voxels_and_the_spatial_prior():
    scan = references.small_scan((12, 12))
    inputs = {
        "kspace": noisy(references.arguments(scan)),
        "coils": scan.coils,
        "mask": np.asarray(scan.mask, float),
        "sigma": scan.sigma,
        "ti_ms": scan.model.ti_ms,
        "smoothness": 100.0,
    }

    def function(inputs):
        model = eqx.tree_at(lambda same: same.ti_ms, scan.model, inputs["ti_ms"])
        data = (inputs[name] for name in ("kspace", "coils", "mask", "sigma"))
        found = tq.reconstruct(model, *data, estimator="tissue", smoothness=inputs["smoothness"], **TIGHT)
        distances = (
            jnp.sum((found.theta - other)[scan.roi] ** 2) for other in (scan.theta, found.unsmoothed)
        )
        return jnp.stack([*distances]), found.converged

    # Short enough that the same voxels count as empty.
    assert_slopes_match_finite_differences(function, inputs, step=1e-4)


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_networks_weights_and_forward_mode():
    kspace = noisy(PROBLEM)

    def function(inputs):
        network = eqx.tree_at(lambda same: same.layers.layers[0].weight, NETWORK, inputs["weight"])
        return goals(tq.reconstruct(PROBLEM.model, kspace, *PROBLEM[2:], penalty=network, **TIGHT))

    inputs = {"weight": NETWORK.layers.layers[0].weight}
    reverse = assert_slopes_match_finite_differences(function, inputs)["weight"]
    forward = jax.jit(jax.jacfwd(function, has_aux=True))(inputs)[0]["weight"]
    # Each solve stops at 1e-3.
    np.testing.assert_allclose(forward, reverse, atol=4e-3 * np.abs(reverse[0]).max())


@pytest.mark.parametrize(
    "penalty",
    [lambda theta: WEIGHT * total_variation(theta), pytest.param(NETWORK, marks=pytest.mark.release)],
    ids=["total variation", "network"],
)
def test_a_penalised_estimate_is_scipys_optimum(penalty):
    kspace = noisy(PROBLEM)
    encoder = (
        references.encode(PROBLEM, np.eye(240).reshape(20, 12, -1)),
        references.encode(PROBLEM, 1j * np.eye(240).reshape(20, 12, -1)),
    )
    precision, data = references.prior_precision(PROBLEM), references.samples(PROBLEM, kspace)

    @jax.jit
    @jax.value_and_grad
    def cost(x):
        signals, deviation = (
            jax.vmap(lambda voxel: SMALL_IPFSE(voxel))(x.reshape(-1, 4)).ravel(),
            x - np.tile(PROBLEM.prior.mean, 20),
        )
        misfit = encoder[0] @ signals.real + encoder[1] @ signals.imag - data
        return (misfit @ misfit + deviation @ precision @ deviation) / 2 + penalty(x.reshape(5, 4, 4))

    optimum = minimize(cost, PROBLEM.theta.ravel(), jac=True, method="BFGS", tol=1e-8)
    found = tq.reconstruct(PROBLEM.model, kspace, *PROBLEM[2:], penalty=penalty, tolerance=1e-5)
    assert found.converged
    assert found.cost == pytest.approx(optimum.fun, rel=1e-9)
    np.testing.assert_allclose(found.theta.ravel(), optimum.x, atol=1e-5)


def test_a_penalty_is_taken_as_it_is_now():
    kspace, state = noisy(PROBLEM), {"target": np.full(4, 1.0)}

    def penalty(theta):
        return 1e12 * jnp.sum((theta[0, 0] - state["target"]) ** 2)

    for target in (PROBLEM.theta[0, 0], PROBLEM.theta[0, 0] + 0.1):
        state["target"] = target
        found = tq.reconstruct(PROBLEM.model, kspace, *PROBLEM[2:], penalty=penalty)
        np.testing.assert_allclose(found.theta[0, 0], target, atol=1e-5)


@pytest.mark.parametrize(
    ("penalty", "message"), [(0.1, "must be a function"), (lambda theta: theta**2, "one real number")]
)
def test_what_is_no_penalty_is_refused(penalty, message):
    with pytest.raises(tq.InputError, match=message):
        tq.reconstruct(PROBLEM.model, noisy(PROBLEM), *PROBLEM[2:], penalty=penalty)


@pytest.mark.release
@pytest.mark.parametrize(
    "magnitude",
    [pytest.param(False, marks=pytest.mark.unoptimised), pytest.param(True, marks=pytest.mark.long)],
)
def test_fit_has_gradients_and_its_eager_result(magnitude):
    model, rng = tq.FSE(etl=5, esp_ms=20), np.random.default_rng(0)
    images = np.asarray(jax.vmap(lambda t2: model(model.to_theta(1 + 1j, t2)))(jnp.linspace(40, 120, 6))).T
    images = images + 0.02 * references.complex_normal(rng, 5, 6)
    images = (np.abs(images) if magnitude else images) * (np.arange(6) > 0)

    def fitted(inputs):
        options = {"sigma": inputs["sigma"], "magnitude": magnitude, "known": {"B1": inputs["b1"]}}
        return tq.fit(tq.FSE(etl=5, esp_ms=inputs["esp_ms"]), inputs["images"], **options)

    def function(inputs):
        found = fitted(inputs)
        return jnp.stack([jnp.nansum(found.maps["T2"]), jnp.nansum(found.sd["T2"])]), found.converged[1:]

    inputs = {"images": images, "esp_ms": 20.0, "b1": np.linspace(0.85, 0.95, 6), "sigma": 0.02}
    traced, eager = jax.jit(fitted)(inputs), fitted(inputs)
    for name in ("theta", "residual", "support", "converged"):
        np.testing.assert_allclose(getattr(traced, name), getattr(eager, name), rtol=1e-7)
    assert np.isnan(eager.maps["T2"][0]) and tq.Status.APPROXIMATE in traced.status
    assert_slopes_match_finite_differences(function, inputs)
    with pytest.raises(tq.InputError, match="Give sigma"):
        jax.jit(lambda images: tq.fit(model, images))(images)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
def test_a_second_derivative_is_refused(outer):
    model, theta, coils, mask, sigma, prior = random_problem(tq.FSE(etl=3), (2, 2))

    def fitted(scale):
        images = jnp.array([[1.0], [0.8], [0.7]]) ** scale
        return tq.fit(model, images, sigma=0.01, magnitude=False).theta[0, 2]

    def drawn(scale):
        return tq.posterior_variance(model, scale * theta, coils, mask, sigma, prior, draws=2).sum()

    for function in (fitted, drawn):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            jax.eval_shape(outer(jax.grad(function)), 1.0)
