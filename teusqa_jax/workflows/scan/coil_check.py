"""Telling k-space from coil maps, which are arrays of the same shape."""

import numpy as np

# Sensitivities vary by a few times over a plane; k-space by a hundred or more.
_KSPACE_PEAK = 15


def kspace_like_coils_notes(coils: np.ndarray) -> list[str]:
    """A warning if coil maps, ([FE,] C, N1, N2), have the sharp central peak of k-space."""
    size = np.linalg.norm(coils, axis=-3)
    peak, shape = np.array(np.unravel_index(np.argmax(size), size.shape)), np.array(size.shape)
    # The first axis of a volume may be slices, which k-space has no centre along.
    from_centre = np.abs(peak - shape // 2)[-2:]
    reach = shape[-2:] // 16 + 1
    is_centred = np.all(from_centre <= reach) or not peak[-2:].any()
    if not size.any() or not is_centred or size.max() < _KSPACE_PEAK * np.median(size[size > 0]):
        return []
    return [
        f"The coil maps look like k-space: their centre is {size.max() / np.median(size[size > 0]):.0f} "
        "times their median. Give sensitivities, such as those of bart ecalib or estimate_coils."
    ]
