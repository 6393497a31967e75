"""A sequence as blocks that follow each other, each with a pulse, gradients or sampling.

Times are whole microseconds. As in Pulseq, RF is in Hz and gradients are in Hz/m, so that a gradient's area
is a distance in k-space, in cycles per metre.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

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

    def corners(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The times in its block and the amplitudes between which it is linear."""
        times_us = np.cumsum([self.delay_us, self.ramp_us, self.flat_us, self.ramp_us])
        return times_us, np.array([0, self.amplitude, self.amplitude, 0])


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    """Gx + i·Gy of a spiral, in the middle of each step of the raster. It starts and ends at zero."""

    samples: Complex[np.ndarray, " n"]
    raster_us: int
    delay_us: int

    @functools.cached_property
    def area(self) -> complex:
        return complex(self.samples.sum()) * self.raster_us / 1e6


class Shaped(NamedTuple):
    """One axis of a turned spiral: the real part of `factor` times the course."""

    course: Course
    factor: complex

    @property
    def samples(self) -> Float[np.ndarray, " n"]:
        return (self.factor * self.course.samples).real

    @property
    def area(self) -> float:
        return (self.factor * self.course.area).real

    def corners(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """As of a trapezoid."""
        steps = np.arange(-0.5, len(self.course.samples) + 1).clip(0, len(self.course.samples))
        return self.course.delay_us + self.course.raster_us * steps, np.pad(self.samples, 1)


Gradient = Trapezoid | Shaped
Gradients = tuple[Gradient | None, Gradient | None, Gradient | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Waveform:
    """A kind of RF pulse.

    Attributes:
        samples: At even steps, for the angle `flip_deg`.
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
    """`phase_deg` holds at its centre, and `slice_m` is where along z it selects its slice."""

    waveform: Waveform
    flip_deg: float
    phase_deg: float = 0.0
    slice_m: float = 0.0

    @property
    def offset_hz(self) -> float:
        return self.waveform.gradient.amplitude * self.slice_m if self.waveform.gradient else 0.0

    @property
    def samples(self) -> Inexact[np.ndarray, " n"]:
        return self.waveform.samples * (self.flip_deg / self.waveform.flip_deg)


class Readout(NamedTuple):
    """The gradient of a line or a spiral before it is turned, and the samples from `delay_us` on.

    Attributes:
        duration_us: Of its block.
        echo_us: When in that block it passes the centre of k-space.
        start: kx + i·ky at the start of the block.
        end: Likewise at its end.
        reach: The farthest that `end` can lie from the centre, whatever a spiral's length.
    """

    gradient: Trapezoid | Course
    samples: int
    dwell_us: float
    delay_us: int
    duration_us: int
    echo_us: int
    start: complex
    end: complex
    reach: float


class Labels(NamedTuple):
    """What the scanner is told of a readout. `line` and `partition` are `k1` and `k2` of the schedule."""

    line: int
    partition: int
    set: int = 0
    echo: int = 0
    average: int = 0
    is_noise: bool = False
    is_reference: bool = False
    slice: int | None = None


class Adc(NamedTuple):
    readout: Readout
    phase_deg: float
    labels: Labels


class Block(NamedTuple):
    """`is_gap` marks the pause that GE's interpreter adds to a segment, and that a file leaves out."""

    duration_us: int
    gradients: Gradients = (None, None, None)
    pulse: Pulse | None = None
    sampling: Adc | None = None
    is_gap: bool = False


class Timeline:
    """The blocks of one shot. Time counts from the centre of its first pulse, whose kind is `first`."""

    def __init__(self, first: Waveform, gap_us: int) -> None:
        self.blocks: list[Block] = []
        self._gap_us = gap_us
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
        if self.blocks and waveform.use in ("excitation", "inversion"):
            self._end_segment(time_us - waveform.lead_us)
        self.wait_until(time_us - waveform.lead_us)
        self.add(Block(waveform.lead_us + waveform.trail_us, (None, None, waveform.gradient), pulse))

    def segment_at(self, time_us: int, blocks: list[Block]) -> None:
        """Blocks that another timeline made, from their start."""
        if self.blocks:
            self._end_segment(time_us)
        self.wait_until(time_us)
        for block in blocks:
            self.add(block)

    def finished(self, repetition_us: int) -> list[Block]:
        """All blocks, with the wait that makes the shot so long."""
        self._end_segment(self._start_us + repetition_us)
        return self.blocks

    def _end_segment(self, time_us: int) -> None:
        self.wait_until(time_us - self._gap_us)
        if self._gap_us:
            self.add(Block(self._gap_us, is_gap=True))
