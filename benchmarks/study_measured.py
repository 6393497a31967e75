"""Checks on measured data."""

from collections.abc import Iterator

import numpy as np

from tests import measured

from .measuring import Row, data_folder, row


def images_and_kspace() -> Iterator[Row]:
    data = data_folder()
    for name, found, reference, source in (
        ("T1", measured.nist_t1(data), measured.NIST_T1, "NIST"),
        ("T2", measured.nist_t2(data), measured.MRBIAS_T2, "MR-BIAS"),
        ("T1, with the efficiency", measured.nist_t1_with_real_pulses(data), measured.NIST_T1, "NIST"),
        (
            "T2, with B1 and a slice profile",
            measured.nist_t2_with_real_pulses(data),
            measured.NIST_T2,
            "NIST",
        ),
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
