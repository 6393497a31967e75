"""The options that say how k-space is sampled."""

import dataclasses
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from ..errors import InputError
from ..io.maps import read_mask
from ..io.settings import read_scanner
from ..io.trajectories import read_trajectory
from ..models.interleaving import MAX_SLICES
from ..pulseq.setup import Scanner
from ..pulseq.vendors import PRESETS
from ..report import Record
from ..sampling.patterns.recipe import LABELS, TRAJECTORIES, Pattern
from ..sampling.patterns.regions import with_calibration
from ..sampling.patterns.rotations import ANGLES
from ..sampling.trajectory import Trajectory
from . import parsing

ContrastAxisOption = Annotated[
    str | None, Option(metavar="first|last", help="Where the contrasts are, if the shape is ambiguous.")
]
TrajectoryUnitOption = Annotated[
    str | None,
    Option(
        metavar="UNIT",
        help="cycles, half, one or radians; with ISMRMRD also 1/m, 1/mm, rad/m or rad/mm. By "
        "default it is recognised.",
    ),
]
_SHAPING = (
    "pattern",
    "acceleration",
    "elliptical",
    "falloff",
    "phase_resolution",
    "partial_fourier",
    "angles",
    "spokes",
)


def usual_acceleration(name: str, plane: tuple[int, int]) -> str:
    return "4" if name in TRAJECTORIES else "4x1" if plane[1] == 1 else "8x4"


