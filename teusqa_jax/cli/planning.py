"""plan."""

import dataclasses
import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Context, Option

import teusqa_jax as tq

from ..checks import require_positive
from ..design.study.search import DESIGNS
from ..errors import InputError
from ..files.stored import read_text
from ..io.raw_files import has_readouts, read_covariance
from ..models.registry import model_from, settings_of
from ..report import Record
from . import parsing
from .comparing_sequences import Chosen
from .file_options import FileOptions
from .inputs import CompressOption, MismatchOption, ReadoutOption
from .model_options import SequenceOptions
from .outputs import REPORT_FILE, OutputOptions, run_record
from .pattern_options import PatternOptions
from .subject_options import HELMET, SubjectOptions

_USUAL_CANDIDATES = "qalas,mrf,mp2rage,spgr"
_ARRAYS = {
    True: "The coils are simulated loops on a helmet, with quasi-static fields and correlated noise.",
    False: "The coils are simulated loops on a ring, scaled to the same SNR in every voxel. A real array has "
    "less at the centre.",
}


@dataclasses.dataclass
class StudyOptions:
    effect: Annotated[
        str | None, Option(metavar="T1=0.03,…", help="The difference between two groups that is to be found.")
    ] = None
    between_subjects: Annotated[
        str | None, Option(metavar="0.08|T1=0.08,…", help="The SD of a region's true mean between subjects.")
    ] = None
    between_visits: Annotated[
        str | None,
        Option(metavar="0.01|T1=0.01,…", help="That between visits, beyond the noise. By default 0."),
    ] = None
    power: Annotated[float, Option(help="The chance of finding the effect.")] = 0.8
    significance: Annotated[float, Option(help="The level of the two-sided test.")] = 0.05
    region: Annotated[
        str | None, Option(metavar="NAME|LABEL", help="The one region that counts. By default all do.")
    ] = None
    region_ml: Annotated[
        float | None, Option(help="The volume that the study averages over. By default a whole region.")
    ] = None

    def arguments(self, names: tuple[str, ...]) -> Record:
        def spread(text: str | None, option: str) -> float | dict[str, float] | None:
            if text is None or "=" in text:
                return parsing.by_parameter(text, option, "T1=0.08", names) if text else None
            return parsing.numbers(text, option, 1)[0]

        if self.effect is None and self.power != StudyOptions.power:
            raise InputError("--power bears only on a group's size. Give an --effect too.")
        return vars(self) | {
            "effect": parsing.by_parameter(self.effect, "--effect", "T1=0.03", names)
            if self.effect
            else None,
            "between_subjects": spread(self.between_subjects, "--between-subjects"),
            "between_visits": spread(self.between_visits, "--between-visits"),
        }


