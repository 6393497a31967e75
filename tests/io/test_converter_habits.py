"""Raw files as converters really write them give the right maps, or a message that names the cause."""

from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
import pytest

import teusqa_jax as tq

from .raw_scan import COILS, ECHO_TIMES, LESION, OBJECT, SIGMA, SIZE, T1, T2, Line, RawScan, X

TIS = (150, 700, 2200)
FLAG_29, REFERENCE = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION


@pytest.fixture
def scan(tmp_path):
    return RawScan(tmp_path)


@pytest.fixture
def oversampled(tmp_path):
    return RawScan(tmp_path, oversampling=2)


def right_maps(teusqa, *words, truth=None):
    """Reconstruct, and check the medians of both tissues against the noise that the SD maps state."""
    result = teusqa.json("reconstruct", *words, "--out maps --overwrite")
    maps = {name: values.reshape(SIZE, SIZE) for name, values in tq.io.load_result("maps")["maps"].items()}
    truth = truth or {"T2": T2}
    assert set(result["median"]) == set(truth)
    assert maps["support"][OBJECT].all()
    for name, values in truth.items():
        for region in (LESION, OBJECT & ~LESION):
            # A median scatters 1.25 times as much as a mean. Estimated coils add about 1%.
            margin = 4 * 1.25 * np.median(maps[f"{name}_sd"][region]) / np.sqrt(region.sum())
            assert np.median(maps[name][region]) == pytest.approx(
                values[region][0], abs=margin + values[region][0] / 100
            )
    return result


def stored(*paths, **options):
    raw = tq.io.read_raw(paths, **options)
    return raw.kspace(0), raw


def assert_reads_as(path, clean, **options):
    np.testing.assert_allclose(stored(path, **options)[0], stored(clean)[0], atol=1e-6)


def test_a_clean_file_is_quiet_and_keeps_its_secrets(teusqa, scan):
    path = scan.write(scan.noise_scan() + scan.lines(), labels="abcd")
    result = right_maps(teusqa, path)
    assert (result["warnings"], result["status"]) == ([], [])
    _, out, err = teusqa.run("reconstruct", path)
    written = [file.read_bytes() for file in Path("maps").rglob("*.*")]
    written += [nibabel.load(file).header.binaryblock for file in Path("maps").glob("*.nii.gz")]
    assert not any(b"SECRET" in content for content in [*written, out.encode(), err.encode()])
    image = nibabel.load("maps/T2.nii.gz")
    assert nibabel.as_closest_canonical(image).shape == (SIZE, SIZE, 1)
    assert tq.io.load_result("maps")["maps"]["T2"].shape == (SIZE, SIZE)


def test_siemens_fourier_sign_and_its_override(teusqa, scan):
    lines = scan.noise_scan() + scan.lines()
    conjugate = [line.changed(line.samples.conj()) for line in lines]
    siemens = scan.write(conjugate, "siemens", vendor="SIEMENS")
    assert right_maps(teusqa, siemens)["settings"]["fourier_sign"] == 1
    right_maps(teusqa, scan.write(conjugate, "other"), "--fourier-sign +1")
    right_maps(teusqa, scan.write(lines, "turned", vendor="Siemens Healthineers"), "--fourier-sign -1")
    assert "-1 or +1" in teusqa.refusal("reconstruct", siemens, "--fourier-sign 2")


def test_coil_maps_serve_in_either_fourier_sign(teusqa, scan):
    path = scan.write(
        [line.changed(line.samples.conj()) for line in scan.noise_scan() + scan.lines()], vendor="SIEMENS"
    )
    np.save("true.npy", COILS)
    np.save("stored.npy", np.roll(COILS[:, ::-1, ::-1], (1, 1), (1, 2)).conj())
    assert right_maps(teusqa, path, "--coils true.npy")["warnings"] == []
    assert "mirrored" in right_maps(teusqa, path, "--coils stored.npy")["warnings"][0]


