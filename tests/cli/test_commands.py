import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.io.formats import save

SEQUENCE = "--ti-ms 2000,50,500 --tr-ms 2500 --etl 4 --esp-ms 25"
SMALL = f"{SEQUENCE} --matrix 16x16 --channels 4 --acceleration 2x2"


@pytest.fixture
def vials(data):
    files = [
        word
        for name in ("t1", "t2", "m0", "roi")
        for word in (f"--{name}", data / "vials" / f"{name}.nii.gz")
    ]
    return *files, "--coils", data / "coils8" / "sens.cfl", "--sequence ipfse --snr 50"


@pytest.mark.parametrize(
    ("options", "seconds", "t1", "t2"),
    [
        ("--pattern regular --acceleration 1x1 --grid 24x24", 167247.872, 10.6553, 10.1705),
        ("--pattern treg --acceleration 8x4 --grid 24x24", 5226.496, 5.39580, 5.01821),
        ("--pattern regular --acceleration 1x1 --grid full", 167247.872, 10.7802, 10.0452),
        pytest.param(
            "--pattern treg --acceleration 8x4 --grid full",
            5226.496,
            5.46361,
            4.96167,
            marks=pytest.mark.release,
        ),
    ],
)
def test_the_vials_give_the_independent_values(teusqa, vials, options, seconds, t1, t2):
    result = teusqa.json("evaluate", *vials, options)
    assert result["eta"] == pytest.approx({"T1": t1, "T2": t2}, rel=1e-3)
    assert result["scan_time_s"] == pytest.approx(seconds)
    assert result["invalid"] == {"T1": 570, "T2": 7143}


@pytest.mark.release
@pytest.mark.unoptimised
def test_compare_finds_the_papers_best_and_worst(teusqa, vials):
    rows = teusqa.json("compare", *vials, "--acceleration 8x4 --grid 24x24 --out c")["results"]
    ranked = [row["pattern"] for row in sorted(rows, key=lambda row: -row["eta"]["T1"])]
    # The paper says nothing of the order in between, which the small grid also gets wrong.
    assert (ranked[0], ranked[-2:]) == ("halton", ["sreg", "regular"])
    assert {row["pattern"] for row in sorted(rows, key=lambda row: row["discrepancy"])[-2:]} == {
        "sreg",
        "regular",
    }
    with Path("c/comparison.csv").open() as file:
        assert [float(row["eta_T2"]) for row in csv.DictReader(file)] == [row["eta"]["T2"] for row in rows]


@pytest.fixture
def files(tmp_path):
    tissue, affine = tq.phantoms.head((32, 32)), np.diag([2.0, 3, 4, 1])
    speck = np.zeros((32, 32))
    speck[16, 16] = 1
    arrays = {
        "m0": tissue.m0,
        "t1": tissue.maps["T1"],
        "t2": tissue.maps["T2"],
        "roi": tissue.roi * 1.0,
        "speck": speck,
    }
    arrays |= {"seconds": arrays["t1"] / 1000, "empty": 0 * speck, "small": speck[1:], "nan": speck * np.nan}
    for name, array in arrays.items():
        save(tmp_path / name, "nii", array, affine)
    (tmp_path / "cut.nii").write_bytes((tmp_path / "t1.nii").read_bytes()[:999])
    (tmp_path / "typo.toml").write_text("esp = 6")
    (tmp_path / "prior.toml").write_text(f"mean = [0, 0, 7, 4]\ncovariance = {np.ones((4, 4)).tolist()}")
    return f"--m0 m0.nii --t1 t1.nii --t2 t2.nii --roi roi.nii {SEQUENCE} --channels 4 --acceleration 2x2"


