"""How many virtual channels keep nearly all of a scan's sensitivity."""

import numpy as np
from jaxtyping import Array, Complex

from ...inference.compression import Compression, channel_overlaps
from ...runtime.devices import one_blas_thread

_LOST_SENSITIVITY = 0.01
# Fewer channels for the SD maps take a second solver's code, and may fail their check. That has to be repaid.
_WORTHWHILE_SHARE = 0.6


def needed_channels(
    samples: list[Complex[np.ndarray, "n C"]], coils: list[Complex[Array | np.ndarray, "C N1 N2"] | None]
) -> int:
    """As many as the most demanding slice needs. Without its coils, its samples stand in for them."""
    needed = 1
    with one_blas_thread:
        for own, maps in zip(samples, coils, strict=True):
            if maps is None:
                finite = np.where(np.isfinite(own), own, 0).astype(complex)
                energy = np.linalg.eigvalsh(finite.T @ finite.conj())
                # The weakest mixture holds only noise, which all have alike.
                energy -= energy[0]
            else:
                energy = np.linalg.eigvalsh(channel_overlaps(np.reshape(maps, (len(maps), -1))))
            needed = max(needed, int(np.sum(np.cumsum(energy) > _LOST_SENSITIVITY * energy.sum())))
    return min(needed + needed % 2, samples[0].shape[1])


def channels_for_sd_maps(sizes: Compression | None, channels: int) -> int | None:
    """Those of the fit's steps, if they are few enough; and else None for all."""
    return sizes.channels if sizes and (sizes.channels or channels) <= _WORTHWHILE_SHARE * channels else None
