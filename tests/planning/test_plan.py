"""Plans, against `evaluate` of the scans that they recommend; and their page."""

import dataclasses
import shlex
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import teusqa_jax as tq
from teusqa_jax.cli.voxel_options import Asked, phantom_grid
from teusqa_jax.design.study.power import subjects_per_group
from teusqa_jax.sampling.patterns.sizes import sizes_in_affine
from teusqa_jax.workflows.prediction.grid import scan_on
from teusqa_jax.workflows.prediction.solve import solve_by_draws, solve_exactly

from ..pulseq.files import write

HOSTILE = "<script>a&b</script> $x^2$ \\frac"
TISSUE, COILS = tq.phantoms.head((3, 16, 16)), tq.phantoms.coils((3, 16, 16), 4)
# All lines take 256 s.
FSE = tq.FSE(etl=4, esp_ms=20, tr_ms=1000)
QUESTION = {"voxel_mm": 12, "scan_time_s": 128, "image_snr": 60}
SMALL = "plan --matrix 3x16x16 --channels 4 --sequence fse --etl 4 --esp-ms 20 --tr-ms 1000 --minutes 2"


def in_release(test):
    return pytest.mark.release(pytest.mark.unoptimised(test))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


@pytest.fixture(scope="module")
def answered():
    candidates = {HOSTILE: FSE, "slow": tq.FSE(etl=4, tr_ms=2e5), "t1 only": tq.SPGR()}
    study = {"effect": {"T2": 0.02}, "between_subjects": 0.02, "between_visits": 0.005}
    tissue = TISSUE.replace()
    tissue.region_names[2] = HOSTILE
    return tq.plan(
        candidates, tissue, COILS, target_error={"T2": 0.2}, mismatch={"B1": 0.9}, **QUESTION, **study
    )


@in_release
def test_a_plan_has_the_figures_of_evaluate(answered):
    best, other, slow = answered.rows
    assert [row["verdict"] for row in answered.rows] == [
        "meets the target",
        "does not map T2",
        "does not fit the time",
    ]
    assert (answered.best, answered.remedy, other["meets"], slow["meets"]) == (HOSTILE, None, False, False)
    assert (
        best["acceleration"] == 2
        and best["scan_time_s"] == 128
        and other["scan_time_s"] == pytest.approx(128)
    )

    whole = tq.Scan(FSE, TISSUE, COILS, tq.Pattern("halton", 2), image_snr=60, voxel_mm=12)
    assert best["sigma"] == pytest.approx(whole.sigma, rel=0.02)
    own = answered.scans[HOSTILE]
    expected = tq.evaluate(own, "full", mismatch={"B1": 0.9})
    inside, found = own.tissue.roi == 1, best["regions"]["white matter"]["T2"]
    assert found["noise"] == pytest.approx(np.sqrt(np.mean(expected.cv_maps["T2"][inside] ** 2)), rel=0.03)
    error = np.log1p(expected.error_maps["B1"]["T2"]) + expected.statistics.bias[..., 2]
    assert found["mean_error"] == pytest.approx(np.expm1(error)[inside].mean(), abs=1e-3)
    assert found["total"] == pytest.approx(np.hypot(found["noise"], found["systematic"]))
    mean = tq.evaluate(whole, "full").regions[1]
    assert found["noise_of_mean"] == pytest.approx(mean["sd"]["T2"] / mean["mean"]["T2"], rel=0.05)
    worst = max(one["T2"]["noise_of_mean"] for one in best["regions"].values())
    assert answered.detectable_change["T2"] == pytest.approx(2.7718 * np.hypot(worst, 0.005), rel=1e-4)
    size = 0.02 / np.linalg.norm([0.02, 0.005, worst])
    assert answered.subjects_per_group == {"T2": subjects_per_group(size, 0.8, 0.05)}
    error = np.log(answered.maps[HOSTILE]["T2"] / answered._true_maps[HOSTILE]["T2"])
    assert 0.5 * found["total"] < np.nanmedian(np.abs(error)) / 0.6745 < 2 * found["total"]


