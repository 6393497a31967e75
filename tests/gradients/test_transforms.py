"""Every array function gives its eager result under `jit`, `vmap`, `grad` and a default `shard_map`."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import teusqa_jax as tq
from tests import references
from tests.conftest import ROOT
from tests.references import arguments, random_problem, small_scan
from teusqa_jax.inference.exact import exact_variance
from teusqa_jax.runtime.executor import stacked
from teusqa_jax.workflows.inputs import checked_problem

MODEL, THETA, COILS, MASK, SIGMA, PRIOR = PROBLEM = random_problem(tq.FSE(etl=3, flip_deg=150), (4, 4))
SPOKES = tq.Pattern("radial", readouts=4).trajectory((4, 4), MODEL)


def kspace_of(x, mask=MASK):
    return tq.add_noise(tq.simulate(MODEL, THETA * x, COILS, mask), mask, SIGMA, 0)


def scaled(x):
    return MODEL, THETA * x, COILS, MASK, SIGMA, PRIOR


def reconstructed(x, mask=MASK, **options):
    return tq.reconstruct(
        MODEL, kspace_of(x, mask), COILS, mask, SIGMA, tolerance=1e-6, max_iterations=200, **options
    ).theta


def images_of(x):
    return jax.vmap(lambda voxel: MODEL(voxel))(THETA.reshape(-1, 3) * x).T.reshape(3, 4, 4)


# Functions of one number.
DIRECT = {
    "simulate": lambda x: tq.simulate(*scaled(x)[:4]),
    "forward": lambda x: tq.forward(images_of(x), COILS, SPOKES),
    "adjoint": lambda x: tq.adjoint(kspace_of(x, SPOKES), COILS, SPOKES),
    "add_noise": lambda x: tq.add_noise(np.zeros((3, 3, 4, 4)), MASK, x, 1),
    "sigma_from_snr": lambda x: tq.sigma_from_snr(*scaled(x)[:3], 50),
    "posterior_variance": lambda x: tq.posterior_variance(*scaled(x)),
    "g_factor": lambda x: tq.g_factor(*scaled(x)),
    "estimator_statistics": lambda x: tq.estimator_statistics(*scaled(x)).bias,
    "posterior_covariance": lambda x: tq.posterior_covariance(*scaled(x)),
    "posterior_mean": lambda x: tq.posterior_mean(MODEL, THETA, kspace_of(x), *PROBLEM[2:]),
    "crlb": lambda x: tq.crlb(*scaled(x)[:5]),
    "fisher_information": lambda x: tq.fisher_information(*scaled(x)[:5]),
    "cv_maps": lambda x: tq.cv_maps(MODEL, x * THETA**2)["T2"],
    "scan_time": lambda x: tq.scan_time(MODEL, x * MASK),
    "time_efficiency": lambda x: tq.time_efficiency(MODEL, x * THETA**2, MASK[0], 10.0)["T2"],
    "discrepancy": lambda x: tq.discrepancy(MASK + x),
    "downsample": lambda x: tq.downsample(x * COILS, (2, 2)),
    "estimate_coils": lambda x: tq.estimate_coils(COILS + x, (4, 4), crop=0.1),
    "whiten": lambda x: tq.whiten(COILS, x * np.eye(3) + 0.1),
}
ITERATIVE = {
    "reconstruct": lambda x: reconstructed(
        x, estimator="tissue", penalty=lambda theta: x * jnp.sum(jnp.cos(theta))
    ),
    "reconstruct spokes": lambda x: reconstructed(x, SPOKES, smoothness=1000.0),
    "draws": lambda x: tq.posterior_variance(MODEL, THETA * x, COILS, SPOKES, SIGMA, PRIOR, draws=4),
    "fit": lambda x: tq.fit(MODEL, images_of(x), sigma=SIGMA).theta,
}
POINTS = np.array([1.0, 1.05])


def assert_all_transforms_agree(functions, tolerance):
    def values(x):
        return {name: jnp.asarray(function(x)) for name, function in functions.items()}

    def with_slopes(x):
        found, pull_back = jax.vjp(values, x)
        return found, pull_back(jax.tree.map(jnp.ones_like, found))[0]

    mesh, split = jax.make_mesh((1,), ("x",), axis_types=(jax.sharding.AxisType.Auto,)), PartitionSpec("x")
    sharded = jax.shard_map(jax.vmap(with_slopes), mesh=mesh, in_specs=split, out_specs=split)
    eager = jax.tree.map(lambda *each: np.array(each), *map(values, POINTS))
    (first, slope), (batch, slopes) = jax.jit(with_slopes)(POINTS[0]), jax.jit(sharded)(POINTS)
    for name, expected in eager.items():
        for found, wanted in ((first[name], expected[0]), (batch[name], expected)):
            np.testing.assert_allclose(
                found, wanted, atol=tolerance * np.abs(wanted).max(), rtol=0, err_msg=name
            )
    assert float(slopes[0]) == pytest.approx(float(slope), rel=max(tolerance, 1e-7))
    return float(slope), values


@pytest.mark.release
@pytest.mark.unoptimised
def test_direct_functions():
    slope, values = assert_all_transforms_agree(DIRECT, 1e-9)
    after, before = (
        sum(np.sum(value).real for value in values(POINTS[0] + step).values()) for step in (1e-6, -1e-6)
    )
    assert slope == pytest.approx(float(after - before) / 2e-6, rel=1e-5)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
@pytest.mark.parametrize(
    # Optimisation can spoil the gradient of `fit`; see `largest`. The others take minutes to optimise.
    "name",
    [name if name == "fit" else pytest.param(name, marks=pytest.mark.unoptimised) for name in ITERATIVE],
)
def test_iterative_functions(name):
    # Their solves stop at 1e-3 or 3e-3, and a product of two doubles that.
    assert_all_transforms_agree({name: ITERATIVE[name]}, 6e-3)


def test_problems_stack_under_vmap():
    problems = [
        checked_problem(
            tq.FSE(etl=3, esp_ms=esp_ms), THETA * x, COILS, np.roll(MASK, esp_ms), x * SIGMA, PRIOR
        )
        for esp_ms, x in ((9, 1.0), (14, 1.1))
    ]
    found = jax.jit(jax.vmap(lambda one: exact_variance(one, one.shape)))(stacked(problems))
    for variance, one in zip(found, problems, strict=True):
        plain = PROBLEM._replace(model=one.model, theta=one.theta, mask=one.sampling.weights, sigma=one.sigma)
        np.testing.assert_allclose(variance.ravel(), np.diag(references.covariance(plain)), rtol=1e-7)


def test_none_is_left_out():
    page = (
        (ROOT / "docs/api.md")
        .read_text(encoding="utf-8")
        .split("## Arrays in, arrays out")[1]
        .split("\n## ")[0]
    )
    assert set(re.findall(r"teusqa_jax\.([a-z]\w+)", page)) - {"gauss_newton"} <= set(DIRECT | ITERATIVE)


def test_a_model_may_close_over_a_traced_value():
    def variance(te_ms, **options):
        class Decay(tq.SignalModel):
            parameters = MODEL.parameters

            def signal(self, t2_ms):
                return jnp.exp(-te_ms * jnp.arange(1, 4) / t2_ms)

            def shots(self):
                return MODEL.shots()

        return tq.posterior_variance(Decay(), *PROBLEM[1:], **options)[..., 2].mean()

    def built_in(te_ms, **options):
        return tq.posterior_variance(tq.FSE(etl=3, esp_ms=te_ms), *PROBLEM[1:], **options)[..., 2].mean()

    assert float(jax.grad(variance)(20.0)) == pytest.approx(float(jax.grad(built_in)(20.0)), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_trajectory_on_lines_is_filled_alike_under_jit(seed):
    mask = tq.Pattern(
        "random", 2, seed=seed, elliptical=seed == 0, partial_fourier=0.7 if seed == 1 else 1
    ).mask((16, 12), 1)
    positions = np.argwhere(mask[0])[None, :, None] - np.array([8.0, 6])
    eager, traced = (
        run(lambda at: tq.Trajectory(at, (16, 12)).filled)(positions) for run in (lambda f: f, jax.jit)
    )
    np.testing.assert_array_equal(traced, np.zeros((16, 12), bool) if eager is None else eager)


def test_a_traced_mask_without_that_period_gives_nan_and_one_with_it_the_whole_gradient():
    problem = arguments(small_scan((4, 4), tq.Pattern("treg", (2, 2)), MODEL))

    def variance(mask, tile):
        return tq.posterior_variance(*problem._replace(mask=mask), tile=tile)[1, 2, 2]

    tiled, whole = (jax.jit(jax.value_and_grad(variance), static_argnums=1) for _ in range(2))
    assert np.isnan(tiled(MASK, (2, 2))[0])
    mask = problem.mask + 0.1
    np.testing.assert_allclose(tiled(mask, (2, 2))[1], whole(mask, (4, 4))[1], rtol=1e-7)


def test_a_costly_branch_runs_only_if_some_member_of_a_batch_needs_it():
    from teusqa_jax.linalg.loops import when

    calls = []

    def doubled(x):
        return when(x > 0, lambda: jax.debug.callback(lambda: calls.append(1)) or 2 * x, x)

    for values, expected, runs in (([-1, -2], [-1, -2], 0), ([-1, 2], [-1, 4], 1)):
        np.testing.assert_array_equal(jax.vmap(doubled)(jnp.array(values)), expected)
        jax.effects_barrier()
        assert len(calls) == runs


ON_TWO_DEVICES = """
import jax, numpy as np, teusqa_jax as tq
from jax.sharding import PartitionSpec as P
from tests.references import random_problem, small_scan
jax.config.update("jax_enable_x64", True)
problem = random_problem(tq.FSE(etl=3), (2, 4, 4))

