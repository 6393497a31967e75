"""The precision of a region's mean. Aliasing and blur correlate its voxels, so it is not SD / √voxels.

A region's sum changes by aᵀ·δθ, where a holds each of its voxels' derivative of the value by theta. Its
variance is aᵀ·Σ·a, which takes one solve for each region and parameter. Slices are independent, and add.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..errors import InputError
from ..models.layout import Roles
from ..numerics.batching import unstacked
from ..numerics.conjugate_gradients import Iterate
from ..numerics.voxelwise import in_single_precision
from ..report import Record, Table
from ..scan.scan import Scan
from .system import PosteriorSystem

# By label: "voxels", and by parameter the "mean" and its "sd", both in the parameter's unit.
Regions = dict[int, Record]

MAX_REGIONS = 256
# aᵀ·Σ·a errs by the square of this, times the condition number.
SUM_TOLERANCE = 3e-3
SUM_STEPS = 400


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


def start_sums(
    system: PosteriorSystem,
    roles: Roles,
    theta: Float[Array, "N1 N2 P"],
    region: Int[Array, "N1 N2"],
    sums: Int[Array, " S"],
) -> Iterate:
    """The solves for some sums, stacked and not yet begun. Sums count by region, and then by parameter."""
    voxels = theta.reshape(-1, theta.shape[-1]).T
    entries = jnp.array([index for index, _ in roles.reported])
    slopes = jnp.stack([jnp.exp(voxels[i]) if p.log else jnp.ones_like(voxels[i]) for i, p in roles.reported])

    def start(index: Int[Array, ""]) -> Iterate:
        number, parameter = jnp.divmod(index, len(entries))
        weights = jnp.where(region.ravel() == number, slopes[parameter], 0)
        return system.start(in_single_precision(jnp.zeros_like(voxels).at[entries[parameter]].set(weights)))

    return jax.vmap(start)(sums)


def variance_of_sum(system: PosteriorSystem, start: Iterate, solved: Iterate) -> Float[Array, ""]:
    """In the parameter's unit squared, or NaN if the solve did not converge."""
    variance = jnp.vdot(start.residual, solved.solution)
    if system.filled is not None:
        # The zeros have no noise.
        variance -= jnp.vdot(solved.solution, system.filled(solved.solution))
    return jnp.where(solved.has_converged(SUM_TOLERANCE), variance, jnp.nan)


def variance_of_sums(
    system: PosteriorSystem,
    roles: Roles,
    theta: Float[Array, "N1 N2 P"],
    region: Int[Array, "N1 N2"],
    count: int,
) -> Float[Array, "count reported"]:
    """For each region and reported parameter, inside one program. NaN once a solve has failed."""
    if not roles.reported:
        return jnp.zeros((count, 0), theta.dtype)

    def solve(all_converged: Array, index: Int[Array, " 1"]) -> tuple[Array, Array]:
        (start,) = unstacked(start_sums(system, roles, theta, region, index))
        solved = system.advance(start, SUM_TOLERANCE, jnp.where(all_converged, SUM_STEPS, 0))
        variance = variance_of_sum(system, start, solved)
        return all_converged & ~jnp.isnan(variance), variance

    variances = jax.lax.scan(solve, jnp.array(True), jnp.arange(count * len(roles.reported))[:, None])[1]
    return variances.reshape(count, -1).astype(theta.dtype)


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
    rows[0] += [title for name in names for title in (f"{kind} {name} ({units[name]})", "SD of the mean")]
    for label, region in regions.items():
        rows.append([label, region["voxels"]])
        for name in names:
            rows[-1] += [
                None if np.isnan(value) else value for value in (region["mean"][name], region["sd"][name])
            ]
    return [rows] if names else []
