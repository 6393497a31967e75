"""One slice from k-space to maps, SDs and the figures by which the fit is judged."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..checks import is_traced
from ..encoding.base import Encoding
from ..encoding.lines import Lines
from ..encoding.sampling import Sampling, density_of, encoding_of, weights_of, with_filling
from ..encoding.trajectory import Trajectory
from ..estimation.empty_voxels import holding_empty
from ..estimation.espirit import espirit_bytes, estimate_coils
from ..estimation.map_estimate import fit_settings, slice_bytes
from ..estimation.passes import NearbyFit, SliceInput, fit_maps
from ..estimation.pooled_centre import pooled_centre
from ..estimation.reconstruction import Reconstruction
from ..estimation.scale import prior_from_data
from ..models.base import SignalModel
from ..models.layout import TISSUE, Roles
from ..models.linearisation import images_of
from ..numerics.jobs import run_jobs
from ..numerics.programs import compiled, rehearse
from ..numerics.temporal_basis import SAMPLED_VOXELS
from ..prediction.exact import exact_variance
from ..prediction.region_means import variance_of_sums
from ..prediction.sampled import drawn_variance, finish_draws, start_draws
from ..prediction.slice_systems import sufficient_rank
from ..prediction.system import PosteriorSystem
from ..progress import progress
from ..report import Record
from ..scan.prior import Prior
from ..scan.smoothing import Smoothing
from .raw import RawData

# SD maps from draws are for the eye: single voxels are then uncertain by several percent.
_SD_DRAWS = 8
_SD_RANK_ERROR = 0.2
_SD_TOLERANCE = 1e-2
_SD_STEPS = 400
# With fewer samples to spare than this share, the residual says nothing about the noise.
_MIN_SPARE_SHARE = 0.05
# The residual may exceed the noise's by this factor before the excess counts, as both are estimates.
_NOISE_MARGIN = 1.25
# σ comes from this many real numbers, which gives it to about 1%; or from half of all, if that is fewer.
_QUIET_NUMBERS = 4000


class SliceData(NamedTuple):
    """What differs from slice to slice.

    Attributes:
        lines: Whitened, and averaged where a position was read again. Contrast Q serves only for calibration.
        coils: None if they are to be estimated.
        prior: None for the default one.
        known: theta's value for each known parameter, by its index.
        known_sd: The same for the SD of those that are uncertain.
        filled: The part of k-space that is filled with zeros, if any.
        region: Each voxel's index among the regions, or −1; None without regions.
        smoothing: The spatial prior that is asked for, if any.
        needs_sds: If not, SDs that would take draws are those without aliasing.
        nearby: A fit to go on from.
    """

    lines: Lines
    mask: Float[np.ndarray, "Q N1 N2"] | Trajectory
    coils: Complex[np.ndarray, "C N1 N2"] | None
    prior: Prior | None
    known: dict[int, Float[np.ndarray, "..."]]
    known_sd: dict[int, float]
    filled: Bool[np.ndarray, "N1 N2"] | None
    region: Int[np.ndarray, "N1 N2"] | None
    smoothing: Smoothing | None = None
    needs_sds: Bool[np.ndarray, ""] = np.array(True)
    nearby: NearbyFit | None = None


_Fitted = tuple[SliceData, SliceInput, Reconstruction]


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
    """

    calibration: tuple[int, tuple[int, int]] | None
    tile: tuple[int, int] | None
    max_iterations: int
    estimator: str
    known: frozenset[str]
    regions: int
    rank: int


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
    """

    theta: Float[Array, "N1 N2 P"]
    variance: Float[Array, "N1 N2 P"]
    converged: Bool[Array, ""]
    iterations: Array
    peak_signal: Float[Array, "N1 N2"]
    snr: Float[Array, "N1 N2"]
    residual_power: Float[Array, "Q _ _"]
    contrast_power: Float[Array, " Q"]
    data_power: Float[Array, ""]
    unknowns: Float[Array, ""]
    held: Bool[Array, "N1 N2"]
    region_variance: Float[Array, "regions reported"]
    smoothness: Float[Array, ""]


def rank_for(model: SignalModel, mask: Sampling) -> int:
    """Enough temporal directions for SD maps, for any tissue within one SD of the default prior."""
    prior = Prior.default(model, 1.0)
    spread = np.random.default_rng(0).uniform(-1, 1, (SAMPLED_VOXELS, len(model.names)))
    return sufficient_rank(
        model, np.asarray(prior.mean) + np.sqrt(prior.variance) * spread, mask, _SD_RANK_ERROR
    )


def fit_bytes(contrasts: int, channels: int, plane: tuple[int, int], method: SliceMethod) -> int:
    """About the memory that `fit_slice` takes."""
    coil_maps = 0 if method.calibration is None else espirit_bytes(channels, plane)
    return slice_bytes(contrasts, channels, plane) + coil_maps


def fit_slice(data: SliceData, model: SignalModel, sigma: Float[Array, ""], method: SliceMethod) -> SliceFit:
    """Estimate the coils if need be, reconstruct, and predict the variance.

    As a job it is one program. Called on its own it goes stage by stage, and shows its progress.
    """

    def fitted() -> _Fitted:
        one, sampling = _prepared(data, model, sigma, method)
        settings = fit_settings(
            model,
            sampling,
            sigma,
            method.estimator,
            max_iterations=method.max_iterations,
            smoothing=data.smoothing,
        )
        return data, one, fit_maps(one, settings)

    def with_sds(item: _Fitted) -> SliceFit:
        coils = item[1].coils
        size = slice_bytes(model.contrasts, len(coils), coils.shape[1:])
        return next(run_jobs(_with_sds, [item], model, sigma, method, count=1, item_bytes=size))

    if is_traced(data):
        return _with_sds(fitted(), model, sigma, method)
    rehearse(lambda: with_sds(fitted()))
    with progress("Slice", 2) as advance:
        item = fitted()
        advance(1, 2)
        return with_sds(item)


def _is_usable(data: SliceData) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(jnp.abs(data.lines.values) ** 2)) & jnp.any(weights_of(data.mask) > 0)


@compiled
def _prepared(
    data: SliceData, model: SignalModel, sigma: Float[Array, ""], method: SliceMethod
) -> tuple[SliceInput, Sampling]:
    """The fit's input, and its sampling."""
    mask, layout = data.mask, weights_of(data.mask).shape[1:]
    # A bad slice is solved as an empty one, which ends at once and holds up no other.
    with_reference = Lines(data.lines.at, jnp.where(_is_usable(data), data.lines.values, 0).astype(complex))
    kspace = with_reference.of_contrasts(slice(-1))
    if method.calibration is None:
        coils = jnp.asarray(data.coils, complex)
    elif isinstance(mask, Trajectory):
        coils = estimate_coils(pooled_centre(model, kspace.zero_filled(layout), mask), method.calibration[1])
    else:
        contrast, centre = method.calibration
        coils = estimate_coils(
            with_reference.of_contrasts(slice(contrast, contrast + 1)).zero_filled(layout)[0],
            centre,
            sigma=sigma,
        )
    prior = prior_from_data(model, kspace, coils, mask) if data.prior is None else data.prior
    one = SliceInput(kspace, coils, prior.holding(data.known, data.known_sd), None, data.nearby)
    return one, with_filling(mask, data.filled)


