"""reconstruct: raw data to maps."""

import dataclasses
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from typer import Argument, Option

import teusqa_jax as tq

from ..errors import InputError, StaleStateError
from ..inference.estimator import MAX_ITERATIONS
from ..io.geometry import Geometry
from ..io.maps import read_maps
from ..io.pilots import COILS_FILE, write_coarse_coils
from ..io.raw_files import has_readouts, read_covariance
from ..io.settings import read_prior
from ..models.base import SignalModel
from ..models.physics import PHYSICS_SETTINGS
from ..models.pulses import on_scanner
from ..models.registry import NAME_KEYS, OF_A_FILE, model_class, model_from, setting_names
from ..runtime.programs import import_while_compiling
from ..sampling.patterns.sizes import sizes_in_affine
from ..workflows.measured.raw import RawData
from ..workflows.protocol.inference import infer
from ..workflows.protocol.spin_echoes import undetermined_by
from ..workflows.protocol.timings import agree, assumed_timings, listed
from . import figures, parsing
from .estimator_options import ESTIMATOR_HELP, read_estimator
from .file_options import HeartbeatOption
from .inputs import (
    BlocksOption,
    CoilAxisOption,
    CompressOption,
    CovarianceOption,
    KnownOption,
    KnownSdOption,
    PriorOption,
    SigmaOption,
    SmoothnessOption,
    files_on,
    read_known,
    read_known_sd,
)
from .model_options import SequenceOptions
from .outputs import Conditions, OutputOptions, estimate_files, protocol_text, run_record, with_sd_maps
from .pattern_options import TrajectoryUnitOption


