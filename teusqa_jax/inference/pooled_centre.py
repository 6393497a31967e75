"""A fully sampled centre of k-space for the coil maps, from the readouts of all contrasts of a trajectory.

No contrast has enough readouts of its own, and they cannot simply be added, since their signals differ. So
each channel's centre is fitted by a few small images, one for each of the model's main temporal directions.
Every combination of those is an image of the object as the channels see it, and the strongest is taken.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..linalg.conjugate_gradients import Stopping, solve_many
from ..linalg.subspace import principal_directions
from ..linalg.voxelwise import in_single_precision
from ..models.base import SignalModel
from ..models.linearisation import unit_signals
from ..sampling.cartesian import CartesianOperator
from ..sampling.non_cartesian import NonCartesian
from .dictionary import prior_grid
from .prior import Prior

# The lines at the edge of the small images are not reliable, so those are larger than any calibration region.
_SIZE = 32
_RANK, _TISSUES = 4, 64
# Of the strongest direction. Weaker ones get more, and so give way where there are too few readouts.
_RIDGE = 1e-3
_STOPPING = Stopping(1e-3, 40)


def pooled_centre(
    model: SignalModel, kspace: Complex[Array, "Q C L M"], sampling: NonCartesian
) -> Complex[Array, "C n1 n2"]:
    """Cartesian k-space, up to `_SIZE` lines along each axis."""
    channels, small = kspace.shape[1], (min(_SIZE, sampling.shape[0]), min(_SIZE, sampling.shape[1]))
    is_central = jnp.all(jnp.abs(sampling.positions) <= np.divide(small, 2), -1)
    weights = sampling.density_compensated().weights * is_central
    operator = dataclasses.replace(sampling, weights=weights, shape=small, filled=None).operator(
        jnp.ones((1, *small), kspace.dtype)
    )

    signals = jnp.nan_to_num(unit_signals(model, prior_grid(model, Prior.default(model, 1.0), _TISSUES)[0]))
    energy, basis = (
        values[..., :_RANK] for values in principal_directions(signals[:, None], operator.density)
    )
    ridge = in_single_precision(_RIDGE * energy[0] / jnp.maximum(energy, _RIDGE * energy[0]))[:, None]
    # Each channel is fitted on its own, with one uniform coil.
    backprojected = jax.vmap(lambda channel: operator.from_kspace(channel[:, None]).images, 1)(kspace)
    scaling = jax.lax.rsqrt(jnp.where(operator.density > 0, operator.density, 1))
    right_sides = in_single_precision(
        (basis.conj().T * scaling) @ backprojected.reshape(channels, len(kspace), -1)
    )
    normal = operator.normal_operator(basis)
    solved = solve_many(
        lambda images: normal(images) + ridge * images,
        lambda residual: residual / (1 + ridge),
        right_sides,
        _STOPPING,
        32 * right_sides[0].nbytes,
    )
    images = solved.value.astype(kspace.dtype)
    strongest = jnp.linalg.eigh(jnp.einsum("ckn,cln->kl", images, images.conj()))[1][:, -1]
    combined, ones = (strongest.conj() @ images).reshape(channels, *small), jnp.ones((1, *small))
    return CartesianOperator(combined, ones).forward(ones)[0]
