"""JAX's loops and branches, in forms that hold up under `shard_map` and `vmap`.

Under `shard_map`, a value's type says along which mesh axes it differs between devices, and a loop must
return the type that it was given. A loop that starts from plain zeros breaks that rule, so these mark their
state as differing wherever the inputs of the whole computation do.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree, Shaped

Tree = TypeVar("Tree")

_mesh_axes = contextvars.ContextVar[frozenset]("mesh_axes", default=frozenset())


@contextlib.contextmanager
def varying_like(*inputs: PyTree) -> Iterator[None]:
    """Name the inputs of the computation that is traced inside. Outside `shard_map` it changes nothing."""
    token = _mesh_axes.set(_mesh_axes.get().union(*map(_axes_of, jax.tree.leaves(inputs))))
    try:
        yield
    finally:
        _mesh_axes.reset(token)


def differs_between_devices() -> bool:
    """Whether the computation runs under `shard_map`, with inputs that differ between its devices."""
    return bool(_mesh_axes.get())


def varying(tree: Tree) -> Tree:
    """The same values, marked as differing between devices wherever the inputs do."""
    axes = _mesh_axes.get()

    def marked(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _axes_of(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing and eqx.is_array(leaf) else leaf

    return jax.tree.map(marked, tree) if axes else tree


def traced_once(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For a function of arrays alone that a program calls in many places."""
    remembered = jax.jit(function)

    @functools.wraps(function)
    def call(*arrays: PyTree, **named: PyTree) -> Tree:
        # What `varying` does is no part of the key by which `jit` remembers.
        return (function if differs_between_devices() else remembered)(*arrays, **named)

    return call


def while_loop(goes_on: Callable[[Tree], ArrayLike], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`jax.lax.while_loop`."""
    return jax.lax.while_loop(goes_on, lambda state: varying(step(state)), varying(start))


def fori_loop(count: ArrayLike, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`jax.lax.fori_loop` from 0."""
    return jax.lax.fori_loop(0, count, lambda index, state: varying(step(index, state)), varying(start))


def scan(
    step: Callable[[Tree, PyTree], tuple[Tree, PyTree]],
    start: Tree,
    items: PyTree = None,
    length: int | None = None,
) -> tuple[Tree, PyTree]:
    """`jax.lax.scan`."""

    def marked_step(state: Tree, item: PyTree) -> tuple[Tree, PyTree]:
        state, output = step(state, item)
        return varying(state), output

    return jax.lax.scan(marked_step, varying(start), items, length)


def when(condition: Bool[Array, ""], costly: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`costly()` if the condition holds, and else `otherwise`.

    Under `vmap`, `jax.lax.cond` always computes both sides. This runs `costly` only if some member of the
    batch needs it.
    """

    def where_wanted() -> Tree:
        return varying(jax.tree.map(functools.partial(jnp.where, condition), costly(), otherwise))

    return jax.lax.cond(largest_of_members(condition), where_wanted, lambda: varying(otherwise))


@jax.custom_batching.custom_vmap
def largest_of_members(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The value itself, or under `vmap` the largest in the batch, so that all members take one path."""
    return value


@largest_of_members.def_vmap
def _(_size: int, _is_batched: list[bool], values: Shaped[Array, " batch"]) -> tuple[Array, bool]:
    return largest_of_members(jnp.max(values)), False


def _axes_of(leaf: object) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.core.Tracer) else frozenset()
