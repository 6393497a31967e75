"""Fit a model to an image series, voxel by voxel."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from ..checks import as_sigma, require_count, shape_text
from ..errors import Caveat, InputError, Status
from ..models.base import SignalModel
from ..models.layout import Roles
from ..models.pulses import with_parameters
from ..report import Record, Report, Table, issue_warnings, medians
from ..scan.prior import PRIOR_SHARE, Prior, check_prior, known_sds, known_values
from ..scan.tissue import as_labels, has_signal
from .judgement import Evidence, judge, tissue_mask
from .noise import sigma_from_texture
from .saturation import saturation_level, saturation_note
from .scale import m0_for
from .voxel_solver import VoxelFits, fit_voxels

# Interpolation leaves a few negative values in magnitudes; a signed series has them all over its tissue.
_SIGNED_SHARE = 0.05
# Voxels at edges and in vessels fail in any series.
_NOT_CONVERGED_SHARE = 0.05
_RESIDUAL_GROUPS = 8
# Their residuals give σ.
_PILOT_VOXELS = 1024
_LIKELY_CAUSES = (
    "images in another order than the protocol's, wrong timings, a scale that differs between the files, "
    "saturated pixels, motion, or the noise floor of magnitudes (--offset)"
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Report):
    """Maps fitted to an image series, as `fit` returns them.

    Maps are shaped like one image. They are NaN outside the ROI, and where too few samples are left.

    Attributes:
        maps: "M0" and each estimated parameter in its unit, and "offset" if one was fitted.
        sd: The SD of each parameter, in its unit.
        theta: (…, P).
        sigma: The noise level used: the given one, or that of the residuals.
        magnitude: Whether the images were fitted as magnitudes.
        support: The fitted voxels of the ROI or, without one, those with tissue. Medians are taken there.
        regions: For each label of the ROI, each parameter's median.
        residual: The norm of each voxel's residual over that of its data.
        converged: Whether each voxel's fit reached its optimum.
        unexplained: The RMS of the part of the residual that is no noise, over that of the signal.
        warnings: Why the maps may not be trustworthy. `status` has their kinds.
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
    unexplained: float
    warnings: tuple[str, ...]

    def _numbers(self) -> Record:
        return {
            "median": medians({name: self.maps[name] for name in self.sd}, self.support),
            "median_sd": medians(self.sd, self.support),
            "median_residual": medians({"": self.residual}, self.support)[""],
            "unexplained": self.unexplained,
            "regions": self.regions,
            "sigma": self.sigma,
            "magnitude": self.magnitude,
            "voxels": int(self.support.sum()),
            "not_converged": int(np.sum(self.support & ~self.converged)),
        }

    def _heading(self) -> list[str]:
        numbers = self._numbers()
        line = "{voxels} voxels with tissue, {not_converged} not converged; σ = {sigma:.4g}".format(**numbers)
        if numbers["median_residual"] is not None:
            line += f"; median relative residual {numbers['median_residual']:.3g}"
        return ["Fitted as magnitudes" if self.magnitude else "Fitted with sign and phase", line]

    def _tables(self) -> list[Table]:
        numbers = self._numbers()
        overall = [[name, numbers["median"][name], numbers["median_sd"][name]] for name in self.sd]
        tables: list[Table] = [[["", "median", "median SD"], *overall]]
        if len(self.regions) > 1:
            rows = [[label, *values.values()] for label, values in self.regions.items()]
            tables.append([["label", *self.sd], *rows])
        return tables


@dataclasses.dataclass(frozen=True, eq=False)
class _Samples:
    """The voxels that can be fitted, one in each row.

    Attributes:
        where: Which voxels of an image they are.
        data: Zero where a sample is not `used`.
        freedom: The real numbers that each voxel has to spare, beyond its unknowns.
        lost: How many more voxels were wanted, but have too few samples.
    """

    where: Bool[np.ndarray, "..."]
    data: Inexact[np.ndarray, "V Q"]
    used: Bool[np.ndarray, "V Q"]
    freedom: Int[np.ndarray, " V"]
    lost: int

    @property
    def peak(self) -> Float[np.ndarray, " V"]:
        return np.abs(self.data).max(1)

    def as_map(self, rows: np.ndarray, fill: float = np.nan) -> np.ndarray:
        image = np.full((*self.where.shape, *rows.shape[1:]), fill, rows.dtype)
        image[self.where] = rows
        return image


