"""Coil sensitivities from k-space."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from ...checks import is_traced, require_finite, shape_text
from ...errors import InputError
from ...inference.espirit import DEFAULT_CROP, espirit
from ...runtime.devices import one_blas_thread
from ...runtime.programs import compiled
from ...sampling.calibration import MIN_CALIBRATION, is_large_enough, sampled_centre
from ...sampling.patterns.regions import centre_slices


def estimate_coils(
    kspace: Complex[ArrayLike, "*FE C N1 N2"],
    calibration: tuple[int, int] | None = None,
    *,
    crop: float = DEFAULT_CROP,
    sigma: ArrayLike = 0.0,
) -> Complex[Array, "*FE C N1 N2"]:
    """Estimate coil sensitivities by ESPIRiT (Uecker et al., MRM 2014, doi:10.1002/mrm.24751).

    Args:
        kspace: One contrast with a fully sampled centre of at least 8×8, ([FE,] C, N1, N2).
        calibration: The centre's size. By default the largest that is sampled, up to 24×24; under a transform
            it must be given.
        crop: Maps are zero where the eigenvalue is below this, which is outside the object.
        sigma: The level of white noise, if known; by default it is estimated. With it, a slice without signal
            gets no coils.

    Returns:
        ([FE,] C, N1, N2), with a root sum of squares of 1 in the object.
    """
    shape = np.shape(kspace)
    if len(shape) not in (3, 4):
        raise InputError(f"Give one contrast's k-space, ([FE,] C, N1, N2), not {shape_text(shape)}.")
    if not (is_traced(crop) or 0 <= crop < 1):
        raise InputError(f"crop must be at least 0 and below 1, but is {crop}.")
    require_finite("kspace", kspace)
    if not is_traced(kspace):
        sampled = np.any(np.asarray(kspace).reshape(-1, *shape[-2:]) != 0, 0)
        calibration = calibration or sampled_centre(sampled)
        if (
            not is_large_enough(calibration, shape[-2:])
            or not sampled[centre_slices(shape[-2:], calibration)].all()
        ):
            raise InputError(
                f"Coil maps need a fully sampled centre of at least {MIN_CALIBRATION}×{MIN_CALIBRATION}, "
                f"but this one is {shape_text(sampled_centre(sampled))}. Use the contrast that holds the "
                "calibration region."
            )
    elif calibration is None:
        raise InputError("Under a transform the centre cannot be found. Give calibration=(12, 12), say.")
    centre = jnp.asarray(kspace, complex)[..., *centre_slices(shape[-2:], calibration)]
    with one_blas_thread:
        return jax.block_until_ready(
            _espirit(centre, shape[-2:], jnp.asarray(crop, float), jnp.asarray(sigma, float))
        )


_espirit = compiled(espirit)
