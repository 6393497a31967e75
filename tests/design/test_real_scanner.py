"""The descent at full size, counts, the cap on the time, and the check that every design goes through."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests.design.test_design import TwoEchoes
from tests.references import small_scan
from teusqa_jax.design import descent
from teusqa_jax.design.goal import exponents_of, score
from teusqa_jax.design.quick_eta import quick_log_eta, rings_of, sample_subjects
from teusqa_jax.design.result import checked_design
from teusqa_jax.design.tissue_types import TissueTypes
from teusqa_jax.workflows.prediction.grid import scan_on

FULL = tq.Pattern("regular", 1)


def uniform(model, shape=(4, 4), **options):
    tissue = tq.Tissue(np.ones(shape), **{name: {"T1": 830, "T2": 80}[name] for name in model.names[2:]})
    return tq.Scan(model, tissue, np.ones((1, *shape)), FULL, **{"snr": 1000} | options)


def test_the_quick_eta_of_blocks_is_the_true_one_where_nothing_aliases():
    scan = uniform(tq.QALAS((110, 1010), 10, 3000, 60, lines=12), (6, 6))
    subjects, density = sample_subjects([scan], np.random.default_rng(0)), np.ones(3)
    quick = np.exp(quick_log_eta(scan.model, subjects, density, rings_of(scan))) / 36
    # A pair of opposite lines pools two pulses, which the rings leave out.
    assert quick[2:] == pytest.approx(list(tq.evaluate(scan, "full").eta.values()), rel=0.05)


@pytest.mark.release
@pytest.mark.long
def test_the_draws_give_the_gradient_of_the_exact_eta():
    shape, model = (12, 12), tq.IPFSE((2000, 100, 600), 2500, etl=4, esp_ms=25, flip_deg=150)
    scan = tq.Scan(model, tq.phantoms.head(shape), tq.phantoms.coils(shape, 4), tq.Pattern("random", 6))
    on_grid, exponents = scan_on(scan, "full"), exponents_of(scan, {"T1": 1})
    subject = on_grid.problem.at_slice(0), on_grid.roi[0], TissueTypes.of(model, scan.theta)
    setting = descent._Setting(
        model, types.SimpleNamespace(cases={}), None, exponents, None, None, (2,) * 16, 12
    )

    def with_tis(log_ti):
        return tq.IPFSE(jnp.exp(log_ti), 2500, etl=4, esp_ms=25, flip_deg=150)

    def drawn(log_ti, key):
        return descent._gain_and_bias(with_tis(log_ti), None, setting, subject, key)[0][2]

    def exact(log_ti, mask):
        variance = tq.posterior_variance(
            with_tis(log_ti), scan.theta, scan.coils, mask, scan.sigma, scan.prior
        )
        return -2 * jnp.log(jnp.sqrt(variance[..., 2])[scan.roi].mean())

    at, gradient = np.log(model.ti_ms), jax.jit(jax.grad(drawn))
    found = np.mean([gradient(at, jax.random.key(seed)) for seed in range(16)], 0)
    wanted, unaliased = (
        jax.grad(exact)(at, mask) for mask in (1.0 * scan.mask, np.full(scan.mask.shape, 1 / 6))
    )
    assert np.linalg.norm(found - wanted) < np.linalg.norm(unaliased - wanted) / 3


class Costly(TwoEchoes):
    """A later echo takes longer."""

    def shots(self):
        return [tq.Shot(100 + self.te_ms, [0, 1])]


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_design_keeps_to_its_time_and_says_what_holds_it_back():
    scan = uniform(Costly(jnp.array(20.0)))
    design = tq.design_sequence(scan, {"te_ms": (5, 500)}, effort=0.2, max_scan_time_s=16 * 0.14)
    assert float(design.model.te_ms) == pytest.approx(40, rel=0.01) and design.after.scan_time_s <= 16 * 0.14
    assert design.at_bounds == ("the scan time is at its limit",) and "Held back" in str(design)
    assert 1 < design.gain <= design.nominal_gain and design.checks[0]["B1"] is None
    with pytest.warns(tq.ResultWarning, match="give --minutes"):
        assert tq.design_sequence(scan, {"te_ms": (5, 60)}, effort=0.2).at_bounds == (
            "te_ms is at its upper bound",
        )
    with pytest.raises(tq.InputError, match="scan time"):
        tq.design_sequence(scan, {"te_ms": (5, 500)}, effort=0.2, max_scan_time_s=1)


@pytest.mark.release
@pytest.mark.long
def test_a_gain_that_only_the_model_has_is_not_reported():
    def scored(flip_deg):
        scan = uniform(tq.SPGR(flip_deg, 15), snr=None, sigma=1e-5)
        return score([scan], exponents_of(scan, None))

    # Both angles are a little low. The others suit B1 = 1 better, and B1 = 1.2 worse.
    start, tuned = scored((4.0, 23.0)), scored((4.5, 26.0))
    design = checked_design(start, tuned, np.array([0, 0, 1.0]))
    assert tuned.log_eta > start.log_eta
    assert (design.gain, design.status) == (1, tq.Status.NO_GAIN) and "in its check" in design.warnings[0]


@pytest.mark.release
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_the_check_is_the_simulators_own_eta():
    from teusqa_jax.design.survival import _OtherSubject

    shape, model = (16, 16), tq.MP2RAGE((400, 1500), 6, 3000, 20, lines=16)
    scan = tq.Scan(
        model, tq.phantoms.head(shape), tq.phantoms.coils(shape, 4), tq.Pattern("halton", 2), snr=300
    )
    other = _OtherSubject(scan)
    maps = model.to_maps(other._on_grid.theta[0])
    tissue = tq.Tissue(maps["M0"], roi=other._on_grid.roi[0], T1=maps["T1"])
    assert np.abs(np.log(maps["T1"]) - scan.theta[..., 2])[scan.roi].mean() > 0.05
    real = tq.Scan(
        model.with_physics("all").with_pulses(b1=0.8), tissue, scan.coils, scan.mask, sigma=scan.sigma
    )
    assert np.exp(other.played(0.8, False).log_eta[2]) == pytest.approx(tq.evaluate(real).eta["T1"], rel=0.02)


@pytest.mark.release
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_the_chosen_count_is_the_best_of_those_tried():
    scan = small_scan(model=tq.FSE(etl=2, esp_ms=30), pattern=FULL)
    design = tq.design_sequence(scan, {"etl": (2, 16)}, effort=0.1)
    etas = {
        etl: tq.evaluate(scan.replace(model=tq.FSE(etl=etl, esp_ms=30))).eta["T2"] for etl in (2, 4, 8, 16)
    }
    assert design.model.etl == len(design.mask) == max(etas, key=etas.get) and "etl = 16" in str(design)
    with pytest.raises(tq.InputError, match="another mask"):
        tq.design_sequence(scan.replace(pattern=scan.mask), {"etl": (2, 16)})


@pytest.mark.release
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_trains_counts_and_spokes_are_designed_together(teusqa):
    found = teusqa.json(
        "design --sequence look-locker --ti-ms 100,500,1500 --set lines=8 --pattern radial --spokes 8",
        "--matrix 16x16 --snr 300 --vary both --effort 0.1 --minutes 0.1",
        "--bounds flip_train_deg=1:30,ti_ms=30:3000,lines=4:8",
    )
    assert np.shape(found["protocol"]["flip_deg"]) == (3, found["protocol"]["lines"])
    assert found["gain"] > 1.5 and found["scan_time_s"] <= 6


@pytest.mark.release
@pytest.mark.long
def test_the_shortest_scan_for_a_total_error():
    scan, mismatch = small_scan(), {"B1": 0.93}
    found = tq.shortest_scan(scan, {"T2": 0.04}, mismatch=mismatch)
    assert found.cv["T2"] < found.budget["B1"]["T2"]["total"] <= 0.04
    assert found.scan_time_s > tq.shortest_scan(scan, {"T2": 0.04}).scan_time_s
    with pytest.raises(tq.InputError, match="Even with all lines"):
        tq.shortest_scan(scan, {"T2": 0.002}, mismatch=mismatch)
