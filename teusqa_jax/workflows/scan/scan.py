"""One planned scan: everything that prediction, validation and design start from."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex

from ...checks import as_sigma, check_coils, require_choice, require_count, shape_text
from ...errors import Caveat, InputError, Status
from ...inference.estimator import ESTIMATORS, MAP_ESTIMATOR
from ...inference.pipeline import PIPELINES
from ...inference.prior import Prior
from ...inference.problem import Problem
from ...models.base import SignalModel
from ...models.interleaving import MAX_SLICES, with_slice_profile
from ...models.layout import Roles
from ...models.per_pulse import BLOCKS, CENTRE, PULSES, has_blocks, per_pulse
from ...models.pulses import PULSE_PARAMETERS, as_scanned, on_scanner, physics_notes
from ...sampling.encoding import Encoding
from ...sampling.kinds import AnySampling, as_sampling
from ...sampling.patterns.recipe import Pattern, mask_or_trajectory
from ...sampling.patterns.sizes import VoxelSize, voxel_sides
from ...sampling.pulse_order import PulseOrder, pulse_order
from ...sampling.scan_time import scan_time
from ...sampling.trajectory import Trajectory
from ..compression.stand_in import interpolated
from ..inputs import check_compress, check_prior, known_sds, known_values
from .coil_check import kspace_like_coils_notes
from .dwell import as_played
from .multi_slice import along_the_readout, of_one_slice, slices_lines
from .noise_level import NoiseLevel
from .reference import Receiving, Reference, Seen, voxel_text
from .tissue import Tissue, clean_maps, proton_density_factor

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
        voxel_mm: The voxels' size along ([FE,] N1, N2), or one for all. A reference, a spiral and the
            spatial prior need it. By default they are cubes, and the plane's longer side is 220 mm.
        blocks: For Look-Locker, MP2RAGE and QALAS. With "pulses", the default, each line has the signal of
            the pulse that reads it in `patterns.schedule`. With "centre", all lines of a block have that of
            its pulse `centre`, as in the array functions.
        image_snr: Instead of `snr`, that of a fully sampled image of the proton density itself, with this
            matrix and a readout of 5 ms: its RMS in the ROI over the noise SD.
        reference: Instead, a scan of yours whose SNR you know. σ then follows from the voxel size, the matrix
            and the readout. With this or `image_snr`, the tissue's M0 is the proton density.
        bandwidth_hz: With either, the receiver's bandwidth per voxel. By default the lowest that fits.
        noise_correlation: The shape of the channels' noise, (C, C), which says nothing of its level.
        slices: A 2D scan of so many slices, which share a TR as far as they fit. The maps are then (slices,
            readout, phase), or one slice that stands for all, and a mask is (Q, phase, 1). A built-in
            sequence with hard pulses gets sinc pulses.

    Attributes:
        theta: The true maps, ([FE,] N1, N2, P), with invalid values replaced by the prior mean.
        roi: Booleans, ([FE,] N1, N2), without the invalid voxels.
        invalid: How many values of each map were invalid.
        mask: The full-size mask, (Q, N1, N2); or the `Trajectory`, with one partition for each slice. Its
            weights follow the dwell time: a readout's add up to 1 for each partition, as that of a mask's
            line does. That of a multi-slice scan is repeated along the readout, to fit the maps.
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
        image_snr: float | None = None,
        reference: Reference | None = None,
        bandwidth_hz: float | None = None,
        noise_correlation: Complex[ArrayLike, "C C"] | None = None,
        slices: int | None = None,
    ) -> None:
        level = NoiseLevel(
            snr, sigma, image_snr, reference, bandwidth_hz, noise_covariance, noise_correlation
        )
        check_coils(coils, tissue.shape)
        self._sides_mm, physical_coils = voxel_sides(voxel_mm, tissue.shape[-2:]), np.asarray(coils, complex)
        self.voxel_mm, self.slices, self.tissue = self._sides_mm[1:], slices, tissue
        _check_slices(slices, tissue)
        self.model = model = self._as_scanned(model, known)
        self.roles = Roles.of(model.parameters, known)
        notes = [*kspace_like_coils_notes(physical_coils), *_known_map_notes(tissue, known or {})]
        notes += [*unused_map_notes(model, tissue, level), *physics_notes(model)]
        held, sds = known_values(model, known, tissue.shape), known_sds(model, known, known_sd)
        self.tissue = tissue.replace(**known) if known else tissue
        self._set_pattern(pattern if pattern is not None else Pattern("halton", 4) if slices else Pattern())
        self.whitening, self.coils = level.whitened(physical_coils)
        if level.is_physical:
            sigma = self._physical_sigma(level)
            factor, assumed = proton_density_factor(model, self.tissue)
            self.tissue = self.tissue.replace(m0=self.tissue.m0 * factor)
            notes += [*assumed, *level.readout_notes(model)]

        prior = Prior.default(model, self.tissue.m0) if prior is None else prior
        check_prior(model, prior, tissue.shape)
        self.prior = prior.holding(held, sds) if known else prior
        self.theta, self.roi, self.invalid = clean_maps(model, self.tissue, self.prior)
        self._blocks, self._level = blocks, level
        notes += blocks_notes(model, blocks, isinstance(self.mask, Encoding))
        sigma = level.of_kspace(model, self.theta, physical_coils) if sigma is None else sigma
        as_sigma(sigma)
        self.sigma = float(sigma)
        self.warnings = (*notes, *level.rescaling_notes(self.sigma))

    def _as_scanned(self, model: SignalModel, known: Iterable[str] | None) -> SignalModel:
        model = as_scanned(with_slice_profile(model) if self.slices else model, known, self.voxel_mm[0])
        return on_scanner(model, field_t=self.tissue._field_t) if self.tissue._field_t else model

    def _set_pattern(self, pattern: PatternOrSampling) -> None:
        if isinstance(pattern, str):
            raise InputError(f"A pattern needs its acceleration too: pass Pattern({pattern!r}, (8, 4)).")
        self.pattern = pattern if isinstance(pattern, Pattern) else None
        if isinstance(pattern, Pattern):
            plane = self.plane if pattern.is_trajectory else self._phase_plane
            pattern = mask_or_trajectory(pattern, plane, self.model, self.voxel_mm)
        self.mask: Any = pattern if isinstance(pattern, Trajectory | Encoding) else np.asarray(pattern)
        if self.slices and not isinstance(self.mask, Trajectory):
            self.mask = along_the_readout(self.mask, self.plane)
        sampling = as_sampling(self.mask)
        sampling.check(self.model.contrasts, self.tissue.shape[-len(sampling.shape) :])
        if isinstance(self.mask, Trajectory):
            self.mask = as_played(self.mask, self.model, self._partitions)
        elif not np.any(sampling.weights):
            raise InputError(f"The {sampling.noun} samples nothing. Mark at least one line.")

    def _physical_sigma(self, level: NoiseLevel) -> float:
        """A trajectory's weights count its samples against a mask of its whole plane."""
        is_trajectory = isinstance(self.mask, Trajectory)
        if is_trajectory and level.bandwidth_hz:
            raise InputError("A trajectory states its own readout_ms (--spoke-ms). Leave out the bandwidth.")
        lines = math.prod(self.plane if is_trajectory else self._phase_plane)
        self._density = level.density(
            Seen(self.tissue, self.coils, self._sides_mm, bool(self.slices)),
            max(self.plane) * self._partitions if is_trajectory else lines,
        )
        return self._density / Receiving(self._sides_mm, lines, level.readout_ms(self.model)).gain

    @property
    def _partitions(self) -> int:
        """Those of a stack."""
        return 1 if self.slices else self.tissue._depth

    @property
    def _phase_plane(self) -> tuple[int, int]:
        """The sizes of a Cartesian scan's `lines`."""
        return (self.plane[1], 1) if self.slices else self.plane

    @property
    def lines(self) -> Any:  # noqa: ANN401
        """`mask` as a scanner plays it, for `io.export` and Pulseq: of a multi-slice scan, (Q, phase, 1)."""
        return of_one_slice(self.mask) if self.slices else self.mask

    @property
    def scan_time_s(self) -> float:
        """`scan_time` of all slices."""
        return float(scan_time(self.model, self.lines, self.slices or 1))

    @property
    def plane(self) -> tuple[int, int]:
        """The sizes (N1, N2): the two phase-encoding axes, or the readout and the phase axis of a slice."""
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
            model = self._as_scanned(model, self.roles.known)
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
    if not pulsed:
        return None
    if not scan.slices or isinstance(scan.mask, Trajectory):
        return pulse_order(pulsed[0].model, scan.mask, stand_in)
    order = pulse_order(pulsed[0].model, scan.lines, of_one_slice(stand_in))
    return order._replace(
        sampling=along_the_readout(
            order.sampling, as_sampling(scan.mask if stand_in is None else stand_in).shape
        )
    )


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
    reaches_all = (
        scan.pattern and not scan.pattern.is_trajectory and scan.pattern.extent(scan._phase_plane).all()
    )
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


