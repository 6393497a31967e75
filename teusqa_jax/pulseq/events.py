"""A sequence as blocks that follow each other, each with a pulse, gradients or sampling.

Times are whole microseconds. As in Pulseq, RF is in Hz and gradients are in Hz/m, so that a gradient's area
is a distance in k-space, in cycles per metre.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from ..errors import InputError


class Trapezoid(NamedTuple):
    """A gradient that starts `delay_us` into its block."""

    amplitude: float
    ramp_us: int
    flat_us: int
    delay_us: int = 0

    @property
    def area(self) -> float:
        return self.amplitude * (self.ramp_us + self.flat_us) / 1e6

    @property
    def duration_us(self) -> int:
        return self.flat_us + 2 * self.ramp_us


Gradients = tuple[Trapezoid | None, Trapezoid | None, Trapezoid | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Waveform:
    """A kind of RF pulse.

    Attributes:
        samples: One for each step of the RF raster, for the angle `flip_deg`.
        use: Pulseq's word for what it does.
        lead_us: From the start of its block to its centre.
        trail_us: From there to the end of the block.
        gradient: The one along z that selects a slice, if there is one.
    """

    samples: Inexact[np.ndarray, " n"]
    flip_deg: float
    use: str
    duration_us: int
    lead_us: int
    trail_us: int
    gradient: Trapezoid | None = None

    @property
    def rephasing_area(self) -> float:
        """What undoes the slice gradient from the pulse's centre on."""
        return -self.gradient.area / 2 if self.gradient else 0.0


class Pulse(NamedTuple):
    waveform: Waveform
    flip_deg: float
    phase_deg: float = 0.0

    @property
    def samples(self) -> Inexact[np.ndarray, " n"]:
        return self.waveform.samples * (self.flip_deg / self.waveform.flip_deg)


class Readout(NamedTuple):
    """The gradient along x, and the samples that are taken on its plateau from `delay_us` on."""

    gradient: Trapezoid
    samples: int
    dwell_us: float
    delay_us: int


class Labels(NamedTuple):
    """What the scanner is told of a readout. `line` and `partition` are `k1` and `k2` of the schedule."""

    line: int
    partition: int
    set: int = 0
    echo: int = 0
    average: int = 0
    is_noise: bool = False
    is_reference: bool = False


class Adc(NamedTuple):
    readout: Readout
    phase_deg: float
    labels: Labels


class Block(NamedTuple):
    duration_us: int
    gradients: Gradients = (None, None, None)
    pulse: Pulse | None = None
    sampling: Adc | None = None


class Timeline:
    """The blocks of one shot. Time counts from the centre of its first pulse, whose kind is `first`."""

    def __init__(self, first: Waveform) -> None:
        self.blocks: list[Block] = []
        self._start_us = self._now_us = -first.lead_us

    def add(self, block: Block) -> None:
        self.blocks.append(block)
        self._now_us += block.duration_us

    def wait_until(self, time_us: int) -> None:
        if time_us < self._now_us:
            raise InputError(
                f"The pulses and gradients overlap by {(self._now_us - time_us) / 1000:g} ms at "
                f"{time_us / 1000:g} ms into a shot. Check the scanner's limits."
            )
        if time_us > self._now_us:
            self.add(Block(time_us - self._now_us))

    def pulse_at(self, time_us: int, pulse: Pulse) -> None:
        waveform = pulse.waveform
        self.wait_until(time_us - waveform.lead_us)
        self.add(Block(waveform.lead_us + waveform.trail_us, (None, None, waveform.gradient), pulse))

    def finished(self, repetition_us: int) -> list[Block]:
        """All blocks, with the wait that makes the shot so long."""
        self.wait_until(self._start_us + repetition_us)
        return self.blocks
