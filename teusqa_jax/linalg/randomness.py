"""Random numbers: cheap white noise on the device, and generators on the host."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, PRNGKeyArray, UInt32

from ..errors import InputError

# What users may give wherever a key is asked for.
Seed = PRNGKeyArray | int


def random_signs(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    """+1 or −1 with equal chance. One random word makes 32 values."""
    size = math.prod(shape)
    words = jax.random.bits(key, (-(-size // 32),), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
    return (2 * bits.astype(jnp.float32) - 1).ravel()[:size].reshape(shape)


def as_key(key: Seed) -> PRNGKeyArray:
    """A JAX key from an integer seed, which may be traced, or from a key of either style."""
    if isinstance(key, int | np.integer) and not 0 <= key < 2**32:
        raise InputError(f"A seed must be from 0 to {2**32 - 1}, but is {key}.")
    if not isinstance(key, int | np.integer) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(jnp.asarray(key)) if np.ndim(key) else jax.random.key(key)


def key_from_words(words: UInt32[ArrayLike, " 2"]) -> PRNGKeyArray:
    """A key from two random words, as the host hands them to a job."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def host_generator(key: Seed) -> np.random.Generator:
    """A NumPy generator. An integer gives the same one as `jax.random.key` of that integer does."""
    if isinstance(key, int | np.integer):
        if not 0 <= key < 2**32:
            raise InputError(f"A seed must be from 0 to {2**32 - 1}, but is {key}.")
        return np.random.default_rng([0, int(key)])
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
