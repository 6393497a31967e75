"""The precision of the mean of each labelled region: solved slice by slice, described, and tabulated."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, Float, Int

from ...errors import InputError
from ...inference.posterior import Posterior
from ...inference.region_sums import SUM_STOPPING, solved_variances, sum_right_sides
from ...linalg.conjugate_gradients import Solution
from ...models.layout import Roles
from ...report import Record, Table, with_unit
from ...runtime.executor import stacked
from ...runtime.programs import compiled
from ...runtime.progress import progress
from ..scan.scan import Scan
from .grid import ScanOnGrid
from .posteriors import Posteriors
from .solve import solve_on_all_cores

# By label: "voxels", and by parameter the "mean" and its "sd", both in the parameter's unit.
Regions = dict[int, Record]

MAX_REGIONS = 256
_RANK_TOLERANCE = 0.01
# So many right sides exist at a time.
_SUMS_AT_ONCE = 12


def numbered(labels: Int[np.ndarray, "..."]) -> tuple[list[int], Int[np.ndarray, "..."]]:
    """The labels that occur, and each voxel's index among them: −1 outside."""
    labels = np.asarray(labels, int)
    used = np.unique(labels[labels != 0])
    if len(used) > MAX_REGIONS:
        raise InputError(f"The ROI has {len(used)} labels, and the limit is {MAX_REGIONS}. Merge some.")
    return used.tolist(), np.where(labels != 0, np.searchsorted(used, labels), -1)


def regions_of(scan: Scan) -> tuple[list[int], Int[np.ndarray, "*FE N1 N2"]]:
    """`numbered` for a scan's ROI. With too many labels there are no regions, as η needs none."""
    labels = scan.tissue.roi * scan.roi
    return numbered(labels * (len(np.unique(labels[scan.roi])) <= MAX_REGIONS))


def region_sums(
    values: Float[np.ndarray, "... F"], region: Int[np.ndarray, "..."], count: int
) -> Float[np.ndarray, "count F"]:
    """`values` added up over the voxels of each region, as `numbered` gives them."""
    sums = np.zeros((count, values.shape[-1]))
    np.add.at(sums, region[region >= 0], values[region >= 0])
    return sums


def solve_regions(on_grid: ScanOnGrid) -> Regions:
    """The precision of the mean of each label of the scan's ROI, from slices at full size.

    Where those are only some of a region's slices, the rest are taken to add as much per voxel.
    """
    scan, indices = on_grid.scan, on_grid.slices_with_roi()
    labels, region = regions_of(scan)
    if not labels:
        return {}
    own = np.where(on_grid.roi, on_grid.resampled(region), -1)
    variance = np.zeros((len(labels), len(scan.roles.reported)))
    with progress("Region means", len(indices)) as advance:
        for done, (index, posterior) in enumerate(
            zip(indices, Posteriors(on_grid, _RANK_TOLERANCE).of(indices), strict=True), 1
        ):
            variance += _variance_of_sums(posterior, scan.roles, own[index], len(labels))
            advance(done, len(indices))
    everywhere, solved = (np.bincount(voxels[voxels >= 0], minlength=len(labels)) for voxels in (region, own))
    scale = everywhere / np.where(solved > 0, solved, np.nan)
    return describe_regions(scan.roles, labels, region, scan.theta, variance * scale[:, None])


def _variance_of_sums(
    posterior: Posterior, roles: Roles, region: Int[np.ndarray, "*shape"], count: int
) -> Float[np.ndarray, "count reported"]:
    """`variance_of_sums`, with its solves spread over the cores. After a failed one, the rest give NaN."""
    is_here = np.isin(np.arange(count), region).repeat(len(roles.reported))
    variance, sums = np.where(is_here, np.nan, 0), np.flatnonzero(is_here)
    with progress("Sums", len(sums)) as advance:
        for first in range(0, len(sums), _SUMS_AT_ONCE):
            group = sums[first : first + _SUMS_AT_ONCE]
            sides = _sum_right_sides(posterior, roles, region, np.resize(group, _SUMS_AT_ONCE))
            for place, solution in enumerate(
                solve_on_all_cores(posterior.precision, sides, range(len(group)), SUM_STOPPING)
            ):
                if not solution.converged:
                    return variance.reshape(count, -1)
                variance[group[place]] = _solved_variance(posterior, sides, np.asarray(place), solution)
                advance(first + place + 1, len(sums))
    return variance.reshape(count, -1)


_sum_right_sides = compiled(sum_right_sides)


@compiled
def _solved_variance(
    posterior: Posterior, right_sides: Array, place: Int[Array, ""], solution: Solution
) -> Array:
    return solved_variances(posterior, right_sides[place][None], stacked([solution]))[0]


def describe_regions(
    roles: Roles,
    labels: list[int],
    region: Int[np.ndarray, "..."],
    theta: Float[np.ndarray, "... P"],
    sum_variance: Float[np.ndarray, "regions reported"],
) -> Regions:
    """From the variance of each region's sum to the SD of its mean."""
    voxels = np.bincount(region[region >= 0], minlength=len(labels))
    names = [parameter.name for _, parameter in roles.reported]
    with np.errstate(invalid="ignore", divide="ignore"):
        means = region_sums(roles.reported_values(theta), region, len(labels)) / voxels[:, None]
        sds = np.sqrt(sum_variance) / voxels[:, None]
    return {
        label: {
            "voxels": int(voxels[row]),
            "mean": dict(zip(names, means[row].tolist(), strict=True)),
            "sd": dict(zip(names, sds[row].tolist(), strict=True)),
        }
        for row, label in enumerate(labels)
    }


def region_tables(regions: Regions, units: Mapping[str, str], kind: str) -> list[Table]:
    """A table of the regions' means and SDs, if there are any. A dash is an SD that could not be found.

    Args:
        kind: What the means are, for the heading.
    """
    names = list(next(iter(regions.values()))["mean"]) if regions else []
    rows: list[list[object]] = [["region", "voxels"]]
    rows[0] += [
        title for name in names for title in (with_unit(f"{kind} {name}", units[name]), "SD of the mean")
    ]
    for label, region in regions.items():
        rows.append([label, region["voxels"]])
        for name in names:
            rows[-1] += [
                None if np.isnan(value) else value for value in (region["mean"][name], region["sd"][name])
            ]
    return [rows] if names else []
