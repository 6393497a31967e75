"""design."""

from typing import Annotated

import numpy as np
from typer import Option

import teusqa_jax as tq

from ..checks import require_choice, require_positive
from ..design.limits import Bounds
from ..design.result import Design
from ..errors import InputError
from ..inference.estimator import TISSUE_ESTIMATOR
from ..io.results import EXPORTED
from ..models.registry import settings_of
from ..report import Record, duration
from ..workflows.prediction.evaluation_result import Evaluation
from ..workflows.scan.scan import scanned_sides_mm
from . import figures, parsing
from .estimator_options import read_estimator
from .inputs import CompressOption, MismatchOption, read_mismatch
from .model_options import SequenceOptions
from .outputs import OutputOptions, run_record
from .pattern_options import PatternOptions
from .pulseq_options import PulseqOptions, Stated
from .subject_options import SubjectOptions


def design(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    pulseq: PulseqOptions,
    output: OutputOptions,
    vary: Annotated[
        str,
        Option(
            metavar="pattern|sequence|both",
            help="What to design. The pattern of a radial or spiral scan is its angles.",
        ),
    ] = "pattern",
    weights: Annotated[
        str | None, Option(metavar="T1=1,T2=2", help="How much each η counts. By default equally.")
    ] = None,
    bounds: Annotated[
        str | None, Option(metavar="ti_ms=50:3000,…", help="The settings that may change, with their ranges.")
    ] = None,
    max_rf_power: Annotated[float | None, Option(help="The RF limit, in 180° pulses per second.")] = None,
    target_cv: Annotated[
        str | None, Option(metavar="T1=0.02,…", help="Instead, find the shortest scan with these CVs.")
    ] = None,
    rebalance: Annotated[bool, Option(help="Whether a new pattern may move lines between TIs.")] = True,
    effort: Annotated[float, Option(help="Scales the length of the search.")] = 1.0,
    grid: Annotated[
        str | None, Option(help="Accepted as in evaluate, but a design is always measured at full size.")
    ] = None,
    mismatch: MismatchOption = None,
    compress: CompressOption = True,
    minutes: Annotated[float | None, Option(help="The scan may take no longer.")] = None,
    target_error: Annotated[
        str | None,
        Option(
            metavar="T1=0.05,…",
            help="Find the shortest scan with these total errors, at the worst --mismatch.",
        ),
    ] = None,
    estimator: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Design the pattern for this estimator of `teusqa compare`, by its total error. By "
            "default tissue, by its η.",
        ),
    ] = None,
) -> None:
    """Design a better pattern or protocol, or the shortest scan that is precise enough.

    The scan that the other options describe is the start. With --out, the result is exported for the scanner.
    """
    require_choice("--vary", vary, ["pattern", "sequence", "both"])
    if vary == "pattern" and (bounds or (mismatch and not target_error) or max_rf_power is not None):
        raise InputError(
            "--bounds, --mismatch and --max-rf-power concern the sequence. Add --vary sequence, or --vary "
            "both."
        )
    target = _target(target_cv, target_error, vary, bool(weights), bool(mismatch), bool(pattern.mask))
    if estimator and (vary != "pattern" or target):
        raise InputError(
            "--estimator designs the pattern of a given protocol and time. Leave out --vary and any target."
        )
    chosen = read_estimator(estimator or TISSUE_ESTIMATOR)
    if minutes is not None:
        require_positive("--minutes", minutes)
    is_small_grid = parsing.grid(grid) not in (None, "full")
    output.claim("pattern.png", *EXPORTED)
    pulseq.claim(output, also_for=("fov_mm", "bandwidth_hz"))
    scan, found = subject.scan(sequence.build(), pattern, output)
    setup = pulseq.setup(pattern, scan.lines, _stated(scan) if subject.voxel_mm or scan.slices else None)
    if spiral := pulseq.playable_spiral(pattern, scan.model, scan.mask, setup, output, scan.voxel_mm):
        scan = scan.replace(pattern=spiral)
    if setup and vary == "pattern":
        scan = scan.replace(model=pulseq.as_played(scan.model, scan.lines, setup, output))
    search: Record = {
        "rebalance": rebalance,
        "effort": effort,
        "key": pattern.seed or 0,
        "compress": compress,
    }
    search["weights"] = (
        parsing.by_parameter(weights, "--weights", "T1=1,T2=2", scan.model.names) if weights else None
    )
    wrong, longest_s = read_mismatch(mismatch, [scan.model], found.read_map), minutes and 60 * minutes
    result: Design | Evaluation | None = None
    if vary != "pattern":
        result = tq.design_sequence(
            scan,
            _bounds(bounds) if bounds else None,
            max_rf_power=max_rf_power,
            with_pattern=vary == "both",
            mismatch=wrong,
            setup=setup,
            # With a target, the lines follow from that.
            max_scan_time_s=None if target else longest_s,
            **search,
        )
    heading = ""
    if target:
        designed, targets = result, parsing.by_parameter(target[1], target[0], "T1=0.02", scan.model.names)
        result = tq.shortest_scan(
            designed.scan if designed else scan, targets, compress=compress, mismatch=wrong
        )
        heading = f"{designed}\n\nThe shortest scan with that protocol:\n" if designed else ""
        if longest_s and result.scan_time_s > longest_s:
            raise InputError(f"The target needs {duration(result.scan_time_s)}. Raise it, or --minutes.")
    result = result or tq.design_pattern(scan, max_scan_time_s=longest_s, estimator=chosen, **search)
    if is_small_grid:
        output.notes.append(f"--grid {grid} is not used: a design is always measured at full size.")
    if target and vary == "pattern" and (effort != 1 or not rebalance):
        output.notes.append(f"--effort and --no-rebalance are not used with {target[0]}.")
    output.export(result.scan.model, result.scan.lines)
    if output.folder:
        figures.pattern(output, result.scan.lines, figures.conditions_of([result.scan]))
    asked = (
        {
            "vary": vary,
            "bounds": bounds,
            "max_rf_power": max_rf_power,
            "target_cv": target_cv,
            "target_error": target_error,
            "minutes": minutes,
            "estimator": estimator,
            "mismatch": mismatch,
        }
        | search
        | pulseq.record()
    )
    numbers = result.to_dict() | {"protocol": settings_of(result.scan.model)}
    record = run_record("design", scan.model, subject, pattern, model_file=sequence.model, **asked)
    try:
        played, played_text = pulseq.write(result.scan.model, result.scan.lines, setup, output)
    except InputError as error:
        output.notes.append(f"There is no sequence file. {error}")
        output.save(numbers, record)
        raise InputError(f"{error} The design is saved in {output.out} without a sequence file.") from error
    output.finish(numbers | played, record, text=f"{heading}{result}{played_text}")


