"""Design a protocol with Optax, alone or together with the pattern."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checks import require_positive
from ..errors import InputError
from ..linalg.randomness import Seed, host_generator
from ..models.base import SignalModel
from ..models.spin_echo import FSE, GRASE, IPFSE
from ..models.timing import duration_s, shot_repetitions
from ..pulseq.layout import layout_of
from ..pulseq.setup import ScanSetup
from ..report import issue_warnings
from ..runtime.progress import Progress, Task, progress
from ..sampling.trajectory import Trajectory
from ..workflows.scan.mismatch import Mismatch
from ..workflows.scan.scan import Scan
from .aim import Aim, Start, quick_descent
from .counts import counts_at_bounds, is_within, split_bounds, variants, with_free_trains
from .descent import STEPS_FOR_A_PROTOCOL, STEPS_FOR_TURNS, descend
from .goal import (
    Scored,
    Weights,
    as_scans,
    check_effort,
    exponents_of,
    score,
    with_budgets,
    with_first_budget,
    with_total_error,
    within_time,
)
from .hardware import Hardware, hardware_for
from .limits import Bounds, Limits
from .pattern import improve_pattern, require_designable
from .quick_bias import coverage_of, design_cases, quick_squared_bias, simulates
from .quick_eta import is_costly, quick_log_eta, rings_of, sample_subjects
from .result import Design, checked_design

# Orders of TIs give many optima. At an effort of 1, this many random starts are tried.
_STARTS = 12
_STARTS_OF_A_LONG_TRAIN = 2
_REFOCUSING_DEG = (60, 180)
# So many of the best optima are evaluated with their aliasing.
_FINALISTS = 3
# Optima whose ln η differ by less are one and the same. Those that lag by more cannot win.
_SAME_OPTIMUM, _HOPELESS = 0.002, 0.1
# With fewer steps, the descent at full size gains less than its noise loses.
_FEWEST_STEPS = 30


class _Optimum(NamedTuple):
    loss: float
    model: SignalModel
    aim: Aim


class _Candidate(NamedTuple):
    scored: Scored
    aim: Aim

    @property
    def scans(self) -> list[Scan]:
        return [evaluation.scan for evaluation in self.scored.evaluations]


def design_sequence(
    scans: Scan | Sequence[Scan],
    bounds: Bounds | None = None,
    *,
    weights: Weights = None,
    max_rf_power: float | None = None,
    with_pattern: bool = False,
    rebalance: bool = True,
    effort: float = 1.0,
    key: Seed = 0,
    on_progress: Progress = None,
    mismatch: Mismatch | None = None,
    setup: ScanSetup | None = None,
    compress: bool = True,
    max_scan_time_s: float | None = None,
) -> Design:
    """Search for timings and angles with a higher η at the same σ.

    Adam runs from several starts on the η that the pattern would have without aliasing, and avoids lowering
    any weighted parameter's η. The best optima are evaluated at full size, and the winner goes on along the
    gradient of that η, with its aliasing. Last, its gain is checked on real tissue. This goes beyond the
    paper.

    Args:
        scans: One scan, or several subjects with the same model, matrix and pattern.
        bounds: (low, high) for each setting that may change, in its unit, such as {"ti_ms": (50, 3000),
            "flip_deg": (120, 180)}. TRs vary per TI, and angles per echo. The counts "etl", "lines" and
            "centre" take whole numbers. "flip_train_deg" frees a train of angles for each block. By default
            `model.default_bounds()`.
        weights: The exponent of each parameter's η in the goal. By default all are equal.
        max_rf_power: A limit on `model.rf_power()`, in 180° pulses per second.
        with_pattern: Design a pattern for each of those optima, and keep the best pair.
        rebalance: As in `design_pattern`.
        effort: Scales the length of the search.
        key: A JAX key or an integer seed.
        on_progress: Called with the optima evaluated and their total.
        mismatch: Minimise the total error instead, at the worst of these, such as {"B1": [0.8, 0.9, 1.1,
            1.2]}. The noise in it is that of a scan as long as the start. With B1 among them, the default
            bounds also free a spin echo's refocusing angles.
        setup: Keep to what this scanner can play in this field of view, at the start's bandwidth. The start
            and the design are then scored as `io.write_pulseq` plays them.
        compress: As in `evaluate`, by which the candidates are scored.
        max_scan_time_s: The design takes no longer. Its timings shrink to meet that; with `with_pattern`, the
            acceleration of a start that takes longer is raised first.

    Returns:
        A playable protocol with its gain; or the scan's own, if nothing better was found.

    Raises:
        InputError: If no playable protocol lies within the limits.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    listed, generator = as_scans(scans, compress), host_generator(key)
    model, hardware, notes = listed[0].model, None, []
    if setup is not None:
        if setup.slices != (listed[0].slices or 1):
            raise InputError(
                f"The setup has {setup.slices} slice(s), and the scan {listed[0].slices or 1}. Give both the "
                "same."
            )
        hardware, model, played_notes = hardware_for(model, layout_of(listed[0].lines, setup), setup)
        listed, notes = [scan.replace(model=model) for scan in listed], list(played_notes)
    if max_scan_time_s is not None:
        require_positive("max_scan_time_s", max_scan_time_s)
    if with_pattern and listed[0].pattern:
        listed, time_notes = within_time(listed, max_scan_time_s)
        notes += time_notes
    cases = design_cases(listed[0], mismatch)
    if bounds is None and "B1" in cases and isinstance(model, IPFSE | FSE | GRASE):
        bounds = model.default_bounds() | {"flip_deg": _REFOCUSING_DEG}
    exponents, (ranges, counts) = exponents_of(listed[0], weights), split_bounds(model, bounds)
    if "etl" in counts and not listed[0].pattern:
        raise InputError("Another etl needs another mask. Start from a pattern, not from a mask of your own.")
    searched, ranges = with_free_trains(model, ranges)
    limits = Limits(searched, listed[0], ranges, max_rf_power, max_scan_time_s, hardware)
    check_effort(effort)
    if with_pattern:
        require_designable(listed[0])
    is_allowed = bool(limits.allows(searched)) and is_within(model, counts)
    subjects, keeps_mask = sample_subjects(listed, generator), bool(cases) and not with_pattern
    coverage, rings = coverage_of(listed, keeps_mask), rings_of(listed[0])
    passes = np.asarray(limits.concatenations)
    log_eta = np.asarray(quick_log_eta(model, subjects, coverage.of_lines, rings, passes))
    noise = np.exp(-log_eta) / duration_s(model, passes * shot_repetitions(model, coverage.of_lines))
    reference = Start(log_eta, noise, 1.0 * (exponents > 0) * is_allowed)
    own = Aim(limits, cases, subjects, coverage, rings, exponents, reference)

    def aim_for(variant: SignalModel) -> Aim:
        changed = [scan.replace(model=variant.playable()) for scan in listed]
        return own._replace(
            limits=Limits(variant, changed[0], ranges, max_rf_power, max_scan_time_s, hardware),
            coverage=coverage_of(changed, keeps_mask),
            rings=rings_of(changed[0]),
        )

    aims = list(map(aim_for, variants(searched, counts))) if counts else [own]
    with progress("Searching for protocols") as advance:
        search = _Search(listed, own, hardware, effort, generator, mismatch)
        optima = _optima(aims, effort, generator, advance)[: _FINALISTS - with_pattern]
    finalists = optima or [_Optimum(0.0, model, own)] * is_allowed
    with progress("Designing", len(finalists) + 1, on_progress) as advance:
        best = search.best_of(finalists, with_pattern, rebalance, advance)
    if best is None and not is_allowed:
        raise InputError(
            "No playable protocol was found within the bounds, the RF limit and the scan time. Widen them, "
            "or raise the acceleration."
        )
    if not is_allowed:
        notes.append("The starting protocol lies outside the limits, so the design may be less efficient.")
    start = after = with_first_budget(search.start, mismatch)
    at_bounds = []
    if best and (best.scored.beats(search.start) or not is_allowed):
        after, designed = with_first_budget(best.scored, mismatch), best.scans[0].model
        at_bounds = best.aim.limits.reached(designed) + counts_at_bounds(designed, counts)
    result = checked_design(start, after, exponents, notes, at_bounds, must_gain=is_allowed and not cases)
    issue_warnings(result)
    return result


