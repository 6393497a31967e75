"""Sequences as other people write them."""

import re
import warnings

import numpy as np
import pypulseq as pp
import pytest

import teusqa_jax as tq
from teusqa_jax.pulseq.reader.played import read_played

from .files import images_in, kspace_of, sampled, write_unlabelled

SIZE, FOV_M = 8, 0.16
IMAGE = np.random.default_rng(0).uniform(1, 2, (SIZE, SIZE, 1))
READ = pp.make_trapezoid("x", flat_area=SIZE / FOV_M, flat_time=8e-4, rise_time=1e-4)
ADC = pp.make_adc(SIZE, dwell=1e-4, delay=1e-4)
SPOILER = pp.make_trapezoid("z", area=400, duration=1e-3)


def pulse(degrees, use, phase=0):
    return pp.make_block_pulse(np.deg2rad(degrees), duration=1e-3, phase_offset=phase, use=use)


def lobe(axis, lines):
    return pp.make_trapezoid(axis, area=lines / FOV_M, duration=1e-3)


def gradient_echo(line, flip=20):
    rewound = -(READ.area * FOV_M + 1) / 2
    return [[pulse(flip, "excitation")], [lobe("x", rewound), lobe("y", line)], [READ, ADC], [SPOILER]]


def played(path, blocks, **options):
    sequence = pp.Sequence()
    for events in blocks:
        sequence.add_block(*events)
    sequence.set_definition("FOV", [FOV_M, FOV_M, 0.005])
    with warnings.catch_warnings(action="ignore"):
        sequence.write(str(path), **options)
    return sequence


def scanned(folder, blocks, simulate=None, **options):
    k, _ = kspace_of(played(folder / "scan.seq", blocks, **options))
    readouts = [sampled(IMAGE[None], line * [1, 1, 0], (160, 160, 5)) for line in k]
    return tq.io.read_raw(
        write_unlabelled(folder / "raw.h5", readouts), seq=folder / "scan.seq", simulate=simulate
    )


def assert_is_the_image(raw):
    found = np.abs(images_in(raw)[0, 0])
    assert raw.shape == IMAGE.shape
    np.testing.assert_allclose(found / found.mean(), IMAGE / IMAGE.mean(), rtol=1e-3)


@pytest.mark.parametrize("lines", [range(-4, 4), range(4, -4, -1)], ids=["rising", "falling"])
def test_lines_in_either_order_fill_the_same_matrix(tmp_path, lines):
    assert_is_the_image(scanned(tmp_path, [block for line in lines for block in gradient_echo(line)]))


def test_an_inversion_for_every_line_is_no_train(tmp_path):
    blocks = [
        block
        for ti in (0.05, 0.4, 2.0)
        for line in range(-4, 4)
        for block in (
            [pulse(180, "inversion")],
            [pp.make_delay(ti - 1e-3)],
            *gradient_echo(line, 12),
            [pp.make_delay(3 - ti - 4e-3)],
        )
    ]
    raw = scanned(tmp_path, blocks)
    model = tq.preset(**raw.protocol)
    assert raw.protocol == {
        "sequence": "inversion-recovery",
        "ti_ms": [50, 400, 2000],
        "tr_ms": 3000,
        "flip_deg": 12,
    }
    assert tq.scan_time(model, raw.line_counts()[:-1]) == pytest.approx(3 * 8 * 3)
    ti, flip, mz = np.array([50, 400, 2000]), np.deg2rad(12), 1
    for _ in range(50):
        read = 1 - (1 + mz) * np.exp(-ti / 1500)
        mz = 1 - (1 - read * np.cos(flip)) * np.exp((ti - 3000) / 1500)
    np.testing.assert_allclose(model.signal(1500.0), read * np.sin(flip), rtol=1e-12)


def spin_echo_train(lines):
    blocks = [[pulse(90, "excitation")], [lobe("x", (READ.area * FOV_M + 1) / 2)]]
    for line in lines:
        blocks += [
            [pulse(180, "refocusing", np.pi / 2)],
            [lobe("y", line)],
            [READ, ADC],
            [lobe("y", -line), lobe("x", 1)],
        ]
    return [*blocks, [SPOILER, pp.make_delay(1)]]


