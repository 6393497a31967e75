"""The systematic error of a fit whose model is not the truth, with what undersampling does to it.

Each voxel's own fit to its true signal gives the error without aliasing. From there the estimator itself goes
on, with the scan's samples and no noise. Linearising that step is not enough: what the model cannot explain
folds into empty voxels, which are then fitted too.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...errors import Caveat, Status
from ...inference.compression import Compression, finest, from_numbers, table_errors
from ...inference.estimator import TOLERANCE, Estimator, Reconstruction
from ...inference.problem import Problem
from ...inference.voxel_fit import fit_signals
from ...models.base import wrap_periodic
from ...models.linearisation import images_of
from ...models.parameter import Parameter
from ...models.pulses import physics_notes
from ...report import Record, Table
from ...runtime.programs import compiled
from ...runtime.progress import progress
from ...sampling.base import Sampling
from ...sampling.lines import Lines, line_positions
from ..arrays.reconstruction import fit_one_slice
from ..compression.attempts import attempts_for
from ..compression.compressor import table_for_voxel_fits
from ..compression.stand_in import each_tissue_once
from ..scan.mismatch import true_theta
from ..scan.scan import Scan, as_read, solved_model
from .grid import ScanOnGrid

# Single voxels, at edges and in fluid, may fail to settle without moving a mean over the ROI.
_UNSETTLED_SHARE = 0.02
# In posterior SDs. A mean over the ROI shows smaller errors than a single voxel does.
_TOLERANCE = TOLERANCE / 2


class Budget(NamedTuple):
    """`errors` is `Evaluation.budget`. `maps` holds each case's error in theta, (S, n1, n2, P).

    Attributes:
        compression: The finest of the fits with aliasing, with the worst error of all.
        unaliased_maps: `maps` as full sampling would have them.
    """

    errors: dict[str, dict[str, Record]]
    maps: dict[str, np.ndarray]
    warnings: tuple[str, ...]
    compression: Compression | None
    unaliased_maps: dict[str, np.ndarray]


def error_budget(on_grid: ScanOnGrid, truths: Mapping[str, Scan], noise: Mapping[str, float]) -> Budget:
    """Of each case in `truths`. `noise` is each reported parameter's CV or SD."""
    errors, maps, unaliased, used = {}, {}, {}, [np.zeros(4)]
    notes: list[str] = []
    with progress("Systematic errors", len(truths)) as advance:
        for done, (label, truth) in enumerate(truths.items(), 1):
            own, maps[label], is_sure, sizes = _errors(on_grid, truth)
            unaliased[label] = own
            used += sizes
            notes += map(Caveat, physics_notes(truth.model))
            errors[label] = {
                p.name: _summary(p, own[on_grid.roi][:, i], maps[label][on_grid.roi][:, i], noise[p.name])
                for i, p in on_grid.scan.roles.reported
            }
            if not is_sure:
                text = (
                    f"The fit to the mismatch {label} did not settle, so its error is rough. The data hardly "
                    "determine a parameter, or the mismatch is too large. Check it by Monte Carlo."
                )
                notes.append(Caveat(text, Status.NOT_CONVERGED))
            advance(done, len(truths))
    return Budget(errors, maps, tuple(notes), from_numbers(finest(np.array(used))), unaliased)


def mean_errors(errors: Mapping[str, Mapping[str, Record]]) -> dict[str, dict[str, float]]:
    """By case and parameter, the signed mean alone."""
    return {label: {name: one["mean"] for name, one in by_name.items()} for label, by_name in errors.items()}


def as_stated(parameter: Parameter, error: np.ndarray) -> np.ndarray:
    """An error in theta as results state it: relative where there is a CV, and else in the unit."""
    return np.expm1(error) if parameter.log else error


def budget_table(errors: Mapping[str, Mapping[str, Record]], parameters: list[Parameter]) -> list[Table]:
    """A row for each case and parameter, if there are any."""
    rows: list[list[object]] = [["mismatch", "", "mean error", "RMS", "from aliasing", "noise", "total"]]
    for label, by_name in errors.items():
        for parameter in parameters:
            one = by_name[parameter.name]
            sizes = (stated_text(parameter, one[key]) for key in ("rms", "aliasing", "noise", "total"))
            rows.append([label, parameter.name, stated_text(parameter, one["mean"], "+"), *sizes])
    return [rows] if rows[1:] else []


def stated_text(parameter: Parameter, value: float, sign: str = "") -> str:
    """For a table."""
    if np.isnan(value):
        return "–"
    return f"{value:{sign}.2%}" if parameter.log else f"{value:{sign}.3g} {parameter.unit}".rstrip()


def _summary(parameter: Parameter, own: np.ndarray, whole: np.ndarray, noise: float) -> Record:
    own, whole = as_stated(parameter, own), as_stated(parameter, whole)
    rms, aliasing = (float(np.sqrt(np.mean(values**2))) for values in (whole, whole - own))
    return {
        "mean": float(whole.mean()),
        "mean_without_aliasing": float(own.mean()),
        "rms": rms,
        "aliasing": aliasing,
        "noise": noise,
        "total": float(np.hypot(noise, rms)),
    }


