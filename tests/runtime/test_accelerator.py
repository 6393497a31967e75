"""Each whole task as an accelerator would run it: with its branches, and lowered for CUDA."""

import re

import jax
import numpy as np
import pytest
from teusqa_jax.numerics import programs

import teusqa_jax as tq
from tests.references import SMALL_IPFSE, arguments, noisy, small_scan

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


def design(_):
    return tq.design_sequence(small_scan(), with_pattern=True, effort=0.05).gain


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it to turn on the branches for a GPU. The list that it returns fills with programs for CUDA."""
    modules = []

    def lowered_for_cuda(function, shapes, _):
        flat = jax.jit(lambda *arrays: jax.tree.leaves(function(*arrays)))
        modules.append(jax.export.export(flat, platforms=["cuda"])(*shapes).mlir_module())
        return function

    def turn_on():
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(programs, "is_one_cpu", lambda: True)
        monkeypatch.setattr(programs, "stored", lowered_for_cuda)
        programs._program.cache_clear()
        return modules

    yield turn_on
    programs._program.cache_clear()


# A reconstruction may stop elsewhere within 0.1 SD, and a search may take another path.
@pytest.mark.parametrize(
    "task, tolerance",
    [
        (exact, 1e-9),
        (draws, 1e-3),
        (budget, 0.01),
        (monte_carlo, 0.02),
        (volume, 0.01),
        (fit, 1e-6),
        (design, 0.05),
    ],
)
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_a_task_gives_the_cpus_result_and_lowers_for_cuda(task, tolerance, as_accelerator, tmp_path):
    expected, modules = task(tmp_path), as_accelerator()
    assert task(tmp_path) == pytest.approx(expected, rel=tolerance)
    text = "\n".join(modules)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
