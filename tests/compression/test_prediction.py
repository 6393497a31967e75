"""Compressed predictions against the exact method, which compresses nothing."""

import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds
from tests.references import SMALL_IPFSE, small_scan

pytestmark = pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
OTHERS = (
    tq.FSE(),
    tq.GRASE(etl=8),
    tq.SPGR(),
    tq.LookLocker(),
    tq.MP2RAGE(),
    tq.QALAS(),
    tq.MRF(etl=60, states=8),
)


@pytest.mark.parametrize(
    "model, pattern",
    [
        (SMALL_IPFSE, tq.Pattern("halton", 3, elliptical=True)),
        *(
            pytest.param(*case, marks=[pytest.mark.release, pytest.mark.unoptimised])
            for case in [
                (SMALL_IPFSE, tq.Pattern("radial", 2)),
                *((one, tq.Pattern("halton", 2)) for one in OTHERS),
            ]
        ),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, tq.SignalModel) else value.name,
)
def test_eta_and_region_means_are_the_exact_ones(model, pattern):
    scan = small_scan((12, 12), pattern, model, snr=300)
    exact, drawn = (tq.evaluate(scan, "full", method=method, draws=64) for method in ("exact", "matrix-free"))
    assert exact.compression is None and drawn.to_dict()["compression"]["error"] < 1e-3
    for name, eta in exact.eta.items():
        assert (
            abs(drawn.eta[name] - eta) < bounds.STANDARD_ERRORS * drawn.eta_standard_error[name] + 1e-3 * eta
        )
    # These take no draws. Their solves stop at 3e-3.
    whole = tq.evaluate(scan, "full", compress=False)
    for label, region in whole.regions.items():
        assert drawn.regions[label]["sd"] == pytest.approx(region["sd"], rel=3e-3)
    np.testing.assert_allclose(list(drawn.bias.values()), list(exact.bias.values()), rtol=0.01)


@pytest.mark.release
@pytest.mark.unoptimised
def test_the_budget_is_that_of_the_problem_as_it_stands():
    scan = small_scan(model=tq.FSE(etl=32))
    small, whole = (tq.evaluate(scan, "full", mismatch={"B1": 0.8}, compress=c) for c in (True, False))
    # Both stop within 0.05 SD of their optimum.
    assert abs(small.mismatch["B1"]["T2"] - whole.mismatch["B1"]["T2"]) < 0.1 * whole.cv["T2"]
    assert small.mismatch != whole.mismatch
    assert small.to_dict()["budget_compression"]["error"] < 0.025
    assert whole.to_dict()["budget_compression"] is None


@pytest.mark.parametrize(
    "command, reported",
    [
        ("evaluate --grid full", lambda found: found["compression"]),
        ("compare --pattern halton --grid full", lambda found: found["results"][0]["compression"]),
    ],
    ids=["evaluate", "compare"],
)
def test_no_compress_is_used(teusqa, command, reported):
    scan = "--sequence fse --matrix 40x36 --channels 2 --acceleration 2 --tolerance 0.1"
    assert reported(teusqa.json(command, scan))["table"] == 48
    assert reported(teusqa.json(command, scan, "--no-compress")) is None
