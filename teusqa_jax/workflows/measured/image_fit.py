"""Fit a model to an image series, voxel by voxel."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from ...checks import as_sigma, is_traced
from ...errors import Caveat, InputError, Status, status_of
from ...inference.compression import ERROR_SHARE, Compression, table_errors, with_error
from ...inference.empty_voxels import SURE_SIGNAL
from ...inference.estimator import TOLERANCE
from ...inference.prior import PRIOR_SHARE, Prior
from ...inference.voxel_fit import (
    VoxelFits,
)
from ...models.base import SignalModel
from ...models.layout import Roles
from ...models.pulses import physics_notes, with_parameters
from ...report import issue_warnings
from ...runtime.programs import compiled, is_under_transform
from ..compression.compressor import table_for_voxel_fits
from ..compression.stand_in import interpolated
from ..inputs import check_compress
from ..scan.tissue import has_signal
from .ambiguity import Rivals, ambiguity_notes
from .fit_result import Fit
from .image_series import (
    as_roi,
    as_series,
    image_kind,
    named_values,
    priors_for,
    region_medians,
    usable_samples,
)
from .judgement import Evidence, judge, tissue_mask
from .noise import sigma_from_texture
from .saturation import saturation_level, saturation_note
from .traced_fit import traced_fit
from .voxel_jobs import dictionary_for, fit_on_all_cores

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


@dataclasses.dataclass(frozen=True, eq=False)
class _Samples:
    """The voxels that can be fitted, one in each row. See `UsableSamples`.

    Attributes:
        where: Which voxels of an image they are.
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

    def as_map(self, rows: np.ndarray | Array, fill: float = np.nan) -> np.ndarray:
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
    compress: bool = True,
) -> Fit:
    """Fit a model to each voxel of an image series, and judge how well it fits.

    Each voxel minimises Σ_q |model(θ)_q − image_q|² / σ² + (θ − mean)ᵀ·Γ⁻¹·(θ − mean), where Γ is the prior's
    covariance. For magnitudes, |model(θ)| takes the model's place.

    It works under JAX transforms, and the maps and SDs are differentiable in the images, σ, the protocol, the
    prior and the known maps. `sigma` must then be given, and `magnitude` too for real images. Traced images
    are not searched for saturation, and the fit is not judged.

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
        compress: Outside a transform, let a table stand in for a slow model. Voxels that it could move by
            over 0.05 SD are fitted again with the model itself.

    Returns:
        The maps and their SDs.

    Warns:
        ResultWarning: If the fit is poor, σ does not match the residual, a parameter rests on the prior,
            two answers fit equally well, or hardly any tissue is found.
    """
    check_compress(compress)
    model = with_parameters(model, known)
    series = as_series(model, images, magnitude)
    labels = None if roi is None else as_roi(roi, series.shape[1:])
    roles, notes = Roles.of(model.parameters, known), physics_notes(model)
    if (
        clip is None
        and np.isrealobj(series)
        and not is_traced(series)
        and (clip := saturation_level(series)) is not None
    ):
        notes.append(saturation_note(clip, int(np.sum(series == clip))))
    # A real series cannot tell the phase of M0.
    unknowns = len(roles.estimated) + (2 if np.iscomplexobj(series) else 1) + offset
    if is_under_transform():
        if sigma is None or (magnitude is None and np.isrealobj(series)):
            raise InputError(
                "Under a JAX transform, fit cannot read its defaults from the images. Give sigma, and for "
                "real images also magnitude=True or False. A plain call reports both."
            )
        usable = usable_samples(series, labels, exclude, clip, unknowns)
        return traced_fit(
            model,
            usable,
            labels,
            as_sigma(sigma),
            prior,
            known,
            known_sd,
            image_kind(bool(magnitude), offset),
            notes,
        )
    samples = _rows_to_fit(series, labels, exclude, clip, unknowns)
    bright = has_signal(samples.peak)

    is_negative = (samples.data.real.min(1) < -samples.peak / 10)[bright]
    if magnitude is None:
        magnitude = bool(np.isrealobj(series) and is_negative.mean() <= _SIGNED_SHARE)
    kind = image_kind(magnitude, offset)
    free_prior, whole_prior = priors_for(model, samples.peak.max(), series.shape[1:], prior, known, known_sd)

    model = interpolated(model) if compress else model
    table = table_for_voxel_fits(model, whole_prior, len(bright)) if compress else None

    row_prior = whole_prior.select(lambda maps: maps[samples.where])
    dictionary = dictionary_for(table or model, row_prior.pooled())

    def solve(
        rows: np.ndarray, sigma: float, model: SignalModel = table or model, atoms: np.ndarray | None = None
    ) -> VoxelFits:
        as_sigma(sigma)
        starts = np.full(len(rows), -1) if atoms is None else atoms
        voxels = samples.data[rows], samples.used[rows], row_prior.select(lambda maps: maps[rows]), starts
        return fit_on_all_cores(model, voxels, sigma, dictionary, kind)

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
    found, compression = solve(np.arange(len(bright)), sigma), None
    snr = np.linalg.norm(samples.data + found.residual, axis=1) / sigma
    if table:
        errors = np.where(snr > SURE_SIGNAL, _table_errors(table, found.theta, np.asarray(sigma**-2.0)), 0)
        is_sure = errors <= ERROR_SHARE * TOLERANCE
        if (doubtful := np.flatnonzero(~is_sure)).size:
            for field, again in zip(found, solve(doubtful, sigma, model), strict=True):
                field[doubtful] = again
        sizes = Compression(model.contrasts, 1, len(table.errors) + 1)
        compression = with_error(sizes, np.max(errors, where=is_sure, initial=0))

    in_tissue = tissue_mask(samples.peak, snr) if labels is None else np.ones_like(bright)
    chi_square = (
        [(_residual_sigma(found.residual[telling], samples.freedom[telling]) / sigma) ** 2]
        if telling.size
        else []
    )
    free_prior = free_prior.select(lambda maps: maps[samples.where])
    prior_share = np.asarray(found.variance) / np.asarray(free_prior.variance)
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
    rivals = Rivals(
        model, roles, found, lambda rows, atoms: solve(rows, sigma, atoms=atoms), free_prior, sigma
    )
    seen = dictionary._replace(atoms=np.abs(dictionary.atoms)) if magnitude else dictionary  # type: ignore[arg-type]
    is_ambiguous = rivals.marked(np.flatnonzero(in_tissue), seen, samples.data, samples.used)
    verdict = judge(evidence, roles)
    # A parameter that is left open has many answers, and its own warning says so.
    is_told = undetermined & (Status.RESTS_ON_PRIOR in status_of(verdict))
    notes += ambiguity_notes((is_ambiguous & ~is_told)[in_tissue], magnitude)

    theta, support = samples.as_map(found.theta), samples.as_map(in_tissue, False)
    maps, sd = (
        {name: samples.as_map(rows) for name, rows in named.items()}
        for named in named_values(found, roles, kind)
    )
    result = Fit(
        maps=maps,
        sd=sd,
        theta=theta,
        sigma=float(sigma),
        magnitude=magnitude,
        support=support,
        regions={} if labels is None else region_medians({name: maps[name] for name in sd}, labels * support),
        residual=samples.as_map(
            np.linalg.norm(found.residual, axis=1) / np.linalg.norm(samples.data, axis=1)
        ),
        converged=samples.as_map(found.converged, False),
        unexplained=evidence.unexplained,
        warnings=(*notes, *verdict),
        compression=compression,
        ambiguous=samples.as_map(is_ambiguous, False),
    )
    issue_warnings(result)
    return result


_table_errors = compiled(table_errors)


def _rows_to_fit(
    series: np.ndarray, labels: np.ndarray | None, exclude: Iterable[int], clip: float | None, unknowns: int
) -> _Samples:
    data, used, freedom, wanted, chosen = usable_samples(series, labels, exclude, clip, unknowns)
    if not chosen.any():
        raise InputError(
            f"No voxel has signal in the {unknowns} samples that a fit needs. Check the ROI, clip and "
            "exclude."
        )
    return _Samples(chosen, data[chosen], used[chosen], freedom[chosen], int(np.sum(wanted & ~chosen)))


def _residual_sigma(residual: Inexact[np.ndarray | Array, "V Q"], freedom: Int[np.ndarray, " V"]) -> float:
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
        relative *= np.exp(-1j * np.angle(roles.estimated_maps(np.asarray(found.theta[rows]))["M0"]))[:, None]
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
