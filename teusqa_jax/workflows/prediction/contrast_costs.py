"""What each contrast is worth."""

import dataclasses

import numpy as np

from ...errors import Caveat, InputError, Status
from ...inference.estimator import TISSUE_ESTIMATOR
from ...report import Record, Report, Table, issue_warnings
from ...runtime.progress import Progress, progress
from ..scan.scan import Scan, with_compress
from .evaluation import DEFAULT_TOLERANCE, sweep
from .grid import Grid, ScanOnGrid, scan_on


@dataclasses.dataclass(frozen=True, repr=False)
class ContrastCosts(Report):
    """What giving up each contrast costs, as `leave_one_out` returns it.

    Attributes:
        eta_kept: For each parameter, (Q,): η without that contrast, over η with all.
        cheapest: The contrast whose loss keeps the largest geometric mean of those.
        warnings: Why the ranking may not hold. `status` has their kinds.
    """

    eta_kept: dict[str, np.ndarray]
    cheapest: int
    warnings: tuple[str, ...]

    def _numbers(self) -> Record:
        return {
            "cheapest": self.cheapest,
            "eta_kept": {name: kept.tolist() for name, kept in self.eta_kept.items()},
        }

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
    estimator: str = TISSUE_ESTIMATOR,
    compress: bool = True,
) -> ContrastCosts:
    """Evaluate the scan without each contrast in turn, at the same scan time.

    The cheapest contrast is the one to spend on a calibration region.

    Args:
        scan: What is to be scored.
        grid: As in `evaluate`.
        method: As in `evaluate`.
        tolerance: As in `evaluate`.
        on_progress: Called with the evaluations done and their total.
        estimator: As in `evaluate`.
        compress: As in `evaluate`.

    Returns:
        The share of η that remains without each contrast.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    whole, contrasts = scan_on(with_compress(scan, compress), grid, method, estimator), scan.model.contrasts
    own = whole.order.contrast if whole.order else np.arange(contrasts)

    def without(index: int) -> ScanOnGrid:
        """The index Q leaves out nothing."""
        sampling = whole.problem.sampling.scaled(own != index)
        return dataclasses.replace(whole, problem=whole.problem.replace(sampling=sampling))

    with progress("Leaving out contrasts", contrasts + 1, on_progress) as advance:
        found = [(one.eta, one.converged) for one in sweep(without, contrasts + 1, tolerance, advance)]
    *etas, with_all = (eta for eta, _ in found)
    if not with_all:
        raise InputError("This model has no parameter with a CV, and so no η to compare contrasts by.")
    kept = {name: np.array([eta[name] for eta in etas]) / with_all[name] for name in with_all}
    notes = list(whole.warnings)
    if failed := sum(not converged for _, converged in found):
        text = f"{failed} evaluations did not converge, so the ranking is unsure. Use a small grid."
        notes.append(Caveat(text, Status.NOT_CONVERGED))
    result = ContrastCosts(kept, int(np.argmax(np.prod(list(kept.values()), 0))), tuple(notes))
    issue_warnings(result)
    return result
