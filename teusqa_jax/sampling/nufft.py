"""The transform of `fourier` at positions off the grid: a non-uniform FFT (NUFFT).

Positions are in cycles across the field of view, so whole numbers are the lines of a mask. Samples are
interpolated from a grid of half lines, with the kernel of Barnett et al., SIAM J. Sci. Comput. 2019,
doi:10.1137/18M120885X. The image is first divided by that kernel's transform.

No library does this here. Under `jit`, nufftax 0.6 misplaces samples that lie on a point of its grid (see
`_neighbours`), and jax-finufft's wheel is for CPUs alone.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..checks import namespace
from ..linalg.loops import scan
from ..linalg.voxelwise import sum_of_terms

# The kernel's width in points of the grid, which is one more than the digits that it gives. A point-spread
# function enters a matrix that is inverted, which magnifies its error.
_FOR_SAMPLES, _FOR_POINT_SPREAD, _FOR_DRAWS, _LIMIT_OF_FLOAT32 = 9, 11, 4, 7
_OVERSAMPLING, _STEEPNESS, _QUADRATURE_NODES = 2, 2.3, 64


def to_samples(images: Complex[Array, "C N1 N2"], positions: Float[Array, "n 2"]) -> Complex[Array, "C n"]:
    """Σ_x image(x)·exp(−2πi·k·x/N) / √N at each position k."""
    plane, width = images.shape[1:], _width(_FOR_SAMPLES, images)
    grid = _to_grid(_to_grid(images, width).swapaxes(1, 2), width).T
    rows, (columns, across) = (_neighbours(positions[:, axis], plane[axis], width, images) for axis in (0, 1))

    def add_row(samples: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        index, weight = row
        along = sum_of_terms(grid[index, columns[j]] * across[j, :, None] for j in range(width))
        return samples + weight[:, None] * along, None

    samples = scan(add_row, jnp.zeros((len(positions), len(images)), grid.dtype), rows)[0]
    return samples.T / math.sqrt(math.prod(plane))


def to_images(
    samples: Complex[Array, "C n"],
    positions: Float[Array, "n 2"],
    plane: tuple[int, int],
    rough: bool = False,
) -> Complex[Array, "C N1 N2"]:
    """The adjoint of `to_samples`. A `rough` one suffices for random draws."""
    waves = _summed_waves(samples, positions, plane, _FOR_DRAWS if rough else _FOR_SAMPLES)
    return waves / math.sqrt(math.prod(plane))


def point_spread(
    weights: Float[Array, " n"], positions: Float[Array, "n 2"], plane: tuple[int, int]
) -> Complex[Array, "2*N1 2*N2"]:
    """What sampling and its adjoint make of one voxel, at the offsets from −N to N − 1."""
    waves = _summed_waves(weights[None], 2 * positions, (2 * plane[0], 2 * plane[1]), _FOR_POINT_SPREAD)
    return waves[0] / math.prod(plane)


def _summed_waves(
    amplitudes: Inexact[Array, "C n"], positions: Float[Array, "n 2"], plane: tuple[int, int], width: int
) -> Complex[Array, "C N1 N2"]:
    width = _width(width, amplitudes)
    rows, (columns, across) = (
        _neighbours(positions[:, axis], plane[axis], width, amplitudes) for axis in (0, 1)
    )

    def add_row(grid: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        index, weight = row
        return grid.at[index, columns].add((weight * across)[..., None] * amplitudes.T), None

    empty = jnp.zeros((*(_OVERSAMPLING * size for size in plane), len(amplitudes)), amplitudes.dtype)
    grid = scan(add_row, empty, rows)[0]
    return _from_grid(_from_grid(grid.T, width).swapaxes(1, 2), width)


def _neighbours(
    lines: Float[Array, " n"], size: int, width: int, like: Array
) -> tuple[Int[Array, "width n"], Float[Array, "width n"]]:
    """The grid's points around each position along one axis, and their weights.

    XLA may compute the points twice, for the indices and for the weights, and round a tie differently each
    time. Counted from the left, they would then all be off by one. So entry j is the nearest point that
    leaves the remainder j when divided by the width, and a tie only moves one that has no weight.
    """
    at, remainders = _OVERSAMPLING * lines.astype(like.real.dtype), jnp.arange(width, dtype=np.int32)[:, None]
    points = remainders + width * jnp.round((at - remainders) / width).astype(np.int32)
    return points % (_OVERSAMPLING * size), _kernel(points - at, width)


def _kernel(distance: Float[Array | np.ndarray, "..."], width: int) -> Float[Array, "..."]:
    xp = namespace(distance)
    # A little more than 1 keeps the root's slope finite at the ends.
    return xp.exp(_STEEPNESS * width * (xp.sqrt(1.001 - (2 * distance / width) ** 2) - 1))


def _correction(size: int, width: int, like: Array) -> Float[np.ndarray, " size"]:
    """1 over the kernel's transform, at each voxel."""
    nodes, weights = (width / 2 * part for part in np.polynomial.legendre.leggauss(_QUADRATURE_NODES))
    waves = np.cos(2 * np.pi * np.outer(np.arange(size) - size // 2, nodes) / (_OVERSAMPLING * size))
    return (1 / (waves @ (weights * np.asarray(_kernel(nodes, width))))).astype(like.real.dtype)


def _to_grid(images: Complex[Array, "C _ N"], width: int) -> Complex[Array, "C _ 2*N"]:
    """Along the last axis."""
    size = images.shape[2]
    padded = jnp.pad(images * _correction(size, width, images), [(0, 0), (0, 0), (0, size)])
    return jnp.fft.fft(jnp.roll(padded, -(size // 2), 2))


def _from_grid(grid: Inexact[Array, "C _ 2*N"], width: int) -> Complex[Array, "C _ N"]:
    """The adjoint of `_to_grid`."""
    size = grid.shape[2] // _OVERSAMPLING
    images = jnp.roll(jnp.fft.ifft(grid), size // 2, 2)[..., :size]
    return images * (grid.shape[2] * _correction(size, width, grid))


def _width(wanted: int, values: Array) -> int:
    return min(wanted, _LIMIT_OF_FLOAT32) if values.real.dtype == jnp.float32 else wanted
