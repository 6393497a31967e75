"""The brain and the helmet, against their sources and against Biot and Savart."""

import sys

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.phantoms import icbm
from teusqa_jax.phantoms.loops import Loop, loops_of
from teusqa_jax.workflows.scan.resampling import Regridding


def summed_over_the_wire(loop, points):
    """B and A for µ0·I = 1. The sum over a circle converges exponentially."""
    first = np.cross(loop.axis, [0.3, 0.5, 0.8])
    first /= np.linalg.norm(first)
    second, angle = np.cross(loop.axis, first), np.arange(400)[:, None] * 2 * np.pi / 400
    wire = loop.centre + loop.radius * (np.cos(angle) * first + np.sin(angle) * second)
    steps = loop.radius * (np.cos(angle) * second - np.sin(angle) * first) * 2 * np.pi / 400
    apart = points[:, None] - wire
    distance = np.linalg.norm(apart, axis=2, keepdims=True)
    return (np.cross(steps, apart) / distance**3).sum(1) / (4 * np.pi), (steps / distance).sum(1) / (
        4 * np.pi
    )


def test_a_loop_has_the_textbook_field_on_its_axis():
    loop, heights = Loop(np.array([1.0, 2, 3]), np.array([0.6, 0, 0.8]), 40.0), np.array([-30.0, 0, 15, 120])
    field = loop.fields(loop.centre + heights[:, None] * loop.axis)[0]
    expected = 40**2 / (2 * (40**2 + heights**2) ** 1.5)
    np.testing.assert_allclose(field, expected[:, None] * loop.axis, atol=1e-4 * expected.min())


@pytest.mark.parametrize("channels", [8, 32, 64])
def test_the_helmet_has_the_fields_and_the_noise_of_its_wires(channels):
    coils, correlation = tq.phantoms.helmet((3, 4, 5), channels, (40, 35, 25))
    axes = [(np.arange(n) - (n - 1) / 2) * side for n, side in ((3, 40), (4, 35), (5, 25))]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    fields = np.array([summed_over_the_wire(loop, points)[0] for loop in loops_of(channels)])
    gains = np.moveaxis(coils, 1, 0).reshape(channels, -1) / (fields[..., 1] - 1j * fields[..., 2])
    np.testing.assert_allclose(gains, np.abs(gains[:, :1]) + 0 * gains, rtol=1e-7)

    # Another quadrature of the head: 3000 random points give each correlation to about 0.02.
    ball = np.random.default_rng(0).uniform(-1, 1, (6000, 3))
    head = ball[np.linalg.norm(ball, axis=1) < 1] * [92, 102, 84]
    potentials = np.array([summed_over_the_wire(loop, head)[1].ravel() for loop in loops_of(channels)[:8]])
    shared = potentials @ potentials.T
    expected = shared / np.sqrt(np.outer(*[np.diag(shared)] * 2)) / 1.25 + 0.2 * np.eye(8)
    np.testing.assert_allclose(correlation[:8, :8], expected, atol=0.06)
    assert np.linalg.eigvalsh(correlation).min() >= 0.2 - 1e-9


def test_more_loops_gain_at_the_cortex_and_hardly_at_the_centre():
    snr = {}
    for channels in (16, 32, 64):
        coils, correlation = tq.phantoms.helmet((3, 3), channels, (1, 85, 65))
        snr[channels] = np.linalg.norm(tq.whiten(coils, 2 * correlation), axis=0)
    assert snr[64][1, 1] == pytest.approx(snr[16][1, 1], rel=0.25)
    assert 3 < snr[32][[0, 2, 1, 1], [1, 1, 0, 2]].mean() / snr[32][1, 1] < 6
    assert snr[64][0, 1] > 1.2 * snr[16][0, 1]
    with pytest.raises(tq.InputError, match="from 8 to 64"):
        tq.phantoms.helmet((8, 8), 4)


@pytest.mark.release
@pytest.mark.unoptimised
def test_the_brain_keeps_the_template_at_any_voxel_size():
    from nilearn import datasets

    white = datasets.load_mni152_wm_template(resolution=1).get_fdata()
    plane = tq.phantoms.brain((225, 177), 1)
    # The template's plane at z = 6 mm, around y = -17 mm, from front to back.
    np.testing.assert_array_equal(plane.roi == 1, white[10:187, 229:4:-1, 78].T > 0.75)
    coarse, finer = tq.phantoms.brain((32, 28, 22)), tq.phantoms.brain((64, 56, 44))
    blocks = np.abs(finer.m0).reshape(32, 2, 28, 2, 22, 2).mean((1, 3, 5))
    np.testing.assert_allclose(np.abs(coarse.m0), blocks, atol=2e-4)
    assert finer.maps["B1"][finer.roi > 0].mean() == pytest.approx(1, abs=0.02)
    assert finer.region_names[3] == "deep grey matter" and finer.maps["B1"][finer.roi == 3].min() > 1.1
    # Nothing folds, and all of the head lies within the helmet.
    assert not any(finer.extent.take(end, axis).any() for axis in range(3) for end in (0, -1))
    assert tq.phantoms.helmet(finer.shape, 8)[0].any(1)[finer.extent].all()

    for field_t, t1, t2 in ((0.55, 493, 89), (1.5, 646, 80), (3, 838, 71), (7, 1126, 47)):
        tissue = tq.phantoms.brain((225, 177), 1, field_t=field_t)
        is_pure = white[10:187, 229:4:-1, 78].T > 0.99
        assert [np.median(tissue.maps[name][is_pure]) for name in ("T1", "T2")] == pytest.approx(
            [t1, t2], rel=0.01
        )
        np.testing.assert_allclose(tissue.maps["B0"], plane.maps["B0"] * field_t / 3)


def test_the_brain_says_what_it_lacks(monkeypatch):
    with pytest.raises(tq.InputError, match=r"0\.55, 1\.5, 3, 7 T"):
        tq.phantoms.brain(field_t=9.4)
    monkeypatch.setitem(sys.modules, "nilearn.datasets", None)
    with pytest.raises(tq.InputError, match=r'pip install "\.\[brain\]"'):
        icbm._template.__wrapped__()


def test_coarse_coils_are_interpolated_to_a_percent():
    fine, coarse = (tq.phantoms.helmet(shape, 32)[0] for shape in ((112, 88), (56, 44)))
    found = Regridding((1, 56, 44), (4, 4, 4), (1, 112, 88), (2, 2, 2)).coils(coarse)[0]
    x, y = np.meshgrid(np.linspace(-112, 112, 112), np.linspace(-88, 88, 88), indexing="ij")
    error = np.linalg.norm(found - fine, axis=0)[np.hypot(x / 90, y / 72) < 1]
    assert np.all(error < 0.01 * np.linalg.norm(fine, axis=0)[np.hypot(x / 90, y / 72) < 1])