def test_the_fourier_sign_turns_the_phase_of_off_resonance(scan):
    lines = scan.lines(phase_of=lambda echo: np.exp(0.5j * echo))
    path = scan.write([line.changed(line.samples.conj()) for line in lines], vendor="SIEMENS")
    for sign, step in ((None, 0.5), (-1, -0.5)):
        kspace = stored(path, fourier_sign=sign)[0]
        assert np.angle(np.vdot(kspace[0], kspace[1])) == pytest.approx(step, abs=0.01)


def test_the_real_siemens_scan_has_its_air_at_the_front(teusqa, data):
    result = teusqa.json("reconstruct", data / "siemens" / "gre.h5", "--out maps")
    assert (result["median"], result["warnings"]) == ({}, [])
    tissue = nibabel.as_closest_canonical(nibabel.load("maps/support.nii.gz")).get_fdata()[..., 0] > 0
    rows = np.flatnonzero(tissue.sum(0) > 5)
    # The liquid ends in a long, flat level at one side, and tapers like a circle at the other.
    posterior, anterior = (tissue[:, row].sum() for row in (rows[1], rows[-3]))
    assert anterior > 1.5 * posterior


@pytest.mark.parametrize("ti", [[300], [300, 2500]])
def test_unused_tis_give_no_t1_map(teusqa, scan, ti):
    path = scan.write(scan.noise_scan() + scan.lines(), TI=ti, sequence_type=["TurboSpinEcho"])
    assert "One TI cannot determine T1" in right_maps(teusqa, path)["warnings"][0]
    assert right_maps(teusqa, path, "--sequence fse")["warnings"] == []


def test_a_gradient_echo_is_named(scan):
    for stated in ({"sequence_type": ["Flash"]}, {"flipAngle_deg": [20]}):
        assert tq.preset(**stored(scan.write(scan.lines(), **stated))[1].protocol).names[2:] == (
            "T2star",
            "B0",
        )
    assert "--sequence fse, or spgr" in stored(scan.write(scan.lines(), flipAngle_deg=[]))[1].warnings[0]


def test_fields_that_disagree_are_put_to_the_user(teusqa, scan):
    path = scan.write(scan.noise_scan() + scan.lines(), echo_spacing=[9.3])
    assert "9.3 ms, but the echo times are 25 ms apart" in teusqa.refusal("reconstruct", path)
    assert right_maps(teusqa, path, "--esp-ms 25")["warnings"] == []
    path = scan.write(scan.noise_scan() + scan.lines())
    assert "but the header gives 25" in teusqa.json("reconstruct", path, "--esp-ms 10")["warnings"][0]


def test_more_trains_than_the_header_has_tis(teusqa, scan):
    lines = [line for index, ti in enumerate(TIS) for line in scan.lines(ti, set=index)]
    path = scan.write(scan.noise_scan() + lines, TI=[150])
    assert "3 kinds of echo train, but the header lists 1 TI" in teusqa.refusal("reconstruct", path)
    right_maps(teusqa, path, "--ti-ms 150,700,2200", truth={"T1": T1, "T2": T2})


def test_uneven_echo_times_are_separate_spin_echoes(teusqa, scan):
    path = scan.write(scan.noise_scan() + scan.lines(echo_times=(10, 35, 110)), TE=(10, 35, 110))
    for options in ("", "--sequence spin-echo --te-ms 10,35,110"):
        assert right_maps(teusqa, path, options)["warnings"] == []


@pytest.mark.parametrize("numbers", [(0, 2, 4), (1, 2, 3)])
def test_counters_that_skip_numbers(scan, numbers):
    lines = scan.lines()
    skipping = [line.changed(contrast=numbers[line.echo]) for line in lines]
    assert_reads_as(scan.write(skipping), scan.write(lines, "clean"))
    assert_reads_as(scan.write(skipping, TE=[]), scan.folder / "clean.h5", contrasts=3)
    missing_echoes = stored(scan.write(skipping, TE=25 * np.arange(1, numbers[-1] + 2)))[1]
    assert missing_echoes.contrasts == numbers[-1] + 1
    assert "contrasts without lines" in missing_echoes.warnings[0]
    with pytest.raises(tq.InputError, match=r"'contrast' takes only.*--counters"):
        stored(scan.write(skipping, TE=[25, 50]))


