"""Look-Locker, MP2RAGE and QALAS, where each line has the signal of the pulse that reads it."""

import dataclasses

import jax
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.per_pulse import per_pulse
from teusqa_jax.models.registry import model_from, settings_of
from teusqa_jax.workflows.measured.pulse_places import as_read

RAMPS = np.linspace([3, 9], [12, 4], 6).T
MODELS = {
    "look-locker": tq.LookLocker((200, 500, 1200), 12, 2500, 40, lines=6),
    "mp2rage": tq.MP2RAGE((400, 1500), RAMPS, 3000, (60, 90), lines=6, centre=2),
    "qalas": tq.QALAS((110, 1010), (8, 12, 10), 3000, 100, lines=6),
}
SHAPE = (6, 5)


def pulse_by_pulse(model, t1, t2=None):
    """Mz·sin α of every pulse, (blocks, lines, voxels), after many shots, with no code of the models."""
    is_qalas = isinstance(model, tq.QALAS)
    flips, esp = np.deg2rad(np.asarray(model.flip_deg)), np.broadcast_to(model.esp_ms, model.contrasts)
    flips = np.broadcast_to(flips.reshape(-1, 1) if flips.ndim < 2 else flips, (model.contrasts, model.lines))
    inversion = float(model.t2_prep_ms + model.delay_ms) if is_qalas else 0.0
    starts = [float(model.t2_prep_ms) + 10] if is_qalas else []
    starts += [
        inversion + ti - model.centre * own for ti, own in zip(np.asarray(model.ti_ms), esp, strict=False)
    ]
    events = [(inversion, None)] + [
        (start + place * esp[block], (block, place))
        for block, start in enumerate(starts)
        for place in range(model.lines)
    ]
    mz, signal = np.ones_like(t1), np.zeros((*flips.shape, len(t1)))
    for _ in range(25):
        now = float(model.t2_prep_ms) if is_qalas else 0.0
        mz = mz * np.exp(-now / t2) if is_qalas else mz
        for time, pulse in [*sorted(events, key=lambda event: event[0]), (float(model.tr_ms), "end")]:
            mz, now = 1 - (1 - mz) * np.exp((now - time) / t1), time
            if pulse is None:
                mz = -mz
            elif pulse != "end":
                signal[pulse], mz = mz * np.sin(flips[pulse]), mz * np.cos(flips[pulse])
    return signal


def some_scan(model, pattern, shape=SHAPE, **options):
    random = np.random.default_rng(0)
    maps = {"T1": random.uniform(600, 1500, shape), "T2": random.uniform(50, 120, shape)}
    m0 = random.uniform(0.5, 1, shape) * np.exp(1j * random.random(shape))
    tissue = tq.Tissue(m0, **{name: maps[name] for name in model.names[2:]})
    return tq.Scan(model, tissue, tq.phantoms.coils(shape, 3), pattern, **{"sigma": 2e-4} | options)


