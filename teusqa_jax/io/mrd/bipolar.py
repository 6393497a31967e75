"""The phase of the reversed echoes of a multi-echo gradient echo, from the imaging lines themselves.

Off-resonance adds a phase that grows evenly with the echo time. So what a reversed echo has beyond the
straight line through the echoes on either side is the error of reading backwards. It is taken as linear along
the readout.
"""

from collections.abc import Sequence

import ismrmrd
import numpy as np
from jaxtyping import Complex, Int

from .file import MrdFile, has_flag
from .grid import Grid
from .phase_correction import PhaseCorrection, linear_phase
from .readout import extents, to_image_space

# The strongest lines hold nearly all the signal.
_MOST_LINES = 256


def measure_bipolar(
    file: MrdFile,
    rows: Int[np.ndarray, " lines"],
    places: Int[np.ndarray, "lines 3"],
    grid: Grid,
    te_ms: Sequence[float],
) -> tuple[PhaseCorrection | None, list[str]]:
    """The correction, if the echoes are bipolar; or a note if it cannot be found.

    Args:
        rows: The imaging readouts.
        places: Their (contrast, k1, k2 or slice). The contrast is angle × echoes + echo.
    """
    is_reversed = has_flag(file.heads, ismrmrd.ACQ_IS_REVERSE)
    if is_reversed[rows].all() or not is_reversed[rows].any():
        return None, []
    row_at = dict(zip(map(tuple, places.tolist()), rows.tolist(), strict=True))
    triples = [
        (echo, *trio)
        for (contrast, *line), row in row_at.items()
        if 0 < (echo := contrast % len(te_ms)) < len(te_ms) - 1
        and None not in (trio := (row_at.get((contrast - 1, *line)), row, row_at.get((contrast + 1, *line))))
        and is_reversed[trio[0]] == is_reversed[trio[2]] != is_reversed[row]
    ]
    if not triples:
        return None, [
            f"The echoes of {file.path} are bipolar, but no line is read at three in a row, and there are no "
            "phase-correction lines. Their phase error stays, and goes into ΔB0."
        ]
    found = np.array(triples)
    # One echo, so that all its lines have the same times to their neighbours.
    echo = int(np.argmax(np.bincount(found[:, 0], file.power[found[:, 2]])))
    found = found[found[:, 0] == echo, 1:]
    found = found[np.argsort(-file.power[found[:, 1]])[:_MOST_LINES]]
    read, order = np.unique(found, return_inverse=True)
    starts = extents(file, np.isin(np.arange(len(file.heads)), rows), grid.samples)[read, 0]
    profiles = np.nan_to_num(to_image_space(file.readouts(read), starts, grid)).astype(complex)
    earlier, middle, later = (profiles[:, column] for column in order.reshape(found.shape).T)
    products = [np.sum(middle * other.conj(), (1, 2)) for other in (earlier, later)]
    offset, slope = _without_off_resonance(products, np.diff(te_ms[echo - 1 : echo + 2]))
    sign = 1 if is_reversed[found[0, 1]] else -1
    return PhaseCorrection(sign * offset * is_reversed, sign * slope * is_reversed), []


def _without_off_resonance(
    products: list[Complex[np.ndarray, " FE"]], gaps_ms: np.ndarray
) -> tuple[float, float]:
    """The offset and slope of θ, from products whose phases are θ + ω·(first gap) and θ − ω·(second gap)."""
    weights, middle = gaps_ms[::-1] / gaps_ms.sum(), len(products[0]) // 2
    slope = float(weights @ [linear_phase(one)[1] for one in products])
    turned = [one * np.exp(-1j * slope * (np.arange(len(one)) - middle)) for one in products]
    # Voxel by voxel, off-resonance cancels however it varies along the readout.
    strength = np.abs(turned[0] * turned[1])
    inside = strength > 0.01 * strength.max()
    phases = np.unwrap(np.angle(turned)[:, inside])
    x, theta = np.flatnonzero(inside) - middle, weights @ phases
    more_slope, offset = (
        np.polyfit(x, theta, 1, w=np.sqrt(strength[inside])) if len(x) > 1 else (0, theta.sum())
    )
    # Of the values that a wrap of either phase allows, the error is the smallest.
    wraps = np.round(np.average(phases, 1, strength[inside]) / (2 * np.pi))
    tried = [
        offset - 2 * np.pi * weights @ (wraps + more) for more in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
    ]
    return float(min(tried, key=abs) - (slope + more_slope) * middle), float(slope + more_slope)
