"""Reconstruct a whole scan. Memory follows the batch of slices, and finished slices can be stored."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, MutableMapping

import numpy as np
from jaxtyping import ArrayLike, Complex

from ..checks import require_count, shape_text
from ..encoding.lines import as_lines, line_numbers, line_positions
from ..encoding.sampling import weights_of
from ..encoding.trajectory import Trajectory, changed
from ..errors import InputError, StaleStateError
from ..estimation.map_estimate import MAX_ITERATIONS, TOLERANCE
from ..estimation.precision import Measured, suit_float32
from ..models.base import SignalModel
from ..models.layout import Roles
from ..models.pulses import with_parameters
from ..models.timing import scan_time
from ..numerics.jobs import run_jobs
from ..numerics.single_precision import call_in_single_precision
from ..patterns.sizes import sizes_in_affine, voxel_size
from ..prediction.method import BREAK_EVEN_FOR_MAPS, exact_tile
from ..prediction.region_means import numbered
from ..progress import Progress, progress
from ..report import Record, issue_warnings
from ..scan.estimators import MAP_ESTIMATOR, TISSUE_ESTIMATOR, zero_filled
from ..scan.fingerprint import fingerprint, rounded
from ..scan.prior import Prior, check_prior, known_sds, known_values
from ..scan.smoothing import Smoothness, smoothing_of
from ..scan.tissue import as_labels
from .channels import calibration_source, channel_mixing, given_coils
from .raw import RawData
from .sigma_search import fit_for_sigma, nearby_fit
from .slice_fit import SliceData, SliceFit, SliceMethod, fit_bytes, fit_slice, rank_for, slice_record
from .volume_result import FROM_OUTER_KSPACE, FROM_RESIDUAL, Volume, assemble, with_smoothness

# So many slices show whether float32 suffices.
_PROBED_SLICES = 7


def reconstruct_volume(
    raw: RawData,
    model: SignalModel,
    *,
    coils: Complex[ArrayLike, "FE C N1 N2"] | None = None,
    sigma: float | None = None,
    noise_covariance: Complex[ArrayLike, "C C"] | None = None,
    virtual_coils: int | None = None,
    prior: Prior | None = None,
    max_iterations: int = MAX_ITERATIONS,
    finished: MutableMapping[int, Record] | None = None,
    on_progress: Progress = None,
    known: Mapping[str, ArrayLike] | None = None,
    estimator: str | None = None,
    roi: ArrayLike | None = None,
    known_sd: Mapping[str, float] | None = None,
    smoothness: Smoothness = None,
) -> Volume:
    """Turn raw data into maps with their SDs, slice by slice and over all devices.

    The channels are whitened, coil maps are estimated, `reconstruct` finds each slice's maps, and the fit is
    judged by its residual.

    Args:
        raw: What `io.read_raw` returns.
        model: The sequence. `preset(**raw.protocol)` is the one that the header describes.
        coils: (readout, C, N1, N2 or slice). By default ESPIRiT estimates them in each slice.
        sigma: The noise SD of a sample's real part. With neither this nor `noise_covariance`, the noise scan
            is used, or else the residual of the fit.
        noise_covariance: E[n·nᴴ] of the channels, (C, C).
        virtual_coils: Compress to this many channels.
        prior: For all voxels, or for each of (readout, N1, N2 or slice). By default `Prior.default`, with the
            size of M0 taken from each slice's data.
        max_iterations: For each slice.
        finished: Where slices are kept as they finish, such as `io.SliceFolder`. Those already there are not
            computed again.
        on_progress: Called with the slices done and their total.
        known: A value or a map for each parameter that is not to be estimated, in its unit.
        estimator: "tissue" holds the tissue parameters of empty voxels and zero-fills k-space beyond the
            lines; "map" is the paper's. By default that of the slices in `finished`, and else "tissue".
        roi: Whole numbers that label regions, (readout, N1, N2 or slice). The result then has each one's mean
            with its SD.
        known_sd: How uncertain some of the `known` values are, as in `Scan`.
        smoothness: A spatial prior within each slice, as in `reconstruct`, for the voxel size of `raw`. The
            SDs stay those without it.

    Returns:
        The maps, their SDs and the tissue mask.

    Raises:
        InputError: If the data do not fit the model or the coils, or `finished` belongs to other inputs.

    Warns:
        ResultWarning: For what was doubtful in the files, and if the fit is poor, σ does not match the
            residual, a parameter rests on the prior, or hardly any tissue is found.
    """
    if raw.contrasts != model.contrasts:
        raise InputError(
            f"The data have {raw.contrasts} contrasts and the model has {model.contrasts}. "
            "Check the protocol, and the counters (--counters) or axes (--axes) that are read as contrasts."
        )
    require_count("max_iterations", max_iterations, 0)
    model = with_parameters(model, known)
    if prior is not None:
        check_prior(model, prior, raw.shape)
    roles, held = Roles.of(model.parameters, known), known_values(model, known, raw.shape)
    held_sd = known_sds(model, known, known_sd)
    voxel_mm = voxel_size(sizes_in_affine(raw.affine, without=raw.slice_axis), raw.plane)
    smoothing = smoothing_of(smoothness, model, voxel_mm)
    mixing, sigma, noise_source = channel_mixing(raw, sigma, noise_covariance, virtual_coils)
    coils, notes = (None, []) if coils is None else given_coils(raw, np.asarray(coils))
    if coils is None and len(mixing) == 1:
        # One channel, real or virtual, has nothing to tell its sensitivity from M0 by.
        uniform = np.linalg.pinv(mixing)[None, :, :, None]
        coils = np.broadcast_to(uniform, (raw.shape[0], raw.channels, *raw.shape[1:]))
    finished = {} if finished is None else finished
    # Release 0.1 had one estimator, and did not name it.
    estimator = estimator or next(
        (r.get("estimator", MAP_ESTIMATOR) for r in finished.values()), TISSUE_ESTIMATOR
    )
    filled, (labels, region) = _zero_filled(raw, estimator), _regions(raw, roi)
    masks = (raw.sampling(index) for index in range(raw.slices if raw.is_2d else 1))
    masks_and_filling = itertools.chain(masks, [] if filled is None else [filled[None]])
    tile = exact_tile(masks_and_filling, len(model.names), None, BREAK_EVEN_FOR_MAPS)
    calibration = calibration_source(raw) if coils is None else None
    needs_basis = (tile is None or labels) and len(finished) < raw.slices
    rank = rank_for(model, raw.sampling(raw.slices // 2)) if needs_basis else 0
    method = SliceMethod(calibration, tile, max_iterations, estimator, roles.known, len(labels), rank)

    # Virtual coils have arbitrary phases, which this product cancels.
    metric = rounded(mixing.conj().T @ mixing)
    # What release 0.1 could do keeps the fingerprint that it had.
    since = (
        held,
        None if estimator == MAP_ESTIMATOR else estimator,
        region,
        held_sd,
        smoothing,
        getattr(raw, "positions", None),
    )
    settings = model, np.asarray(sigma), prior, (calibration, tile, max_iterations), since
    identity = fingerprint(raw.store.digest(), raw.lines, raw.shape, metric, coils, settings)
    if any(record["fingerprint"] != identity for record in finished.values()):
        raise StaleStateError(
            "The finished slices belong to other data or settings. Restore those, or start afresh "
            "(--overwrite)."
        )

    probed = set(np.linspace(0, raw.slices - 1, _PROBED_SLICES).round().astype(int).tolist())
    length = max(
        np.count_nonzero(raw.weights(i), (1, 2)).max() for i in range(raw.slices if raw.is_2d else 1)
    )

    def data_of(index: int) -> SliceData:
        return _slice_data(
            raw, index, length, mixing, coils, prior, (held, held_sd), filled, region
        )._replace(smoothing=smoothing)

    def solve(
        indices: list[int], sigma: float, needs_sds: bool = True, earlier: Record | None = None
    ) -> Iterator[tuple[int, Record]]:
        measured = (_measured(data_of(index)) for index in probed)
        # Exact SDs need float64.
        is_single = tile is None and suit_float32(
            model, raw.sampling(0), (len(mixing), *raw.plane), measured, sigma, TOLERANCE
        )
        shared = model, np.asarray(sigma), method
        nearby = nearby_fit(earlier, (*raw.plane, len(model.names)))
        items = (data_of(index)._replace(needs_sds=np.array(needs_sds), nearby=nearby) for index in indices)
        if raw.slices == 1:
            call: Callable[..., SliceFit] = call_in_single_precision if is_single else operator.call
            fits: Iterator[SliceFit] = (call(fit_slice, item, *shared) for item in items)
        else:
            size = fit_bytes(raw.contrasts, len(mixing), raw.plane, method)
            fits = run_jobs(
                fit_slice, items, *shared, count=raw.slices, item_bytes=size, single_precision=is_single
            )
        origin = {"fingerprint": identity, "estimator": estimator}
        for index, fit in zip(indices, fits, strict=True):
            yield index, slice_record(fit, raw, index, len(mixing), sigma) | origin

    with progress("Reconstructing", raw.slices, on_progress) as advance:
        if noise_source == FROM_OUTER_KSPACE:
            if not finished:
                finished.update(fit_for_sigma(raw.slices, solve, sigma))
            # All slices share the σ that the first ones settled on.
            settled = next((float(kept["sigma"]) for kept in finished.values() if "sigma" in kept), sigma)
            if not math.isclose(settled, sigma, rel_tol=1e-6):
                sigma, noise_source = settled, FROM_RESIDUAL
        pending = [index for index in range(raw.slices) if index not in finished]
        for done, (index, record) in enumerate(solve(pending, sigma), raw.slices - len(pending) + 1):
            finished[index] = record
            advance(done, raw.slices)
        if not pending:
            advance(raw.slices, raw.slices)

    records = [finished[index] for index in range(raw.slices)]
    prior_variance = np.asarray((prior or Prior.default(model, 1.0)).variance)
    seconds = float(scan_time(model, raw.line_counts(raw.slices // 2)[:-1]))
    result = assemble(
        raw, records, roles, prior_variance, (sigma, noise_source), seconds, notes, filled, (labels, region)
    )
    if smoothing is not None:
        result = with_smoothness(result, records, voxel_mm, raw.plane)
    issue_warnings(result)
    return result


def _zero_filled(raw: RawData, estimator: str) -> np.ndarray | None:
    """What no imaging line of any slice reaches, on the plane of a slice."""
    if isinstance(trajectory := raw.sampling(0), Trajectory):
        return zero_filled(trajectory, estimator)
    _, k1, k2 = raw.lines[raw.lines[:, 0] < raw.contrasts].T
    sampled = np.zeros((1, *raw.plane), bool)
    sampled[(0, slice(None), k1) if raw.is_2d else (0, k1, k2)] = True
    return zero_filled(sampled, estimator)


def _regions(raw: RawData, roi: ArrayLike | None) -> tuple[list[int], np.ndarray | None]:
    if roi is None:
        return [], None
    if np.shape(roi) != raw.shape:
        raise InputError(
            f"The ROI is {shape_text(np.shape(roi))}, but the maps are {shape_text(raw.shape)}. Resample it "
            "to their grid."
        )
    labels, region = numbered(as_labels(np.asarray(roi)))
    if not labels:
        raise InputError("The ROI is empty. Label at least one voxel, or leave it out.")
    return labels, region


def _slice_data(
    raw: RawData,
    index: int,
    length: int,
    mixing: Complex[np.ndarray, "V C"],
    coils: ArrayLike | None,
    prior: Prior | None,
    known: tuple[dict[int, np.ndarray], dict[int, float]],
    filled: np.ndarray | None,
    region: np.ndarray | None,
) -> SliceData:
    def of_slice(maps: np.ndarray) -> np.ndarray:
        return maps.take(index, raw.slice_axis)

    (positions, samples), weights = raw._samples(index), raw.weights(index)
    means = np.zeros((np.count_nonzero(weights), len(mixing)), np.complex64)
    np.add.at(means, line_numbers(weights, tuple(positions)), samples @ mixing.T / weights[*positions, None])
    return SliceData(
        lines=as_lines(line_positions(weights, length), weights[0].size, means),
        mask=changed(sampling, filled=filled)
        if isinstance(sampling := raw.sampling(index), Trajectory)
        else sampling,
        coils=None
        if coils is None
        else np.moveaxis(of_slice(np.moveaxis(np.asarray(coils), 1, -1)) @ mixing.T, -1, 0),
        prior=None if prior is None else prior.select(of_slice),
        known={entry: of_slice(values) if values.ndim else values for entry, values in known[0].items()},
        known_sd=known[1],
        filled=filled,
        region=None if region is None else of_slice(region),
    )


def _measured(data: SliceData) -> Measured:
    at, values = (np.asarray(array)[:-1] for array in data.lines)
    weights = weights_of(data.mask)
    return np.nan_to_num(values[at < weights[0].size]), weights[weights > 0], data.coils
