"""Radial data as scanners give them: of objects with sharp edges, and at full size."""

import numpy as np
import pytest
from scipy.ndimage import binary_dilation
from scipy.special import j1

import teusqa_jax as tq
from tests.references import complex_normal

from . import plain

pytestmark = [pytest.mark.release, pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")]


@pytest.mark.unoptimised
def test_chi_square_is_judged_by_the_model_and_not_by_the_grid(tmp_path):
    positions = np.asarray(tq.Pattern("radial", readouts=48).trajectory((32, 32), plain.FSE).positions)
    k = 2 * np.pi * np.linalg.norm(positions, axis=-1)[:, None] + 1e-9
    disc = j1(0.4 * k) / k * np.exp(-25 * np.arange(1, 5) / 80)[:, None, None, None]
    noise = complex_normal(np.random.default_rng(0), *disc.shape)
    np.save(tmp_path / "t.npy", positions)

    def judged(samples, noise_sd, **options):
        np.save(tmp_path / "k.npy", samples + noise_sd * noise)
        raw = tq.io.read_raw(tmp_path / "k.npy", trajectory=tmp_path / "t.npy", matrix=(32, 32))
        found = tq.reconstruct_volume(raw, plain.FSE, **options)
        return tq.Status.NOISE_MISMATCH in found.status

    sigma = np.sqrt(np.mean(disc**2)) / 1000
    assert not judged(disc, sigma, sigma=sigma) and not judged(disc, sigma)
    assert judged(disc, 5 * sigma, sigma=2.5 * sigma)
    # Odd echoes that are 4% too strong are no poor fit yet, but are far above this noise.
    assert judged(disc * np.array([1.04, 1, 1.04, 1])[:, None, None, None], sigma)


def scanned_twice(tissue, spokes, snr, folder):
    """The first volume, and the scatter of T1 in white matter over the SD maps."""
    pattern, found = tq.Pattern("radial", readouts=spokes), []
    scan = tq.Scan(tq.SPGR(), tissue, tq.phantoms.coils(tissue.shape), pattern, snr=snr)
    for key in (0, 1):
        tq.io.write_raw(folder / f"{snr}-{key}.h5", scan, key=key)
        raw = tq.io.read_raw(folder / f"{snr}-{key}.h5")
        found.append(tq.reconstruct_volume(raw, scan.model, coils=np.moveaxis(scan.coils, 0, 1)[..., None]))
    scores = (found[0].maps["T1"] - found[1].maps["T1"]) / np.hypot(*(one.sd["T1"] for one in found))
    return found[0], np.std(scores[tissue.roi == 1])


def test_ringing_is_not_taken_for_tissue_and_is_reported_once_it_outgrows_the_noise(tmp_path):
    head = tq.phantoms.head((96, 96))
    # A dim patch and a lone voxel, in the corners.
    m0 = head.m0.copy()
    m0[3:10, 3:10], m0[88, 88] = 0.05, 0.5
    tissue = head.replace(m0=m0, T1=np.where(head.m0 == 0, 500, head.maps["T1"]))
    far_air = ~binary_dilation(m0 != 0, np.ones((3, 3)))
    for snr in (700, 3000):
        volume, ratio = scanned_twice(tissue, 38, snr, tmp_path)
        held = volume.held.reshape(m0.shape)
        assert held[far_air].mean() > 0.95 and not held[m0 != 0].any()
        assert (tq.Status.APPROXIMATE in volume.status) == (snr == 3000)
        assert snr == 3000 or ratio == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_the_sd_maps_of_256_voxels_across_describe_the_scatter(tmp_path):
    assert scanned_twice(tq.phantoms.head((256, 256)), 101, 3000, tmp_path)[1] == pytest.approx(1, abs=0.1)
