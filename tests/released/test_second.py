"""Programs written against the second release keep working, and what it stored opens and resumes."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq

from .second import program
from .surface import assert_surface_is_kept

HERE = Path(__file__).parent / "second"
pytestmark = pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")


@pytest.mark.release
def test_its_names_and_numbers_are_kept():
    results = program.results()
    assert_surface_is_kept(HERE, results)
    old, new = np.load(HERE / "numbers.npz"), program.numbers(results)
    for name in ("ellipse", "radial"):
        # Rounding in float64, magnified by a condition number below 1e6.
        np.testing.assert_allclose(new[name], old[name], rtol=1e-9)
        np.testing.assert_allclose(new[f"{name}_eta"], old[f"{name}_eta"], rtol=1e-9)
        # The same draws. Both sides' solves stop at a relative residual of 1e-3, and a square doubles that.
        np.testing.assert_allclose(new[f"drawn_{name}"], old[f"drawn_{name}"], rtol=4e-3)
        np.testing.assert_allclose(new[f"drawn_{name}_eta"], old[f"drawn_{name}_eta"], rtol=1e-3)
    np.testing.assert_allclose(new["bias"], old["bias"], atol=1e-9)
    # Their solves stop at 3e-3.
    for name in ("regions", "smoothed_scatter"):
        np.testing.assert_allclose(new[name], old[name], rtol=3e-3)
    # Both stop within 0.05 SD of the same optimum for the budget, and within 0.1 SD for the maps.
    assert np.all(
        np.abs(new["mismatch"] - old["mismatch"]) < 0.1 * np.array([*results["budget"].cv.values()])
    )
    plain = results["budget"].variance[results["scan"].roi]
    for name, variance in (("radial_fit", old["radial"]), ("smoothed_fit", plain)):
        assert np.sqrt(np.mean((new[name] - old[name]) ** 2 / variance)) < 0.2


@pytest.mark.parametrize("folder", program.MONTE_CARLO)
def test_its_monte_carlo_opens_and_resumes(teusqa, folder):
    stored = tq.io.load_result(HERE / folder)
    assert stored["maps"]["measured_sd_T1"].shape == (16, 16)
    shutil.copytree(HERE / folder / "checkpoints", "runs/checkpoints")
    # Without --overwrite, a checkpoint that is not recognised is refused.
    found = teusqa.json(program.MONTE_CARLO[folder], "--runs 4 --out runs")["measured"]
    assert found["eta"] == pytest.approx(stored["measured"]["eta"], rel=1e-12)
    assert found["smoothed"] == stored["measured"]["smoothed"]


@pytest.mark.parametrize("folder", program.RECONSTRUCT)
def test_its_reconstruction_opens_and_resumes(teusqa, folder):
    for name in ("../first/kspace.npz", "../first/coils.npz", "roi.npy", "spokes.npz", "trajectory.npy"):
        shutil.copy(HERE / name, ".")
    shutil.copytree(HERE / folder / "checkpoints", "maps/checkpoints")
    Path("maps/checkpoints/slice-00001.npz").unlink(missing_ok=True)
    teusqa.json(program.RECONSTRUCT[folder], "--out maps")
    old, new = (tq.io.load_result(path)["maps"] for path in (HERE / folder, "maps"))
    assert set(old) <= set(new)
    assert np.sqrt(np.mean(((new["T1"] - old["T1"]) / old["T1_sd"])[old["support"] > 0] ** 2)) < 0.2
    assert np.mean(new["T1"] == old["T1"]) >= 0.5


def test_its_exports_open():
    model = tq.io.read_protocol(HERE / "export/protocol.toml")
    assert (type(model), model.etl) == (tq.FSE, 4)
    np.testing.assert_array_equal(
        tq.io.read_mask(HERE / "export/mask.npy", (8, 4), 4), tq.patterns.halton((8, 4), 4, 2)
    )
    spokes = tq.io.read_trajectory(HERE / "trajectory.npy", (16, 16), 12)
    expected = program.head(pattern=tq.Pattern("radial", readouts=6)).mask
    np.testing.assert_allclose(spokes.positions, expected.positions, atol=1e-6)
