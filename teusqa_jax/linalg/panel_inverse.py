"""The inverse of a positive definite matrix, held as the row panels of its inverse Cholesky factor.

With A = L·Lᵀ and W = L⁻¹, A⁻¹ = WᵀW. Panels leave out W's zeros, and so two thirds of the work.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .voxelwise import sum_of_terms

# Matrix products with fewer rows do not reach full speed.
_PANEL_ROWS = 256
# More panels save little arithmetic, and compile slowly.
_MAX_PANELS = 9


def symmetric(upper: Float[Array, "L L"]) -> Float[Array, "L L"]:
    """The whole matrix, of which `upper` holds the upper triangle."""
    return jnp.triu(upper) + jnp.triu(upper, 1).T


@jax.custom_jvp
def _cholesky(upper: Float[Array, "L L"]) -> Float[Array, "L L"]:
    # The transpose is LAPACK's own layout, so the matrix is not reordered on its way in.
    return jax.lax.linalg.cholesky(upper.T, symmetrize_input=False)


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda upper: jnp.linalg.cholesky(symmetric(upper)), primals, tangents)


def inverse_panels(upper: Float[Array, "L L"], group: int) -> list[Array]:
    """W's row panels, each up to the diagonal. Their edges are multiples of `group`."""
    size = len(upper)
    count = int(np.clip(size // _PANEL_ROWS, 1, _MAX_PANELS))
    spans = list(itertools.pairwise(group * np.linspace(0, size // group, count + 1).round().astype(int)))
    factor = _cholesky(upper)
    # One LAPACK call for all corners: its threads and XLA's hinder each other when they take turns.
    unit = jnp.eye(max(stop - start for start, stop in spans), dtype=upper.dtype)
    corners = jnp.stack([unit.at[: b - a, : b - a].set(factor[a:b, a:b]) for a, b in spans])
    corners = solve_triangular(corners, jnp.broadcast_to(unit, corners.shape), lower=True)
    panels: list[Array] = []
    for (start, stop), padded in zip(spans, corners, strict=True):
        # Block forward substitution: W[i, :i] = −W[i, i]·L[i, :i]·W[:i, :i].
        corner = padded[: stop - start, : stop - start]
        left = jnp.zeros((stop - start, start), upper.dtype)
        for (first, last), panel in zip(spans, panels, strict=False):
            left = left.at[:, :last].add(factor[start:stop, first:last] @ panel)
        panels.append(jnp.concatenate([-corner @ left, corner], axis=1))
    return panels


def inverse_diagonal(panels: list[Array]) -> Float[Array, " L"]:
    """The diagonal of A⁻¹: the sum of squares of each column of W."""
    size = panels[-1].shape[1]
    sums = (jnp.ones(len(panel), panel.dtype) @ panel**2 for panel in panels)
    return sum_of_terms(jnp.pad(part, (0, size - len(part))) for part in sums)


def inverse_rows(panels: list[Array]) -> list[Array]:
    """The row panels of A⁻¹, each up to the end of its diagonal block."""
    rows = []
    for index, panel in enumerate(panels):
        stop = panel.shape[1]
        start = stop - len(panel)
        rows.append(sum_of_terms(later[:, start:stop].T @ later[:, :stop] for later in panels[index:]))
    return rows


def whole_inverse(panels: list[Array]) -> Float[Array, "L L"]:
    """A⁻¹ as one matrix."""
    size = panels[-1].shape[1]
    lower = [jnp.pad(rows, ((0, 0), (0, size - rows.shape[1]))) for rows in inverse_rows(panels)]
    return symmetric(jnp.concatenate(lower).T)