def reconstruct(
    raw: Annotated[
        list[str],
        Argument(
            help="ISMRMRD (.h5, .mrd) or Siemens (.dat) files of one scan, or k-space as cfl, "
            "npy, npz or mat."
        ),
    ],
    sequence: SequenceOptions,
    output: OutputOptions,
    seq: Annotated[
        str | None, Option(metavar="FILE.seq", help="The Pulseq file that played the scan.")
    ] = None,
    insist: Annotated[
        bool,
        Option("--insist", help="Use --seq even if time stamps, labels or a signature speak against it."),
    ] = False,
    heartbeat_ms: HeartbeatOption = None,
    counters: Annotated[
        str | None,
        Option(metavar="set,contrast", help="The ISMRMRD counters that make up the contrast, slowest first."),
    ] = None,
    axes: Annotated[
        str | None,
        Option(metavar="qcxyz", help="An array's axes: contrast, coil, readout, phases; s for slices."),
    ] = None,
    fourier_sign: Annotated[
        int | None,
        Option(
            metavar="-1|+1",
            help="The sign in the samples' exp(±2πi·k·x). By default +1 for Siemens, else -1.",
        ),
    ] = None,
    coils: Annotated[
        str | None, Option(metavar="FILE", help="Coil maps. By default ESPIRiT estimates them.")
    ] = None,
    coil_axis: CoilAxisOption = None,
    sigma: SigmaOption = None,
    noise_covariance: CovarianceOption = None,
    virtual_coils: Annotated[int | None, Option(help="Compress to this many channels.")] = None,
    prior: PriorOption = None,
    known: KnownOption = None,
    known_sd: KnownSdOption = None,
    max_iterations: Annotated[int, Option(min=0, help="For each slice.")] = MAX_ITERATIONS,
    estimator: Annotated[
        str | None, Option(metavar="NAME", help=f"By default tissue. map is the paper's. {ESTIMATOR_HELP}")
    ] = None,
    roi: Annotated[
        str | None, Option(metavar="FILE", help="Labelled regions, to list each one's mean and its SD.")
    ] = None,
    trajectory: Annotated[
        str | None, Option(metavar="FILE", help="The positions of non-Cartesian samples, as in BART.")
    ] = None,
    trajectory_unit: TrajectoryUnitOption = None,
    matrix: Annotated[
        str | None,
        Option(
            metavar="N1xN2",
            help="Of a non-Cartesian scan's maps. By default the header's, or the trajectory's.",
        ),
    ] = None,
    smoothness: SmoothnessOption = None,
    compress: CompressOption = True,
    blocks: BlocksOption = None,
) -> None:
    """Turn raw data into maps with their SDs. With --out, the same command resumes after a stop."""
    output.claim(*estimate_files(), COILS_FILE)
    if sigma is not None and noise_covariance is not None:
        raise InputError("Both --sigma and --noise-covariance are given. Give one.")
    chosen = read_estimator(estimator) if estimator else None
    if callable(chosen):
        raise InputError(
            "reconstruct takes the built-in estimators. To score yours, use compare or montecarlo."
        )
    noise_scan = noise_covariance if noise_covariance and has_readouts(noise_covariance) else None
    data = tq.io.read_raw(
        raw,
        contrasts=_stated_contrasts(sequence) if has_readouts(raw[0]) else sequence.build().contrasts,
        axes=axes,
        counters=[name.strip() for name in counters.split(",")] if counters else None,
        fourier_sign=fourier_sign,
        noise_scan=noise_scan,
        seq=seq,
        trajectory=trajectory,
        trajectory_unit=trajectory_unit,
        matrix=parsing.plane(matrix, "--matrix") if matrix else None,
        insist=insist,
        simulate=_simulates(sequence) if seq else None,
        heartbeat_ms=heartbeat_ms,
    )
    model, data = _settle_protocol(data, sequence, parsing.pairs(known, "--known", "T2=80"))
    # The protocol that is written states the voxel size too.
    model = on_scanner(model, voxel_mm=sizes_in_affine(data.affine)[0])
    output.claim(*estimate_files(model))
    geometry = Geometry(data.shape, data.affine, placed=not np.allclose(data.affine, np.eye(4)))
    with output.noting():
        coil_maps = _read_coils(coils, coil_axis, geometry, data)
    covariance = (
        read_covariance(noise_covariance, data.conjugated) if noise_covariance and not noise_scan else None
    )
    known_maps = {
        name: np.reshape(values, data.shape) if np.ndim(values) else values
        for name, values in read_known(known, files_on(geometry)).items()
    }
    if not (prior or "etl" in sequence.given or "T2" in sequence.estimated):
        known_maps = undetermined_by(model) | known_maps
    labels = read_maps({"roi": roi}, grid=geometry)[0]["roi"].real.reshape(data.shape) if roi else None
    finished = tq.io.SliceFolder(output.out / "checkpoints") if output.out else None

    def run() -> tq.Volume:
        return tq.reconstruct_volume(
            data,
            model,
            coils=coil_maps,
            sigma=sigma,
            noise_covariance=covariance,
            virtual_coils=virtual_coils,
            prior=read_prior(prior) if prior else None,
            max_iterations=max_iterations,
            finished=finished,
            known=known_maps,
            known_sd=read_known_sd(known_sd),
            estimator=chosen,
            roi=labels,
            smoothness=parsing.smoothness(smoothness),
            compress=compress,
            blocks=blocks,
        )

    if output.folder:
        import_while_compiling("matplotlib.figure", "matplotlib.backends.backend_agg", "cmap", "nibabel")
    try:
        result = run()
    except StaleStateError:
        if not output.overwrite or finished is None:
            raise
        finished.clear()
        result = run()
    if output.folder:
        voxel_mm = sizes_in_affine(data.affine)
        noise = f"σ = {result.sigma:.4g} ({result.noise_source})"
        conditions = Conditions(
            data._voxel_mm if geometry.placed or data._readout_ms else None,
            noise,
            [result.scan_time_s],
            " for one slice" * data.is_2d,
        )
        figures.maps(output, model, result.maps, result.support, conditions, voxel_mm, data.axis_names)
        if result.coils is not None:
            write_coarse_coils(output.folder, result.coils, output.overwrite)
    record = run_record(
        "reconstruct",
        model,
        model_file=sequence.model,
        raw=raw[0] if len(raw) == 1 else raw,
        seq=seq,
        insist=insist or None,
        heartbeat_ms=heartbeat_ms,
        trajectory=trajectory,
        trajectory_unit=trajectory_unit,
        matrix=matrix,
        smoothness=smoothness,
        compress=compress,
        blocks=blocks,
        counters=counters,
        axes=axes,
        fourier_sign=1 if data.conjugated else -1,
        coils=coils,
        noise_covariance=noise_covariance,
        prior=prior,
        known=known,
        known_sd=known_sd,
        roi=roi,
        estimator=estimator or result.estimator,
        sigma=sigma,
        virtual_coils=virtual_coils,
        max_iterations=max_iterations,
    )
    output.finish(
        result,
        record,
        with_sd_maps(result) | {"held": result.held},
        geometry,
        f"{data}\n{protocol_text(model)}\n{result}",
    )