def test_one_scans_error_has_the_exact_scatter_and_bias():
    """With a prior so strong that its own noise must be left out of the draw."""
    tissue, coils = tq.phantoms.head((12, 12)), tq.phantoms.coils((12, 12), 4)
    prior = tq.Prior(np.array([0, 0, 4.0]), np.diag([25, 25, 0.03**2]))
    on_grid = scan_on(tq.Scan(FSE, tissue, coils, tq.Pattern("halton", 3), prior=prior), "full")
    exact, inside = next(solve_exactly([on_grid])).statistics, on_grid.roi
    errors = np.array([solve_by_draws(on_grid, key, 0.5, 8).one_error for key in range(20)])
    scores = (errors - exact.bias)[:, inside, 2] / np.sqrt(exact.variance[inside, 2])
    assert np.mean(exact.variance[inside, 2] / exact.posterior_variance[inside, 2]) < 0.7
    assert np.mean(scores**2) == pytest.approx(1, abs=4 * np.sqrt(2 / scores.size))


@in_release
def test_the_page_stands_alone_and_keeps_names_as_text(answered, tmp_path, monkeypatch):
    captions, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda *a, **k: (captions.append(a[0].get_supxlabel()), save(*a, **k))
    )
    path = tmp_path / "report.html"
    tq.plots.write_report(path, dataclasses.replace(answered, warnings=(HOSTILE,)), command=HOSTILE)
    page = Page(path)
    assert "script" not in page.tags and page.text.count(HOSTILE) > 8
    assert len(page.links) == 3 and all(link.startswith("data:image/png;base64,") for link in page.links)
    parts = [
        answered.answer[0],
        "Error by region",
        "Simulated maps",
        *answered.assumptions,
        "To repeat",
        "Byanju",
    ]
    assert sorted(parts, key=page.text.index) == parts
    assert captions == ["Voxels of 12×12×12 mm; scan time 2.13 min; noise: an image SNR of 60"] * 3
    with pytest.raises(tq.InputError, match="exists already"):
        tq.plots.write_report(path, answered)
    if browser := shutil.which("chromium"):
        options = "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}", "--dump-dom"
        shown = subprocess.run([browser, *options, path], capture_output=True, text=True, check=True).stdout
        assert "<script" not in shown.replace('alt="True and simulated maps of <script', "")


@in_release
def test_what_would_meet_a_target_does():
    question = QUESTION | {"target_error": {"T2": 0.04}, "region": "white matter"}
    missed = tq.plan([FSE], TISSUE, COILS, **question)
    assert missed.rows[0]["verdict"] == "misses the target" and "would meet it in" in missed.answer[2]
    seconds, (side, *_) = missed.remedy["scan_time_s"], missed.remedy["voxel_mm"]
    longer, shorter = (
        tq.plan([FSE], TISSUE, COILS, **question | {"scan_time_s": f * seconds}) for f in (1, 0.75)
    )
    assert longer.rows[0]["meets"] and not shorter.rows[0]["meets"]
    # The image's SNR belongs to the first voxel size, and to its 16 × 16 lines.
    lines = round(192 / side)
    snr = 60 * (side / 12) ** 3 * lines / 16
    coarser = tq.plan(
        [FSE], TISSUE, COILS, **question | {"voxel_mm": side, "tissue_voxel_mm": 12, "image_snr": snr}
    )
    assert 0.7 < coarser.rows[0]["relative_error"] < 1.02


@in_release
def test_a_systematic_error_has_no_remedy_and_a_b1_map_counts_by_default():
    tissue = TISSUE.replace(B1=np.full(TISSUE.shape, 0.7))
    result = tq.plan([FSE], tissue, COILS, target_error={"T2": 0.05}, **QUESTION)
    assert result.remedy is None and "the systematic error alone is" in result.answer[2]
    assert result.rows[0]["regions"]["white matter"]["T2"]["mismatch"] == "B1"


