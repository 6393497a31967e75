"""compare."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Option

import teusqa_jax as tq

from ..errors import Caveat, InputError
from ..io.results import write_csv
from ..sampling.patterns.recipe import NAMES, TRAJECTORIES, varied
from ..sampling.patterns.sizes import Acceleration
from ..workflows.prediction.comparison import Comparison
from ..workflows.prediction.evaluation import DEFAULT_TOLERANCE
from ..workflows.prediction.finished_rows import Rows
from ..workflows.scan.scan import sampling_label
from . import figures, parsing
from .comparing_estimators import ScoringOptions
from .comparing_sequences import compare_sequences, save_sequences
from .file_options import FileOptions
from .inputs import (
    CompressOption,
    GridOption,
    MismatchOption,
    ReadoutOption,
)
from .model_options import SequenceOptions
from .outputs import OutputOptions, run_record
from .pattern_options import PatternOptions, usual_acceleration
from .subject_options import SubjectOptions


def compare(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    file: FileOptions,
    output: OutputOptions,
    scoring: ScoringOptions,
    grid: GridOption = None,
    tolerance: Annotated[
        float | None,
        Option(
            help="Half a 95% interval, as a fraction: of η from draws, by default 0.01; or "
            "of an estimator's errors, by default 0.05."
        ),
    ] = None,
    minutes: Annotated[
        float | None, Option(help="For sequences: accelerate each so that it takes this long.")
    ] = None,
    readout_ms: ReadoutOption = None,
    mismatch: MismatchOption = None,
    compress: CompressOption = True,
) -> None:
    """Compare patterns over accelerations, sequences on equal terms, or estimators.

    --pattern and --acceleration take lists, such as halton,treg,radial and 2x2,8x4. By default all six
    patterns are compared at the paper's eleven accelerations.

    To compare sequences, give --sequence a list of presets and protocol files, such as ipfse,qalas,mine.toml;
    and --seq a list of Pulseq files, which keep their own sampling.
    --m0 is then the proton density, and --snr that of its own image in a readout of 5 ms, by default 500.

    With --estimator, each of those is scored on each pattern and acceleration, or on each sequence. The
    pattern is then Halton 8x4 by default.

    With --out and no --estimator, the same command resumes after a stop.
    """
    is_of_sequences = minutes is not None or file.seq or "," in (sequence.sequence or "")
    is_own = pattern.mask is not None or pattern.trajectory is not None
    if is_own and (is_of_sequences or not scoring.estimator):
        raise InputError(
            "compare generates its own masks and trajectories. Score yours with: teusqa evaluate --mask, or "
            "--trajectory"
        )
    output.claim("comparison.csv", "comparison.png")
    if not is_of_sequences and (readout_ms or mismatch):
        raise InputError(
            "--readout-ms and --mismatch compare sequences. Give several, such as --sequence ipfse,mrf."
        )
    own_tolerance = DEFAULT_TOLERANCE if tolerance is None or scoring.estimator else tolerance
    shared = subject, sequence, pattern, output, grid, own_tolerance
    if estimators := scoring.estimators():
        if mismatch or parsing.grid(grid) not in (None, "full"):
            raise InputError(
                "Estimators are scored at full size, with the right model. Leave out --grid and --mismatch."
            )
        if is_of_sequences:
            ranked, settings = compare_sequences(*shared, file, minutes, readout_ms, None, compress, None)
            scans, noise = ranked.scans, ranked._noise
            output.notes += [text for text in ranked.warnings if not isinstance(text, Caveat)]
        else:
            scan = (
                _template_scan(subject, sequence, pattern, output)
                if not is_own
                else subject.scan(sequence.build(), pattern, output)[0]
            )
            noise = None
            scans = {sampling_label(scan): scan} if is_own else _with_each_pattern(scan, pattern)
            settings = run_record("compare", scan.model, subject, pattern, model_file=sequence.model)
        settings.pop("tolerance", None)
        scoring.compare(
            scans,
            estimators,
            output,
            noise,
            settings | run_record("compare", None, scoring, tolerance=tolerance, compress=compress),
        )
        return
    with output.finished_rows() as finished:
        if is_of_sequences:
            save_sequences(
                output, *compare_sequences(*shared, file, minutes, readout_ms, mismatch, compress, finished)
            )
        else:
            _compare_patterns(*shared, compress, finished)


def _listed(pattern: PatternOptions) -> tuple[list[str], list[Acceleration]]:
    """The patterns and the accelerations that are given."""
    names = [name.strip().lower() for name in pattern.pattern.split(",")] if pattern.pattern else []
    return names, list(
        map(parsing.acceleration, pattern.acceleration.split(","))
    ) if pattern.acceleration else []


def _template_scan(
    subject: SubjectOptions, sequence: SequenceOptions, pattern: PatternOptions, output: OutputOptions
) -> tq.Scan:
    """Its own pattern holds the options for all, and a spiral takes most of those for trajectories."""
    if pattern.spokes is not None:
        raise InputError("compare goes by the acceleration, which is N over the spokes. Give --acceleration.")
    template = next((name for name in reversed(TRAJECTORIES) if name in _listed(pattern)[0]), None)
    own = dataclasses.replace(
        pattern, pattern=template, acceleration=None if template else "1", spokes=1 if template else None
    )
    return subject.scan(sequence.build(), own, output)[0]


def _with_each_pattern(scan: tq.Scan, pattern: PatternOptions) -> dict[str, tq.Scan]:
    names, accelerations = _listed(pattern)
    recipes = [
        varied(scan.pattern or tq.Pattern(), name, acceleration)
        for name in names or ["halton"]
        for acceleration in accelerations
        or [parsing.acceleration(usual_acceleration(name, scan._phase_plane))]
    ]
    return {str(recipe): scan.replace(pattern=recipe) for recipe in recipes}


def _compare_patterns(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    output: OutputOptions,
    grid: str | None,
    tolerance: float,
    compress: bool,
    finished: Rows,
) -> None:
    (names, accelerations), scan = _listed(pattern), _template_scan(subject, sequence, pattern, output)
    result = tq.compare(
        scan,
        names or NAMES,
        accelerations or None,
        parsing.grid(grid),
        tolerance=tolerance,
        compress=compress,
        finished=finished,
    )
    if output.folder:
        write_comparison(output.folder / "comparison.csv", result, output.overwrite)
        figures.comparison(output, result)
    output.finish(
        result,
        run_record(
            "compare",
            scan.model,
            subject,
            pattern,
            model_file=sequence.model,
            grid=grid,
            tolerance=tolerance,
            compress=compress,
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
