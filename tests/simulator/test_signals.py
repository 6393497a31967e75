"""The simulator against brute force, textbook formulas and the closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.events import EventModel, Gradient, Pulse, Readout, Spoiler, Wait
from teusqa_jax.models.physics import TISSUE_PARAMETERS, Physics

from . import mcconnell

HARD = {"shape": [1.0], "duration_ms": 0.4}
SINC = {"shape": np.sinc(np.linspace(-2, 2, 32)), "duration_ms": 1.5}
SECANT = {"shape": np.cosh(np.linspace(-5, 5, 128)) ** -(1 + 3j), "duration_ms": 10.0}
INVERSION = [Pulse(750, kind="inversion", **SECANT), Wait(6), Spoiler(), Wait(20)]
signal = eqx.filter_jit(lambda model, *values: model.signal(*map(jnp.asarray, values)))


def line(flip, phase=0.0, cycles=1, tr=8, **pulse):
    return [Pulse(flip, phase, **(HARD | pulse)), Wait(3), Readout(), Gradient(cycles), Wait(tr - 3)]


def repeated(lines):
    return [event for one in lines for event in one]


def echo(flip):
    return [Pulse(flip, 90, "refocusing", **SINC), Gradient(1), Wait(5), Readout(), Wait(5), Gradient(1)]


# Each with the repetitions that settle it.
SHOTS = {
    "RF spoiling": (line(25, spoiling_deg=117), 900),
    "FISP in its steady state": (line(30), 900),
    "balanced": (repeated(line(40, phase, 0, **SINC) for phase in (0, 180)), 600),
    "phase cycling": (repeated(line(35, phase, 0) for phase in (0, 90, 180, 270)), 300),
    "fingerprinting": ([*INVERSION, *repeated(line(5 + 2 * n, 7 * n) for n in range(25)), Wait(900)], 12),
    "spin echoes": (
        [
            Pulse(90, **HARD),
            Gradient(1),
            Wait(5),
            *repeated(map(echo, (150, 120, 130, 100))),
            Spoiler(),
            Wait(700),
        ],
        12,
    ),
    "stimulated echo and saturation": (
        [
            *(Pulse(100, offset_hz=-300, **SINC | {"duration_ms": 6.0}), Wait(4), Spoiler(), Wait(2)),
            *(Pulse(90, **HARD), Gradient(2), Wait(8), Pulse(80, 30, **HARD), Wait(5), Spoiler(), Wait(60)),
            *(Pulse(70, **HARD), Gradient(2), Wait(8), Readout(), Spoiler(), Wait(2500)),
        ],
        6,
    ),
}


def model_of(shot, *names):
    class Own(EventModel):
        tissue = tuple(TISSUE_PARAMETERS[name] for name in names)

        def events(self):
            return [shot]

    return Own()


@pytest.mark.parametrize("name", SHOTS)
def test_two_pools_off_resonance_agree_with_single_spins(name):
    (shot, repeats), values = SHOTS[name], {"T1": 700.0, "T2": 45.0, "B0": 23.0, "bound_fraction": 0.2}
    model = model_of(shot, *values).with_physics("pulses", "spoiling").with_pulses(b1=0.9)
    # Samples with the Fourier sign −1 turn clockwise.
    wanted = mcconnell.signals_of(shot, repeats, 700, 45, -23, bound_fraction=0.2, b1=0.9).conj()
    assert np.abs(signal(model, *values.values()) - wanted).max() < 2e-3 * np.abs(wanted).max()


@pytest.mark.parametrize("name", ["RF spoiling", "fingerprinting", "spin echoes"])
def test_diffusion_agrees_with_spins_that_wander(name):
    shot, repeats = SHOTS[name]
    # Gradients of 1 cycle per mm need a fast diffusion to show.
    still, wanted = (mcconnell.signals_of(shot, repeats, 700, 60, D=D, spins=256).conj() for D in (0, 100))
    found = signal(model_of(shot, "T1", "T2", "D").with_physics("pulses", "spoiling"), 700.0, 60.0, 100.0)
    assert np.abs(found - wanted).max() < 0.02 * np.abs(still - wanted).max()


def test_a_pair_of_gradients_has_the_b_value_of_stejskal_and_tanner():
    lobe, small, large = 40.0, 12.0, 30.0
    shot = [
        Pulse(90),
        Gradient(lobe, small),
        Wait(8),
        Pulse(180, 90, "refocusing"),
        Wait(10),
        Gradient(lobe, small),
    ]
    model = model_of([*shot, Readout(), Spoiler(), Wait(1e5)], "D")
    b_ms_um2 = (2 * np.pi * lobe / 1000) ** 2 * (large - small / 3)
    assert signal(model, 0.8) == pytest.approx(np.exp(-42 / 80 - 0.8 * b_ms_um2), rel=1e-9)


def test_balanced_ssfp_has_its_textbook_signal():
    shot = repeated([Pulse(50, phase), Wait(2), Readout(), Wait(2)] for phase in (0, 180))
    e1, e2, flip = np.exp(-4 / 900), np.exp(-4 / 60), np.deg2rad(50)
    wanted = np.sqrt(e2) * np.sin(flip) * (1 - e1) / (1 - (e1 - e2) * np.cos(flip) - e1 * e2)
    assert signal(model_of(shot, "T1", "T2"), 900.0, 60.0) == pytest.approx(wanted, rel=1e-9)


def test_the_true_t1_of_two_pools_is_that_of_their_late_recovery():
    shots = [
        [Pulse(90), Spoiler(), Wait(ms), Pulse(90), Readout(), Spoiler(), Wait(1e5)]
        for ms in (1500, 2500, 1e5)
    ]
    early, late, full = (
        signal(model_of(shot, "T1", "bound_fraction"), 938.0, 0.25)[0].real for shot in shots
    )
    assert 1000 / np.log((full - early) / (full - late)) == pytest.approx(938, rel=1e-6)


def test_fat_has_its_spectrum_and_its_own_saturation():
    te, flip, tr = np.array([1.2, 2.3, 3.5, 4.6]), np.deg2rad([3, 12]), 10
    water = tq.SPGR(np.rad2deg(flip), tr, te)
    hz = 63.864 * np.array([3.80, 3.40, 2.60, 1.94, 0.39, -0.60])
    spectrum = (
        np.exp(2j * np.pi * np.outer(te, hz) / 1000) @ [0.087, 0.693, 0.128, 0.004, 0.039, 0.048] / 0.999
    )
    wanted = 0.7 * water.signal(900.0, 40.0, 15.0) + 0.3 * water.signal(382.0, 40.0, 15.0) * np.tile(
        spectrum, 2
    )
    found = signal(water.with_physics(fat_fraction=0.3, field_t=1.5), 900.0, 40.0, 15.0)
    # A pulse of 0.2 ms tips fat 0.3% less.
    assert found == pytest.approx(wanted, abs=3e-3 * np.abs(wanted).max())


BUILT_IN = {
    "ipfse": {"etl": 6, "flip_deg": 140},
    "ipfse ": {"etl": 4, "flip_deg": [170, 120, 130, 150], "interleaved": True},
    "fse": {"etl": 8, "flip_deg": 150},
    "grase": {"etl": 4},
    "spin-echo": {},
    "inversion-recovery": {"flip_deg": 70},
    "spgr": {"te_ms": (3, 6, 9)},
    "look-locker": {"lines": 5},
    "mp2rage": {"esp_ms": (6, 7)},
    "qalas": {"centre": 3},
    "mrf": {"etl": 260},
}


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize(
    "slice_", [{}, pytest.param({"time_bandwidth": 2}, marks=[pytest.mark.release, pytest.mark.unoptimised])]
)
def test_with_every_effect_off_it_gives_the_closed_form(name, slice_):
    closed = tq.preset(name.strip(), **BUILT_IN[name], b1=0.85, **slice_)
    closed = closed.with_pulses(inversion=0.9) if closed.has_inversion else closed
    simulated = eqx.tree_at(
        lambda model: model.physics, closed, Physics({}), is_leaf=lambda node: node is None
    )
    values = [{"T1": 900.0, "T2": 70.0, "T2star": 40.0, "B0": 12.0}[one.name] for one in closed.parameters]
    wanted = signal(closed, *values)
    # Shapes are played on a coarser raster, and FISP's stripes settle in another way.
    share = 1e-3 if slice_ else 1e-5 if name == "mrf" else 1e-12
    assert signal(simulated, *values) == pytest.approx(wanted, abs=share * np.abs(wanted).max())


@pytest.mark.release
@pytest.mark.unoptimised
def test_derivatives_by_the_tissue_and_the_protocol_are_the_differences():
    def power(values):
        model = tq.QALAS(lines=8, flip_deg=values[0], t2_prep_ms=values[1]).with_physics("all", D=values[2])
        return jnp.sum(jnp.abs(model.signal(values[3], values[4]) * jnp.arange(1, 6)) ** 2)

    at, jitted = np.array([20.0, 90.0, 1.5, 900.0, 70.0]), jax.jit(power)
    differences = [(jitted(at + step) - jitted(at - step)) / 2e-4 for step in 1e-4 * np.diag(at)]
    assert jax.jit(jax.grad(power))(at) * at == pytest.approx(np.array(differences), rel=1e-5, abs=1e-9)


def test_float32_keeps_four_digits_also_at_the_ends_of_a_table():
    for t1, t2 in ((900.0, 70.0), (3e6, 6e4), (0.3, 0.08)):
        wanted = np.asarray(signal(tq.LookLocker(lines=4).with_physics("all", estimate=["T2"]), t1, t2))
        with jax.enable_x64(False):
            found = np.asarray(signal(tq.LookLocker(lines=4).with_physics("all", estimate=["T2"]), t1, t2))
        assert found.dtype == np.complex64 and found == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: model_of([Wait(3), Pulse(9), Readout()]).contrasts, "start with a pulse"),
        (lambda: model_of([Pulse(9), Readout, Wait(3)]).contrasts, "Give Pulse"),
        (lambda: model_of([Pulse(9), Spoiler(), Readout(), Wait(3)]).signal(), "follows a spoiler"),
        (lambda: model_of([Pulse(9, spoiling_deg=117), Readout(), Wait(3)]).signal(), "needs a gradient"),
        (lambda: jax.jit(Gradient)(2.0), "static"),
        (lambda: Wait(-1), "at least 0"),
        (lambda: Pulse(9, shape=[1, 2]), "duration_ms"),
        (lambda: tq.IPFSE().with_physics("flow"), "pulses"),
        (lambda: tq.IPFSE().with_physics("mt", T2=50), "estimates T2"),
        (lambda: tq.IPFSE().with_physics("mt", field_t=7), "changes nothing"),
        (lambda: tq.IPFSE().with_physics(bound_fraction=25), "from 0 to 0.9"),
        (lambda: tq.preset("image").with_physics("mt"), "EventModel"),
    ],
)
def test_what_cannot_be_played_is_refused_with_its_cause(make, cause):
    with pytest.raises(tq.InputError, match=cause):
        make()
