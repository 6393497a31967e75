"""One planned scan: everything that prediction, validation and design start from."""

import copy
from typing import Any

import numpy as np

from .arguments import as_sigma, check_coils, check_mask, check_prior, kspace_like_coils_notes
from .encoding import level_whitening, sigma_from_snr
from .errors import InputError, shape_text
from .models.base import SignalModel
from .patterns.recipe import Pattern
from .prior import Prior
from .tissue import Tissue, clean_maps

DEFAULT_SNR = 50.0


class Scan:
    """A sequence, tissue, coils and a pattern, with the noise level and the prior settled.

    Args:
        model: The sequence.
        tissue: Full-size maps, ([FE,] N1, N2).
        coils: ([FE,] C, N1, N2).
        pattern: A `Pattern`, or a full-size mask (Q, N1, N2) of booleans or weights. By default Halton 8×4.
        snr: RMS of the fully sampled k-space over σ; 50 unless the noise is given another way.
        sigma: The SD of the real and of the imaginary part of a sample, instead of `snr`.
        noise_covariance: E[n·nᴴ], (C, C). Alone it sets the noise level. With `snr` or `sigma` it gives
            the shape only, and is scaled so that the channels' mean variance matches.
        prior: By default `Prior.default(model, tissue.m0)`.

    Attributes:
        theta: ([FE,] N1, N2, P), with invalid values replaced by the prior mean.
        roi: Boolean, without the invalid voxels.
        invalid: How many values of each map were invalid.
        mask: The full-size mask.
        coils: The coils, whitened if there is a noise covariance, so that `sigma` describes their noise.
        warnings: What is doubtful about the input, or was not used as given. Results pass them on.
    """

    def __init__(
        self,
        model: SignalModel,
        tissue: Tissue,
        coils: Any,
        pattern: Pattern | Any = None,
        *,
        snr: float | None = None,
        sigma: float | None = None,
        noise_covariance: Any = None,
        prior: Prior | None = None,
    ) -> None:
        if snr is not None and sigma is not None:
            raise InputError("Both snr and sigma are given, and each fixes the other. Give one.")
        check_coils(coils, tissue.shape)
        self.model, self.tissue, self.coils = model, tissue, np.asarray(coils, complex)
        self.prior = Prior.default(model, tissue.m0) if prior is None else prior
        check_prior(model, self.prior, tissue.shape)
        self.theta, self.roi, self.invalid = clean_maps(model, tissue, self.prior)
        self._set_pattern(Pattern() if pattern is None else pattern)

        notes, level = kspace_like_coils_notes(self.coils), None
        if unused := sorted(set(tissue.maps) - set(model.names) - tissue.spare_maps):
            notes.append(
                f"{type(model).__name__} has no parameter {' or '.join(unused)}, so that map is not used. "
                "Check the sequence, or leave the map out."
            )
        self.whitening = np.eye(self.coils.shape[-3])
        if noise_covariance is not None:
            self.whitening, level = level_whitening(noise_covariance, len(self.whitening))
            self.coils = np.einsum("dc,...cxy->...dxy", self.whitening, self.coils)
            sigma = level if snr is None and sigma is None else sigma
        if sigma is None:
            sigma = float(sigma_from_snr(model, self.theta, coils, DEFAULT_SNR if snr is None else snr))
            if not sigma > 0:
                raise InputError(
                    "There is no finite signal to set an SNR by. Check M0, the coils and the model."
                )
        as_sigma(sigma)
        self.sigma = float(sigma)
        if level is not None and not np.isclose(self.sigma, level, rtol=0.005, atol=0):
            notes.append(
                f"The noise covariance is rescaled by {(self.sigma / level) ** 2:.3g} to meet the given "
                f"{'SNR (--snr)' if snr is not None else 'σ (--sigma)'}, so only its shape counts, and a "
                "noisier channel makes the others quieter. To compare arrays, give the covariance alone."
            )
        self.warnings = tuple(notes)

    def _set_pattern(self, pattern: Pattern | Any) -> None:
        self.pattern = pattern if isinstance(pattern, Pattern) else None
        if isinstance(pattern, str):
            raise InputError(f"A pattern needs its acceleration too: pass Pattern({pattern!r}, (8, 4)).")
        self.mask = (
            self.pattern.mask(self.plane, self.model.contrasts) if self.pattern else np.asarray(pattern)
        )
        check_mask(self.mask, self.model.contrasts, self.plane)
        if not self.mask.any():
            raise InputError("The mask samples nothing. Mark at least one line.")

    def physical_coils(self) -> np.ndarray:
        """The coils as they were given, before any whitening."""
        return np.einsum("dc,...cxy->...dxy", np.linalg.inv(self.whitening), self.coils)

    @property
    def plane(self) -> tuple[int, int]:
        """(N1, N2)."""
        return self.tissue.shape[-2], self.tissue.shape[-1]

    def replace(self, *, model: SignalModel | None = None, pattern: Pattern | Any = None) -> "Scan":
        """A copy with another protocol or pattern. σ and the prior stay, so that results compare fairly."""
        scan = copy.copy(self)
        if model is not None:
            if model.names != self.model.names:
                raise InputError("The new model has other parameters. Make a new Scan for it.")
            scan.model = model
        if pattern is None:
            pattern = self.pattern or self.mask
        scan._set_pattern(pattern)
        return scan

    def __repr__(self) -> str:
        return (
            f"Scan({type(self.model).__name__}, {shape_text(self.tissue.shape)}, {self.coils.shape[-3]} "
            f"coils, {self.pattern or 'own mask'}, σ = {self.sigma:.6g})"
        )