@pytest.mark.parametrize("counter", ["segment", "repetition", "average"])
def test_different_echoes_are_never_averaged(teusqa, scan, counter):
    path = scan.write(
        scan.noise_scan() + [line.changed(contrast=0, **{counter: line.echo}) for line in scan.lines()]
    )
    remedy = teusqa.refusal("reconstruct", path).partition("say so: ")[2].splitlines()[0]
    assert right_maps(teusqa, path, remedy)["warnings"] == []
    assert "mix different images" in stored(path, counters=["set", "contrast"])[1].warnings[0]


def test_tis_counted_as_repetitions_are_noticed_even_if_no_line_repeats(scan):
    lines = [line for i, ti in enumerate(TIS) for line in scan.lines(ti, repetition=i) if line.k1 % 3 == i]
    with pytest.raises(tq.InputError, match="--counters repetition,set,contrast"):
        stored(scan.write(lines, TI=TIS))


def test_true_repeats_are_averaged_in_silence(scan):
    drifted = [line.changed(1.04 * line.samples) for line in scan.lines(repetition=1)]
    raw = stored(scan.write(scan.lines() + drifted))[1]
    assert (raw.warnings, raw.weights(0)[:-1].min()) == ((), 2)


def test_slices_without_a_counter_are_not_averaged(scan):
    moved = [line.changed(fields={"position": (0, 0, 5)}) for line in scan.lines()]
    with pytest.raises(tq.InputError, match="different positions"):
        stored(scan.write(scan.lines() + moved))


@pytest.mark.parametrize(
    "flagged", [lambda line: line.k1 in (7, 8), lambda line: line.echo == 2, lambda line: True]
)
def test_siemens_flag_29_marks_imaging_lines(scan, flagged):
    lines = scan.lines()
    marked = [line.changed(flags=[FLAG_29] * flagged(line)) for line in lines]
    assert_reads_as(scan.write(marked, vendor="SIEMENS"), scan.write(lines, "clean", vendor="SIEMENS"))
    said = stored(scan.folder / "scan.h5")[1].warnings
    assert ["raw-data correction" in text for text in said] == [True] * (not all(map(flagged, lines)))


def test_flag_29_of_other_writers_is_what_the_specification_says(scan):
    lines, coil_maps = scan.lines(), Line(np.ones((1, 256)), (FLAG_29,))
    assert_reads_as(scan.write([coil_maps, *lines]), scan.write(lines, "clean"))
    assert stored(scan.folder / "scan.h5")[1].warnings == ()
    assert "flag 29" in stored(scan.write([lines[0].changed(flags=[FLAG_29]), *lines[1:]]))[1].warnings[0]


def test_an_embedded_centre_that_is_flagged_as_calibration_only(scan):
    lines = scan.lines()
    flagged = [line.changed(flags=[REFERENCE] * (4 <= line.k1 < 12)) for line in lines]
    assert_reads_as(scan.write(flagged, mode="embedded"), scan.write(lines, "clean"))


@pytest.mark.parametrize("habit", ["from zero", "short", "dwell", "own space", "own file"])
def test_separate_reference_scans(teusqa, oversampled, habit):
    scan = oversampled
    imaging = scan.noise_scan() + [line for line in scan.lines() if (line.k1 + line.echo) % 2]
    reference = [line.changed(flags=[REFERENCE]) for line in scan.lines(echo_times=[5]) if 4 <= line.k1 < 12]
    change = {
        "short": lambda line: line.changed(line.samples[:, 4:28]),
        "dwell": lambda line: line.changed(fields={"sample_time_us": 2.5}),
        "own space": lambda line: line.changed(fields={"encoding_space_ref": 1}),
    }.get(habit, lambda line: line.changed(k1=line.k1 - 4))
    reference = list(map(change, reference))
    if habit == "own file":
        paths = scan.write(reference, "reference"), scan.write(imaging)
    else:
        paths = (scan.write(reference + imaging, mode="separate", second_fov=SIZE),)
    if habit == "short":
        assert right_maps(teusqa, *paths)["warnings"] == []
    kspace, raw = stored(*paths)
    assert raw.warnings == ()
    truth = stored(scan.write(scan.lines(echo_times=[5]), "clean"))[0][0]
    np.testing.assert_allclose(kspace[-1, :, 3:13, 4:12], truth[:, 3:13, 4:12], atol=15 * SIGMA)