def _errors(on_grid: ScanOnGrid, truth: Scan) -> tuple[np.ndarray, np.ndarray, bool, list[np.ndarray]]:
    """In theta, without aliasing and with it; whether all fits ended; and their compressions, as numbers."""
    on_grid = on_grid.by_pulse(truth)
    scan, sampling, order = on_grid.scan, on_grid.problem.sampling, on_grid.order
    real, aim = on_grid.resampled(truth.theta), on_grid.resampled(true_theta(scan, truth))
    estimator = Estimator(on_grid.estimator, _TOLERANCE)
    own, whole, is_sure = np.zeros_like(aim), np.zeros_like(aim), True
    aliases, used = math.prod(sampling.with_filled(None).period()) > 1, []
    for i in on_grid.slices_with_roi():
        # A region's mean follows the centre of k-space, so the voxels' own fits take the blocks' signals.
        problem = on_grid.by_block.at_slice(i).replace(model=solved_model(scan))
        # Centred on the truth, the prior adds no bias of its own. `Evaluation.bias` has that.
        problem = problem.replace(prior=eqx.tree_at(lambda same: same.mean, problem.prior, aim[i]))
        images = _images_of(*each_tissue_once(truth.model, real[i]))
        table = (
            table_for_voxel_fits(problem.model, problem.prior, aim[..., 0].size) if scan._compress else None
        )
        fitted, has_settled, error = _own_fits(problem.replace(model=table or problem.model), images)
        if not np.all(np.asarray(error)[on_grid.roi[i]] <= _TOLERANCE):
            fitted, has_settled, _ = _own_fits(problem, images)
        own[i] = whole[i] = wrap_periodic(scan.model, np.asarray(fitted) - aim[i], 0)
        is_sure &= bool(np.mean(~np.asarray(has_settled)[on_grid.roi[i]]) <= _UNSETTLED_SHARE)
        if aliases:
            if order:
                problem = problem.replace(model=on_grid.problem.model, sampling=sampling)
                images = _images_of(*each_tissue_once(as_read(truth, order).model, real[i]))
            theta, fits = _with_aliasing(problem.replace(theta=fitted), images, estimator, scan._compress)
            whole[i] = wrap_periodic(scan.model, theta - aim[i], 0)
            is_sure &= all(fit.distance <= TOLERANCE for fit in fits)
            used += [np.asarray(fit._compression) for fit in fits]
    return own, whole, is_sure, used


def _with_aliasing(
    problem: Problem, images: Complex[Array, "Q *shape"], estimator: Estimator, compress: bool
) -> tuple[np.ndarray, list[Reconstruction]]:
    """The fit to the samples of the true images, from the problem's maps; and the fits that it took.

    The blur of zero-filling is kept out of the result.
    """

    def fitted_to(images: Array, sampling: Sampling) -> Reconstruction:
        at = line_positions(np.asarray(sampling.weights))
        scanned = (
            problem.replace(sampling=sampling),
            jax.device_get(_true_lines(problem, sampling, images, at)),
        )
        return fit_one_slice(*scanned, estimator, attempts_for([scanned], estimator, compress, fits=1))

    if literal := problem.sampling.with_zeros_as_samples():
        found = fitted_to(images, literal)
        return np.asarray(found.theta), [found]
    # A trajectory's zeros take no values, so their blur is found by a fit to the model's own signals.
    found, blurred = (
        fitted_to(some, problem.sampling) for some in (images, _images_of(problem.model, problem.maps))
    )
    theta = np.asarray(found.theta - blurred.theta) + np.asarray(problem.maps)
    return theta, [found, blurred]


_images_of = compiled(images_of)


@compiled
def _own_fits(
    problem: Problem, images: Complex[Array, "Q *shape"]
) -> tuple[Float[Array, "*shape P"], Bool[Array, "*shape"], Float[Array, "*shape"]]:
    """Each voxel's own fit to the true images, whether that converged, and its `table_errors`."""
    operator = problem.operator()
    weights = operator.sensitivity[:, None] * operator.density
    fits = fit_signals(problem.model, images.reshape(len(images), -1).T, weights, problem.voxel_prior())
    errors = table_errors(problem.model, fits.theta, jnp.max(weights, 1))
    return tuple(own.reshape(*problem.shape, *own.shape[1:]) for own in (fits.theta, fits.converged, errors))  # type: ignore[return-value]


@compiled
def _true_lines(
    problem: Problem, sampling: Sampling, images: Complex[Array, "Q *shape"], at: Int[Array, "Q L"]
) -> Lines:
    """The samples of `images`. Where `sampling` has more than the problem, those of the problem's maps."""
    operator = sampling.operator(jnp.asarray(problem.coils))
    if (sampling.filled is None) == (problem.sampling.filled is None):
        return operator.lines_of(images, at)
    # In turn: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
    both = jnp.stack([images, images_of(problem.model, problem.maps)])
    true, of_fit = jax.lax.map(lambda some: operator.lines_of(some, at).values, both)
    # Where a scan has zeros, these samples agree with the fit, so that the blur is no part of the error.
    is_measured = Lines(at, true).of_each_line(jnp.asarray(problem.sampling.weights)) > 0
    return Lines(at, jnp.where(is_measured[..., None], true, of_fit))
