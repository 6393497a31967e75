"""Find the voxels that hold no signal, from a fit to the data alone.

In such a voxel, the MAP estimate turns T1 and T2 to fit the noise, and that aliases onto the tissue. With
them held, only M0 is left to fit, which is what the prediction assumes.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg.voxelwise import squared_magnitude, sum_of_terms
from ..models.base import SignalModel
from ..models.layout import entries
from ..models.linearisation import images_of
from ..sampling.base import SenseOperator
from .prior import Prior

# A fit to noise alone gives a voxel a signal-to-noise ratio above 3 about one time in four, and above 8
# hardly ever.
_NOISE_LIKE, SURE_SIGNAL = 3.0, 8.0
# So noise does not fill nine tenths of a patch of 5×5 voxels, and tissue does from a ratio of about 4.
_PATCH, _TISSUE_SHARE = 5, 0.9


def signal_to_noise(
    model: SignalModel, theta: Float[Array, "*shape P"], operator: SenseOperator
) -> Float[Array, "*shape"]:
    """The norm of each voxel's fitted samples, over σ."""
    power = jnp.tensordot(operator.density, squared_magnitude(images_of(model, theta)), 1)
    return jnp.sqrt(power * operator.sensitivity.reshape(operator.shape))


def empty_voxels(snr: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Those that are weak themselves, and are no part of a patch of tissue.

    One voxel of dim tissue cannot be told from air, but a patch of it can.
    """
    centres = _patch_mean(snr > _NOISE_LIKE) > _TISSUE_SHARE
    return (snr < SURE_SIGNAL) & (_patch_mean(centres) == 0)


def _patch_mean(values: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Over the patch around each voxel. The field of view wraps around."""
    for axis in (-2, -1):
        values = sum_of_terms(jnp.roll(values, step - _PATCH // 2, axis) / _PATCH for step in range(_PATCH))
    return values


def holding_empty(model: SignalModel, prior: Prior, empty: Bool[Array, "*shape"] | None) -> Prior:
    """`prior`, with the tissue parameters of the empty voxels held at its mean."""
    if empty is None:
        return prior
    return prior.holding(
        {i: jnp.where(empty, prior.mean[..., i], jnp.nan) for i, _ in entries(model.parameters)}
    )
