"""What a signal model states, and what follows from that."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..checks import require_count, shape_text
from ..errors import InputError
from ..linalg.loops import varying_like
from .layout import M0_IMAGINARY, M0_NAMES, M0_REAL, TISSUE, entries, m0_of
from .parameter import Parameter, Scalar

# What the simulator holds for one tissue, counted in contrasts.
_SIMULATED_VALUES = 4096


@dataclasses.dataclass(frozen=True)
class Shot:
    """One kind of repetition of a sequence, such as the inversion and echo train of one TI.

    It is played until its fullest contrast has all its k-space lines, which gives the scan time.

    Attributes:
        tr_ms: Its duration.
        contrasts: The indices of the contrasts that it reads, in the order of the echoes.
        ti_ms: Its inversion time, if it has one, for the scanner's table.
        lines: How many lines of each of its contrasts it reads. An echo train reads one.
        centre: Which of those is nearest to the centre of k-space, counted from 0. By default the middle one.
    """

    tr_ms: Scalar
    contrasts: Sequence[int]
    ti_ms: Scalar | None = None
    lines: int = 1
    centre: int | None = None

    def __post_init__(self) -> None:
        require_count("A shot's lines", self.lines)
        if self.centre is not None:
            require_count("A shot's centre", self.centre, 0, self.lines - 1)


class SignalModel(eqx.Module):
    """A sequence: how the signal of a voxel follows from its tissue. Subclass it to add your own.

    The protocol goes into the constructor, and the tissue into the call. A subclass states `parameters`,
    `signal` and `shots`. The complex M0 that scales every signal is supplied here, so the unknowns of a
    voxel, called theta, are (Re M0, Im M0, *parameters).
    """

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The tissue parameters other than M0. A plain class attribute will do."""

    # Each model has its own number of arguments. Only this signature lets type checkers accept them all.
    @abc.abstractmethod
    def signal(self, *values: Any, **_: Any) -> Inexact[Array, " Q"]:  # noqa: ANN401
        """The signal for M0 = 1, written in `jax.numpy`.

        Args:
            *values: One scalar for each of `parameters`, in their order and in their units.

        Returns:
            One real or complex value for each of the Q contrasts.
        """

    @abc.abstractmethod
    def shots(self) -> Sequence[Shot]:
        """How the contrasts are acquired.

        Returns:
            The kinds of shot. Each contrast belongs to exactly one.
        """

    def playable(self) -> "SignalModel":
        """Make the timing fit. Sequence design passes every candidate through this.

        Returns:
            The nearest protocol that a scanner can play; by default this one.
        """
        return self

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        """What sequence design may change unless it is told otherwise.

        Returns:
            (low, high) for each such setting; by default there are none.
        """
        return {}

    def setting_shape(self, name: str) -> tuple[int, ...]:
        """How many values a setting has when sequence design frees it.

        Args:
            name: The setting.

        Returns:
            Its shape, such as one TR for each shot; by default the shape that it has now.
        """
        return getattr(self, name).shape

    def rf_power(self) -> Float[Array, ""]:
        """What `design_sequence(max_rf_power=…)` limits.

        Returns:
            The mean RF power in 180° pulses per second. A pulse counts (angle / 180°)².
        """
        raise InputError(f"{type(self).__name__} states no RF power. Define rf_power(), or drop the limit.")

    def with_pulses(self, **settings: object) -> Self:
        """The same built-in sequence with RF pulses that are not ideal. Earlier settings stay.

        Args:
            **settings: Any of these.

                - `b1`: the transmit field, as a factor on every flip angle. Inversions do not depend on it.
                - `inversion`: the share of Mz that an inversion turns over.
                - `estimate`: which of "B1" and "inversion" become parameters, with a value in each voxel.
                - `time_bandwidth`: a 2D slice, selected by Hann-windowed sincs with this time–bandwidth
                  product.
                - `pulse_shape`: instead, the amplitudes of a symmetric pulse, evenly spaced in time.
                - `refocusing_shape`: those of the refocusing pulses, if they differ.
                - `refocusing_width`: the refocused slice's thickness over the excited one's.

        Returns:
            The changed copy.
        """
        raise InputError(
            f"{type(self).__name__} has no model of its pulses, so {' and '.join(settings)} cannot be set. "
            "To have B1 or the inversion's efficiency in a model of your own, make it one of its parameters."
        )

    def with_physics(self, *effects: str, **settings: object) -> Self:
        """The same sequence, simulated pulse by pulse with effects that its closed form leaves out.

        Fitting with this model corrects the maps for them. Earlier effects and settings stay.

        Args:
            *effects: "pulses" for relaxation during the pulses, "spoiling" for RF spoiling as it is played,
                "diffusion", "mt" for magnetisation transfer, "fat", or "all".
            **settings: Any of these.

                - `T2` in ms, `D` in µm²/ms, `bound_fraction` and `fat_fraction`: what to assume in place of
                  white matter's values. Each of the last three turns its effect on. A sequence file also
                  takes `T1` and `B0`.
                - `estimate`: which of those become parameters, with a value in each voxel.
                - `voxel_mm`: sets the crushers and spoilers, for diffusion. By default the scan's.
                - `max_b1_ut`: the peak RF field, which sets the pulses' durations. By default 15.
                - `field_t`: sets the frequencies of fat. By default 3.
                - `phase_sign`: −1 for data whose phases from RF spoiling or fat turn the other way.

        Returns:
            The changed copy.
        """
        raise InputError(
            f"{type(self).__name__} has no pulses and gradients to simulate, so it cannot have "
            f"{' and '.join([*effects, *settings])}. Use a built-in sequence or a Pulseq file, or derive "
            "your model from teusqa_jax.events.EventModel."
        )

    @property
    def _is_simulated(self) -> bool:
        """Whether each signal takes the simulator, and so is worth working out only once."""
        return False

    @property
    def _is_mixture(self) -> bool:
        """Whether a fraction is among several parameters, which gives a fit more basins to fall into."""
        return len(self.parameters) > 2 and any(parameter.bounds for parameter in self.parameters)

    @property
    def _open_tissue(self) -> tuple[str, ...]:
        """The tissue's values that `with_physics` takes."""
        return ()

    def longest_readout_ms(self) -> float | None:
        """What sets this sequence's noise in `compare_sequences`.

        Returns:
            The longest readout that fits its timing; by default None, for one of the reference length.
        """
        return None

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """The saturation and decay that `signal` leaves to M0, which `compare_sequences` puts back.

        Args:
            maps: The tissue's maps by name, in their units. They include "T1" and "T2".

        Returns:
            The factor, for each voxel or for all; by default 1.
        """
        return 1.0

    @property
    def contrasts(self) -> int:
        """Q, the number of contrasts."""
        indices = sorted(index for shot in self.shots() for index in shot.contrasts)
        if not indices or indices != list(range(len(indices))):
            raise InputError(
                f"The shots of {type(self).__name__} must list each contrast 0 … Q-1 once, but list "
                f"{indices}."
            )
        return len(indices)

    @property
    def _simulated_contrasts(self) -> int:
        """How many values `signal` works out on its way, which decides how many voxels fit in a batch."""
        return max(self.contrasts, _SIMULATED_VALUES * self._is_simulated)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of theta's P entries."""
        return (*M0_NAMES, *(parameter.name for parameter in self.parameters))

    def __call__(self, theta: Float[ArrayLike, " P"]) -> Complex[Array, " Q"]:
        """The signal of one voxel: M0 times `signal`.

        Args:
            theta: (P,). For maps, use `jax.vmap` or `simulate`.

        Returns:
            (Q,), complex.
        """
        theta = jnp.asarray(theta, float)
        if theta.shape != (len(self.names),):
            raise InputError(
                f"A model takes one voxel, ({', '.join(self.names)}), but theta is "
                f"{shape_text(theta.shape)}. Use jax.vmap for maps."
            )
        return m0_of(theta) * unit_signal(self, theta[TISSUE])

    def to_maps(self, theta: Float[ArrayLike, "... P"]) -> dict[str, Array]:
        """From theta to physical units.

        Args:
            theta: (…, P).

        Returns:
            The complex "M0" and each parameter in its unit, by name. They are NumPy arrays if theta is one.
        """
        xp: ModuleType = np if isinstance(theta, np.ndarray) else jnp
        columns = xp.moveaxis(xp.asarray(theta), -1, 0)
        maps = {"M0": columns[M0_REAL] + 1j * columns[M0_IMAGINARY]}
        return maps | {p.name: p.from_theta(columns[i]) for i, p in entries(self.parameters)}

    def to_theta(self, m0: ArrayLike, *values: ArrayLike) -> Float[Array, "... P"]:
        """From physical units to theta.

        Args:
            m0: A value or a map, real or complex.
            *values: A value or a map for each of `parameters`, in their order and in their units.

        Returns:
            (…, P), with logarithms for the parameters that are held so.
        """
        if len(values) != len(self.parameters):
            raise InputError(f"Give M0 and then one value for each of {', '.join(self.names[TISSUE])}.")
        pairs = zip(self.parameters, values, strict=True)
        columns = [jnp.real(m0), jnp.imag(m0), *(jnp.log(value) if p.log else value for p, value in pairs)]
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1).astype(float)


