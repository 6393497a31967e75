"""The reconstructions that labs use: against the bound, with masks of their own, and on measured data."""

from collections.abc import Iterator

import numpy as np

import teusqa_jax as tq
from tests import measured

from .measuring import Row, data_folder, row

_MATRIX = (64, 64)


def _head(variant: int, snr: float = 50) -> tq.Scan:
    return tq.Scan(tq.IPFSE(), tq.phantoms.head(_MATRIX, variant), tq.phantoms.coils(_MATRIX), snr=snr)


def side_by_side() -> Iterator[Row]:
    scan = _head(0)
    for one in tq.compare_estimators(scan).rows:
        for kind in ("scatter", "total", "lesion", "share"):
            yield from (
                row(f"{one['estimator']}: {kind}, {name}", value) for name, value in one[kind].items()
            )
    drawn = tq.compare_estimators(scan, ["llr"], tolerance=0.02)
    runs = tq.monte_carlo(scan, 30, key=1, finer=2, estimator=drawn.pipelines[0])
    for (name, scatter), variance in zip(
        drawn.rows[0]["scatter"].items(), runs.variance[scan.roi].mean(0)[2:], strict=True
    ):
        yield row(
            f"llr: linearised scatter of {name}", 100 * scatter, "%", 100 * variance**0.5, "Monte Carlo"
        )


def design_for_llr() -> Iterator[Row]:
    for snr in (50, 10):
        yield from _design_for_llr(snr)


def _design_for_llr(snr: float) -> Iterator[Row]:
    """Scored on another head. Each mask gets the best of three weights there."""
    seen, unseen = _head(0, snr), _head(1, snr)
    design = tq.design_pattern(seen, estimator="llr")
    yield row(f"SNR {snr}: the gain that is reported for {design.unseen['design']['pattern']}", design.gain)
    masks = {"for llr": design.mask, "Halton": seen.mask, "for the bound": tq.design_pattern(seen).mask}
    scans = {label: unseen.replace(pattern=mask) for label, mask in masks.items()}
    weights = [
        tq.Pipeline("llr", design.pipeline.rank, design.pipeline.weight * factor) for factor in (1 / 3, 1, 3)
    ]
    for grid, finer in (
        ("voxels split in two", 2),
        ("no finer grid", None),
        ("the head on 192×192", tq.phantoms.head((192, 192), 1)),
    ):
        rows, best = tq.compare_estimators(scans, weights, finer=finer, key=1).rows, {}
        for one in sorted(rows, key=lambda one: -np.prod(list(one["total"].values()))):
            best[one["scan"]] = one["total"]
        for rival in ("Halton", "for the bound"):
            for name, total in best["for llr"].items():
                yield row(f"{grid}: total error of {name}", 100 * total, "%", 100 * best[rival][name], rival)


def rat() -> Iterator[Row]:
    data = data_folder()
    for acceleration in (2, 3):
        for name, *both in measured.rat_by_estimator(data, acceleration):
            observed, predicted = (
                100 * np.array([np.median(np.abs(one)), np.sqrt(np.mean(one**2))]) for one in both
            )
            for kind, value, baseline in zip(("median", "RMS"), observed, predicted, strict=True):
                yield row(
                    f"R = {acceleration}, {name}: {kind} difference in T1", value, "%", baseline, "predicted"
                )
