"""From the command line to a sequence file, and back."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import settings_of

from . import mrzero
from .files import load

FILE = "--pulseq --readout 8 --fov-mm 64x48x48"
NEEDS_MRZERO = pytest.mark.skipif(
    not importlib.util.find_spec("MRzeroCore"), reason="needs MRzeroCore: see docs/development.md"
)


def test_pattern_writes_the_file_its_figure_and_the_protocol_as_played(teusqa):
    scan = "pattern --sequence fse --etl 4 --esp-ms 9.999 --matrix 8x8 --acceleration 2"
    result = teusqa.json(scan, FILE, "--pulseq-version 1.5 --out plan")
    assert "esp_ms = 9.98" in result["warnings"][0]
    assert float(tq.io.read_protocol("plan/protocol.toml").esp_ms) == 9.98
    assert "minor 5" in Path("plan/scan.seq").read_text() and Path("plan/shot.png").exists()
    assert result["pulseq"]["duration_s"] == pytest.approx(load(Path("plan/scan.seq")).duration()[0])
    assert "yet been played on a scanner" in teusqa.run(scan, FILE, "--out again")[1]
    for options, message in [
        (f"{FILE} --out plan", "exists already"),
        (FILE, "--out"),
        ("--pulseq --out new", "--readout 128"),
        ("--readout 8 --out new", "Add --pulseq"),
        (f"{FILE} --bandwidth-hz 100 --out new", "nearest that it can"),
    ]:
        assert message in teusqa.refusal(scan, options)
    assert not Path("new").exists()


def test_a_design_keeps_to_what_the_scanner_can_play(teusqa):
    scan = "--sequence fse --etl 4 --esp-ms 20 --tr-ms 1000 --matrix 8x8 --acceleration 1 --map T2=5"
    search = "--vary sequence --bounds esp_ms=1:30 --effort 0.1 --bandwidth-hz 500"
    result = teusqa.json("design", scan, search, FILE, "--out plan")
    played = tq.io.read_protocol("plan/protocol.toml")
    assert result["protocol"] == result["pulseq"]["protocol"] == settings_of(played)
    # So short a T2 asks for echoes as close as can be.
    shorter = tq.FSE(4, float(played.esp_ms) - 0.06, 1000)
    with pytest.raises(tq.InputError, match="nearest that it can"):
        tq.io.write_pulseq("other.seq", shorter, np.ones((4, 8, 8), bool), tq.ScanSetup((64, 48, 48), 8, 500))


@pytest.mark.release
@NEEDS_MRZERO
def test_an_independent_simulator_closes_the_loop_for_a_spiral(tmp_path):
    errors = mrzero.spiral_errors(tmp_path)
    # The ideal samples leave out the decay along 2 ms, for T2 from 50 ms up.
    assert errors["ideal samples"] < 0.01 and errors["the truth"] < 0.04


@pytest.mark.release
@NEEDS_MRZERO
@pytest.mark.parametrize("name", mrzero.SCANS)
def test_an_independent_simulator_closes_the_loop(tmp_path, name):
    errors = mrzero.worst_errors(name, tmp_path)
    assert len(errors) == 1 + (name == "IP-FSE") and max(errors.values()) < 0.02


@pytest.mark.release
@pytest.mark.long
@NEEDS_MRZERO
def test_an_independent_simulator_closes_the_loop_for_a_designed_qalas(tmp_path):
    errors = mrzero.designed_errors(tmp_path)
    assert np.ptp(tq.io.read_protocol(tmp_path / "protocol.toml").flip_deg, axis=1).max() > 1
    assert max(errors["pulses"].values()) < 0.02 < max(errors["centre"].values())
