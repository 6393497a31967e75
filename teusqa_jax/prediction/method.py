"""The choice between the two ways to get a variance: exactly, or from draws of the posterior."""

import math
from collections.abc import Iterable

from ..checks import require_choice, shape_text
from ..encoding.sampling import AnySampling, period_of
from ..errors import InputError

Tile = tuple[int, int]
METHODS = ("exact", "matrix-free")
# The exact method's matrices then take 3.6 GB.
MAX_UNKNOWNS = 12288
# Beyond this many coupled unknowns, draws reach an η to 1% sooner than the exact method does.
BREAK_EVEN_FOR_ETA = 4096
# SD maps need only a few draws.
BREAK_EVEN_FOR_MAPS = 512


def exact_tile(
    masks: Iterable[AnySampling],
    parameters: int,
    method: str | None,
    break_even: int = BREAK_EVEN_FOR_ETA,
) -> Tile | None:
    """The period that these masks share, if the exact method is to be used with it; and None for draws.

    Args:
        parameters: P, the unknowns of a voxel.
        method: One of `METHODS`, or None for whichever is faster.
    """
    if method is not None:
        require_choice("method", method, METHODS)
    if method == "matrix-free":
        return None
    first, second = (math.lcm(*sizes) for sizes in zip(*map(period_of, masks), strict=True))
    if method is None and first * second * parameters > break_even:
        return None
    require_exact_size((first, second), parameters)
    return first, second


def require_exact_size(tile: Tile, parameters: int) -> None:
    unknowns = tile[0] * tile[1] * parameters
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"A {shape_text(tile)} grid couples {unknowns} unknowns, and the exact method takes at most "
            f"{MAX_UNKNOWNS}. Use a smaller grid such as 24x24, or grid 'full', which takes any size."
        )
