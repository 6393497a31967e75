"""A user's plain function, as it is at the moment of a call.

Compiled code is found again by the function's identity. That misses a global variable which has changed
since, as happens in a notebook, and compiles a lambda anew at every call. A snapshot is known by what it
computes.
"""

import dataclasses
import hashlib
from collections.abc import Callable

import equinox as eqx
import jax.extend
import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class _Code:
    digest: str
    jaxpr: jax.extend.core.Jaxpr = dataclasses.field(compare=False)


class Snapshot(eqx.Module):
    """A function from one array to a cost. The arrays that it closed over are its leaves."""

    constants: list[Array]
    code: _Code = eqx.field(static=True)

    def __call__(self, argument: Array) -> Float[Array, ""]:
        return jax.core.eval_jaxpr(self.code.jaxpr, self.constants, argument)[0]


def snapshot_of(function: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> Callable[[Array], Array]:
    """For arguments of this shape. Under `shard_map`, which traces every call anew, the function itself."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return function
    # A new wrapper, since JAX would remember the function's own trace.
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(lambda argument: function(argument))(like)
    constants = [jnp.asarray(constant) for constant in traced.consts]

    def cost(argument: Array, constants: list[Array]) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, argument)[0]

    # With its gradient, so that rules of differentiation count too.
    shapes = [
        jax.ShapeDtypeStruct(constant.shape, constant.dtype, weak_type=jax.typeof(constant).weak_type)
        for constant in constants
    ]
    text = jax.jit(jax.value_and_grad(cost)).lower(like, shapes).as_text()
    return Snapshot(constants, _Code(hashlib.sha256(text.encode()).hexdigest(), traced.jaxpr))