def in_units(model: SignalModel, tissue: Float[Array, " T"]) -> list[Array]:
    """The arguments of `signal`, from the rest of theta."""
    return [jnp.exp(tissue[i]) if p.log else tissue[i] for i, p in enumerate(model.parameters)]


def unit_signal(model: SignalModel, tissue: Float[Array, " T"]) -> Inexact[Array, " Q"]:
    """The signal for M0 = 1, from the rest of theta. A real one stays real, which halves later work."""
    with varying_like(model, tissue):
        signal = _continued(model, tissue)
    if signal.shape != (model.contrasts,):
        raise InputError(
            f"{type(model).__name__}.signal returns {shape_text(signal.shape)}, but its shots list "
            f"{model.contrasts} contrasts. Return one value for each."
        )
    return signal.astype(jnp.result_type(tissue, 1j) if jnp.iscomplexobj(signal) else tissue.dtype)


def _continued(model: SignalModel, tissue: Float[Array, " T"]) -> Inexact[Array, " Q"]:
    """Beyond a parameter's bounds, the signal goes on along its tangent."""

    def signal(tissue: Array) -> Array:
        return jnp.asarray(model.signal(*in_units(model, tissue)))

    if not any(p.bounds for p in model.parameters):
        return signal(tissue)
    low, high = np.array([p.bounds or (-np.inf, np.inf) for p in model.parameters], tissue.dtype).T
    within = jnp.where(tissue < low, low, jnp.where(tissue > high, high, tissue))
    return jnp.add(*jax.jvp(signal, (within,), (tissue - within,)))


def wrap_periodic(
    model: SignalModel, theta: Float[ArrayLike, "... P"], centre: ArrayLike
) -> Float[Array, "... P"]:
    """Move each periodic parameter to within half a period of `centre`."""
    theta = jnp.asarray(theta)
    for index, parameter in entries(model.parameters):
        if parameter.period is not None:
            turns = jnp.round((theta - centre)[..., index] / parameter.period)
            theta = theta.at[..., index].add((-turns * parameter.period).astype(theta.dtype))
    return theta