def test_a_turbo_spin_echo_is_one_image_unless_each_echo_spans_kspace(tmp_path):
    bands = [block for shot in range(2) for block in spin_echo_train(np.arange(-4, 4, 2) + shot)]
    raw = scanned(tmp_path, bands)
    assert raw.protocol["sequence"] == "image"
    assert_is_the_image(raw)
    spread = [block for shot in range(4) for block in spin_echo_train(np.arange(2) + 2 * shot - 4)]
    assert scanned(tmp_path, spread).contrasts == 2


def test_a_soft_delay_is_read_in_either_version(tmp_path):
    for options in ({}, {"v141_compat": True}):
        rest = [pp.make_soft_delay("rest", default_duration=0.5)]
        assert_is_the_image(
            scanned(tmp_path, [b for line in range(-4, 4) for b in (rest, *gradient_echo(line))], **options)
        )
        assert read_played(tmp_path / "scan.seq").waits_for_triggers


def test_rotations_turn_the_gradients_and_other_extensions_are_named(tmp_path):
    label, seq = pp.make_label("SEG", "SET", 1), tmp_path / "scan.seq"
    played(
        seq,
        [[*events, label] for line in range(-4, 4) for events in gradient_echo(line)],
        create_signature=False,
    )
    text, plain = seq.read_text(), read_played(seq).readouts
    # A quarter turn about z.
    seq.write_text(
        re.sub(r"extension LABELSET (\d+)\n1 1 SEG", r"extension ROTATIONS \1\n1 0.707107 0 0 0.707107", text)
    )
    turned, quarter = read_played(seq).readouts, np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(
        [turned.first, turned.step], [plain.first @ quarter, plain.step @ quarter], atol=1e-6
    )
    seq.write_text(text.replace("extension LABELSET", "extension RF_SHIMS"))
    with pytest.raises(tq.InputError, match="RF_SHIMS, which is not supported"):
        read_played(seq)


def test_time_stamps_may_run_as_a_scanners_do_and_can_be_overruled(tmp_path):
    blocks = [block for line in range(-4, 4) for block in (*gradient_echo(line), [pp.make_delay(5)])]
    k, times = kspace_of(played(seq := tmp_path / "scan.seq", blocks))
    readouts = [sampled(IMAGE[None], line * [1, 1, 0], (160, 160, 5)).conj() for line in k]

    def read(rate, **options):
        return tq.io.read_raw(
            write_unlabelled(tmp_path / "raw.h5", readouts, "SIEMENS", rate * times[:, 0] / 2.5e-3),
            seq=seq,
            **options,
        )

    assert_is_the_image(read(1.004))
    with pytest.raises(tq.InputError, match=r"time stamps.*--insist"):
        read(1.02)
    assert "is used, although" in read(1.02, insist=True).warnings[0]


def test_a_preparation_that_changes_between_repeats_is_named(tmp_path):
    def t2_preparation(wait_s):
        half = [pp.make_delay(wait_s / 2)]
        return [
            [pulse(90, "preparation")],
            half,
            [pulse(180, "preparation")],
            half,
            [pulse(90, "preparation")],
        ]

    blocks = [
        block
        for wait_s in (0.02, 0.06)
        for line in range(-4, 4)
        for block in (*t2_preparation(wait_s), [SPOILER], *gradient_echo(line), [pp.make_delay(1)])
    ]
    assert "T2 or T1ρ" in scanned(tmp_path, blocks, simulate=False)._facts.unmodelled
    (tmp_path / "raw.h5").unlink()
    assert "T2" in scanned(tmp_path, blocks).protocol["tissue"]


def test_pauses_that_break_the_steady_state_are_named(tmp_path):
    def doubts(pause_s):
        blocks = [
            block
            for flip in (4, 20)
            for line in range(-4, 4)
            for block in (*gradient_echo(line, flip), [pp.make_delay(1e-3 + pause_s * (line % 3 == 0))])
        ]
        (tmp_path / "raw.h5").unlink(missing_ok=True)
        return " ".join(scanned(tmp_path, blocks, simulate=False).warnings)

    assert "pauses between" not in doubts(0) and "pauses between" in doubts(0.5)
