"""How much of a design's gain is left outside the model and the subject that it was made with.

The start and the design are both played through the simulator of real tissue, at each B1 of a range, on
another subject, at full size.
"""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ..errors import InputError
from ..inference.prior import Prior
from ..inference.tabulation import SampledCurves, TissueRange
from ..inference.voxel_fit import fit_signals
from ..inference.voxel_prior import VoxelPrior
from ..models.base import SignalModel
from ..models.layout import M0, TISSUE, entries, joined
from ..models.per_pulse import per_pulse
from ..models.physics import ALL_EFFECTS
from ..models.pulses import as_scanned
from ..report import Record
from ..runtime.programs import compiled
from ..runtime.progress import progress
from ..workflows.compression.signals import fresh_signals
from ..workflows.prediction.budget import as_stated
from ..workflows.prediction.full_size import bounded_solution, sampled_slices
from ..workflows.prediction.grid import scan_on
from ..workflows.scan.scan import Scan, with_compress
from .goal import Exponents
from .tissue_types import NearestType, TissueTypes

# About what a head has at 3 T.
B1_RANGE = (0.8, 1.0, 1.2)
_TOLERANCE = 0.02
# The other subject is so much smaller. Its times differ by about this much, and again from side to side.
_SIZE, _CHANGE = 0.9, 0.1
_FIT_STEPS = 12


class _Played(NamedTuple):
    """One scan at one B1: ln η, and the ROI's mean error without aliasing, for each entry of theta."""

    log_eta: Float[np.ndarray, " P"]
    error: Float[np.ndarray, " P"]


def survival(start: Scan, design: Scan, exponents: Exponents) -> tuple[Record, ...]:
    """The entries of `Design.checks`."""
    is_simulated, rows = _real_model(start) is not start.model, []
    b1_values = B1_RANGE if is_simulated else (1.0,)
    with progress("Checking the design", 2 * len(b1_values)) as advance:
        both = [_OtherSubject(scan) for scan in (start, design)]
        for b1 in b1_values:
            before, after = (one.played(b1, is_simulated) for one in both)
            gains, roles = after.log_eta - before.log_eta, start.roles
            errors = {
                p.name: tuple(float(as_stated(p, one.error[i])) for one in (before, after))
                for i, p in roles.reported
            }
            rows.append(
                {
                    "B1": b1 if is_simulated else None,
                    "gain": math.exp(exponents @ gains),
                    "gains": roles.named(np.exp(gains).tolist()),
                    "mean_error": errors if is_simulated else {},
                }
            )
            advance(2 * len(rows), 2 * len(b1_values))
    return tuple(rows)


def _real_model(scan: Scan) -> SignalModel:
    """With all effects, and with B1 as a parameter; or the model itself, if it has no pulses."""
    with contextlib.suppress(InputError):
        return as_scanned(scan.model.with_physics(ALL_EFFECTS), ["B1"], scan.voxel_mm[0])
    return scan.model


def other_subject(
    model: SignalModel, theta: Float[np.ndarray, "*FE N1 N2 P"], roi: Bool[np.ndarray, "*FE N1 N2"]
) -> tuple[Float[np.ndarray, "*FE N1 N2 P"], Bool[np.ndarray, "*FE N1 N2"]]:
    """Turned round and made smaller, with other times and phases."""
    across = [(np.arange(size) - (size - 1) / 2) / size for size in roi.shape[-2:]]
    rows, columns = (
        np.clip(np.round((size - 1) / 2 - size * along / _SIZE), 0, size - 1).astype(int)
        for size, along in zip(roi.shape[-2:], across, strict=True)
    )
    theta, roi = theta[..., rows[:, None], columns, :], roi[..., rows[:, None], columns]
    ramp = across[0][:, None] + across[1]
    m0 = theta[..., M0] @ [1, 1j] * np.exp(1j * np.pi * ramp)
    theta[..., M0] = np.stack([m0.real, m0.imag], -1)
    for index, parameter in entries(model.parameters):
        theta[..., index] += parameter.log * _CHANGE * (-1) ** index * (1 + 2 * ramp)
    return theta, roi


