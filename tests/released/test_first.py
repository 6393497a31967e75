"""Programs written against the first release keep working, and what it stored opens and resumes."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq

from .first import program
from .surface import assert_surface_is_kept

HERE = Path(__file__).parent / "first"


@pytest.fixture(scope="module")
def results():
    return program.results()


def test_every_name_attribute_flag_and_call_still_means_the_same(results):
    assert_surface_is_kept(HERE, results)


def test_patterns_and_phantoms_import_as_modules():
    from teusqa_jax.patterns import halton
    from teusqa_jax.phantoms import head

    assert (halton, head) == (tq.patterns.halton, tq.phantoms.head)


def test_the_numbers_are_the_releases(results):
    old, new = np.load(HERE / "numbers.npz"), program.numbers(results)
    # Rounding in float64, magnified by a condition number below 1e6.
    for name in ("eta", "variance", "g_factor", "eta_kept"):
        np.testing.assert_allclose(new[name], old[name], rtol=1e-9)
    # The same draws. Both sides' solves stop at a relative residual of 1e-3, by different paths, and a square
    # doubles each error. In a mean over voxels they cancel.
    np.testing.assert_allclose(new["drawn_variance"], old["drawn_variance"], rtol=4e-3)
    np.testing.assert_allclose(new["drawn_eta"], old["drawn_eta"], rtol=1e-3)
    # Both stop within 0.1 SD of the same optimum.
    sd = np.sqrt(old["variance"][results["scan"].roi])
    for name in ("reconstruction", "fit"):
        assert np.sqrt(np.mean(((new[name] - old[name]) / sd) ** 2)) < 0.2


def test_its_monte_carlo_opens_and_resumes(teusqa):
    shutil.copytree(HERE / "runs", "runs")
    stored = tq.io.load_result("runs")
    assert stored["maps"]["measured_sd_T1"].shape == (16, 16)
    Path("runs/result.json").unlink()
    # Without --overwrite, a checkpoint that is not recognised is refused.
    for path in Path("runs").glob("*.nii.gz"):
        path.unlink()
    assert teusqa.json(program.MONTE_CARLO, "--runs 8 --out runs")["measured"]["eta"] == pytest.approx(
        stored["measured"]["eta"], rel=1e-12
    )
    assert teusqa.json(program.MONTE_CARLO, "--runs 16 --out runs --overwrite")["runs"] == 16


def test_its_reconstruction_opens_and_resumes(teusqa):
    for name in ("kspace.npz", "coils.npz"):
        shutil.copy(HERE / name, name)
    shutil.copytree(HERE / "maps" / "checkpoints", "maps/checkpoints")
    Path("maps/checkpoints/slice-00001.npz").unlink()
    teusqa.json(program.RECONSTRUCT, "--out maps")
    old, new = (tq.io.load_result(folder)["maps"] for folder in (HERE / "maps", "maps"))
    assert set(old) <= set(new)
    np.testing.assert_array_equal(new["T1"][0], old["T1"][0])
    tissue = program.head((2, 16, 16)).roi
    assert np.sqrt(np.mean(((new["T1"] - old["T1"]) / old["T1_sd"])[tissue] ** 2)) < 0.2


def test_its_runs_resume_though_its_sigma_was_off_in_the_fifth_digit():
    parts = tq.FSE(etl=4), tq.phantoms.head((8, 8)), tq.phantoms.coils((8, 8), 2), tq.Pattern("halton", 1)
    scan, states = tq.Scan(*parts), []
    for factor in (1 + 1.5e-5, 1.001):
        released = tq.Scan(*parts, sigma=scan.sigma * factor)
        tq.monte_carlo(released, 2, estimator="map", on_checkpoint=states.append)
    near, far = (
        type(one)(one.fingerprint, one.done, 0, one.mean, one.squares) for one in states if one.done == 2
    )
    with pytest.warns(tq.ResultWarning, match="earlier release"):
        assert tq.monte_carlo(scan, 3, resume=near).runs == 3
    with pytest.raises(tq.InputError, match="other inputs"):
        tq.monte_carlo(scan, 3, resume=far)
