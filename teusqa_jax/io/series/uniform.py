"""MP2RAGE's uniform image, UNI, which holds the sign that the first magnitude image has lost.

With the two complex images a and b, it is Re{a·conj(b)} / (|a|² + |b|²), from −½ to ½.
"""

import dataclasses
import re

import numpy as np

from ...errors import InputError
from ...workflows.scan.tissue import has_signal
from .images import Image

# The stored values of −½ and ½: as they are, shifted, and as Siemens' integers.
_RANGES = ((-0.5, 0.5), (0.0, 1.0), (0.0, 4095.0))
# Its size must agree with the magnitudes so well in the median voxel. Coil combination leaves about 0.01.
_AGREEMENT = 0.05


def is_uniform(image: Image) -> bool:
    words = [
        *re.findall("[A-Z0-9]+", image.path.name.upper()),
        *(image.sidecar.words("ImageType") if image.sidecar else ()),
    ]
    is_timed = bool(image.timing and image.timing.ti_ms)
    return "UNIT1" in words or (not is_timed and "UNI" in words)


def with_signs(first: Image, second: Image, uniform: Image) -> Image:
    """The magnitudes after the first TI, with their signs. Those after the second count as positive."""
    a, b = np.nan_to_num(first.values.astype(float)), np.nan_to_num(second.values.astype(float))
    bright = has_signal(np.hypot(a, b))
    expected = (a * b)[bright] / (a**2 + b**2)[bright]
    readings = [(uniform.values.astype(float) - low) / (high - low) - 0.5 for low, high in _RANGES]
    errors = [np.nanmedian(np.abs(np.abs(one[bright]) - expected)) for one in readings]
    if not min(errors) <= _AGREEMENT:
        raise InputError(
            f"{uniform.path} is not the uniform image of {first.path} and {second.path}. Give the one of the "
            "same scan, or their phases."
        )
    return dataclasses.replace(
        first, values=np.where(readings[int(np.argmin(errors))] < 0, -1, 1) * first.values
    )
