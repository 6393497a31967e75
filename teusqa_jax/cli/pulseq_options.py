"""The options with which `pattern` and `design` also write a sequence file."""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import teusqa_jax as tq

from ..checks import require_choice
from ..errors import InputError
from ..io.extras import pypulseq
from ..io.pulseq.writer import VERSIONS
from ..models.base import SignalModel
from ..playout.fitting import fitted
from ..report import Record
from . import figures, parsing
from .outputs import OutputOptions

SEQUENCE_FILE = "scan.seq"


@dataclasses.dataclass
class PulseqOptions:
    pulseq: Annotated[bool, Option("--pulseq", help=f"Also write {SEQUENCE_FILE}, for the scanner.")] = False
    readout: Annotated[int | None, Option(help="With --pulseq: the voxels along x, the readout.")] = None
    fov_mm: Annotated[
        str | None, Option(metavar="XxYxZ", help="With --pulseq: the field of view. In 2D, Z is the slice.")
    ] = None
    bandwidth_hz: Annotated[
        float | None, Option(help="With --pulseq: per voxel. By default the lowest that fits, from 200.")
    ] = None
    scanner: Annotated[
        Path | None,
        Option(metavar="FILE", help="With --pulseq: its limits as TOML. By default cautious ones."),
    ] = None
    pulseq_version: Annotated[
        str | None, Option(metavar="|".join(VERSIONS), help=f"By default {VERSIONS[0]}.")
    ] = None

    @functools.cached_property
    def _setup(self) -> tq.ScanSetup:
        if self.readout is None or self.fov_mm is None:
            raise InputError(
                "--pulseq needs the readout and the field of view, as in --readout 128 --fov-mm 256x192x152"
            )
        scanner = tq.io.read_scanner(self.scanner) if self.scanner else tq.Scanner()
        return tq.ScanSetup(
            parsing.lengths(self.fov_mm, "--fov-mm"), self.readout, self.bandwidth_hz, scanner
        )

    def claim(self, output: OutputOptions) -> tq.ScanSetup | None:
        """The setup, if a file is asked for. What would stop its being written is refused before the work."""
        if not self.pulseq:
            if given := [name for name, value in self.record().items() if value is not None]:
                raise InputError(f"--{given[0].replace('_', '-')} describes the sequence file. Add --pulseq.")
            return None
        if output.out is None:
            raise InputError("--pulseq writes a file. Give its folder with --out.")
        require_choice("Pulseq version", self.pulseq_version or VERSIONS[0], VERSIONS)
        pypulseq()
        output.claim(SEQUENCE_FILE, "shot.png")
        return self._setup

    def as_played(self, model: SignalModel, plane: tuple[int, int], output: OutputOptions) -> SignalModel:
        """`model` as the file will play it, so that this is the one that is scored."""
        if not self.pulseq:
            return model
        played, _, notes = fitted(model, plane, self._setup)
        output.notes += notes
        return played

    def write(self, model: SignalModel, mask: np.ndarray, output: OutputOptions) -> tuple[Record, str]:
        """What to add to the command's numbers and to its text."""
        if not self.pulseq or not output.folder:
            return {}, ""
        path, version = output.folder / SEQUENCE_FILE, self.pulseq_version or VERSIONS[0]
        playback = tq.io.write_pulseq(
            path, model, mask, self._setup, version=version, overwrite=output.overwrite
        )
        figures.shot(output, playback)
        # The command has given the same warnings already.
        playback = dataclasses.replace(playback, warnings=())
        return {"pulseq": playback.to_dict()}, f"\n\n{playback}"

    def record(self) -> Record:
        """The options that were given."""
        return {field.name: getattr(self, field.name) or None for field in dataclasses.fields(self)}
