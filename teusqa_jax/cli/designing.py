"""design."""

from typing import Annotated

from typer import Option

import teusqa_jax as tq

from ..checks import require_choice
from ..design.limits import Bounds
from ..design.result import Design
from ..errors import InputError
from ..io.results import EXPORTED
from ..models.registry import settings_of
from ..report import Record
from ..workflows.prediction.evaluation_result import Evaluation
from . import figures, parsing
from .inputs import CompressOption, MismatchOption, SubjectOptions, read_mismatch
from .model_options import SequenceOptions
from .outputs import OutputOptions, run_record
from .pattern_options import PatternOptions
from .pulseq_options import PulseqOptions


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
) -> None:
    """Design a better pattern or protocol, or the shortest scan that is precise enough.

    The scan that the other options describe is the start. With --out, the result is exported for the scanner.
    """
    require_choice("--vary", vary, ["pattern", "sequence", "both"])
    if vary == "pattern" and (bounds or mismatch or max_rf_power is not None):
        raise InputError(
            "--bounds, --mismatch and --max-rf-power concern the sequence. Add --vary sequence, or --vary "
            "both."
        )
    if target_cv and pattern.mask:
        raise InputError("--target-cv makes its own Halton mask. Leave out --mask.")
    if target_cv and (vary != "pattern" or weights):
        raise InputError(
            "--target-cv keeps the protocol. Design that first, and pass it back with --protocol."
        )
    is_small_grid = parsing.grid(grid) not in (None, "full")
    output.claim("pattern.png", *EXPORTED)
    pulseq.claim(output)
    scan, geometry = subject.scan(sequence.build(), pattern, output)
    setup = pulseq.setup(pattern, scan.mask)
    if spiral := pulseq.playable_spiral(pattern, scan.model, scan.mask, setup, output, scan.voxel_mm):
        scan = scan.replace(pattern=spiral)
    if setup and vary == "pattern":
        scan = scan.replace(model=pulseq.as_played(scan.model, scan.mask, setup, output))
    search: Record = {
        "rebalance": rebalance,
        "effort": effort,
        "key": pattern.seed or 0,
        "compress": compress,
    }
    search["weights"] = (
        parsing.by_parameter(weights, "--weights", "T1=1,T2=2", scan.model.names) if weights else None
    )
    result: Design | Evaluation
    if target_cv:
        result = tq.shortest_scan(
            scan,
            parsing.by_parameter(target_cv, "--target-cv", "T1=0.02", scan.model.names),
            compress=compress,
        )
    elif vary == "pattern":
        result = tq.design_pattern(scan, **search)
    else:
        limits = _bounds(bounds) if bounds else None
        result = tq.design_sequence(
            scan,
            limits,
            max_rf_power=max_rf_power,
            with_pattern=vary == "both",
            mismatch=read_mismatch(mismatch, [scan.model], geometry),
            setup=setup,
            **search,
        )
    if is_small_grid:
        output.notes.append(f"--grid {grid} is not used: a design is always measured at full size.")
    if target_cv and (effort != 1 or not rebalance):
        output.notes.append("--effort and --no-rebalance are not used with --target-cv.")
    output.export(result.scan.model, result.scan.mask)
    if output.folder:
        figures.pattern(output, result.scan.mask)
    asked = (
        {
            "vary": vary,
            "bounds": bounds,
            "max_rf_power": max_rf_power,
            "target_cv": target_cv,
            "mismatch": mismatch,
        }
        | search
        | pulseq.record()
    )
    numbers = result.to_dict() | {"protocol": settings_of(result.scan.model)}
    record = run_record("design", scan.model, subject, pattern, model_file=sequence.model, **asked)
    try:
        played, played_text = pulseq.write(result.scan.model, result.scan.mask, setup, output)
    except InputError as error:
        output.notes.append(f"There is no sequence file. {error}")
        output.save(numbers, record)
        raise InputError(f"{error} The design is saved in {output.out} without a sequence file.") from error
    output.finish(numbers | played, record, text=f"{result}{played_text}")


def _bounds(text: str) -> Bounds:
    ranges = {}
    for name, value in parsing.assignments(text, "--bounds", "ti_ms=50:3000,tr_ms=500:6000").items():
        if value.count(":") != 1:
            raise InputError(f"--bounds takes low:high for each setting, but {name} has {value!r}.")
        low, high = (parsing.numbers(end, "--bounds", 1)[0] for end in value.split(":"))
        ranges[name.replace("-", "_")] = low, high
    return ranges
