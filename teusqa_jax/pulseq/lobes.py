"""How long gradients take. The slew limit holds for all axes together, which also spares the nerves."""

import bisect
import functools
import math
from typing import NamedTuple

from ..models.readout import GAMMA
from .setup import Scanner, on_raster

# The long spoiler may ramp on from a crusher's ramp, and nerves take the two for one of twice the length.
_LONG_LOBES_SHARE = 0.4


class Lobes(NamedTuple):
    """The timing of trapezoids that fill one block. An axis that is never used has a ramp of 0."""

    duration_us: int
    ramps_us: tuple[int, ...]


def strongest(scanner: Scanner) -> float:
    """In Hz/m."""
    return GAMMA * scanner.max_gradient_mt_m / 1000


def fastest(scanner: Scanner) -> float:
    """In Hz/m per µs."""
    return GAMMA * scanner.max_slew_t_m_s / 1e6


def ramp_time(scanner: Scanner, amplitude: float) -> int:
    """The shortest, in µs, to a gradient of so many Hz/m."""
    return on_raster(scanner, abs(amplitude) / fastest(scanner))


@functools.lru_cache(1024)
def shortest_lobes(
    scanner: Scanner,
    x: float,
    y: float,
    z: float,
    is_turned: bool = False,
    least_us: int = 0,
    together: float = 1.0,
) -> Lobes:
    """For areas up to these. Each axis ramps as slowly as the time allows.

    Args:
        is_turned: Whether x and y are the largest parts of one area, and so are never both at their most.
        together: The slew rate of all axes together, as a share of the limit of each.
    """
    step, areas = int(scanner.gradient_raster_us), (1e6 * x, 1e6 * y, 1e6 * z)

    def ramps_within(duration_us: int) -> tuple[int, ...]:
        return tuple(
            int(min(duration_us / 2, duration_us - area / strongest(scanner)) // step) * step if area else 0
            for area in areas
        )

    def fits(duration_us: int) -> bool:
        pairs = list(zip(areas, ramps_within(duration_us), strict=True))[is_turned:]
        if any(area and ramp_us < step for area, ramp_us in pairs):
            return False
        slews = [area / (ramp_us * (duration_us - ramp_us)) for area, ramp_us in pairs if area]
        return max([*slews, math.hypot(*slews) / together]) <= fastest(scanner)

    enough_us = max(areas) / strongest(scanner) + ramp_time(scanner, 2 * strongest(scanner))
    durations = range(least_us, on_raster(scanner, 2 * enough_us + least_us + 4 * step), step)
    duration_us = durations[bisect.bisect(durations, False, key=fits)]
    return Lobes(duration_us, ramps_within(duration_us))


def long_lobe(scanner: Scanner, duration_us: int) -> tuple[Lobes, float]:
    """One along y that takes this long, and its largest area."""
    step, share = int(scanner.gradient_raster_us), _LONG_LOBES_SHARE
    ramp_us = min(ramp_time(scanner, strongest(scanner) / share), duration_us // (2 * step) * step)
    amplitude = min(strongest(scanner), share * fastest(scanner) * ramp_us)
    return Lobes(duration_us, (0, ramp_us, 0)), amplitude * (duration_us - ramp_us) / 1e6
