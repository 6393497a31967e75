"""evaluate, compare, pattern and demo."""

import dataclasses
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import teusqa_jax as tq

from ..errors import InputError
from ..io.results import EXPORTED, write_csv
from ..models.timing import interleaving_notes
from ..patterns.recipe import NAMES
from ..prediction.comparison import Comparison
from ..prediction.evaluation import DEFAULT_TOLERANCE
from ..prediction.evaluation_result import Evaluation
from ..report import Record, duration
from ..scan.estimators import TISSUE_ESTIMATOR
from . import figures, parsing
from .comparing_sequences import compare_sequences
from .inputs import (
    EstimatorOption,
    GridOption,
    MismatchOption,
    PatternOptions,
    SubjectOptions,
    ToleranceOption,
    read_mismatch,
)
from .model_options import SequenceOptions
from .outputs import OutputOptions, run_record
from .pulseq_options import PulseqOptions

_DEMO_MATRIX = "32x32"
_MAP_KINDS = ("sd", "g_factor", "map_sd", "map_bias")


def evaluate(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    output: OutputOptions,
    grid: GridOption = None,
    method: Annotated[
        str | None, Option(metavar="exact|matrix-free", help="By default chosen from the mask.")
    ] = None,
    tolerance: ToleranceOption = DEFAULT_TOLERANCE,
    leave_one_out: Annotated[
        bool, Option("--leave-one-out", help="Also find the contrast that is cheapest to give up.")
    ] = False,
    estimator: EstimatorOption = None,
    mismatch: MismatchOption = None,
) -> None:
    """Predict η, CVs and variance maps for one scan, and with --mismatch its systematic errors."""
    output.claim(
        "cv.png",
        *["budget.png"] * bool(mismatch),
        "pattern.png",
        "roi.nii.gz",
        *(f"{kind}_*.nii.gz" for kind in ("cv", *_MAP_KINDS)),
    )
    scan, geometry = subject.scan(sequence.build(), pattern, output)
    asked: Record = {"method": method, "tolerance": tolerance, "estimator": estimator or TISSUE_ESTIMATOR}
    result = tq.evaluate(
        scan,
        parsing.grid(grid),
        key=pattern.seed or 0,
        mismatch=read_mismatch(mismatch, scan.model.names, geometry),
        **asked,
    )
    numbers, text = result.to_dict(), str(result)
    if subject.coils is None and subject.m0:
        text = f"The coils are simulated. Give yours with --coils.\n{text}"
    if leave_one_out:
        costs = tq.leave_one_out(scan, parsing.grid(grid), **asked)
        numbers, text = numbers | {"leave_one_out": costs.to_dict()}, f"{text}\n\n{costs}"
    if output.folder:
        figures.prediction(output, result)
        figures.budget(output, result)
        figures.pattern(output, scan.mask)
    settings = run_record(
        "evaluate",
        scan.model,
        subject,
        pattern,
        model_file=sequence.model,
        grid=grid,
        method=method,
        tolerance=tolerance,
        estimator=estimator,
        mismatch=mismatch,
    )
    output.finish(numbers, settings, _maps(result) if output.folder else None, geometry, text)


def _maps(result: Evaluation) -> dict[str, np.ndarray]:
    arrays = (
        np.sqrt(result.variance),
        result.g_factor,
        np.sqrt(result.statistics.variance),
        result.statistics.bias,
    )
    maps = {"roi": result.roi}
    for index, parameter in result.scan.roles.reported:
        for kind, array in zip(_MAP_KINDS, arrays, strict=True):
            prefix = "cv" if kind == "sd" and parameter.log else kind
            maps[f"{prefix}_{parameter.name}"] = np.asarray(array)[..., index]
    return maps


