import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.io.formats import save
from tests.io.scanner import along_readout
from tests.references import SMALL_IPFSE, arguments, complex_normal, noisy, small_scan
from teusqa_jax.runtime import executor, single_precision
from teusqa_jax.runtime.programs import program_for

SHAPE = (5, 24, 20)
PATTERN = tq.Pattern("halton", 3, calibration=(12, 12), calibration_contrast=0)


@pytest.fixture(scope="module")
def scan():
    return small_scan(SHAPE, PATTERN, snr=100)


@pytest.fixture(scope="module")
def slices(scan):
    return np.asarray(noisy(arguments(scan))).astype(np.complex64)


def from_slices(folder, slices, **options):
    return tq.reconstruct_volume(
        tq.io.read_raw(save(folder / "k", "npy", slices), contrasts=12), SMALL_IPFSE, **options
    )


def test_raw_file_to_maps_with_correlated_noise_and_estimated_coils(tmp_path):
    covariance = tq.phantoms.noise_correlation(4, 0.6) * np.outer([1, 3, 1, 2], [1, 3, 1, 2])
    scan = small_scan(SHAPE, PATTERN, snr=100, noise_covariance=covariance)
    tq.io.write_raw(tmp_path / "a.h5", scan)
    # On so coarse a grid, four estimated coils are further off than the noise at this SNR.
    with pytest.warns(tq.ResultWarning, match="well above the noise"):
        volume = tq.reconstruct_volume(tq.io.read_raw(tmp_path / "a.h5"), scan.model)
    assert [record["status"] for record in volume.slices] == ["converged"] * 5
    assert volume.sigma == pytest.approx(scan.sigma, rel=bounds.of_sd(2 * 16384))
    assert volume.scan_time_s == tq.scan_time(scan.model, scan.mask)
    known = tq.reconstruct_volume(
        tq.io.read_raw(tmp_path / "a.h5"), scan.model, coils=tq.phantoms.coils(SHAPE, 4)
    )
    for name in ("T1", "T2"):
        truth = scan.tissue.maps[name]
        # Estimated coils add a systematic error. The target is the precision of a typical scan, 1.5%.
        assert abs(np.median((volume.maps[name] - truth)[scan.roi] / known.sd[name][scan.roi])) < 1
        assert np.std((volume.maps[name] / truth)[scan.roi]) < 0.015
        # The SD maps describe noise alone, so they hold where the coils are right.
        assert np.std(((known.maps[name] - truth) / known.sd[name])[scan.roi]) == pytest.approx(
            1, abs=bounds.of_sd(scan.roi.sum())
        )


def test_every_format_and_axis_order_gives_the_same_maps(tmp_path, scan, slices):
    expected = from_slices(tmp_path, slices, sigma=scan.sigma)
    kspace = np.moveaxis(along_readout(np.moveaxis(slices, 0, -1)), -1, 2)
    last = kspace.transpose(2, 3, 4, 1, 0)
    for kind, array, axes in (
        ("npz", kspace, None),
        ("mat", last, None),
        ("v73.mat", last, None),
        ("cfl", last[:, :, :, :, None], None),
        ("npy", kspace.transpose(3, 1, 0, 4, 2), "ycqzx"),
    ):
        raw = tq.io.read_raw(save(tmp_path / "other", kind, array), contrasts=12, axes=axes)
        found = tq.reconstruct_volume(raw, SMALL_IPFSE, sigma=scan.sigma)
        for name in ("T1", "T2"):
            np.testing.assert_allclose(found.maps[name][scan.roi], expected.maps[name][scan.roi], rtol=1e-3)


def test_a_bad_slice_loses_no_other(tmp_path, scan, slices):
    spoilt = slices.copy()
    spoilt[1, 0, 0, 12, 10] = np.nan
    with pytest.warns(tq.ResultWarning, match="numbered 1 failed"):
        found = from_slices(tmp_path, spoilt, sigma=scan.sigma)
    assert np.isnan(found.maps["T1"][1]).all()
    good = from_slices(tmp_path, slices, sigma=scan.sigma)
    np.testing.assert_allclose(found.maps["T1"][[0, 2, 3, 4]], good.maps["T1"][[0, 2, 3, 4]])


