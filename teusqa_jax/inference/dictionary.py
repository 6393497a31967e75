"""A grid of tissues that covers the prior: it starts a fit in the right basin, and tells the size of M0."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..checks import namespace
from ..linalg.voxelwise import squared_magnitude
from ..models.base import SignalModel
from ..models.compressed import CompressedModel
from ..models.layout import TISSUE
from ..models.linearisation import unit_signals
from ..sampling.base import Kspace
from ..sampling.lines import Lines
from .prior import KNOWN_SD, Prior
from .problem import Problem

_MAX_STEPS = 64
# With more parameters, even two values of each would be too many atoms.
_MAX_GRID_PARAMETERS = 9


def atoms_for_a_start(model: SignalModel) -> int:
    """Enough to find the right basin for complex data, whose signs are known."""
    return 16**2 if len(model.parameters) < 3 else 12**3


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
    xp = namespace(model, prior)
    sd = xp.sqrt(prior.variance)[TISSUE]
    reach = xp.asarray(
        [
            2 * own if p.period is None else xp.where(own < 2 * KNOWN_SD, 0, p.period / 2)
            for p, own in zip(model.parameters, sd, strict=True)
        ],
        sd.dtype,
    )
    deviation = from_minus_one_to_one.astype(sd.dtype) * reach
    return xp.asarray(prior.mean)[TISSUE] + deviation, xp.sum((deviation / sd) ** 2, 1) / 2


def signal_power(model: SignalModel, signals_of: Callable | None = None) -> Float[Array, " Q"]:
    """The mean square of each contrast for M0 = 1, over the default prior.

    Args:
        signals_of: What stands in for `unit_signals` of this model.
    """
    if isinstance(model, CompressedModel):
        return jnp.asarray(model.power)
    tissues, penalty = prior_grid(model, Prior.default(model, 1.0), 64)
    signals = (signals_of or functools.partial(unit_signals, model))(tissues)
    xp = namespace(signals, penalty)
    chance = xp.exp(-penalty)
    return chance @ xp.nan_to_num(xp.abs(signals) ** 2, posinf=0) / xp.sum(chance)


def prior_from_data(problem: Problem, kspace: Kspace) -> Prior:
    """`Prior.default`, with the RMS of M0 taken from the power of k-space."""
    sampling = problem.sampling
    power = (
        kspace.power(sampling.layout)
        if isinstance(kspace, Lines)
        else jnp.sum(squared_magnitude(jnp.asarray(kspace)), 1)
    )
    energy = sampling.image_energy(power, signal_power(problem.model))
    sensitivity = jnp.sum(squared_magnitude(jnp.asarray(problem.coils)))
    has_signal = (energy > 0) & (sensitivity > 0)
    return Prior.default(
        problem.model, jnp.sqrt(jnp.where(has_signal, energy, 1) / jnp.where(has_signal, sensitivity, 1))
    )
