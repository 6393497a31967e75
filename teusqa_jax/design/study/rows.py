"""A judged candidate as a row of a plan."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import Caveat, Status
from ...models.interleaving import with_slice_profile
from ...models.registry import settings_of
from ...report import Record
from ...runtime.progress import progress
from ...sampling.kinds import as_sampling
from ...workflows.prediction.equal_terms import Candidate
from ...workflows.prediction.region_means import solve_regions
from ...workflows.scan.multi_slice import slices_record
from ...workflows.scan.scan import readout_of, scanned_sides_mm
from ...workflows.scan.tissue import region_name
from .judging import simulated_maps
from .outcome import Errors, Outcome
from .power import Study
from .subject import Planes


class Entry(NamedTuple):
    """`maps` are the true ones and those of a simulated scan, if there is a noise level to simulate."""

    label: str
    candidate: Candidate
    outcome: Outcome | None
    row: Record
    warnings: tuple[str, ...]
    maps: tuple[dict[str, np.ndarray], dict[str, np.ndarray]] | None = None

    @property
    def rank(self) -> tuple:
        """The best comes first."""
        if self.outcome is None:
            return (1,)
        own, size = self.outcome, self.row["relative_error"]
        return 0, not self.row["meets"], len(own.missing), not own.is_sound, size


class Reporting(NamedTuple):
    """What all rows share.

    Attributes:
        has_level: Whether the noise level is known.
        seconds: The time that was asked for.
        voxel_mm: Likewise.
    """

    study: Study
    region_ml: float | None
    has_level: bool
    seconds: float
    voxel_mm: tuple[float, ...]


def entry_of(
    label: str, candidate: Candidate, outcome: Outcome | None, planes: Planes, how: Reporting
) -> Entry:
    """With the precision of the regions' means and a simulated scan, which only a reported scan needs."""
    if outcome is None:
        row: Record = {"candidate": label, "meets": False, "regions": {}, "verdict": "does not fit the time"}
        return Entry(label, candidate, None, row, ())
    scan = outcome.scan
    is_stacked = bool(scan.slices) or not isinstance(scan.mask, np.ndarray)
    with progress("Reporting", 2) as advance:
        is_shown = how.has_level and outcome.is_sound
        means = solve_regions(outcome.solved.on_grid) if outcome.solved and is_shown else {}
        advance(1, 2)
        maps = simulated_maps(outcome) if is_shown else None
    regions, shape = {}, planes.grid.shape
    for number, by_name in outcome.errors.items():
        regions[region_name(scan.tissue, number)] = {
            p.name: _figures(by_name[p.name], how.has_level)
            | _of_the_mean(p.name, p.log, by_name[p.name], means.get(number), planes, number, how)
            for _, p in scan.roles.reported
        }
    # In the scan's own model, what is known is listed as if it were estimated.
    played = with_slice_profile(candidate.model) if scan.slices else candidate.model
    obstacle = _obstacle(outcome, how)
    row = {
        "candidate": label,
        "meets": outcome.meets and not obstacle if outcome.goal.is_absolute else None,
        "verdict": obstacle or _verdict(outcome),
        "relative_error": outcome.excess if how.has_level else _noise_of(outcome),
        "regions": regions,
        "least_noise": outcome.least_noise if how.has_level else None,
        "acceleration": float(as_sampling(scan.mask).acceleration),
        "scan_time_s": scan.scan_time_s,
        "matrix": (*shape[1:], shape[0]) if is_stacked else shape,
        "voxel_mm": scanned_sides_mm(scan),
        "bandwidth_hz": 1000 / readout_of(scan),
        "sigma": scan.sigma if how.has_level else None,
        "multi_slice": None if candidate.file else slices_record(scan.model, scan.slices),
        "protocol": {name: value for name, value in settings_of(played).items() if name != "events"},
    }
    notes = outcome.warnings
    if any(math.isnan(sd) for one in means.values() for sd in one["sd"].values()):
        text = "The noise of a region's mean did not converge, and is taken from independent voxels."
        notes += (Caveat(text, Status.NOT_CONVERGED),)
    return Entry(label, candidate, outcome, row, notes, maps)


def _noise_of(outcome: Outcome) -> float:
    """The worst among the parameters and the regions that count, each over its target."""
    goal = outcome.goal
    return max(
        (
            errors.noise / goal.targets[name]
            for label, by_name in outcome.errors.items()
            for name, errors in by_name.items()
            if name in goal.targets and label in goal.labels
        ),
        default=math.inf,
    )


def _figures(errors: Errors, has_level: bool) -> Record:
    return {
        "noise": errors.noise if has_level else None,
        "systematic": errors.systematic,
        "mean_error": errors.mean,
        "mismatch": errors.mismatch,
        "total": errors.total if has_level else None,
    }


def _of_the_mean(
    name: str, has_cv: bool, errors: Errors, mean: Record | None, planes: Planes, label: int, how: Reporting
) -> Record:
    """Aliasing ties distant voxels together. Within a small region, they are no better than independent."""
    noise, voxels = None, float(planes.voxels[label])
    if mean:
        per_voxel = mean["sd"][name] * math.sqrt(mean["voxels"]) / (mean["mean"][name] if has_cv else 1)
        if how.region_ml or math.isnan(per_voxel):
            per_voxel = float(np.fmax(per_voxel, errors.noise))
        if how.region_ml:
            voxels = max(1.0, min(voxels, 1000 * how.region_ml / math.prod(planes.grid.voxel_mm)))
        noise = per_voxel / math.sqrt(voxels)
    is_unknown = how.has_level and noise is None
    return {"noise_of_mean": noise} | ({} if is_unknown else how.study.figures(name, has_cv, noise))


def _obstacle(outcome: Outcome, how: Reporting) -> str | None:
    """What rules a candidate out, whatever its errors. Only a file can have another time or voxel."""
    if outcome.missing:
        return f"does not map {' or '.join(outcome.missing)}"
    if outcome.scan.scan_time_s > 1.001 * how.seconds:
        return "takes too long"
    if np.any(np.sort(outcome.scan._sides_mm) > 1.02 * np.sort(how.voxel_mm)):
        return "has larger voxels"
    return None


def _verdict(outcome: Outcome) -> str:
    if not outcome.errors:
        return "far too noisy" if outcome.goal.is_absolute and outcome.excess > 1 else "too undersampled"
    if not outcome.is_sound:
        return "rests on the prior"
    if not outcome.goal.is_absolute:
        return ""
    return "meets the target" if outcome.meets else "misses the target"
