"""A designed scan beside the one that it started from."""

import dataclasses
import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Real

from ..errors import Caveat, Status
from ..inference.estimator import TISSUE_ESTIMATOR
from ..inference.pipeline import Pipeline
from ..models.base import SignalModel
from ..models.timing import fullest_lines
from ..report import Record, Report, Table, duration, percent
from ..sampling.calibration import has_calibration
from ..sampling.kinds import as_sampling
from ..sampling.reach import beyond_the_samples
from ..sampling.trajectory import Trajectory
from ..workflows.estimators.pipeline_slices import pipeline_record
from ..workflows.prediction.budget import stated_text
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.scan.scan import Scan
from .goal import Exponents, Scored
from .limits import MOST_FREE_VALUES
from .survival import B1_RANGE, survival

# A total error that grew by this factor is worth a warning.
_WORSE = 1.1
# So is a scan time that did, and an effect of B1 that grew by this factor and by this much.
_LONGER, _MORE_SENSITIVE, _NOTABLE_ERROR = 1.25, 1.5, 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design(Report):
    """A designed scan beside the one it started from, both evaluated at full size.

    `design_pattern` and `design_sequence` return it.

    Attributes:
        gain: The ratio of their weighted geometric means of η that survives: the least of `nominal_gain` and
            the gains in `checks`. It is a lower bound if the start was not solved.
        before: The evaluation of the first subject's scan at the start.
        after: The same for the design.
        warnings: What to know before using the design. `status` has their kinds.
        nominal_gain: That ratio with the model and the subjects that the design was made for.
        checks: Both scans in the simulator of real tissue, on a subject that the design did not see. For each
            "B1" there is the "gain", each parameter's in "gains", and in "mean_error" how far the ROI's mean
            is off at the start and in the design, without aliasing. A model without pulses has one check,
            with its own signal and a "B1" of None.
        at_bounds: The limits that hold the design back, in words.
        estimator: The one that the gain holds for. For any but "tissue", the gains are those in 1 / (total
            error² × scan time), and `before` and `after` are still the bounds.
        pipeline: Its best rank and weight, if it is a `Pipeline`.
        smoothness: The best weight of "smoothed", in mm².
        candidates: For such an estimator, each "pattern" that was tried, with its "total" errors and the
            settings that its data gave.
        unseen: The same for the "start" and the "design", each with its best settings, on another subject.
    """

    gain: float
    before: Evaluation
    after: Evaluation
    warnings: tuple[str, ...]
    nominal_gain: float = 1.0
    checks: tuple[Record, ...] = ()
    at_bounds: tuple[str, ...] = ()
    estimator: str = TISSUE_ESTIMATOR
    pipeline: Pipeline | None = None
    smoothness: float | None = None
    candidates: tuple[Record, ...] = ()
    unseen: dict[str, Record] | None = None

    @property
    def scan(self) -> Scan:
        """The first subject's scan with the designed protocol and mask."""
        return self.after.scan

    @property
    def mask(self) -> Real[np.ndarray, "Q N1 N2"] | Trajectory:
        """The designed full-size mask, (Q, N1, N2), or `Trajectory`, as a scanner plays it."""
        return self.scan.lines

    @property
    def model(self) -> SignalModel:
        """The designed protocol."""
        return self.scan.model

    def _numbers(self) -> Record:
        return self.after.to_dict() | {
            "gain": self.gain,
            "nominal_gain": self.nominal_gain,
            "checks": self.checks,
            "at_bounds": self.at_bounds,
            "estimator": self.estimator,
            "pipeline": pipeline_record(self.pipeline),
            "smoothness": self.smoothness,
            "candidates": self.candidates,
            "unseen": self.unseen,
            "start": self.before.to_dict(),
        }

    def _heading(self) -> list[str]:
        bound = "at least " * _is_unsolved(self.before)
        lines = [
            f"Design: {bound}{self.gain:.3f}× the starting η, measured at full size, for the MAP estimator"
        ]
        if self.unseen:
            lines = [
                f"Design for {self.pipeline or self.estimator}: {self.unseen['design']['pattern']}",
                f"{self.gain:.3f}× the start's 1 / (total error² × scan time), on the worse of "
                f"two subjects. On its own it has {self.nominal_gain:.3f}×.",
            ]
        if self.checks:
            how = "in the simulator of real tissue, at the worst B1 and " * bool(self.checks[0]["B1"])
            lines.append(
                f"That is what survives {how}on another subject. As designed, it is {self.nominal_gain:.3f}×."
            )
        for field in dataclasses.fields(self.model):
            old = getattr(self.before.scan.model, field.name)
            new = getattr(self.model, field.name)
            if (hasattr(new, "shape") or isinstance(new, int)) and not np.array_equal(old, new):
                text = ", ".join(f"{value:.5g}" for value in np.ravel(new))
                if np.size(new) > MOST_FREE_VALUES:
                    text = f"{np.size(new)} values from {np.min(new):.3g} to {np.max(new):.3g}"
                lines.append(f"{field.name} = {text}")
        lines += [f"Held back: {'; '.join(self.at_bounds)}"] * bool(self.at_bounds)
        first, now = (
            fullest_lines(scan.model, as_sampling(scan.lines).readouts).astype(int).tolist()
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
        if self.unseen:
            scores = (
                self._score_table("on another subject", self.unseen.values()),
                self._score_table("tried", self.candidates),
            )
            return [*scores, [["the bound", *header[1:]], *rows]]
        return [[header, *rows], *([errors] if errors[1:] else []), *self._check_tables()]

    def _score_table(self, title: str, records: Iterable[Record]) -> Table:
        reported = [parameter for _, parameter in self.scan.roles.reported]
        rows: list[list[object]] = [[title, "rank", "weight", *(f"total error {p.name}" for p in reported)]]
        for one in records:
            settings = one["pipeline"] or {"rank": None, "weight": one["smoothness"]}
            errors = (stated_text(p, one["total"][p.name]) for p in reported)
            rows.append([one["pattern"], settings["rank"], settings["weight"], *errors])
        return rows

    def _check_tables(self) -> list[Table]:
        reported = [parameter for _, parameter in self.scan.roles.reported]
        rows: list[list[object]] = [["real tissue, at B1", "", "gain", "mean error: start", "design"]]
        for check in self.checks:
            for p in reported * bool(check["B1"]):
                errors = (stated_text(p, one, "+") for one in check["mean_error"][p.name])
                rows.append([f"{check['B1']:g}", p.name, check["gains"][p.name], *errors])
        return [rows] if rows[1:] else []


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


def _b1_notes(checks: Sequence[Record], scan: Scan) -> list[str]:
    """For the parameters that the design makes clearly more sensitive to B1."""
    texts = []
    for p in (p for _, p in scan.roles.reported if p.log and len(checks) > 1):
        before, after = np.ptp([check["mean_error"][p.name] for check in checks], axis=0)
        if after > max(_MORE_SENSITIVE * before, before + _NOTABLE_ERROR):
            texts.append(f"{p.name} by {after:.0%}, where it was {before:.0%}")
    text = (
        f"A B1 from {B1_RANGE[0]} to {B1_RANGE[-1]} moves the design's {' and '.join(texts)}. Measure B1 "
        "(--known), or design against it (--mismatch B1=0.8:1.2)."
    )
    return [text] * bool(texts)


def checked_design(
    start: Scored,
    best: Scored,
    exponents: Exponents,
    notes: Sequence[str] = (),
    at_bounds: Sequence[str] = (),
    must_gain: bool = True,
) -> Design:
    """The result of a search that began at `start` and found `best`, which may be the same.

    Args:
        must_gain: Whether the start is returned if no gain in η survives.
    """
    before, after, notes = start.evaluations[0], best.evaluations[0], list(notes)
    nominal = math.exp(best.log_eta - start.log_eta)
    checks = () if best is start else survival(before.scan, after.scan, exponents)
    gain = min([nominal, *(check["gain"] for check in checks)])
    if best is start or (must_gain and gain <= 1):
        text = "Nothing better than the start was found, so it is returned unchanged."
        if checks:
            text += f" A design with {nominal:.3f}× its η kept only {gain:.3f}× in its check."
        return Design(1.0, before, before, (*notes, Caveat(text, Status.NO_GAIN), *before.warnings))
    notes += _b1_notes(checks, after.scan)
    if after.scan_time_s > _LONGER * before.scan_time_s:
        notes.append(
            f"The design takes {duration(after.scan_time_s)}, and the start {duration(before.scan_time_s)}. "
            "To cap that, give --minutes."
        )
    if _is_unsolved(before):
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
    return Design(gain, before, after, (*notes, *after.warnings), nominal, checks, tuple(at_bounds))
