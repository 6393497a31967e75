"""A grid of tissues that covers the prior, to start a fit in the right basin."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models.base import SignalModel
from ..models.layout import TISSUE
from ..scan.prior import KNOWN_SD, Prior

_MAX_STEPS = 64
# With more parameters, even two values of each would be too many atoms.
_MAX_GRID_PARAMETERS = 9


def prior_grid(
    model: SignalModel, prior: Prior, atoms: int
) -> tuple[Float[Array, "A T"], Float[Array, " A"]]:
    """About `atoms` values of theta without M0, and the negative log prior of each.

    The grid spans ±2 SDs of the prior, which all voxels must share, or one period.
    """
    count = len(model.parameters)
    steps = int(np.clip(round(atoms ** (1 / max(count, 1))), 2, _MAX_STEPS))
    if count <= _MAX_GRID_PARAMETERS:
        cells = np.indices((steps,) * count).reshape(count, steps**count).T
    else:
        cells = np.full((1, count), (steps - 1) / 2)
    from_minus_one_to_one = (2 * cells + 1) / steps - 1
    sd = jnp.sqrt(prior.variance)[TISSUE]
    reach = 2 * sd
    for index, parameter in enumerate(model.parameters):
        if parameter.period is not None:
            is_known = sd[index] < 2 * KNOWN_SD
            reach = reach.at[index].set(jnp.where(is_known, 0, parameter.period / 2))
    deviation = from_minus_one_to_one * reach
    return prior.mean[TISSUE] + deviation, jnp.sum((deviation / sd) ** 2, 1) / 2
