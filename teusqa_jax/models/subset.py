"""Models that keep only some of another's contrasts."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from ..checks import require_count
from ..errors import InputError
from .base import Shot, SignalModel
from .parameter import Parameter
from .timing import is_interleaved


class Subset(SignalModel):
    """A sequence that is played in full, but of which only some contrasts are stored.

    An IR-TSE series, with one image for each TI, is `Subset(IPFSE(...), echoes=[0])`.

    Args:
        model: What is played.
        contrasts: The indices of its contrasts that are kept, in the order of the data.
        echoes: Instead, the positions within every shot that are kept.
    """

    model: SignalModel
    kept: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, model: SignalModel, contrasts: Iterable[int] | None = None, echoes: Iterable[int] | None = None
    ) -> None:
        if echoes is not None and contrasts is None:
            echoes, shots = list(echoes), model.shots()
            for echo in echoes:
                require_count("An echo index", echo, 0, min(len(shot.contrasts) for shot in shots) - 1)
            kept = [shot.contrasts[echo] for shot in shots for echo in echoes]
        elif contrasts is not None and echoes is None:
            kept = list(contrasts)
        else:
            raise InputError("Subset takes either contrasts or echoes. Give exactly one.")
        total = model.contrasts
        for index in kept:
            require_count("A contrast index", index, 0, total - 1)
        if not kept or len(set(kept)) < len(kept):
            raise InputError(f"Subset needs at least one contrast and each only once, but got {kept}.")
        self.model, self.kept = model, tuple(int(index) for index in kept)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.model.parameters

    @property
    def interleaved(self) -> bool:
        return is_interleaved(self.model)

    def signal(self, *values: Array) -> Inexact[Array, " Q"]:
        return self.model.signal(*values)[np.array(self.kept)]

    def with_pulses(self, **settings: object) -> Self:
        return eqx.tree_at(lambda subset: subset.model, self, self.model.with_pulses(**settings))

    def with_physics(self, *effects: str, **settings: object) -> Self:
        return eqx.tree_at(lambda subset: subset.model, self, self.model.with_physics(*effects, **settings))

    @property
    def _is_simulated(self) -> bool:
        return self.model._is_simulated

    @property
    def _open_tissue(self) -> tuple[str, ...]:
        return self.model._open_tissue

    def longest_readout_ms(self) -> float | None:
        return self.model.longest_readout_ms()

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray | float:
        return self.model.m0_per_proton_density(maps)

    def shots(self) -> list[Shot]:
        return [
            dataclasses.replace(
                shot, contrasts=[self.kept.index(q) for q in shot.contrasts if q in self.kept]
            )
            for shot in self.model.shots()
            if any(q in self.kept for q in shot.contrasts)
        ]


class Picked(SignalModel):
    """Any of a model's contrasts, for a solver. Unlike in a `Subset`, they may repeat and are data."""

    model: SignalModel
    rows: Int[Array | np.ndarray, " n"]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.model.parameters

    def signal(self, *values: Array) -> Inexact[Array, " n"]:
        return jnp.asarray(self.model.signal(*values))[self.rows]

    def shots(self) -> list[Shot]:
        return [Shot(1.0, range(len(self.rows)))]

    @property
    def _is_simulated(self) -> bool:
        return self.model._is_simulated

    @property
    def _simulated_contrasts(self) -> int:
        return max(len(self.rows), self.model._simulated_contrasts)
