"""One planned scan: everything that prediction, validation and design start from."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex

from ...checks import as_sigma, check_coils, require_choice, shape_text
from ...errors import Caveat, InputError, Status
from ...inference.estimator import ESTIMATORS, MAP_ESTIMATOR
from ...inference.pipeline import PIPELINES
from ...inference.prior import Prior
from ...inference.problem import Problem
from ...models.base import SignalModel
from ...models.layout import Roles
from ...models.per_pulse import BLOCKS, CENTRE, PULSES, has_blocks, per_pulse
from ...models.pulses import PULSE_PARAMETERS, as_scanned, physics_notes
from ...sampling.encoding import Encoding
from ...sampling.kinds import AnySampling, as_sampling
from ...sampling.patterns.recipe import Pattern, mask_or_trajectory
from ...sampling.patterns.sizes import VoxelSize, voxel_size
from ...sampling.pulse_order import PulseOrder, pulse_order
from ...sampling.trajectory import Trajectory
from ...sampling.whitening import whitening_at_mean_sigma
from ..arrays.simulation import sigma_from_snr
from ..compression.stand_in import interpolated
from ..inputs import check_compress, check_prior, known_sds, known_values
from .coil_check import kspace_like_coils_notes
from .dwell import as_played
from .tissue import Tissue, clean_maps

# The paper's.
DEFAULT_SNR = 50.0

PatternOrSampling = Pattern | AnySampling


class Scan:
    """A planned scan: a sequence, tissue, coils and a sampling pattern, with the noise and the prior settled.

    Args:
        model: The sequence.
        tissue: Full-size maps, ([FE,] N1, N2).
        coils: The sensitivities, ([FE,] C, N1, N2), at any scale.
        pattern: A `Pattern`, a `Trajectory`, an `Encoding`, or a full-size mask (Q, N1, N2) of booleans or
            weights. By default Halton 8×4.
        snr: The RMS of the fully sampled k-space over σ; 50 unless the noise is given another way.
        sigma: The SD of the real and of the imaginary part of a sample, instead of `snr`.
        noise_covariance: E[n·nᴴ], (C, C). Alone it sets the noise level. With `snr` or `sigma` it gives the
            shape only, and is scaled so that the channels' mean variance matches.
        prior: By default `Prior.default(model, tissue.m0)`.
        known: A value or a map, in its unit, for each parameter that is known rather than estimated. It is
            also taken for the truth. The other parameters gain by it. A built-in model also takes "B1" and
            "inversion".
        known_sd: How uncertain some of those are in each voxel: as a fraction where the parameter has a CV,
            and else in its unit. The other parameters pay for it.
        voxel_mm: The voxels' size along N1 and N2, or one for both, which a spiral and the spatial prior
            need. By default they are square, and the plane's longer side is 220 mm.
        blocks: For Look-Locker, MP2RAGE and QALAS. With "pulses", the default, each line has the signal of
            the pulse that reads it in `patterns.schedule`. With "centre", all lines of a block have that of
            its pulse `centre`, as in the array functions.

    Attributes:
        theta: The true maps, ([FE,] N1, N2, P), with invalid values replaced by the prior mean.
        roi: Booleans, ([FE,] N1, N2), without the invalid voxels.
        invalid: How many values of each map were invalid.
        mask: The full-size mask, (Q, N1, N2); or the `Trajectory`, with one partition for each slice. Its
            weights follow the dwell time: a readout's add up to 1 for each partition, as that of a mask's
            line does.
        pattern: The recipe of the mask, or None if the mask was given.
        coils: The coils, whitened if there is a noise covariance, so that `sigma` describes their noise.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: The prior, which also holds the known parameters at their values.
        warnings: What is doubtful about the input, or was not used as given. Results pass them on.
    """

    _compress = True
    _blocks: str | None = None

    def __init__(
        self,
        model: SignalModel,
        tissue: Tissue,
        coils: Complex[ArrayLike, "*FE C N1 N2"],
        pattern: PatternOrSampling | None = None,
        *,
        snr: float | None = None,
        sigma: float | None = None,
        noise_covariance: Complex[ArrayLike, "C C"] | None = None,
        prior: Prior | None = None,
        known: Mapping[str, ArrayLike] | None = None,
        known_sd: Mapping[str, float] | None = None,
        voxel_mm: VoxelSize = None,
        blocks: str | None = None,
    ) -> None:
        if snr is not None and sigma is not None:
            raise InputError("Both snr and sigma are given, and each fixes the other. Give one.")
        check_coils(coils, tissue.shape)
        self.voxel_mm, self.coils = voxel_size(voxel_mm, tissue.shape[-2:]), np.asarray(coils, complex)
        self.model = model = as_scanned(model, known, self.voxel_mm[0])
        self.roles = Roles.of(model.parameters, known)
        notes = [*kspace_like_coils_notes(self.coils), *_known_map_notes(tissue, known or {})]
        notes += [*unused_map_notes(model, tissue), *physics_notes(model)]

        prior = Prior.default(model, tissue.m0) if prior is None else prior
        check_prior(model, prior, tissue.shape)
        sds = known_sds(model, known, known_sd)
        self.prior = prior.holding(known_values(model, known, tissue.shape), sds) if known else prior
        self.tissue = tissue.replace(**known) if known else tissue
        self.theta, self.roi, self.invalid = clean_maps(model, self.tissue, self.prior)
        self._set_pattern(Pattern() if pattern is None else pattern)
        self._blocks = blocks
        notes += blocks_notes(model, blocks, isinstance(self.mask, Encoding))
        notes += self._set_noise(snr, sigma, noise_covariance)
        self.warnings = tuple(notes)

    def _set_pattern(self, pattern: PatternOrSampling) -> None:
        if isinstance(pattern, str):
            raise InputError(f"A pattern needs its acceleration too: pass Pattern({pattern!r}, (8, 4)).")
        self.pattern = pattern if isinstance(pattern, Pattern) else None
        if isinstance(pattern, Pattern):
            pattern = mask_or_trajectory(pattern, self.plane, self.model, self.voxel_mm)
        self.mask: Any = pattern if isinstance(pattern, Trajectory | Encoding) else np.asarray(pattern)
        sampling = as_sampling(self.mask)
        sampling.check(self.model.contrasts, self.tissue.shape[-len(sampling.shape) :])
        if isinstance(self.mask, Trajectory):
            self.mask = as_played(self.mask, self.model, math.prod(self.tissue.shape[:-2]))
        elif not np.any(sampling.weights):
            raise InputError(f"The {sampling.noun} samples nothing. Mark at least one line.")

    def _set_noise(self, snr: float | None, sigma: float | None, covariance: ArrayLike | None) -> list[str]:
        """Settle σ and whiten the coils. Returns a warning if the covariance had to be rescaled."""
        physical_coils, covariance_sigma = self.coils, None
        self.whitening = np.eye(self.coils.shape[-3])
        if covariance is not None:
            self.whitening, covariance_sigma = whitening_at_mean_sigma(covariance, len(self.whitening))
            self.coils = np.einsum("dc,...cxy->...dxy", self.whitening, self.coils)
        if sigma is None and snr is None:
            sigma = covariance_sigma
        if sigma is None:
            sigma = float(
                sigma_from_snr(self.model, self.theta, physical_coils, DEFAULT_SNR if snr is None else snr)
            )
            if not sigma > 0:
                raise InputError(
                    "There is no finite signal to set an SNR by. Check M0, the coils and the model."
                )
        as_sigma(sigma)
        self.sigma = float(sigma)
        if covariance_sigma is None or np.isclose(self.sigma, covariance_sigma, rtol=0.005, atol=0):
            return []
        return [
            f"The noise covariance is rescaled by {(self.sigma / covariance_sigma) ** 2:.3g} to meet the "
            f"given {'σ (--sigma)' if snr is None else 'SNR (--snr)'}, so only its shape counts, and a "
            "noisier channel makes the others quieter. To compare arrays, give the covariance alone."
        ]

    @property
    def plane(self) -> tuple[int, int]:
        """The sizes (N1, N2) of the two phase-encoding axes."""
        return self.tissue.shape[-2], self.tissue.shape[-1]

    @property
    def blocks(self) -> str | None:
        """Either "pulses" or "centre", as it is used; None for a sequence without blocks."""
        if not has_blocks(self.model):
            return None
        return CENTRE if isinstance(self.mask, Encoding) else self._blocks or PULSES

    def physical_coils(self) -> Complex[np.ndarray, "*FE C N1 N2"]:
        """Undo the whitening of `coils`.

        Returns:
            The coils as they were given, ([FE,] C, N1, N2).
        """
        return np.einsum("dc,...cxy->...dxy", np.linalg.inv(self.whitening), self.coils)

    def replace(
        self, *, model: SignalModel | None = None, pattern: PatternOrSampling | None = None
    ) -> "Scan":
        """The same subject with another protocol or pattern. σ and the prior stay, for a fair comparison.

        Args:
            model: A sequence with the same parameters.
            pattern: A `Pattern`, a `Trajectory`, an `Encoding` or a full-size mask.

        Returns:
            The changed copy.
        """
        scan = copy.copy(self)
        if model is not None:
            model = as_scanned(model, self.roles.known, self.voxel_mm[0])
            if model.names != self.model.names:
                raise InputError("The new model has other parameters. Make a new Scan for it.")
            scan.model, scan.roles = model, Roles.of(model.parameters, self.roles.known)
        scan._set_pattern((self.pattern or self.mask) if pattern is None else pattern)
        return scan

    def __repr__(self) -> str:
        return (
            f"Scan({type(self.model).__name__}, {shape_text(self.tissue.shape)}, {self.coils.shape[-3]} "
            f"coils, {sampling_label(self)}, σ = {self.sigma:.6g})"
        )


def with_compress(scan: Scan, compress: bool) -> Scan:
    """The scan that a call works on. It carries the call's `compress` to all that is solved for it."""
    check_compress(compress)
    if scan._compress != compress:
        scan = copy.copy(scan)
        scan._compress = compress
    return scan


