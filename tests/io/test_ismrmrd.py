import shutil
import subprocess
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import Image, complex_normal, small_scan

from .scanner import along_readout, header, readout, write

AUXILIARY = (ismrmrd.ACQ_IS_DUMMYSCAN_DATA, ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_PHASECORR_DATA)


@pytest.mark.parametrize("seed", range(12))
def test_random_files_read_to_what_was_scanned(tmp_path, seed):
    rng = np.random.default_rng(seed)
    (x, y, z), oversampling, shift, is_2d = (
        rng.integers(4, 9, 3),
        rng.integers(1, 3),
        rng.integers(3),
        seed % 2,
    )
    truth, counts = complex_normal(rng, 6, y, z, 3, x), rng.integers(0, 3, (6, y, z))
    counts[-1, 0] = 1
    acquisitions = [readout(complex_normal(rng, 3, 11), flag, k1=99) for flag in AUXILIARY]
    # Slices are numbered in the order of time, not of position.
    numbers = rng.permutation(z)
    for q, k1, k2 in np.argwhere(counts):
        wobble = complex_normal(rng, 3, x) * (counts[q, k1, k2] - 1)
        for repeat in range(counts[q, k1, k2]):
            (pre, post), backwards = rng.integers(3, size=2), rng.integers(2)
            line = along_readout(truth[q, k1, k2] + wobble * (-1) ** repeat, oversampling)
            index = {
                "set": q // 3,
                "contrast": q % 3,
                rng.choice(["average", "repetition"]): repeat,
                "slice": numbers[k2] * is_2d,
            }
            acquisitions.append(
                readout(
                    np.pad(line[:, ::-1] if backwards else line, ((0, 0), (pre, post)), constant_values=1e3),
                    *[ismrmrd.ACQ_IS_REVERSE] * backwards,
                    k1=k1 + shift,
                    k2=0 if is_2d else k2,
                    idx=index,
                    discard_pre=pre,
                    discard_post=post,
                    center_sample=x * oversampling // 2 + (post if backwards else pre),
                    position=(5, 6, 7 + 4 * k2 * is_2d),
                    read_dir=(0, 1, 0),
                    phase_dir=(-1, 0, 0),
                    slice_dir=(0, 0, 1),
                )
            )
    xml = header(x, y, 1 if is_2d else z, oversampling, y // 2 + shift)
    raw = tq.io.read_raw(
        write(tmp_path / "a.h5", xml, [acquisitions[i] for i in rng.permutation(len(acquisitions))])
    )
    expected = truth * (counts > 0)[..., None, None]
    expected = (
        along_readout(expected).transpose(2, 0, 3, 4, 1) if is_2d else expected.transpose(4, 0, 3, 1, 2)
    )
    np.testing.assert_allclose([raw.kspace(index)[:-1] for index in range(raw.slices)], expected, atol=1e-5)
    np.testing.assert_array_equal(raw.line_counts(1)[:-1], counts[:, :, 1:2] if is_2d else counts)
    np.testing.assert_allclose(raw.affine[:3, :3], [[0, 2, 0], [-1, 0, 0], [0, 0, 4 if is_2d else 3]])
    np.testing.assert_allclose(raw.affine @ [x // 2, y // 2, 0 if is_2d else z // 2, 1], [-5, -6, 7, 1])


def test_noise_scan_and_calibration_flags(tmp_path):
    noise, line = complex_normal(np.random.default_rng(0), 2, 40) + 1, np.ones((2, 4))
    acquisitions = [
        readout(noise, ismrmrd.ACQ_IS_NOISE_MEASUREMENT, sample_time_us=10.0),
        readout(line, k1=0),
        readout(2 * line, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, k1=1),
        readout(3 * line, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING, k1=2),
    ]
    raw = tq.io.read_raw(write(tmp_path / "a.h5", header(4, 4, 1), acquisitions))
    np.testing.assert_allclose(raw.noise_covariance, 2 * noise @ noise.conj().T / 40, rtol=1e-5)
    np.testing.assert_allclose(raw.kspace(0)[:, 0, 0], [[1, 0, 3, 0], [0, 2, 3, 0]], atol=1e-6)


def test_counters_and_protocol(tmp_path):
    lines = [readout(np.full((1, 4), 1 + q), idx={"repetition": q // 2, "contrast": q % 2}) for q in range(4)]
    timing = "<TR>3000</TR><TE>8</TE><TE>16</TE><TI>100</TI><TI>900</TI><TI>0</TI>"
    timing += "<flipAngle_deg>90</flipAngle_deg>"
    path = write(tmp_path / "a.h5", header(4, 2, 1, sequence=timing), lines)
    raw = tq.io.read_raw(path, counters=["repetition", "contrast"])
    np.testing.assert_allclose(raw.kspace(0)[:-1, 0, 0, 0], [1, 2, 3, 4])
    assert raw.protocol == {"sequence": "ipfse", "etl": 2, "ti_ms": [100, 900], "tr_ms": 3000, "esp_ms": 8}


@pytest.mark.parametrize(
    ("te", "flips", "settings", "doubt"),
    [
        ([10, 20, 30, 40], [90, 120], {"etl": 4, "esp_ms": 10, "flip_deg": 120}, ""),
        ([80], [150], {"etl": 4, "flip_deg": 150}, ""),
        ([10, 20, 40, 80], [90], {"sequence": "spin-echo", "te_ms": [10, 20, 40, 80]}, ""),
        ([3, 8, 13, 18], [15], {"sequence": "spgr", "flip_deg": 15, "te_ms": [3, 8, 13, 18]}, ""),
        ([10, 20, 30, 40], [90, 150, 120], {"etl": 4, "esp_ms": 10}, "do not fit the contrasts"),
    ],
)
def test_header_timings_are_used_only_where_they_fit(tmp_path, te, flips, settings, doubt):
    timing = "".join(
        [*(f"<TE>{t}</TE>" for t in te), *(f"<flipAngle_deg>{f}</flipAngle_deg>" for f in flips)]
    )
    lines = [readout(np.ones((1, 4)), idx={"contrast": q}) for q in range(4)]
    raw = tq.io.read_raw(write(tmp_path / "a.h5", header(4, 2, 1, sequence=timing), lines))
    assert raw.protocol == {"sequence": "fse"} | settings
    assert doubt in raw.warnings[0] if doubt else not raw.warnings


@pytest.mark.parametrize("oversampling", [1, 2])
def test_a_partial_echo_keeps_its_noise_level(tmp_path, oversampling):
    size = 64 * oversampling
    noise = complex_normal(np.random.default_rng(0), 40, 16, size * 3 // 4)
    lines = [readout(line, k1=k, center_sample=size // 4) for k, line in enumerate(noise)]
    raw = tq.io.read_raw(write(tmp_path / "a.h5", header(64, 40, 1, oversampling), lines))
    assert "partial" in raw.warnings[0]
    assert raw.outer_samples().real.std() == pytest.approx(
        noise.real.std(), rel=bounds.of_sd(raw.outer_samples().size)
    )


def test_the_receivers_noise_bandwidth_is_applied(tmp_path):
    lines = [readout(np.ones((1, 4)), ismrmrd.ACQ_IS_NOISE_MEASUREMENT), readout(np.ones((1, 4)))]
    system = "<relativeReceiverNoiseBandwidth>0.8</relativeReceiverNoiseBandwidth>"
    system = f"<acquisitionSystemInformation>{system}</acquisitionSystemInformation>"
    xml = header(4, 2, 1).replace("<experimentalConditions>", system + "<experimentalConditions>")
    assert tq.io.read_raw(write(tmp_path / "a.h5", xml, lines)).noise_covariance[0, 0] == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("xml", "odd", "message"),
    [
        (header(4, 4, 1, trajectory="radial"), {}, "radial trajectory"),
        (header(4, 4, 1), {"k1": 4}, "outside the matrix"),
        (header(4, 4, 1), {"k2": 1}, "outside the matrix"),
        (header(4, 60000, 60000), {}, "outside the limits"),
        (header(16000, 4, 1), {}, "claims"),
        (header(4, 4, 1), {"center_sample": 3}, "does not fit"),
        (header(4, 4, 1), {"idx": {"phase": 1}}, "'phase' varies"),
        (header(4, 4, 2), {"idx": {"slice": 1}}, "3D slabs"),
        (header(4, 4, 1), {"slice_dir": (1.0, 0.0, 0.0)}, "several orientations"),
        (header(4, 4, 1), {"encoding_space_ref": 1}, "encoding spaces"),
        (header(4, 4, 1).replace("patientID", "nonsense"), {}, "schema"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refusals(tmp_path, xml, odd, message):
    path = write(tmp_path / "a.h5", xml, [readout(np.ones((8, 4))), readout(np.ones((8, 4)), **odd)])
    with pytest.raises(tq.InputError, match=message) as refusal:
        tq.io.read_raw(path)
    assert "SECRET" not in str(refusal.value)


def test_cut_files_and_false_counts_are_refused(tmp_path):
    path = write(tmp_path / "a.h5", header(4, 4, 1), [readout(np.ones((2, 4)), k1=k) for k in range(4)])
    whole = path.read_bytes()
    for length in np.random.default_rng(0).integers(len(whole), size=15):
        (tmp_path / "cut.h5").write_bytes(whole[:length])
        with pytest.raises(tq.InputError, match="cut off"):
            tq.io.read_raw(tmp_path / "cut.h5")
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][:]
        records["head"]["number_of_samples"][2] = 60000
        file["dataset/data"][:] = records
    with pytest.raises(tq.InputError, match="than its header claims"):
        tq.io.read_raw(path)
    with h5py.File(path, "r+") as file:
        file["dataset/data"].resize((10**12,))
    with pytest.raises(tq.InputError, match="claims"):
        tq.io.read_raw(path)


def test_the_reference_file_reads_to_its_phantom(data):
    path = data / "ismrmrd" / "shepp_logan.h5"
    with h5py.File(path) as file:
        phantom, coils = (
            file[f"dataset/{name}"][0].view(np.complex64).swapaxes(-1, -2) for name in ("phantom", "csm")
        )
    volume = tq.reconstruct_volume(tq.io.read_raw(path), Image(), coils=np.moveaxis(coils, 0, 1)[..., None])
    # What is left is the file's own noise: 0.05 in each channel.
    error = (volume.maps["M0"][..., 0] - phantom) * np.linalg.norm(coils, axis=0)
    assert np.sqrt(np.mean(np.abs(error) ** 2) / 2) == pytest.approx(0.05, rel=bounds.of_sd(2 * error.size))
    assert volume.sigma == pytest.approx(0.05, rel=0.1)


def test_a_simulated_file_opens_in_the_formats_own_library(tmp_path):
    scan = small_scan((4, 8, 6), snr=1e6)
    tq.io.write_raw(tmp_path / "a.h5", scan)
    expected = along_readout(
        np.moveaxis(np.asarray(tq.simulate(scan.model, scan.theta, scan.coils, scan.mask)), 0, -1)
    )
    with ismrmrd.File(str(tmp_path / "a.h5"), "r") as file:
        assert file["dataset"].header.sequenceParameters.TI == [2000, 50, 500]
        lines = file["dataset"].acquisitions[-scan.mask.sum() :]
    for line in lines:
        at = line.idx
        np.testing.assert_allclose(
            line.data,
            expected[4 * at.set + at.contrast, :, at.kspace_encode_step_1, at.kspace_encode_step_2],
            atol=1e-5,
        )


@pytest.mark.skipif(not shutil.which("ismrmrd_read_timing_test"), reason="needs ismrmrd-tools")
def test_a_simulated_file_opens_in_the_c_library_and_follows_the_schema(tmp_path):
    tq.io.write_raw(tmp_path / "a.h5", small_scan((64, 8, 6)))
    done = subprocess.run(
        ["ismrmrd_read_timing_test", tmp_path / "a.h5"], capture_output=True, text=True, check=True
    )
    assert "error" not in (done.stdout + done.stderr).lower()
    schema = Path("/usr/share/ismrmrd/schema/ismrmrd.xsd")
    if schema.exists() and shutil.which("xmllint"):
        with h5py.File(tmp_path / "a.h5") as file:
            subprocess.run(
                ["xmllint", "--noout", "--schema", schema, "-"], input=file["dataset/xml"][0], check=True
            )
