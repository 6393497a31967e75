"""How long a readout can be, which sets its noise. Sequences are compared by these rules of thumb."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike

# Of protons, in Hz/T.
GAMMA = 42.576e6
# Well within the limits of clinical 1.5 T and 3 T systems.
CAUTIOUS_GRADIENT_MT_M, CAUTIOUS_SLEW_T_M_S = 24.0, 100.0
# That of a sequence which states none.
REFERENCE_READOUT_MS = 5.0
# What the pulse, the phase encoding and the crushers or the spoiler take of the time between two pulses.
SPIN_ECHO_OVERHEAD_MS, GRADIENT_ECHO_OVERHEAD_MS = 2.5, 2.0
# Turning the readout gradient round between two echoes.
REVERSAL_MS = 0.3
# At 100 Hz per pixel, fat and off-resonance already shift an image by several voxels.
_LONGEST_MS = 10.0
_LEAST_SHARE = 0.2


def readout_within(interval_ms: ArrayLike, overhead_ms: float) -> float:
    """The readout that fits the shortest of these intervals."""
    interval = float(np.min(interval_ms))
    return min(max(interval - overhead_ms, _LEAST_SHARE * interval), _LONGEST_MS)


def decay_until(te_ms: ArrayLike, maps: Mapping[str, np.ndarray]) -> np.ndarray:
    """What is left of a gradient echo at its echo time. Without a map of T2*, T2 stands in for it."""
    return np.exp(-float(np.min(te_ms)) / maps.get("T2star", maps["T2"]))