def goal(esp_ms, theta, coils):
    model = tq.FSE(etl=3, esp_ms=esp_ms)
    return tq.posterior_variance(model, theta[0], coils[0], *problem[3:], draws=4)[None]

mesh = jax.make_mesh((2, 1), ("slices", "other"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
sharded = jax.shard_map(goal, mesh=mesh, in_specs=(P(), P("slices"), P("slices")), out_specs=P("slices"))
slope = jax.jit(jax.grad(lambda *inputs: sharded(*inputs).sum()))(20.0, *problem[1:3])
of_one = jax.jit(jax.grad(lambda *inputs: goal(*inputs).sum()))
expected = sum(of_one(20.0, problem.theta[i:], problem.coils[i:]) for i in (0, 1))
np.testing.assert_allclose(slope, expected, rtol=6e-3)

from teusqa_jax.runtime import executor
meshes, run = [], executor._run_sharded
executor._run_sharded = lambda function, mesh, *rest: meshes.append(mesh) or run(function, mesh, *rest)
scan, etas = small_scan((2, 4, 4), model=tq.FSE(etl=3)), []
for devices in (jax.devices()[1:], jax.devices()):
    with tq.Executor(devices):
        etas.append(tq.evaluate(scan).eta["T2"])
    assert list(meshes.pop().devices) == devices
np.testing.assert_allclose(*etas, rtol=1e-9)
"""


@pytest.mark.release
@pytest.mark.unoptimised
def test_two_devices_add_their_gradients_and_an_executor_chooses_among_them():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PJRT_NPROC": "4"}
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment, cwd=ROOT, check=True, timeout=600)
