"""The ways in which a user states a scan's noise."""

import dataclasses
import functools

import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from ...checks import require_number
from ...errors import InputError
from ...models.base import SignalModel
from ...models.timing import cartesian_readout_ms
from ...sampling.whitening import whitening_at_mean_sigma
from ..arrays.simulation import sigma_from_snr
from .reference import Reference, Seen, density_at_image_snr, noise_density

# The paper's.
DEFAULT_SNR = 50.0
ONLY_RATIOS = "No noise level is given, so only ratios between scans hold."
_LEVELS = {
    "snr": "SNR (--snr)",
    "sigma": "σ (--sigma)",
    "image_snr": "SNR (--image-snr)",
    "reference": "reference (--reference)",
}


@dataclasses.dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The arguments of `Scan` that concern the noise."""

    snr: float | None = None
    sigma: float | None = None
    image_snr: float | None = None
    reference: Reference | None = None
    bandwidth_hz: float | None = None
    covariance: ArrayLike | None = None
    correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        if len(self._given) > 1:
            raise InputError(
                f"Both {' and '.join(self._given[:2])} are given, and each fixes the other. Give one."
            )
        if not isinstance(self.reference, Reference | None):
            raise InputError("reference must be a Reference. To read one from a file, use io.read_reference.")
        if self.covariance is not None and self.correlation is not None:
            raise InputError("The noise has both a covariance and a correlation, as a helmet's. Give one.")
        if self.bandwidth_hz is not None:
            require_number("bandwidth_hz, which is per voxel,", self.bandwidth_hz, 5, 20_000)
            if not self.is_physical:
                raise InputError(
                    "The bandwidth changes the noise only if that comes from a reference or an image's SNR. "
                    "Give one (--reference, --image-snr), or leave out the bandwidth."
                )

    @property
    def _given(self) -> list[str]:
        return [name for name in _LEVELS if getattr(self, name) is not None]

    @property
    def is_physical(self) -> bool:
        """Whether σ follows the voxel size, the matrix and the readout."""
        return self.image_snr is not None or self.reference is not None

    @property
    def is_assumed(self) -> bool:
        return not self._given and self.covariance is None

    @functools.cached_property
    def _covariance_sigma(self) -> float | None:
        if self.covariance is None:
            return None
        return whitening_at_mean_sigma(self.covariance, len(np.asarray(self.covariance)))[1]

    def whitened(
        self, coils: Complex[np.ndarray, "*FE C N1 N2"]
    ) -> tuple[Complex[np.ndarray, "C C"], Complex[np.ndarray, "*FE C N1 N2"]]:
        """The matrix that whitens the noise at its mean σ, and the coils after that."""
        if (shape := self.correlation if self.covariance is None else self.covariance) is None:
            return np.eye(coils.shape[-3]), coils
        whitening = whitening_at_mean_sigma(shape, coils.shape[-3])[0]
        return whitening, (whitening @ coils.reshape(*coils.shape[:-2], -1)).reshape(coils.shape)

    def density(self, seen: Seen, lines: int) -> float:
        """The noise density of a physical level. `lines` are those of the scan's fully sampled image."""
        if self.reference is not None:
            return noise_density(self.reference, seen)
        assert self.image_snr is not None
        return density_at_image_snr(self.image_snr, seen, lines)

    def readout_ms(self, model: SignalModel) -> float:
        return 1000 / self.bandwidth_hz if self.bandwidth_hz else cartesian_readout_ms(model)

    def of_kspace(
        self,
        model: SignalModel,
        theta: Float[np.ndarray, "*FE N1 N2 P"],
        coils: Complex[np.ndarray, "*FE C N1 N2"],
    ) -> float:
        """σ from the SNR of k-space, or from the covariance."""
        if self.snr is None and self._covariance_sigma:
            return self._covariance_sigma
        sigma = float(sigma_from_snr(model, theta, coils, DEFAULT_SNR if self.snr is None else self.snr))
        if not sigma > 0:
            raise InputError("There is no finite signal to set an SNR by. Check M0, the coils and the model.")
        return sigma

    def readout_notes(self, model: SignalModel) -> list[str]:
        longest = model.longest_readout_ms()
        if not self.bandwidth_hz or longest is None or self.readout_ms(model) <= 1.001 * longest:
            return []
        return [
            f"At {self.bandwidth_hz:.0f} Hz/voxel a readout lasts {self.readout_ms(model):.3g} ms, but this "
            f"sequence has room for about {longest:.3g} ms. The noise falls with its length, so check that "
            "it fits."
        ]

    def rescaling_notes(self, sigma: float) -> list[str]:
        if self._covariance_sigma is None or np.isclose(sigma, self._covariance_sigma, rtol=0.005, atol=0):
            return []
        return [
            f"The noise covariance is rescaled by {(sigma / self._covariance_sigma) ** 2:.3g} to meet the "
            f"given {_LEVELS[self._given[0]]}, so only its shape counts, and a noisier channel makes the "
            "others quieter. To compare arrays, give the covariance alone."
        ]

    def lines(self, voxel: str) -> list[str]:
        """For the heading of a scan whose voxels have this size."""
        if self.is_physical:
            return [f"Voxels of {voxel}, with the noise of {self}"]
        return [f"{ONLY_RATIOS} Give --reference or --image-snr."] * self.is_assumed

    def __str__(self) -> str:
        if self.reference is not None:
            return str(self.reference)
        if self.image_snr is not None:
            return f"an image SNR of {self.image_snr:g}"
        if self.snr is not None:
            return f"a k-space SNR of {self.snr:g}"
        if self.is_assumed:
            return f"an assumed k-space SNR of {DEFAULT_SNR:g}"
        return f"σ = {self.sigma or self._covariance_sigma:.4g}"
