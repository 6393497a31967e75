"""The search for the tile whose pairs of samples cost least.

Each step weighs thousands of changes at once, and makes the best even if it goes uphill. A contrast may not
return to a cell that it has left for some time, which keeps the search from falling back. This is tabu search
(Glover, ORSA J. Comput. 1989, doi:10.1287/ijoc.1.3.190). Most steps swap two samples. Neighbouring echoes say
nearly the same, so a swap is a far gentler change than a move to a free cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..runtime.programs import compiled
from .pair_energy import Energy

# Each step tries all moves and swaps of this many samples.
_TRIED = 12
# At first a cell stays barred for this many steps per sample, but for at most this share of the search.
_FIRST_BAR, _LONGEST_BAR = 15, 0.15
# The bar shrinks by this factor, so that the search roams at first and settles at last.
_SHRINKING = 12
_NEVER = 2**30


class _Arrangement(NamedTuple):
    """The state of a search.

    Attributes:
        field: What a sample of each contrast would cost in each cell, given all the samples.
        barred_until: The step from which a contrast may enter a cell; never, while it is there.
        best_cell_of: The cells that gave `best_loss`, the lowest sum over all pairs of samples so far.
    """

    cell_of: Int[Array, " S"]
    field: Float[Array, "Q cells"]
    barred_until: Int[Array, "Q cells"]
    best_cell_of: Int[Array, " S"]
    best_loss: Float[Array, ""]


@compiled
def search_tile(
    energy: Energy,
    contrast_of: Int[Array, " S"],
    cell_of: Int[Array, " S"],
    key: PRNGKeyArray,
    steps: Int[Array, ""],
) -> Int[Array, " S"]:
    """Move the S samples among the tile's cells, and return their best cells."""
    contrasts, t1, t2, _ = energy.shape
    cells, samples = t1 * t2, len(cell_of)
    rows, columns = np.divmod(np.arange(cells), t2)
    # The cell that lies from the origin as cell a lies from cell b.
    apart = jnp.asarray((rows[:, None] - rows) % t1 * t2 + (columns[:, None] - columns) % t2, jnp.int32)
    # pair[q, r, apart[b, a]] is what a sample of contrast q in cell a adds to the field of r in cell b.
    pair = energy.reshape(contrasts, cells, contrasts).swapaxes(1, 2)
    # The field counts a moving sample at its old place too, and two that swap at each other's. These mend it.
    for_move = jnp.diagonal(pair[:, :, :1] - pair).T
    for_swap = pair + pair[:, :, apart[0]] - 2 * pair[:, :, :1] + for_move

    def field_of(sample: Array, cell: Array) -> Float[Array, "Q cells"]:
        return pair[contrast_of[sample]][:, apart[:, cell]]

    def step(index: Array, now: _Arrangement) -> _Arrangement:
        chance = jax.random.uniform(jax.random.fold_in(key, index), (_TRIED + 2,), jnp.float32)
        chosen = (chance[2:] * samples).astype(jnp.int32)
        q, old = contrast_of[chosen], now.cell_of[chosen]
        entering = jnp.where(now.barred_until > index, jnp.inf, now.field)
        leaving = now.field[contrast_of, now.cell_of]
        moves = entering[q] - leaving[chosen, None] + for_move[q[:, None], apart[old]]
        swaps = moves[:, now.cell_of] + entering[contrast_of, old[:, None]] - leaving
        swaps += for_swap[q[:, None], contrast_of, apart[old[:, None], now.cell_of]]
        changes = jnp.concatenate([moves, swaps], 1)
        row = jnp.argmin(jnp.min(changes, 1))
        column = jnp.argmin(changes[row]).astype(jnp.int32)
        is_possible = jnp.isfinite(changes[row, column])
        is_swap = is_possible & (column >= cells)
        other = jnp.maximum(column - cells, 0)
        # A sample that has nowhere to go, or no part in the change, goes to where it is.
        new = jnp.where(is_swap, now.cell_of[other], jnp.where(is_possible, column, old[row]))
        bar = jnp.minimum(_FIRST_BAR * samples, _LONGEST_BAR * steps) / _SHRINKING ** (index / steps)

        def moved(now: _Arrangement, sample: Array, cell: Array, chance: Array) -> _Arrangement:
            q, left = contrast_of[sample], now.cell_of[sample]
            until = (index + bar * (0.5 + chance)).astype(jnp.int32)
            return now._replace(
                cell_of=now.cell_of.at[sample].set(cell),
                field=now.field + (field_of(sample, cell) - field_of(sample, left)),
                barred_until=now.barred_until.at[q, left].set(until).at[q, cell].set(_NEVER),
            )

        now = moved(now, chosen[row], new, chance[0])
        now = moved(now, other, jnp.where(is_swap, old[row], now.cell_of[other]), chance[1])
        loss = jnp.sum(now.field[contrast_of, now.cell_of])
        return now._replace(
            best_cell_of=jnp.where(loss < now.best_loss, now.cell_of, now.best_cell_of),
            best_loss=jnp.minimum(loss, now.best_loss),
        )

    cell_of = cell_of.astype(jnp.int32)
    zero = jnp.zeros((contrasts, cells), energy.dtype)
    field = jax.lax.fori_loop(0, samples, lambda s, field: field + field_of(s, cell_of[s]), zero)
    barred_until = jnp.zeros((contrasts, cells), jnp.int32).at[contrast_of, cell_of].set(_NEVER)
    loss = jnp.sum(field[contrast_of, cell_of])
    first = _Arrangement(cell_of, field, barred_until, cell_of, loss)
    return jax.lax.fori_loop(0, steps, step, first).best_cell_of
