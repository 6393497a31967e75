"""η as it would be without aliasing, on a sample of the ROI: cheap enough to search with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..batching import compiled
from ..models.base import SignalModel
from ..prediction.efficiency import scan_time
from ..prediction.voxelwise import voxel_variance
from ..prior import Prior
from ..scan import Scan
from .goal import sample_roi, voxels_at

_VOXELS = 128


class Subjects(NamedTuple):
    """Voxels of S subjects. `gain` is Σ_c |coil|²/σ²."""

    theta: Float[Array, "S X P"]
    gain: Float[Array, "S X 1"]
    prior: Prior


def sample_subjects(scans: list[Scan], generator: np.random.Generator) -> Subjects:
    subjects = []
    for scan in scans:
        theta, coils = voxels_at(scan, sample_roi(scan, _VOXELS, generator))
        subjects.append((theta, np.sum(np.abs(coils) ** 2, 1, keepdims=True), scan.prior))
    return Subjects(*jax.tree.map(lambda *leaves: np.stack(leaves), *subjects))


@compiled
def log_eta(model: SignalModel, subjects: Subjects, density: Float[Array, " Q"]) -> Float[Array, " P"]:
    """The mean over subjects of ln η, up to a constant, when each contrast has this share of k-space."""

    def of_subject(theta: Array, gain: Array, prior: Prior) -> Array:
        sd = jnp.sqrt(voxel_variance(model, theta, gain * density, prior))
        return -jnp.log(jnp.mean(sd, 0) ** 2 * scan_time(model, density[:, None, None]))

    return jnp.mean(jax.vmap(of_subject)(*subjects), 0)
