import itertools

import jax
import numpy as np
import pytest
from scipy.stats import qmc

import teusqa_jax as tq
from teusqa_jax import patterns


@pytest.mark.parametrize("name", patterns.NAMES)
def test_line_counts(name):
    rng = np.random.default_rng(0)
    for _ in range(30):
        r, blocks = rng.integers(1, 7, 2), rng.integers(1, 6, 2)
        exact = getattr(patterns, name)(tuple(r * blocks), 40, tuple(r))
        assert set(exact.sum((1, 2))) == {blocks.prod()}
        shape = r * blocks + rng.integers(0, r)
        counts = set(getattr(patterns, name)(tuple(shape), 40, tuple(r)).sum((1, 2)))
        lattices = [a * b for a, b in itertools.product(*zip(shape // r, -(-shape // r), strict=True))]
        wanted = shape.prod() / r.prod()
        nearest = 0.5 if name in ("random", "halton") else np.abs(np.subtract(lattices, wanted)).min()
        assert len(counts) == 1
        assert abs(counts.pop() - wanted) <= nearest + 1e-9


def test_lattices_by_hand():
    def lines(mask):
        return [tuple(line) for line in np.argwhere(mask)]

    assert lines(patterns.regular((4, 6), 5, (2, 3))[4]) == [(0, 0), (0, 3), (2, 0), (2, 3)]
    assert lines(patterns.treg((4, 6), 5, (2, 3))[4]) == [(1, 1), (1, 4), (3, 1), (3, 4)]
    assert lines(patterns.sreg((4, 6), 5, (2, 3))[4]) == [(0, 0), (1, 3), (2, 1), (3, 4)]
    assert lines(patterns.tsreg((4, 6), 8, (2, 3))[7]) == [(0, 1), (1, 4), (2, 2), (3, 5)]


@pytest.mark.parametrize("drop_repeats", [False, True])
def test_halton_follows_scipys_sequence(drop_repeats):
    points = iter((qmc.Halton(2, scramble=False).random(2000) * (10, 6) + 1e-9).astype(int))
    expected = np.zeros((7, 10, 6), bool)
    for plane in expected:
        drawn = 0
        while (drawn if drop_repeats else plane.sum()) < 30:
            plane[tuple(next(points))], drawn = True, drawn + 1
    np.testing.assert_array_equal(patterns.halton((10, 6), 7, 2, drop_repeats=drop_repeats), expected)
    assert (expected.sum() < 210) == drop_repeats


@pytest.mark.parametrize("make", [patterns.halton, patterns.random])
def test_keys_and_variable_density(make):
    first = make((16, 16), 60, 5.5, key=jax.random.key(3))
    assert np.array_equal(first, make((16, 16), 60, 5.5, key=3))
    assert not np.array_equal(first, make((16, 16), 60, 5.5, key=4))
    dense = make((16, 16), 60, 5.5, falloff=10)
    assert dense.sum() == first.sum()
    assert dense[:, 6:10, 6:10].mean() > 2 * first[:, 6:10, 6:10].mean()


def test_calibration_is_added_or_takes_over_a_contrast():
    base, centre = patterns.halton((9, 8), 3, 4), np.zeros((9, 8), bool)
    centre[2:6, 3:6] = True
    np.testing.assert_array_equal(patterns.with_calibration(base, (4, 3)), base | centre)
    np.testing.assert_array_equal(patterns.with_calibration(base, (4, 3), 1), [base[0], centre, base[2]])


@pytest.mark.parametrize("shape", [(5, 6, 7), (12, 9, 1), (1, 4, 4)])
def test_discrepancy_equals_scipy(shape):
    mask = np.random.default_rng(0).random(shape) < 0.4
    assert tq.discrepancy(mask) == pytest.approx(
        qmc.discrepancy((np.argwhere(mask) + 0.5) / shape, method="L2-star"), 1e-9
    )


def test_find_tile():
    assert patterns.find_tile(patterns.treg((24, 12), 9, (4, 3))) == (4, 3)
    assert patterns.find_tile(patterns.treg((25, 12), 9, (4, 3))) == (25, 3)


@pytest.mark.parametrize("interleaved", [False, True])
def test_schedule_plays_each_line_once_with_short_jumps(interleaved):
    model = tq.IPFSE(etl=6, interleaved=interleaved)
    mask = tq.Pattern("halton", 4, calibration=(8, 8), calibration_contrast=8).mask((64, 48), 24)
    table = patterns.schedule(model, mask)
    played = np.zeros(mask.shape, int)
    np.add.at(played, (table["contrast"], table["k1"], table["k2"]), 1)
    np.testing.assert_array_equal(played, mask)
    starts = np.unique(table["shot"], return_index=True)[1]
    assert table["tr_ms"][starts].sum() / 1000 == pytest.approx(tq.scan_time(model, mask))
    assert list(table["ti_ms"][starts[:4]]) == ([2400, 1100, 50, 400] if interleaved else [2400] * 4)
    within = np.diff(table["shot"]) == 0
    assert np.all(np.diff(table["echo"])[within] > 0)
    # Neighbouring lines are 2 apart, and two lines picked by chance about 29.
    assert np.median(np.hypot(np.diff(table["k1"]), np.diff(table["k2"]))[within]) <= 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: patterns.treg((24, 1), 4, (8, 4)), "Rx1"),
        (lambda: patterns.treg((24, 24), 4, 2.5), "whole"),
        (lambda: patterns.halton((4, 4), 4, 64), "no line"),
        (lambda: patterns.halton((4, 4), 4, 0.5), "at least 1"),
        (lambda: patterns.halton((10**6, 10**6), 4, 2), "limit"),
        (lambda: tq.Pattern("haltom"), "Did you mean 'halton'"),
        (lambda: tq.Pattern(calibration=(30, 4)).mask((24, 24), 2), "does not fit"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(tq.InputError, match=message):
        make()
