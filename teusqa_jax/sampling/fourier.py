"""The package's one Fourier convention, that of `bart fft -u`.

Along an axis of length N, with x and k counted from index N // 2:

    sample(k) = Σ_x image(x)·exp(−2πi·k·x/N) / √N

It is orthonormal, so white noise has the same σ in both domains.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from ..linalg.voxelwise import matrix_product


def to_kspace(images: Complex[np.ndarray, "N ..."]) -> Complex[np.ndarray, "N ..."]:
    """The transform of the first axis, on the host."""
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(images, 0), axis=0, norm="ortho"), 0)


def to_images(kspace: Complex[np.ndarray, "N ..."]) -> Complex[np.ndarray, "N ..."]:
    """The inverse of `to_kspace`."""
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, 0), axis=0, norm="ortho"), 0)


def near_centre(
    planes: Complex[Array, "... N1 N2"], first: Int[np.ndarray, " K1"], second: Int[np.ndarray, " K2"]
) -> Complex[Array, "... K1 K2"]:
    """A plain FFT over N, at a few frequencies along each axis."""
    rows, columns = (
        jnp.asarray(np.exp(-2j * np.pi * np.outer(steps, np.arange(size)) / size) / size, planes.dtype)
        for steps, size in zip((first, second), planes.shape[-2:], strict=True)
    )
    return rows @ matrix_product(planes, columns.T)


def origin_phase(size: int) -> Complex[np.ndarray, " size"]:
    """What turns a plain FFT's output into this transform's, in the plain FFT's order of frequencies.

    A plain FFT counts x from index 0. Moving the origin to N // 2 is a linear phase in k-space.
    """
    turns = np.arange(size) * (size // 2) % size / size
    # For an even size it is exactly ±1.
    return np.round(np.exp(2j * np.pi * turns), 16 if size % 2 else 0)
