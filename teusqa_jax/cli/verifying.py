"""montecarlo, retest and paper."""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
from typer import Argument, Option

import teusqa_jax as tq

from ..errors import InputError, StaleStateError
from ..inference.estimator import MAX_ITERATIONS
from ..io.maps import read_maps
from ..io.settings import read_nominal
from ..report import Record
from ..runtime.progress import progress
from ..workflows.scan.scan import Scan
from ..workflows.validation.noisy_runs import prepare_runs
from ..workflows.validation.noisy_scans import roi_slices
from ..workflows.validation.paper import RUN_SETTINGS, rerun_paper
from ..workflows.validation.paper_cases import FULL, QUICK
from ..workflows.validation.tally import Tally
from . import figures, parsing
from .comparing import write_comparison
from .estimator_options import AnyEstimatorOption, read_estimator
from .file_options import FileOptions
from .inputs import (
    CompressOption,
    MismatchOption,
    SmoothnessOption,
    read_mismatch,
)
from .model_options import SequenceOptions
from .outputs import OutputOptions, run_record
from .pattern_options import PatternOptions
from .subject_options import SubjectOptions

Result = TypeVar("Result")
_SAVE_EVERY_S = 1.0


def _resumably(output: OutputOptions, name: str, total: int, run: Callable[..., Result]) -> Result:
    """`run(resume=…, on_checkpoint=…)`, with its state kept in the output folder."""
    path, saved = output.out and output.out / "checkpoints" / f"{name}.npz", -np.inf

    def on_checkpoint(tally: Tally) -> None:
        nonlocal saved
        if path and (tally.done == total or time.monotonic() - saved > _SAVE_EVERY_S):
            tq.io.save_tally(path, tally)
            saved = time.monotonic()

    try:
        return run(resume=tq.io.load_tally(path) if path else None, on_checkpoint=on_checkpoint)
    except StaleStateError:
        if not output.overwrite:
            raise
        return run(resume=None, on_checkpoint=on_checkpoint)


def montecarlo(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    file: FileOptions,
    output: OutputOptions,
    runs: Annotated[int, Option(help="How many noisy scans to reconstruct.")] = 100,
    grid: Annotated[
        str, Option(metavar="24x24|full", help="Where to predict. The runs are always at full size.")
    ] = "full",
    max_iterations: Annotated[int, Option(min=0, help="For each reconstruction.")] = MAX_ITERATIONS,
    single_precision: Annotated[
        bool, Option("--single-precision", help="Use float32 even where it gains little or may show.")
    ] = False,
    estimator: AnyEstimatorOption = None,
    finer: Annotated[
        int | None, Option(min=2, help="Simulate on a grid so many times finer, so that edges ring.")
    ] = None,
    mismatch: MismatchOption = None,
    smoothness: SmoothnessOption = None,
    compress: CompressOption = True,
) -> None:
    """Measure η by repeated noisy reconstructions. With --out, a built-in estimator resumes."""
    output.claim("ratios.png", "measured_*.nii.gz")
    described = file.describe(subject, sequence, pattern, output)
    scan, geometry = described.scan, described.subject.geometry
    asked: Record = {
        "max_iterations": max_iterations,
        "single_precision": single_precision,
        "grid": parsing.grid(grid),
        "estimator": estimator,
        "smoothness": parsing.smoothness(smoothness),
        "compress": compress,
    }
    fine = subject.finer(scan, described.subject, finer) if finer else None
    wrong = read_mismatch(mismatch, [scan.model], described.subject.read_map)
    chosen: Record = asked | {"estimator": estimator and read_estimator(estimator)}
    run = functools.partial(
        tq.monte_carlo, scan, runs, key=pattern.seed or 0, finer=fine, mismatch=wrong, **chosen
    )
    # Nothing can tell whether a user's estimator has changed since.
    result = (
        run()
        if callable(chosen["estimator"])
        else _resumably(output, "runs", runs * len(roi_slices(scan)), run)
    )
    if output.folder:
        figures.ratios(output, [result])
    measured = {"sd": np.sqrt(result.variance), "bias": result.error}
    if result.smoothed_variance is not None and result.smoothed_error is not None:
        measured |= {"smoothed_sd": np.sqrt(result.smoothed_variance), "smoothed_bias": result.smoothed_error}
    maps = {
        f"measured_{kind}_{parameter.name}": values[..., index]
        for kind, values in measured.items()
        for index, parameter in scan.roles.reported
    }
    output.finish(
        described.result(result.to_dict()),
        run_record(
            "montecarlo",
            scan.model,
            subject,
            pattern,
            file,
            model_file=sequence.model,
            runs=runs,
            finer=finer,
            mismatch=mismatch,
            **asked,
        ),
        maps,
        geometry,
        f"{described.heading}{result}",
    )


