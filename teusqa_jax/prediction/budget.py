"""The systematic error of a fit whose model is not the truth, with what undersampling does to it.

Each voxel's own fit to its true signal gives the error without aliasing. From there the estimator itself goes
on, with the scan's samples and no noise. Linearising that step is not enough: what the model cannot explain
folds into empty voxels, which are then fitted too.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..encoding.lines import Lines, line_positions
from ..encoding.sampling import encoding_of, period_of, weights_of, with_filling
from ..encoding.trajectory import Trajectory
from ..errors import Caveat, Status
from ..estimation.map_estimate import TOLERANCE, fit_settings
from ..estimation.passes import FitSettings, SliceInput, fit_maps
from ..estimation.reconstruction import Reconstruction
from ..models.base import SignalModel, wrap_periodic
from ..models.linearisation import images_of
from ..models.parameter import Parameter
from ..numerics.programs import compiled
from ..progress import progress
from ..report import Record, Table
from ..scan.mismatch import true_theta
from ..scan.prior import Prior
from ..scan.scan import Scan
from ..scan.voxel_prior import VoxelPrior
from .best_fit import best_fit
from .problem import Problem

_FIT_STEPS = 12
# A fit has settled when its last step is below this share of the error, or of one thousandth.
_SETTLED = 0.02
# In posterior SDs. A mean over the ROI shows smaller errors than a single voxel does.
_TOLERANCE = TOLERANCE / 2


class Budget(NamedTuple):
    """`errors` is `Evaluation.budget`. `maps` holds each case's error in theta, (S, n1, n2, P)."""

    errors: dict[str, dict[str, Record]]
    maps: dict[str, np.ndarray]
    warnings: tuple[str, ...]


def error_budget(problem: Problem, truths: Mapping[str, Scan], noise: Mapping[str, float]) -> Budget:
    """Of each case in `truths`. `noise` is each reported parameter's CV or SD."""
    errors, maps, notes = {}, {}, []
    with progress("Systematic errors", len(truths)) as advance:
        for done, (label, truth) in enumerate(truths.items(), 1):
            own, maps[label], is_sure = _errors(problem, truth)
            errors[label] = {
                p.name: _summary(p, own[problem.roi][:, i], maps[label][problem.roi][:, i], noise[p.name])
                for i, p in problem.scan.roles.reported
            }
            if not is_sure:
                text = (
                    f"The fit to the mismatch {label} did not settle, so its error is rough. The data hardly "
                    "determine a parameter, or the mismatch is too large. Check it by Monte Carlo."
                )
                notes.append(Caveat(text, Status.NOT_CONVERGED))
            advance(done, len(truths))
    return Budget(errors, maps, tuple(notes))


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


def _errors(problem: Problem, truth: Scan) -> tuple[np.ndarray, np.ndarray, bool]:
    """In theta, without aliasing and with it; and whether all fits ended."""
    scan = problem.scan
    real, aim = problem.on_grid(truth.theta), problem.on_grid(true_theta(scan, truth))
    sampling = with_filling(problem.mask, problem.filled)
    settings = fit_settings(scan.model, sampling, scan.sigma, problem.estimator, _TOLERANCE)
    own, whole, is_sure = np.zeros_like(aim), np.zeros_like(aim), True
    aliases = period_of(problem.mask) != (1, 1)
    reported = [index for index, _ in scan.roles.reported]
    for i in np.flatnonzero(problem.roi.any((1, 2))).tolist():
        # Centred on the truth, the prior adds no bias of its own. `Evaluation.bias` has that.
        prior = eqx.tree_at(lambda same: same.mean, problem.prior_of(i), aim[i])
        images, fitted, last_step = _own_fits(settings, prior, truth.model, real[i], problem.coils[i])
        own[i] = whole[i] = wrap_periodic(scan.model, np.asarray(fitted) - aim[i], 0)
        if aliases:
            theta, distance = _with_aliasing(problem, settings, images, problem.coils[i], prior, fitted)
            whole[i] = wrap_periodic(scan.model, theta - aim[i], 0)
            is_sure &= distance <= TOLERANCE
        moving, size = (
            np.abs(np.asarray(a)[problem.roi[i]][:, reported]).mean(0) for a in (last_step, own[i])
        )
        is_sure &= bool(np.all(moving <= _SETTLED * (size + 1e-3)))
    return own, whole, is_sure


def _with_aliasing(
    problem: Problem,
    settings: FitSettings,
    images: Complex[Array, "Q N1 N2"],
    coils: Complex[Array, "C N1 N2"],
    prior: Prior,
    start: Float[Array, "N1 N2 P"],
) -> tuple[np.ndarray, float]:
    """The fit to the samples of the true images, and its distance from the optimum.

    The blur of zero-filling is kept out of the result.
    """
    at = line_positions(weights_of(settings.mask))

    def fitted_to(images: Array, is_measured: np.ndarray | None = None) -> Reconstruction:
        lines = _true_lines(settings, images, start, coils, at, is_measured)
        return fit_maps(SliceInput(lines, coils, prior, start), settings)

    if problem.filled is None or not isinstance(problem.mask, Trajectory):
        found = fitted_to(images, None if problem.filled is None else weights_of(problem.mask) > 0)
        return np.asarray(found.theta), float(found.distance)
    # A trajectory's zeros take no values, so their blur is found by a fit to the model's own signals.
    found, blurred = fitted_to(images), fitted_to(_images_of(settings.model, start))
    theta = np.asarray(found.theta - blurred.theta) + np.asarray(start)
    return theta, float(max(found.distance, blurred.distance))


_images_of = compiled(images_of)


@compiled
def _own_fits(
    settings: FitSettings,
    prior: Prior,
    true_model: SignalModel,
    real: Float[Array, "N1 N2 P'"],
    coils: Complex[Array, "C N1 N2"],
) -> tuple[Complex[Array, "Q N1 N2"], Float[Array, "N1 N2 P"], Float[Array, "N1 N2 P"]]:
    """The true images, each voxel's own fit to them, and the last step of that fit."""
    encoding = encoding_of(coils, settings.mask, settings.sigma)
    images, voxels = images_of(true_model, real), VoxelPrior.of(prior, encoding.plane).flattened()
    weights = encoding.sensitivity[:, None] * encoding.density
    signals = images.reshape(len(images), -1).T
    theta, last_step = best_fit(settings.model, signals, voxels.mean, weights, voxels, _FIT_STEPS)
    return images, theta.reshape(prior.mean.shape), last_step.reshape(prior.mean.shape)


@compiled
def _true_lines(
    settings: FitSettings,
    images: Complex[Array, "Q N1 N2"],
    fitted: Float[Array, "N1 N2 P"],
    coils: Complex[Array, "C N1 N2"],
    at: Int[Array, "Q L"],
    is_measured: Bool[Array, "Q N1 N2"] | None,
) -> Lines:
    """The samples of `images`. `is_measured` is None if no k-space is filled with zeros."""
    encoding = encoding_of(coils, settings.mask, settings.sigma)
    if is_measured is None:
        return Lines(at, settings.sigma * encoding.lines_of(images, at).values)
    # In turn: on a CPU, FFTs that run side by side can wait for each other's threads for ever.
    both = jnp.stack([images, images_of(settings.model, fitted)])
    true, of_fit = jax.lax.map(lambda some: encoding.lines_of(some, at).values, both)
    # Where a scan has zeros, these samples agree with the fit, so that the blur is no part of the error.
    is_true = jnp.take_along_axis(is_measured.reshape(len(at), -1), at, 1, mode="clip")
    return Lines(at, settings.sigma * jnp.where(is_true[..., None], true, of_fit))
