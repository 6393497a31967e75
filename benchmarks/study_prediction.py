"""How far the approximate predictions are from the exact ones."""

import warnings
from collections.abc import Iterator

import numpy as np

import teusqa_jax as tq

from .measuring import Row, phantom_scan, row, vials_scan


def shortcut() -> Iterator[Row]:
    warnings.simplefilter("ignore", tq.ResultWarning)
    vials = vials_scan()
    for name in tq.patterns.NAMES:
        scan = vials.replace(pattern=tq.Pattern(name, (8, 4)))
        small, full = tq.evaluate(scan), tq.evaluate(scan, "full")
        for parameter, eta in small.eta.items():
            margin = f" ± {full.eta_interval[parameter][1] / full.eta[parameter] - 1:.1%}" * bool(full.draws)
            yield row(
                f"{scan.pattern}, η {parameter} on 24×24",
                eta,
                "/s",
                full.eta[parameter],
                f"128×128, {full.method}{margin}" + ", not converged" * (not full.converged),
            )


def coverage() -> Iterator[Row]:
    scan = phantom_scan("head", (24, 24))
    for name in ("halton", "treg"):
        scan = scan.replace(pattern=tq.Pattern(name, (8, 4)))
        exact = tq.evaluate(scan, "full", method="exact").eta
        results = [tq.evaluate(scan, "full", method="matrix-free", key=key) for key in range(100)]
        errors = np.array([[r.eta[p] / exact[p] - 1 for p in exact] for r in results])
        inside = [r.eta_interval[p][0] <= exact[p] <= r.eta_interval[p][1] for r in results for p in exact]
        yield row(
            f"{scan.pattern}: intervals that hold the exact η", 100 * np.mean(inside), "%", 95, "the stated"
        )
        yield row(f"{scan.pattern}: estimates within 1%", 100 * np.mean(np.abs(errors) < 0.01), "%")
        yield row(f"{scan.pattern}: mean error", 100 * errors.mean(), "%")
