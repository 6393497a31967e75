"""Which parameters a sequence can determine, from how its signal changes with each in white matter."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...models.physics import DEFAULT_STATES, WHITE_MATTER
from ...models.played import Recording, recording_in
from ...models.simulator.phase_graph import Conditions, play
from ...models.simulator.spins import Spins
from ...runtime.programs import compiled

# A factor of e in a parameter has to change the signal by this share, beyond what the others and M0 can. At
# an SNR of 200 its CV is then 10%.
LEAST_SENSITIVITY = 0.05
# What counts like such a factor in ΔB0.
_B0_HZ = 25.0
_STEP, _REAL = 0.05, 1e-3
_CASES = ("usual", "T1", "T2", "B0", "with diffusion", "D", "B1")


class Probe(NamedTuple):
    """Each readout's signal in white matter, and how it changes.

    Attributes:
        changes: For a factor of e in each parameter, or its like in ΔB0 without the readout's own phase.
        turn_deg: Added to every receiver's phase, it makes the signal as real as it can be.
    """

    signal: Complex[np.ndarray, " r"]
    changes: dict[str, Complex[np.ndarray, " r"]]
    turn_deg: float
    is_real: bool

    def of(self, readouts: Int[np.ndarray, " Q"]) -> "Probe":
        changes = {name: change[readouts] for name, change in self.changes.items()}
        return self._replace(signal=self.signal[readouts], changes=changes)


class _Text(eqx.Module):
    events: str = eqx.field(static=True)


def probe(recording: Recording) -> Probe:
    """With one simulation of a few tissues."""
    by_position = np.asarray(_probed(_Text(recording.as_text())))[..., recording.order]
    signals = dict(zip(_CASES, by_position.mean(1), strict=True))
    usual = signals["usual"]
    turn = np.exp(-0.5j * np.angle(np.sum(usual**2)))
    upper_half = (turn * by_position[:, by_position.shape[1] // 2 :].mean(1)).real
    off = np.abs(turn * by_position.mean(1) - upper_half)[np.array(_CASES) != "B0"]
    signals["B0"] *= np.exp(-2j * np.pi * _STEP * _B0_HZ * recording.offset_ms / 1000)
    changes = {name: (signals[name] - usual) / _STEP for name in ("T1", "T2", "B0")}
    changes["D"] = (signals["D"] - signals["with diffusion"]) / _STEP
    return Probe(usual, changes, -np.angle(turn, deg=True), bool(off.max() <= _REAL * np.abs(usual).max()))


@compiled
def _probed(text: _Text) -> Complex[Array, "cases positions readouts"]:
    events = recording_in(text.events).events
    positions = np.zeros(1) if events.positions is None else np.append(-events.positions, events.positions)
    cases = np.array(_CASES)
    t1, t2, diffusion = (WHITE_MATTER[name] * np.exp(_STEP * (cases == name)) for name in ("T1", "T2", "D"))
    diffusion *= np.isin(cases, ["with diffusion", "D"])
    spins = Spins(t1, t2, _STEP * _B0_HZ * (cases == "B0"), diffusion)

    def of_case(case: tuple[Spins, Array]) -> Array:
        conditions = Conditions(case[1], 1.0, False, False, DEFAULT_STATES)
        return jax.vmap(lambda position: play(events, case[0], conditions, position))(positions)

    return jax.lax.map(of_case, (spins, jnp.where(cases == "B1", 0.85, 1.0)))


def turned(recording: Recording, turn_deg: float) -> Recording:
    trains = [
        train._replace(readouts=train.readouts._replace(phase_deg=train.readouts.phase_deg + turn_deg))
        for train in recording.events.trains
    ]
    return recording._replace(events=dataclasses.replace(recording.events, trains=trains))


class Sensitivities:
    """How the contrasts change with each parameter, as a share of their signal, weighted by their lines."""

    def __init__(
        self, found: Probe, offset_ms: Float[np.ndarray, " Q"], lines: Int[np.ndarray, " Q"]
    ) -> None:
        def column(change: Complex[np.ndarray, " Q"]) -> Float[np.ndarray, " 2*Q"]:
            weighted = np.sqrt(lines) * change / (np.linalg.norm(np.sqrt(lines) * found.signal) or 1)
            return np.append(weighted.real, weighted.imag)

        # A model with several echo times always has their decay and their phase.
        self._has_echoes = bool(np.ptp(offset_ms))
        # Otherwise, ΔB0 and −ΔB0 give the same magnitudes.
        self._cycles_phase = not (found.is_real or self._has_echoes)
        factors = [np.ones(1), 1j, *[np.abs(offset_ms), 1j * offset_ms] * self._has_echoes]
        self._free = [column(factor * found.signal) for factor in factors]
        self._columns = {name: column(change) for name, change in found.changes.items()}

    def determined(self) -> tuple[str, ...]:
        """The strongest are taken first, for as long as all that are taken stay distinct."""
        names: list[str] = []
        for name in sorted(["T1", "T2", "D", *["B0"] * self._cycles_phase], key=self._own, reverse=True):
            if all(self._own(one, [*names, name]) >= LEAST_SENSITIVITY for one in (*names, name)):
                names.append(name)
        return (*names, *["T2star", "B0"] * self._has_echoes)

    def needs_b0(self) -> bool:
        """Whether off-resonance does more than turn each readout's phase."""
        return self._own("B0") >= LEAST_SENSITIVITY / 5

    def shifts(self, held: str, names: Sequence[str]) -> dict[str, float]:
        """The share by which the doubling of a held parameter moves each of the fitted relaxation times."""
        fitted = [name for name in names if name in ("T1", "T2")]
        return dict(zip(fitted, np.expm1(np.log(2) * self._fitted(held, fitted)[1]).tolist(), strict=True))

    def _own(self, name: str, others: Sequence[str] = ()) -> float:
        return self._fitted(name, [other for other in others if other != name])[0]

    def _fitted(self, name: str, others: Sequence[str]) -> tuple[float, np.ndarray]:
        """What M0 and the others leave of its change, and how far they move for that."""
        basis = np.column_stack([*self._free, *(self._columns[other] for other in others)])
        weights = np.linalg.lstsq(basis, self._columns[name], rcond=1e-6)[0]
        return float(np.linalg.norm(self._columns[name] - basis @ weights)), weights[len(self._free) :]
