"""The signal and its derivatives over a map."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..numerics.batching import map_batched
from ..numerics.voxelwise import overlap
from .base import SignalModel, unit_signal
from .layout import TISSUE, m0_of

# With more contrasts, what a model holds for all voxels at once outgrows a cache, and then the memory.
MANY_CONTRASTS = 256


def _over_voxels(
    model: SignalModel, function: Callable[[Array], Array], tissue: Float[Array, "N T"]
) -> Array:
    if model.contrasts <= MANY_CONTRASTS or len(tissue) == 1:
        return jax.vmap(function)(tissue)
    return map_batched(function, tissue, item_bytes=64 * model.contrasts)


def unit_signals(model: SignalModel, tissue: Float[Array, "N T"]) -> Inexact[Array, "N Q"]:
    """The signal of each voxel for M0 = 1, from the rest of its theta."""
    return _over_voxels(model, lambda voxel: unit_signal(model, voxel), tissue)


def images_of(model: SignalModel, theta: Float[Array, "*FE N1 N2 P"]) -> Complex[Array, "*FE Q N1 N2"]:
    """The contrast images of these maps."""
    signals = _over_voxels(model, model, theta.reshape(-1, theta.shape[-1]))
    return jnp.moveaxis(signals.reshape(*theta.shape[:-1], -1), -1, -3)


class Linearisation(eqx.Module):
    """The P derivatives of each voxel's signal, kept as M0 and P − 1 curves.

    With s the signal for M0 = 1, the derivatives by theta are s, i·s, and M0·∂s/∂p for each parameter p.
    Keeping the curves (s, ∂s/∂p, …) saves a column, and all complex arithmetic along Q when s is real.
    """

    curves: Inexact[Array, "N P-1 Q"]
    m0: Complex[Array, " N"]

    @property
    def unit_signal(self) -> Inexact[Array, "N Q"]:
        """s."""
        return self.curves[:, 0]

    @property
    def curve_of(self) -> Int[np.ndarray, " P"]:
        """Which curve each derivative follows."""
        return np.maximum(np.arange(self.curves.shape[1] + 1) - 1, 0)

    def factors(self) -> Complex[Array, "N P"]:
        """What multiplies each derivative's curve."""
        ones = jnp.ones_like(self.m0)
        return jnp.stack([ones, 1j * ones, *[self.m0] * (self.curves.shape[1] - 1)], axis=1)

    def from_images(self, images: Complex[Array, "N Q"]) -> Float[Array, "N P"]:
        """Re{Jᴴ·images}, with J the derivatives. It turns a gradient by the images into one by theta."""
        overlaps = overlap(self.curves, images[:, None])
        return (self.factors().conj() * overlaps[:, self.curve_of]).real

    def information(self, weights: Float[Array, "#N #Q"]) -> Float[Array, "N P P"]:
        """Each voxel's own Fisher matrix Re{Jᴴ·diag(weights)·J}, where the weights are inverse variances."""
        gram = jnp.sum((self.curves.conj() * weights[:, None])[:, :, None] * self.curves[:, None], -1)
        curve, factors = self.curve_of, self.factors()
        return (factors.conj()[:, :, None] * gram[:, curve][:, :, curve] * factors[:, None]).real


def linearise(model: SignalModel, theta: Float[Array, "N P"]) -> Linearisation:
    """The model's derivatives at these voxels, by `jax.jacfwd`."""

    def curves(tissue: Array) -> Array:
        if not model.parameters:
            return unit_signal(model, tissue)[None]
        slopes, signal = jax.jacfwd(lambda values: (unit_signal(model, values),) * 2, has_aux=True)(tissue)
        return jnp.concatenate([signal[None], slopes.T])

    return Linearisation(_over_voxels(model, curves, theta[:, TISSUE]), m0_of(theta))