def test_results_keep_geometry_and_settings_and_are_not_overwritten(teusqa, files):
    printed = teusqa.json("evaluate", files, "--grid 16x16 --out r")
    stored = tq.io.load_result("r")
    assert (stored["eta"], stored["format_version"], stored["settings"]["t1"]) == (
        printed["eta"],
        1,
        "t1.nii",
    )
    assert stored["maps"]["cv_T1"][stored["maps"]["roi"] > 0].mean() == pytest.approx(
        printed["cv"]["T1"], rel=1e-5
    )
    np.testing.assert_allclose(
        nibabel.load("r/cv_T1.nii.gz").affine[:3], [[4, 0, 0, 1], [0, 6, 0, 1.5], [0, 0, 4, 0]]
    )
    assert "exists already" in teusqa.refusal("evaluate", files, "--out r")
    assert (
        teusqa.json("evaluate", files, "--grid 16x16 --snr 100 --out r --overwrite")["eta"] != printed["eta"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--t1 small.nii", "one grid"),
        ("--roi empty.nii", "ROI is empty"),
        ("--roi speck.nii --grid 4x4", "after downsampling"),
        ("--t1 seconds.nii", "looks like seconds"),
        ("--m0 nan.nii", "M0 holds 1024 NaN"),
        ("--esp-ms 0.006", "looks like seconds"),
        ("--ti-ms 2.4,0.05", "looks like seconds"),
        ("--t1 .", "is a folder"),
        ("--etl 32", "overruns TR"),
        ("--prior prior.toml", "not positive definite"),
        ("--t2 cut.nii", "cut off"),
        ("--t2 missing.nii", "missing.nii"),
        ("--protocol typo.toml", "Did you mean 'esp_ms'"),
        ("--patern treg", "--pattern"),
        ("--acceleration 8by4", "--acceleration takes"),
        ("--snr nan", "positive"),
        ("--snr 5 --sigma 1", "Give one"),
        ("--mask t1.nii", "replaces the pattern"),
        ("--out t1.nii", "takes a folder"),
    ],
)
def test_bad_input_exits_with_2(teusqa, files, options, message):
    assert message in teusqa.refusal("evaluate", files, options)


def test_limits_are_refused(teusqa):
    assert "exact method takes at most" in teusqa.refusal("evaluate --matrix 128x128 --grid 128x128")
    assert "limit" in teusqa.refusal("evaluate --matrix 99999x99999")


@pytest.mark.release
@pytest.mark.long
def test_a_design_reads_back_to_its_own_eta(teusqa):
    designed = teusqa.json("design", SMALL, "--vary both --effort 0.1 --out d")
    again = teusqa.json(
        "evaluate --matrix 16x16 --channels 4 --protocol d/protocol.toml --mask d/mask.mat",
        "--sigma",
        designed["sigma"],
    )
    assert designed["gain"] > 1.1
    assert designed["protocol"]["ti_ms"] == pytest.approx(
        tq.io.read_protocol("d/protocol.toml").ti_ms.tolist()
    )
    assert again["eta"] == pytest.approx(designed["eta"])


def test_pattern_exports_the_mask(teusqa):
    result = teusqa.json("pattern --matrix 20x12 --pattern tsreg --acceleration 4x3 --out p")
    np.testing.assert_array_equal(np.load("p/mask.npy"), tq.patterns.tsreg((20, 12), 72, (4, 3)))
    assert result["scan_time_s"] == pytest.approx(20 * 4 * 2.552)


def test_montecarlo(teusqa):
    result = teusqa.json("montecarlo", SMALL, "--crop-coils --runs 40 --out m")
    bounds.assert_ratios_are_chance(
        result["ratio"]["T2"], 40, np.count_nonzero(tq.phantoms.head((16, 16)).roi)
    )
    assert teusqa.json("montecarlo", SMALL, "--crop-coils --runs 4 --out m --overwrite")["runs"] == 4


