"""Time and peak memory at ten times the usual slices, runs, contrasts and coils."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import teusqa_jax as tq

from .measuring import Row, noisy_kspace, once, peak_gb, phantom_scan, row

_PLANE = (48, 48)


def growth() -> Iterator[Row]:
    cases = (
        ("raw data to maps, 8 slices", _slices),
        ("Monte Carlo, 20 runs", _runs),
        ("η and a reconstruction, 72 contrasts", _contrasts),
        ("η and a reconstruction, 8 coils", _coils),
    )
    for name, case in cases:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh_process:
            usual, tenfold = (fresh_process.apply(_measured, (case, factor)) for factor in (1, 10))
        yield row(f"{name} × 10: time", tenfold[0], "s", usual[0], "the usual")
        yield row(f"{name} × 10: peak memory", tenfold[1], "GB", usual[1], "the usual")


def _measured(case: Callable[[int], Callable[[], object]], factor: int) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", tq.ResultWarning)
    work = case(factor)
    once(work)
    return once(work), peak_gb()


def _slices(factor: int) -> Callable[[], object]:
    pattern = tq.Pattern("halton", 16, calibration=(12, 12), calibration_contrast=40)
    with tempfile.TemporaryDirectory() as scratch:
        tq.io.write_raw(Path(scratch, "raw.h5"), phantom_scan("head", (8 * factor, *_PLANE), pattern=pattern))
        raw = tq.io.read_raw(Path(scratch, "raw.h5"))
    return lambda: tq.reconstruct_volume(raw, tq.IPFSE()).maps


def _runs(factor: int) -> Callable[[], object]:
    scan = phantom_scan("head", _PLANE)
    return lambda: tq.monte_carlo(scan, 20 * factor).eta


def _contrasts(factor: int) -> Callable[[], object]:
    return _predict_and_reconstruct(
        phantom_scan("head", _PLANE, tq.IPFSE(np.geomspace(50, 2400, 4 * factor)))
    )


def _coils(factor: int) -> Callable[[], object]:
    return _predict_and_reconstruct(phantom_scan("head", _PLANE, channels=8 * factor))


def _predict_and_reconstruct(scan: tq.Scan) -> Callable[[], object]:
    arguments = scan.model, noisy_kspace(scan), scan.coils, scan.mask, scan.sigma
    return lambda: (tq.evaluate(scan, "full").eta, tq.reconstruct(*arguments))
