"""The noise level and covariance of measured data, and coil compression."""

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Int

from ...checks import require_count, require_finite, require_positive, shape_text
from ...errors import InputError
from ...sampling.kinds import AnySampling, as_sampling

OUTER_SHARE = 0.1
# Their median gives σ to about 10%.
_FEWEST_DIFFERENCES = 100


def noise_covariance(
    samples: Complex[ArrayLike, "C ..."], dwell_ratio: float = 1.0
) -> Complex[np.ndarray, "C C"]:
    """The channels' noise covariance, from a noise scan. Noise has no mean, so none is subtracted.

    Args:
        samples: (C, …), with the channels first.
        dwell_ratio: The noise scan's dwell time over that of the imaging readouts.

    Returns:
        E[n·nᴴ] of the imaging samples, (C, C). Its diagonal is 2σ².
    """
    noise = np.asarray(samples, complex).reshape(np.shape(samples)[0], -1)
    require_finite("The noise scan", noise)
    require_positive("dwell_ratio", dwell_ratio)
    if noise.shape[1] <= len(noise):
        raise InputError(
            f"{noise.shape[1]} noise samples cannot give the covariance of {len(noise)} channels. "
            "Give more, with channels along the first axis."
        )
    return dwell_ratio * noise @ noise.conj().T / noise.shape[1]


def estimate_sigma(
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    mask: AnySampling,
    repeat: Complex[ArrayLike, "*FE Q C N1 N2"] | None = None,
) -> float:
    """The noise level, from the outermost tenth of the sampled k-space.

    From one scan, the signal that is left there makes σ too large, by many times at a high SNR.
    `reconstruct_volume` takes it from the residual of the fit instead.

    Args:
        kspace: ([FE,] Q, C, N1, N2).
        mask: (Q, N1, N2), or a `Trajectory`.
        repeat: A second scan of the same object. The signal then cancels in the difference, as in the paper.

    Returns:
        The SD of a sample's real part, and of its imaginary part.
    """
    data, sampling = np.asarray(kspace), as_sampling(mask)
    radius, weights = sampling.radius(), np.asarray(sampling.weights)
    if data.ndim < 4 or (data.shape[-4], *data.shape[-2:]) != weights.shape or not weights.any():
        raise InputError(
            f"kspace, ([FE,] Q, C, N1, N2), is {shape_text(data.shape)} and needs a mask (Q, N1, N2) that "
            f"samples something, but the mask is {shape_text(weights.shape)}."
        )
    if repeat is not None and np.shape(repeat) != data.shape:
        raise InputError(
            f"The two scans differ in shape: {shape_text(data.shape)}, {shape_text(np.shape(repeat))}."
        )
    q, k1, k2 = np.argwhere(weights)[outermost(radius[weights != 0])].T

    def outer(scan: ArrayLike) -> np.ndarray:
        return np.moveaxis(np.asarray(scan), -3, 0)[..., q, k1, k2] * np.sqrt(weights[q, k1, k2])

    if repeat is None:
        return robust_sigma(outer(data))
    difference = outer(data) - outer(repeat)
    require_finite("kspace", difference)
    return float(np.sqrt(np.mean(np.abs(difference) ** 2) / 4))


def outermost(radius: Float[np.ndarray, " n"]) -> Int[np.ndarray, " m"]:
    """The indices of the samples that are farthest from the centre of k-space."""
    return np.argsort(-radius, kind="stable")[: max(1, round(OUTER_SHARE * len(radius)))]


def robust_sigma(samples: np.ndarray) -> float:
    """From the median magnitude, which a few samples with signal do not move."""
    sizes = np.abs(samples[np.isfinite(samples)])
    sigma = float(np.median(sizes) / np.sqrt(2 * np.log(2))) if sizes.size else 0.0
    if not sigma > 0:
        raise InputError("The outer k-space is zero, so it shows no noise. Give σ yourself.")
    return sigma


def compression_matrix(
    kspace: Complex[ArrayLike, "... C N1 N2"], channels: int
) -> Complex[np.ndarray, "V C"]:
    """Compress many channels into their strongest combinations, called virtual coils.

    Whiten first. Apply the result to k-space and coils alike: `einsum("vc,...cxy->...vxy", matrix, array)`.

    Args:
        kspace: (…, C, N1, N2).
        channels: V, how many virtual coils to keep.

    Returns:
        (V, C), with orthonormal rows, which keep white noise white.
    """
    data = np.moveaxis(np.asarray(kspace), -3, 0)
    require_count("The number of virtual coils", channels, maximum=len(data))
    data = data.reshape(len(data), -1)
    require_finite("kspace", data)
    return np.linalg.eigh(data @ data.conj().T)[1][:, ::-1][:, :channels].conj().T


def sigma_from_texture(images: np.ndarray, inside: np.ndarray) -> float:
    """From second differences along the first two image axes, of which smooth anatomy leaves only noise.

    Args:
        images: (Q, …).
        inside: The voxels with tissue. The median ignores the edges among them.
    """
    axes = [axis for axis, size in enumerate(inside.shape) if size > 2][:2]
    rough = np.where(inside, images.real, np.nan)
    for axis in axes:
        rough = np.diff(rough, 2, axis + 1) / np.sqrt(6)
    rough = np.abs(rough[np.isfinite(rough)])
    if len(axes) < 2 or rough.size < _FEWEST_DIFFERENCES:
        raise InputError("There are no more samples than unknowns, so residuals show no noise. Give sigma.")
    # The median size of a normal variable is 0.6745 SDs. Data without noise get a trace of it.
    return max(float(np.median(rough)) / 0.6745, 1e-5 * float(np.nanmax(np.abs(images))))
