"""Design for an estimator: the density, the pattern and the settings with the least total error under it.

Such an estimator has a bias, which η knows nothing of. So each candidate is simulated on a finer grid and
reconstructed, all under the same noise.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..errors import Caveat, InputError, Status
from ..inference.pipeline import MAX_RANK, Pipeline
from ..report import Record
from ..runtime.progress import Task
from ..sampling.calibration import has_calibration
from ..sampling.kinds import as_sampling
from ..sampling.patterns.recipe import Pattern
from ..sampling.patterns.rotations import ANGLES
from ..sampling.trajectory import Trajectory
from ..workflows.estimators.pipeline_slices import as_pipeline, pipeline_record
from ..workflows.estimators.tuning import WEIGHT_STEP, Point, least
from ..workflows.scan.duration import sampling_within
from ..workflows.scan.scan import PatternOrSampling, Scan, order_of, sampling_label
from ..workflows.validation.estimator_comparison import USUAL_FINER, is_smoothed, noisy_scans, ready
from ..workflows.validation.estimator_score import Trials
from ..workflows.validation.noisy_scans import NoisyScans
from ..workflows.validation.runners import AnyEstimator, name_of
from .goal import Exponents, score
from .result import Design
from .survival import other_subject
from .tiled_masks import tiled_masks

_FALLOFFS = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0)
# An RMS over the ROI needs few runs. The check has more, and a finer grid than the search.
_RUNS, _RUNS_OF_THE_CHECK, _FINER_OF_THE_CHECK = 2, 6, 3
_RANKS_AROUND = 2
# So many of the best even masks are each tried with so many shifts, at an effort of 1.
_SHIFTED_MASKS, _SHIFTS = 2, 16
_BY_THE_BOUND = "designed for the bound"


class _Tried(NamedTuple):
    """`errors` are total ones, as geometric means over the subjects. `cost` is −ln of their efficiency."""

    label: str
    scans: list[Scan]
    estimator: AnyEstimator
    smoothness: float | None
    errors: Float[np.ndarray, " reported"]
    cost: float

    @property
    def is_denser_inside(self) -> bool:
        return bool(self.scans[0].pattern and self.scans[0].pattern.falloff)

    def record(self) -> Record:
        names = [parameter.name for _, parameter in self.scans[0].roles.reported]
        return {
            "pattern": self.label,
            "pipeline": pipeline_record(as_pipeline(self.estimator)),
            "smoothness": self.smoothness,
            "total": dict(zip(names, self.errors.tolist(), strict=True)),
        }


@dataclasses.dataclass(frozen=True)
class _Scorer:
    exponents: Exponents
    seed: int
    runs: int
    finer: int

    def simulated(self, scans: Sequence[Scan]) -> list[NoisyScans]:
        return [noisy_scans(scan, self.finer, self.seed) for scan in scans]

    def __call__(
        self,
        label: str,
        scans: list[Scan],
        noisy: list[NoisyScans],
        estimator: AnyEstimator,
        smoothness: float | None = None,
    ) -> _Tried:
        """What the estimator leaves open is chosen on the first subject."""
        errors = []
        for one in noisy:
            trials = Trials(ready(one, estimator, smoothness))
            trials.add(self.runs)
            if not trials.errors:
                raise InputError(f"{name_of(estimator)} failed on {label}: {trials.failures[0]}")
            estimator = trials.runner.pipeline or estimator
            smoothness = trials.smoothness if is_smoothed(estimator) else None
            errors.append(np.sqrt(np.mean(np.square(list(trials.errors.values()), dtype=float), (0, 1))))
        mean, exponents = np.exp(np.log(errors).mean(0)), self.exponents[trials.reported]
        cost = 2 * np.sum(exponents * np.log(mean), where=exponents > 0) + math.log(scans[0].scan_time_s)
        if np.isnan(cost):
            raise InputError(f"{name_of(estimator)} gives no map of some parameter. Give that a weight of 0.")
        return _Tried(label, scans, estimator, smoothness, mean, float(cost))


class Search(NamedTuple):
    """`design_pattern` describes these."""

    exponents: Exponents
    rebalance: bool
    effort: float
    generator: np.random.Generator
    advance: Task


def design_for_estimator(
    scans: list[Scan], for_the_bound: list[Scan], estimator: AnyEstimator, search: Search, notes: list[str]
) -> Design:
    """`for_the_bound` are the scans with the pattern of highest η."""
    first, exponents, advance = scans[0], search.exponents, search.advance
    scorer = _Scorer(exponents, int(search.generator.integers(2**31)), _RUNS, USUAL_FINER)
    tried: list[_Tried] = []

    def attempt(label: str, own: list[Scan]) -> float:
        advance.description = f"Designing for {name_of(estimator)}: {label}"
        tried.append(scorer(label, own, scorer.simulated(own), estimator))
        advance(len(tried), max(len(tried) + 4, len(_FALLOFFS) + 6))
        return tried[-1].cost

    def with_recipe(recipe: Pattern) -> float:
        if recipe == first.pattern:
            return tried[0].cost
        if (pattern := _as_short(recipe, first)) is None:
            return np.inf
        return attempt(_label(recipe), [scan.replace(pattern=pattern) for scan in scans])

    attempt(_label(first.pattern) if first.pattern else sampling_label(first), scans)
    if for_the_bound[0] is not first:
        attempt(_BY_THE_BOUND, for_the_bound)
    if (basis := _basis_by_block(tried[0])) is not None:
        masks = tiled_masks(
            scans,
            exponents,
            search.rebalance,
            search.effort,
            search.generator,
            Task("", 0, None, None),
            basis,
        )
        for number, mask in enumerate(masks, 1):
            attempt(f"arranged for the subspace, {number}", [scan.replace(pattern=mask) for scan in scans])
    if recipe := _scattered(first):
        costs: dict[Pattern, float] = {}
        for denser in _densities(recipe):
            costs[denser] = with_recipe(denser)
            # Two steps past the best, a denser centre will not win again.
            if list(costs).index(recipe := min(costs, key=costs.__getitem__)) < len(costs) - 2:
                break
        for other in _other_arrangements(recipe):
            with_recipe(other)

    advance.description = f"Designing for {name_of(estimator)}: shifts and settings"
    if _may_shift(first):
        even = sorted((one for one in tried if not one.is_denser_inside), key=lambda one: one.cost)
        tried += [_best_shifted(one, scorer, search) for one in even[:_SHIFTED_MASKS]]
    winner = min(tried, key=lambda one: one.cost)
    start = _with_best_settings(tried[0], estimator, scorer)
    best = start if winner is tried[0] else _with_best_settings(winner, estimator, scorer)
    checks = [_on_another_subject(one, estimator, scorer) for one in (start, best)[: 1 + (best is not start)]]
    nominal, survived = (math.exp(two[0].cost - two[-1].cost) for two in ((start, best), checks))
    if min(nominal, survived) <= 1:
        text = "No better pattern than the start's was found, so it is returned with its best settings."
        notes, best, checks, nominal, survived = (
            [*notes, Caveat(text, Status.NO_GAIN)],
            start,
            checks[:1],
            1.0,
            1.0,
        )
    before = score(start.scans[:1], exponents).evaluations[0]
    after = before if best is start else score(best.scans[:1], exponents).evaluations[0]
    pipeline = as_pipeline(best.estimator)
    return Design(
        min(nominal, survived),
        before,
        after,
        (*notes, *after.warnings),
        nominal,
        estimator=name_of(estimator),
        pipeline=pipeline and _with_given_basis(pipeline, estimator),
        smoothness=best.smoothness,
        candidates=tuple(one.record() for one in tried),
        unseen={"start": checks[0].record(), "design": checks[-1].record()},
    )


def _basis_by_block(found: _Tried) -> np.ndarray | None:
    """That of its pipeline, over the scan's own contrasts; None unless it has one, and a mask."""
    pipeline, scan = as_pipeline(found.estimator), found.scans[0]
    if pipeline is None or pipeline.basis is None or isinstance(scan.mask, Trajectory):
        return None
    if (order := order_of(scan)) is None:
        return np.asarray(pipeline.basis)
    summed = np.zeros((scan.model.contrasts, pipeline.basis.shape[1]), pipeline.basis.dtype)
    np.add.at(
        summed,
        order.contrast,
        np.asarray(pipeline.basis) * np.sum(np.asarray(order.sampling), (1, 2))[:, None],
    )
    return summed[:, : len(summed)] / np.maximum(np.sum(scan.mask, (1, 2)), 1)[:, None]


