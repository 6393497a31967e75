"""Every built-in sequence, with real pulses, against the spins that play it."""

import jax
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import PRESETS, model_from, settings_of

from .spins import Spins, hann_sinc, steady

T1, T2, B1, EFFICIENCY = 700.0, 90.0, 0.83, 0.92


def ipfse(spins, interleaved):
    model = tq.IPFSE((500, 40), (900, 600), 6, 8, 160, interleaved)

    def shot(ti, tr):
        spins.invert()
        spins.wait(ti)
        echoes = spins.echo_train([160] * 6, 8)
        spins.wait(tr - ti - 48)
        return echoes

    if interleaved:
        return model, steady(lambda: shot(500, 900) + shot(40, 600))
    return model, np.concatenate([steady(lambda: shot(500, 900)), steady(lambda: shot(40, 600))])


def fse(spins):
    return tq.FSE(7, 9, flip_deg=170, t1_ms=T1), spins.echo_train([170] * 7, 9)


def grase(spins):
    phases = np.exp(2j * np.pi * 30 * np.array([-2e-3, 0, 2e-3]))
    return tq.GRASE(4, t1_ms=T1), np.outer(spins.echo_train([180] * 4, 10), phases).ravel()


def spin_echo(spins):
    echoes = []
    for te in (20, 60):
        echoes += spins.echo_train([180], te)
        spins.wait(1e6)
    return tq.preset("spin-echo", te_ms=(20, 60)), echoes


def spgr(spins):
    first = [
        steady(lambda f=flip, t=tr: spins.spoiled_pulses(300, f, t)[-1]) for flip, tr in ((5, 20), (30, 25))
    ]
    te = np.array([3, 7, 12])
    echoes = np.exp(-te / 40 + 2j * np.pi * 30 * (te - 3) / 1000)
    return tq.SPGR((5, 30), (20, 25), te), np.outer(first, echoes).ravel()


def blocks(spins, starts, flips, lines, spacing, centre):
    """Those after an inversion. Returns their signals, and when the last one ends."""
    now, signals = 0, []
    spins.invert()
    for start, flip in zip(starts, flips, strict=True):
        spins.wait(start - now)
        signals.append(spins.spoiled_pulses(lines, flip, spacing)[centre])
        now = start + lines * spacing
    return signals, now


def inverted(spins, model, starts, flips, centre):
    def shot():
        signals, end = blocks(spins, starts, flips, model.lines, float(model.esp_ms), centre)
        spins.wait(float(model.tr_ms) - end)
        return signals

    return model, steady(shot)


def look_locker(spins):
    return inverted(spins, tq.LookLocker(tr_ms=1500, lines=5), 10 + 30 * np.arange(16), [6] * 16, 2)


def mp2rage(spins):
    model = tq.MP2RAGE((300, 1200), (4, 9), 2000, 7, lines=40, centre=10)
    return inverted(spins, model, (230, 1130), (4, 9), 10)


def qalas(spins):
    def shot():
        spins.pulse(90, selective=False)
        for wait in (20, 40):
            spins.wait(wait)
            spins.flip_over()
        spins.wait(20)
        spins.pulse(-90, selective=False)
        spins.spoil()
        spins.wait(10)
        first = spins.spoiled_pulses(20, 7, 6)[0]
        spins.wait(300 - 10 - 120)
        later, end = blocks(spins, (100, 500), (4, 5), 20, 6, 0)
        spins.wait(1500 - 380 - end)
        return [first, *later]

    return tq.QALAS((100, 500), (7, 4, 5), 1500, 6, 20, t2_prep_ms=80, delay_ms=300), steady(shot)


def mrf(spins, flips=None, states=32):
    flips = 35 - 30 * np.cos(np.arange(60) / 7) if flips is None else flips
    trs = 12 + 2 * np.sin(np.arange(len(flips)))

    def shot():
        signals = []
        spins.invert()
        spins.wait(20)
        for flip, tr in zip(flips, trs, strict=True):
            spins.pulse(flip)
            signals.append(spins.read())
            spins.twist()
            spins.wait(tr)
        spins.wait(300)
        return signals

    return tq.MRF(flips, trs, rest_ms=300, states=states), steady(shot)


