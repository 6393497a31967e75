"""Choose a pipeline's basis, rank and weight from the data, as a careful user would.

A rough reconstruction shows which tissues there are, and their signals give the basis. A second one gives
maps that stand in for the truth. Their scan, the *twin*, is simulated with this sampling and noise. The rank
and the weight are those that get its maps back best.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ...inference.dictionary import prior_from_data
from ...inference.estimator import MAX_ITERATIONS, TOLERANCE
from ...inference.pipeline import LLR, MAX_RANK, SENSE, SUBSPACE, Pipeline
from ...inference.pipeline_estimate import Trust, fitted_maps, system_of
from ...inference.pipeline_twin import RightSide, error_of_maps, images_for, simulated_data
from ...inference.problem import Problem, bytes_of
from ...inference.tabulation import SAMPLED_TISSUES, TissueRange
from ...models.layout import M0, TISSUE, Roles
from ...runtime.executor import run_jobs
from ...runtime.programs import compiled
from ...runtime.progress import progress
from ...sampling.base import Kspace
from ...sampling.toeplitz import ToeplitzSampling
from ..compression.compressor import Compressor
from ..scan.tissue import has_signal
from .subspaces import OnSubspace, voxel_snr

# A rank, and the number of a weight.
Point = tuple[int, int]

_FIRST_WEIGHT = {SUBSPACE: 3e-3, LLR: 0.3, SENSE: 3e-3}
WEIGHT_STEP, _MOST_STEPS = 3.0, 7
# Ranks are tried within a subspace of a multiple of this, so that they share their compiled code.
_SIZE_STEP = 8
# The share of the signals that a first reconstruction may miss: for all of the prior's tissues, and for those
# that were found.
_MISSED_AT_FIRST, _MISSED = 0.03, 0.005
# The dictionary has the tissues that were found, give or take this share of the prior's SD.
_MARGIN = 0.1
_ROUGH_TOLERANCE = 0.3
# A step must lower the error by half a percent. Ever smaller weights would only slow the solver.
_WORTHWHILE = 0.01
# Those without aliasing, which a first reconstruction exceeds.
_NOISE_SDS = 6


def tuned(
    pipeline: Pipeline, problem: Problem, kspace: Kspace, compress: bool
) -> tuple[Pipeline, OnSubspace]:
    """With all its settings, and what puts a slice on its subspace."""
    snr = voxel_snr(problem, kspace) if compress else None
    lacks_basis = pipeline.basis is None and pipeline.name != SENSE
    if pipeline.weight is None or lacks_basis:
        with progress(f"Choosing the settings of {pipeline.name}"):
            pipeline = _completed(pipeline, with_prior(problem, kspace), kspace, snr)
    return pipeline, OnSubspace(pipeline.basis, snr)


def with_prior(problem: Problem, kspace: Kspace) -> Problem:
    return problem.replace(prior=problem.prior or _prior_from_data(problem, kspace))


def _completed(given: Pipeline, problem: Problem, kspace: Kspace, snr: float | None) -> Pipeline:
    # SENSE can be far too poor to show what the truth is like.
    is_helped = given.name == SENSE and isinstance(problem.sampling, ToeplitzSampling)
    pilot = Pipeline(SUBSPACE) if is_helped else given
    basis, rank = pilot.basis, pilot.rank or len(problem.sampling.weights)
    if basis is None and pilot.name != SENSE:
        basis, usual = basis_for(pilot, problem, kspace, snr)
        rank = pilot.rank or usual
        if given.rank and given.weight is not None:
            return Pipeline(given.name, rank, given.weight, basis)
    twin = OnSubspace(basis, snr)(problem)
    theta, is_tissue = _likely_maps(_leading(twin, rank), pilot.name, kspace)
    if is_helped:
        basis, twin = None, OnSubspace(None, snr)(problem)
    weight = _FIRST_WEIGHT[given.name] if given.weight is None else float(given.weight)
    rank = len(problem.sampling.weights) if basis is None else rank
    ranks = range(rank, rank + 1) if given.rank or basis is None else range(1, basis.shape[1] + 1)
    errors = _errors_of_twin(twin.replace(theta=theta), kspace, given.name, weight, is_tissue)
    rank, steps = least(errors, (rank, 0), ranks, has_weights=given.weight is None)
    return Pipeline(given.name, None if basis is None else rank, weight * WEIGHT_STEP**steps, basis)


def _likely_maps(problem: Problem, name: str, kspace: Kspace) -> tuple[np.ndarray, np.ndarray]:
    """theta, and which of its N voxels have tissue. Detail that noise can explain is taken out."""
    from scipy.ndimage import median_filter

    first = Pipeline(name, weight=_FIRST_WEIGHT[name])
    theta, power = _rough_maps(problem, first, kspace)
    is_tissue, theta = has_signal(np.sqrt(power)), theta.reshape(*problem.shape, -1)
    nothing = np.zeros((problem.model.contrasts, len(power)), complex)
    variance = np.asarray(_error_of_maps(problem.replace(theta=theta), first, nothing)[1]).reshape(
        theta.shape
    )
    median = median_filter(theta, 3, axes=(-3, -2))
    is_noise = np.all((theta - median) ** 2 < _NOISE_SDS**2 * variance, -1, keepdims=True)
    theta = np.where(is_noise, median, theta)
    theta[~is_tissue.reshape(problem.shape), M0] = 0
    return theta, is_tissue


def basis_for(given: Pipeline, problem: Problem, kspace: Kspace, snr: float | None) -> tuple[np.ndarray, int]:
    """For the tissues in the data, with some directions to spare; and about the rank that those need."""
    model, sampling, contrasts = problem.model, problem.sampling, len(problem.sampling.weights)
    assert isinstance(sampling, ToeplitzSampling)

    def directions(tissues: TissueRange, missed: float) -> tuple[np.ndarray, int]:
        compressor, most = (
            Compressor(model, sampling, tissues),
            min(MAX_RANK, int(np.count_nonzero(sampling.density))),
        )
        needed = max(int(np.sum(compressor.directions.missed_signal > missed)), len(model.parameters) + 1)
        size = _SIZE_STEP * math.ceil(max(needed + 1, given.rank or 0) / _SIZE_STEP)
        return compressor.basis(min(size, most)), min(needed, most, contrasts)

    everything, generator = TissueRange.of_prior(model, problem.prior), np.random.default_rng(0)
    basis, rank = directions(everything, _MISSED_AT_FIRST)
    first = Pipeline(given.name, weight=_FIRST_WEIGHT[given.name])
    theta, power = _rough_maps(_leading(OnSubspace(basis, snr)(problem), rank), first, kspace)
    chance = power * has_signal(np.sqrt(power)) + np.finfo(power.dtype).tiny
    found = theta[generator.choice(len(theta), SAMPLED_TISSUES, p=chance / chance.sum()), TISSUE]
    sample = found + _MARGIN * everything.spread * generator.standard_normal(found.shape)
    return directions(everything._replace(sample=sample.clip(everything.low, everything.high)), _MISSED)


def _leading(problem: Problem, rank: int) -> Problem:
    """With the same shapes, and the later directions left out."""
    if problem.subspace is None:
        return problem
    density = np.asarray(problem.subspace.density) * (np.arange(len(problem.subspace.density)) < rank)
    return problem.replace(subspace=dataclasses.replace(problem.subspace, density=density))


def _rough_maps(problem: Problem, pipeline: Pipeline, kspace: Kspace) -> tuple[np.ndarray, np.ndarray]:
    """theta, (N, P), and the power of each voxel's images."""
    values = next(iter(_solved([(problem, pipeline, _backprojected(problem, pipeline, kspace))])))
    theta = np.nan_to_num(np.asarray(_fitted(problem, pipeline, values)))
    return theta, np.nan_to_num(np.sum(np.abs(values) ** 2, 0))


