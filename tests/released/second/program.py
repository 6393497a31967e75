"""A user's program, written against the second release, commit fbc00a4.

`python -m tests.released.second.program FOLDER`, run with that release installed, wrote the files beside this
one. Its figures are left out.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import teusqa_jax as tq

from ..first.program import SEQUENCE, head, kspace_of, surface

_SUBJECT = f"{SEQUENCE} --channels 4 --matrix 16x16"
_SPOKES = "--pattern radial --spokes 6 --snr 200"
# By the folder that each writes.
MONTE_CARLO = {
    "runs": f"montecarlo {_SUBJECT} --acceleration 2x2 --elliptical --smoothness auto",
    "radial_runs": f"montecarlo {_SUBJECT} {_SPOKES}",
}
RECONSTRUCT = {
    "maps": f"reconstruct kspace.npz {SEQUENCE} --coils coils.npz --axes sqcyz --known B1=1 --roi roi.npy",
    "radial_maps": f"reconstruct spokes.npz {SEQUENCE} --trajectory trajectory.npy --sigma 0.001",
}
EXPORT = {
    "export": "pattern --sequence fse --etl 4 --matrix 8x4 --acceleration 2 --pulseq --fov-mm 200x200x100 "
    "--readout 16",
}


def results():
    scan, ellipse = head(), head(pattern=tq.Pattern("halton", 3, elliptical=True))
    radial = head(pattern=tq.Pattern("radial", readouts=6), snr=200)
    # Empty voxels have many shallow optima, among which rounding decides. This phantom has none.
    board = tq.Scan(scan.model, tq.phantoms.checkerboard((16, 16)), scan.coils, radial.pattern, snr=200)
    drawn = {"method": "matrix-free", "tolerance": 0.05, "key": 3}
    return {
        "scan": scan,
        "trajectory": radial.mask,
        "ellipse": tq.evaluate(ellipse),
        "drawn_ellipse": tq.evaluate(ellipse, **drawn),
        "radial": tq.evaluate(board),
        "drawn_radial": tq.evaluate(board, **drawn),
        "budget": tq.evaluate(scan, mismatch={"B1": 0.9}),
        "smoothed": tq.evaluate(scan, smoothness="auto"),
        "radial_fit": tq.reconstruct(board.model, kspace_of(board), board.coils, board.mask, board.sigma),
        "smoothed_fit": tq.reconstruct(
            scan.model,
            kspace_of(scan),
            scan.coils,
            scan.mask,
            scan.sigma,
            estimator="tissue",
            smoothness="auto",
        ),
    }


def numbers(found):
    roi = found["scan"].roi
    variances = ("ellipse", "drawn_ellipse", "radial", "drawn_radial")
    return {
        **{name: found[name].variance[roi] for name in variances},
        **{f"{name}_eta": list(found[name].eta.values()) for name in variances},
        **{name: np.asarray(found[name].theta)[roi] for name in ("radial_fit", "smoothed_fit")},
        "bias": np.asarray(found["ellipse"].statistics.bias)[roi],
        "regions": [list(region["sd"].values()) for region in found["ellipse"].regions.values()],
        "mismatch": list(found["budget"].mismatch["B1"].values()),
        "smoothed_scatter": list(found["smoothed"].smoothed["scatter"].values()),
    }


def write_scan_files():
    """What `RECONSTRUCT` reads beside the first release's k-space and coils, in the working folder."""
    radial = head(pattern=tq.Pattern("radial", readouts=6), sigma=0.001)
    np.savez_compressed("spokes.npz", np.asarray(kspace_of(radial), np.complex64))
    tq.io.write_trajectory("trajectory.npy", radial.mask)
    np.save("roi.npy", head((2, 16, 16)).tissue.roi.astype(np.uint8))


if __name__ == "__main__":
    import contextlib

    from teusqa_jax.cli import main

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", tq.ResultWarning)
    with contextlib.chdir(sys.argv[1]):
        found = results()
        Path("surface.json").write_text(json.dumps(surface(found), separators=(",", ":")) + "\n")
        np.savez_compressed("numbers.npz", **numbers(found))
        write_scan_files()
        four_runs = {folder: f"{command} --runs 4" for folder, command in MONTE_CARLO.items()}
        for folder, command in (four_runs | RECONSTRUCT | EXPORT).items():
            with contextlib.suppress(SystemExit):
                main([*command.split(), "--out", folder])
