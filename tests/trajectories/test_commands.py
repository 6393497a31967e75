"""Trajectories on the command line, and on the way to a scanner and back."""

from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq
from tests import references
from tests.pulseq import files
from tests.pulseq.test_export import require_within_limits
from tests.pulseq.test_reading import blob

from . import plain

SCAN = f"{plain.FSE_OPTIONS} --matrix 16x16 --channels 4"


def test_an_exported_trajectory_scores_as_its_pattern_does(teusqa):
    spiral = "--pattern spiral --interleaves 4 --falloff 1"
    teusqa.json("pattern", plain.FSE_OPTIONS, "--matrix 16x16", spiral, "--out plan")
    by_name, from_file = (
        teusqa.json("evaluate", SCAN, sampling) for sampling in (spiral, "--trajectory plan/trajectory.cfl")
    )
    assert from_file["eta"] == pytest.approx(by_name["eta"], rel=1e-4)
    assert by_name["scan_time_s"] == 8 and by_name["resolution"]["kspace_share"] < 1
    assert "gradient delays, are left out" in teusqa.run("evaluate", SCAN, spiral)[1]


def test_overwriting_an_export_leaves_nothing_of_the_other_sampling(teusqa):
    plan = "pattern --sequence spgr --matrix 8x8 --acceleration 2 --out plan --overwrite"
    teusqa.json(plan, "--pulseq --readout 8 --fov-mm 64x48x48")
    teusqa.json(plan, "--pattern radial")
    assert {path.stem for path in Path("plan").iterdir()} & {"scan", "shot", "mask", "trajectory"} == {
        "trajectory"
    }
    teusqa.json(plan)
    assert not list(Path("plan").glob("trajectory*"))


@pytest.mark.release
def test_compare_sets_trajectories_beside_masks(teusqa):
    rows = teusqa.json("compare", SCAN, "--pattern halton,radial,spiral --acceleration 2 --out c")["results"]
    alone = teusqa.json("evaluate", SCAN, "--pattern radial --acceleration 2")
    assert [row["pattern"] for row in rows] == ["halton", "radial", "spiral"]
    assert rows[1]["eta"] == pytest.approx(alone["eta"], rel=0.02)


@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_the_table_of_a_comparison_has_the_acceleration_that_whole_spokes_give():
    scan = references.small_scan((8, 8), model=plain.FSE)
    lines = str(tq.compare(scan, ["radial"], [3], "full")).splitlines()
    _, nominal, achieved, minutes, *_ = next(line for line in lines if line.startswith("radial")).split()
    # The nearest to 8/3 spokes is 3, and each takes one TR.
    assert (nominal, achieved) == ("3", "2.7")
    assert float(minutes) == pytest.approx(3 * float(plain.FSE.tr_ms) / 60e3, rel=1e-3)


def test_options_that_do_not_go_together_are_refused(teusqa):
    for options, message in [
        ("--spokes 8", "Add --pattern radial"),
        ("--pattern radial --spokes 8 --acceleration 2", "replaces the acceleration"),
        ("--trajectory t.cfl --pattern radial", "replaces the pattern"),
        ("--pattern radial --angles silver", "golden"),
    ]:
        assert message in teusqa.refusal("evaluate", SCAN, options)


def dephasing_after_readouts(sequence):
    """For each readout, the area of Gx and Gy between the pulses around it, in cycles per metre."""
    areas, pulse_of = [np.zeros(2)], []
    for block in map(sequence.get_block, sequence.block_events):
        areas += [np.zeros(2)] * bool(block.rf)
        areas[-1] = areas[-1] + [gradient.area if gradient else 0 for gradient in (block.gx, block.gy)]
        pulse_of += [len(areas) - 1] * bool(block.adc)
    return np.array(areas)[pulse_of]


