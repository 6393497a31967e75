"""Noise from a reference scan, an image's SNR, a raw file and a pilot."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import teusqa_jax as tq

from ..measured import rat_halves

MPRAGE = tq.Reference(tq.preset("mprage"), (4, 4.5, 4), (64, 48, 48), 240, 40, region="white matter")
TOML = 'sequence = "mprage"\nvoxel_mm = [4, 4.5, 4]\nmatrix = [64, 48, 48]\nbandwidth_hz = 240\nsnr = 40\n'
FULL = tq.Pattern("regular", 1)


def scan_of(model, shape=(24, 24), voxel_mm=4, pattern=FULL, **options):
    """One tissue and one even coil, so that only the scan's own terms change σ."""
    tissue = tq.Tissue(np.ones(shape), T1=900, T2=80)
    return tq.Scan(
        model, tissue, np.ones((*shape[:-2], 1, *shape[-2:])), pattern, voxel_mm=voxel_mm, **options
    )


@pytest.mark.parametrize(("acceleration", "averages"), [(1, 1), (2, 1), ((3, 2), 2)])
def test_the_simulated_reference_has_its_snr(acceleration, averages):
    """Reconstructed by SENSE, written out here, from k-space with the helmet's correlated noise."""
    reference = dataclasses.replace(MPRAGE, acceleration=acceleration, averages=averages)
    tissue, (coils, correlation) = tq.phantoms.head((48, 48)), tq.phantoms.helmet((48, 48), 16, (4, 4.5, 4))
    r1, r2 = np.append(acceleration, 1)[:2]
    own = {"voxel_mm": (4, 4.5, 4), "bandwidth_hz": 240, "noise_correlation": correlation, "blocks": "centre"}
    scan = tq.Scan(reference.model, tissue, coils, FULL, reference=reference, **own)

    image = (
        scan.tissue.m0
        * np.array([[reference.model.signal(t1)[0] for t1 in np.unique(tissue.maps["T1"])]])[0][
            np.unique(tissue.maps["T1"], return_inverse=True)[1].reshape(48, 48)
        ]
    )
    random, colouring = np.random.default_rng(0), np.linalg.cholesky(correlation)
    noise = random.standard_normal((100, 16, 48 // r1, 2 * 48 // r2)).view(complex)
    noise = scan.sigma / np.sqrt(averages) * np.einsum("dc,ncxy->ndxy", colouring, noise)
    folded = np.fft.ifft2(np.fft.fft2(coils * image, norm="ortho")[:, ::r1, ::r2] + noise, norm="ortho")
    by_group = coils.reshape(16, r1, 48 // r1, r2, 48 // r2).transpose(2, 4, 0, 1, 3).reshape(-1, 16, r1 * r2)
    white = np.linalg.inv(colouring)
    unfolded = np.einsum(
        "grc,ncg->nrg", np.linalg.pinv(white @ by_group) @ white, folded.reshape(100, 16, -1)
    )
    images = unfolded.reshape(100, r1, r2, 48 // r1, 48 // r2).transpose(0, 1, 3, 2, 4).reshape(100, 48, 48)
    # As a scanner shows it, with the coils' shading.
    shown = (np.abs(images) * np.linalg.norm(np.tensordot(white, coils, 1), axis=0))[:, tissue.roi == 1]
    # 55000 values give the SD to 0.3%.
    assert shown.mean() / np.sqrt(shown.var(0, ddof=1).mean()) == pytest.approx(40, rel=0.012)


def test_sigma_follows_the_closed_forms():
    model, reference = tq.FSE(etl=4), dataclasses.replace(MPRAGE, region=None)

    def sigma(**changes):
        return scan_of(model, **{"reference": reference, "bandwidth_hz": 200} | changes).sigma

    base = sigma()
    level = abs(reference.model.signal(900.0)[0]) * np.exp(-3.55 / 80) / 40
    assert base == pytest.approx(level * 4.5 / 4 * np.sqrt(48 * 48 / 240 / (24 * 24 / 200)))
    assert sigma(voxel_mm=2) / base == pytest.approx(8)
    assert sigma(voxel_mm=(1, 4, 4)) / base == pytest.approx(4)
    assert sigma(voxel_mm=2, shape=(48, 48)) / base == pytest.approx(4)
    assert sigma(bandwidth_hz=800) / base == pytest.approx(2)
    assert sigma(bandwidth_hz=None) / base == pytest.approx(np.sqrt(5 / 7.5))
    # A slice is encoded by its 24 lines alone, and gains nothing from the others.
    assert sigma(slices=7) / base == pytest.approx(np.sqrt(24))
    assert sigma(shape=(5, 24, 1)) / base == pytest.approx(np.sqrt(24))
    assert sigma(reference=dataclasses.replace(reference, averages=4)) / base == pytest.approx(2)
    assert sigma(reference=None, image_snr=250) == pytest.approx(1 / 250)


def test_a_cv_falls_with_the_root_of_the_time_and_spokes_get_the_noise_of_lines():
    model, reference = tq.FSE(etl=4), dataclasses.replace(MPRAGE, region=None)
    once, fourfold = (
        tq.evaluate(scan_of(model, pattern=np.full((4, 24, 24), n), reference=reference), "full")
        for n in (1, 4)
    )
    assert fourfold.scan_time_s == 4 * once.scan_time_s
    assert once.cv["T2"] / fourfold.cv["T2"] == pytest.approx(2, rel=1e-3)
    # At the centre of k-space, a whole readout has the same noise however the others lie.
    lines, spokes = (
        scan_of(model, pattern=one, reference=reference, slices=3) for one in (FULL, tq.Pattern("radial", 1))
    )
    assert spokes.sigma**2 / spokes.mask.weights[0, 0].sum() == pytest.approx(lines.sigma**2 / 24)
    assert spokes.scan_time_s == lines.scan_time_s


def test_the_proton_density_is_saturated_only_where_the_noise_is_physical():
    model = tq.preset("spin-echo", tr_ms=900)
    assert scan_of(model, image_snr=100).theta[0, 0, 0] == pytest.approx(1 - np.exp(-1))
    assert scan_of(model, sigma=0.01).theta[0, 0, 0] == 1
    assert "only ratios" in str(tq.evaluate(scan_of(tq.IPFSE(etl=2)), "full"))
    assert "only ratios" not in str(tq.evaluate(scan_of(model, image_snr=100), "full"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image_snr": 9, "sigma": 1}, "Both sigma and image_snr"),
        ({"bandwidth_hz": 200}, "only if that comes from a reference"),
        ({"reference": "mprage.toml"}, "read_reference"),
        ({"image_snr": -1}, "image's SNR must be"),
        ({"reference": MPRAGE}, "Unknown region 'white matter'"),
        ({"reference": dataclasses.replace(MPRAGE, region=None, acceleration=4)}, "cannot unfold"),
        ({"image_snr": 9, "bandwidth_hz": 300, "pattern": tq.Pattern("radial", 1)}, "spoke-ms"),
        ({"noise_covariance": np.eye(1), "noise_correlation": np.eye(1)}, "Give one"),
    ],
)
def test_noise_that_cannot_hold_is_refused(options, message):
    with pytest.raises(tq.InputError, match=message):
        scan_of(tq.FSE(etl=4), **options)


def test_a_readout_that_does_not_fit_is_told():
    assert "has room for about 7.5 ms" in scan_of(tq.FSE(etl=4), image_snr=9, bandwidth_hz=50).warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("snr", "SNR", "Unknown setting"),
        ("snr = 40", "", "needs the SNR"),
        ("snr = 40", 'snr = "40"', "must be a number"),
        ("bandwidth_hz = 240", "", "does not give bandwidth_hz"),
        ("= 240", "= 62500", "per voxel"),
        ("[64, 48, 48]", '"64x48x48"', "readout, phase, partitions"),
        ("[4, 4.5, 4]", "[4, 4]", "thickness last"),
        ("[4, 4.5, 4]", "0.001", "Check its unit"),
        ('sequence = "mprage"', "", "does not name its sequence"),
        ("snr = 40", "snr = 40\nti_ms = 0.9", "before the inversion"),
        ("snr = 40", "snr = 40\ncontrast = 1", "contrast"),
        ("snr = 40", "snr = 40\nacceleration = 0.5", "acceleration"),
        ("snr = 40", "sigma = 1\naverages = 2", "do not bear"),
    ],
)
def test_a_wrong_reference_file_is_refused(tmp_path, old, new, message):
    (tmp_path / "r.toml").write_text(TOML.replace(old, new))
    with pytest.raises(tq.InputError, match=message):
        tq.io.read_reference(tmp_path / "r.toml")


def test_a_reference_file_holds_its_protocol(tmp_path):
    (tmp_path / "r.toml").write_text(TOML + 'flip_deg = 8\nacceleration = [2, 2]\nregion = "cortex"\n')
    found = tq.io.read_reference(tmp_path / "r.toml")
    assert (found.model.flip_deg, found.model.ti_ms, found.acceleration, found.region) == (
        8,
        900,
        [2, 2],
        "cortex",
    )


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.parametrize("slices", [None, 5])
def test_a_raw_file_gives_back_the_noise_that_it_was_made_with(tmp_path, slices):
    shape, voxel_mm = (slices or 18, 40, 40), (8, 5, 4.5)
    tissue, (coils, correlation) = tq.phantoms.head(shape), tq.phantoms.helmet(shape, 8, voxel_mm)
    shared = {"voxel_mm": voxel_mm, "noise_correlation": correlation, "slices": slices}
    pattern = tq.Pattern("regular", (2, 1), calibration=(16, 1 if slices else 16))
    made = tq.Scan(tq.SPGR(12, 20), tissue, coils, pattern, image_snr=400, bandwidth_hz=310, **shared)
    tq.io.write_raw(tmp_path / "raw.h5", made)
    reference = tq.io.read_reference(tmp_path / "raw.h5")
    assert reference.bandwidth_hz == pytest.approx(310)
    # Another sequence, on a scanner with another gain.
    found, known = (
        tq.Scan(tq.FSE(etl=4), tissue, 7 * coils, FULL, **level, **shared).sigma
        for level in ({"reference": reference}, {"image_snr": 400})
    )
    assert found == pytest.approx(known, rel=0.03)


def test_a_scanners_file_without_all_that_it_takes_is_refused(data, tmp_path):
    with pytest.raises(tq.InputError, match=r"no noise scan|TOML file with that protocol"):
        tq.io.read_reference(data / "siemens" / "gre.h5")


@pytest.mark.release
@pytest.mark.parametrize(
    "scan", ["--matrix 3x24x24", "--matrix 24x20 --slices 3", "--matrix 2x24x24 --pattern radial"]
)
def test_a_pilot_plans_the_next_scan(teusqa, scan):
    first, second = (
        "--sequence fse --etl 6 --acceleration 1",
        "--sequence fse --etl 4 --esp-ms 20 --acceleration 2",
    )
    subject = f"{scan} --voxel-mm 5x6x7 --channels 4 --image-snr 300 --map T1=900"
    pattern = "--pattern radial" * ("radial" in scan)
    teusqa.json("simulate", subject, first, "--out raw")
    teusqa.json("reconstruct raw/raw.h5 --coils raw/coils.nii.gz --out maps")
    planned = teusqa.json(
        "evaluate --pilot maps --map T1=900 --roi raw/roi.nii.gz --grid full", second, pattern
    )
    known = teusqa.json("evaluate", subject, second, "--grid full")
    assert planned["sigma"] == pytest.approx(known["sigma"], rel=0.01)
    assert planned["scan_time_s"] == known["scan_time_s"] and planned["voxel_mm"] == pytest.approx([5, 6, 7])
    # The pilot's maps have about 1% of noise, and those of spokes also ring by about 10%.
    assert planned["cv"]["T2"] == pytest.approx(known["cv"]["T2"], rel=0.1 if pattern else 0.05)

    finer = teusqa.json("evaluate --pilot maps --map T1=900 --voxel-mm 2.5x3x7 --grid 12x12", second, pattern)
    lines = 4 if pattern else 2
    assert finer["sigma"] == pytest.approx(planned["sigma"] * 4 / np.sqrt(lines))
    assert "gives the subject and its coils" in teusqa.refusal("evaluate --pilot maps --channels 2")
    assert "not from teusqa reconstruct" in teusqa.refusal("evaluate --pilot raw")
    Path("maps/coarse_coils.npy").unlink()
    assert "holds no coils" in teusqa.refusal("evaluate --pilot maps")


@pytest.mark.release
@pytest.mark.long
def test_half_of_the_rat_predicts_the_other_half(data, tmp_path):
    for _, observed, predicted in rat_halves(data, tmp_path):
        # Its model leaves 5.6% of the signal unexplained, which is as much as its noise.
        assert 2 / 3 < observed / predicted < 3 / 2
