"""Iterate many small problems, of which a few take far more steps than the rest."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .batching import group_size
from .loops import Tree, fori_loop, largest_of_members, while_loop


def iterate_each(
    goes_on: Callable[[Tree], Bool[Array, ""]],
    step: Callable[[Int[Array, ""], Tree], Tree],
    states: Tree,
    at_once: int,
) -> Tree:
    """For each state along the first axis, repeat `step(its index, state)` while it `goes_on`.

    Under `vmap`, a loop would go on for all until the slowest is done. Here, those that go on are gathered
    into new groups of about `at_once` for each step.
    """
    count = len(jax.tree.leaves(states)[0])
    size = group_size(at_once, count)

    def step_all(states: Tree) -> Tree:
        is_waiting = jax.vmap(goes_on)(states)
        groups = jnp.flatnonzero(is_waiting, size=count + -count % size, fill_value=count).reshape(-1, size)

        def step_group(number: Int[Array, ""], states: Tree) -> Tree:
            indices = jnp.minimum(groups[number], count - 1)
            new = jax.vmap(step)(indices, jax.tree.map(lambda leaf: leaf[indices], states))
            return jax.tree.map(lambda leaf, own: leaf.at[groups[number]].set(own, mode="drop"), states, new)

        # With a count of its own, each member of a batch would have all its states copied after every group.
        return fori_loop(largest_of_members(-(-jnp.sum(is_waiting) // size)), step_group, states)

    return while_loop(lambda states: jnp.any(jax.vmap(goes_on)(states)), step_all, states)
