"""Checks on measured data."""

from collections.abc import Iterator

import numpy as np

import teusqa_jax as tq
from tests import measured

from .measuring import Row, data_folder, row, vials_scan


def vials_monte_carlo() -> Iterator[Row]:
    result = tq.monte_carlo(vials_scan(), runs=100, single_precision=True)
    yield row("runs that did not converge", result.not_converged)
    for name, quartiles in result.ratio.items():
        yield row(
            f"Halton 8×4, 128×128: η {name} measured",
            result.eta[name],
            "/s",
            result.predicted.eta[name],
            "predicted",
        )
        yield from (row(f"{name}: {quartile} of the ratio", value) for quartile, value in quartiles.items())


def images_and_kspace() -> Iterator[Row]:
    data = data_folder()
    for name, found, reference, source in (
        ("T1", measured.nist_t1(data), measured.NIST_T1, "NIST"),
        ("T2", measured.nist_t2(data), measured.MRBIAS_T2, "MR-BIAS"),
    ):
        yield from (
            row(f"NIST sphere {s}: {name}", found[s], "ms", value, source) for s, value in reference.items()
        )
    rat = measured.rat(data)
    yield row(
        "rat, R = 2: median T1", np.median(rat.undersampled), "ms", np.median(rat.full), "fully sampled"
    )
    yield row(
        "rat: robust SD of ln T1, R = 2 less full",
        100 * rat.spread,
        "%",
        100 * rat.predicted_spread,
        "predicted",
    )
