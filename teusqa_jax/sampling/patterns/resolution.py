"""The resolution that a scan really has, once k-space beyond its reach is filled with zeros."""

import math

import numpy as np
from jaxtyping import Bool

from ...report import Record, percent


def resolution(filled: Bool[np.ndarray, "N1 N2"] | None, readout_share: float | None = None) -> Record:
    """The share of k-space that was acquired: in all, and along each axis, the readout first if given."""
    reached = np.ones((1, 1), bool) if filled is None else ~filled
    readout = [] if readout_share is None else [readout_share]
    return {
        "kspace_share": float(reached.mean()) * math.prod(readout),
        "axis_share": [*readout, float(reached.any(1).mean()), float(reached.any(0).mean())],
    }


def resolution_lines(acquired: Record) -> list[str]:
    """`resolution` in words, unless it is the nominal one."""
    share = acquired["kspace_share"]
    axes = " × ".join(str(percent(part)) for part in acquired["axis_share"])
    text = (
        f"Resolution: the lines reach {percent(share)} of k-space ({axes} along the axes), and the rest is "
        f"filled with zeros. One resolved element has the volume of {1 / share:.2f} voxels.\nThat blur "
        "lowers the noise and adds bias, so compare only with scans of the same resolution."
    )
    return [text] if share < 1 else []
