"""η as it would be without aliasing, on a sample of the ROI: cheap enough to search with."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..inference.unaliased import unaliased_covariance
from ..inference.voxel_prior import VoxelPrior
from ..linalg.voxelwise import squared_magnitude
from ..models.base import SignalModel
from ..models.fingerprinting import MRF
from ..models.layout import TISSUE
from ..models.linearisation import MANY_CONTRASTS, Linearisation, linearise
from ..models.per_pulse import per_pulse
from ..models.subset import Subset
from ..models.timing import duration_s, shot_repetitions
from ..runtime.programs import compiled
from ..sampling.kinds import as_sampling
from ..sampling.trajectory import Trajectory
from ..workflows.scan.scan import Scan, order_of
from .voxel_sample import Voxels, sample_roi, voxels_at

# The mean CV of this many is known to a few percent, and its changes far better.
_VOXELS = 128
# A voxel of a long train costs far more, and the gradient has to keep every pulse's state.
_VOXELS_OF_A_LONG_TRAIN = 16
RINGS = 12

# For equal parts of k-space, the places in a block of some pulses that read it. A part has the
# information of its own pulses alone: one for a ring of a mask, and all for a trajectory. With None, a block
# has one signal.
Rings = tuple[tuple[int, ...], ...] | None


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


def rings_of(scan: Scan) -> Rings:
    """From the order in which the scan's sampling is played."""
    if (order := order_of(scan)) is None:
        return None
    lines = np.bincount(order.place, as_sampling(order.sampling).density)
    places = np.searchsorted(np.cumsum(lines) / lines.sum(), (np.arange(RINGS) + 0.5) / RINGS).tolist()
    return (tuple(places),) if isinstance(scan.mask, Trajectory) else tuple((place,) for place in places)


@compiled
def quick_log_eta(
    model: SignalModel,
    subjects: list[Voxels],
    density: Float[Array, " Q"],
    rings: Rings = None,
    concatenations: Float[ArrayLike, "*shots"] = 1.0,
) -> Float[Array, " P"]:
    """The mean over subjects of ln η, up to a constant, when each contrast has this share of k-space."""
    seconds, shape = (
        duration_s(model, shot_repetitions(model, density) * concatenations),
        np.shape(rings or [[0]]),
    )
    if rings:
        contrast, place = np.broadcast_arrays(np.arange(len(density)), np.array(rings)[..., None])
        model = per_pulse(model, contrast.ravel(), place.ravel())

    def of_subject(voxels: Voxels) -> Array:
        sensitivity = jnp.sum(squared_magnitude(jnp.asarray(voxels.coils)), 1, keepdims=True)
        prior, local = (
            VoxelPrior.of(voxels.prior, voxels.theta.shape[:-1]),
            linearise(model, jnp.asarray(voxels.theta)),
        )
        weights = sensitivity * jnp.tile(density, shape[1]) / shape[1]

        def of_ring(curves: Array) -> Array:
            covariance = unaliased_covariance(Linearisation(curves, local.m0), weights, prior)
            return jnp.diagonal(covariance, axis1=1, axis2=2)

        variance = jax.vmap(of_ring, 2)(local.curves.reshape(*local.curves.shape[:2], shape[0], -1)).mean(0)
        return -jnp.log(jnp.mean(jnp.sqrt(variance), 0) ** 2 * seconds)

    return jnp.mean(jnp.stack([of_subject(voxels) for voxels in subjects]), 0)
