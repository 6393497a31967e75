"""Solve a candidate's scan: all its planes on a coarser grid, and then one of them at full size.

A pattern that treats all of k-space alike aliases much the same on any grid. The coarse one has the scan's
own σ, so it needs only a small correction, which the plane at full size gives.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from ...errors import Caveat, InputError, Status
from ...inference.estimator import TISSUE_ESTIMATOR, Estimator
from ...runtime.progress import progress
from ...sampling.patterns.sizes import overall
from ...workflows.arrays.reconstruction import fit_one_slice
from ...workflows.compression.attempts import attempts_for
from ...workflows.prediction.budget import error_budget
from ...workflows.prediction.equal_terms import truths_for
from ...workflows.prediction.full_size import bounded_solution, unaliased_sds
from ...workflows.prediction.grid import ScanOnGrid, scan_on
from ...workflows.prediction.sequences import resting_on_prior
from ...workflows.scan.mismatch import Mismatch
from ...workflows.scan.scan import Scan, UnusedMaps
from ...workflows.scan.tissue import downsample
from ...workflows.validation.noisy_scans import Job, NoisyScans
from .outcome import GAINS, Errors, Goal, Outcome, Solved

# Of η, so half of that for a CV. The fewest draws nearly always reach it.
_TOLERANCE = 0.03
# A scan whose noise is so many times its target even without aliasing is not solved.
_HOPELESS = 10.0
# Beyond this CV, a model that is linearised at the truth describes a fit only roughly.
_LINEAR_CV = 0.25
_COARSE_VOXELS, _FEWEST_OF_A_REGION, _VOXELS_OF_A_CURVE = 2500, 20, 1024
_UNSOLVED = Caveat(
    "At this acceleration the samples hardly determine the maps, and the solves did not converge.",
    Status.NOT_CONVERGED,
)


def judged(scan: Scan, mismatch: Mismatch, goal: Goal) -> Outcome:
    """On the coarse grid, if one can stand in."""
    on_grid, truths = _coarse(scan), truths_for(scan, mismatch)
    notes = [text for text in on_grid.warnings if not isinstance(text, UnusedMaps)]
    if not (regions := _regions(on_grid)).keys() & goal.labels:
        raise InputError("The region that counts lies outside the scan. Choose another, or scan more slices.")
    curves = {
        label: scan.roles.named(unaliased_sds(on_grid, inside, GAINS, _VOXELS_OF_A_CURVE).T)
        for label, inside in regions.items()
    }
    unsolved = Outcome(scan, goal, curves, {}, tuple(notes))
    if goal.is_absolute and unsolved.excess > _HOPELESS:
        return unsolved
    if (solved := _solved(on_grid, truths)) is None:
        return dataclasses.replace(unsolved, warnings=(*notes, _UNSOLVED))
    errors = {label: solved.errors(inside) for label, inside in regions.items()}
    return _with_errors(dataclasses.replace(unsolved, solved=solved), errors, solved.budget.warnings)


def confirmed(outcome: Outcome) -> Outcome:
    """Corrected by how its most telling plane differs at full size."""
    if outcome.solved is None or not outcome.is_sound or outcome.solved.on_grid.is_full_size:
        return outcome
    coarse, plane = outcome.solved, _telling_plane(outcome.solved.on_grid)
    on_grid = scan_on(outcome.scan, "full").of_slices(np.array([plane]))
    if (full := _solved(on_grid, coarse.truths)) is None:
        return Outcome(outcome.scan, outcome.goal, outcome.curves, {}, (*outcome.warnings, _UNSOLVED))
    is_there, at_full_size, errors = np.arange(len(coarse.on_grid.roi)) == plane, _regions(on_grid), {}
    for label, inside in _regions(coarse.on_grid).items():
        before, after = inside & is_there[:, None, None], at_full_size.get(label)
        if after is None or before.sum() < _FEWEST_OF_A_REGION:
            before, after = coarse.on_grid.roi & is_there[:, None, None], on_grid.roi
        old, new = coarse.errors(before), full.errors(after)
        errors[label] = {
            name: _corrected(own, old[name], new[name]) for name, own in outcome.errors[label].items()
        }
    return _with_errors(outcome, errors, full.budget.warnings)


def simulated_maps(outcome: Outcome) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """One noisy scan of a plane, at the worst mismatch: the true maps, and those that are found."""
    assert outcome.solved is not None
    scan, by_size = outcome.scan, sorted(outcome.judged(), key=lambda one: -one[0].systematic / one[1])
    truth = outcome.solved.truths.get(by_size[0][0].mismatch or "") if by_size else None
    scans, estimator = (
        NoisyScans(scan, 0, true_scan=truth, only=_telling_plane(outcome.solved.on_grid)),
        Estimator(TISSUE_ESTIMATOR),
    )
    scanned = scans.noisy(scans.slices(TISSUE_ESTIMATOR)[0], Job(0, 0))
    found = fit_one_slice(*scanned, estimator, attempts_for([scanned], estimator, scan._compress, fits=1))
    extent = scans.of_chosen(scan.tissue.extent)[0]

    def shown(theta: np.ndarray) -> dict[str, np.ndarray]:
        maps = scan.model.to_maps(np.asarray(theta))
        return {p.name: np.where(extent, maps[p.name], np.nan) for _, p in scan.roles.reported}

    return shown(scans.truth[0]), shown(np.asarray(found.theta))


def _coarse(scan: Scan) -> ScanOnGrid:
    """The scan at full size, where that is small or where a coarse grid would misrepresent it."""
    shrink, (n1, n2) = math.sqrt(math.prod(scan.plane) / _COARSE_VOXELS), scan.plane
    # A multi-slice scan keeps all its lines, and loses only voxels along the readout.
    grid = (
        (max(_COARSE_VOXELS // n2, n1 // 8, 1), n2)
        if scan.slices
        else (math.ceil(n1 / shrink), math.ceil(n2 / shrink))
    )
    is_like = (
        scan.pattern
        and scan.pattern.is_uniform
        and 1 < overall(scan.pattern.acceleration) < math.prod(grid) / 2
    )
    if is_like and 2 * math.prod(grid) <= n1 * n2:
        labels = downsample(scan.tissue.roi * scan.roi, grid)
        if all(np.sum(labels == one) >= _FEWEST_OF_A_REGION for one in np.unique(scan.tissue.roi[scan.roi])):
            return scan_on(scan, grid, "matrix-free")
    return scan_on(scan, "full")


def _regions(on_grid: ScanOnGrid) -> dict[int, Bool[np.ndarray, "S n1 n2"]]:
    labels = on_grid.resampled(on_grid.scan.tissue.roi) * on_grid.roi
    return {int(label): labels == label for label in np.unique(labels[labels != 0])}


def _telling_plane(on_grid: ScanOnGrid) -> int:
    """The one that holds the largest shares of the regions."""
    return int(np.argmax(sum(np.sqrt(own.sum((1, 2)) / own.sum()) for own in _regions(on_grid).values())))


def _solved(on_grid: ScanOnGrid, truths: Mapping[str, Scan]) -> Solved | None:
    with progress("Judging", 1 + bool(truths)) as advance:
        solution = bounded_solution(on_grid, _TOLERANCE, 0, gives_up=True)
        if not solution.solved:
            return None
        advance(1, 1 + bool(truths))
        budget = error_budget(on_grid, truths, on_grid.scan.roles.named(solution.mean_sd.tolist()))
    return Solved(on_grid, truths, solution.statistics, budget)


def _corrected(errors: Errors, coarse: Errors, full: Errors) -> Errors:
    """Aliasing adds to the systematic error in squares."""
    added = (full.systematic**2 - full.lasting**2) - (coarse.systematic**2 - coarse.lasting**2)
    return errors._replace(
        noise=errors.noise * full.noise / coarse.noise,
        systematic=math.sqrt(max(errors.systematic**2 + added, min(errors.systematic, errors.lasting) ** 2)),
    )


def _with_errors(outcome: Outcome, errors: dict[int, dict[str, Errors]], notes: tuple[str, ...]) -> Outcome:
    names = [p.name for _, p in outcome.scan.roles.reported if p.log]
    cvs = {name: max(by_name[name].noise for by_name in errors.values()) for name in names}
    if leaning := resting_on_prior(outcome.scan, cvs):
        notes += (Caveat(f"{' and '.join(leaning)} would rest on the prior.", Status.RESTS_ON_PRIOR),)
    elif large := [name for name in names if cvs[name] > _LINEAR_CV]:
        text = (
            f"The noise of {' and '.join(large)} passes {_LINEAR_CV:.0%} in a region, where it is only rough."
        )
        notes += (Caveat(text, Status.APPROXIMATE),)
    warnings = tuple(dict.fromkeys((*outcome.warnings, *notes)))
    return dataclasses.replace(outcome, errors=errors, warnings=warnings, is_sound=not leaning)
