import csv
from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.files.atomic import writing
from teusqa_jax.io.results import write_csv

STORED = Path(__file__).parent / "format_1"


@pytest.mark.parametrize(
    "model", [tq.IPFSE((700.123456789, 50), (1500, 900), 3, 7.1, (170, 150, 130), True), tq.GRASE(etl=2)]
)
def test_export_reads_back(tmp_path, model):
    mask = tq.patterns.halton((9, 8), 6, 4)
    tq.io.export(tmp_path, model, mask)
    assert tq.io.read_protocol(tmp_path / "protocol.toml") == model
    for kind in ("npy", "mat", "cfl"):
        np.testing.assert_array_equal(tq.io.read_mask(tmp_path / f"mask.{kind}", (9, 8), 6), mask)
    with (tmp_path / "schedule.csv").open() as file:
        lines = sorted([int(row[name]) for name in ("contrast", "k1", "k2")] for row in csv.DictReader(file))
    assert lines == np.argwhere(mask).tolist()
    with pytest.raises(tq.InputError, match="exists already"):
        tq.io.export(tmp_path, model, mask)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_as_editors_save_it(tmp_path, encoding, newline):
    text = newline.join(["# 150° échos", 'sequence = "FSE"', "", "flip_deg =\xa0150  ", ""])
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    assert tq.io.read_protocol(tmp_path / "p.toml") == tq.FSE(flip_deg=150)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), writing(tmp_path / "a", overwrite=True) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_in_a_table_is_no_formula(tmp_path):
    write_csv(tmp_path / "a.csv", ["=1+1"], [[-2.0]], False)
    assert (tmp_path / "a.csv").read_text().split() == ["'=1+1", "-2.0"]


def test_format_1_still_opens():
    result = tq.io.load_result(STORED)
    assert result["settings"]["protocol"]["etl"] == 4
    assert result["maps"]["measured_sd_T2"].shape == (8, 8)
    assert tq.io.load_tally(STORED / "checkpoints" / "runs.npz").done == result["runs"] == 3
    assert tq.io.read_protocol(STORED / "protocol.toml") == tq.FSE(etl=4)
    assert tq.io.SliceFolder(STORED / "checkpoints")[0]["theta"].shape == (8, 8, 3)


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"format_version": 2, "maps": {}}')
    with pytest.raises(tq.InputError, match="Upgrade"):
        tq.io.load_result(tmp_path)


def test_a_volume_is_saved_with_its_own_affine(tmp_path):
    import nibabel

    affine, values = np.array([[0, 2, 0, 5], [3, 0, 0, 6], [0, 0, 4, 7], [0, 0, 0, 1.0]]), np.ones((4, 3, 1))
    tq.io.save_result(tmp_path, {}, maps={"T1": values}, geometry=affine)
    image = nibabel.load(tmp_path / "T1.nii.gz")
    assert image.shape == values.shape
    np.testing.assert_allclose(image.affine, affine)


def test_a_refused_export_leaves_nothing(tmp_path):
    with pytest.raises(tq.InputError, match="whole lines"):
        tq.io.export(tmp_path, tq.FSE(etl=2), np.full((2, 4, 4), 0.5))
    assert not list(tmp_path.iterdir())
