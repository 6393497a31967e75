"""Real Siemens files."""

import contextlib
import io

import numpy as np
import pytest
import twixtools

import teusqa_jax as tq

from .files import images_in


def test_a_dat_file_reads_as_its_conversion(data):
    direct, converted = (tq.io.read_raw(data / "siemens" / f"gre.{ending}") for ending in ("dat", "h5"))
    assert (direct.shape, direct.protocol, direct.warnings) == (converted.shape, converted.protocol, ())
    np.testing.assert_allclose(direct.affine, converted.affine, atol=1e-3)
    np.testing.assert_array_equal(images_in(direct), images_in(converted))


@pytest.mark.release
def test_a_pulseq_scan_gives_the_field_map_and_decay_of_its_samples(data, teusqa):
    dat, seq = (data / "pulseq" / f"gre_3echoes.{ending}" for ending in ("dat", "seq"))
    assert "--seq" in teusqa.refusal("reconstruct", dat)
    result = teusqa.json("reconstruct", dat, "--seq", seq, "--out maps")
    protocol = result["settings"]["protocol"]
    assert protocol["te_ms"] == [4, 9, 15] and np.ravel(protocol["tr_ms"]).tolist() == [21.01]

    echoes = images_in(tq.io.read_raw(dat, seq=seq))[:, 0]
    bright = np.abs(echoes[0]) > 0.3 * np.percentile(np.abs(echoes[0]), 99)
    assert abs(bright.sum() - 18454) < 5
    b0_hz, t2_star_ms = (
        tq.io.read_array(f"maps/{name}.nii.gz").reshape(bright.shape)[bright] for name in ("B0", "T2star")
    )
    # These quartiles were found independently, from the phase between the first and the last echo as they are
    # stored. That wraps at ±45 Hz, which the fit to all three does not. The vendor's convention turns the
    # sign.
    wrapped = np.angle(np.exp(-2j * np.pi * b0_hz * 0.011)) / (2 * np.pi * 0.011)
    np.testing.assert_allclose(np.percentile(wrapped, [25, 50, 75]), [-6.7, 0.7, 5.8], atol=0.1)

    rates = -1000 * np.polyfit([4, 9, 15], np.log(np.abs(echoes[:, bright])), 1)[0]
    np.testing.assert_allclose(np.percentile(rates, [25, 50, 75]), [-4.7, 2.5, 10.5], atol=0.06)
    # Mostly the decay is below the noise, and a T2* that must be positive rests on the prior, as the result
    # says.
    assert result["status"] == ["rests_on_prior"]
    assert np.median((1000 / t2_star_ms / rates)[rates > 10.5]) == pytest.approx(1, abs=0.05)


def test_a_sequence_of_another_scan_is_refused(data):
    with pytest.raises(tq.InputError, match="768 readouts, and the data have 160"):
        tq.io.read_raw(data / "siemens" / "gre.dat", seq=data / "pulseq" / "gre_3echoes.seq")


@pytest.mark.parametrize("kept", [0, 100, 400_000, 1_200_000, -5000])
@pytest.mark.parametrize("padded", [False, True], ids=["cut", "zeroed"])
def test_a_damaged_file_is_never_read_silently(data, tmp_path, kept, padded):
    content = (data / "siemens" / "gre.dat").read_bytes()
    (tmp_path / "cut.dat").write_bytes(content[:kept].ljust(len(content) * padded, b"\0"))
    try:
        said = " ".join(tq.io.read_raw(tmp_path / "cut.dat").warnings)
    except tq.InputError as error:
        said = str(error)
    assert "cut.dat" in said


def test_the_noise_scan_of_an_earlier_measurement_and_the_echo_counter_are_used(data, tmp_path):
    with contextlib.redirect_stdout(io.StringIO()):
        (scan,) = twixtools.read_twix(str(data / "siemens" / "gre.dat"), verbose=False, parse_pmu=False)
        noise, second_echo = ([line.convert_to_local() for line in scan["mdb"]] for _ in range(2))
        generator = np.random.default_rng(0)
        for line, later in zip(noise, second_echo, strict=True):
            line.data = (3e-6 * generator.standard_normal((2, 640))).view(complex).astype(np.complex64)
            line.add_flag("NOISEADJSCAN")
            later.data, later.mdh.Counter.Eco = later.data / 2, 1
        both = [line for pair in zip(scan["mdb"], second_echo, strict=True) for line in pair]
        twixtools.write_twix([scan | {"mdb": noise}, scan | {"mdb": both}], str(tmp_path / "two.dat"))
    raw = tq.io.read_raw(tmp_path / "two.dat")
    first, second = images_in(raw)
    np.testing.assert_allclose(second, first / 2, atol=1e-12)
    # 51200 samples give a power to 0.4%. The receiver's filter has lowered it by 0.793.
    np.testing.assert_allclose(np.diag(raw.noise_covariance).real, 2 * 3e-6**2 / 0.793, rtol=0.02)


def test_a_signature_in_the_data_must_be_that_of_the_sequence(data, monkeypatch):
    dat, seq = (data / "pulseq" / f"gre_3echoes.{ending}" for ending in ("dat", "seq"))
    read, signatures = twixtools.read_twix, [seq.read_text().split()[-1], "0123456789abcdef" * 2]

    def signed(*arguments, **options):
        found = read(*arguments, **options)
        found[-1]["hdr"]["Dicom"]["tSequenceVariant"] = signatures.pop(0)
        return found

    monkeypatch.setattr(twixtools, "read_twix", signed)
    assert tq.io.read_raw(dat, seq=seq).contrasts == 3
    with pytest.raises(tq.InputError, match="signature of another file"):
        tq.io.read_raw(dat, seq=seq)


def test_lines_with_the_raw_data_correction_get_their_factors(data, tmp_path):
    with contextlib.redirect_stdout(io.StringIO()):
        (scan,) = twixtools.read_twix(str(data / "siemens" / "gre.dat"), verbose=False, parse_pmu=False)
        lines = [line.convert_to_local() for line in scan["mdb"]]
        for line in lines[::3]:
            # As the file's header has them.
            line.data = line.data / np.array([[2.010299 - 0.193098j], [2.003815 + 0.141164j]], np.complex64)
            line.add_flag("RAWDATACORRECTION")
        twixtools.write_twix([scan | {"mdb": lines}], str(tmp_path / "scaled.dat"))
    found, original = (
        images_in(tq.io.read_raw(path)) for path in (tmp_path / "scaled.dat", data / "siemens" / "gre.dat")
    )
    np.testing.assert_allclose(found, original, atol=1e-5 * np.abs(original).max())
