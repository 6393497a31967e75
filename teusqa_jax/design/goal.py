"""What a design maximises: the weighted geometric mean of the parameters' η, over all subjects."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..checks import require_choice, require_positive
from ..errors import InputError
from ..report import duration
from ..runtime.checkpoints import fingerprint
from ..sampling.encoding import Encoding, own_encoding_refusal
from ..sampling.kinds import as_sampling
from ..workflows.prediction.evaluation import evaluate_on_grid, with_budget
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.prediction.grid import scan_on
from ..workflows.scan.duration import sampling_within
from ..workflows.scan.mismatch import Mismatch, true_scans
from ..workflows.scan.scan import Scan, with_compress

Weights = Mapping[str, float] | None
# The weight of each entry of theta in the geometric mean. They sum to 1.
Exponents = Float[np.ndarray, " P"]
_MAX_EFFORT = 1000
# A mean over a region shrinks the errors that differ between voxels, and leaves the one that they share. So
# at full size that one counts as in a region of so many.
REGION_VOXELS = 16


def as_scans(scans: Scan | Sequence[Scan], compress: bool = True) -> list[Scan]:
    listed = [with_compress(scan, compress) for scan in ([scans] if isinstance(scans, Scan) else scans)]
    if not listed:
        raise InputError("A design needs at least one scan.")
    if any(isinstance(scan.mask, Encoding) for scan in listed):
        raise own_encoding_refusal("A design")
    kinds = {
        (
            fingerprint(scan.model, as_sampling(scan.mask)),
            scan.roles.known,
        )
        for scan in listed
    }
    if len(kinds) > 1:
        raise InputError(
            "The scans of one design must share their model, matrix and pattern. Only the subject may differ."
        )
    return listed


def within_time(scans: list[Scan], max_scan_time_s: float | None) -> tuple[list[Scan], list[str]]:
    """With a higher acceleration if they take too long, and a note of that."""
    if max_scan_time_s is None:
        return scans, []
    require_positive("max_scan_time_s", max_scan_time_s)
    first = scans[0]
    if (seconds := first.scan_time_s) <= max_scan_time_s:
        return scans, []
    pattern = first.pattern and sampling_within(max_scan_time_s, first.model, first.pattern, first)
    if pattern is None:
        raise InputError(
            f"The scan takes {duration(seconds)}, and its pattern cannot be made to take "
            f"{duration(max_scan_time_s)}. Start from a Halton pattern, allow more time, or design the "
            "sequence."
        )
    text = f"The scan would take {duration(seconds)}, so the design starts from the pattern {pattern}."
    return [scan.replace(pattern=pattern) for scan in scans], [text]


def check_effort(effort: float) -> None:
    require_positive("effort", effort)
    if effort > _MAX_EFFORT:
        raise InputError(f"The effort is {effort:g}, but at most {_MAX_EFFORT}. The default is 1.")


def exponents_of(scan: Scan, weights: Weights) -> Exponents:
    """By default every reported parameter that has a CV counts the same; or if none has one, all do."""
    reported = [parameter for _, parameter in scan.roles.reported]
    if weights is None:
        weights = {parameter.name: 1.0 for parameter in reported if parameter.log}
        weights = weights or {parameter.name: 1.0 for parameter in reported}
    for name in weights:
        require_choice("parameter", name, [parameter.name for parameter in reported])
    values = np.array([weights.get(name, 0.0) for name in scan.model.names], float)
    if not np.all(np.isfinite(values) & (values >= 0)) or not values.sum():
        raise InputError(f"The weights must be at least 0 and not all 0, but are {dict(weights)}.")
    return values / values.sum()


@dataclasses.dataclass(frozen=True)
class Scored:
    """Scans evaluated at full size.

    Attributes:
        log_etas: The mean over them of ln η, for each entry of theta; 0 for those that are not reported.
        log_eta: Σ exponent·log_etas.
        value: What is to be maximised: `log_eta`, unless there are mismatches.
        error: Its standard error.
    """

    evaluations: tuple[Evaluation, ...]
    log_etas: Float[np.ndarray, " P"]
    log_eta: float
    value: float
    error: float

    def beats(self, other: "Scored") -> bool:
        """Whether it is better by more than chance and rounding explain."""
        converged = all(evaluation.converged for evaluation in self.evaluations)
        return converged and self.value - other.value > 2 * math.hypot(self.error, other.error) + 1e-9


def score(scans: Sequence[Scan], exponents: Exponents) -> Scored:
    evaluations = tuple(evaluate_on_grid(scan_on(scan, "full")) for scan in scans)
    each, errors = [], []
    for result in evaluations:
        log_etas = {name: -math.log(sd**2 * result.scan_time_s) for name, sd in result._least_sd.items()}
        each.append([log_etas.get(name, 0.0) for name in result.scan.model.names])
        shares = [result.eta_standard_error[name] / eta for name, eta in result.eta.items()]
        errors.append(max(np.nan_to_num(shares), default=0))
    mean = np.mean(each, 0)
    return Scored(evaluations, mean, float(exponents @ mean), float(exponents @ mean), float(np.mean(errors)))


def with_total_error(
    scored: Scored, exponents: Exponents, squared_bias: Float[np.ndarray, " P"], seconds: float
) -> Scored:
    """Valued by −Σ exponent·ln(total error²), with the noise of a scan of `seconds`."""
    values = []
    for result in scored.evaluations:
        named, sd = result.scan.roles.named, result._least_sd
        weights, bias = named(exponents.tolist()), named(squared_bias.tolist())
        squares = {name: sd[name] ** 2 * result.scan_time_s / seconds + bias[name] for name in weights}
        values.append(-sum(weight * math.log(squares[name]) for name, weight in weights.items()))
    return dataclasses.replace(scored, value=float(np.mean(values)))


def with_budgets(scored: Scored, mismatch: Mismatch, exponents: Exponents, seconds: float) -> Scored:
    """As `with_total_error`, with the first subject's budget, weighed as in `aliased_squared_bias`."""
    first = with_first_budget(scored, mismatch).evaluations[0]
    squares = [
        max(
            case[name]["rms"] ** 2 + (REGION_VOXELS - 1) * case[name]["mean"] ** 2
            for case in first.budget.values()
        )
        if name in first._least_sd
        else 0.0
        for name in first.scan.model.names
    ]
    return with_total_error(scored, exponents, np.array(squares), seconds)


def with_first_budget(scored: Scored, mismatch: Mismatch | None) -> Scored:
    """With the error budget of the first subject, whose figures a design shows."""
    first, *others = scored.evaluations
    return dataclasses.replace(
        scored, evaluations=(with_budget(first, true_scans(first.scan, mismatch)), *others)
    )
