"""Scans of clinical size, from a raw file to maps with their SDs. The coils are estimated."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import teusqa_jax as tq

from .measuring import Row, cold_command, row


def whole_head(readout: int = 256) -> Iterator[Row]:
    """QALAS at 1 mm with 32 channels, at R = 4 in an ellipse, and with one signal for each block."""
    shape, pattern = (
        (readout, 224, 176),
        tq.Pattern("halton", 4, elliptical=True, calibration=(24, 24), calibration_contrast=4),
    )
    # Coils of that size are past a phantom's limit, so eight planes in a row share theirs.
    tissue, coils = tq.phantoms.head(shape), tq.phantoms.coils((readout // 8, *shape[1:]), 32)
    sigma = tq.Scan(tq.QALAS(), tq.phantoms.head((len(coils), *shape[1:])), coils, pattern).sigma
    with tempfile.TemporaryDirectory() as scratch:
        raw = Path(scratch, "raw.h5")
        tq.io.write_raw(
            raw, tq.Scan(tq.QALAS(), tissue, coils.repeat(8, 0), pattern, sigma=sigma, blocks="centre")
        )
        yield from _reconstructed(raw, tissue.maps, tissue.roi)


def multi_slice(slices: int = 24) -> Iterator[Row]:
    """A 2D spin-echo scan of 384×384, with 16 echoes and 8 channels, at R = 4."""
    shape, model = (slices, 384, 384), tq.FSE(etl=16)
    tissue = tq.phantoms.head(shape)
    lines = tq.Pattern("halton", 4, calibration=(24, 1)).mask((shape[2], 1), model.contrasts)
    mask = np.broadcast_to(lines.swapaxes(1, 2), (model.contrasts, *shape[1:]))
    scan = tq.Scan(model, tissue, tq.phantoms.coils(shape), mask)
    with tempfile.TemporaryDirectory() as scratch:
        raw = Path(scratch, "raw.npy")
        kspace = np.lib.format.open_memmap(raw, "w+", np.complex64, (slices, len(mask), 8, *shape[1:]))
        for index, (theta, coils) in enumerate(zip(scan.theta, scan.coils, strict=True)):
            kspace[index] = tq.add_noise(tq.simulate(model, theta, coils, mask), mask, scan.sigma, index)
        kspace.flush()
        del kspace
        options = "--axes", "sqcxy", "--sequence", "fse", "--etl", "16", "--sigma", str(scan.sigma)
        truth = {"T2": np.moveaxis(tissue.maps["T2"], 0, -1)}
        yield from _reconstructed(raw, truth, np.moveaxis(tissue.roi, 0, -1), *options)


def _reconstructed(raw: Path, truth: dict[str, np.ndarray], roi: np.ndarray, *options: str) -> Iterator[Row]:
    out = raw.parent / "maps"
    summary, seconds, peak = cold_command("reconstruct", raw, "--out", out, "--json", *options)
    yield row("teusqa reconstruct", seconds, "s")
    yield row("its peak memory", peak, "GB", raw.stat().st_size / 1e9, "the raw file")
    numbers, maps = json.loads(summary), tq.io.load_result(out)["maps"]
    yield row("slices converged", numbers["converged"], "", len(numbers["slices"]), "all")
    for name in sorted(truth.keys() & numbers["median_sd"].keys()):
        error, sd = (
            np.sqrt(np.mean(one[roi > 0] ** 2)) for one in (maps[name] - truth[name], maps[f"{name}_sd"])
        )
        yield row(f"RMS error of {name}", error, "ms", sd, "its SD map")
        scores = ((maps[name] - truth[name]) / maps[f"{name}_sd"])[roi > 0]
        yield row("  its median size in SDs", np.median(np.abs(scores)), "", 0.6745, "that of noise")