@dataclasses.dataclass
class PatternOptions:
    pattern: Annotated[str | None, Option(help=f"{', '.join(LABELS)}. By default halton.")] = None
    acceleration: Annotated[
        str | None, Option(help="R1xR2, or R. By default 8x4; or 4 for a 2D scan, spokes and spirals.")
    ] = None
    slices: Annotated[
        int | None,
        Option(
            min=1, max=MAX_SLICES, help="A 2D scan of so many slices, which share a TR as far as they fit."
        ),
    ] = None
    seed: Annotated[int | None, Option(min=0, help="For Random, Halton's start, noise and searches.")] = None
    calibration: Annotated[
        str | None, Option(metavar="12x12", help="Also sample this centre fully; in 2D, so many lines.")
    ] = None
    calibration_contrast: Annotated[
        int | None, Option(help="Let the centre take over this contrast alone.")
    ] = None
    elliptical: Annotated[bool, Option("--elliptical", help="Leave out the corners of k-space.")] = False
    phase_resolution: Annotated[
        str | None,
        Option(metavar="0.75[x0.8]", help="The central share of each phase axis that is acquired."),
    ] = None
    partial_fourier: Annotated[
        str | None, Option(metavar="6/8[x7/8]", help="The share of that which is acquired, from one end.")
    ] = None
    falloff: Annotated[float, Option(help="Variable density: the edge is 1 + this times sparser.")] = 0.0
    mask: Annotated[
        str | None, Option(metavar="FILE", help="Your own full-size mask, instead of a pattern.")
    ] = None
    contrast_axis: ContrastAxisOption = None
    angles: Annotated[
        str | None, Option(metavar="|".join(ANGLES), help="Of spokes or interleaves. By default golden.")
    ] = None
    spokes: Annotated[
        int | None, Option("--spokes", "--interleaves", help="For each contrast, in place of --acceleration.")
    ] = None
    spoke_ms: Annotated[
        float | None,
        Option("--spoke-ms", "--interleaf-ms", help="How long one takes. By default the longest that fits."),
    ] = None
    trajectory: Annotated[
        str | None, Option(metavar="FILE", help="Your own trajectory, as in BART, instead of a pattern.")
    ] = None
    trajectory_unit: TrajectoryUnitOption = None
    scanner: Annotated[
        str | None,
        Option(
            metavar="|".join([*PRESETS, "FILE"]),
            help="For a spiral or --pulseq: a vendor, or your limits as TOML. By default cautious ones.",
        ),
    ] = None

    @property
    def name(self) -> str:
        return (self.pattern or "halton").lower()

    @property
    def is_trajectory(self) -> bool:
        return self.name in TRAJECTORIES or self.trajectory is not None

    @property
    def limits(self) -> Scanner:
        if self.scanner is None:
            return Scanner()
        if self.scanner.lower() in PRESETS:
            return Scanner.preset(self.scanner)
        if self.scanner.isalnum() and not Path(self.scanner).exists():
            raise InputError(
                f"--scanner is {self.scanner!r}, which is neither a preset nor a file. Give "
                f"{', '.join(PRESETS)}, or a TOML file of its limits."
            )
        return read_scanner(self.scanner)

    def idle_notes(self, is_played: bool = False) -> list[str]:
        """For the options that have nothing to act on. `is_played` is whether a Pulseq file is written."""
        idle = {
            "--contrast-axis describes a file that is not given": self.contrast_axis and not self.mask,
            "--trajectory-unit describes a file that is not given": self.trajectory_unit
            and not self.trajectory,
            "--scanner limits only a spiral or a Pulseq file": self.scanner
            and self.name != "spiral"
            and not is_played,
        }
        return [f"{text}, so it is not used." for text, is_idle in idle.items() if is_idle]

    def phase_plane(self, plane: tuple[int, int]) -> tuple[int, int]:
        """Of a multi-slice scan's (readout, phase), only the second is a mask's."""
        return (plane[1], 1) if self.slices and plane[1] > 1 and not self.is_trajectory else plane

    def build(self, plane: tuple[int, int], contrasts: int) -> Pattern | np.ndarray | Trajectory:
        self._refuse_conflicts()
        plane = self.phase_plane(plane)
        if self.trajectory is not None:
            return read_trajectory(
                self.trajectory, plane, contrasts, unit=self.trajectory_unit, readout_ms=self.spoke_ms
            )
        gradients: Record = {}
        if self.name == "spiral":
            limits = self.limits
            gradients = {name: getattr(limits, name) for name in ("max_gradient_mt_m", "max_slew_t_m_s")}
        recipe = Pattern(
            self.name,
            parsing.acceleration(self.acceleration or usual_acceleration(self.name, plane)),
            seed=self.seed,
            calibration=self._calibration(plane),
            calibration_contrast=self.calibration_contrast,
            elliptical=self.elliptical,
            falloff=self.falloff,
            phase_resolution=parsing.shares(self.phase_resolution, "--phase-resolution"),
            partial_fourier=parsing.shares(self.partial_fourier, "--partial-fourier"),
            angles=self.angles or ANGLES[0],
            readouts=self.spokes,
            readout_ms=self.spoke_ms,
            **gradients,
        )
        if self.mask is None:
            return recipe
        mask = read_mask(self.mask, plane, contrasts, self.contrast_axis)
        return (
            with_calibration(mask, recipe.calibration, self.calibration_contrast)
            if recipe.calibration
            else mask
        )

    def _calibration(self, plane: tuple[int, int]) -> tuple[int, int] | None:
        """A 2D scan's is a number of lines."""
        if self.calibration is None:
            return None
        lines, *rest = parsing.sizes(self.calibration, "--calibration", (2, 1) if plane[1] == 1 else (2,))
        return lines, rest[0] if rest else 1

    def _refuse_conflicts(self) -> None:
        rivals = {
            "mask": _SHAPING,
            "trajectory": (*_SHAPING, "mask", "calibration", "calibration_contrast"),
            "spokes": ("acceleration",),
        }
        for name, others in rivals.items():
            given = [f"--{other.replace('_', '-')}" for other in others if getattr(self, other)]
            if getattr(self, name) is not None and given:
                replaced = "the acceleration" if name == "spokes" else "the pattern"
                raise InputError(f"--{name} replaces {replaced}. Leave out {' and '.join(given)}.")
        if (self.angles or self.spokes or self.spoke_ms) and not self.is_trajectory:
            raise InputError(
                "--angles, --spokes and --spoke-ms describe a trajectory. Add --pattern radial or spiral."
            )