def test_a_reference_scan_of_another_field_of_view_is_not_used(scan):
    other = [line.changed(flags=[REFERENCE], fields={"encoding_space_ref": 1}) for line in scan.lines()]
    kspace, raw = stored(scan.write(other + scan.lines(), second_fov=2 * SIZE))
    assert "another field of view" in raw.warnings[0]
    assert not kspace[-1].any()


def test_noise_in_another_file_or_nowhere(teusqa, scan):
    data, noise = scan.write(scan.lines()), scan.write(scan.noise_scan(), "noise")
    for words, source in (
        ([data, "--noise-covariance", noise], "noise scan"),
        ([noise, data], "noise scan"),
        ([data], "residual"),
    ):
        result = right_maps(teusqa, *words)
        assert (result["noise_source"], result["warnings"]) == (source, [])
        assert result["sigma"] == pytest.approx(SIGMA, rel=0.1)
    assert "holds no noise scan" in teusqa.refusal("reconstruct", noise, data, "--noise-covariance", data)


def test_noise_of_other_channels_is_matched_by_label_or_set_aside(scan):
    noise = scan.noise_scan(6)[0]
    noise = noise.changed(noise.samples * np.arange(1, 7)[:, None])
    data = scan.write(scan.lines(), labels="dafb")
    raw = tq.io.read_raw(data, noise_scan=scan.write([noise], "noise", labels="abcdef"))
    # A variance from 2000 complex samples is uncertain by 1/√2000.
    np.testing.assert_allclose(
        np.diag(raw.noise_covariance).real, 2 * (SIGMA * np.array([4, 1, 6, 2])) ** 2, rtol=0.09
    )
    raw = stored(scan.write(scan.noise_scan(2) + scan.lines()))[1]
    assert raw.noise_covariance is None
    assert "other channels" in raw.warnings[0]


def test_one_file_per_ti_in_any_order(teusqa, scan):
    paths = [scan.write(scan.noise_scan() + scan.lines(ti), f"ti{ti}", TI=[ti]) for ti in (2200, 150, 700)]
    result = right_maps(teusqa, *paths, truth={"T1": T1, "T2": T2})
    assert (result["warnings"], result["settings"]["protocol"]["ti_ms"]) == ([], list(TIS))
    assert "given twice" in teusqa.refusal("reconstruct", *paths, paths[0])
    other = scan.write(scan.lines(400), "other", TI=[400], TE=[10, 20, 30])
    assert "differ in more than their TI" in teusqa.refusal("reconstruct", *paths, other)


def test_one_file_per_echo(teusqa, scan):
    paths = [scan.write(scan.lines(echo_times=[te]), f"te{te}", TE=[te]) for te in ECHO_TIMES[::-1]]
    assert right_maps(teusqa, *paths)["warnings"] == []


def test_files_with_equal_headers_are_repeats_unless_the_protocol_needs_them_all(teusqa, scan):
    paths = [scan.write(scan.noise_scan() + scan.lines(ti), f"run{index}") for index, ti in enumerate(TIS)]
    assert "mix different images" in teusqa.refusal("reconstruct", *paths)
    right_maps(
        teusqa,
        *paths,
        "--sequence ipfse --ti-ms 150,700,2200 --etl 3 --tr-ms 4000",
        truth={"T1": T1, "T2": T2},
    )
    assert stored(*(scan.write(scan.lines(), name) for name in "ab"))[1].weights(0)[:-1].min() == 2


