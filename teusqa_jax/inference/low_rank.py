"""The locally low-rank penalty: the sum of the singular values of each patch of K coefficient images.

A patch is a matrix U of K coefficients by 8×8 voxels, and patches overlap by half. With G = U·Uᴴ, the
penalty is trace(G^½), and its gradient is G^−½·U. So it acts as a K×K precision that neighbouring voxels
share (Zhang et al., MRM 2015, doi:10.1002/mrm.25161).

G^−½ = (2/π)·∫ (G + t²)⁻¹ dt, which a few values of t give to 2%. That needs no SVD, whose derivative breaks
where singular values meet. Leaving out the smallest t rounds off the penalty's kink at zero.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..linalg.loops import scan
from ..linalg.voxelwise import block_inverse, sum_of_terms

# A patch is two cells along each axis. In a plane of one column, cells are longer.
_CELL, _CELL_OF_A_COLUMN = 4, 16
# The values of t, over the threshold. Singular values below the first are damped, and not removed.
_NODE_RATIO = 6.0
_NODES = 0.2 * _NODE_RATIO ** np.arange(8)


def low_rank_blocks(
    images: Complex[Array, "K N1 N2"], weight: ArrayLike, used: ArrayLike
) -> Complex[Array, "K K N1/c N2/c"]:
    """The penalty's gradient is these blocks, one for each cell, times the images.

    Args:
        images: In units of their noise.
        weight: The threshold of the singular values, over the largest that a patch of noise has.
        used: How many of the images are not left empty.
    """
    rank, by_cell = len(images), _in_cells(images)
    gram = jnp.sum(by_cell[:, None] * by_cell.conj(), (3, 5))
    axes = [axis for axis in (-2, -1) if gram.shape[axis] > 1]
    for axis in axes:
        gram += jnp.roll(gram, -1, axis)
    voxels = math.prod(_cell_of(images.shape[1:])) * 2 ** len(axes)
    threshold = weight * math.sqrt(2) * (math.sqrt(voxels) + jnp.sqrt(1.0 * used))
    flat, identity = gram.reshape(rank, rank, -1), jnp.eye(rank, dtype=gram.real.dtype)[:, :, None]
    rounding = 10 * jnp.finfo(identity.dtype).eps * sum_of_terms(flat[k, k].real for k in range(rank))

    def add(total: Array, t: Array) -> tuple[Array, None]:
        return total + t * block_inverse(flat + (t**2 + rounding) * identity), None

    total = scan(add, jnp.zeros_like(flat), jnp.asarray(threshold * _NODES, identity.dtype))[0]
    blocks = (threshold * 2 / math.pi * math.log(_NODE_RATIO) * total).reshape(gram.shape)
    for axis in axes:
        blocks = (blocks + jnp.roll(blocks, 1, axis)) / 2
    return jnp.asarray(blocks)


def cell_means(values: Float[Array, "N1 N2"]) -> Float[Array, "n1 n2"]:
    """Each cell's mean."""
    total, count = (_in_cells(one[None])[0].sum((1, 3)) for one in (values, jnp.ones_like(values)))
    return total / count


def for_each_voxel(blocks: Complex[Array, "K K n1 n2"], shape: tuple[int, ...]) -> Complex[Array, "K K N"]:
    """Each cell's block, repeated."""
    first, second = _cell_of(shape)
    repeated = blocks.repeat(first, 2).repeat(second, 3)[..., : shape[0], : shape[1]]
    return repeated.reshape(*blocks.shape[:2], -1)


def _cell_of(shape: tuple[int, ...]) -> tuple[int, int]:
    side = _CELL if min(shape) > 1 else _CELL_OF_A_COLUMN
    return min(side, shape[0]), min(side, shape[1])


def _in_cells(images: Array) -> Array:
    """(K, cells, voxels of a cell, cells, voxels of a cell), padded with zeros."""
    (first, second), (n1, n2) = _cell_of(images.shape[1:]), images.shape[1:]
    padded = jnp.pad(images, ((0, 0), (0, -n1 % first), (0, -n2 % second)))
    return padded.reshape(len(images), -1, first, padded.shape[2] // second, second)
