"""One slice from k-space to maps, SDs and the figures by which the fit is judged."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ...inference.compression import Compression, from_numbers
from ...inference.dictionary import prior_from_data
from ...inference.empty_voxels import holding_empty
from ...inference.espirit import espirit, espirit_bytes
from ...inference.estimator import Estimator, Reconstruction
from ...inference.exact import Tile, exact_variance
from ...inference.map_estimate import NearbyFit, estimate
from ...inference.pooled_centre import pooled_centre
from ...inference.posterior import Posterior
from ...inference.prior import Prior
from ...inference.problem import Compressed, Problem, bytes_of
from ...inference.region_sums import variance_of_sums
from ...inference.sd_maps import variance_map
from ...linalg.subspace import SAMPLED_VOXELS
from ...linalg.voxelwise import squared_magnitude
from ...models.base import SignalModel
from ...models.layout import TISSUE, Roles
from ...models.linearisation import images_of
from ...report import Record
from ...runtime.executor import run_jobs
from ...runtime.programs import compile_ahead, compiled
from ...runtime.progress import progress
from ...sampling.base import Sampling
from ...sampling.lines import Lines
from ...sampling.non_cartesian import NonCartesian
from ...sampling.patterns.regions import centre_slices
from ..arrays.reconstruction import compile_fit_ahead, fit_with_progress
from ..method import sufficient_rank
from ..scan.tissue import downsample
from .raw import RawData

# The tolerance from which the rank of SD maps follows.
_SD_RANK_ERROR = 0.2
# With fewer samples to spare than this share, the residual says nothing about the noise.
_MIN_SPARE_SHARE = 0.05
# The residual may exceed the noise's by this factor before the excess counts, as both are estimates.
_NOISE_MARGIN = 1.25
# Sharp edges leave a residual at the rim of k-space, and up to this share of it at all other samples.
_RIM_LEAK = 0.1
# σ comes from this many real numbers, which gives it to about 1%; or from half of all, if that is fewer.
_QUIET_NUMBERS = 4000
# Coil maps are smooth, so a result keeps them at so many places along an axis.
COIL_NODES = 48


class SliceData(NamedTuple):
    """What differs from slice to slice.

    Attributes:
        problem: Its coils are None if they are to be estimated, and its prior is None for the default one.
        lines: Whitened, and averaged where a position was read again.
        centre: The part of one contrast's k-space from which the coils are estimated, if they are so.
        known: theta's value for each known parameter, by its index.
        known_sd: The same for the SD of those that are uncertain.
        region: Each voxel's index among the regions, or −1; None without regions.
        needs_sds: If not, SDs that would take draws are those without aliasing.
        nearby: A fit to go on from.
        compressed: What makes the problem smaller, for the fit and for the SDs.
    """

    problem: Problem
    lines: Lines
    centre: Complex[np.ndarray, "C n1 n2"] | None
    known: dict[int, Float[np.ndarray, "..."]]
    known_sd: dict[int, float]
    region: Int[np.ndarray, "N1 N2"] | None
    needs_sds: Bool[np.ndarray, ""] = np.array(True)
    nearby: NearbyFit | None = None
    compressed: Compressed | None = None


class _Prepared(NamedTuple):
    """What a slice's fit takes beyond its `SliceData`."""

    coils: Complex[Array, "C N1 N2"]
    prior: Prior
    kspace: Lines

    def problem_of(self, data: SliceData) -> Problem:
        return data.problem.replace(coils=self.coils, prior=self.prior).compressed_as(data.compressed)


@dataclasses.dataclass(frozen=True)
class SliceMethod:
    """What all slices share, and their compiled code depends on.

    Attributes:
        calibration: The contrast that coils are estimated from, and the size of its sampled centre. A
            trajectory pools all contrasts.
        tile: The mask's period, if it is small enough for exact SDs.
        known: The names of the known parameters.
        regions: How many there are.
        rank: The temporal directions that draws and regions need.
        channels: The virtual ones that the draws try first; None for all.
    """

    calibration: tuple[int, tuple[int, int]] | None
    tile: Tile | None
    known: frozenset[str]
    regions: int
    rank: int
    channels: int | None


