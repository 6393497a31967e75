"""The options that describe a scan."""

import contextlib
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option
from typer.models import OptionInfo

from .. import phantoms
from ..checks import require_choice
from ..errors import InputError
from ..io.arrays import Source
from ..io.geometry import Geometry
from ..io.maps import read_coils, read_maps, read_tissue, stack_axis
from ..io.raw_files import read_covariance
from ..io.settings import read_prior
from ..models.base import SignalModel
from ..models.pulses import possible_parameters
from ..sampling.patterns.sizes import FIELD_OF_VIEW_MM
from ..workflows.scan.mismatch import ONE_NUMBER
from ..workflows.scan.scan import Scan
from ..workflows.scan.sequence_file import SequenceFile
from ..workflows.scan.tissue import Tissue
from ..workflows.validation.finer_grid import require_finer_size
from . import parsing
from .model_options import setting_value
from .outputs import SEQUENCE_FILE, OutputOptions
from .pattern_options import PatternOptions

GridOption = Annotated[
    str | None,
    Option(
        metavar="24x24|full",
        help="Where to predict. By default 24x24 with a check at full size, or full for a mask that needs "
        "it.",
    ),
]
ToleranceOption = Annotated[
    float, Option(help="Matrix-free method: half the 95% interval of η, as a fraction.")
]
CoilAxisOption = Annotated[
    str | None, Option(metavar="first|second|last", help="Where the channels are, if the shape is ambiguous.")
]
CompressOption = Annotated[
    bool, Option(help="Solve a smaller problem where that saves time and passes its check.")
]
CovarianceOption = Annotated[
    str | None,
    Option(metavar="FILE", help="The channels' noise covariance E[n·nᴴ], C×C; or an ISMRMRD noise scan."),
]
SigmaOption = Annotated[
    float | None, Option(help="The noise SD of the real part, and of the imaginary part.")
]
PriorOption = Annotated[
    Path | None, Option(metavar="FILE", help="TOML with the prior's mean and covariance.")
]
KnownOption = Annotated[
    list[str] | None,
    Option(metavar="NAME=FILE|VALUE", help="A parameter that is known, and so not estimated."),
]
KnownSdOption = Annotated[
    list[str] | None,
    Option(metavar="NAME=SD", help="How uncertain a known parameter is in each voxel, such as B1=0.05."),
]
MismatchOption = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUE",
        help="How the truth differs from what the fit assumes: B1=0.8, B1=0.8:1.2, B1=FILE, inversion=0.95, "
        "physics=mt (or pulses, spoiling, diffusion, fat, all), time_bandwidth=2 or any setting. Each is "
        "taken on its own.",
    ),
]
BlocksOption = Annotated[
    str | None,
    Option(
        metavar="pulses|centre",
        help="By default each line of a block has the signal of the pulse that reads it. centre gives all of "
        "them one.",
    ),
]
EstimatorOption = Annotated[
    str | None,
    Option(
        metavar="tissue|map",
        help="By default tissue, which holds empty voxels and zero-fills k-space beyond the lines. map is "
        "the paper's.",
    ),
]
SmoothnessOption = Annotated[
    str | None,
    Option(
        metavar="auto|WEIGHT",
        help="A spatial prior that keeps edges. Its weight is in mm², or chosen from the data.",
    ),
]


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
        Option(help="The maps' readout axis, by default 0; or a stack's third axis, by default 2."),
    ] = None
    phantom: Annotated[
        str | None, Option(help=f"Without maps: {', '.join(phantoms.BY_NAME)}. By default head.")
    ] = None
    matrix: Annotated[str | None, Option(help="The phantom's N1xN2 or FExN1xN2. By default 48x48.")] = None
    coils: Annotated[str | None, _file("Coil sensitivities. By default simulated ones.")] = None
    coil_axis: CoilAxisOption = None
    channels: Annotated[int | None, Option(help="How many coils to simulate. By default 8.")] = None
    crop_coils: Annotated[
        bool, Option("--crop-coils", help="Make the coils zero outside the tissue, as ESPIRiT does.")
    ] = False
    snr: Annotated[
        float | None,
        Option(help="RMS of the full k-space over σ. By default 50; for several sequences see compare."),
    ] = None
    sigma: SigmaOption = None
    noise_covariance: CovarianceOption = None
    prior: PriorOption = None
    blocks: BlocksOption = None

    def _tissue(self, model: SignalModel, is_stack: bool = False) -> tuple[Tissue, Geometry]:
        named = parsing.pairs(self.maps, "--map", "T2=t2.nii")
        for name, file in (("T1", self.t1), ("T2", self.t2), ("B0", self.b0)):
            if file and named.setdefault(name, file) != file:
                raise InputError(
                    f"The {name} map is given twice, with --map and with --{name.lower()}. Give one."
                )
        values, files = _values_and_files(named)
        if not (files or self.m0 or self.roi):
            tissue, geometry = self._phantom()
            return tissue.replace(**values), geometry
        if self.phantom or self.matrix:
            raise InputError(
                "--phantom and --matrix describe a built-in phantom. Leave them out when you give maps."
            )
        stated = {*named, *parsing.pairs(self.known, "--known", "T2=80")}
        if missing := [p.name for p in model.parameters if p.log and p.name not in stated]:
            options = [f"--{name.lower()}" if name in ("T1", "T2") else f"--map {name}=…" for name in missing]
            raise InputError(f"This sequence also needs {' and '.join(options)}.")
        if self.m0 is None:
            raise InputError(
                "The maps also need --m0. Without a proton-density map, give an image of the object, such as "
                "the first echo, or a mask of it."
            )
        fe_axis = stack_axis(self.m0) if is_stack and self.fe_axis is None else self.fe_axis
        tissue, geometry = read_tissue(self.m0, self.roi, fe_axis=fe_axis, **files)
        return tissue.replace(**values), geometry

    def _phantom(self) -> tuple[Tissue, Geometry]:
        name = self.phantom or "head"
        require_choice("phantom", name, phantoms.BY_NAME)
        shape = parsing.sizes(self.matrix or "48x48", "--matrix", (2, 3))
        voxel_mm = FIELD_OF_VIEW_MM / np.array((*shape, max(shape))[:3])
        geometry = Geometry.of(name, shape, np.diag([*voxel_mm, 1]), 0 if len(shape) == 3 else None)
        return phantoms.BY_NAME[name](shape[1:] if shape[0] == 1 and len(shape) == 3 else shape), geometry

    def for_file(self, file: SequenceFile, is_whole: bool) -> "SubjectOptions":
        """A phantom gets the file's matrix. Unless `is_whole`, one plane stands for a Cartesian volume."""
        if self.m0 or self.matrix:
            return self
        is_one_plane = not is_whole and file.shape[2] > 1 and not file._is_trajectory
        return dataclasses.replace(self, matrix="x".join(map(str, file.shape[is_one_plane:])))

    def finer(self, scan: Scan, factor: int) -> int | Tissue:
        """For `monte_carlo`: a phantom is drawn anew on the finer grid, and the voxels of maps are split."""
        if self.m0:
            return factor
        plane = factor * scan.plane[0], factor * scan.plane[1]
        require_finer_size(scan, plane)
        matrix = "x".join(map(str, (*scan.tissue.shape[:-2], *plane)))
        return dataclasses.replace(self, matrix=matrix)._tissue(scan.model)[0]

    def tissue_and_coils(
        self,
        model: SignalModel,
        pattern: PatternOptions,
        output: OutputOptions,
        file: SequenceFile | None = None,
    ) -> tuple[Tissue, np.ndarray, Geometry]:
        """With their grid. What was doubtful in the files goes to `output`."""
        idle = {
            "--fe-axis": self.fe_axis is not None and not self.m0,
            "--coil-axis": self.coil_axis and not self.coils,
        }
        output.notes += [
            f"{option} describes a file that is not given, so it is not used."
            for option in idle
            if idle[option]
        ]
        output.notes += pattern.idle_notes(is_played=output.has_claimed(SEQUENCE_FILE))
        tissue, geometry = self._tissue(model, file._is_trajectory if file else pattern.is_trajectory)
        if file:
            file.check(tissue.shape)
        if file and not self.m0:
            voxel_mm = np.roll(file.voxel_mm, 0 if geometry.fe_axis == 0 else -1)
            geometry = dataclasses.replace(geometry, affine=np.diag([*voxel_mm, 1]))
        if self.coils is None:
            coils = phantoms.coils(tissue.shape, 8 if self.channels is None else self.channels)
        elif self.channels is None:
            with output.noting():
                coils = read_coils(self.coils, geometry, self.coil_axis)
        else:
            raise InputError("--channels is for simulated coils. Leave it out with --coils.")
        return tissue, coils * np.expand_dims(tissue.extent, -3) if self.crop_coils else coils, geometry

    def scan(
        self,
        model: SignalModel,
        pattern: PatternOptions,
        output: OutputOptions,
        file: SequenceFile | None = None,
    ) -> tuple[Scan, Geometry]:
        """The scan and its grid. A file gives the sampling."""
        tissue, coils, geometry = self.tissue_and_coils(model, pattern, output, file)
        scan = Scan(
            model,
            tissue,
            coils,
            file.mask if file else pattern.build(geometry.plane, model.contrasts),
            known=read_known(self.known, geometry),
            known_sd=read_known_sd(self.known_sd),
            snr=self.snr,
            sigma=self.sigma,
            noise_covariance=read_covariance(self.noise_covariance) if self.noise_covariance else None,
            prior=read_prior(self.prior) if self.prior else None,
            voxel_mm=geometry.plane_voxel_mm,
            blocks=None if file else self.blocks,
        )
        return scan, geometry