def test_a_wrong_centre_in_the_header(scan):
    lines = [line for line in scan.lines() if line.k1 >= 4]
    shifted = [line.changed(k1=line.k1 - 4) for line in lines]
    assert "the signal peaks at 4" in stored(scan.write(shifted))[1].warnings[0]
    path = scan.write([line.changed(user={5: 4}) for line in shifted])
    assert_reads_as(path, scan.write(lines, "clean"))
    assert "readouts put it at 4" in stored(path)[1].warnings[0]
    assert stored(scan.write([line.changed(user={5: 3}) for line in scan.lines()]))[1].warnings == ()


def test_a_2d_scan_that_claims_partitions(scan):
    lines = scan.lines()
    path, clean = scan.write(lines, partitions=2), scan.write(lines, "clean")
    assert_reads_as(path, clean)
    np.testing.assert_array_equal(stored(path)[1].affine, stored(clean)[1].affine)


@pytest.mark.parametrize("cut", [0, 2, 10])
@pytest.mark.parametrize("convention", ["as stored", "along k"])
def test_both_conventions_for_a_reversed_readouts_centre(oversampled, convention, cut):
    scan = oversampled
    lines = [line.changed(line.samples[:, cut:], fields={"center_sample": 16 - cut}) for line in scan.lines()]
    centre = 15 if convention == "as stored" else 16 - cut
    bipolar = [line.backwards(centre) if line.echo == 1 else line for line in lines]
    assert_reads_as(scan.write(bipolar), scan.write(lines, "clean"))


@pytest.mark.parametrize("bipolar", [True, False])
def test_phase_correction_removes_the_odd_echoes_phase_and_keeps_off_resonance(scan, bipolar):
    def off_resonance(echo):
        return np.exp(0.6j * echo)

    def played(lines):
        return [line.backwards(7) if bipolar and line.echo == 1 else line for line in lines]

    lines = scan.lines(
        phase_of=lambda echo: off_resonance(echo) * np.exp(1j * (0.8 + 0.15 * X) * (echo == 1))
    )
    navigators = [line.changed(flags=[ismrmrd.ACQ_IS_PHASECORR_DATA]) for line in lines if line.k1 == 8]
    truth = np.stack([scan.kspace(te, phase=off_resonance(echo)) for echo, te in enumerate(ECHO_TIMES)])
    for extra, is_right in ((navigators, True), ([], False)):
        error = stored(scan.write(played(extra + lines)))[0][:-1] - truth
        assert (np.sqrt(np.mean(np.abs(error) ** 2) / 2) < 1.2 * SIGMA) == is_right


def test_a_wrong_noise_scan_shows_on_either_side(teusqa, scan):
    for factor, word in ((2, "well below"), (0.5, "well above")):
        noise = [line.changed(factor * line.samples) for line in scan.noise_scan()]
        result = teusqa.json("reconstruct", scan.write(noise + scan.lines()))
        assert result["status"] == ["noise_mismatch"]
        assert word in result["warnings"][0]


def test_contrasts_in_the_wrong_order_are_a_poor_fit_with_or_without_a_noise_scan(teusqa, scan):
    lines = [line.changed(contrast=(1, 0, 2)[line.echo]) for line in scan.lines()]
    for noise in (scan.noise_scan(), []):
        assert "poor_fit" in teusqa.json("reconstruct", scan.write(noise + lines))["status"]


def test_noise_alone_has_an_empty_tissue_mask(teusqa, scan):
    lines = [line.changed(scan.noise(SIZE)) for line in scan.lines()]
    result = teusqa.json("reconstruct", scan.write(scan.noise_scan() + lines))
    assert (result["status"], result["median"]) == (["little_tissue"], {"T2": None})


def test_an_undetermined_parameter_is_named_and_leaves_the_mask_alone(teusqa, scan):
    lines = [line for line in scan.lines() if line.echo == 2]
    path = scan.write(scan.noise_scan() + lines)
    result = teusqa.json("reconstruct", path, "--out maps")
    assert "do not determine T2" in result["warnings"][-1]
    np.testing.assert_array_equal(tq.io.load_result("maps")["maps"]["support"], OBJECT)
