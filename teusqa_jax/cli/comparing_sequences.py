"""compare, where it is given several sequences."""

import dataclasses
from pathlib import Path

import teusqa_jax as tq

from ..errors import InputError
from ..io.raw_files import read_covariance
from ..models.base import SignalModel
from ..models.physics import EFFECT_OF
from ..models.registry import DEFAULT_SEQUENCE, settings_of
from ..report import Record
from ..workflows.prediction.finished_rows import Rows
from . import figures, parsing
from .file_options import FileOptions, held_notes, refuse_patterns
from .inputs import SubjectOptions, read_known, read_known_sd, read_mismatch
from .model_options import SequenceOptions, load_model_class
from .outputs import OutputOptions, run_record
from .pattern_options import PatternOptions

# Any other setting means something else in each sequence.
_SHARED_OPTIONS = ("sequence", "model", "time_bandwidth", "physics", "estimate")


def compare_sequences(
    subject: SubjectOptions,
    sequence: SequenceOptions,
    pattern: PatternOptions,
    output: OutputOptions,
    grid: str | None,
    tolerance: float,
    file: FileOptions,
    minutes: float | None,
    readout_ms: list[str] | None,
    mismatch: list[str] | None,
    compress: bool,
    finished: Rows,
) -> tuple[tq.SequenceComparison, Record]:
    """With the command's record."""
    if subject.prior:
        raise InputError(
            "Sequences differ in their parameters, so no one prior fits them. Leave out --prior."
        )
    if minutes is not None and (pattern.acceleration or pattern.spokes):
        raise InputError(
            "--minutes sets each sequence's acceleration. Leave out --acceleration and --spokes."
        )
    if parsing.grid(grid) not in (None, "full"):
        output.notes.append(f"--grid {grid} is not used: sequences are always compared at full size.")
    files = _files(file, sequence, output, subject.blocks)
    presets = _models(sequence) if sequence.sequence or sequence.model or not files else {}
    models, first = (
        presets | {label: one.model for label, one in files.items()},
        next(iter(files.values()), None),
    )
    if not presets:
        refuse_patterns(pattern)
    # IP-FSE needs just the maps that a comparison does.
    on_matrix = subject.for_file(first, is_whole=False) if first else subject
    tissue, coils, geometry = on_matrix.tissue_and_coils(tq.IPFSE(), pattern, output, first)
    wrong = read_mismatch(mismatch, models.values(), geometry)
    names = {name for model in models.values() for name in model.names}
    names |= {"T2", *EFFECT_OF} if "physics" in wrong else set()
    given = {"T1": subject.t1, "T2": subject.t2, "B0": subject.b0} | parsing.pairs(
        subject.maps, "--map", "T2=80"
    )
    # Maps of T1 and T2 are required, whatever the sequences.
    for name in sorted(
        {name for name in given if given[name]} - names - ({"T1", "T2"} if subject.m0 else set())
    ):
        output.notes.append(f"No sequence has a parameter {name}, so its --map is not used.")
    if sequence.model and all(type(model).__module__.startswith("teusqa_jax.") for model in models.values()):
        output.notes.append("--model is not used: no protocol file in --sequence names its class.")
    recipe = pattern.build(geometry.plane, 1)
    assert isinstance(recipe, tq.Pattern)
    readouts = parsing.pairs(readout_ms, "--readout-ms", "mrf=5")
    result = tq.compare_sequences(
        presets | files,
        tissue,
        coils,
        recipe,
        scan_time_s=None if minutes is None else 60 * minutes,
        snr=subject.snr,
        sigma=subject.sigma,
        noise_covariance=read_covariance(subject.noise_covariance) if subject.noise_covariance else None,
        readout_ms={label: parsing.numbers(text, "--readout-ms", 1)[0] for label, text in readouts.items()},
        known=read_known(subject.known, geometry),
        known_sd=read_known_sd(subject.known_sd),
        mismatch=wrong,
        tolerance=tolerance,
        voxel_mm=geometry.plane_voxel_mm,
        compress=compress,
        finished=finished,
        blocks=subject.blocks,
    )
    protocols = {label: settings_of(model) for label, model in models.items()}
    asked = {
        "minutes": minutes,
        "readout_ms": readout_ms,
        "mismatch": mismatch,
        "tolerance": tolerance,
        "compress": compress,
    }
    return result, run_record("compare", None, subject, pattern, file, protocols=protocols, **asked)


def save_sequences(output: OutputOptions, result: tq.SequenceComparison, settings: Record) -> None:
    if output.folder:
        shared = ["sequence", "readout_ms", "sigma", "acceleration", "scan_time_s", "is_sound"]
        output.write_rows(result.rows, shared, ("eta", "cv", "sd"))
        figures.sequences(output, result)
    output.finish(result, settings)


def _files(
    file: FileOptions, sequence: SequenceOptions, output: OutputOptions, blocks: str | None
) -> dict[str, tq.SequenceFile]:
    """By their names as typed. Beside other sequences, they take only the options that all share."""
    if sequence.sequence or sequence.model:
        sequence = SequenceOptions(physics=sequence.physics, estimate=sequence.estimate)
    files = (
        {name.strip(): file.read(name.strip(), sequence, output, blocks) for name in file.seq.split(",")}
        if file.seq
        else {}
    )
    output.notes += [
        f"{label}: {text}" for label, one in files.items() for text in held_notes(one, one.model)
    ]
    return files


def _models(sequence: SequenceOptions) -> dict[str, SignalModel]:
    """By label: a preset's name, or a protocol file's name as it was typed."""
    labels = [label.strip() for label in (sequence.sequence or "").split(",")]
    if len(labels) == 1 and not labels[0].endswith(".toml"):
        return {labels[0] or (sequence.model or DEFAULT_SEQUENCE).rpartition(":")[2]: sequence.build()}
    for field in dataclasses.fields(sequence):
        if field.name not in _SHARED_OPTIONS and getattr(sequence, field.name) not in (None, []):
            option = "set" if field.name == "assignments" else field.name.replace("_", "-")
            raise InputError(
                f"--{option} cannot apply to several sequences. Put each one's settings in a protocol file, "
                "and list that in --sequence."
            )
    if sequence.model:
        # Protocol files can then name its class.
        load_model_class(sequence.model)
    if len(set(labels)) < len(labels):
        raise InputError("--sequence lists a sequence twice. Give each once.")
    shared = dataclasses.replace(sequence, sequence=None, model=None)
    return {
        label: dataclasses.replace(shared, protocol=Path(label)).build()
        if label.endswith(".toml")
        else dataclasses.replace(shared, sequence=label).build()
        for label in labels
    }
