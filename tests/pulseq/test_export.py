"""Exported files, as PyPulseq and a spin-by-spin simulation see them."""

import re
import sys
from dataclasses import replace

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import settings_of

from . import bloch
from .files import MODELS, SETUP, SLICE, kspace_of, load, some_mask, write

GAMMA = 42.576e6
OTHER_SCANNER = tq.Scanner(33, 120, 20, 72, 54, 40, gradient_raster_us=4, rf_raster_us=2, adc_raster_us=2)


def require_within_limits(sequence, scanner):
    assert sequence.check_timing() == (True, [])
    for times, values in sequence.waveforms():
        # Files hold six digits.
        assert np.abs(values).max(initial=0) <= (1 + 1e-5) * GAMMA * scanner.max_gradient_mt_m / 1000
        assert (
            np.abs(np.diff(values) / np.diff(times)).max(initial=0)
            <= (1 + 1e-5) * GAMMA * scanner.max_slew_t_m_s
        )
    assert (
        max(rf[0] for rf in sequence.rf_library.data.values()) <= (1 + 1e-5) * GAMMA * scanner.max_b1_ut / 1e6
    )


@pytest.mark.parametrize(("plane", "setup"), [((6, 5), SETUP), ((12, 1), SLICE)], ids=["3D", "2D"])
@pytest.mark.parametrize("name", MODELS)
def test_pypulseq_finds_the_schedule_within_the_limits(tmp_path, name, plane, setup):
    model, path = MODELS[name], tmp_path / "scan.seq"
    mask = some_mask(model, plane).astype(int)
    if name != "interleaved":
        mask[0, plane[0] // 2, plane[1] // 2] = 2
    # Only version 1.5 can tell PyPulseq that a pulse of 80° refocuses, or what an adiabatic one does.
    playback = write(
        path, model, mask, setup, version="1.5" if name in ("ipfse", "qalas") or plane[1] == 1 else "1.4.1"
    )
    sequence, table = load(path), tq.patterns.schedule(model, mask)
    require_within_limits(sequence, setup.scanner)
    assert sequence.duration()[0] == pytest.approx(playback.duration_s)

    labels, (k, times) = sequence.evaluate_labels(evolution="adc"), kspace_of(sequence)
    is_imaging = (labels["NOISE"] == 0) & (labels["REF"] == 0)
    assert labels["NOISE"][0] == 1 and labels["REF"].sum() == playback.reference_lines == mask[0].size
    expected = np.stack(
        np.broadcast_arrays(
            (np.arange(16) - 7.5) / 2,
            table["k1"][:, None] - plane[0] // 2,
            table["k2"][:, None] - plane[1] // 2,
        ),
        -1,
    )
    np.testing.assert_allclose(k[is_imaging] * setup.fov_mm / 1000, expected, atol=2e-3)
    assert [labels[label][is_imaging].tolist() for label in ("LIN", "PAR")] == [
        table["k1"].tolist(),
        table["k2"].tolist(),
    ]
    echoes = len(model.shots()[0].contrasts)
    assert np.array_equal((labels["SET"] * echoes + labels["ECO"])[is_imaging], table["contrast"])
    assert labels["AVG"].sum() == (mask == 2).sum()

    # Each contrast is read at the same time in its shot, and its shots are a TR apart.
    echo_ms, first = 1000 * times[is_imaging].mean(1), table["echo"] == table["echo"][0]
    if name != "interleaved" and np.count_nonzero(first & (table["contrast"] == 0)) > 1:
        np.testing.assert_allclose(
            np.diff(echo_ms[first & (table["contrast"] == 0)]), table["tr_ms"][0], atol=1e-3
        )


def centre_signals(tmp_path, model, setup, t1_ms, t2_ms, b1):
    """Of a voxel's spins, in each contrast's central line; and the model as it is played."""
    plane = (2, 1) if setup is SLICE else (2, 2)
    mask = np.zeros((model.contrasts, *plane), bool)
    mask[:, 1, -1] = True
    played = write(tmp_path / "scan.seq", model, mask, setup).model
    sequence = load(tmp_path / "scan.seq")
    # At each height a Fibonacci lattice, on which every gradient of a few whole cycles averages out.
    count, step = (610, 377) if model.has_refocusing or setup is SETUP else (89, 55)
    index, z = (
        grid.ravel()
        for grid in np.meshgrid(np.arange(count), np.linspace(-0.01, 0.01, 81) if setup is SLICE else 0.0)
    )
    x, y = index / count * 0.008, index * step % count / count * 0.024
    found = bloch.signals_of(sequence, x, y, z, t1_ms, t2_ms, b1)[-model.contrasts :]
    # A slice's signal is that of its thickness, which 20 of the heights span.
    scale = 81 / 20 if setup is SLICE else 1
    return scale * found[np.argsort(tq.patterns.schedule(model, mask)["contrast"])], played


@pytest.mark.parametrize("setup", [SETUP, SLICE], ids=["3D", "2D"])
@pytest.mark.parametrize("name", MODELS)
def test_spins_give_the_signal_of_the_model_from_the_first_line_on(tmp_path, name, setup):
    # FSE leaves saturation to M0, which holds only if it is the same across the slice, or if there is none.
    t1_ms, t2_ms, b1 = 120.0 if (name, setup) == ("fse", SLICE) else 1200.0, 70.0, 0.9
    found, played = centre_signals(tmp_path, MODELS[name], setup, t1_ms, t2_ms, b1)
    tissue = {"T1": t1_ms, "T2": t2_ms, "T2star": t2_ms, "B0": 0.0}
    played = tq.preset(**settings_of(played) | {"b1": b1} | ({"t1_ms": t1_ms} if name == "fse" else {}))
    expected = np.asarray(played.signal(*(tissue[p.name] for p in played.parameters)))
    m0 = np.vdot(expected, found) / np.vdot(expected, expected)
    # The models' stated accuracy.
    assert np.abs(found / m0 - expected).max() < 0.005 * np.abs(expected).max()
    # M0 holds no more than the saturation of FSE and the decay until a gradient echo.
    assert (0.45 if name == "fse" else 0.92) < abs(m0) < 1.01


def inversion_of(tmp_path, scanner, version="1.4.1"):
    """The report, and the pulse as PyPulseq reads it."""
    model, setup = tq.LookLocker((60, 300), 8, 4000, 7, lines=2), tq.ScanSetup((64, 48, 40), 8, None, scanner)
    playback = write(tmp_path / "scan.seq", model, np.ones((2, 8, 8), bool), setup, version=version)
    sequence = load(tmp_path / "scan.seq", scanner)
    return playback, next(rf for index in sequence.block_events if (rf := sequence.get_block(index).rf))


@pytest.mark.parametrize(("vendor", "version", "dwell_us"), [("siemens", "1.4.1", 10), ("ge", "1.5", 8)])
def test_the_inversion_covers_fat_at_3_t_and_its_stated_band(tmp_path, vendor, version, dwell_us):
    playback, pulse = inversion_of(tmp_path, tq.Scanner.preset(vendor), version)
    np.testing.assert_allclose(1e6 * np.diff(pulse.t), dwell_us)
    for b1, mz in [(0.7, -0.95), (0.8, -0.98), (1.0, -0.99), (1.4, -0.98)]:
        assert bloch.rotation_by(pulse, np.linspace(-440, 440, 23), b1)[:, 2, 2].max() < mz
    edges_hz = playback.inversion_bandwidth_hz / 2 * np.array([-1, 1])
    np.testing.assert_allclose(bloch.rotation_by(pulse, edges_hz)[:, 2, 2], -0.9, atol=0.01)
    assert f"±{edges_hz[1]:.0f} Hz" in str(playback)


@pytest.mark.parametrize("weak", [{"max_b1_ut": 10}, {"field_t": 7}])
def test_an_inversion_that_misses_fat_says_what_it_needs(tmp_path, weak):
    with pytest.warns(tq.ResultWarning, match="fat lies") as caught:
        _, pulse = inversion_of(tmp_path, tq.Scanner(**weak))
    fat_hz = np.array([-3.4 * 42.576 * weak.get("field_t", 3)])
    assert bloch.rotation_by(pulse, fat_hz)[0, 2, 2] > -0.9
    needed = float(re.search(r"max_b1_ut of (\d+)", str(caught[0].message))[1])
    (tmp_path / "scan.seq").unlink()
    assert (
        bloch.rotation_by(inversion_of(tmp_path, tq.Scanner(**weak | {"max_b1_ut": needed}))[1], fat_hz)[
            0, 2, 2
        ]
        < -0.9
    )
    spgr = write(
        tmp_path / "spgr.seq",
        MODELS["spgr"],
        np.ones((6, 2, 2), bool),
        replace(SETUP, scanner=tq.Scanner(**weak)),
    )
    assert spgr.inversion_bandwidth_hz is None


def test_the_rms_of_b1_is_that_of_the_file(tmp_path):
    playback = write(tmp_path / "scan.seq", tq.FSE(etl=4, tr_ms=500), np.ones((4, 8, 8), bool))
    sequence = load(tmp_path / "scan.seq")
    # One shot: the excitation, its prephaser, and four echoes.
    pulses = [block.rf for index in sequence.block_events if (block := sequence.get_block(index)).rf][:5]
    energy = sum(np.sum(np.abs(rf.signal / GAMMA * 1e6) ** 2) * 1e-6 for rf in pulses)
    assert playback.b1_rms_ut == pytest.approx(np.sqrt(energy / 0.5), rel=1e-4)
    assert playback.reference_lines == 0
    noise_s = playback.duration_s - playback.scan_time_s - 0.5 * playback.dummy_shots
    assert 0 < noise_s < 2


TOO_QUICK = [
    (tq.IPFSE((5, 300), 320, etl=3, esp_ms=2), ["esp_ms", "ti_ms", "tr_ms"]),
    (tq.FSE(etl=4, esp_ms=8, tr_ms=32), ["tr_ms"]),
    (tq.SPGR((20, 40), 3, (0.5, 1.2, 1.9)), ["te_ms", "tr_ms"]),
    (tq.LookLocker((10, 20), 20, 22, 1.5, lines=2, centre=1), ["ti_ms", "tr_ms", "esp_ms"]),
    (tq.QALAS((10, 100), 20, 200, 6, lines=2, t2_prep_ms=10, delay_ms=22), ["t2_prep_ms", "delay_ms"]),
    (tq.MRF((20, 30, 40), (2, 2000, 2), rest_ms=0), ["tr_ms", "rest_ms"]),
]


@pytest.mark.parametrize(("model", "names"), TOO_QUICK, ids=lambda value: type(value).__name__)
@pytest.mark.parametrize("scanner", [tq.Scanner(), OTHER_SCANNER], ids=["default", "other"])
def test_a_refusal_gives_the_nearest_timing_that_can_be_played(tmp_path, model, names, scanner):
    setup, mask = tq.ScanSetup((16, 8, 6), 16, 400, scanner), np.ones((model.contrasts, 2, 2), bool)
    with pytest.raises(tq.InputError, match="nearest") as refusal:
        write(tmp_path / "scan.seq", model, mask, setup)
    assert not list(tmp_path.iterdir())
    advice = {
        name: np.array(text.split(","), float)
        for name, text in re.findall(r"(\w+) = ([\d.,]*\d)", str(refusal.value))
    }
    assert sorted(advice) == sorted(names)

    def changed(**more):
        return tq.preset(
            **settings_of(model)
            | {name: np.squeeze(value).tolist() for name, value in (advice | more).items()}
        )

    write(tmp_path / "scan.seq", changed(), mask, setup)
    require_within_limits(load(tmp_path / "scan.seq", scanner), scanner)
    for name in names:
        with pytest.raises(tq.InputError):
            write(tmp_path / "shorter.seq", changed(**{name: advice[name] - 0.06}), mask, setup)


def test_timings_are_rounded_to_the_raster_and_returned(tmp_path):
    model, mask = tq.IPFSE((100.004, 500), 1500.337, etl=2, esp_ms=7.777), np.ones((4, 2, 2), bool)
    with pytest.warns(tq.ResultWarning, match="esp_ms = 7.76 "):
        played = write(tmp_path / "scan.seq", model, mask, version="1.5")
    assert settings_of(played.model) == settings_of(tq.IPFSE((100, 500), 1500.34, etl=2, esp_ms=7.76))
    assert played.scan_time_s == pytest.approx(8 * 1.50034)
    sequence = load(tmp_path / "scan.seq")
    excited, _, refocused, _ = sequence.rf_times()
    np.testing.assert_allclose(1000 * np.diff([excited[-1], *refocused[-2:]]), [3.88, 7.76], atol=1e-3)


def test_a_slice_is_scored_with_the_profile_that_is_played(tmp_path):
    with pytest.warns(tq.ResultWarning, match="time_bandwidth = 2"):
        played = tq.io.write_pulseq(tmp_path / "scan.seq", MODELS["fse"], np.ones((4, 8, 1), bool), SLICE)
    assert played.model.pulses.time_bandwidth == 2


def test_the_bandwidth_is_as_asked_or_the_lowest_that_fits(tmp_path):
    mask, model = np.ones((2, 2, 2), bool), tq.FSE(etl=2, esp_ms=6)

    def played(bandwidth_hz):
        return write(
            tmp_path / "scan.seq", model, mask, tq.ScanSetup((128, 96, 96), 64, bandwidth_hz), overwrite=True
        )

    assert played(781.25).bandwidth_hz == pytest.approx(781.25)
    assert load(tmp_path / "scan.seq").get_block(1).adc.dwell == pytest.approx(1e-5)
    with pytest.raises(tq.InputError, match="nearest that it can has esp_ms"):
        played(played(None).bandwidth_hz / 1.04)
    with pytest.raises(tq.InputError, match="highest bandwidth is 2003 Hz"):
        played(3000)


@pytest.mark.parametrize(
    ("model", "shape", "message"),
    [
        (tq.GRASE(etl=2), (6, 4, 4), "GRASE cannot be exported"),
        (tq.Subset(tq.FSE(etl=4), [0, 1]), (2, 4, 4), "Subset cannot be exported"),
        (tq.FSE(etl=2).with_pulses(time_bandwidth=2), (2, 4, 4), "select no slice"),
        (tq.FSE(etl=2), (2, 1024, 512), "limit for a sequence file"),
        (tq.FSE(etl=2), (3, 4, 4), "mask"),
    ],
)
def test_what_cannot_be_played_says_so(tmp_path, model, shape, message):
    with pytest.raises(tq.InputError, match=message):
        tq.io.write_pulseq(
            tmp_path / "scan.seq", model, np.ones(shape, bool), tq.ScanSetup((500, 900, 900), 8)
        )


def test_limits_come_from_toml_and_other_units_are_refused(tmp_path):
    path = tmp_path / "scanner.toml"
    path.write_text("max_gradient_mt_m = 40  # per axis\ngradient_raster_us = 4\n")
    assert tq.io.read_scanner(path) == tq.Scanner(max_gradient_mt_m=40, gradient_raster_us=4)
    for text, message in [
        ("max_gradient = 40", "max_gradient_mt_m"),
        ("max_gradient_mt_m = 0.04", "Check its unit"),
        ('max_b1_ut = "15"', "must be a number"),
        ("gradient_raster_us = 6.4", "whole numbers"),
    ]:
        path.write_text(text)
        with pytest.raises(tq.InputError, match=message):
            tq.io.read_scanner(path)
    with pytest.raises(tq.InputError, match="Check its unit"):
        tq.ScanSetup((0.256, 0.256, 0.2), 128)


def test_a_missing_extra_names_its_install_command(teusqa, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    monkeypatch.setitem(sys.modules, "twixtools", None)
    assert 'pip install ".[pulseq]"' in teusqa.refusal(
        "pattern --pulseq --readout 8 --fov-mm 64x64x64 --out plan"
    )
    assert 'pip install ".[siemens]"' in teusqa.refusal("reconstruct scan.dat")
    assert not list(tmp_path.iterdir())


def t1_from_spgr(tmp_path, t1_ms, t2_ms):
    """By the closed form for two angles."""
    found, played = centre_signals(tmp_path, tq.SPGR(), SETUP, t1_ms, t2_ms, 1.0)
    flips = np.deg2rad(played.flip_deg)
    decay = np.diff(np.abs(found) / np.sin(flips)) / np.diff(np.abs(found) / np.tan(flips))
    return -float(played.tr_ms) / np.log(decay[0])


@pytest.mark.parametrize(("t1_ms", "t2_ms"), [(830.0, 75.0), (1330.0, 110.0)])
def test_real_spoiling_costs_spgr_no_more_than_stated(tmp_path, t1_ms, t2_ms):
    assert t1_from_spgr(tmp_path, t1_ms, t2_ms) == pytest.approx(t1_ms, rel=0.05)
