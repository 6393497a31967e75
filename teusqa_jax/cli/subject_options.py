"""The options that describe the subject, the coils and the noise."""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option
from typer.models import OptionInfo

from .. import phantoms
from ..checks import require_choice, require_number
from ..errors import InputError, ResultWarning
from ..io.geometry import Geometry
from ..io.maps import read_coils, read_maps, read_tissue, stack_axis
from ..io.pilots import Pilot, is_of_slices, read_pilot
from ..io.raw_files import read_covariance
from ..io.references import read_reference
from ..io.settings import read_prior
from ..models.base import SignalModel
from ..workflows.scan.reference import Reference
from ..workflows.scan.resampling import Regridding, matrix_for
from ..workflows.scan.scan import Scan
from ..workflows.scan.sequence_file import SequenceFile
from ..workflows.scan.tissue import Tissue, downsample, proton_density_factor
from ..workflows.validation.finer_grid import require_finer_size
from . import parsing
from .inputs import (
    OWN_MAP,
    BlocksOption,
    CoilAxisOption,
    CovarianceOption,
    KnownOption,
    KnownSdOption,
    PriorOption,
    SigmaOption,
    files_on,
    read_known,
    read_known_sd,
    values_and_files,
)
from .outputs import SEQUENCE_FILE, OutputOptions
from .pattern_options import PatternOptions
from .voxel_options import (
    Asked,
    BandwidthOption,
    FovOption,
    declared,
    phantom_grid,
    regridded,
    sides_of,
    states_sizes,
)

RING, HELMET = ARRAYS = "ring", "helmet"
# Coils that are only interpolated need no more places along an axis.
_COARSE_NODES = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """What the options describe.

    Attributes:
        sides_mm: The voxel's, along (FE, N1, N2).
        correlation: That of a simulated array's noise.
        files: The grid of the maps' files, and how they come onto this one, if that is another.
    """

    tissue: Tissue
    coils: np.ndarray
    geometry: Geometry
    sides_mm: tuple[float, ...]
    slices: int | None
    reference: Reference | None = None
    correlation: np.ndarray | None = None
    files: tuple[Geometry, Regridding] | None = None

    def read_map(self, name: str, text: str) -> np.ndarray:
        """A file's, or the subject's own."""
        if text == OWN_MAP and name not in self.tissue.maps:
            raise InputError(f"The subject has no map of {name}. Give a value or a file, or --map {name}=….")
        if text == OWN_MAP:
            return self.tissue.maps[name]
        if self.files is None:
            return files_on(self.geometry)(name, text)
        return self.files[1].nearest(files_on(self.files[0])(name, text)).reshape(self.tissue.shape)

    def on_grid(self, sides_mm: tuple[float, ...]) -> "Subject":
        """With such voxels in the same field of view, and with the coils on them all."""
        shape = (1, *self.tissue.shape)[-3:]
        depth, *plane = matrix_for(np.multiply(shape, self.sides_mm), sides_mm)
        new = (1 if shape[0] == 1 else self.slices or depth, *plane)
        if (new, sides_mm) == (
            shape,
            self.sides_mm,
        ) and self.coils.size == self.tissue.m0.size * self.coils.shape[-3]:
            return self
        regridding = Regridding(shape, self.sides_mm, new, sides_mm)
        coils, tissue = regridding.coils(self.coils), regridding.tissue(self.tissue)
        if new[0] == 1:
            planes = {
                name: own[0] for name, own in ({"m0": tissue.m0, "roi": tissue.roi} | tissue.maps).items()
            }
            coils, tissue = coils[0], Tissue(**planes)
            tissue._describe_like(self.tissue)
        geometry, files = regridded(self.geometry, new, sides_mm), (self.geometry, regridding)
        return dataclasses.replace(
            self, tissue=tissue, coils=coils, geometry=geometry, sides_mm=sides_mm, files=files
        )


def _file(description: str) -> OptionInfo:
    return Option(metavar="FILE", help=description)


