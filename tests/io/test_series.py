"""Image series as dcm2niix and people leave them."""

import json
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import settings_of

TE = 10.0 * np.arange(1, 13)
TI = (100, 300, 600, 900, 1300, 1800)
PLANE = np.linspace(0.5, 1, 16).reshape(4, 4, 1)
FSE_OPTIONS = {"sequence": "fse", "etl": 12, "esp_ms": 10}


def save(path, values, slope=None, intercept=0.0, **sidecar):
    image = nibabel.Nifti1Image(values, np.diag([2, 2, 5, 1.0]))
    if slope is not None:
        image.header.set_slope_inter(slope, intercept)
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(image, path)
    if sidecar:
        path.with_name(path.name.split(".nii")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def decay(te_ms):
    return 1000 * PLANE * np.exp(-te_ms / 80)


def echo_files(folder, times=TE, timed=True, **fields):
    """In the shell's order."""
    fields = {"ScanningSequence": "SE"} | fields if timed else fields
    return sorted(
        save(folder / f"s_e{n}.nii", decay(te), **({"EchoTime": te / 1000} if timed else {}) | fields)
        for n, te in enumerate(times, 1)
    )


def recovery(ti_ms):
    return 1000 * PLANE * np.abs(1 - 2 * np.exp(-ti_ms / 1500) + np.exp(-6000 / 1500))


def ti_files(folder, **fields):
    fields |= {"ScanningSequence": "SE\\IR"}
    return [
        save(folder / f"ti{ti}.nii", recovery(ti), InversionTime=ti / 1000, RepetitionTime=6, **fields)
        for ti in TI
    ]


def assert_images(series, function, times, **tolerance):
    np.testing.assert_allclose(series.images, [function(time)[..., 0] for time in times], **tolerance)


def test_sidecars_give_the_protocol_and_the_order(teusqa, tmp_path):
    files = echo_files(
        tmp_path, RepetitionTime=3, FlipAngle=90, PatientName="SECRET", InstitutionName="SECRET"
    )
    for words in (files, files[::-1], [tmp_path], sorted(tmp_path.iterdir())):
        result = teusqa.json("fit", *words, "--out", tmp_path / "r", "--overwrite")
        assert result["median"]["T2"] == pytest.approx(80, rel=1e-4)
        assert result["warnings"] == []
    assert result["settings"]["protocol"] | FSE_OPTIONS | {"tr_ms": 3000} == result["settings"]["protocol"]
    assert nibabel.load("r/T2.nii.gz").shape == (4, 4, 1)
    assert not any(b"SECRET" in path.read_bytes() for path in Path("r").iterdir())


def test_options_that_contradict_the_sidecars_need_insisting(tmp_path):
    files = echo_files(tmp_path, RepetitionTime=3, RefocusFlipAngle=160)
    assert tq.io.read_series(files, FSE_OPTIONS).model == tq.FSE(12, 10, 3000, 160)
    for wrong in ({"esp_ms": 12}, {"etl": 8}, {"tr_ms": 2000}, {"flip_deg": 180}, {"sequence": "ipfse"}):
        with pytest.raises(tq.InputError, match="--insist"):
            tq.io.read_series(files, FSE_OPTIONS | wrong)
    insisted = tq.io.read_series(files, FSE_OPTIONS | {"esp_ms": 12}, insist=True)
    assert insisted.model.esp_ms == 12
    assert_images(insisted, decay, [10, 100, 110, 120, *TE[1:9]])


@pytest.mark.parametrize(
    "times", [TE[1:], TE[:5] + 4, [12, 25, 47, 90], [10, 20, 40, 160], np.round(9.35 * np.arange(1, 9), 1)]
)
def test_any_echo_times_give_their_decay(tmp_path, times):
    series = tq.io.read_series(echo_files(tmp_path, times))
    # The last case has times that were rounded to 0.1 ms.
    np.testing.assert_allclose(
        series.model(series.model.to_theta(1.0, 80)), np.exp(-np.divide(times, 80)), rtol=1e-3
    )
    assert_images(series, decay, times)


def test_one_image_per_ti_gives_t1_and_no_t2(teusqa, tmp_path):
    result = teusqa.json("fit", *ti_files(tmp_path, EchoTime=0.001, FlipAngle=180))
    assert result["median"] == pytest.approx({"T1": 1500}, rel=1e-3)
    assert result["warnings"] == []


def test_the_train_of_an_inversion_recovery_series(tmp_path):
    series = tq.io.read_series(ti_files(tmp_path, EchoTime=0.0069, EchoTrainLength=6, FlipAngle=150))
    assert series.model == tq.Subset(tq.IPFSE(TI, 6000, 6, 6.9, 150), echoes=[0])
    files = ti_files(tmp_path, EchoTime=0.08, EchoTrainLength=15)
    with pytest.warns(tq.ResultWarning, match="taken as 10 ms"):
        tq.io.read_series(files)
    assert_images(tq.io.read_series(files, {"esp_ms": 9, "ti_ms": TI[::-1]}), recovery, TI[::-1])


def test_echoes_at_several_tis(tmp_path):
    pairs = [(ti, te) for te in (20, 10) for ti in (900, 100)]
    files = [
        save(
            tmp_path / f"{n}.nii",
            PLANE * (ti + te),
            InversionTime=ti / 1e3,
            EchoTime=te / 1e3,
            RepetitionTime=1 + ti / 1e3,
            FlipAngle=90,
        )
        for n, (ti, te) in enumerate(pairs)
    ]
    series = tq.io.read_series(files)
    assert series.model == tq.IPFSE((100, 900), (1100, 1900), 2, 10)
    assert_images(series, lambda value: PLANE * value, [110, 120, 910, 920])
    with pytest.raises(tq.InputError, match="same echo times at every TI"):
        tq.io.read_series(files[1:])


def test_one_file_whose_sidecar_lists_its_volumes(tmp_path):
    path = save(
        tmp_path / "a.nii.gz", np.stack([decay(te) for te in TE[::-1]], -1), EchoTime=list(TE[::-1] / 1000)
    )
    assert_images(tq.io.read_series(path), decay, TE)


def test_sidecars_are_inherited_in_a_bids_dataset(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "MESE.json").write_text('{"RepetitionTime": 2.5, "EchoTime": 0.5}')
    (tmp_path / "T1w.json").write_text('{"InversionTime": 1}')
    for n in (1, 2, 3):
        (tmp_path / f"echo-{n}_MESE.json").write_text(json.dumps({"EchoTime": n / 100}))
        save(tmp_path / "sub-01" / "anat" / f"sub-01_echo-{n}_MESE.nii.gz", decay(10 * n))
    assert tq.io.read_series(tmp_path / "sub-01" / "anat").model == tq.FSE(3, 10, 2500)


@pytest.mark.parametrize("applied", ["float", "display", "none", "float, saved anew", "display, saved anew"])
def test_philips_scale_is_taken_out_exactly_once(tmp_path, applied):
    files = []
    for ti, scale, rescale in zip(
        TI, (2, 2.3, 2.9, 3.8, 4.2, 4), (1.5, 1.1, 0.7, 2.0, 1.3, 0.9), strict=True
    ):
        numbers = np.round(recovery(ti) * scale).astype(np.int16)
        values, slope = {
            "float": (numbers, 1 / scale),
            "display": (numbers, rescale),
            "none": (numbers, 1),
            "float, saved anew": (numbers / scale, None),
            "display, saved anew": (numbers * rescale, None),
        }[applied]
        # Real sidecars claim the floating-point scale also where the header has the displayed one.
        fields = {
            "PhilipsScaleSlope": scale,
            "PhilipsRescaleSlope": rescale,
            "EchoTime": 0.01,
            "RepetitionTime": 6,
            "FlipAngle": 90,
        }
        fields["UsePhilipsFloatNotDisplayScaling"] = int(applied != "display, saved anew")
        files.append(save(tmp_path / f"{ti}.nii", values, slope, InversionTime=ti / 1000, **fields))
    assert_images(tq.io.read_series(files), recovery, TI, atol=0.25 + 1e-3)


def test_a_scale_that_only_some_sidecars_state_is_refused(tmp_path):
    files = ti_files(tmp_path, PhilipsScaleSlope=2)
    save(files[0], recovery(100), InversionTime=0.1, RepetitionTime=6, PhilipsScaleSlope=None)
    with pytest.raises(tq.InputError, match="has no PhilipsScaleSlope"):
        tq.io.read_series(files)


def test_scales_that_no_sidecar_states_are_a_poor_fit(teusqa, tmp_path):
    files = [
        save(tmp_path / f"{ti:04}.nii", recovery(ti) * gain)
        for ti, gain in zip(TI, (1, 1.2, 1.5, 1.9, 2.1, 2), strict=True)
    ]
    result = teusqa.json(
        "fit", *files, "--ti-ms 100,300,600,900,1300,1800 --tr-ms 6000 --etl 1 --esp-ms 1 --known T2=70"
    )
    assert "poor_fit" in result["status"]
    assert "a scale that differs between the files" in result["warnings"][0]


@pytest.mark.parametrize("full_turn", [2 * np.pi, 360, 2000 * np.pi, 8192])
@pytest.mark.parametrize("marked_by", ["sidecar", "name"])
def test_magnitude_is_paired_with_phase(tmp_path, full_turn, marked_by):
    phase = np.linspace(-np.pi, np.pi, 16).reshape(4, 4, 1)
    for n, te in enumerate(TE[:3]):
        fields = [{"EchoTime": te / 1000, "ImageType": ["ORIGINAL", "PRIMARY", part, "ND"]} for part in "MP"]
        names = (f"a{n}", f"b{9 - n}") if marked_by == "sidecar" else (f"s_e{n}", f"s_e{n}_ph")
        for name, values, sidecar in zip(
            names, (decay(te), phase * full_turn / (2 * np.pi)), fields, strict=True
        ):
            save(tmp_path / f"{name}.nii", values, **sidecar if marked_by == "sidecar" else {})
    series = tq.io.read_series(tmp_path, FSE_OPTIONS | {"etl": 3})
    assert_images(series, lambda te: decay(te) * np.exp(1j * phase), TE[:3])


def test_real_is_paired_with_imaginary_and_a_lone_part_is_refused(tmp_path):
    files = [
        save(tmp_path / f"sub-1_echo-{te:g}_part-{part}_MESE.nii", factor * decay(te), EchoTime=te / 1000)
        for te in TE[:3]
        for part, factor in (("real", -0.6), ("imag", 0.8))
    ]
    assert_images(tq.io.read_series(files), lambda te: decay(te) * (-0.6 + 0.8j), TE[:3])
    with pytest.raises(tq.InputError, match="0 imaginary images that match"):
        tq.io.read_series(files[:-1])
    with pytest.raises(tq.InputError, match="hold imaginary images"):
        tq.io.read_series(files[1::2])


def test_saturation_is_found_in_the_stored_numbers(tmp_path):
    files = [
        save(
            tmp_path / f"{te}.nii",
            np.minimum(8 * decay(te), 4095).astype(np.int16),
            slope=1 + te,
            EchoTime=te / 1000,
        )
        for te in TE
    ]
    with pytest.warns(tq.ResultWarning, match="4095.*saturation"):
        series = tq.io.read_series(files)
    np.testing.assert_array_equal(np.isnan(series.images), [8 * decay(te)[..., 0] >= 4095 for te in TE])
    assert not np.isnan(tq.io.read_series(files, keep_saturated=True).images).any()


def test_the_shells_order_is_noticed_without_sidecars(tmp_path):
    files = echo_files(tmp_path, timed=False)
    for order in (files, sorted(files, key=lambda path: path.name.replace(".", ""))):
        with pytest.warns(tq.ResultWarning, match="letter by letter"):
            assert_images(tq.io.read_series(order, FSE_OPTIONS), decay, TE)
    by_number = [tmp_path / f"s_e{n}.nii" for n in range(1, 13)]
    assert_images(tq.io.read_series(by_number, FSE_OPTIONS), decay, TE)


def test_tis_typed_to_suit_the_shells_order_stay(tmp_path):
    files = sorted(save(tmp_path / f"ti{ti}.nii", recovery(ti)) for ti in TI)
    typed = [int(path.stem[2:]) for path in files]
    assert_images(
        tq.io.read_series(files, {"ti_ms": typed, "tr_ms": 6000, "etl": 1, "esp_ms": 9}), recovery, typed
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"EchoTime": 10}', "in seconds"),
        ('{"EchoTime": "0,01"}', "no number"),
        ('{"EchoTime": 0.01, "EchoTime": 0.2}', "twice"),
        ('{"EchoTime": 0.01', "not valid JSON"),
        ("[1]", "no sidecar"),
        ("{}", "no sidecar with its timings"),
        ('{"EchoTime": 0.02}', "same timings"),
        ('{"EchoTime": 0.01, "FlipAngle": 3}', "s_e1.nii has the echo times 10 ms"),
        ('{"EchoTime": 0.01, "FlipAngle": 130}', "s_e1.nii has the echo times 10 ms"),
        ('{"EchoTime": 0.01, "RepetitionTime": 1}', "s_e1.nii has the echo times 10 ms"),
    ],
)
def test_sidecars_that_cannot_be_trusted_are_refused(tmp_path, text, message):
    files = echo_files(tmp_path)
    (tmp_path / "s_e1.json").write_text(text)
    with pytest.raises(tq.InputError, match=message):
        tq.io.read_series(files)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp932"])
