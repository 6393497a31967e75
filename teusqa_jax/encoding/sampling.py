"""What the layers above ask of a mask and of a trajectory alike."""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Real

from .. import checks
from ..checks import namespace, shape_text
from ..errors import InputError
from . import cartesian
from .base import Encoding
from .non_cartesian import TrajectoryEncoding
from .period import find_tile
from .trajectory import Trajectory, changed

# A mask, (Q, N1, N2), or a trajectory: as users give it, and once it is checked.
AnySampling: TypeAlias = Real[ArrayLike, "Q N1 N2"] | Trajectory
Sampling: TypeAlias = Real[Array | np.ndarray, "Q N1 N2"] | Trajectory
Filled: TypeAlias = Bool[Array | np.ndarray, "N1 N2"] | None


def encoding_of(
    coils: Complex[Array, "*FE C N1 N2"], sampling: Sampling, sigma: ArrayLike = 1.0, filled: Filled = None
) -> Encoding:
    """E and W, with the coils divided by σ. `filled` is for a mask; a trajectory has its own."""
    if isinstance(sampling, Trajectory):
        return TrajectoryEncoding(coils, sampling, sigma)
    return cartesian.CartesianEncoding(coils, jnp.asarray(sampling), sigma, filled)


def check_sampling(sampling: AnySampling, contrasts: int, plane: tuple[int, ...]) -> None:
    if not isinstance(sampling, Trajectory):
        checks.check_mask(sampling, contrasts, plane)
    elif (len(sampling), *sampling.plane) != (contrasts, *plane):
        raise InputError(
            f"The trajectory is for {len(sampling)} contrasts on {shape_text(sampling.plane)}, but there are "
            f"{contrasts} on {shape_text(plane)}. Make it for this sequence and matrix."
        )


def as_sampling(sampling: AnySampling, contrasts: int, plane: tuple[int, ...]) -> Sampling:
    """Checked, and with real weights on the device."""
    if not isinstance(sampling, Trajectory):
        return checks.as_mask(sampling, contrasts, plane)
    check_sampling(sampling, contrasts, plane)
    return sampling


def as_data(kspace: ArrayLike, coils: ArrayLike, sampling: AnySampling) -> tuple[Array, Array, Sampling]:
    """All three, checked against each other."""
    shape = np.shape(kspace)
    is_trajectory = isinstance(sampling, Trajectory)
    if is_trajectory and shape[-2:] != weights_of(sampling).shape[1:]:
        raise InputError(
            f"kspace is {shape_text(shape)}, but with this trajectory it must be ([FE,] Q, C, L, M), with "
            f"L×M = {shape_text(weights_of(sampling).shape[1:])}. Check the axis order."
        )
    plane = plane_of(sampling) if is_trajectory else shape[-2:]
    kspace, coils = checks.as_kspace(kspace, coils, plane)
    return kspace, coils, as_sampling(sampling, kspace.shape[-4], plane)


def period_of(sampling: AnySampling) -> tuple[int, int]:
    """The smallest tile with which it repeats. A trajectory has none, and couples the whole plane."""
    return sampling.plane if isinstance(sampling, Trajectory) else find_tile(sampling)


def plane_of(sampling: AnySampling) -> tuple[int, ...]:
    """(N1, N2)."""
    return sampling.plane if isinstance(sampling, Trajectory) else np.shape(sampling)[-2:]


def weights_of(sampling: AnySampling) -> Float[np.ndarray, "Q _ _"]:
    """Each sample's weight, laid out like one channel of the k-space: (Q, N1, N2) or (Q, L, M)."""
    weights = sampling.weights if isinstance(sampling, Trajectory) else sampling
    return namespace(weights).asarray(weights, float)


def density_of(sampling: AnySampling) -> Float[np.ndarray, " Q"]:
    """Each contrast's summed weights per voxel."""
    return _summed(sampling.weights if isinstance(sampling, Trajectory) else sampling) / math.prod(
        plane_of(sampling)
    )


def readouts_of(sampling: AnySampling) -> Float[np.ndarray, " Q"]:
    """How many readouts each contrast takes in the whole scan. A mask's weight counts as that many."""
    if isinstance(sampling, Trajectory):
        return sampling.readouts * float(sampling.partitions)
    return _summed(sampling)


def _summed(weights: Real[ArrayLike, "Q _ _"]) -> Float[np.ndarray, " Q"]:
    xp = namespace(weights)
    return xp.sum(xp.asarray(weights), (1, 2), dtype=float)


def acceleration_of(sampling: AnySampling) -> Float[np.ndarray, ""]:
    """R. A trajectory is set against a Cartesian scan that reads its plane in N lines."""
    if isinstance(sampling, Trajectory):
        return max(sampling.plane) / namespace(sampling).mean(sampling.readouts)
    return 1 / density_of(sampling).mean()


def scaled(sampling: AnySampling, factors: Float[ArrayLike, " Q"]) -> np.ndarray | Trajectory:
    """With each contrast's weights multiplied."""
    weights = weights_of(sampling) * np.reshape(factors, (-1, 1, 1))
    return changed(sampling, weights=weights) if isinstance(sampling, Trajectory) else weights


def with_filling(sampling: Sampling, filled: Filled) -> Sampling:
    """As a fit takes it: with zeros in this part of k-space, and in no other."""
    if isinstance(sampling, Trajectory):
        return changed(sampling, filled=filled)
    return cartesian.with_zeros(sampling, filled)


def pooled(sampling: Sampling, values: Float[ArrayLike, "Q _ _"]) -> Float[Array, "N1 N2"]:
    """Something that each sample has, summed over all contrasts at the nearest line of the plane."""
    values = jnp.where(weights_of(sampling) > 0, values, 0)
    if not isinstance(sampling, Trajectory):
        return jnp.sum(values, 0)
    return jnp.zeros(sampling.plane, values.dtype).at[nearest_lines(sampling)].add(values)


def evened(trajectory: Trajectory) -> Trajectory:
    """With lower weights wherever all contrasts together sample k-space more densely than on average."""
    total = pooled(trajectory, trajectory.weights)
    excess = total[nearest_lines(trajectory)] * jnp.sum(total > 0) / jnp.sum(total)
    return changed(trajectory, weights=trajectory.weights / jnp.where(excess > 1, excess, 1))


def nearest_lines(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each sample's nearest line, each (Q, L, M). K-space wraps around."""
    xp, plane = namespace(trajectory), np.array(trajectory.plane)
    lines = (xp.round(trajectory.positions).astype(int) + plane // 2) % plane
    return lines[..., 0], lines[..., 1]


def covered_lines(trajectory: Trajectory) -> Bool[np.ndarray, "N1 N2"]:
    """Those that are nearest to a sample of any contrast."""
    covered = np.zeros(trajectory.plane, bool)
    covered[tuple(axis[trajectory.weights > 0] for axis in nearest_lines(trajectory))] = True
    return covered


def gridded(sampling: AnySampling) -> Real[np.ndarray, "Q N1 N2"]:
    """A mask as it is, and a trajectory's weights at their nearest lines: for pictures and rough measures."""
    if not isinstance(sampling, Trajectory):
        return sampling  # type: ignore[return-value]
    mask = np.zeros((len(sampling), *sampling.plane))
    np.add.at(mask, (np.arange(len(mask))[:, None, None], *nearest_lines(sampling)), sampling.weights)
    return mask