class SliceFit(eqx.Module):
    """The maps are NaN if the slice failed.

    Attributes:
        peak_signal: The magnitude of each voxel's strongest sampled contrast.
        snr: The norm of each voxel's fitted samples over σ.
        residual_power: Σ weight·|residual|² over the channels, for each line.
        contrast_power: The sum over voxels of each contrast's squared signal.
        data_power: Σ weight·|data|² over all samples.
        unknowns: How many of theta's entries the data determine, rather than the prior.
        held: The voxels that were taken for empty. Their tissue parameters have the prior's mean and
            variance.
        region_variance: That of each region's sum over this slice, without the held voxels.
        smoothness: The spatial prior's weight, or 0. Only `theta` is that of the fit with it.
        distance: As in `Reconstruction`.
        coils: Those that were used, on a coarse grid.
    """

    theta: Float[Array, "N1 N2 P"]
    variance: Float[Array, "N1 N2 P"]
    converged: Bool[Array, ""]
    iterations: Array
    peak_signal: Float[Array, "N1 N2"]
    snr: Float[Array, "N1 N2"]
    residual_power: Float[Array, "Q L"]
    contrast_power: Float[Array, " Q"]
    data_power: Float[Array, ""]
    unknowns: Float[Array, ""]
    held: Bool[Array, "N1 N2"]
    region_variance: Float[Array, "regions reported"]
    smoothness: Float[Array, ""]
    distance: Float[Array, ""]
    coils: Complex[Array, "C n1 n2"]
    _compression: Float[Array, " 4"] | None

    @property
    def compression(self) -> Compression | None:
        return from_numbers(self._compression)


def rank_for(model: SignalModel, sampling: Sampling) -> int:
    """Enough temporal directions for SD maps, for any tissue within one SD of the default prior."""
    prior = Prior.default(model, 1.0)
    spread = np.random.default_rng(0).uniform(-1, 1, (SAMPLED_VOXELS, len(model.names)))
    return sufficient_rank(
        model, np.asarray(prior.mean) + np.sqrt(prior.variance) * spread, sampling, _SD_RANK_ERROR
    )


def fit_bytes(data: SliceData, method: SliceMethod) -> int:
    """About the memory that `fit_slice` takes."""
    problem, channels = data.problem.compressed_as(data.compressed), np.shape(data.lines.values)[-1]
    coil_maps = 0 if method.calibration is None else espirit_bytes(channels, problem.shape)
    return bytes_of(problem, channels) + coil_maps


def fit_slice(data: SliceData, estimator: Estimator, method: SliceMethod) -> SliceFit:
    """Estimate the coils if need be, reconstruct, and predict the variance, all in one program."""
    prepared = prepared_slice(data, method)
    return _with_sds(
        (data, prepared, estimate(prepared.problem_of(data), prepared.kspace, estimator, data.nearby)), method
    )


def fit_lone_slice(data: SliceData, estimator: Estimator, method: SliceMethod) -> SliceFit:
    """`fit_slice` stage by stage, which shows its progress."""
    with progress("Slice", 2) as advance:
        if (early := compile_ahead(prepared_slice, data, method)) is not None:
            shapes = compile_fit_ahead(early.problem_of(data), early.kspace, estimator, data.nearby)
            compile_ahead(_with_sds, (data, early, shapes), method, for_one_thread=True)
        prepared = compiled(prepared_slice)(data, method)
        problem = prepared.problem_of(data)
        found = fit_with_progress(problem, prepared.kspace, estimator, data.nearby)
        advance(1, 2)
        return next(
            run_jobs(_with_sds, [(data, prepared, found)], method, count=1, item_bytes=bytes_of(problem))
        )


def _is_usable(data: SliceData) -> Bool[Array, ""]:
    is_finite = [
        jnp.all(jnp.isfinite(jnp.abs(one) ** 2)) for one in jax.tree.leaves((data.lines.values, data.centre))
    ]
    return jnp.all(jnp.array(is_finite)) & jnp.any(
        jnp.less(data.lines.at, data.problem.sampling.weights[0].size)
    )


