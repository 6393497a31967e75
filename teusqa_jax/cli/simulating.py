"""simulate: a raw file of a planned scan."""

from typing import Annotated

import numpy as np
from typer import Option

import teusqa_jax as tq

from ..errors import InputError
from ..io.maps import write_coils
from ..report import duration
from ..sampling.calibration import has_calibration
from ..sampling.kinds import as_sampling
from ..workflows.scan.scan import conditions_lines, scanned_sides_mm
from .file_options import FileOptions
from .model_options import SequenceOptions
from .outputs import OutputOptions, run_record
from .pattern_options import PatternOptions
from .subject_options import SubjectOptions


def simulate(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    file: FileOptions,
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
    described = file.describe(subject, sequence, pattern, output, is_whole=True, neighbours=correlation)
    scan, geometry = described.scan, described.subject.geometry
    output.notes += scan.warnings
    output.notes += [
        f"{option} is not used: it concerns the fit. Give it to teusqa reconstruct."
        for option, value in (("--prior", subject.prior), ("--known-sd", subject.known_sd))
        if value
    ]
    pulses = getattr(scan.model, "pulses", None)
    if (
        pulses
        and pulses.shapes
        and len(scan.tissue.shape) == 3
        and min(scan.tissue.shape) > 1
        and not scan.slices
    ):
        output.notes.append(
            "The model has a slice profile, but the volume is encoded in 3D, where no voxel has one. Leave "
            "the profile out, or give --slices."
        )
    affine = geometry.readout_first().affine
    # As the reconstruction will have them.
    geometry = (
        geometry.readout_last()
        if scan.slices or isinstance(scan.mask, tq.Trajectory)
        else geometry.readout_first()
    )
    if output.folder:
        seed = (pattern.seed or 0) if noise_seed is None else noise_seed
        tq.io.write_raw(output.folder / "raw.h5", scan, key=seed, affine=affine, overwrite=output.overwrite)
        write_coils(output.folder / "coils.nii.gz", scan.physical_coils(), geometry, output.overwrite)
    seconds = scan.scan_time_s
    text = f"{described.heading}{scan}; scan time {duration(seconds)}"
    text = "\n".join([text, *conditions_lines(scan)])
    if not has_calibration(as_sampling(scan.mask)):
        text += f"\nThere is no calibration region, so reconstruct with --coils {output.out / 'coils.nii.gz'}"
    truth = {f"true_{name}": np.asarray(values) for name, values in scan.model.to_maps(scan.theta).items()}
    settings = run_record(
        "simulate",
        scan.model,
        subject,
        pattern,
        file,
        model_file=sequence.model,
        noise_seed=noise_seed,
        correlation=correlation,
    )
    output.finish(
        described.result({"sigma": scan.sigma, "scan_time_s": seconds, "voxel_mm": scanned_sides_mm(scan)}),
        settings,
        truth | {"roi": scan.tissue.roi * scan.roi},
        geometry,
        text,
    )
