"""A designed scan beside the one that it started from."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Real

from ..errors import Caveat, Status
from ..models.base import SignalModel
from ..models.timing import fullest_lines
from ..report import Record, Report, Table, duration, percent
from ..sampling.calibration import has_calibration
from ..sampling.kinds import as_sampling
from ..sampling.reach import beyond_the_samples
from ..sampling.trajectory import Trajectory
from ..workflows.prediction.budget import stated_text
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.scan.scan import Scan
from .goal import Scored
from .limits import MOST_FREE_VALUES

# A total error that grew by this factor is worth a warning.
_WORSE = 1.1


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design(Report):
    """A designed scan beside the one it started from, both evaluated at full size.

    `design_pattern` and `design_sequence` return it.

    Attributes:
        gain: The ratio of their weighted geometric means of η, over all subjects. It is a lower bound if the
            start was not solved.
        before: The evaluation of the first subject's scan at the start.
        after: The same for the design.
        warnings: What to know before using the design. `status` has their kinds.
    """

    gain: float
    before: Evaluation
    after: Evaluation
    warnings: tuple[str, ...]

    @property
    def scan(self) -> Scan:
        """The first subject's scan with the designed protocol and mask."""
        return self.after.scan

    @property
    def mask(self) -> Real[np.ndarray, "Q N1 N2"] | Trajectory:
        """The designed full-size mask, (Q, N1, N2), or `Trajectory`."""
        return self.scan.mask

    @property
    def model(self) -> SignalModel:
        """The designed protocol."""
        return self.scan.model

    def _numbers(self) -> Record:
        return self.after.to_dict() | {"gain": self.gain, "start": self.before.to_dict()}

    def _heading(self) -> list[str]:
        bound = "at least " * _is_unsolved(self.before)
        lines = [f"Design: {bound}{self.gain:.3f}× the starting η, measured at full size"]
        for field in dataclasses.fields(self.model):
            old = getattr(self.before.scan.model, field.name)
            new = getattr(self.model, field.name)
            if hasattr(new, "shape") and not np.array_equal(old, new):
                text = ", ".join(f"{value:.5g}" for value in np.ravel(new))
                if np.size(new) > MOST_FREE_VALUES:
                    text = f"{np.size(new)} values from {np.min(new):.3g} to {np.max(new):.3g}"
                lines.append(f"{field.name} = {text}")
        first, now = (
            fullest_lines(scan.model, as_sampling(scan.mask).readouts).astype(int).tolist()
            for scan in (self.before.scan, self.scan)
        )
        if now != first:
            lines.append(f"Lines per kind of shot: {now}; at the start {first}")
        return lines

    def _tables(self) -> list[Table]:
        header = ["", "R", "scan time", *(f"η {name} (1/s)" for name in self.after.eta)]
        header += [*(f"CV {name}" for name in self.after.cv), *(f"SD {name}" for name in self.after.sd)]
        rows = [
            [
                label,
                one.acceleration,
                duration(one.scan_time_s),
                *one.eta.values(),
                *map(percent, one.cv.values()),
                *one.sd.values(),
            ]
            for label, one in (("start", self.before), ("design", self.after))
        ]
        errors: list[list[object]] = [
            ["mismatch", "", "mean error: start", "design", "total: start", "design"]
        ]
        for label, by_name in self.after.budget.items():
            for _, p in self.scan.roles.reported:
                both = self.before.budget[label][p.name], by_name[p.name]
                means = (stated_text(p, one["mean"], "+") for one in both)
                errors.append([label, p.name, *means, *(stated_text(p, one["total"]) for one in both)])
        return [[header, *rows], *([errors] if errors[1:] else [])]


def _is_unsolved(evaluation: Evaluation) -> bool:
    """`converged` does not tell: it is also false for sound solves whose draws missed the tolerance."""
    return math.isnan(sum(evaluation.cv.values()) + sum(evaluation.sd.values()))


def _worst_total(evaluation: Evaluation, name: str) -> float:
    return max((case[name]["total"] for case in evaluation.budget.values()), default=0)


def _reaches_elsewhere(mask: np.ndarray | Trajectory) -> bool:
    if not isinstance(mask, Trajectory) or mask.filled is None:
        return False
    own = beyond_the_samples(mask.positions, mask.weights, mask.plane)
    return own is None or not np.array_equal(own, mask.filled)


def design_between(start: Scored, best: Scored, notes: Sequence[str] = ()) -> Design:
    """The result of a search that began at `start` and found `best`, which may be the same."""
    before, after, notes = start.evaluations[0], best.evaluations[0], list(notes)
    if best is start:
        notes.append(
            Caveat("Nothing better than the start was found, so it is returned unchanged.", Status.NO_GAIN)
        )
    elif _is_unsolved(before):
        notes.append(
            "The start's solves did not converge, so it has no η or CV. The gain is over an upper bound on "
            "its η."
        )
    if grown := [
        name for name in after.cv if _worst_total(after, name) > _WORSE * _worst_total(before, name)
    ]:
        notes.append(
            f"With the aliasing, which the search only estimates, the total error of {' and '.join(grown)} "
            "is larger than at the start. Lower the acceleration, or give that parameter more weight."
        )
    if has_calibration(as_sampling(before.scan.mask)) and not has_calibration(as_sampling(after.scan.mask)):
        notes.append(
            "The start's calibration region is gone. To keep one, start from a pattern with a calibration "
            "size, not from a mask."
        )
    if _reaches_elsewhere(after.scan.mask):
        notes.append(
            "The turned readouts reach another part of k-space than the start, whose resolution the figures "
            "keep. Evaluate the exported trajectory for its own."
        )
    return Design(math.exp(best.log_eta - start.log_eta), before, after, (*notes, *after.warnings))
