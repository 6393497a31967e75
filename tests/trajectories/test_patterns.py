"""Spokes and spirals, their time and their noise, and the design of their angles."""

import numpy as np
import pytest

import teusqa_jax as tq
from tests import references

from . import plain

GAMMA = 42.576e6


def spoke_angles(model, **options):
    ends = tq.Pattern("radial", **options).trajectory((16, 16), model).positions[:, :, -1]
    return np.rad2deg(np.arctan2(ends[..., 1], ends[..., 0]))


def test_the_angles_are_the_published_ones():
    np.testing.assert_allclose(np.diff(spoke_angles(plain.FSE, readouts=5).ravel()) % 180, 111.246, atol=1e-3)
    np.testing.assert_allclose(np.diff(spoke_angles(plain.FSE, readouts=5, angles="uniform")) % 180, 36)
    # An echo train plays one spoke of each contrast in turn.
    tiny = spoke_angles(plain.FSE, readouts=5, angles="tiny-golden").T.ravel()
    np.testing.assert_allclose(np.diff(tiny) % 180, 23.628, atol=1e-3)


@pytest.mark.parametrize(
    ("voxel_mm", "interleaves", "readout_ms", "falloff", "gradient", "slew"),
    [(1, 8, 6, 0, 24, 100), (1, 1, 5, 5, 40, 180), (2, 4, 10, 2, 10, 150), (4, 32, 3, 0, 24, 100)],
)
def test_a_spiral_keeps_to_the_gradients_limits(voxel_mm, interleaves, readout_ms, falloff, gradient, slew):
    limits = {"max_gradient_mt_m": gradient, "max_slew_t_m_s": slew}
    pattern = tq.Pattern("spiral", readouts=interleaves, readout_ms=readout_ms, falloff=falloff, **limits)
    lines = pattern.trajectory((128, 128), references.Image(), voxel_mm).positions[0, 0] @ [1, 1j]
    assert (abs(lines[0]), abs(lines[-1])) == pytest.approx((0, 64))
    assert np.abs(np.diff(lines)).max() < 0.51
    dwell_s = readout_ms / 1000 / (len(lines) - 1)
    # It starts from rest.
    tesla_m = np.diff(lines / (0.128 * voxel_mm), prepend=0) / dwell_s / GAMMA
    used = np.abs(tesla_m).max() * 1000 / gradient, np.abs(np.diff(tesla_m)).max() / dwell_s / (0.88 * slew)
    turns = np.ptp(np.unwrap(np.angle(lines[1:]))) / (2 * np.pi)
    # Either it is as fast as a limit allows, or it samples k-space fully.
    assert max(used) <= 1.001 and (max(used) > 0.95 or turns * interleaves == pytest.approx(64, rel=0.01))


def test_a_spirals_turns_are_wider_apart_at_the_edge_by_its_falloff():
    pattern = tq.Pattern("spiral", readouts=4, readout_ms=20, falloff=3)
    lines = pattern.trajectory((64, 64), references.Image()).positions[0, 0, 1:] @ [1, 1j]
    spacing = np.diff(np.abs(lines)) / np.diff(np.unwrap(np.angle(lines)))
    assert spacing[-1] / spacing[0] == pytest.approx(4, rel=0.01)


def eta_of(scan):
    return tq.evaluate(scan, "full", method="exact", estimator="map")


def test_reading_the_plane_line_by_line_is_as_efficient_as_reading_it_point_by_point():
    cartesian = references.small_scan((2, 8, 8), np.ones((4, 8, 8), bool), plain.FSE, sigma=1e-5)
    lines = np.broadcast_to(np.indices((8, 8)).T - 4, (4, 8, 8, 2))
    theirs, ours = eta_of(cartesian), eta_of(cartesian.replace(pattern=tq.Trajectory(lines, (8, 8))))
    # One shot of 2 s for each of 8×8 points, or for each of 8 lines in 2 partitions.
    assert (theirs.scan_time_s, ours.scan_time_s) == pytest.approx((128, 32))
    assert ours.eta == pytest.approx(theirs.eta, rel=1e-3)