def compare(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    output: OutputOptions,
    grid: GridOption = None,
    tolerance: ToleranceOption = DEFAULT_TOLERANCE,
    minutes: Annotated[
        float | None, Option(help="For sequences: accelerate each so that it takes this long.")
    ] = None,
    readout_ms: Annotated[
        list[str] | None,
        Option(
            metavar="SEQUENCE=MS",
            help="For sequences: a readout's duration. By default the longest that fits.",
        ),
    ] = None,
    mismatch: MismatchOption = None,
) -> None:
    """Compare patterns over accelerations, or sequences on equal terms.

    --pattern and --acceleration take lists, such as halton,treg and 2x2,8x4. By default all six patterns
    are compared at the paper's eleven accelerations.

    To compare sequences, give --sequence a list of presets and protocol files, such as ipfse,qalas,mine.toml.
    --m0 is then the proton density, and --snr that of its own image in a readout of 5 ms, by default 500.
    """
    if pattern.mask is not None:
        raise InputError("compare generates its own masks. Score yours with: teusqa evaluate --mask")
    output.claim("comparison.csv", "comparison.png")
    if minutes is not None or "," in (sequence.sequence or ""):
        return compare_sequences(
            subject, sequence, pattern, output, grid, tolerance, minutes, readout_ms, mismatch
        )
    if readout_ms or mismatch:
        raise InputError(
            "--readout-ms and --mismatch compare sequences. Give several, such as --sequence ipfse,mrf."
        )
    names = [name.strip().lower() for name in pattern.pattern.split(",")] if pattern.pattern else NAMES
    accelerations = (
        list(map(parsing.acceleration, pattern.acceleration.split(","))) if pattern.acceleration else None
    )
    scan, _ = subject.scan(
        sequence.build(), dataclasses.replace(pattern, pattern=None, acceleration="1"), output
    )
    result = tq.compare(scan, names, accelerations, parsing.grid(grid), tolerance=tolerance)
    if output.folder:
        write_comparison(output.folder / "comparison.csv", result, output.overwrite)
        figures.comparison(output, result)
    output.finish(
        result,
        run_record(
            "compare", scan.model, subject, pattern, model_file=sequence.model, grid=grid, tolerance=tolerance
        ),
    )


def write_comparison(path: Path, result: Comparison, overwrite: bool) -> None:
    rows = [
        {
            name: row[name]
            for name in ("pattern", "nominal", "acceleration", "scan_time_s", "discrepancy", "converged")
        }
        | {
            f"{kind}_{name}": value
            for kind in ("eta", "cv", "sd", "prior_share")
            for name, value in row[kind].items()
        }
        | {
            f"full_size_eta_{name}": row["full_size"]["eta"][name] if row["full_size"] else ""
            for name in row["eta"]
        }
        for row in result.rows
    ]
    write_csv(path, rows[0], (row.values() for row in rows), overwrite)


def pattern(
    sequence: SequenceOptions,
    pattern: PatternOptions,
    pulseq: PulseqOptions,
    output: OutputOptions,
    matrix: Annotated[str, Option(help="N1xN2.")] = "48x48",
) -> None:
    """Make a mask, and export it with its protocol and playing order."""
    output.claim("pattern.png", *EXPORTED)
    pulseq.claim(output)
    plane = parsing.plane(matrix, "--matrix")
    model = pulseq.as_played(sequence.build(), plane, output)
    recipe = pattern.build(plane, model.contrasts)
    mask = recipe.mask(plane, model.contrasts) if isinstance(recipe, tq.Pattern) else recipe
    numbers: Record = {
        "discrepancy": float(tq.discrepancy(mask)),
        "shape": mask.shape,
        "acceleration": float(1 / mask.mean()),
        "scan_time_s": float(tq.scan_time(model, mask)),
        "lines": mask.sum((1, 2)),
    }
    output.notes += interleaving_notes(model, mask)
    played, played_text = pulseq.write(model, mask, output)
    if output.folder:
        tq.io.export(output.folder, model, mask, overwrite=output.overwrite)
        figures.pattern(output, mask)
    text = "{}×{}×{} mask; R = {acceleration:.4g}; discrepancy {discrepancy:.4g}".format(
        *mask.shape, **numbers
    )
    text += f"; scan time {duration(numbers['scan_time_s'])}"
    record = run_record(
        "pattern", model, pattern, model_file=sequence.model, matrix=matrix, **pulseq.record()
    )
    output.finish(numbers | played, record, text=text + played_text)


def demo(output: OutputOptions) -> None:
    """Compare the six patterns on a built-in phantom. Writes a table and figures, by default in ./demo."""
    output.out = output.out or Path("demo")
    output.claim("cv.png", "pattern.png")
    subject, patterns = SubjectOptions(matrix=_DEMO_MATRIX), PatternOptions(acceleration="1x1,2x2,4x4,8x4")
    # A grid of the matrix's own size is the full size, and lets all patterns share their compiled code.
    compare(subject, SequenceOptions(), patterns, output, grid=_DEMO_MATRIX)
    if output.folder:
        scan, _ = subject.scan(tq.IPFSE(), PatternOptions(), output)
        figures.prediction(output, tq.evaluate(scan, scan.plane))
        figures.pattern(output, scan.mask)
