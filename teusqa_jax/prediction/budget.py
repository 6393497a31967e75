"""The systematic error of a fit whose model is not the truth, with what undersampling does to it.

It comes in two parts. Each voxel's own fit to the true signal gives the first, to all orders. That fit leaves
a residual r, which the pattern folds onto other voxels. They take up Σ·Re{Jᴴ·EᴴWE·r} of it, which is one
solve.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..encoding.cartesian import CartesianEncoding
from ..errors import Caveat, Status
from ..models.base import SignalModel, wrap_periodic
from ..models.layout import TISSUE, m0_of
from ..models.linearisation import linearise, unit_signals
from ..models.parameter import Parameter
from ..numerics.programs import compiled
from ..numerics.voxelwise import in_single_precision
from ..progress import progress
from ..report import Record, Table
from ..scan.mismatch import true_theta
from ..scan.prior import Prior
from ..scan.scan import Scan
from ..scan.tissue import downsample
from ..scan.voxel_prior import VoxelPrior
from .best_fit import best_fit, unexplained
from .problem import Problem
from .slice_systems import slice_systems, solve_all
from .system import PosteriorSystem

_FIT_STEPS = 12
# A fit has settled when its last step is below this share of the error, or of one thousandth.
_SETTLED = 0.02
_TOLERANCE, _SOLVE_STEPS = 3e-3, 1000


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
    """In theta, without aliasing and with it; and whether all fits and solves ended."""
    scan = problem.scan

    def on_grid(theta: np.ndarray) -> np.ndarray:
        return downsample(theta, problem.grid, (-3, -2)).reshape(-1, *problem.grid, theta.shape[-1])[
            problem.slices
        ]

    real, aim = on_grid(truth.theta), on_grid(true_theta(scan, truth))
    sampling = problem.mask, np.asarray(scan.sigma), problem.filled
    own, whole, is_sure = np.zeros_like(aim), np.zeros_like(aim), True
    reported = [index for index, _ in scan.roles.reported]
    for i in np.flatnonzero(problem.roi.any((1, 2))).tolist():
        fitted, last_step, pull = jax.device_get(
            _own_fits(
                scan.model, aim[i], truth.model, real[i], problem.coils[i], sampling, problem.prior_of(i)
            )
        )
        at_the_fit = dataclasses.replace(problem.of_slices(np.array([i])), theta=fitted[None])
        (system,) = slice_systems(at_the_fit, [0], 10 * _TOLERANCE)
        (solve,) = solve_all(system, [jax.device_get(_start(system, pull))], _TOLERANCE, _SOLVE_STEPS)
        own[i] = wrap_periodic(scan.model, fitted - aim[i], 0)
        whole[i] = own[i] + solve.solution.T.reshape(fitted.shape)
        moving, size = (np.abs(a[problem.roi[i]][:, reported]).mean(0) for a in (last_step, own[i]))
        is_sure &= bool(solve.has_converged(_TOLERANCE)) and bool(np.all(moving <= _SETTLED * (size + 1e-3)))
    return own, whole, is_sure


_start = compiled(PosteriorSystem.start)


@compiled
def _own_fits(
    model: SignalModel,
    aim: Float[Array, "N1 N2 P"],
    true_model: SignalModel,
    real: Float[Array, "N1 N2 P'"],
    coils: Array,
    sampling: tuple[Array, Array, Array | None],
    prior: Prior,
) -> tuple[Float[Array, "N1 N2 P"], Float[Array, "N1 N2 P"], Float[Array, "P N"]]:
    """Each voxel's fit and its last step, and minus the gradient of the whole slice's cost there."""
    encoding, start = CartesianEncoding(coils, *sampling), aim.reshape(-1, aim.shape[-1])
    real = real.reshape(len(start), -1)
    signals = m0_of(real)[:, None] * unit_signals(true_model, real[:, TISSUE])
    # Centred on the truth, the prior adds no bias of its own. `Evaluation.bias` has that.
    centred = dataclasses.replace(VoxelPrior.of(prior, encoding.plane).flattened(), mean=start)
    weights = encoding.sensitivity[:, None] * encoding.density
    theta, last_step = best_fit(model, signals, start, weights, centred, _FIT_STEPS)
    local = linearise(model, theta)
    measured = (encoding.measured_and_filled() or (encoding,))[0]
    folded = measured.misfit(unexplained(local, signals).T.reshape(-1, *encoding.plane), None)[1]
    pull = local.from_images(folded.reshape(len(folded), -1).T) + centred.apply(start - theta)
    return theta.reshape(aim.shape), last_step.reshape(aim.shape), in_single_precision(pull.T)
