"""The Fisher matrix of a slice as an operator, which never forms the matrix.

With J the derivatives of each voxel's signal, it is Re{Jᴴ·EᴴWE·J}. J is projected on a temporal subspace.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..linalg.voxelwise import block_product, in_single_precision, multiply, sum_of_terms
from ..models.layout import TISSUE, joined, m0_of
from ..models.linearisation import Linearisation
from ..sampling.base import NormalOperator, SenseOperator


class FisherOperator(eqx.Module):
    """It acts on changes of theta, (P, N), in single precision.

    Args:
        operator: With its coils divided by σ.

    Attributes:
        curves: Those of the linearisation, on the basis.
        blocks: The operator's own diagonal blocks, in the caller's precision.
    """

    normal: NormalOperator
    basis: Inexact[Array, "Q K"]
    channels: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    curves: Inexact[Array, "P-1 K N"]
    m0: Complex[Array, " N"]
    blocks: Float[Array, "P P N"]

    def __init__(self, local: Linearisation, basis: Inexact[Array, "Q K"], operator: SenseOperator) -> None:
        projected = local.curves @ (basis.conj() * jnp.sqrt(operator.density)[:, None])
        self.normal = operator.normal_operator(basis)
        self.basis, self.channels, self.shape = basis, len(operator.coils), operator.shape
        self.curves = in_single_precision(jnp.moveaxis(projected, 0, -1))
        self.m0 = in_single_precision(local.m0)
        self.blocks = jnp.moveaxis(
            Linearisation(projected, local.m0).information(operator.sensitivity[:, None]), 0, -1
        )

    def to_images(self, change: Float[Array, "P N"]) -> Complex[Array, "K N"]:
        """J·change."""
        weights = [m0_of(change.T), *(multiply(row, self.m0) for row in change[TISSUE])]
        return sum_of_terms(
            multiply(curve, weight) for curve, weight in zip(self.curves, weights, strict=True)
        )

    def from_images(self, images: Complex[Array, "K N"]) -> Float[Array, "P N"]:
        """Re{Jᴴ·images}."""
        overlaps = block_product(self.curves.conj(), images)
        return joined(overlaps[0], (self.m0.conj() * overlaps[1:]).real, axis=0)

    def seen(self, change: Float[Array, "P N"]) -> Complex[Array, "K N"]:
        """EᴴWE·J·change: its images with their aliasing."""
        return self.normal(self.to_images(change))

    def __call__(self, change: Float[Array, "P N"]) -> Float[Array, "P N"]:
        return self.from_images(self.seen(change))
