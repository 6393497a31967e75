"""η as it would be without aliasing, on a sample of the ROI: cheap enough to search with."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..inference.unaliased import unaliased_variance
from ..inference.voxel_prior import VoxelPrior
from ..linalg.voxelwise import squared_magnitude
from ..models.base import SignalModel
from ..models.fingerprinting import MRF
from ..models.layout import TISSUE
from ..models.linearisation import MANY_CONTRASTS
from ..models.subset import Subset
from ..models.timing import duration_s, shot_repetitions
from ..runtime.programs import compiled
from ..workflows.scan.scan import Scan
from .voxel_sample import Voxels, sample_roi, voxels_at

# The mean CV of this many is known to a few percent, and its changes far better.
_VOXELS = 128
# A voxel of a long train costs far more, and the gradient has to keep every pulse's state.
_VOXELS_OF_A_LONG_TRAIN = 16


def is_costly(model: SignalModel) -> bool:
    """Whether each voxel goes through hundreds of pulses. Even a short FISP train does, to settle."""
    played = model.model if isinstance(model, Subset) else model
    return played.contrasts > MANY_CONTRASTS or isinstance(played, MRF) or played._is_simulated


def sample_subjects(scans: list[Scan], generator: np.random.Generator) -> list[Voxels]:
    if not is_costly(scans[0].model):
        return [voxels_at(scan, sample_roi(scan, _VOXELS, generator)) for scan in scans]
    subjects = []
    for scan in scans:
        # So few stand for the ROI only if they are spread evenly over its tissues.
        positions = sample_roi(scan, _VOXELS, generator)
        order = np.argsort(voxels_at(scan, positions).theta[:, TISSUE].sum(1))
        step = _VOXELS // _VOXELS_OF_A_LONG_TRAIN
        subjects.append(voxels_at(scan, positions[order[step // 2 :: step]]))
    return subjects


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
