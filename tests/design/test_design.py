import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import teusqa_jax as tq
from tests.references import SMALL_IPFSE, small_scan
from teusqa_jax.design.goal import exponents_of
from teusqa_jax.design.pair_energy import pair_energy, tile_loss
from teusqa_jax.design.tabu_search import search_tile


def test_pair_energy_predicts_the_loss_of_eta():
    tissue = tq.phantoms.checkerboard((16, 16))
    tissue = tissue.replace(m0=np.exp(2j * np.pi * np.random.default_rng(0).random((16, 16))))
    tile = tq.patterns.random((4, 4), 72, 4)
    scan = tq.Scan(tq.IPFSE(), tissue, tq.phantoms.coils((16, 16)), np.tile(tile, (1, 4, 4)))
    energy = pair_energy(
        scan, (4, 4), np.full(72, 0.25), exponents_of(scan, {"T2": 1}), np.random.default_rng(0)
    )
    ideal = tq.evaluate(scan.replace(pattern=np.full((72, 16, 16), 0.25))).eta["T2"]
    loss = np.log(ideal / tq.evaluate(scan).eta["T2"])
    # Second-order theory errs by the next order.
    assert tile_loss(energy, *np.nonzero(tile.reshape(72, -1))) == pytest.approx(loss, abs=loss**2)


@pytest.mark.release
@pytest.mark.long
def test_a_designed_mask_also_helps_a_subject_it_did_not_see():
    coils, pattern = tq.phantoms.coils((24, 24), 4), tq.Pattern("halton", 6)
    first, second, unseen = (
        tq.Scan(SMALL_IPFSE, tq.phantoms.head((24, 24), v), coils, pattern) for v in range(3)
    )
    design = tq.design_pattern([first, second], effort=0.02)
    assert design.mask.dtype == bool
    lines = design.mask.sum((1, 2)).reshape(3, 4)
    assert np.all(lines == lines[:, :1])
    assert lines.mean() == 96
    assert design.after.eta == tq.evaluate(first.replace(pattern=design.mask), "full").eta
    before, after = tq.evaluate(unseen).eta, tq.evaluate(unseen.replace(pattern=design.mask)).eta
    assert np.sqrt(after["T1"] * after["T2"] / (before["T1"] * before["T2"])) > 1.1


@pytest.mark.release
def test_an_awkward_matrix_keeps_its_line_counts_and_calibration():
    scan = small_scan((23, 19), tq.Pattern("random", 5, calibration=(6, 6), calibration_contrast=2))
    design = tq.design_pattern(scan, rebalance=False, effort=0.02)
    assert design.gain > 1.05
    np.testing.assert_array_equal(design.mask.sum((1, 2)), scan.mask.sum((1, 2)))
    np.testing.assert_array_equal(design.mask[2], scan.mask[2])


@pytest.mark.parametrize(
    "calibration", [{}, {"calibration": (8, 8)}, {"calibration": (8, 8), "calibration_contrast": 9}]
)
@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.release
@pytest.mark.unoptimised
def test_lines_leave_a_useless_ti_unless_the_tis_take_turns(interleaved, calibration):
    # The last TI nulls the tissue and says little about T2.
    model = tq.IPFSE((3000, 50, 650), 3200, etl=4, esp_ms=25, interleaved=interleaved)
    tissue = tq.Tissue(np.ones((24, 24)), T1=1000, T2=80)
    scan = tq.Scan(model, tissue, tq.phantoms.coils((24, 24)), tq.Pattern("random", 4, **calibration))
    # A centre that is added to every contrast leaves the TIs with slightly unequal counts.
    unequal = interleaved and list(calibration) == ["calibration"]
    with pytest.warns(tq.ResultWarning, match="take turns") if unequal else contextlib.nullcontext():
        design = tq.design_pattern(scan, weights={"T2": 1}, effort=0.02)
    before, after = (mask.sum((1, 2)).reshape(3, 4).max(1) for mask in (scan.mask, design.mask))
    assert design.gain > 1
    assert after.sum() == before.sum()
    if interleaved:
        np.testing.assert_array_equal(after, before)
    else:
        assert before[2] / 4 <= after[2] < 0.7 * before[2]
    if calibration:
        assert design.mask[9, 8:16, 8:16].all()


@pytest.mark.release
def test_losing_a_drawn_calibration_region_is_reported():
    mask = tq.Pattern("random", 5, calibration=(8, 8), calibration_contrast=2).mask((23, 19), 12)
    with pytest.warns(tq.ResultWarning, match="calibration region is gone"):
        tq.design_pattern(small_scan((23, 19), mask), effort=0.02)


@pytest.mark.release
def test_a_design_is_never_worse_than_its_start():
    scan = small_scan(pattern=tq.Pattern("halton", 4))
    good = tq.design_pattern(scan, effort=0.05)
    with pytest.warns(tq.ResultWarning, match="Nothing better"):
        again = tq.design_pattern(good.scan, effort=1e-6, key=1)
    assert (again.gain, again.status) == (1, tq.Status.NO_GAIN)
    np.testing.assert_array_equal(again.mask, good.mask)


class TwoEchoes(tq.SignalModel):
    te_ms: jnp.ndarray
    parameters = (tq.Parameter("T2", "ms", 70.0, 7.0),)

    def signal(self, t2_ms):
        return jnp.stack([1.0, jnp.exp(-self.te_ms / t2_ms)])

    def shots(self):
        return [tq.Shot(1000.0, [0, 1])]


