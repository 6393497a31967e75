"""2D multi-slice scans: their time, their precision, their raw data and their sequence files."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.interleaving import interleaving
from teusqa_jax.models.registry import settings_of

from ..pulseq import bloch, rules
from ..pulseq.files import MODELS, SLICE, load, some_mask, write
from ..pulseq.test_export import require_within_limits
from ..pulseq.test_vendors import LIMITS


def fit_on_a_clock(tr_ms, busy, slots):
    """Whether so many slices, played for three TRs, never need the same tenth of a millisecond."""
    taken = np.zeros(round(50 * tr_ms), int)
    for place, (start, end) in itertools.product(range(3 * slots), busy):
        first = place * tr_ms / slots + 10
        taken[int(np.ceil(10 * (first + start))) : int(np.floor(10 * (first + end)))] += 1
    return taken.max() == 1


def test_concatenations_are_the_fewest_that_a_clock_allows():
    random = np.random.default_rng(0)
    for _ in range(25):
        ti, rest, etl, slices = (
            int(random.integers(*ends)) for ends in ((30, 1500), (20, 1500), (2, 20), (2, 30))
        )
        tr = ti + 10 * etl + rest
        busy = [(-5.5, 9), (ti - 1.5, ti + 10 * etl + 8)]
        most = max(n for n in range(1, tr // (10 * etl) + 1) if n == 1 or fit_on_a_clock(tr, busy, n))
        passes, slots = interleaving(tq.IPFSE([ti], tr, etl, 10), slices)
        assert passes == max(2, -(-slices // most)) and slots * passes >= slices


def test_the_time_of_usual_scans():
    lines = np.ones((8, 100, 1))
    # A train takes 89.5 ms, so 24 slices need a TR of 2148 ms.
    times = [tq.scan_time(tq.FSE(etl=8, tr_ms=tr), lines, 24) / tr for tr in (2150, 2140, 1000, 100)]
    assert times == pytest.approx([0.1, 0.2, 0.3, 2.4])
    assert tq.scan_time(tq.SPGR((4, 22), 15), lines[:2], 24) == pytest.approx(24 * 200 * 0.015)
    assert tq.scan_time(tq.SPGR((20, 70), 260), lines[:2], 24) == pytest.approx(200 * 0.26)
    assert tq.scan_time(tq.QALAS(), lines[:5], 24) == 24 * 4.5
    assert jax.grad(lambda tr: tq.scan_time(tq.FSE(etl=8, tr_ms=tr), lines, 24))(1000.0) == pytest.approx(0.3)
    with pytest.raises(tq.InputError, match="has 4 partitions"):
        tq.scan_time(tq.FSE(etl=8), np.ones((8, 10, 4)), 24)


@pytest.mark.parametrize("model", [tq.FSE(etl=4), tq.MP2RAGE(lines=3)], ids=["fse", "blocks"])
def test_slices_have_the_variance_of_their_columns(model):
    tissue, coils = tq.phantoms.head((2, 6, 12)), tq.phantoms.coils((2, 6, 12), 3)
    scan = tq.Scan(model, tissue, coils, tq.Pattern("halton", 2), sigma=0.002, slices=2)
    columns = tq.Scan(
        model.with_pulses(time_bandwidth=2),
        tq.Tissue(*(one.reshape(12, 12, 1) for one in (tissue.m0, tissue.roi)), **{
            name: tissue.maps[name].reshape(12, 12, 1) for name in model.names[2:]
        }),
        np.moveaxis(coils, 1, 2).reshape(12, 3, 12, 1),
        scan.lines,
        sigma=0.002,
    )  # fmt: skip
    found, expected = (tq.evaluate(one, "full") for one in (scan, columns))
    np.testing.assert_allclose(found.variance.ravel(), expected.variance.ravel(), rtol=1e-6)
    assert found.scan_time_s == expected.scan_time_s * interleaving(model, 2).concatenations[0]
    assert "2 slice(s) in" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slices": 3}, "has 3 slices, but the maps are 2×6×12"),
        ({"slices": 0}, "slices must be"),
        ({"slices": 2, "pattern": np.eye(6, 12)[None].repeat(4, 0)}, "reads whole lines"),
    ],
)
def test_what_is_no_multi_slice_scan_is_refused(options, message):
    with pytest.raises(tq.InputError, match=message):
        tq.Scan(tq.FSE(etl=4), tq.phantoms.head((2, 6, 12)), tq.phantoms.coils((2, 6, 12), 3), **options)


@pytest.mark.release
@pytest.mark.parametrize(
    "scan",
    [
        "--sequence fse --etl 6",
        "--sequence look-locker --set lines=4",
        "--sequence fse --etl 6 --pattern radial --snr 1000",
    ],
)
def test_simulated_slices_reconstruct_to_their_maps(teusqa, scan):
    # On the smaller matrix, the blur of spokes would carry the CSF into all of the white matter.
    size = 48 if "radial" in scan else 24
    geometry = f"--slices 3 --matrix {size}x{size} --fov-mm 200x180x4"
    teusqa.json("simulate --acceleration 1.5 --snr 100 --out raw", geometry, scan)
    raw = tq.io.read_raw("raw/raw.h5")
    assert (raw.is_2d, raw.shape) == (True, (size, size, 3))
    voxel_mm = np.linalg.norm(raw.affine[:3, :3], axis=0)
    np.testing.assert_allclose(voxel_mm, [200 / size, 180 / size, 4], rtol=1e-6)
    result = teusqa.json("reconstruct raw/raw.h5 --coils raw/coils.nii.gz --out maps")
    truth, found = (tq.io.load_result(name)["maps"] for name in ("raw", "maps"))
    name = "T2" if "fse" in scan else "T1"
    assert result["converged"] == 3
    if "radial" in scan:
        # Spokes miss the corners of k-space, and that blur outweighs the noise at the edges.
        assert np.median((found[name] / truth[f"true_{name}"])[truth["roi"] == 1]) == pytest.approx(
            1, abs=0.02
        )
    else:
        scores = ((found[name] - truth[f"true_{name}"]) / found[f"{name}_sd"])[truth["roi"] > 0]
        assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * scores.size))


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
@pytest.mark.parametrize("name", MODELS)
def test_a_file_plays_each_slices_schedule_in_the_predicted_time(tmp_path, name, vendor):
    model, path, scanner = MODELS[name], tmp_path / "scan.seq", tq.Scanner.preset(vendor)
    mask, setup = (
        some_mask(model, (6, 1)),
        dataclasses.replace(SLICE, slices=5, slice_gap_mm=1, scanner=scanner),
    )
    if name == "mrf":
        model = tq.MRF(np.linspace(0, 55, 12), 12, rest_ms=4000)
    playback = write(path, model, mask, setup, version="1.5")
    sequence, table = load(path, scanner), tq.patterns.schedule(model, mask)
    require_within_limits(sequence, scanner)
    assert not rules.broken(path.read_text(), vendor, *LIMITS[vendor])
    assert playback.scan_time_s == pytest.approx(tq.scan_time(playback.model, mask, 5))

    labels = sequence.evaluate_labels(evolution="adc")
    for number in range(5):
        is_own = (labels["NOISE"] == 0) & (labels["REF"] == 0) & (labels["SLC"] == number)
        assert labels["LIN"][is_own].tolist() == table["k1"].tolist()
    blocks = [sequence.get_block(index) for index in sequence.block_events]
    positions = {round(1000 * b.rf.freq_offset / b.gz.amplitude, 2) for b in blocks if b.rf and b.gz}
    assert positions == {-12, -6, 0, 6, 12}


def spins_of_a_slice(tmp_path, model, gap_mm):
    """The signals of the fourth of five slices, among the pulses of all; and those of the model."""
    mask, path = np.zeros((model.contrasts, 2, 1), bool), tmp_path / "scan.seq"
    mask[:, 1] = True
    played = write(path, model, mask, dataclasses.replace(SLICE, slices=5, slice_gap_mm=gap_mm)).model
    sequence, (count, step) = load(path), (233, 144) if model.has_refocusing else (89, 55)
    index, z = (grid.ravel() for grid in np.meshgrid(np.arange(count), np.linspace(-0.01, 0.01, 81)))
    x, y = index / count * 0.008, index * step % count / count * 0.024
    found = bloch.signals_of(sequence, x, y, z + (5 + gap_mm) / 1000, 1200.0, 70.0)
    found = found[sequence.evaluate_labels(evolution="adc")["SLC"] == 3][-model.contrasts :]
    tissue = {"T1": 1200.0, "T2": 70.0, "T2star": 70.0, "B0": 0.0}
    expected = np.asarray(played.signal(*(tissue[p.name] for p in played.parameters)))
    return 81 / 20 * found[np.argsort(tq.patterns.schedule(model, mask)["contrast"])], expected


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.parametrize("name", ["ipfse", "interleaved", "spgr", "look-locker"])
def test_spins_of_an_outer_slice_give_the_signal_of_the_model(tmp_path, name):
    found, expected = spins_of_a_slice(tmp_path, MODELS[name], 10)
    m0 = np.vdot(expected, found) / np.vdot(expected, expected)
    assert np.abs(found / m0 - expected).max() < 0.01 * np.abs(expected).max() and 0.92 < abs(m0) < 1.01


def test_slow_gradients_add_a_concatenation_and_say_so(tmp_path):
    model, mask = tq.SPGR((12, 30), 53, 4), np.ones((2, 4, 1), bool)
    setup = tq.ScanSetup((8, 48, 5), 8, 200, tq.Scanner(8, 20), slices=5)
    with pytest.warns(tq.ResultWarning, match="need 2, 2 concatenations, where predictions count 1, 1"):
        playback = write(tmp_path / "scan.seq", tq.SPGR((12, 30), 68, 7), mask, setup)
    assert playback.scan_time_s == pytest.approx(2 * 8 * 0.068)
    with pytest.raises(tq.InputError, match="has 4 partitions"):
        write(tmp_path / "other.seq", model, np.ones((2, 4, 4), bool), setup)


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("model", "slices", "passes"),
    [
        (tq.FSE(etl=4, tr_ms=400), 6, (1,)),
        (tq.FSE(etl=4, tr_ms=200), 5, (2,)),
        (tq.IPFSE((900, 50), 1500, 2, 12), 4, (2, 2)),
    ],
)
def test_a_multi_slice_file_is_read_back_with_all_its_concatenations(tmp_path, model, slices, passes):
    path, setup = tmp_path / "scan.seq", dataclasses.replace(SLICE, slices=slices, slice_gap_mm=5)
    playback = write(path, model, np.ones((4, 8, 1), bool), setup, version="1.5")
    with pytest.warns(tq.ResultWarning) as issued:
        file = tq.io.read_pulseq(path)
    assert any(f"Of the {slices} slices" in str(one.message) for one in issued)
    assert file.scan_time_s == pytest.approx(playback.scan_time_s, rel=0.02)
    assert playback.concatenations == passes


@pytest.mark.release
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_a_design_keeps_its_slices_in_their_tr():
    tissue, coils = tq.phantoms.head((8, 24)), tq.phantoms.coils((8, 24), 4)
    scan = tq.Scan(tq.FSE(etl=6, esp_ms=8, tr_ms=1000), tissue, coils, tq.Pattern("halton", 3), slices=12)
    design = tq.design_sequence(scan, effort=0.2)
    # Alone, the train would stretch to 30 ms. Twelve slices have 83.3 ms each, of which 9.5 are no echoes.
    assert settings_of(design.model)["esp_ms"] == pytest.approx((1000 / 12 - 9.5) / 6, rel=0.01)
    assert design.after.scan_time_s == scan.scan_time_s and "the slices fill their TR" in design.at_bounds
    masked = tq.design_pattern(scan.replace(pattern=tq.Pattern("regular", (4, 1))), effort=0.2)
    assert masked.mask.shape == (6, 24, 1) and masked.gain > 2
    assert tq.shortest_scan(scan, {"T2": 0.05}).cv["T2"] <= 0.05