def prepared_slice(data: SliceData, method: SliceMethod) -> _Prepared:
    problem, sampling = data.problem, data.problem.sampling
    # A bad slice is solved as an empty one, which ends at once and holds up no other.
    values, centre = jax.tree.map(
        lambda own: jnp.where(_is_usable(data), own, 0).astype(complex), (data.lines.values, data.centre)
    )
    kspace = Lines(jnp.asarray(data.lines.at), values)
    if method.calibration is None:
        coils = jnp.asarray(problem.coils, complex)
    elif isinstance(sampling, NonCartesian):
        pooled = pooled_centre(problem.model, kspace.zero_filled(sampling.layout), sampling)
        centre = pooled[:, *centre_slices(pooled.shape[1:], method.calibration[1])]
        coils = espirit(centre, sampling.shape, sigma=0.0)
    else:
        coils = espirit(centre, sampling.shape, sigma=problem.sigma)
    prior = problem.prior or prior_from_data(problem.replace(coils=coils), kspace)
    return _Prepared(coils, prior.holding(data.known, data.known_sd), kspace)


def _with_sds(item: tuple[SliceData, _Prepared, Reconstruction], method: SliceMethod) -> SliceFit:
    data, prepared, found = item
    (coils, prior, kspace), model, sampling = prepared, data.problem.model, data.problem.sampling
    # The SDs, the noise level and the judgement are those of the data, without a spatial prior.
    theta = found.theta if found.unsmoothed is None else found.unsmoothed
    held = jnp.zeros(sampling.shape, bool) if found.held is None else found.held
    problem = data.problem.replace(coils=coils, prior=holding_empty(model, prior, found.held), theta=theta)
    smaller = problem.compressed_as(data.compressed)
    posterior = None if data.region is None else Posterior(smaller, method.rank)
    if method.tile is None:
        variance = variance_map(smaller, method.rank, method.channels, data.needs_sds, posterior)
    else:
        variance = exact_variance(problem, method.tile)
    variance = variance.at[..., TISSUE].set(jnp.where(held[..., None], prior.variance, variance)[..., TISSUE])
    region_variance = jnp.zeros((0, 0))
    if posterior and data.region is not None:
        roles = Roles.of(model.parameters, method.known)
        region_variance = variance_of_sums(posterior, roles, jnp.where(held, -1, data.region), method.regions)
    usable = _is_usable(data) & jnp.all(jnp.isfinite(found.theta)) & jnp.isfinite(found.cost)

    # The residual is taken at the samples, so that it has all that a compression leaves out.
    operator, images = (
        smaller.replace(sigma=jnp.ones_like(problem.sigma)).operator(),
        images_of(smaller.model, theta),
    )
    signal_power = jnp.moveaxis(jnp.abs(operator.contrast_images(images)) ** 2, 0, -1)
    density, sensitivity = sampling.density, jnp.sum(jnp.abs(coils) ** 2, 0)
    residual = jnp.subtract(kspace.values, operator.lines_of(images, kspace.at).values)
    weights = kspace.of_each_line(jnp.asarray(sampling.weights))
    determined = jnp.where(jnp.isnan(variance), sensitivity[..., None] > 0, 1 - variance / prior.variance)
    return SliceFit(
        theta=jnp.where(usable, found.theta, jnp.nan),
        variance=jnp.where(usable, variance, jnp.nan),
        converged=found.converged,
        iterations=found.iterations,
        peak_signal=jnp.sqrt(jnp.max(signal_power * (density > 0), -1)),
        snr=jnp.sqrt(signal_power @ density * sensitivity) / problem.sigma,
        residual_power=weights * jnp.sum(squared_magnitude(residual), -1),
        contrast_power=jnp.tensordot(sensitivity, signal_power, 2),
        data_power=jnp.sum(weights * jnp.sum(squared_magnitude(jnp.asarray(kspace.values)), -1)),
        # The zeros determine their share of the unknowns.
        unknowns=jnp.sum(jnp.clip(determined, 0, 1))
        * (1 if sampling.filled is None else jnp.mean(~sampling.filled)),
        held=held,
        region_variance=region_variance,
        smoothness=jnp.zeros(()) if found.smoothness is None else found.smoothness,
        distance=found.distance,
        coils=downsample(coils, tuple(min(size, COIL_NODES) for size in coils.shape[1:])).astype(
            jnp.complex64
        ),
        _compression=found._compression,
    )


