"""η measured from the difference of two scans."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike

from ...checks import require_choice, require_positive, shape_text
from ...errors import InputError
from ...report import Record, Report, Table, duration, issue_warnings, percent
from .tally import eta_interval

Maps = Mapping[str, ArrayLike]


@dataclasses.dataclass(frozen=True, repr=False)
class Retest(Report):
    """Precision as two scans of one object show it. `retest` returns it.

    Dictionaries are keyed by parameter name.

    Attributes:
        eta: Measured, in 1/s.
        eta_interval: Its 95% χ² interval, taking voxels as independent.
        cv: The SD of the relative differences, over √2.
        predicted_eta: From the predicted CV maps, pooled as an RMS like the differences are.
        regions: For each parameter and ROI label: the voxels, both medians, the nominal value and the bias.
        scan_time_s: That of one scan.
        warnings: What was left out. `status` has their kinds.
    """

    eta: dict[str, float]
    eta_interval: dict[str, tuple[float, float]]
    cv: dict[str, float]
    predicted_eta: dict[str, float]
    regions: tuple[Record, ...]
    scan_time_s: float
    warnings: tuple[str, ...]

    def _numbers(self) -> Record:
        return dataclasses.asdict(self)

    def _heading(self) -> list[str]:
        return [f"Test–retest; scan time {duration(self.scan_time_s)}"]

    def _tables(self) -> list[Table]:
        overall = [
            [
                name,
                eta,
                "{:.3g}–{:.3g}".format(*self.eta_interval[name]),
                self.predicted_eta.get(name),
                percent(self.cv[name]),
            ]
            for name, eta in self.eta.items()
        ]
        columns = ["parameter", "label", "voxels", "test", "retest", "nominal"]
        regions = [
            [*(region[column] for column in columns), percent(region["bias"])] for region in self.regions
        ]
        return [
            [["", "η measured", "95% interval", "η predicted", "CV"], *overall],
            [[*columns, "bias"], *regions],
        ]


def retest(
    first: Maps,
    second: Maps,
    roi: ArrayLike,
    scan_time_s: float,
    *,
    nominal: Mapping[str, Mapping[int, float]] | None = None,
    predicted_cv: Maps | None = None,
) -> Retest:
    """Measure η from two scans of one object (test–retest), as the paper does on a scanner.

    The CV is the SD of the relative differences over the ROI, divided by √2, and η = 1 / (CV² × scan time).

    Args:
        first: Maps of positive parameters by name, such as {"T1": …, "T2": …}, in their units.
        second: The same from the repeated scan.
        roi: Booleans, or whole-number labels with 0 outside.
        scan_time_s: That of one scan.
        nominal: Reference values by parameter and label. Differences are divided by them, as in the
            paper, or else by each voxel's mean of the two scans.
        predicted_cv: CV maps by name, to set beside the measurement.

    Returns:
        η with its interval, and each region's medians. Print it for a table.
    """
    require_positive("scan_time_s", scan_time_s)
    labels, nominal, predicted_cv = np.asarray(roi), nominal or {}, predicted_cv or {}
    if not first or set(first) != set(second):
        raise InputError(
            f"The scans have different maps: {list(first)} and {list(second)}. Give the same of each."
        )
    if np.any(labels != np.round(labels * 1.0)):
        raise InputError("The ROI has fractional or NaN values. Give booleans, or whole-number labels.")
    for name in nominal:
        require_choice("parameter with nominal values", name, first)
    cv, freedom, predicted, regions, notes = {}, {}, {}, [], []
    if absent := sorted(
        {label for values in nominal.values() for label in values} - set(np.unique(labels).tolist())
    ):
        notes.append(
            f"The ROI has no label {', '.join(map(str, absent))}, so those nominal values are not used."
        )
    for name in first:
        a, b = np.asarray(first[name], float), np.asarray(second[name], float)
        if not a.shape == b.shape == labels.shape:
            shapes = ", ".join(shape_text(array.shape) for array in (a, b, labels))
            raise InputError(f"The two {name} maps and the ROI must have one shape, but are {shapes}.")
        usable = (labels != 0) & np.isfinite(a + b) & (a > 0) & (b > 0)
        if lost := np.count_nonzero(labels) - usable.sum():
            notes.append(f"{lost} ROI voxel(s) without a valid {name} in both scans are left out.")
        if usable.sum() < 2:
            raise InputError(f"The ROI holds fewer than two voxels with a valid {name}. Draw a larger one.")
        scale = (a + b) / 2
        for label in np.unique(labels[usable]).astype(int).tolist():
            inside, value = usable & (labels == label), nominal.get(name, {}).get(label)
            medians = {"test": float(np.median(a[inside])), "retest": float(np.median(b[inside]))}
            if value is not None:
                require_positive(f"The nominal {name} of label {label}", value)
                scale[inside] = value
            bias = None if value is None else sum(medians.values()) / (2 * value) - 1
            region = {"parameter": name, "label": label, "voxels": int(inside.sum())}
            regions.append(region | medians | {"nominal": value, "bias": bias})
        cv[name] = float(np.std((a - b)[usable] / scale[usable], ddof=1) / np.sqrt(2))
        freedom[name] = usable.sum() - 1
        if not cv[name]:
            raise InputError(f"The two {name} maps are identical in the ROI. Give two separate scans.")
        if name in predicted_cv:
            predicted[name] = float(1 / (np.mean(np.asarray(predicted_cv[name])[usable] ** 2) * scan_time_s))
    eta = {name: 1 / (value**2 * scan_time_s) for name, value in cv.items()}
    intervals = {name: eta_interval(value, freedom[name]) for name, value in eta.items()}
    result = Retest(eta, intervals, cv, predicted, tuple(regions), float(scan_time_s), tuple(notes))
    issue_warnings(result)
    return result
