import json

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import teusqa_jax as tq

SPINS = 200


def play(spins, flips, esp, t1, t2):
    """A CPMG train on single spins, (SPINS, 3). Returns the echoes and the spins at the last one."""
    twist = Rotation.from_rotvec(np.outer(np.arange(SPINS) * 2 * np.pi / SPINS, [0, 0, 1]))
    spins, echoes = Rotation.from_euler("y", 90, degrees=True).apply(spins), []
    for flip in flips:
        spins = Rotation.from_euler("x", flip, degrees=True).apply(relax(twist.apply(spins), esp / 2, t1, t2))
        spins = relax(twist.apply(spins), esp / 2, t1, t2)
        echoes.append(spins[:, 0].mean() + 1j * spins[:, 1].mean())
    return np.array(echoes), spins


def relax(spins, ms, t1, t2):
    return (spins - [0, 0, 1]) * np.exp(-ms / np.array([t2, t2, t1])) + [0, 0, 1]


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(("t1", "t2", "etl"), [(900, 80, 7), (40, 300, 8), (100, 100, 1), (3000, 1500, 64)])
def test_ipfse_equals_single_spins_in_their_steady_state(interleaved, t1, t2, etl):
    flips, tis, trs = np.random.default_rng(etl).uniform(50, 180, etl), (600, 30, 200), (1200, 560, 900)
    order, echoes = ([0, 1, 2] * 3 if interleaved else np.repeat([0, 1, 2], 3)), {}
    spins = np.tile([0.0, 0, 1], (SPINS, 1))
    for shot in order:
        echoes[shot], spins = play(relax(-spins, tis[shot], t1, t2), flips, 8, t1, t2)
        # Spoiling leaves the mean Mz alone.
        spins = relax(
            np.tile([0, 0, spins[:, 2].mean()], (SPINS, 1)), trs[shot] - tis[shot] - 8 * etl, t1, t2
        )
    model = tq.IPFSE(tis, trs, etl, 8, flips, interleaved)
    expected = (2 - 1j) * np.concatenate([echoes[shot] for shot in range(3)])
    np.testing.assert_allclose(model(model.to_theta(2 - 1j, t1, t2)), expected, atol=1e-12)


@pytest.mark.parametrize("flip", ["180", "120"])
def test_fse_equals_epgpy(data, flip):
    model = tq.FSE(etl=18, esp_ms=6, flip_deg=float(flip), t1_ms=1000)
    expected = json.loads((data / "epg" / "cpmg.json").read_text())[flip]
    np.testing.assert_allclose(model(model.to_theta(1.0, 70)), expected, atol=1e-12)


def test_grase_has_three_phases_per_spin_echo():
    model = tq.GRASE(etl=3)
    expected = np.outer(
        np.exp(-np.array([10, 20, 30]) / 50), np.exp(2j * np.pi * 30 * np.array([-2e-3, 0, 2e-3]))
    )
    np.testing.assert_allclose(model(model.to_theta(1.0, 50, 30)), expected.ravel(), atol=1e-14)
    np.testing.assert_allclose(
        np.diag(tq.Prior.default(model, 2.0).covariance), [100, 100, np.log(7) ** 2, 250**2]
    )


def test_extreme_relaxation_stays_finite_in_float32():
    with jax.enable_x64(False):
        model = tq.IPFSE(flip_deg=120)
        corners = model.to_theta(1.0, np.array([1, 1, 1e5, 1e5]), np.array([1, 1e5, 1, 1e5]))
        assert np.isfinite(jax.jit(jax.vmap(jax.jacfwd(lambda theta: model(theta))))(corners)).all()


def test_presets():
    assert [tq.preset(name).contrasts for name in ("ipfse", "ipfse-invivo", "fse", "grase")] == [
        72,
        128,
        32,
        96,
    ]


def test_a_subset_picks_echoes_and_keeps_the_scan_time():
    model = tq.IPFSE(etl=3)
    subset, theta = tq.Subset(model, echoes=[0, 2]), model.to_theta(1.0, 800, 60)
    np.testing.assert_allclose(subset(theta), model(theta)[np.array([0, 2, 3, 5, 6, 8, 9, 11])])
    assert tq.scan_time(subset, np.ones((8, 5, 1))) == pytest.approx(4 * 5 * 2.552)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tq.IPFSE(etl=32), "ends at 2592 ms, which overruns TR"),
        (lambda: tq.FSE(etl=200), "overruns TR"),
        (lambda: tq.IPFSE(tr_ms=(3000, 3000)), "one per TI"),
        (lambda: tq.IPFSE(flip_deg=np.pi), "degrees"),
        (lambda: tq.IPFSE(esp_ms="6"), "numbers"),
        (lambda: tq.IPFSE(ti_ms=()), "number of TIs"),
        (lambda: tq.FSE(esp_ms=-1), "positive"),
        (lambda: tq.FSE(etl=2.5), "whole number"),
        (lambda: tq.GRASE(delta_t_ms=6), "half of esp_ms"),
        (lambda: tq.preset("ipfse", tr=3000), "Did you mean 'tr_ms'"),
        (lambda: tq.Subset(tq.FSE(), echoes=[32]), "from 0 to 31"),
        (lambda: tq.Prior([0, 0], [[1, 1], [1, 1]]), "not positive definite"),
        (lambda: tq.Prior([0, 0], [1, 1]), "P×P"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(tq.InputError, match=message):
        make()
