"""Physical effects as mismatches and in the fitted model, and parameters with bounds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import teusqa_jax as tq
from teusqa_jax.models.base import unit_signal
from teusqa_jax.models.registry import model_from, settings_of
from teusqa_jax.workflows.compression.stand_in import each_tissue_once, interpolated

pytestmark = pytest.mark.filterwarnings("error")
SHAPE, FULL = (4, 4), tq.Pattern("regular", 1)


def uniform(model, pattern=FULL, **maps):
    tissue = tq.Tissue(np.ones(SHAPE), **maps)
    return tq.Scan(model, tissue, tq.phantoms.coils(SHAPE, 2), pattern, snr=500, voxel_mm=1.0)


@pytest.mark.release
@pytest.mark.unoptimised
def test_the_budget_is_a_plain_fit_to_the_true_signal_with_the_tissues_own_maps():
    model = tq.LookLocker(lines=4)
    scan = uniform(model, T1=900, T2=50, bound_fraction=0.1)
    scan = tq.Scan(model, scan.tissue, scan.coils, scan.mask, sigma=scan.sigma, blocks="centre")
    result = tq.evaluate(scan, mismatch={"physics": "pulses+mt"})
    true = np.asarray(eqx.filter_jit(model.with_physics("pulses", T2=50, bound_fraction=0.1).signal)(900.0))
    fitted = least_squares(
        lambda x: x[0] * np.asarray(model.signal(np.exp(x[1]))) - true, [1, 6.8], gtol=1e-14
    )
    assert result.mismatch["physics"]["T1"] == pytest.approx(np.exp(fitted.x[1]) / 900 - 1, abs=1e-4)
    assert result.mismatch["physics"]["T1"] < -0.05 and not result.warnings


@pytest.mark.release
@pytest.mark.unoptimised
def test_correcting_for_spoiling_brings_t1_within_half_a_percent():
    truth = eqx.filter_jit(tq.SPGR().with_physics("spoiling", "diffusion", T2=75, voxel_mm=2).signal)(830.0)
    images = np.tile(np.asarray(truth)[:, None, None], (1, 2, 2))
    # The correction assumes white matter's usual T2.
    models = tq.SPGR(), tq.SPGR().with_physics("spoiling", "diffusion", voxel_mm=2)
    plain, corrected = (tq.fit(model, images, sigma=1e-3).maps["T1"][0, 0] / 830 - 1 for model in models)
    assert abs(corrected) < 0.005 < 0.01 < abs(plain)


@pytest.mark.release
@pytest.mark.unoptimised
def test_an_effect_without_its_tissue_says_so():
    with pytest.warns(tq.ResultWarning, match="no fat"):
        tq.evaluate(uniform(tq.FSE(etl=3), T2=80), mismatch={"physics": "fat"})


def test_a_protocol_keeps_its_physics_and_an_export_states_its_own_pulses(tmp_path):
    model = tq.LookLocker(lines=2).with_pulses(estimate=["B1"]).with_physics("all", D=1.1, estimate=["T2"])
    tq.io.write_protocol(tmp_path / "p.toml", model)
    again = tq.io.read_protocol(tmp_path / "p.toml")
    assert settings_of(again) == settings_of(model) and again.names[2:] == ("T1", "B1", "T2")
    setup = tq.ScanSetup((64, 48, 40), 8, scanner=tq.Scanner(max_b1_ut=20))
    played = tq.io.write_pulseq(tmp_path / "s.seq", model, np.ones((16, 2, 2), bool), setup).model
    assert settings_of(played).items() >= {"max_b1_ut": 20, "voxel_mm": 8}.items()


@pytest.mark.parametrize("model", [tq.SPGR().with_physics("spoiling"), tq.QALAS(lines=3).with_physics("mt")])
@pytest.mark.release
@pytest.mark.unoptimised
def test_what_stands_in_for_the_simulator_has_its_signal(model):
    theta = np.column_stack(
        [np.ones((9, 2)), np.random.default_rng(0).uniform(3, 8, (9, len(model.parameters)))]
    )
    theta, images = np.vstack([theta, theta[:3]]), jax.jit(lambda own, theta: jax.vmap(own)(theta))
    wanted, table = np.asarray(images(model, theta)), interpolated(model)
    assert table is not model and images(table, theta) == pytest.approx(
        wanted, abs=2e-4 * np.abs(wanted).max()
    )
    assert images(*each_tissue_once(model, theta)) == pytest.approx(wanted, rel=1e-9)


class TwoWaters(tq.events.EventModel):
    tissue = (
        tq.Parameter("T2", "ms", 70.0, 2.0),
        tq.Parameter("short", "ms", 15.0, 1.5),
        tq.Parameter("share", "", 0.1, 0.2, log=False, bounds=(0, 1)),
    )

    def events(self):
        return tq.FSE(etl=6, flip_deg=140)

    def voxel_signal(self, play, t2_ms, short_ms, share):
        return (1 - share) * play(T2=t2_ms, T1=900.0) + share * play(T2=short_ms, T1=900.0)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (
            tq.SPGR(te_ms=(1.2, 2.4, 3.6)).with_physics("spoiling", estimate=["fat_fraction"]),
            (900.0, 40.0, 130.0, 0.3),
        ),
        (tq.Subset(TwoWaters(), echoes=[0, 2, 5]), (80.0, 12.0, 0.15)),
        (tq.FSE(etl=6, t1_ms=300).with_physics("pulses").with_pulses(estimate=["B1"]), (60.0, 0.8)),
    ],
    ids=["echoes and fat", "a mixture", "B1"],
)
@pytest.mark.release
@pytest.mark.unoptimised
def test_only_what_the_simulator_sees_takes_an_axis_of_its_table(model, values):
    both = jax.jit(lambda own, theta: (own(theta), jax.jacfwd(own)(theta)))
    theta, table = model.to_theta(1.0, *values), interpolated(model)
    assert not table._is_simulated
    (signal, slopes), (true_signal, true_slopes) = both(table, theta), both(model, theta)
    assert signal == pytest.approx(true_signal, abs=2e-4 * np.abs(true_signal).max())
    # A spline's slope is off by about its error over a step.
    assert np.all(np.abs(slopes - true_slopes) <= 5e-3 * np.abs(true_slopes).max(0))


@pytest.mark.release
@pytest.mark.long
@pytest.mark.parametrize("acceleration", [1, 2])
def test_water_and_fat_do_not_swap_in_a_reconstruction(acceleration):
    model = tq.SPGR(4, 12, (1.2, 2.2, 3.2, 4.2, 5.2, 6.2)).with_physics(estimate=["fat_fraction"])
    (rows, columns), head = np.indices((48, 48)), tq.phantoms.head((48, 48))
    share = np.clip((columns - 8) / 32, 0, 1)
    tissue = head.replace(fat_fraction=share, B0=8.0 * (rows - 24))
    scan = tq.Scan(model, tissue, tq.phantoms.coils((48, 48)), tq.Pattern("halton", acceleration), snr=300)
    kspace = tq.add_noise(tq.simulate(model, scan.theta, scan.coils, scan.mask), scan.mask, scan.sigma, 0)
    found = model.to_maps(tq.reconstruct(model, kspace, scan.coils, scan.mask, scan.sigma).theta)
    assert np.abs(found["fat_fraction"] - share)[scan.roi].max() < 0.2


class Mixture(tq.SignalModel):
    """Its square root has no value below the bound."""

    te_ms: jax.Array
    parameters = (tq.Parameter("share", "", 0.3, 0.3, log=False, bounds=(0, 1)),)

    def signal(self, share):
        return (
            (1 - share) * jnp.exp(-self.te_ms / 80)
            + share * jnp.exp(-self.te_ms / 15)
            + 0 * (share + 1e-9) ** 0.5
        )

    def shots(self):
        return [tq.Shot(1000.0, [q]) for q in range(len(self.te_ms))]


MIXTURE = Mixture(jnp.array([5.0, 20, 100]))


def test_a_bounded_parameter_stays_within_its_bounds_and_its_sd_holds_there():
    assert unit_signal(MIXTURE, jnp.array([-0.2])) == pytest.approx(
        1.2 * MIXTURE.signal(0.0) - 0.2 * MIXTURE.signal(1.0)
    )
    noise = np.random.default_rng(0).standard_normal((3, 40, 100)).view(complex)
    found = tq.fit(MIXTURE, np.asarray(MIXTURE.signal(0.0))[:, None, None] + 0.003 * noise, sigma=0.003)
    share = found.maps["share"]
    assert share.min() == 0 and np.mean(share == 0) == pytest.approx(0.5, abs=0.05)
    # The upper half of a normal distribution.
    assert np.sqrt(2 * np.mean(share**2)) == pytest.approx(np.median(found.sd["share"]), rel=0.1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tq.Parameter("f", "", 0.3, 2, bounds=(0, 1)), "log=False"),
        (lambda: tq.Parameter("f", "", 3, 2, log=False, bounds=(0, 1)), "around its typical"),
        (lambda: uniform(MIXTURE, share=12), "percent"),
        (lambda: model_from({"sequence": "pulseq"}), "--seq"),
        (lambda: model_from({"sequence": "pulseq", "events": "{}"}).contrasts, "damaged"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(tq.InputError, match=cause):
        make()


@pytest.mark.release
def test_a_fraction_is_designed_for_by_its_sd():
    scan = uniform(MIXTURE, share=0.15)
    design = tq.design_sequence(scan, {"te_ms": (5, 200)}, effort=0.2)
    grid = [jnp.array([5.0, a, b]) for a in (5.0, 15, 25, 35, 50) for b in (25.0, 35, 50, 70)]
    best = min(tq.evaluate(scan.replace(model=Mixture(te)), "full").sd["share"] for te in grid)
    assert design.after.sd["share"] <= 1.001 * best < design.before.sd["share"]
    assert tq.shortest_scan(scan, {"share": best / 2}).sd["share"] <= best / 2


@pytest.mark.release
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_design_comparison_and_monte_carlo_take_the_same_truth():
    scan, truth = uniform(tq.SPGR(), T1=830, T2=75), {"physics": "spoiling"}
    budget = tq.evaluate(scan, mismatch=truth).budget["physics"]["T1"]
    runs = tq.monte_carlo(scan, 30, mismatch=truth)
    assert np.expm1(runs.error[..., 2].mean()) == pytest.approx(
        budget["mean"], abs=4 * budget["noise"] / np.sqrt(30 * 16)
    )
    compared = tq.compare_sequences(
        ["spgr"], scan.tissue, scan.coils, FULL, snr=5000, mismatch=truth, voxel_mm=1.0
    )
    assert compared.rows[0]["mismatch"]["physics"]["T1"] == pytest.approx(budget["mean"], abs=1e-3)
    design = tq.design_sequence(scan, mismatch=truth, effort=0.1)
    assert design.after.budget["physics"]["T1"]["total"] < budget["total"]
