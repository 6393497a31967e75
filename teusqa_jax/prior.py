"""The Gaussian prior that every voxel shares."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .errors import InputError, is_traced, require_finite, shape_text
from .models.base import SignalModel

_M0_SPREAD = 5.0


class Prior(eqx.Module):
    """A normal distribution over one voxel's theta.

    Args:
        mean: (P,), in theta's units, so ln ms for T1 and T2.
        covariance: (P, P), symmetric and positive definite.
    """

    mean: Float[Array, " P"]
    covariance: Float[Array, "P P"]

    def __init__(self, mean: Any, covariance: Any) -> None:
        self.mean, self.covariance = jnp.asarray(mean, float), jnp.asarray(covariance, float)

    def __check_init__(self) -> None:
        if self.mean.ndim != 1 or self.covariance.shape != 2 * self.mean.shape:
            raise InputError(
                f"A prior needs a mean of P values and a P×P covariance, but got "
                f"{shape_text(self.mean.shape)} and {shape_text(self.covariance.shape)}. "
                "For independent SDs, pass diag(sd**2)."
            )
        require_finite("The prior mean", self.mean)
        if not is_traced(self.covariance):
            require_positive_definite("The prior covariance", np.asarray(self.covariance))

    @classmethod
    def default(cls, model: SignalModel, m0: ArrayLike) -> "Prior":
        """The weak default: 0 ± 5 × RMS |m0| for M0, and what the model states for the rest.

        `m0` is the full-size map, or its RMS.
        """
        array: Any = jnp if is_traced(model, m0) else np
        power = array.mean(array.abs(array.asarray(m0) * 1.0) ** 2)
        mean = [array.log(p.typical) if p.log else p.typical for p in model.parameters]
        spread = [array.log(p.spread) if p.log else p.spread for p in model.parameters]
        m0_variance = _M0_SPREAD**2 * array.where(power > 0, power, 1.0)
        variance = array.asarray([m0_variance, m0_variance, *(sd**2 for sd in spread)])
        return cls(array.asarray([0.0, 0.0, *mean]), array.diag(variance))

    def precision(self) -> Float[Array, "P P"]:
        """The inverse covariance."""
        # M0 may be in any unit, so invert the correlation matrix.
        sd = jnp.sqrt(jnp.diag(self.covariance))
        return jnp.linalg.inv(self.covariance / sd / sd[:, None]) / sd / sd[:, None]


def require_positive_definite(name: str, matrix: np.ndarray) -> None:
    require_finite(name, matrix)
    variance = np.diag(matrix).real
    if np.all(variance > 0):
        correlation = matrix / np.sqrt(variance) / np.sqrt(variance)[:, None]
        if not np.allclose(correlation, correlation.conj().T, atol=1e-5):
            raise InputError(f"{name} is not symmetric. Give the whole matrix, not one triangle.")
        if np.linalg.eigvalsh(correlation)[0] > 10 * np.finfo(correlation.dtype).eps:
            return
    raise InputError(
        f"{name} is not positive definite. Every variance must be above 0, and no correlation may reach 1."
    )
