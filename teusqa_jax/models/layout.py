"""How theta is laid out, and which role each parameter plays in it.

theta's last axis holds Re M0, Im M0, and then the model's parameters in their order. No other module knows
those positions.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..checks import namespace, require_choice
from ..errors import InputError
from .parameter import Parameter

Value = TypeVar("Value")

M0_NAMES = ("Re M0", "Im M0")
# Indices into theta's last axis.
M0_REAL, M0_IMAGINARY = range(len(M0_NAMES))
M0 = slice(0, len(M0_NAMES))
TISSUE = slice(len(M0_NAMES), None)


def entries(parameters: Sequence[Parameter]) -> list[tuple[int, Parameter]]:
    """Each parameter with its index in theta."""
    return list(enumerate(parameters, len(M0_NAMES)))


def m0_of(theta: Float[Array, "... P"]) -> Complex[Array, "..."]:
    """The complex M0."""
    return jax.lax.complex(theta[..., M0_REAL], theta[..., M0_IMAGINARY])


def m0_part(theta: Float[Array, "... P"]) -> Float[Array, "... P"]:
    """theta with all but M0 set to zero. The derivatives turn this change into the signal itself."""
    return theta.at[..., TISSUE].set(0)


def joined(m0: Complex[Array, "..."], tissue: Float[Array, "... T"], axis: int = -1) -> Float[Array, "... P"]:
    """theta from its M0 and the rest, with its entries along `axis`."""
    return jnp.concatenate([jnp.stack([m0.real, m0.imag], axis).astype(tissue.dtype), tissue], axis)


@dataclasses.dataclass(frozen=True)
class Roles:
    """What becomes of each parameter of a model.

    A parameter is estimated and reported, estimated as a nuisance, or known. A known one stays in theta,
    where its prior holds it at its value, so that the solvers need not tell the roles apart.

    Attributes:
        known: The names of the parameters that a map or a value gives.
    """

    parameters: tuple[Parameter, ...]
    known: frozenset[str] = frozenset()

    @classmethod
    def of(cls, parameters: Sequence[Parameter], known: Iterable[str] | None = None) -> "Roles":
        """The roles when the parameters named in `known` are given."""
        names = frozenset(known or ())
        if names and not parameters:
            raise InputError("The model has no parameter but M0, so none can be known. Leave it out.")
        for name in names:
            require_choice("parameter", name, [parameter.name for parameter in parameters])
        return cls(tuple(parameters), names)

    @property
    def estimated(self) -> list[tuple[int, Parameter]]:
        """The parameters that the data must determine, with their indices in theta."""
        return [(index, p) for index, p in entries(self.parameters) if p.name not in self.known]

    @property
    def reported(self) -> list[tuple[int, Parameter]]:
        """The estimated parameters that results list, with their indices in theta."""
        return [(index, p) for index, p in self.estimated if not p.nuisance]

    def named(self, values: Sequence[Value] | np.ndarray, log: bool | None = None) -> dict[str, Value]:
        """The reported entries of something that runs along theta, by name.

        Args:
            log: Keep only the parameters that theta holds as logarithms, or only the others.
        """
        return {p.name: values[index] for index, p in self.reported if log in (None, p.log)}

    def estimated_maps(self, theta: Float[np.ndarray, "... P"]) -> dict[str, np.ndarray]:
        """The complex "M0" and each estimated parameter, in its unit."""
        xp, maps = namespace(theta), {"M0": theta[..., M0_REAL] + 1j * theta[..., M0_IMAGINARY]}
        return maps | {p.name: p.from_theta(xp.asarray(theta[..., i])) for i, p in self.estimated}

    def reported_values(self, theta: Float[np.ndarray, "... P"]) -> Float[np.ndarray, "... reported"]:
        """The reported parameters in their units, along the last axis."""
        values = theta[..., [index for index, _ in self.reported]]
        is_log = np.array([parameter.log for _, parameter in self.reported], bool)
        return np.exp(values, out=values, where=is_log)

    def sd_maps(
        self, theta: Float[np.ndarray, "... P"], variance: Float[np.ndarray, "... P"]
    ) -> dict[str, np.ndarray]:
        """The SD of each reported parameter in its unit, to first order."""
        xp = namespace(theta, variance)
        return {
            p.name: xp.sqrt(variance[..., i]) * (xp.exp(theta[..., i]) if p.log else 1)
            for i, p in self.reported
        }
