"""Find the voxels whose samples fit a second, distant set of parameters as well as the one that was found.

The SD of a fit describes one optimum. Other optima show as peaks among the dictionary's matches, so the fit
is started again from those.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ...errors import Caveat, Status
from ...inference.prior import Prior
from ...inference.voxel_cost import ImageKind
from ...inference.voxel_fit import Dictionary, VoxelFits
from ...models.base import SignalModel, wrap_periodic
from ...models.layout import M0_IMAGINARY, M0_REAL, TISSUE, Roles
from ...models.pulses import PULSE_PARAMETERS
from ...report import percent
from ..compression.signals import fresh_signals
from .voxel_jobs import dictionary_for, fit_on_all_cores

# A rival's χ², with the prior's, is less than this above the fit's, and it is over so many SDs away.
_AS_GOOD, _APART_SDS = 6.0, 4.0
# All voxels are searched only if one of so many has a rival. Matches are found for as many at a time.
_SAMPLE = 256
_AT_ONCE = 2**14
# The grid alone does not lower a match by this factor.
_NEAR_MATCH = 0.8
# Noise near a null leaves a few voxels ambiguous in any series of magnitudes.
_NOTABLE_SHARE = 0.05


class Rivals:
    """The search for them among the voxels of one fit, which are the rows of its arrays.

    Args:
        refit: Fits these rows again, each from this atom of the dictionary.
        prior: For all rows, or for each; without the known values.
        peaks_only: Do not also start from the atoms beside each fit. Those find the rivals that lost signs
            or a flat cost make, which have no peak of their own.
    """

    def __init__(
        self,
        model: SignalModel,
        roles: Roles,
        found: VoxelFits,
        refit: Callable[[Int[np.ndarray, " n"], Int[np.ndarray, " n"]], VoxelFits],
        prior: Prior,
        sigma: float,
        peaks_only: bool = False,
    ) -> None:
        self._peaks_only = peaks_only
        self._model, self._found, self._refit, self._prior, self._sigma = model, found, refit, prior, sigma
        # A pulse that is too weak or too strong can give the same signal, and the same tissue.
        self._judged = [index for index, one in roles.reported if one.name not in PULSE_PARAMETERS]
        self._estimated = [index for index, _ in roles.estimated]
        self._known = [index for index, name in enumerate(model.names) if name in roles.known]

    def marked(
        self,
        rows: Int[np.ndarray, " n"],
        dictionary: Dictionary,
        data: Inexact[np.ndarray, "V Q"],
        used: Bool[np.ndarray, "V Q"],
    ) -> Bool[np.ndarray, " V"]:
        """Which of these rows have one. For magnitudes, the dictionary's atoms are magnitudes too."""
        is_marked = np.zeros(len(data), bool)
        if not (self._judged and rows.size and len(dictionary.atoms) > 1):
            return is_marked

        def starts_for(some: np.ndarray) -> np.ndarray:
            parts = np.array_split(some, -(-len(some) // _SAMPLE))
            return np.concatenate(
                [self._starts(dictionary, data[part], used[part], part) for part in parts], 1
            )

        sample = rows[:: -(-rows.size // _SAMPLE)]
        starts = starts_for(sample)
        in_sample = self._has_rival(np.tile(sample, len(starts)), starts.ravel()).reshape(starts.shape)
        is_marked[sample] = in_sample.any(0)
        if in_sample.any() and len(sample) < len(rows):
            for starts in starts_for(rows)[in_sample.any(1)]:
                is_marked[rows] |= self._has_rival(rows, np.where(is_marked[rows], -1, starts))
        return is_marked

    def _starts(
        self, dictionary: Dictionary, data: np.ndarray, used: np.ndarray, rows: np.ndarray
    ) -> Int[np.ndarray, "starts n"]:
        """The two best other peaks, and the atoms beside the fit; or −1."""
        from scipy.ndimage import maximum_filter

        tissues, atoms = np.asarray(dictionary.tissues), np.asarray(dictionary.atoms)
        count, theta = tissues.shape[1], np.asarray(self._found.theta)[rows]
        steps, first = round(len(tissues) ** (1 / count)), TISSUE.start
        step = np.ptp(tissues, axis=0) / (steps - 1)
        match = np.abs(data @ atoms.conj().T) ** 2 / (used @ np.abs(atoms.T) ** 2 + 1e-30)
        for index in self._known:
            off = np.abs(tissues[:, index - first] - theta[:, index, None])
            match[off > off.min(1, keepdims=True) + 1e-9] = -1
        on_grid = match.reshape(len(rows), *[steps] * count)
        is_peak = (on_grid == maximum_filter(on_grid, (1, *[3] * count), mode="nearest")).reshape(match.shape)
        axes = [index - first for index in self._judged]

        def cells_from(centre: np.ndarray) -> np.ndarray:
            return (tissues[:, axes] - centre[:, None, axes]) / step[axes]

        def best(is_allowed: np.ndarray) -> np.ndarray:
            return np.where(is_allowed.any(1), np.argmax(np.where(is_allowed, match, -2), 1), -1)

        cells = cells_from(theta[:, TISSUE])
        is_peak &= (match >= 0) & (np.abs(cells).max(-1) > 1)
        if self._peaks_only:
            is_peak &= match >= _NEAR_MATCH * match.max(1, keepdims=True) - _AS_GOOD * self._sigma**2
        second = best(is_peak)
        third = best(is_peak & (np.abs(cells_from(tissues[second])).max(-1) > 1.5))
        beside = (best(np.abs(cells[..., 0] - side) <= 0.5) for side in (-1.5, 1.5) if not self._peaks_only)
        return np.array([second, third, *beside])

    def _has_rival(self, rows: np.ndarray, starts: np.ndarray) -> Bool[np.ndarray, " n"]:
        is_rival, tried = np.zeros(len(rows), bool), rows[starts >= 0]
        if not tried.size:
            return is_rival
        own, other = (
            VoxelFits(*(field[tried] for field in self._found)),
            self._refit(tried, starts[starts >= 0]),
        )
        apart = np.abs(np.asarray(wrap_periodic(self._model, other.theta - own.theta, 0)))
        is_apart = (apart > _APART_SDS * np.sqrt(np.fmax(own.variance, other.variance)))[:, self._judged].any(
            1
        )
        is_as_good = self._chi_square(other, tried) < self._chi_square(own, tried) + _AS_GOOD
        is_rival[starts >= 0] = is_apart & is_as_good & np.asarray(other.converged)
        return is_rival

    def _chi_square(self, fits: VoxelFits, rows: np.ndarray) -> Float[np.ndarray, " n"]:
        prior = self._prior.select(lambda maps: maps[rows])
        of_prior = (np.asarray(fits.theta) - np.asarray(prior.mean)) ** 2 / np.asarray(prior.variance)
        return np.sum(np.abs(fits.residual) ** 2, 1) / self._sigma**2 + of_prior[:, self._estimated].sum(1)


def ambiguous_in_volume(
    model: SignalModel,
    roles: Roles,
    theta: Float[np.ndarray, "V P"],
    variance: Float[np.ndarray, "V P"],
    snr: Float[np.ndarray, " V"],
    priors: tuple[Prior, Prior],
    is_sampled: Bool[np.ndarray, " Q"],
) -> Bool[np.ndarray, " V"]:
    """Which voxels of a reconstruction have a rival, while all others stay as they are.

    To change one voxel costs as much χ² as in an image series that holds its fitted signal, at its SNR.

    Args:
        priors: Without the known values, and with them.
    """
    is_marked = np.zeros(len(theta), bool)
    if not (len(theta) and roles.reported):
        return is_marked
    dictionary = dictionary_for(model, priors[1].pooled())

    def marked(rows: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        unit = fresh_signals(model, theta[rows, TISSUE]) * is_sampled
        m0 = snr[rows] / np.linalg.norm(unit, axis=1)
        data, used = unit * m0[:, None], np.broadcast_to(is_sampled, unit.shape)
        free, whole = (_with_free_m0(one.select(lambda maps: maps[rows]), m0.max()) for one in priors)

        def refit(some: np.ndarray, atoms: np.ndarray) -> VoxelFits:
            voxels = data[some], used[some], whole.select(lambda maps: maps[some]), atoms
            return fit_on_all_cores(model, voxels, 1.0, dictionary, ImageKind())

        own = VoxelFits(theta[rows], 0 * m0, variance[rows], 0 * data, m0 > 0)
        rivals = Rivals(model, roles, own, refit, free, 1.0, peaks_only=True)
        return rivals.marked(np.arange(len(rows)), dictionary, data, used)

    rows = np.arange(len(theta))
    if marked(rows[:: -(-len(rows) // _SAMPLE)]).any():
        for part in np.array_split(rows, -(-len(rows) // _AT_ONCE)):
            is_marked[part] = marked(part)
    return is_marked


def _with_free_m0(prior: Prior, size: float) -> Prior:
    wide = prior.holding(
        dict.fromkeys((M0_REAL, M0_IMAGINARY), 0.0), dict.fromkeys((M0_REAL, M0_IMAGINARY), 100 * size)
    )
    return Prior(wide.mean, wide.covariance, prior.measured)


def ambiguity_notes(is_ambiguous: Bool[np.ndarray, " voxels"], is_magnitude: bool) -> list[Caveat]:
    """For the voxels with tissue."""
    if not is_ambiguous.size or is_ambiguous.mean() <= _NOTABLE_SHARE:
        return []
    remedy = "the images' phases or MP2RAGE's uniform image, " * is_magnitude
    text = (
        f"In {percent(is_ambiguous.mean())} of the tissue, two distant answers fit equally well. The maps "
        "hold one of them, and the SDs do not count the other. The map 'ambiguous' marks those voxels. Give "
        f"{remedy}more contrasts or a narrower prior."
    )
    return [Caveat(text, Status.AMBIGUOUS)]
