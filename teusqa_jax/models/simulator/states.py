"""The states of the extended phase graph, and what one pulse with its interval does to them.

The states of order k are the Fourier components of the magnetisation across a voxel: "up" is that of
Mx + i·My at +k, "down" the conjugate of that at −k, and then come those of each pool's Mz (Weigel, JMRI 2015,
doi:10.1002/jmri.24619; with exchange, Malik et al., MRM 2018, doi:10.1002/mrm.27040). They are kept in the
frame of the next pulse's phase.

Their real and imaginary parts are the C components of one real array, (C, rows, K), which XLA works through
several times faster than complex ones. The rows are starts that are played side by side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

UP, DOWN, POOLS = slice(0, 2), slice(2, 4), slice(4, None)


class Step(NamedTuple):
    """A pulse and its interval: the states become scale·(matrix·states), and are then shifted.

    Attributes:
        added: What joins order 0.
        weighting: D·b of a component's order k is k²·[0] + k·[1] + [2].
        read: The order that is read after the pulse.
    """

    matrix: Float[Array, "C C"]
    scale: Float[Array, " C"]
    added: Float[Array, " C"]
    weighting: Float[Array, "3 C"] | None
    keeps_orders: ArrayLike
    shift: Int[ArrayLike, ""]
    read: Int[ArrayLike, ""]


def on_states(actions: Float[Array, "n 2+pools 3+pools"]) -> Float[Array, "n C C+1"]:
    """From what pulses do to Mx, My and each pool's Mz. The last column is again what is added."""
    size = actions.shape[1]
    # Up is Mx + i·My, and down is Mx − i·My.
    change = np.eye(size + 1, dtype=complex)
    change[:2, :2] = [[1, 1j], [1, -1j]]
    weights = np.einsum("ia,bj->abij", change[:size, :size], np.linalg.inv(change)).reshape(
        -1, size, size + 1
    )
    parts = np.stack(
        [np.stack([weights.real, -weights.imag], -1), np.stack([weights.imag, weights.real], -1)], 2
    )
    linear = parts.reshape(len(weights), 2 * size, -1)[..., :-1]
    return jnp.tensordot(actions.reshape(len(actions), -1), linear.astype(actions.dtype), 1)


def turned(matrices: Float[Array, "n C _"], angle: Float[Array, " n"]) -> Float[Array, "n C _"]:
    """Followed by precession through these angles."""
    cosine, sine = jnp.cos(angle)[:, None], jnp.sin(angle)[:, None]
    a, b, c, d = matrices.swapaxes(0, 1)[:4]
    transverse = [cosine * a - sine * b, sine * a + cosine * b, cosine * c + sine * d, cosine * d - sine * c]
    return jnp.concatenate([jnp.stack(transverse, 1), matrices[:, POOLS]], 1)


def stepped(
    states: Float[Array, "C rows K"],
    step: Step,
    constant: Float[Array, "rows K"],
    shifts: Sequence[int],
    reads: Sequence[int],
) -> tuple[Float[Array, "C rows K"], Float[Array, "C rows"]]:
    """The states just before the next pulse; and before this one, those of the order that is read.

    Args:
        constant: 1 where `step.added` goes.
        shifts: All values that `step.shift` can take.
        reads: Likewise for `step.read`.
    """
    order = np.arange(states.shape[-1])
    scale = step.scale[:, None] * (step.keeps_orders | (order == 0))
    if step.weighting is not None:
        scale *= jnp.exp(-jnp.polyval(step.weighting[..., None], order))
    mixed = sum(column[:, None, None] * own for column, own in zip(step.matrix.T, states, strict=True))
    mixed = scale[:, None] * mixed + step.added[:, None, None] * constant
    return (
        _chosen(step.shift, {k: _shifted(mixed, k) for k in shifts}),
        _chosen(step.read, {k: states[..., abs(k)] for k in reads}),
    )


def _shifted(states: Float[Array, "C rows K"], shift: int) -> Float[Array, "C rows K"]:
    if shift == 0:
        return states
    size, (rising, falling) = abs(shift), (states[UP], states[DOWN])[:: np.sign(shift)]
    conjugate = np.array([1, -1], np.int8)[:, None, None]
    rising = jnp.concatenate([falling[..., size:0:-1] * conjugate, rising[..., :-size]], -1)
    falling = jnp.pad(falling[..., size:], ((0, 0), (0, 0), (0, size)))
    return jnp.concatenate([*(rising, falling)[:: np.sign(shift)], states[POOLS]])


def _chosen(key: ArrayLike, choices: dict[int, Array]) -> Array:
    """Selecting among a few static slices is faster than one dynamic slice."""
    (_, chosen), *others = choices.items()
    for own, value in others:
        chosen = jnp.where(key == own, value, chosen)
    return chosen
