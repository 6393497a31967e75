"""The finished slices of a scan, put together and judged."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...checks import shape_text
from ...errors import Caveat, Status
from ...inference.compression import Compression, finest, from_numbers
from ...inference.estimator import MAP_ESTIMATOR
from ...inference.pipeline import Pipeline
from ...inference.prior import Prior
from ...inference.smoothing import element_voxels
from ...models.base import SignalModel
from ...models.layout import M0, Roles
from ...models.per_pulse import blocks_lines
from ...report import Record, Report, Table, duration, medians, percent, reused_lines
from ...sampling.patterns.resolution import resolution, resolution_lines
from ..compression.reporting import compression_lines, compression_record
from ..estimators.pipeline_slices import pipeline_record
from ..prediction.region_means import Regions, describe_regions, region_tables
from ..scan.tissue import downsample
from .ambiguity import ambiguity_notes, ambiguous_in_volume
from .judgement import Evidence, judge, tissue_mask
from .raw import RawData
from .raw_trajectory import TrajectoryData
from .slice_fit import COIL_NODES

# Where σ came from, when neither the user nor a noise scan gave it.
FROM_RESIDUAL, FROM_OUTER_KSPACE = "residual", "outer k-space"
_SLICE_STATUSES = ("converged", "not converged", "failed")
_SMOOTHED = (
    "Spatial prior of {weight:.3g} mm², for voxels of {voxel_mm[0]:.3g}×{voxel_mm[1]:.3g} mm: away from "
    "edges, one resolved element has about {element_voxels:.2f} voxels.\nThe SDs are those without it. The "
    "maps scatter less, and are biased where they have fine detail."
)
_LIKELY_CAUSES = (
    "wrong timings, contrasts in another order (--counters, --axes), coil maps that do not belong to the "
    "data, a wrong k-space centre, a phase between odd and even echoes, or motion"
)
_OF_ZERO_FILLING = "; or, at a high SNR, the tissues that zero-filling blurs into one voxel"
_OF_A_GRID = "; or samples that are not Cartesian (--trajectory)"
_OF_A_TRAJECTORY = (
    "; or a wrong trajectory, gradient delays, off-resonance, or an object that is larger than the field of "
    "view"
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Volume(Report):
    """Maps from raw data, as `reconstruct_volume` returns them.

    Maps are shaped (readout, N1, N2 or slice), and are NaN in slices that failed.

    Attributes:
        maps: The complex "M0", and each estimated parameter in its unit.
        sd: Each parameter's posterior SD, in its unit.
        support: Where there is tissue: the fitted signal is above a tenth of its 99th percentile, and five
            times the noise.
        held: The voxels that were taken for empty. Their tissue parameters are the prior's, with its SD.
        regions: By label of the ROI: its "voxels", without those that are held or failed; and by parameter
            its "mean" and the "sd" of that, with the correlation between voxels.
        estimator: "tissue", "map", or a pipeline's name.
        resolution: How much of k-space was acquired rather than zero-filled: "kspace_share", and "axis_share"
            for the maps' three axes.
        slices: For each slice: "status" ("converged", "not converged" or "failed"), "iterations", and
            "chi_square", the squared residual over σ² per degree of freedom. That is near 1 if the model,
            the coils and σ are right.
        sigma: The noise SD of a sample's real part, after whitening.
        noise_source: Where σ came from: "given", "noise scan", "residual" or "outer k-space".
        scan_time_s: That of the lines in the file; of a 2D scan, that of one slice.
        affine: From voxel indices to RAS coordinates in mm.
        unexplained: The RMS of the part of the residual that is no noise, over that of the data.
        warnings: Why the maps may not be trustworthy. `status` has their kinds.
        smoothed: With a spatial prior, its "weight" in mm² and "element_voxels", the size of one resolved
            element in a uniform region: medians over the slices; and the "voxel_mm" that it assumed.
            Without one, None.
        compression: The largest sizes to which a slice was compressed, with the worst error; or None.
        refined: How many slices failed their first compression's check, and went on with less.
        reused: How many slices were finished already, by an earlier run with the same inputs.
        ambiguous: The voxels with tissue whose samples fit a second, distant answer as well.
        blocks: "pulses" or "centre", as it was used; None for a sequence without blocks.
        pipeline: The settings that a `Pipeline` used, or None. `sd` is then its scatter, without its bias.
        coils: The whitened sensitivities that `sigma` goes with, (readout, C, N1, N2 or slice), at up to 48
            places along each axis. None if slices were finished by an earlier release.
    """

    maps: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    support: Bool[np.ndarray, "FE N1 N2"]
    held: Bool[np.ndarray, "FE N1 N2"]
    regions: Regions
    estimator: str
    resolution: Record
    slices: tuple[Record, ...]
    sigma: float
    noise_source: str
    scan_time_s: float
    affine: Float[np.ndarray, "4 4"]
    unexplained: float
    warnings: tuple[str, ...]
    _units: dict[str, str]
    smoothed: Record | None = None
    compression: Compression | None = None
    refined: int = 0
    reused: int = 0
    ambiguous: Bool[np.ndarray, "FE N1 N2"] | None = None
    blocks: str | None = None
    pipeline: Pipeline | None = None
    coils: Complex[np.ndarray, "n0 C n1 n2"] | None = None
    # What σ depends on, for planning from these maps.
    _acquisition: Record | None = None

    def _numbers(self) -> Record:
        statuses = [record["status"] for record in self.slices]
        return {
            "shape": self.support.shape,
            "median": medians({name: self.maps[name] for name in self.sd}, self.support),
            "median_sd": medians(self.sd, self.support),
            **{status.replace(" ", "_"): statuses.count(status) for status in _SLICE_STATUSES},
            "sigma": self.sigma,
            "noise_source": self.noise_source,
            "scan_time_s": self.scan_time_s,
            "unexplained": self.unexplained,
            "estimator": self.estimator,
            "held_voxels": int(self.held.sum()),
            "regions": self.regions,
            "resolution": self.resolution,
            "slices": self.slices,
            "smoothed": self.smoothed,
            "compression": compression_record(self.compression, self.refined),
            "reused": self.reused,
            "blocks": self.blocks,
            "pipeline": pipeline_record(self.pipeline),
            "acquisition": self._acquisition,
        }

    def _heading(self) -> list[str]:
        counts = "{converged} converged, {not_converged} not converged, {failed} failed".format(
            **self._numbers()
        )
        fits = [record["chi_square"] for record in self.slices if np.isfinite(record["chi_square"])]
        if fits:
            counts += f"; χ² {min(fits):.3g} to {max(fits):.3g}, median {np.median(fits):.3g}"
        return [
            f"{shape_text(self.support.shape)} maps; scan time {duration(self.scan_time_s)}; "
            f"σ = {self.sigma:.4g} ({self.noise_source})",
            f"Slices: {counts}",
            *[f"Reconstructed by {self.pipeline}. The SDs are its scatter, and leave out its bias."]
            * bool(self.pipeline),
            *reused_lines(self.reused, "slice"),
            *[f"{percent(self.held.mean())} of the voxels are empty, and held at the prior"]
            * bool(self.held.any()),
            *blocks_lines(self.blocks),
            *resolution_lines(self.resolution),
            *([_SMOOTHED.format(**self.smoothed)] if self.smoothed else []),
            *compression_lines(self.compression, self.refined),
        ]

    def _tables(self) -> list[Table]:
        numbers = self._numbers()
        rows = [[name, numbers["median"][name], numbers["median_sd"][name]] for name in self.sd]
        return (
            [[["in tissue", "median", "median SD"], *rows], *region_tables(self.regions, self._units, "mean")]
            if rows
            else []
        )


def assemble(
    raw: RawData,
    records: list[Record],
    roles: Roles,
    prior_variance: Float[np.ndarray, "... P"],
    noise: tuple[float, str],
    scan_time_s: float,
    notes: list[str],
    filled: np.ndarray | None,
    regions: tuple[list[int], np.ndarray | None],
) -> Volume:
    """The volume of `records`, which are those of `slice_record`.

    `noise` is σ and its source, and `regions` is what `numbered` gives.
    """
    records = [_completed(record) for record in records]
    theta, variance, peak_signal, snr, held = (
        np.stack([record[name] for record in records], raw.slice_axis)
        for name in ("theta", "variance", "peak_signal", "snr", "held")
    )

    def per_slice(name: str) -> np.ndarray:
        return np.array([record[name] for record in records], float)

    support, (sigma, noise_source) = tissue_mask(peak_signal, snr) & ~held, noise
    data_power = np.nansum(per_slice("data_power"))
    evidence = Evidence(
        unexplained=float(np.sqrt(np.nansum(per_slice("unexplained_power")) / (data_power or 1))),
        chi_square=per_slice("chi_square"),
        freedom=per_slice("freedom"),
        from_the_grid=per_slice("from_the_grid"),
        is_sigma_known=noise_source != FROM_RESIDUAL,
        is_trajectory=isinstance(raw, TrajectoryData),
        prior_share=(variance / prior_variance)[support],
        support=support,
        snr=snr,
        likely_causes=_LIKELY_CAUSES
        + (_OF_A_TRAJECTORY if isinstance(raw, TrajectoryData) else _OF_A_GRID)
        + _OF_ZERO_FILLING * (filled is not None),
    )
    slices = tuple(
        {
            "status": _status(record),
            "iterations": int(record["iterations"]),
            "chi_square": float(record["chi_square"]),
        }
        for record in records
    )
    if noise_source == FROM_OUTER_KSPACE:
        notes = [
            *notes,
            "σ comes from outer k-space, whose signal makes it and the SD maps too high. Give it (--sigma), "
            "or a noise scan (--noise-covariance).",
        ]
    (labels, region), described = regions, {}
    if region is not None:
        sum_variance = sum(record["region_variance"] for record in records if _status(record) != "failed")
        usable = np.where(held | np.isnan(theta).any(-1), -1, region)
        described = describe_regions(
            roles, labels, usable, theta, np.zeros((len(labels), len(roles.reported))) + sum_variance
        )
    return Volume(
        held=held,
        regions=described,
        estimator=records[0]["estimator"],
        resolution=_resolution(raw, filled),
        maps=roles.estimated_maps(theta),
        sd=roles.sd_maps(theta, variance),
        support=support,
        slices=slices,
        sigma=sigma,
        noise_source=noise_source,
        scan_time_s=scan_time_s,
        affine=raw.affine,
        unexplained=evidence.unexplained,
        warnings=(*raw.warnings, *notes, *_slice_notes(records), *judge(evidence, roles)),
        _units={parameter.name: parameter.unit for parameter in roles.parameters},
        compression=from_numbers(
            finest(np.array([record.get("compression", np.zeros(4)) for record in records]))
        ),
        refined=sum(bool(record.get("refined")) for record in records),
        coils=_coarse_coils(raw, records),
        _acquisition={"is_2d": raw.is_2d, "voxel_mm": raw._voxel_mm, "readout_ms": raw._readout_ms},
    )


def _coarse_coils(raw: RawData, records: list[Record]) -> Complex[np.ndarray, "n0 C n1 n2"] | None:
    kept = downsample(np.arange(len(records)), (min(len(records), COIL_NODES),), (0,))
    if any("coils" not in records[index] for index in kept):
        return None
    stacked = np.stack([np.nan_to_num(records[index]["coils"]) for index in kept], raw.slice_axis + 1)
    return stacked.swapaxes(0, 1)


def with_ambiguity(
    volume: Volume,
    raw: RawData,
    records: list[Record],
    model: SignalModel,
    roles: Roles,
    priors: tuple[Prior, Prior],
) -> Volume:
    """With the voxels that have two answers. `priors` are those without the known values, and with them."""
    support, completed = volume.support, [_completed(record) for record in records]
    theta, variance, snr = (
        np.stack([record[name] for record in completed], raw.slice_axis)[support].astype(float)
        for name in ("theta", "variance", "snr")
    )
    free, whole = (prior.select(lambda maps: maps[support]) for prior in priors)
    is_sampled = raw.line_counts(raw.slices // 2)[:-1].sum((1, 2)) > 0
    ambiguous = np.zeros_like(support)
    ambiguous[support] = ambiguous_in_volume(model, roles, theta, variance, snr, (free, whole), is_sampled)
    notes = ambiguity_notes(ambiguous[support], is_magnitude=False)
    return dataclasses.replace(volume, ambiguous=ambiguous, warnings=(*volume.warnings, *notes))


def with_smoothness(
    volume: Volume, records: list[Record], voxel_mm: tuple[float, float], plane: tuple[int, int]
) -> Volume:
    """With what the slices' spatial priors were. Those of empty slices do not count."""
    weights = [float(record["smoothness"]) for record in records]
    of_tissue = [
        weight for weight, record in zip(weights, records, strict=True) if not np.all(record["held"])
    ]
    weight = float(np.median(of_tissue or weights))
    return dataclasses.replace(
        volume,
        slices=tuple(one | {"smoothness": own} for one, own in zip(volume.slices, weights, strict=True)),
        smoothed={
            "weight": weight,
            "element_voxels": element_voxels(weight, voxel_mm, plane),
            "voxel_mm": voxel_mm,
        },
    )


