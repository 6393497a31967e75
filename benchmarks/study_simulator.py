"""The simulator: what a sequence file costs beside its closed form, and what real tissue does to T1."""

import json
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import teusqa_jax as tq

from .measuring import Row, peak_gb, row, teusqa
from .study_pulseq import require

WITH_T1 = ("ipfse", "inversion-recovery", "look-locker", "mp2rage", "qalas", "mrf", "spgr")
# The longer time constant of white matter's two pools.
TRUE_T1_MS = 938


def file_against_closed_form() -> Iterator[Row]:
    """Whole commands without any cache, on the same mask. The file's includes reading it, and its table."""
    require("pypulseq")
    with tempfile.TemporaryDirectory() as scratch:
        plan, seconds, eta = Path(scratch, "plan"), {}, {}
        export = "--sequence mrf --etl 1000 --acceleration 64 --pulseq --readout 128 --fov-mm 256x256x256"
        teusqa("pattern", *export.split(), "--matrix", "128x128", "--out", plan)
        preset = "--protocol", plan / "protocol.toml", "--mask", plan / "mask.npy", "--matrix", "128x128"
        for name, options in (("file", ("--seq", plan / "scan.seq")), ("closed", preset)):
            start, cache = time.perf_counter(), str(Path(scratch, name))
            result = teusqa("evaluate", *options, "--grid", "full", "--json", JAX_COMPILATION_CACHE_DIR=cache)
            seconds[name], eta[name] = time.perf_counter() - start, json.loads(result)["eta"]
    against = "the closed form"
    yield row(
        "η at 128×128 from a file of 1000 pulses a shot", seconds["file"], "s", seconds["closed"], against
    )
    for name, value in eta["file"].items():
        yield row(f"its η of {name}", value, "1/s", eta["closed"][name], against)
    yield row("the peak memory of any of these commands", peak_gb(resource.RUSAGE_CHILDREN), "GB")


def apparent_t1() -> Iterator[Row]:
    """Fully sampled, with voxels of 1 mm."""
    tissue, effects = (
        tq.Tissue(np.ones((2, 2)), T1=TRUE_T1_MS, T2=80),
        ["pulses", "spoiling", "diffusion", "mt", "all"],
    )

    def apparent(model: tq.SignalModel, mismatch: dict) -> Iterator[tuple[str, float]]:
        scan = tq.Scan(model, tissue, np.ones((1, 2, 2)), tq.Pattern("regular", 1), snr=1000, voxel_mm=1)
        for label, errors in tq.evaluate(scan, mismatch=mismatch).mismatch.items():
            yield label, TRUE_T1_MS * (1 + errors["T1"])

    for name in WITH_T1:
        for label, value in apparent(tq.preset(name), {"physics": effects}):
            yield row(f"{name}, {label}", value, "ms")
    head = tq.phantoms.head((24, 24))
    for label, model in (
        ("plain", tq.SPGR()),
        ("corrected", tq.SPGR().with_physics("spoiling", "diffusion")),
    ):
        scan = tq.Scan(
            model, head, tq.phantoms.coils((24, 24)), tq.Pattern("regular", 1), snr=1000, voxel_mm=2
        )
        error = tq.evaluate(scan, mismatch={"physics": "spoiling+diffusion"}).budget["physics"]["T1"]
        yield row(
            f"SPGR of the head at 2 mm, {label}: RMS error of T1 from spoiling", 100 * error["rms"], "%"
        )