def scanned_sides_mm(scan: Scan) -> tuple[float, ...]:
    """The voxel's sides as a scanner lists them: the slice or the stack's axis comes last."""
    is_stacked = scan.slices or isinstance(scan.mask, Trajectory)
    return (*scan.voxel_mm, scan._sides_mm[0]) if is_stacked else scan._sides_mm


def noise_text(scan: Scan) -> str:
    """The noise level as it was given, with the σ that follows."""
    sigma = f"σ = {scan.sigma:.4g}"
    return sigma if str(scan._level) == sigma else f"{scan._level}, {sigma}"


def conditions_lines(scan: Scan) -> list[str]:
    """For a heading: any slices, and where the noise level came from."""
    return slices_lines(scan.model, scan.slices) + scan._level.lines(voxel_text(scanned_sides_mm(scan)))


def readout_of(scan: Scan) -> float:
    """The duration of one readout in ms."""
    return getattr(scan.mask, "readout_ms", None) or scan._level.readout_ms(scan.model)


def _check_slices(slices: int | None, tissue: Tissue) -> None:
    if slices is None:
        return
    require_count("slices", slices, maximum=MAX_SLICES)
    if tissue._depth not in (1, slices):
        raise InputError(
            f"The scan has {slices} slices, but the maps are {shape_text(tissue.shape)}. Give them as "
            "(slices, readout, phase), or one slice that stands for all."
        )


def _known_map_notes(tissue: Tissue, known: Mapping[str, ArrayLike]) -> list[str]:
    return [
        f"The known {name} is also taken for the truth, so the tissue's {name} map is not used."
        for name in sorted(set(tissue.maps) - tissue.spare_maps)
        if name in known and not np.allclose(tissue.maps[name], known[name], equal_nan=True)
    ]


class UnusedMaps(Caveat):
    """A warning that a later step withdraws if it finds a use for the maps."""


def unused_map_notes(
    model: SignalModel, tissue: Tissue, level: NoiseLevel, used: Iterable[str] = ()
) -> list[str]:
    """A warning for the maps that are neither the model's nor `used` otherwise."""
    # These set the signal's level against a physical noise.
    times = ("T1", "T2", "T2star") * level.is_physical
    if not (unused := sorted(set(tissue.maps) - tissue.spare_maps - {*model.names, *used, *times})):
        return []
    has_role = any(name in (*PULSE_PARAMETERS, *model._open_tissue) for name in unused)
    text = (
        f"{type(model).__name__} has no parameter {' or '.join(unused)}, so that map is not used. Check the "
        "sequence, or leave the map out." + " Or give it a role: known, estimated or a mismatch." * has_role
    )
    return [UnusedMaps(text)]
