"""The kinds of sampling that users give. This is the one place where the core tells them apart."""

from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Real

from ..checks import namespace, shape_text
from ..errors import InputError
from .base import Sampling
from .cartesian import Cartesian
from .encoding import Encoding, OwnSampling, PackedEncoding
from .non_cartesian import NonCartesian
from .trajectory import Trajectory

# As users give it: a mask, (Q, N1, N2), a trajectory or an encoding.
AnySampling: TypeAlias = Real[ArrayLike, "Q N1 N2"] | Trajectory | Encoding


def as_sampling(given: AnySampling) -> Sampling:
    """With real weights, so that boolean and weighted masks share compiled code. No value is checked."""
    if isinstance(given, Trajectory):
        return NonCartesian(given.weights, given.filled, given.plane, given.positions, given.partitions)
    if isinstance(given, Encoding):
        if np.ndim(given.weights) < 2 or len(given.shape) < 2:
            raise InputError(
                f"{type(given).__name__} needs weights shaped (Q, …) and a shape with two axes or more, but "
                f"has {shape_text(np.shape(given.weights))} and {given.shape}."
            )
        return OwnSampling(
            _as_weights(given.weights),
            None,
            tuple(given.shape),
            PackedEncoding(*eqx.partition(given, eqx.is_array)),
        )
    if np.ndim(given) != 3:
        raise InputError(
            f"The mask is {shape_text(np.shape(given))}, but must be shaped contrasts × N1 × N2. Other "
            "sampling needs a Trajectory or an Encoding."
        )
    return Cartesian(_as_weights(given), None, np.shape(given)[1:])


def _as_weights(values: Real[ArrayLike, "Q ..."]) -> Float[np.ndarray, "Q ..."]:
    # Complex ones stay so, for the check to refuse.
    return namespace(values).asarray(values, complex if np.iscomplexobj(values) else float)
