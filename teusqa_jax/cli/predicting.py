"""evaluate, pattern and demo."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import teusqa_jax as tq

from ..checks import require_count, shape_text
from ..inference.estimator import TISSUE_ESTIMATOR
from ..io.results import EXPORTED
from ..models.interleaving import with_slice_profile
from ..report import Record, duration
from ..sampling.kinds import as_sampling
from ..sampling.patterns.recipe import mask_or_trajectory
from ..sampling.scan_time import interleaving_notes
from ..sampling.trajectory import MAX_PARTITIONS, changed
from ..workflows.prediction.evaluation import DEFAULT_TOLERANCE
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.scan.dwell import trajectory_notes
from ..workflows.scan.multi_slice import slices_lines, slices_record
from . import figures, parsing
from .comparing import compare
from .comparing_estimators import ScoringOptions
from .file_options import FileOptions
from .inputs import (
    CompressOption,
    EstimatorOption,
    GridOption,
    MismatchOption,
    SmoothnessOption,
    ToleranceOption,
    read_mismatch,
)
from .model_options import SequenceOptions
from .outputs import NO_NOISE, Conditions, OutputOptions, run_record
from .pattern_options import PatternOptions
from .pulseq_options import PulseqOptions, Stated
from .subject_options import SubjectOptions

_DEMO_MATRIX = "32x32"
_MAP_KINDS = ("sd", "g_factor", "map_sd", "map_bias")


def evaluate(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    file: FileOptions,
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
    smoothness: SmoothnessOption = None,
    compress: CompressOption = True,
) -> None:
    """Predict η, CVs and variance maps for one scan, and with --mismatch its systematic errors."""
    output.claim(
        "cv.png",
        *["budget.png"] * bool(mismatch),
        "pattern.png",
        "roi.nii.gz",
        *["smoothed.png", "smoothed_*.nii.gz"] * bool(smoothness),
        *(f"{kind}_*.nii.gz" for kind in ("cv", *_MAP_KINDS)),
    )
    described = file.describe(subject, sequence, pattern, output)
    scan, geometry = described.scan, described.subject.geometry
    asked: Record = {
        "method": method,
        "tolerance": tolerance,
        "estimator": estimator or TISSUE_ESTIMATOR,
        "compress": compress,
    }
    result = tq.evaluate(
        scan,
        parsing.grid(grid),
        key=pattern.seed or 0,
        mismatch=read_mismatch(mismatch, [scan.model], described.subject.read_map),
        smoothness=parsing.smoothness(smoothness),
        **asked,
    )
    numbers, text = described.result(result.to_dict()), f"{described.heading}{result}"
    if subject.coils is None and subject.m0 and not subject.array:
        text = f"The coils are simulated. Give yours with --coils.\n{text}"
    if leave_one_out:
        costs = tq.leave_one_out(scan, parsing.grid(grid), **asked)
        numbers, text = numbers | {"leave_one_out": costs.to_dict()}, f"{text}\n\n{costs}"
    if output.folder:
        figures.prediction(output, result)
        figures.budget(output, result)
        figures.smoothed(output, result)
        figures.pattern(output, scan.lines, figures.conditions_of([scan]))
    settings = run_record(
        "evaluate",
        scan.model,
        subject,
        pattern,
        file,
        model_file=sequence.model,
        grid=grid,
        method=method,
        tolerance=tolerance,
        estimator=estimator,
        mismatch=mismatch,
        smoothness=smoothness,
        compress=compress,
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
    for name, by_kind in result.smoothed_maps.items():
        # Of a volume, a few slices alone have no place in a file.
        if len(by_kind["bias"]) * np.prod(result.scan.plane) == result.scan.roi.size:
            maps |= {f"smoothed_{kind}_{name}": values for kind, values in by_kind.items()}
    return maps


def pattern(
    sequence: SequenceOptions,
    pattern: PatternOptions,
    pulseq: PulseqOptions,
    output: OutputOptions,
    matrix: Annotated[
        str,
        Option(
            help="N1xN2; or for a stack of stars or spirals, PARTITIONSxN1xN2. With --slices, READOUTxPHASE."
        ),
    ] = "48x48",
) -> None:
    """Make a mask or a trajectory, and export it with its protocol and playing order."""
    output.claim("pattern.png", *EXPORTED)
    pulseq.claim(output, also_for=("fov_mm",) * (pattern.name == "spiral"))
    output.notes += pattern.idle_notes(is_played=pulseq.pulseq)
    if pattern.spoke_ms and pattern.name != "spiral" and not pulseq.pulseq:
        output.notes.append("--spoke-ms is not used: it changes only a spiral or a Pulseq file.")
    model = sequence.build()
    mask = _sampling(pattern, model, matrix, pulseq.fov_mm)
    sizes = parsing.sizes(matrix, "--matrix", (2, 3))
    setup = pulseq.setup(pattern, mask, Stated(sizes[0]) if pattern.slices and 1 not in sizes else None)
    model = with_slice_profile(model) if pattern.slices else model
    if (spiral := pulseq.playable_spiral(pattern, model, mask, setup, output)) and isinstance(
        mask, tq.Trajectory
    ):
        mask = spiral.trajectory((mask.partitions, *mask.plane), model)
    model = pulseq.as_played(model, mask, setup, output)
    sampling = as_sampling(mask)
    numbers: Record = {
        "discrepancy": float(tq.discrepancy(mask)),
        "shape": sampling.weights.shape,
        "acceleration": float(sampling.acceleration),
        "scan_time_s": float(tq.scan_time(model, mask, pattern.slices or 1)),
        "multi_slice": slices_record(model, pattern.slices),
        "lines": sampling.readouts if isinstance(mask, tq.Trajectory) else mask.sum((1, 2)),
    }
    output.notes += [*interleaving_notes(model, mask), *trajectory_notes(mask, model)]
    played, played_text = pulseq.write(model, mask, setup, output)
    output.export(model, mask)
    if output.folder:
        voxel_mm = played["pulseq"]["voxel_mm"] if played else None
        figures.pattern(output, mask, Conditions(voxel_mm, NO_NOISE, [numbers["scan_time_s"]]))
    text = str(mask) if isinstance(mask, tq.Trajectory) else f"{shape_text(mask.shape)} mask"
    text += "; R = {acceleration:.4g}; discrepancy {discrepancy:.4g}".format(**numbers)
    text += f"; scan time {duration(numbers['scan_time_s'])}"
    text = "\n".join([text, *slices_lines(model, pattern.slices)])
    record = run_record(
        "pattern", model, pattern, model_file=sequence.model, matrix=matrix, **pulseq.record()
    )
    output.finish(numbers | played, record, text=text + played_text)


def _sampling(
    pattern: PatternOptions, model: tq.SignalModel, matrix: str, fov_mm: str | None
) -> np.ndarray | tq.Trajectory:
    *partitions, n1, n2 = parsing.sizes(
        matrix, "--matrix", (2, 3) if pattern.is_trajectory and not pattern.slices else (2,)
    )
    require_count("The partitions in --matrix", max(partitions, default=1), maximum=MAX_PARTITIONS)
    made = pattern.build((n1, n2), model.contrasts)
    if isinstance(made, tq.Pattern):
        voxel_mm = np.divide(parsing.lengths(fov_mm, "--fov-mm")[:2], (n1, n2)).tolist() if fov_mm else None
        made = mask_or_trajectory(made, pattern.phase_plane((n1, n2)), model, voxel_mm)
    return changed(made, partitions=partitions[0]) if partitions and isinstance(made, tq.Trajectory) else made


def demo(output: OutputOptions) -> None:
    """Compare the six patterns on a built-in phantom. Writes a table and figures, by default in ./demo."""
    output.out = output.out or Path("demo")
    output.claim("cv.png", "pattern.png", "comparison.csv", "comparison.png")
    subject, patterns = SubjectOptions(matrix=_DEMO_MATRIX), PatternOptions(acceleration="1x1,2x2,4x4,8x4")
    if output.folder:
        scan, _ = subject.scan(tq.IPFSE(), PatternOptions(), output)
        figures.prediction(output, tq.evaluate(scan, scan.plane))
        figures.pattern(output, scan.lines, figures.conditions_of([scan]))
    # A grid of the matrix's own size is the full size, and lets all patterns share their compiled code.
    compare(subject, SequenceOptions(), patterns, FileOptions(), output, ScoringOptions(), grid=_DEMO_MATRIX)
