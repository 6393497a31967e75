"""Check and convert the arrays that the numerical functions share.

Shapes are checked always; values only where no transform hides them.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .errors import InputError, is_traced, require_finite, require_positive, shape_text
from .models.base import SignalModel
from .models.layout import entries
from .prior import Prior

# Sensitivities vary by a few times over a plane; k-space by a hundred or more.
_KSPACE_PEAK = 15


def as_theta(model: SignalModel, theta: Any) -> Array:
    shape = np.shape(theta)
    if len(shape) not in (3, 4) or shape[-1] != len(model.names) or np.iscomplexobj(theta):
        raise InputError(
            f"theta must be real and shaped ([FE,] N1, N2, {len(model.names)}), holding "
            f"{', '.join(model.names)}, but is {shape_text(shape)}. model.to_theta builds it from maps."
        )
    require_finite("theta", theta)
    return jnp.asarray(theta, float)


def as_coils(coils: Any, space: tuple[int, ...]) -> Array:
    check_coils(coils, space)
    return jnp.asarray(coils, complex)


def check_coils(coils: Any, space: tuple[int, ...]) -> None:
    """`space` is ([FE,] N1, N2)."""
    shape = np.shape(coils)
    if len(shape) != len(space) + 1 or shape[:-3] + shape[-2:] != space or 0 in shape:
        wanted = shape_text([*space[:-2], "C", *space[-2:]])  # type: ignore[list-item]
        raise InputError(
            f"The coils are {shape_text(shape)}, but must be {wanted} to match the maps or data. "
            "Check the axis order, and resample them to the same grid."
        )
    require_finite("The coil array", coils)


def as_mask(mask: Any, contrasts: int, plane: tuple[int, ...]) -> Array:
    """Real weights, so that boolean and weighted masks share compiled code."""
    check_mask(mask, contrasts, plane)
    return jnp.asarray(mask if is_traced(mask) else np.asarray(mask, float), float)


def check_mask(mask: Any, contrasts: int, plane: tuple[int, ...]) -> None:
    if np.shape(mask) != (contrasts, *plane):
        raise InputError(
            f"The mask is {shape_text(np.shape(mask))}, but must be {shape_text((contrasts, *plane))} "
            "(contrasts × N1 × N2). Make it for this sequence and matrix."
        )
    require_finite("The mask", mask)
    if np.iscomplexobj(mask) or (not is_traced(mask) and np.asarray(mask).min() < 0):
        raise InputError("The mask has negative or complex values. Use 0 and 1, or weights of at least 0.")


def as_kspace(kspace: Any, coils: Any) -> tuple[Array, Array]:
    shape = np.shape(kspace)
    if len(shape) not in (4, 5):
        raise InputError(f"kspace must be shaped ([FE,] Q, C, N1, N2), but is {shape_text(shape)}.")
    coils = as_coils(coils, shape[:-4] + shape[-2:])
    if coils.shape[-3] != shape[-3]:
        raise InputError(
            f"kspace, ([FE,] Q, C, N1, N2), has {shape[-3]} channels and the coils have {coils.shape[-3]}. "
            "Check the axis order."
        )
    require_finite("kspace", kspace)
    return jnp.asarray(kspace, complex), coils


def as_sigma(sigma: Any) -> Array:
    if np.ndim(sigma):
        raise InputError("sigma must be one number. For a noise covariance, use whiten() and sigma = 1.")
    require_positive("sigma", sigma)
    return jnp.asarray(sigma if is_traced(sigma) else np.asarray(sigma, float), float)


def check_prior(model: SignalModel, prior: Prior, space: tuple[int, ...]) -> None:
    """`space` is the shape of the maps that the prior is for."""
    if prior.mean.shape[-1] != len(model.names):
        raise InputError(
            f"The prior has {prior.mean.shape[-1]} parameters, but the model has {len(model.names)}: "
            f"{', '.join(model.names)}. Prior.default(model, m0) gives one that fits."
        )
    if prior.space not in ((), tuple(space)):
        raise InputError(
            f"The prior is for {shape_text(prior.space)} voxels, but the maps are {shape_text(space)}. Give "
            "it on the same grid, or one for all voxels."
        )


def known_values(
    model: SignalModel, known: Mapping[str, ArrayLike] | None, space: tuple[int, ...]
) -> dict[int, np.ndarray]:
    """The known parameters' values or maps in theta's units, by their index, for `Prior.holding`."""
    known, values = known or {}, {}
    for index, parameter in entries(model.parameters):
        if parameter.name not in known:
            continue
        given = np.asarray(known[parameter.name])
        if given.shape not in ((), tuple(space)) or np.iscomplexobj(given):
            raise InputError(
                f"The known {parameter.name} is {shape_text(given.shape)}, but must be one real value or a "
                f"map of {shape_text(space)}. Resample it to that grid."
            )
        parameter.refuse_seconds(given)
        values[index] = parameter.to_theta(given)
        if np.isnan(values[index]).all():
            raise InputError(f"The known {parameter.name} has no valid value. Give it in {parameter.unit}.")
    return values


def kspace_like_coils_notes(coils: np.ndarray) -> list[str]:
    """A warning if coil maps, ([FE,] C, N1, N2), have the sharp central peak of k-space."""
    size = np.linalg.norm(coils, axis=-3)
    peak, shape = np.array(np.unravel_index(np.argmax(size), size.shape)), np.array(size.shape)
    # The first axis of a volume may be slices, which k-space has no centre along.
    from_centre = np.abs(peak - shape // 2)[-2:]
    reach = shape[-2:] // 16 + 1
    is_centred = np.all(from_centre <= reach) or not peak[-2:].any()
    if not size.any() or not is_centred or size.max() < _KSPACE_PEAK * np.median(size[size > 0]):
        return []
    return [
        f"The coil maps look like k-space: their centre is {size.max() / np.median(size[size > 0]):.0f} "
        "times their median. Give sensitivities, such as those of bart ecalib or estimate_coils."
    ]