def _may_shift(scan: Scan) -> bool:
    """Whether it has a mask that treats all of k-space alike."""
    if scan.pattern:
        return dataclasses.replace(scan.pattern, falloff=0.0).is_uniform
    sampling = as_sampling(scan.mask)
    return not (sampling.is_uneven or has_calibration(sampling) or sampling.beyond_reach() is not None)


def _best_shifted(found: _Tried, scorer: _Scorer, search: Search) -> _Tried:
    """A shift through k-space keeps the aliasing of the noise.

    But it changes which contrasts sample the centre, and so how the signal aliases that an estimator
    leaves out.
    """
    results, plane = [], found.scans[0].plane
    for shift in search.generator.integers(plane, size=(max(1, round(_SHIFTS * search.effort)), 2)):
        mask = np.roll(found.scans[0].mask, shift, (1, 2))
        scans = [scan.replace(pattern=mask) for scan in found.scans]
        label = f"{found.label}, shifted"
        results.append(scorer(label, scans, scorer.simulated(scans), found.estimator, found.smoothness))
    return min(results, key=lambda one: one.cost)


def _label(recipe: Pattern) -> str:
    return str(recipe) + f", falloff {recipe.falloff:g}" * bool(recipe.falloff)


def _scattered(scan: Scan) -> Pattern | None:
    """The recipe whose density is varied. A trajectory of the user's own has none."""
    if scan.pattern:
        return (
            scan.pattern if scan.pattern.is_trajectory else dataclasses.replace(scan.pattern, name="halton")
        )
    if isinstance(scan.mask, Trajectory):
        return None
    return Pattern("halton", max(1.0, float(as_sampling(scan.mask).acceleration)))


