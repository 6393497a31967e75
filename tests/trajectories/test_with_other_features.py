"""Trajectories with the error budget, finer grids, smoothing, and the searches over scans."""

import numpy as np
import pytest

import teusqa_jax as tq
from tests import references

from . import plain

pytestmark = pytest.mark.release
SHAPE = (12, 12)


@pytest.mark.long
def test_a_mismatch_and_a_finer_grid_err_as_they_do_for_the_same_lines_of_a_mask():
    scan = references.small_scan((8, 8), np.ones((4, 8, 8), bool), plain.FSE, snr=1e4)
    lines = scan.replace(
        pattern=tq.Trajectory(np.broadcast_to(np.indices((8, 8)).T - 4, (4, 8, 8, 2)), (8, 8))
    )
    theirs, ours = (tq.evaluate(one, "full", mismatch={"B1": 0.8}).mismatch["B1"] for one in (scan, lines))
    assert ours == pytest.approx(theirs, rel=1e-2)
    theirs, ours = (tq.monte_carlo(one, 2, finer=2).error[scan.roi, 2] for one in (scan, lines))
    # The noise is far below a tenth of the ringing.
    np.testing.assert_allclose(ours, theirs, atol=0.1 * theirs.std())


def test_the_shortest_radial_scan_has_no_spoke_to_spare():
    scan = plain.radial_scan(SHAPE)
    found = tq.shortest_scan(scan, {"T2": 0.04})
    fewer = scan.replace(pattern=tq.Pattern("radial", readouts=int(found.scan.mask.readouts[0]) - 1))
    assert found.cv["T2"] <= 0.04 < tq.evaluate(fewer, "full").cv["T2"]


def test_sequences_are_ranked_with_spokes_as_with_a_mask():
    models = {"short": tq.FSE(etl=4, esp_ms=8, tr_ms=2000), "long": plain.FSE}
    tissue, coils = tq.phantoms.head(SHAPE), tq.phantoms.coils(SHAPE, 4)
    radial, cartesian = (
        tq.compare_sequences(models, tissue, coils, pattern, snr=500).to_dict()["results"]
        for pattern in (tq.Pattern("radial", readouts=24), tq.Pattern("halton", 1))
    )
    gains = [rows[0]["eta"]["T2"] / rows[1]["eta"]["T2"] for rows in (radial, cartesian)]
    assert gains[0] == pytest.approx(gains[1], rel=0.05)


def test_timing_and_angles_are_designed_together():
    start = plain.radial_scan(SHAPE, tq.FSE(etl=4, esp_ms=8, tr_ms=2000), snr=500)
    design = tq.design_sequence(start, with_pattern=True, effort=0.1)
    assert design.gain > 2 and isinstance(design.mask, tq.Trajectory)


def test_smoothing_a_radial_stack_lowers_the_scatter_as_predicted():
    tissue = tq.Tissue(np.ones((2, 16, 16)), T2=np.full((2, 16, 16), 80.0))
    scan = tq.Scan(
        plain.FSE, tissue, tq.phantoms.coils((2, 16, 16), 4), tq.Pattern("radial", readouts=12), snr=200
    )
    result = tq.monte_carlo(scan, 12, smoothness="auto")
    assert result.smoothed["scatter"] == pytest.approx(result.predicted.smoothed["scatter"], rel=0.15)
    assert result.smoothed["scatter"]["T2"] < 0.6 * result.cv["T2"]


def test_raw_spokes_with_virtual_coils_and_regions_resume_and_retest(teusqa):
    scan = f"{plain.FSE_OPTIONS} --matrix 24x24 --channels 6 --pattern radial --spokes 24 --snr 100"
    for seed in (1, 2):
        teusqa.json("simulate", scan, f"--noise-seed {seed} --out scan{seed}")
        command = f"reconstruct scan{seed}/raw.h5 --virtual-coils 4 --roi scan1/roi.nii.gz --out maps{seed}"
        first = teusqa.json(command)
    assert teusqa.json(command, "--overwrite")["regions"] == first["regions"]
    predicted, repeated = (
        teusqa.json("evaluate", scan),
        teusqa.json("retest maps1 maps2 --roi scan1/roi.nii.gz"),
    )
    assert repeated["scan_time_s"] == predicted["scan_time_s"]
    # One pair of scans with 264 voxels gives η to 9%.
    assert repeated["eta"] == pytest.approx(predicted["eta"], rel=0.35)