@pytest.mark.parametrize(("name", "partitions"), [("spgr", 3), ("look-locker", 1), ("mrf", 2)])
def test_spokes_are_played_where_they_were_planned_and_read_back(tmp_path, name, partitions):
    model, setup, path = files.MODELS[name], tq.ScanSetup((64, 64, 5 * partitions), 8), tmp_path / "scan.seq"
    model = model.with_pulses(time_bandwidth=2) if partitions == 1 else model
    trajectory = tq.Pattern("radial", readouts=4).trajectory((partitions, 8, 8), model)
    tq.io.write_pulseq(path, model, trajectory, setup, version="1.5")
    sequence, table = files.load(path), tq.patterns.schedule(model, trajectory)
    require_within_limits(sequence, setup.scanner)
    k = files.kspace_of(sequence)[0]
    played, planned = (
        k[-len(table["k1"]) :] * setup.fov_mm / 1000,
        trajectory.positions[table["contrast"], table["k1"]],
    )
    np.testing.assert_allclose(played[..., :2], planned, atol=2e-3)
    np.testing.assert_allclose(played[:, 0, 2], table["k2"] - partitions // 2, atol=2e-3)
    # Whatever its angle, a spoke must leave the spins as dephased as any other, for a steady state.
    left = dephasing_after_readouts(sequence)[-len(played) :] * setup.fov_mm[:2] / 1000
    assert np.ptp(left, axis=0).max() < 0.01 and left[0, 0] >= 2 * 8 - 0.01

    image = blob((8, 8, partitions))
    readouts = np.array([files.sampled(image[None], line, setup.fov_mm) for line in k])
    readouts[-len(played) :] *= 1 + table["contrast"][:, None, None]
    readouts[:256] = 1e-3 * np.random.default_rng(0).standard_normal((256, 1, 32)).view(complex)
    raw = tq.io.read_raw(files.write_unlabelled(tmp_path / "raw.h5", readouts), seq=path)
    assert raw.shape == image.shape
    for index in range(partitions):
        images = np.arange(1, model.contrasts + 1)[:, None, None] * image[..., index]
        expected = plain.kspace_of(images, np.ones((1, 8, 8)), raw.sampling(index)) * image.size**0.5
        np.testing.assert_allclose(raw.kspace(index)[:-1], expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("name", "samples", "message"),
    [("fse", slice(None), "gradient echo"), ("spgr", slice(9), "only whole spokes")],
)
def test_what_cannot_be_played_is_refused(tmp_path, name, samples, message):
    spokes = tq.Pattern("radial", readouts=4).trajectory((8, 8), files.MODELS[name])
    trajectory = tq.Trajectory(spokes.positions[:, :, samples], (8, 8), partitions=2)
    with pytest.raises(tq.InputError, match=message):
        tq.io.write_pulseq(
            tmp_path / "scan.seq", files.MODELS[name], trajectory, tq.ScanSetup((64, 64, 10), 8)
        )


def test_a_stacks_own_maps_describe_the_same_scan(teusqa):
    scan = f"{plain.FSE_OPTIONS} --pattern radial --spokes 8"
    simulated = teusqa.json("simulate", scan, "--matrix 2x12x16 --channels 2 --out first")
    maps = "--t2 first/true_T2.nii.gz --m0 first/true_M0.nii.gz --coils first/coils.nii.gz"
    again = teusqa.json("simulate", scan, maps, "--out second")
    assert again["scan_time_s"] == simulated["scan_time_s"] == 2 * 8 * 2
    assert tq.io.read_raw("second/raw.h5").shape == (12, 16, 2)


@pytest.mark.release
@pytest.mark.long
def test_designed_angles_score_from_their_file_as_reported(teusqa):
    scan = "--sequence look-locker --set lines=4 --matrix 16x16 --snr 150"
    designed = teusqa.json("design", scan, "--pattern radial --spokes 4 --out d")
    again = teusqa.json("evaluate", scan, "--trajectory d/trajectory.cfl")
    assert designed["gain"] > 1 and again["eta"] == pytest.approx(designed["eta"], rel=1e-4)