def _with_sds(item: _Fitted, model: SignalModel, sigma: Array, method: SliceMethod) -> SliceFit:
    data, (kspace, coils, prior, *_), found = item
    assert prior is not None and isinstance(kspace, Lines)
    weights, filled = weights_of(data.mask), data.filled
    # The SDs, the noise level and the judgement are those of the data, without a spatial prior.
    theta = found.theta if found.unsmoothed is None else found.unsmoothed
    held = jnp.zeros(coils.shape[1:], bool) if found.held is None else found.held
    encoding = encoding_of(coils, data.mask, sigma, filled)
    used_prior = holding_empty(model, prior, found.held)
    variance = _variance(model, theta, encoding, used_prior, method, data.needs_sds)
    variance = variance.at[..., TISSUE].set(jnp.where(held[..., None], prior.variance, variance)[..., TISSUE])
    region_variance = jnp.zeros((0, 0))
    if data.region is not None:
        system = PosteriorSystem(model, theta, encoding, used_prior, method.rank)
        roles = Roles.of(model.parameters, method.known)
        region_variance = variance_of_sums(
            system, roles, theta, jnp.where(held, -1, data.region), method.regions
        )
    usable = _is_usable(data) & jnp.all(jnp.isfinite(found.theta)) & jnp.isfinite(found.cost)

    images = images_of(model, theta)
    signal_power = jnp.moveaxis(jnp.abs(images) ** 2, 0, -1)
    density, sensitivity = density_of(data.mask), jnp.sum(jnp.abs(coils) ** 2, 0)
    residual = Lines(kspace.at, kspace.values - sigma * encoding.lines_of(images, kspace.at).values)
    determined = jnp.where(jnp.isnan(variance), sensitivity[..., None] > 0, 1 - variance / prior.variance)
    return SliceFit(
        theta=jnp.where(usable, found.theta, jnp.nan),
        variance=jnp.where(usable, variance, jnp.nan),
        converged=found.converged,
        iterations=found.iterations,
        peak_signal=jnp.sqrt(jnp.max(signal_power * (density > 0), -1)),
        snr=jnp.sqrt(signal_power @ density * sensitivity) / sigma,
        residual_power=weights * residual.power(weights.shape[1:]),
        contrast_power=jnp.tensordot(sensitivity, signal_power, 2),
        data_power=jnp.sum(weights * kspace.power(weights.shape[1:])),
        # The zeros determine their share of the unknowns.
        unknowns=jnp.sum(jnp.clip(determined, 0, 1)) * (1 if filled is None else jnp.mean(~filled)),
        held=held,
        region_variance=region_variance,
        smoothness=jnp.zeros(()) if found.smoothness is None else found.smoothness,
    )


