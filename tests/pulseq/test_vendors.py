"""Exports for Siemens and GE, against each interpreter's written rules."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import model_from, settings_of
from teusqa_jax.pulseq.reader.played import read_played

from . import rules
from .files import MODELS, SETUP, corners_of, some_mask, write

# mT/m, T/m/s and µT, as the manual states them.
LIMITS = {"siemens": (24, 100, 15), "ge": (30, 75, 15)}
PRESETS = ("ipfse", "fse", "spgr", "look-locker", "mp2rage", "qalas", "mrf")
GE = replace(SETUP, scanner=tq.Scanner.preset("ge"))
RELEASE, LONG = [pytest.mark.release], [pytest.mark.release, pytest.mark.long]


def cases():
    for name in PRESETS:
        yield pytest.param(name, "3D", marks={"ipfse": [], "mrf": LONG}.get(name, RELEASE))
        yield pytest.param(name, "2D", marks=RELEASE if name == "spgr" else LONG)
    for name in PRESETS[2:]:
        for kind in ("radial", "spiral"):
            yield pytest.param(name, kind, marks=RELEASE if name == "spgr" else LONG)


def scan_of(name, kind, scanner):
    """A head at 1 mm. The pulses of a slice leave IP-FSE's spacing room only for larger voxels."""
    model = tq.preset(name)
    if kind == "3D":
        return model, corners_of(model, (224, 176)), tq.ScanSetup((256, 224, 176), 256, None, scanner)
    if kind == "2D":
        size = 64 if name == "ipfse" else 224
        return model, corners_of(model, (size, 1)), tq.ScanSetup((224, 224, 5), size, None, scanner)
    # What the shortest spacings leave for a spiral.
    spiral = {"readout_ms": {"spgr": 6, "mrf": 7, "mp2rage": 2.2}.get(name, 1.0)}
    spiral |= {"max_gradient_mt_m": scanner.max_gradient_mt_m, "max_slew_t_m_s": scanner.max_slew_t_m_s}
    pattern = tq.Pattern(kind, readouts=1 if name == "mrf" else 5, **spiral if kind == "spiral" else {})
    return (
        model,
        pattern.trajectory((2, 224, 224), model, 1.0),
        tq.ScanSetup((224, 224, 4), 224, None, scanner),
    )


@pytest.mark.parametrize("vendor", LIMITS)
@pytest.mark.parametrize(("name", "kind"), list(cases()))
def test_each_preset_keeps_the_vendors_rules_at_its_own_timing(tmp_path, name, kind, vendor):
    model, sampling, setup = scan_of(name, kind, tq.Scanner.preset(vendor))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The file has .* different segments")
        playback = write(
            tmp_path / "scan.seq", model, sampling, setup, version="1.5" if kind == "2D" else "1.4.1"
        )
    text = (tmp_path / "scan.seq").read_text()
    assert not rules.broken(text, vendor, *LIMITS[vendor])
    assert playback.nerve_stimulation < 0.8
    file = rules.File(text)
    segments = file.segments()
    assert playback.segments == len({one[0].labels["TRID"] for one in segments})
    assert bool(playback.warnings) == (playback.segments > 100)
    assert kind == "spiral" or playback.segments < 10
    # Blocks last multiples of 4 µs, so 1 µs of each gap is not made up for.
    on_scanner_us = sum(block.duration for block in file.blocks) + (rules.SEGMENT_GAP - 1) * len(segments)
    assert on_scanner_us == round(1e6 * playback.duration_s)


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    """With a reference scan, dummy shots, and trains that leave some of their echoes unsampled."""
    folder, model = tmp_path_factory.mktemp("vendors"), MODELS["ipfse"]
    mask = some_mask(model, (6, 5))
    mask[1], mask[5, :3] = True, False
    for vendor in LIMITS:
        write(folder / f"{vendor}.seq", model, mask, replace(SETUP, scanner=tq.Scanner.preset(vendor)))
    return {vendor: (folder / f"{vendor}.seq").read_text() for vendor in LIMITS}


