"""Patterns against accelerations."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from ...checks import shape_text
from ...errors import Caveat, InputError, Status, status_names, status_of
from ...inference.estimator import TISSUE_ESTIMATOR
from ...report import Record, Report, Table, issue_warnings, percent, reused_lines
from ...runtime.progress import Progress, progress
from ...sampling.patterns.recipe import NAMES, PAPER_ACCELERATIONS, Pattern, acceleration_text, varied
from ...sampling.patterns.resolution import resolution_lines
from ...sampling.patterns.sizes import Acceleration
from ..scan.scan import Scan, with_compress
from .evaluation import DEFAULT_TOLERANCE, sweep
from .evaluation_result import STAND_IN, Evaluation, eta_text
from .finished_rows import FinishedRows, Rows
from .full_size import AGREEMENT, check_at_full_size, full_size_notes
from .grid import Grid, ScanOnGrid, scan_on

_ACCELERATIONS_2D = ((1, 1), (2, 1), (3, 1), (4, 1), (6, 1), (8, 1))
_MAX_CHECKS = 3
_DOUBTFUL = Status.NOT_CONVERGED | Status.RESTS_ON_PRIOR


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Report):
    """η of several patterns and accelerations, as `compare` returns it.

    Attributes:
        rows: For each pattern and acceleration, `Evaluation.to_dict()` with the pattern's name under
            "pattern", and the acceleration asked for, as text, under "nominal". "full_size" is None in a row
            that was not checked at full size. "acceleration" is the achieved one. It can differ from the
            nominal, as lines and spokes come in whole numbers, and an ellipse leaves some out.
        warnings: Those that concern all rows, and whether some rows are doubtful.
    """

    rows: tuple[Record, ...]
    warnings: tuple[str, ...]
    _checked: tuple[Record, ...]
    _reused: int = 0

    def _numbers(self) -> Record:
        return {"results": list(self.rows), "reused": self._reused, "estimator": TISSUE_ESTIMATOR}

    def _heading(self) -> list[str]:
        grids = " or ".join(dict.fromkeys(shape_text(row["grid"]) for row in self.rows))
        lines, shares = (
            [f"Patterns compared on a {grids} grid, for the MAP estimator", *reused_lines(self._reused)],
            {row["pattern"]: row["resolution"] for row in self.rows},
        )
        if len({percent(one["kspace_share"]) for one in shares.values()}) == 1:
            lines += resolution_lines(self.rows[0]["resolution"])
        else:
            listed = ", ".join(f"{name} {percent(one['kspace_share'])}" for name, one in shares.items())
            lines.append(
                f"The patterns differ in resolution. The share of k-space that each reaches: {listed}.\nThe "
                "rest is filled with zeros, which raises η. Elliptical masks match radial and spiral scans."
            )
        return lines if any(row["full_size"] for row in self.rows) else [*lines, STAND_IN]

    def _tables(self) -> list[Table]:
        first = self.rows[0]
        header = [
            *("pattern", "R", "achieved", "time (min)"),
            *(f"η {name} (1/s)" for name in first["eta"]),
            *(f"CV {name}" for name in first["cv"]),
            *(f"SD {name}" for name in first["sd"]),
            "discrepancy",
            "",
        ]
        rows = [
            [
                *(row["pattern"], row["nominal"], f"{row['acceleration']:.1f}"),
                row["scan_time_s"] / 60,
                *(*row["eta"].values(), *map(percent, row["cv"].values()), *row["sd"].values()),
                *(row["discrepancy"], "*" if status_of(row["warnings"]) & _DOUBTFUL else ""),
            ]
            for row in self.rows
        ]
        if not self._checked:
            return [[header, *rows]]
        winners: list[list[object]] = [
            ["the best, at full size", "R", *(f"η {name} (1/s)" for name in first["eta"])]
        ]
        for row in self._checked:
            etas = [eta_text(row["full_size"], name) for name in first["eta"]]
            winners.append([row["pattern"], row["nominal"], *etas])
        return [winners, [header, *rows]]


def compare(
    scan: Scan,
    patterns: Iterable[str] = NAMES,
    accelerations: Iterable[Acceleration] | None = None,
    grid: Grid = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    on_progress: Progress = None,
    compress: bool = True,
    finished: Rows = None,
) -> Comparison:
    """Evaluate each of several patterns at each of several accelerations.

    Args:
        scan: Its own pattern gives the seed, any calibration region or ellipse, and the settings of
            trajectories.
        patterns: Names out of `patterns.NAMES`, "radial" and "spiral"; by default the six Cartesian ones.
        accelerations: Each is R or (R1, R2). By default the paper's eleven, or 1 to 8 for a 2D scan.
        grid: As in `evaluate`. By default the best pattern at each acceleration is checked at full size.
        tolerance: As in `evaluate`.
        on_progress: Called with the evaluations done and their total.
        compress: As in `evaluate`.
        finished: A dictionary, or a `shelve`, in which each row and each check is kept as it finishes. Those
            already there for the same inputs are not computed again.

    Returns:
        A row for each pair. Print it for a table.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    scan = with_compress(scan, compress)
    if accelerations is None:
        accelerations = _ACCELERATIONS_2D if scan._phase_plane[1] == 1 else PAPER_ACCELERATIONS
    template, accelerations = scan.pattern or Pattern(), list(accelerations)
    recipes = [varied(template, name, r) for name in patterns for r in accelerations]
    if not recipes:
        raise InputError("There is nothing to compare. Give at least one pattern and one acceleration.")
    for recipe in recipes:
        recipe.check(scan.plane if recipe.is_trajectory else scan._phase_plane)
    kept = FinishedRows(finished)
    shared = kept.key(scan, tolerance)
    keys = [kept.key(shared, recipe, grid) for recipe in recipes]
    pending = [recipes[index] for index in kept.missing(keys)]
    with progress("Comparing", len(pending), on_progress) as advance:

        def scan_at(index: int) -> ScanOnGrid:
            advance.description = f"Comparing {pending[index]}"
            return scan_on(scan.replace(pattern=pending[index]), grid)

        results = sweep(scan_at, len(pending), tolerance, advance)
        rows = tuple(
            kept.row(key, functools.partial(_row, recipe, results))
            for key, recipe in zip(keys, recipes, strict=True)
        )

    def check(recipe: Pattern) -> Record:
        return kept.row(
            kept.key(shared, recipe, "check"),
            lambda: check_at_full_size(scan_on(scan.replace(pattern=recipe), "full"), tolerance, 0),
        )

    unchecked = list(dict.fromkeys(row["nominal"] for row in rows if grid is None and not row["full_size"]))
    checked: list[Record] = []
    with progress("Checking the best at full size", len(unchecked)) as advance:
        for done, nominal in enumerate(unchecked, 1):
            advance.description = f"Checking the best at {nominal} at full size"
            rivals = [pair for pair in zip(rows, recipes, strict=True) if pair[0]["nominal"] == nominal]
            checked += _confirm_winner(rivals, check)
            advance(done, len(unchecked))
    notes = [text for text in rows[0]["warnings"] if all(text in row["warnings"] for row in rows)]
    if doubts := status_of(text for row in rows for text in row["warnings"]) & _DOUBTFUL:
        notes.append(
            Caveat(
                "Rows marked * rest on the prior or did not converge. Evaluate them singly for details.",
                doubts,
            )
        )
    if off := [f"{row['pattern']} {row['nominal']}" for row in checked if _is_off(row)]:
        text = (
            f"The small grid's η is over {percent(AGREEMENT)} off for {', '.join(off)}. Go by the full size."
        )
        notes.append(Caveat(text, Status.APPROXIMATE))
    comparison = Comparison(rows, tuple(notes), tuple(checked), kept.reused)
    issue_warnings(comparison)
    return comparison