def test_sequence_design_finds_the_closed_form_optimum():
    tissue = tq.Tissue(np.ones((4, 4)), T2=80)
    scan = tq.Scan(TwoEchoes(jnp.array(20.0)), tissue, np.ones((1, 4, 4)), tq.Pattern("regular", 1), snr=1000)
    best = minimize_scalar(lambda x: (1 + np.exp(2 * x)) / x**2, bounds=(0.1, 5)).x
    assert tq.design_sequence(scan, {"te_ms": (5, 500)}, effort=0.2).model.te_ms == pytest.approx(
        80 * best, rel=0.01
    )
    assert tq.design_sequence(scan, {"te_ms": (5, 50)}, effort=0.2).model.te_ms == pytest.approx(50)


@pytest.mark.release
@pytest.mark.unoptimised
def test_a_designed_protocol_is_playable_and_within_its_limits():
    scan = small_scan()
    bounds = {"ti_ms": (30, 1500), "tr_ms": (300, 2000), "esp_ms": (8, 30), "flip_deg": (100, 180)}
    with pytest.warns(tq.ResultWarning) as caught:
        model = tq.design_sequence(scan, bounds, max_rf_power=2.5, effort=0.3).model
    # Lower refocusing angles make T2 depend more on B1.
    for text in ("outside the limits", "A B1 from 0.8 to 1.2"):
        assert any(text in str(one.message) for one in caught)
    for name, (low, high) in bounds.items():
        assert np.all(
            (getattr(model, name) >= low * (1 - 1e-12)) & (getattr(model, name) <= high * (1 + 1e-12))
        )
    assert np.all(model.ti_ms + 4 * model.esp_ms <= model.tr_ms)
    assert (1.25 + np.sum((model.flip_deg / 180) ** 2)) / np.mean(model.tr_ms / 1000) <= 2.5 + 1e-9
    with pytest.raises(tq.InputError, match="No playable protocol"):
        tq.design_sequence(scan, bounds, max_rf_power=0.1, effort=0.1)
    with pytest.raises(tq.InputError, match="does not depend on tr_ms"):
        tq.design_sequence(small_scan(model=tq.FSE(etl=8)), {"tr_ms": (500, 2000)})


@pytest.mark.release
@pytest.mark.long
def test_joint_design_beats_timing_alone_and_lowers_no_eta():
    scan = small_scan()
    alone, joint = (tq.design_sequence(scan, with_pattern=both, effort=0.2) for both in (False, True))
    assert joint.gain > alone.gain > 1.1
    assert all(joint.after.eta[name] >= eta for name, eta in joint.before.eta.items())
    assert joint.scan.sigma == scan.sigma


def test_shortest_scan():
    scan = small_scan()
    found = tq.shortest_scan(scan, {"T1": 0.02, "T2": 0.03})
    assert found.cv["T1"] <= 0.02
    assert found.cv["T2"] <= 0.03
    shorter = tq.evaluate(scan.replace(pattern=tq.Pattern("halton", found.acceleration * 1.06)))
    assert shorter.cv["T1"] > 0.02 or shorter.cv["T2"] > 0.03
    full = tq.evaluate(scan.replace(pattern=tq.Pattern("halton", 1)))
    assert tq.shortest_scan(scan, {"T1": full.cv["T1"] / 1.6}).scan_time_s == pytest.approx(
        3 * full.scan_time_s
    )


def test_the_search_finds_the_best_of_all_small_tiles():
    rng, contrast_of = np.random.default_rng(0), np.array([0, 0, 1, 1, 2])
    curves = rng.normal(size=(2, 3, 3, 4)) + 1j * rng.normal(size=(2, 3, 3, 4))
    energy = np.fft.ifft2(curves @ curves.conj().swapaxes(2, 3), axes=(0, 1)).real.transpose(3, 0, 1, 2)
    pairs = list(itertools.combinations(range(6), 2))
    losses = [
        tile_loss(energy, contrast_of, np.array([*first, *second, last]))
        for first, second, last in itertools.product(pairs, pairs, range(6))
    ]
    start = np.array([0, 1, 0, 1, 0])
    found = np.asarray(search_tile(energy, contrast_of, start, jax.random.key(0), np.asarray(300)))
    assert len(set(zip(contrast_of, found, strict=True))) == 5
    assert tile_loss(energy, contrast_of, found) == pytest.approx(min(losses))
    assert tile_loss(energy, contrast_of, start) > min(losses)


@pytest.mark.release
@pytest.mark.unoptimised
def test_the_search_foresees_how_a_mask_moves_a_regions_error():
    from teusqa_jax.design import quick_bias
    from teusqa_jax.design.quick_eta import sample_subjects

    shape, mismatch, foreseen, found = (24, 24), {"B1": 0.8}, [], []
    mask = tq.patterns.halton(shape, 8, 2)
    for centre_echoes in ([0, 1], [1, 6]):
        mask[:, 10:15, 10:15] = np.isin(np.arange(8), centre_echoes)[:, None, None]
        scan = tq.Scan(tq.FSE(etl=8), tq.phantoms.head(shape), tq.phantoms.coils(shape), mask.copy())
        cases, subjects = (
            quick_bias.design_cases(scan, mismatch),
            sample_subjects([scan], np.random.default_rng(0)),
        )
        squared = quick_bias.quick_squared_bias(
            scan.model, cases, subjects, quick_bias.coverage_of([scan], True)
        )
        foreseen.append(float(squared[-1]))
        found.append(tq.evaluate(scan, "full", mismatch=mismatch).budget["B1"]["T2"]["rms"] ** 2)
    # The two masks differ several times over, and an estimate without the mask would not differ at all.
    assert found[0] > 4 * found[1]
    assert foreseen[0] > 4 * foreseen[1]