def test_sidecars_as_editors_save_them(tmp_path, encoding):
    files = echo_files(tmp_path)
    (tmp_path / "s_e1.json").write_bytes('{\r\n"Note": "90° 表 ",\r\n"echotime ": " 1e-2"}'.encode(encoding))
    assert_images(tq.io.read_series(files), decay, TE)


def test_a_gradient_echo_series_is_named(tmp_path):
    files = echo_files(tmp_path, ScanningSequence="GR", FlipAngle=20)
    series = tq.io.read_series(files)
    assert (series.model.names[2:], series.known) == (("T2star", "B0"), {"B0": 0})
    with pytest.warns(tq.ResultWarning, match=r"T2\*"):
        tq.io.read_series(files, {"sequence": "spin-echo"})


def test_a_users_model_gets_the_timings_that_it_has_settings_for(tmp_path):
    from tests.measured import SaturationRecovery

    files = [
        save(tmp_path / f"{tr}.nii", PLANE * tr, RepetitionTime=tr / 1000, EchoTime=0.01)
        for tr in (900, 50, 300)
    ]
    series = tq.io.read_series(files, {"model": SaturationRecovery})
    assert settings_of(series.model) == {"model": "SaturationRecovery", "tr_ms": [50, 300, 900]}
    assert_images(series, lambda tr: PLANE * tr, (50, 300, 900))