def _errors_of_twin(
    twin: Problem, like: Kspace, name: str, weight: float, is_tissue: np.ndarray
) -> Callable[[Sequence[Point]], list[float]]:
    """From points to the errors of their maps. Each voxel's counts in its own SD, lest CSF rule."""
    first, unknown = Pipeline(name, weight=weight), twin.replace(theta=None)
    b, truth = jax.device_get(_simulated_data(twin, first, like, jax.random.key(0)))
    variance = np.asarray(_error_of_maps(twin, first, truth)[1])
    reported = [index for index, _ in Roles.of(twin.model.parameters).estimated]

    def errors(points: Sequence[Point]) -> list[float]:
        items = [(_leading(unknown, k), Pipeline(name, weight=weight * WEIGHT_STEP**n), b) for k, n in points]
        found = []
        for (rank, _), values in zip(points, _solved(items), strict=True):
            # A weight shrinks all images, which changes M0 alone.
            shrunk = np.vdot(truth, values).real / np.vdot(truth[:rank], truth[:rank]).real
            error = np.asarray(_error_of_maps(_leading(twin, rank), first, values / shrunk - truth)[0])
            squares = (error**2 / variance)[is_tissue][:, reported]
            found.append(float(np.log(squares.sum() + 1e-30)))
        return found

    return errors


