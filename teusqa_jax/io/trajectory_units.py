"""The unit of a stored trajectory. No format fixes one, so it is recognised by where the trajectory ends."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..checks import require_choice, shape_text
from ..errors import InputError
from ..sampling.trajectory import is_beyond_the_edge

CYCLES = "cycles"
# The edge of k-space in the units that need only the matrix, and then in those of 1/mm.
_EDGES = {"half": 0.5, "one": 1.0, "radians": math.pi}
_PER_MM = {"1/mm": 1, "1/m": 1000, "rad/mm": 2 * math.pi, "rad/m": 2000 * math.pi}
UNITS = (CYCLES, *_EDGES, *_PER_MM)
_ASK = (
    "State it with --trajectory-unit: cycles across the field of view, as in BART; half, one or radians, "
    "for an edge of k-space at ±0.5, ±1 or ±π; or 1/m, 1/mm, rad/m or rad/mm."
)
# A trajectory that is made for a matrix ends at least this far out.
_NEAR_THE_EDGE = 0.9


class Space(NamedTuple):
    """What is known of the matrix that a trajectory is for.

    Attributes:
        oversampled: The size of a header's oversampled readout, whose cycles some writers count.
    """

    plane: tuple[int, int] | None = None
    voxel_mm: Float[np.ndarray, " 2"] | None = None
    oversampled: int | None = None


def in_cycles(
    name: object, positions: Float[np.ndarray, "... 2"], space: Space, unit: str | None, usual: str | None
) -> tuple[Float[np.ndarray, "... 2"], tuple[int, int]]:
    """The positions in cycles across the field of view, and the matrix.

    Args:
        unit: What the user stated.
        usual: The format's own convention, if it has one. It holds unless the trajectory is too short for it.
    """
    if unit is not None:
        require_choice("trajectory unit", unit, UNITS)
    if np.isinf(positions).any() or not np.nan_to_num(positions).any():
        raise InputError(f"The trajectory of {name} is empty, or not finite. Export it again.")
    if np.nanmin(positions) >= 0:
        raise InputError(
            f"The trajectory of {name} runs from {np.nanmin(positions):.4g} to {np.nanmax(positions):.4g}, "
            "but the centre of k-space must be at 0. Subtract the centre's position."
        )
    reach = np.nanmax(np.abs(positions.reshape(-1, 2)), 0)
    # Only a matrix of six has its edge within π.
    is_short = reach.max() <= 1.01 * math.pi and (space.plane is None or max(space.plane) > 6)
    unit = unit or (None if is_short else usual)
    if space.plane is None:
        if unit != CYCLES:
            raise InputError(
                f"The trajectory of {name} ends at ±{reach.max():.3g}, and is not in cycles across the "
                "field of view, so it does not tell the matrix. Give that with --matrix."
            )
        return positions, _matrix_for(positions, reach)
    half, edges = np.divide(space.plane, 2), _edges(space)
    if unit is not None and unit not in edges:
        raise InputError(
            f"A trajectory in {unit} needs a field of view, and {name} states none. Rescale it to cycles."
        )
    fitting = (
        [unit]
        if unit
        else [
            one
            for one, edge in edges.items()
            if np.max(reach / edge + 0.5 / half) >= _NEAR_THE_EDGE
            and not is_beyond_the_edge(reach * (half / edge), space.plane)
        ]
    )
    if not fitting or not all(np.allclose(edges[one], edges[fitting[0]], rtol=1e-3) for one in fitting):
        doubt = f"could be {' or '.join(fitting)}" if fitting else "is not clear"
        raise InputError(
            f"The trajectory of {name} ends at ±{reach.max():.4g}. For a matrix of "
            f"{shape_text(space.plane)}, its unit {doubt}. {_ASK}"
        )
    return positions * (half / edges[fitting[0]]), space.plane


def _edges(space: Space) -> dict[str, Float[np.ndarray, " 2"]]:
    """Where k-space ends along each axis, in each unit that `space` can tell."""
    assert space.plane is not None
    edges = {CYCLES: np.divide(space.plane, 2)} | {unit: np.full(2, edge) for unit, edge in _EDGES.items()}
    if space.oversampled:
        edges["cycles of the oversampled readout"] = edges[CYCLES] * space.oversampled / space.plane[0]
    if space.voxel_mm is not None:
        edges |= {unit: factor * 0.5 / space.voxel_mm for unit, factor in _PER_MM.items()}
    return edges


def _matrix_for(positions: Float[np.ndarray, "... 2"], reach: Float[np.ndarray, " 2"]) -> tuple[int, int]:
    """The smallest even one. A star or a spiral is round, though none of its readouts may end on an axis."""
    radius = np.nanmax(np.linalg.norm(positions, axis=-1))
    is_round = reach.min() > _NEAR_THE_EDGE * radius
    first, second = (max(2, 2 * math.ceil(size - 1e-3)) for size in ((radius, radius) if is_round else reach))
    return first, second
