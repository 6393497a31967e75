"""The package inside other people's JAX programs."""

import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq

from . import measured
from .references import noisy, random_problem, small_scan

SETTINGS = {
    "ti_ms": np.array([900.0, 60]),
    "tr_ms": np.array([1500.0, 700]),
    "esp_ms": 20.0,
    "flip_deg": np.array([170.0, 120, 140]),
}
PROBLEM = random_problem(tq.IPFSE(etl=3, **SETTINGS), (4, 3))
PROBLEM.theta[0, 0, :2] = 0
INPUTS = {
    "settings": SETTINGS,
    "theta": PROBLEM.theta,
    "coils": PROBLEM.coils.real,
    "mask": PROBLEM.mask + 0.1 * np.random.default_rng(0).random((6, 4, 3)),
    "snr": 30.0,
}


def log_eta(inputs):
    model, theta, coils = (
        tq.IPFSE(etl=3, **inputs["settings"]),
        inputs["theta"],
        inputs["coils"] + 1j * PROBLEM.coils.imag,
    )
    sigma, prior = (
        tq.sigma_from_snr(model, theta, coils, inputs["snr"]),
        tq.Prior.default(model, theta[..., 0]),
    )
    variance = tq.posterior_variance(model, theta, coils, inputs["mask"], sigma, prior)
    eta = tq.time_efficiency(model, variance, np.ones((4, 3), bool), tq.scan_time(model, inputs["mask"]))
    return jnp.log(eta["T1"] * eta["T2"])


def test_gradients_match_finite_differences_with_an_empty_voxel():
    rng, function = np.random.default_rng(0), jax.jit(log_eta)
    leaves, structure = jax.tree.flatten(INPUTS)
    for index, gradient in enumerate(jax.tree.leaves(jax.jit(jax.grad(log_eta))(INPUTS))):
        step = 1e-6 * rng.normal(size=np.shape(gradient)) * np.mean(np.abs(leaves[index]))
        ends = [
            function(structure.unflatten([*leaves[:index], leaves[index] + s, *leaves[index + 1 :]]))
            for s in (step, -step)
        ]
        assert np.sum(gradient * step).item() == pytest.approx(float(ends[0] - ends[1]) / 2, rel=1e-4)


def test_vmap_over_protocols():
    def of_spacing(esp_ms):
        model = tq.GRASE(etl=2, esp_ms=esp_ms, delta_t_ms=esp_ms / 5)
        return tq.posterior_variance(model, *PROBLEM[1:5], tq.Prior.default(model, 1.0))

    np.testing.assert_allclose(jax.vmap(of_spacing)(jnp.array([8.0, 12.0]))[1], of_spacing(12.0), rtol=1e-9)


def test_the_other_functions_trace():
    def everything(model, theta, coils, mask, sigma, prior, key):
        kspace = tq.add_noise(tq.simulate(model, theta, coils, mask), mask, sigma, key)
        return (
            tq.discrepancy(mask),
            tq.g_factor(model, theta, coils, mask, sigma, prior),
            tq.estimator_statistics(model, theta, coils, mask, sigma, prior).bias,
            tq.posterior_mean(model, theta, kspace, coils, mask, sigma, prior),
            tq.estimate_coils(tq.whiten(kspace[0], sigma * jnp.eye(3)), (4, 3)),
            tq.downsample(theta, (2, 2), (0, 1)),
        )

    shapes = [result.shape for result in jax.eval_shape(everything, *PROBLEM, jax.random.key(0))]
    assert shapes == [(), (4, 3, 4), (4, 3, 4), (4, 3, 4), (3, 4, 3), (2, 2, 4)]


@pytest.mark.filterwarnings("ignore:Rows marked")
def test_new_values_and_a_whole_sweep_compile_nothing_new():
    traces = []

    class Counting(measured.SaturationRecovery):
        def signal(self, t1_ms):
            traces.append(t1_ms)
            return super().signal(t1_ms)

    counts = []
    for seed in range(2):
        model = Counting(jnp.array([100.0, 500, 2000 + seed]))
        problem = random_problem(model, (4, 4), seed, sigma=0.01 + seed)
        problem = problem._replace(mask=problem.mask > 0) if seed else problem
        tq.posterior_variance(*problem)
        tq.reconstruct(model, noisy(problem), *problem[2:], tolerance=0.1 + seed, max_iterations=5 + seed)
        tq.compare(small_scan((8, 8), model=model), *([] if seed else [["halton"], [1]]))
        counts.append(len(traces))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize(
    "function",
    [
        lambda problem: tq.posterior_variance(*problem),
        lambda problem: (
            eqx.filter_grad(lambda model: tq.posterior_variance(model, *problem[1:]).sum())(
                problem.model
            ).ti_ms
        ),
        lambda problem: tq.reconstruct(problem.model, noisy(problem), *problem[2:5]).theta,
    ],
    ids=["prediction", "gradient", "reconstruction"],
)
def test_lowers_for_cuda_without_callbacks_or_tf32(function):
    leaves, structure = jax.tree.flatten(PROBLEM)
    with jax.enable_x64(False):
        flat = jax.jit(lambda *leaves: function(structure.unflatten(leaves)))
        text = jax.export.export(flat, platforms=["cuda"])(*map(np.asarray, leaves)).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert "callback" not in " ".join(re.findall(r"custom_call @\w+", text))


def test_import_is_light_and_changes_nothing():
    program = """
import sys, warnings, jax, equinox, optax
from jax._src import xla_bridge
config, filters = dict(jax.config.values), list(warnings.filters)
import teusqa_jax
assert config.items() <= jax.config.values.items() and filters == warnings.filters
assert not xla_bridge.backends_are_initialized()
print(sorted({"matplotlib", "nibabel", "h5py", "ismrmrd", "typer", "cmap", "scipy.io"} & set(sys.modules)))
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
