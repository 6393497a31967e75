"""Spirals in sequence files."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.pulseq.playback import play

from ..trajectories.test_commands import dephasing_after_readouts
from .files import MODELS, kspace_of, load, write
from .test_export import GAMMA, require_within_limits

QUICK = tq.SPGR((80, 90), 20, (2, 10))
LONG = [pytest.mark.release, pytest.mark.long]
SETUP = tq.ScanSetup((64, 64, 6), 32)


def spiral(model, scanner=SETUP.scanner, partitions=2, **options):
    limits = {name: getattr(scanner, name) for name in ("max_gradient_mt_m", "max_slew_t_m_s")}
    pattern = tq.Pattern("spiral", **{"readouts": 3, "readout_ms": 2.5} | limits | options)
    return pattern.trajectory((partitions, 32, 32), model, 2.0)


def tolerance(scanner):
    """In lines. Gradients that are linear between the raster's samples miss k by slew·raster²/8."""
    return GAMMA * scanner.max_slew_t_m_s * (scanner.gradient_raster_us / 1e6) ** 2 / 8 * 0.064 + 1e-3


@pytest.mark.parametrize(
    ("model", "vendor", "partitions", "version"),
    [(QUICK, "siemens", 3, "1.4.1"), (QUICK, "ge", 1, "1.5"), (MODELS["mp2rage"], "ge", 2, "1.4.1")],
)
def test_pypulseq_and_the_reader_find_the_trajectory_that_was_scored(
    tmp_path, model, vendor, partitions, version
):
    scanner, path = tq.Scanner.preset(vendor), tmp_path / "scan.seq"
    trajectory, setup = spiral(model, scanner, partitions, falloff=1), replace(SETUP, scanner=scanner)
    write(path, model, trajectory, setup, version=version)
    sequence, table = load(path, scanner), tq.patterns.schedule(model, trajectory)
    require_within_limits(sequence, scanner)
    (k, times), planned = kspace_of(sequence), trajectory.positions[table["contrast"], table["k1"]]
    played = k[-len(planned) :] * setup.fov_mm / 1000
    np.testing.assert_allclose(played[..., :2], planned, atol=tolerance(scanner))
    np.testing.assert_allclose(played[..., 2].T - (table["k2"] - partitions // 2), 0, atol=2e-3)
    # Its noise was scored for this length. The samples come in fours.
    assert 1000 * np.ptp(times[-1]) == pytest.approx(2.5, rel=5 / k.shape[1])
    if model is QUICK:
        excited = sequence.rf_times()[0][-1]
        np.testing.assert_allclose(1000 * (times[-2:, 0] - excited), (2, 10), atol=2e-3)
    # Whatever its angle, each leaves the spins dephased by two cycles across a voxel.
    left = dephasing_after_readouts(sequence)[-len(played) :] * setup.fov_mm[:2] / 1000
    np.testing.assert_allclose(left - (2 * 32, 0), 0, atol=0.01)

    file = tq.io.read_pulseq(path, blocks=None if model is QUICK else "centre")
    assert file.shape == (partitions, 32, 32)
    np.testing.assert_allclose(
        *(np.sort(one.positions @ (1, 0.3), 1) for one in (file.mask, trajectory)),
        atol=2 * tolerance(scanner),
    )


def test_a_spiral_that_is_too_long_gives_the_longest_that_fits():
    model = tq.SPGR(90, 6, 1.5)
    with pytest.raises(tq.InputError, match="nearest that it can has tr_ms") as refusal:
        play(model, spiral(model, readout_ms=5), SETUP)
    room_ms = float(re.search(r"readout_ms = ([\d.]+)", str(refusal.value))[1])
    play(model, spiral(model, readout_ms=room_ms), SETUP)
    with pytest.raises(tq.InputError, match="nearest"):
        play(model, spiral(model, readout_ms=room_ms + 0.1), SETUP)


def test_a_spiral_that_cannot_be_played_says_why():
    sound = spiral(QUICK)
    uneven = tq.Trajectory(sound.positions[:, :, :-1], (32, 32), readout_ms=2.5)
    for trajectory, setup, message in [
        (sound, replace(SETUP, fov_mm=(32, 32, 6)), "for voxels of 1 mm"),
        (sound, replace(SETUP, bandwidth_hz=300), "sets its bandwidth"),
        (uneven, SETUP, "only in fours"),
        (tq.Trajectory(sound.positions[:, :, ::-1], (32, 32)), SETUP, "starts at the centre"),
        (tq.Trajectory(sound.positions, (32, 32), readout_ms=0.01), SETUP, "weaker gradient"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            play(QUICK, trajectory, setup)
    slow = tq.SPGR(90, 40, 2)
    with pytest.raises(tq.InputError, match="limit for a readout is 8192"):
        long = tq.Pattern("spiral", readouts=1, readout_ms=20).trajectory((2, 256, 256), slow, 1.0)
        play(slow, long, tq.ScanSetup((256, 256, 6), 256))
    # On a raster of 1 µs, 8 ms make 8000 samples for each axis and angle.
    turned = tq.Trajectory(
        np.tile(sound.positions[[0, 0], :1], (1, 270, 1, 1)), (32, 32), zero_fill=False, readout_ms=8
    )
    with pytest.raises(tq.InputError, match=r"540 angles.*fewer interleaves"):
        fine = replace(SETUP, scanner=tq.Scanner(gradient_raster_us=1))
        play(tq.SPGR((80, 90), 20, 2), turned.rotated(np.arange(540).reshape(2, -1) / 7), fine)


@pytest.mark.parametrize(
    "command",
    [
        "pattern",
        pytest.param("design --effort 0.05", marks=LONG),
        pytest.param("design --effort 0.05 --vary sequence", marks=LONG),
    ],
)
def test_the_commands_make_the_spiral_for_the_files_voxels_and_timing(teusqa, command):
    scan = "--sequence spgr --set flip_deg=30,80 --tr-ms 8 --te-ms 3 --matrix 16x16"
    result = teusqa.json(
        command, scan, "--pattern spiral --interleaves 4 --pulseq --fov-mm 32x32x5 --scanner ge --out plan"
    )
    assert any("each interleaf lasts" in text for text in result["warnings"])
    model = tq.io.read_protocol("plan/protocol.toml")
    trajectory = tq.io.read_trajectory("plan/trajectory.npy", (16, 16), model.contrasts)
    table, scanner = tq.patterns.schedule(model, trajectory), tq.Scanner.preset("ge")
    played = kspace_of(load(Path("plan/scan.seq"), scanner))[0][-len(table["k1"]) :, :, :2] * 0.032
    np.testing.assert_allclose(
        played, trajectory.positions[table["contrast"], table["k1"]], atol=tolerance(scanner)
    )
