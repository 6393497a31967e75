"""Look-Locker, MP2RAGE and 3D-QALAS: after a preparation, each contrast is a block of spoiled pulses."""

import copy
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..checks import is_traced, namespace, require_count, shape_text
from ..errors import InputError
from .base import Shot
from .longitudinal import Step, inversion, recovery, spoiled_pulses, spoiled_train, steady_cycle
from .parameter import T1, T2
from .pulses import PulsedModel, Transmit, WithPulseParameters
from .readout import GRADIENT_ECHO_OVERHEAD_MS, decay_until, readout_within
from .setting import Numbers, list_setting, positive_setting, require_degrees, value_count
from .timetables import Kind, Run, ShotTable, Timetable, shortest_echo_ms
from .timing import spaced_out

MAX_LINES = 1024
# From the end of a T2 preparation to the first pulse, for the spoiler.
AFTER_T2_PREPARATION_MS = 10.0


def _block_angles(flip_deg: Numbers, blocks: int, lines: int) -> Float[Array, "..."]:
    """One value, one for each block, or a train for each: (blocks, lines)."""
    shape = jnp.shape(jnp.asarray(flip_deg)) if is_traced(flip_deg) else np.asarray(flip_deg, object).shape
    if shape in ((), (1,), (blocks,)):
        return positive_setting("flip_deg", flip_deg, blocks, "contrast")
    if shape not in ((lines,), (blocks * lines,), (blocks, lines)):
        raise InputError(
            f"flip_deg takes one value, or one per contrast ({blocks}), but has {shape_text(shape)}. A train "
            f"has {lines} values for all blocks, or {blocks}×{lines}."
        )
    flat = jnp.ravel(jnp.asarray(flip_deg)) if is_traced(flip_deg) else np.asarray(flip_deg).ravel().tolist()
    trains = positive_setting("flip_deg", flat, math.prod(shape)).reshape(-1, lines)
    return jnp.broadcast_to(trains, (blocks, lines))