def least(
    errors: Callable[[Sequence[Point]], list[float]], start: Point, ranks: range, has_weights: bool = True
) -> tuple[int, float]:
    """The rank and the steps of the weight with the least error, by walking downhill from `start`.

    Args:
        errors: Gives the logarithm of each point's squared error.
    """
    known: dict[Point, float] = {}
    best, last = start, None
    while best != last:
        last, (rank, steps) = best, best
        moves = [(0, 0), (-1, 0), (1, 0), *[(0, -1), (0, 1)] * has_weights]
        near = [
            (rank + k, steps + n) for k, n in moves if rank + k in ranks and abs(steps + n) <= _MOST_STEPS
        ]
        new = [point for point in near if point not in known]
        known |= dict(zip(new, np.nan_to_num(errors(new), nan=np.inf) if new else [], strict=True))
        lowest = min(known, key=known.__getitem__)
        best = lowest if known[lowest] < known[best] - _WORTHWHILE else best
    below, here, above = (known.get((best[0], best[1] + n), np.inf) for n in (-1, 0, 1))
    # The lowest point of a parabola through the three.
    curvature = below + above - 2 * here if np.isfinite([below, here, above]).all() else 0
    return best[0], best[1] + float(np.clip((below - above) / (2 * curvature), -1, 1) if curvature > 0 else 0)


def _solved(items: Sequence[tuple[Problem, Pipeline, RightSide]]) -> Iterable[Complex[np.ndarray, "K N"]]:
    limits = np.asarray(_ROUGH_TOLERANCE), np.asarray(MAX_ITERATIONS)
    # The solver has no use for the model and the prior, which would only have it compiled anew.
    bare = [(one.replace(model=None, prior=None), pipeline, b) for one, pipeline, b in items]
    found = run_jobs(images_for, bare, *limits, count=len(bare), item_bytes=bytes_of(items[0][0]))
    return (np.asarray(one.values) for one in found)


@compiled
def _backprojected(problem: Problem, pipeline: Pipeline, kspace: Kspace) -> Complex[Array, "K N"]:
    system = system_of(problem, pipeline)
    return system.backprojected(system.operator.from_kspace(kspace, problem.sigma))


@compiled
def _fitted(problem: Problem, pipeline: Pipeline, values: Complex[Array, "K N"]) -> Float[Array, "N P"]:
    system, prior = system_of(problem, pipeline), problem.prior
    assert prior is not None
    images = system.unscaled(values).reshape(-1, *problem.shape)
    return fitted_maps(problem.model, images, Trust.of(system), prior, prior.pooled(), TOLERANCE)


_prior_from_data, _simulated_data = compiled(prior_from_data), compiled(simulated_data)
_error_of_maps = compiled(error_of_maps)