def dense_samples(scan, theta):
    """Each readout of the exported schedule, in every channel."""
    table, theta = tq.patterns.schedule(scan.model, scan.mask), theta.reshape(-1, theta.shape[-1])
    signal = pulse_by_pulse(scan.model, *np.exp(theta[:, 2:].T)) * (theta[:, 0] + 1j * theta[:, 1])
    k = np.column_stack([table["k1"], table["k2"]]) - np.array(SHAPE) // 2
    x = (np.indices(SHAPE).reshape(2, -1).T - np.array(SHAPE) // 2) / SHAPE
    seen = signal[table["contrast"], table["echo"] % scan.model.lines] * np.exp(-2j * np.pi * k @ x.T)
    return seen[..., None] * scan.coils.reshape(3, -1).T / np.sqrt(len(x))


@pytest.mark.parametrize("name", MODELS)
def test_the_variance_is_that_of_a_dense_jacobian(name):
    random = np.random.default_rng(1)
    # With averages, and with more lines in one contrast than in another.
    mask = random.choice([0, 1, 1, 2], (MODELS[name].contrasts, *SHAPE))
    scan = some_scan(MODELS[name], mask)
    steps = 1e-5 * np.eye(scan.theta.shape[-1])
    slopes = [
        (dense_samples(scan, scan.theta + h) - dense_samples(scan, scan.theta - h)) / 2e-5 for h in steps
    ]
    jacobian = np.stack(slopes, -1).swapaxes(1, 2).reshape(-1, scan.theta.size) / scan.sigma
    prior = np.kron(np.eye(np.prod(SHAPE)), np.linalg.inv(scan.prior.covariance))
    wanted = np.diag(np.linalg.inv((jacobian.conj().T @ jacobian).real + prior))
    assert tq.evaluate(scan, "full", estimator="map").variance.ravel() == pytest.approx(wanted, rel=1e-6)


def test_no_order_beats_the_pooled_information_of_all_pulses():
    model, coils = MODELS["qalas"], np.ones((1, *SHAPE))
    tissue = tq.Tissue(np.ones(SHAPE), T1=830, T2=80)
    at, steps = np.log([830.0, 80.0]), 1e-5 * np.eye(2)

    def signal(logs):
        return pulse_by_pulse(model, *np.exp(logs)[:, None]).ravel()

    curves = np.array([signal(at), *((signal(at + h) - signal(at - h)) / 2e-5 for h in steps)])
    bound = np.diag(np.linalg.inv(curves @ curves.T / model.lines / 1e-5**2))[1:] ** 0.5
    cvs = {
        blocks: list(
            tq.evaluate(
                tq.Scan(model, tissue, coils, tq.Pattern("regular", 1), sigma=1e-5, blocks=blocks), "full"
            ).cv.values()
        )
        for blocks in ("pulses", "centre")
    }
    assert np.all(cvs["pulses"] >= bound)
    assert cvs["centre"][1] < bound[1]


def test_centre_is_the_model_of_the_array_functions():
    scan = some_scan(MODELS["qalas"], tq.Pattern("halton", 2), blocks="centre")
    literal = tq.posterior_variance(scan.model, scan.theta, scan.coils, scan.mask, scan.sigma, scan.prior)
    assert tq.evaluate(scan, "full").variance == pytest.approx(np.asarray(literal), rel=1e-9)
    assert scan.mask.shape == (3, *SHAPE) == some_scan(MODELS["qalas"], tq.Pattern("halton", 2)).mask.shape


@pytest.mark.parametrize(
    "physics", [False, pytest.param(True, marks=[pytest.mark.release, pytest.mark.unoptimised])]
)
def test_trains_and_kept_contrasts_have_the_signal_of_each_pulse(physics):
    trains = np.linspace([3, 9, 5], [12, 4, 7], 6).T
    model = model_from(settings_of(tq.QALAS((110, 1010), trains.ravel().tolist(), 3000, 100, lines=6)))
    wanted = pulse_by_pulse(model, np.array([900.0]), np.array([70.0]))[..., 0]
    model = model.with_physics(bound_fraction=0.0) if physics else model
    contrast, place = np.array([0, 1, 1]), np.array([5, 0, 3])
    each = per_pulse(tq.Subset(model, contrasts=[2, 0]), contrast, place)
    found = jax.jit(lambda: (each.signal(900.0, 70.0), model.signal(900.0, 70.0)))()
    assert found[0] == pytest.approx(wanted[[2, 0, 0], place], abs=1e-9)
    assert found[1] == pytest.approx(wanted[:, 0], abs=1e-9)


def test_the_gradient_by_an_angle_holds_past_90_degrees():
    def total(flip_deg):
        model = tq.LookLocker((200, 500), flip_deg, lines=4).with_pulses(b1=1.3)
        return per_pulse(model, np.zeros(4, int), np.arange(4)).signal(900.0).sum()

    wanted = float(total(80.001) - total(79.999)) / 0.002
    assert float(jax.jit(jax.grad(total))(80.0)) == pytest.approx(wanted, rel=1e-6)


def test_a_choice_that_cannot_be_followed_is_refused_or_told():
    scan = some_scan(MODELS["qalas"], tq.Pattern("halton", 2))
    assert "no blocks" in some_scan(tq.SPGR(), tq.Pattern("halton", 2), blocks="centre").warnings[0]
    with pytest.raises(tq.InputError, match="centre"):
        some_scan(MODELS["qalas"], scan.mask, blocks="center")
    with pytest.raises(tq.InputError, match="--blocks centre --mismatch"):
        tq.evaluate(scan, mismatch={"blocks": "pulses"})
    with pytest.raises(tq.InputError, match="A train has 6 values"):
        tq.QALAS((110, 1010), [4, 4], lines=6)


def written(tmp_path, scan):
    tq.io.write_raw(tmp_path / "raw.h5", scan, overwrite=True)
    return tq.io.read_raw(tmp_path / "raw.h5")


def places_in(raw, model, blocks=None):
    read = as_read(raw, model, blocks)
    return np.tile(read.model.model._places, 2)[read.model.rows[read.raw.lines[:, 0]]], read.notes


@pytest.mark.parametrize("acceleration", [1, 1.7, 8])
def test_simulated_raw_data_have_each_pulses_signal_and_tell_their_order(tmp_path, acceleration):
    scan = some_scan(MODELS["mp2rage"], tq.Pattern("halton", acceleration), sigma=1e-9)
    raw, table = written(tmp_path, scan), tq.patterns.schedule(scan.model, scan.mask)
    assert raw.store.row(0) == pytest.approx(dense_samples(scan, scan.theta).sum(1), abs=1e-6)
    places, notes = places_in(raw, scan.model)
    assert np.array_equal(places, table["echo"] % 6) and not notes


def test_a_scanners_own_order_is_taken_from_the_file(tmp_path):
    model = tq.MP2RAGE((400, 1500), lines=5)
    raw = written(tmp_path, some_scan(model, tq.Pattern("regular", 1)))
    linear = np.array([(q, k1, k2) for k1 in range(6) for q in range(2) for k2 in range(5)])
    places, notes = places_in(dataclasses.replace(raw, lines=linear), model)
    assert np.array_equal(places, linear[:, 2]) and not notes

    elliptical = linear[(np.abs(linear[:, 1] - 3) < 2) | (np.abs(linear[:, 2] - 2) < 2)]
    places, notes = places_in(dataclasses.replace(raw, lines=elliptical), model)
    assert np.array_equal(places, elliptical[:, 2]) and "6 of the data's 12 blocks" in notes[0]

    early = tq.MP2RAGE((400, 1500), lines=5, centre=0)
    assert "--set centre=2" in places_in(dataclasses.replace(raw, lines=linear), early)[1][0]


def test_data_without_an_order_keep_one_signal_unless_told(tmp_path):
    scan = some_scan(MODELS["mp2rage"], tq.Pattern("halton", 1.7))
    raw, table = written(tmp_path, scan), tq.patterns.schedule(scan.model, scan.mask)
    order = np.lexsort(raw.lines.T[::-1])
    sorted_raw = dataclasses.replace(raw, lines=raw.lines[order])
    read = as_read(sorted_raw, scan.model, None)
    assert read.blocks == "centre" and read.notes[0].status == tq.Status.APPROXIMATE
    assert np.array_equal(places_in(sorted_raw, scan.model, "pulses")[0], table["echo"][order] % 6)
    # As all releases wrote them.
    flat = as_read(written(tmp_path, some_scan(scan.model, scan.mask, blocks="centre")), scan.model, None)
    assert flat.blocks == "centre" and not flat.notes


def head_scan(model, pattern, shape=(48, 48), **options):
    return tq.Scan(model, tq.phantoms.head(shape), tq.phantoms.coils(shape), pattern, **options)


@pytest.mark.release
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("look-locker", marks=pytest.mark.long),
        pytest.param("mp2rage", marks=pytest.mark.long),
        "qalas",
    ],
)
def test_monte_carlo_agrees(name):
    result = tq.monte_carlo(head_scan(tq.preset(name), tq.Pattern("halton", 3), snr=100), 40)
    assert result.eta == pytest.approx(result.predicted.eta, rel=0.1)