def _resolution(raw: RawData, filled: np.ndarray | None) -> Record:
    if isinstance(raw, TrajectoryData):
        in_the_plane = resolution(filled)
        return in_the_plane | {"axis_share": [*in_the_plane["axis_share"], 1.0]}
    # A 2D scan's plane has the readout in it, and its slices are not encoded.
    return resolution(filled[0][:, None] if raw.is_2d and filled is not None else filled, raw.measured_share)


def _completed(record: Record) -> Record:
    """A checkpoint of release 0.1 lacks the figures to judge by. Its M0 stands in for the signal."""
    m0 = np.linalg.norm(record["theta"][..., M0], axis=-1)
    with np.errstate(all="ignore"):
        snr = m0 / np.sqrt(np.nan_to_num(record["variance"][..., M0].mean(-1)))
    missing = {"peak_signal": m0, "snr": snr, "freedom": np.inf, "data_power": 0, "unexplained_power": 0}
    missing["from_the_grid"] = 0
    return missing | {"held": np.zeros(m0.shape, bool), "estimator": MAP_ESTIMATOR} | record


def _status(record: Record) -> str:
    if np.isnan(record["theta"]).any():
        return "failed"
    return "converged" if record["converged"] else "not converged"


def _slice_notes(records: list[Record]) -> list[Caveat]:
    statuses = np.array([_status(record) for record in records])
    without_sd = np.array([np.isnan(record["variance"]).any() for record in records]) & (statuses != "failed")
    findings = (
        (
            statuses == "failed",
            "failed, because their data are missing or not finite; their maps are NaN",
            Status.FAILED,
        ),
        (
            statuses == "not converged",
            "did not converge; if their χ² is near 1, allow more iterations",
            Status.NOT_CONVERGED,
        ),
        (without_sd, "have no SD maps, because the data hardly determine their maps", Status.RESTS_ON_PRIOR),
    )
    return [
        Caveat(f"The slices numbered {', '.join(map(str, np.flatnonzero(found)))} {text}.", status)
        for found, text, status in findings
        if found.any()
    ]
