"""Each whole task on the path that an accelerator takes, with every program also lowered for CUDA.

Only the answer to "is this an accelerator?" is faked. So the jobs go through `shard_map` and `vmap`.
"""

import re
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests.references import SMALL_IPFSE, arguments, noisy, small_scan
from teusqa_jax.runtime import devices, programs
from teusqa_jax.workflows.compression import compressor

pytestmark = pytest.mark.release
SCAN = small_scan((2, 16, 16), tq.Pattern("halton", 3, elliptical=True, calibration=(10, 10)))


def exact(_):
    return [row["eta"]["T2"] for row in tq.compare(SCAN, ["halton", "treg"], [2, 4], "full").rows]


def draws(_):
    result = tq.evaluate(SCAN, "full", method="matrix-free")
    return [result.eta["T2"], result.regions[1]["sd"]["T2"], result.g_factor.mean()]


def budget(_):
    scan = small_scan(model=tq.MRF(etl=20, states=8).with_pulses(time_bandwidth=2))
    return tq.evaluate(scan, (8, 8), mismatch={"B1": 0.9}).mismatch["B1"]["T2"]


def monte_carlo(_):
    return tq.monte_carlo(SCAN, 3).cv["T2"]


def compressed(_):
    scan = small_scan((16, 16), tq.Pattern("halton", 4), tq.FSE(etl=32, esp_ms=8))
    with mock.patch.object(compressor, "_WORTHWHILE_VALUES", 0):
        result = tq.monte_carlo(scan, 2)
    return [result.compression.rank, result.cv["T2"]]


def volume(folder):
    # A file has its readout in k-space too.
    kspace = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(noisy(arguments(SCAN)), 0), axis=0, norm="ortho"), 0)
    np.save(folder / "raw.npy", kspace)
    raw = tq.io.read_raw(folder / "raw.npy", axes="xqcyz")
    result = tq.reconstruct_volume(raw, SMALL_IPFSE, sigma=SCAN.sigma, roi=SCAN.tissue.roi)
    return [np.median(maps["T2"][SCAN.roi]) for maps in (result.maps, result.sd)]


def fit(_):
    images = np.asarray(jax.vmap(lambda voxel: SMALL_IPFSE(voxel))(SCAN.theta[SCAN.roi]))
    return np.median(tq.fit(SMALL_IPFSE, (images + 1e-3 * np.sin(np.arange(12))).T, sigma=1e-3).maps["T2"])


def sense(_):
    scan = small_scan((16, 16), tq.Pattern("halton", 8))
    data, pipeline = (
        (scan.model, noisy(arguments(scan)), *arguments(scan)[2:]),
        tq.Pipeline("sense", weight=0.01),
    )
    # The first solves for the samples, and the second for the images.
    with mock.patch.object(compressor, "_WORTHWHILE_VALUES", 0):
        by_samples = tq.reconstruct(*data, estimator=pipeline, tolerance=1e-3)
    by_images = tq.reconstruct(*data, estimator=pipeline, tolerance=1e-3)
    return [np.median(one.theta[scan.roi, 3]) for one in (by_samples, by_images)]


def design(_):
    return tq.design_sequence(small_scan(), with_pattern=True, effort=0.05).gain


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it to take the path of a GPU. The dictionary that it returns fills with programs for CUDA."""
    modules, jitted = {}, programs.jitted

    def lower_for_cuda(name, function, arguments):
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        if (key := (name, str(static), str(shapes))) not in modules:
            flat = jax.jit(
                lambda *leaves: jax.tree.leaves(function(eqx.combine(structure.unflatten(leaves), static)))
            )
            modules[key] = str(flat.trace(*shapes).lower(lowering_platforms=("cuda",)).compiler_ir())

    def ours(function, batching, arguments):
        if not batching.is_differentiated:
            lower_for_cuda(function, lambda given: jitted(function, batching, given), arguments)
        return jitted(function, batching, arguments)

    def refuse(*_, **__):
        raise AssertionError("An accelerator does not use the programs that are compiled for a CPU.")

    def turn_on():
        monkeypatch.setattr(devices, "is_accelerator", lambda: True)
        monkeypatch.setattr(programs, "_program", refuse)
        monkeypatch.setattr(programs, "jitted", ours)
        return modules

    return turn_on


# A reconstruction may stop elsewhere within 0.1 SD, and a search may take another path.
@pytest.mark.parametrize(
    "task, tolerance",
    [
        # Its dictionary of real pulses is slow without optimisation.
        pytest.param(budget, 0.01, marks=pytest.mark.long),
        *(
            pytest.param(*case, marks=pytest.mark.unoptimised)
            for case in (
                (exact, 1e-9),
                (draws, 1e-3),
                (monte_carlo, 0.02),
                (compressed, 0.02),
                (volume, 0.01),
                (fit, 1e-6),
                (sense, 1e-3),
                (design, 0.05),
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_a_task_gives_the_cpus_result_and_lowers_for_cuda(task, tolerance, as_accelerator, tmp_path):
    expected, modules = task(tmp_path), as_accelerator()
    assert task(tmp_path) == pytest.approx(expected, rel=tolerance)
    assert_suits_a_gpu("\n".join(modules.values()))


@pytest.mark.unoptimised
def test_gradients_are_the_cpus_and_lower_for_cuda(as_accelerator):
    problem = arguments(small_scan((8, 8), tq.Pattern("halton", 2), tq.FSE(etl=4)))
    kspace = noisy(problem)

    def goals(esp_ms, weight):
        variance = tq.posterior_variance(tq.FSE(etl=4, esp_ms=esp_ms), *problem[1:], draws=4)
        found = tq.reconstruct(
            problem.model, kspace, *problem[2:], penalty=lambda theta: weight * jnp.sum(theta[..., :2] ** 2)
        )
        return jnp.log(variance).mean() + jnp.sum(found.theta[..., :2] ** 2)

    expected = jax.jit(jax.grad(goals, (0, 1)))(10.0, 100.0)
    as_accelerator()
    traced = jax.jit(jax.grad(goals, (0, 1))).trace(10.0, 100.0)
    # Gradients are promised to 1%.
    np.testing.assert_allclose(traced.lower().compile()(10.0, 100.0), expected, rtol=0.01)
    assert_suits_a_gpu(traced.lower(lowering_platforms=("cuda",)).as_text())


def assert_suits_a_gpu(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
