"""Pulseq files as models: our own exports against their presets, and others against their events."""

import re
import warnings

import numpy as np
import pypulseq as pp
import pytest

import teusqa_jax as tq
from tests.pulseq import files
from tests.pulseq.files import SETUP, SLICE, anonymous, write
from tests.pulseq.test_foreign import ADC, FOV_M, READ, SIZE, SPOILER, gradient_echo, lobe, played, pulse
from teusqa_jax.events import Pulse, Readout, Spoiler, Wait
from teusqa_jax.models.per_pulse import has_blocks
from teusqa_jax.models.registry import model_from, settings_of

from .test_signals import model_of, signal

# A train has to be this long to determine T2.
MODELS = files.MODELS | {"mrf": tq.MRF(np.linspace(5, 70, 60), np.linspace(9, 14.9, 60), rest_ms=4000)}
SLOW = [pytest.mark.release, pytest.mark.unoptimised]
VALUES = {"T1": 900.0, "T2": 70.0, "T2star": 40.0, "B0": 12.0}
LINES, REWOUND = range(-SIZE // 2, SIZE // 2), -(READ.area * FOV_M + 1) / 2


def exported(path, model, mask, setup, by_block=True):
    """Read without the protocol that the file stores."""
    with warnings.catch_warnings(action="ignore"):
        playback = write(path, model, mask, setup)
    path.write_text(re.sub(r"^teusqa_.*\n", "", path.read_text(), flags=re.MULTILINE))
    return playback.model, tq.io.read_pulseq(
        path, blocks="centre" if by_block and has_blocks(model) else None
    )


def signal_of(model, **values):
    return np.asarray(signal(model, *((VALUES | values)[name] for name in model.names[2:])))


def assert_same_shape(found, wanted, share):
    """Up to a factor, which is part of M0."""
    assert found * np.vdot(found, wanted) / np.vdot(found, found) == pytest.approx(
        wanted, abs=share * np.abs(wanted).max()
    )


@pytest.mark.parametrize(
    ("name", "plane"),
    [(name, (6, 4)) for name in ("ipfse", "spgr", "qalas")]
    + [pytest.param(name, (6, 4), marks=SLOW) for name in ("interleaved", "fse", "mp2rage", "mrf")]
    + [pytest.param(name, (8, 1), marks=SLOW) for name in ("look-locker", "ipfse", "mrf")],
)
def test_an_export_has_the_signal_sampling_and_time_of_its_preset(tmp_path, name, plane):
    mask = np.ones((MODELS[name].contrasts, *plane), bool)
    preset, file = exported(tmp_path / "s.seq", MODELS[name], mask, SETUP if plane[1] > 1 else SLICE)
    assert file.model.names == preset.names and np.array_equal(file.mask, mask) and file.shape == (8, *plane)
    assert file.scan_time_s == pytest.approx(float(tq.scan_time(preset, mask)), rel=1e-6)
    assert_same_shape(signal_of(file.model), signal_of(preset), 2e-3)
    assert model_from(settings_of(file.model)) == file.model


@pytest.mark.release
@pytest.mark.parametrize("name", ["ipfse", "qalas", "mrf"])
def test_the_effects_of_a_preset_are_those_of_its_export(tmp_path, name):
    setup, model = tq.ScanSetup((16, 12, 8), 8), MODELS[name]
    preset, file = exported(tmp_path / "s.seq", model, np.ones((model.contrasts, 6, 4), bool), setup)
    effects = {"physics": ["pulses", "spoiling", "mt"], "D": 3.0}
    wanted = signal_of(file.model.with_physics(**effects))
    assert_same_shape(signal_of(preset.with_physics(**effects, voxel_mm=2)), wanted, 5e-3)
    assert np.abs(wanted - signal_of(file.model)).max() > 0.05 * np.abs(wanted).max()


@pytest.mark.release
@pytest.mark.parametrize(
    "name",
    [
        "spgr",
        "mp2rage",
        *(
            pytest.param(one, marks=pytest.mark.long)
            for one in ("ipfse", "fse", "look-locker", "qalas", "mrf")
        ),
    ],
)
def test_an_export_has_its_presets_eta_within_a_percent(tmp_path, name):
    plane, model = (32, 24), tq.preset(name)
    mask = tq.Pattern("halton", 4).mask(plane, model.contrasts)
    preset, file = exported(tmp_path / "s.seq", model, mask, tq.ScanSetup((192, 192, 160), 32), False)
    subject = tq.phantoms.head(plane), tq.phantoms.coils(plane, 4)
    # An SNR is a mean over the contrasts, and the file has one for each pulse of a block.
    noise = {"sigma": tq.Scan(preset, *subject, mask, snr=300).sigma} if has_blocks(model) else {"snr": 300}
    wanted, found = (
        tq.evaluate(tq.Scan(one, *subject, own, **noise), "full", tolerance=0.003).eta
        for one, own in ((preset, mask), (file.model, file.mask))
    )
    assert found == pytest.approx(wanted, rel=0.01)


def test_without_labels_each_pulse_of_a_block_is_a_contrast(tmp_path):
    model = MODELS["look-locker"]
    write(tmp_path / "s.seq", model, np.ones((3, 4, 2), bool))
    anonymous(tmp_path / "s.seq")
    file = tq.io.read_pulseq(tmp_path / "s.seq")
    each = tq.LookLocker(
        (np.array([40, 300, 900])[:, None] + 7 * np.arange(-2, 2)).ravel(), 8, 4000, 7, lines=1
    )
    assert_same_shape(signal_of(file.model), signal_of(each), 1e-4)


def balanced(line, phase):
    rf, adc = pulse(40, "excitation", phase), pp.make_adc(SIZE, dwell=1e-4, delay=1e-4, phase_offset=phase)
    return [
        [rf],
        [lobe("x", REWOUND), lobe("y", line)],
        [READ, adc],
        [lobe("x", -READ.area * FOV_M - REWOUND), lobe("y", -line)],
    ]


def beats(images=3):
    blocks = [[pp.make_trigger("physio1", duration=1e-3)], [pulse(180, "inversion")], [SPOILER]]
    for image in range(images):
        blocks += [[pp.make_trigger("physio1", duration=1e-3)]] * (image > 0)
        blocks += [[pp.make_delay(0.1), pp.make_label("SET", "SET", image)]]
        blocks += [[pulse(20, "excitation", np.pi)], [pp.make_delay(1e-3)]]
        blocks += [block for line in LINES for block in balanced(line, np.pi * (line % 2))]
    return blocks


def test_balanced_images_after_an_inversion_wait_for_the_heartbeat(tmp_path):
    played(tmp_path / "s.seq", beats())
    with pytest.warns(tq.ResultWarning, match="--heartbeat-ms"):
        tq.io.read_pulseq(tmp_path / "s.seq")
    with warnings.catch_warnings(action="ignore"):
        file = tq.io.read_pulseq(tmp_path / "s.seq", heartbeat_ms=800, blocks="centre")
    # An image's first pulse comes 103.5 ms after the first beat, and 101.5 ms after the others.
    shot = [Pulse(kind="inversion"), Spoiler(), Wait(102)]
    for rest_ms in (800 - 2 - 34, 800 - 34, 1e6):
        shot += [Pulse(20, 180), Wait(2)]
        for line in LINES:
            shot += [Pulse(40, 180 * (line % 2)), *[Readout()] * (line == 0), Wait(4)]
        shot.append(Wait(rest_ms))
    assert file.model.names[2:] == ("T1",) and file.mask.shape == (3, SIZE, 1)
    assert_same_shape(signal_of(file.model), signal_of(model_of(shot, "T1")), 1e-4)


def test_raw_data_give_each_line_its_signal_and_one_image_to_the_coil_maps(tmp_path):
    played(tmp_path / "s.seq", beats())
    path = files.write_unlabelled(tmp_path / "raw.h5", np.ones((3 * SIZE, 2, SIZE)))
    raw = tq.io.read_raw(path, seq=tmp_path / "s.seq", heartbeat_ms=800)
    assert raw.contrasts == 3 * SIZE and raw.weights(0)[-1].any(0).all()


def diffusion_weighted(line, area):
    pair, delay = (
        pp.make_trapezoid("z", area=area, duration=0.02, max_grad=1e7, max_slew=1e11),
        [pp.make_delay(2e-3)],
    )
    start = [[pulse(90, "excitation")], [lobe("x", -REWOUND), lobe("y", -line)], [pair]]
    return [
        *start,
        [pulse(180, "refocusing", np.pi / 2)],
        [pair],
        [pp.make_delay(5e-4)],
        [READ, ADC],
        [SPOILER],
        delay,
        [pp.make_delay(9)],
    ]


def test_shots_that_differ_in_diffusion_weighting_determine_it(tmp_path):
    played(
        tmp_path / "s.seq",
        [block for area in (1e3, 4e4) for line in LINES for block in diffusion_weighted(line, area)],
    )
    file = tq.io.read_pulseq(tmp_path / "s.seq")
    assert file.model.names[2:] == ("D",) and file.model.contrasts == 2
    weak, strong = np.abs(signal_of(file.model, D=1.0))
    assert np.log(weak / strong) == pytest.approx(
        (2 * np.pi) ** 2 * (0.04**2 - 0.001**2) * (21 - 20 / 3), rel=0.01
    )


STIMULATED = [
    *(
        [pulse(90, "preparation")],
        [lobe("y", 40)],
        [pulse(90, "preparation")],
        [SPOILER],
        [pp.make_delay(0.05)],
    ),
    *([pulse(90, "preparation")], [lobe("y", 40)], [pulse(90, "preparation")], [SPOILER]),
]
LOCK = [[pulse(90, "preparation")], [pp.make_block_pulse(100, duration=0.04, use="preparation")], [SPOILER]]
WOBBLE = pp.make_extended_trapezoid("z", [0, 1e5, 5e4, 0], times=[0, 1e-4, 8e-4, 1e-3])


@pytest.mark.parametrize(
    ("line_of", "cause"),
    [
        (lambda line: [*STIMULATED, *gradient_echo(line), [pp.make_delay(1)]], "stimulated echo"),
        (lambda line: [*LOCK, *gradient_echo(line), [pp.make_delay(1)]], "T1ρ"),
        (lambda line: [[pulse(30, "saturation"), WOBBLE], *gradient_echo(line)], "gradient during a pulse"),
        (lambda line: [*balanced(line, 0), [lobe("x", 2)]], "neither balanced nor spoiled"),
    ],
)
def test_what_the_simulator_leaves_out_is_refused_as_that(tmp_path, line_of, cause):
    played(tmp_path / "s.seq", [block for line in LINES for block in line_of(line)])
    with pytest.raises(tq.InputError, match=cause):
        tq.io.read_pulseq(tmp_path / "s.seq")


@pytest.mark.release
@pytest.mark.unoptimised
def test_every_command_takes_a_file(teusqa):
    played("s.seq", beats())
    own = "--seq s.seq --heartbeat-ms 800"
    scan = f"{own} --channels 1 --sigma 1e-4"
    scored = teusqa.json("evaluate", scan)
    assert scored["sequence_file"]["determines"] == ["T1"] and scored["scan_time_s"] == pytest.approx(
        1.73, abs=0.01
    )
    assert teusqa.json("montecarlo", scan, "--runs 40")["measured"]["eta"]["T1"] == pytest.approx(
        scored["eta"]["T1"], rel=0.2
    )
    rows = teusqa.json("compare", scan, "--sequence spgr --acceleration 1")["results"]
    assert [row["sequence"] for row in rows] == ["spgr", "s.seq"] and rows[1]["scan_time_s"] == scored[
        "scan_time_s"
    ]
    teusqa.json("simulate", scan, "--out s")
    truth = tq.io.load_result("s")["maps"]
    for index, given in enumerate(("", own)):
        teusqa.json("reconstruct s/raw.h5", given, f"--out m{index}")
        errors = tq.io.load_result(f"m{index}")["maps"]["T1"] / truth["true_T1"] - 1
        assert np.abs(errors[truth["roi"] > 0]).max() < 0.01
    assert "does not belong" in teusqa.refusal("reconstruct s/raw.h5 --seq s.seq --heartbeat-ms 900")
    for option in ("--acceleration 2", "--sequence mrf", "--time-bandwidth 2", "--matrix 9x9"):
        assert option.split()[0].strip("-").replace("-", "_") in teusqa.refusal("evaluate", own, option)