@pytest.mark.release
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_a_design_takes_a_b1_map_and_its_files_give_its_figures(teusqa):
    scan = "--matrix 16x16 --channels 4 --image-snr 60 --map B1=0.95"
    question = "--sequence fse --etl 4 --esp-ms 8 --tr-ms 1000 --minutes 2 --design sequence --effort 0.1"
    designed, start = teusqa.json("plan", scan, question)["results"]
    assert designed["is_designed"] and designed["scan_time_s"] <= 120 and start["relative_error"] > 1.5
    again = teusqa.json(
        "evaluate", scan, "--protocol plan/designed-1.toml --mask plan/designed-1.npy --grid full"
    )
    noise = [one["T2"]["noise"] for one in designed["regions"].values()]
    assert again["sigma"] == pytest.approx(designed["sigma"]) and min(noise) < again["cv"]["T2"] < max(noise)
    refused = teusqa.json("plan", scan, question, "--mismatch esp_ms=8.2 --overwrite")
    assert len(refused["results"]) == 1 and "is not designed" in " ".join(refused["warnings"])


@in_release
def test_without_a_noise_level_only_ratios_are_given(teusqa):
    Path("long.toml").write_text('sequence = "fse"\netl = 4\nesp_ms = 20\ntr_ms = 1000')
    Path("short.toml").write_text('sequence = "fse"\netl = 4\nesp_ms = 10\ntr_ms = 1000')
    question = "--minutes 2 --target-error t2=0.05 --effect T2=0.03 --between-subjects 0.08"
    result = teusqa.json("plan --matrix 3x16x16 --channels 4 --sequence short.toml,long.toml", question)
    assert "only ratios" in result["answer"][0] and "at least 113" in result["answer"][-1]
    assert (result["best"], result["meets"], result["detectable_change"]) == ("long.toml", [], {})
    first, second = result["results"]
    assert (
        first["relative_error"] == 1 < second["relative_error"] and first["meets"] is first["sigma"] is None
    )
    assert {one["T2"]["noise"] for one in first["regions"].values()} == {None}
    assert not Page("plan/report.html").links


@in_release
def test_the_command_on_the_page_repeats_the_plan(teusqa):
    Path("a<&$.toml").write_text(
        'sequence = "fse"\nvoxel_mm = 12\nmatrix = [16, 16, 16]\nbandwidth_hz = 200\nsnr = 900'
    )
    result = teusqa.json(SMALL, "--reference a<&$.toml --effect T2=0.03 --between-subjects 0.08 --overwrite")
    assert result["subjects_per_group"] == {"T2": 113}
    text = Page("plan/report.html").text
    command = next(line for line in text.splitlines() if line.startswith("teusqa plan"))
    assert teusqa.json(*shlex.split(command)[1:-1]) == result and "snr = 900" in text
    assert "exists already" in teusqa.refusal(SMALL)


