"""The split of errors and its intervals, the search for settings, and the low-rank penalty."""

import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import complex_normal
from teusqa_jax.inference.low_rank import low_rank_blocks
from teusqa_jax.workflows.estimators.tuning import least
from teusqa_jax.workflows.validation.error_split import split_of_draws, split_of_runs
from teusqa_jax.workflows.validation.sharpness import lesions_in


@pytest.mark.parametrize("is_drawn", [False, True])
def test_the_intervals_hold_the_true_errors(is_drawn):
    rng, trials, runs = np.random.default_rng(0), 400, 8
    bias, sd = rng.normal(0, 2, (200, 1)), rng.uniform(0.5, 1.5, (200, 1))
    truth = np.sqrt([np.mean(sd**2), np.mean(bias**2), np.mean(sd**2 + bias**2)])
    splits = []
    for noise in sd * rng.standard_normal((trials, runs, 200, 1)):
        splits.append(split_of_draws(bias + noise[:2], noise) if is_drawn else split_of_runs(bias + noise))
    value, low, high = np.array(splits)[..., 0].transpose(2, 0, 1)
    held = np.mean((low <= truth) & (truth <= high), 0)
    np.testing.assert_allclose(held, 0.95, atol=bounds.of_share(0.95, trials))
    assert np.all(np.abs(np.mean(value**2, 0) - truth**2) < bounds.of_mean(trials) * np.std(value**2, 0))


def test_the_search_finds_the_bottom_of_a_bowl():
    def errors(points):
        return [(rank - 6) ** 2 + (steps + 2.3) ** 2 for rank, steps in points]

    assert least(errors, (3, 0), range(1, 9)) == (6, pytest.approx(-2.3))
    assert least(errors, (3, 0), range(1, 5), has_weights=False) == (4, 0)


def test_the_low_rank_gradient_is_that_of_the_singular_values():
    # A plane of 8×8 wraps around, and so is its only patch.
    patch = 1e4 * complex_normal(np.random.default_rng(0), 3, 64) * [[10], [3], [1]]
    blocks = np.asarray(low_rank_blocks(patch.reshape(3, 8, 8), 10.0, 3))
    left, _, right = np.linalg.svd(patch, full_matrices=False)
    threshold = 10 * np.sqrt(2) * (8 + np.sqrt(3))
    error = blocks[..., 0, 0] @ patch / threshold - left @ right
    # The quadrature's ripple is 4·exp(−π²/ln 6), and its largest node is 10 times the largest value.
    assert np.linalg.norm(error, 2) < 0.017 + 0.03


def test_lesions_lie_apart_in_uniform_tissue():
    tissue = tq.phantoms.head((64, 64))
    theta = np.log(tissue.maps["T1"])[..., None]
    labels = lesions_in(theta, tissue.roi > 0, np.array([0.1]))
    assert np.bincount(labels.ravel())[1:].tolist() == [9] * 8
    assert np.all(tissue.roi[labels > 0])
    assert np.ptp(theta[labels == 1]) == 0


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"name": "grappa"}, "subspace"),
        ({"name": "sense", "rank": 3}, "no rank"),
        ({"name": "llr", "rank": 0}, "rank"),
        ({"name": "llr", "weight": 0}, "weight"),
        ({"name": "llr", "weight": [1, 2]}, "one number"),
        ({"name": "llr", "rank": 4, "basis": np.eye(6)[:, :3]}, "contrasts × rank"),
    ],
)
def test_wrong_settings_are_refused(settings, text):
    with pytest.raises(tq.InputError, match=text):
        tq.Pipeline(**settings)
