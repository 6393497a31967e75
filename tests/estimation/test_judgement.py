"""Fits that are right stay quiet, and those that are wrong say so."""

import warnings

import numpy as np
import pytest

import teusqa_jax as tq
from tests import measured
from tests.io.formats import save
from tests.references import arguments, complex_normal, noisy
from teusqa_jax.workflows.measured.saturation import saturation_level

MODEL = tq.FSE(etl=12)
BAD_FIT = tq.Status.POOR_FIT | tq.Status.NOISE_MISMATCH | tq.Status.NOT_CONVERGED | tq.Status.LITTLE_TISSUE


def echoes(m0, sigma, count=500):
    clean = m0 * np.exp(-10 * np.arange(1, 13)[:, None] / np.linspace(40, 150, count))
    return clean + sigma * complex_normal(np.random.default_rng(0), *clean.shape)


def status_of(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=tq.ResultWarning):
        return function(*arguments, **options).status


@pytest.mark.parametrize("snr", [5, 50, 5000])
def test_noise_alone_is_no_poor_fit(snr):
    assert tq.fit(MODEL, echoes(snr, 1.0)).status == tq.Status.OK
    assert tq.fit(MODEL, echoes(snr, 1.0), sigma=1.0).status == tq.Status.OK


def test_few_voxels_raise_no_false_alarm():
    images = echoes(10, 1.0, 120)
    for start in range(0, 120, 3):
        assert (
            tq.fit(MODEL, images[:, start : start + 3], sigma=1.0, roi=np.ones(3)).status & BAD_FIT
            == tq.Status.OK
        )


@pytest.mark.parametrize(("sigma", "word"), [(0.5, "well above"), (2, "well below")])
def test_a_given_sigma_is_checked_against_the_residual(sigma, word):
    with pytest.warns(tq.ResultWarning, match=word):
        assert tq.fit(MODEL, echoes(100, 1.0), sigma=sigma).status == tq.Status.NOISE_MISMATCH


def test_a_few_bright_voxels_that_hide_the_object_are_noticed():
    with pytest.warns(tq.ResultWarning, match="sliver"):
        found = tq.fit(MODEL, echoes(np.where(np.arange(500) % 50, 50, 700), 1.0))
    assert (found.status, found.support.sum()) == (tq.Status.LITTLE_TISSUE, 10)


@pytest.mark.parametrize("limit", [4095, 3000])
def test_saturation_is_left_out_unless_asked_for(limit):
    images = np.minimum(np.abs(echoes(6000, 10)), limit).round()
    with pytest.warns(tq.ResultWarning, match=f"{limit}.*saturation"):
        found = tq.fit(MODEL, images)
    np.testing.assert_array_equal(found.maps["T2"], tq.fit(MODEL, images, clip=limit).maps["T2"])
    with warnings.catch_warnings(action="ignore"):
        assert tq.fit(MODEL, images, clip=np.inf).maps["T2"][-1] > 1.05 * found.maps["T2"][-1]


def test_values_that_merely_repeat_are_no_saturation():
    rng = np.random.default_rng(0)
    plateau = np.round(200 + 0.7 * rng.normal(size=(8, 1000)))
    scaled_to_range = np.round(rng.random((2, 1000)) * 4000)
    scaled_to_range[:, 0] = 4095
    for images in (
        plateau,
        scaled_to_range,
        np.repeat([[900.0], [500]], 50, 1),
        np.ones((4, 9)),
        np.zeros((2, 3)),
    ):
        assert saturation_level(images) is None


def test_nan_is_outside_an_roi_and_fractions_are_refused():
    assert tq.fit(MODEL, echoes(100, 1.0, 3), roi=[np.nan, 1, 2]).support.tolist() == [False, True, True]
    with pytest.raises(tq.InputError, match="fractional"):
        tq.fit(MODEL, echoes(100, 1.0, 3), roi=[0.4, 1, 2])


@pytest.mark.parametrize("series", ["mese", "irtse"])
@pytest.mark.parametrize("with_roi", [True, False])
def test_nist_is_quiet_until_it_is_shuffled(data, series, with_roi):
    model, images, roi = measured.nist(data, series)
    images, roi = (images, roi) if with_roi else (images[:, ::6, ::6], None)
    assert status_of(tq.fit, model, images, roi=roi) & BAD_FIT == tq.Status.OK
    assert tq.Status.POOR_FIT in status_of(
        tq.fit, model, np.random.default_rng(0).permutation(images), roi=roi
    )


@pytest.mark.release
@pytest.mark.unoptimised
def test_the_rat_is_quiet_until_it_is_shuffled(data, tmp_path):
    file = np.load(data / "rat" / "saturation_recovery.npz")
    model, kspace = measured.SaturationRecovery(file["tr_ms"]), file["kspace"][..., 96:160, 96:160]
    for order, expected in (
        (np.arange(10), tq.Status.OK),
        (np.random.default_rng(0).permutation(10), tq.Status.POOR_FIT),
    ):
        raw = tq.io.read_raw(save(tmp_path / "k", "npy", kspace[order]), contrasts=10)
        images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace[order, 0], (1, 2))), (1, 2))
        assert (
            status_of(tq.reconstruct_volume, raw, model) & (tq.Status.POOR_FIT | tq.Status.NOISE_MISMATCH)
            == expected
        )
        assert status_of(tq.fit, model, images) & tq.Status.POOR_FIT == expected


@pytest.mark.release
@pytest.mark.parametrize("acceleration", [pytest.param(1, marks=pytest.mark.long), 32])
def test_sigma_comes_from_the_residual(tmp_path, acceleration):
    shape = (48, 48)
    pattern = tq.Pattern(
        "halton", acceleration, calibration=(12, 12), calibration_contrast=1 if acceleration > 1 else None
    )
    for snr in (200, 10, 50):
        scan = tq.Scan(tq.IPFSE(), tq.phantoms.head(shape), tq.phantoms.coils(shape), pattern, snr=snr)
        raw = tq.io.read_raw(save(tmp_path / "k", "npy", np.asarray(noisy(arguments(scan)))), axes="qcyz")
        volume = tq.reconstruct_volume(raw, scan.model)
        assert volume.sigma == pytest.approx(scan.sigma, rel=0.1)
        assert (volume.noise_source, volume.status) == ("residual", tq.Status.OK)
    # The search goes on from its last fit. That and a fresh one are each within 0.1 SD of the optimum.
    # At an SNR of 200, a given σ would also show the error of the estimated coils, with a warning.
    fresh = tq.reconstruct_volume(raw, scan.model, sigma=volume.sigma)
    apart = ((volume.maps["T2"] - fresh.maps["T2"]) / fresh.sd["T2"])[fresh.support]
    assert np.sqrt(np.mean(apart**2)) < 0.2