def test_noise_follows_the_dwell_time():
    def scan(samples, **options):
        line = (np.arange(samples) - samples // 2) * 8 / samples
        positions = np.stack(np.broadcast_arrays(np.arange(8.0)[:, None] - 4, line), -1)
        trajectory = tq.Trajectory(np.broadcast_to(positions, (4, *positions.shape)), (8, 8), **options)
        return references.small_scan((8, 8), trajectory, plain.FSE, sigma=1e-5)

    plain_eta = eta_of(scan(8)).eta["T2"]
    # Twice the samples in the same time are each noisier, and gain nothing.
    assert eta_of(scan(16)).eta["T2"] == pytest.approx(plain_eta, rel=1e-6)
    long, short = (eta_of(scan(8, readout_ms=ms)).eta["T2"] for ms in (4, 2))
    assert long / short == pytest.approx(2, rel=1e-3)
    with pytest.warns(tq.ResultWarning, match="has room for"):
        eta_of(scan(8, readout_ms=50))


def test_what_does_not_apply_is_refused():
    for options, message in [
        ({"name": "halton", "angles": "uniform"}, "only to radial and spiral"),
        ({"name": "radial", "calibration": (4, 4)}, "only to Cartesian"),
        ({"name": "radial", "falloff": 2}, "density of their own"),
        ({"name": "spiral", "readout_ms": 0.01}, "gradients need"),
        ({"name": "radial", "readouts": 60_000}, "past the limits"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            tq.Pattern(**options).trajectory((256, 256), plain.FSE)


@pytest.mark.release
@pytest.mark.unoptimised
def test_design_spreads_spokes_that_start_in_a_bunch():
    golden = plain.radial_scan(readouts=6)
    gaps = np.arange(24).reshape(4, 6) * (5 - 111.246)
    design = tq.design_pattern(golden.replace(pattern=golden.mask.rotated(gaps)), effort=0.5)
    assert design.gain > 1.5 and design.after.scan_time_s == design.before.scan_time_s
    radius = np.linalg.norm(golden.mask.positions, axis=-1)
    np.testing.assert_allclose(np.linalg.norm(design.mask.positions, axis=-1), radius, atol=1e-9)


@pytest.mark.parametrize("plane", [(16, 16), (20, 28)])
@pytest.mark.parametrize("name", ["radial", "spiral"])
def test_turned_readouts_reach_the_same_disc(name, plane):
    start = tq.Pattern(name, readouts=4).trajectory(plane, plain.FSE)
    radius = np.linalg.norm(np.indices(plane).T / np.divide(plane, 2) - 1, axis=-1).T
    assert not start.filled[radius <= 1].any() and start.filled[radius > 1 + 1 / min(plane)].all()
    for turns_deg in np.random.default_rng(0).uniform(-3, 3, (5, 4, 4)):
        np.testing.assert_array_equal(
            tq.Trajectory(start.rotated(turns_deg).positions, plane).filled, start.filled
        )


def test_spokes_that_miss_a_direction_do_not_reach_it():
    spokes = tq.Pattern("radial", readouts=4).trajectory((16, 16), plain.FSE)
    bunch = spokes.rotated(np.arange(16).reshape(4, 4) * (2 - 111.246))
    assert tq.Trajectory(bunch.positions, (16, 16)).filled[8, :3].all()


def test_positions_that_do_not_fit_the_matrix_name_the_likely_cause():
    scan = plain.radial_scan()
    in_radians = tq.Trajectory(scan.mask.positions * np.pi / 8, (16, 16))
    with pytest.warns(tq.ResultWarning, match=r"only the centre of k-space.*±3\.142.*unit"):
        tq.evaluate(scan.replace(pattern=in_radians))
    with pytest.raises(tq.InputError, match="swapped"):
        tq.Trajectory(tq.Pattern("radial").trajectory((28, 20), plain.FSE).positions, (20, 28))
