"""Fit a model to an image series, voxel by voxel."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from ...checks import as_sigma, is_traced, namespace, require_count, shape_text
from ...errors import Caveat, InputError, Status
from ...inference.dictionary import signal_power
from ...inference.prior import PRIOR_SHARE, Prior
from ...inference.voxel_fit import ATOMS, VOXELS_AT_ONCE, ImageKind, VoxelFits, dictionary_of, fit_images
from ...linalg.implicit import without_gradient
from ...linalg.voxelwise import largest
from ...models.base import SignalModel
from ...models.layout import Roles
from ...models.pulses import with_parameters
from ...report import Record, issue_warnings
from ...runtime.executor import gather, run_jobs
from ...runtime.programs import compiled, is_under_transform
from ..inputs import check_prior, known_sds, known_values
from ..scan.tissue import as_labels, has_signal
from .fit_result import Fit
from .judgement import Evidence, judge, tissue_mask
from .noise import sigma_from_texture
from .saturation import saturation_level, saturation_note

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


class _Usable(NamedTuple):
    """As `_Samples`, for all voxels: those that are `wanted`, and of these the `chosen`, which can be fitted."""

    data: Inexact[np.ndarray, "... Q"]
    used: Bool[np.ndarray, "... Q"]
    freedom: Int[np.ndarray, "..."]
    wanted: Bool[np.ndarray, "..."]
    chosen: Bool[np.ndarray, "..."]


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
                "Under a JAX transform, fit cannot read its defaults from the images. Give sigma, and for real "
                "images also magnitude=True or False. A plain call reports both."
            )
        usable = _usable(series, labels, exclude, clip, unknowns)
        return _traced_fit(
            model,
            usable,
            labels,
            as_sigma(sigma),
            (prior, known, known_sd),
            _kind(bool(magnitude), offset),
            notes,
        )
    samples = _usable_samples(series, labels, exclude, clip, unknowns)
    bright = has_signal(samples.peak)

    is_negative = (samples.data.real.min(1) < -samples.peak / 10)[bright]
    if magnitude is None:
        magnitude = bool(np.isrealobj(series) and is_negative.mean() <= _SIGNED_SHARE)
    kind = _kind(magnitude, offset)
    free_prior, whole_prior = _priors(model, samples.peak.max(), series.shape[1:], prior, known, known_sd)

    def solve(rows: np.ndarray, sigma: float) -> VoxelFits:
        as_sigma(sigma)
        own_prior = whole_prior.select(lambda maps: maps[samples.where][rows])
        return _fit_on_all_cores(model, samples.data[rows], samples.used[rows], sigma, own_prior, kind)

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
    maps, sd = (
        {name: samples.as_map(rows) for name, rows in named.items()} for named in _named(found, roles, kind)
    )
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


def _kind(magnitude: bool, offset: bool) -> ImageKind:
    if offset and not magnitude:
        raise InputError("An offset stands for the noise floor of magnitudes. Leave it out for signed data.")
    return ImageKind(is_magnitude=magnitude, may_lose_signs=magnitude, has_offset=bool(offset))


def _priors(
    model: SignalModel,
    brightest: ArrayLike,
    shape: tuple[int, ...],
    prior: Prior | None,
    known: Mapping[str, ArrayLike] | None,
    known_sd: Mapping[str, float] | None,
) -> tuple[Prior, Prior]:
    """The prior as it is given or by default, and the same with the known parameters held."""
    if prior is None:
        # An M0 that surely gives so bright a pixel. Small flip angles need far more than twice its value.
        xp = namespace(power := _signal_power(model), brightest)
        strongest = xp.sqrt(largest(xp.asarray(power)))
        prior = Prior.default(model, brightest / xp.where(strongest > 0, xp.minimum(strongest, 0.5), 0.5))
    check_prior(model, prior, shape)
    return prior, prior.holding(known_values(model, known, shape), known_sds(model, known, known_sd))


def _named(found: VoxelFits, roles: Roles, kind: ImageKind) -> tuple[Record, Record]:
    """The fitted values and their SDs by name, with one row for each voxel."""
    values = roles.estimated_maps(found.theta)
    if kind.is_magnitude:
        values["M0"] = abs(values["M0"])
    return values | ({"offset": found.offset} if kind.has_offset else {}), roles.sd_maps(
        found.theta, found.variance
    )


def _fit_on_all_cores(
    model: SignalModel,
    data: Inexact[np.ndarray, "V Q"],
    used: Bool[np.ndarray, "V Q"],
    sigma: float,
    prior: Prior,
    kind: ImageKind,
) -> VoxelFits:
    """In chunks of one size, so that one compilation serves every image. `prior` is shared, or has a row for each."""
    dictionary, count = _dictionary_of(model, prior.pooled()), len(model.names)
    kind = kind._replace(may_lose_signs=kind.may_lose_signs and bool(dictionary.has_nulls()))
    for_each = (
        np.broadcast_to(prior.mean, (len(data), count)),
        np.broadcast_to(prior.covariance, (len(data), count, count)),
    )
    voxels = data, used, eqx.tree_at(lambda same: (same.mean, same.covariance), prior, for_each)
    starts = range(0, len(data), VOXELS_AT_ONCE)
    chunks = (np.minimum(np.arange(start, start + VOXELS_AT_ONCE), len(data) - 1) for start in starts)
    results = run_jobs(
        fit_images,
        (jax.tree.map(operator.itemgetter(rows), voxels) for rows in chunks),
        *(model, np.asarray(sigma, float), dictionary, kind),
        count=len(starts),
        item_bytes=32 * VOXELS_AT_ONCE * ATOMS,
    )
    return VoxelFits(
        *(np.concatenate(field)[: len(data)] for field in gather("Fitting", results, len(starts)))
    )


def _traced_fit(
    model: SignalModel,
    usable: _Usable,
    labels: np.ndarray | None,
    sigma: Float[Array, ""],
    priors: tuple,
    kind: ImageKind,
    notes: list[str],
) -> Fit:
    """`fit` with shapes that do not depend on the images: voxels that cannot be fitted get made-up samples."""
    shape, roles = usable.chosen.shape, Roles.of(model.parameters, priors[1])
    rows = np.arange(math.prod(shape)) if labels is None else np.flatnonzero(labels)
    data, used, chosen = (
        jnp.reshape(array, (-1, *array.shape[len(shape) :]))[rows]
        for array in (usable.data, usable.used, usable.chosen)
    )
    peak = jax.lax.stop_gradient(jnp.where(chosen, jnp.max(jnp.abs(data), 1), 0))
    prior = _priors(model, largest(jnp.where(chosen[:, None], jnp.abs(data), 0)), shape, *priors)[1].select(
        lambda maps: maps.reshape(-1, *maps.shape[len(shape) :])[rows]
    )
    data, used = jnp.where(chosen[:, None], data, sigma), used | ~chosen[:, None]
    found = _fit_in_one_program((data, used, prior), model, sigma, kind)

    def as_map(values: Array, fill: float = np.nan) -> Array:
        kept = jnp.where(chosen.reshape(-1, *[1] * (values.ndim - 1)), values, fill).astype(values.dtype)
        return (
            jnp.full((math.prod(shape), *values.shape[1:]), fill, values.dtype)
            .at[rows]
            .set(kept)
            .reshape(*shape, *values.shape[1:])
        )

    maps, sd = jax.tree.map(as_map, _named(found, roles, kind))
    in_tissue = (
        chosen
        if labels is not None
        else tissue_mask(peak, jnp.linalg.norm(data + found.residual, axis=1) / sigma)
    )
    return Fit(
        maps=maps,
        sd=sd,
        theta=as_map(found.theta),
        sigma=sigma,
        magnitude=kind.is_magnitude,
        support=as_map(in_tissue, False),
        regions={} if labels is None else _region_medians({name: maps[name] for name in sd}, labels),
        residual=as_map(jnp.linalg.norm(found.residual, axis=1) / jnp.linalg.norm(data, axis=1)),
        converged=as_map(found.converged, False),
        unexplained=math.nan,
        warnings=(
            *notes,
            Caveat("A fit under a JAX transform is not judged. Check `converged`.", Status.APPROXIMATE),
        ),
    )


@compiled
def _fit_in_one_program(
    voxels: tuple[Array, Array, Prior], model: SignalModel, sigma: Array, kind: ImageKind
) -> VoxelFits:
    return fit_images(
        voxels, model, sigma, without_gradient(lambda: dictionary_of(model, voxels[2].pooled())), kind
    )


_signal_power, _dictionary_of = compiled(signal_power), compiled(dictionary_of)


def _as_series(model: SignalModel, images: ArrayLike, magnitude: bool | None) -> np.ndarray:
    series = namespace(images).asarray(images)
    if series.ndim < 1 or len(series) != model.contrasts:
        raise InputError(
            f"The images are {shape_text(series.shape)}, but the first axis must be the model's "
            f"{model.contrasts} contrasts. For one image per TI, keep one echo: Subset(model, echoes=[0]), "
            "or --echoes 0."
        )
    if np.iscomplexobj(series) and (magnitude or not (is_traced(series) or np.nan_to_num(series.imag).any())):
        return abs(series) if magnitude else series.real
    return series


def _as_roi(roi: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(roi) != shape:
        raise InputError(f"The ROI is {shape_text(np.shape(roi))}, but each image is {shape_text(shape)}.")
    if is_traced(roi):
        raise InputError(
            "The ROI sets the sizes of arrays, so it cannot be traced. Close over it, or leave it out."
        )
    return as_labels(np.asarray(roi)).astype(int)


def _usable(
    series: np.ndarray, labels: np.ndarray | None, exclude: Iterable[int], clip: float | None, unknowns: int
) -> _Usable:
    xp, is_kept = namespace(series, clip), np.ones(len(series), bool)
    for index in exclude:
        require_count("An excluded contrast", index, 0, len(series) - 1)
        is_kept[index] = False
    data = xp.moveaxis(series, 0, -1).astype(complex if np.iscomplexobj(series) else float)
    used = xp.isfinite(data) & (abs(data) < (np.inf if clip is None else clip)) & is_kept
    wanted = (xp.nan_to_num(data) != 0).any(-1) if labels is None else labels != 0
    data = xp.where(used, data, 0)
    freedom = used.sum(-1) * (1 + np.iscomplexobj(data)) - unknowns
    return _Usable(data, used, freedom, wanted, wanted & (freedom >= 0) & (data != 0).any(-1))


def _usable_samples(
    series: np.ndarray, labels: np.ndarray | None, exclude: Iterable[int], clip: float | None, unknowns: int
) -> _Samples:
    data, used, freedom, wanted, chosen = _usable(series, labels, exclude, clip, unknowns)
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
    median: Callable = jnp.nanmedian if is_traced(maps) else lambda values: float(np.median(values))
    return {
        label: {name: median(values[labels == label]) for name, values in maps.items()}
        for label in np.unique(labels[labels != 0]).tolist()
    }
