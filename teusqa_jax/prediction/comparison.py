"""Patterns against accelerations."""

import dataclasses
from collections.abc import Iterable

from ..checks import shape_text
from ..errors import Caveat, InputError, Status, status_of
from ..patterns.recipe import NAMES, PAPER_ACCELERATIONS, Pattern, acceleration_text
from ..patterns.sizes import Acceleration
from ..report import Progress, Record, Report, Table, issue_warnings, percent
from ..scan.scan import Scan
from .evaluation import DEFAULT_TOLERANCE
from .evaluation_result import STAND_IN
from .problem import Grid, problem_on
from .sweep import sweep

_ACCELERATIONS_2D = ((1, 1), (2, 1), (3, 1), (4, 1), (6, 1), (8, 1))
_DOUBTFUL = Status.NOT_CONVERGED | Status.RESTS_ON_PRIOR


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Report):
    """η of several patterns and accelerations, as `compare` returns it.

    Attributes:
        rows: For each pattern and acceleration, `Evaluation.to_dict()` with the pattern's name under
            "pattern", and the acceleration asked for, as text, under "nominal".
        warnings: Those that concern all rows, and whether some rows are doubtful.
    """

    rows: tuple[Record, ...]
    warnings: tuple[str, ...]
    _is_small: bool

    def _numbers(self) -> Record:
        return {"results": list(self.rows)}

    def _heading(self) -> list[str]:
        return [
            f"Patterns compared on a {shape_text(self.rows[0]['grid'])} grid",
            *[STAND_IN] * self._is_small,
        ]

    def _tables(self) -> list[Table]:
        first = self.rows[0]
        header = ["pattern", "R", "time (min)", *(f"η {name} (1/s)" for name in first["eta"])]
        header += [
            *(f"CV {name}" for name in first["cv"]),
            *(f"SD {name}" for name in first["sd"]),
            "discrepancy",
            "",
        ]
        rows = [
            [
                *(row["pattern"], row["nominal"], f"{row['scan_time_s'] / 60:.1f}"),
                *(*row["eta"].values(), *map(percent, row["cv"].values()), *row["sd"].values()),
                *(row["discrepancy"], "*" if status_of(row["warnings"]) & _DOUBTFUL else ""),
            ]
            for row in self.rows
        ]
        return [[header, *rows]]


def compare(
    scan: Scan,
    patterns: Iterable[str] = NAMES,
    accelerations: Iterable[Acceleration] | None = None,
    grid: Grid = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    on_progress: Progress = None,
) -> Comparison:
    """Evaluate each of several patterns at each of several accelerations.

    Args:
        scan: Its own pattern gives the seed, and any calibration region or ellipse.
        patterns: Names out of `patterns.NAMES`; by default all six.
        accelerations: Each is R or (R1, R2). By default the paper's eleven, or 1 to 8 for a 2D scan.
        grid: As in `evaluate`.
        tolerance: As in `evaluate`.
        on_progress: Called with the evaluations done and their total.

    Returns:
        A row for each pair. Print it for a table.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    if accelerations is None:
        accelerations = _ACCELERATIONS_2D if scan.plane[1] == 1 else PAPER_ACCELERATIONS
    template, accelerations = scan.pattern or Pattern(), list(accelerations)
    recipes = [
        dataclasses.replace(template, name=name, acceleration=r) for name in patterns for r in accelerations
    ]
    if not recipes:
        raise InputError("There is nothing to compare. Give at least one pattern and one acceleration.")
    for recipe in recipes:
        recipe.check(scan.plane)
    results = sweep(
        lambda index: problem_on(scan.replace(pattern=recipes[index]), grid),
        len(recipes),
        tolerance,
        on_progress,
    )
    rows = tuple(
        {"pattern": recipe.name, "nominal": acceleration_text(recipe.acceleration)} | result.to_dict()
        for recipe, result in zip(recipes, results, strict=True)
    )
    notes = [text for text in rows[0]["warnings"] if all(text in row["warnings"] for row in rows)]
    if doubts := status_of(text for row in rows for text in row["warnings"]) & _DOUBTFUL:
        notes.append(
            Caveat(
                "Rows marked * rest on the prior or did not converge. Evaluate them singly for details.",
                doubts,
            )
        )
    comparison = Comparison(rows, tuple(notes), rows[0]["grid"] != scan.plane)
    issue_warnings(comparison)
    return comparison
