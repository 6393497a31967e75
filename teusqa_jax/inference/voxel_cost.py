"""The sum of squares that the fit of a single voxel minimises, with its gradient and Gauss–Newton matrix."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..linalg.implicit import with_implicit_derivative
from ..linalg.loops import varying
from ..linalg.voxelwise import (
    block_inverse,
    block_product,
    is_definite,
    multiply,
    on_matrices,
    short_sums,
    squared_magnitude,
)
from ..models.base import SignalModel, unit_signal, wrap_periodic
from ..models.layout import M0, M0_IMAGINARY, TISSUE, m0_of
from ..models.linearisation import curves_of
from .voxel_prior import VoxelPrior

# This share of σ rounds off a magnitude's kink at zero.
_ROUNDING = 1e-6
# The products of so many vectors are summed in one pass. For more, compiling that can take all memory.
_FEW_REAL, _FEW_COMPLEX = 6, 4


class ImageKind(NamedTuple):
    """What the images are. The compiled code depends on it.

    Attributes:
        may_lose_signs: Whether they are magnitudes of a signal that may have nulls.
        has_offset: Whether a noise floor is fitted.
    """

    is_magnitude: bool = False
    may_lose_signs: bool = False
    has_offset: bool = False


class Point(NamedTuple):
    """`cost` is the sum of squares. `gradient` and `curvature` are those of half of it."""

    z: Float[Array, " unknowns"]
    cost: Float[Array, ""]
    gradient: Float[Array, " unknowns"]
    curvature: Float[Array, "unknowns unknowns"]


class VoxelCost(eqx.Module):
    """That of one voxel, whose `prior` has no axis of voxels.

    The unknowns z are theta's distance from the prior mean in prior SDs, and then any offset on the scale of
    M0. The data's own scale thus never reaches the solver.

    Attributes:
        inverse_sd: Zero for a sample that is left out.
    """

    model: SignalModel
    measured: Inexact[Array, " Q"]
    inverse_sd: Float[Array, " Q"]
    prior: VoxelPrior
    kind: ImageKind = eqx.field(static=True)

    def scaled(self, theta: Float[Array, " P"]) -> Float[Array, " unknowns"]:
        """z for a start. A parameter that the prior holds starts at its value."""
        z = jnp.where(self.prior.is_held, 0, (theta - self.prior.mean) / self.prior.sd)
        return jnp.pad(z, (0, int(self.kind.has_offset)))

    def unscaled(self, z: Float[Array, " unknowns"]) -> tuple[Float[Array, " P"], Float[Array, ""]]:
        """theta and the offset."""
        sd = self.prior.sd
        return self.prior.mean + z[: len(sd)] * sd, jnp.sum(z[len(sd) :]) * sd[0]

    def misfit(self, z: Float[Array, " unknowns"]) -> Inexact[Array, " Q"]:
        """The signal less the data, and zero for a sample that is left out."""
        theta, floor = self.unscaled(z)
        signal = m0_of(theta) * unit_signal(self.model, theta[TISSUE])
        fitted = jnp.abs(signal) + floor if self.kind.is_magnitude else signal
        return jnp.where(self.inverse_sd > 0, fitted - self.measured, 0)

    def at(self, z: Float[Array, " unknowns"], with_best_m0: bool = False) -> Point:
        """The point z.

        Args:
            with_best_m0: For complex data, first move M0 to where it suits z's tissue best (variable
                projection). That is free, and saves a search from creeping along curved valleys.
        """
        theta, sd = self.unscaled(z)[0], self.prior.sd
        # With M0 in its prior SDs, all these are in SDs of the noise.
        m0, unit = m0_of(theta) / sd[0], self.inverse_sd * sd[0]
        curves = [_weighed(unit, curve) for curve in curves_of(self.model, theta[TISSUE])]
        measured = _weighed(self.inverse_sd, self.measured)
        if self.kind.is_magnitude:
            data = self._of_magnitudes(z, m0, curves, measured)
        else:
            data = self._of_complex_data(z, m0, curves, measured, with_best_m0)
        return Point(data.z, *map(jnp.add, data[1:], self._of_prior(data.z)[1:]))

    def with_derivatives(self, z: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        """The z of a minimum as it is, with its derivatives by all inputs."""

        def solve(right_side: Array) -> Array:
            units = varying(jnp.eye(len(z), dtype=z.dtype))
            here, change = jax.vmap(lambda unit: jax.jvp(self.at, (varying(z),), (unit,)))(units)
            exact, gauss_newton = change.gradient, here.curvature[0]
            # Magnitudes leave M0 real, and its phase may have no curvature at all. Nothing depends on that.
            is_idle = self.kind.is_magnitude & (self.unscaled(z)[0][M0_IMAGINARY] == 0)
            exact = jnp.where(is_idle * jnp.diag(units[M0_IMAGINARY]), gauss_newton, exact)
            # Short of a minimum, as on a magnitude's kink, the Gauss–Newton matrix stands in.
            return on_matrices(block_inverse, jnp.where(is_definite(exact), exact, gauss_newton)) @ right_side

        return with_implicit_derivative(z, self.at(z).gradient, solve)

    def _of_prior(self, z: Float[Array, " unknowns"]) -> Point:
        sd, extra = self.prior.sd, int(self.kind.has_offset)
        root = jax.scipy.linalg.block_diag(sd[:, None] * self.prior.root, jnp.eye(extra, dtype=z.dtype))
        precision = block_product(root[:, :, None], root.T[:, None])
        wrapped = jnp.concatenate([wrap_periodic(self.model, z[: len(sd)] * sd, 0) / sd, z[len(sd) :]])
        gradient = block_product(precision, wrapped)
        return Point(z, jnp.sum(wrapped * gradient), gradient, precision)

    def _of_magnitudes(self, z: Array, m0: Array, curves: list[Array], measured: Array) -> Point:
        sd, (signal, *slopes) = self.prior.sd, curves
        unit = self.inverse_sd * sd[0]
        size = jnp.sqrt(squared_magnitude(m0) * squared_magnitude(signal) + _ROUNDING**2)
        error = jnp.where(unit > 0, size + jnp.sum(z[len(sd) :]) * unit - measured, 0)
        columns = [
            *(part * squared_magnitude(signal) / size for part in (m0.real, m0.imag * sd[1] / sd[0])),
            *(
                squared_magnitude(m0) * own * (signal.conj() * slope).real / size
                for own, slope in zip(sd[TISSUE], slopes, strict=True)
            ),
            *[unit] * self.kind.has_offset,
        ]
        products = _products([error, *columns])
        return Point(z, products[0, 0], products[1:, 0], products[1:, 1:])

    def _of_complex_data(
        self, z: Array, m0: Array, curves: list[Array], measured: Array, with_best_m0: bool
    ) -> Point:
        sd = self.prior.sd
        products = _products([multiply(curves[0], m0) - measured, *curves])
        cost, overlaps, gram = products[0, 0].real, products[1:, 0], products[1:, 1:]
        # Each derivative is one of the curves, times a factor; see `Linearisation`.
        curve, of_m0 = np.maximum(np.arange(len(sd)) - 1, 0), jnp.stack([1, 1j * (sd[1] / sd[0])])
        if with_best_m0:
            prior = self._of_prior(z)
            slope = (of_m0.conj() * overlaps[0]).real + prior.gradient[M0]
            move = -slope / (squared_magnitude(of_m0) * gram[0, 0].real + jnp.diag(prior.curvature)[M0])
            change = jnp.sum(of_m0 * move)
            cost += (change.conj() * (2 * overlaps[0] + gram[0, 0] * change)).real
            z, m0, overlaps = z.at[M0].add(move), m0 + change, overlaps + gram[:, 0] * change
        factors = jnp.concatenate([of_m0, m0 * sd[TISSUE]])
        curvature = factors.conj()[:, None] * gram[curve[:, None], curve] * factors
        return Point(z, cost, (factors.conj() * overlaps[curve]).real, curvature.real)


def _weighed(weights: Float[Array, " Q"], values: Inexact[Array, " Q"]) -> Inexact[Array, " Q"]:
    """What has no weight may be NaN."""
    return multiply(weights, jnp.where(weights > 0, values, 0))


@jax.custom_jvp
def _products(vectors: Sequence[Inexact[Array, " Q"]]) -> Inexact[Array, "n n"]:
    """The inner product of each with each, the first conjugated."""
    if len(vectors) > (_FEW_COMPLEX if jnp.iscomplexobj(vectors[-1]) else _FEW_REAL):
        rows = jnp.stack(vectors)
        return rows.conj() @ rows.T
    # So small a matrix product takes XLA three times as long as these sums.
    pairs = [(i, j) for i in range(len(vectors)) for j in range(i + 1)]
    terms = {(i, j): _product_parts(vectors[i], vectors[j], i == j) for i, j in pairs}
    sums = iter(short_sums(*(part for parts in terms.values() for part in parts)))
    lower = {pair: functools.reduce(jax.lax.complex, [next(sums) for _ in terms[pair]]) for pair in pairs}
    each = range(len(vectors))
    return jnp.array([[lower[i, j] if j <= i else lower[j, i].conj() for j in each] for i in each])


@_products.defjvp
def _(vectors: tuple[Sequence[Array]], changes: tuple[Sequence[Array]]) -> tuple[Array, Array]:
    """JAX's own rule for several sums in one pass is slow to compile."""
    half = jnp.sum(jnp.stack(*vectors).conj()[:, None] * jnp.stack(*changes), -1)
    return _products(*vectors), half + half.conj().T


def _product_parts(left: Array, right: Complex[Array, " Q"], is_real: bool) -> list[Float[Array, " Q"]]:
    """The real part of conj(left)·right, and the imaginary part if there is one."""
    product = multiply(left.conj(), right)
    return [product.real] if is_real or not jnp.iscomplexobj(product) else [product.real, product.imag]
