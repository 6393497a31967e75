"""What the automatic spatial prior gains and what it costs, at an SNR of 10 and R = 32."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

import teusqa_jax as tq
from tests import measured

from .measuring import Row, data_folder, phantom_scan, row, vials_scan

_SNR, _RUNS, _SHAPE = 10, 20, (64, 64)
_NAMES = {"T1": 2, "T2": 3}


def vials() -> Iterator[Row]:
    measured_maps = vials_scan()
    scan = tq.Scan(measured_maps.model, measured_maps.tissue, measured_maps.coils, snr=_SNR)
    result = tq.monte_carlo(scan, _RUNS, smoothness="auto")
    yield from _rms_errors("vials", result, scan.roi)
    yield from _scatter("vials", result)


def head() -> Iterator[Row]:
    scan = phantom_scan("head", _SHAPE, snr=_SNR)
    yield from _scatter("head", tq.monte_carlo(scan, _RUNS, smoothness="auto"))
    result = tq.monte_carlo(scan, _RUNS, smoothness="auto", finer=tq.phantoms.head((192, 192)))
    labels = np.asarray(scan.tissue.roi)
    for margin in (1, 2):
        interior = scan.roi & (
            maximum_filter(labels, 2 * margin + 1) == minimum_filter(labels, 2 * margin + 1)
        )
        yield from _rms_errors(
            f"finer head, {interior.sum()} voxels over {margin} from an edge", result, interior
        )
    yield from _rms_errors("finer head, up to the edges", result, scan.roi)


def lesion() -> Iterator[Row]:
    healthy = tq.phantoms.head(_SHAPE)
    # The middle of the largest patch of white matter.
    depth = sum(minimum_filter(np.asarray(healthy.roi) == 1, size) for size in range(3, 15, 2))
    first, second = np.unravel_index(np.argmax(depth), _SHAPE)
    for rows, factor in ((3, 1.3), (1, 1.3), (3, 1.2), (3, 1.1)):
        inside, around = np.zeros((2, *_SHAPE), bool)
        inside[first - rows // 2 : first + rows // 2 + 1, second - 1 : second + 2] = True
        around = maximum_filter(inside, 5) & ~inside
        tissue = healthy.replace(
            **{name: healthy.maps[name] * np.where(inside, factor, 1) for name in _NAMES}
        )
        scan = tq.Scan(tq.IPFSE(), tissue, tq.phantoms.coils(_SHAPE), snr=_SNR)
        error = tq.monte_carlo(scan, _RUNS, smoothness="auto").smoothed_error
        for name, index in _NAMES.items():
            kept = 1 + (error[inside, index].mean() - error[around, index].mean()) / np.log(factor)
            yield row(
                f"{rows}×3 voxels, {factor - 1:.0%} above the rest: contrast kept in {name}", 100 * kept, "%"
            )


def rat() -> Iterator[Row]:
    without, smoothed, own_t1, own_sd = measured.rat_smoothed(data_folder())
    is_firm = own_sd < 0.2
    figures = {
        "median": np.median,
        "mean": np.mean,
        "RMS": lambda distance: np.sqrt(np.mean(distance**2)),
        f"RMS in the {is_firm.mean():.1%} that the full fit gives to 20%": lambda distance: np.sqrt(
            np.mean(distance[is_firm] ** 2)
        ),
    }
    for name, figure in figures.items():
        yield row(
            f"distance of T1 to the full fit: {name}",
            100 * figure(smoothed),
            "%",
            100 * figure(without),
            "without",
        )
    rest, firm = (np.median(own_t1[where]) for where in (~is_firm, is_firm))
    yield row("the full fit's median T1 in the other voxels", rest, "ms", firm, "the firm ones'")


def _rms_errors(label: str, result: tq.MonteCarlo, where: np.ndarray) -> Iterator[Row]:
    without, smoothed = (
        100 * np.sqrt(np.mean((variance * (_RUNS - 1) / _RUNS + error**2)[where], 0))
        for variance, error in (
            (result.variance, result.error),
            (result.smoothed_variance, result.smoothed_error),
        )
    )
    for name, index in _NAMES.items():
        yield row(f"{label}: RMS error of {name}", smoothed[index], "%", without[index], "without")


def _scatter(label: str, result: tq.MonteCarlo) -> Iterator[Row]:
    predicted = result.predicted.smoothed
    yield row(f"{label}: runs that did not converge", result.not_converged)
    for name in _NAMES:
        scatter = 100 * result.smoothed["scatter"][name]
        yield row(
            f"{label}: predicted scatter of {name}",
            100 * predicted["scatter"][name],
            "%",
            scatter,
            "measured",
        )
        yield row("  resolved element", predicted["element_voxels"][name], "voxels")
