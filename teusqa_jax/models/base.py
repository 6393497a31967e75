"""What a signal model states, and what follows from that."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..errors import InputError, shape_text
from .parameter import Parameter


@dataclasses.dataclass(frozen=True)
class Shot:
    """One kind of repetition. Each time it is played, it reads one line of each of its contrasts.

    Attributes:
        tr_ms: Its duration.
        contrasts: The indices of the contrasts that it reads, in the order of the echoes.
        ti_ms: Its inversion time, if it has one, for the scanner's table.
    """

    tr_ms: Any
    contrasts: Sequence[int]
    ti_ms: Any = None


class SignalModel(eqx.Module):
    """A sequence: the protocol goes in the constructor, the tissue in the call.

    A subclass states `parameters`, `signal` and `shots`. The complex M0 that scales every signal is
    supplied here, so theta is (Re M0, Im M0, *parameters).
    """

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The tissue parameters other than M0. A plain class attribute will do."""

    @abc.abstractmethod
    def signal(self, *args: Any, **kwargs: Any) -> Inexact[Array, " Q"]:
        """The signal for M0 = 1, given one scalar for each of `parameters`, in order and in its unit."""

    @abc.abstractmethod
    def shots(self) -> Sequence[Shot]:
        """The kinds of shot. Each contrast belongs to exactly one."""

    def playable(self) -> "SignalModel":
        """The nearest protocol whose timing fits. Sequence design passes every candidate through it."""
        return self

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        """The settings that sequence design may change unless told otherwise, with their ranges."""
        return {}

    def setting_shape(self, name: str) -> tuple[int, ...]:
        """The shape of a setting when sequence design frees each of its values."""
        return getattr(self, name).shape

    def rf_power(self) -> Float[Array, ""]:
        """Mean RF power in 180° pulses per second, for sequence design under a power limit."""
        raise InputError(f"{type(self).__name__} states no RF power. Define rf_power(), or drop the limit.")

    @property
    def contrasts(self) -> int:
        """Q, the number of contrasts."""
        indices = sorted(index for shot in self.shots() for index in shot.contrasts)
        if not indices or indices != list(range(len(indices))):
            raise InputError(
                f"The shots of {type(self).__name__} must list each contrast 0 … Q-1 once, "
                f"but list {indices}."
            )
        return len(indices)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of theta's P entries."""
        return ("Re M0", "Im M0", *(parameter.name for parameter in self.parameters))

    def __call__(self, theta: Float[ArrayLike, " P"]) -> Complex[Array, " Q"]:
        """The signal of one voxel."""
        theta = jnp.asarray(theta, float)
        if theta.shape != (len(self.names),):
            raise InputError(
                f"A model takes one voxel, ({', '.join(self.names)}), but theta is "
                f"{shape_text(theta.shape)}. Use jax.vmap for maps."
            )
        return jax.lax.complex(theta[0], theta[1]) * unit_signal(self, theta[2:])

    def to_maps(self, theta: Float[ArrayLike, "... P"]) -> dict[str, Any]:
        """The complex "M0" and each parameter in its own unit."""
        array: Any = np if isinstance(theta, np.ndarray) else jnp
        columns = array.moveaxis(array.asarray(theta), -1, 0)
        maps = {"M0": columns[0] + 1j * columns[1]}
        for index, parameter in enumerate(self.parameters, 2):
            maps[parameter.name] = array.exp(columns[index]) if parameter.log else columns[index]
        return maps

    def to_theta(self, m0: ArrayLike, *values: ArrayLike) -> Float[Array, "... P"]:
        """Theta from M0 and one value or map for each parameter, in its own unit."""
        if len(values) != len(self.parameters):
            raise InputError(f"Give M0 and then one value for each of {', '.join(self.names[2:])}.")
        pairs = zip(self.parameters, values, strict=True)
        columns = [jnp.real(m0), jnp.imag(m0), *(jnp.log(v) if p.log else v for p, v in pairs)]
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1).astype(float)


def is_interleaved(model: SignalModel) -> bool:
    """Whether its kinds of shot take turns, and so must be played equally often."""
    return getattr(model, "interleaved", False)


def unit_signal(model: SignalModel, tissue: Float[Array, " T"]) -> Inexact[Array, " Q"]:
    """The signal for M0 = 1 from theta's tail. It stays real if the model's is, which halves later work."""
    values = (jnp.exp(tissue[i]) if p.log else tissue[i] for i, p in enumerate(model.parameters))
    signal = jnp.asarray(model.signal(*values))
    if signal.shape != (model.contrasts,):
        raise InputError(
            f"{type(model).__name__}.signal returns {shape_text(signal.shape)}, but its shots list "
            f"{model.contrasts} contrasts. Return one value for each."
        )
    return signal.astype(jnp.result_type(tissue, 1j) if jnp.iscomplexobj(signal) else tissue.dtype)


def wrap(model: SignalModel, theta: Float[Array, "... P"], centre: Any) -> Float[Array, "... P"]:
    """Move each periodic parameter to within half a period of `centre`."""
    theta = jnp.asarray(theta)
    for index, parameter in enumerate(model.parameters, 2):
        if parameter.period is not None:
            turns = jnp.round((theta - centre)[..., index] / parameter.period)
            theta = theta.at[..., index].add((-turns * parameter.period).astype(theta.dtype))
    return theta
