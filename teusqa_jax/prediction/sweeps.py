"""Many evaluations of one scan: patterns against accelerations, and contrasts left out in turn."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ..devices import working_devices
from ..errors import InputError
from ..patterns.recipe import NAMES, PAPER_ACCELERATIONS, Pattern, acceleration_text
from ..patterns.sizes import Acceleration
from ..report import Progress, Report, Table, issue_warnings, percent
from ..scan import Scan
from .evaluation import DEFAULT_TOLERANCE, STAND_IN, Evaluation, evaluate_problem, summarise
from .problem import Grid, Problem, pose
from .solve import solve_exactly

_ACCELERATIONS_2D = ((1, 1), (2, 1), (3, 1), (4, 1), (6, 1), (8, 1))


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Report):
    """η of several patterns.

    Attributes:
        rows: For each pattern and acceleration, `Evaluation.to_dict()` with "pattern" and "nominal".
    """

    rows: tuple[dict[str, Any], ...]
    warnings: tuple[str, ...]
    _is_small: bool

    def _numbers(self) -> dict[str, Any]:
        return {"results": list(self.rows), "warnings": self.warnings}

    def _heading(self) -> list[str]:
        return [
            f"Patterns compared on a {'×'.join(map(str, self.rows[0]['grid']))} grid",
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
                *(row["discrepancy"], "*" * _is_doubtful(row)),
            ]
            for row in self.rows
        ]
        return [[header, *rows]]


def _is_doubtful(row: dict[str, Any]) -> bool:
    return not row["converged"] or any(text.startswith("The result rests") for text in row["warnings"])


def compare(
    scan: Scan,
    patterns: Iterable[str] = NAMES,
    accelerations: Iterable[Acceleration] | None = None,
    grid: Grid = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    on_progress: Progress = None,
) -> Comparison:
    """Evaluate each named pattern at each acceleration, by default the paper's eleven.

    The seed and any calibration region come from the scan's own pattern. `grid` and `tolerance` are those
    of `evaluate`. `on_progress(done, total)` is called after each.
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
    results = _sweep(
        lambda index: pose(scan.replace(pattern=recipes[index]), grid), len(recipes), tolerance, on_progress
    )
    rows = tuple(
        {"pattern": recipe.name, "nominal": acceleration_text(recipe.acceleration)} | result.to_dict()
        for recipe, result in zip(recipes, results, strict=True)
    )
    notes = [text for text in rows[0]["warnings"] if all(text in row["warnings"] for row in rows)]
    if any(map(_is_doubtful, rows)):
        notes.append("Rows marked * rest on the prior or did not converge. Evaluate them singly for details.")
    comparison = Comparison(rows, tuple(notes), rows[0]["grid"] != scan.plane)
    issue_warnings(comparison)
    return comparison


@dataclasses.dataclass(frozen=True, repr=False)
class ContrastCosts(Report):
    """What giving up each contrast costs.

    Attributes:
        eta_kept: For each parameter, (Q,): η without that contrast, over η with all.
        cheapest: The contrast whose loss keeps the largest geometric mean of those.
    """

    eta_kept: dict[str, np.ndarray]
    cheapest: int
    warnings: tuple[str, ...]

    def _numbers(self) -> dict[str, Any]:
        kept = {name: values.tolist() for name, values in self.eta_kept.items()}
        return {"cheapest": self.cheapest, "eta_kept": kept, "warnings": self.warnings}

    def _heading(self) -> list[str]:
        return [f"Contrast {self.cheapest} (counted from 0) is the cheapest to give up. The five cheapest:"]

    def _tables(self) -> list[Table]:
        order = np.argsort(-np.prod(list(self.eta_kept.values()), 0), kind="stable")[:5]
        header = ["contrast", *(f"η {name} kept" for name in self.eta_kept)]
        return [[header, *([q, *(float(kept[q]) for kept in self.eta_kept.values())] for q in order)]]


def leave_one_out(
    scan: Scan,
    grid: Grid = None,
    *,
    method: str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    on_progress: Progress = None,
) -> ContrastCosts:
    """Evaluate the scan without each contrast in turn, at the same scan time.

    The cheapest contrast is the one to spend on a calibration region. `grid`, `method` and `tolerance` are
    those of `evaluate`.
    """
    whole, contrasts = pose(scan, grid, method), len(scan.mask)

    def without(index: int) -> Problem:
        return dataclasses.replace(whole, mask=whole.mask * (np.arange(contrasts) != index)[:, None, None])

    found = [(r.eta, r.converged) for r in _sweep(without, contrasts + 1, tolerance, on_progress)]
    *etas, base = (eta for eta, _ in found)
    if not base:
        raise InputError("This model has no parameter with a CV, and so no η to compare contrasts by.")
    kept = {name: np.array([eta[name] for eta in etas]) / base[name] for name in base}
    notes = list(whole.warnings)
    if failed := sum(not converged for _, converged in found):
        notes.append(f"{failed} evaluations did not converge, so the ranking is unsure. Use a small grid.")
    result = ContrastCosts(kept, int(np.argmax(np.prod(list(kept.values()), 0))), tuple(notes))
    issue_warnings(result)
    return result


def _sweep(
    problem_at: Callable[[int], Problem], count: int, tolerance: float, on_progress: Progress
) -> Iterable[Evaluation]:
    """A few problems at a time, enough for every device, so that full-size masks do not pile up."""
    step = len(working_devices()) * (1 if jax.default_backend() == "cpu" else 6)
    for start in range(0, count, step):
        problems: Sequence[Problem] = [problem_at(index) for index in range(start, min(start + step, count))]
        if problems[0].tile is not None and all(problem.tile == problems[0].tile for problem in problems):
            results = map(summarise, problems, solve_exactly(problems))
        else:
            results = (evaluate_problem(problem, tolerance) for problem in problems)  # type: ignore[assignment]
        for done, result in enumerate(results, start + 1):
            if on_progress:
                on_progress(done, count)
            yield result