def _densities(recipe: Pattern) -> list[Pattern]:
    if recipe.name == "radial":
        return [recipe]
    return [dataclasses.replace(recipe, falloff=falloff) for falloff in _FALLOFFS]


def _other_arrangements(recipe: Pattern) -> Iterator[Pattern]:
    if recipe.is_trajectory:
        yield from (
            dataclasses.replace(recipe, angles=angles) for angles in ANGLES if angles != recipe.angles
        )
    else:
        yield dataclasses.replace(recipe, name="random")


def _as_short(recipe: Pattern, start: Scan) -> PatternOrSampling | None:
    """With no more scan time than the start; or None if there is none, as of too dense a spiral."""
    with contextlib.suppress(InputError):
        if start.replace(pattern=recipe).scan_time_s <= start.scan_time_s * (1 + 1e-9):
            return recipe
        return sampling_within(start.scan_time_s, start.model, recipe, start)
    return None


def _with_best_settings(found: _Tried, given: AnyEstimator, scorer: _Scorer) -> _Tried:
    """The rank and the weight that were chosen from the data, now set against the truth. Given ones stay."""
    asked, chosen = as_pipeline(given), as_pipeline(found.estimator)
    if not (chosen or found.smoothness):
        return found
    noisy = scorer.simulated(found.scans)
    rank, basis = (chosen.rank or 0, chosen.basis) if chosen else (0, None)
    ranks = range(rank, rank + 1)
    if chosen and asked and chosen.rank and not asked.rank:
        most = min(
            rank + _RANKS_AROUND, MAX_RANK, int(np.count_nonzero(as_sampling(noisy[0].scan.mask).density))
        )
        wider = ready(noisy[0], Pipeline(chosen.name, most, chosen.weight)).pipeline
        ranks, basis = range(max(rank - _RANKS_AROUND, 1), most + 1), wider.basis if wider else None
    results = [found]

    def cost_at(rank: int, steps: float) -> float:
        factor, estimator = WEIGHT_STEP**steps, found.estimator
        if chosen:
            estimator = Pipeline(chosen.name, rank or None, np.asarray(chosen.weight) * factor, basis)
        results.append(
            scorer(found.label, found.scans, noisy, estimator, found.smoothness and found.smoothness * factor)
        )
        return results[-1].cost

    def costs(points: Sequence[Point]) -> list[float]:
        return [found.cost if point == (rank, 0) else cost_at(*point) for point in points]

    best = least(costs, (rank, 0), ranks, has_weights=not asked or asked.weight is None)
    if not float(best[1]).is_integer():
        cost_at(*best)
    return min(results, key=lambda one: one.cost)


def _with_given_basis(pipeline: Pipeline, given: AnyEstimator) -> Pipeline:
    """Any other subject gets a basis of its own."""
    return Pipeline(pipeline.name, pipeline.rank, pipeline.weight, getattr(given, "basis", None))


def _on_another_subject(found: _Tried, given: AnyEstimator, scorer: _Scorer) -> _Tried:
    """With other noise too."""
    scan, first, pipeline = copy.copy(found.scans[0]), found.scans[0], as_pipeline(found.estimator)
    theta, roi = other_subject(scan.model, scan.theta, scan.roi)
    if (roi := roi & np.any(scan.coils, -3)).any():
        is_known = np.isin(scan.model.names, list(scan.roles.known))
        scan.theta, scan.roi = np.where(is_known, first.theta, theta), roi
    checker = _Scorer(scorer.exponents, scorer.seed + 1, _RUNS_OF_THE_CHECK, _FINER_OF_THE_CHECK)
    estimator = _with_given_basis(pipeline, given) if pipeline else given
    return checker(found.label, [scan], checker.simulated([scan]), estimator, found.smoothness)
