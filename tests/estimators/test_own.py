"""A user's function or program as the estimator."""

import itertools
import shutil
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from teusqa_jax.workflows.validation.noisy_scans import Job, NoisyScans

# Two echoes have a closed form: T2 = ΔTE / ln(first / second).
TE_MS, T2_MS, SIGMA, PLANE = np.array([10.0, 70.0]), 60.0, 0.002, (16, 16)
CV = SIGMA * np.linalg.norm(np.exp(TE_MS / T2_MS)) * T2_MS / np.ptp(TE_MS)


class TwoEchoes(tq.SignalModel):
    parameters = (tq.Parameter("T2", "ms", 70.0, 7.0),)

    def signal(self, t2):
        return jnp.exp(-TE_MS / t2)

    def shots(self):
        return [tq.Shot(1000.0, range(2))]


@pytest.fixture(scope="module")
def scan():
    tissue = tq.Tissue(np.ones(PLANE), T2=T2_MS)
    return tq.Scan(TwoEchoes(), tissue, np.ones((1, *PLANE)), tq.Pattern("regular", 1), sigma=SIGMA)


def by_ratio(kspace, coils, mask, sigma, xp=np):
    images = abs(xp.fft.fftshift(xp.fft.ifft2(xp.fft.ifftshift(kspace[:, 0], (1, 2))), (1, 2)))
    return {"T2": np.ptp(TE_MS) / xp.log(images[0] / images[1])}


def in_jax(*data):
    return by_ratio(*data, xp=jnp)


def blurred(*data):
    t2 = by_ratio(*data)["T2"]
    return {"T2": (t2 + np.roll(t2, 1, 0) + np.roll(t2, 1, 1) + np.roll(t2, 1, (0, 1))) / 4}


def matched(*data):
    return {"T2": jnp.round(10 * in_jax(*data)["T2"]) / 10}


def test_failed_runs_are_counted_and_the_others_kept(scan):
    calls, kept = itertools.count(), []

    def unreliable(kspace, coils, mask, sigma):
        call, maps = next(calls), by_ratio(kspace, coils, mask, sigma)
        assert (kspace.shape, sigma, mask.all(), coils.min()) == ((2, 1, *PLANE), SIGMA, True, 1)
        # Nothing that it does to its arguments reaches a later run.
        coils *= 0
        mask &= False
        if call == 1:
            raise ValueError("out of memory")
        if call == 4:
            maps["T2"][3, 3] = np.nan
        else:
            kept.append(np.log(maps["T2"]))
        return maps

    with pytest.warns(tq.ResultWarning, match="2 of 12 reconstructions failed.*out of memory"):
        result = tq.monte_carlo(scan, 12, estimator=unreliable)
    assert (result.failed, result.status, result.estimator) == (2, tq.Status.FAILED, "unreliable")
    np.testing.assert_allclose(result.variance[..., 2], np.var(kept, 0, ddof=1), rtol=1e-6)
    assert result.cv["T2"] == pytest.approx(CV, rel=bounds.of_sd(9 * 256))


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda *_: 1 / 0, "10 of 10 .*ZeroDivisionError"),
        (lambda *_: np.ones(PLANE), "maps by name"),
        (lambda *_: {"t2": np.ones(PLANE)}, "maps by name"),
        (lambda *_: {"T2": np.ones((4, 4))}, "4×4"),
        (lambda *_: {"T2": np.full(PLANE, 0.06)}, "seconds"),
        (3, "must be a name"),
    ],
)
def test_a_function_that_gives_nothing_to_score_is_refused(scan, function, text):
    with pytest.raises(tq.InputError, match=text):
        tq.monte_carlo(scan, 20, estimator=function)


def test_blur_does_not_pass_for_efficiency(scan):
    result = tq.compare_estimators(scan, [by_ratio, in_jax, blurred, matched], finer=None, tolerance=0.08)
    plain, drawn, blur, stepped = result.rows
    assert [row["method"] for row in result.rows] == [
        "Monte Carlo",
        "linearised",
        "Monte Carlo",
        "Monte Carlo",
    ]
    for row, share in ((plain, 1), (drawn, 1), (stepped, 1), (blur, 0.5)):
        assert row["scatter"]["T2"] == pytest.approx(share * CV, rel=bounds.of_sd(3 * 256 * share**2))
    assert plain["bound_scatter"]["T2"] == pytest.approx(CV, rel=1e-3)
    assert plain["lesion"]["T2"] == pytest.approx(1, abs=0.01)
    assert plain["share"]["T2"] == pytest.approx(1, rel=2 * bounds.of_sd(3 * 256))
    # A mean of 2×2 voxels keeps (5/6)² of a lesion of 3×3, and a quarter of a voxel.
    assert blur["lesion"]["T2"] == pytest.approx(25 / 36, abs=0.02)
    assert blur["response"]["T2"] == pytest.approx(0.25, abs=bounds.of_mean(256) * np.sqrt(3) / 4)
    assert blur["share_interval"]["T2"][1] < 1