@in_release
def test_a_file_keeps_its_own_voxels_and_time(teusqa):
    for name, plane, fov in (("slab", (16, 16), (192, 192, 192)), ("slice", (16, 1), (192, 192, 12))):
        write(f"{name}.seq", FSE, np.ones((4, *plane), bool), tq.ScanSetup(fov, 16))
    options = "--seq slab.seq,slice.seq --voxel-mm 12 --minutes 2 --image-snr 900 --target-error T2=0.2"
    result = teusqa.json("plan --channels 4", options)
    verdicts = {row["candidate"]: (row["verdict"], row["matrix"]) for row in result["results"]}
    assert verdicts == {
        "slice.seq": ("meets the target", [16, 16, 1]),
        "slab.seq": ("takes too long", [16] * 3),
    }
    assert result["results"][0]["sigma"] / result["results"][1]["sigma"] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--target-error T1=0.05", "No candidate maps T1"),
        ("--target-error T2=5", "0.05 for 5%"),
        ("--effect T2=0.03", "--between-subjects T2=0.08"),
        ("--effect T2=0.03 --between-subjects 8", "0.05 for 5%"),
        ("--between-subjects 0.08", "Give an --effect"),
        ("--effect T2=0.03 --between-subjects 0.08 --power 80", "a fraction"),
        ("--region cortex", "Choose from: white matter"),
        ("--snr 50", "--reference or --image-snr"),
        ("--acceleration 4", "makes its own sampling"),
        ("--effort 2", "Add --design"),
        ("--design all", "Unknown design"),
        ("--minutes 0", "--minutes must be positive"),
        ("--voxel-mm 2 --fov-mm 100x100x100", "Give two of the three"),
        ("--slices 3", "one slice's"),
        ("--known B1=true", "no map of B1"),
        ("--array helmet --voxel-mm 30", "--array ring"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(teusqa, options, message):
    assert message in teusqa.refusal(SMALL, options, "--channels 8") and not Path("plan/report.html").exists()


@pytest.mark.parametrize(
    ("name", "options", "shape", "sides"),
    [
        ("head", (None, None, None, None), (48, 48), [220 / 48] * 3),
        ("head", ("4x10x20", None, None, None), (4, 10, 20), [55, 22, 11]),
        ("head", (None, "2", None, None), (110, 110), [2, 2, 2]),
        ("head", ("10x20", None, "100x300", None), (10, 20), [10, 10, 15]),
        ("head", ("8x10x1", None, "80x50x3", None), (8, 10, 1), [10, 5, 3]),
        ("brain", (None, "1x2x4", None, None), (112, 44), [1, 2, 4]),
        ("knee", (None, "0.5x1x3", "160x120", 24), (24, 320, 120), [3, 0.5, 1]),
        ("knee", ("320x160", None, "160x120x4", 24), (24, 320, 160), [4, 0.5, 0.75]),
    ],
)
def test_lengths_are_listed_as_on_a_scanner(name, options, shape, sides):
    grid = phantom_grid(name, Asked.of(*options, is_stack=False), is_whole=False)
    assert grid.shape == shape and grid.sides == pytest.approx(sides)
    assert sizes_in_affine(grid.geometry(name).readout_first().affine) == pytest.approx(sides)


@in_release
def test_maps_are_resampled_or_given_their_size_and_figures_state_it(teusqa, monkeypatch):
    captions, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda *a, **k: (captions.append(a[0].get_supxlabel()), save(*a, **k))
    )
    teusqa.json("simulate --matrix 4x16x16 --voxel-mm 5 --sequence fse --etl 4 --acceleration 1 --out own")
    np.save("m0.npy", np.ones((8, 8)))
    Path("r.toml").write_text(
        'sequence = "fse"\nvoxel_mm = 5\nmatrix = [4, 16, 16]\nbandwidth_hz = 200\nsnr = 90'
    )
    scan = "evaluate --sequence fse --etl 4 --acceleration 1 --grid full --reference r.toml --map T1=900"
    maps = "--m0 own/true_M0.nii.gz --t2 own/true_T2.nii.gz --coils own/coils.nii.gz"
    result = teusqa.json(scan, maps, "--voxel-mm 10 --out coarse")
    assert result["grid"] == [8, 8] and tq.io.load_result("coarse")["maps"]["cv_T2"].shape == (2, 8, 8)
    assert len(captions) == 2 and all(
        text.replace("\n", " ").startswith("Voxels of 10×10×10 mm; scan time 1.92 min; noise: SNR 90")
        for text in captions
    )
    assert "own field of view" in teusqa.refusal(scan, maps, "--fov-mm 10x10x10")
    assert "Give --voxel-mm" in teusqa.refusal(scan, "--m0 m0.npy --map T2=80")
    assert teusqa.json(scan, "--m0 m0.npy --map T2=80 --fov-mm 24x16")["voxel_mm"] == [3, 3, 2]
