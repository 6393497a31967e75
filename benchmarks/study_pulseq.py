"""Sequence files: how long one takes to write, and what an independent simulator makes of them."""

import importlib.util
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .measuring import IN_VIVO, Row, Skipped, row, teusqa


def in_vivo_export() -> Iterator[Row]:
    require("pypulseq")
    scan = IN_VIVO.replace("128x96x76 --correlation 0.3", "96x76 --readout 128 --fov-mm 256x192x152")
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        played = json.loads(teusqa("pattern", *scan.split(), "--pulseq", "--out", scratch, "--json"))[
            "pulseq"
        ]
        yield row("the in-vivo scan as a Pulseq file, the whole command", time.perf_counter() - start, "s")
        yield row("its size", Path(scratch, "scan.seq").stat().st_size / 1e6, "MB")
    yield row("its duration", played["duration_s"], "s", played["scan_time_s"], "the mask's")
    yield row("its B1 RMS", played["b1_rms_ut"], "µT")
    yield row("its nerve stimulation on PyPulseq's example hardware", 100 * played["nerve_stimulation"], "%")


def closed_loop() -> Iterator[Row]:
    require("pypulseq", "MRzeroCore")
    from tests.pulseq import mrzero

    for name in mrzero.SCANS:
        with tempfile.TemporaryDirectory() as scratch:
            for parameter, error in mrzero.worst_errors(name, Path(scratch)).items():
                yield row(f"{name}, played by MRzeroCore: worst error of {parameter}", 100 * error, "%")
    with tempfile.TemporaryDirectory() as scratch:
        for against, error in mrzero.spiral_errors(Path(scratch)).items():
            yield row(
                f"spiral SPGR, played by MRzeroCore: worst error of T1 against {against}", 100 * error, "%"
            )
    with tempfile.TemporaryDirectory() as scratch:
        for blocks, errors in mrzero.designed_errors(Path(scratch)).items():
            for parameter, error in errors.items():
                yield row(f"designed QALAS, --blocks {blocks}: worst error of {parameter}", 100 * error, "%")


def require(*modules: str) -> None:
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise Skipped(f"needs pip install {' '.join(missing)}")