def test_one_estimator_that_always_fails_leaves_the_others(scan, tmp_path):
    import matplotlib.pyplot as plt

    with pytest.warns(tq.ResultWarning, match="too few to score"):
        result = tq.compare_estimators(scan, {"a $_{": by_ratio, "b": lambda *_: 1 / 0}, tolerance=0.2)
    assert [(row["runs"], row["failed"]) for row in result.rows] == [(4, 0), (0, 10)]
    assert result.finer == {"Regular 1": (32, 32)}
    assert "a $_{" in str(result)
    axes = tq.plots.estimator_bars(result, "T2")
    axes[0].figure.savefig(tmp_path / "bars.png")
    assert axes[1].patches[0].get_width() == 100 * result.rows[0]["lesion"]["T2"]
    plt.close("all")


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_program_gets_the_data_in_barts_axes(scan, tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "assert open('kspace.hdr').read().split()[2:8] == '16 16 1 1 1 2'.split()\n"
        "k = np.fromfile('kspace.cfl', np.complex64).reshape((16, 16, 2), order='F')\n"
        "x = abs(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(k, (0, 1)), axes=(0, 1)), (0, 1)))\n"
        "(60 / np.log(x[..., 0] / x[..., 1])).astype(np.complex64).T.tofile('T2.cfl')\n"
        "open('T2.hdr', 'w').write('# Dimensions\\n16 16')\n"
    )
    program = tq.io.program_estimator([sys.executable, tmp_path / "own.py"])
    theirs, ours = (tq.monte_carlo(scan, 2, estimator=one) for one in (program, by_ratio))
    np.testing.assert_allclose(theirs.error[..., 2], ours.error[..., 2], atol=1e-5)


@pytest.mark.parametrize(
    ("script", "text"),
    [
        ("echo no licence; false; touch T2.cfl", "status 1. no licence"),
        ("true", "wrote neither"),
        ("sleep 60", "timed out"),
    ],
)
def test_a_program_that_fails_says_why(scan, tmp_path, script, text):
    (tmp_path / "my recon.sh").write_text(script)
    program = tq.io.program_estimator(tmp_path / "my recon.sh", timeout_s=1)
    with pytest.raises(tq.InputError, match=text):
        tq.monte_carlo(scan, 2, estimator=program)
    with pytest.raises(tq.InputError, match="Cannot run"):
        tq.io.program_estimator(tmp_path / "missing.sh")


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.parametrize("pattern", [tq.Pattern("halton", 2), tq.Pattern("radial", readouts=6)])
def test_the_lines_of_a_block_come_back_to_their_contrast(pattern):
    # At so small an angle, and so short a block, all its pulses have nearly one signal.
    model = tq.LookLocker(ti_ms=(300, 900, 2000), lines=3, esp_ms=0.01, flip_deg=4)
    scan = tq.Scan(model, tq.phantoms.head((8, 8)), tq.phantoms.coils((8, 8), 2), pattern, snr=1e9)
    noisy = NoisyScans(scan, 0)
    assert noisy.scan.model.contrasts == 9
    lines = noisy.noisy(noisy.slices()[0], Job(0, 0), by_block=True)[1]
    expected = tq.simulate(model, scan.theta, scan.coils, scan.mask)
    np.testing.assert_allclose(
        lines.zero_filled(expected.shape[2:]), expected, atol=0.01 * abs(expected).max()
    )


BART_SCRIPT = """\
bart extract 6 0 5 basis first
bart pics -l2 -r 0.00002 -w 1 -i 40 -B first kspace coils found
bart fmac -s 64 first found images
"""


@pytest.mark.release
@pytest.mark.long
@pytest.mark.skipif(not shutil.which("bart"), reason="needs the peer BART (see docs/development.md)")
def test_a_bart_script_and_a_sigpy_function_are_scored_by_the_command(teusqa, tmp_path):
    pytest.importorskip("sigpy", reason="needs the peer sigpy (see docs/development.md)")
    (tmp_path / "recon.sh").write_text(BART_SCRIPT)
    (tmp_path / "mine.py").write_text(
        "import numpy as np, sigpy.mri, teusqa_jax as tq\n"
        "def sense(kspace, coils, mask, sigma):\n"
        "    images = [\n"
        "        sigpy.mri.app.SenseRecon(k, coils, lamda=5e-5, max_iter=200, show_pbar=False).run()\n"
        "        for k in kspace\n"
        "    ]\n"
        "    return tq.fit(tq.IPFSE(etl=4), np.array(images)).maps\n"
    )
    found = teusqa.json(
        "compare --etl 4 --matrix 24x24 --acceleration 2 --snr 200 --finer 1 --runs 4",
        "--tolerance 0.3 --out out",
        "--estimator recon.sh,subspace:rank=5:weight=0.00004,mine.py:sense,sense:weight=0.0001",
    )
    bart, subspace, sigpy, sense = found["results"]
    assert not any(row["failed"] for row in found["results"])
    # The same images under the same noise; the voxel fits differ in their priors alone.
    for theirs, ours in ((bart, subspace), (sigpy, sense)):
        assert theirs["total"] == pytest.approx(ours["total"], rel=0.1)
    assert (tmp_path / "out" / "comparison.png").exists()


def test_saved_runs_belong_to_their_estimator(scan):
    states = []
    tq.monte_carlo(scan, 2, estimator="map", on_checkpoint=states.append)
    with pytest.raises(tq.InputError, match="other inputs"):
        tq.monte_carlo(scan, 3, estimator="llr", resume=states[-1])
