"""Arithmetic on small matrices, one for each voxel, in arrays whose last axis is the voxels.

These functions write out short sums term by term. XLA fuses and vectorises such a sum, which it does not do
for a reduction over a leading axis.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .loops import Tree, fori_loop, scan, traced_once, varying

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

# With more, a product with the identity costs more than it saves.
_FEW_ROWS = 64


def sum_of_terms(terms: Iterable[Array]) -> Array:
    """terms[0] + terms[1] + …"""
    return functools.reduce(operator.add, terms)


@traced_once
def multiply(left: Array, right: Array) -> Array:
    """left·right, with two multiplications rather than four when `left` is real and `right` complex."""
    if jnp.iscomplexobj(right) and not jnp.iscomplexobj(left):
        return jax.lax.complex(left * right.real, left * right.imag)
    return left * right


def overlap(left: Inexact[Array, "... Q"], right: Complex[Array, "... Q"]) -> Complex[Array, "..."]:
    """Σ conj(left)·right along the last axis, in real arithmetic, whose sums XLA vectorises."""
    real, imaginary = jnp.sum(left.real * right.real, -1), jnp.sum(left.real * right.imag, -1)
    if jnp.iscomplexobj(left):
        real += jnp.sum(left.imag * right.imag, -1)
        imaginary -= jnp.sum(left.imag * right.real, -1)
    return jax.lax.complex(real, imaginary)


def short_sums(*terms: Inexact[Array, "... Q"]) -> tuple[Inexact[Array, "..."], ...]:
    """Each one's sum along the last axis. In one pass, what they have in common is computed only once."""
    zeros = tuple(varying(jnp.zeros((), one.dtype)) for one in terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(operator.add, a, b)), (terms[0].ndim - 1,))


def matrix_product(left: Inexact[Array, "*I J"], right: Inexact[Array, "J K"]) -> Inexact[Array, "*I K"]:
    """left @ right in real arithmetic: XLA's complex matrix products are several times slower."""
    if jnp.iscomplexobj(left):
        real, imaginary = matrix_product(left.real, right), matrix_product(left.imag, right)
        return real + 1j * imaginary if jnp.iscomplexobj(right) else jax.lax.complex(real, imaginary)
    return jax.lax.complex(left @ right.real, left @ right.imag) if jnp.iscomplexobj(right) else left @ right


def transposed(images: Complex[Array, "K N"]) -> Complex[Array, "N K"]:
    """images.T, also in memory. XLA would only swap the indices, so that sums over K miss the cache."""
    if len(images) > _FEW_ROWS:
        return images.T
    return matrix_product(images.T, jnp.eye(len(images), dtype=images.real.dtype))


def accurate_sum(values: Float[Array, " n"]) -> Float[Array, ""]:
    """Their sum, with nearly all its digits even where they cancel.

    Whole multiples of a large enough power of two add up without rounding, and what they leave over is small.
    """
    size = jax.lax.stop_gradient(jnp.sum(jnp.abs(values)))
    unit = jnp.ldexp(jnp.finfo(values.dtype).eps, jnp.frexp(size)[1])
    whole = jnp.round(values / unit) * unit
    return jnp.sum(whole) + jnp.sum(values - whole)


def squared_magnitude(values: Inexact[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """|values|², without the root of `abs`, whose gradient is not finite at zero."""
    return (values * values.conj()).real


def largest(values: Float[Array, "..."]) -> Float[Array, ""]:
    """Their maximum. `max` has a NaN gradient if XLA computes the values twice, with different rounding."""
    return values.ravel()[values.argmax()]


def index_of_largest(values: Float[Array, " n"]) -> Int[Array, ""]:
    """`argmax`, which XLA does not vectorise. So most of the comparing is done between whole rows."""
    rows = jnp.pad(values, (0, -len(values) % 8), constant_values=-jnp.inf).reshape(8, -1)
    column = jnp.argmax(functools.reduce(jnp.maximum, rows))
    return jnp.argmax(rows[:, column]) * rows.shape[1] + column


def in_single_precision(tree: Tree) -> Tree:
    """With its arrays as float32 or complex64: ample for a solve that stops at an error of 1e-4."""

    def narrowed(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf.astype(jnp.complex64 if jnp.iscomplexobj(leaf) else jnp.float32)

    return jax.tree.map(narrowed, tree)


@traced_once
def block_product(
    blocks: Inexact[Array, "I J ..."], vectors: Inexact[Array, "J ..."]
) -> Inexact[Array, "I ..."]:
    """Σ_j blocks[i, j]·vectors[j] in each voxel."""
    return sum_of_terms(multiply(blocks[:, j], vectors[j]) for j in range(len(vectors)))


@traced_once
def block_inverse(blocks: Inexact[Array, "P P N"]) -> Inexact[Array, "P P N"]:
    """Each voxel's inverse, by Gauss–Jordan elimination. Positive definite blocks need no pivoting."""
    identity = jnp.eye(len(blocks), dtype=blocks.real.dtype)[:, :, None]

    def eliminate(j: Int[Array, ""], blocks: Array) -> Array:
        is_pivot = identity[j]
        pivot_row = jnp.where(is_pivot > 0, 1, blocks[j]) / blocks[j, j]
        other_rows = blocks * (1 - is_pivot) - blocks[:, j, None] * pivot_row
        return jnp.where(is_pivot[:, None] > 0, pivot_row, other_rows)

    return fori_loop(len(blocks), eliminate, blocks)


@traced_once
def block_cholesky(blocks: Inexact[Array, "P P N"]) -> Inexact[Array, "P P N"]:
    """Each voxel's lower Cholesky factor.

    On a CPU, a batched LAPACK call waits for XLA's threads while it holds one of them. Two such calls that do
    not depend on each other can thus hang a program, so small blocks stay away from LAPACK.
    """
    rows = jnp.arange(len(blocks))[:, None]

    def take_column(rest: Array, j: Int[Array, ""]) -> tuple[Array, Array]:
        column = jnp.where(rows >= j, rest[:, j], 0) * jax.lax.rsqrt(rest[j, j].real)
        return rest - column[:, None] * column.conj(), column

    return scan(take_column, blocks, jnp.arange(len(blocks)))[1].swapaxes(0, 1)


def is_definite(matrix: Float[Array, "P P"]) -> Bool[Array, ""]:
    """Whether a symmetric matrix is positive definite."""
    return jnp.all(jnp.diag(on_matrices(block_cholesky, matrix)) > 0)


def on_matrices(
    function: Callable[[Array], Array], matrices: Float[Array, "... P P"]
) -> Float[Array, "... P P"]:
    """A function of blocks, applied to matrices that have their voxels first, or no voxels at all."""
    blocks = jnp.moveaxis(matrices.reshape(-1, *matrices.shape[-2:]), 0, -1)
    return jnp.moveaxis(function(blocks), -1, 0).reshape(matrices.shape)