def in_table(table, column, change):
    """Changes this column in every row of a table."""

    def changed(text):
        def row(words):
            return " ".join(
                f"{change(float(word)):g}" if i == column else word for i, word in enumerate(words)
            )

        body = re.search(rf"\[{table}\]\n(.*?)\n\n", text, re.DOTALL)[1]
        return text.replace(body, "\n".join(row(line.split()) for line in body.splitlines()))

    return changed


def replacing(pattern, new):
    return lambda text: re.sub(pattern, new, text, flags=re.MULTILINE)


@pytest.mark.parametrize(
    ("vendor", "mutation", "rule"),
    [
        ("siemens", replacing("^Name teusqa", "Name other"), "signature"),
        ("siemens", replacing("^RadiofrequencyRasterTime .*", "RadiofrequencyRasterTime 2e-06"), "rasters"),
        ("siemens", in_table("TRAP", 2, lambda us: us + 4), "gradient raster"),
        ("siemens", in_table("TRAP", 1, lambda hz: 1.5 * hz), "gradient"),
        ("siemens", in_table("TRAP", 2, lambda us: 10), "slew"),
        ("siemens", in_table("TRAP", 3, lambda us: us + 10), "events within their block"),
        ("siemens", in_table("RF", 1, lambda hz: 1.1 * hz), "B1"),
        ("siemens", in_table("RF", 5, lambda us: 90), "RF dead times"),
        ("siemens", in_table("RF", 5, lambda us: us + 0.5), "RF raster"),
        (
            "siemens",
            replacing(r"^num_samples \d+\n1\n0\n0\n\d+", "num_samples 9000\n1\n0\n0\n8997"),
            "RF samples",
        ),
        ("siemens", in_table("ADC", 1, lambda count: count - 2), "ADC samples"),
        ("siemens", in_table("ADC", 2, lambda ns: ns - 50), "ADC raster"),
        ("siemens", in_table("ADC", 3, lambda us: 5), "ADC dead times"),
        ("siemens", replacing(" PAR$", " KZ"), "known labels"),
        ("ge", replacing("^BlockDurationRaster .*", "BlockDurationRaster 1e-05"), "rasters"),
        ("ge", in_table("TRAP", 2, lambda us: us + 2), "gradient raster"),
        ("ge", in_table("RF", 5, lambda us: us + 1), "RF raster"),
        ("ge", in_table("ADC", 2, lambda ns: ns - 1000), "ADC raster"),
        ("ge", replacing(" 1 TRID$", " 1 SEG"), "TRID on the first block"),
        ("ge", replacing(" 1 TRID$", " 0 TRID"), "TRID above 0"),
        # The dummy trains and those that sample, and two trains that sample different echoes.
        ("ge", replacing(" 5 TRID$", " 4 TRID"), "one structure for each TRID"),
        ("ge", replacing(" 6 TRID$", " 5 TRID"), "one structure for each TRID"),
        ("ge", in_table("ADC", 3, lambda us: us + 200), "dead times within the segment"),
        ("ge", in_table("RF", 5, lambda us: us + 2000), "dead times apart"),
        ("ge", in_table("TRAP", 1, lambda hz: 2 * hz), "nerve stimulation"),
    ],
)
def test_the_check_finds_each_broken_rule(texts, vendor, mutation, rule):
    assert rule in rules.broken(mutation(texts[vendor]), vendor, *LIMITS[vendor])


def test_a_file_keeps_only_its_own_vendors_rules(texts):
    for vendor, other in [("siemens", "ge"), ("ge", "siemens")]:
        assert not rules.broken(texts[vendor], vendor, *LIMITS[vendor])
        assert "rasters" in rules.broken(texts[vendor], other, *LIMITS[other])