def plan(
    context: Context,
    minutes: Annotated[float, Option(help="The longest that the scan may take.")],
    study: StudyOptions,
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    file: FileOptions,
    output: OutputOptions,
    target_error: Annotated[
        str | None, Option(metavar="T1=0.05,…", help="A voxel's total error, which must hold in each region.")
    ] = None,
    design: Annotated[
        str | None,
        Option(metavar="|".join(DESIGNS), help="Also design each candidate. That takes much longer."),
    ] = None,
    effort: Annotated[float, Option(help="Scales the length of those searches.")] = 1.0,
    readout_ms: ReadoutOption = None,
    mismatch: MismatchOption = None,
    compress: CompressOption = True,
) -> None:
    """Find the protocol that meets a target in a given time, and how many subjects a study needs.

    The candidates are a list of presets and protocol files in --sequence, by default qalas,mrf,mp2rage,spgr;
    and of Pulseq files in --seq. Give the voxel size with --voxel-mm, and the noise with --reference,
    --image-snr or --pilot. The answer is also written as report.html, by default in ./plan.
    """
    require_positive("--minutes", minutes)
    _refuse_foreign(subject, pattern, is_designed=design is not None, has_effort=effort != 1)
    output.out = output.out or Path("plan")
    output.claim(REPORT_FILE, "designed-*")
    if not (sequence.sequence or sequence.model or sequence.protocol or file.seq):
        sequence = dataclasses.replace(sequence, sequence=_USUAL_CANDIDATES)
    chosen, asked = Chosen.of(subject, sequence, pattern, file, output), subject.asked(pattern)
    names = tuple({name: None for model in chosen.models.values() for name in model.names})
    arguments = study.arguments(names)
    targets = parsing.by_parameter(target_error, "--target-error", "T1=0.05", names) if target_error else None
    # The plan assumes typical values for the maps that no candidate needs.
    found = subject.as_given(
        next(iter(chosen.models.values())), asked, pattern, output, True, may_be_coarse=True
    )
    covariance = read_covariance(subject.noise_covariance) if subject.noise_covariance else None
    if covariance is not None and found.correlation is not None:
        raise InputError("The helmet's noise has its own correlation. Leave out --noise-covariance.")
    output.notes += ["--noise-covariance gives only the shape of the noise, and not its level."] * (
        covariance is not None
    )
    result = tq.plan(
        chosen.candidates,
        found.tissue,
        found.coils,
        voxel_mm=asked.voxel_mm.tolist() if asked.has_voxel else found.sides_mm,
        tissue_voxel_mm=found.sides_mm,
        scan_time_s=60 * minutes,
        target_error=targets,
        noise_correlation=found.correlation if covariance is None else covariance,
        design=design,
        effort=effort,
        compress=compress,
        **arguments,
        **chosen.shared_arguments(subject, found, pattern, output, readout_ms, mismatch),
    )
    of_coils = [_ARRAYS[subject.array_name == HELMET]] * (not (subject.coils or subject.pilot))
    result = dataclasses.replace(
        result, assumptions=(*result.assumptions[:1], *of_coils, *result.assumptions[1:])
    )
    if output.folder:
        _write_designs(output, result)
        page = dataclasses.replace(result, warnings=(*output.notes, *result.warnings))
        tq.plots.write_report(output.folder / REPORT_FILE, page, command=_command(context, subject))
    protocols = {label: settings_of(model) for label, model in chosen.models.items()}
    others: Record = {"minutes": minutes, "target_error": target_error, "design": design, "effort": effort}
    others |= {"readout_ms": readout_ms, "mismatch": mismatch, "compress": compress}
    output.finish(
        result, run_record("plan", None, subject, pattern, file, study, protocols=protocols, **others)
    )


def _refuse_foreign(
    subject: SubjectOptions, pattern: PatternOptions, is_designed: bool, has_effort: bool
) -> None:
    """The shared options that mean nothing in a plan."""
    reasons: dict[str, tuple] = {
        "A plan needs the noise in a scanner's terms: --reference or --image-snr": (subject, "snr", "sigma"),
        "Candidates differ in their parameters, so no one prior fits them": (subject, "prior"),
        "A plan interpolates its coils": (subject, "crop_coils"),
        "A plan makes its own sampling to fit --minutes": (
            pattern,
            "acceleration",
            "spokes",
            "mask",
            "trajectory",
        ),
    }
    for reason, (group, *names) in reasons.items():
        if given := [
            f"--{name.replace('_', '-')}" for name in names if getattr(group, name) not in (None, False)
        ]:
            raise InputError(f"{reason}. Leave out {' and '.join(given)}.")
    if has_effort and not is_designed:
        raise InputError("--effort is that of a design. Add --design.")


def _write_designs(output: OutputOptions, result: tq.Plan) -> None:
    """Numbered by their rows, since a label need not make a file's name."""
    assert output.folder is not None
    for number, row in enumerate(result.rows, 1):
        if row.get("is_designed"):
            scan, stem = result.scans[row["candidate"]], output.folder / f"designed-{number}"
            tq.io.write_protocol(f"{stem}.toml", model_from(row["protocol"]))
            write = tq.io.write_mask if isinstance(scan.lines, np.ndarray) else tq.io.write_trajectory
            write(f"{stem}.npy", scan.lines)


def _command(context: Context, subject: SubjectOptions) -> str:
    """As it was typed, with the reference's own lines."""
    command = shlex.join(["teusqa", *context.obj])
    if subject.reference and not has_readouts(subject.reference):
        command += f"\n\n# {subject.reference}\n{read_text(subject.reference).strip()}"
    return command
