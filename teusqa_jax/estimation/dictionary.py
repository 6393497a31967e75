"""A grid of tissues that covers the prior, to start a fit in the right basin."""

import numpy as np
from jaxtyping import Array, Float

from ..models.base import SignalModel
from ..prior import Prior


def prior_grid(
    model: SignalModel, prior: Prior, atoms: int
) -> tuple[Float[Array, "A T"], Float[Array, " A"]]:
    """About `atoms` values of theta's tail, and the negative log prior of each.

    The grid spans ±2 prior SDs, or one period.
    """
    count = len(model.parameters)
    steps = int(np.clip(round(atoms ** (1 / max(count, 1))), 2, 64))
    cells = (
        np.indices((steps,) * count).reshape(count, steps**count).T
        if count < 10
        else np.full((1, count), 0.5)
    )
    unit = (2 * cells + 1) / steps - 1
    sd = prior.covariance.diagonal()[2:] ** 0.5
    reach = 2 * sd
    for index, parameter in enumerate(model.parameters):
        if parameter.period is not None:
            reach = reach.at[index].set(parameter.period / 2)
    return prior.mean[2:] + unit * reach, ((unit * reach / sd) ** 2).sum(1) / 2
