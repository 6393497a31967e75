"""The Gaussian prior on theta, which may be the same in every voxel or differ between them."""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import is_traced, namespace, require_finite, require_positive_definite, shape_text
from ..errors import InputError
from ..linalg.voxelwise import block_inverse, on_matrices
from ..models.base import SignalModel

# In units of the RMS of M0. Five SDs then cover an object that fills a 600th of the field of view.
_M0_SPREAD = 5.0
# The SD of a known parameter, in theta's units. It adds a millionth to a variance at a CV of 0.1%.
KNOWN_SD = 1e-6
# A result rests on the prior where that gives more than this share of the posterior variance. A parameter's
# SD is then over a fifth of the prior's, which for T1 and T2 is a CV above 40%.
PRIOR_SHARE = 0.05


class Prior(eqx.Module):
    """What is believed about theta before the scan: a normal distribution in each voxel.

    Its density is proportional to exp(−½·(θ − mean)ᵀ·covariance⁻¹·(θ − mean)). Voxels are independent.

    Args:
        mean: (P,) for all voxels, or ([FE,] N1, N2, P). It is in theta's units, so ln ms for T1 and T2.
        covariance: (P, P) for all voxels, or ([FE,] N1, N2, P, P); symmetric and positive definite.
        measured: The entries of theta whose mean is a measurement with that variance, such as a B1 map. Their
            error then counts as noise, and not as the prior's share.

    Raises:
        InputError: If the shapes do not agree, or a covariance is not positive definite.
    """

    mean: Float[Array, "... P"]
    covariance: Float[Array, "... P P"]
    measured: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, mean: ArrayLike | list, covariance: ArrayLike | list, measured: Iterable[int] = ()
    ) -> None:
        self.measured = tuple(sorted(set(measured)))
        self.mean, self.covariance = jnp.asarray(mean, float), jnp.asarray(covariance, float)

    def __check_init__(self) -> None:
        spaces = {self.mean.shape[:-1], self.covariance.shape[:-2]} - {()}
        if not self.mean.ndim or self.covariance.shape[-2:] != 2 * self.mean.shape[-1:] or len(spaces) > 1:
            raise InputError(
                f"A prior needs a mean of P values and a P×P covariance, for all voxels or for each, but got "
                f"{shape_text(self.mean.shape)} and {shape_text(self.covariance.shape)}. "
                "For independent SDs, pass diag(sd**2)."
            )
        require_finite("The prior mean", self.mean)
        if not is_traced(self.covariance):
            require_positive_definite("The prior covariance", np.asarray(self.covariance))

    @classmethod
    def default(cls, model: SignalModel, m0: ArrayLike) -> "Prior":
        """The weak prior that is used unless another is given.

        Args:
            model: Its `parameters` state the mean and spread of each.
            m0: The full-size map of M0, or its RMS.

        Returns:
            A prior for all voxels, with 0 ± 5 × RMS |m0| for the real and the imaginary part of M0.
        """
        xp = namespace(model, m0)
        power = xp.mean(xp.abs(xp.asarray(m0) * 1.0) ** 2)
        mean = [xp.log(p.typical) if p.log else p.typical for p in model.parameters]
        spread = [xp.log(p.spread) if p.log else p.spread for p in model.parameters]
        m0_variance = _M0_SPREAD**2 * xp.where(power > 0, power, 1.0)
        variance = xp.asarray([m0_variance, m0_variance, *(sd**2 for sd in spread)])
        return cls(xp.asarray([0.0, 0.0, *mean]), xp.diag(variance))

    @property
    def space(self) -> tuple[int, ...]:
        """The shape of the maps that it is for, or () if all voxels share it."""
        return self.mean.shape[:-1] or self.covariance.shape[:-2]

    @property
    def variance(self) -> Float[Array, "... P"]:
        """The diagonal of the covariance: (P,), or that for each voxel."""
        return namespace(self).diagonal(namespace(self).asarray(self.covariance), axis1=-2, axis2=-1)

    def precision(self) -> Float[Array, "... P P"]:
        """The inverse of the covariance.

        Returns:
            (P, P), or that for each voxel.
        """
        # M0 may be in any unit, so it is the correlation matrix that is inverted.
        sd = jnp.sqrt(self.variance)
        rows, columns = sd[..., :, None], sd[..., None, :]
        return on_matrices(block_inverse, self.covariance / columns / rows) / columns / rows

    def holding(
        self, values: Mapping[int, Float[ArrayLike, "..."]], sds: Mapping[int, float] | None = None
    ) -> "Prior":
        """A copy that holds some entries of theta at given values, so that they are no longer estimated.

        Args:
            values: By index in theta, and in its units: one value or a map for each. Where a map is NaN, the
                entry keeps this prior.
            sds: Likewise, the SD of those values that are uncertain.

        Returns:
            A prior for all voxels if that suffices, and otherwise one for each.
        """
        xp, sds = namespace(self, values), sds or {}
        mean, covariance = xp.asarray(self.mean), xp.asarray(self.covariance)
        for index, value in values.items():
            held = ~xp.isnan(value)[..., None] & (np.arange(mean.shape[-1]) == index)
            mean = xp.where(held, xp.asarray(value)[..., None], mean)
            rows, columns = held[..., :, None], held[..., None, :]
            covariance = xp.where(
                rows | columns, max(sds.get(index, 0), KNOWN_SD) ** 2 * (rows & columns), covariance
            )
        return Prior(mean, covariance, (*self.measured, *sds))

    def select(self, choose: Callable[[np.ndarray], np.ndarray]) -> "Prior":
        """The prior of some of the voxels.

        Args:
            choose: Picks or rearranges voxels along an array's leading axes, and leaves its last ones alone.

        Returns:
            The prior of those voxels. One that all voxels share comes back as it is.
        """
        if not self.space:
            return self
        xp, count = namespace(self), self.mean.shape[-1]
        mean = choose(xp.broadcast_to(self.mean, (*self.space, count)))
        covariance = choose(xp.broadcast_to(self.covariance, (*self.space, count, count)))
        # The values were checked when this prior was made.
        return eqx.tree_at(lambda prior: (prior.mean, prior.covariance), self, (mean, covariance))

    def pooled(self) -> "Prior":
        """One prior for all voxels that covers this one.

        Returns:
            The mean and variance of a voxel picked at random. A prior that all voxels share comes back as it
            is.
        """
        if not self.space:
            return self
        xp, count = namespace(self), self.mean.shape[-1]
        means, variances = xp.asarray(self.mean).reshape(-1, count), self.variance.reshape(-1, count)
        return Prior(means.mean(0), xp.diag(variances.mean(0) + means.var(0)))
