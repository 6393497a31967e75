"""The maps from multi-coil k-space: the MAP estimate, or a pipeline's."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Complex, Float

from ...checks import (
    as_sigma,
    is_traced,
    namespace,
    require_choice,
    require_count,
    require_finite,
    require_positive,
    shape_text,
)
from ...errors import InputError
from ...inference.compression import Compression
from ...inference.estimator import (
    ESTIMATORS,
    MAP_ESTIMATOR,
    MAX_ITERATIONS,
    TOLERANCE,
    Estimator,
    Reconstruction,
)
from ...inference.map_estimate import NearbyFit, checked, continue_fit, estimate, start_fit
from ...inference.penalty import PenaltyFunction
from ...inference.pipeline import PIPELINES, Pipeline
from ...inference.prior import Prior
from ...inference.problem import Problem, bytes_of, over_slices
from ...inference.smoothing import Smoothness, smoothing_of
from ...linalg.implicit import without_gradient
from ...models.base import SignalModel
from ...runtime.devices import one_blas_thread
from ...runtime.executor import gather, run_jobs
from ...runtime.programs import compile_ahead, compiled, is_under_transform
from ...runtime.progress import progress
from ...runtime.single_precision import call_in_single_precision
from ...runtime.snapshot import snapshot_of
from ...sampling.base import Kspace
from ...sampling.kinds import AnySampling, as_sampling
from ...sampling.lines import as_lines, line_positions, sampled_rows
from ...sampling.patterns.sizes import VoxelSize, voxel_size
from ..compression.attempts import Attempt, attempts_for, checked_sizes, given_attempt
from ..compression.compressor import is_worth_compressing
from ..compression.refining import refined
from ..estimators.pipeline_slices import (
    as_pipeline,
    fit_by_pipeline,
    fit_under_transform,
    refuse_with_pipeline,
    without_zeros,
)
from ..estimators.subspaces import check_pipeline
from ..inputs import as_theta, check_compress, check_prior, checked_for_data

_START_STEPS = 3
# Between pauses, the iterations go through about this many values of k-space. That takes a few seconds at
# most, and makes a pause's own cost small.
_STRETCH_VALUES = 5e7


def reconstruct(
    model: SignalModel,
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: AnySampling,
    sigma: Float[ArrayLike, ""],
    prior: Prior | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    start: Float[ArrayLike, "*FE N1 N2 P"] | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    estimator: str | Pipeline = MAP_ESTIMATOR,
    smoothness: Smoothness = None,
    voxel_mm: VoxelSize = None,
    penalty: PenaltyFunction | None = None,
    compress: bool | Compression = True,
) -> Reconstruction:
    """Estimate the maps straight from undersampled k-space, as the paper does: by maximising the posterior.

    It minimises ½·Σ weight·|simulate(θ) − kspace|²/σ² + ½·(θ − mean)ᵀ·Γ⁻¹·(θ − mean), where Γ is the prior's
    covariance. Outside a JAX transform, a large slice is first compressed, and solved in float32, as far as
    that stays well below `tolerance`.

    The result's maps and cost are differentiable in the data, the coils, the sampling, σ, the protocol, the
    prior and the penalty. The derivatives are those of the optimum, so they hold as far as the fit has
    converged.

    Args:
        model: The sequence.
        kspace: ([FE,] Q, C, N1, N2), or ([FE,] Q, C, L, M) for a trajectory. What lies outside the mask is
            ignored.
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; a `Trajectory`; or an
            `Encoding`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each. By default `Prior.default`, with each slice's RMS M0 estimated
            from its data.
        optimizer: Any Optax optimiser; by default `gauss_newton()`. It sees coordinates in which each voxel's
            own curvature is 1, and gets `value`, `grad` and `value_fn` for line searches.
        start: Maps to start from. The default optimiser starts from empty maps. Another one needs to be in
            the right basin, so it gets the result of three default steps.
        tolerance: Stop this near the optimum, in posterior SDs (an RMS over all unknowns).
        max_iterations: First-order optimisers need hundreds or thousands.
        estimator: "map" is the paper's. "tissue" then finds the empty voxels, holds their tissue parameters,
            and fits again, with as many iterations at most. That gives less noise where the coils see air.
            Both take a mask literally, and fill with zeros what a trajectory says. "subspace", "llr",
            "sense" or a `Pipeline` make images first, and fit each voxel of those. They fill in no zeros, and
            take no `optimizer`, `start`, `smoothness` or `penalty`.
        smoothness: Add a spatial prior that keeps edges, and fit once more. "auto" chooses its weight from
            each slice's data. A number is that weight in mm², and smooths over about its root.
        voxel_mm: As in `Scan`, for `smoothness`.
        penalty: A smooth JAX function or an Equinox module, from a slice's theta, (N1, N2, P), to a cost that
            is added. A rough fit without it comes first, with as many iterations at most, unless there is a
            `start`.
        compress: Solve a smaller problem where that saves time. Its result is checked, and is refined with as
            many iterations at most if the check fails. False solves the problem as it stands. A
            `Compression` sets the sizes, and is never refined; under a transform only that compresses.

    Returns:
        The maps, and whether they converged. Check that, as no warning is issued.
    """
    axes = len(as_sampling(mask).layout)
    if np.ndim(kspace) >= axes + 2 and np.shape(kspace)[-axes - 2] != model.contrasts:
        raise InputError(
            f"kspace, ([FE,] Q, C, …), has {np.shape(kspace)[-axes - 2]} contrasts and the model "
            f"{model.contrasts}. Check the protocol and the axis order."
        )
    check_compress(compress, may_be_sizes=True)
    own_coils, sampling = checked_for_data(np.shape(kspace), coils, mask)
    problem = Problem(model, sampling, own_coils, as_sigma(sigma), prior)
    space = problem.slices + problem.shape
    if prior is not None:
        check_prior(model, prior, space)
    if start is not None:
        problem = problem.replace(theta=as_theta(model, start, len(problem.shape)))
        if problem.maps.shape[:-1] != space:
            raise InputError(
                f"start is {shape_text(problem.maps.shape)}, which does not match the data's matrix."
            )
    require_positive("tolerance", tolerance)
    require_count("max_iterations", max_iterations, 0)
    if pipeline := as_pipeline(estimator):
        others = {"optimizer": optimizer, "start": start, "smoothness": smoothness, "penalty": penalty}
        refuse_with_pipeline(
            pipeline, others | {"Compression": compress if isinstance(compress, Compression) else None}
        )
        limits = namespace(tolerance).asarray(tolerance, float), np.asarray(max_iterations)
        return _by_pipeline(without_zeros(problem), kspace, pipeline, limits, bool(compress))
    require_choice("estimator", estimator, (*ESTIMATORS, *PIPELINES))
    assert isinstance(estimator, str)
    smoothing = smoothing_of(smoothness, model, voxel_size(voxel_mm, space[-2:]))
    own_penalty = None if penalty is None else _checked_penalty(penalty, (*problem.shape, len(model.names)))
    settings = Estimator(estimator, tolerance, max_iterations, optimizer, smoothing, own_penalty)
    if optimizer is not None and start is None:
        problem = problem.replace(
            theta=_fit_slices(
                problem, kspace, Estimator(MAP_ESTIMATOR, tolerance, _START_STEPS), compress
            ).theta
        )
    found = _fit_slices(problem, kspace, settings, compress)
    if penalty is not None and not is_traced(found) and not np.isfinite(found.cost + found.distance).all():
        raise InputError(
            "The penalty or its derivatives are not finite at the maps. Round off its kinks, as in "
            "sqrt(x**2 + 1e-4) for abs(x)."
        )
    return found


def fit_one_slice(
    problem: Problem, kspace: Kspace, estimator: Estimator, attempts: list[Attempt]
) -> Reconstruction:
    """By the first attempt that passes its check, and in float32 if that suffices."""

    def solve(attempt: Attempt, _: object, nearby: NearbyFit | None) -> Iterator[Reconstruction]:
        in_float32 = attempt.in_float32([(problem, kspace)], estimator)
        call: Callable[..., Reconstruction] = call_in_single_precision if in_float32 else operator.call
        yield call(fit_with_progress, attempt(problem), kspace, estimator, nearby)

    return next(refined(attempts, solve, [problem], estimator))[0]


@one_blas_thread
def fit_with_progress(
    problem: Problem, kspace: Kspace, estimator: Estimator, nearby: NearbyFit | None = None
) -> Reconstruction:
    """`estimate` of one slice. It pauses to show its progress, while its state stays on the device."""
    compile_fit_ahead(problem, kspace, estimator, nearby)
    data, state = _start_fit(problem, kspace, estimator, nearby)
    stretch, farthest = math.ceil(_STRETCH_VALUES / (problem.model.contrasts * problem.coils.size)), 0.0
    at_most, done = state.passes_left() * int(estimator.max_iterations), 0
    with progress("Reconstructing") as advance:
        while True:
            state, found, goes_on = _continue_fit(
                problem.model, data, state, estimator, np.asarray(done + stretch)
            )
            if not goes_on:
                break
            done, farthest = max(int(found.iterations), 0), max(farthest, float(found.distance))
            advance(done, min(_expected_iterations(found, farthest, float(estimator.tolerance)), at_most))
    return _checked(problem.model, data, found, problem.sizes, estimator.tolerance) if data.finer else found


def compile_fit_ahead(
    problem: Problem, kspace: Kspace, estimator: Estimator, nearby: NearbyFit | None
) -> Reconstruction | None:
    """`compile_ahead` for the programs of `fit_with_progress`."""
    started = compile_ahead(start_fit, problem, kspace, estimator, nearby)
    going_on = started and compile_ahead(continue_fit, problem.model, *started, estimator, np.asarray(0))
    if not (started and going_on):
        return None
    data, found = started[0], going_on[1]
    if data.finer:
        compile_ahead(checked, problem.model, data, found, problem.sizes, estimator.tolerance)
    return found


def _expected_iterations(found: Reconstruction, farthest: float, tolerance: float) -> int:
    """In all, if the distance goes on falling as it has."""
    done = int(found.iterations)
    with np.errstate(all="ignore"):
        share = np.log(farthest / float(found.distance)) / np.log(farthest / tolerance)
    return max(done + 1, math.ceil(done / np.clip(np.nan_to_num(share), 0.1, 1)))


def _checked_penalty(penalty: PenaltyFunction, shape: tuple[int, ...]) -> PenaltyFunction:
    if not callable(penalty):
        raise InputError(
            f"penalty must be a function of theta, such as lambda theta: jnp.sum(theta**2), but is "
            f"{penalty!r}. For the built-in spatial prior, give smoothness."
        )
    like = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))
    cost = jax.eval_shape(lambda theta: penalty(theta), like)
    if getattr(cost, "shape", None) != () or not jnp.issubdtype(cost.dtype, jnp.floating):
        raise InputError(
            f"penalty must return one real number for a {shape_text(shape)} theta, not {cost}. Sum it."
        )
    return snapshot_of(penalty, like)


def _fit_slices(
    problem: Problem, kspace: Complex[ArrayLike, "..."], estimator: Estimator, compress: bool | Compression
) -> Reconstruction:
    """Outside a transform, slices can go to separate cores, show progress, and use float32 if it suffices."""
    sizes = checked_sizes(problem, compress) if isinstance(compress, Compression) else None
    if is_under_transform():
        require_finite("kspace", kspace)
        return _in_one_program(problem, jnp.asarray(kspace, complex), estimator, sizes)
    problem = _on_host(problem)
    slices = _slices_of(problem, kspace)
    attempts = (
        [given_attempt(problem, sizes)]
        if sizes
        else attempts_for(slices, estimator, bool(compress), len(slices))
    )
    if not problem.slices:
        return jax.device_put(fit_one_slice(*slices[0], estimator, attempts))

    def solve(attempt: Attempt, some: Sequence[tuple], nearby: NearbyFit | None) -> Iterator[Reconstruction]:
        items = [(attempt(one), samples) for one, samples in some]
        return run_jobs(
            _fit_slice,
            items,
            estimator,
            nearby,
            count=len(items),
            item_bytes=bytes_of(items[0][0]),
            single_precision=attempt.in_float32(some, estimator),
        )

    fits = (found for found, _ in refined(attempts, solve, slices, estimator))
    return jax.device_put(gather("Reconstructing", fits, len(slices)))


def _by_pipeline(
    problem: Problem, kspace: Complex[ArrayLike, "..."], pipeline: Pipeline, limits: tuple, compress: bool
) -> Reconstruction:
    check_pipeline(pipeline, problem)
    if is_under_transform():
        require_finite("kspace", kspace)
        return fit_under_transform(problem, jnp.asarray(kspace, complex), pipeline, limits)
    found = fit_by_pipeline(_slices_of(_on_host(problem), kspace), pipeline, limits, compress)
    maps = dataclasses.replace(found, pipeline=None)
    maps = jax.device_put(maps if problem.slices else jax.tree.map(operator.itemgetter(0), maps))
    return dataclasses.replace(maps, pipeline=found.pipeline)


def _on_host(problem: Problem) -> Problem:
    return eqx.combine(jax.device_get(eqx.filter(problem, eqx.is_array)), problem)


def _slices_of(problem: Problem, kspace: Complex[ArrayLike, "..."]) -> list[tuple[Problem, Kspace]]:
    volume, data = (
        (problem, np.asarray(kspace))
        if problem.slices
        else (problem.at_slice(None), np.asarray(kspace)[None])
    )
    return [(volume.at_slice(index), _slice_samples(problem, one)) for index, one in enumerate(data)]


def _slice_samples(problem: Problem, kspace: Complex[np.ndarray, "Q C *layout"]) -> Kspace:
    """Checked. A large slice that is mostly zeros loses those, as even reading them takes long."""
    weights, dtype = np.asarray(problem.sampling.weights), jax.dtypes.canonicalize_dtype(complex)
    rows = sampled_rows(kspace, weights).values.astype(dtype)
    require_finite("kspace", rows)
    if not (is_worth_compressing(problem, problem.channels) and 4 * len(rows) < weights.size):
        return kspace.astype(dtype, copy=False)
    # Few lengths, so that other masks seldom compile anew.
    length = 2 ** math.ceil(math.log2(max(np.count_nonzero(weights.reshape(len(weights), -1), 1).max(), 1)))
    return as_lines(line_positions(weights, length), weights[0].size, rows)


def _fit_slice(
    item: tuple[Problem, Kspace], estimator: Estimator, nearby: NearbyFit | None
) -> Reconstruction:
    return estimate(*item, estimator, nearby)


@compiled
def _in_one_program(
    problem: Problem, kspace: Array, estimator: Estimator, sizes: Compression | None
) -> Reconstruction:
    compressed = without_gradient(lambda: given_attempt(problem, sizes).parts_for(problem)) if sizes else None

    def of_slice(one: Problem, samples: Array) -> Reconstruction:
        return estimate(one, samples, estimator, compressed=compressed)

    return over_slices(of_slice, problem, kspace, item_bytes=bytes_of(problem))


_start_fit, _continue_fit, _checked = compiled(start_fit), compiled(continue_fit), compiled(checked)
