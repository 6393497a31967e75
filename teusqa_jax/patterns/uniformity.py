"""How evenly a mask covers contrasts and k-space."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..checks import as_mask, is_traced, shape_text
from ..encoding.sampling import AnySampling, gridded
from ..errors import InputError
from ..numerics.programs import compiled


def discrepancy(mask: AnySampling) -> Float[Array, ""]:
    """How unevenly a mask covers contrasts and k-space: the paper's measure of a pattern. Lower is more even.

    It is the L2-star discrepancy of the sampled cells' centres in the unit cube: the RMS, over all boxes with
    a corner at the origin, of the share of the samples in a box less its volume.

    Args:
        mask: (Q, N1, N2), of booleans or weights. Or a `Trajectory`, whose samples count at their nearest
            lines.

    Returns:
        A number without a unit.
    """
    mask = gridded(mask)
    shape = np.shape(mask)
    if len(shape) != 3:
        raise InputError(f"A mask is shaped (Q, N1, N2), but this one is {shape_text(shape)}.")
    if not is_traced(mask) and not np.any(np.asarray(mask)):
        raise InputError("The mask samples nothing. Mark at least one line.")
    return _discrepancy(as_mask(mask, shape[0], shape[1:]))


@compiled
def _discrepancy(mask: Array) -> Array:
    # Between the centres the empirical distribution is constant, so each box integrates in closed form.
    # Every term is positive; the textbook sum over pairs of points cancels to a few digits.
    share = jnp.pad(mask.cumsum(0).cumsum(1).cumsum(2) / mask.sum(), ((1, 0),) * 3)
    edges = [np.concatenate([[0], (np.arange(size) + 0.5) / size, [1]]) for size in mask.shape]
    widths = [np.diff(edge) for edge in edges]
    middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    within = 1 / 27 - np.prod([width @ middle**2 for width, middle in zip(widths, middles, strict=True)])
    volume, expected = (
        functools.reduce(jnp.multiply, jnp.ix_(*(jnp.asarray(axis, float) for axis in axes)))
        for axes in (widths, middles)
    )
    return jnp.sqrt(jnp.sum(volume * (share - expected) ** 2) + float(within))
