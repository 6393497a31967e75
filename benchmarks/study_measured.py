"""Checks on measured data."""

from collections.abc import Iterator

import numpy as np

import teusqa_jax as tq
from tests import measured

from .measuring import Row, data_folder, row, vials_scan


def vials_monte_carlo() -> Iterator[Row]:
    return _monte_carlo(vials_scan())


def cropped_vials_monte_carlo() -> Iterator[Row]:
    """With the coils zero outside the vials, as --crop-coils makes them."""
    scan = vials_scan()
    inside = scan.tissue.extent
    return _monte_carlo(tq.Scan(scan.model, scan.tissue, scan.coils * inside))


def _monte_carlo(scan: tq.Scan) -> Iterator[Row]:
    result = tq.monte_carlo(scan, runs=100, single_precision=True)
    yield row("runs that did not converge", result.not_converged)
    for name, quartiles in result.ratio.items():
        label = f"Halton 8×4, 128×128: η {name} measured"
        yield row(label, result.eta[name], "/s", result.predicted.eta[name], "predicted")
        yield from (row(f"{name}: {quartile} of the ratio", value) for quartile, value in quartiles.items())


def optimum_near_the_truth() -> Iterator[Row]:
    """Whether the vials' shortfall is the optimiser's or the optimum's. No user can start here."""
    scan = vials_scan()
    variance = tq.evaluate(scan, "full", draws=16).variance
    clean = tq.simulate(scan.model, scan.theta, scan.coils, scan.mask)
    scans = [tq.add_noise(clean, scan.mask, scan.sigma, key) for key in range(2)]
    for label, limit in (("one step", 1), ("converged to 0.02 SD", 60)):
        settings = {"start": scan.theta, "tolerance": 0.02, "max_iterations": limit}
        first, second = (
            tq.reconstruct(
                scan.model, kspace, scan.coils, scan.mask, scan.sigma, scan.prior, **settings
            ).theta
            for kspace in scans
        )
        ratios = 1 / np.mean(np.asarray((first - second) ** 2 / (2 * variance))[scan.roi], 0)
        yield from (row(f"from the truth, {label}: ratio of η T{i}", ratios[i + 1]) for i in (1, 2))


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