@pytest.mark.release
def test_simulate_reconstruct_retest(teusqa):
    scan = f"{SEQUENCE} --matrix 5x24x20 --channels 4 --acceleration 3"
    scan += " --calibration 12x12 --calibration-contrast 0"
    for seed in (1, 2):
        teusqa.json(f"simulate {scan} --snr 100 --correlation 0.3 --noise-seed {seed} --out s{seed}")
        teusqa.json(f"reconstruct s{seed}/raw.h5 --out r{seed}")
    Path("nominal.toml").write_text("[T1]\n1 = 830\n2 = 1330")
    result = teusqa.json("retest r1 r2 --roi s1/roi.nii.gz --nominal nominal.toml")
    roi = tq.io.load_result("s1")["maps"]["roi"]
    assert result["eta"] == pytest.approx(
        result["predicted_eta"], rel=bounds.of_eta(2, np.count_nonzero(roi))
    )
    # The error of estimated coils is systematic. It must stay below the noise of one voxel.
    assert abs(result["regions"][0]["bias"]) < result["cv"]["T1"]
    assert "is an input" in teusqa.refusal("retest r1 r2 --out r1 --overwrite")
    record = Path("r2/result.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"scan_time_s": 1.0}))
    assert "no repeats" in teusqa.refusal("retest r1 r2")


def test_fit(teusqa, tmp_path):
    t2 = np.array([[40.0, 40, 90], [40, 90, 90]])
    save(tmp_path / "echoes", "nii", (900 * np.exp(-10 * np.arange(1, 9) / t2[..., None]))[:, :, None])
    save(tmp_path / "roi", "npy", 1 + (t2 > 50))
    result = teusqa.json("fit echoes.nii --sequence fse --etl 8 --roi roi.npy --out f")
    assert [result["regions"][label]["T2"] for label in "12"] == pytest.approx([40, 90], rel=1e-4)
    np.testing.assert_allclose(tq.io.load_result("f")["maps"]["T2"], t2, rtol=1e-4)
    assert "--echoes 0" in teusqa.refusal("fit echoes.nii")
    assert ["assumed: esp_ms = 10" in text for text in result["warnings"]] == [True]
    assert teusqa.json("fit echoes.nii --sequence fse --etl 8 --esp-ms 10")["warnings"] == []


def test_an_input_is_never_overwritten(teusqa):
    teusqa.json("pattern --matrix 8x8 --acceleration 2 --out p")
    assert "is an input" in teusqa.refusal("pattern --matrix 8x8 --mask p/mask --out p --overwrite")
    teusqa.json("pattern --matrix 8x8 --acceleration 4 --out p --overwrite")


def test_a_mask_of_0_and_255_is_binary(teusqa):
    np.save("image.npy", 255 * tq.patterns.treg((8, 6), 72, (2, 1)).astype(np.uint8))
    assert teusqa.json("pattern --matrix 8x6 --mask image.npy")["acceleration"] == 2


def test_unequal_turns_are_reported(teusqa):
    scan = "pattern --matrix 24x24 --calibration 8x8 --calibration-contrast 0"
    assert "played 64, 18, 18, 18 times" in teusqa.json(scan, "--interleaved")["warnings"][0]
    assert not teusqa.json(scan)["warnings"]


@pytest.mark.release
@pytest.mark.long
def test_the_papers_experiments(teusqa):
    result = teusqa.json("paper --quick --out p")
    assert set(result["comparisons"]) == {"IP-FSE", "GRASE", "FSE"}
    # In air, the paper's estimator is known to fall short of η.
    cropped = [case for case in result["monte_carlo"] if case["experiment"] != "tubes-in-air"]
    assert len(cropped) == 7
    for case in cropped:
        chance = bounds.of_eta(case["runs"], case["roi_voxels"])
        assert case["measured"]["eta"]["T2"] == pytest.approx(case["eta"]["T2"], rel=chance)


def test_a_calibration_region_is_added_to_an_own_mask(teusqa):
    mask = tq.patterns.halton((20, 12), 72, 8)
    np.save("own.npy", mask)
    teusqa.json("pattern --matrix 20x12 --mask own.npy --calibration 8x8 --calibration-contrast 5 --out p")
    mask[5] = False
    mask[5, 6:14, 2:10] = True
    np.testing.assert_array_equal(np.load("p/mask.npy"), mask)


def test_the_version_is_the_one_that_results_record(teusqa):
    assert teusqa.run("--version")[:2] == (0, teusqa.json("pattern")["teusqa_version"] + "\n")


@pytest.mark.release
@pytest.mark.long
def test_the_vials_show_that_the_small_grid_flatters_tsreg(teusqa, vials):
    result = teusqa.json("evaluate", *vials, "--pattern tsreg --acceleration 8x4")
    assert result["eta"]["T1"] > 1.05 * result["full_size"]["eta_interval"]["T1"][1]
    assert "approximate" in result["status"]


def test_partial_fourier_and_phase_resolution_are_options(teusqa):
    result = teusqa.json(
        "pattern --matrix 32x16 --acceleration 1 --partial-fourier 6/8 --phase-resolution 1x0.5"
    )
    assert result["lines"][0] == 24 * 8
    assert "6/8" in teusqa.refusal("pattern --partial-fourier most")