def retest(
    first: Annotated[Path, Argument(help="A folder from `teusqa reconstruct` or `teusqa fit`.")],
    second: Annotated[Path, Argument(help="The same for the repeated scan.")],
    output: OutputOptions,
    roi: Annotated[
        str | None, Option(metavar="FILE", help="Labelled regions. By default all tissue.")
    ] = None,
    nominal: Annotated[
        Path | None, Option(metavar="FILE", help="TOML with reference values by parameter and label.")
    ] = None,
    scan_time_s: Annotated[float | None, Option(help="By default that of the raw data.")] = None,
) -> None:
    """Measure η from two scans of one object, beside the η that their SD maps predict."""
    output.claim()
    records = [tq.io.load_result(folder) for folder in (first, second)]
    names = [
        name
        for name, values in records[0]["maps"].items()
        if all(f"{name}_sd" in record["maps"] for record in records) and not np.any(values <= 0)
    ]
    if not names:
        raise InputError(
            "The folders share no map of a positive parameter, such as T1 or T2. Give two results of teusqa "
            "reconstruct or teusqa fit."
        )
    scans = [(record["settings"].get("protocol"), record.get("scan_time_s")) for record in records]
    if scans[0] != scans[1]:
        raise InputError(
            "The two scans differ in protocol or scan time, so they are no repeats. Give two of the same."
        )
    if any(record.get("smoothed") for record in records):
        output.notes.append(
            "The maps were smoothed by a spatial prior. That raises the measured η at a cost in resolution, "
            "and the prediction does not count it. To judge the scan itself, reconstruct without "
            "--smoothness."
        )
    seconds = records[0].get("scan_time_s") if scan_time_s is None else scan_time_s
    if seconds is None:
        raise InputError(f"{first} does not record a scan time. Give --scan-time-s.")
    kinds = ["support", *names, *(f"{name}_sd" for name in names)]
    files = {
        f"{kind} {index}": folder / f"{kind}.nii.gz"
        for index, folder in enumerate((first, second))
        for kind in kinds
    }
    maps, geometry = read_maps(files)
    if roi:
        # Release 0.1 wrote an identity affine for maps that had no position.
        grid = dataclasses.replace(
            geometry, placed=geometry.placed and not np.allclose(geometry.affine, np.eye(4))
        )
        maps |= read_maps({"roi": roi}, grid=grid)[0]
    result = tq.retest(
        {name: maps[f"{name} 0"] for name in names},
        {name: maps[f"{name} 1"] for name in names},
        maps["roi"].real if roi else maps["support 0"] & maps["support 1"],
        seconds,
        nominal=read_nominal(nominal) if nominal else None,
        predicted_cv={
            name: np.sqrt(np.mean([(maps[f"{name}_sd {i}"] / maps[f"{name} {i}"]) ** 2 for i in (0, 1)], 0))
            for name in names
        },
    )
    output.finish(result, run_record("retest", None, first=first, second=second, roi=roi, nominal=nominal))


def paper(
    output: OutputOptions,
    full: Annotated[
        bool, Option("--full/--quick", help="All of it (hours; resumes with --out), or a taste (minutes).")
    ] = False,
) -> None:
    """Rerun the paper's simulations on built-in phantoms."""
    output.claim("comparison-*", "ratios-*")
    effort = FULL if full else QUICK

    def runs_of(name: str, scan: Scan) -> Tally:
        return _resumably(
            output,
            name,
            effort.runs,
            lambda **state: prepare_runs(scan, effort.runs, 0, **RUN_SETTINGS, **state)()[0],
        )

    with progress("The paper's experiments") as advance:
        result = rerun_paper(effort, runs_of, advance)
    if output.folder:
        for name, comparison in result.comparisons.items():
            write_comparison(output.folder / f"comparison-{name.lower()}.csv", comparison, output.overwrite)
            figures.comparison(output, comparison, f"comparison-{name.lower()}.png")
        for name in dict.fromkeys(case.experiment for case in result.verified):
            figures.ratios(
                output,
                [case.full for case in result.verified if case.experiment == name],
                f"ratios-{name}.png",
            )
    output.finish(result, run_record("paper", None, full=full))