def _row(recipe: Pattern, results: Iterator[Evaluation]) -> Record:
    names = {"pattern": recipe.name, "nominal": acceleration_text(recipe.acceleration)}
    return names | next(results).to_dict()


def _confirm_winner(
    rivals: Sequence[tuple[Record, Pattern]], check: Callable[[Pattern], Record]
) -> list[Record]:
    """Check the best row at full size, and the next while they might beat it. Returns those, best first."""
    checked: list[Record] = []
    best = 0.0
    for row, recipe in sorted(rivals, key=lambda rival: -_merit(rival[0]))[:_MAX_CHECKS]:
        if _merit(row) < (1 + AGREEMENT) * best:
            break
        row["full_size"] = check(recipe)
        row["compression"] = row["full_size"]["compression"]
        row["warnings"] = (*row["warnings"], *full_size_notes(row["eta"], row["full_size"]))
        row["status"] = status_names(status_of(row["warnings"]))
        best = max(best, _merit(row["full_size"]))
        checked.append(row)
    return sorted(checked, key=lambda row: -_merit(row["full_size"]))


def _merit(figures: Record) -> float:
    """The geometric mean of the parameters' η, or 0 if the scan was not solved."""
    merit = math.prod(figures["eta"].values()) ** (1 / max(len(figures["eta"]), 1))
    return 0 if math.isnan(merit) else merit


def _is_off(row: Record) -> bool:
    return Status.APPROXIMATE in status_of(full_size_notes(row["eta"], row["full_size"]))
