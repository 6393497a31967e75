"""blochsim computes in float32. It needs torch, so these tests skip unless both are installed."""

import numpy as np
import pytest

import teusqa_jax as tq

blochsim = pytest.importorskip("blochsim", reason="needs the peer blochsim (see docs/development.md)")
pytestmark = [pytest.mark.release, pytest.mark.filterwarnings("ignore")]
T1, T2, B1, EFFICIENCY = 900.0, 80.0, 0.85, 0.93


def agree(ours, theirs):
    """Up to the phase of M0, which is a convention."""
    ours, theirs = np.asarray(ours), np.ravel(np.asarray(theirs))
    phase = np.exp(1j * np.angle(np.vdot(theirs, ours)))
    np.testing.assert_allclose(ours, theirs * phase, atol=1e-4 * np.abs(ours).max())


def test_fse():
    flips = np.linspace(170, 110, 16)
    model = tq.FSE(16, 8, flip_deg=flips, t1_ms=T1).with_pulses(b1=B1)
    agree(model.signal(T2), blochsim.fse_sim(flips, 8.0, T1, T2, B1=B1, states=40))


def test_spgr():
    model = tq.SPGR((4, 20), 20, (3, 8)).with_pulses(b1=B1)
    theirs = blochsim.spgr_sim(B1 * np.repeat([4.0, 20], 2), np.tile([3.0, 8], 2), 20.0, T1, 40.0)
    agree(model.signal(T1, 40.0, 0.0), theirs)


def test_look_locker():
    times = 1e-6 + 6 * 8 * np.arange(50)
    model = tq.LookLocker(times, 7, 1e6, 6, lines=8, centre=0).with_pulses(b1=B1)
    theirs = blochsim.simulators.LookLockerSimulator(flip=7.0, TR=6.0, TI=times).simulate(T1=T1, B1=B1)
    agree(model.signal(T1), theirs)


def test_mp2rage():
    theirs = blochsim.mp2rage_sim(
        (700.0, 2500.0), B1 * np.array([4, 5]), 7.1, 5000.0, 176, T1, inv_efficiency=EFFICIENCY
    )
    agree(tq.MP2RAGE().with_pulses(b1=B1, inversion=EFFICIENCY).signal(T1), theirs)


def test_fingerprinting():
    model = tq.MRF().with_pulses(b1=B1, inversion=EFFICIENCY)
    options = {"B1": B1, "inv_efficiency": EFFICIENCY, "TI": 20.0, "states": 64, "nreps": 4}
    # blochsim has no rest of its own, so the last TR holds it.
    tr = np.append(np.full(499, 12.0), 2012)
    agree(model.signal(T1, T2), blochsim.mrf_sim(np.array(model.flip_deg), tr, T1, T2, **options))