def as_read(scan: Scan, order: PulseOrder | None) -> Scan:
    """For solvers: with a contrast for each pulse of `order`. With None it is the scan itself."""
    if order is None:
        return scan
    read = copy.copy(scan)
    read.model, read.mask = (
        per_pulse(scan.model, order.contrast, order.place, scan.blocks or CENTRE),
        order.sampling,
    )
    return read


def order_of(
    scan: Scan, truth: Scan | None = None, stand_in: np.ndarray | Trajectory | None = None
) -> PulseOrder | None:
    """`pulse_order`; or None if neither the scan nor this truth of it gives lines their own pulses."""
    pulsed = [one for one in (scan, truth) if one and one.blocks == PULSES]
    return pulse_order(pulsed[0].model, scan.mask, stand_in) if pulsed else None


def solved_model(scan: Scan) -> SignalModel:
    """With a table in place of the simulator, where the scan allows that."""
    return interpolated(scan.model) if scan._compress else scan.model


def blocks_notes(model: SignalModel, blocks: str | None, has_no_order: bool = False) -> list[str]:
    """Refuses a wrong choice, and warns of one that cannot be followed."""
    if blocks is not None:
        require_choice("model of the blocks", blocks, BLOCKS)
    if not has_blocks(model):
        return [f"{type(model).__name__} has no blocks of pulses, so blocks is not used."] * bool(blocks)
    text = (
        "An Encoding has no order of lines, so each block has the signal of its pulse `centre`. That "
        "understates the noise. Give blocks='centre' to accept it."
    )
    return [Caveat(text, Status.APPROXIMATE)] * (has_no_order and blocks != CENTRE)


