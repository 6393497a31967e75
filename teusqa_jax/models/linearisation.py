"""The signal and its derivatives over a map."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .base import SignalModel, unit_signal


def m0_of(theta: Float[Array, "... P"]) -> Complex[Array, "..."]:
    return jax.lax.complex(theta[..., 0], theta[..., 1])


def unit_images(model: SignalModel, tissue: Float[Array, "N T"]) -> Inexact[Array, "N Q"]:
    return jax.vmap(lambda voxel: unit_signal(model, voxel))(tissue)


class Linearisation(eqx.Module):
    """The P derivatives of each voxel's signal, kept as M0 and P - 1 curves.

    With s the signal for M0 = 1, the derivatives are s, i·s, M0·∂s/∂θ₂, … Working with the curves
    (s, ∂s/∂θ₂, …) saves a column, and all complex arithmetic along Q when s is real.
    """

    curves: Inexact[Array, "N P-1 Q"]
    m0: Complex[Array, " N"]

    def pull(self, images: Complex[Array, "N Q"]) -> Float[Array, "N P"]:
        """The transposed Jacobian of each voxel's signal, applied to `images`."""
        overlaps = jnp.sum(self.curves.conj() * images[:, None], -1)
        return (self.factors().conj() * overlaps[:, self.curve_of]).real

    @property
    def curve_of(self) -> np.ndarray:
        """Which curve each derivative follows."""
        return np.maximum(np.arange(self.curves.shape[1] + 1) - 1, 0)

    def factors(self) -> Complex[Array, "N P"]:
        """What multiplies each derivative's curve."""
        ones = jnp.ones_like(self.m0)
        return jnp.stack([ones, 1j * ones, *[self.m0] * (self.curves.shape[1] - 1)], axis=1)

    def information(self, weights: Float[Array, "#N #Q"]) -> Float[Array, "N P P"]:
        """Each voxel's own Fisher matrix, when its contrasts have these inverse variances."""
        gram = jnp.sum((self.curves.conj() * weights[:, None])[:, :, None] * self.curves[:, None], -1)
        curve, factors = self.curve_of, self.factors()
        return (factors.conj()[:, :, None] * gram[:, curve][:, :, curve] * factors[:, None]).real


def linearise(model: SignalModel, theta: Float[Array, "N P"]) -> Linearisation:
    def curves(tissue: Array) -> Array:
        if not model.parameters:
            return unit_signal(model, tissue)[None]
        slopes, signal = jax.jacfwd(lambda values: (unit_signal(model, values),) * 2, has_aux=True)(tissue)
        return jnp.concatenate([signal[None], slopes.T])

    return Linearisation(jax.vmap(curves)(theta[:, 2:]), m0_of(theta))
