"""A pattern by name, which can be generated at any size."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from ...checks import require_choice, require_count, require_positive, shape_text
from ...errors import InputError
from ...models.base import SignalModel
from ...models.readout import CAUTIOUS_GRADIENT_MT_M, CAUTIOUS_SLEW_T_M_S
from ...models.timing import cartesian_readout_ms
from ...report import Record
from ..trajectory import Trajectory, changed, require_trajectory_size
from .lattice import Mask, regular, sreg, treg, tsreg
from .regions import Shares, acquired_region, per_phase_axis, with_calibration
from .rotations import ANGLES, repeated, spoke, turns_of
from .scattered import halton, random
from .sizes import Acceleration, VoxelSize, check_size, lines_per_contrast, overall, per_axis, voxel_size
from .spiral import Gradients, interleaf

_LATTICES = {"regular": regular, "treg": treg, "sreg": sreg, "tsreg": tsreg}
LABELS = {
    "regular": "Regular",
    "treg": "Treg",
    "sreg": "Sreg",
    "tsreg": "TSreg",
    "random": "Random",
    "halton": "Halton",
}
NAMES = tuple(LABELS)
"""The names of the six Cartesian patterns."""
TRAJECTORIES = ("radial", "spiral")
LABELS |= {name: name.capitalize() for name in TRAJECTORIES}
MAX_READOUTS, _MAX_FALLOFF = 2**16, 100
_FOR_MASKS = ("calibration", "calibration_contrast", "phase_resolution", "partial_fourier")
_FOR_TRAJECTORIES = ("angles", "readouts", "readout_ms", "max_gradient_mt_m", "max_slew_t_m_s")
PAPER_ACCELERATIONS = ((1, 1), (1, 2), (2, 2), (2, 4), (3, 3), (3, 4), (4, 4), (4, 6), (8, 4), (6, 6), (8, 6))
"""The eleven accelerations (R1, R2) at which the paper compares them."""


def acceleration_text(acceleration: Acceleration) -> str:
    return "x".join(f"{factor:g}" for factor in np.atleast_1d(acceleration))


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The recipe of an undersampling pattern, from which a mask or a trajectory of any size can be made.

    Attributes:
        name: "regular", "treg", "sreg", "tsreg", "random" or "halton", which are Cartesian; or "radial" or
            "spiral".
        acceleration: (R1, R2), or R alone. A trajectory has N/R readouts for each contrast, where N is the
            plane's larger size, and so takes as long as a Cartesian scan that reads every Rth line.
        seed: For Random and Halton.
        calibration: The size of a fully sampled centre.
        calibration_contrast: The one contrast that the centre takes over. By default it is added to all.
        elliptical: Leave out the corners of k-space.
        falloff: Variable density for Random, Halton and the spiral: the edge of k-space is sampled 1 +
            `falloff` times more sparsely than the centre.
        phase_resolution: The central share of k-space that is acquired, along the first phase axis or along
            each.
        partial_fourier: The share of that which is acquired, likewise, such as 6/8. The lowest lines are left
            out.
        angles: Those of a trajectory's readouts. "golden" gives each contrast a run of steps of 111.2°.
            "tiny-golden" steps by 23.6° in the order of playing. "uniform" spaces each contrast's evenly, and
            turns them from one contrast to the next. A spiral's angles are twice these.
        readouts: The spokes or interleaves of each contrast, in place of `acceleration`.
        readout_ms: How long each takes; by default the longest that fits the sequence. A spiral makes as many
            turns as fit.
        max_gradient_mt_m: The scanner's strongest gradient, which limits a spiral.
        max_slew_t_m_s: Its fastest change. A spiral takes 88% of that, to spare the nerves.
    """

    name: str = "halton"
    acceleration: Acceleration = (8, 4)
    _: dataclasses.KW_ONLY
    seed: int | None = None
    calibration: tuple[int, int] | None = None
    calibration_contrast: int | None = None
    elliptical: bool = False
    falloff: float = 0.0
    phase_resolution: Shares = 1.0
    partial_fourier: Shares = 1.0
    angles: str = ANGLES[0]
    readouts: int | None = None
    readout_ms: float | None = None
    max_gradient_mt_m: float = CAUTIOUS_GRADIENT_MT_M
    max_slew_t_m_s: float = CAUTIOUS_SLEW_T_M_S

    def __post_init__(self) -> None:
        require_choice("pattern", self.name, LABELS)
        overall(self.acceleration)
        per_phase_axis("phase_resolution", self.phase_resolution, 0)
        per_phase_axis("partial_fourier", self.partial_fourier, 0.5)
        if self.calibration_contrast is not None and self.calibration is None:
            raise InputError("A calibration contrast needs a calibration size. Give one, such as 12x12.")
        if self.falloff and self.name in _LATTICES:
            raise InputError("A lattice has uniform density. Use falloff with random, halton or spiral.")
        if self.falloff and self.name == "radial":
            raise InputError("Spokes have a density of their own. Use falloff with random, halton or spiral.")
        for name, default in _foreign_settings(self.name).items():
            if np.any(np.not_equal(getattr(self, name), default)):
                kind = "Cartesian patterns" if self.is_trajectory else "radial and spiral patterns"
                raise InputError(f"{name} applies only to {kind}, and {self.name} is none. Leave it out.")
        require_choice("angles", self.angles, ANGLES)
        if self.readouts is not None:
            require_count("readouts", self.readouts, maximum=MAX_READOUTS)
        require_positive("readout_ms", 1 if self.readout_ms is None else self.readout_ms)
        require_positive("Each limit of the gradients", [self.max_gradient_mt_m, self.max_slew_t_m_s])
        if self.is_trajectory and not 0 <= self.falloff <= _MAX_FALLOFF:
            raise InputError(f"A spiral's falloff must be from 0 to {_MAX_FALLOFF}, but is {self.falloff}.")

    @property
    def is_trajectory(self) -> bool:
        """Whether it is radial or spiral, and so gives a `Trajectory` rather than a mask."""
        return self.name in TRAJECTORIES

    @property
    def is_uniform(self) -> bool:
        """Whether every part of k-space is sampled alike, so that a small grid can stand in for it."""
        is_cut = min(np.min(self.phase_resolution), np.min(self.partial_fourier)) < 1
        return not (self.calibration or self.elliptical or self.falloff or is_cut or self.is_trajectory)

    def check(self, shape: tuple[int, int]) -> None:
        """Check the acceleration without making the mask.

        Args:
            shape: The matrix (N1, N2).

        Raises:
            InputError: If the acceleration does not fit it.
        """
        if self.is_trajectory:
            self._readouts_on(shape)
        else:
            (per_axis if self.name in _LATTICES else lines_per_contrast)(shape, self.acceleration)

    def extent(self, shape: tuple[int, int]) -> Bool[np.ndarray, "N1 N2"]:
        """Where the phase resolution, partial Fourier and the ellipse allow lines.

        Args:
            shape: The matrix (N1, N2).

        Returns:
            Booleans, (N1, N2).
        """
        return acquired_region(shape, self.phase_resolution, self.partial_fourier, self.elliptical)

    def mask(self, shape: tuple[int, int], contrasts: int) -> Mask:
        """Make the mask.

        Args:
            shape: The matrix (N1, N2).
            contrasts: Q.

        Returns:
            Booleans, (Q, N1, N2).
        """
        if self.is_trajectory:
            raise InputError(f"A {self.name} pattern has no mask. Use its trajectory(shape, model).")
        if self.name in _LATTICES:
            mask = _LATTICES[self.name](shape, contrasts, self.acceleration)
        elif self.name == "random":
            mask = random(shape, contrasts, self.acceleration, key=self.seed or 0, falloff=self.falloff)
        else:
            mask = halton(shape, contrasts, self.acceleration, key=self.seed, falloff=self.falloff)
        mask = mask & self.extent(shape)
        if self.calibration:
            mask = with_calibration(mask, self.calibration, self.calibration_contrast)
        return mask

    def trajectory(
        self, shape: tuple[int, ...], model: SignalModel, voxel_mm: VoxelSize = None
    ) -> Trajectory:
        """Make the trajectory of a radial or spiral pattern. Its samples are half a line apart, or nearer.

        A spiral's can be up to a line apart, where that allows a dwell time of 2 µs, which scanners can take.

        Args:
            shape: The matrix (N1, N2), or (partitions, N1, N2) for a stack.
            model: The sequence, which gives the contrasts, their order and the time for a readout.
            voxel_mm: As in `Scan`. It tells a spiral how far the gradients have to go.

        Returns:
            The trajectory, with weights of 1. That of a `Scan`, `scan.mask`, has the weights of its dwell
            time.
        """
        if not self.is_trajectory:
            raise InputError(f"A {self.name} pattern is Cartesian. Use its mask(shape, contrasts).")
        if len(shape) == 3:
            require_count("The number of partitions", shape[0])
            return changed(self.trajectory(shape[1:], model, voxel_mm), partitions=int(shape[0]))
        readouts, size = self._readouts_on(shape), max(shape)
        require_trajectory_size((model.contrasts, readouts, size), shape)
        turns = turns_of(self.angles, model, readouts)
        if self.name == "radial":
            return repeated(spoke(size), 180 * turns, shape, self.readout_ms)
        limits = Gradients.of(self.max_gradient_mt_m, self.max_slew_t_m_s, min(voxel_size(voxel_mm, shape)))
        readout_ms = self.readout_ms or cartesian_readout_ms(model)
        return repeated(
            interleaf(size, readouts, self.falloff, readout_ms, limits), 360 * turns, shape, readout_ms
        )

    def _readouts_on(self, shape: tuple[int, ...]) -> int:
        check_size(shape, 1)
        if min(shape) < 2:
            raise InputError(
                f"A {self.name} pattern samples a plane, but the matrix is {shape_text(shape)}. Give the "
                "whole slice as N1×N2."
            )
        return self.readouts or lines_per_contrast((max(shape), 1), self.acceleration)

    def __str__(self) -> str:
        if not self.is_trajectory:
            return f"{LABELS[self.name]} {acceleration_text(self.acceleration)}"
        count = f"{self.readouts} readouts" if self.readouts else acceleration_text(self.acceleration)
        return f"{LABELS[self.name]} {count}" + f" ({self.angles})" * (self.angles != ANGLES[0])


def varied(template: Pattern, name: str, acceleration: Acceleration) -> Pattern:
    """Another pattern with those settings of `template` that apply to it."""
    settings: Record = (
        _foreign_settings(name) | {"readouts": None} | ({"falloff": 0.0} if name == "radial" else {})
    )
    return dataclasses.replace(template, name=name, acceleration=acceleration, **settings)


def mask_or_trajectory(
    pattern: Pattern, plane: tuple[int, int], model: SignalModel, voxel_mm: VoxelSize = None
) -> Mask | Trajectory:
    """Whichever the recipe makes."""
    return (
        pattern.trajectory(plane, model, voxel_mm)
        if pattern.is_trajectory
        else pattern.mask(plane, model.contrasts)
    )


def _foreign_settings(name: str) -> Record:
    """The defaults of those that do not apply to this pattern."""
    return {
        field: getattr(Pattern, field)
        for field in (_FOR_MASKS if name in TRAJECTORIES else _FOR_TRAJECTORIES)
    }