def problem_of(scan: Scan, estimator: str = MAP_ESTIMATOR) -> Problem:
    """The scan for the core: at full size, with an axis of slices and this estimator's zero-filling."""
    if not isinstance(estimator, str) or estimator in PIPELINES:
        raise InputError(
            "η is predicted for the estimators tissue and map. To score another, use compare_estimators "
            "(teusqa compare --estimator)."
        )
    require_choice("estimator", estimator, ESTIMATORS)
    sampling = as_sampling(scan.mask)
    # A pattern that is meant to reach all of k-space is held to that, and gains no η from a line that it
    # misses.
    reaches_all = scan.pattern and not scan.pattern.is_trajectory and scan.pattern.extent(scan.plane).all()
    filled = None if estimator == MAP_ESTIMATOR or reaches_all else sampling.beyond_reach()
    arranged = functools.partial(by_slice, scan, shape=sampling.shape)
    return Problem(
        model=solved_model(scan),
        sampling=sampling.with_filled(None if filled is None else np.asarray(filled)),
        coils=np.moveaxis(arranged(np.moveaxis(scan.coils, -3, -1)), -1, 1),
        sigma=np.asarray(scan.sigma),
        prior=scan.prior.select(arranged),
        theta=arranged(scan.theta),
    )


def by_slice(scan: Scan, maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Maps whose leading axes are the tissue's, with those as one axis of slices that have this shape."""
    return maps.reshape(-1, *shape, *maps.shape[len(scan.tissue.shape) :])


def sampling_label(scan: Scan) -> str:
    """For headings and figures."""
    return str(scan.pattern or f"own {as_sampling(scan.mask).noun}")


def _known_map_notes(tissue: Tissue, known: Mapping[str, ArrayLike]) -> list[str]:
    return [
        f"The known {name} is also taken for the truth, so the tissue's {name} map is not used."
        for name in sorted(set(tissue.maps) - tissue.spare_maps)
        if name in known and not np.allclose(tissue.maps[name], known[name], equal_nan=True)
    ]


class UnusedMaps(Caveat):
    """A warning that a later step withdraws if it finds a use for the maps."""


def unused_map_notes(model: SignalModel, tissue: Tissue, used: Iterable[str] = ()) -> list[str]:
    """A warning for the maps that are neither the model's nor `used` otherwise."""
    if not (unused := sorted(set(tissue.maps) - tissue.spare_maps - {*model.names, *used})):
        return []
    has_role = any(name in (*PULSE_PARAMETERS, *model._open_tissue) for name in unused)
    text = (
        f"{type(model).__name__} has no parameter {' or '.join(unused)}, so that map is not used. Check the "
        "sequence, or leave the map out." + " Or give it a role: known, estimated or a mismatch." * has_role
    )
    return [UnusedMaps(text)]