SEQUENCES = {
    "ipfse": (lambda spins: ipfse(spins, False), 16),
    "interleaved": (lambda spins: ipfse(spins, True), 16),
    "fse": (fse, 16),
    "grase": (grase, 16),
    "spin-echo": (spin_echo, 4),
    "spgr": (spgr, 1),
    "look-locker": (look_locker, 1),
    "mp2rage": (mp2rage, 1),
    "qalas": (qalas, 1),
    "mrf": (mrf, 64),
}


def signal(model, **values):
    values = {"T1": T1, "T2": T2, "T2star": 40.0, "B0": 30.0, "B1": B1, "inversion": EFFICIENCY} | values
    return np.asarray(jax.jit(lambda: model.signal(*(values[p.name] for p in model.parameters)))())


def real(model, **profile):
    return model.with_pulses(b1=B1, **({"inversion": EFFICIENCY} if model.has_inversion else {}), **profile)


@pytest.mark.parametrize("name", SEQUENCES)
def test_hard_pulses_assumed_or_as_parameters(name):
    play, count = SEQUENCES[name]
    model, expected = play(Spins(T1, T2, B1, EFFICIENCY, count=count))
    varying = model.with_pulses(estimate=["B1", "inversion"][: 1 + model.has_inversion])
    for each in (real(model), varying):
        np.testing.assert_allclose(signal(each), expected, atol=1e-7)
    assert np.abs(signal(model) - expected).max() > 1e-3


@pytest.mark.parametrize("name", SEQUENCES)
def test_a_slice_profile(name):
    play, count = SEQUENCES[name]
    # A user's own pulse for some, and the built-in sinc for the others.
    shape = np.exp(-(np.linspace(-2.5, 2.5, 40) ** 2)) if name in ("fse", "spgr") else hann_sinc(3)
    profile = {"pulse_shape": shape} if name in ("fse", "spgr") else {"time_bandwidth": 3}
    model, expected = play(Spins(T1, T2, B1, EFFICIENCY, shape, width=1.3, count=count))
    profile |= {"refocusing_width": 1.3} if model.has_refocusing else {}
    # As docs/sequences.md states it, relative to the largest signal.
    np.testing.assert_allclose(signal(real(model, **profile)), expected, atol=0.005 * np.abs(expected).max())


def test_the_pattern_of_mz_that_a_train_leaves_changes_ipfse_by_no_more_than_stated():
    spins, model = Spins(T1, T2, B1, EFFICIENCY, count=128), tq.IPFSE()

    def shot(ti):
        spins.invert()
        spins.wait(ti)
        echoes = spins.echo_train([180] * 18, 6, forgets=False)
        spins.wait(2552 - ti - 108)
        return echoes

    expected = np.concatenate([steady(lambda ti=ti: shot(ti)) for ti in (2400, 1100, 50, 400)])
    assert np.abs(signal(real(model)) - expected).max() < 1e-3


@pytest.mark.parametrize(("t2", "stated"), [(100, 1e-4), (300, 1e-3), (2000, 3e-2)])
def test_the_default_states_of_a_long_train_have_their_stated_accuracy(t2, stated):
    model, expected = mrf(Spins(4000, t2, B1, EFFICIENCY, count=512), np.asarray(tq.MRF().flip_deg))
    assert np.abs(signal(real(model), T1=4000.0, T2=float(t2)) - expected).max() < stated


@pytest.mark.parametrize(
    ("model", "esp"), [(tq.FSE(6, 9, 400, 150), 9), (tq.GRASE(6, 9, 400, flip_deg=150), 9)]
)
def test_the_saturation_that_m0_hides_is_that_of_the_spins(model, esp):
    spins = Spins(T1, T2, count=16)
    rested = Spins(T1, T2, count=16).echo_train([150] * 6, esp)
    saturated = steady(lambda: [spins.echo_train([150] * 6, esp), spins.wait(400 - 6 * esp)][0])
    share = model.m0_per_proton_density({"T1": np.array([T1]), "T2": np.array([T2])})
    assert share == pytest.approx((saturated[0] / rested[0]).real, rel=1e-9)


@pytest.mark.parametrize("name", sorted(set(PRESETS) - {"image"}))
def test_a_preset_with_real_pulses_survives_its_protocol_file(name, tmp_path):
    model = tq.preset(name, b1=0.9, pulse_shape=[1, 3, 3, 1], estimate="B1")
    tq.io.write_protocol(tmp_path / "p.toml", model)
    again = tq.io.read_protocol(tmp_path / "p.toml")
    assert jax.tree.structure(again) == jax.tree.structure(model)
    assert all(map(np.array_equal, jax.tree.leaves(again), jax.tree.leaves(model)))
    assert model_from(settings_of(model.with_pulses(b1=1, pulse_shape=None, estimate=()))).pulses is None


