"""From a user's arrays to the core's pytrees, with the checks that name what is wrong."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..checks import as_sigma, check_coils, is_traced, namespace, require_finite, require_positive, shape_text
from ..errors import InputError
from ..inference.compression import Compression
from ..inference.prior import Prior
from ..inference.problem import Problem
from ..models.base import SignalModel
from ..models.layout import entries
from ..sampling.base import Sampling
from ..sampling.kinds import AnySampling, as_sampling


def checked_problem(
    model: SignalModel,
    theta: ArrayLike,
    coils: ArrayLike,
    mask: AnySampling,
    sigma: ArrayLike = 1.0,
    prior: Prior | None = None,
) -> Problem:
    """The problem of a prediction or a simulation."""
    sampling = as_sampling(mask)
    maps = as_theta(model, theta, len(sampling.shape))
    space = maps.shape[:-1]
    if prior is not None:
        check_prior(model, prior, space)
    own_coils = as_coils(coils, space, len(sampling.shape))
    sampling.check(model.contrasts, space[-len(sampling.shape) :])
    return Problem(model, sampling, own_coils, as_sigma(sigma), prior, maps)


def checked_data(kspace: ArrayLike, coils: ArrayLike, mask: AnySampling) -> tuple[Array, Array, Sampling]:
    """All three, checked against each other."""
    own_coils, sampling = checked_for_data(np.shape(kspace), coils, mask)
    require_finite("kspace", kspace)
    return jnp.asarray(kspace, complex), own_coils, sampling


def checked_for_data(shape: tuple[int, ...], coils: ArrayLike, mask: AnySampling) -> tuple[Array, Sampling]:
    """The coils and the sampling, checked against each other and against k-space of this shape."""
    sampling = as_sampling(mask)
    sampling.check(len(sampling.weights))
    slices = check_kspace(shape, sampling)
    own_coils = as_coils(coils, slices + sampling.shape, len(sampling.shape))
    if own_coils.shape[len(slices)] != shape[len(slices) + 1]:
        raise InputError(
            f"kspace, ([FE,] Q, C, …), has {shape[len(slices) + 1]} channels and the coils have "
            f"{own_coils.shape[len(slices)]}. Check the axis order."
        )
    return own_coils, sampling


def check_kspace(shape: tuple[int, ...], sampling: Sampling) -> tuple[int, ...]:
    """Refuse k-space that does not fit the sampling. Returns (S,) for a volume, and () for a slice."""
    leading = len(shape) - len(sampling.layout) - 2
    if leading not in (0, 1) or (shape[leading], *shape[leading + 2 :]) != sampling.weights.shape:
        wanted = shape_text([len(sampling.weights), "C", *sampling.layout])
        raise InputError(
            f"kspace is {shape_text(shape)}, but with this {sampling.noun} it must be {wanted}, with any FE "
            "axis in front. Check the axis order."
        )
    return shape[:leading]


def as_theta(model: SignalModel, theta: ArrayLike, axes: int = 2) -> Float[Array, "*space P"]:
    """Check that `theta` is a map of this model's unknowns, for slices with so many axes."""
    shape = np.shape(theta)
    if len(shape) - axes not in (1, 2) or shape[-1] != len(model.names) or np.iscomplexobj(theta):
        names = ", ".join(f"N{axis + 1}" for axis in range(axes))
        raise InputError(
            f"theta must be real and shaped ([FE,] {names}, {len(model.names)}), holding "
            f"{', '.join(model.names)}, but is {shape_text(shape)}. model.to_theta builds it from maps."
        )
    require_finite("theta", theta)
    return jnp.asarray(theta, float)


def as_coils(coils: ArrayLike, space: tuple[int, ...], axes: int = 2) -> Complex[Array, "*slices C N1 N2"]:
    """Users have the channels before the last two axes, and the core before all `axes` of a slice."""
    check_coils(coils, space)
    own = jnp.asarray(coils, complex)
    return own if axes == 2 else jnp.moveaxis(own, -3, -axes - 1)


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
        given = namespace(known[parameter.name]).asarray(known[parameter.name])
        if given.shape not in ((), tuple(space)) or np.iscomplexobj(given):
            raise InputError(
                f"The known {parameter.name} is {shape_text(given.shape)}, but must be one real value or a "
                f"map of {shape_text(space)}. Resample it to that grid."
            )
        values[index] = parameter.to_theta(given)
        if is_traced(given):
            continue
        parameter.refuse_seconds(given)
        if np.isnan(values[index]).all():
            raise InputError(f"The known {parameter.name} has no valid value. Give it in {parameter.unit}.")
    return values


def known_sds(
    model: SignalModel, known: Mapping[str, ArrayLike] | None, known_sd: Mapping[str, float] | None
) -> dict[int, float]:
    """The SDs of the known parameters that have one, by their index, for `Prior.holding`."""
    sds = {}
    for name, sd in (known_sd or {}).items():
        if name not in (known or ()):
            raise InputError(f"{name} has an SD, but is not known. Give its value or its map too (--known).")
        require_positive(f"The SD of the known {name}", sd)
        index, parameter = next(entry for entry in entries(model.parameters) if entry[1].name == name)
        if np.ndim(sd) or (sd >= 1 and (parameter.log or not parameter.unit)):
            raise InputError(
                f"The SD of the known {name} is {sd}, but must be one fraction, such as 0.05 for 5%."
            )
        sds[index] = float(sd)
    return sds


def check_compress(compress: object, may_be_sizes: bool = False) -> None:
    if not (isinstance(compress, bool | np.bool_) or (may_be_sizes and isinstance(compress, Compression))):
        choices = "True, False or a Compression" if may_be_sizes else "True or False"
        raise InputError(f"compress must be {choices} here, but is {compress!r}.")
