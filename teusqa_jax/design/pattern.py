"""Design a mask or a trajectory's angles, and measure the gain."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..inference.estimator import ESTIMATORS, TISSUE_ESTIMATOR
from ..linalg.randomness import Seed, host_generator
from ..report import issue_warnings
from ..runtime.progress import Progress, Task, progress
from ..sampling.trajectory import Trajectory
from ..workflows.scan.scan import Scan
from ..workflows.validation.estimator_comparison import labelled_estimators
from ..workflows.validation.runners import AnyEstimator
from .descent import STEPS_FOR_TURNS, descend, require_round
from .for_estimator import Search, design_for_estimator
from .goal import Exponents, Scored, Weights, as_scans, check_effort, exponents_of, score, within_time
from .result import Design, checked_design
from .tiled_masks import TILES, tiled_masks


def design_pattern(
    scans: Scan | Sequence[Scan],
    *,
    weights: Weights = None,
    rebalance: bool = True,
    effort: float = 1.0,
    key: Seed = 0,
    on_progress: Progress = None,
    compress: bool = True,
    max_scan_time_s: float | None = None,
    estimator: AnyEstimator = TISSUE_ESTIMATOR,
) -> Design:
    """Search for a mask with a higher η, and no more lines or scan time than the scan's own.

    Every echo of a train gets the same number of lines. The part of k-space that is acquired stays the same,
    and so does the calibration region of the scan's `Pattern`. This goes beyond the paper, which compares
    fixed patterns.

    Of a radial or spiral scan, or any `Trajectory`, each readout's angle is designed instead, by gradient.

    Args:
        scans: One scan, or several subjects with the same model, matrix and pattern.
        weights: The exponent of each parameter's η in the goal, such as {"T1": 1, "T2": 2}. By default all
            are equal.
        rebalance: Whether lines may move between kinds of shot, such as TIs, unless those are interleaved.
            Each keeps at least a quarter of its lines.
        effort: Scales the length of the search.
        key: A JAX key or an integer seed.
        on_progress: Called with the stages done and their total.
        compress: As in `evaluate`, by which the candidates are scored.
        max_scan_time_s: If the scan takes longer, its pattern's acceleration is raised first.
        estimator: Any of `compare_estimators`. η holds for "tissue" and "map". For another, the goal is its
            total error, and the search also varies the density, and any rank and weight that are not given.

    Returns:
        The binary, full-size mask or the trajectory, with its gain; or the scan's own, if nothing better was
        found.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    listed, notes = within_time(as_scans(scans, compress), max_scan_time_s)
    exponents = exponents_of(listed[0], weights)
    check_effort(effort)
    require_designable(listed[0])
    labelled_estimators([estimator])
    generator, is_bound = host_generator(key), isinstance(estimator, str) and estimator in ESTIMATORS
    with progress("Designing", on_progress=on_progress) as advance:
        start = score(listed, exponents)
        best = improve_pattern(listed, start, exponents, rebalance, effort, generator, advance)
        if not is_bound:
            designed = listed if best is start else [one.scan for one in best.evaluations]
            search = Search(exponents, rebalance, effort, generator, advance)
            result = design_for_estimator(listed, designed, estimator, search, notes)
    if is_bound:
        result = checked_design(start, best, exponents, notes)
    issue_warnings(result)
    return result


def require_designable(scan: Scan) -> None:
    if isinstance(scan.mask, Trajectory):
        require_round(scan.mask)
    elif not np.isin(scan.mask, (0, 1)).all():
        raise InputError(
            "Pattern design starts from a mask of 0 and 1, but this one has weights. Give a binary one."
        )


def improve_pattern(
    scans: list[Scan],
    start: Scored,
    exponents: Exponents,
    rebalance: bool,
    effort: float,
    generator: np.random.Generator,
    advance: Task,
) -> Scored:
    """The scans with the best mask that is found, or `start`."""
    if isinstance(scans[0].mask, Trajectory):
        steps = max(1, round(effort * STEPS_FOR_TURNS))
        _, turned = descend(scans, exponents, steps, generator, advance, turns=True)
        candidate = score([scan.replace(pattern=turned) for scan in scans], exponents)
        return candidate if candidate.beats(start) else start
    best = start
    for mask in tiled_masks(scans, exponents, rebalance, effort, generator, advance):
        candidate = score([scan.replace(pattern=mask) for scan in scans], exponents)
        if candidate.beats(start) and candidate.value > best.value:
            best = candidate
    advance(TILES + 1, TILES + 1)
    return best
