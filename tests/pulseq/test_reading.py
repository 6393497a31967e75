"""Raw data whose readouts only a sequence file explains."""

import numpy as np
import pypulseq as pp
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import model_from, settings_of

from .files import (
    MODELS,
    SETUP,
    SLICE,
    anonymous,
    images_in,
    kspace_of,
    load,
    positions_m,
    sampled,
    some_mask,
    system_of,
    write,
    write_unlabelled,
)


def blob(shape, seed=0):
    """Complex, smooth, and like none of its mirror images."""
    x, y, z = np.moveaxis(positions_m(shape, (2000, 2000, 2000)), -1, 0)
    ripple = 1 + 0.1 * np.random.default_rng(seed).standard_normal(shape)
    return ripple * np.exp(-2 * (x - 0.2) ** 2 - 3 * (y + 0.3) ** 2 - 2 * (z - 0.1) ** 2 + 1j * (y + x * z))


def scanned(tmp_path, model, mask, setup=SETUP):
    """The readouts of a blob whose brightness is the contrast's number, and their times."""
    write(tmp_path / "scan.seq", model, mask, setup, version="1.5")
    (k, times), contrast = (
        kspace_of(load(tmp_path / "scan.seq")),
        tq.patterns.schedule(model, mask)["contrast"],
    )
    image = blob((8, *mask.shape[1:]))
    readouts = np.array([sampled(image[None], line, setup.fov_mm) for line in k])
    readouts[-len(contrast) :] *= 1 + contrast[:, None, None]
    readouts[:256] = 1e-3 * np.random.default_rng(0).standard_normal((256, 1, 32)).view(complex)
    return image, readouts, times[:, 0]


@pytest.mark.parametrize("version", ["1.4.1", "1.5"])
@pytest.mark.parametrize("is_ours", [True, False], ids=["ours", "anyone's"])
@pytest.mark.parametrize("name", MODELS)
def test_lines_contrasts_and_protocol_come_from_the_sequence(tmp_path, name, is_ours, version):
    model = MODELS[name]
    plane, setup = ((12, 1), SLICE) if name == "fse" else ((6, 4), SETUP)
    mask, seq = some_mask(model, plane), tmp_path / "scan.seq"
    if name in ("look-locker", "mp2rage", "qalas"):
        mask = np.ones_like(mask)
    image, readouts, _ = scanned(tmp_path, model, mask, setup)
    played = write(seq, model, mask, setup, version=version, overwrite=True).model
    if not is_ours:
        anonymous(seq)
    path = write_unlabelled(tmp_path / "raw.h5", readouts)
    if name == "qalas" and not is_ours:
        raw = tq.io.read_raw(path, seq=seq)
        assert (raw.protocol["sequence"], raw.protocol["tissue"], raw.contrasts) == (
            "pulseq",
            ["T1", "T2"],
            25,
        )
        return
    raw = tq.io.read_raw(path, seq=seq, contrasts=12 if name == "mrf" else None)

    assert (raw.shape, raw.is_2d, raw.warnings) == ((8, *plane), name == "fse", ())
    np.testing.assert_array_equal(raw.line_counts()[:-1], mask)
    np.testing.assert_allclose(np.abs(np.diag(raw.affine)[:3]), np.divide(setup.fov_mm, raw.shape), 1e-5)
    assert np.sqrt(raw.noise_covariance.real / 2) == pytest.approx(1e-3, rel=0.04)
    # Samples lie half a step beside the centre, which is a phase along the readout.
    shifted = image * np.exp(-0.5j * np.pi * (np.arange(8) - 4) / 8)[:, None, None]
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(shifted, (1, 2))), (1, 2))
    found = raw.store.columns(np.arange(len(raw.lines)))[..., 0]
    contrast, k1, k2 = raw.lines.T
    expected = spectrum[:, k1, k2] * np.where(contrast < len(mask), 1 + contrast, 1)
    np.testing.assert_allclose(
        found / found.sum(), expected / expected.sum(), atol=2e-3 * np.abs(expected / expected.sum()).max()
    )

    wanted = settings_of(played if is_ours else model)
    for key, value in settings_of(model_from(raw.protocol)).items():
        if key == "sequence":
            assert value == wanted[key] or (value, wanted[key], is_ours) == ("look-locker", "mp2rage", False)
        elif not (name == "mrf" and key in ("tr_ms", "rest_ms")):
            np.testing.assert_allclose(value, wanted[key], atol=0.011, err_msg=key)
    assert tq.scan_time(model_from(raw.protocol), mask) == pytest.approx(tq.scan_time(model, mask))