class _OtherSubject:
    """Some slices of a scan, with `other_subject` in them."""

    def __init__(self, scan: Scan) -> None:
        self._scan, own = scan, sampled_slices(scan_on(with_compress(scan, False), "full"))
        theta, roi = other_subject(scan.model, own.theta, own.roi)
        roi &= np.any(own.problem.coils, 1)
        if roi.any():
            own = dataclasses.replace(own, problem=own.problem.replace(theta=theta), roi=roi)
        self._on_grid, self._types = own, TissueTypes.of(scan.model, own.theta)

    def played(self, b1: float, with_error: bool) -> _Played:
        on_grid, model, real = self._on_grid, self._scan.model, _real_model(self._scan)
        names, tissues = model.names[TISSUE], self._types.centres.copy()
        has_b1 = "B1" in names
        if has_b1:
            tissues[:, names.index("B1")] *= b1
        assumed = next((np.asarray(p.typical) for p in real.parameters if p.name == "B1"), 1.0)
        contrasts = model.contrasts
        if on_grid.order:
            # The blocks' own signals come last.
            contrast = np.append(on_grid.order.contrast, np.arange(contrasts))
            place = np.append(on_grid.order.place, np.full(contrasts, model.shots()[0].centre))
            real = per_pulse(real, contrast, place)

        def signals_of(some: Float[np.ndarray, "A T"]) -> Inexact[np.ndarray, "A Q"]:
            if has_b1 or "B1" not in real.names:
                return fresh_signals(real, some)
            return fresh_signals(real, np.insert(some, real.names[TISSUE].index("B1"), b1 * assumed, 1))

        found = SampledCurves.of(signals_of, TissueRange.of_prior(model, None)._replace(sample=tissues))
        curves = np.concatenate([found.signals[None], found.slopes]).swapaxes(0, 1)
        stand_in = NearestType(self._types, curves[..., : len(on_grid.problem.sampling.weights)])
        solution = bounded_solution(
            dataclasses.replace(on_grid, problem=on_grid.problem.replace(model=stand_in)), _TOLERANCE, 0
        )
        log_eta = -np.log(solution.mean_sd**2 * on_grid.scan_time_s)
        return _Played(
            log_eta, self._mean_error(tissues, found.signals[:, -contrasts:]) if with_error else 0 * log_eta
        )

    def _mean_error(
        self, tissues: Float[np.ndarray, "A T"], signals: Inexact[np.ndarray, "A Q"]
    ) -> Float[np.ndarray, " P"]:
        """Of each type's own fit with the scan's model, at the ROI's typical SNR."""
        on_grid = self._on_grid
        problem, voxels = on_grid.by_block, on_grid.theta[on_grid.roi]
        coils = np.moveaxis(np.asarray(problem.coils), 1, -1)[on_grid.roi] / problem.sigma
        m0 = np.full(len(tissues), np.median(np.linalg.norm(voxels[:, M0], axis=1)) + 0j)
        weights = np.median(np.sum(np.abs(coils) ** 2, 1)) * problem.sampling.density
        prior = self._scan.prior.select(lambda maps: maps[self._scan.roi][0])
        errors = _errors(self._scan.model, prior, m0, tissues, signals, weights)
        return np.asarray(errors)[self._types.nearest(voxels[:, TISSUE])].mean(0)


@compiled
def _errors(
    model: SignalModel,
    prior: Prior,
    m0: Complex[Array, " A"],
    tissues: Float[Array, "A T"],
    signals: Inexact[Array, "A Q"],
    weights: Float[Array, " Q"],
) -> Float[Array, "A P"]:
    truth = joined(m0, tissues)
    centred = dataclasses.replace(VoxelPrior.of(prior, m0.shape), mean=truth)
    each = jnp.broadcast_to(weights, signals.shape)
    return fit_signals(model, m0[:, None] * signals, each, centred, _FIT_STEPS).theta - truth