def read_known(assignments: list[str] | None, geometry: Geometry) -> dict[str, float | np.ndarray]:
    """The values and maps of --known, on `geometry`."""
    values, files = _values_and_files(parsing.pairs(assignments, "--known", "T2=80"))
    return values | (read_maps(files, grid=geometry)[0] if files else {})


def read_known_sd(assignments: list[str] | None) -> dict[str, float]:
    pairs = parsing.pairs(assignments, "--known-sd", "B1=0.05")
    return {name: parsing.numbers(text, "--known-sd", 1)[0] for name, text in pairs.items()}


def read_mismatch(
    assignments: list[str] | None, models: Iterable[SignalModel], geometry: Geometry
) -> dict[str, object]:
    """The cases of --mismatch, for these models. A range stands for four values."""
    mismatch: dict[str, Any] = {}
    names = {name for model in models for name in possible_parameters(model)}
    for assignment in assignments or ():
        ((name, text),) = parsing.pairs([assignment], "--mismatch", "B1=0.8").items()
        name = "B1" if name == "b1" and name not in names else name.replace("-", "_")
        if name == "physics":
            mismatch[name] = [*mismatch.get(name, ()), *text.split(",")]
            continue
        is_parameter = name in names
        if (is_parameter or name in ONE_NUMBER) and not parsing.names_a_file(text):
            values = parsing.numbers(text.replace(":", ","), "--mismatch")
            if ":" in text:
                low, high = parsing.numbers(text.replace(":", ","), "--mismatch, as low:high,", 2)
                values = np.round(np.interp([0, 0.25, 0.75, 1], [0, 1], [low, high]), 9).tolist()
            if isinstance(mismatch.setdefault(name, []), list):
                mismatch[name] += values
                continue
        if name in mismatch:
            raise InputError(f"--mismatch gives {name} twice. Only single numbers can be repeated.")
        mismatch[name] = (
            read_maps({name: text}, grid=geometry)[0][name] if is_parameter else setting_value(name, text)
        )
    return mismatch


def _values_and_files(texts: dict[str, str]) -> tuple[dict[str, float | np.ndarray], dict[str, Source]]:
    values: dict[str, float | np.ndarray] = {}
    for name, text in texts.items():
        with contextlib.suppress(ValueError):
            values[name] = float(text)
    return values, {name: text for name, text in texts.items() if name not in values}
