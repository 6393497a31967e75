"""A fully sampled centre of k-space for the coil maps, from the readouts of all contrasts of a trajectory.

No contrast has enough readouts of its own, and they cannot simply be added, since their signals differ. So
each channel's centre is fitted by a few small images, one for each of the model's main temporal directions.
Every combination of those is an image of the object as the channels see it, and the strongest is taken.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..encoding.non_cartesian import TrajectoryEncoding
from ..encoding.sampling import encoding_of, evened
from ..encoding.trajectory import Trajectory, changed
from ..models.base import SignalModel
from ..models.linearisation import unit_signals
from ..numerics.conjugate_gradients import conjugate_gradients, first_iterate
from ..numerics.temporal_basis import principal_directions
from ..numerics.voxelwise import in_single_precision
from ..patterns.regions import centre_slices
from ..scan.prior import Prior
from .dictionary import prior_grid

# The lines at the edge of the small images are not reliable, so those are larger than any calibration region.
_SIZE = 32
_RANK, _TISSUES = 4, 64
# Of the strongest direction. Weaker ones get more, and so give way where there are too few readouts.
_RIDGE = 1e-3
_TOLERANCE, _STEPS = 1e-3, 40


def pooled_centre(
    model: SignalModel, kspace: Complex[Array, "Q C L M"], trajectory: Trajectory
) -> Complex[Array, "C N1 N2"]:
    """Cartesian k-space that is zero outside its centre."""
    channels, plane = kspace.shape[1], trajectory.plane
    small = min(_SIZE, plane[0]), min(_SIZE, plane[1])
    is_central = jnp.all(jnp.abs(trajectory.positions) <= np.divide(small, 2), -1)
    central = changed(trajectory, weights=evened(trajectory).weights * is_central, plane=small, filled=None)
    encoding = TrajectoryEncoding(jnp.ones((1, *small), kspace.dtype), central)

    signals = jnp.nan_to_num(unit_signals(model, prior_grid(model, Prior.default(model, 1.0), _TISSUES)[0]))
    energy, basis = (
        values[..., :_RANK] for values in principal_directions(signals[:, None], encoding.density)
    )
    ridge = in_single_precision(_RIDGE * energy[0] / jnp.maximum(energy, _RIDGE * energy[0]))[:, None]
    # The channels take the place of slices, each with one uniform coil.
    by_channel = encoding.with_coils(jnp.ones((channels, 1, *small), kspace.dtype))
    gathered = by_channel.from_kspace(kspace.swapaxes(0, 1)[:, :, None]).images.reshape(
        channels, len(kspace), -1
    )
    scaling = jax.lax.rsqrt(jnp.where(encoding.density > 0, encoding.density, 1))
    normal = encoding.normal_operator(basis)

    def fitted(right_side: Complex[Array, "K n"]) -> Complex[Array, "K n"]:
        def precondition(residual: Array) -> Array:
            return residual / (1 + ridge)

        start = first_iterate(precondition, right_side)
        return conjugate_gradients(
            lambda x: normal(x) + ridge * x, precondition, start, _TOLERANCE, _STEPS
        ).solution

    images = jax.lax.map(fitted, in_single_precision((basis.conj().T * scaling) @ gathered)).astype(
        kspace.dtype
    )
    strongest = jnp.linalg.eigh(jnp.einsum("ckn,cln->kl", images, images.conj()))[1][:, -1]
    combined = (strongest.conj() @ images).reshape(channels, *small)
    centre = encoding_of(combined, jnp.ones((1, *small))).forward(jnp.ones((1, *small)))[0]
    return jnp.zeros((channels, *plane), kspace.dtype).at[:, *centre_slices(plane, small)].set(centre)
