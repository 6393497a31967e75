"""Random numbers: cheap white noise on the device, and generators on the host."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, PRNGKeyArray

from ..errors import InputError

# What users may give wherever a key is asked for.
Seed = PRNGKeyArray | int


def random_signs(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    """+1 or −1 with equal chance. One random word makes 32 values."""
    size = math.prod(shape)
    words = jax.random.bits(key, (-(-size // 32),), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
    return (2 * bits.astype(jnp.float32) - 1).ravel()[:size].reshape(shape)


def host_generator(key: Seed) -> np.random.Generator:
    """A NumPy generator. An integer gives the same one as `jax.random.key` of that integer does."""
    if isinstance(key, int | np.integer):
        if not 0 <= key < 2**32:
            raise InputError(f"A seed must be from 0 to {2**32 - 1}, but is {key}.")
        return np.random.default_rng([0, int(key)])
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
