"""The options with which a Pulseq file describes the scan, in place of a preset and a pattern."""

import dataclasses
import warnings
from typing import Annotated, NamedTuple

from typer import Option

import teusqa_jax as tq

from ..errors import InputError
from ..models.registry import OF_A_FILE, model_from, settings_of
from ..report import Record
from ..workflows.scan.sequence_file import SequenceFile
from .model_options import SequenceOptions
from .outputs import OutputOptions
from .pattern_options import PatternOptions
from .subject_options import Subject, SubjectOptions

HeartbeatOption = Annotated[
    float | None, Option(help="With --seq: the time between two beats, for which its triggers wait.")
]


class Described(NamedTuple):
    """A scan, with what its file adds to a command's text and numbers."""

    scan: tq.Scan
    subject: Subject
    heading: str = ""
    numbers: Record | None = None

    def result(self, numbers: Record) -> Record:
        return numbers | ({"sequence_file": self.numbers} if self.numbers else {})


@dataclasses.dataclass
class FileOptions:
    seq: Annotated[
        str | None,
        Option(metavar="FILE.seq", help="A Pulseq file, which gives the model, the sampling and the time."),
    ] = None
    heartbeat_ms: HeartbeatOption = None

    def __post_init__(self) -> None:
        if self.heartbeat_ms is not None and self.seq is None:
            raise InputError("--heartbeat-ms describes a sequence file. Give that with --seq.")

    def describe(
        self,
        subject: SubjectOptions,
        sequence: SequenceOptions,
        pattern: PatternOptions,
        output: OutputOptions,
        is_whole: bool = False,
        neighbours: float = 0.0,
    ) -> Described:
        """The scan of the options. `SubjectOptions.scan` describes the last two arguments."""
        if self.seq is None:
            return Described(*subject.scan(sequence.build(), pattern, output, None, is_whole, neighbours))
        refuse_patterns(pattern)
        file = self.read(self.seq, sequence, output, subject.blocks)
        scan, found = subject.for_file(file, is_whole).scan(
            file.model, pattern, output, file, is_whole, neighbours
        )
        numbers = {"duration_s": file.duration_s, "shape": file.shape, "voxel_mm": file.voxel_mm}
        numbers["determines"] = file.model.tissue  # type: ignore[attr-defined]
        output.notes += held_notes(file, scan.model)
        return Described(scan, found, f"{file}\n", numbers)

    def read(
        self, path: str, sequence: SequenceOptions, output: OutputOptions, blocks: str | None
    ) -> SequenceFile:
        """With the settings of the options on its model."""
        given = sequence.given
        if "model" in given or given.get("sequence", OF_A_FILE) != OF_A_FILE or sequence.protocol:
            raise InputError("--seq gives the sequence. Leave out --sequence, --model and --protocol.")
        with warnings.catch_warnings(action="ignore", category=tq.ResultWarning):
            file = tq.io.read_pulseq(path, heartbeat_ms=self.heartbeat_ms, blocks=blocks)
        output.notes += file.warnings
        return dataclasses.replace(
            file, model=sequence.estimating(model_from(settings_of(file.model) | given))
        )


def held_notes(file: SequenceFile, model: tq.SignalModel) -> list[str]:
    """For the parameters that matter, and are still held at white matter's value."""
    return [text for name, text in file.held.items() if name not in (*model.names, *settings_of(model))]


def refuse_patterns(pattern: PatternOptions) -> None:
    """The seed may still be that of the noise."""
    usual = PatternOptions(seed=pattern.seed)
    if given := [
        f"--{name.replace('_', '-')}" for name, value in vars(usual).items() if vars(pattern)[name] != value
    ]:
        raise InputError(f"--seq gives the sampling. Leave out {' and '.join(given)}.")
