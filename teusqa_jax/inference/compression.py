"""The sizes of a compressed problem, and what those cost in accuracy.

A compressed `Problem` is an ordinary one for the solvers. Its model gives K coefficients on a temporal
subspace in place of Q contrasts (`models.compressed`), and its operator takes those (`sampling.subspace`).
A fit uses the leading coefficients, and is then checked with all of them: the finer compression.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..checks import namespace, require_count
from ..linalg.voxelwise import AnyArray, block_inverse, block_product, squared_magnitude, transposed
from ..models.base import SignalModel, in_units
from ..models.compressed import CompressedModel
from ..models.layout import TISSUE, m0_of
from ..models.linearisation import linearise, over_voxels
from ..sampling.base import Samples, Sampling
from ..sampling.subspace import SubspaceOperator
from .empty_voxels import SURE_SIGNAL
from .precision import fisher_blocks
from .voxel_prior import VoxelPrior

USUAL_NODES = 48
# A compression may move the maps by this share of a fit's tolerance.
ERROR_SHARE = 0.5
# A single voxel may be off by so many times what all may be as an RMS.
_WORST_VOXEL = 10


class Compression(eqx.Module):
    """The sizes to which a problem was compressed, as results report them.

    Pass one as `compress=` to set the sizes yourself, which is how `reconstruct` compresses under a JAX
    transform. The `compression` of a plain call's result has those that suit the data.

    Attributes:
        rank: K, the temporal directions that stand in for the Q contrasts.
        channels: The virtual channels with which the optimiser's steps are found, or None for all. The cost
            always has all channels, so this changes the time and not the optimum. The SD maps of raw data
            take them too, where a check shows that this changes those by under 1%.
        table: The nodes along each tissue parameter of the table of signals. With None there is no table,
            and the model itself is projected on the directions.
        error: In a result, about how far the compression moves the maps, in posterior SDs: the RMS over all
            unknowns, or a tenth of the worst voxel's if that is more. In a prediction it is the relative
            change of the variances without aliasing.

    Raises:
        InputError: If a size is no whole number, or too small.
    """

    rank: int = eqx.field(static=True)
    channels: int | None = eqx.field(static=True, default=None)
    table: int | None = eqx.field(static=True, default=USUAL_NODES)
    error: Float[Array | np.ndarray, "*FE"] | None = None

    def __check_init__(self) -> None:
        require_count("A compression's rank", self.rank)
        if self.channels is not None:
            require_count("A compression's channels", self.channels)
        if self.table is not None:
            require_count("A compression's table", self.table, 4)


def with_error(sizes: Compression, error: ArrayLike | None) -> Compression:
    return dataclasses.replace(sizes, error=error)  # type: ignore[arg-type]


def as_numbers(sizes: Compression, error: Float[Array, ""]) -> Float[Array, " 4"]:
    """The form in which fits and checkpoints hold it, with one structure for all. Zeros stand for none."""
    return jnp.append(np.array([sizes.rank, sizes.channels or 0, sizes.table or 0], error.dtype), error)


def finest(numbers: Float[ArrayLike, "... 4"]) -> Float[np.ndarray, " 4"]:
    """Of several, the sizes with the largest rank, and the worst error of all."""
    rows = np.asarray(numbers, float).reshape(-1, 4)
    return np.append(rows[np.argmax(rows[:, 0]), :3], rows[:, 3].max())


def from_numbers(numbers: Float[ArrayLike, "... 4"] | None) -> Compression | None:
    """With the `finest` sizes, and each one's own error."""
    if numbers is None or not (sizes := finest(numbers)[:3]).any():
        return None
    rank, channels, table = map(int, sizes)
    return Compression(rank, channels or None, table or None, np.asarray(numbers)[..., 3])


def virtual_coils(coils: Complex[Array, "C *shape"]) -> Complex[Array, "C *shape"]:
    """Orthogonal mixtures of the channels, first those that keep most of each voxel's sensitivity."""
    flat = coils.reshape(len(coils), -1)
    return (jnp.linalg.eigh(channel_overlaps(flat))[1][:, ::-1].conj().T @ flat).reshape(coils.shape)


def channel_overlaps(coils: Complex[AnyArray, "C N"]) -> Complex[AnyArray, "C C"]:
    """Summed over the voxels, each of which counts the same."""
    power = squared_magnitude(coils).sum(0)
    return coils / namespace(coils).where(power > 0, power, 1) @ coils.conj().T


def leaking_share(sampling: Sampling, channels: int, unknowns: int) -> Float[np.ndarray, ""]:
    """Of the power of a signal outside the subspace, the share that aliases onto a voxel's unknowns."""
    # Such a signal is smooth, and so lies where uneven sampling is dense.
    real_samples = 0 if sampling.is_uneven else 2 * channels * sampling.density.sum()
    return unknowns / namespace(sampling).maximum(real_samples, unknowns)


def compression_error(
    model: CompressedModel,
    operator: SubspaceOperator,
    samples: Samples,
    prior: VoxelPrior,
    theta: Float[Array, "N P"],
    rank: int,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """`Compression.error` of a fit with `rank` coefficients, and what the others add to its cost.

    The other coefficients add to the gradient, and so would move the optimum by a Newton step. That takes in
    the data, whatever made them. What even all coefficients miss of the signal is added as a bound.
    """
    local, unknowns = linearise(model, theta), theta.shape[1]
    images = (local.m0[:, None] * local.unit_signal).T.reshape(-1, *operator.shape)
    cost, image_gradient = operator.misfit_beyond(rank, images, samples)
    pull = local.from_images(transposed(image_gradient.reshape(len(images), -1))).T
    covariance = block_inverse(fisher_blocks(local, operator) + prior.blocks)
    moved = jnp.sum(pull * block_product(covariance, pull), 0)

    gain = squared_magnitude(local.m0) * operator.sensitivity
    # An empty voxel has many shallow optima, and no single answer to be held to.
    has_signal = gain * jnp.sum(squared_magnitude(local.unit_signal), 1) > SURE_SIGNAL**2
    within, outside = missed_signals(model, theta).T ** 2
    share = leaking_share(operator.sampling, len(operator.coils), unknowns)
    squares = (moved + jnp.where(has_signal, gain * (within + share * outside), 0)) / unknowns
    worst = jnp.max(jnp.where(has_signal, squares, 0))
    return jnp.sqrt(jnp.maximum(jnp.mean(squares), worst / _WORST_VOXEL**2)), cost


def table_errors(model: SignalModel, theta: Float[Array, "N P"], weight: ArrayLike) -> Float[Array, " N"]:
    """The most SDs by which a table of all contrasts moves each voxel's own fit. For another model it is 0.

    Args:
        weight: The largest inverse variance of a voxel's samples.
    """
    if not isinstance(model, CompressedModel):
        return jnp.zeros(len(theta), theta.dtype)
    return jnp.sqrt(weight) * jnp.abs(m0_of(theta)) * missed_signals(model, theta).sum(1)


def missed_signals(model: CompressedModel, theta: Float[Array, "N P"]) -> Float[Array, "N 2"]:
    """`CompressedModel.missed` of each voxel, for M0 = 1."""
    return over_voxels(model, lambda same, tissue: same.missed(*in_units(same, tissue)), theta[:, TISSUE])
