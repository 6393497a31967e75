"""The search for the tile whose pairs of samples cost least."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..numerics.batching import compiled
from .pair_energy import Energy

# The temperature falls between these shares of what a move can change. Hotter, all places are alike; colder,
# nothing moves.
_HOT, _COLD = 0.08, 0.01
# The last sweeps only go downhill.
_GREEDY_SWEEPS = 5


class _Arrangement(NamedTuple):
    """`field` is what a sample of each contrast would cost in each cell, given all the samples."""

    cell_of: Int[Array, " S"]
    taken: Bool[Array, "Q cells"]
    field: Float[Array, "cells Q"]


@compiled
def anneal(
    energy: Energy,
    contrast_of: Int[Array, " S"],
    cell_of: Int[Array, " S"],
    key: PRNGKeyArray,
    sweeps: Int[Array, ""],
) -> Int[Array, " S"]:
    """Move the S samples among the tile's cells by simulated annealing, and return their cells.

    In each sweep every sample in turn picks a free cell, with a chance of exp(−cost / temperature).
    """
    contrasts, t1, t2, _ = energy.shape
    wrapped = jnp.tile(energy, (1, 2, 2, 1))

    def field_of(contrast: Array, cell: Array) -> Float[Array, "cells Q"]:
        corner = jnp.stack([contrast, t1 - cell // t2, t2 - cell % t2, 0 * contrast])
        return jax.lax.dynamic_slice(wrapped, corner, (1, t1, t2, contrasts)).reshape(t1 * t2, contrasts)

    field = jax.lax.fori_loop(
        0,
        len(cell_of),
        lambda sample, field: field + field_of(contrast_of[sample], cell_of[sample]),
        jnp.zeros((t1 * t2, contrasts), energy.dtype),
    )
    stakes = jnp.std(field, 0)
    hot, cold = _HOT * jnp.max(stakes), _COLD * jnp.median(stakes)

    def sweep(index: Array, start: _Arrangement) -> _Arrangement:
        temperature = jnp.where(
            index < sweeps - _GREEDY_SWEEPS, hot * (cold / hot) ** (index / sweeps), 0
        ).astype(energy.dtype)
        draws = jax.random.uniform(jax.random.fold_in(key, index), contrast_of.shape, energy.dtype)

        def move(sample: Array, now: _Arrangement) -> _Arrangement:
            q, old = contrast_of[sample], now.cell_of[sample]
            own_field = jnp.roll(energy[q, :, :, q], jnp.stack([old // t2, old % t2]), (0, 1)).ravel()
            is_free = ~now.taken[q].at[old].set(False)
            cost = jnp.where(is_free, now.field[:, q] - own_field, jnp.inf)
            chances = jnp.cumsum(jnp.exp((jnp.min(cost) - cost) / (temperature + 1e-30)))
            new = jnp.argmax(chances > draws[sample] * chances[-1]).astype(old.dtype)
            new = jnp.where(is_free[new], new, old)
            return _Arrangement(
                now.cell_of.at[sample].set(new),
                now.taken.at[q, old].set(False).at[q, new].set(True),
                jax.lax.cond(
                    new == old, lambda: now.field, lambda: now.field + field_of(q, new) - field_of(q, old)
                ),
            )

        return jax.lax.fori_loop(0, len(contrast_of), move, start)

    taken = jnp.zeros((contrasts, t1 * t2), bool).at[contrast_of, cell_of].set(True)
    return jax.lax.fori_loop(0, sweeps, sweep, _Arrangement(cell_of, taken, field)).cell_of
