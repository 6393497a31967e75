"""Relaxometry as mrseq writes it and MRzeroCore plays it: the right maps, or a refusal with its cause."""

import importlib
import importlib.util
import json
import warnings
from pathlib import Path

import equinox as eqx
import nibabel
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import model_from, settings_of
from teusqa_jax.pulseq.reader.lattice import lattice_of
from teusqa_jax.pulseq.reader.played import read_played
from teusqa_jax.pulseq.reader.simulated import simulated

from . import mrzero
from .files import MODELS, images_in, load, some_mask, write_unlabelled

pytestmark = [
    pytest.mark.release,
    pytest.mark.skipif(
        not all(map(importlib.util.find_spec, ("mrseq", "MRzeroCore"))),
        reason="needs the peers mrseq and MRzeroCore (see docs/development.md)",
    ),
]
SIZE = 32
X, Y, _ = np.indices((SIZE, SIZE, 1))
INSIDE = (X > 12) & (X < 18) & (Y > 13) & (Y < 20)
TRUE = {"T1": 300.0 + 25 * X + 15 * Y, "T2": 140.0 - 2 * X - Y}


def written(name, **options):
    quiet = {"show_plots": False, "test_report": False, "timing_check": False}
    with warnings.catch_warnings(action="ignore"):
        module = importlib.import_module(f"mrseq.sequences.{name}")
        sequence, _ = module.main(n_readout=SIZE, fov_xy=0.256, **quiet, **options)
    next(Path("output").glob("*.seq")).rename("scan.seq")
    return sequence


def scan(name, **options):
    """Write the sequence and its raw data. Returns its definitions."""
    sequence = written(name, **options)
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


def test_a_spin_lock_is_refused_as_that(teusqa):
    scan("t1rho_se_single_line", n_phase_encoding=SIZE)
    teusqa.capsys.readouterr()
    for command in ("reconstruct raw.h5", "evaluate"):
        assert "T1ρ" in teusqa.refusal(command, "--seq scan.seq")


# With mrseq's options, the parameters that each determines, and what its reconstruction is told.
FOREIGN = {
    "t1_inv_rec_gre_single_line": ({"n_phase_encoding": SIZE}, ["T1"], ""),
    "t1_molli_bssfp": ({"acceleration": 1}, ["T1"], "--known T2=T2.npy"),
    # MRzeroCore turns the phase of pulses the other way than its k-space.
    "t2_t2prep_flash": (
        {"acceleration": 1},
        ["T2"],
        "--known T1=T1.npy --physics spoiling --set phase_sign=-1",
    ),
    "t1_t2_spiral_cmrf": ({"spiral_undersampling": 1}, ["T1", "T2"], ""),
}


@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_anyones_sequence_is_reconstructed_to_two_percent(teusqa, name):
    options, parameters, told = FOREIGN[name]
    sequence, file = written(name, **options), tq.io.read_pulseq("scan.seq")
    shape = (*file.shape[1:], 1) if isinstance(file.mask, tq.Trajectory) else file.shape
    x, y, _ = np.indices(shape)
    true, inside = (
        {"T1": 300.0 + 25 * x + 15 * y, "T2": 140.0 - 2 * x - y},
        (abs(x - 15) < 3) & (abs(y - 16) < 4),
    )
    for key, values in true.items():
        np.save(f"{key}.npy", values)
    coil, maps = np.ones((shape[0], 1, *shape[1:])), (*true.values(), 1.0 * inside)
    write_unlabelled(
        "raw.h5", mrzero.played("scan.seq", sequence, maps, (256, 256, 8), coil, 0.0075, noise=1e-4)
    )
    teusqa.capsys.readouterr()
    # Its pulses act on the whole voxel.
    teusqa.json("reconstruct raw.h5 --seq scan.seq --set slice_profile=false --out m", told)
    found = tq.io.load_result("m")["maps"]
    assert list(file.model.names[2:]) == parameters
    errors = {key: np.abs(found[key].reshape(shape) / true[key] - 1)[inside].max() for key in parameters}
    assert max(errors.values()) < 0.02, errors


@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.long
def test_monte_carlo_agrees_with_the_eta_of_anyones_sequence(teusqa, name):
    written(name, **FOREIGN[name][0])
    teusqa.capsys.readouterr()
    result = teusqa.json(
        "montecarlo --seq scan.seq --channels 4 --runs 30 --snr", "300" if "spiral" in name else "100"
    )
    for key in FOREIGN[name][1]:
        assert result["measured"]["eta"][key] == pytest.approx(result["eta"][key], rel=0.1)


@pytest.mark.parametrize("name", [*FOREIGN, "spgr", "qalas", "mrf", "ipfse"])
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_every_readout_has_the_signal_that_mrzero_gives_it(teusqa, name):
    path = Path("scan.seq")
    if name in MODELS:
        tq.io.write_pulseq(path, MODELS[name], some_mask(MODELS[name], (6, 4)), tq.ScanSetup((8, 6, 4), 8))
        sequence, voxel_m = load(path), 0.00098
    else:
        sequence, voxel_m = written(name, **FOREIGN[name][0]), 0.007
    played = read_played(path)
    found = simulated(played, lattice := lattice_of(played, None), most_signals=10_000)
    one = np.ones((1, 1, 1))
    readouts = mrzero.played(
        path, sequence, (900 * one, 70 * one, one), (1, 1, 1), one[None], voxel_m, noise=0, D=2.0
    )
    wanted = np.array([readouts[index][0, lattice.centre_sample[index]] for index in found.readouts])
    settings = settings_of(found.model) | {
        "tissue": ["T1", "T2", "D"],
        "physics": "spoiling",
        "phase_sign": -1,
    }
    model = model_from(settings | ({} if name in MODELS else {"slice_profile": False}))
    ours = eqx.filter_jit(model.signal)(900.0, 70.0, 2.0) * np.exp(-model._recording.offset_ms / 70)
    ours = np.asarray(ours)[found.contrast[found.readouts]]
    # MRzeroCore's receiver has another phase.
    ours = ours * np.exp(1j * np.angle(np.vdot(ours, wanted)))
    assert np.abs(ours - wanted).max() < 0.005 * np.abs(wanted).max()
