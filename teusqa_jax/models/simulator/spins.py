"""One kind of spins in a voxel, and how they relax between pulses.

With magnetisation transfer (MT), the free water exchanges with a pool that is bound to macromolecules, and
whose transverse magnetisation is gone at once. With each pool's Mz as a share of its equilibrium,

    d free / dt = R1free·(1 − free) + k·f·(bound − free)
    d bound / dt = R1bound·(1 − bound) + k·(1 − f)·(free − bound),

where f is the bound fraction and k the rate of exchange. Mz then recovers with two time constants. The
tissue's T1 is the longer one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..parameter import Scalar

# White matter at 3 T (Assländer et al., arXiv:2409.05318). Only the ratio of the two T1s is kept.
EXCHANGE_PER_MS = 13.6e-3
FREE_T1_MS, BOUND_T1_MS = 1840.0, 340.0


class Spins(NamedTuple):
    """An effect whose value is None is left out, and costs nothing.

    Attributes:
        diffusion: The free water's coefficient, in µm²/ms.
        bound_fraction: The bound pool's share of all protons.
    """

    t1_ms: Scalar
    t2_ms: Scalar
    b0_hz: Scalar = 0.0
    diffusion: Scalar | None = None
    bound_fraction: Scalar | None = None

    @property
    def pools(self) -> int:
        return 1 if self.bound_fraction is None else 2


def recovery(spins: Spins, ms: Float[ArrayLike, "*n"]) -> Float[Array, "*n pools pools+1"]:
    """What a wait does to the pools' Mz: a matrix, with what grows back as its last column."""
    slow = -jnp.expm1(-jnp.divide(ms, spins.t1_ms))
    if spins.bound_fraction is None:
        return jnp.stack([1 - slow, slow], -1)[..., None, :]
    to_bound = EXCHANGE_PER_MS * jnp.asarray(spins.bound_fraction)
    to_free = EXCHANGE_PER_MS - to_bound
    r1 = jnp.divide(1, spins.t1_ms)
    free, bound = pool_rates(r1, to_bound, to_free)
    # The matrix of rates less the slow rate has the eigenvalues 0 and `gap`, which gives its exponential.
    of_free, of_bound = free + to_bound - r1, bound + to_free - r1
    gap = of_free + of_bound
    fast = (1 - slow) * -jnp.expm1(-gap * ms) / gap
    rows = (
        [1 - slow - fast * of_free, fast * to_bound, slow + fast * (free - r1)],
        [fast * to_free, 1 - slow - fast * of_bound, slow + fast * (bound - r1)],
    )
    return jnp.stack([jnp.stack(row, -1) for row in rows], -2)


def pool_rates(r1: Array, to_bound: Array, to_free: Array) -> tuple[Array, Array]:
    """R1 of the free and of the bound pool, in white matter's ratio, with which the slow rate is `r1`."""
    ratio = FREE_T1_MS / BOUND_T1_MS
    own, other = to_bound - r1, (to_free - r1) / ratio
    root = jnp.sqrt((own - other) ** 2 + 4 * to_bound * to_free / ratio)
    # The larger root of a quadratic. Of its two forms, this takes the one that loses no digits.
    is_slow = jnp.greater(own + other, 0)
    product = r1 * (to_bound + to_free - r1) / ratio
    free = jnp.where(is_slow, 2 * product / (root + jnp.abs(own + other)), (root - own - other) / 2)
    return free, ratio * free
