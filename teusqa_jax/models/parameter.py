"""One tissue parameter of a signal model."""

import dataclasses
import math
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..checks import is_traced, namespace, require_positive
from ..errors import InputError

# A plain number, or a JAX scalar where it follows from a traced protocol.
Scalar = Float[ArrayLike, ""]
Map = TypeVar("Map", Array, np.ndarray)


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One tissue parameter of a model, with its default prior.

    Attributes:
        name: The key of its map and of its results, such as "T1".
        unit: Its unit, for tables and figures.
        typical: The centre of the default prior, in `unit`.
        spread: One SD of that prior: a factor if `log`, otherwise in `unit`.
        log: Whether theta holds its logarithm. Only such a parameter has a CV and an η.
        valid: Map values outside this range, in `unit`, are taken for failed fits.
        period: The signal repeats with this period, in `unit`, as it does in ΔB0.
        nuisance: Whether it is estimated only because the signal depends on it. The other parameters pay
            for that, but it has no row in a table and no η of its own.
        bounds: (low, high) of a parameter with `log=False`, such as (0, 1) for a fraction. The model is
            never given a value outside them, and no map has one. Beyond a bound, a fit continues the signal
            along its tangent, so SDs hold up to the bound and a region's mean stays unbiased.
    """

    name: str
    unit: str
    typical: Scalar
    spread: Scalar
    log: bool = True
    valid: tuple[float, float] = (-math.inf, math.inf)
    period: Scalar | None = None
    nuisance: bool = False
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.log:
            require_positive(f"The typical value of {self.name}", self.typical)
            require_positive(f"The spread of {self.name}, a factor, less 1", self.spread - 1)
        else:
            require_positive(f"The spread of {self.name}", self.spread)
        if self.bounds is None:
            return
        if self.log or self.period is not None:
            raise InputError(f"{self.name} has bounds, so give it log=False, and no period.")
        if np.shape(self.bounds) != (2,) or not np.all(
            np.diff([self.bounds[0], self.typical, self.bounds[1]]) >= 0
        ):
            raise InputError(f"The bounds of {self.name} must be (low, high), around its typical value.")

    def from_theta(self, values: Map) -> Map:
        """The reverse of `to_theta`.

        Args:
            values: As theta holds them.

        Returns:
            The values in `unit`, within any bounds.
        """
        xp: ModuleType = np if isinstance(values, np.ndarray | np.generic) else jnp
        return (
            xp.exp(values) if self.log else values if self.bounds is None else xp.clip(values, *self.bounds)
        )

    def to_theta(self, values: ArrayLike) -> Float[np.ndarray, "..."]:
        """A map in `unit` as theta holds it, on the host.

        Args:
            values: Of any shape.

        Returns:
            The values or their logarithms, and NaN where a value is not valid.
        """
        xp = namespace(values)
        values = xp.asarray(values, float)
        valid = xp.isfinite(values) & (values >= self.valid[0]) & (values <= self.valid[1])
        if self.bounds is not None:
            valid &= (values >= self.bounds[0]) & (values <= self.bounds[1])
        if self.log:
            return xp.log(xp.where(valid & (values > 0), values, np.nan))
        return xp.where(valid, values, np.nan)

    def refuse_seconds(self, values: np.ndarray) -> None:
        """Check that a time's map is in ms, and that a factor's such as B1's is not in percent.

        Args:
            values: Those of the voxels that matter.

        Raises:
            InputError: If their median is far too small or too large for that.
        """
        # Failed fits leave values such as 1e-14, which say nothing about the unit.
        plausible = values[np.isfinite(values) & (values > 1e-4)]
        if not plausible.size:
            return
        # Under a transform, a typical value that follows the protocol has no number. Only factors have such.
        median, typical = (
            np.median(plausible),
            1.0 if is_traced(self.typical) else float(np.asarray(self.typical)),
        )
        if self.bounds is not None and median > self.bounds[1]:
            raise InputError(
                f"The {self.name} map has a median of {median:.3g}, but can be at most {self.bounds[1]:g}. "
                "If it is in percent, divide it by 100."
            )
        if not self.unit and median > self.valid[1]:
            raise InputError(
                f"The {self.name} map has a median of {median:.3g}, but is a factor near {typical:g}. If it "
                "is in percent, divide it by 100; if in degrees, by the nominal angle."
            )
        if self.unit == "ms" and self.log and median < max(typical / 100, min(3, typical / 20)):
            raise InputError(
                f"The {self.name} map looks like seconds: its median is {median:.3g}. "
                "Multiply it by 1000 to give milliseconds."
            )


# The priors are those of the paper: wide enough for any tissue or phantom.
T1 = Parameter("T1", "ms", typical=1000.0, spread=10.0, valid=(1.0, 1e5))
T2 = Parameter("T2", "ms", typical=70.0, spread=7.0, valid=(1.0, 1e5))
T2_STAR = Parameter("T2star", "ms", typical=50.0, spread=7.0, valid=(0.1, 1e5))
