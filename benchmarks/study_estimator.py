"""Whether scans deliver the predicted precision: with air, with zero-filled k-space, and with ringing."""

import warnings
from collections.abc import Iterator

import numpy as np

import teusqa_jax as tq

from .measuring import Row, phantom_scan, row, vials_scan, warm

_RUNS = 100


def vials() -> Iterator[Row]:
    return _against_prediction("vials, 128×128", vials_scan())


def phantoms() -> Iterator[Row]:
    for name in ("tubes", "checkerboard"):
        for estimator in ("map", "tissue"):
            yield from _against_prediction(
                f"{name}, 48×48, {estimator}", phantom_scan(name, (48, 48)), estimator
            )


def _against_prediction(label: str, scan: tq.Scan, estimator: str = "tissue") -> Iterator[Row]:
    result = tq.monte_carlo(scan, _RUNS, single_precision=True, estimator=estimator)
    squared_error = (result.variance * (_RUNS - 1) / _RUNS + result.error**2) / result.predicted.variance
    yield row(f"{label}: runs that did not converge", result.not_converged)
    for name, quartiles in result.ratio.items():
        yield row(f"  {name}: median ratio of η", quartiles["median"])
        yield row(
            f"  {name}: squared error over predicted variance",
            squared_error[scan.roi][:, scan.model.names.index(name)].mean(),
        )


def ellipse() -> Iterator[Row]:
    square, round_ = (
        phantom_scan("head", (64, 64), pattern=tq.Pattern("halton", (4, 4), elliptical=e))
        for e in (False, True)
    )
    results = [tq.monte_carlo(scan, 30, single_precision=True) for scan in (square, round_)]
    for name, cv in results[1].cv.items():
        yield row(f"scatter of {name}", 100 * cv, "%", 100 * results[0].cv[name], "the square's")
        yield row(f"scatter of {name}", 100 * cv, "%", 100 * results[1].predicted.cv[name], "predicted")
    # The small grid keeps the prediction out of the runs' time, and its η is not used.
    warnings.filterwarnings("ignore", ".*grid cannot represent")
    for task, work in (
        ("evaluate", lambda scan: tq.evaluate(scan, "full").eta),
        (
            "four Monte Carlo runs",
            lambda scan: tq.monte_carlo(scan, 4, grid=(8, 8), single_precision=True).eta,
        ),
    ):
        seconds = warm(lambda work=work: work(round_), lambda work=work: work(square), repeats=3)
        yield row(f"time of {task}", seconds[0], "s", seconds[1], "the square's")


def finer() -> Iterator[Row]:
    scan = phantom_scan("head", (64, 64), pattern=tq.Pattern("halton", (4, 4)))
    result = tq.monte_carlo(scan, 10, single_precision=True, finer=tq.phantoms.head((192, 192)))
    for name, cv in result.cv.items():
        errors = result.error[scan.roi][:, scan.model.names.index(name)]
        yield row(f"{name}: RMS systematic error", 100 * result.rms_bias[name], "%", 100 * cv, "the noise")
        yield row(f"{name}: its median size", 100 * np.median(np.abs(errors)), "%", 100 * cv, "the noise")
