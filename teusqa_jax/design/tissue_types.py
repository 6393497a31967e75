"""A few kinds of tissue that stand for all voxels of a subject, so that a model runs on those alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..checks import namespace
from ..inference.prior import Prior
from ..models.base import Shot, SignalModel
from ..models.layout import M0, TISSUE
from ..models.parameter import Parameter

# η changes slowly with the tissue, and the errors of rounding to so many cancel in its mean.
_TYPES = 32
_CLUSTERED_VOXELS = 4096


class TissueTypes(NamedTuple):
    """As theta holds them. `spread` is the scale on which the nearest one is found."""

    centres: Float[np.ndarray, "A T"]
    spread: Float[np.ndarray, " T"]

    @classmethod
    def of(cls, model: SignalModel, theta: Float[np.ndarray, "... P"]) -> "TissueTypes":
        """By k-means. There are always as many, so that subjects share their compiled code."""
        from scipy.cluster.vq import kmeans

        spread = np.sqrt(np.asarray(Prior.default(model, 1.0).variance))[TISSUE]
        voxels = theta[np.any(theta[..., M0], -1)][:, TISSUE] / spread
        distinct = np.unique(voxels, axis=0)
        if len(distinct) > _TYPES:
            random = np.random.default_rng(0)
            first = random.choice(distinct, _TYPES, replace=False)
            distinct = kmeans(random.choice(voxels, _CLUSTERED_VOXELS), first)[0]
        return cls(np.resize(distinct, (_TYPES, len(spread))) * spread, spread)

    def nearest(self, tissue: Float[Array | np.ndarray, "*n T"]) -> Int[Array, " *n"]:
        xp = namespace(self, tissue)
        return xp.argmin(xp.sum(((tissue[..., None, :] - self.centres) / self.spread) ** 2, -1), -1)


class NearestType(SignalModel):
    """Has the signal and the slopes of the nearest type, which is all that a variance needs.

    Its parameters are the entries of theta as they are, so all sequences of one size share compiled code.
    """

    types: TissueTypes
    curves: Inexact[Array | np.ndarray, "A 1+T Q"]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"axis {i}", "", 0.0, 1.0, log=False) for i in range(len(self.types.spread)))

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        tissue = jnp.stack(values)
        fixed = jax.lax.stop_gradient(tissue)
        own = jnp.asarray(self.curves)[self.types.nearest(fixed)]
        return own[0] + (tissue - fixed) @ own[1:]

    def shots(self) -> list[Shot]:
        return [Shot(1.0, range(self.curves.shape[-1]))]