def test_finished_slices_are_kept_and_changes_are_noticed(tmp_path, scan, slices):
    finished = tq.io.SliceFolder(tmp_path / "kept")
    from_slices(tmp_path, slices, sigma=scan.sigma, finished=finished)
    finished[0] = finished[0] | {"iterations": 777}
    del finished[3]
    again = from_slices(tmp_path, slices, sigma=scan.sigma, finished=tq.io.SliceFolder(tmp_path / "kept"))
    assert (again.slices[0]["iterations"], again.slices[3]["status"]) == (777, "converged")
    for data, sigma in ((slices * 1.001, scan.sigma), (slices, 2 * scan.sigma)):
        with pytest.raises(tq.InputError, match="other data or settings"):
            from_slices(tmp_path, data, sigma=sigma, finished=finished)


def test_a_changed_model_or_covariance_is_noticed(tmp_path, scan, slices):
    raw = tq.io.read_raw(save(tmp_path / "k", "npy", slices), contrasts=12)
    covariance = 2 * scan.sigma**2 * (np.eye(4) + 0.1j * (np.eye(4, k=1) - np.eye(4, k=-1)))
    finished = {}
    tq.reconstruct_volume(raw, SMALL_IPFSE, noise_covariance=covariance, finished=finished)
    interleaved = tq.IPFSE(
        SMALL_IPFSE.ti_ms, SMALL_IPFSE.tr_ms, 4, SMALL_IPFSE.esp_ms, SMALL_IPFSE.flip_deg, True
    )
    for model, noise in ((interleaved, covariance), (SMALL_IPFSE, covariance.T)):
        with pytest.raises(tq.InputError, match="other data or settings"):
            tq.reconstruct_volume(raw, model, noise_covariance=noise, finished=finished)


@pytest.mark.parametrize("name", tq.patterns.NAMES)
@pytest.mark.parametrize("acceleration", [(2, 2), (2, 1), (3, 4)])
def test_no_pattern_passes_for_a_partial_echo(tmp_path, name, acceleration):
    mask = tq.Pattern(name, acceleration).mask((24, 20), 12)
    kspace = mask[:, None] * np.ones((12, 3, 24, 20), np.complex64)
    raw = tq.io.read_raw(save(tmp_path / "k", "npy", kspace), contrasts=12)
    np.testing.assert_array_equal(raw.weights(0)[:-1], mask)


def test_a_partial_echo_is_reported_and_keeps_its_noise_level(tmp_path):
    kspace = complex_normal(np.random.default_rng(0), 12, 4, 40, 30)
    sigma = kspace.real.std()
    kspace[:, :, :12] = 0
    raw = tq.io.read_raw(save(tmp_path / "k", "npy", kspace), contrasts=12)
    assert "partial" in raw.warnings[0]
    assert raw.outer_samples().real.std() == pytest.approx(sigma, rel=bounds.of_sd(raw.outer_samples().size))


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_wrong_noise_level_shows(tmp_path, scan, slices):
    with pytest.warns(tq.ResultWarning, match="well above the noise"):
        from_slices(tmp_path, slices, sigma=scan.sigma / 2)


@pytest.mark.release
@pytest.mark.unoptimised
def test_2d_multi_slice_with_given_and_compressed_coils(tmp_path):
    mask = np.repeat(tq.patterns.treg((1, 16), 12, (1, 2)), 12, axis=1)
    scan = small_scan((3, 12, 16), mask, snr=200)
    raw = tq.io.read_raw(save(tmp_path / "k", "npy", np.asarray(noisy(arguments(scan)))), axes="sqcxy")
    coils = scan.coils.transpose(2, 1, 3, 0)
    found = tq.reconstruct_volume(raw, scan.model, coils=coils, sigma=scan.sigma, virtual_coils=3)
    assert found.scan_time_s == pytest.approx(3 * 2.5 * 8)
    scores = (np.moveaxis(found.maps["T2"], -1, 0) - scan.tissue.maps["T2"]) / np.moveaxis(
        found.sd["T2"], -1, 0
    )
    assert np.std(scores[scan.roi]) == pytest.approx(1, abs=bounds.of_sd(scan.roi.sum()))
    with pytest.raises(tq.InputError, match="--coils"):
        tq.reconstruct_volume(raw, scan.model, sigma=scan.sigma)