@pytest.mark.release
@pytest.mark.long
def test_the_budget_shows_what_one_signal_for_a_block_loses():
    scan = head_scan(tq.QALAS(), tq.Pattern("regular", 1), (32, 32), blocks="centre", snr=300)
    result = tq.monte_carlo(scan, 4, mismatch={"blocks": "pulses"})
    budget = result.predicted.budget["blocks"]["T2"]
    assert (
        budget["mean_without_aliasing"] == pytest.approx(0, abs=1e-4) and budget["rms"] > 5 * budget["noise"]
    )
    measured = np.sqrt(np.mean(np.expm1(result.error[scan.roi][:, 3]) ** 2))
    assert measured == pytest.approx(budget["rms"], abs=budget["noise"])


@pytest.mark.release
@pytest.mark.long
@pytest.mark.parametrize(
    ("pattern", "shape"),
    [
        (tq.Pattern("halton", 2, calibration=(16, 16), calibration_contrast=4), (2, 48, 40)),
        (tq.Pattern("radial", readouts=64), (3, 32, 32)),
    ],
    ids=["mask", "stack"],
)
def test_raw_data_give_the_true_maps_only_pulse_by_pulse(tmp_path, pattern, shape):
    scan = head_scan(tq.QALAS(), pattern, shape, snr=200)
    raw, axes = written(tmp_path, scan), (1, 2, 0) if pattern.is_trajectory else (0, 1, 2)
    coils = np.moveaxis(np.moveaxis(scan.coils, 1, -1).transpose(*axes, 3), -1, 1)
    # Zeros beyond the spokes would add their ringing to χ², with blocks or without.
    options = {"coils": coils, "estimator": "map" if pattern.is_trajectory else None}
    found = tq.reconstruct_volume(raw, scan.model, **options)
    assert found.blocks == "pulses" and all(abs(one["chi_square"] - 1) < 0.1 for one in found.slices)
    roi, truth = scan.roi.transpose(axes), scan.tissue.maps["T2"].transpose(axes)
    assert np.median((found.maps["T2"] / truth)[roi]) == pytest.approx(1, abs=0.01)
    with pytest.warns(tq.ResultWarning):
        assert tq.reconstruct_volume(raw, scan.model, blocks="centre", **options).slices[0]["chi_square"] > 2


@pytest.mark.release
@pytest.mark.long
def test_a_fluid_does_not_stay_where_mp2rage_turns_back():
    """Its two signals' ratio peaks near 100 ms, where a voxel with almost no M0 once came to rest."""
    scan = head_scan(tq.MP2RAGE(), tq.Pattern("halton", 3), snr=100)
    clean = tq.simulate(scan.model, scan.theta, scan.coils, scan.mask)
    for seed in range(8):
        kspace = tq.add_noise(clean, scan.mask, scan.sigma, seed)
        found = tq.reconstruct(scan.model, kspace, scan.coils, scan.mask, scan.sigma)
        assert np.abs(found.theta - scan.theta)[scan.tissue.m0 != 0, 2].max() < 1


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_finished_slices_belong_to_their_model_of_the_blocks(tmp_path):
    scan, finished = some_scan(MODELS["mp2rage"], tq.Pattern("regular", 1)), {}
    raw, options = written(tmp_path, scan), {"coils": scan.coils[None], "finished": finished}
    tq.reconstruct_volume(raw, scan.model, blocks="centre", **options)
    with pytest.raises(tq.InputError, match="--blocks centre"):
        tq.reconstruct_volume(raw, scan.model, **options)
