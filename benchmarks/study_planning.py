"""A plan's time and memory; and the checks of its subject, its noise and its slices."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import teusqa_jax as tq
from tests import measured
from tests.planning.test_slices import spins_of_a_slice
from tests.pulseq.files import MODELS

from .measuring import Row, cold_command, data_folder, once, row

# As in the README.
REFERENCE = """
sequence = "mprage"
voxel_mm = 1
matrix = [256, 240, 176]
bandwidth_hz = 240
acceleration = 2
snr = 40
region = "white matter"
"""
QUESTION = (
    "plan --phantom brain --voxel-mm 1 --minutes 6 --target-error T1=0.05,T2=0.05 --known B1=true "
    "--effect T1=0.03 --between-subjects 0.08 --between-visits 0.01"
)


def brain_scan(model: tq.SignalModel, acceleration: float, voxel_mm: int) -> tq.Scan:
    """The plane through the deep grey matter, with 32 loops."""
    shape = 224 // voxel_mm, 176 // voxel_mm
    tissue, (coils, correlation) = tq.phantoms.brain(shape), tq.phantoms.helmet(shape)
    reference = tq.Reference(
        tq.preset("mprage"), 1, (256, 240, 176), 240, 40, acceleration=2, region="white matter"
    )
    options = {"reference": reference, "voxel_mm": voxel_mm, "noise_correlation": correlation}
    pattern = tq.Pattern("halton", acceleration)
    return tq.Scan(model, tissue, coils, pattern, known={"B1": tissue.maps["B1"]}, **options)


def opening_question() -> Iterator[Row]:
    """The whole command, against `evaluate` alone: without start-up, the phantom or the coils."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "mprage.toml").write_text(REFERENCE)
        options = "--reference", Path(scratch, "mprage.toml"), "--out", Path(scratch, "plan"), "--json"
        printed, seconds, peak = cold_command(*QUESTION.split(), *options)
    times = []
    for one in json.loads(printed)["results"]:
        scan = brain_scan(tq.preset(one["candidate"]), one["acceleration"], 1)
        with warnings.catch_warnings(action="ignore", category=tq.ResultWarning):
            times.append(once(lambda scan=scan: tq.evaluate(scan, "full")))
        yield row(f"evaluate of a plane, {one['candidate']} at R = {one['acceleration']:.3g}", times[-1], "s")
    yield row("teusqa plan", seconds, "s", sum(times), "those together")
    yield row("its peak memory", peak, "GB")


def brain() -> Iterator[Row]:
    """At 2 mm, with the noise that the reference gives and the acceleration that takes 3 minutes."""
    for name, acceleration in (("qalas", 2), ("mrf", 440)):
        scan = brain_scan(tq.preset(name), acceleration, 2)
        result = tq.monte_carlo(scan, 40)
        for label, region in scan.tissue.region_names.items():
            inside = scan.tissue.roi == label
            for parameter, predicted in result.predicted.cv_maps.items():
                variance = result.variance[inside, scan.model.names.index(parameter)].mean()
                eta = 1 / (np.array([variance, np.mean(predicted[inside] ** 2)]) * scan.scan_time_s)
                figure = f"{name}, {result.not_converged} not converged, {region}: η {parameter}"
                yield row(figure, eta[0], "/s", eta[1], "predicted")


def pilot() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        for kind, observed, predicted in measured.rat_halves(data_folder(), Path(scratch)):
            figure = f"rat, the other half of the {kind}: SD of ln T1"
            yield row(figure, 100 * observed, "%", 100 * predicted, "what the pilot predicts")


def cross_talk() -> Iterator[Row]:
    """Spins of one slice among the pulses of five, against the model of a lone slice."""
    for name in ("ipfse", "fse", "spgr", "look-locker"):
        for gap_mm in (0, 1, 10):
            with tempfile.TemporaryDirectory() as scratch:
                found, expected = spins_of_a_slice(Path(scratch), MODELS[name], gap_mm)
            m0 = np.vdot(expected, found) / np.vdot(expected, expected)
            misfit = np.abs(found / m0 - expected).max() / np.abs(expected).max()
            yield row(f"{name}, 5 mm slices {gap_mm} mm apart: signal over the model's", abs(m0))
            yield row("  largest difference of the curve's shape", 100 * misfit, "%")