class _Blocks(PulsedModel):
    """What they share. Times count from the inversion, and a block's TI is that of its pulse `centre`."""

    ti_ms: Float[Array, " TIs"]
    flip_deg: Float[Array, "..."]
    tr_ms: Float[Array, ""]
    esp_ms: Float[Array, "..."]
    lines: int = eqx.field(static=True)
    centre: int = eqx.field(static=True)
    # The pulses of each block that are contrasts, if those are not just the pulse `centre`.
    _places: tuple[int, ...] | None = eqx.field(static=True, repr=False)
    has_inversion = True

    def _set_blocks(
        self,
        ti_ms: Numbers,
        flip_deg: Numbers,
        tr_ms: Numbers,
        esp_ms: Numbers,
        lines: int,
        centre: int | None,
        spacings: int | None = None,
    ) -> None:
        require_count("lines", lines, maximum=MAX_LINES)
        centre = lines // 2 if centre is None else centre
        require_count("centre", centre, 0, lines - 1)
        self.lines, self.centre = int(lines), int(centre)
        self.pulses, self.physics, self._places = None, None, None
        self.ti_ms = list_setting("ti_ms", ti_ms, "TIs")
        self.flip_deg = _block_angles(flip_deg, self._block_count, self.lines)
        self.tr_ms, self.esp_ms = (
            positive_setting("tr_ms", tr_ms),
            positive_setting("esp_ms", esp_ms, spacings, "block"),
        )

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        require_degrees(self.flip_deg, 90)
        waits, length = self._waits_ms(np), self.lines * np.max(np.asarray(self.esp_ms))
        if (worst := -waits.min()) > 1e-6 * float(self.tr_ms):
            ti = np.asarray(self.ti_ms)
            what, remedy = "The first block would start before the inversion", "Raise the first TI"
            if waits.argmin() == len(ti):
                what, remedy = f"The last block overruns TR = {float(self.tr_ms):g} ms", "Raise tr_ms"
            elif later := int(waits.argmin()):
                what = f"The blocks at TI {ti[later - 1]:g} and {ti[later]:g} ms overlap"
                remedy = "Give rising TIs, and move them apart"
            raise InputError(
                f"{what}: {self.lines} lines take {length:g} ms. {remedy} by {worst:g} ms, or read fewer "
                "lines in a block (--set lines=…)."
            )

    @property
    def _block_count(self) -> int:
        return len(self.ti_ms)

    def _lead_ms(self, xp: ModuleType) -> Array | float:
        """From the start of a shot to its inversion."""
        return 0.0

    def _waits_ms(self, xp: ModuleType) -> Float[Array, " TIs+1"]:
        """Before each block that follows the inversion, and from the last one to the next shot."""
        esp = xp.asarray(self.esp_ms)
        starts = xp.append(
            xp.asarray(self.ti_ms) - self.centre * esp, xp.asarray(self.tr_ms) - self._lead_ms(xp)
        )
        return starts - xp.append(0, starts[:-1] + self.lines * esp)

    def _after_the_inversion(self, transmit: Transmit, t1_ms: Array) -> tuple[Step, Step]:
        """What comes before each of those blocks, and after the last one."""
        waits = self._waits_ms(jnp)
        inverted = inversion(jnp.where(np.arange(len(self.ti_ms)) == 0, transmit.inversion, -1))
        return inverted.then(recovery(waits[:-1], t1_ms)), recovery(waits[-1], t1_ms)

    def _read(self, transmit: Transmit, t1_ms: Array, before: Step, rest: Step) -> Float[Array, " Q"]:
        """The steady signal of each block's pulses that are read. `rest` ends a shot."""
        flip, in_phase = transmit.excite(self.flip_deg)
        tipped, places = jnp.sin(flip) * in_phase, self._read_places
        if self._has_trains:
            so_far = spoiled_train(flip.T, self.esp_ms, t1_ms)
            within, block = (Step(*(part[at] for part in so_far)) for at in (places, -1))  # type: ignore[index]
            tipped = tipped.T[places]
        else:
            within, block = (
                spoiled_pulses(count, flip, self.esp_ms, t1_ms) for count in (places[:, None], self.lines)
            )
        is_first = np.arange(self._block_count) == 0
        resting = Step(jnp.where(is_first, rest.gain, 1), jnp.where(is_first, rest.offset, 0))
        to_block = resting.then(before)
        return (within(to_block(steady_cycle(to_block.then(block)))) * tipped).T.ravel()

    @property
    def _has_trains(self) -> bool:
        return self.flip_deg.ndim == 2

    @property
    def _read_places(self) -> Int[np.ndarray, " read"]:
        return np.array(self._places or [self.centre])

    def _at_places(self, places: Int[np.ndarray, " read"]) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, "_places", tuple(places.tolist()))
        return changed

    def _angles_of_blocks(self, blocks: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n*lines"]:
        """Each of their pulses' index into `flip_deg`."""
        if self._has_trains:
            return (blocks[:, None] * self.lines + np.arange(self.lines)).ravel()
        return np.repeat(blocks % self.flip_deg.size, self.lines)

    def _preparations(self, xp: ModuleType) -> list[Run]:
        """The pulses before the first block that follows the inversion."""
        return [Run(Kind.INVERSION, self._lead_ms(xp))]

    def _timetable(self) -> Timetable:
        xp, lines = namespace(self), np.arange(self.lines)
        runs, esp_ms = self._preparations(xp), xp.reshape(xp.asarray(self.esp_ms, float), (-1, 1))
        times = self._lead_ms(xp) + xp.asarray(self.ti_ms, float)[:, None] + (lines - self.centre) * esp_ms
        blocks = np.arange(self._block_count - len(self.ti_ms), self._block_count)
        runs.append(Run(Kind.EXCITATION, times, self._angles_of_blocks(blocks)))
        kinds = np.concatenate([np.full(np.size(run.time_ms), run.kind) for run in runs])
        read = np.flatnonzero(kinds == Kind.EXCITATION).reshape(-1, self.lines)[:, self._read_places]
        shot = ShotTable.of(runs, self.tr_ms, read, offset_ms=shortest_echo_ms(esp_ms))
        return Timetable({Kind.EXCITATION: xp.ravel(self.flip_deg)}, [shot], is_rf_spoiled=True)

    def shots(self) -> list[Shot]:
        if self._places:
            return [Shot(self.tr_ms, range(self._block_count * len(self._places)))]
        first_ti_ms = namespace(self).asarray(self.ti_ms)[0]
        return [Shot(self.tr_ms, range(self._block_count), first_ti_ms, self.lines, self.centre)]

    def setting_shape(self, name: str) -> tuple[int, ...]:
        is_one_angle = name == "flip_deg" and not self._has_trains
        return (self._block_count,) if is_one_angle else super().setting_shape(name)

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return {"ti_ms": (10, 8000), "tr_ms": (1000, 10000), "flip_deg": (1, 15)}

    def playable(self) -> Self:
        esp = jnp.broadcast_to(self.esp_ms, self.ti_ms.shape)
        before, after = self.centre * esp, (self.lines - self.centre) * esp
        # Only two blocks can differ in their spacing, so one distance serves all.
        ti_ms = spaced_out(self.ti_ms, before[0], after[0] + before[-1])
        end = self._lead_ms(jnp) + ti_ms[-1] + after[-1]
        return eqx.tree_at(
            lambda model: (model.ti_ms, model.tr_ms), self, (ti_ms, jnp.maximum(self.tr_ms, end))
        )

    def _preparation_energy(self) -> float:
        return 1.0

    def rf_power(self) -> Float[Array, ""]:
        reading = self.lines * self._block_count * jnp.mean((self.flip_deg / 180) ** 2)
        return (self._preparation_energy() + reading) / (self.tr_ms / 1000)

    def longest_readout_ms(self) -> float:
        return readout_within(self.esp_ms, GRADIENT_ECHO_OVERHEAD_MS)

    def m0_per_proton_density(self, maps: Mapping[str, np.ndarray]) -> np.ndarray:
        return decay_until(np.asarray(self.esp_ms) / 2, maps)


class _InversionBlocks(_Blocks):
    parameters = WithPulseParameters(T1)

    def signal(self, t1_ms: Array, *pulse_values: Array) -> Float[Array, " Q"]:
        if self.physics:
            return self._simulated(pulse_values, T1=t1_ms)
        return self._over_the_voxel(
            lambda transmit: self._read(transmit, t1_ms, *self._after_the_inversion(transmit, t1_ms)),
            pulse_values,
        )


class LookLocker(_InversionBlocks):
    """Look-Locker (Rev. Sci. Instrum. 1970, doi:10.1063/1.1684482): small pulses follow one inversion.

    theta is (Re M0, Im M0, ln T1), with one contrast for each TI. A contrast is a block of `lines` spoiled
    pulses, each of which changes Mz to 1 − (1 − Mz·cos α)·exp(−esp/T1). Its signal is M0·Mz·sin α at the
    pulse that reads the centre of k-space, in the steady state over inversions. A `Scan` and raw data give
    each line the signal of its own pulse instead. The decay until the echo is part of the apparent M0.

    Args:
        ti_ms: From the inversion to each block's pulse `centre`, rising. By default 16 blocks follow each
            other without a gap.
        flip_deg: The flip angle: one value, or one per block; or a train of `lines` values, for all blocks or
            for each.
        tr_ms: From inversion to inversion.
        esp_ms: From pulse to pulse within a block.
        lines: The pulses of a block, each of which reads one line.
        centre: Which of them reads the centre of k-space, counted from 0. By default the middle one.
    """

    def __init__(
        self,
        ti_ms: Numbers | None = None,
        flip_deg: Numbers = 6,
        tr_ms: Numbers = 5000,
        esp_ms: Numbers = 6,
        lines: int = 32,
        centre: int | None = None,
    ) -> None:
        if ti_ms is None:
            require_count("lines", lines, maximum=MAX_LINES)
            first = lines // 2 if centre is None else centre
            spacing = positive_setting("esp_ms", esp_ms)
            ti_ms = 10 + (first + lines * np.arange(16)) * (spacing if is_traced(spacing) else float(spacing))
        self._set_blocks(ti_ms, flip_deg, tr_ms, esp_ms, lines, centre)


class MP2RAGE(_InversionBlocks):
    """MP2RAGE (Marques et al., NeuroImage 2010, doi:10.1016/j.neuroimage.2009.10.002), by default as at 3 T.

    It is `LookLocker` with two long blocks, and has the same equations and assumptions. theta is (Re M0, Im
    M0, ln T1). Two magnitudes leave T1 ambiguous, so fit complex images, or give the first its sign.

    Args:
        ti_ms: From the inversion to each block's pulse `centre`.
        flip_deg: The flip angle: one value, or one per block; or a train of `lines` values, for all blocks or
            for each.
        tr_ms: From inversion to inversion.
        esp_ms: From pulse to pulse within a block: one value, or one for each of two blocks.
        lines: The pulses of a block, each of which reads one line.
        centre: Which of them reads the centre of k-space, counted from 0. By default the middle one.
    """

    def __init__(
        self,
        ti_ms: Numbers = (700, 2500),
        flip_deg: Numbers = (4, 5),
        tr_ms: Numbers = 5000,
        esp_ms: Numbers = 7.1,
        lines: int = 176,
        centre: int | None = None,
    ) -> None:
        self._set_blocks(
            ti_ms, flip_deg, tr_ms, esp_ms, lines, centre, 2 if value_count(ti_ms) == 2 else None
        )


class QALAS(_Blocks):
    """3D-QALAS (Kvernby et al., JCMR 2014, doi:10.1186/s12968-014-0102-0), for T1 and T2.

    theta is (Re M0, Im M0, ln T1, ln T2). The first contrast follows a T2 preparation, and the others an
    inversion. Each is a block with the equations and assumptions of `LookLocker`. The preparation tips Mz by
    90°·B1, refocuses it twice without loss, and tips it back. With ideal pulses it multiplies Mz by
    exp(−t2_prep_ms/T2). The first block starts 10 ms after it.

    Args:
        ti_ms: From the inversion to each later block's pulse `centre`, rising.
        flip_deg: The flip angle: one value, or one per block; or a train of `lines` values, for all blocks or
            for each.
        tr_ms: From one T2 preparation to the next.
        esp_ms: From pulse to pulse within a block.
        lines: The pulses of a block, each of which reads one line.
        centre: Which of them reads the centre of k-space, counted from 0.
        t2_prep_ms: The T2 preparation's duration.
        delay_ms: From its end to the inversion.
    """

    t2_prep_ms: Float[Array, ""]
    delay_ms: Float[Array, ""]
    parameters = WithPulseParameters(T1, T2)

    def __init__(
        self,
        ti_ms: Numbers = (110, 1010, 1910, 2810),
        flip_deg: Numbers = 4,
        tr_ms: Numbers = 4500,
        esp_ms: Numbers = 5.8,
        lines: int = 128,
        centre: int = 0,
        t2_prep_ms: Numbers = 100,
        delay_ms: Numbers = 800,
    ) -> None:
        self._set_blocks(ti_ms, flip_deg, tr_ms, esp_ms, lines, centre)
        self.t2_prep_ms = positive_setting("t2_prep_ms", t2_prep_ms)
        self.delay_ms = positive_setting("delay_ms", delay_ms)

    def __check_init__(self) -> None:
        if not is_traced(self) and (needed := self._first_block_end_ms(np)) > float(self.delay_ms) * (
            1 + 1e-6
        ):
            raise InputError(
                f"The first block ends {needed:g} ms after the T2 preparation, which is after the inversion. "
                f"Raise delay_ms to at least {needed:g}, or read fewer lines in a block."
            )

    @property
    def _block_count(self) -> int:
        return len(self.ti_ms) + 1

    def _lead_ms(self, xp: ModuleType) -> Array:
        return xp.asarray(self.t2_prep_ms) + xp.asarray(self.delay_ms)

    def _first_block_end_ms(self, xp: ModuleType) -> Array:
        return AFTER_T2_PREPARATION_MS + self.lines * xp.asarray(self.esp_ms)

    def _t2_preparation(self, transmit: Transmit, t1_ms: Array, t2_ms: Array) -> Step:
        tip = jnp.multiply(transmit.b1, jnp.pi / 2)
        quarter, half = (recovery(self.t2_prep_ms / parts, t1_ms) for parts in (4, 2))
        along_z = quarter.then(Step(-1.0)).then(half).then(Step(-1.0)).then(quarter)
        left = Step(jnp.cos(tip)).then(along_z).then(Step(jnp.cos(tip)))
        return Step(left.gain + jnp.sin(tip) ** 2 * jnp.exp(-self.t2_prep_ms / t2_ms), left.offset)

    def _preparations(self, xp: ModuleType) -> list[Run]:
        end_ms, esp_ms = (xp.asarray(ms, float) for ms in (self.t2_prep_ms, self.esp_ms))
        first_block_ms = end_ms + AFTER_T2_PREPARATION_MS + np.arange(self.lines) * esp_ms
        return [
            Run(Kind.TIPPING, 0.0),
            Run(Kind.TURNING, end_ms * np.array([0.25, 0.75]), phase_deg=90.0),
            Run(Kind.TIPPING, end_ms, phase_deg=180.0),
            Run(Kind.EXCITATION, first_block_ms, self._angles_of_blocks(np.zeros(1, int))),
            *super()._preparations(xp),
        ]

    def signal(self, t1_ms: Array, t2_ms: Array, *pulse_values: Array) -> Float[Array, " Q"]:
        if self.physics:
            return self._simulated(pulse_values, T1=t1_ms, T2=t2_ms)

        def at(transmit: Transmit) -> Float[Array, " Q"]:
            first = self._t2_preparation(transmit, t1_ms, t2_ms).then(
                recovery(AFTER_T2_PREPARATION_MS, t1_ms)
            )
            later, rest = self._after_the_inversion(transmit, t1_ms)
            wait_ms = (self.delay_ms - self._first_block_end_ms(jnp)) * (np.arange(len(self.ti_ms)) == 0)
            before = Step(*map(jnp.append, first, recovery(wait_ms, t1_ms).then(later)))
            return self._read(transmit, t1_ms, before, rest)

        return self._over_the_voxel(at, pulse_values)

    def default_bounds(self) -> dict[str, tuple[float, float]]:
        return super().default_bounds() | {"t2_prep_ms": (30, 200), "delay_ms": (100, 5000)}

    def playable(self) -> Self:
        delay_ms = jnp.maximum(self.delay_ms, self._first_block_end_ms(jnp))
        return _Blocks.playable(eqx.tree_at(lambda model: model.delay_ms, self, delay_ms))

    def _preparation_energy(self) -> float:
        """The inversion, two refocusing pulses and two of 90°."""
        return 3.5
