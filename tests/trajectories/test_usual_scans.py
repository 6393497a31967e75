"""Radial data as scanners give them: of objects with sharp edges, and at full size."""

import numpy as np
import pytest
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


@pytest.mark.long
def test_the_sd_maps_of_256_voxels_across_describe_the_scatter(tmp_path):
    shape = 256, 256
    parts = tq.SPGR(), tq.phantoms.head(shape), tq.phantoms.coils(shape), tq.Pattern("radial", readouts=101)
    scan, found = tq.Scan(*parts, snr=3000), []
    for key in (0, 1):
        tq.io.write_raw(tmp_path / f"{key}.h5", scan, key=key)
        raw = tq.io.read_raw(tmp_path / f"{key}.h5")
        found.append(tq.reconstruct_volume(raw, scan.model, coils=np.moveaxis(scan.coils, 0, 1)[..., None]))
    scores = (found[0].maps["T1"] - found[1].maps["T1"]) / np.hypot(*(one.sd["T1"] for one in found))
    assert np.std(scores[scan.tissue.roi == 1]) == pytest.approx(1, abs=0.1)
