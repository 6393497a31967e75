"""The extended phase graph (EPG) of a CPMG train.

Between two pulses a pathway is either longitudinal or transverse, so after l intervals its weight is
E1^j · E2^(l-j) times a factor that depends on the flip angles alone. The graph is therefore walked once
per protocol, keeping pathways apart by j, and a voxel costs one small matrix product. No state is
dropped. The factors' squares sum to at most 1 (Parseval), so the sum loses no digits in long trains.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def cpmg(
    flip_deg: Float[Array, " echoes"],
    esp_ms: Float[Array, ""],
    t1_ms: Float[Array, ""],
    t2_ms: Float[Array, ""],
) -> tuple[Float[Array, " echoes"], Float[Array, ""]]:
    """The echoes after a 90° excitation of Mz = 1, and Mz at the last echo.

    The excitation leaves no Mz, and what it tips never returns to order 0. The final Mz is thus made of
    what recovers during the train, and does not depend on Mz before it.
    """
    flips = jnp.deg2rad(flip_deg)
    # By reciprocity, one walk through the reversed train gives the fate of Mz recovered in every interval.
    weights = jax.vmap(_pathway_weights)(jnp.stack([flips, flips[::-1]]), jnp.array([True, False]))
    rate1, rate2 = esp_ms / t1_ms, esp_ms / t2_ms
    echoes, survival = _relax(weights, rate1, rate2)
    half = -jnp.expm1(-rate1 / 2)
    recovered = -jnp.expm1(-rate1) * jnp.sum(survival[:-1]) + half * survival[-1]
    return jnp.exp(-rate2) * echoes, half + (1 - half) * recovered


def _pathway_weights(flips: Float[Array, " echoes"], excited: Bool[Array, ""]) -> Float[Array, "l j"]:
    """The weight of all pathways that spend j of l intervals along z and end in order 0.

    At the pulses, excited magnetisation has only odd orders and recovered Mz only even ones. With CPMG
    phases each family is real, and they differ only in how they pass through order 0.
    """
    count = len(flips)
    # Orders above half the train cannot come back in time.
    first = jnp.zeros((count // 2 + 1, count), flips.dtype).at[0, 0].set(1)

    def interval(state: tuple[Array, Array, Array], flip: Array) -> tuple[tuple[Array, Array, Array], Array]:
        # By rising order: the dephasing states F+, the rephasing ones F−, and the longitudinal ones Z.
        up, down, z = state
        keep, swap, tip = jnp.cos(flip / 2) ** 2, jnp.sin(flip / 2) ** 2, jnp.sin(flip)
        up, down, z = (
            keep * up + swap * down + tip * z,
            swap * up + keep * down - tip * z,
            tip / 2 * (down - up) + jnp.cos(flip) * z,
        )
        # The gradients then move F+ up an order and F− down. Z gains one interval along z.
        seen = jnp.where(excited, down[0], z[0])
        next_down = jnp.pad(down[1:], ((0, 1), (0, 0)))
        next_up = jnp.concatenate([jnp.where(excited, down[:1], -next_down[:1]), up[:-1]])
        return (next_up, next_down, jnp.pad(z[:, :-1], ((0, 0), (1, 0)))), seen

    return jax.lax.scan(interval, (first * excited, jnp.zeros_like(first), first * ~excited), flips)[1]


def _relax(weights: Float[Array, "2 l j"], rate1: Array, rate2: Array) -> Float[Array, "2 l"]:
    """Σ_j weights[l, j] · E1^j · E2^(l-j), with the slower decay taken out so that no power exceeds 1."""
    steps = np.arange(weights.shape[-1])
    by_transverse = weights[:, steps[:, None], (steps[:, None] - steps) % len(steps)]
    t1_slower = rate1 <= rate2
    powers = jnp.exp(-jnp.where(t1_slower, rate2 - rate1, rate1 - rate2) * steps)
    either = jnp.concatenate([jnp.where(t1_slower, powers, 0), jnp.where(t1_slower, 0, powers)])
    sums = jnp.matmul(jnp.concatenate([by_transverse, weights], axis=-1), either, precision="highest")
    return jnp.exp(-jnp.where(t1_slower, rate1, rate2) * steps) * sums