def _variance(
    model: SignalModel,
    theta: Array,
    encoding: Encoding,
    prior: Prior,
    method: SliceMethod,
    with_aliasing: Bool[np.ndarray, ""],
) -> Float[Array, "N1 N2 P"]:
    if method.tile is not None:
        return exact_variance(model, theta, encoding, prior, method.tile)
    system = PosteriorSystem(model, theta, encoding, prior, method.rank)
    starts = start_draws(system, theta, jax.random.key(0), _SD_DRAWS, with_bias=False)
    solves = system.solve_in_turn(starts, _SD_TOLERANCE, _SD_STEPS * with_aliasing)
    draws = finish_draws(system, theta, starts, solves, _SD_TOLERANCE)
    drawn = jnp.where(draws.converged, drawn_variance(draws.unaliased, jnp.mean(draws.aliasing, 0)), jnp.nan)
    return jnp.where(with_aliasing, drawn, draws.unaliased)


def slice_record(fit: SliceFit, raw: RawData, index: int, channels: int, sigma: float) -> Record:
    """What is kept of slice `index`, as a checkpoint stores it.

    "residual_sigma" is the noise level that the residual shows. It comes from the samples that have
    least signal, so that an error of the model or the coils hardly adds to it.
    """
    # The real numbers that were measured in each line.
    counts = 2 * channels * (raw.weights(index)[:-1] > 0)
    spare_share = 1 - float(fit.unknowns) / max(counts.sum(), 1)
    freedom = spare_share * counts.sum() * raw.measured_share
    noisy = counts * raw._noise_shares()
    power = np.asarray(fit.residual_power)
    chi_square = residual_sigma = unexplained_power = np.nan
    if spare_share > _MIN_SPARE_SHARE and not np.isnan(fit.theta).any():
        # The fit uses up more of some contrasts than of others, which shows when it has little to spare.
        contrast_power = np.asarray(fit.contrast_power) if spare_share > 0.75 else np.ones(len(counts))
        quiet = _quietest(noisy, contrast_power, raw._radius(index))
        residual_sigma = np.sqrt(power[quiet].sum() / (spare_share * noisy[quiet].sum()))
        chi_square = power.sum() / (freedom * sigma**2)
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
    )
    return {name: getattr(fit, name) for name in kept} | {
        "sigma": sigma,
        "residual_sigma": residual_sigma,
        "chi_square": chi_square,
        "freedom": freedom,
        "unexplained_power": unexplained_power,
    }


def _quietest(
    counts: Float[np.ndarray, "Q N1 N2"],
    contrast_power: Float[np.ndarray, " Q"],
    radius: Float[np.ndarray, "..."],
) -> Bool[np.ndarray, "Q N1 N2"]:
    """The sampled positions where least signal is to be expected. Their noise has no say in the choice."""
    # The power of an object with edges falls as 1/|k|³.
    expected = contrast_power[:, None, None] / (radius**3 + 1e-9)
    sampled, share = counts > 0, min(_QUIET_NUMBERS / counts.sum(), 0.5)
    return sampled & (expected <= np.quantile(expected[sampled], share))
