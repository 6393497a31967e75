"""The planner's question: the shortest scan that reaches a target CV."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

import numpy as np

from ..checks import require_choice, require_positive
from ..errors import InputError
from ..report import issue_warnings
from ..runtime.progress import progress
from ..sampling.encoding import Encoding, own_encoding_refusal
from ..sampling.patterns.recipe import Pattern
from ..sampling.trajectory import Trajectory
from ..workflows.prediction.evaluation import evaluate_on_grid, with_budget
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.prediction.grid import scan_on
from ..workflows.scan.mismatch import Mismatch, true_scans
from ..workflows.scan.scan import PatternOrSampling, Scan, with_compress

_MAX_AVERAGES = 1000
_RESOLUTION = 0.02


def shortest_scan(
    scan: Scan, target_cv: Mapping[str, float], *, compress: bool = True, mismatch: Mismatch | None = None
) -> Evaluation:
    """Find the fewest lines, to 2%, with which every CV meets its target.

    The protocol stays. The pattern is Halton, or Random if the scan's is, with the scan's calibration region.
    If full sampling is not enough, the mask's weight is the number of averages. A radial or spiral pattern
    stays, and gets the fewest readouts.

    Args:
        scan: Its acceleration does not matter.
        target_cv: As fractions, such as {"T1": 0.02, "T2": 0.03}. For a parameter that has no CV, such as
            a fraction or ΔB0, it is the SD in its unit.
        compress: As in `evaluate`.
        mismatch: As in `evaluate`. The targets are then for the total error, at the worst of these.

    Returns:
        The full-size evaluation of that scan. Its `.scan` can be passed on to `design_pattern`.

    Raises:
        InputError: If a systematic error alone is above its target.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    scan = with_compress(scan, compress)
    if not target_cv:
        raise InputError("Give a target CV for at least one parameter, such as {'T1': 0.02}.")
    for name, target in target_cv.items():
        require_choice("parameter", name, has_cv := {p.name: p.log for _, p in scan.roles.reported})
        require_positive(f"The target CV of {name}", target)
        if target > 0.5 and has_cv[name]:
            raise InputError(f"The target CV of {name} is {target:g}. Give a fraction, such as 0.02 for 2%.")
    recipe, cells = scan.pattern or Pattern(), math.prod(scan._phase_plane)
    if isinstance(scan.mask, Encoding):
        raise own_encoding_refusal("The search for the shortest scan")
    if recipe.is_trajectory:
        cells = max(scan.plane)
    elif isinstance(scan.mask, Trajectory):
        raise InputError(
            "Your own trajectory has a fixed number of readouts. Start from a radial or spiral pattern."
        )
    else:
        recipe = dataclasses.replace(recipe, name="random" if recipe.name == "random" else "halton")

    def sampling_with(lines: int) -> PatternOrSampling:
        if recipe.is_trajectory:
            return dataclasses.replace(recipe, readouts=lines)
        pattern = dataclasses.replace(recipe, acceleration=max(1, cells / lines))
        return (
            pattern.mask(scan._phase_plane, len(scan.mask)) * math.ceil(lines / cells)
            if lines > cells
            else pattern
        )

    def attempt(lines: int) -> tuple[float, Evaluation]:
        """How many times too large the worst variance is, for the room that systematic errors leave it."""
        changed = scan.replace(pattern=sampling_with(lines))
        result = with_budget(evaluate_on_grid(scan_on(changed, "full")), true_scans(changed, mismatch))
        excess = 0.0 if result.converged else 2.0
        for name, target in target_cv.items():
            error, label = max(
                ((case[name]["rms"], label) for label, case in result.budget.items()), default=(0, "")
            )
            if error >= target and lines >= cells:
                raise InputError(
                    f"Even with all lines, the mismatch {label} gives {name} an error of {error:.3g}, "
                    f"and the target is {target:g}. Raise that, measure the cause, or design against it."
                )
            excess = max(
                excess, result._least_sd[name] ** 2 / (target**2 - error**2) if error < target else 2
            )
        return excess, result

    # `enough` lines meet the target, and `too_few` do not.
    excess, best = attempt(cells)
    enough, too_few = cells, max(math.ceil(cells * excess) - 1, 0)
    while excess > 1:
        enough = cells * math.ceil(enough / cells * excess)
        if enough > _MAX_AVERAGES * cells:
            raise InputError(f"The target needs more than {_MAX_AVERAGES} full scans. Raise it, or the SNR.")
        excess, best = attempt(enough)
        too_few = enough - cells if recipe.is_trajectory else enough
    with progress("Searching") as advance:
        for done in itertools.count():
            if enough - too_few <= max(1, _RESOLUTION * enough):
                break
            # Each attempt at least halves the logarithm of the range.
            halvings = math.log2(math.log(enough / max(too_few, 1)) / _RESOLUTION)
            advance(done, done + max(1, math.ceil(halvings)))
            lines = int(np.clip(round(math.sqrt(max(too_few, 1) * enough)), too_few + 1, enough - 1))
            excess, result = attempt(lines)
            if excess <= 1:
                # Fewer lines are never more efficient, which bounds how many can go.
                enough, too_few, best = lines, max(too_few, math.ceil(lines * excess) - 1), result
            else:
                too_few = lines
    issue_warnings(best)
    return best
