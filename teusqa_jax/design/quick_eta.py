"""η as it would be without aliasing, on a sample of the ROI: cheap enough to search with."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models.base import SignalModel
from ..models.timing import duration_s, shot_repetitions
from ..numerics.programs import compiled
from ..numerics.voxelwise import squared_magnitude
from ..prediction.unaliased import unaliased_variance
from ..scan.scan import Scan
from ..scan.voxel_prior import VoxelPrior
from .voxel_sample import Voxels, sample_roi, voxels_at

# The mean CV of this many is known to a few percent, and its changes far better.
_VOXELS = 128


def sample_subjects(scans: list[Scan], generator: np.random.Generator) -> list[Voxels]:
    return [voxels_at(scan, sample_roi(scan, _VOXELS, generator)) for scan in scans]


@compiled
def quick_log_eta(
    model: SignalModel, subjects: list[Voxels], density: Float[Array, " Q"]
) -> Float[Array, " P"]:
    """The mean over subjects of ln η, up to a constant, when each contrast has this share of k-space."""
    seconds = duration_s(model, shot_repetitions(model, density))

    def of_subject(voxels: Voxels) -> Array:
        sensitivity = jnp.sum(squared_magnitude(jnp.asarray(voxels.coils)), 1, keepdims=True)
        prior = VoxelPrior.of(voxels.prior, voxels.theta.shape[:-1])
        sd = jnp.sqrt(unaliased_variance(model, jnp.asarray(voxels.theta), sensitivity * density, prior))
        return -jnp.log(jnp.mean(sd, 0) ** 2 * seconds)

    return jnp.mean(jnp.stack([of_subject(voxels) for voxels in subjects]), 0)
