"""simulate, reconstruct and fit."""

import dataclasses
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import teusqa_jax as tq

from ..errors import InputError, StaleStateError
from ..estimation.espirit import has_calibration
from ..estimation.map_estimate import MAX_ITERATIONS
from ..io.geometry import Geometry
from ..io.maps import read_images, read_maps, write_coils
from ..io.raw_files import is_ismrmrd
from ..io.settings import model_from, protocol_settings, read_prior
from ..report import duration
from . import figures, parsing
from .inputs import (
    CoilAxisOption,
    ContrastAxisOption,
    CovarianceOption,
    PatternOptions,
    PriorOption,
    SequenceOptions,
    SigmaOption,
    SubjectOptions,
    read_covariance,
)
from .outputs import OutputOptions, progress, settings_of

_MAP_FILES = (
    "maps.png",
    "support.nii.gz",
    "M0.nii.gz",
    "offset.nii.gz",
    "[TB][012].nii.gz",
    "[TB][012]_sd.nii.gz",
)


def simulate(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    output: OutputOptions,
    noise_seed: Annotated[
        int | None, Option(min=0, help="Another noise draw of the same scan. By default --seed.")
    ] = None,
    correlation: Annotated[
        float, Option(min=0, max=0.9, help="Noise correlation between neighbouring channels.")
    ] = 0.0,
) -> None:
    """Write a simulated scan as raw.h5 (ISMRMRD) in --out, with its true maps and coils."""
    if output.out is None:
        raise InputError("simulate writes files. Give their folder with --out.")
    if correlation and subject.noise_covariance:
        raise InputError("--correlation and --noise-covariance both describe the noise. Give one.")
    output.claim("raw.h5", "coils.nii.gz", "roi.nii.gz", "true_*.nii.gz")
    scan, geometry = subject.scan(sequence.model(), pattern)
    if correlation:
        covariance = tq.phantoms.noise_correlation(scan.coils.shape[-3], correlation)
        scan = tq.Scan(
            scan.model,
            scan.tissue,
            scan.coils,
            scan.pattern or scan.mask,
            sigma=scan.sigma,
            noise_covariance=covariance,
        )
    geometry = geometry.readout_first()
    if output.folder:
        seed = (pattern.seed or 0) if noise_seed is None else noise_seed
        tq.io.write_raw(
            output.folder / "raw.h5", scan, key=seed, affine=geometry.affine, overwrite=output.overwrite
        )
        write_coils(output.folder / "coils.nii.gz", scan.physical_coils(), geometry, output.overwrite)
    seconds = float(tq.scan_time(scan.model, scan.mask))
    text = f"{scan}; scan time {duration(seconds)}"
    if not has_calibration(scan.mask):
        text += f"\nThere is no calibration region, so reconstruct with --coils {output.out / 'coils.nii.gz'}"
    truth = {f"true_{name}": values for name, values in scan.model.to_maps(scan.theta).items()}
    settings = settings_of(
        "simulate", scan.model, subject, pattern, noise_seed=noise_seed, correlation=correlation
    )
    output.finish(
        {"sigma": scan.sigma, "scan_time_s": seconds},
        settings,
        truth | {"roi": scan.tissue.roi * scan.roi},
        geometry,
        text,
    )


