"""Rerun the paper's simulations."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from ...inference.estimator import MAP_ESTIMATOR
from ...report import Record, Report, Table
from ...sampling.patterns.recipe import Pattern
from ...sampling.patterns.sizes import overall
from ..arrays.reconstruction import reconstruct
from ..arrays.simulation import add_noise, simulate
from ..measured.noise import estimate_sigma
from ..prediction.comparison import Comparison, compare
from ..prediction.evaluation import evaluate_on_grid
from ..prediction.grid import scan_on
from ..scan.scan import Scan
from .monte_carlo import MonteCarlo, measure
from .paper_cases import Effort, fse_scan, grase_scan, ipfse_scan, monte_carlo_cases
from .repeatability import Retest, retest
from .tally import Tally

# Runs that fail to converge do so slowly, and are counted either way.
RUN_SETTINGS: Record = {"max_iterations": 40, "single_precision": True, "estimator": MAP_ESTIMATOR}
_PREDICTION_DRAWS = 32


@dataclasses.dataclass(frozen=True)
class Verified:
    """One set of Monte Carlo runs against the full-size prediction, and against the small grid's."""

    experiment: str
    full: MonteCarlo
    small: MonteCarlo

    def to_dict(self) -> Record:
        pattern = self.full.predicted.scan.pattern
        small = {"small_grid": {"eta": self.small.predicted.eta, "ratio": self.small.ratio}}
        return {"experiment": self.experiment, "pattern": str(pattern)} | self.full.to_dict() | small


@dataclasses.dataclass(frozen=True, repr=False)
class PaperResults(Report):
    comparisons: dict[str, Comparison]
    verified: tuple[Verified, ...]
    retests: dict[str, Retest]
    warnings: tuple[str, ...] = ()

    def _numbers(self) -> Record:
        return {
            "comparisons": {name: result.to_dict() for name, result in self.comparisons.items()},
            "monte_carlo": [case.to_dict() for case in self.verified],
            "retests": {name: result.to_dict() for name, result in self.retests.items()},
        }

    def _heading(self) -> list[str]:
        return [
            "The paper's simulations, on built-in phantoms. Ratios are η measured over η predicted: q25, "
            "median, q75."
        ]

    def _tables(self) -> list[Table]:
        def quartiles(result: MonteCarlo, name: str) -> str | None:
            return " ".join(f"{q:.2f}" for q in result.ratio[name].values()) if name in result.ratio else None

        runs = [
            [c.experiment, str(c.full.predicted.scan.pattern), c.full.not_converged]
            + [quartiles(result, name) for result in (c.full, c.small) for name in ("T1", "T2")]
            for c in self.verified
        ]
        header = ["Monte Carlo", "pattern", "not converged", "T1", "T2", "T1, small grid", "T2, small grid"]
        tables: list[Table] = [[header, *runs]]
        parts: list[tuple[str, Report]] = [*self.comparisons.items(), *self.retests.items()]
        for name, result in parts:
            first, *rows = result._tables()[0]
            tables.append([[f"{name} {first[0] or 'test–retest'}", *first[1:]], *rows])
        return tables


def rerun_paper(
    effort: Effort, noisy_runs: Callable[[str, Scan], Tally], on_progress: Callable[[int, int], None]
) -> PaperResults:
    """`noisy_runs(name, scan)` makes, or recalls, `effort.runs` runs with `RUN_SETTINGS`."""
    cases = list(monte_carlo_cases(effort))
    verified: list[Verified] = []
    for experiment, scan in cases:
        on_progress(len(verified), len(cases) + 2)
        tally = noisy_runs(f"{experiment}-{scan.pattern}".lower().replace(" ", "-"), scan)
        full, small = (
            evaluate_on_grid(
                scan_on(scan, grid, estimator=MAP_ESTIMATOR), draws=min(effort.runs, _PREDICTION_DRAWS)
            )
            for grid in ("full", effort.grid)
        )
        verified.append(
            Verified(experiment, measure(full, tally, effort.runs), measure(small, tally, effort.runs))
        )

    up_to_24 = [r for r in effort.compared if overall(r) <= 24]
    comparisons = {
        "IP-FSE": compare(ipfse_scan(effort.matrix), accelerations=effort.compared, grid=effort.grid),
        "GRASE": compare(grase_scan(effort.matrix), accelerations=effort.compared, grid=effort.grid),
        "FSE": compare(fse_scan(effort.matrix), accelerations=up_to_24, grid=effort.grid),
    }
    on_progress(len(cases) + 1, len(cases) + 2)
    retests = {
        "IP-FSE": _simulated_retest(
            ipfse_scan(effort.paper_matrix).replace(pattern=Pattern("halton", (8, 4)))
        ),
        "GRASE": _simulated_retest(
            grase_scan(effort.paper_matrix).replace(pattern=Pattern("halton", (4, 4)))
        ),
    }
    on_progress(len(cases) + 2, len(cases) + 2)
    return PaperResults(comparisons, tuple(verified), retests)


def _simulated_retest(scan: Scan) -> Retest:
    """As with real scans, σ comes from their difference."""
    model, clean = scan.model, simulate(scan.model, scan.theta, scan.coils, scan.mask)
    scans = [add_noise(clean, scan.mask, scan.sigma, jax.random.key(seed)) for seed in (1, 2)]
    sigma = estimate_sigma(scans[0], scan.mask, scans[1])
    predicted = evaluate_on_grid(scan_on(scan, "full"))
    found = [reconstruct(model, kspace, scan.coils, scan.mask, sigma) for kspace in scans]
    first, second = ({name: model.to_maps(result.theta)[name] for name in predicted.cv} for result in found)
    labels = scan.tissue.roi * scan.roi
    nominal = {
        name: {
            int(label): float(scan.tissue.maps[name][labels == label][0])
            for label in np.unique(labels[labels > 0])
        }
        for name in predicted.cv
    }
    result = retest(
        first, second, labels, predicted.scan_time_s, nominal=nominal, predicted_cv=predicted.cv_maps
    )
    failed = () if all(r.converged for r in found) else ("A reconstruction did not converge.",)
    return dataclasses.replace(result, warnings=(*result.warnings, *failed))