def _optima(aims: list[Aim], effort: float, generator: np.random.Generator, advance: Task) -> list[_Optimum]:
    """The distinct feasible optima without aliasing, best first."""
    found = []
    for done, aim in enumerate(aims):
        own = aim.limits.position_of(aim.limits.model)
        usual = _STARTS_OF_A_LONG_TRAIN if is_costly(aim.limits.model) or simulates(aim.cases) else _STARTS
        starts = max(2, round(effort * usual / math.sqrt(len(aims))))
        for index in range(starts):
            # The user's protocol often sits where the gradient vanishes, as at 180°, so it is nudged too.
            first = {
                name: generator.random(value.shape)
                if index
                else np.clip(value + generator.normal(0, 0.01, value.shape), 0, 1)
                for name, value in own.items()
            }
            lowest, position = quick_descent(aim, first)
            if np.isfinite(lowest):
                found.append(_Optimum(float(lowest), aim.limits.protocol(position), aim))
            advance(done * starts + index + 1, len(aims) * starts)
    distinct: list[_Optimum] = []
    for optimum in sorted(found, key=lambda one: one.loss):
        if not distinct or _SAME_OPTIMUM < optimum.loss - distinct[-1].loss < _HOPELESS:
            distinct.append(optimum)
    return distinct


class _Search:
    """The part of a design that works at full size.

    Attributes:
        start: The scans as they were given.
    """

    def __init__(
        self,
        scans: list[Scan],
        aim: Aim,
        hardware: Hardware | None,
        effort: float,
        generator: np.random.Generator,
        mismatch: Mismatch | None,
    ) -> None:
        self._mismatch = mismatch
        self._scans, self._hardware, self._effort, self._generator = scans, hardware, effort, generator
        self._exponents, self._seconds = (
            np.asarray(aim.exponents),
            scans[0].scan_time_s,
        )
        self.start = self._valued(score(scans, self._exponents), aim)

    def best_of(
        self, finalists: list[_Optimum], with_pattern: bool, rebalance: bool, advance: Task
    ) -> _Candidate | None:
        """None if none keeps to the scan time once it is on the scanner's raster."""
        turns, best = with_pattern and isinstance(self._scans[0].mask, Trajectory), None
        for done, (_, model, aim) in enumerate(finalists, 1):
            with progress("One protocol") as advance_pattern:
                candidate = self._scored(self._scans, model, None, aim)
                if candidate and with_pattern and not turns:
                    search = rebalance, self._effort / len(finalists), self._generator, advance_pattern
                    # A pattern is judged by its η alone.
                    scored = dataclasses.replace(candidate.scored, value=candidate.scored.log_eta)
                    scored = improve_pattern(candidate.scans, scored, self._exponents, *search)
                    candidate = _Candidate(self._valued(scored, aim), aim)
            if candidate and (best is None or candidate.scored.beats(best.scored)):
                best = candidate
            advance(done, len(finalists) + 1)
        if best and (descended := self._descended(best, turns)):
            best = self._better(descended, best)
        advance(len(finalists) + 1, len(finalists) + 1)
        return best

    def _better(self, new: _Candidate, old: _Candidate) -> _Candidate:
        """With mismatches, by their whole budgets: the quick estimate is blind to what the descent gained."""
        judged = [
            with_budgets(one.scored, self._mismatch, self._exponents, self._seconds)
            if self._mismatch
            else one.scored
            for one in (new, old)
        ]
        return new if judged[0].beats(judged[1]) else old

    def _descended(self, candidate: _Candidate, turns: bool) -> _Candidate | None:
        """Along the gradient at full size, if there is aliasing for that to gain by."""
        scans, aim = candidate.scans, candidate.aim
        steps = max(1, round(self._effort * (STEPS_FOR_TURNS if turns else STEPS_FOR_A_PROTOCOL)))
        is_full = not isinstance(scans[0].mask, Trajectory) and np.all(scans[0].mask)
        if not turns and (is_full or steps < _FEWEST_STEPS or not aim.limits.low):
            return None
        limits = aim.limits.for_sampling(scans[0].lines)
        aim = aim._replace(limits=limits, coverage=coverage_of(scans, bool(aim.cases)))
        gain = candidate.scored.log_etas - self.start.log_etas
        with progress("Descending", steps) as advance:
            model, mask = descend(
                scans, self._exponents, steps, self._generator, advance, turns=turns, aim=aim, gain=gain
            )
        return self._scored(scans, model, mask if turns else None, candidate.aim)

    def _scored(
        self, scans: list[Scan], model: SignalModel, mask: np.ndarray | Trajectory | None, aim: Aim
    ) -> _Candidate | None:
        played = self._hardware.nearest(model) if self._hardware else model
        changed = [scan.replace(model=played, pattern=mask) for scan in scans]
        longest = aim.limits.max_scan_time_s
        if longest is not None and changed[0].scan_time_s > longest * (1 + 1e-9):
            return None
        return _Candidate(self._valued(score(changed, self._exponents), aim), aim)

    def _valued(self, scored: Scored, aim: Aim) -> Scored:
        if not aim.cases:
            return scored
        bias = quick_squared_bias(scored.evaluations[0].scan.model, aim.cases, aim.subjects, aim.coverage)
        return with_total_error(scored, self._exponents, np.asarray(bias), self._seconds)