@pytest.mark.parametrize("name", ["ipfse", "spgr", "qalas", "mrf"])
def test_the_reader_puts_back_the_gaps_of_ge(tmp_path, name):
    """So the pulses and readouts are where the same scanner without gaps has them."""
    model, mask = MODELS[name], corners_of(MODELS[name], (2, 2))
    plain = replace(GE.scanner, vendor=None, segment_gap_us=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "To suit the scanner")
        for path, scanner in [("ge.seq", GE.scanner), ("plain.seq", plain)]:
            playback = write(tmp_path / path, model, mask, replace(GE, bandwidth_hz=500, scanner=scanner))
    ge, other = (read_played(tmp_path / path) for path in ("ge.seq", "plain.seq"))
    # The noise scan and the reference scan are as quick as they can be.
    first = playback.reference_lines
    np.testing.assert_allclose(*(np.diff(one.pulses.time_s[first:]) for one in (ge, other)), atol=1e-9)
    np.testing.assert_allclose(*(one.readouts.first[256:] for one in (ge, other)), atol=0.01)


@pytest.mark.release
def test_the_commands_write_for_a_vendor_and_read_it_back(teusqa):
    scan = "--sequence fse --etl 4 --esp-ms 12 --matrix 8x8 --acceleration 1"
    written = teusqa.json("pattern", scan, "--pulseq --readout 4 --fov-mm 32x192x192 --scanner GE --out plan")
    assert not rules.broken(Path("plan/scan.seq").read_text(), "ge", *LIMITS["ge"])
    file = tq.io.read_pulseq("plan/scan.seq")
    assert file.duration_s == pytest.approx(written["pulseq"]["duration_s"])
    assert file.scan_time_s == pytest.approx(written["scan_time_s"])
    model, volume = tq.io.read_protocol("plan/protocol.toml"), (4, 8, 8)
    tq.io.write_raw(
        "raw.h5",
        tq.Scan(model, tq.phantoms.head(volume), tq.phantoms.coils(volume, 2), np.load("plan/mask.npy")),
    )
    raw = tq.io.read_raw("raw.h5", seq="plan/scan.seq")
    assert settings_of(model_from(raw.protocol)) == settings_of(model)
    assert "siemens, ge, or a TOML" in teusqa.refusal("pattern --pattern spiral --scanner philips")


def test_a_toml_file_names_a_vendor_and_changes_its_limits(tmp_path):
    path = tmp_path / "scanner.toml"
    path.write_text(
        'vendor = "GE"\nmax_gradient_mt_m = 33\ngradient_coil = "XRM"\nforbidden_hz = [[980, 1220]]'
    )
    own = {"max_gradient_mt_m": 33, "gradient_coil": "xrm", "forbidden_hz": ((980.0, 1220.0),)}
    assert tq.io.read_scanner(path) == replace(tq.Scanner.preset("ge"), **own)
    for text, message in [
        ('vendor = "philips"', "siemens, ge"),
        ("vendor = 3", "siemens, ge"),
        ('vendor = "ge"\ngradient_raster_us = 10', "multiple of 4"),
        ('vendor = "ge"\nrf_ringdown_us = 30', "at least 56"),
        ('vendor = "ge"\ngradient_coil = "prisma"', "xrmw"),
        ('vendor = "siemens"\nrf_raster_us = 2', "must be 1"),
        ("segment_gap_us = 117", "describes a GE scanner"),
        ("forbidden_hz = [540, 640]", "two ends"),
        ("forbidden_hz = [[590, 100]]", "not its centre and width"),
        ("forbidden_hz = [[0.54, 0.64]]", "Check its unit"),
        ("hardware_file = 1", "path of an .asc"),
        ("field_t = 3000", "Check its unit"),
    ]:
        path.write_text(text)
        with pytest.raises(tq.InputError, match=message):
            tq.io.read_scanner(path)
    with pytest.raises(tq.InputError, match=r"Scanner\.preset"):
        tq.Scanner(vendor="ge")