def test_two_undersampled_axes_are_one_plane_and_doubt_is_refused(tmp_path, slices):
    raw = tq.io.read_raw(save(tmp_path / "k", "npy", slices[2]), contrasts=12)
    np.testing.assert_array_equal(raw.kspace(0)[:-1], slices[2])
    with pytest.raises(tq.InputError, match="ambiguous"):
        tq.io.read_raw(save(tmp_path / "k", "npy", np.ones((4, 4, 3, 5, 6))), contrasts=4)


@pytest.mark.release
@pytest.mark.unoptimised
def test_regions_held_voxels_and_zero_filling_are_those_of_the_prediction(tmp_path):
    tissue = tq.Tissue(np.zeros((2, 24, 20)), np.zeros((2, 24, 20), int), T1=900, T2=70)
    # A smooth object, so that hardly any of it lies in the k-space that is left out.
    blob = np.exp(-(((np.arange(24) - 12)[:, None] / 4) ** 2) - ((np.arange(20) - 10) / 4) ** 2) * np.ones(
        (2, 1, 1)
    )
    tissue = tissue.replace(m0=blob, roi=(blob > 0.3) * 1 + (blob > 0.7))
    scan = tq.Scan(
        SMALL_IPFSE, tissue, tq.phantoms.coils(blob.shape, 4), tq.Pattern("halton", 3, phase_resolution=0.75)
    )
    tq.io.write_raw(tmp_path / "a.h5", scan)
    volume = tq.reconstruct_volume(
        tq.io.read_raw(tmp_path / "a.h5"), scan.model, coils=scan.coils, roi=tissue.roi
    )
    assert volume.resolution == {"kspace_share": 0.75, "axis_share": [1, 0.75, 1]}
    assert volume.held[:, 0].all()
    assert not volume.held[scan.roi].any()
    np.testing.assert_allclose(volume.sd["T2"][volume.held], 70 * np.log(7), rtol=1e-5)
    for label, expected in tq.evaluate(scan).regions.items():
        found = volume.regions[label]
        # The two are linearised at maps that differ by the noise, and in whether air is held.
        assert found["sd"] == pytest.approx(expected["sd"], rel=0.1)
        assert found["mean"]["T2"] == pytest.approx(70, abs=bounds.STANDARD_ERRORS * found["sd"]["T2"])


@pytest.mark.release
def test_large_slices_run_side_by_side_in_float32_to_the_same_maps(tmp_path, scan, slices, monkeypatch):
    double, programs = from_slices(tmp_path, slices, sigma=scan.sigma), []

    def spy(function, given, **options):
        program = program_for(function, given, **options)
        if hasattr(given[0], "problem"):
            programs.append((program, given[0].problem.sampling.weights.dtype))
        return program

    monkeypatch.setattr(single_precision, "_WORTHWHILE_VALUES", 0)
    monkeypatch.setattr(executor, "program_for", spy)
    single = from_slices(tmp_path, slices, sigma=scan.sigma)
    assert {(program.is_single_threaded, dtype.name) for program, dtype in programs} == {(True, "float32")}
    for name in ("T1", "T2"):
        # Each stops within 0.1 SD of the optimum.
        assert np.std(((single.maps[name] - double.maps[name]) / double.sd[name])[scan.roi]) < 0.2
        # The SDs differ by their draws, and by solves that stop at 1%.
        ratios = (single.sd[name] / double.sd[name])[scan.roi]
        assert ratios.mean() == pytest.approx(1, abs=ratios.std() * bounds.of_mean(ratios.size) + 0.01)