@dataclasses.dataclass
class SubjectOptions:
    t1: Annotated[str | None, _file("T1 map in ms: NIfTI, npy, npz, mat (file.mat:variable) or cfl.")] = None
    t2: Annotated[str | None, _file("T2 map in ms.")] = None
    b0: Annotated[str | None, _file("ΔB0 map in Hz, for GRASE and SPGR. By default 0.")] = None
    maps: Annotated[
        list[str] | None, Option("--map", metavar="NAME=FILE|VALUE", help="The true map of any parameter.")
    ] = None
    known: KnownOption = None
    known_sd: KnownSdOption = None
    m0: Annotated[str | None, _file("Proton density, real or complex.")] = None
    roi: Annotated[str | None, _file("Where CVs are averaged. By default where M0 is high.")] = None
    fe_axis: Annotated[
        int | None,
        Option(help="The maps' readout axis, by default 0; or that of a stack or of slices, by default 2."),
    ] = None
    pilot: Annotated[
        Path | None, Option(metavar="DIR", help="A folder from `reconstruct`: its maps, coils and noise.")
    ] = None
    phantom: Annotated[
        str | None, Option(help=f"Without maps: {', '.join(phantoms.BY_NAME)}. By default head.")
    ] = None
    field_t: Annotated[
        float | None,
        Option(help="The main field, for the brain (0.55, 1.5, 3 or 7) and for fat. By default 3."),
    ] = None
    matrix: Annotated[
        str | None,
        Option(help="The phantom's N1xN2 or FExN1xN2; with --slices, READOUTxPHASE. By default 48x48."),
    ] = None
    voxel_mm: Annotated[
        str | None,
        Option(metavar="1|XxYxZ", help="The voxel size, as in --fov-mm. Maps are resampled to it."),
    ] = None
    fov_mm: FovOption = None
    coils: Annotated[str | None, _file("Coil sensitivities. By default simulated ones.")] = None
    coil_axis: CoilAxisOption = None
    array: Annotated[
        str | None,
        Option(
            metavar="|".join(ARRAYS), help="Simulated coils. By default a helmet for the brain, else a ring."
        ),
    ] = None
    channels: Annotated[int | None, Option(help="How many. By default 8 in a ring, and 32 in a helmet.")] = (
        None
    )
    crop_coils: Annotated[
        bool, Option("--crop-coils", help="Make the coils zero outside the tissue, as ESPIRiT does.")
    ] = False
    reference: Annotated[
        Path | None, _file("A scan of yours that sets the noise: TOML with its SNR, or raw data.")
    ] = None
    image_snr: Annotated[
        float | None, Option(help="Instead: that of the proton density's fully sampled image, in the ROI.")
    ] = None
    bandwidth_hz: BandwidthOption = None
    snr: Annotated[
        float | None,
        Option(help="RMS of the full k-space over σ. By default 50; for several sequences see compare."),
    ] = None
    sigma: SigmaOption = None
    noise_covariance: CovarianceOption = None
    prior: PriorOption = None
    blocks: BlocksOption = None

    @property
    def named_maps(self) -> dict[str, str]:
        named = parsing.pairs(self.maps, "--map", "T2=t2.nii")
        for name, file in (("T1", self.t1), ("T2", self.t2), ("B0", self.b0)):
            if file and named.setdefault(name, file) != file:
                raise InputError(
                    f"The {name} map is given twice, with --map and with --{name.lower()}. Give one."
                )
        return named

    @property
    def is_phantom(self) -> bool:
        return not (self.m0 or self.roi or self.pilot or values_and_files(self.named_maps)[1])

    @property
    def array_name(self) -> str:
        name = self.array or (HELMET if self.phantom == "brain" else RING)
        require_choice("array", name, ARRAYS)
        return name

    def own_maps(self, mismatch: list[str] | None) -> set[str]:
        """The names for which an option takes the subject's own map."""
        pairs = (text.partition("=") for text in (*(self.known or ()), *(mismatch or ())))
        return {name.strip() for name, _, value in pairs if value.strip() == OWN_MAP}

    def read_known(self, subject: Subject) -> dict[str, float | np.ndarray]:
        return read_known(self.known, subject.read_map)

    def asked(self, pattern: PatternOptions, file: SequenceFile | None = None) -> Asked:
        is_stack = file._is_trajectory if file else pattern.is_trajectory
        is_stack = is_stack or bool(self.pilot and is_of_slices(self.pilot))
        return Asked.of(self.matrix, self.voxel_mm, self.fov_mm, pattern.slices, is_stack)

    def for_file(self, file: SequenceFile, is_whole: bool) -> "SubjectOptions":
        """A phantom gets the file's matrix. Unless `is_whole`, one plane stands for a Cartesian volume."""
        if self.voxel_mm or self.fov_mm or self.bandwidth_hz:
            raise InputError("--seq gives the voxels. Leave out --voxel-mm, --fov-mm and --bandwidth-hz.")
        if not self.is_phantom:
            return self
        is_one_plane = not is_whole and file.shape[2] > 1 and not file._is_trajectory
        matrix = self.matrix or "x".join(map(str, file.shape[is_one_plane:]))
        sides = np.roll(file.voxel_mm, -file._is_trajectory)
        return dataclasses.replace(self, matrix=matrix, voxel_mm="x".join(f"{side:.12f}" for side in sides))

    def finer(self, scan: Scan, subject: Subject, factor: int) -> int | Tissue:
        """For `monte_carlo`: a phantom is drawn anew on the finer grid, and the voxels of maps are split."""
        if not self.is_phantom:
            return factor
        plane = factor * scan.plane[0], factor * scan.plane[1]
        require_finer_size(scan, plane)
        tissue = self._drawn(
            (*scan.tissue.shape[:-2], *plane), tuple(np.divide(subject.sides_mm, (1, factor, factor)))
        )
        if scan._level.is_physical:
            return tissue.replace(m0=tissue.m0 * proton_density_factor(scan.model, tissue)[0])
        return tissue

    def load(
        self,
        model: SignalModel,
        pattern: PatternOptions,
        output: OutputOptions,
        file: SequenceFile | None = None,
        is_whole: bool = False,
    ) -> Subject:
        """On the scan's grid. Unless `is_whole`, one plane of a phantom may stand for a 3D scan."""
        asked = self.asked(pattern, file)
        subject = self.as_given(model, asked, pattern, output, is_whole)
        subject = subject.on_grid(tuple(asked.voxel_mm.tolist()) if asked.has_voxel else subject.sides_mm)
        if file:
            file.check(subject.tissue.shape)
        if self.crop_coils:
            return dataclasses.replace(
                subject, coils=subject.coils * np.expand_dims(subject.tissue.extent, -3)
            )
        return subject

    def as_given(
        self,
        model: SignalModel,
        asked: Asked,
        pattern: PatternOptions,
        output: OutputOptions,
        is_whole: bool,
        may_be_coarse: bool = False,
    ) -> Subject:
        """Maps stay on their own grid. What was doubtful in the files goes to `output`."""
        is_played = output.has_claimed(SEQUENCE_FILE)
        output.notes += [*self._idle_notes(), *pattern.idle_notes(is_played=is_played)]
        pilot = None
        with output.noting():
            reference = read_reference(self.reference) if self.reference else None
            if self.is_phantom:
                tissue, geometry = self._phantom(asked, is_whole)
            elif self.phantom or self.matrix:
                raise InputError(
                    "--phantom and --matrix describe a built-in phantom. Leave them out when you give maps."
                )
            elif self.pilot:
                pilot = self._pilot(asked)
                tissue, geometry = pilot.tissue, pilot.geometry
            else:
                tissue, geometry = self._maps(model, asked)
        tissue._field_t = self.field_t or tissue._field_t
        is_sized = self.is_phantom or states_sizes(geometry) or pilot
        if not is_sized and asked.has_lengths:
            geometry = declared(geometry, asked)
        elif not self.is_phantom and self.fov_mm and not is_played:
            raise InputError(
                "The maps have their own field of view. Leave out --fov-mm; --voxel-mm resamples."
            )
        elif reference and not (
            is_sized and (asked.has_lengths or 1 not in tissue.shape or not self.is_phantom)
        ):
            raise InputError(
                "A reference needs the voxels' size, which nothing states here. Give --voxel-mm."
            )
        sides = pilot.voxel_mm if pilot else sides_of(geometry)
        if pilot and not (reference or self.image_snr or self.snr or self.sigma):
            reference = pilot.reference
        slices = asked.slices or (pilot.slices if pilot else None)
        if pilot:
            return Subject(tissue, pilot.coils, geometry, sides, slices, reference)
        coils, correlation = self._coils(tissue, geometry, output, may_be_coarse)
        return Subject(tissue, coils, geometry, sides, slices, reference, correlation)

    def _idle_notes(self) -> list[str]:
        idle = {
            "--fe-axis": self.fe_axis is not None and not (self.m0 or self.pilot),
            "--coil-axis": self.coil_axis and not self.coils,
        }
        notes = [
            f"{option} describes a file that is not given, so it is not used."
            for option in idle
            if idle[option]
        ]
        if self.field_t is not None:
            require_number("--field-t", self.field_t, 0.01, 25)
            text = (
                "--field-t sets only the frequencies of any fat here. The tissue's values stay as they are."
            )
            notes += [text] * (self.phantom != "brain")
        return notes

    def _phantom(self, asked: Asked, is_whole: bool) -> tuple[Tissue, Geometry]:
        name = self.phantom or "head"
        require_choice("phantom", name, phantoms.BY_NAME)
        grid = phantom_grid(name, asked, is_whole)
        tissue = self._drawn(
            grid.shape[1:] if grid.shape[0] == 1 and len(grid.shape) == 3 else grid.shape, grid.sides
        )
        tissue._depth = grid.depth or tissue._depth
        return tissue, grid.geometry(name)

    def _drawn(self, shape: tuple[int, ...], sides: tuple[float, ...]) -> Tissue:
        values = values_and_files(self.named_maps)[0]
        if self.phantom == "brain":
            tissue = phantoms.brain(shape, sides, field_t=self.field_t or 3.0)
        else:
            tissue = phantoms.BY_NAME[self.phantom or "head"](shape)
        return tissue.replace(**values) if values else tissue

    def _maps(self, model: SignalModel, asked: Asked) -> tuple[Tissue, Geometry]:
        stated = {*self.named_maps, *parsing.pairs(self.known, "--known", "T2=80")}
        if missing := [p.name for p in model.parameters if p.log and p.name not in stated]:
            options = [f"--{name.lower()}" if name in ("T1", "T2") else f"--map {name}=…" for name in missing]
            raise InputError(f"This sequence also needs {' and '.join(options)}.")
        if self.m0 is None:
            raise InputError(
                "The maps also need --m0. Without a proton-density map, give an image of the object, such as "
                "the first echo, or a mask of it."
            )
        values, files = values_and_files(self.named_maps)
        is_stacked = (asked.is_stack or asked.slices) and self.fe_axis is None
        tissue, geometry = read_tissue(
            self.m0, self.roi, fe_axis=stack_axis(self.m0) if is_stacked else self.fe_axis, **files
        )
        return tissue.replace(**values), geometry

    def _pilot(self, asked: Asked) -> Pilot:
        assert self.pilot is not None
        rivals = ("m0", "coils", "array", "channels", "noise_covariance")
        if given := [f"--{name.replace('_', '-')}" for name in rivals if getattr(self, name) is not None]:
            raise InputError(f"--pilot gives the subject and its coils. Leave out {' and '.join(given)}.")
        values, files = values_and_files(self.named_maps)
        axis = 2 if (asked.is_stack or asked.slices) and self.fe_axis is None else self.fe_axis
        if files or self.roi:
            with warnings.catch_warnings(action="ignore", category=ResultWarning):
                grid = read_pilot(self.pilot, fe_axis=axis).geometry
            values |= read_maps(files | ({"roi": self.roi} if self.roi else {}), grid=grid)[0]
        return read_pilot(self.pilot, fe_axis=axis, **values)

    def _coils(
        self, tissue: Tissue, geometry: Geometry, output: OutputOptions, may_be_coarse: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """With the correlation of their noise, if they are simulated with one."""
        if self.coils is not None:
            if self.channels is not None or self.array:
                raise InputError(
                    "--channels and --array are for simulated coils. Leave them out with --coils."
                )
            with output.noting():
                return read_coils(self.coils, geometry, self.coil_axis), None
        shape = tuple(min(size, _COARSE_NODES) if may_be_coarse else size for size in tissue.shape)
        if self.array_name == RING:
            return phantoms.coils(shape, 8 if self.channels is None else self.channels), None
        sides = np.multiply(sides_of(geometry), np.divide((1, *tissue.shape)[-3:], (1, *shape)[-3:]))
        coils, correlation = phantoms.helmet(
            shape, 32 if self.channels is None else self.channels, sides.tolist()
        )
        if np.any(downsample(tissue.roi, shape, tuple(range(len(shape)))) * ~coils.any(-3)):
            raise InputError(
                "Some of the ROI lies outside the helmet, which is 244 mm long and 208 mm wide inside. Give "
                "a smaller subject (--voxel-mm, --fov-mm), or --array ring."
            )
        return coils, correlation

    def scan(
        self,
        model: SignalModel,
        pattern: PatternOptions,
        output: OutputOptions,
        file: SequenceFile | None = None,
        is_whole: bool = False,
        neighbours: float = 0.0,
    ) -> tuple[Scan, Subject]:
        """A file gives the sampling.

        Args:
            is_whole: Whether a phantom needs all its planes.
            neighbours: The correlation of the noise between neighbouring channels.
        """
        subject = self.load(model, pattern, output, file, is_whole)
        correlation, is_physical = subject.correlation, subject.reference or self.image_snr is not None
        if neighbours and correlation is not None:
            raise InputError("The helmet's noise has its own correlation. Leave out --correlation.")
        if neighbours:
            correlation = phantoms.noise_correlation(subject.coils.shape[-3], neighbours)
        recipe = dataclasses.replace(pattern, slices=subject.slices)
        scan = Scan(
            model,
            subject.tissue,
            subject.coils,
            file.mask if file else recipe.build(subject.geometry.plane, model.contrasts),
            known=self.read_known(subject),
            known_sd=read_known_sd(self.known_sd),
            snr=self.snr,
            sigma=self.sigma,
            image_snr=self.image_snr,
            reference=subject.reference,
            # A sequence file has a use for it too.
            bandwidth_hz=self.bandwidth_hz if is_physical or not output.has_claimed(SEQUENCE_FILE) else None,
            noise_covariance=read_covariance(self.noise_covariance) if self.noise_covariance else None,
            noise_correlation=correlation,
            prior=read_prior(self.prior) if self.prior else None,
            voxel_mm=subject.sides_mm,
            blocks=None if file else self.blocks,
            slices=subject.slices,
        )
        return scan, subject