def write_dicom(folder, number, times):
    pydicom = pytest.importorskip("pydicom")
    folder.mkdir(exist_ok=True)
    uid = pydicom.uid.generate_uid()
    for echo, te in enumerate(times, 1):
        file = pydicom.Dataset()
        file.SOPClassUID, file.Modality, file.SeriesInstanceUID = pydicom.uid.MRImageStorage, "MR", uid
        file.SeriesNumber, file.SeriesDescription, file.InstanceNumber = number, f"scan {number}", echo
        file.ScanningSequence = "SE"
        file.EchoTime, file.EchoNumbers, file.RepetitionTime = te, echo, 3000
        file.PatientName = file.InstitutionName = file.StationName = file.ImageComments = "SECRET"
        file.ImageOrientationPatient, file.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [10, 20, 30]
        file.PixelSpacing, file.SliceThickness = [2, 2], 5
        file.set_pixel_data(
            np.round(3 * np.tile(decay(te)[..., 0], (2, 2))).astype(np.uint16), "MONOCHROME2", 16
        )
        file.save_as(folder / f"IM{number}_{13 - echo}", enforce_file_format=True)


def test_a_dicom_folder(teusqa, tmp_path):
    write_dicom(tmp_path / "d", 5, TE)
    result = teusqa.json("fit d --out r")
    # Rounding to whole numbers is the only noise.
    assert result["median"]["T2"] == pytest.approx(80, abs=4 * result["median_sd"]["T2"])
    assert teusqa.json("fit", *(tmp_path / "d").iterdir())["median"] == result["median"]
    image = nibabel.load("r/T2.nii.gz")
    corners = nibabel.affines.apply_affine(image.affine, [[0, 0, 0], [7, 7, 0]])
    np.testing.assert_allclose(np.sort(corners, 0), [[-24, -34, 30], [-10, -20, 30]])
    assert not any(
        b"SECRET" in content for content in (image.header.binaryblock, Path("r/result.json").read_bytes())
    )

    write_dicom(tmp_path / "d", 6, [15, 30])
    listing = teusqa.refusal("fit d")
    assert "5: scan 5, 12 image(s), magnitude, TE 10 to 120 ms" in listing
    assert "6: scan 6" in listing
    assert "SECRET" not in listing
    assert teusqa.json("fit d --series 5")["median"] == result["median"]
    assert "holds these series" in teusqa.refusal("fit d --series 7")


def test_dicom_without_the_extra_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dcm2niix", None)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(tq.InputError, match="pip install"):
        tq.io.read_series(tmp_path)


@pytest.mark.release
def test_the_nist_series_as_one_file_per_echo(teusqa, data):
    image = nibabel.load(data / "nist" / "mese.nii.gz")
    # The box around the spheres.
    echoes = np.asarray(image.dataobj)[64:192:2, 64:192:2]
    for n in range(32):
        save(Path(f"mese_e{n + 1}.nii"), echoes[..., n], EchoTime=(n + 1) / 100, RepetitionTime=5.0)
    result = teusqa.json("fit", *sorted(Path().glob("*.nii")), "--out r")
    with pytest.warns(tq.ResultWarning, match="too few usable samples"):
        ordered = tq.fit(tq.FSE(32, 10, 5000), np.moveaxis(echoes[:, :, 0], -1, 0), clip=4095)
    np.testing.assert_allclose(tq.io.load_result("r")["maps"]["T2"], ordered.maps["T2"], rtol=1e-6)
    assert "poor_fit" not in result["status"]
