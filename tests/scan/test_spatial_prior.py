"""The spatial prior, against filters in closed form and against repeated reconstructions."""

import jax
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds, measured, references
from teusqa_jax.sampling.kinds import as_sampling

MODEL = tq.FSE(etl=6, esp_ms=20, tr_ms=2000)
PLANE, VOXEL_MM = (16, 16), (1.0, 2.0)


def uniform_scan(t2_ms=80.0, sigma=0.02):
    """Fully sampled with one coil, so that all voxels have the same, independent noise."""
    tissue = tq.Tissue(np.ones(PLANE), T2=np.broadcast_to(t2_ms, PLANE))
    return tq.Scan(
        MODEL, tissue, np.ones((1, *PLANE)), np.ones((6, *PLANE), bool), sigma=sigma, voxel_mm=VOXEL_MM
    )


def smoother(weight):
    """(1 + weight·L)⁻¹, where L sums the squared slopes between neighbours."""
    first, second = (np.diff(np.eye(size), axis=0) / mm for size, mm in zip(PLANE, VOXEL_MM, strict=True))
    roughness = np.kron(first.T @ first, np.eye(PLANE[1])) + np.kron(np.eye(PLANE[0]), second.T @ second)
    return np.linalg.inv(np.eye(len(roughness)) + weight * roughness)


def fitted(scan, smoothness):
    kspace = references.noisy(references.arguments(scan))
    options = {"smoothness": smoothness, "voxel_mm": VOXEL_MM, "tolerance": 1e-2}
    found = tq.reconstruct(MODEL, kspace, scan.coils, scan.mask, scan.sigma, scan.prior, **options)
    assert found.converged
    return found


def test_without_edges_the_fit_filters_the_map_over_a_length_in_mm():
    found = fitted(uniform_scan(), 2.0)
    plain, smooth = (np.asarray(theta)[..., 2].ravel() for theta in (found.unsmoothed, found.theta))
    # A few links are weakened by chance, and each voxel's precision follows its noisy estimate.
    assert found.smoothness == 2 and np.std(smooth - smoother(2) @ plain) < 0.1 * np.std(plain)


def test_its_predicted_scatter_and_resolution_are_the_filters_and_eta_does_not_gain():
    scan, filter_ = uniform_scan(), smoother(2)
    without, result = tq.evaluate(scan, "full"), tq.evaluate(scan, "full", smoothness=2)
    assert (result.eta, result.cv) == (without.eta, without.cv) and without.smoothed is None
    expected = result.cv["T2"] * np.linalg.norm(filter_, axis=1).mean()
    # Links that are cut by chance leave a little more noise, and a little more detail.
    assert result.smoothed["scatter"]["T2"] == pytest.approx(expected, rel=0.1)
    assert result.smoothed["element_voxels"]["T2"] == pytest.approx(np.median(1 / np.diag(filter_)), rel=0.1)
    # That of 16 draws in every voxel.
    assert result.smoothed["rms_without"]["T2"] == pytest.approx(
        result.cv["T2"], rel=bounds.of_sd(16 * scan.roi.sum())
    )
    assert all(word in str(result) for word in ("scatter", "bias", "resolved element"))
    _, bias, _ = (ax.images[0] for ax in tq.plots.smoothed_maps(result, "T2"))
    # A bias beyond the scale must look like the largest one on it, and not like none.
    limits = np.array(bias.get_clim())
    np.testing.assert_array_equal(bias.to_rgba(10 * limits), bias.to_rgba(limits))


def test_the_resolution_is_even_where_the_automatic_weight_differs_from_scan_to_scan():
    # On a texture about as strong as the noise, several weights are nearly as good as each other.
    t2_ms = 80 * np.exp(np.random.default_rng(0).normal(0, 0.05, PLANE))
    result = tq.evaluate(uniform_scan(t2_ms), "full", smoothness="auto")
    element = result.smoothed_maps["T2"]["element_voxels"][0, 2:-2, 2:-2]
    weight = result.smoothed["weight"]
    own, doubled = (1 / np.diag(smoother(one)).mean() for one in (weight, 2 * weight))
    # Voxels that each had the weight of one scan would lie a whole step of the weights apart.
    assert element.std() < (doubled - own) / 8


