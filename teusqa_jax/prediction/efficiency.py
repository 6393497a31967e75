"""From variance to CV, scan time and η. All of it works under `jit`, `vmap` and `grad`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from ..arguments import check_mask
from ..errors import InputError, is_traced, shape_text
from ..models.base import SignalModel


def _namespace(*values: Any) -> Any:
    """NumPy for plain values, which spares eager calls a compilation for every small step."""
    return jnp if is_traced(values) else np


def scan_time(model: SignalModel, mask: Real[ArrayLike, "Q N1 N2"]) -> Float[Array, ""]:
    """Seconds: for each kind of shot, TR × the most lines that any of its contrasts takes.

    Give the full-size mask. A weight counts as that many lines.
    """
    check_mask(mask, model.contrasts, np.shape(mask)[-2:])
    array = _namespace(model, mask)
    lines = array.sum(array.asarray(mask), (1, 2), dtype=float)
    times = [array.asarray(shot.tr_ms) * array.max(lines[np.array(shot.contrasts)]) for shot in model.shots()]
    return array.sum(array.stack(times)) / 1000


def cv_maps(model: SignalModel, variance: Float[ArrayLike, "... P"]) -> dict[str, Float[Array, "..."]]:
    """The CV of each parameter that theta holds as a logarithm: the SD of that logarithm."""
    array = _namespace(variance)
    variance = array.asarray(variance)
    return {p.name: array.sqrt(variance[..., i]) for i, p in enumerate(model.parameters, 2) if p.log}


def roi_mean(values: Float[ArrayLike, "..."], roi: Bool[ArrayLike, "..."]) -> Float[Array, ""]:
    """The mean of a map over the voxels where `roi` is not zero."""
    if np.shape(values) != np.shape(roi):
        raise InputError(
            f"The ROI is {shape_text(np.shape(roi))} and the map {shape_text(np.shape(values))}. "
            "Downsample both to the same grid."
        )
    if not is_traced(roi) and not np.any(np.asarray(roi)):
        raise InputError("The ROI is empty. Mark at least one voxel, or use a finer grid.")
    array = _namespace(values, roi)
    inside = array.asarray(roi) != 0
    return array.sum(array.where(inside, values, 0)) / array.sum(inside)


def time_efficiency(
    model: SignalModel,
    variance: Float[ArrayLike, "... P"],
    roi: Bool[ArrayLike, "..."],
    scan_time_s: Float[ArrayLike, ""],
) -> dict[str, Float[Array, ""]]:
    """η = 1 / (CV² · scan time) in 1/s, with the CV averaged over the ROI, for each parameter with a CV."""
    return {name: 1 / (roi_mean(cv, roi) ** 2 * scan_time_s) for name, cv in cv_maps(model, variance).items()}