def reconstruct(
    raw: Annotated[
        str, Argument(help="ISMRMRD (.h5, .mrd), or zero-filled k-space as cfl, npy, npz or mat.")
    ],
    sequence: SequenceOptions,
    output: OutputOptions,
    counters: Annotated[
        str | None,
        Option(metavar="set,contrast", help="The ISMRMRD counters that make up the contrast, slowest first."),
    ] = None,
    axes: Annotated[
        str | None,
        Option(metavar="qcxyz", help="An array's axes: contrast, coil, readout, phases; s for slices."),
    ] = None,
    coils: Annotated[
        str | None, Option(metavar="FILE", help="Coil maps. By default ESPIRiT estimates them.")
    ] = None,
    coil_axis: CoilAxisOption = None,
    sigma: SigmaOption = None,
    noise_covariance: CovarianceOption = None,
    virtual_coils: Annotated[int | None, Option(help="Compress to this many channels.")] = None,
    prior: PriorOption = None,
    max_iterations: Annotated[int, Option(min=0, help="For each slice.")] = MAX_ITERATIONS,
) -> None:
    """Turn raw data into maps with their SDs. With --out, the same command resumes after a stop."""
    output.claim(*_MAP_FILES)
    contrasts = None if is_ismrmrd(raw) else sequence.model().contrasts
    data = tq.io.read_raw(
        raw, contrasts=contrasts, axes=axes, counters=counters.split(",") if counters else None
    )
    stated = sequence.settings(data.protocol)
    model, geometry = model_from(stated), Geometry(data.shape, data.affine)
    data = dataclasses.replace(data, notes=(*data.notes, *_assumed(model, stated)))
    given: dict[str, Any] = {"sigma": sigma, "virtual_coils": virtual_coils, "max_iterations": max_iterations}
    loaded: dict[str, Any] = {
        "noise_covariance": read_covariance(noise_covariance),
        "prior": read_prior(prior) if prior else None,
    }
    if coils is not None:
        loaded["coils"] = tq.io.read_coils(coils, geometry, coil_axis).reshape(
            data.shape[0], -1, *data.shape[1:]
        )
    finished = tq.io.SliceFolder(output.out / "checkpoints") if output.out else None
    with progress("Slices") as update:
        try:
            result = tq.reconstruct_volume(
                data, model, **given, **loaded, finished=finished, on_progress=update
            )
        except StaleStateError:
            if not output.overwrite or finished is None:
                raise
            finished.clear()
            result = tq.reconstruct_volume(
                data, model, **given, **loaded, finished=finished, on_progress=update
            )
    if output.folder:
        figures.maps(output, result.maps, result.support, np.linalg.norm(data.affine[:3, :3], axis=0))
    files = {
        "raw": raw,
        "counters": counters,
        "axes": axes,
        "coils": coils,
        "noise_covariance": noise_covariance,
        "prior": prior,
    }
    text = f"{data}\n{_protocol_text(model)}\n{result}"
    output.finish(result, settings_of("reconstruct", model, **files, **given), _maps(result), geometry, text)


def fit(
    images: Annotated[list[str], Argument(help="One file with all contrasts, or one file for each.")],
    sequence: SequenceOptions,
    output: OutputOptions,
    roi: Annotated[
        str | None, Option(metavar="FILE", help="Fit only here, and list each label's median.")
    ] = None,
    echoes: Annotated[
        str | None, Option(help="The echoes of each train that the images hold; 0 for IR-TSE.")
    ] = None,
    exclude: Annotated[str | None, Option(help="Images to leave out, counted from 0, such as 0,7.")] = None,
    clip: Annotated[float | None, Option(help="Leave out pixels at or above this, such as 4095.")] = None,
    magnitude: Annotated[
        bool | None, Option("--magnitude/--signed", help="What the images are. By default judged from them.")
    ] = None,
    offset: Annotated[bool, Option("--offset", help="Also fit a constant noise floor.")] = False,
    contrast_axis: ContrastAxisOption = None,
    sigma: SigmaOption = None,
    prior: PriorOption = None,
) -> None:
    """Fit complex or magnitude images voxel by voxel."""
    output.claim(*_MAP_FILES)
    played = sequence.model()
    model = tq.Subset(played, echoes=parsing.indices(echoes, "--echoes")) if echoes else played
    series, geometry = read_images(images, model.contrasts, contrast_axis)
    labels = read_maps({"roi": roi}, grid=geometry)[0]["roi"].real if roi else None
    asked: dict[str, Any] = {"sigma": sigma, "clip": clip, "magnitude": magnitude, "offset": offset}
    asked["exclude"] = parsing.indices(exclude, "--exclude") if exclude else ()
    result = tq.fit(model, series, roi=labels, prior=read_prior(prior) if prior else None, **asked)
    # Without an inversion, TR changes only M0.
    stated = sequence.settings() | ({} if isinstance(played, tq.IPFSE) else {"tr_ms": None})
    result = dataclasses.replace(result, warnings=(*result.warnings, *_assumed(played, stated)))
    if output.folder:
        figures.maps(output, {name: result.maps[name] for name in ("M0", *result.sd)}, result.support)
    settings = settings_of("fit", played, images=images, roi=roi, echoes=echoes, prior=prior, **asked)
    output.finish(result, settings, _maps(result), geometry, f"{_protocol_text(played)}\n{result}")


def _protocol_text(model: tq.SignalModel) -> str:
    return "Protocol: " + ", ".join(f"{name} = {value}" for name, value in protocol_settings(model).items())


def _assumed(model: tq.SignalModel, stated: dict[str, Any]) -> list[str]:
    """A warning for the timings that only the preset gave. Measured data seldom have those."""
    protocol = protocol_settings(model)
    names = [name for name in ("ti_ms", "tr_ms", "esp_ms") if name in protocol and name not in stated]
    listed = "; ".join(f"{name} = {protocol[name]}" for name in names)
    return [f"No header or option gives these timings, so the preset's are assumed: {listed}."] * bool(names)


def _maps(result: Any) -> dict[str, np.ndarray]:
    return result.maps | {f"{name}_sd": sd for name, sd in result.sd.items()} | {"support": result.support}
