"""Nerve stimulation, forbidden bands, and the hardware file that describes both."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypulseq.utils.safe_pns_prediction import safe_example_hw

import teusqa_jax as tq
from teusqa_jax.pulseq.events import Block, Trapezoid
from teusqa_jax.pulseq.hardware_file import hardware_of
from teusqa_jax.pulseq.playback import play
from teusqa_jax.pulseq.spectrum import tones_in

from . import rules
from .files import asc_text, corners_of, load, write

HEAD = tq.ScanSetup((256, 224, 176), 256)
# At so large an angle, two dummy shots are enough.
QUICK = tq.SPGR(90, 14, (3, 6.4))
FILE = (
    "pattern --sequence spgr --set flip_deg=80,90 --matrix 8x8 --acceleration 1 --readout 8 --fov-mm 16x16x16"
)


def on(**limits):
    return replace(HEAD, scanner=tq.Scanner(**limits))


@pytest.mark.parametrize("nested", [None, True], ids=["example", "file"])
def test_the_stimulation_is_pypulseqs_for_the_whole_file(tmp_path, nested):
    (asc := tmp_path / "own.asc").write_text(asc_text(nested=True))
    scanner = tq.Scanner(hardware_file=asc if nested else None)
    mask, setup = np.ones((2, 6, 6), bool), tq.ScanSetup((256, 6, 6), 256, None, scanner)
    playback = write(tmp_path / "scan.seq", QUICK, mask, setup)
    whole = load(tmp_path / "scan.seq").calculate_pns(
        str(asc) if nested else safe_example_hw(), do_plots=False
    )
    # What is left after five time constants is e⁻⁵ of a part.
    assert playback.nerve_stimulation == pytest.approx(whole[1].max(), rel=np.exp(-5))
    assert ("own.asc" if nested else "example hardware") in playback.to_dict()["nerve_model"]
    assert f"{whole[1].max():.0%}, by the SAFE model" in str(playback)


def test_the_stimulation_on_ge_is_that_of_its_interpreter(tmp_path):
    model, found = tq.FSE(etl=3, tr_ms=400), []
    for coil, constants in [("hrmw", rules.COILS[2:]), (None, rules.COILS)]:
        setup = replace(HEAD, scanner=tq.Scanner.preset("ge", gradient_coil=coil))
        playback = write(
            tmp_path / f"{coil}.seq", model, np.ones((3, 2, 2), bool), replace(setup, fov_mm=(256, 2, 2))
        )
        found.append(rules.stimulation(rules.File((tmp_path / f"{coil}.seq").read_text()), constants))
        assert playback.nerve_stimulation == pytest.approx(found[-1], rel=1e-3)
        assert f"coil {coil or 'xrmw'}" in playback.nerve_model
    assert found[0] < found[1]


@pytest.mark.parametrize("name", ["ipfse", "fse", "spgr", "look-locker", "mp2rage", "qalas", "mrf"])
@pytest.mark.release
def test_the_defaults_stay_in_the_normal_mode_at_1_mm(name):
    playback, _ = play(model := tq.preset(name), corners_of(model, (224, 176)), HEAD)
    assert 0.5 < playback.nerve_stimulation < 0.8 and "example hardware" in playback.nerve_model


def test_too_much_stimulation_names_a_slew_rate_that_will_do():
    mask = corners_of(QUICK, (224, 176))
    strong, _ = play(QUICK, mask, on(max_gradient_mt_m=40, max_slew_t_m_s=180))
    assert strong.nerve_stimulation > 1 and "Scanners allow 80%" in strong.warnings[0]
    slew = float(re.search(r"to about (\d+)", strong.warnings[0])[1])
    assert not play(QUICK, mask, on(max_gradient_mt_m=40, max_slew_t_m_s=slew))[0].warnings


def test_the_tones_of_a_triangular_wave_are_its_fourier_series():
    # 10 mT/m at 625 Hz. Its odd harmonics n have 8/(πn)² of that.
    period = [Block(800, (None, Trapezoid(sign * 425_760, 400, 0), None)) for sign in (1, -1)]
    first, second, third = tones_in(period * 200, np.array([200]), [(540, 640), (1200, 1300), (1800, 1900)])
    assert (first.frequency_hz, third.frequency_hz, first.share) == (625, 1875, 1)
    # Samples 50 µs apart fold the harmonics 32 ± n onto n.
    assert first.amplitude_mt_m == pytest.approx(80 / np.pi**2, rel=5e-3)
    assert third.share == pytest.approx(1 / 9, rel=0.04) and second.share < 0.01


def test_an_echo_spacing_in_a_forbidden_band_is_warned_of_until_it_is_changed():
    def played(spacing_ms):
        model = tq.SPGR(90, 60, 3 + spacing_ms * np.arange(24))
        setup = tq.ScanSetup((256, 8, 8), 96, 1000, tq.Scanner(forbidden_hz=[(480, 520)]))
        return play(model, np.ones((24, 2, 2), bool), setup)[0]

    inside, outside = played(2.0), played(2.3)
    assert inside.forbidden_tones[0].frequency_hz == pytest.approx(500, abs=2.5)
    assert "forbidden band from 480 to 520 Hz" in inside.warnings[0] and "spacing" in inside.warnings[0]
    assert not outside.warnings and "tone in 480–520 Hz" in str(outside)


def test_the_options_add_bands_to_those_of_the_files(teusqa):
    Path("site").mkdir()
    Path("site/own.asc").write_text(asc_text())
    Path("site/scanner.toml").write_text('hardware_file = "own.asc"\nforbidden_hz = [[2000, 2100]]')
    result = teusqa.json(
        FILE, "--pulseq --scanner site/scanner.toml --forbidden-hz 100:900,2400-2500 --out plan"
    )
    bands = [tone["band_hz"] for tone in result["pulseq"]["forbidden_tones"]]
    assert bands == [[2000, 2100], [100, 900], [2400, 2500], [2850, 2950]]
    assert "own.asc" in result["pulseq"]["nerve_model"]
    assert ["from 100 to 900 Hz" in text for text in result["warnings"]] == [True]
    for options, message in [
        ("--pulseq --forbidden-hz 590", "such as 540:640"),
        ("--pulseq --forbidden-hz 0.5:0.6", "Check its unit"),
        ("--pulseq --hardware-file none.asc", "Cannot open"),
        ("--pulseq --hardware-file site/scanner.toml", "has no flGSWDTauX"),
    ]:
        assert message in teusqa.refusal(FILE, options, "--out new")
    assert "Add --pulseq" in teusqa.refusal("pattern --forbidden-hz 540:640")
    assert not Path("new").exists()


def test_a_hardware_file_reads_the_same_however_it_is_saved(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "own.asc").write_bytes(text.encode(encoding))
        return hardware_of(tq.Scanner(hardware_file=tmp_path / "own.asc"))

    clean, nested = read(asc_text()), asc_text(nested=True)
    assert read(nested) == read(nested.replace("\n", " \r\n").replace(" = ", "\t=\t"), "utf-8-sig") == clean
    assert read(asc_text().partition("\n")[2].partition("\n")[2], "utf-16") == clean

    # Newer systems keep the nerves' values in a second file.
    main = re.sub("^GradPatSup.*\n", "", nested, flags=re.MULTILINE) + "$INCLUDE own_GSWD_SAFETY.asc\n"
    with pytest.raises(tq.InputError, match=r"Put own_GSWD_SAFETY\.asc"):
        read(main)
    (tmp_path / "own_gswd_safety.asc").write_text("\n".join(re.findall("GradPatSup.*", nested)))
    assert read(main) == clean

    assert "1/π" in read(nested.replace("flGScale", "flOther")).notes[0]
    for old, new, message in [
        ("= 0.6", "= 0,6", "is '0,6'"),
        ("= 0.5\n", "= 0.4\n", "sum to 1"),
        ("Bandwidth[0]", "Other[0]", "resonance at 2900 Hz"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            read(nested.replace(old, new))
