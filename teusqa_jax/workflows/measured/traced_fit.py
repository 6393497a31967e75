"""An image fit under a JAX transform: one program, whose shapes do not depend on the images."""

import math
from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...errors import Caveat, Status
from ...inference.prior import Prior
from ...inference.voxel_cost import ImageKind
from ...inference.voxel_fit import VoxelFits, dictionary_of, fit_images
from ...linalg.implicit import without_gradient
from ...linalg.voxelwise import largest
from ...models.base import SignalModel
from ...models.layout import Roles
from ...runtime.programs import compiled
from .fit_result import Fit
from .image_series import UsableSamples, named_values, priors_for, region_medians
from .judgement import tissue_mask


def traced_fit(
    model: SignalModel,
    usable: UsableSamples,
    labels: np.ndarray | None,
    sigma: Float[Array, ""],
    prior: Prior | None,
    known: Mapping[str, ArrayLike] | None,
    known_sd: Mapping[str, float] | None,
    kind: ImageKind,
    notes: list[str],
) -> Fit:
    """`fit`, unjudged. Voxels that cannot be fitted get made-up samples, and end as NaN."""
    shape, roles = usable.chosen.shape, Roles.of(model.parameters, known)
    rows = np.arange(math.prod(shape)) if labels is None else np.flatnonzero(labels)
    data, used, chosen = (
        jnp.reshape(array, (-1, *array.shape[len(shape) :]))[rows]
        for array in (usable.data, usable.used, usable.chosen)
    )
    peak = jax.lax.stop_gradient(jnp.where(chosen, jnp.max(jnp.abs(data), 1), 0))
    prior = priors_for(
        model, largest(jnp.where(chosen[:, None], jnp.abs(data), 0)), shape, prior, known, known_sd
    )[1].select(lambda maps: maps.reshape(-1, *maps.shape[len(shape) :])[rows])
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

    maps, sd = jax.tree.map(as_map, named_values(found, roles, kind))
    in_tissue = (
        chosen
        if labels is not None
        else tissue_mask(cast(np.ndarray, peak), jnp.linalg.norm(data + found.residual, axis=1) / sigma)
    )
    # Under a transform, traced arrays stand where a Fit has NumPy's.
    traced_result: Callable[..., Fit] = Fit
    return traced_result(
        maps=maps,
        sd=sd,
        theta=as_map(found.theta),
        sigma=sigma,
        magnitude=kind.is_magnitude,
        support=as_map(jnp.asarray(in_tissue), False),
        regions={} if labels is None else region_medians({name: maps[name] for name in sd}, labels),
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
        (*voxels, jnp.full(len(voxels[0]), -1)),
        model,
        sigma,
        without_gradient(lambda: dictionary_of(model, voxels[2].pooled())),
        kind,
    )