def _simulates(sequence: SequenceOptions) -> bool | None:
    """Whether the options ask for the simulator's model of the file, or for another; None if for neither."""
    given = sequence.given
    if given.get("sequence") == OF_A_FILE or (
        "sequence" not in given and given.keys() & {"slice_profile", "tissue"}
    ):
        return True
    return None if given.keys() <= {*PHYSICS_SETTINGS, "b1", "inversion", "estimate"} else False


def _stated_contrasts(sequence: SequenceOptions) -> int | None:
    """Q, if the options state it without help from a header."""
    given = sequence.given
    named = {key: given[key] for key in NAME_KEYS if key in given}
    if named.get("sequence") == OF_A_FILE:
        return None
    if not named and "ti_ms" not in given:
        return given.get("etl")
    sizing = {"etl", "ti_ms", "te_ms"} & set(setting_names(model_class(named)))
    if model_class(named) is tq.SPGR:
        sizing.add("flip_deg")
    try:
        return sequence.build().contrasts if sizing <= given.keys() else None
    except InputError:
        # The header may yet supply what is missing, such as a TR that the train fits into.
        return None


def _settle_protocol(
    data: RawData, sequence: SequenceOptions, known: Iterable[str]
) -> tuple[SignalModel, RawData]:
    """The model from the header and the options, and the data with the warnings that then remain."""
    given, header, doubts = sequence.given, data.protocol, list(data.doubts)
    if given and data._facts and "model" not in given:
        # The options may name the method, and so change what the header's timings mean.
        found, earlier = infer(data._facts, given), infer(data._facts).doubts
        # Where they do not fit the method that is named, the options stand.
        own = (
            [one if one.setting else dataclasses.replace(one, blocking=False) for one in found.doubts]
            if "sequence" in given
            else found.doubts
        )
        header, doubts = found.settings or header, [*own, *(one for one in doubts if one not in earlier)]
    settings = sequence.with_header(header)
    relevant = (None, "sequence", *setting_names(model_class(settings)))
    # The header's doubts are about the built-in sequences.
    doubts = [
        doubt
        for doubt in doubts
        if "model" not in settings
        and doubt.setting in relevant
        and doubt.setting not in (*given, *known, *sequence.estimated)
    ]
    if blocking := next((doubt for doubt in doubts if doubt.blocking), None):
        raise InputError(blocking.text)
    model = sequence.estimating(model_from(settings))
    overridden = [
        f"The options give {name} = {listed(given[name])}, which is used, but the header gives "
        f"{listed(value)}."
        for name, value in header.items()
        if name in given and name.endswith(("_ms", "_deg")) and not agree(given[name], value)
    ]
    notes = (*data.notes, *overridden, *assumed_timings(model, settings))
    return model, dataclasses.replace(data, notes=notes, doubts=tuple(doubts))


def _read_coils(
    source: str | None, coil_axis: str | None, geometry: Geometry, data: RawData
) -> np.ndarray | None:
    if source is None:
        if coil_axis is not None:
            raise InputError("--coil-axis describes the file given with --coils. For the data, give --axes.")
        return None
    return tq.io.read_coils(source, geometry, coil_axis).reshape(data.shape[0], -1, *data.shape[1:])
