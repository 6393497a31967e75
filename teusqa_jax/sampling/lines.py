"""K-space without its zeros. With a thousand contrasts, those of a mask would take gigabytes.

The layout is that of one contrast's weights: (N1, N2) for a mask, and (L, M) for a trajectory.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int


class Lines(NamedTuple):
    """Each contrast's samples in a row of one length L. No position occurs twice in a row.

    Attributes:
        at: Each sample's index in the flattened, centred layout. Padding has the layout's size as its index.
        values: Zero for padding.
    """

    at: Int[ArrayLike, "Q L"]
    values: Complex[ArrayLike, "Q L C"]

    def laid_out(self, per_line: Float[Array, "Q L"], layout: tuple[int, ...]) -> Float[Array, "Q *layout"]:
        """Something that each line has, laid out like a mask."""
        empty = jnp.zeros((len(per_line), math.prod(layout)), per_line.dtype)
        return (
            empty.at[np.arange(len(empty))[:, None], self.at].set(per_line, mode="drop").reshape(-1, *layout)
        )

    def power(self, layout: tuple[int, ...]) -> Float[Array, "Q *layout"]:
        """Σ_c |sample|² at each position."""
        return self.laid_out(jnp.sum(jnp.real(self.values) ** 2 + jnp.imag(self.values) ** 2, -1), layout)

    def of_each_line(self, values: Inexact[Array, "Q *layout"]) -> Inexact[Array, "Q L"]:
        """The reverse of `laid_out`. Padding gets zero."""
        flat = values.reshape(len(values), -1)
        return jnp.take_along_axis(flat, jnp.asarray(self.at), 1, mode="fill", fill_value=0)

    def zero_filled(self, layout: tuple[int, ...]) -> Complex[Array, "Q C *layout"]:
        return jax.vmap(lambda channel: self.laid_out(channel, layout), -1, 1)(self.values)


class SampledRows(NamedTuple):
    """The samples that were taken, on the host and in the order of `np.nonzero`."""

    values: Complex[np.ndarray, "n C"]
    weights: Float[np.ndarray, " n"]

    def norm(self, sigma: float) -> float:
        """√(Σ weight·|sample|²)/σ, without those that are not finite."""
        sizes = np.abs(self.values).astype(float) / sigma
        return math.sqrt(np.sum(self.weights[:, None] * np.where(np.isfinite(sizes), sizes, 0) ** 2))


def sampled_rows(kspace: "Complex[ArrayLike, 'Q C *layout'] | Lines", weights: ArrayLike) -> SampledRows:
    weights = np.asarray(weights)
    flat = weights.reshape(len(weights), -1)
    if isinstance(kspace, Lines):
        is_taken = (at := np.asarray(kspace.at)) < flat.shape[1]
        return SampledRows(np.asarray(kspace.values)[is_taken], flat[np.nonzero(is_taken)[0], at[is_taken]])
    contrast, *place = np.unravel_index(np.flatnonzero(flat > 0), weights.shape)
    return SampledRows(np.moveaxis(np.asarray(kspace), 1, -1)[contrast, *place], weights[contrast, *place])


def line_positions(mask: np.ndarray, length: int | None = None) -> Int[np.ndarray, "Q L"]:
    """`Lines.at` for a mask, (Q, N1, N2). Without its padding, it lists the lines as `np.nonzero` does."""
    sampled = mask.reshape(len(mask), -1) > 0
    counts = sampled.sum(1)
    at = np.full((len(mask), length or max(counts.max(), 1)), sampled.shape[1], np.int32)
    at[np.arange(at.shape[1]) < counts[:, None]] = np.nonzero(sampled)[1]
    return at


def as_lines(at: Int[np.ndarray, "Q L"], voxels: int, samples: Complex[np.ndarray, "lines C"]) -> Lines:
    """From the samples of a mask with these `line_positions`, in the order of `np.nonzero`."""
    values = np.zeros((*at.shape, samples.shape[1]), samples.dtype)
    values[at < voxels] = samples
    return Lines(at, values)


def line_numbers(mask: np.ndarray, positions: tuple[np.ndarray, ...]) -> Int[np.ndarray, " n"]:
    """Where some sampled positions (contrast, k1, k2) come in the order of `np.nonzero`."""
    return np.searchsorted(np.flatnonzero(mask), np.ravel_multi_index(positions, mask.shape))