@pytest.mark.parametrize(
    ("model", "lines", "seconds"),
    [
        (tq.SPGR(tr_ms=(10, 20), te_ms=(2, 4, 6)), 300, 300 * 0.03),
        (tq.LookLocker(), 300, 10 * 5),
        (tq.MP2RAGE(), 353, 3 * 5),
        (tq.QALAS(), 256, 2 * 4.5),
        (tq.MRF(), 7, 7 * (0.02 + 500 * 0.012 + 2)),
    ],
)
def test_scan_time_counts_whole_shots(model, lines, seconds):
    assert tq.scan_time(model, np.ones((model.contrasts, lines, 1))) == pytest.approx(seconds)


@pytest.mark.parametrize("centre", [0, 5, 15])
@pytest.mark.parametrize("plane", [(16, 12), (7, 1), (9, 5)])
def test_a_block_reads_the_centre_of_kspace_at_the_pulse_that_the_model_takes(centre, plane):
    model = tq.MP2RAGE(lines=16, centre=centre)
    table = tq.patterns.schedule(model, np.ones((2, *plane)))
    at_centre = (table["k1"] == plane[0] // 2) & (table["k2"] == plane[1] // 2)
    assert table["echo"][at_centre].tolist() == [centre, 16 + centre]
    assert len({*zip(table["shot"], table["echo"], strict=True)}) == 2 * np.prod(plane)
    assert np.array_equal(table["echo"] // 16, table["contrast"])
    assert table["shot"].max() + 1 == tq.scan_time(model, np.ones((2, *plane))) / 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tq.SPGR(te_ms=(8, 4)), "must rise"),
        (lambda: tq.SPGR(te_ms=20), "overruns TR"),
        (lambda: tq.SPGR((0.05, 0.3)), "in degrees"),
        (lambda: tq.MP2RAGE(ti_ms=(500, 2500)), "before the inversion.*Raise the first TI by 124.8"),
        (lambda: tq.MP2RAGE(ti_ms=(700, 1500)), "700 and 1500 ms overlap"),
        (lambda: tq.LookLocker(tr_ms=2000), "overruns TR"),
        (lambda: tq.QALAS(delay_ms=500), "Raise delay_ms to at least 752.4"),
        (lambda: tq.MRF([10, 20], [5, 6, 7]), "one per pulse"),
        (lambda: tq.MRF(etl=10**7), "from 1 to 10000"),
        (lambda: tq.FSE().with_pulses(inversion=0.9), "no inversion"),
        (lambda: tq.SPGR().with_pulses(time_bandwidth=2, refocusing_width=2), "no refocusing"),
        (lambda: tq.FSE().with_pulses(refocusing_width=2), "needs an excited"),
        (lambda: tq.FSE().with_pulses(b1=90), "factor of at most"),
        (lambda: tq.FSE().with_pulses(time_bandwidth=0), "positive"),
        (lambda: tq.FSE().with_pulses(pulse_shape=[1, 2, 5]), "not symmetric"),
        (lambda: tq.FSE().with_pulses(B1=0.9), "Unknown pulse setting"),
        (lambda: tq.preset("image").with_pulses(b1=0.9), "no model of its pulses"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(tq.InputError, match=message):
        make()


def test_mp2rage_blocks_may_differ_in_their_spacing():
    model, mz = tq.MP2RAGE((670, 3800), (7, 6), 6700, (6, 30), lines=150), 1.0
    for _ in range(20):
        mz, now, signals = -mz, 0.0, []
        for ti, flip, spacing in ((670, np.deg2rad(7), 6), (3800, np.deg2rad(6), 30)):
            for time in ti + spacing * np.arange(-75, 75):
                mz, now = 1 - (1 - mz) * np.exp((now - time) / T1), time
                signals += [mz * np.sin(flip)] * int(time == ti)
                mz *= np.cos(flip)
        mz = 1 - (1 - mz) * np.exp((now - 6700) / T1)
    np.testing.assert_allclose(model.signal(T1), signals, rtol=1e-9)
    assert model.playable() == model
