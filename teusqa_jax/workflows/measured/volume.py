"""Reconstruct a whole scan. Memory follows the batch of slices, and finished slices can be stored."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Complex

from ...checks import require_choice, require_count, shape_text
from ...errors import InputError, StaleStateError
from ...inference.compression import from_numbers
from ...inference.estimator import ESTIMATORS, MAP_ESTIMATOR, MAX_ITERATIONS, TISSUE_ESTIMATOR, Estimator
from ...inference.map_estimate import NearbyFit
from ...inference.pipeline import PIPELINES, SENSE, Pipeline
from ...inference.prior import Prior
from ...inference.problem import Problem
from ...inference.smoothing import Smoothness, smoothing_of
from ...models.base import SignalModel
from ...models.layout import Roles
from ...models.per_pulse import CENTRE, PULSES, has_blocks
from ...models.pulses import as_scanned, physics_notes
from ...report import Record, issue_warnings
from ...runtime.checkpoints import fingerprint, full_fingerprint, rounded, unrecorded_note
from ...runtime.executor import run_jobs
from ...runtime.programs import import_while_compiling
from ...runtime.progress import Progress, progress
from ...runtime.single_precision import call_in_single_precision
from ...sampling.patterns.sizes import sizes_in_affine, voxel_size
from ...sampling.scan_time import scan_time
from ..compression.attempts import Attempt, attempts_for
from ..compression.channels import channels_for_sd_maps
from ..compression.refining import refined
from ..compression.stand_in import interpolated, named_with_speed
from ..estimators.pipeline_slices import as_pipeline, refuse_with_pipeline
from ..inputs import check_compress, check_prior, known_sds, known_values
from ..method import BREAK_EVEN_FOR_MAPS, exact_tile
from ..prediction.region_means import numbered
from ..scan.tissue import as_labels
from .channels import calibration_source, channel_mixing, given_coils
from .pipeline_records import PipelineRecords
from .pulse_places import as_read
from .raw import RawData
from .sigma_search import fit_for_sigma, nearby_fit
from .slice_fit import (
    SliceData,
    SliceFit,
    SliceMethod,
    fit_bytes,
    fit_lone_slice,
    fit_slice,
    rank_for,
    slice_record,
)
from .slice_lines import SliceLines
from .volume_result import FROM_OUTER_KSPACE, FROM_RESIDUAL, Volume, assemble, with_ambiguity, with_smoothness

# So many slices show how far to compress, and whether float32 suffices.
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
    estimator: str | Pipeline | None = None,
    roi: ArrayLike | None = None,
    known_sd: Mapping[str, float] | None = None,
    smoothness: Smoothness = None,
    compress: bool = True,
    blocks: str | None = None,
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
            "subspace", "llr", "sense" or a `Pipeline` give their own maps, with their scatter as the SDs. The
            fit of "tissue" still comes first, and finds σ, χ² and the empty voxels.
        roi: Whole numbers that label regions, (readout, N1, N2 or slice). The result then has each one's mean
            with its SD.
        known_sd: How uncertain some of the `known` values are, as in `Scan`.
        smoothness: A spatial prior within each slice, as in `reconstruct`, for the voxel size of `raw`. The
            SDs stay those without it.
        compress: As in `reconstruct`. χ² and σ from the residual count what that leaves out.
        blocks: As in `Scan`. By default "pulses", in the order of the raw file; but "centre" for data without
            an order, such as arrays, and for those that were simulated so. Given "pulses", data without an
            order are taken to follow `patterns.schedule`.

    Returns:
        The maps, their SDs and the tissue mask.

    Raises:
        InputError: If the data do not fit the model or the coils, or `finished` belongs to other inputs.

    Warns:
        ResultWarning: For what was doubtful in the files, and if the fit is poor, σ does not match the
            residual, a parameter rests on the prior, two answers fit equally well, or hardly any tissue is
            found.
    """
    if raw.contrasts != model.contrasts:
        raise InputError(
            f"The data have {raw.contrasts} contrasts and the model has {model.contrasts}. "
            "Check the protocol, and the counters (--counters) or axes (--axes) that are read as contrasts."
        )
    require_count("max_iterations", max_iterations, 0)
    check_compress(compress)
    model = as_scanned(model, known, sizes_in_affine(raw.affine)[0])
    if prior is not None:
        check_prior(model, prior, raw.shape)
    roles, held = Roles.of(model.parameters, known), known_values(model, known, raw.shape)
    held_sd = known_sds(model, known, known_sd)
    voxel_mm = voxel_size(sizes_in_affine(raw.affine, without=raw.slice_axis), raw.plane)
    smoothing = smoothing_of(smoothness, model, voxel_mm)
    mixing, sigma, noise_source = channel_mixing(raw, sigma, noise_covariance, virtual_coils)
    coils, notes = (None, []) if coils is None else given_coils(raw, np.asarray(coils))
    notes += physics_notes(model)
    if coils is None and len(mixing) == 1:
        # One channel, real or virtual, has nothing to tell its sensitivity from M0 by.
        uniform = np.linalg.pinv(mixing)[None, :, :, None]
        coils = np.broadcast_to(uniform, (raw.shape[0], raw.channels, *raw.shape[1:]))
    finished = {} if finished is None else finished
    # Release 0.1 had one estimator, and did not name it.
    estimator = estimator or next(
        (r.get("estimator", MAP_ESTIMATOR) for r in finished.values()), TISSUE_ESTIMATOR
    )
    if pipeline := as_pipeline(estimator):
        is_sense = pipeline.name == SENSE
        refuse_with_pipeline(
            pipeline, {"smoothness": smoothness, "blocks='pulses'": (is_sense and blocks == PULSES) or None}
        )
        estimator, blocks = TISSUE_ESTIMATOR, CENTRE if is_sense and has_blocks(model) else blocks
    require_choice("estimator", estimator, (*ESTIMATORS, *PIPELINES))
    assert isinstance(estimator, str)
    filled, (labels, region) = None if estimator == MAP_ESTIMATOR else raw._beyond_reach(), _regions(raw, roi)
    fit = Estimator(estimator, max_iterations=max_iterations, smoothing=smoothing)
    read, calibration = as_read(raw, model, blocks), calibration_source(raw) if coils is None else None
    notes += read.notes
    lines = SliceLines(read, mixing, filled, calibration)
    tile = exact_tile(map(lines.sampling, lines.distinct), len(model.names), None, BREAK_EVEN_FOR_MAPS)
    sd_rank = functools.cache(lambda: rank_for(fitted_model, lines.sampling(raw.slices // 2)))

    # Virtual coils have arbitrary phases, which this product cancels.
    metric = rounded(mixing.conj().T @ mixing)
    # What release 0.1 could do keeps the fingerprint that it had.
    since = (
        held,
        (pipeline, repr(pipeline)) if pipeline else (None if estimator == MAP_ESTIMATOR else estimator),
        region,
        held_sd,
        smoothing,
        getattr(raw, "positions", None),
        read.model if read.blocks == PULSES else None,
    )
    settings = model, np.asarray(sigma), prior, (calibration, tile, max_iterations), since
    identity = fingerprint(raw.store.digest(), raw.lines, raw.shape, metric, coils, settings)
    inputs = full_fingerprint(identity, settings, raw.is_2d, raw.measured, noise_source, filled)
    if any(
        (one["fingerprint"], one.get("inputs", inputs)) != (identity, inputs) for one in finished.values()
    ):
        raise StaleStateError(
            "The finished slices belong to other data or settings. Restore those, or start afresh "
            "(--overwrite)." + " Earlier releases had --blocks centre." * (read.blocks == PULSES)
        )
    if not compress and any(from_numbers(record.get("compression")) for record in finished.values()):
        raise StaleStateError(
            "The finished slices were compressed. Allow that, or start afresh (--overwrite)."
        )

    fitted_model, reused = interpolated(read.model) if compress else read.model, len(finished)
    if unrecorded := sum("inputs" not in record for record in finished.values()):
        notes.append(unrecorded_note(f"{unrecorded} finished slice(s)"))

    probed = np.unique(np.linspace(0, raw.slices - 1, _PROBED_SLICES).round().astype(int)).tolist()

    def data_of(index: int, sigma: float) -> SliceData:
        def of_slice(maps: np.ndarray) -> np.ndarray:
            return maps.take(index, raw.slice_axis)

        own_coils = (
            coils if coils is None else np.moveaxis(of_slice(np.moveaxis(coils, 1, -1)) @ mixing.T, -1, 0)
        )
        sampling, (samples, centre) = lines.sampling(index), lines.samples(index)
        own_prior = prior and prior.select(of_slice)
        return SliceData(
            problem=Problem(fitted_model, sampling, own_coils, np.asarray(sigma), own_prior),  # type: ignore[arg-type]
            lines=samples,
            centre=centre,
            known={entry: of_slice(values) if values.ndim else values for entry, values in held.items()},
            known_sd=held_sd,
            region=None if region is None else of_slice(region),
        )

    def solve(
        indices: list[int], sigma: float, needs_sds: bool = True, earlier: Record | None = None
    ) -> Iterator[tuple[int, Record]]:
        if not indices:
            return
        samples = [(one.problem, one.lines) for one in (data_of(index, sigma) for index in probed)]
        first_start = nearby_fit(earlier, (*raw.plane, len(model.names)))

        def fits_by(attempt: Attempt, some: Sequence[int], nearby: NearbyFit | None) -> Iterator[SliceFit]:
            def item(index: int) -> SliceData:
                data = data_of(index, sigma)._replace(
                    needs_sds=np.array(needs_sds), nearby=nearby or first_start
                )
                return data._replace(compressed=attempt.parts_for(data.problem))

            # SDs need far fewer directions than a fit, whose errors the SNR multiplies.
            rank = sd_rank() if tile is None or labels else 0
            rank = min(rank, attempt.sizes.rank) if attempt.sizes else rank
            channels = channels_for_sd_maps(attempt.sizes, len(mixing))
            method = SliceMethod(calibration, tile, roles.known, len(labels), rank, channels)
            # Exact SDs need float64.
            is_single = tile is None and attempt.in_float32(samples, fit)
            if raw.slices == 1:
                call: Callable[..., SliceFit] = call_in_single_precision if is_single else operator.call
                return (call(fit_lone_slice, item(index), fit, method) for index in some)
            sizes = {"count": 1 if nearby else raw.slices, "item_bytes": fit_bytes(item(some[0]), method)}
            return run_jobs(fit_slice, map(item, some), fit, method, single_precision=is_single, **sizes)  # type: ignore[arg-type]

        fits = refined(attempts_for(samples, fit, compress, raw.slices), fits_by, indices, fit)
        for index, (found, is_refined) in zip(indices, fits, strict=True):
            origin = {
                "fingerprint": identity,
                "inputs": inputs,
                "estimator": estimator,
                "refined": is_refined,
            }
            at = lines.positions(index)
            yield index, slice_record(found, read.raw, index, at, len(mixing), sigma, filled) | origin

    import_while_compiling("scipy.ndimage")  # For the search for second answers.
    with progress(named_with_speed("Reconstructing", fitted_model), raw.slices, on_progress) as advance:
        if noise_source == FROM_OUTER_KSPACE:
            first = finished or fit_for_sigma(raw.slices, solve, sigma)
            if not (finished or pipeline):
                finished.update(first)
            # All slices share the σ that the first ones settled on.
            settled = next((float(kept["sigma"]) for kept in first.values() if "sigma" in kept), sigma)
            if not math.isclose(settled, sigma, rel_tol=1e-6):
                sigma, noise_source = settled, FROM_RESIDUAL
        pending = [index for index in range(raw.slices) if index not in finished]
        found = solve(pending, sigma, needs_sds=not pipeline)
        if pipeline:
            method, own_data = (
                SliceMethod(calibration, None, roles.known, len(labels), 0, None),
                functools.partial(data_of, sigma=sigma),
            )
            by_pipeline = PipelineRecords(pipeline, map(own_data, probed), method, max_iterations, compress)
            pipeline, found = by_pipeline.pipeline, by_pipeline(found, own_data, roles, raw.slices)
        for done, (index, record) in enumerate(found, raw.slices - len(pending) + 1):
            finished[index] = record
            advance(done, raw.slices)
        if not pending:
            advance(raw.slices, raw.slices)

    records = [finished[index] for index in range(raw.slices)]
    free_prior = prior or Prior.default(model, 1.0)
    prior_variance = np.asarray(free_prior.variance)
    seconds = float(scan_time(model, raw.line_counts(raw.slices // 2)[:-1]))
    result = assemble(
        raw, records, roles, prior_variance, (sigma, noise_source), seconds, notes, filled, (labels, region)
    )
    result = dataclasses.replace(result, reused=reused, blocks=read.blocks, pipeline=pipeline)
    priors = free_prior, free_prior.holding(held, held_sd)
    result = with_ambiguity(result, raw, records, interpolated(model) if compress else model, roles, priors)
    if smoothing is not None:
        result = with_smoothness(result, records, voxel_mm, raw.plane)
    issue_warnings(result)
    return result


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
