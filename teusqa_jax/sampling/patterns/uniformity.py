"""How evenly a mask covers contrasts and k-space."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def star_discrepancy(mask: Float[Array, "Q N1 N2"]) -> Float[Array, ""]:
    """The L2-star discrepancy of the sampled cells' centres in the unit cube."""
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
