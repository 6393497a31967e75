"""Gradient echoes and real pulses, from the command line."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

import teusqa_jax as tq

from .. import measured

SHORT = {
    "spgr": "--te-ms 3,6,9",
    "look-locker": "--ti-ms 100,400,1200,2500 --set lines=16",
    "mp2rage": "",
    "qalas": "",
    "mrf": "--etl 60",
}


def save_series(model, fields, order=None):
    """Complex images of T1 = 900 ms and T2 = 80 ms, each with a sidecar."""
    values = {"T1": 900.0, "T2": 80.0, "T2star": 40.0, "B0": 25.0}
    signal = 1000 * np.asarray(model.signal(*(values[p.name] for p in model.parameters)))
    for number, q in enumerate(order or range(len(signal))[::-1]):
        image = np.full((4, 4, 1), signal[q] * np.exp(0.3j), np.complex64)
        nibabel.save(nibabel.Nifti1Image(image, np.eye(4)), f"image{number}.nii")
        Path(f"image{number}.json").write_text(json.dumps(fields[q]))
    return {p.name: values[p.name] for p in model.parameters}


BLOCKS = {"RepetitionTimeExcitation": 0.006, "RepetitionTimePreparation": 4.5}
SERIES = {
    "spgr": (
        tq.SPGR((3, 20), 18, (3, 7, 12)),
        [
            {"FlipAngle": a, "EchoTime": te, "RepetitionTimeExcitation": 0.018}
            for a in (3, 20)
            for te in (0.003, 0.007, 0.012)
        ],
    ),
    "mp2rage": (
        tq.MP2RAGE((800, 2700), (5, 7), 4500, 6, 120, 40),
        [
            BLOCKS | {"InversionTime": ti, "FlipAngle": a, "NumberShots": [40, 80]}
            for ti, a in ((0.8, 5), (2.7, 7))
        ],
    ),
    "look-locker": (
        tq.LookLocker((150, 450, 750, 1050), 8, 4500, 6, 50),
        [BLOCKS | {"InversionTime": ti, "FlipAngle": 8} for ti in (0.15, 0.45, 0.75, 1.05)],
    ),
    "qalas": (
        tq.QALAS(esp_ms=6, lines=100, centre=50, ti_ms=(400, 1200, 2000, 2800), t2_prep_ms=90),
        [
            BLOCKS
            | {
                "InversionTime": ti,
                "FlipAngle": 4,
                "NumberShots": [50, 50],
                "T2PrepDuration": 0.09,
                "SeriesDescription": "3D-QALAS",
            }
            for ti in (0, 0.4, 1.2, 2.0, 2.8)
        ],
    ),
}


@pytest.mark.parametrize("name", SERIES)
def test_sidecars_give_the_sequence(name, teusqa):
    truth = save_series(*SERIES[name])
    result = teusqa.json("fit . --sigma 0.01")
    assert result["settings"]["protocol"]["sequence"] == name
    assert result["median"] == pytest.approx(truth, rel=1e-3)


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_fingerprinting_train_keeps_the_order_of_its_volumes(teusqa):
    model = tq.MRF(np.tile([10, 30, 50, 30], 8), 10)
    images = np.broadcast_to(1000j * np.asarray(model.signal(900.0, 80.0)), (4, 4, 1, 32))
    nibabel.save(nibabel.Nifti1Image(images.astype(np.complex64), np.eye(4)), "train.nii")
    Path("train.json").write_text(json.dumps({"FlipAngle": model.flip_deg.tolist(), "RepetitionTime": 0.01}))
    result = teusqa.json("fit train.nii --sequence mrf --sigma 0.01")
    assert result["median"] == pytest.approx({"T1": 900, "T2": 80}, rel=1e-3)
    assert "ti_ms = 20; rest_ms = 2000" in result["warnings"][0]


@pytest.mark.release
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in ("mrf", "mp2rage"))) for name in SHORT]
)
def test_a_simulated_scan_comes_back(name, teusqa):
    teusqa.json(
        f"simulate --sequence {name} {SHORT[name]} --matrix 24x24 --acceleration 2 --snr 300 --out scan"
    )
    result = teusqa.json("reconstruct scan/raw.h5 --coils scan/coils.nii.gz --out maps")
    truth, found = (tq.io.load_result(folder)["maps"] for folder in ("scan", "maps"))
    assert result["converged"] == 1
    for parameter in result["median"]:
        scores = ((found[parameter] - truth[f"true_{parameter}"]) / found[f"{parameter}_sd"])[
            truth["roi"] > 0
        ]
        # Four standard errors of an RMS, and a tenth for the SD maps' own scatter.
        assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * scores.size) + 0.1)


@pytest.mark.release
@pytest.mark.parametrize("name", SHORT)
@pytest.mark.long
def test_a_design_gains_and_its_protocol_can_be_played(name, teusqa):
    scan = "--matrix 16x16 --acceleration 2 --snr 300"
    result = teusqa.json(
        f"design --vary sequence --sequence {name} {SHORT[name]} {scan} --effort 0.2 --out plan"
    )
    again = teusqa.json(
        f"evaluate --protocol plan/protocol.toml --matrix 16x16 --mask plan/mask.npy --sigma "
        f"{result['sigma']}"
    )
    assert result["gain"] >= 1
    assert again["eta"] == pytest.approx(result["eta"], rel=1e-3)


def test_evaluate_and_compare_report_mismatches(teusqa):
    scan = "--matrix 8x8 --channels 2 --acceleration 1 --mismatch B1=0.9"
    result = teusqa.json(
        f"evaluate --sequence spgr {scan} --mismatch B1=1.05:1.25 --mismatch tr-ms=30 --out one"
    )
    errors = {label: error["T1"] for label, error in result["mismatch"].items()}
    # At small angles the signal holds only B1²·T1/TR.
    expected = {f"B1={b1:g}": b1**2 - 1 for b1 in (0.9, 1.05, 1.1, 1.2, 1.25)} | {"tr_ms": -0.5}
    assert errors == pytest.approx(expected, rel=0.03)
    tq.io.write_protocol("mine.toml", tq.SPGR(tr_ms=10))
    result = teusqa.json(f"compare --sequence spgr,mine.toml {scan} --out both")
    assert [row["sequence"] for row in result["results"]] == ["spgr", "mine.toml"]
    assert result["results"][0]["mismatch"]["B1"]["T1"] == pytest.approx(errors["B1=0.9"], rel=1e-3)
    assert Path("one/budget.png").exists()
    assert Path("both/comparison.png").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate --estimate B1 --known B1=0.9", "both estimated and known"),
        ("evaluate --estimate b2", "Unknown parameter"),
        ("evaluate --sequence fse --estimate inversion", "no inversion"),
        ("evaluate --known-sd B1=0.05", "is not known"),
        ("evaluate --known B1=1 --known-sd B1=5", "such as 0.05"),
        ("evaluate --known B1=95", "percent"),
        ("evaluate --sequence spgr --te-ms 0.004", "looks like seconds"),
        ("montecarlo --mismatch B1=0.8:1.2", "one truth"),
        ("design --mismatch B1=0.8", "--vary sequence"),
        ("design --vary sequence --mismatch esp_ms=7", "cannot take the mismatch"),
        ("compare --sequence fse,mrf --tr-ms 10", "protocol file"),
        ("compare --sequence fse,mrf --minutes 5 --acceleration 4", "Leave out --acceleration"),
    ],
)
def test_refusals(command, message, teusqa):
    assert message in teusqa.refusal(command, "--matrix 16x16")


def test_measured_flip_angle_images_with_their_b1_map(data, teusqa):
    folder = data / "vfa"
    options = "--sequence spgr --flip-deg 3,20 --tr-ms 15 --roi"
    without = teusqa.json("fit", folder / "images.nii.gz", options, folder / "roi.nii.gz")
    known = Path(f"B1={folder / 'b1.nii.gz'}")
    result = teusqa.json(
        "fit", folder / "images.nii.gz", options, folder / "roi.nii.gz", "--known", known, "--out maps"
    )
    # The closed form's values, as the data's source gives them.
    assert (result["median"]["T1"], without["median"]["T1"]) == pytest.approx((1336, 1450), rel=0.005)
    assert np.squeeze(tq.io.read_array("maps/T1.nii.gz"))[63, 59] == pytest.approx(1407.6, rel=0.005)


@pytest.mark.release
# The phantom's B1 is near 1, where a spin echo says little of it.
@pytest.mark.filterwarnings("ignore:The data do not determine B1", "ignore:.*voxels did not converge")
@pytest.mark.long
def test_nist_t2_with_a_slice_profile_and_b1_is_within_five_percent(data):
    found = measured.nist_t2_with_real_pulses(data)
    assert np.median([abs(found[sphere] / value - 1) for sphere, value in measured.NIST_T2.items()]) < 0.05
