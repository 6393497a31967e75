"""What a design maximises, and how its result is reported."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, require_choice
from ..estimation.espirit import has_calibration
from ..fingerprint import fingerprint
from ..models.base import SignalModel
from ..prediction.evaluation import Evaluation, evaluate_problem
from ..prediction.problem import pose
from ..report import Report, Table, duration, percent
from ..scan import Scan

Weights = Mapping[str, float] | None


def as_scans(scans: Scan | Sequence[Scan]) -> list[Scan]:
    listed = [scans] if isinstance(scans, Scan) else list(scans)
    if not listed:
        raise InputError("A design needs at least one scan.")
    if len({fingerprint(scan.model, np.asarray(scan.mask, float)) for scan in listed}) > 1:
        raise InputError(
            "The scans of one design must share their model, matrix and pattern. Only the subject may differ."
        )
    return listed


def exponents(model: SignalModel, weights: Weights) -> np.ndarray:
    """(P,), summing to 1. By default every parameter that has a CV counts the same."""
    if weights is None:
        weights = {parameter.name: 1.0 for parameter in model.parameters if parameter.log}
    for name in weights:
        require_choice("parameter", name, model.names[2:])
    values = np.array([weights.get(name, 0.0) for name in model.names], float)
    if not np.all(np.isfinite(values) & (values >= 0)) or not values.sum():
        raise InputError(f"The weights must be at least 0 and not all 0, but are {dict(weights)}.")
    return values / values.sum()


@dataclasses.dataclass(frozen=True)
class Scored:
    """Scans measured at full size. `value` is the mean over them of Σ weight·ln η."""

    evaluations: tuple[Evaluation, ...]
    value: float
    error: float

    def beats(self, other: "Scored") -> bool:
        sound = all(evaluation.converged for evaluation in self.evaluations)
        return sound and self.value - other.value > 2 * math.hypot(self.error, other.error) + 1e-9


def score(scans: Sequence[Scan], powers: np.ndarray) -> Scored:
    evaluations = tuple(evaluate_problem(pose(scan, "full")) for scan in scans)
    values, errors = [], []
    for result in evaluations:
        weighted = list(zip(result.scan.model.names, powers, strict=True))[2:]
        spread = result.cv | result.sd
        values.append(-sum(w * math.log(spread[name] ** 2 * result.scan_time_s) for name, w in weighted))
        errors.append(
            max((result.eta_standard_error[name] / eta for name, eta in result.eta.items()), default=0)
        )
    return Scored(evaluations, float(np.mean(values)), float(np.mean(errors)))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design(Report):
    """A designed scan beside the one it started from, both measured at full size.

    Attributes:
        gain: The ratio of their weighted geometric means of η, over all subjects.
        before: The evaluation of the first subject's scan at the start.
        after: The same for the design.
    """

    gain: float
    before: Evaluation
    after: Evaluation
    warnings: tuple[str, ...]

    @classmethod
    def between(cls, start: Scored, best: Scored, notes: Sequence[str] = ()) -> "Design":
        if best is start:
            notes = [*notes, "Nothing better than the start was found, so it is returned unchanged."]
        after = best.evaluations[0]
        if has_calibration(start.evaluations[0].scan.mask) and not has_calibration(after.scan.mask):
            notes = [
                *notes,
                "The start's calibration region is gone. To keep one, start from a pattern with a "
                "calibration size, not from a mask.",
            ]
        return cls(math.exp(best.value - start.value), start.evaluations[0], after, (*notes, *after.warnings))

    @property
    def scan(self) -> Scan:
        return self.after.scan

    @property
    def mask(self) -> np.ndarray:
        """Full size, (Q, N1, N2)."""
        return self.scan.mask

    @property
    def model(self) -> SignalModel:
        return self.scan.model

    def _numbers(self) -> dict[str, Any]:
        return self.after.to_dict() | {
            "gain": self.gain,
            "start": self.before.to_dict(),
            "warnings": self.warnings,
        }

    def _heading(self) -> list[str]:
        lines = [f"Design: {self.gain:.3f}× the starting η, measured at full size"]
        for field in dataclasses.fields(self.model):
            old, new = getattr(self.before.scan.model, field.name), getattr(self.model, field.name)
            if hasattr(new, "shape") and not np.array_equal(old, new):
                lines.append(f"{field.name} = " + ", ".join(f"{value:.5g}" for value in np.ravel(new)))
        if (now := _shot_lines(self.scan)) != (first := _shot_lines(self.before.scan)):
            lines.append(f"Lines per kind of shot: {now}; at the start {first}")
        return lines

    def _tables(self) -> list[Table]:
        header = ["", "R", "scan time", *(f"η {name} (1/s)" for name in self.after.eta)]
        header += [*(f"CV {name}" for name in self.after.cv), *(f"SD {name}" for name in self.after.sd)]
        rows = [
            [
                label,
                r.acceleration,
                duration(r.scan_time_s),
                *r.eta.values(),
                *map(percent, r.cv.values()),
                *r.sd.values(),
            ]
            for label, r in (("start", self.before), ("design", self.after))
        ]
        return [[header, *rows]]


def _shot_lines(scan: Scan) -> list[int]:
    return [int(scan.mask[list(shot.contrasts)].sum((1, 2)).max()) for shot in scan.model.shots()]


def sample_roi(scan: Scan, count: int, generator: np.random.Generator) -> np.ndarray:
    """(count, 3) positions (slice, i, j), spread evenly over the full-size ROI."""
    inside = np.argwhere(scan.roi.reshape(-1, *scan.plane))
    return inside[np.resize(generator.permutation(len(inside)), count)]


def voxels_at(scan: Scan, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """theta, (…, P), and the coils over σ, (…, C), at positions (…, 3)."""
    s, i, j = np.moveaxis(where, -1, 0)
    coils = scan.coils.reshape(-1, *scan.coils.shape[-3:])[s, :, i, j] / scan.sigma
    return scan.theta.reshape(-1, *scan.theta.shape[-3:])[s, i, j], coils
