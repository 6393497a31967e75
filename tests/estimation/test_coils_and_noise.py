import shutil
import subprocess

import jax
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import arguments, complex_normal, noisy, small_scan
from teusqa_jax.inference import espirit
from teusqa_jax.io.cfl import write_cfl


def correlation(a, b, where):
    """In each voxel, up to a phase."""
    a, b = np.asarray(a)[:, where], np.asarray(b)[:, where]
    return np.abs(np.sum(a.conj() * b, 0)) / (np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0) + 1e-30)


def calibration_data(shape, size, sigma):
    m0, coils = tq.phantoms.head(shape).m0, tq.phantoms.coils(shape)
    mask = tq.patterns.with_calibration(np.zeros((1, *shape), bool), size)
    return tq.add_noise(tq.forward(m0[None], coils, mask), mask, sigma, jax.random.key(0))[0], coils, m0 != 0


@pytest.mark.parametrize(("shape", "size"), [((64, 64), (12, 12)), ((49, 39), (13, 20)), ((48, 1), (16, 1))])
def test_espirit_finds_the_true_coils(shape, size):
    kspace, coils, inside = calibration_data(shape, size, 0.005)
    assert correlation(tq.estimate_coils(kspace), coils, inside).min() > 0.99


def test_interpolated_maps_are_those_of_every_voxel(monkeypatch):
    kspace, coils, inside = calibration_data((150, 91), (24, 24), 0.005)
    interpolated = np.asarray(tq.estimate_coils(kspace))
    monkeypatch.setattr(espirit, "_MAX_NODES", 150)
    direct = jax.jit(lambda centre: espirit.espirit(centre, (150, 91)))(kspace[:, 63:87, 33:57])
    added = np.linalg.norm(interpolated - direct, axis=0)[inside]
    own = np.sqrt(2 - 2 * correlation(direct, coils, inside))
    # A tenth of ESPIRiT's own error adds 1% to its square.
    assert added.max() < own.max() / 10 and np.linalg.norm(added) < np.linalg.norm(own) / 10


def test_espirit_finds_the_noise_level_itself():
    kspace, coils, inside = calibration_data((64, 64), (24, 24), 0.15)
    assert correlation(tq.estimate_coils(kspace), coils, inside).mean() > 0.99


def test_noise_alone_gives_no_coils():
    assert not np.any(tq.estimate_coils(complex_normal(np.random.default_rng(0), 8, 16, 16), sigma=1.0))


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
@pytest.mark.parametrize(("source", "sigma"), [("phantom", 0), ("phantom", 0.03), ("ismrmrd", 0)])
def test_espirit_agrees_with_bart(tmp_path, request, source, sigma):
    if source == "phantom":
        kspace, _, inside = calibration_data((64, 64), (24, 24), sigma)
    else:
        import h5py

        path = request.getfixturevalue("data") / "ismrmrd" / "shepp_logan.h5"
        with h5py.File(path) as file:
            kspace, inside = tq.io.read_raw(path).kspace(0)[0], file["dataset/phantom"][0]["real"].T > 0.01
    write_cfl(tmp_path / "k.cfl", np.moveaxis(np.asarray(kspace), 0, -1)[:, :, None], False)
    subprocess.run(["bart", "ecalib", "-m1", tmp_path / "k", tmp_path / "s"], check=True, capture_output=True)
    theirs = np.moveaxis(tq.io.read_array(tmp_path / "s")[:, :, 0], -1, 0)
    # BART strays in a few voxels at the edge of the field of view, where ours follow the true coils.
    agreement = correlation(tq.estimate_coils(kspace), theirs, inside)
    assert agreement.mean() > 0.999
    assert np.percentile(agreement, 1) > 0.99


def test_a_missing_centre_is_refused():
    with pytest.raises(tq.InputError, match="fully sampled centre"):
        tq.estimate_coils(np.ones((4, 16, 16)) * tq.patterns.regular((16, 16), 1, (2, 1)))


def test_covariance_keeps_the_mean_and_follows_the_dwell_time():
    np.testing.assert_allclose(
        tq.noise_covariance(np.array([[1, 1, 1], [1j, 1j, 1j]]), 2), [[2, -2j], [2j, 2]]
    )


def test_whitening_gives_unit_sigma():
    covariance = 7 * tq.phantoms.noise_correlation(3, 0.7)
    white = complex_normal(np.random.default_rng(0), 3, 200, 200)
    coloured = np.einsum("dc,cxy->dxy", np.linalg.cholesky(covariance / 2), white)
    np.testing.assert_allclose(
        tq.noise_covariance(tq.whiten(coloured, covariance)), 2 * np.eye(3), atol=2 * bounds.of_mean(200**2)
    )


def test_sigma_from_outer_kspace():
    for snr, repeated in ((200, True), (1, False)):
        scan = small_scan((48, 48), snr=snr)
        first, second = (noisy(arguments(scan), seed) for seed in (0, 1))
        assert tq.estimate_sigma(first, scan.mask, second if repeated else None) == pytest.approx(
            scan.sigma, rel=0.04
        )


def test_compression_keeps_a_low_rank_signal():
    rng = np.random.default_rng(0)
    kspace = np.einsum("cv,vxy->cxy", complex_normal(rng, 6, 2), complex_normal(rng, 2, 8, 8))
    matrix = tq.compression_matrix(kspace, 2)
    np.testing.assert_allclose(matrix @ matrix.conj().T, np.eye(2), atol=1e-12)
    assert np.linalg.norm(np.tensordot(matrix, kspace, 1)) == pytest.approx(np.linalg.norm(kspace))
