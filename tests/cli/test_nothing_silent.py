"""No input is ignored or bent without a word, and no output outlives its run."""

import os
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest

import teusqa_jax as tq
from tests.io.formats import save
from tests.references import SMALL_IPFSE, small_scan
from teusqa_jax.cli import cache
from teusqa_jax.pulseq.reader.played import read_played

from .test_commands import SEQUENCE, SMALL

TISSUE, COILS = tq.phantoms.head((16, 16)), tq.phantoms.coils((16, 16), 4)
KSPACE = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(COILS * TISSUE.m0, (1, 2))), (1, 2))


@pytest.fixture
def own_maps(tmp_path):
    for name, values in {"m0": TISSUE.m0, "t1": TISSUE.maps["T1"], "t2": TISSUE.maps["T2"]}.items():
        np.save(tmp_path / name, values)
    return f"evaluate {SEQUENCE} --acceleration 2x2 --m0 m0.npy --t1 t1.npy --t2 t2.npy"


def test_a_map_or_an_option_that_is_not_used(teusqa, own_maps):
    assert teusqa.json(own_maps, "--channels 4")["warnings"] == []
    result = teusqa.json(own_maps, "--channels 4 --b0 t2.npy --coil-axis last")
    assert ["--coil-axis" in result["warnings"][0], "no parameter B0" in result["warnings"][1]] == [
        True,
        True,
    ]
    assert result["status"] == ["check_input"]
    assert "no parameter B0" in teusqa.json("simulate", SMALL, "--map B0=5 --out s")["warnings"][0]


def test_kspace_is_told_from_coil_maps():
    surface = np.exp(-np.arange(16) / 3)[:, None] * COILS
    for coils in (COILS, surface, COILS * (TISSUE.roi == 1), COILS * TISSUE.m0):
        assert tq.Scan(SMALL_IPFSE, TISSUE, coils, sigma=1).warnings == ()
    for coils in (KSPACE, np.fft.ifftshift(KSPACE, (1, 2))):
        assert "look like k-space" in tq.Scan(SMALL_IPFSE, TISSUE, coils, sigma=1).warnings[0]


def test_a_rescaled_covariance_says_by_how_much():
    covariance = 2 * np.diag([1, 1, 25, 1.0])
    assert small_scan(noise_covariance=covariance).warnings == ()
    assert "rescaled by 0.143" in small_scan(noise_covariance=covariance, sigma=1).warnings[0]


def test_the_first_of_two_sets_of_coil_maps(teusqa, own_maps, tmp_path):
    maps = np.moveaxis(COILS, 0, -1)[:, :, None]
    expected = teusqa.json(own_maps, "--coils", save(tmp_path / "one", "cfl", maps))["eta"]
    for second, warned in ((0 * maps, False), (maps[::-1], True)):
        result = teusqa.json(own_maps, "--coils", save(tmp_path / "two", "cfl", np.stack([maps, second], -1)))
        assert (result["eta"], ["only the first" in text for text in result["warnings"]]) == (
            expected,
            [True] * warned,
        )


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
@pytest.mark.filterwarnings("ignore:.*only the first is used")
def test_what_bart_ecalib_writes_by_default(tmp_path):
    save(tmp_path / "k", "cfl", np.moveaxis(KSPACE, 0, -1)[:, :, None])
    _, geometry = tq.io.read_tissue(save(tmp_path / "m0", "npy", TISSUE.m0))
    for name, options in (("two", []), ("one", ["-m1"])):
        subprocess.run(
            ["bart", "ecalib", *options, tmp_path / "k", tmp_path / name], check=True, capture_output=True
        )
    np.testing.assert_allclose(
        *(tq.io.read_coils(tmp_path / name, geometry) for name in ("one", "two")), atol=1e-4
    )


def test_only_a_coded_affine_is_a_position(tmp_path):
    mirrored = np.diag([-1.0, 1, 1, 1])
    for name, affine in (("mirrored", mirrored), ("identity", np.eye(4)), ("uncoded", None)):
        nibabel.save(nibabel.Nifti1Image(np.ones((3, 4, 5)), affine), tmp_path / f"{name}.nii")
    with pytest.raises(tq.InputError, match="another orientation"):
        tq.io.read_tissue(tmp_path / "mirrored.nii", T1=tmp_path / "identity.nii")
    np.testing.assert_array_equal(
        tq.io.read_tissue(tmp_path / "uncoded.nii", T1=tmp_path / "mirrored.nii")[1].affine, mirrored
    )
    # A map that had no position gets none invented.
    tq.io.write_map(tmp_path / "out.nii", np.ones((3, 4, 5)), tq.io.read_tissue(tmp_path / "uncoded.nii")[1])
    assert tq.io.read_tissue(tmp_path / "mirrored.nii", T1=tmp_path / "out.nii")[0].shape == (3, 4, 5)


def test_overwriting_leaves_no_earlier_maps_but_all_that_is_not_ours(teusqa):
    teusqa.json("evaluate", SMALL, "--out r")
    Path("r/mine.nii.gz").write_text("mine")
    np.save("images.npy", np.exp(-10 * np.arange(1, 13) / 60)[:, None, None] * np.ones((16, 16)))
    teusqa.json("fit images.npy --sequence fse --etl 12 --esp-ms 10 --roi r/roi.nii.gz --out r --overwrite")
    written = {"M0.nii.gz", "T2.nii.gz", "T2_sd.nii.gz", "support.nii.gz", "maps.png", "result.json"}
    assert {path.name for path in Path("r").iterdir()} == written | {"mine.nii.gz", "roi.nii.gz"}


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for age, name in enumerate(("new-cache", "old-cache", "oldest-cache", "other.txt")):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "old-cache", "other.txt"}


def test_a_spokes_duration_reaches_the_sequence_file_and_its_limit_is_told(teusqa):
    spokes = "pattern --sequence spgr --matrix 12x12 --pattern radial --spokes 12"
    files = []
    for ms in (1.2, 2.4):
        teusqa.json(spokes, f"--spoke-ms {ms} --pulseq --fov-mm 192x192x5 --out p --overwrite")
        readouts = read_played(Path("p/scan.seq")).readouts
        files.append(1000 * (readouts.samples * readouts.dwell_s)[-1])
    assert files == pytest.approx([1.2, 2.4], rel=0.05)
    assert "has room for" in teusqa.json(spokes, "--spoke-ms 50")["warnings"][-1]
    assert "partitions" in teusqa.refusal(spokes.replace("12x12", "100000000x12x12"))


def test_a_slice_profile_in_a_volume_is_doubted(teusqa):
    scan = "simulate --sequence spgr --matrix 2x8x8 --channels 1 --acceleration 1 --time-bandwidth 2 --out s"
    assert "encoded in 3D" in teusqa.json(scan)["warnings"][0]


@pytest.mark.release
@pytest.mark.unoptimised
def test_the_advice_of_simulate_holds_with_a_sequence_file(teusqa):
    plan = "pattern --sequence spgr --matrix 12x10 --acceleration 2"
    teusqa.json(plan, "--pulseq --readout 4 --fov-mm 32x192x160 --out p")
    advice = teusqa.run("simulate --protocol p/protocol.toml --mask p/mask.npy --matrix 4x12x10 --out s")[1]
    assert "--coils s/coils.nii.gz" in advice
    played, plain = (
        teusqa.json("reconstruct s/raw.h5 --coils s/coils.nii.gz", more) for more in ("--seq p/scan.seq", "")
    )
    assert played["median"] == pytest.approx(plain["median"], rel=1e-3)
