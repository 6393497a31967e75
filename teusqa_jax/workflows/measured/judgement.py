"""How a fit judges itself. Image series and raw data gather their evidence, and both come here."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from ...errors import Caveat, Status
from ...inference.prior import PRIOR_SHARE
from ...models.layout import Roles
from ...report import percent
from ..scan.tissue import has_signal

# Imperfect pulses and estimated coils leave up to 4% of the signal unexplained in good scans of a NIST
# phantom and a rat. With their contrasts out of order it is 12% or more.
POOR_FIT = 0.07
# Beyond this factor in χ², SD maps are off by more than a fifth.
_CHI_SQUARE_FACTOR = 1.5
# σ from a few samples of one slice is itself uncertain, so only errors of twice the noise count.
_CHI_SQUARE_FACTOR_WITHOUT_SIGMA = 4
# A fit to noise alone gives a signal-to-noise ratio of about 2, and seldom more than 3 or ever 5.
_NOISE_SNR = 3
_TISSUE_SNR = 5
_SLIVER = 1 / 3
# With this part of χ² from the grid, spokes can scatter by over a tenth more than their SD maps.
_RINGING = 0.4


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """What a finished fit knows about itself.

    Attributes:
        unexplained: The RMS of the part of the residual that is no noise, over that of the signal.
        chi_square: Of each slice: the squared residual over σ², per degree of freedom. NaN where unknown,
            and empty if it is 1 by construction.
        freedom: The degrees of freedom behind each of those.
        prior_share: Of each voxel of the tissue mask: the posterior variance over the prior's.
        support: The tissue mask.
        snr: Of each voxel: the norm of its fitted signal over the noise. None if the user drew the mask.
        likely_causes: What makes this kind of data fit poorly, as the end of a sentence.
        from_the_grid: The part of each χ² that sharp edges may cause, however right the model is.
        is_sigma_known: If not, σ is that of the residual where there is least signal.
    """

    unexplained: float
    chi_square: Float[np.ndarray, " slices"]
    freedom: Float[np.ndarray, " slices"]
    prior_share: Float[np.ndarray, "voxels P"]
    support: Bool[np.ndarray, "..."]
    snr: Float[np.ndarray, "..."] | None
    likely_causes: str
    from_the_grid: Float[np.ndarray, " slices"] | float = 0.0
    is_sigma_known: bool = True
    is_trajectory: bool = False


def tissue_mask(
    peak_signal: Float[np.ndarray, "..."], snr: Float[np.ndarray, "..."]
) -> Bool[np.ndarray, "..."]:
    """Where a voxel's strongest contrast has signal, well above the noise.

    It goes by the signal and not by M0, which is only as certain as the parameters that scale it.
    """
    return has_signal(peak_signal) & (snr > _TISSUE_SNR)


def judge(evidence: Evidence, roles: Roles) -> list[Caveat]:
    """A warning for each way in which the maps should not be trusted."""
    poor_fit = _poor_fit(evidence)
    return [
        *(poor_fit or _noise_mismatch(evidence)),
        *_ringing(evidence),
        *_on_the_prior(evidence, roles),
        *_little_tissue(evidence),
    ]


def _poor_fit(evidence: Evidence) -> list[Caveat]:
    if not evidence.unexplained > POOR_FIT:
        return []
    text = (
        f"The fit is poor: beyond the noise, {percent(evidence.unexplained)} of the signal is not explained "
        f"by the model, so the maps are likely wrong. Likely causes: {evidence.likely_causes}."
    )
    return [Caveat(text, Status.POOR_FIT)]


def _noise_mismatch(evidence: Evidence) -> list[Caveat]:
    values = evidence.chi_square
    with np.errstate(all="ignore"):
        # With few degrees of freedom, chance alone moves χ² far: allow five SDs of its logarithm.
        allowed = np.maximum(_CHI_SQUARE_FACTOR, np.exp(5 * np.sqrt(2 / evidence.freedom)))

    def where(found: np.ndarray) -> str:
        return f"In {percent(found.mean())} of the slices the" if len(values) > 1 else "The"

    notes, cause = [], "Either σ is too low, or the model"
    if not evidence.is_sigma_known:
        allowed, cause = np.maximum(allowed, _CHI_SQUARE_FACTOR_WITHOUT_SIGMA), "The model"
    if (high := values - evidence.from_the_grid > allowed).any():
        notes.append(
            f"{where(high)} residual is well above the noise (χ² up to {values[high].max():.3g}), so the SD "
            f"maps are too low. {cause} does not fit: {evidence.likely_causes}."
        )
    if evidence.is_sigma_known and (low := values < 1 / allowed).any():
        notes.append(
            f"{where(low)} residual is well below the noise (χ² down to {values[low].min():.3g}), so the SD "
            "maps are too high. Likely causes: a σ or a noise scan that belongs to other data, another "
            "bandwidth or another scale; or data that were filtered."
        )
    return [Caveat(text, Status.NOISE_MISMATCH) for text in notes]


def _ringing(evidence: Evidence) -> list[Caveat]:
    """The gaps between spokes amplify it, and its pattern changes with the voxels that are held."""
    if not (evidence.is_trajectory and np.any(np.greater(evidence.from_the_grid, _RINGING))):
        return []
    text = (
        "At this SNR, edges ring well above the noise, as the readouts end before the object's detail does. "
        "The SD maps leave that out, and are too low for single voxels. Go by the means of regions, or use "
        "more readouts."
    )
    return [Caveat(text, Status.APPROXIMATE)]


def _on_the_prior(evidence: Evidence, roles: Roles) -> list[Caveat]:
    notes = []
    for index, parameter in roles.reported:
        leaning = evidence.prior_share[:, index] > PRIOR_SHARE
        # Fluid and edges do so in any scan, so it is the typical voxel that counts.
        if leaning.size and leaning.mean() > 1 / 2:
            notes.append(
                f"The data do not determine {parameter.name}: in {percent(leaning.mean())} of the tissue it "
                "rests on the prior. Likely causes: contrasts that hardly depend on it, too few lines of "
                f"some, or much noise. If it is not wanted, give its value (--known {parameter.name}=…)."
            )
    return [Caveat(text, Status.RESTS_ON_PRIOR) for text in notes]


def _little_tissue(evidence: Evidence) -> list[Caveat]:
    if evidence.snr is None:
        return []
    causes = (
        "Likely causes: a σ that is too high, a poor fit, a few very bright voxels, or too little signal."
    )
    if not evidence.support.any():
        return [
            Caveat(
                f"The tissue mask is empty: no voxel stands out of the noise. {causes}", Status.LITTLE_TISSUE
            )
        ]
    above_noise = np.maximum(np.nan_to_num(evidence.snr) - _NOISE_SNR, 0)
    share = above_noise[evidence.support].sum() / above_noise.sum()
    if share >= _SLIVER:
        return []
    text = (
        f"The tissue mask holds only {percent(share)} of the signal, so the medians describe a sliver of the "
        f"object. {causes}"
    )
    return [Caveat(text, Status.LITTLE_TISSUE)]
