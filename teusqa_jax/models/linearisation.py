"""The signal and its derivatives over a map."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..linalg.batching import current_batching, map_batched, map_for_gradient
from ..linalg.voxelwise import multiply, overlap, sum_of_terms
from .base import SignalModel, unit_signal
from .layout import TISSUE, joined, m0_of

Model = TypeVar("Model", bound=SignalModel)

# With more contrasts, what a model holds for all voxels at once outgrows a cache, and then the memory.
MANY_CONTRASTS = 256
# Even a long train's states of every pulse, which a gradient keeps, fit in memory for so many.
_FEW_VOXELS = 128


def over_voxels(
    model: Model, function: Callable[[Model, Array], Array], voxels: Float[Array, "N _"]
) -> Array:
    """`function(model, voxel)` for each, in batches where the model is large."""
    batching = current_batching()
    if batching.is_differentiated and len(voxels) > _FEW_VOXELS:
        return map_for_gradient(function, model, voxels)
    if model._simulated_contrasts <= MANY_CONTRASTS or len(voxels) == 1:
        return jax.vmap(functools.partial(function, model))(voxels)
    return map_batched(functools.partial(function, model), voxels, item_bytes=64 * model._simulated_contrasts)


def unit_signals(model: SignalModel, tissue: Float[Array, "N T"]) -> Inexact[Array, "N Q"]:
    """The signal of each voxel for M0 = 1, from the rest of its theta."""
    return over_voxels(model, unit_signal, tissue)


def images_of(model: SignalModel, theta: Float[Array, "*shape P"]) -> Complex[Array, "Q *shape"]:
    """The contrast images of one slice's maps."""
    signals = over_voxels(model, operator.call, theta.reshape(-1, theta.shape[-1]))
    return signals.T.reshape(-1, *theta.shape[:-1])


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

    def to_images(self, change: Float[Array, "N P"]) -> Complex[Array, "N Q"]:
        """J·change, with J the derivatives: what a small change of theta does to the signals."""
        weights = [m0_of(change), *(self.m0 * row for row in change.T[TISSUE])]
        return sum_of_terms(multiply(self.curves[:, b], weight[:, None]) for b, weight in enumerate(weights))

    def from_images(self, images: Complex[Array, "N Q"]) -> Float[Array, "N P"]:
        """Re{Jᴴ·images}. It turns a gradient by the images into one by theta."""
        overlaps = overlap(self.curves, images[:, None])
        return joined(overlaps[:, 0], (self.m0.conj()[:, None] * overlaps[:, 1:]).real)

    def information(self, weights: Float[Array, "#N #Q"]) -> Float[Array, "N P P"]:
        """Each voxel's own Fisher matrix Re{Jᴴ·diag(weights)·J}, where the weights are inverse variances."""
        gram = jnp.sum((self.curves.conj() * weights[:, None])[:, :, None] * self.curves[:, None], -1)
        curve, factors = self.curve_of, self.factors()
        return (factors.conj()[:, :, None] * gram[:, curve][:, :, curve] * factors[:, None]).real


def curves_of(model: SignalModel, tissue: Float[Array, " T"]) -> list[Inexact[Array, " Q"]]:
    """One voxel's signal for M0 = 1, and then its derivative by each parameter."""
    signal, slopes = _with_slopes(model, tissue)
    return [signal, *slopes]


def _with_slopes(
    model: SignalModel, tissue: Float[Array, " T"]
) -> tuple[Inexact[Array, " Q"], Inexact[Array, "T Q"]]:
    if not model.parameters:
        signal = unit_signal(model, tissue)
        return signal, signal[None][:0]
    slopes, signal = jax.jacfwd(lambda values: (unit_signal(model, values),) * 2, has_aux=True)(tissue)
    return signal, slopes.T


def linearise(model: SignalModel, theta: Float[Array, "N P"]) -> Linearisation:
    """The model's derivatives at these voxels, by `jax.jacfwd`."""

    def curves(model: SignalModel, tissue: Array) -> Array:
        signal, slopes = _with_slopes(model, tissue)
        return jnp.concatenate([signal[None], slopes])

    return Linearisation(over_voxels(model, curves, theta[:, TISSUE]), m0_of(theta))
