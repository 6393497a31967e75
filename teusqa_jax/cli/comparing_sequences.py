"""compare, where it is given several sequences."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import teusqa_jax as tq

from ..checks import require_number
from ..errors import InputError
from ..io.raw_files import read_covariance
from ..models.base import SignalModel
from ..models.physics import EFFECT_OF
from ..models.registry import DEFAULT_SEQUENCE, settings_of
from ..report import Record
from ..workflows.prediction.finished_rows import Rows
from . import figures, parsing
from .file_options import FileOptions, held_notes, refuse_patterns
from .inputs import read_known_sd, read_mismatch
from .model_options import SequenceOptions, load_model_class
from .outputs import OutputOptions, run_record
from .pattern_options import PatternOptions
from .subject_options import Subject, SubjectOptions

# Any other setting means something else in each sequence.
_SHARED_OPTIONS = ("sequence", "model", "time_bandwidth", "physics", "estimate")


class Chosen(NamedTuple):
    """The sequences that the options name, by label."""

    presets: dict[str, SignalModel]
    files: dict[str, tq.SequenceFile]

    @classmethod
    def of(
        cls,
        subject: SubjectOptions,
        sequence: SequenceOptions,
        pattern: PatternOptions,
        file: FileOptions,
        output: OutputOptions,
    ) -> "Chosen":
        files = _files(file, sequence, output, subject.blocks)
        chosen = cls(_models(sequence) if sequence.sequence or sequence.model or not files else {}, files)
        if not chosen.presets:
            refuse_patterns(pattern)
        if sequence.model and all(
            type(one).__module__.startswith("teusqa_jax.") for one in chosen.models.values()
        ):
            output.notes.append("--model is not used: no protocol file in --sequence names its class.")
        return chosen

    @property
    def candidates(self) -> dict[str, SignalModel | tq.SequenceFile]:
        return {**self.presets, **self.files}

    @property
    def models(self) -> dict[str, SignalModel]:
        return self.presets | {label: one.model for label, one in self.files.items()}

    def shared_arguments(
        self,
        options: SubjectOptions,
        subject: Subject,
        pattern: PatternOptions,
        output: OutputOptions,
        readout_ms: list[str] | None,
        mismatch: list[str] | None,
    ) -> Record:
        """Those that `compare_sequences` and `plan` both take."""
        wrong, known = (
            read_mismatch(mismatch, self.models.values(), subject.read_map),
            options.read_known(subject),
        )
        names = {name for model in self.models.values() for name in model.names}
        names |= {"T2", *EFFECT_OF} if "physics" in wrong else set()
        # Maps of T1 and T2 are required, whatever the sequences.
        names |= {"T1", "T2"} if options.m0 or options.pilot else set()
        for name in sorted(options.named_maps.keys() - names - options.own_maps(mismatch)):
            output.notes.append(f"No sequence has a parameter {name}, so its --map is not used.")
        pairs = parsing.pairs(readout_ms, "--readout-ms", "mrf=5")
        readouts = {label: parsing.numbers(text, "--readout-ms", 1)[0] for label, text in pairs.items()}
        if options.bandwidth_hz is not None:
            require_number("--bandwidth-hz, which is per voxel,", options.bandwidth_hz, 5, 20_000)
            readouts = dict.fromkeys(self.presets, 1000 / options.bandwidth_hz) | readouts
            output.notes += ["--bandwidth-hz is not used for a sequence file, which has its own."] * bool(
                self.files
            )
        return {
            "pattern": dataclasses.replace(pattern, slices=subject.slices).build(subject.geometry.plane, 1),
            "image_snr": options.image_snr,
            "reference": subject.reference,
            "readout_ms": readouts,
            "known": known,
            "known_sd": read_known_sd(options.known_sd),
            "mismatch": wrong or None,
            "blocks": options.blocks,
            "slices": subject.slices,
        }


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
    chosen = Chosen.of(subject, sequence, pattern, file, output)
    first = next(iter(chosen.files.values()), None)
    # IP-FSE needs just the maps that a comparison does.
    on_matrix = subject.for_file(first, is_whole=False) if first else subject
    found = on_matrix.load(tq.IPFSE(), pattern, output, first)
    result = tq.compare_sequences(
        chosen.candidates,
        found.tissue,
        found.coils,
        scan_time_s=None if minutes is None else 60 * minutes,
        snr=subject.snr,
        sigma=subject.sigma,
        noise_covariance=read_covariance(subject.noise_covariance) if subject.noise_covariance else None,
        noise_correlation=found.correlation,
        tolerance=tolerance,
        voxel_mm=found.sides_mm,
        compress=compress,
        finished=finished,
        **chosen.shared_arguments(subject, found, pattern, output, readout_ms, mismatch),
    )
    protocols = {label: settings_of(model) for label, model in chosen.models.items()}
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
