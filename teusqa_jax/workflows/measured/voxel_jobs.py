"""Hand the fits of single voxels to the core, over all cores or devices."""

import functools
import operator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Inexact, Int

from ...inference.prior import Prior
from ...inference.voxel_cost import ImageKind
from ...inference.voxel_fit import (
    ATOMS,
    Dictionary,
    VoxelFits,
    dictionary_of,
    fit_images,
)
from ...inference.voxel_steps import VOXELS_AT_ONCE
from ...models.base import SignalModel
from ...runtime.executor import gather, run_jobs
from ..compression.signals import fresh_signals
from ..compression.stand_in import named_with_speed

dictionary_for = functools.partial(dictionary_of, signals=fresh_signals)


def fit_on_all_cores(
    model: SignalModel,
    chosen: tuple[Inexact[np.ndarray, "V Q"], Bool[np.ndarray, "V Q"], Prior, Int[np.ndarray, " V"]],
    sigma: float,
    dictionary: Dictionary,
    kind: ImageKind,
) -> VoxelFits:
    """`fit_images` in chunks of one size, so that one compilation serves every image."""
    (data, used, prior, atoms), count = chosen, len(model.names)
    kind = kind._replace(may_lose_signs=kind.may_lose_signs and bool(dictionary.has_nulls()))
    for_each = (
        np.broadcast_to(prior.mean, (len(data), count)),
        np.broadcast_to(prior.covariance, (len(data), count, count)),
    )
    voxels = data, used, eqx.tree_at(lambda same: (same.mean, same.covariance), prior, for_each), atoms
    starts = range(0, len(data), VOXELS_AT_ONCE)
    chunks = (np.minimum(np.arange(start, start + VOXELS_AT_ONCE), len(data) - 1) for start in starts)
    results = run_jobs(
        fit_images,
        (jax.tree.map(operator.itemgetter(rows), voxels) for rows in chunks),
        *(model, np.asarray(sigma, float), dictionary, kind),
        count=len(starts),
        item_bytes=32 * VOXELS_AT_ONCE * max(ATOMS, len(dictionary.atoms)),
    )
    found = gather(named_with_speed("Fitting", model), results, len(starts))
    return jax.tree.map(lambda field: np.concatenate(field)[: len(data)], found)