def slice_record(
    fit: SliceFit,
    raw: RawData,
    index: int,
    at: Int[np.ndarray, "Q L"],
    channels: int,
    sigma: float,
    filled: np.ndarray | None,
) -> Record:
    """What is kept of slice `index`, whose lines lie `at`, as a checkpoint stores it.

    "residual_sigma" is the noise level that the residual shows. It comes from the samples that have
    least signal, so that an error of the model or the coils hardly adds to it. Neither it nor χ²
    counts the samples at the rim of k-space, which the maps' voxels cannot describe. "from_the_grid" is
    about the part of χ² that spreads from there.
    """
    layout = raw._radius(index).shape[-2:]

    def of_each_line(values: ArrayLike) -> np.ndarray:
        places = np.unravel_index(np.minimum(at, math.prod(layout) - 1), layout)
        return np.broadcast_to(values, (len(at), *layout))[np.arange(len(at))[:, None], *places]

    # The real numbers that were measured in each line.
    counts = 2 * channels * (at < math.prod(layout))
    spare_share = 1 - float(fit.unknowns) / max(counts.sum(), 1)
    power, at_the_rim = (
        np.asarray(fit.residual_power),
        of_each_line(raw._at_the_rim(index, filled)) & (counts > 0),
    )
    at_the_rim &= counts[at_the_rim].sum() < counts.sum() / 2
    rim_power = power[at_the_rim].sum() / max(counts[at_the_rim].sum(), 1)
    counts, power = counts * ~at_the_rim, power * ~at_the_rim
    freedom = spare_share * counts.sum() * raw.measured_share
    noisy = counts * of_each_line(raw._noise_shares())
    chi_square = residual_sigma = unexplained_power = np.nan
    from_the_grid = 0.0
    if spare_share > _MIN_SPARE_SHARE and not np.isnan(fit.theta).any():
        # The fit uses up more of some contrasts than of others, which shows when it has little to spare.
        contrast_power = np.asarray(fit.contrast_power) if spare_share > 0.75 else np.ones(len(counts))
        quiet = _quietest(noisy, contrast_power, of_each_line(raw._radius(index)))
        residual_sigma = np.sqrt(power[quiet].sum() / (spare_share * noisy[quiet].sum()))
        chi_square = power.sum() / (freedom * sigma**2)
        if at_the_rim.any():
            residual_sigma = min(residual_sigma, sigma * np.sqrt(chi_square))
            from_the_grid = _RIM_LEAK * max(rim_power * counts.sum() - power.sum(), 0) / (freedom * sigma**2)
        unexplained_power = max(power.sum() - _NOISE_MARGIN * freedom * residual_sigma**2, 0)
    kept = (
        "theta",
        "variance",
        "converged",
        "iterations",
        "peak_signal",
        "snr",
        "data_power",
        "held",
        "region_variance",
        "smoothness",
        "coils",
    )
    return {name: getattr(fit, name) for name in kept} | {
        "compression": fit._compression,
        "sigma": sigma,
        "residual_sigma": residual_sigma,
        "chi_square": chi_square,
        "from_the_grid": from_the_grid,
        "freedom": freedom,
        "unexplained_power": unexplained_power,
    }


def _quietest(
    counts: Float[np.ndarray, "Q L"],
    contrast_power: Float[np.ndarray, " Q"],
    radius: Float[np.ndarray, "Q L"],
) -> Bool[np.ndarray, "Q L"]:
    """The sampled positions where least signal is to be expected. Their noise has no say in the choice."""
    # The power of an object with edges falls as 1/|k|³.
    expected = contrast_power[:, None] / (radius**3 + 1e-9)
    sampled, share = counts > 0, min(_QUIET_NUMBERS / counts.sum(), 0.5)
    return sampled & (expected <= np.quantile(expected[sampled], share))
