"""What the solvers need to know of how images become samples.

Write E for the linear map from a slice's Q contrast images to its samples, and W for the samples' weights,
which count like averages. Prediction, reconstruction and Monte Carlo use E only through `Encoding`. Another
kind of sampling is thus one more subclass.
"""

import abc
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PRNGKeyArray, PyTree

from ..numerics.voxelwise import squared_magnitude
from .lines import Lines

# Samples as `Encoding.misfit` takes them. Their layout is the encoding's own affair.
Samples: TypeAlias = PyTree


class NormalOperator(eqx.Module):
    """EᴴWE for images that are combinations of K temporal basis curves, in single precision.

    Each contrast's weights are divided by its density, as `numerics.temporal_basis` explains.
    """

    @abc.abstractmethod
    def __call__(self, images: Complex[Array, "K N"]) -> Complex[Array, "K N"]:
        """The operator applied to K coefficient images of N voxels."""

    @abc.abstractmethod
    def mean_coupling(self, images: Complex[Array, "P L N"]) -> Complex[Array, "P P N1 N2"]:
        """At [p, r, d], the mean over voxels x of conj(images[p](x))·operator(x, x − d)·images[r](x − d).

        The images have only the first L of the K coefficients, and the plane wraps around. It
        serves a preconditioner, and so may be approximate.
        """

    @abc.abstractmethod
    def noise_source(self) -> "NoiseSource":
        """What draws noise with this operator as its covariance."""


class NoiseSource(eqx.Module):
    """Draws of EᴴW·noise on a temporal basis."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray) -> Complex[Array, "K N"]:
        """One draw, for noise of unit variance in each real number. Only its second moments are right."""


class Encoding(eqx.Module):
    """E and W of one slice.

    Attributes:
        coils: The sensitivities. Solvers get them divided by σ, so that their samples have unit noise.
        is_uneven: Whether this kind of sampling is far denser in some parts of k-space than in others.
    """

    coils: Complex[Array, "*FE C N1 N2"]
    is_uneven: ClassVar[bool] = False

    def with_coils(self, coils: Complex[Array, "*FE C N1 N2"]) -> Self:
        """The same sampling with other coils, such as those of one slice of a volume."""
        return eqx.tree_at(lambda encoding: encoding.coils, self, coils)

    @property
    def plane(self) -> tuple[int, int]:
        """(N1, N2)."""
        return self.coils.shape[-2], self.coils.shape[-1]

    @property
    def sensitivity(self) -> Float[Array, " N"]:
        """Σ_c |coil|² in each voxel."""
        return jnp.sum(squared_magnitude(self.coils), -3).ravel()

    @property
    @abc.abstractmethod
    def density(self) -> Float[Array, " Q"]:
        """Each contrast's summed weights per voxel: 1 for full sampling, and 1/R at an acceleration of R."""

    @abc.abstractmethod
    def forward(self, images: Complex[Array, "*FE Q N1 N2"]) -> Complex[Array, "*FE Q C _ _"]:
        """E·images: k-space as users see it, zero where unsampled."""

    @abc.abstractmethod
    def adjoint(self, kspace: Complex[Array, "*FE Q C _ _"]) -> Complex[Array, "*FE Q N1 N2"]:
        """Eᴴ·kspace, without the weights."""

    @abc.abstractmethod
    def lines_of(self, images: Complex[Array, "Q N1 N2"], at: Int[ArrayLike, "Q L"]) -> Lines:
        """`forward` at these places alone."""

    @abc.abstractmethod
    def from_kspace(self, kspace: Complex[Array, "*FE Q C _ _"] | Lines, sigma: ArrayLike = 1.0) -> Samples:
        """What `misfit` needs of k-space over σ. What was not sampled is dropped."""

    @abc.abstractmethod
    def misfit(
        self, images: Complex[Array, "Q N1 N2"], samples: Samples
    ) -> tuple[Float[Array, ""], Complex[Array, "Q N1 N2"]]:
        """½·Σ W·|E·images − samples|² less `misfit_constant`, and its gradient EᴴW·(E·images − samples)."""

    def misfit_constant(self, samples: Samples) -> ArrayLike:
        """What `misfit` leaves out. An optimiser judges rounding by the cost's size, which it would hide."""
        return 0.0

    @abc.abstractmethod
    def normal_operator(self, basis: Inexact[Array, "Q K"]) -> NormalOperator:
        """EᴴWE on this temporal basis."""

    @abc.abstractmethod
    def point_spread(self, tile: tuple[int, int]) -> Complex[Array, "2*t1 2*t2 Q"]:
        """How much of a voxel each contrast folds onto others, without the coils.

        Index t + d holds the voxel that is d steps away, where a step is N/t voxels.

        Args:
            tile: A period of the sampling, or the whole plane. No other voxels are then coupled.
        """

    def measured_and_filled(self) -> tuple["Encoding", "Encoding"] | None:
        """The samples that were measured and the zeros that fill k-space, apart; None if there are no zeros.

        The zeros steer an estimate like samples do, but have no noise.
        """
        return None
