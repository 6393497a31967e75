"""Fit a model to an image series, voxel by voxel."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from ..arguments import as_sigma, check_prior
from ..batching import compiled, map_batched
from ..errors import InputError, require_count, shape_text
from ..models.base import SignalModel, wrap
from ..models.linearisation import unit_images
from ..prior import Prior
from ..report import Report, Table, emit
from ..tissue import bright
from .dictionary import prior_grid

_ATOMS = 2048
_CHUNK = 1024
_MAX_STEPS = 60
_TOLERANCE_SD = 1e-2
# Interpolation leaves a few negative values in magnitudes; a signed series has them all over its tissue.
_SIGNED_SHARE = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Report):
    """Fitted maps, shaped like one image. All are NaN outside the ROI and where too few samples are left.

    Attributes:
        maps: "M0" and each parameter in its unit, and "offset" if one was fitted.
        sd: The SD of each parameter, in its unit.
        theta: (…, P).
        sigma: The noise level used: the given one, or that of the residuals.
        magnitude: Whether the images were fitted as magnitudes.
        support: The fitted voxels of the ROI or, without one, those with tissue. Medians are taken there.
        regions: For each label of the ROI, each parameter's median.
        residual: The norm of each voxel's residual over that of its data.
    """

    maps: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    theta: Float[np.ndarray, "... P"]
    sigma: float
    magnitude: bool
    support: Bool[np.ndarray, "..."]
    regions: dict[int, dict[str, float]]
    residual: Float[np.ndarray, "..."]
    converged: Bool[np.ndarray, "..."]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        fitted = self.support
        return {
            "median": {name: float(np.median(self.maps[name][fitted])) for name in self.sd},
            "median_sd": {name: float(np.median(sd[fitted])) for name, sd in self.sd.items()},
            "median_residual": float(np.median(self.residual[fitted])),
            "regions": self.regions,
            "sigma": self.sigma,
            "magnitude": self.magnitude,
            "voxels": int(fitted.sum()),
            "not_converged": int(np.sum(fitted & ~self.converged)),
            "warnings": self.warnings,
        }

    def _heading(self) -> list[str]:
        return [
            "Fitted as magnitudes" if self.magnitude else "Fitted with sign and phase",
            "{voxels} voxels with tissue, {not_converged} not converged; σ = {sigma:.4g}; "
            "median relative residual {median_residual:.3g}".format(**self.to_dict()),
        ]

    def _tables(self) -> list[Table]:
        summary = self.to_dict()
        overall = [
            ["", "median", "median SD"],
            *([n, summary["median"][n], summary["median_sd"][n]] for n in self.sd),
        ]
        regions: Table = [
            ["label", *self.sd],
            *([label, *medians.values()] for label, medians in self.regions.items()),
        ]
        return [overall, regions] if len(self.regions) > 1 else [overall]


def fit(
    model: SignalModel,
    images: Inexact[ArrayLike, "Q ..."],
    *,
    roi: Any = None,
    sigma: float | None = None,
    prior: Prior | None = None,
    exclude: Iterable[int] = (),
    clip: float | None = None,
    magnitude: bool | None = None,
    offset: bool = False,
) -> Fit:
    """The MAP fit of each voxel.

    To fit only some echoes of a model, pass a `Subset` of it.

    Args:
        roi: The voxels to fit. By default all that are not zero throughout.
        sigma: By default estimated from the residuals.
        exclude: Contrasts to leave out, counted from 0.
        clip: Leave out samples at or above this magnitude. NaN samples are always left out.
        magnitude: Whether the images are magnitudes. By default real ones are, unless more than 5% of the
            tissue's voxels have a clearly negative sample.
        offset: Also fit a constant, as a noise floor under magnitudes.
    """
    series = np.asarray(images)
    if series.ndim < 1 or len(series) != model.contrasts:
        raise InputError(
            f"The images are {shape_text(series.shape)}, but the first axis must be the model's "
            f"{model.contrasts} contrasts. For one image per TI, keep one echo: Subset(model, echoes=[0]), "
            "or --echoes 0."
        )
    shape = series.shape[1:]
    if np.iscomplexobj(series) and (magnitude or not np.nan_to_num(series.imag).any()):
        series = np.abs(series) if magnitude else series.real
    if roi is not None and np.shape(roi) != shape:
        raise InputError(f"The ROI is {shape_text(np.shape(roi))}, but each image is {shape_text(shape)}.")
    data = series.reshape(len(series), -1).T.astype(complex if np.iscomplexobj(series) else float)
    use = np.isfinite(data) & (np.abs(data) < (np.inf if clip is None else clip))
    for index in exclude:
        require_count("An excluded contrast", index, 0, len(series) - 1)
        use[:, index] = False
    data = np.where(use, data, 0)
    unknowns = len(model.names) - np.isrealobj(data) + offset
    freedom = use.sum(1) * (1 + np.iscomplexobj(data)) - unknowns
    wanted = data.any(1) if roi is None else np.asarray(roi).ravel() != 0
    chosen = wanted & (freedom >= 0) & data.any(1)
    if not chosen.any():
        raise InputError(
            f"No voxel has signal in the {unknowns} samples that a fit needs. Check the ROI, clip and "
            "exclude."
        )
    data, use, freedom = data[chosen], use[chosen], freedom[chosen]
    peak = np.abs(data).max(1)
    negative = (data.real.min(1) < -peak / 10)[bright(peak)]
    if magnitude is None:
        magnitude = bool(np.isrealobj(data) and negative.mean() <= _SIGNED_SHARE)
    if offset and not magnitude:
        raise InputError("An offset stands for the noise floor of magnitudes. Leave it out for signed data.")
    prior = Prior.default(model, 2 * peak.max()) if prior is None else prior
    check_prior(model, prior)

    def run(rows: Any, sigma: float) -> _Voxel:
        return _fit_all(model, data[rows], use[rows], as_sigma(sigma), prior, magnitude, offset)

    if sigma is None:
        # Background voxels say little: their magnitudes are not normal, and many files zero them.
        strong = np.flatnonzero(bright(peak) & (freedom > 0))
        if not strong.size:
            raise InputError(
                "There are no more samples than unknowns, so residuals show no noise. Give sigma."
            )
        strong = strong[:: -(-strong.size // _CHUNK)]
        squares = run(strong, float(np.median(peak[strong])) / 1000).squares
        chi_square_median = freedom[strong] * (1 - 2 / (9 * freedom[strong])) ** 3
        sigma = max(float(np.sqrt(np.median(squares / chi_square_median))), 1e-5 * float(peak.max()))
    found = run(slice(None), sigma)

    def as_map(values: Any, fill: Any = np.nan) -> np.ndarray:
        result = np.full((chosen.size, *values.shape[1:]), fill, values.dtype)
        result[chosen] = values
        return result.reshape(*shape, *values.shape[1:])

    count = len(model.names)
    theta, sd = as_map(np.asarray(wrap(model, found.x[:, :count], prior.mean))), as_map(found.sd)
    maps = model.to_maps(theta)
    if magnitude:
        maps["M0"] = np.abs(maps["M0"])
    if offset:
        maps["offset"] = as_map(found.x[:, -1])
    sds = {p.name: sd[..., i] * (maps[p.name] if p.log else 1) for i, p in enumerate(model.parameters, 2)}
    residual = as_map(np.sqrt(found.squares) / np.linalg.norm(data, axis=1))
    support = as_map(bright(peak) | (roi is not None), False)
    labels = np.zeros(shape, int) if roi is None else np.where(support, np.nan_to_num(roi), 0).astype(int)
    regions = {
        label: {name: float(np.median(maps[name][labels == label])) for name in sds}
        for label in np.unique(labels[labels != 0]).tolist()
    }
    converged = as_map(found.converged, False)
    doubts = {
        "have too few usable samples, and are NaN": wanted & ~chosen,
        "did not converge. Check the protocol": support & ~converged,
        "have negative samples, but were fitted as magnitudes. If the images are signed, say so (--signed)": (
            negative & magnitude
        ),
    }
    notes = tuple(f"{where.sum()} voxel(s) {text}." for text, where in doubts.items() if where.any())
    result = Fit(maps, sds, theta, float(sigma), magnitude, support, regions, residual, converged, notes)
    emit(result)
    return result


class _Voxel(NamedTuple):
    x: Any
    sd: Any
    squares: Any
    converged: Any


def _fit_all(model: SignalModel, data: np.ndarray, use: np.ndarray, *settings: Any) -> _Voxel:
    """In chunks of one size, so that one compilation serves every image."""
    parts = []
    for start in range(0, len(data), _CHUNK):
        rows = np.minimum(np.arange(start, start + _CHUNK), len(data) - 1)
        parts.append(_fit_chunk(model, data[rows], use[rows], *settings))
    return _Voxel(*(np.concatenate(field)[: len(data)] for field in zip(*parts, strict=True)))


@compiled
def _fit_chunk(
    model: SignalModel, data: Array, use: Array, sigma: Array, prior: Prior, magnitude: bool, offset: bool
) -> _Voxel:
    count = len(model.names)
    tissues, penalty = prior_grid(model, prior, _ATOMS)
    atoms = jnp.nan_to_num(unit_images(model, tissues))
    atoms = jnp.abs(atoms) if magnitude else atoms
    # In units of the prior's SDs, so that the data's scale does not reach the solver.
    scale = jnp.sqrt(jnp.diag(prior.covariance))
    scale = jnp.concatenate([scale, scale[:offset]])
    root = jnp.linalg.cholesky(prior.precision()).T

    def one_voxel(voxel: tuple[Array, Array]) -> _Voxel:
        measured, used = voxel

        def residuals(z: Array) -> Array:
            x = z * scale
            signal = model(x[:count])
            if magnitude:
                signal = jnp.sqrt(signal.real**2 + signal.imag**2 + (1e-6 * sigma) ** 2) + jnp.sum(x[count:])
            error = jnp.where(used, signal - measured, 0) / sigma
            parts = [error] if magnitude else [error.real, error.imag]
            return jnp.concatenate(
                [*parts, root @ (wrap(model, x[:count], prior.mean) - prior.mean), z[count:]]
            )

        overlap, power = atoms.conj() @ measured, (atoms * atoms.conj()).real @ used + 1e-9
        score = jnp.abs(overlap / sigma) ** 2 / (2 * power) - penalty
        # Magnitudes lose the sign near an inversion's null, which leaves neighbouring basins: try the
        # best atom, and the best on either side of it along the first parameter.
        sides = [jnp.argmax(score)]
        if magnitude and model.parameters:
            side = jnp.sign(tissues[:, 0] - tissues[sides[0], 0])
            sides += [jnp.argmax(jnp.where(side == sign, score, -jnp.inf)) for sign in (-1, 1)]
        best = jnp.stack(sides)
        m0 = overlap[best] / power[best]
        starts = jnp.column_stack([m0.real, m0.imag, tissues[best], jnp.zeros((len(sides), int(offset)))])
        z, cost, converged = jax.vmap(lambda start: _levenberg_marquardt(residuals, start))(starts / scale)
        winner = jnp.argmin(jnp.nan_to_num(cost, nan=jnp.inf))
        jacobian, errors = jax.jacfwd(residuals)(z[winner]), residuals(z[winner])[: -len(scale)]
        sd = jnp.sqrt(jnp.diag(jnp.linalg.inv(jacobian.T @ jacobian))) * scale
        return _Voxel(z[winner] * scale, sd, jnp.sum((errors * sigma) ** 2), converged[winner])

    return map_batched(one_voxel, (data, use), 32 * len(atoms))


def _levenberg_marquardt(residuals: Any, start: Array) -> tuple[Array, Array, Array]:
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, cost, damping, _, steps = state
        jacobian, error = jax.jacfwd(lambda z: (residuals(z),) * 2, has_aux=True)(z)
        curvature, gradient = jacobian.T @ jacobian, jacobian.T @ error
        change = -jnp.linalg.solve(curvature + damping * jnp.diag(jnp.diag(curvature)), gradient)
        new_cost = jnp.sum(residuals(z + change) ** 2)
        better = new_cost < cost
        # Done when a hardly damped step is tiny, or when no step helps, as on the kink of a magnitude.
        done = ((-change @ gradient < _TOLERANCE_SD**2) & (damping <= 1e-3)) | (damping > 1e6)
        damping = jnp.where(better, damping / 10, damping * 10)
        return jnp.where(better, z + change, z), jnp.where(better, new_cost, cost), damping, done, steps + 1

    cost = jnp.sum(residuals(start) ** 2)
    first: tuple[Array, ...] = (start, cost, jnp.asarray(1e-4, cost.dtype), jnp.array(False), jnp.array(0))
    z, cost, _, done, _ = jax.lax.while_loop(lambda state: ~state[3] & (state[4] < _MAX_STEPS), step, first)
    return z, cost, done & jnp.isfinite(cost)
