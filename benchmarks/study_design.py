"""What design gains, in η at full size and on subjects that it did not see."""

import os
import time
from collections.abc import Iterator

import teusqa_jax as tq

from .measuring import Row, mean_eta, row, vials_scan

_MATRIX = (64, 64)


def _head(variant: int, coils: object, **options: object) -> tq.Scan:
    return tq.Scan(tq.IPFSE(), tq.phantoms.head(_MATRIX, variant), coils, **options)


def _eta(scan: tq.Scan, **changes: object) -> float:
    return mean_eta(tq.evaluate(scan.replace(**changes), "full", tolerance=0.003))


def _coil_arrays() -> dict[str, object]:
    arrays = {"simulated loops": tq.phantoms.coils(_MATRIX)}
    if "TEUSQA_DATA" in os.environ:
        arrays["BART's coils"] = tq.downsample(vials_scan().coils, _MATRIX)
    return arrays


def patterns() -> Iterator[Row]:
    full = tq.Pattern("regular", 1)
    for label, coils in _coil_arrays().items():
        start = time.perf_counter()
        mask = tq.design_pattern(_head(0, coils)).mask
        yield row(f"{label}: time to design on a head", time.perf_counter() - start, "s")
        board = tq.Scan(tq.IPFSE(), tq.phantoms.checkerboard(_MATRIX), coils)
        for name, unseen in (("another head", _head(1, coils)), ("the checkerboard", board)):
            eta = _eta(unseen, pattern=mask)
            yield row(f"{label}: η on {name}", eta, "/s", _eta(unseen), "Halton")
            yield row(f"{label}: η on {name}", eta, "/s", _eta(unseen, pattern=full), "fully sampled")


def joint() -> Iterator[Row]:
    label, coils = list(_coil_arrays().items())[-1]
    seen, unseen, start = _head(0, coils), _head(1, coils), time.perf_counter()
    both = tq.design_sequence(seen, with_pattern=True)
    yield row(f"{label}: time to design timing and pattern", time.perf_counter() - start, "s")
    scans = {
        "pattern": unseen.replace(pattern=tq.design_pattern(seen).mask),
        "timing and pattern": unseen.replace(model=both.model, pattern=both.mask),
    }
    halton = tq.monte_carlo(unseen, runs=50, single_precision=True)
    for name, scan in scans.items():
        result = tq.monte_carlo(scan, runs=50, single_precision=True)
        for kind, new, old in (
            ("predicted", result.predicted, halton.predicted),
            ("Monte Carlo", result, halton),
        ):
            yield row(
                f"{name}, on another head: η, {kind}",
                mean_eta(new),
                "/s",
                mean_eta(old),
                "the paper's with Halton",
            )
            yield from (
                row(f"  η {p}", eta, "/s", old.eta[p], "the paper's with Halton")
                for p, eta in new.eta.items()
            )


def blocks() -> Iterator[Row]:
    """QALAS at its own scan time. The runs are simulated with real pulses, spoiling and a bound pool."""
    preset, pattern = tq.QALAS(), tq.Pattern("halton", 4)
    seen, unseen = (
        tq.Scan(preset, tq.phantoms.head(_MATRIX, variant), tq.phantoms.coils(_MATRIX), pattern, sigma=5e-5)
        for variant in (0, 1)
    )
    timings = {name: pair for name, pair in preset.default_bounds().items() if name != "flip_deg"}
    seconds = float(tq.scan_time(preset, seen.mask))

    def etas(scan: tq.Scan) -> dict[str, dict[str, float]]:
        real = tq.monte_carlo(
            unseen.replace(model=scan.model.with_physics("all"), pattern=scan.mask), runs=30
        )
        closed_form = tq.evaluate(unseen.replace(model=scan.model, pattern=scan.mask), "full")
        return {"predicted": closed_form.eta, "simulator": real.predicted.eta, "Monte Carlo": real.eta}

    old, trains = etas(seen), timings | {"flip_train_deg": (1, 15)}
    for label, with_pattern in (("trains", False), ("trains and mask", True)):
        design = tq.design_sequence(seen, trains, with_pattern=with_pattern, max_scan_time_s=seconds)
        yield row(f"{label}: the gain that is reported", design.gain)
        yield row(f"{label}: scan time", design.after.scan_time_s, "s", seconds, "the preset's")
        for kind, new in etas(design.scan).items():
            for name, eta in new.items():
                yield row(
                    f"{label}, on another head: η {name}, {kind}", eta, "/s", old[kind][name], "the preset's"
                )
