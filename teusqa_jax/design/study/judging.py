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
from ...runtime.progress import progress
from ...sampling.patterns.sizes import overall
from ...workflows.prediction.budget import error_budget
from ...workflows.prediction.equal_terms import truths_for
from ...workflows.prediction.full_size import bounded_solution, one_round, unaliased_sds
from ...workflows.prediction.grid import ScanOnGrid, scan_on
from ...workflows.prediction.sequences import resting_on_prior
from ...workflows.prediction.solve import ROUND_DRAWS
from ...workflows.scan.mismatch import Mismatch
from ...workflows.scan.scan import Scan, UnusedMaps
from ...workflows.scan.tissue import downsample
from .outcome import GAINS, Errors, Goal, Outcome, Solved

# Of η, so half of that for a CV. The fewest draws nearly always reach it.
_TOLERANCE = 0.03
# A scan whose noise is so many times its target even without aliasing is not solved.
_HOPELESS = 10.0
# Beyond this CV, a model that is linearised at the truth describes a fit only roughly.
_LINEAR_CV = 0.25
_COARSE_VOXELS, _FEWEST_OF_A_REGION, _VOXELS_OF_A_CURVE = 2500, 20, 1024
# In a region of so many voxels, these draws give the noise to about 1%.
_FEW_DRAWS, _LARGE_REGION = 2, 1000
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
    curves: dict[int, dict[str, np.ndarray]] = {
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
    at_full_size = _regions(on_grid)
    is_large = min(inside.sum() for inside in at_full_size.values()) >= _LARGE_REGION
    if (full := _solved(on_grid, coarse.truths, _FEW_DRAWS if is_large else ROUND_DRAWS)) is None:
        return Outcome(outcome.scan, outcome.goal, outcome.curves, {}, (*outcome.warnings, _UNSOLVED))
    is_there, errors = np.arange(len(coarse.on_grid.roi)) == plane, {}
    for label, inside in _regions(coarse.on_grid).items():
        before, after = inside & is_there[:, None, None], at_full_size.get(label)
        if after is None or before.sum() < _FEWEST_OF_A_REGION:
            before, after = coarse.on_grid.roi & is_there[:, None, None], on_grid.roi
        old, new = coarse.errors(before), full.errors(after)
        errors[label] = {
            name: _corrected(own, old[name], new[name]) for name, own in outcome.errors[label].items()
        }
    return _with_errors(dataclasses.replace(outcome, checked=full), errors, full.budget.warnings)


def simulated_maps(outcome: Outcome) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]] | None:
    """One noisy scan of a plane, at the worst mismatch: the true maps, and those that are found.

    The noise comes from the linearised fit, like all other figures. That takes no solve of its own.
    """
    solved = outcome.checked or outcome.solved
    assert solved is not None
    plane = _telling_plane(solved.on_grid)
    on_grid, errors = solved.on_grid.of_slices(np.array([plane])), solved.solution.one_error
    if errors is not None:
        error = errors[plane]
    elif (errors := one_round(on_grid, _TOLERANCE, _FEW_DRAWS).one_error) is not None:
        error = errors[0]
    else:
        return None
    by_size = sorted(outcome.judged(), key=lambda one: -one[0].systematic / one[1])
    if by_size and (worst := by_size[0][0].mismatch):
        error = error + solved.budget.maps[worst][plane]
    scan, extent = outcome.scan, on_grid.resampled(outcome.scan.tissue.extent)[0]

    def shown(theta: np.ndarray) -> dict[str, np.ndarray]:
        maps = scan.model.to_maps(theta)
        return {p.name: np.where(extent, maps[p.name], np.nan) for _, p in scan.roles.reported}

    return shown(on_grid.theta[0]), shown(on_grid.theta[0] + error)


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


def _solved(on_grid: ScanOnGrid, truths: Mapping[str, Scan], draws: int | None = None) -> Solved | None:
    """With so many draws, or else to the tolerance."""
    with progress("Judging", 1 + bool(truths)) as advance:
        solution = (
            one_round(on_grid, _TOLERANCE, draws)
            if draws
            else bounded_solution(on_grid, _TOLERANCE, 0, gives_up=True)
        )
        if not solution.solved:
            return None
        advance(1, 1 + bool(truths))
        budget = error_budget(on_grid, truths, on_grid.scan.roles.named(solution.mean_sd.tolist()))
    return Solved(on_grid, truths, solution, budget)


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