def test_a_clear_edge_stays_sharp():
    t2_ms = np.full(PLANE, 80.0)
    t2_ms[6:9, 6:9] = 120
    found = fitted(uniform_scan(t2_ms), "auto")
    plain, smooth = (np.asarray(theta)[..., 2] - np.log(t2_ms) for theta in (found.unsmoothed, found.theta))
    assert abs(smooth[6:9, 6:9].mean()) < bounds.of_mean(9) * plain.std()
    assert smooth.std() < 0.5 * plain.std()


def test_the_automatic_weight_is_lower_on_a_texture_and_does_it_no_harm():
    t2_ms = 80 * np.exp(np.random.default_rng(0).normal(0, 0.06, PLANE))
    rough, flat = fitted(uniform_scan(t2_ms), "auto"), fitted(uniform_scan(), "auto")
    errors = [np.std(theta[..., 2] - np.log(t2_ms)) for theta in (rough.theta, rough.unsmoothed)]
    assert rough.smoothness < flat.smoothness and errors[0] < errors[1]


@pytest.mark.parametrize("smoothness", [-1, np.nan, 1e9, "strong", True])
def test_a_bad_weight_is_refused(smoothness):
    with pytest.raises(tq.InputError, match="'auto', or a weight in mm²"):
        tq.evaluate(uniform_scan(), smoothness=smoothness)


@pytest.mark.release
def test_monte_carlo_shows_the_predicted_scatter_and_a_smaller_error(teusqa):
    result = teusqa.json("montecarlo --matrix 32x32 --snr 10 --smoothness auto --runs 12")
    found = result["measured"]["smoothed"]
    assert found["scatter"] == pytest.approx(result["smoothed"]["scatter"], rel=0.15)
    assert found["rms_without"] == pytest.approx(result["smoothed"]["rms_without"], rel=0.15)
    assert all(found["rms"][name] < 0.7 * found["rms_without"][name] for name in ("T1", "T2"))


@pytest.mark.release
def test_the_command_smooths_the_maps_and_keeps_the_sds_of_the_data(teusqa):
    teusqa.json(
        "simulate --sequence fse --matrix 2x24x24 --acceleration 2x2 --calibration 12x12 --snr 10 --out s"
    )
    teusqa.json("reconstruct s/raw.h5 --out plain")
    result = teusqa.json("reconstruct s/raw.h5 --smoothness auto --out smooth")
    truth, roi, plain, smooth, plain_sd, smooth_sd = (
        tq.io.read_array(f"{name}.nii.gz")
        for name in ("s/true_T2", "s/roi", "plain/T2", "smooth/T2", "plain/T2_sd", "smooth/T2_sd")
    )
    assert np.median(np.abs(smooth - truth)[roi > 0]) < 0.8 * np.median(np.abs(plain - truth)[roi > 0])
    np.testing.assert_allclose((smooth_sd / smooth)[roi > 0], (plain_sd / plain)[roi > 0], rtol=1e-3)
    assert result["smoothed"]["weight"] > 0


@pytest.mark.release
def test_it_brings_the_rats_t1_at_r_3_nearer_to_the_fully_sampled_fit(data):
    without, smoothed, *_ = measured.rat_smoothed(data)
    assert np.median(smoothed) < np.median(without) and np.mean(smoothed) < np.mean(without)


@pytest.mark.parametrize("kind", ["mask", "spokes"])
def test_the_draw_that_sets_the_edges_has_the_samples_noise_and_none_from_the_zeros(kind):
    model, _, coils, mask, *_ = references.random_problem(tq.FSE(etl=2), (6, 6))
    filled = np.broadcast_to(np.arange(6) < 2, (6, 6))
    given = mask * ~filled if kind == "mask" else tq.Pattern("radial", readouts=3).trajectory((6, 6), model)
    sampling, draws = as_sampling(given).with_filled(filled), 4000
    probe = references.complex_normal(np.random.default_rng(0), 2, 6, 6)

    def overlap(key):
        return (probe.conj() * sampling.operator(coils).noise_images(key)).sum().real

    found = jax.jit(jax.vmap(overlap))(jax.random.split(jax.random.key(0), draws))
    power = np.sum(sampling.weights[:, None] * np.abs(tq.forward(probe, coils, given)) ** 2)
    assert np.std(found) == pytest.approx(np.sqrt(power), rel=bounds.of_sd(draws))
