"""The default prior when there is no M0 map yet."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..encoding.lines import Lines
from ..encoding.sampling import Sampling, pooled, weights_of
from ..models.base import SignalModel
from ..models.linearisation import unit_signals
from ..numerics.programs import compiled
from ..numerics.voxelwise import squared_magnitude
from ..scan.prior import Prior
from .dictionary import prior_grid


def signal_power(model: SignalModel) -> Float[Array, " Q"]:
    """The mean square of each contrast for M0 = 1, over the default prior."""
    tissues, penalty = prior_grid(model, Prior.default(model, 1.0), 64)
    chance = jnp.exp(-penalty)
    return chance @ jnp.nan_to_num(jnp.abs(unit_signals(model, tissues)) ** 2, posinf=0) / jnp.sum(chance)


def prior_from_data(
    model: SignalModel,
    kspace: Complex[Array, "Q C N1 N2"] | Lines,
    coils: Complex[Array, "C N1 N2"],
    mask: Sampling,
) -> Prior:
    """`Prior.default`, with the RMS of M0 taken from the power of k-space.

    Contrasts are pooled position by position, so that a densely sampled centre does not count too much.
    """
    weights = weights_of(mask)
    power = (
        kspace.power(weights.shape[1:])
        if isinstance(kspace, Lines)
        else jnp.sum(squared_magnitude(kspace), 1)
    )
    measured_power = pooled(mask, power)
    power_for_unit_m0 = pooled(mask, signal_power(model)[:, None, None])
    seen = power_for_unit_m0 > 0
    # Positions that are never sampled hold anything from nothing to an even share: take the middle.
    coverage = jnp.sqrt(jnp.maximum(jnp.mean(seen), 1 / seen.size))
    sensitivity = jnp.sum(coils.real**2 + coils.imag**2)
    power = jnp.sum(jnp.where(seen, measured_power / jnp.where(seen, power_for_unit_m0, 1), 0)) / coverage
    return Prior.default(model, jnp.sqrt(power / jnp.where(sensitivity > 0, sensitivity, 1)))


def m0_for(model: SignalModel, brightest: float) -> float:
    """An M0 that surely gives a pixel so bright. Small flip angles need far more than twice its value."""
    return brightest / min(float(np.sqrt(np.max(_signal_power(model)))) or 1, 0.5)


_signal_power = compiled(signal_power)
