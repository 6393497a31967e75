"""Relaxometry as mrseq writes it and MRzeroCore plays it: the right maps, or a refusal with its cause."""

import importlib
import importlib.util
import json
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest

import teusqa_jax as tq

from . import mrzero
from .files import images_in, write_unlabelled

pytestmark = [
    pytest.mark.release,
    pytest.mark.unoptimised,
    pytest.mark.skipif(
        not all(map(importlib.util.find_spec, ("mrseq", "MRzeroCore"))),
        reason="needs the peers mrseq and MRzeroCore (see docs/development.md)",
    ),
]
SIZE = 32
X, Y, _ = np.indices((SIZE, SIZE, 1))
INSIDE = (X > 12) & (X < 18) & (Y > 13) & (Y < 20)
TRUE = {"T1": 300.0 + 25 * X + 15 * Y, "T2": 140.0 - 2 * X - Y}


def scan(name, **options):
    """Write the sequence and its raw data. Returns its definitions."""
    quiet = {"show_plots": False, "test_report": False, "timing_check": False}
    with warnings.catch_warnings(action="ignore"):
        module = importlib.import_module(f"mrseq.sequences.{name}")
        sequence, _ = module.main(n_readout=SIZE, fov_xy=0.256, **quiet, **options)
    next(Path("output").glob("*.seq")).rename("scan.seq")
    maps, coil = (TRUE["T1"], TRUE["T2"], 1.0 * INSIDE), np.ones((SIZE, 1, SIZE, 1))
    write_unlabelled("raw.h5", mrzero.played("scan.seq", sequence, maps, (256, 256, 8), coil, 0.0075))
    return sequence.definitions


def worst_error(folder, name):
    return np.abs(tq.io.load_result(folder)["maps"][name].reshape(INSIDE.shape) / TRUE[name] - 1)[
        INSIDE
    ].max()


@pytest.mark.parametrize(
    ("name", "parameter", "kind"),
    [
        ("t1_inv_rec_gre_single_line", "T1", "GR"),
        ("t1_inv_rec_se_single_line", "T1", "SE"),
        ("t2_multi_echo_se_single_line", "T2", "SE"),
    ],
)
def test_the_maps_are_right_from_raw_data_and_from_images(teusqa, name, parameter, kind):
    stated = scan(name, n_phase_encoding=SIZE)
    teusqa.capsys.readouterr()
    assert list(teusqa.json("reconstruct raw.h5 --seq scan.seq --out m")["median"]) == [parameter]
    assert worst_error("m", parameter) < 0.02

    images = np.abs(images_in(tq.io.read_raw("raw.h5", seq="scan.seq"))[:, 0])
    fields = {"InversionTime": "TI", "EchoTime": "TE", "RepetitionTime": "TR"}
    Path("images").mkdir()
    for index, image in enumerate(images):
        nibabel.save(nibabel.Nifti1Image(image, np.eye(4)), f"images/{index}.nii")
        sidecar = {
            key: np.resize(stated[own], len(images))[index] for key, own in fields.items() if own in stated
        }
        sidecar |= {"ScanningSequence": kind} | ({"FlipAngle": 12} if kind == "GR" else {})
        Path(f"images/{index}.json").write_text(json.dumps(sidecar, default=float))
    command = ["fit", *sorted(Path("images").glob("*.nii")), "--out f"]
    if kind == "GR":
        # Sidecars do not say whether the images share an inversion.
        assert "--sequence inversion-recovery" in teusqa.refusal(*command)
        command.append("--sequence inversion-recovery")
    teusqa.json(*command)
    assert worst_error("f", parameter) < 0.02


def test_bipolar_partial_echoes_give_t2_star_at_the_resolution_that_they_share(teusqa):
    scan("t2star_multi_echo_flash", acceleration=1)
    teusqa.capsys.readouterr()
    result = teusqa.json("reconstruct raw.h5 --seq scan.seq --out m")
    assert result["resolution"]["axis_share"][0] == pytest.approx(0.4, abs=0.02)
    # The spins have no dephasing of their own.
    found = tq.io.load_result("m")["maps"]["T2star"].reshape(INSIDE.shape)
    assert np.median(np.abs(found / TRUE["T2"] - 1)[INSIDE]) < 0.02


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("t1_molli_bssfp", {"acceleration": 1}, "no model"),
        ("t2_t2prep_flash", {"acceleration": 1}, "no model"),
        ("t1rho_se_single_line", {"n_phase_encoding": SIZE}, "no model"),
        ("t1_t2_spiral_cmrf", {"spiral_undersampling": 1}, "not Cartesian or radial"),
    ],
)
def test_a_method_without_a_model_is_refused_as_that(teusqa, name, options, cause):
    scan(name, **options)
    teusqa.capsys.readouterr()
    refusal = teusqa.refusal("reconstruct raw.h5 --seq scan.seq")
    assert cause in refusal and "damaged" not in refusal
