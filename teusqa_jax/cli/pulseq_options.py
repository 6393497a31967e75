"""The options with which `pattern` and `design` also write a sequence file."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from typer import Option

import teusqa_jax as tq

from ..checks import require_choice
from ..errors import InputError
from ..files.extras import pypulseq
from ..models.base import SignalModel
from ..pulseq.fitting import fitted, longest_spiral_ms
from ..pulseq.hardware_file import hardware_of
from ..pulseq.layout import has_spokes, layout_of, layout_of_spiral
from ..pulseq.setup import bands_of
from ..pulseq.whole_scan import require_few_angles
from ..pulseq.writer import VERSIONS
from ..report import Record
from ..sampling.kinds import AnySampling
from ..sampling.patterns.sizes import VoxelSize, voxel_size
from ..sampling.scan_time import interleaving_notes
from . import figures, parsing
from .outputs import SEQUENCE_FILE, OutputOptions
from .pattern_options import PatternOptions
from .voxel_options import BandwidthOption, FovOption


class Stated(NamedTuple):
    """What other options say of the image."""

    readout: int
    fov_mm: Sequence[float] | None = None


@dataclasses.dataclass
class PulseqOptions:
    pulseq: Annotated[bool, Option("--pulseq", help=f"Also write {SEQUENCE_FILE}, for the scanner.")] = False
    readout: Annotated[int | None, Option(help="With --pulseq: the voxels along x, the readout.")] = None
    fov_mm: FovOption = None
    bandwidth_hz: BandwidthOption = None
    slice_gap_mm: Annotated[float | None, Option(help="With --pulseq and --slices: between two slices.")] = (
        None
    )
    pulseq_version: Annotated[
        str | None, Option(metavar="|".join(VERSIONS), help=f"By default {VERSIONS[0]}.")
    ] = None
    hardware_file: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="With --pulseq: a Siemens gradient system's .asc, for nerve stimulation and resonances.",
        ),
    ] = None
    forbidden_hz: Annotated[
        str | None,
        Option(
            metavar="540:640[,…]", help="With --pulseq: warn of strong tones of the gradients in these bands."
        ),
    ] = None

    def claim(self, output: OutputOptions, also_for: tuple[str, ...] = ()) -> None:
        """Refuse now what would stop the file later. `also_for` are the options with another use."""
        if not self.pulseq:
            if given := [
                name for name, value in self.record().items() if value is not None and name not in also_for
            ]:
                raise InputError(f"--{given[0].replace('_', '-')} describes the sequence file. Add --pulseq.")
            return
        if output.out is None:
            raise InputError("--pulseq writes a file. Give its folder with --out.")
        require_choice("Pulseq version", self.pulseq_version or VERSIONS[0], VERSIONS)
        pypulseq()
        output.claim(SEQUENCE_FILE, "shot.png")

    def setup(
        self, pattern: PatternOptions, sampling: AnySampling, stated: Stated | None = None
    ) -> tq.ScanSetup | None:
        """None unless a file is asked for. Spokes are as long as their plane is wide."""
        if not self.pulseq:
            return None
        readout = self.readout or (sampling.plane[0] if isinstance(sampling, tq.Trajectory) else self.readout)
        readout, fov_mm = readout or (stated and stated.readout), stated and stated.fov_mm
        if self.fov_mm and (not fov_mm or len(parsing.lengths(self.fov_mm, "--fov-mm", (3, 2))) == 3):
            fov_mm = parsing.lengths(self.fov_mm, "--fov-mm")
        if not (readout and fov_mm):
            raise InputError(
                "--pulseq needs the readout and the field of view, as in --readout 128 --fov-mm 256x192x152"
            )
        if pattern.spoke_ms and self.bandwidth_hz:
            raise InputError("--spoke-ms and --bandwidth-hz both set how long a spoke takes. Give one.")
        bandwidth_hz = (
            1000 / pattern.spoke_ms if pattern.spoke_ms and has_spokes(sampling) else self.bandwidth_hz
        )
        scanner = pattern.limits
        scanner = dataclasses.replace(
            scanner,
            hardware_file=self.hardware_file or scanner.hardware_file,
            forbidden_hz=(*scanner.forbidden_hz, *self._bands()),
        )
        # A file that cannot be read should not wait for the end of a design.
        hardware_of(scanner)
        return tq.ScanSetup(
            fov_mm, readout, bandwidth_hz, scanner, pattern.slices or 1, self.slice_gap_mm or 0
        )

    def _bands(self) -> tuple[tuple[float, float], ...]:
        if self.forbidden_hz is None:
            return ()
        try:
            pairs = [[float(end) for end in re.split("[:–-]", band)] for band in self.forbidden_hz.split(",")]
        except ValueError:
            pairs = [[]]
        if any(len(pair) != 2 for pair in pairs):
            raise InputError(
                f"--forbidden-hz takes bands such as 540:640,1030:1250, but got {self.forbidden_hz!r}."
            )
        return bands_of(pairs, "--forbidden-hz")

    def playable_spiral(
        self,
        pattern: PatternOptions,
        model: SignalModel,
        sampling: AnySampling,
        setup: tq.ScanSetup | None,
        output: OutputOptions,
        voxel_mm: VoxelSize = None,
    ) -> tq.Pattern | None:
        """The spiral for the file's voxels, by default the longest that fits. None for any other sampling.

        `voxel_mm` are the voxels with which its trajectory will be made.
        """
        if setup is None or pattern.name != "spiral":
            return None
        assert isinstance(sampling, tq.Trajectory) and sampling.readout_ms
        recipe = pattern.build(sampling.plane, model.contrasts)
        assert isinstance(recipe, tq.Pattern)
        readout_ms = sampling.readout_ms
        layout = layout_of_spiral(sampling, recipe.falloff, readout_ms, setup)
        if not pattern.spoke_ms and (
            room_ms := longest_spiral_ms(model, fitted(model, layout, setup, lengthen=True).parts)
        ):
            output.notes.append(
                f"To leave room for the pulse and the spoiler, each interleaf lasts {room_ms:g} ms, in place "
                f"of {readout_ms:.3g} ms."
            )
            readout_ms = room_ms
        require_few_angles(int(sampling.readouts.sum()), 1000 * readout_ms, setup.scanner)
        # A spiral depends only on the product of its limits and its voxels' size.
        scale = setup.fov_mm[0] / setup.readout / min(voxel_size(voxel_mm, sampling.plane))
        return dataclasses.replace(
            recipe,
            readout_ms=readout_ms,
            max_gradient_mt_m=scale * recipe.max_gradient_mt_m,
            max_slew_t_m_s=scale * recipe.max_slew_t_m_s,
        )

    def as_played(
        self, model: SignalModel, sampling: AnySampling, setup: tq.ScanSetup | None, output: OutputOptions
    ) -> SignalModel:
        """`model` as the file will play it, so that this is the one that is scored."""
        if setup is None:
            return model
        played, _, notes = fitted(model, layout_of(sampling, setup), setup)
        output.notes += notes
        return played

    def write(
        self, model: SignalModel, mask: AnySampling, setup: tq.ScanSetup | None, output: OutputOptions
    ) -> tuple[Record, str]:
        """What to add to the command's numbers and to its text."""
        if setup is None or not output.folder:
            return {}, ""
        path, version = output.folder / SEQUENCE_FILE, self.pulseq_version or VERSIONS[0]
        playback = tq.io.write_pulseq(path, model, mask, setup, version=version, overwrite=output.overwrite)
        figures.shot(output, playback)
        # The command gives the warnings, of which it has some already.
        given = *output.notes, *interleaving_notes(model, mask)
        output.notes += [text for text in playback.warnings if text not in given]
        playback = dataclasses.replace(playback, warnings=())
        return {"pulseq": playback.to_dict()}, f"\n\n{playback}"

    def record(self) -> Record:
        """The options that were given."""
        return {field.name: getattr(self, field.name) or None for field in dataclasses.fields(self)}
