"""Find the voxels that hold no signal, from a fit to the data alone.

In such a voxel, the MAP estimate turns T1 and T2 to fit the noise, and that aliases onto the tissue. With
them held, only M0 is left to fit, which is what the prediction assumes.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Shaped

from ..linalg.voxelwise import squared_magnitude, sum_of_terms
from ..models.base import SignalModel
from ..models.layout import entries
from ..models.linearisation import images_of
from ..sampling.base import Filled, SenseOperator
from ..sampling.reach import apodised
from .prior import Prior

# A fit to noise alone gives a voxel a signal-to-noise ratio above 3 about one time in four, and above 8
# hardly ever.
_NOISE_LIKE, SURE_SIGNAL = 3.0, 8.0
# So noise does not fill nine tenths of a patch of 5×5 voxels, and tissue does from a ratio of about 4.
_PATCH, _TISSUE_SHARE = 5, 0.9
# Of its apodised magnitude, apodised tissue keeps all, white noise about 0.4, and ringing about 0.1.
_IN_PHASE = 0.6


def empty_voxels(
    model: SignalModel, theta: Float[Array, "*shape P"], operator: SenseOperator, filled: Filled
) -> tuple[Bool[Array, "*shape"], Bool[Array, "*shape"]]:
    """Those that are weak themselves, and are no part of a patch of tissue; and those to be fitted anew.

    One voxel of dim tissue cannot be told from air, but a patch of it can. Zero-filling makes edges ring into
    the air, at a high SNR far above the noise. Unlike tissue, ringing changes its sign from voxel to voxel,
    and so cancels when the images are apodised. Weak voxels at an edge have fitted that ringing too.
    """

    def signal_to_noise(images: Complex[Array, "Q *shape"]) -> Float[Array, "*shape"]:
        power = jnp.tensordot(operator.density, squared_magnitude(images), 1)
        return jnp.sqrt(power * operator.sensitivity.reshape(operator.shape))

    def is_empty(snr: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return (snr < SURE_SIGNAL) & (patch_mean(patch_mean(snr > _NOISE_LIKE) > _TISSUE_SHARE) == 0)

    images = images_of(model, theta)
    snr = signal_to_noise(images)
    if filled is None:
        return (is_empty(snr),) * 2
    smooth = apodised(jnp.concatenate([images, snr[None]]), filled)
    # Under a transform, a trajectory that reaches everywhere has `filled` too.
    around = smooth[-1].real * jnp.any(filled)
    empty = is_empty(jnp.where(signal_to_noise(smooth[:-1]) < _IN_PHASE * around, 0, snr))
    return empty, empty | (snr < around / 2) & (patch_mean(empty) > 0)


def patch_mean(values: Shaped[Array, "*shape"]) -> Float[Array, "*shape"]:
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