def _stated(scan: tq.Scan) -> Stated:
    """The image of a scan whose voxels are known."""
    shape = scan.tissue._depth, *scan.plane
    if scan.slices or isinstance(scan.mask, tq.Trajectory):
        shape = *scan.plane, scan._partitions
    return Stated(shape[0], np.multiply(shape, scanned_sides_mm(scan)).tolist())


def _target(
    cv: str | None, error: str | None, vary: str, has_weights: bool, has_mismatch: bool, has_mask: bool
) -> tuple[str, str] | None:
    """The option that states a target, and its text."""
    if cv and error:
        raise InputError("--target-cv and --target-error are both given. Give one.")
    if not (text := cv or error):
        return None
    option = "--target-cv" if cv else "--target-error"
    if has_mask or (error and vary == "both"):
        raise InputError(
            f"{option} makes its own Halton mask. Leave out {'--mask' if has_mask else '--vary both'}."
        )
    if cv and (vary != "pattern" or has_weights):
        raise InputError(
            "--target-cv keeps the protocol. Design that first, and pass it back with --protocol."
        )
    if error and has_weights and vary == "pattern":
        raise InputError("With --target-error, --weights concern the sequence. Add --vary sequence.")
    if error and not has_mismatch:
        raise InputError(
            "--target-error needs the causes of systematic errors, such as --mismatch B1=0.9:1.1."
        )
    return option, text


def _bounds(text: str) -> Bounds:
    ranges = {}
    for name, value in parsing.assignments(text, "--bounds", "ti_ms=50:3000,tr_ms=500:6000").items():
        if value.count(":") != 1:
            raise InputError(f"--bounds takes low:high for each setting, but {name} has {value!r}.")
        low, high = (parsing.numbers(end, "--bounds", 1)[0] for end in value.split(":"))
        ranges[name.replace("-", "_")] = low, high
    return ranges