def foreign_gradient_echo(path, te_ms, slices_mm=(0,), axes="xy", balanced=False, on_the_ramps=False):
    """A bipolar multi-echo scan with descending lines, written as PyPulseq's own examples would."""
    system, size, fov = system_of(tq.Scanner()), 16, 0.16
    sequence = pp.Sequence(system)
    rf, select, rephase = pp.make_sinc_pulse(
        0.3, duration=1e-3, slice_thickness=4e-3, return_gz=True, delay=1e-4, system=system, use="excitation"
    )
    read = pp.make_trapezoid(axes[0], flat_area=size / fov, flat_time=1.6e-3, rise_time=2e-4, system=system)
    adc = pp.make_adc(
        size, dwell=1.2e-4 if on_the_ramps else 1e-4, delay=4e-5 if on_the_ramps else 2e-4, system=system
    )

    def lobe(axis, area):
        return pp.make_trapezoid(axis, area=area, duration=1e-3, system=system)

    for line in range(size // 2 - 1, -size // 2 - 1, -1):
        for position in slices_mm:
            rf.freq_offset = select.amplitude * position / 1000
            sequence.add_block(rf, select)
            sequence.add_block(
                lobe(axes[0], -read.area / 2), lobe(axes[1], line / fov), lobe("z", rephase.area)
            )
            now = pp.calc_duration(rf, select) - rf.delay - 5e-4 + 1e-3
            for echo, time_s in enumerate(np.divide(te_ms, 1000)):
                sequence.add_block(pp.make_delay(round(time_s - 1e-3 - now, 5)))
                sequence.add_block(pp.scale_grad(read, (-1) ** echo), adc)
                now = time_s + 1e-3
            back = lobe(axes[0], -read.area / 2 if balanced else 2 * read.area)
            sequence.add_block(back, lobe(axes[1], -line / fov), lobe("z", rephase.area), pp.make_delay(5e-3))
    sequence.set_definition("FOV", [fov, fov, 4e-3])
    sequence.write(str(path), v141_compat=True)
    return sequence


def bipolar_scan(tmp_path, te_ms, error=(0.0, 0.0), slices_mm=(0,), axes="xy"):
    """What was read, and the true images as (echo, readout, phase, slice)."""
    k, _ = kspace_of(foreign_gradient_echo(tmp_path / "scan.seq", te_ms, slices_mm, axes))
    x, y, _ = np.moveaxis(positions_m((16, 16, 1), (2000, 2000, 2000)), -1, 0)
    order, b0_hz = np.argsort(slices_mm), 25 + 30 * x + 8 * y
    truth = np.array(
        [
            [blob((16, 16, 1), s) * np.exp((2j * np.pi * b0_hz - 20) * te / 1000) for te in te_ms]
            for s in order
        ]
    )
    readouts = []
    for index, line in enumerate(k[..., ["xyz".index(axis) for axis in axes + "z"]]):
        where, echo = divmod(index % (len(te_ms) * len(order)), len(te_ms))
        phase = np.exp(1j * (error[0] + error[1] * x) * (echo % 2))
        readouts.append(sampled((truth[np.argsort(order)[where], echo] * phase)[None], line, (160, 160, 4)))
    raw = tq.io.read_raw(write_unlabelled(tmp_path / "raw.h5", readouts), seq=tmp_path / "scan.seq")
    return raw, np.moveaxis(truth[..., 0], 0, -1)


@pytest.mark.parametrize("te_ms", [(4, 7, 10, 13), (4, 9, 15)], ids=["even", "uneven"])
@pytest.mark.parametrize("error", [(0.0, 0.0), (0.6, -2.5)])
def test_bipolar_echoes_lose_their_phase_error(tmp_path, te_ms, error):
    raw, truth = bipolar_scan(tmp_path, te_ms, error)
    assert raw.protocol["te_ms"] == list(te_ms) and not raw.warnings
    found = images_in(raw)[:, 0]
    np.testing.assert_allclose(found / found[0], truth / truth[0], atol=0.005)


def test_two_bipolar_echoes_cannot_be_corrected_and_say_so(tmp_path):
    assert "goes into ΔB0" in bipolar_scan(tmp_path, (4, 7))[0].warnings[0]


def test_slices_and_a_readout_along_y_are_put_in_their_place(tmp_path):
    raw, truth = bipolar_scan(tmp_path, (4, 7, 10), slices_mm=(6, -6, 0), axes="yx")
    found = np.abs(images_in(raw)[:, 0])
    np.testing.assert_allclose(found / found.max(), np.abs(truth) / np.abs(truth).max(), atol=1e-3)
    np.testing.assert_allclose(raw.affine[:3], [[0, -10, 0, 80], [-10, 0, 0, 80], [0, 0, 6, -6]], atol=1e-3)


def test_what_no_preset_describes_is_simulated_or_refused(teusqa, tmp_path):
    write_unlabelled(tmp_path / "raw.h5", np.ones((48, 1, 16)))
    foreign_gradient_echo(tmp_path / "scan.seq", (4, 7, 10), balanced=True)
    assert tq.io.read_raw("raw.h5", seq="scan.seq").protocol["sequence"] == "pulseq"
    assert "balanced" in tq.io.read_raw("raw.h5", seq="scan.seq", simulate=False).doubts[0].text
    foreign_gradient_echo(tmp_path / "scan.seq", (4, 7, 10), on_the_ramps=True)
    assert "not Cartesian" in teusqa.refusal("reconstruct raw.h5 --seq scan.seq")


def test_a_sequence_that_did_not_play_the_data_is_refused(tmp_path):
    model, plane, seq, path = MODELS["fse"], (12, 10), tmp_path / "other.seq", tmp_path / "raw.h5"
    mask = tq.patterns.with_calibration(tq.patterns.random(plane, 4, 8, key=1), (8, 8), 0)
    _, readouts, times = scanned(tmp_path, model, mask)
    write_unlabelled(path, readouts, "SIEMENS", 1000 + times / 2.5e-3)
    assert not tq.io.read_raw(path, seq=tmp_path / "scan.seq").warnings
    for arguments, message in [
        ((model, np.ones_like(mask)), "readouts, and the data have"),
        ((model, mask, tq.ScanSetup(SETUP.fov_mm, 12)), "24 samples there, and 16"),
        ((tq.FSE(4, 10, 920, 150), mask), "time stamps"),
    ]:
        write(seq, *arguments, overwrite=True)
        with pytest.raises(tq.InputError, match=f"does not belong .* {message}"):
            tq.io.read_raw(path, seq=seq)

    write_unlabelled(path, [*readouts[:256], *np.random.default_rng(0).permutation(readouts[256:])])
    assert "does not gather" in tq.io.read_raw(path, seq=tmp_path / "scan.seq").warnings[0]


def test_labelled_data_without_oversampling_match_only_their_own_sequence(tmp_path):
    model, tissue, path = MODELS["fse"], tq.phantoms.head((8, 12, 10)), tmp_path / "raw.h5"
    scan = tq.Scan(model, tissue, tq.phantoms.coils((8, 12, 10), 2), tq.Pattern("random", 2, seed=1))
    tq.io.write_raw(path, scan)
    write(tmp_path / "scan.seq", model, scan.mask)
    plain, explained = tq.io.read_raw(path), tq.io.read_raw(path, seq=tmp_path / "scan.seq")
    np.testing.assert_allclose(images_in(explained), images_in(plain), atol=1e-7)
    np.testing.assert_allclose(explained.noise_covariance, plain.noise_covariance)
    for other, message in [
        ((model, scan.mask[::-1]), "another order"),
        ((tq.FSE(4, 11, 900), scan.mask), "another protocol"),
    ]:
        write(tmp_path / "scan.seq", *other, overwrite=True)
        with pytest.raises(tq.InputError, match=message):
            tq.io.read_raw(path, seq=tmp_path / "scan.seq")


def test_a_file_reads_alike_however_it_was_saved_and_an_edit_is_noticed(tmp_path):
    _, readouts, _ = scanned(tmp_path, MODELS["fse"], np.ones((4, 8, 8), bool))
    seq, path = tmp_path / "scan.seq", write_unlabelled(tmp_path / "raw.h5", readouts)
    text, clean = seq.read_text(), tq.io.read_raw(path, seq=seq)
    for saved in (text.replace("\n", "\r\n").encode("utf-8-sig"), text.replace(" ", "\t").encode("utf-16")):
        seq.write_bytes(saved)
        raw = tq.io.read_raw(path, seq=seq)
        assert (raw.protocol, raw.warnings, raw.store.digest()) == (clean.protocol, (), clean.store.digest())
    for share in (0, 0.3, 0.97):
        seq.write_text(text[: int(share * len(text))])
        with pytest.raises(tq.InputError, match=r"scan\.seq"):
            tq.io.read_raw(path, seq=seq)

    seq.write_text(text)
    sequence = load(seq)
    for index, seconds in sequence.block_durations.items():
        sequence.block_durations[index] += 0.1 * (seconds > 0.5)
    sequence.write(str(seq))
    edited = tq.io.read_raw(path, seq=seq)
    assert edited.protocol["tr_ms"] == 1000 and "was changed" in edited.warnings[0]
