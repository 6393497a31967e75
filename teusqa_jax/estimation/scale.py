"""The default prior when there is no M0 map yet."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..models.base import SignalModel
from ..models.linearisation import unit_signals
from ..scan.prior import Prior
from .dictionary import prior_grid


def signal_power(model: SignalModel) -> Float[Array, " Q"]:
    """The mean square of each contrast for M0 = 1, over the default prior."""
    tissues, penalty = prior_grid(model, Prior.default(model, 1.0), 64)
    chance = jnp.exp(-penalty)
    return chance @ jnp.nan_to_num(jnp.abs(unit_signals(model, tissues)) ** 2, posinf=0) / jnp.sum(chance)


def prior_from_data(
    model: SignalModel,
    kspace: Complex[Array, "Q C N1 N2"],
    coils: Complex[Array, "C N1 N2"],
    mask: Float[Array, "Q N1 N2"],
) -> Prior:
    """`Prior.default`, with the RMS of M0 taken from the power of k-space.

    Contrasts are pooled position by position, so that a densely sampled centre does not count too much.
    """
    sampled = mask > 0
    measured_power = jnp.sum(jnp.where(sampled[:, None], kspace.real**2 + kspace.imag**2, 0), (0, 1))
    power_for_unit_m0 = jnp.tensordot(signal_power(model), sampled, 1)
    seen = power_for_unit_m0 > 0
    # Positions that are never sampled hold anything from nothing to an even share: take the middle.
    coverage = jnp.sqrt(jnp.maximum(jnp.mean(seen), 1 / seen.size))
    sensitivity = jnp.sum(coils.real**2 + coils.imag**2)
    power = jnp.sum(jnp.where(seen, measured_power / jnp.where(seen, power_for_unit_m0, 1), 0)) / coverage
    return Prior.default(model, jnp.sqrt(power / jnp.where(sensitivity > 0, sensitivity, 1)))
