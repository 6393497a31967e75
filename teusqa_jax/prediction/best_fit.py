"""What a fit to each voxel alone finds in signals that its model did not make, if there is no noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..models.base import SignalModel
from ..models.layout import TISSUE, joined
from ..models.linearisation import linearise, unit_signals
from ..numerics.voxelwise import squared_magnitude
from ..scan.prior import Prior
from ..scan.voxel_prior import VoxelPrior
from .unaliased import unaliased_covariance

# No step moves a parameter by more than this share of its default prior's SD.
_LONGEST_STEP = 0.3


def best_fit(
    model: SignalModel,
    signals: Complex[Array, "N Q"],
    start: Float[Array, "N P"],
    weights: Float[Array, "N #Q"],
    prior: VoxelPrior,
    steps: int,
) -> tuple[Float[Array, "N P"], Float[Array, "N P"]]:
    """theta after so many Gauss–Newton steps from `start`, and the last step. It has gradients.

    Args:
        weights: As in `unaliased_covariance`.
    """
    longest = _LONGEST_STEP * jnp.sqrt(Prior.default(model, 1.0).variance)[TISSUE]

    def step(theta: Array, _: None) -> tuple[Array, Array]:
        local = linearise(model, theta)
        pull = local.from_images(weights * (signals - local.m0[:, None] * local.unit_signal)) + prior.apply(
            prior.mean - theta
        )
        change = jnp.sum(unaliased_covariance(local, weights, prior) * pull[:, None], -1)
        change /= jnp.max(jnp.abs(change[:, TISSUE]) / longest, 1, keepdims=True, initial=1)
        return theta + change, change

    # A slice profile changes the size of the signal far more than its shape, so M0 goes first.
    unit = unit_signals(model, start[:, TISSUE])
    power = jnp.sum(weights * squared_magnitude(unit), 1)
    m0 = jnp.sum(weights * unit.conj() * signals, 1) / jnp.where(power > 0, power, 1)
    theta, changes = jax.lax.scan(step, joined(m0, start[:, TISSUE]), length=steps)
    return theta, changes[-1]
