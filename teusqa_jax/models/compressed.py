"""Models whose signal is K coefficients of another model's, on a temporal subspace (`linalg.subspace`).

The coefficients come from a table, or else from the other model itself.
"""

import abc
import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..linalg.spline import cell_of, spline_at
from ..linalg.voxelwise import squared_magnitude
from .base import Shot, SignalModel
from .parameter import Parameter


class CompressedModel(SignalModel):
    """Its "contrasts" are the coefficients, the strongest first.

    Attributes:
        power: The other model's `signal_power`, from which a default prior takes the size of M0.
    """

    power: Float[Array | np.ndarray, " Q"]

    @abc.abstractmethod
    def leading(self, rank: int) -> Self:
        """With the first so many coefficients."""

    @abc.abstractmethod
    def missed(self, *values: Array) -> Float[Array, " 2"]:
        """The norms of two errors of this tissue's signal: within the subspace, and outside it."""


class SignalTable(CompressedModel):
    """The coefficients as a cubic spline over the tissue parameters.

    It holds nothing of the sequence but arrays, so all tables of one size share a solver's compiled code. Its
    parameters are the entries of theta as they are, logarithms included.

    Attributes:
        errors: `missed` at the centre of each cell, as measured against the other model.
        low: The first node along each axis. The others follow at `step`.
        typical: The centre of the other model's default prior, and `spread` its SD.
        is_periodic: Whether an axis spans one period.
    """

    knots: Inexact[Array | np.ndarray, "*knots K"]
    errors: Float[Array | np.ndarray, "*cells 2"]
    low: Float[Array | np.ndarray, " T"]
    step: Float[Array | np.ndarray, " T"]
    typical: Float[Array | np.ndarray, " T"]
    spread: Float[Array | np.ndarray, " T"]
    is_periodic: tuple[bool, ...] = eqx.field(static=True)
    _is_mixture: bool = eqx.field(static=True, default=False)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(
            Parameter(
                f"axis {axis}",
                "",
                self.typical[axis],
                self.spread[axis],
                log=False,
                period=self.step[axis] * cells if wraps else None,
            )
            for axis, (wraps, cells) in enumerate(zip(self.is_periodic, self._cells, strict=True))
        )

    def signal(self, *values: Array) -> Inexact[Array, " K"]:
        return spline_at(self._position(values), jnp.asarray(self.knots))

    def shots(self) -> list[Shot]:
        return [Shot(1.0, range(self.knots.shape[-1]))]

    def leading(self, rank: int) -> Self:
        return dataclasses.replace(self, knots=self.knots[..., :rank])

    def missed(self, *values: Array) -> Float[Array, " 2"]:
        position, knots = self._position(values), jnp.asarray(self.knots)
        # Nothing is known beyond the table, so all that the signal changes there counts as an error.
        guessed = spline_at(position, knots) - spline_at(position, knots, extrapolate=False)
        return jnp.asarray(self.errors)[*cell_of(position, knots)].at[0].add(_norm(guessed))

    @property
    def _cells(self) -> tuple[int, ...]:
        return self.errors.shape[:-1]

    def _position(self, values: tuple[Array, ...]) -> Float[Array, " T"]:
        steps = ((value - self.low[axis]) / self.step[axis] for axis, value in enumerate(values))
        axes = zip(steps, self.is_periodic, self._cells, strict=True)
        return jnp.stack([along % cells if wraps else along for along, wraps, cells in axes])


class ProjectedModel(CompressedModel):
    """The coefficients from the other model's own signal, where a table would be too large.

    Attributes:
        directions: The subspace, as orthonormal columns.
        scale: The root of each contrast's sampling density.
    """

    whole: SignalModel
    directions: Inexact[Array | np.ndarray, "Q K"]
    scale: Float[Array | np.ndarray, " Q"]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.whole.parameters

    @property
    def _simulated_contrasts(self) -> int:
        return self.whole._simulated_contrasts if self.whole._is_simulated else self.whole.contrasts

    def signal(self, *values: Array) -> Inexact[Array, " K"]:
        return (self.scale * self.whole.signal(*values)) @ self.directions.conj()

    def shots(self) -> list[Shot]:
        return [Shot(1.0, range(self.directions.shape[1]))]

    def leading(self, rank: int) -> Self:
        return dataclasses.replace(self, directions=self.directions[:, :rank])

    def missed(self, *values: Array) -> Float[Array, " 2"]:
        signal = self.scale * self.whole.signal(*values)
        return jnp.pad(_norm(signal - self.directions @ (signal @ self.directions.conj()))[None], (1, 0))


def _norm(values: Inexact[Array, " _"]) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(squared_magnitude(values)))
