"""The steps of an image fit that work on plain and on traced arrays alike."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Inexact, Int

from ...checks import is_traced, namespace, require_count, shape_text
from ...errors import InputError
from ...inference.dictionary import signal_power
from ...inference.prior import Prior
from ...inference.voxel_cost import ImageKind
from ...inference.voxel_fit import VoxelFits
from ...linalg.voxelwise import largest
from ...models.base import SignalModel
from ...models.layout import Roles
from ...report import Record
from ...runtime.programs import compiled
from ..inputs import check_prior, known_sds, known_values
from ..scan.tissue import as_labels

_signal_power = compiled(signal_power)


class UsableSamples(NamedTuple):
    """An image series, with the contrasts last.

    Attributes:
        data: Zero where a sample is not `used`.
        freedom: The real numbers that each voxel has to spare, beyond its unknowns.
        chosen: Those of the `wanted` voxels that have enough samples.
    """

    data: Inexact[np.ndarray, "... Q"]
    used: Bool[np.ndarray, "... Q"]
    freedom: Int[np.ndarray, "..."]
    wanted: Bool[np.ndarray, "..."]
    chosen: Bool[np.ndarray, "..."]


def as_series(model: SignalModel, images: ArrayLike, magnitude: bool | None) -> np.ndarray:
    """The images, checked. They are real if they are magnitudes or have no imaginary part."""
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


def as_roi(roi: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """The ROI as integer labels, checked."""
    if np.shape(roi) != shape:
        raise InputError(f"The ROI is {shape_text(np.shape(roi))}, but each image is {shape_text(shape)}.")
    if is_traced(roi):
        raise InputError(
            "The ROI sets the sizes of arrays, so it cannot be traced. Close over it, or leave it out."
        )
    return as_labels(np.asarray(roi)).astype(int)


def usable_samples(
    series: np.ndarray, labels: np.ndarray | None, exclude: Iterable[int], clip: float | None, unknowns: int
) -> UsableSamples:
    """Leave out the samples that are excluded, clipped or not finite."""
    xp, is_kept = namespace(series, clip), np.ones(len(series), bool)
    for index in exclude:
        require_count("An excluded contrast", index, 0, len(series) - 1)
        is_kept[index] = False
    data = xp.moveaxis(series, 0, -1).astype(complex if np.iscomplexobj(series) else float)
    used = xp.isfinite(data) & (abs(data) < (np.inf if clip is None else clip)) & is_kept
    wanted = (xp.nan_to_num(data) != 0).any(-1) if labels is None else labels != 0
    data = xp.where(used, data, 0)
    freedom = used.sum(-1) * (1 + np.iscomplexobj(data)) - unknowns
    return UsableSamples(data, used, freedom, wanted, wanted & (freedom >= 0) & (data != 0).any(-1))


def image_kind(magnitude: bool, offset: bool) -> ImageKind:
    """How the signal becomes a pixel."""
    if offset and not magnitude:
        raise InputError("An offset stands for the noise floor of magnitudes. Leave it out for signed data.")
    return ImageKind(is_magnitude=magnitude, may_lose_signs=magnitude, has_offset=bool(offset))


def priors_for(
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


def named_values(found: VoxelFits, roles: Roles, kind: ImageKind) -> tuple[Record, Record]:
    """The fitted values and their SDs by name, with one row for each voxel."""
    theta, variance = map(namespace(found).asarray, (found.theta, found.variance))
    values = roles.estimated_maps(theta)
    if kind.is_magnitude:
        values["M0"] = abs(values["M0"])
    if kind.has_offset:
        values["offset"] = namespace(found).asarray(found.offset)
    return values, roles.sd_maps(theta, variance)


def region_medians(maps: dict[str, np.ndarray], labels: np.ndarray) -> dict[int, dict[str, float]]:
    """The median of each map in each labelled region."""
    median: Callable = jnp.nanmedian if is_traced(maps) else lambda values: float(np.median(values))
    return {
        label: {name: median(values[labels == label]) for name, values in maps.items()}
        for label in np.unique(labels[labels != 0]).tolist()
    }