def fit(
    model: SignalModel,
    images: Inexact[ArrayLike, "Q ..."],
    *,
    roi: ArrayLike | None = None,
    sigma: float | None = None,
    prior: Prior | None = None,
    exclude: Iterable[int] = (),
    clip: float | None = None,
    magnitude: bool | None = None,
    offset: bool = False,
    known: Mapping[str, ArrayLike] | None = None,
    known_sd: Mapping[str, float] | None = None,
) -> Fit:
    """Fit a model to each voxel of an image series, and judge how well it fits.

    Each voxel minimises Σ_q |model(θ)_q − image_q|² / σ² + (θ − mean)ᵀ·Γ⁻¹·(θ − mean), where Γ is the prior's
    covariance. For magnitudes, |model(θ)| takes the model's place.

    Args:
        model: The sequence. To fit only some of its echoes, pass a `Subset` of it.
        images: (Q, …), real or complex, in the order of the model's contrasts.
        roi: The voxels to fit, as booleans or labels shaped like one image. By default all that are not zero
            throughout.
        sigma: The noise SD of the real part, and of the imaginary part. By default that of the residuals.
        prior: By default `Prior.default`, for an M0 of twice the brightest pixel, or more for a weak signal.
        exclude: Contrasts to leave out, counted from 0.
        clip: Leave out samples at or above this magnitude. By default, those that sit at a value which looks
            like saturation, such as 4095; `inf` keeps all. NaN samples are always left out.
        magnitude: Whether the images are magnitudes. By default real ones are, unless more than 5% of the
            tissue's voxels have a clearly negative sample.
        offset: Also fit a constant, as a noise floor under magnitudes.
        known: A value or a map for each parameter that is not to be estimated, in its unit. A built-in
            model also takes "B1" and "inversion".
        known_sd: How uncertain some of those are, as in `Scan`.

    Returns:
        The maps and their SDs.

    Warns:
        ResultWarning: If the fit is poor, σ does not match the residual, a parameter rests on the prior,
            or hardly any tissue is found.
    """
    model = with_parameters(model, known)
    series = _as_series(model, images, magnitude)
    labels = None if roi is None else _as_roi(roi, series.shape[1:])
    roles, notes = Roles.of(model.parameters, known), []
    if clip is None and np.isrealobj(series) and (clip := saturation_level(series)) is not None:
        notes.append(saturation_note(clip, int(np.sum(series == clip))))
    # A real series cannot tell the phase of M0.
    unknowns = len(roles.estimated) + (2 if np.iscomplexobj(series) else 1) + offset
    samples = _usable_samples(series, labels, exclude, clip, unknowns)
    bright = has_signal(samples.peak)

    is_negative = (samples.data.real.min(1) < -samples.peak / 10)[bright]
    if magnitude is None:
        magnitude = bool(np.isrealobj(series) and is_negative.mean() <= _SIGNED_SHARE)
    if offset and not magnitude:
        raise InputError("An offset stands for the noise floor of magnitudes. Leave it out for signed data.")
    free_prior = Prior.default(model, m0_for(model, samples.peak.max())) if prior is None else prior
    check_prior(model, free_prior, series.shape[1:])
    whole_prior = free_prior.holding(
        known_values(model, known, series.shape[1:]), known_sds(model, known, known_sd)
    )

    def solve(rows: np.ndarray, sigma: float) -> VoxelFits:
        as_sigma(sigma)
        own_prior = whole_prior.select(lambda maps: maps[samples.where][rows])
        return fit_voxels(model, samples.data[rows], samples.used[rows], sigma, own_prior, magnitude, offset)

    # Background voxels say little of the noise: their magnitudes are not normal, and many files zero them.
    telling = np.flatnonzero(bright & (samples.freedom > 0))
    sigma_is_given = sigma is not None
    if sigma is None and not telling.size:
        sigma = sigma_from_texture(series, samples.as_map(bright, False))
        text = (
            "There are no more samples than unknowns, so residuals show no noise. σ, and so the SDs, come "
            "from the differences between neighbouring voxels. If you know it, give it (--sigma)."
        )
        notes.append(Caveat(text, Status.APPROXIMATE))
    if sigma is None:
        few = telling[:: -(-telling.size // _PILOT_VOXELS)]
        # A first fit with a σ that is surely small, so that the prior hardly acts on it.
        pilot = solve(few, float(np.median(samples.peak[few])) / 1000)
        sigma = max(_residual_sigma(pilot.residual, samples.freedom[few]), 1e-5 * float(samples.peak.max()))
    found = solve(np.arange(len(bright)), sigma)

    snr = np.linalg.norm(samples.data + found.residual, axis=1) / sigma
    in_tissue = tissue_mask(samples.peak, snr) if labels is None else np.ones_like(bright)
    chi_square = (
        [(_residual_sigma(found.residual[telling], samples.freedom[telling]) / sigma) ** 2]
        if telling.size
        else []
    )
    prior_share = found.variance / np.asarray(free_prior.select(lambda maps: maps[samples.where]).variance)
    evidence = Evidence(
        unexplained=_unexplained(samples, found, roles, telling),
        chi_square=np.array(chi_square if sigma_is_given else []),
        # A median tells less than a mean does.
        freedom=np.array(samples.freedom[telling].sum() / 3),
        prior_share=prior_share[in_tissue if in_tissue.any() else bright],
        support=in_tissue,
        snr=snr if labels is None else None,
        likely_causes=_LIKELY_CAUSES,
    )
    # Along a parameter that the data leave open, the cost is too flat to converge on.
    undetermined = np.any(prior_share[:, [index for index, _ in roles.reported]] > PRIOR_SHARE, 1)
    notes += _voxel_notes(samples.lost, ~(found.converged | undetermined)[in_tissue], is_negative & magnitude)

    theta, support = samples.as_map(found.theta), samples.as_map(in_tissue, False)
    maps = roles.estimated_maps(theta)
    sd = roles.sd_maps(theta, samples.as_map(found.variance))
    if magnitude:
        maps["M0"] = np.abs(maps["M0"])
    if offset:
        maps["offset"] = samples.as_map(found.offset)
    result = Fit(
        maps=maps,
        sd=sd,
        theta=theta,
        sigma=float(sigma),
        magnitude=magnitude,
        support=support,
        regions={}
        if labels is None
        else _region_medians({name: maps[name] for name in sd}, labels * support),
        residual=samples.as_map(
            np.linalg.norm(found.residual, axis=1) / np.linalg.norm(samples.data, axis=1)
        ),
        converged=samples.as_map(found.converged, False),
        unexplained=evidence.unexplained,
        warnings=(*notes, *judge(evidence, roles)),
    )
    issue_warnings(result)
    return result


def _as_series(model: SignalModel, images: ArrayLike, magnitude: bool | None) -> np.ndarray:
    series = np.asarray(images)
    if series.ndim < 1 or len(series) != model.contrasts:
        raise InputError(
            f"The images are {shape_text(series.shape)}, but the first axis must be the model's "
            f"{model.contrasts} contrasts. For one image per TI, keep one echo: Subset(model, echoes=[0]), "
            "or --echoes 0."
        )
    if np.iscomplexobj(series) and (magnitude or not np.nan_to_num(series.imag).any()):
        return np.abs(series) if magnitude else series.real
    return series


def _as_roi(roi: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(roi) != shape:
        raise InputError(f"The ROI is {shape_text(np.shape(roi))}, but each image is {shape_text(shape)}.")
    return as_labels(np.asarray(roi)).astype(int)


def _usable_samples(
    series: np.ndarray, labels: np.ndarray | None, exclude: Iterable[int], clip: float | None, unknowns: int
) -> _Samples:
    data = np.moveaxis(series, 0, -1).astype(complex if np.iscomplexobj(series) else float)
    used = np.isfinite(data) & (np.abs(data) < (np.inf if clip is None else clip))
    for index in exclude:
        require_count("An excluded contrast", index, 0, len(series) - 1)
        used[..., index] = False
    wanted = np.nan_to_num(data).any(-1) if labels is None else labels != 0
    data = np.where(used, data, 0)
    freedom = used.sum(-1) * (1 + np.iscomplexobj(data)) - unknowns
    chosen = wanted & (freedom >= 0) & data.any(-1)
    if not chosen.any():
        raise InputError(
            f"No voxel has signal in the {unknowns} samples that a fit needs. Check the ROI, clip and "
            "exclude."
        )
    return _Samples(chosen, data[chosen], used[chosen], freedom[chosen], int(np.sum(wanted & ~chosen)))


def _residual_sigma(residual: Inexact[np.ndarray, "V Q"], freedom: Int[np.ndarray, " V"]) -> float:
    """From the median voxel, which a few that fit badly do not move."""
    # The median of a χ² distribution, by Wilson and Hilferty's approximation.
    expected = freedom * (1 - 2 / (9 * freedom)) ** 3
    return float(np.sqrt(np.median(np.sum(np.abs(residual) ** 2, 1) / expected)))


def _unexplained(samples: _Samples, found: VoxelFits, roles: Roles, rows: np.ndarray) -> float:
    """The residual that similar voxels share, over their signal. A fault is shared, and noise is not."""
    if roles.estimated:
        first_parameter, _ = roles.estimated[0]
        rows = rows[np.argsort(found.theta[rows, first_parameter])]
    size = np.linalg.norm(samples.data[rows], axis=1)
    relative = found.residual[rows] / size[:, None]
    if np.iscomplexobj(relative):
        relative *= np.exp(-1j * np.angle(roles.estimated_maps(found.theta[rows])["M0"]))[:, None]
    shared_power = 0.0
    for group in np.array_split(np.arange(len(rows)), np.clip(len(rows) // 16, 1, _RESIDUAL_GROUPS)):
        if (count := len(group)) > 1:
            own = np.sum(np.abs(relative[group]) ** 2) / count
            # The mean product of two different voxels' residuals, less three times its chance value.
            products = (np.sum(np.abs(relative[group].sum(0)) ** 2) - count * own) / (count * (count - 1))
            shared_power += (products - 3 * (own - products) / count) * np.sum(size[group] ** 2)
    return float(np.sqrt(max(shared_power, 0) / (np.sum(size**2) or 1)))


def _voxel_notes(lost: int, not_converged: np.ndarray, wrongly_signed: np.ndarray) -> list[str]:
    notes: list[str] = []
    if lost:
        notes.append(Caveat(f"{lost} voxel(s) have too few usable samples, and are NaN.", Status.FAILED))
    if not_converged.sum() > _NOT_CONVERGED_SHARE * not_converged.size:
        text = f"{not_converged.sum()} of {not_converged.size} voxels did not converge. Check the protocol."
        notes.append(Caveat(text, Status.NOT_CONVERGED))
    if wrongly_signed.any():
        notes.append(
            f"{wrongly_signed.sum()} voxel(s) have negative samples, but were fitted as magnitudes. If the "
            "images are signed, say so (--signed)."
        )
    return notes


def _region_medians(maps: dict[str, np.ndarray], labels: np.ndarray) -> dict[int, dict[str, float]]:
    return {
        label: {name: float(np.median(values[labels == label])) for name, values in maps.items()}
        for label in np.unique(labels[labels != 0]).tolist()
    }
